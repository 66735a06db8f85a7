"""The flat loop of the default variant: its directions, its residuals and what it never does."""

import functools
import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaspal
from jaspal import Status, prox
from jaspal._aspal import subproblem
from jaspal._aspal.default import loop, quasi_newton
from jaspal._backend import blas, xp
from jaspal._core import host
from jaspal._problem import hessians
from jaspal.prox._term import THIN
from tests.qp import planted
from tests.terms import TERMS
from tests.tracing.test_modes import opaque, recursive

close, slow = np.testing.assert_allclose, pytest.mark.slow
ASPAL, FIRST_ORDER = jaspal.Options(method="aspal"), jaspal.Options(newton=False)


@pytest.fixture
def entries(monkeypatch):
    """A list that gets the loop's state at the end of each call of the compiled loop."""
    seen = []

    def recorded(run, *given):
        passes = run(*given)
        seen.append(passes.loop)
        return passes

    for name in ("_run_passes", "_run_spectral_passes"):
        monkeypatch.setattr(loop, name, functools.partial(recorded, getattr(loop, name)))
    return seen


@pytest.fixture
def slices_of(monkeypatch):
    """Fixes the steps in a slice, which otherwise depend on the clock."""
    return lambda size: monkeypatch.setattr(host.Slices, "run", lambda _, run: run(xp.count(size)))


def two_loop(pairs, r, theta):
    """Algorithm 7.4 of Nocedal and Wright. The oldest pair comes first."""
    q, alphas = r, []
    for s, y in reversed(pairs):
        alphas.append(s @ q / (s @ y))
        q = q - alphas[-1] * y
    d = theta * q
    for (s, y), alpha in zip(pairs, reversed(alphas), strict=True):
        d = d + (alpha - y @ d / (s @ y)) * s
    return d


@pytest.mark.parametrize(
    ("n", "unit", "error"),
    [(30, 1, 1e-12), (quasi_newton.FEW_VARIABLES + 1, 1e60, 1e-5)],  # the pairs are in float32
)
def test_the_direction_is_that_of_the_two_loop_recursion(n, unit, error):
    @jax.jit
    def step(memory, s, y, sy, r):
        memory = quasi_newton.remember(memory, s, y, sy, sy > 0)
        return memory, quasi_newton.direction(memory, r, jnp.linalg.norm(r), 0.3, None)

    rng, memory, pairs = np.random.default_rng(0), quasi_newton.empty(np.zeros(n)), []
    size = len(memory.S)
    unusable = {0: -1, 3: np.nan, size + 5: -1, size + 6: 0}
    for k in range(3 * size):
        s, r = unit * rng.normal(size=(2, n))
        y = s * rng.uniform(1, 10, n) * unusable.get(k, 1)
        # An unusable pair is not kept, but it still displaces the oldest of a full memory.
        pairs = pairs[1 - size :] + ([] if k in unusable else [(s, y)])
        memory, d = step(memory, s, y, s @ y, r)
        close(d / unit, two_loop(pairs, r, 0.3) / unit, atol=error, err_msg=f"pair {k}")


def test_the_direction_moves_only_free_variables():
    rng, memory = np.random.default_rng(0), quasi_newton.empty(np.zeros(9))
    free = np.arange(9) % 3 > 0
    pairs = [(s, s * rng.uniform(1, 10, 9)) for s in free * rng.normal(size=(4, 9))]
    for s, y in pairs:
        memory = jax.jit(quasi_newton.remember)(memory, s, y, s @ y, True)
    r = rng.normal(size=9)
    d = jax.jit(quasi_newton.direction)(memory, r, np.linalg.norm(r), 0.3, free)
    close(d, two_loop(pairs, free * r, 0.3), atol=1e-12)


def curved(x, M, a):
    return jnp.sum(jnp.cosh(M @ (x - a).ravel()))


@pytest.mark.parametrize(
    ("name", "is_spectral"),
    [
        ("L1", False),
        pytest.param("Box", False, marks=slow),
        pytest.param("L2Ball", False, marks=slow),
        pytest.param("GroupL1", False, marks=slow),
        pytest.param("Simplex", False, marks=slow),
        ("Spectraplex", True),
        pytest.param("NuclearNorm", True, marks=slow),
    ],
)
def test_the_residual_is_a_subgradient_of_the_lagrangian(entries, name, is_spectral):
    case, rng = TERMS[name], np.random.default_rng(0)
    a, h = rng.normal(size=(THIN + 1,) * 2 if is_spectral else case.shape), case.make(1.5)
    M, A = np.eye(a.size) + rng.normal(size=(a.size,) * 2) / a.size, rng.normal(size=(2, a.size))
    b = A @ case.twin(rng.normal(size=a.shape) / 100, 1, 1.5).ravel()
    for budget in (1, 2, 5, 12, 5000):
        keywords = {"args": (M, a), "options": FIRST_ORDER, "max_iterations": budget}
        solution = jaspal.solve(curved, 0 * a, h=h, A=A, b=b, **keywords)
        x, p, w = map(np.asarray, (solution.x, solution.multipliers, solution.residual))
        s = w - (M.T @ np.sinh(M @ (x - a).ravel()) + A.T @ p).reshape(a.shape)
        close(case.twin(x + s, 1, 1.5), x, atol=1e-9, err_msg=f"after {budget} iterations")
        close(solution.stationarity, np.linalg.norm(w))
        close(solution.feasibility, np.linalg.norm(A @ x.ravel() - b), atol=1e-14)
    assert solution.success and max(solution.stationarity, solution.feasibility) < 1e-4
    assert {bool(state.is_spectral) for state in entries} == {is_spectral}


@pytest.mark.parametrize("options", [FIRST_ORDER, pytest.param(ASPAL, marks=slow)], ids=repr)
def test_watching_and_slicing_change_no_iterate(slices_of, options):
    (qp, x, _), seen = planted(1), []
    slices_of(10**6)
    whole = qp.solve(options=options)
    others = [
        qp.solve(options=options, **k) for k in ({"callback": seen.append}, {"history": True})
    ]
    for size in (1, 7):
        slices_of(size)
        others.append(qp.solve(options=options))
    close(whole.x, x, atol=1e-5)
    assert len(seen) > 1
    for other in others:
        assert other.success and other.iterations == whole.iterations
        assert np.array_equal(other.x, whole.x)
        assert np.array_equal(other.multipliers, whole.multipliers)


def test_an_unwatched_solve_enters_the_compiled_loop_a_few_times(entries, slices_of):
    slices_of(10**6)
    for seed in range(5):
        entries.clear()
        solution = planted(seed)[0].solve(options=FIRST_ORDER)
        assert solution.success and solution.outer_iterations >= 10
        assert 1 <= len(entries) <= 4


def test_a_failure_shortens_the_prox_step(entries, slices_of):
    a = np.array([3.0, 1, 2])

    def f(x):  # with no extra curvature where x[0] = 0, and very concave far from there
        return jnp.sum((x - a) ** 2) / 2 - 100 * x[0] ** 4 / (1 + x[0] ** 2)

    slices_of(1)
    solution = jaspal.solve(f, np.zeros(3), A=np.eye(1, 3), b=0, options=FIRST_ORDER)
    failures = [
        pair for pair in itertools.pairwise(entries) if pair[0].outcome == subproblem.FAILED
    ]
    assert failures
    for failed, after in failures:
        assert after.lam < failed.lam and after.c > failed.c
        assert np.array_equal(after.centre.z, failed.centre.z)
        assert np.array_equal(after.centre.p, failed.centre.p)
    assert solution.success
    close(solution.x, [0, 1, 2], atol=1e-5)
    close(solution.multipliers, [3], atol=1e-4)


@pytest.mark.parametrize("method", ["auto", "aspal"])
@slow
def test_a_well_conditioned_problem_needs_no_hessian_matrix(monkeypatch, method):
    used = set()

    def watch(module, name):
        function = getattr(module, name)
        monkeypatch.setattr(module, name, lambda *given: used.add(name) or function(*given))

    def f(x, answer):
        e = x - answer
        return jnp.sum(jnp.cosh(e)) + jnp.sum(jnp.diff(e) ** 2) + jnp.sum(e) ** 2 / len(e)

    watch(hessians, "_columns")
    watch(blas, "cholesky")
    watch(blas, "cholesky_of_sum")
    answer, options = np.cos(np.arange(2500)), jaspal.Options(method=method)
    solution = jaspal.solve(f, 0 * answer, h=prox.Box(-2, 2), args=(answer,), options=options)
    assert solution.success and used == set()
    close(solution.x, answer, atol=1e-5)
    jaspal.solve(f, np.zeros(5), args=(answer[:5],), options=jaspal.Options(method="interior"))
    assert "_columns" in used and len(used) > 1  # the watch can see both


@slow
@pytest.mark.parametrize(("cube", "n"), [(recursive, 200), (opaque, 5), (opaque, 200)])
def test_an_objective_with_only_a_gradient(cube, n):
    def f(x):
        return jnp.sum((cube(x) - roots**3) ** 2)

    roots = np.linspace(1, 2, n)
    solution = jaspal.solve(f, np.full(n, 1.4), h=prox.Box(0.5, 1.8), options=ASPAL)
    assert solution.success
    close(solution.x, np.minimum(roots, 1.8), rtol=1e-5)


@slow
def test_spectral_steps_leave_a_start_where_the_gradient_vanishes():
    target = np.random.default_rng(0).normal(size=(20, 20))
    solution = jaspal.solve(half_squares, target, h=prox.NuclearNorm(2.0), args=(target,))
    U, values, V = np.linalg.svd(target)
    assert solution.success and solution.gradient_evaluations < 30
    close(solution.x, U * np.maximum(values - 2, 0) @ V, atol=1e-7)


@slow
def test_quasi_newton_steps_take_over_from_slow_spectral_ones():
    weights = np.geomspace(1e-5, 1, 20)
    target = np.eye(20) + 0.01
    turn = np.linalg.qr(np.random.default_rng(0).normal(size=(20, 20)))[0]

    def f(X):
        error = turn.T @ (X - target) @ turn
        return jnp.sum(np.sqrt(np.outer(weights, weights)) * error**2)

    solution = jaspal.solve(f, 2 * np.eye(20), h=prox.PSDCone(), max_iterations=6000)
    assert solution.success
    close(solution.x, target, atol=1e-5)


def differences(x, module=jnp):
    return module.stack([module.roll(x, -1, axis) - x for axis in (0, 1)], -1)


def duality_gap(solution, noisy, weight):
    """Of total-variation denoising, over the objective. It bounds the error of the objective."""
    x, p = np.asarray(solution.x, float), np.asarray(solution.penalty_multipliers, float)
    p = p * weight / np.maximum(np.linalg.norm(p, axis=-1, keepdims=True), weight)
    pulled = sum(np.roll(p[..., axis], 1, axis) - p[..., axis] for axis in (0, 1))
    value = (
        np.sum((x - noisy) ** 2) / 2 + weight * np.linalg.norm(differences(x, np), axis=-1).sum()
    )
    return 1 - np.sum(pulled * (noisy - pulled / 2)) / value


def half_squares(x, noisy):
    return jnp.sum((x - noisy) ** 2) / 2


@slow
@pytest.mark.parametrize("dtype", ["float32", "float64"])
def test_a_warm_start_speeds_up_a_denoising(dtype):
    """The problem is degenerate, so rounding errors can decide one count, but not the median."""
    ratios = [warm_over_cold(seed, dtype) for seed in range(5)]
    assert np.median(ratios) < 0.8


def warm_over_cold(seed, dtype):
    rows, columns = np.indices((32, 32))
    clean = 0.6 * (np.hypot(rows - 12, columns - 14) < 8) + 0.3 * (rows + columns > 40)
    noisy = (clean + 0.1 * np.random.default_rng(seed).normal(size=clean.shape)).astype(dtype)

    def denoise(weight, last=None):
        variation = jaspal.Penalty(differences, prox.GroupL1(weight))
        solution = jaspal.solve(
            half_squares,
            noisy,
            penalties=variation,
            args=(noisy,),
            warm_start=last,
            options=jaspal.Options(method="aspal"),
        )
        assert solution.status is Status.SOLVED
        assert duality_gap(solution, noisy, weight) < (1e-3 if dtype == "float32" else 1e-5)
        return solution

    with jax.enable_x64(dtype == "float64"):
        cold, warm = denoise(0.084), denoise(0.084, denoise(0.08))
    return int(warm.iterations) / int(cold.iterations)
