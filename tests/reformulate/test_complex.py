"""Complex unknowns, judged by closed forms and by optimality conditions in NumPy."""

import pickle

import equinox
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg
import scipy.sparse
from jax.experimental.sparse import BCOO

import jaspal
from jaspal import Constraint, Options, Penalty, Quadratic, Status, _arguments, prox
from jaspal._problem.matrices import Sparse
from jaspal._tracing import closure, dependence, kinks
from tests.prox.test_complex_terms import STEP, TERMS, hermitian, normal, with_sum

close = np.testing.assert_allclose
slow = pytest.mark.slow
METHODS = ["auto", pytest.param("aspal", marks=slow)]
A, B, TARGET, ZERO = normal(0, 2, 4), normal(1, 2), normal(2, 4), np.zeros(4, complex)


def squares(x):
    return sum(jnp.sum(abs(leaf) ** 2) for leaf in jax.tree.leaves(x)) / 2


def distance(x, target=TARGET):
    return squares(jax.tree.map(jnp.subtract, x, target))


def projection(A=A, b=B, target=TARGET):
    """The point of {Ax = b} nearest to the target, and its multipliers. It takes JAX arrays too."""
    solve = (
        jnp.linalg.solve
        if any(isinstance(v, jax.Array) for v in (A, b, target))
        else np.linalg.solve
    )
    p = solve(A @ A.conj().T, A @ target - b)
    return target - A.conj().T @ p, p


def soft(z, weight):
    return z * np.maximum(1 - weight / abs(z), 0)


FORMS = {
    "dense": np.asarray,
    "scipy": scipy.sparse.csr_array,
    "bcoo": BCOO.fromdense,
    "function": lambda M: lambda x: M @ flattened(x, M.dtype),
}


def flattened(x, dtype=complex):
    leaves = jax.tree.leaves(x)
    dtype = complex if any(map(jnp.iscomplexobj, leaves)) else dtype
    return jnp.concatenate([leaf.astype(dtype).ravel() for leaf in leaves])


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("form", FORMS)
def test_a_projection_and_its_multipliers(form, method):
    sol = jaspal.solve(distance, ZERO, A=FORMS[form](A), b=B, options=Options(method=method))
    assert sol.success
    close(sol.x, projection()[0], atol=1e-6)
    close(sol.multipliers, projection()[1], atol=1e-6)


def test_the_residual_is_the_conjugate_gradient_of_the_lagrangian():
    sol = jaspal.solve(distance, ZERO, A=A, b=B, max_iterations=1)
    x, p = np.asarray(sol.x), np.asarray(sol.multipliers)
    assert abs(np.asarray(sol.residual).imag).max() > 1e-12
    close(sol.residual, x - TARGET + A.conj().T @ p, atol=1e-14)


@pytest.mark.parametrize(
    "form", [n if n == "scipy" else pytest.param(n, marks=slow) for n in FORMS]
)
@pytest.mark.parametrize("kinds", ["rc", "rr"])
def test_a_complex_matrix_on_real_and_mixed_leaves(kinds, form):
    M, b = normal(3, 2, 6), normal(4, 2)
    x0 = [np.zeros(3), np.zeros((1, 3), complex if kinds[1] == "c" else float)]
    sol = jaspal.solve(squares, x0, A=FORMS[form](M), b=b)
    columns = np.c_[M, 1j * M[:, 3:]] if kinds[1] == "c" else M
    v = np.linalg.lstsq(np.r_[columns.real, columns.imag], np.r_[b.real, b.imag])[0]
    assert sol.success and [leaf.dtype for leaf in sol.x] == [leaf.dtype for leaf in x0]
    close(sol.x[0], v[:3], atol=1e-7)
    close(sol.x[1][0], v[3:6] + (1j * v[6:] if kinds[1] == "c" else 0), atol=1e-7)
    close((M.conj().T @ np.asarray(sol.multipliers))[:3].real, -v[:3], atol=1e-7)


def test_a_real_sparse_matrix_stays_sparse_and_takes_a_real_scalar():
    M = scipy.sparse.eye_array(2, 4) + scipy.sparse.eye_array(2, 4, k=2)
    stated = _arguments.ProblemArguments(A=M, b=1)
    matrix = _arguments.build(distance, ZERO, stated).A
    assert isinstance(matrix, Sparse) and matrix.values.size == 2 * M.nnz
    close(jaspal.solve(distance, ZERO, A=M, b=1).x, projection(M.toarray(), 1)[0], atol=1e-7)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize(
    "form", [n if n == "dense" else pytest.param(n, marks=slow) for n in FORMS]
)
def test_an_imaginary_part_that_is_only_roundoff_is_no_constraint(form, method):
    rows, signal = np.array([0, 1, 3, 8]), normal(5, 16).real
    F = np.exp(-2j * np.pi * np.outer(rows, np.arange(16)) / 16)
    assert 0 < abs(F[-1].imag).max() < 1e-14
    kept = np.where(np.isin(np.arange(9), rows), np.fft.rfft(signal), 0)
    problem = {"A": FORMS[form](F), "b": F @ signal, "options": Options(method=method)}
    sol = jaspal.solve(squares, np.zeros(16), **problem)
    assert sol.success
    close(sol.x, np.fft.irfft(kept), atol=1e-6)


@pytest.mark.parametrize("method", METHODS)
def test_a_generalised_eigenvector_by_a_constraint_that_is_real_up_to_roundoff(method):
    H, G = hermitian(normal(6, 4, 4)), normal(7, 4, 4)
    G = G @ G.conj().T + np.eye(4)
    sphere = Constraint(lambda z: jnp.vdot(z, G @ z), 2)
    sol = jaspal.solve(Quadratic(H), TARGET, constraints=sphere, options=Options(method=method))
    least = scipy.linalg.eigh(H, G)[0][0]
    assert sol.success
    close([sol.value, -2 * sol.constraint_multipliers.real], least, rtol=1e-6)


@pytest.mark.parametrize("form", ["dense", "scipy", pytest.param("bcoo", marks=slow)])
def test_a_quadratic_is_the_real_part_of_its_formula(form):
    Q, c = normal(8, 4, 4) + 6 * np.eye(4), normal(9, 4)
    f, H = Quadratic(FORMS[form](Q), c), hermitian(Q)
    close(f(TARGET), (TARGET.conj() @ Q @ TARGET / 2 + c.conj() @ TARGET).real)
    close(jaspal.solve(f, ZERO).x, -np.linalg.solve(H, c), atol=1e-7)
    close(jaspal.solve(f, np.zeros(4)).x, -np.linalg.solve(H.real, c.real), atol=1e-7)
    sol = jaspal.solve(f, (np.zeros(2), np.zeros(2, complex)))
    gradient = H @ np.concatenate(sol.x) + c
    close(np.r_[gradient[:2].real, gradient[2:]], 0, atol=1e-7)


@pytest.mark.parametrize("dtype", [np.complex128, pytest.param(np.complex64, marks=slow)])
def test_the_lasso(dtype):
    M, b, weight = normal(10, 8, 12).astype(dtype), normal(11, 8).astype(dtype), 3.0
    sol = jaspal.solve(lambda z: squares(M @ z - b), np.zeros(12, dtype), h=prox.L1(weight))
    z, tol = np.asarray(sol.x), np.finfo(dtype).eps ** 0.35
    gradient, free = M.conj().T @ (M @ z - b), z != 0
    assert sol.success and z.dtype == dtype and 1 < free.sum() < 10
    close(gradient[free], -weight * z[free] / abs(z[free]), atol=tol)
    assert abs(gradient[~free]).max() < weight
    close(sol.value, np.linalg.norm(M @ z - b) ** 2 / 2 + weight * abs(z).sum(), rtol=tol)


@pytest.mark.parametrize(
    "name", [n if n in ("MCP", "Spectraplex") else pytest.param(n, marks=slow) for n in TERMS]
)
def test_each_term_as_h(name):
    (term, twin, value), target = TERMS[name], normal(0, 4, 4)
    sol = jaspal.solve(lambda z: distance(z, target) / STEP, 0 * target, h=term)
    wanted = twin(target)
    assert sol.success
    close(sol.x, wanted, atol=1e-5)
    close(sol.value, np.linalg.norm(wanted - target) ** 2 / 2 / STEP + value(wanted), rtol=1e-6)


@slow
@pytest.mark.parametrize("name", ["L1", "SCAD", "MCP", "L2Ball", "PSDCone"])
def test_a_penalty_and_its_multipliers(name):
    (term, twin, _), target = TERMS[name], normal(0, 4, 4)
    penalties = {"only": Penalty(lambda z: z, term)}
    problem = lambda z: distance(z, target) / STEP, 0 * target
    sol = jaspal.solve(*problem, penalties=penalties)
    assert sol.success
    close(sol.x, twin(target), atol=1e-5)
    close(sol.penalty_multipliers["only"], (target - twin(target)) / STEP, atol=1e-5)
    given = {"penalties": penalties, "penalty_multipliers": sol.penalty_multipliers}
    assert jaspal.check(problem[0], sol.x, **given, tol=1e-5).success


MIXED = {"t": np.array([2.0, -0.3]), "z": TARGET, "w": 1 - 2j}
WHOLE = np.r_[MIXED["t"], MIXED["w"], TARGET]


def solve_mixed(h):
    return jaspal.solve(lambda x: distance(x, MIXED), {"t": [0, 0], "w": 0j, "z": [0j] * 4}, h=h)


def to_unit_ball(x):
    factor = 1 / jnp.maximum(jnp.sqrt(2 * squares(x) + 1e-30), 1)
    return jax.tree.map(lambda leaf: leaf * factor.astype(leaf.dtype), x)


@pytest.mark.parametrize(
    ("h", "wanted"),
    [
        (prox.L2Ball(), WHOLE / np.linalg.norm(WHOLE)),
        pytest.param(prox.L1(0.8), soft(WHOLE, 0.8), marks=slow),
        pytest.param(prox.L1Ball(), WHOLE / abs(WHOLE) * with_sum(1)(abs(WHOLE)), marks=slow),
        pytest.param(prox.Projection(to_unit_ball), WHOLE / np.linalg.norm(WHOLE), marks=slow),
        pytest.param(
            {"t": prox.Box(0, 1), "w": None, "z": prox.L1(0.8)},
            np.r_[1, 0, MIXED["w"], soft(TARGET, 0.8)],
            marks=slow,
        ),
    ],
    ids=["L2Ball", "L1", "L1Ball", "Projection", "pytree"],
)
def test_terms_on_mixed_leaves(h, wanted):
    sol = solve_mixed(h)
    assert sol.success and sol.x["t"].dtype == np.float64 and sol.x["w"].shape == ()
    close(flattened(sol.x), wanted, atol=1e-6)


@slow
def test_one_term_on_several_complex_leaves():
    target = TARGET[:1], TARGET[1:]
    sol = jaspal.solve(lambda x: distance(x, target), target, h=prox.L2Ball(1, np.full(4, 1j)))
    close(flattened(sol.x), 1j + (TARGET - 1j) / np.linalg.norm(TARGET - 1j), atol=1e-6)


def test_a_box_on_a_real_function_beside_a_complex_equality():
    within = prox.Box(None, 0.25), 1j
    rows = Constraint(lambda z: (abs(z[1:]) ** 2, z[0]), within)
    sol = jaspal.solve(distance, ZERO, constraints=[rows])
    (bounds, equality), rest = sol.constraint_multipliers[0], TARGET[1:]
    assert sol.success and bounds.dtype == np.float64
    close(sol.x, np.r_[1j, rest * np.minimum(0.5 / abs(rest), 1)], atol=1e-6)
    close(equality, TARGET[0] - 1j, atol=1e-6)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("power", [2, pytest.param(1, marks=slow)])
def test_phase_retrieval_leaves_the_origin(power, method):
    M = normal(12, 32, 4)
    data = abs(M @ TARGET) ** power
    sol = jaspal.solve(
        lambda z: squares(abs(M @ z) ** power - data), ZERO, options=Options(method=method)
    )
    z = np.asarray(sol.x)
    assert sol.success
    close(np.outer(z, z.conj()), np.outer(TARGET, TARGET.conj()), atol=1e-6)


@slow
def test_the_kink_of_a_modulus():
    assert abs(jaspal.solve(lambda z: 4 * squares(z) - abs(z), 0j).x) == pytest.approx(0.25)
    sol = jaspal.solve(lambda z: distance(z) + 1.2 * abs(z).sum(), ZERO, max_iterations=500)
    assert (soft(TARGET, 1.2) == 0).any()
    assert not sol.success or abs(np.asarray(sol.x) - soft(TARGET, 1.2)).max() < 1e-6


@slow
def test_a_real_kink_in_complex_unknowns_gets_its_epigraph():
    sol = jaspal.solve(lambda z: distance(z) + abs(z.real).sum(), ZERO, A=lambda z: z[0], b=1j)
    assert sol.success
    close(sol.x, np.r_[1j, (soft(TARGET.real, 1) + 1j * TARGET.imag)[1:]], atol=1e-6)


def summed_in_a_loop(z):
    return jax.lax.scan(lambda total, v: (total + abs(v) ** 2, None), 0.0, z)[0]


SQUARED_NORMS = {
    "power": lambda z: jnp.sum(abs(z) ** 2),
    "float power": lambda z: jnp.sum(abs(z) ** 2.0),
    "square": lambda z: jnp.square(jnp.abs(z)).sum(),
    "product": lambda z: jnp.sum(abs(z) * abs(z)),
    "vdot": lambda z: jnp.vdot(z, z).real,
    "fft": lambda z: jnp.sum(abs(jnp.fft.fft(z)) ** 2) / 4,
    "jit": jax.jit(lambda z: jnp.sum(abs(z) ** 2)),
    "scan": summed_in_a_loop,
}


@pytest.mark.parametrize("name", SQUARED_NORMS)
def test_a_squared_norm_is_a_quadratic_with_the_right_hessian_at_zero(name):
    problem = _arguments.build(SQUARED_NORMS[name], ZERO, _arguments.ProblemArguments())
    assert problem.is_quadratic and not problem.is_linear and not problem.kinks
    close(jax.jit(jax.hessian(lambda v: problem.f(v)))(np.zeros(8)), 2 * np.eye(8), atol=1e-14)


@pytest.mark.parametrize(
    ("function", "degree", "kinds"),
    [
        (lambda z: jnp.fft.ifft(z.conj()).imag, 1, 0),
        (lambda z: abs(z) ** 4, 4, 0),
        (lambda z: abs(z) ** 3, np.inf, kinks.NORM),
        (lambda z: abs(z) ** -2, np.inf, kinks.NORM),
        (lambda z: abs(z) * abs(z + 1), np.inf, kinks.NORM),
        (lambda z: (lambda size: size**2 + size)(abs(z)), np.inf, kinks.NORM),
        (lambda z: jax.lax.cond(z[0].real > 0, squares, lambda z: 1.0, z), np.inf, kinks.MAX),
        (lambda z: jax.checkpoint(squares)(z), np.inf, 0),
        (lambda z: abs(z.real), np.inf, kinks.ABS),
        (lambda z: jnp.exp(z).real, np.inf, 0),
    ],
)
def test_what_is_read_from_a_complex_function(function, degree, kinds):
    traced = closure.convert(function, (TARGET,))
    assert (traced.program.degree, traced.program.kinks) == (degree, kinds)
    close(jax.jit(lambda z: traced(z))(TARGET), jax.jit(function)(TARGET))


def test_sparsity_patterns_miss_no_entry_of_a_complex_function():
    def rows(z):
        return z[1:] * z[:-1].conj(), abs(z[0]), jnp.fft.fft(z[:2]).imag

    stated = _arguments.ProblemArguments(constraints=Constraint(rows))
    function, v = _arguments.build(squares, ZERO, stated).A, normal(13, 8).real
    pattern = dependence.pattern(function, v).toarray()
    assert pattern[np.asarray(jax.jit(jax.jacfwd(lambda v: function(v)))(v)) != 0].all()
    assert pattern.sum(1).max() == 4


def test_warm_starts_callbacks_and_stored_solutions():
    seen, problem = [], {"A": lambda z: A @ z, "b": B, "has_aux": True, "args": (TARGET,)}

    def f(z, target):
        return distance(z, target), z - target

    sol = jaspal.solve(f, ZERO, callback=seen.append, time_limit=600, **problem)
    close(sol.aux, projection()[0] - TARGET, atol=1e-7)
    assert seen and all(s.x.shape == (4,) and s.multipliers.dtype == complex for s in seen)
    assert f"{projection()[0][0].imag:.3f}"[:-1] in repr(sol) and "Array" not in repr(sol)
    stored = pickle.loads(pickle.dumps(sol))
    again = jaspal.solve(f, ZERO, warm_start=stored, max_iterations=0, **problem)
    close(again.multipliers, projection()[1], atol=1e-7)
    assert again.success
    real = jaspal.solve(squares, np.zeros(4), A=A.real, b=B.real)
    close(jaspal.solve(f, ZERO, warm_start=real, **problem).x, projection()[0], atol=1e-7)
    with pytest.raises(TypeError, match=r"`warm_start\.x` is complex"):
        jaspal.solve(squares, np.zeros(4), A=A.real, b=B.real, warm_start=sol)


def test_ctrl_c_gives_a_complex_solution():
    def interrupt(_):
        raise KeyboardInterrupt

    with pytest.raises(jaspal.Interrupted) as caught:
        jaspal.solve(distance, ZERO, A=A, b=B, callback=interrupt)
    assert caught.value.solution.x.shape == (4,) and caught.value.solution.x.dtype == complex


@pytest.mark.parametrize("form", ["function", pytest.param("dense", marks=slow)])
def test_check_takes_complex_multipliers(form):
    (x, p), problem = projection(), {"A": FORMS[form](A), "b": B}
    assert jaspal.check(distance, x, p, **problem).success
    wrong = jaspal.check(distance, x, p.conj(), **problem)
    assert not wrong.success
    close(wrong.residual, x - TARGET + A.conj().T @ p.conj(), atol=1e-12)


def test_precision_and_kept_leaves():
    class Filter(equinox.Module):
        taps: jax.Array
        gain: jax.Array
        activation: object

    x0, target = Filter(jnp.zeros(4, "complex64"), jnp.float32(0), abs), TARGET.astype("complex64")
    sol = jaspal.solve(lambda x: squares(x.activation(x.taps - target)) + (x.gain - 1) ** 2, x0)
    assert sol.success and sol.x.activation is abs
    assert (sol.x.taps.dtype, sol.x.gain.dtype) == (np.complex64, np.float32)
    close(sol.x.taps, TARGET, atol=1e-4)
    for start, dtypes in [
        ((np.complex64(0), np.float64(0)), [np.complex128, np.float64]),
        ((0j, np.float32(0)), [np.complex64, np.float32]),
    ]:
        assert [leaf.dtype for leaf in _arguments.variables(start)] == dtypes


@pytest.mark.parametrize(
    ("changes", "error", "words"),
    [
        ({"f": lambda z: jnp.vdot(z, z)}, TypeError, r"real scalar.*`\.real`"),
        ({"f": Quadratic(np.eye(8))}, ValueError, "`x0` has 4 entries"),
        ({"A": np.ones((1, 8)), "b": 1}, ValueError, "`x0` has 4 entries"),
        ({"h": prox.Box(0, 1)}, TypeError, "`h`.*Box: has no meaning for complex"),
        ({"x0": (np.zeros(2), ZERO), "h": prox.Simplex()}, TypeError, "Simplex: has no meaning"),
        ({"x0": (np.zeros(2), ZERO), "h": prox.NonNegative()}, TypeError, "has no meaning"),
        ({"x0": (np.zeros(2), ZERO), "h": prox.L2Ball(1, 1j)}, TypeError, "every leaf"),
        ({"x0": np.zeros(4), "h": prox.L2Ball(1, 1j)}, TypeError, "`center` is complex"),
        ({"A": A, "within": prox.NonNegative()}, TypeError, "`within`.*has no meaning"),
        ({"x0": np.zeros(4), "A": A.real, "b": B}, TypeError, "`b` is complex"),
        ({"constraints": Constraint(jnp.real, 1j)}, TypeError, "within` is complex"),
        ({"h": prox.Custom(jnp.sum, lambda z, _: z)}, TypeError, "`value` returns a complex"),
        ({"h": prox.L1Ball(), "options": Options(method="interior")}, ValueError, "interior"),
    ],
)
def test_what_is_refused(changes, error, words):
    with pytest.raises(error, match=words):
        jaspal.solve(**{"f": squares, "x0": ZERO, **changes})


@slow
@pytest.mark.parametrize("form", ["dense", "bcoo", "function"])
@pytest.mark.parametrize("is_mixed", [False, True])
def test_derivatives_follow_the_convention_of_jax(form, is_mixed):
    """The extra real variable of a mixed problem has a column of zeros."""
    data, weights = (A, B, TARGET), (normal(14, 4), normal(15, 2))
    with jax.ensure_compile_time_eval():
        indices = jnp.asarray(np.argwhere(np.ones((2, 4 + is_mixed))))

    def solved(M, b, target):
        M = jnp.pad(M, ((0, 0), (0, int(is_mixed))))
        M = BCOO((M.ravel(), indices), shape=M.shape) if form == "bcoo" else M
        x0, aim = ((v, 0.0) if is_mixed else v for v in (ZERO, target))
        M = FORMS[form](M) if form == "function" else M
        sol = jaspal.solve(distance, x0, A=M, b=b, args=(aim,))
        return jax.tree.leaves(sol.x)[0], sol.multipliers, sol.value

    def exact(M, b, target):
        x, p = projection(M, b, target)
        return x, p, distance(x, target)

    def derivatives(function):
        tangents = tuple(normal(16, *v.shape) for v in data)
        return jax.jvp(function, data, tangents), jax.vjp(function, *data)[1]((*weights, 1.0))

    found, wanted = (jax.jit(derivatives, static_argnums=0)(f) for f in (solved, exact))
    jax.tree.map(lambda a, b: close(a, b, atol=1e-6), found, wanted)


@slow
@pytest.mark.parametrize(
    "name",
    ["L1", "L1Ball", "L2Ball", "SCAD", "NuclearNorm", "Spectraplex", "Stiefel", "Rank", "L0"],
)
def test_derivatives_through_a_term(name):
    (term, twin, value), target, d = TERMS[name], normal(0, 4, 4), normal(1, 4, 4)
    weights = normal(2, 4, 4)

    def loss(target):
        sol = jaspal.solve(lambda z: distance(z, target) / STEP, 0 * d, h=term, tol=1e-10)
        return (weights * sol.x).sum().real + sol.value

    def exact(target):
        y = twin(target)
        return (weights * y).sum().real + np.linalg.norm(y - target) ** 2 / 2 / STEP + value(y)

    slope = (exact(target + 1e-6 * d) - exact(target - 1e-6 * d)) / 2e-6
    close((np.asarray(jax.grad(loss)(target)) * d).sum().real, slope, rtol=1e-5)


@slow
def test_derivatives_with_a_complex_row_that_is_real():
    G, H, d = np.eye(4) + hermitian(normal(7, 4, 4)) / 4, normal(6, 4, 4), normal(8, 4, 4)

    def first_modulus(H):
        sphere = Constraint(lambda z: jnp.vdot(z, G @ z), 1)
        return abs(jaspal.solve(Quadratic(H), TARGET, constraints=sphere).x[0])

    def exact(H):
        return abs(scipy.linalg.eigh(hermitian(H), G)[1][0, 0])

    slope = (exact(H + 1e-6 * d) - exact(H - 1e-6 * d)) / 2e-6
    close((np.asarray(jax.grad(first_modulus)(H)) * d).sum().real, slope, rtol=1e-5)


@slow
def test_derivatives_in_the_parameters_of_terms():
    def loss(center, radius, weight):
        h = prox.L2Ball(radius, center), prox.L1(weight)
        sol = jaspal.solve(lambda x: distance(x, (TARGET, TARGET)), (ZERO, ZERO), h=h, tol=1e-10)
        return (sol.x[0] + 1j * sol.x[1]).sum().real + sol.value

    def exact(center, radius, weight):
        u = center + radius * (TARGET - center) / np.linalg.norm(TARGET - center)
        v = soft(TARGET, weight)
        value = np.linalg.norm(np.r_[u - TARGET, v - TARGET]) ** 2 / 2 + weight * abs(v).sum()
        return (u + 1j * v).sum().real + value

    at, d = (normal(3, 4), 0.5, 1.2), (normal(4, 4), 0.7, -0.4)
    ahead, behind = (
        exact(*(v + s * dv for v, dv in zip(at, d, strict=True))) for s in (1e-6, -1e-6)
    )
    gradient = jax.grad(loss, (0, 1, 2))(*at)
    slope = sum(np.sum(np.asarray(g) * dv).real for g, dv in zip(gradient, d, strict=True))
    close(slope, (ahead - behind) / 2e-6, rtol=1e-6)


@slow
def test_a_batch_has_the_verdicts_of_plain_calls_and_a_failure_has_nan_derivatives():
    def first(parts):
        b = jax.lax.complex(*parts)
        sol = jaspal.solve(distance, ZERO, h=prox.L2Ball(), A=lambda z: z[0], b=b)
        return sol.x[1].imag, sol.status

    batch = np.array([[0.3, 0.4], [3.0, 4.0]])
    slopes, statuses = jax.jit(jax.vmap(jax.grad(first, has_aux=True)))(batch)
    assert statuses.tolist() == [first(v)[1] for v in batch] == [Status.SOLVED, Status.INFEASIBLE]
    unit = TARGET[1].imag / np.linalg.norm(TARGET[1:])
    close(slopes[0], -unit * batch[0] / 0.75**0.5, atol=1e-5)
    assert np.isnan(slopes[1]).all()


@slow
def test_a_failure_has_nan_derivatives_in_both_parts_of_complex_data():
    def loss(target):
        return jaspal.solve(distance, ZERO, args=(target,), max_iterations=0).x[0].real

    gradient = np.asarray(jax.grad(loss)(TARGET))
    assert np.isnan(gradient.real).all() and np.isnan(gradient.imag).all()


@slow
def test_multistart_and_its_derivative():
    def best(c):
        roots = Constraint(lambda z: z**3, c)
        found = jaspal.multistart(lambda z: -z.real, np.exp([0.1j, 2j, 4j]), constraints=roots)
        return (found.x, found.constraint_multipliers), found.solutions.x

    c = 1 + 1j
    (x, p), (dx, _), roots = jax.jvp(best, (c,), (1j,), has_aux=True)
    close(roots, c ** (1 / 3) * np.exp(2j * np.pi * np.arange(3) / 3), atol=1e-6)
    slope = c ** (-2 / 3) / 3
    close([x, dx, p], [c ** (1 / 3), 1j * slope, np.conj(slope)], atol=1e-6)


@slow
def test_explicitly_sharded_unknowns():
    mesh = jax.make_mesh((2,), ("i",), (jax.sharding.AxisType.Explicit,))
    with jax.set_mesh(mesh):
        x0 = jax.device_put(ZERO, jax.P("i"))
        sol = jaspal.solve(distance, x0, h=prox.L1(1.2))
    assert sol.success and sol.x.sharding.spec == jax.P("i")
    close(sol.x, soft(TARGET, 1.2), atol=1e-6)
