"""Sparse factors, Jacobians and Hessians within a compiled program, and heavy fill on the host."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse
from jax import lax
from jax.experimental.sparse import BCOO
from numpy.testing import assert_allclose as close

import jaspal
from jaspal import Constraint, prox
from jaspal._linalg import fill, schedule, tiled
from jaspal._problem import sparsity
from jaspal._problem.linearisation import Matrices
from jaspal._problem.matrices import Sparse
from jaspal._tracing import dependence

RNG = np.random.default_rng(0)
WEIGHTS = RNG.normal(size=(2, 3, 5)) / 3


def band(n, *offsets):
    return sum(scipy.sparse.eye_array(n, k=k) for k in offsets).tocsr()


def grid(side):
    return scipy.sparse.kronsum(*[band(side, -1, 0, 1)] * 2).tocsr()


PATTERNS = {
    "a chain with a border": (band(300, -1, 0, 1), [band(300, 0, 3)[::2], np.ones((1, 300))]),
    "a grid": (grid(20), [grid(20)[::3]]),
    "no rows, and pieces apart": (np.kron(np.eye(9), np.ones((3, 3))), []),
    "a diagonal": (band(9, 0), []),
    "dense": (np.ones((70, 70)), [np.ones((9, 70))]),
}


@pytest.mark.parametrize("overheads", [None, (2e6, 2e5)], ids=["cpu", "wide"])
@pytest.mark.parametrize("name", PATTERNS)
def test_tiles_solve_and_tell_the_inertia(monkeypatch, name, overheads):
    if overheads:
        monkeypatch.setattr(schedule, "_overheads", lambda: overheads)
    rng, (H, rows) = np.random.default_rng(1), PATTERNS[name]
    n = H.shape[0]
    order = rng.permutation(n)
    H, *rows = (scipy.sparse.csr_array(v).toarray()[:, order] for v in (H, *rows))
    H, J = H[order] * rng.normal(size=(n, n)), np.concatenate([np.zeros((0, n)), *rows])
    H, J, C = H + H.T, J * rng.normal(size=J.shape), rng.uniform(1e-3, 1, len(J))
    least, b = np.linalg.eigvalsh(H + J.T @ (J / C[:, None]))[0], rng.normal(size=n + len(J))
    stored, tangent = (Sparse(v[v.nonzero()], *v.nonzero(), v.shape) for v in (H, J))
    tiled._analyse.cache_clear()
    solver, _ = tiled.of(H.nonzero(), J.nonzero(), J.shape)
    tiled._analyse.cache_clear()

    @jax.jit
    def solve(solver, local, C, shift):
        factors = solver(local, C)
        factor, definite = factors.factor(jnp.full(n, shift))
        return factors.solve(factor, b), definite

    local = Matrices(stored, np.float64(1), tangent, stored, stored, tangent)
    x, definite = solve(solver, local, C, 0.01 - least)
    whole = np.block([[H + (0.01 - least) * np.eye(n), J.T], [J, -np.diag(C)]])
    close(x, np.linalg.solve(whole, b), rtol=1e-6, atol=1e-8)
    assert definite and not solve(solver, local, C, -0.01 - least)[1]


def rates(state, force):
    """A pendulum with a small neural network."""
    hidden = jnp.tanh(jnp.append(state, force) @ WEIGHTS[0].astype(state.dtype))
    learnt = WEIGHTS[1, :2].astype(state.dtype) @ hidden
    return jnp.stack([state[1], force - jnp.sin(state[0])]) + 0.1 * learnt


def gaps(x, first):
    def step(before, now):
        state, force = now
        return state, state - before - x["time"] / len(x["forces"]) * rates(before, force)

    return lax.scan(step, first, (x["states"], x["forces"]))[1]


def swing(first, steps=60, **more):
    """With a free final time, on which every row depends."""

    def cost(x):
        return x["time"] / 10 + jnp.mean(x["forces"] ** 2) + 10 * jnp.sum(x["states"][-1] ** 2)

    start = {"forces": np.zeros(steps), "states": np.zeros((steps, 2)), "time": np.array(3.0)}
    h = {"forces": prox.Box(-0.3, 0.3), "states": None, "time": prox.Box(1, 6)}
    rows = Constraint(lambda x: gaps(x, first))
    start = jax.tree.map(lambda v: v.astype(first.dtype), start)
    return jaspal.solve(cost, start, h=h, constraints=rows, **more)


def effort(first, **more):
    solution = swing(first, **more)
    return jnp.sum(solution.x["forces"][:40] ** 2) + solution.x["time"], solution


FIRSTS = np.array([[1.0, 0.0], [0.8, -0.3], [-0.7, 0.2]])


@pytest.mark.slow
def test_a_batch_of_control_problems_with_its_gradients(capsys):
    step = jax.jit(jax.vmap(jax.grad(lambda first: effort(first, verbose=True), has_aux=True)))
    slopes, solutions = step(FIRSTS)
    assert "sparse factors in tiles" in capsys.readouterr().out
    assert solutions.success.all()
    assert (abs(np.asarray(solutions.x["forces"])) == 0.3).any()
    for k, first in enumerate(FIRSTS):
        plain, x = swing(first), jax.tree.map(lambda v, k=k: np.asarray(v[k]), solutions.x)
        close(x["forces"], plain.x["forces"], atol=1e-6)
        close(gaps(x, first), 0, atol=1e-7)  # the default tolerance
    move = 1e-5 * np.array([1, -2])
    change = effort(FIRSTS[0] + move, tol=1e-10)[0] - effort(FIRSTS[0] - move, tol=1e-10)[0]
    close(slopes[0] @ move, change / 2, rtol=1e-5)


@pytest.mark.slow
def test_forward_mode_a_bare_gradient_and_float32_agree():
    bare = jax.grad(lambda first: effort(first)[0])(FIRSTS[0])
    close(jax.jit(jax.jacfwd(lambda first: effort(first)[0]))(FIRSTS[0]), bare, rtol=1e-6)
    with jax.enable_x64(False):
        slopes, solution = jax.jit(jax.grad(effort, has_aux=True))(FIRSTS[0].astype("float32"))
    assert solution.success and slopes.dtype == np.float32
    close(slopes, bare, rtol=2e-2)


@pytest.mark.slow
def test_the_program_exports_for_cuda_and_does_not_grow_with_the_horizon():
    def lines(steps):
        step = jax.jit(lambda first: swing(first, steps).x)
        text = jax.export.export(step, platforms=["cuda"])(FIRSTS[0]).mlir_module()
        assert "callback" not in text
        return text.count("stablehlo.")

    assert lines(1500) <= 1.1 * lines(150)


def chosen(capsys, solve, *inputs):
    jax.eval_shape(solve, *inputs)
    return capsys.readouterr().out


def test_the_pattern_is_found_wherever_the_indices_are_known(capsys):
    Q, A = grid(20), band(400, 0, 1)[::2]
    matrix = BCOO.from_scipy_sparse(A)

    def solve(Q, A):
        f, h = jaspal.Quadratic(Q), prox.Box(0, 1)
        return jaspal.solve(f, np.zeros(400), h=h, A=A, b=np.ones(200), verbose=True)

    known = BCOO.from_scipy_sparse(Q)
    assert "in tiles" in chosen(capsys, lambda: solve(Q.toarray(), A))
    assert "in tiles" in chosen(
        capsys, lambda data: solve(known, BCOO((data, matrix.indices), shape=A.shape)), matrix.data
    )
    assert "indices of a sparse matrix are traced" in chosen(capsys, lambda A: solve(Q, A), matrix)


def test_a_function_with_a_full_jacobian_gets_dense_factors(capsys):
    rows = Constraint(lambda x: np.ones((100, 100)) @ jnp.sin(x), 1.0)

    def solve(x0):
        return jaspal.solve(lambda x: x @ x, x0, constraints=rows, verbose=True)

    assert "dense factors" in chosen(capsys, solve, np.zeros(100))


@pytest.mark.slow
def test_a_program_whose_pattern_lacks_entries_claims_no_success(monkeypatch):
    true = dependence.pattern
    monkeypatch.setattr(dependence, "pattern", lambda *v: scipy.sparse.tril(true(*v), 0, "csr"))

    def solve(y):
        rows = Constraint(lambda x: x[:-1] + x[1:] ** 3 + x[1:] - 1)
        return jaspal.solve(lambda x: jnp.sum((x - y) ** 2), np.zeros(200), constraints=rows)

    sparsity._memory.cache_clear()
    solution = jax.jit(solve)(np.ones(200))
    sparsity._memory.cache_clear()
    assert not solution.success


@pytest.mark.parametrize("shift", [9, 0], ids=["convex", "nonconvex"])
def test_heavy_fill_on_the_host_gives_a_minimum(monkeypatch, shift):
    Q, A = grid(20) + (shift - 2) * band(400, 0), band(400, 0, 1)[::4]
    c = np.random.default_rng(2).normal(size=400)
    monkeypatch.setattr(fill, "MODEST", 0)
    monkeypatch.setattr(fill, "HEAVY", 0)
    monkeypatch.setattr("qdldl.Solver", None)
    h, b = prox.Box(0, 1), np.ones(100)
    solution = jaspal.solve(jaspal.Quadratic(Q, c), np.zeros(400), h=h, A=A, b=b)
    x, p = np.asarray(solution.x), np.asarray(solution.multipliers)
    assert solution.success and solution.iterations < 200
    close(A @ x, b, atol=1e-8)
    close(x, np.clip(x - (Q @ x + c + A.T @ p), 0, 1), atol=1e-7)
    free = (x > 0) & (x < 1)
    on_face = (Q + 1e6 * A.T @ A).toarray()[free][:, free]
    assert np.linalg.eigvalsh(on_face).min(initial=0) > -1e-4
