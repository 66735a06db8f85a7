"""A derivative does not depend on units, constants, redundant rows or unrelated parts."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose as close

import jaspal
from jaspal import _arguments, prox
from jaspal._derivatives import implicit
from tests import planted_derivatives as planted

slow = pytest.mark.slow
ORIGIN = np.zeros((2, planted.N + planted.M - 1))
T = np.array([2.0, -0.3, 0.6])


@pytest.fixture(params=["conic", pytest.param("fixed point", marks=slow)])
def either_rule(request, monkeypatch):
    """A ball has the conic rule, unless the problem is too large for dense factors."""
    if request.param == "fixed point":
        monkeypatch.setattr(implicit, "MAX_DENSE_VARIABLES", 0)
    implicit.attach.clear_cache()
    yield
    implicit.attach.clear_cache()


def at_known_point(f, x, held=None, **stated):
    """The rule alone, which compiles faster than a solve and is not affected by its error."""
    with jax.core.eval_context():
        template = jaspal.solve(jaspal.Quadratic(np.eye(1)), np.zeros(1))
    x = jax.tree.map(jnp.asarray, x)
    known = dataclasses.replace(template, x=x, constraint_multipliers=held)
    return implicit.attach(_arguments.build(f, x, _arguments.ProblemArguments(**stated)), known).x


def assert_invariant(z, kind, changes, seeds, atol, transform=jax.jit):
    """z is a function of the parts and the parameters. Both modes must give its Jacobian."""

    @transform
    def products(parts, d, w):
        linear = jax.linearize(lambda change: z(parts, change), ORIGIN)[1]
        return linear(d), jax.linear_transpose(linear, ORIGIN)(w)[0]

    for change in changes:
        for seed in range(seeds):
            parts, rng = planted.draw(seed, kind, change), np.random.default_rng(seed)
            J = planted.jacobian(parts, kind)
            d, w = rng.normal(size=ORIGIN.shape), rng.normal(size=(2, planted.N))
            wanted = np.tensordot(J, d), np.tensordot(w, J)
            for found, right in zip(products(parts, d, w), wanted, strict=True):
                close(found, right, atol=atol * abs(J).max(), err_msg=f"{change}, seed {seed}")


@pytest.mark.parametrize(
    ("kind", "ball"),
    [
        pytest.param(kind, ball, marks=() if kind == "nonlinear" and not ball else slow)
        for kind in planted.KINDS
        for ball in (None, prox.L1Ball(10), prox.L2Ball(10))
    ],
)
def test_the_rules_at_a_known_solution(kind, ball):
    def z(parts, change):
        f, _, stated = planted.statement(parts, kind, change, ball)
        return planted.in_z(parts, at_known_point(f, *planted.solution(parts, ball), **stated))

    assert_invariant(z, kind, planted.CHANGES, 25, 1e-6)


def assert_invariant_when_solved(kind, changes):
    def z(parts, change):
        f, start, stated = planted.statement(parts, kind, change, False)
        return planted.in_z(parts, jaspal.solve(f, start, **stated).x)

    assert_invariant(z, kind, changes, 2, 1e-5, transform=lambda function: function)


@slow
@pytest.mark.parametrize("kind", planted.KINDS)
def test_solves_by_barrier_steps(kind):
    assert_invariant_when_solved(kind, planted.CHANGES)


@slow
@pytest.mark.parametrize("kind", planted.KINDS)
def test_solves_by_first_order_steps(general_path, kind):
    """A linear part whose variables are 1e10 times larger stalls these steps."""
    changes = [change for change in planted.CHANGES if (kind, change) != ("linear", "joined")]
    assert_invariant_when_solved(kind, changes)


@pytest.mark.parametrize("cost", [1e8, 1e14])
def test_an_unused_slack_of_high_cost(cost):
    def x(t):
        def f(x):
            return jnp.sum((x[:3] - t) ** 2) / 2 + cost * x[3]

        row = jaspal.Constraint(np.array([[1.0, 1, 1, -1]]), prox.Box(None, 1))
        h, known = prox.Box(np.r_[np.full(3, -np.inf), 0], None), np.r_[T - 1.3 / 3, 0]
        return at_known_point(f, known, np.array([1.3 / 3]), h=h, constraints=row)[:3]

    close(jax.jacrev(x)(T), np.eye(3) - 1 / 3, atol=1e-9)


@pytest.mark.slow
def test_a_stiff_f_in_an_idle_ball():
    def x(t, weights):
        return jaspal.solve(lambda x: weights @ (x - t) ** 2, np.zeros(3), h=prox.L2Ball(10)).x

    for decades in (4, 5, 6):
        close(jax.jacrev(x)(T, 10.0 ** np.array([decades, 0, -decades])), np.eye(3), atol=1e-8)


@slow
@pytest.mark.parametrize("size", [4, implicit.MAX_DENSE_UNKNOWNS + 1])
def test_a_stiff_f_in_a_ball_that_is_idle_or_active(size, either_rule):
    @jax.jit
    def slopes(t, x, weights, radius, d):
        ball = prox.L2Ball(radius)
        return jax.grad(lambda t: d @ at_known_point(lambda x: weights @ (x - t) ** 2, x, h=ball))(
            t
        )

    rng = np.random.default_rng(0)
    for decades, force in [(6, 0.0), (9, 0.0), (3, 1e-2), (3, 1e2)]:
        weights, (x, d) = 10 ** rng.uniform(-decades, decades, size), rng.normal(size=(2, size))
        u, radius = x / (weights + force), np.linalg.norm(x) * (1 if force else 3)
        wanted = (d / (weights + force) - (force > 0) * u * (u @ d) / (u @ x)) * weights
        close(slopes(x + force * x / weights, x, weights, radius, d), wanted, atol=1e-5)


@pytest.mark.parametrize("size", [4, pytest.param(implicit.MAX_DENSE_UNKNOWNS + 1, marks=slow)])
def test_an_active_ball_whose_multiplier_rounding_may_hide(size, either_rule):
    @jax.jit
    def slopes(t, x, weights, d):
        def loss(t):
            ball = prox.L2Ball(jnp.linalg.norm(x))
            return d @ at_known_point(lambda x: weights @ (x - t) ** 2, x, h=ball)

        return jax.grad(loss)(t)

    rng = np.random.default_rng(0)
    for decades in 2 * list(range(4, 24, 2)):
        weights, (x, d) = np.logspace(0, decades, size), rng.normal(size=(2, size))
        u = x / (weights + 1)
        wanted = (d / (weights + 1) - u * (u @ d) / (u @ x)) * weights
        found = slopes(x + x / weights, x, weights, d)
        if decades < 8 or not np.isnan(found).all():
            close(found, wanted, atol=1e-3, err_msg=f"{decades} decades")


@slow
def test_parts_in_extreme_units_under_minres():
    """A third part, with many variables and curvatures, rules out a dense factorisation."""
    weights = np.linspace(1, 10, implicit.MAX_DENSE_UNKNOWNS)

    def z(parts, change):
        f, _, stated = planted.statement(parts, "linear", change, prox.L1Ball(10))
        x, p = planted.solution(parts, True)
        stated["h"] = (*stated["h"], None)
        x = at_known_point(lambda x: f(x) + weights @ x[3] ** 2, (*x, 0 * weights), p, **stated)
        return planted.in_z(parts, x)

    assert_invariant(z, "linear", ("variables", "joined", "all"), 25, 1e-3)


@slow
def test_repeated_eigenvalues_in_f():
    def corner(t):
        def f(X):
            target = jnp.diag(jnp.array([t, 0.6, -1, -2]))
            return (
                jnp.sum((X - target) ** 2) / 2 + 0.03 * jnp.log(jnp.linalg.eigvalsh(X) + 0.3).sum()
            )

        return jaspal.solve(f, np.eye(4) / 4, h=prox.Spectraplex()).x[0, 0]

    close(jax.grad(corner)(0.8), 0.52597, atol=1e-5)
