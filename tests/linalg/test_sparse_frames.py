"""Sparse factors of a KKT matrix whose rows are in the frames of cones, against dense solves."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse
from numpy.testing import assert_allclose as close

import jaspal
from jaspal import Constraint, Penalty, Quadratic, _arguments, prox
from jaspal._cones.frames import Bases, Radial
from jaspal._cones.norms import Norm
from jaspal._cones.product import Cones, Frames, Group
from jaspal._cones.protocol import Cone
from jaspal._cones.second_order import SecondOrder
from jaspal._cones.semidefinite import Congruence, Storage
from jaspal._linalg import rotated, tiled
from jaspal._linalg.sparse import Ldl
from jaspal._linalg.sparse_frames import InFrames, Rotation
from jaspal._plan import structure
from jaspal._problem.linearisation import Matrices
from jaspal._problem.matrices import Sparse
from jaspal._tracing.patterns import TooDense

N = 60
# The kind, the dimension and the number of the cones of each group, and the entries in a row.
CASES = {
    "small": [("cone", 3, 7, 2), ("norm", 2, 5, 1), ("bases", 3, 6, 3), ("matrix", 6, 3, 2)],
    "large": [("cone", 30, 2, 2), ("norm", 25, 3, 1), ("cone", 4, 3, 1)],
    "dense rows": [("cone", 4, 3, 600), ("bases", 3, 1, 600), ("matrix", 3, 2, 600)],
    "no entries": [("cone", 3, 2, 0), ("norm", 1, 4, 1), ("cone", 12, 1, 3)],
}


def cone_and_frame(rng, kind, d, count):
    if kind == "bases":
        return Cone(), Bases(np.linalg.qr(rng.normal(size=(count, d, d)))[0].T)
    if kind == "matrix":
        order = int((2 * d) ** 0.5)
        U = np.linalg.qr(rng.normal(size=(count, order, order)))[0]
        return Cone(), Congruence(Storage(order, True), U)
    u = rng.normal(size=(d - (kind == "cone"), count))
    frame = Radial(u / np.linalg.norm(u, axis=0), kind == "cone")
    return SecondOrder() if kind == "cone" else Norm(np.ones(count)), frame


def system(name, spread):
    """Shuffled rows with duplicate entries. C lies between 1/spread and spread."""
    rng, m = np.random.default_rng(0), 5 + sum(d * count for _, d, count, _ in CASES[name])
    order, start, groups, frames = rng.permutation(m).astype(np.int32), 5, [], []
    C, lengths = spread ** rng.uniform(-1, 1, m), np.full(m, 3)
    for kind, d, count, length in CASES[name]:
        cone, frame = cone_and_frame(rng, kind, d, count)
        rows, start = order[start : start + d * count].reshape(d, count), start + d * count
        if isinstance(frame, Radial):
            C[rows[frame.head :]] = C[rows[-1]]
        lengths[rows] = length
        groups.append(Group(cone, rows, np.zeros(rows.shape), None, None))
        frames.append(frame)
    rows = rng.permutation(np.repeat(np.arange(m), lengths))
    values = rng.normal(size=len(rows)) / lengths[rows] ** 0.5
    J = Sparse(values, rows, rng.integers(N, size=len(rows)), (m, N))
    H = np.diag(rng.normal(size=N - 1), 1)
    H = Sparse((H + H.T)[(H + H.T).nonzero()], *(H + H.T).nonzero(), (N, N))
    local = Matrices(H, np.float64(0.5), J, H, H, J)
    return local, Frames(Cones(groups, m), frames), C, rng.normal(size=N + m)


def dense(local, frames, D, C):
    Q = frames.inward(np.eye(len(C)))
    J, H = Q.T @ local.J.on_host.toarray(), local.weight * local.H.on_host.toarray()
    return np.block([[H + np.diag(D), J.T], [J, -np.diag(C)]])


def solver_of(local, frames, is_compiled):
    H, J = local.H, local.J
    rotation = Rotation(frames.cones, (J.rows, J.columns), J.shape, np.inf)
    if is_compiled:
        return InFrames(rotation, tiled.of((H.rows, H.columns), rotation.places, rotation.shape)[0])
    pattern = Sparse(np.zeros(len(rotation.places[0])), *rotation.places, rotation.shape)
    return InFrames(rotation, Ldl(H, pattern))


def solved(solver, local, frames, D, C, b):
    factors = solver(rotated.matrices(local, frames), C)
    factor, definite = factors.factor(D)
    return factors.solve(factor, b), definite


def least_eigenvalue(local, frames, C):
    K = dense(local, frames, np.zeros(N), C)
    return np.linalg.eigvalsh(K[:N, :N] + K[:N, N:] @ (K[N:, :N] / C[:, None]))[0]


def in_dtype(dtype, data):
    return jax.tree.map(lambda v: v.astype(dtype) if v.dtype.kind == "f" else v, data)


@pytest.mark.parametrize(("dtype", "tolerance"), [(np.float64, 1e-5), (np.float32, 2e-2)])
@pytest.mark.parametrize("name", CASES)
def test_a_solve_on_the_host_and_its_inertia(name, dtype, tolerance):
    local, frames, C, b = system(name, 5.0)
    solver, least = solver_of(local, frames, False), least_eigenvalue(local, frames, C)
    assert (solver.rotation.shape[1] > N) == (name in ("large", "no entries"))
    D = np.full(N, 0.3 - least)
    d, definite = solved(solver, *in_dtype(dtype, (local, frames, D, C, b)))
    assert definite and d.dtype == dtype
    close(d, np.linalg.solve(dense(local, frames, D, C), b), atol=tolerance)
    assert not solved(solver, *in_dtype(dtype, (local, frames, D - 0.31, C, b)))[1]


@pytest.mark.parametrize(
    ("name", "dtype", "tolerance"),
    [
        ("small", np.float64, 1e-9),
        ("large", np.float32, 2e-2),
        pytest.param("large", np.float64, 1e-5, marks=pytest.mark.slow),
        pytest.param("dense rows", np.float32, 1e-3, marks=pytest.mark.slow),
        pytest.param("no entries", np.float64, 1e-5, marks=pytest.mark.slow),
    ],
)
def test_a_batch_of_compiled_solves_and_their_inertia(name, dtype, tolerance):
    local, frames, C, b = system(name, 5.0)
    D = np.outer([0.3, -0.01] - least_eigenvalue(local, frames, C), np.ones(N))
    batched = jax.jit(jax.vmap(solved, (None, None, None, 0, None, None)))
    d, definite = batched(
        solver_of(local, frames, True), *in_dtype(dtype, (local, frames, D, C, b))
    )
    assert list(definite) == [True, False] and d.dtype == dtype
    close(d[0], np.linalg.solve(dense(local, frames, D[0], C), b), atol=tolerance)


@pytest.mark.parametrize("tangential", [1e-8, 1.0, 1e32])
@pytest.mark.parametrize("free", [1e8, 1e32])
def test_an_expanded_cone_with_active_and_free_directions(tangential, free):
    local, frames, C, b = system("large", 5.0)
    for group, frame in zip(frames.cones.groups[:2], frames.each, strict=False):
        C[group.rows] = tangential
        C[group.rows[frame.head - 1]], C[group.rows[0]] = 1e-8, min(free * tangential, 1e32)
    D, b = np.full(N, 3.0), b * np.r_[np.ones(N), np.minimum(C, 1)]
    d, definite = solved(solver_of(local, frames, False), local, frames, D, C, b)
    expected = np.linalg.solve(dense(local, frames, D, C), b)
    assert definite
    close(d, expected, atol=1e-3 * abs(expected).max())


def test_the_explicit_system_is_equivalent():
    local, frames, C, b = system("large", 100.0)
    D, unknown = np.full(N, 3.0), np.ones(len(b), bool)
    unknown[:9] = unknown[N + frames.cones.groups[0].rows[2:, 0]] = False
    unknown[N + frames.cones.groups[1].rows[0]] = False
    explicit = solver_of(local, frames, False).explicit(rotated.matrices(local, frames))
    H, J = (v.on_host.toarray() for v in (explicit.matrices.H, explicit.matrices.J))
    enlarged = np.block(
        [[H / 2 + np.diag(explicit.variables(D)), J.T], [J, -np.diag(explicit.rows(C))]]
    )

    def on(mask, K, b):
        d = np.zeros(len(b))
        d[mask] = np.linalg.solve(K[mask][:, mask], b[mask])
        return d

    found = explicit.solution(on(explicit.mask(unknown), enlarged, explicit.right_side(b)))
    close(found, on(unknown, dense(local, frames, D, C), b), atol=1e-9)


def differences(image):
    return jnp.stack([image[1:, 1:] - image[:-1, 1:], image[1:, 1:] - image[1:, :-1]], -1)


@pytest.mark.parametrize("is_compiled", [False, True])
def test_total_variation_gets_sparse_factors(is_compiled):
    x, stated = np.zeros((32, 32)), Penalty(differences, prox.GroupL1(0.1))
    problem = _arguments.build(
        lambda x: jnp.sum((x - 1) ** 2), x, _arguments.ProblemArguments(penalties=stated)
    )
    found = (
        structure.in_program(problem, False)
        if is_compiled
        else structure.on_host(problem, x.ravel(), False)
    )
    assert len(found.solver.rotation.places[0]) == 31 * 31 * 2 * 3


def quadratic(x, **stated):
    f = Quadratic(scipy.sparse.eye_array(x.size).tocsr(), np.ones(x.size))
    return _arguments.build(f, x, _arguments.ProblemArguments(**stated))


def test_a_large_ball_stays_sparse():
    x = np.zeros(20_000)
    found = structure.on_host(quadratic(x, h=prox.L2Ball(1.0)), x, False)
    assert len(found.solver.rotation.places[0]) == 3 * len(x)


def test_a_large_semidefinite_cone_is_refused():
    x = np.zeros((300, 300))
    with pytest.raises(TooDense, match="rows of the cones"):
        structure.on_host(quadratic(x, h=prox.PSDCone()), x.ravel(), True)


@pytest.mark.parametrize("transform", [None, pytest.param(jax.jit, marks=pytest.mark.slow)])
def test_a_projection_on_a_large_ball_of_constraint_values(transform, capsys):
    y, identity = np.random.default_rng(0).normal(size=2000), scipy.sparse.eye_array(2000).tocsr()

    def project(y):
        ball = Constraint(2 * identity, prox.L2Ball(6.0))
        return jaspal.solve(Quadratic(identity, -y), np.zeros(2000), constraints=ball, verbose=True)

    solution = (transform(project) if transform else project)(y)
    assert solution.success and "sparse factors" in capsys.readouterr().out
    close(solution.x, 3 * y / np.linalg.norm(y), atol=1e-7)
