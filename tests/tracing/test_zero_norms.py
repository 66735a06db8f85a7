"""A norm that is 0 has derivatives where it makes no kink, and none where it makes one."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from jax.numpy.linalg import norm
from numpy.testing import assert_allclose as close

import jaspal
from jaspal import Constraint, _arguments, prox

slow = pytest.mark.slow
STEPS, GOAL = 40, np.array([6.0, 8])
C, EYE = np.array([1.0, -2]), np.eye(2)

DRAGS = {
    "norm": lambda v: norm(v, axis=-1, keepdims=True) * v,
    "power": lambda v: (v * v).sum(-1, keepdims=True) ** 0.5 * v,
    "modulus": lambda v: abs(lax.complex(v[..., :1], v[..., 1:])) * v,
    "checkpoint": jax.checkpoint(lambda v: norm(v, axis=-1, keepdims=True) * v),
    "hypot": lambda v: jnp.hypot(v[..., :1], v[..., 1:]) * v,
}


def shooting(drag, time):
    def end(z):
        def step(state, u):
            (p, v), dt = state, z["T"] / STEPS
            return (p + dt * v, v + dt * (u - 0.2 * drag(v))), None

        p, v = lax.scan(step, (jnp.zeros(2), jnp.zeros(2)), z["u"])[0]
        return p - GOAL, v

    start = {"T": time, "u": np.zeros((STEPS, 2))}
    h = {"T": prox.Box(0.1), "u": prox.Box(-2, 2)}
    return jaspal.solve(lambda z: z["T"], start, h=h, constraints=Constraint(end, 0))


def collocation(drag, time, by_bounds=False):
    def defects(z):
        p, v, dt = z["p"], z["v"], z["T"] / STEPS
        steps = p[1:] - p[:-1] - dt * v[:-1], v[1:] - v[:-1] - dt * (z["u"] - 0.2 * drag(v[:-1]))
        return *steps, p[0], p[-1] - GOAL, *(() if by_bounds else (v[0], v[-1]))

    path, room = np.zeros((STEPS + 1, 2)), np.full((STEPS + 1, 1), np.inf)
    room[[0, -1]] = 0 if by_bounds else np.inf
    start = {"T": time, "p": path, "v": path, "u": path[1:]}
    h = {"T": prox.Box(0.1), "p": None, "v": prox.Box(-room, room), "u": prox.Box(-2, 2)}
    return jaspal.solve(lambda z: z["T"], start, h=h, constraints=Constraint(defects, 0))


def bounded(drag, time):
    return collocation(drag, time, by_bounds=True)


@pytest.mark.parametrize(
    ("form", "drag", "traced"),
    [
        (collocation, "norm", False),
        pytest.param(collocation, "norm", True, marks=slow),
        *(pytest.param(bounded, d, False, marks=slow) for d in ("power", "modulus", "checkpoint")),
        pytest.param(shooting, "hypot", False, marks=slow),
    ],
)
def test_least_time_from_rest_against_drag(form, drag, traced):
    def solved(time):
        return form(DRAGS[drag], time)

    solution = (jax.jit(solved) if traced else solved)(np.float64(1))
    assert solution.success
    close(solution.x["T"], 4.337876, rtol=1e-6)


def objective(f, dtype=np.float64):
    return _arguments.build(f, np.zeros(2, dtype), _arguments.ProblemArguments()).f


# f, and its gradient and Hessian at 0.
SMOOTH = {
    "square": (lambda v: norm(v) ** 2 + v.sum(), [1, 1], 2 * EYE),
    "modulus": (lambda v: abs(lax.complex(*v)) ** 2, [0, 0], 2 * EYE),
    "cube": (lambda v: norm(v) ** 3 + v[0], [1, 0], 0 * EYE),
    "cosine": (lambda v: jnp.cos(3 * norm(v)), [0, 0], -9 * EYE),
    "weighted": (
        lambda v: jnp.sqrt(v @ jnp.array([[2, 1], [1, 3]], v.dtype) @ v) ** 2,
        [0, 0],
        [[4, 2], [2, 6]],
    ),
    "damped": (lambda v: v[1] * (1 - norm(v)), [0, 1], 0 * EYE),
    "Huber": (lambda v: jnp.where(norm(v) < 1, norm(v) * norm(v) / 2, norm(v) - 0.5), [0, 0], EYE),
    "masked": (lambda v: norm(jnp.stack([v, v + 1]), axis=1)[1] * 2**0.5, [1, 1], EYE - 0.5),
}


@pytest.mark.parametrize("dtype", [np.float64, pytest.param(np.float32, marks=slow)])
@pytest.mark.parametrize("name", SMOOTH)
def test_the_derivatives_where_a_norm_is_zero(name, dtype):
    (f, gradient, hessian), zero = SMOOTH[name], np.zeros(2, dtype)
    found, atol = objective(f, dtype), 10 * np.finfo(dtype).eps
    assert found.value_and_gradient(zero)[0] == jax.jit(f)(zero)
    close(found.value_and_gradient(zero)[1], gradient, atol=atol)
    close(found.hessian(zero).values, hessian, atol=10 * atol)


ROUGH = {
    "cone": lambda v: (norm(v) - 1) ** 2,
    "faint cone": lambda v: norm(v) ** 2 - 1e-30 * norm(v),
    "difference": lambda v: jnp.sin(norm(v[:1]) - norm(v[1:])),
    "guarded": lambda v: jnp.where(norm(v) > 0, -norm(v), 0),
    "quotient": lambda v: jnp.where(norm(v) > 0, v[0] * v[1] / norm(v), 0),
    "jump": lambda v: jnp.where(norm(v) > 0, -1, norm(v) ** 2),
    "infinite curvature": lambda v: norm(v) ** 1.5,
    "roots": lambda v: jnp.sqrt(v[0] * (v[0] + 1)) * jnp.sqrt(v[1] * (v[1] + 1)),
}


@pytest.mark.parametrize("name", ROUGH)
def test_a_true_kink_has_no_gradient(name):
    assert np.isnan(objective(ROUGH[name]).value_and_gradient(np.zeros(2))[1]).any()


@pytest.mark.parametrize(
    ("f", "least", "wrap"),
    [
        (lambda v: (norm(v) - 1) ** 2, 0, lambda f: f),
        (lambda v: -(norm(v) ** 3), -8, lambda f: f),
        pytest.param(lambda v: -(norm(v) ** 3), -8, jax.jit, marks=slow),
    ],
)
def test_a_start_at_a_peak_is_no_answer(f, least, wrap):
    solution = wrap(lambda x0: jaspal.solve(f, x0, h=prox.L2Ball(2)))(np.zeros(2))
    assert solution.success
    close(solution.value, least, atol=1e-7)


@slow
def test_the_derivative_of_an_answer_at_which_a_squared_norm_is_zero():
    def solved(a):
        return jaspal.solve(lambda x: norm(x - a) ** 2 + (x - C) @ (x - C), C).x

    close(jax.jacobian(solved)(C), EYE / 2, atol=1e-9)
