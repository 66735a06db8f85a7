"""The exponential and power cones, and problems with many small cones."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose as close

import jaspal
from jaspal import Constraint, Quadratic, prox
from tests import terms

ALPHAS = np.resize([0.5, 0.3, 0.01, 0.99, 0.75], 60)
CONES = {
    "exponential": (prox.ExponentialCone(), lambda v, _: terms.exponential_cone(v)),
    "power": (prox.PowerCone(ALPHAS), terms.power_cone),
}


@pytest.mark.parametrize("name", CONES)
def test_projections_over_twenty_orders_of_magnitude(name):
    (cone, twin), rng = CONES[name], np.random.default_rng(0)
    v = rng.normal(size=(60, 3)) * 10 ** rng.uniform(-10, 10, (60, 3)) * (rng.random((60, 3)) > 0.1)
    v = v.astype(np.float32).astype(float)
    exact, sizes = np.array(list(map(twin, v, ALPHAS))), abs(v).max(1, keepdims=True)
    for dtype in (np.float64, np.float32):
        y, pull = jax.jit(lambda v: jax.vjp(cone.prox, v))(v.astype(dtype))
        assert (abs(np.asarray(y) - exact) <= 40 * np.finfo(dtype).eps * sizes).all()
        slopes = np.asarray(jax.jit(lambda pull, y: pull(jnp.ones_like(y)))(pull, y)[0])
        assert (np.linalg.norm(slopes, axis=1) <= 1.001 * 3**0.5).all()  # it expands nothing


def test_bad_cones():
    for alpha in (0, 1, -0.5):
        with pytest.raises(ValueError, match="between 0 and 1"):
            prox.PowerCone(alpha)
    with pytest.raises(ValueError, match="triples"):
        jaspal.solve(jnp.sum, np.zeros(4), h=prox.ExponentialCone())
    with pytest.raises(ValueError, match="`alpha` has shape"):
        jaspal.solve(jnp.sum, np.zeros((2, 3)), h=prox.PowerCone([0.1, 0.2, 0.3]))


def planted(count, seed=0):
    """By Moreau's decomposition of random points: rows of three kinds, and their multipliers."""
    rng = np.random.default_rng(seed)
    v = rng.normal(size=(3, count, 3))
    twins = terms.cone, terms.exponential_cone, lambda v: terms.power_cone(v, 0.3)
    rows = np.array([[twin(e) for e in part] for twin, part in zip(twins, v, strict=True)])
    A, x = rng.normal(size=(3, count, 3, 4 * count)), rng.normal(size=4 * count)
    A *= 10 ** rng.uniform(-1, 1, (3, count, 1, 1))
    return A, rows - A @ x, -np.tensordot(v - rows, A, 3) - 1e-3 * x, x


def solve(A, b, c, **options):
    cones = prox.SecondOrderCone(), prox.ExponentialCone(), prox.PowerCone(0.3)
    held = Constraint(lambda x: tuple(A @ x + b), cones)
    f = Quadratic(1e-3 * np.eye(len(c)), c)
    return jaspal.solve(f, np.zeros(len(c)), constraints=held, **options)


@pytest.mark.slow
@pytest.mark.parametrize("run", [lambda f: f, jax.jit])
def test_many_cones_of_mixed_kinds_take_newton_steps(run):
    *data, x = planted(12)
    solution = run(solve)(*data)
    assert solution.success and solution.iterations < 1000
    close(solution.x, x, atol=1e-4)


@pytest.mark.slow
def test_the_program_does_not_grow_with_the_cones():
    def size(count):
        A = np.ones((3, count, 3, 50))
        return jax.jit(solve).lower(A, A[..., 0], np.ones(50)).as_text().count("stablehlo.")

    assert size(600) <= 1.05 * size(60)


@pytest.mark.slow
def test_cones_as_terms():
    """max Σ √(aᵢbᵢ) + Σ log wᵢ, with a, b and w sharing a budget of 1 for each i."""

    def budget(v):
        return v[0][:, 0] + v[0][:, 1] + v[1][:, 2], v[1][:, 1]

    start, h = (np.ones((5, 3)),) * 2, (prox.PowerCone(0.5), prox.ExponentialCone())
    f = lambda v: -8 * v[0][:, 2].sum() - v[1][:, 0].sum()  # noqa: E731
    solution = jaspal.solve(f, start, h=h, A=budget, b=1)
    assert solution.success and solution.iterations < 1000
    close(solution.x[0], np.full((5, 3), 3 / 8), atol=1e-5)
    close(solution.x[1], np.tile([np.log(0.25), 1, 0.25], (5, 1)), atol=1e-5)
