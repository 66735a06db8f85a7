"""One of two processes that solve a single instance, each holding half of it."""

import sys

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec

import jaspal
from jaspal import prox

if __name__ == "__main__":
    jax.config.update("jax_platforms", "cpu")
    jax.config.update("jax_enable_x64", True)
    address, rank = sys.argv[1], int(sys.argv[2])
    jax.distributed.initialize(address, 2, rank, coordinator_bind_address=address)
    sharding = NamedSharding(Mesh(jax.devices(), ("i",)), PartitionSpec("i"))
    a = np.random.default_rng(0).normal(size=4000)
    x0, data = (jax.make_array_from_callback(a.shape, sharding, v.__getitem__) for v in (0 * a, a))

    solution = jaspal.solve(
        lambda x, a: jnp.sum((x - a) ** 2) / 2, x0, h=prox.NonNegative(), A=jnp.sum, b=50, args=data
    )
    (shard,) = solution.x.addressable_shards
    expected = np.maximum(a - float(solution.multipliers), 0)
    assert solution.status is jaspal.Status.SOLVED
    assert shard.data.shape == (2000,)
    np.testing.assert_allclose(shard.data, expected[shard.index], atol=1e-6)
    np.testing.assert_allclose(expected.sum(), 50, rtol=1e-5)
