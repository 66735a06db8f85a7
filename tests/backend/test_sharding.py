"""Sharding over CPU devices and over processes."""

import socket
import subprocess
import sys
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.sharding import AxisType, NamedSharding, PartitionSpec

import jaspal
from jaspal import prox


def sharded(array, axis_type):
    mesh = jax.make_mesh((4,), ("i",), axis_types=(axis_type,), devices=jax.devices("cpu"))
    return jax.device_put(array, NamedSharding(mesh, PartitionSpec("i")))


def shard_shapes(array):
    return [shard.data.shape for shard in array.addressable_shards]


def distance(x, a):
    return jnp.sum((x - a) ** 2) / 2


@pytest.mark.parametrize("axis_type", [AxisType.Auto, AxisType.Explicit])
@pytest.mark.slow
def test_a_batch_stays_sharded(axis_type):
    def solve(a):
        return jaspal.solve(distance, jnp.zeros(3), h=prox.Box(0, 1), args=(a,))

    targets = np.random.default_rng(0).normal(size=(8, 3))
    solutions = jax.jit(jax.vmap(solve))(sharded(targets, axis_type))
    assert shard_shapes(solutions.x) == [(2, 3)] * 4
    np.testing.assert_allclose(solutions.x, np.clip(targets, 0, 1), atol=1e-7)


@pytest.mark.slow
@pytest.mark.parametrize("axis_type", [AxisType.Auto, AxisType.Explicit])
def test_one_instance_stays_sharded(axis_type):
    a = np.random.default_rng(0).normal(size=4000)

    def solve(x0, a):
        return jaspal.solve(distance, x0, h=prox.NonNegative(), A=jnp.sum, b=50, args=(a,))

    inputs = sharded(np.zeros(4000), axis_type), sharded(a, axis_type)
    if axis_type == AxisType.Auto:
        solution = solve(*inputs)
    else:
        program = jax.jit(solve).lower(*inputs).compile()
        assert "f64[1000]" in program.as_text()
        assert "f64[4000]" not in program.as_text()  # no device ever holds a whole vector
        solution = program(*inputs)
    assert solution.success
    assert shard_shapes(solution.x) == [(1000,)] * 4
    np.testing.assert_allclose(
        solution.x, np.maximum(a - float(solution.multipliers), 0), atol=1e-6
    )
    assert np.sum(np.asarray(solution.x)) == pytest.approx(50, rel=1e-6)


@pytest.mark.slow
def test_two_processes():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        address = f"127.0.0.1:{probe.getsockname()[1]}"
    command = [sys.executable, "-m", "tests.distributed_worker", address]
    root = Path(__file__).parents[2]
    workers = [subprocess.Popen([*command, str(rank)], cwd=root) for rank in (0, 1)]
    try:
        assert [worker.wait(timeout=240) for worker in workers] == [0, 0]
    finally:
        for worker in workers:
            worker.kill()
            worker.wait()
