"""A failed solve adds nothing to a gradient if the loss masks it, and NaN if the loss uses it."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose as close

import jaspal
from jaspal import Status, prox
from jaspal._derivatives import failures
from jaspal._tracing import folding

A = np.array([0.6, 0.5])
# A member is the sum b, the curvature in the last variable, and its budget.
MEMBERS = {
    Status.SOLVED: (1.0, 1.0, 10_000),
    Status.INFEASIBLE: (-1.0, 1.0, 10_000),
    Status.UNBOUNDED: (1.0, 0.0, 10_000),
    Status.MAX_ITERATIONS: (1.0, 1.0, 0),
    Status.NOT_FINITE: (1.0, np.nan, 10_000),
}
BATCH = tuple(map(np.array, zip(*MEMBERS.values(), strict=True)))
RULES = {
    "polyhedral": {},
    "fixed point": {"ball": prox.L1Ball(9)},
    "conic": {"ball": prox.L2Ball(9)},
    "smoothed": {"smoothing": 1e-9},
}
# Of x₀, the value, the multiplier and aux, in a.
SLOPES = np.array([[0.5, -0.5], [-0.95, 0.05], [0.5, 0.5], [2.05, -0.5]])


def solve(a, member, ball=None, **keywords):
    """x = (a₀ − a₁ + b, a₁ − a₀ + b)/2, and the last variable is 1 if it has curvature."""
    b, curvature, budget = member

    def f(v):
        (x, z, w), shift = v, a[0] - 0.6
        value = jnp.sum((x - a) ** 2) / 2 + curvature * z * (z / 2 - shift) - z + w @ w
        return value, {"scaled": curvature * (x[0] + a[0] * z) - 0.05 * a[0], "count": 1}

    start = np.zeros(2), 0.0, np.ones(2)
    rows = {"A": lambda v: v[0].sum(), "b": b, "h": (prox.NonNegative(), None, ball)}
    return jaspal.solve(f, start, max_iterations=budget, has_aux=True, **rows, **keywords)


def outputs(a, member, mask, **keywords):
    solution = solve(a, member, **keywords)
    found = jnp.stack(
        [solution.x[0][0], solution.value, solution.multipliers, solution.aux["scaled"]]
    )
    return jnp.where(solution.success | ~mask, found, 0), solution.status


@pytest.mark.slow
def test_bare_gradients():
    for status, member in MEMBERS.items():
        masked, found = jax.jacrev(outputs, has_aux=True)(A, member, np.True_)
        used, _ = jax.jacrev(outputs, has_aux=True)(A, member, np.False_)
        assert found == status
        close(masked, SLOPES * (status == Status.SOLVED), atol=1e-6)
        close(used, SLOPES * (1 if status == Status.SOLVED else np.nan), atol=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("rule", RULES)
def test_a_batch_with_shared_parameters(rule):
    def total(a, curvatures, masks):
        members = BATCH[0], curvatures, BATCH[2]
        batch = jax.vmap(lambda *rest: outputs(a, *rest, **RULES[rule]))
        found, statuses = batch(members, masks)
        return found.sum(0), statuses

    slopes = jax.jit(jax.jacrev(total, (0, 1), has_aux=True))
    (shared, own), statuses = slopes(A, BATCH[1], np.full(5, True))
    assert statuses.tolist() == list(MEMBERS)
    close(shared, SLOPES, atol=1e-5)
    close(own, np.outer([0, 0.5, 0, 0.55], np.arange(5) == 0), atol=1e-5)
    for k in range(1, 5):
        (shared, spoilt), _ = slopes(A, BATCH[1], np.arange(5) != k)
        assert np.isnan(shared).all()
        close(spoilt, np.where(np.arange(5) == k, np.nan, own), atol=1e-5)
    (shared, own), _ = slopes(A, np.full(5, np.nan), np.full(5, True))
    assert not shared.any() and not own.any()


@jax.jit
def root(a, data):
    """It stands for a solve, which fails where its data are NaN, and is far quicker to compile."""
    solved = ~jnp.isnan(data)
    found = failures.call(lambda v: jnp.sqrt(v[0] * v[1]), solved, (a, data))
    return jnp.where(solved, found, 0) ** 4, found


def assert_right_or_refused(through_scan, wanted):
    """Only a JAX that drops a custom rule in a scan may refuse the second derivative."""
    try:
        close(jax.jit(through_scan)(2.0), wanted, rtol=1e-6)
    except NotImplementedError as error:
        assert jax.__version_info__ < (0, 12) and "dropped the derivative rule" in str(error)


@pytest.mark.slow
@pytest.mark.parametrize("field", ["x", "value"])
def test_the_hessian_through_a_scan_of_solves(field):
    def total(a):
        def step(total, b):
            solution = jaspal.solve(lambda x: x * x - 2 * a * b * x, 0.0)
            return total + (solution.x**2 if field == "x" else -solution.value), None

        return jax.lax.scan(step, 0.0, np.array([1.0, 2]))[0]

    assert_right_or_refused(jax.hessian(total), 10)


def test_nested_batches_scans_and_second_derivatives():
    data = np.array([[np.nan, 1], [np.nan, np.nan], [2, 3]])

    def nested(a):
        return jax.vmap(jax.vmap(root, (None, 0)), (None, 0))(a, data)[0].sum()

    def scanned(a):
        return jax.lax.scan(lambda total, v: (total + root(a, v)[0], None), 0.0, data.ravel())[0]

    def derivatives(a, total):
        once = [d(total) for d in (jax.jacfwd, jax.jacrev)]
        return [d(a) for d in (*once, jax.jacfwd(once[0]))]

    for total in (nested, scanned):
        close(jax.jit(derivatives, static_argnums=1)(2.0, total), [56, 56, 28])
    for outer in (jax.jacfwd, jax.jacrev):
        close(jax.jit(outer(jax.grad(nested)))(2.0), 28)
        assert_right_or_refused(outer(jax.grad(scanned)), 28)
    close(jax.vmap(jax.grad(lambda a, v: root(a, v)[0]), (None, 0))(2.0, data[0]), [0, 4])


def fitted(a, data):
    """x = 1/a, through a large matrix that is computed before the solve."""

    def f(x):
        return jnp.mean(((a * jnp.sqrt(data)) @ x - 1) ** 2)

    solution = jaspal.solve(f, np.zeros(1))
    return jnp.where(solution.success, solution.x[0], 0), solution.x[0]


@pytest.mark.slow
def test_a_failure_in_a_large_matrix_of_shared_and_own_data():
    data = jnp.ones((folding.LARGE, 1))
    for entry, masked, used in [(1, -0.25, -0.25), (np.nan, 0, np.nan), (-1, 0, np.nan)]:
        close(jax.jacrev(fitted)(2.0, data.at[0].set(entry)), [masked, used], atol=1e-6)


@pytest.mark.slow
def test_a_batch_of_large_matrices_with_a_failure():
    data = jnp.ones((2, folding.LARGE, 1)).at[0, 0].set(np.nan)

    def totals(a, data):
        return jnp.stack(jax.vmap(fitted, (None, 0))(a, data)).sum(1)

    close(jax.jit(jax.jacrev(totals))(2.0, data), [-0.25, np.nan], atol=1e-6)


def first(a, b):
    solution = jaspal.solve(lambda x: (x - a) ** 2, 0.0, h=prox.Box(0, 1), A=lambda x: x, b=b * a)
    return jnp.where(solution.success, solution.x**2, 0), solution.x


def test_forward_mode():
    close(jax.jacfwd(first)(0.5, 1.0), [1, 1], atol=1e-6)
    close(jax.jacfwd(first)(0.5, -1.0), [0, np.nan])


@pytest.mark.slow
def test_the_hessian_of_a_masked_loss():
    close(jax.hessian(lambda a: first(a, 1.0)[0] + first(a, -1.0)[0])(0.5), 2, atol=1e-6)


@pytest.mark.slow
def test_kinks_and_the_multipliers_of_a_folded_penalty():
    def loss(a, scale):
        def f(x):
            return jnp.sum((x - a) ** 2) / 2 + scale * abs(x[1]) / 10

        penalty = jaspal.Penalty(lambda x: scale * a[1] * x[0], prox.MCP(0.1, 20))
        solution = jaspal.solve(f, np.zeros(2), penalties=penalty)
        found = solution.x.sum() + solution.value + solution.penalty_multipliers
        return jnp.where(solution.success, found, 0)

    slopes = [(loss(A + d, 1.0) - loss(A - d, 1.0)) / 2e-4 for d in 1e-4 * np.eye(2)]
    close(jax.grad(lambda a: loss(a, 1.0) + loss(a, np.nan))(A), slopes, rtol=1e-4)
