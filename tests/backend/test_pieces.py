"""The primitives that split and join many leaves act as slices and a concatenation do."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose as close
from numpy.testing import assert_array_equal as same

import jaspal
from jaspal import prox
from jaspal._backend import jaxprs
from jaspal._backend.xla import pieces
from jaspal._tracing import degree, dependence

SIZES = [(k + 1) % 3 for k in range(pieces.FEW + 3)]  # some pieces are empty
N, CUTS = sum(SIZES), np.cumsum(SIZES)[:-1]
V, W = np.random.default_rng(0).normal(size=(2, 3, N))
eager_and_compiled = pytest.mark.parametrize("run", [lambda f: f, jax.jit], ids=["eager", "jit"])


def split(v):
    return list(pieces.split(v, SIZES))


def cut(v):
    return np.split(v, CUTS, -1)


def assert_pieces_of(parts, v):
    for part, wanted in zip(parts, cut(v), strict=True):
        same(part, wanted, strict=True)


def test_only_many_pieces_use_the_primitives():
    def operations(count):
        traced = jax.make_jaxpr(lambda v: pieces.join(pieces.split(v, [1] * count)))
        return jaxprs.operations(traced(np.zeros(count)))

    primitives = {pieces.SPLIT.name, pieces.JOIN.name}
    assert operations(pieces.FEW + 1) == primitives
    assert not operations(pieces.FEW) & primitives


@eager_and_compiled
def test_values_tangents_and_transposes(run):
    parts, tangents = run(lambda: jax.jvp(split, (V,), (W,)))()
    assert_pieces_of(parts, V)
    assert_pieces_of(tangents, W)
    same(run(lambda: jax.jvp(pieces.join, (cut(V),), (cut(W),)))(), (V, W))
    same(run(jax.linear_transpose(split, V))(cut(W))[0], W)
    assert_pieces_of(run(jax.linear_transpose(pieces.join, cut(V)))(W)[0], W)


def test_derivatives_in_one_piece_of_many():
    def with_others(part):
        return pieces.join([cut(V)[0], part, *cut(V)[2:]])

    is_second = (np.arange(N) >= CUTS[0]) & (np.arange(N) < CUTS[1])
    same(jax.jvp(with_others, (cut(V)[1],), (cut(W)[1],))[1], is_second * W)
    same(jax.vjp(with_others, cut(V)[1])[1](W)[0], cut(W)[1])
    same(jax.vjp(lambda v: split(v)[1], V)[1](cut(W)[1])[0], is_second * W)


@eager_and_compiled
def test_any_batch_axis_and_pieces_without_one(run):
    assert_pieces_of(run(jax.vmap(split, 1))(V.T), V)
    axes = [[0, 1, None, 0][k % 4] for k in range(len(SIZES))]
    parts = [p[0] if a is None else np.moveaxis(p, 0, a) for p, a in zip(cut(V), axes, strict=True)]
    wanted = [p[[0, 0, 0]] if a is None else p for p, a in zip(cut(V), axes, strict=True)]
    same(run(jax.vmap(pieces.join, (axes,)))(parts), np.concatenate(wanted, -1))


def test_the_analyses_of_a_function_see_through_the_primitives():
    def reordered(v):
        return pieces.join(split(v)[::-1])

    def product(v):
        return reordered(v) * v

    order, eye = np.concatenate(cut(np.arange(N))[::-1]), np.eye(N, dtype=bool)
    same(dependence.pattern(reordered, V[0]).toarray(), eye[order])
    same(dependence.pattern(product, V[0]).toarray(), eye[order] | eye)
    hessian = dependence.pattern(jax.grad(lambda v: product(v).sum()), V[0])
    same(hessian.toarray(), eye[order] | eye[order].T)
    assert [degree.of(jax.make_jaxpr(f)(V[0]), [1]) for f in (reordered, product)] == [[1], [2]]


def as_leaves(v):
    """Scalars, vectors and matrices, with the entries of v in order."""
    parts = [part for part in cut(v) if part.size]
    shapes = {1: (), 2: (1, 2)}
    return [p if k % 3 == 0 else p.reshape(shapes[p.size]) for k, p in enumerate(parts)]


TARGETS = np.random.default_rng(1).normal(size=(3, 2 * N))
LEAVES = {"first": as_leaves(0 * V[0]), "second": as_leaves(0 * V[0])}


def flat(x):
    return jnp.concatenate([jnp.ravel(leaf) for leaf in jax.tree.leaves(x)])


def projection(x0, a, method="auto"):
    """Onto the nonnegative vectors whose sum is 5."""
    solution = jaspal.solve(
        lambda x: jnp.sum((flat(x) - a) ** 2) / 2,
        x0,
        h=prox.NonNegative(),
        A=lambda x: flat(x).sum(),
        b=5,
        options=jaspal.Options(method=method),
    )
    assert jax.tree.map(np.shape, solution.x) == jax.tree.map(np.shape, x0)
    return jnp.where(solution.success, flat(solution.x), np.nan)


def known_projection(a):
    return np.maximum(a - ((np.cumsum(-np.sort(-a)) - 5) / np.arange(1, len(a) + 1)).max(), 0)


def known_gradient(a):
    """Of the squared norm of the projection."""
    x = known_projection(a)
    return 2 * (x > 0) * (x - x[x > 0].mean())


@pytest.mark.parametrize("method", ["auto", pytest.param("aspal", marks=pytest.mark.slow)])
def test_many_leaves_give_the_answer_of_one(method):
    a = TARGETS[0]
    assert pieces.are_many(len(jax.tree.leaves(LEAVES)))
    for x0 in (LEAVES, 0 * a):
        close(projection(x0, a, method), known_projection(a), atol=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("method", ["auto", "aspal"])
def test_many_leaves_in_a_compiled_batch_with_gradients(method):
    def loss(a):
        x = projection(LEAVES, a, method)
        return x @ x, x

    gradients, xs = jax.jit(jax.vmap(jax.grad(loss, has_aux=True)))(TARGETS)
    close(xs, list(map(known_projection, TARGETS)), atol=1e-6)
    close(gradients, list(map(known_gradient, TARGETS)), atol=1e-5)


@pytest.mark.slow
def test_many_leaves_under_jit_alone_and_under_grad_alone():
    a = TARGETS[0]
    close(jax.jit(projection)(LEAVES, a), known_projection(a), atol=1e-6)
    gradient = jax.grad(lambda a: jnp.sum(projection(LEAVES, a) ** 2))(a)
    close(gradient, known_gradient(a), atol=1e-5)
