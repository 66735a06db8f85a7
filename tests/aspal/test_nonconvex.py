"""Solves with a nonconvex h, against eigendecompositions and the enumeration of supports."""

import functools
import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaspal
from jaspal import Constraint, Penalty, Status, prox
from tests.terms import polar_factor

close = np.testing.assert_allclose
slow = pytest.mark.slow
OWN_SPHERE = prox.Projection(lambda x: x / jnp.linalg.norm(x), convex=False)
OWN_L0 = prox.Custom(
    lambda x: jnp.sum(x != 0, dtype=x.dtype),
    lambda x, step: jnp.where(x * x > 2 * step, x, 0),
    convex=False,
)


def symmetric(seed, n):
    M = np.random.default_rng(seed).normal(size=(n, n))
    return M + M.T


def form(X, C):
    return jnp.sum(X.conj() * (C @ X)).real


def misfit(x, A, y):
    return jnp.sum((A @ x.ravel() - y) ** 2) / 2


def subsets(n, sizes):
    return [list(S) for k in sizes for S in itertools.combinations(range(n), k)]


def least_misfit(A, y, S):
    return np.sum((A[:, S] @ np.linalg.lstsq(A[:, S], y)[0] - y) ** 2) / 2 if S else y @ y / 2


def regression(seed, spread=0):
    """Correlated columns whose norms differ by up to 10 to twice this power."""
    rng = np.random.default_rng(seed)
    A = rng.normal(size=(30, 8)) + rng.normal(size=(30, 1))
    y = A @ (rng.normal(size=8) * (rng.random(8) < 0.6)) + 0.3 * rng.normal(size=30)
    return A * 10 ** rng.uniform(-spread, spread, 8), y


def market(seed):
    """Twelve assets on four factors, so that some assets hedge each other."""
    rng = np.random.default_rng(seed)
    loadings = rng.normal(size=(12, 4))
    return loadings @ loadings.T + np.eye(12) / 20, rng.random(12) / 10


def least_cost(Q, returns, S, long_only):
    if long_only:
        parts = ([S[k] for k in T] for T in subsets(len(S), range(1, len(S) + 1)))
        return min(value for T in parts for value, x in [on_support(Q, returns, T)] if min(x) >= 0)
    return on_support(Q, returns, S)[0]


def on_support(Q, returns, S):
    Q, returns, ones = Q[np.ix_(S, S)], returns[S], np.ones((1, len(S)))
    x = np.linalg.solve(np.block([[Q, ones.T], [ones, np.zeros((1, 1))]]), np.r_[returns, 1])[:-1]
    return x @ Q @ x / 2 - returns @ x, x


def portfolio(Q, returns, long_only=False, **keywords):
    return jaspal.solve(
        lambda x: x @ Q @ x / 2 - returns @ x,
        np.zeros(12, Q.dtype),
        h=prox.Cardinality(3),
        A=np.ones((1, 12)),
        b=1,
        constraints=Constraint(np.eye(12), prox.NonNegative()) if long_only else None,
        **keywords,
    )


def assert_among_the_best_twentieth(x, Q, returns, long_only, tol=1e-6):
    x = np.asarray(x, float)
    assert np.count_nonzero(x) <= 3 and abs(x.sum() - 1) < tol
    assert not long_only or x.min() > -tol
    value = x @ Q @ x / 2 - returns @ x
    close(value, least_cost(Q, returns, list(np.flatnonzero(x)), long_only), atol=tol)
    costs = np.array([least_cost(Q, returns, S, long_only) for S in subsets(12, [3])])
    assert (costs < value - tol).sum() < len(costs) / 20


@pytest.mark.parametrize("h", [prox.Sphere(), pytest.param(OWN_SPHERE, marks=slow)])
def test_a_maximum_or_a_saddle_on_the_sphere_is_left(h):
    for shift, start in itertools.product((-30, 0, 30), (1, 9)):
        values, vectors = np.linalg.eigh(C := symmetric(0, 10) + shift * np.eye(10))
        solution = jaspal.solve(form, vectors[:, start], h=h, args=C)
        assert solution.success
        close(solution.value, values[0], rtol=1e-10)
        close(abs(solution.x @ vectors[:, 0]), 1, rtol=1e-10)


@slow
@pytest.mark.parametrize("h", [prox.Sphere(), OWN_SPHERE])
@pytest.mark.parametrize("transform", [lambda f: f, jax.jit])
def test_the_maximum_of_a_linear_function_is_left(h, transform):
    solve = transform(lambda c: jaspal.solve(jnp.dot, c / 13, h=h, args=c))
    solution = solve(np.array([3.0, 4, 12]))
    assert solution.success
    close(solution.x, [-3 / 13, -4 / 13, -12 / 13], atol=1e-6)


@slow
@pytest.mark.parametrize("n", [8, 300])
@pytest.mark.parametrize("dtype", [np.float64, np.float32, np.complex128])
def test_a_saddle_on_the_stiefel_manifold_is_left(n, dtype):
    skew = np.triu(symmetric(1, n)) - np.tril(symmetric(1, n))
    C = symmetric(0, n) + (1j * skew if dtype is np.complex128 else 0)
    (values, vectors), tol = np.linalg.eigh(C), np.finfo(dtype).eps ** 0.6
    start = vectors[:, [0, 1, 3]].astype(dtype)
    solution = jaspal.solve(form, start, h=prox.Stiefel(), args=C.astype(dtype))
    assert solution.success
    close(solution.value, values[:3].sum(), rtol=tol)
    close(np.conj(solution.x.T) @ np.asarray(solution.x), np.eye(3), atol=tol)


@slow
@pytest.mark.parametrize("gap", [1e-4, 1e-7, 1e-9])
def test_nearly_equal_eigenvalues_are_told_apart(gap):
    rng = np.random.default_rng(0)
    Q = np.linalg.qr(rng.normal(size=(300, 300)))[0]
    C = Q * np.r_[1, 1 + gap, np.linspace(1.1, 3, 298)] @ Q.T
    solution = jaspal.solve(form, rng.normal(size=300), h=prox.Sphere(), args=C)
    assert solution.success and abs(solution.x @ Q[:, 1]) < 1e-3


@slow
def test_a_saddle_of_fixed_rank_is_left_and_a_matrix_is_completed():
    rng = np.random.default_rng(0)
    U, sigma, Vt = np.linalg.svd(M := rng.normal(size=(12, 10)), full_matrices=False)

    def solve(start, M, seen):
        return jaspal.solve(lambda X: jnp.sum(seen * (X - M) ** 2), start, h=prox.Rank(2))

    solution = solve(U[:, [0, 2]] * sigma[[0, 2]] @ Vt[[0, 2]], M, np.ones(M.shape))
    assert solution.success
    close(solution.x, best := U[:, :2] * sigma[:2] @ Vt[:2], atol=1e-6)
    solution = solve(0 * M, best, 1.0 * (rng.random(M.shape) < 0.8))
    assert solution.success
    close(solution.x, best, atol=1e-6)


@pytest.mark.parametrize(
    ("h", "spread"),
    [
        (prox.L0(1.0), 0),
        pytest.param(prox.L0(1.0), 3, marks=slow),
        pytest.param(OWN_L0, 0, marks=slow),
    ],
)
def test_l0_leaves_zero_for_the_best_support(h, spread):
    for seed in range(3):
        A, y = regression(seed, spread)
        solution = jaspal.solve(misfit, np.zeros(8), h=h, args=(A, y))
        assert solution.success
        best = min(least_misfit(A, y, S) + len(S) for S in subsets(8, range(9)))
        close(solution.value, best, rtol=1e-8)


@slow
def test_l0_leaves_zero_where_the_gradient_vanishes():
    solution = jaspal.solve(
        lambda x: jnp.sum((x * x - np.array([0.5, 3])) ** 2), [0, 0], h=prox.L0(1)
    )
    assert solution.success
    close(np.square(solution.x), [0, 3], atol=1e-6)


@pytest.mark.parametrize("long_only", [False, pytest.param(True, marks=slow)])
def test_three_assets_out_of_twelve(long_only):
    for seed in range(4):
        solution = portfolio(*market(seed), long_only)
        assert solution.success
        assert_among_the_best_twentieth(solution.x, *market(seed), long_only)


@slow
@pytest.mark.parametrize(("long_only", "dtype"), [(False, np.float32), (True, np.float64)])
def test_a_batch_of_portfolios(long_only, dtype):
    Q, returns = (np.array(part, dtype) for part in zip(*map(market, range(40)), strict=True))
    found = jax.jit(jax.vmap(functools.partial(portfolio, long_only=long_only)))(Q, returns)
    assert found.success.all()
    for seed, x in enumerate(found.x):
        assert_among_the_best_twentieth(x, *market(seed), long_only, np.finfo(dtype).eps ** 0.38)


def test_a_limit_during_the_search_is_reported_with_the_best_point():
    Q, returns = market(0)
    whole, values = portfolio(Q, returns), []
    for share in (0.2, 0.5, 0.9):
        solution = portfolio(Q, returns, max_iterations=int(share * int(whole.iterations)))
        assert solution.status == Status.MAX_ITERATIONS
        close(solution.value, on_support(Q, returns, np.flatnonzero(solution.x))[0], atol=1e-6)
        values.append(solution.value)
    assert values[0] >= values[1] >= values[2] >= whole.value


@slow
@pytest.mark.parametrize("h", [prox.L0(1), prox.Cardinality(5)])
def test_the_penalty_does_not_freeze_an_infeasible_support(h):
    for seed in range(5):
        rng = np.random.default_rng(seed)
        A, x = rng.normal(size=(40, 100)), np.r_[1e-3, rng.normal(size=4), np.zeros(95)]
        solution = jaspal.solve(lambda x: 0.0, 0 * x, h=h, A=A, b=A @ x)
        assert solution.success and np.count_nonzero(solution.x) == 5
        close(solution.x, x, atol=1e-6)


@slow
@pytest.mark.parametrize("transform", [lambda f: f, jax.jit])
def test_a_plane_meets_the_sphere_or_the_infeasibility_is_local(transform):
    a, c = np.array([0.6, 0.8, 0]), np.array([0.0, 0, 1])
    solve = transform(lambda b: jaspal.solve(jnp.dot, -a, h=prox.Sphere(), A=a[None], b=b, args=c))
    solution = solve(0.6)  # the start is the point farthest from the plane
    assert solution.success
    close(solution.x, 0.6 * a - 0.8 * c, atol=1e-6)
    close(solution.multipliers, [-0.75], atol=1e-5)
    solution = solve(2.0)
    assert solution.status == Status.INFEASIBLE and "only local" in solution.message
    close(solution.x, a, atol=1e-4)


@slow
def test_no_sparse_point_meets_the_rows_and_a_sparse_ray_is_unbounded():
    solution = jaspal.solve(jnp.sum, np.zeros(3), h=prox.Cardinality(1), A=np.eye(3), b=[1, 3, 2])
    assert solution.status == Status.INFEASIBLE and "only local" in solution.message
    close(solution.x, [0, 3, 0], atol=1e-4)
    assert jaspal.solve(jnp.sum, np.zeros(3), h=prox.Cardinality(1)).status == Status.UNBOUNDED


@slow
def test_a_bilevel_program_by_its_optimality_conditions():
    """The first example of Bard (1988), with the local minima 17 and 25."""

    def conditions(v):
        (x, y), (duals, slacks) = v[0], v[1].T
        stationarity = 2 * (y - 1) - 1.5 * x + duals @ np.array([1, -0.5, 1])
        return stationarity, slacks - jnp.stack([3 * x - y - 3, y / 2 - x + 4, 7 - x - y])

    for start in [0.0, 0], [5.0, 2]:
        solution = jaspal.solve(
            lambda v: (v[0][0] - 5) ** 2 + (2 * v[0][1] + 1) ** 2,
            (start, np.zeros((3, 2))),
            h=(prox.NonNegative(), prox.Complementarity()),
            constraints=Constraint(conditions),
        )
        assert solution.success
        close(solution.x[0], [1, 0], atol=1e-5)


@slow
def test_signs_end_where_no_flip_is_lower():
    C = symmetric(0, 10)
    solution = jaspal.solve(form, np.ones(10), h=prox.Sphere(axis=()), args=C)
    flips = np.asarray(solution.x) * (1 - 2 * np.eye(10))
    assert solution.success and set(np.abs(solution.x)) == {1}
    assert ((flips @ C) * flips).sum(1).min() > solution.value


@slow
def test_a_pytree_of_convex_and_nonconvex_terms_with_a_penalty():
    rng = np.random.default_rng(0)
    target = {"box": np.array([2.0, 0.5]), "frame": rng.normal(size=(4, 2))}
    target |= {"simplex": np.array([2.0, 0.1]), "sparse": np.array([0.5, -3, 2])}
    h = {"box": prox.Box(0, 1), "frame": prox.Stiefel()}
    h |= {"simplex": prox.Simplex(), "sparse": prox.Cardinality(2)}
    solution = jaspal.solve(
        lambda x: sum(jnp.sum((x[k] - target[k]) ** 2) / 2 for k in x),
        jax.tree.map(np.zeros_like, target),
        h=h,
        penalties=Penalty(lambda x: x["sparse"], prox.L1(1)),
    )
    assert solution.success
    wanted = {"box": [1, 0.5], "frame": polar_factor(target["frame"])}
    for name, x in (wanted | {"simplex": [1, 0], "sparse": [0, -2, 1]}).items():
        close(solution.x[name], x, atol=1e-6)


@slow
def test_one_bound_on_the_nonzeros_of_real_and_complex_leaves():
    target = np.array([1.0, 3]), np.array([2j, 0.5, 1.5 + 1.5j])
    solution = jaspal.solve(
        lambda x: sum(jnp.sum(abs(a - b) ** 2) for a, b in zip(x, target, strict=True)),
        jax.tree.map(np.zeros_like, target),
        h=prox.Cardinality(2),
    )
    assert solution.success
    close(np.concatenate(solution.x), [0, 3, 0, 0, 1.5 + 1.5j], atol=1e-6)


@slow
@pytest.mark.parametrize("h", [prox.Sphere(), OWN_SPHERE])
def test_check_passes_the_minimum_on_a_sphere_and_no_other_eigenvector(h):
    for shift in (-30, 30):
        vectors = np.linalg.eigh(C := symmetric(0, 6) + shift * np.eye(6))[1].T
        points = *vectors, 1.01 * vectors[0], np.cos(0.01) * vectors[0] + np.sin(0.01) * vectors[1]
        verdicts = [bool(jaspal.check(form, x, h=h, args=C).success) for x in points]
        assert verdicts == [True] + [False] * 7


@slow
@pytest.mark.parametrize("h", [prox.L0(1.0), OWN_L0, prox.Cardinality(3)])
def test_check_agrees_with_solve_on_a_support(h):
    problem = {"h": h, "args": regression(0)}
    x = jaspal.solve(misfit, np.zeros(8), **problem).x
    verdicts = [bool(jaspal.check(misfit, t * x, **problem).success) for t in (1, 1.001, 0)]
    assert verdicts == [True, False, False]


def moved_problem(name, t):
    rng = np.random.default_rng(0)
    M, change = rng.normal(size=(2, 40 if name == "large" else 4, 12 if name == "large" else 2))
    weights, M = 1 + rng.random(M.shape), M + t * change
    h = {
        "Sphere": prox.Sphere(4 + t, axis=0),  # the normals point inward
        "own": OWN_SPHERE,
        "Stiefel": prox.Stiefel(),
        "large": prox.Stiefel(),
        "Rank": prox.Rank(1),
        "Cardinality": prox.Cardinality(3),
        "L0": prox.L0(0.3 + t),
        "Complementarity": prox.Complementarity(),
    }[name]
    solution = jaspal.solve(
        lambda X: jnp.sum(weights * (X - M) ** 2),
        jax.lax.stop_gradient(M),
        h=h,
        constraints=Constraint(jnp.sum, 0.5 + t),
        tol=1e-10,
    )
    return jnp.r_[solution.x.ravel(), solution.constraint_multipliers, solution.value]


@slow
@pytest.mark.parametrize(
    "name", ["Sphere", "own", "Stiefel", "large", "Rank", "Cardinality", "L0", "Complementarity"]
)
def test_derivatives_under_a_constraint_match_differences(name):
    solve = functools.partial(moved_problem, name)
    differences = (solve(1e-4) - solve(-1e-4)) / 2e-4
    weights = np.random.default_rng(1).normal(size=len(differences))
    gradient = jax.grad(lambda t: weights @ solve(t))
    gradient = jax.jit(gradient) if name in ("Stiefel", "Cardinality") else gradient
    close(gradient(0.0), weights @ differences, rtol=1e-4)


@slow
def test_a_symmetry_at_a_value_of_zero_is_not_taken_for_a_long_newton_step():
    for seed in range(60):
        real, imaginary = np.random.default_rng(seed).normal(size=(2, 4, 4))
        gate = np.linalg.qr(real + 1j * imaginary)[0]
        solution = jaspal.solve(
            lambda U, gate: 1 - abs(jnp.vdot(gate, U)) ** 2 / 16,
            np.eye(4, dtype=complex),
            h=prox.Stiefel(),
            args=gate,
            max_iterations=200,
        )
        assert solution.success
        close(abs(np.vdot(gate, solution.x)), 4, rtol=1e-12)


@slow
def test_a_minimum_on_the_sphere_where_the_gradient_vanishes():
    solution = jaspal.solve(form, np.ones(4), h=prox.Sphere(), args=np.diag(np.arange(4.0)))
    assert solution.success
    close(abs(solution.x), [1, 0, 0, 0], atol=1e-9)


@slow
def test_a_constant_in_f_does_not_hide_a_better_support():
    target, start = np.float32([[1, 3, 0.1], [1, 0, 0]])
    solution = jaspal.solve(
        lambda x: 1e5 + jnp.sum((x - target) ** 2), start, h=prox.Cardinality(1)
    )
    assert solution.success
    close(solution.x, [0, 3, 0], atol=1e-3)


@slow
@pytest.mark.parametrize("n", [4, 110])
def test_only_an_output_that_shares_the_symmetry_has_a_derivative(n):
    """The two leading eigenvectors of a Hermitian matrix are determined up to a unitary mixing."""

    def frame(C):
        return jaspal.solve(form, np.eye(n, 2, dtype=complex), h=prox.Stiefel(), args=C).x

    def overlap(X):
        return (X[0] * X[1].conj()).sum().real

    for seed in range(8):
        parts = np.random.default_rng(seed).normal(size=(2, 2, n, n))
        C, change = (M + M.conj().T for M in parts[0] + 1j * parts[1])
        above, below = (overlap(np.linalg.eigh(C + t * change)[1][:, :2]) for t in (1e-6, -1e-6))
        gradient = jax.grad(lambda C: overlap(frame(C)))(C)
        close((np.asarray(gradient) * change).sum().real, (above - below) / 2e-6, atol=2e-6)
    assert np.isnan(jax.grad(lambda C: frame(C)[0, 0].imag)(C)).all()


@slow
def test_check_passes_a_completion_whose_rank_bound_is_too_high():
    for seed in range(6):
        rng = np.random.default_rng(seed)
        M, seen = rng.normal(size=(20, 2)) @ rng.normal(size=(2, 15)), rng.random((20, 15)) < 0.6
        problem = {"h": prox.Rank(3), "args": (np.eye(M.size)[seen.ravel()], M[seen])}
        solution = jaspal.solve(misfit, 0 * M, **problem)
        assert solution.success and jaspal.check(misfit, solution.x, **problem).success
        assert not jaspal.check(misfit, 1.0001 * solution.x, **problem).success
