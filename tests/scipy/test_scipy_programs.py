"""NumPy programs as people write them, judged by calling the program itself."""

import logging
import math

import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose as close
from scipy.optimize import Bounds, LinearConstraint, NonlinearConstraint, minimize, rosen, rosen_der

import jaspal

pytestmark = pytest.mark.filterwarnings("ignore:the matrix subclass")


def run(fun, x0=(0, 0), **keywords):
    return minimize(fun, x0, method=jaspal.scipy_method, **keywords)


def q(x):
    return (x[0] - 1) ** 2 + (x[1] - 2) ** 2


def assert_ends_at(result, x, atol=1e-5):
    assert result.success, result.message
    close(result.x, x, atol=atol)


# Each style writes Σ(Mx − y)² + Σ exp(x)/10 for a square M.
def plainly(M, y):
    return lambda x: ((M @ x - y) ** 2).sum() + (math.e**x).sum() / 10


def with_math_in_a_try(M, y):
    def f(x):
        total = np.sum((M @ x - y) ** 2)
        try:
            return total + sum(math.exp(v) for v in x) / 10
        except Exception:
            return total + 1e3

    return f


def through_an_alias(M, y):
    def f(x):
        r = same = M @ x
        same -= y
        return r @ r + (math.e**x).sum() / 10

    return f


def changing_its_argument(M, y):
    def f(x):
        total = np.exp(x).sum() / 10
        x[:] = M @ x - y
        return total + x @ x

    return f


def with_np_matrix(M, y):
    M, y = np.matrix(M), y[:, None]
    return lambda x: np.sum((np.eye(len(y)) @ (M * x[:, None] - y)).A1 ** 2) + np.exp(x).sum() / 10


def with_a_buffer(M, y):
    r, out = np.empty(len(y)), np.empty(1)

    def f(x):
        np.subtract(M @ x, y, out=r)
        out[0] = r @ r + np.exp(x).sum() / 10
        return out

    return f


def in_loops(M, y):
    def f(x):
        total = 0
        for i, row in enumerate(M.tolist()):
            total += (sum(a * v for a, v in zip(row, x, strict=True)) - y[i]) ** 2
            total += math.e ** x[i] / 10
        return total

    return f


def with_a_cache(M, y):
    cache, f = {}, plainly(M, y)
    return lambda x: cache.setdefault(str(x.tolist()), f(x))


def with_a_large_constant(M, y):
    return lambda x: float(plainly(M, y)(x)) + 1e6


STYLES = [
    plainly,
    with_math_in_a_try,
    through_an_alias,
    changing_its_argument,
    with_np_matrix,
    with_a_buffer,
    in_loops,
    with_a_cache,
    with_a_large_constant,
]


def ball_in_place(x):
    room = view = 0 * x + 4 / len(x)
    view -= x * x
    return room.sum()


BALLS = [
    lambda: {"type": "ineq", "fun": lambda x, r: r - x @ x, "args": [4]},
    lambda: {"ball": {"type": "INEQ", "fun": ball_in_place}}.values(),
    lambda: iter([NonlinearConstraint(lambda x: [math.fsum(x**2)], -np.inf, 4)]),
]


@pytest.mark.parametrize(
    "seed", [k if k < 18 else pytest.param(k, marks=pytest.mark.slow) for k in range(270)]
)
def test_a_drawn_program_ends_at_its_own_minimum(seed):
    rng, n = np.random.default_rng(seed), 3
    M, y = rng.normal(size=(n, n)) + 2 * np.eye(n), 3 * rng.normal(size=n)
    f, lower = STYLES[seed % len(STYLES)](M, y), rng.choice([-5, 0, 1e-12, 1e-7], n)
    x0 = rng.choice([0, 1e-10, 0.5, 3], n)
    result = run(f, x0, bounds=zip(lower, [None] * n, strict=True), constraints=rng.choice(BALLS)())
    peer = minimize(
        plainly(M, y),
        np.full(n, 0.5),
        jac=lambda x: 2 * (M @ x - y) @ M + np.exp(x) / 10,
        bounds=Bounds(lower),
        constraints=BALLS[0](),
        tol=1e-13,
    )
    assert_ends_at(result, peer.x, atol=1e-3)
    own, best = (np.ravel(f(x.copy()))[0] for x in (result.x, peer.x))
    assert result.fun == own <= best + 1e-5
    assert (result.x >= lower).all() and result.x @ result.x <= 4 + 1e-5


def test_code_that_traces_to_another_function():
    def guarded(x):
        try:
            return math.exp(x[0]) - 2 * x[0] + (x[1] - 3) ** 2
        except Exception:
            return 1e10

    def trimmed(x):
        r = (x[0] - np.array([10.0, 0, 1, 2])) ** 2
        r.sort()
        return r[:3].sum()

    assert_ends_at(run(guarded), [math.log(2), 3])
    assert_ends_at(run(trimmed, [0]), [1])
    with pytest.raises(IndexError):
        run(lambda x: q(x) + x[2] ** 2)
    with pytest.raises(IndexError):
        run(q, constraints={"type": "eq", "fun": lambda x: x[2]})


def test_a_trace_that_is_right_only_around_the_start(caplog):
    def two_lowest(x):
        r = (x[0] - np.array([3.0, 9, 10])) ** 2
        r.sort()
        return r[:2].sum() - 7 * x[0]

    with caplog.at_level(logging.INFO, "jaspal"):
        assert_ends_at(run(two_lowest, [0]), [11.25])
    assert "other values" in caplog.text


def test_a_smooth_pure_function_is_compiled(caplog):
    with caplog.at_level(logging.INFO, "jaspal"):
        assert_ends_at(run(q), [1, 2], atol=1e-7)
        assert_ends_at(run(lambda x: jnp.sum(jnp.cosh(x - 1))), [1, 1], atol=1e-7)
    assert not caplog.text


RECORD = []


def test_a_function_that_keeps_a_record_sees_only_numpy(capsys):
    class Model:
        def __init__(self):
            self.trace, self.calls = {"f": []}, 0

        def loss(self, x):
            self.calls += 1
            self.trace["f"].append(q(x))
            return q(x)

    model, seen, passed = Model(), [], []
    assert_ends_at(run(lambda x: seen.append(x) or q(x)), [1, 2])
    assert_ends_at(run(lambda x: RECORD.append(x.copy()) or q(x)), [1, 2])
    assert_ends_at(run(lambda x, log: log.append(x) or q(x), args=(passed,)), [1, 2])
    assert_ends_at(run(lambda x: print(x) or q(x)), [1, 2])
    assert run(model.loss).nfev == model.calls
    assert {type(x) for x in seen + RECORD + passed} == {np.ndarray}
    assert {type(v) for v in model.trace["f"]} == {np.float64}
    assert "race" not in capsys.readouterr().out


def test_a_jacobian_that_fills_one_array():
    out = np.empty(2)

    def jac(x):
        out[:] = rosen_der(x)
        return out

    result = run(rosen, [-1.2, 1], jac=jac, options={"max_iterations": 5000})
    assert_ends_at(result, [1, 1])
    assert result.jac is not out


DIFFERENCES = {
    "tiny bounds": (lambda x: float(q(x)), {"bounds": [(1e-12, None)] * 2}, [1, 2], 1e-5),
    "a tiny start": (lambda x: float(q(x)), {"x0": [1e-200, -1e-30]}, [1, 2], 1e-5),
    "tiny units": (lambda x: x[0] * 1e9 - math.log(x[0]), {"x0": [3e-9]}, [1e-9], 1e-14),
    "a tiny bend": (lambda x: math.exp(1e5 * x[0]) - 2e5 * x[0], {"x0": [0]}, [6.931472e-6], 1e-10),
    "vast units": (lambda x: float(q(x / 1e12)) + 1e4, {}, [1e12, 2e12], 1e9),
    "far off": (lambda x: math.exp(x[0] - 1e6) - 2 * x[0], {"x0": [1e6]}, [1e6 + 0.693147], 1e-3),
    "a vast constant": (lambda x: float(q(x)) + 1e12, {}, [1, 2], 0.1),
    "float32": (lambda x: np.float32(float(q(x)) + 1), {}, [1, 2], 2e-3),
    "eps": (lambda x: round(float(q(x)), 3), {"options": {"eps": 1e-2}}, [1, 2], 0.03),
    "relative": (
        lambda x: np.round(q(x), 3),
        {"x0": [3, 3], "jac": "2-point", "options": {"finite_diff_rel_step": 0.02}},
        [1, 2],
        0.03,
    ),
    "flat in truth": (
        lambda x: 50 * max(x[0] - 1.2, 0) ** 2 + float(x[1] - 1) ** 2,
        {"constraints": {"type": "eq", "fun": lambda x: x[0] - x[1]}},
        [1, 1],
        1e-5,
    ),
}


@pytest.mark.parametrize("name", DIFFERENCES)
def test_differences_take_steps_that_f_can_feel(name):
    fun, keywords, answer, atol = DIFFERENCES[name]
    assert_ends_at(run(fun, **keywords), answer, atol)


@pytest.mark.parametrize("rounded", [lambda v: round(float(v), 3), lambda v: np.floor(50 * v)])
def test_a_difference_that_rounds_to_zero_is_no_minimum(rounded):
    result = run(lambda x: rounded(q(x)), [0.013, 0.004])
    close(result.x, [1, 2], atol=0.2)


def test_the_given_steps_are_taken():
    for options, step in ({"eps": [0.25, 0.5]}, 0.5), ({"finite_diff_rel_step": 0.125}, 1):
        seen = []
        run(lambda x, seen=seen: seen.append(x.tolist()) or q(x), [4, 8], options=options)
        assert [4, 8 + step] in seen


TOP = {"type": "ineq", "fun": lambda x: 1.5 - x[1]}


@pytest.mark.parametrize(
    "forms",
    [
        lambda: {"bounds": zip([0, 0], [3, 1.5], strict=True)},
        lambda: {"bounds": [(np.array([0]), np.array([3])), (None, np.array([[1.5]]))]},
        lambda: {"bounds": np.array([[-np.inf, None], [0, 1.5]])},
        lambda: {"bounds": {"a": (0, 3), "b": (1.5, 1.5)}.values(), "constraints": None},
        lambda: {"bounds": [], "constraints": {"top": TOP}.values()},
        lambda: {"constraints": (c for c in [TOP, {"type": "eq", "fun": lambda x: []}])},
        lambda: {"constraints": np.array([TOP | {"jac": lambda x: [0, -1], "args": []}])},
        lambda: {"constraints": {LinearConstraint(np.matrix([[0, 1]]), ub=1.5)}},
        lambda: {"constraints": NonlinearConstraint(lambda x: (x[1], x[0]), 0, [1.5, np.inf])},
    ],
)
def test_what_slsqp_accepts(forms):
    assert_ends_at(run(q, **forms()), [1, 1.5])


@pytest.mark.filterwarnings("ignore:Equality and inequality constraints")
def test_multipliers_have_slsqp_s_order():
    mixed = NonlinearConstraint(lambda x: x[:2] ** 3, [0.125, -np.inf], [0.125, 1])
    stated = {
        "fun": lambda x: q(x) + (x[2] - 5) ** 2,
        "x0": [0.4, 0.9, 0],
        "constraints": [mixed, {"type": "ineq", "fun": lambda x: 1 - x[2]}],
    }
    peer = minimize(**stated, method="SLSQP", tol=1e-12)
    close(run(**stated).multipliers, peer.multipliers, rtol=1e-4)
