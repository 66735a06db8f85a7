"""Each way to write a norm is recognised, no other root is, and no rewrite changes a value."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.numpy.linalg import norm
from numpy.testing import assert_allclose as close

from jaspal import _arguments
from jaspal._reformulate import epigraph
from jaspal._tracing import repetition

RNG = np.random.default_rng(0)
X, C, W = RNG.normal(size=6), RNG.normal(size=6), np.arange(6.0)
M, GROUPS = RNG.normal(size=(6, 6)), [RNG.permutation(6)[: 1 + k % 6] for k in range(40)]


def grid(x):
    return x.reshape(2, 3)


def z(x):
    return jax.lax.complex(x[:3], x[3:])


def variation(x):
    down, across = jnp.diff(grid(x), axis=0), jnp.diff(grid(x), axis=1)
    return jnp.sqrt(jnp.pad(down**2, ((0, 1), (0, 0))) + jnp.pad(across**2, ((0, 0), (0, 1)))).sum()


NORMS = {
    "vector": lambda x: norm(M @ x - C),
    "rows": lambda x: W[1:3] @ norm(grid(x), axis=1),
    "columns": lambda x: norm(grid(x), axis=0, keepdims=True).max(),
    "Frobenius": lambda x: norm(grid(x), "fro") + jnp.linalg.vector_norm(x - 1),
    "power": lambda x: jnp.sum(x**2.0) ** 0.5,
    "mean": lambda x: jnp.sqrt(jnp.mean(jnp.square(x - C))),
    "deviation": jnp.std,
    "dot": lambda x: jnp.sqrt((M @ x - C - 1) @ (M @ x - C - 1)) + jnp.sqrt(jnp.vdot(x, x)),
    "einsum": lambda x: jnp.sqrt(jnp.einsum("ij,ij->j", grid(x), grid(x))).sum(),
    "scalars": lambda x: jnp.sqrt(sum(v**2 for v in x)) + jnp.sqrt(x[0] ** 2 + 4 * x[1] ** 2),
    "hypot": lambda x: jnp.hypot(jnp.hypot(x[0], x[1:]), x[2]).sum(),
    "weights": lambda x: jnp.sqrt(jnp.sum(W * x * x)) + jnp.sqrt(jnp.einsum("i,i,i", W, x, x)),
    "matrix of weights": lambda x: (jnp.sqrt(abs(M) @ x**2) + jnp.sqrt(x**2 @ abs(M))).sum(),
    "mask": lambda x: jnp.sqrt(jnp.where(W > 2, x**2, 0).sum()),
    "padding": variation,
    "complex": lambda x: norm(z(x)) + abs(z(x)).sum() + jnp.sqrt(jnp.vdot(z(x), z(x)).real),
    "moduli": lambda x: jnp.sqrt(jnp.sum(abs(z(x)) ** 2) + jnp.sum(abs(x) ** 2)),
    "nested": lambda x: norm(norm(grid(x), axis=1)),
    "hinge": lambda x: jnp.maximum(norm(x) - 1, 0) + abs(x).sum(),
    "loop": lambda x: sum(len(g) ** 0.5 * norm(x[g]) for g in GROUPS) + norm(x[:2] - 1),
    "list": lambda x: jnp.array([norm(x[k % 4 : k % 4 + 3] - k) for k in range(20)]).max(),
}
OTHERS = {
    "root": lambda x: jnp.sqrt(x).sum(),
    "form": lambda x: jnp.sqrt(x @ (M @ M.T) @ x),
    "smoothed": lambda x: jnp.sqrt(jnp.sum(x**2) + 1e-9) + jnp.hypot(x[0], 1.0),
    "other power": lambda x: jnp.sum(x**2.0) ** 0.7,
    "two factors": lambda x: jnp.sqrt((x - 1) @ (x - 2)) + jnp.sqrt((x - C) @ (x - W)),
    "transposed": lambda x: jnp.sqrt(jnp.einsum("ij,ji", *[x[:4].reshape(2, 2)] * 2)),
    "outer": lambda x: jnp.sqrt(jnp.outer(x, x)).sum() + jnp.sqrt(grid(x) @ grid(x).T).sum(),
    "difference": lambda x: jnp.sqrt(x[0] ** 2 - x[1] ** 2),
    "negative weight": lambda x: jnp.sqrt((W - 1) @ x**2),
    "variable weight": lambda x: jnp.sqrt(x @ x**2) + jnp.sqrt(jnp.sum(1 / x**2)),
    "filled": lambda x: jnp.sqrt(jnp.pad(x**2, 1, constant_values=2.0).sum()),
    "complex square": lambda x: jnp.sqrt(jnp.sum(z(x) * z(x)).real),
    "concave": lambda x: x @ x - norm(x),
    "curve fit": lambda x: norm(jnp.exp(jnp.outer(W, x)) - 1),
    "squared": lambda x: norm(x) ** 2,
}


def form_of(f):
    return epigraph.of(_arguments.build(f, X, _arguments.ProblemArguments()))


@pytest.mark.parametrize("name", NORMS)
def test_a_norm_of_an_affine_function_gives_a_linear_cone_program(name):
    form = form_of(NORMS[name])
    lifted = form.problem
    assert lifted.is_linear and not lifted.kinks

    @jax.jit
    def evaluated(x):
        t = form.heights(x)
        tight, below = jnp.concatenate([x, t]), jnp.concatenate([x, t * (1 - 1e-6)])
        violations = [abs(lifted.violation(lifted.A(v))).max() for v in (tight, below)]
        return NORMS[name](x), lifted.f(tight), form.f(x), *violations

    wanted, *values, at_norms, below_norms = evaluated(X)
    close(values, wanted, rtol=1e-13)
    assert at_norms < 1e-13 and below_norms > 1e-8


@pytest.mark.parametrize("name", OTHERS)
def test_no_other_root_is_replaced(name):
    form = form_of(OTHERS[name])
    assert form is None or form.problem is None


def test_a_function_is_examined_again_if_its_numbers_make_it_a_norm():
    def f(power, shift, x):
        return (x @ x + shift) ** power

    for numbers, is_norm in (((0.7, 0.0), False), ((0.5, 0.1), False), ((0.5, 0.0), True)):
        assert (form_of(functools.partial(f, *numbers)) is not None) == is_norm


def test_a_loop_is_vectorised():
    def f(x):
        windows = [norm(grid(x)[k % 2, k % 2 : k % 2 + 2] - k) for k in range(90)]
        products = sum(jnp.sin(k * x[0]) * jnp.hypot(*(M[:2] * k) @ x) for k in range(9))
        return jnp.stack(windows), products, sum(k * x[g].sum() for k, g in enumerate(GROUPS))

    with jax.disable_jit():
        closed = jax.make_jaxpr(f)(X)
    short = jax.make_jaxpr(lambda x: repetition.vectorised(closed, [x]))(X)
    assert len(short.eqns) < len(closed.eqns) / 3
    for found, wanted in zip(jax.jit(jax.extend.core.jaxpr_as_fun(short))(X), f(X), strict=True):
        close(found, wanted, rtol=1e-13)
