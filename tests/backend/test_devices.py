"""CUDA lowering, and sharding over devices and over processes."""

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
from tests.terms import TERMS


def slow(value):
    return pytest.param(value, marks=pytest.mark.slow)


@pytest.mark.parametrize("name", [k if k == "Box" else slow(k) for k in TERMS])
def test_solve_batch_and_gradient_lower_for_cuda(name):
    case = TERMS[name]

    def loss(a, number):
        def f(x):
            return jnp.sum((x - a) ** 2)

        row = np.ones((1, a.size), np.float32)
        return jnp.sum(jaspal.solve(f, jnp.zeros_like(a), h=case.make(number), A=row, b=1).x ** 2)

    program = jax.jit(jax.vmap(jax.value_and_grad(loss, (0, 1))))
    shapes = [jax.ShapeDtypeStruct(shape, np.float32) for shape in ((2, *case.shape), (2,))]
    text = jax.export.export(program, platforms=["cuda"])(*shapes).mlir_module()
    assert "stablehlo.while" in text
    assert "lapack" not in text and "python_gpu_callback" not in text
    products = [line for line in text.splitlines() if "stablehlo.dot_general" in line]
    assert products and all("HIGHEST" in line for line in products)


@pytest.mark.slow
def test_products_inside_custom_rules_have_full_precision():
    M = np.eye(3, dtype=np.float32) + 1
    slope, forward = jax.custom_jvp(lambda x: M @ x), jax.custom_jvp(lambda x: x @ M @ x / 2)
    slope.defjvp(lambda x, dx: (slope(*x), M @ dx[0]))
    forward.defjvp(lambda x, dx: (forward(*x), slope(*x) @ dx[0]))
    reverse = jax.custom_vjp(lambda x: M @ x)
    reverse.defvjp(lambda x: (M @ x, None), lambda _, g: (g @ M,))

    def loss(a):
        rows = jaspal.Constraint(lambda x: reverse(x * a), prox.Box(1, 2))
        solution = jaspal.solve(lambda x: forward(x - a), jnp.zeros_like(a), constraints=rows)
        return solution.x.sum() + solution.value

    shape = jax.ShapeDtypeStruct((3,), np.float32)
    text = jax.export.export(jax.jit(jax.grad(loss)), platforms=["cuda"])(shape).mlir_module()
    products = [line for line in text.splitlines() if "stablehlo.dot_general" in line]
    assert products and all("HIGHEST" in line for line in products)


def sharded(array, axis_type):
    mesh = jax.make_mesh((4,), ("i",), axis_types=(axis_type,), devices=jax.devices("cpu"))
    return jax.device_put(array, NamedSharding(mesh, PartitionSpec("i")))


def shard_shapes(array):
    return [shard.data.shape for shard in array.addressable_shards]


def distance(x, a):
    return jnp.sum((x - a) ** 2) / 2


@pytest.mark.parametrize("axis_type", [slow(AxisType.Auto), AxisType.Explicit])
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
