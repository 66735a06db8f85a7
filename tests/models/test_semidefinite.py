"""`models.semidefinite` on programs whose optimum is known, judged with dense matrices."""

import pickle
import signal
import time
import tracemalloc
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaspal
from benchmarks.problems import semidefinite as problems
from jaspal import Status, models
from jaspal.models._factored import spectrum

close = np.testing.assert_allclose
ORDER, ROWS = 20, 30


class Dense(NamedTuple):
    C: np.ndarray
    A: np.ndarray
    b: np.ndarray
    trace: float
    optimum: float

    def objective(self, Y):
        return jnp.sum(Y * (self.C @ Y))

    def rows(self, Y):
        return jnp.einsum("kij,ir,jr->k", self.A, Y, Y)

    def solve(self, **keywords):
        given = {"size": ORDER, "trace": self.trace} | keywords
        return models.semidefinite(self.objective, self.rows, self.b, **given)

    def bound(self, y, cost=1):
        y = np.asarray(y, float)
        least = np.linalg.eigvalsh(cost * self.C + np.tensordot(y, self.A, 1))[0]
        return -self.b @ y + self.trace * min(least, 0)

    def assert_bounded_by(self, result):
        """The bound follows from the multipliers, and the value from the factor."""
        Y, size = np.asarray(result.factor, float), abs(self.optimum)
        assert -np.inf < result.bound <= self.bound(result.multipliers) + 1e-12 * size
        assert result.bound <= self.optimum
        close([result.value, result.solution.value], np.vdot(Y, self.C @ Y), atol=1e-6 * size)
        assert result.success == result.solution.success == (result.solution.status == 0)

    def assert_solved_by(self, result, tol=1e-5):
        self.assert_bounded_by(result)
        X = np.asarray(result.factor, float) @ np.asarray(result.factor, float).T
        assert result.success and np.trace(X) <= self.trace * (1 + tol)
        assert abs(result.value - result.bound) <= tol * abs(result.value)
        assert np.linalg.norm(np.tensordot(self.A, X) - self.b) <= tol * np.linalg.norm(self.b)
        close(result.value, self.optimum, rtol=tol)


def planted(seed=0, cost=1.0, size=1.0, spread=0, room=3.0):
    """X and the slack S have complementary ranges, so X is optimal."""
    rng = np.random.default_rng(seed)
    A = rng.normal(size=(ROWS, ORDER, ORDER)) * 10 ** rng.uniform(-spread, spread, (ROWS, 1, 1))
    A, Q = A + A.transpose(0, 2, 1), np.linalg.qr(rng.normal(size=(ORDER, ORDER)))[0]
    X, S = ((V * rng.uniform(0.5, 2, V.shape[1])) @ V.T for V in (Q[:, :4], Q[:, 4:]))
    y = rng.normal(size=ROWS) / np.linalg.norm(A, axis=(1, 2))
    C, X = cost * (S - np.tensordot(y, A, 1)), size * X
    return Dense(C, A, np.tensordot(A, X), room * np.trace(X), np.vdot(C, X))


@pytest.mark.parametrize(
    "changes",
    [
        {},
        {"cost": 1e8, "size": 1e-6},
        {"cost": 1e-9, "size": 1e5},
        {"cost": 1e-6, "size": 1e-6},
        {"spread": 4},
        {"room": 1},
        {"room": 1e9},
    ],
    ids=str,
)
@pytest.mark.parametrize("seed", range(3))
def test_a_planted_program_in_any_units(seed, changes):
    program = planted(seed, **changes)
    program.assert_solved_by(program.solve())


@pytest.mark.parametrize("tol", [1e-2, 1e-9])
def test_the_tolerance_is_met(tol):
    planted().assert_solved_by(planted().solve(tol=tol), tol)


def test_an_impossible_tolerance_stalls():
    result = planted().solve(tol=0)
    planted().assert_bounded_by(result)
    assert result.solution.status is Status.STALLED


def test_the_rank_grows_from_one_that_is_too_low(capsys):
    result = planted().solve(rank=2, verbose=True)
    planted().assert_solved_by(result)
    lines = capsys.readouterr().out.splitlines()
    assert "rank 2," in lines[0] and f"rank {result.factor.shape[1]}," in lines[-1]
    assert f"{int(result.solution.iterations)} iterations" in lines[-1]


@pytest.mark.slow
@pytest.mark.parametrize("rank", [1, None])
def test_in_float32(rank):
    with jax.enable_x64(False):
        result = planted().solve(rank=rank, tol=1e-4)
    assert result.factor.dtype == result.multipliers.dtype == np.float32
    planted().assert_solved_by(result, 1e-4)


@pytest.mark.slow
def test_a_loose_trace_bound_does_not_widen_the_gap_in_float32():
    program = planted(room=1e4)
    with jax.enable_x64(False):
        program.assert_solved_by(program.solve(tol=3e-5), 3e-5)


@pytest.mark.slow
def test_the_value_is_accurate_without_a_strictly_feasible_point():
    """The optimum is the least eigenvalue of C on the complement of v."""
    rng = np.random.default_rng(1)
    for _ in range(5):
        C, v = rng.normal(size=(ORDER, ORDER)), rng.normal(size=ORDER)
        basis = np.linalg.svd(v[None])[2][1:]
        optimum = np.linalg.eigvalsh(basis @ (C + C.T) @ basis.T)[0]
        rows = np.stack([np.eye(ORDER), np.outer(v, v)])
        program = Dense(C + C.T, rows, np.array([1.0, 0]), 1, optimum)
        program.assert_solved_by(program.solve())


@pytest.mark.slow
def test_a_stall_in_float32_returns_the_best_round():
    """The last rounds aim beyond the precision, and their iterates diverge."""
    b = np.array([1e4, 0.1, 0.1])
    with jax.enable_x64(False):
        result = models.semidefinite(lambda Y: Y[1] @ Y[1], diagonal, b, size=3, trace=2e4)
    assert result.solution.status is Status.STALLED and result.bound <= 0.1
    close(diagonal(np.asarray(result.factor)), b, rtol=1e-4)


@pytest.mark.slow
def test_a_small_row_is_met_beside_a_large_one():
    def solve(b):
        return models.semidefinite(lambda Y: Y[0] @ Y[0], diagonal, b, size=2, trace=2e6)

    assert solve([1e6, -1]).solution.status is Status.INFEASIBLE
    result = solve([1e6, 0.1])
    assert result.success
    close(diagonal(result.factor), [1e6, 0.1], rtol=1e-5)


def test_a_cost_of_zero_asks_for_a_feasible_point():
    program = planted()._replace(C=np.zeros((ORDER, ORDER)), optimum=0)
    program.assert_solved_by(program.solve())


def test_an_optimum_of_zero_is_reached():
    program = planted()
    shift = program.optimum / program.b[0]
    result = program._replace(C=program.C - shift * program.A[0]).solve()
    assert result.success and -1e-6 < result.bound <= 0 and abs(result.value) < 1e-6


def test_a_small_optimum_is_not_taken_for_zero():
    program = planted()
    shift = (program.optimum - 1e-4) / program.b[0]
    program = program._replace(C=program.C - shift * program.A[0], optimum=1e-4)
    result = program.solve()
    assert result.success and 1e-4 - 2e-9 <= result.bound <= 1e-4


@pytest.mark.parametrize("fault", ["small trace", "slightly small trace", "conflict"])
def test_infeasibility_is_proved(fault):
    program = planted(room=1)
    program.A[0], program.b[0] = np.eye(ORDER), program.trace
    if fault == "conflict":
        program.A[2], program.b[2] = program.A[1], program.b[1] + 1
    else:
        program = program._replace(trace=program.trace * (0.1 if fault == "small trace" else 0.999))
    result = program.solve()
    assert result.solution.status is Status.INFEASIBLE and not result.success
    assert result.bound == np.inf and "`trace`" in result.solution.message
    assert program.bound(result.multipliers, cost=0) > 0


@pytest.mark.parametrize("limit", [0, 3, 30])
def test_the_bound_holds_at_the_iteration_limit(limit):
    result = planted().solve(max_iterations=limit)
    planted().assert_bounded_by(result)
    assert result.solution.status is Status.MAX_ITERATIONS and result.solution.iterations == limit


@pytest.mark.parametrize("limit", [0, 3, 6])
def test_the_bound_holds_at_the_time_limit(limit, monkeypatch):
    """Each outer iteration takes a second, and nothing else takes any time."""
    seen = []
    monkeypatch.setattr(time, "perf_counter", lambda: float(len(seen)))
    result = planted().solve(time_limit=limit, callback=seen.append)
    planted().assert_bounded_by(result)
    assert result.solution.status is Status.TIME_LIMIT and limit <= len(seen) <= limit + 1


def test_a_stopped_solve_resumes_from_its_pickle():
    stopped = planted().solve(callback=lambda solution: solution.outer_iterations >= 6)
    planted().assert_bounded_by(stopped)
    assert stopped.solution.status is Status.STOPPED
    resumed = planted().solve(warm_start=pickle.loads(pickle.dumps(stopped)).solution)
    planted().assert_solved_by(resumed)
    again = planted().solve(warm_start=resumed.solution)
    assert again.success and 2 * again.solution.iterations < planted().solve().solution.iterations


def test_watching_changes_no_iterate(capsys):
    seen = []
    watched = planted().solve(progress=True, callback=seen.append)
    assert "100%" in capsys.readouterr().err
    close(watched.factor, planted().solve().factor, atol=1e-12)
    counts = [int(solution.iterations) for solution in seen]
    assert counts == sorted(counts) and counts[-1] > watched.solution.iterations / 2
    close(seen[-1].value, planted().objective(seen[-1].x), rtol=1e-12)


@pytest.mark.parametrize("where", ["solve", "bound"])
def test_ctrl_c_carries_the_result(where, monkeypatch):
    bounded, calls = spectrum.bounded, []

    def interrupt_third_call(*given):
        calls.append(given)
        if len(calls) == 3:
            signal.default_int_handler(signal.SIGINT, None)
        return where == "bound" and bounded(*given)

    if where == "bound":
        monkeypatch.setattr(spectrum, "bounded", interrupt_third_call)
    with pytest.raises(jaspal.Interrupted) as caught:
        planted().solve(callback=interrupt_third_call if where == "solve" else None)
    result = caught.value.result
    planted().assert_bounded_by(result)
    assert caught.value.solution is result.solution and result.solution.status is Status.STOPPED


def diagonal(Y):
    return jnp.sum(Y * Y, axis=1)


def total(Y):
    return jnp.sum(Y.sum(axis=0) ** 2)


FOUR = {"size": 4, "trace": 4}
NOT_QUADRATIC = {
    "a constant": lambda Y: total(Y) + 1e-9,
    "a linear term": lambda Y: total(Y) + Y.sum(),
    "a quartic term": lambda Y: total(Y) + 1e-3 * total(Y) ** 2,
    "a norm": jnp.linalg.norm,
    "a norm of X": lambda Y: jnp.linalg.norm(Y @ Y.T),
    "an absolute value": lambda Y: abs(Y[0] * Y[1]).sum(),
    "one column": lambda Y: Y[:, 0] @ Y[:, 0],
    "a mean over columns": lambda Y: jnp.mean(Y * Y),
    "a product of columns": lambda Y: Y.sum() ** 2,
}


@pytest.mark.parametrize("name", NOT_QUADRATIC)
def test_a_function_that_is_not_linear_in_the_matrix_is_refused(name):
    wrong = NOT_QUADRATIC[name]
    with pytest.raises(ValueError, match="`objective` must be quadratic"):
        models.semidefinite(wrong, diagonal, 1, size=4, trace=4, rank=1)
    with pytest.raises(ValueError, match=r"`rows` must be quadratic.* entry 4"):
        models.semidefinite(total, lambda Y: (diagonal(Y), wrong(Y)), 1, size=4, trace=4)


def test_an_index_beyond_the_factor_is_refused():
    """JAX clamps such an index in the value, and drops it from the gradient."""
    from_one = np.arange(1, 5)
    with pytest.raises(ValueError, match=r"gradient of `objective`.* below size=4"):
        models.semidefinite(lambda Y: jnp.sum(Y[from_one - 1] * Y[from_one]), diagonal, 1, **FOUR)
    with pytest.raises(ValueError, match="gradient of `rows`"):
        models.semidefinite(total, lambda Y: diagonal(Y[from_one]), 1, **FOUR)


def test_a_warm_start_with_other_rows_is_refused():
    with pytest.raises(ValueError, match="the result of `rows` has shape"):
        models.semidefinite(
            total, diagonal, 1, size=ORDER, trace=ORDER, warm_start=planted().solve().solution
        )


@pytest.mark.slow
def test_a_function_that_is_quadratic_only_near_the_start_is_refused():
    def capped(Y):
        return -jnp.minimum(total(Y), 30000)

    with pytest.raises(ValueError, match="`objective` must be quadratic"):
        models.semidefinite(capped, diagonal, 1, size=400, trace=400)


@pytest.mark.parametrize(
    ("changes", "error", "words"),
    [
        ({"b": np.ones(3)}, ValueError, r"shape \(4,\)"),
        ({"b": np.nan}, ValueError, "`b` must be finite"),
        ({"b": 1j}, TypeError, "`b` must be real"),
        ({"trace": 0}, ValueError, "`trace`"),
        ({"trace": np.inf}, ValueError, "`trace` must be finite"),
        ({"size": 2.5}, TypeError, "`size`"),
        ({"rank": 0}, ValueError, "`rank`"),
        ({"tol": -1}, ValueError, "`tol`"),
        ({"objective": np.eye(4)}, TypeError, "`objective` must be a function"),
        ({"objective": diagonal}, TypeError, "scalar"),
        ({"objective": lambda Y: np.nan * total(Y)}, ValueError, "`objective` returns NaN"),
        ({"rows": None}, TypeError, "`b` must be None"),
        ({"rows": lambda Y: Y * Y}, ValueError, "Sum over the columns"),
        ({"rows": lambda Y: Y @ jnp.ones(3)}, TypeError, "any number of columns"),
        ({"warm_start": np.ones((4, 2))}, TypeError, "`warm_start` must be a Solution"),
    ],
)
def test_bad_input(changes, error, words):
    given = {"objective": total, "rows": diagonal, "b": 1, "size": 4, "trace": 4} | changes
    with pytest.raises(error, match=words):
        models.semidefinite(**given)


@pytest.mark.parametrize("transformation", [jax.jit, jax.grad])
def test_a_transformation_is_refused(transformation):
    def value(b):
        return models.semidefinite(total, diagonal, b, size=4, trace=4).value

    with pytest.raises(ValueError, match="outside the transformation"):
        transformation(value)(1.0)


def test_the_derivatives_of_the_optimum_follow_from_the_result():
    """The manual's rule, beside central differences in b and in C."""
    program, rng, step = planted(), np.random.default_rng(5), 1e-3
    in_b, in_C = rng.normal(size=ROWS), np.diag(rng.normal(size=ORDER))
    result = program.solve(tol=1e-9)
    above, below = (
        program._replace(b=program.b + t * in_b, C=program.C + t * in_C).solve(tol=1e-9).value
        for t in (step, -step)
    )
    of_cost = jax.grad(lambda C: program._replace(C=C).objective(result.factor))(program.C)
    slope = np.vdot(of_cost, in_C) - result.multipliers @ in_b
    close(slope, (above - below) / (2 * step), rtol=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize("sign", [-1, 1])
def test_without_rows_the_trace_bound_gives_the_least_eigenvalue(sign):
    result = models.semidefinite(lambda Y: sign * total(Y), None, None, size=7, trace=2)
    assert result.success and result.multipliers is None
    close([result.value, result.bound], min(14 * sign, 0), atol=2e-4)


@pytest.mark.slow
def test_rows_as_a_pytree_and_through_a_norm():
    def rows(Y):
        return {"lengths": jnp.linalg.norm(Y, axis=1) ** 2, "first": Y[0] @ Y[1]}

    b = {"lengths": [1, 1, 1], "first": 0}
    result = models.semidefinite(lambda Y: -total(Y), rows, b, size=3, trace=10)
    assert result.success and result.multipliers["lengths"].shape == (3,)
    close(result.value, -((1 + 2**0.5) ** 2), rtol=1e-5)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("build", "order", "rank"),
    [(problems.paley, 61, None), (problems.paley, 29, 2), (problems.completion, 300, None)],
)
def test_programs_with_known_values(build, order, rank):
    program = build(order)
    result = models.semidefinite(*program[:3], size=order, trace=program.trace, rank=rank)
    assert result.success and program.violation(np.asarray(result.factor)) <= 1e-5
    assert result.bound <= program.bound(np.asarray(result.multipliers)) + 1e-10
    close([result.value, result.bound], program.optimum, rtol=1e-5)


@pytest.mark.slow
def test_no_square_matrix_is_stored(monkeypatch):
    """NumPy's memory is traced, and XLA's programs are searched for the shape."""
    program, texts = problems.hypercube(8192), []
    lower = jax._src.interpreters.mlir.lower_jaxpr_to_module

    def record(*given, **keywords):
        lowered = lower(*given, **keywords)
        texts.append(str(lowered.module))
        return lowered

    monkeypatch.setattr(jax._src.interpreters.mlir, "lower_jaxpr_to_module", record)
    tracemalloc.start()
    try:
        result = models.semidefinite(*program[:3], size=8192, trace=1)
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert result.success and -4096 * (1 + 1e-5) <= result.bound <= -4096
    assert peak < 8192**2 * 2
    assert any("<8192x8x" in text for text in texts) and not any("8192x8192" in t for t in texts)
