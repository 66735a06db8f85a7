"""`models.max_cut`, judged by enumeration and with dense matrices."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse as sp
from jax.experimental.sparse import BCOO

import jaspal
from jaspal import Status, models
from jaspal.models import _max_cut

close = np.testing.assert_allclose
ORDER = 12


def symmetric(upper):
    return np.triu(upper, 1) + np.triu(upper, 1).T


def random_graph(order=ORDER, density=0.5, seed=0):
    return symmetric(1.0 * (np.random.default_rng(seed).random((order, order)) < density))


def assert_is_certified(W, result, rounding=1e-12):
    """The cut is a local maximum, and the bound follows from the multipliers."""
    signs, y = np.where(result.sides, 1, -1), np.asarray(result.multipliers, float)
    laplacian, slack = np.diag(W.sum(axis=1)) - W, rounding * abs(W).sum()
    assert result.sides.dtype == bool and 0 <= result.cut <= result.bound
    close(result.cut, signs @ laplacian @ signs / 4, atol=slack)
    assert (signs * (W @ signs) <= slack).all()
    close(y.sum(), result.bound, atol=slack + 1e-20)
    assert np.linalg.eigvalsh(np.diag(y) - laplacian / 4)[0] >= -slack / len(W)
    Y = np.asarray(result.solution.x, float)
    close(np.linalg.norm(Y, axis=1), 1, atol=rounding)
    close(-result.solution.value, np.vdot(Y, laplacian @ Y) / 4, atol=slack)


def assert_is_solved(W, result, rounding=1e-12):
    assert_is_certified(W, result, rounding)
    value = -float(result.solution.value)
    assert result.success and result.bound - value <= max(1e-5 * value, 1e-8 * abs(W).sum())


RNG = np.random.default_rng(0)
WEIGHTS = {
    "positive": symmetric(RNG.random((ORDER, ORDER))),
    "signed": symmetric(RNG.normal(size=(ORDER, ORDER))),
    "mostly negative": symmetric(RNG.normal(size=(ORDER, ORDER)) - 1),
    "negative": -symmetric(RNG.random((ORDER, ORDER))),
    "uneven": symmetric(10 ** RNG.uniform(-6, 6, (ORDER, ORDER))),
    "tiny": 1e-40 * symmetric(RNG.random((ORDER, ORDER))),
    "huge": 1e40 * symmetric(RNG.random((ORDER, ORDER))),
    "bipartite": np.kron([[0, 1], [1, 0]], np.ones((6, 6))) / 7,
    "isolated nodes": np.pad(symmetric(np.ones((7, 7))), (0, 5)),
}


@pytest.mark.parametrize("name", WEIGHTS)
def test_the_best_cut_of_a_small_graph_is_found(name):
    W, result = WEIGHTS[name], models.max_cut(WEIGHTS[name])
    assert_is_solved(W, result)
    sides = np.array(list(itertools.product([0, 1], repeat=ORDER)))
    close(result.cut, np.sum((sides @ W) * (1 - sides), axis=1).max(), rtol=1e-9)


@pytest.mark.parametrize(
    "form",
    [
        sp.csr_array,
        sp.coo_matrix,
        sp.lil_array,
        jnp.asarray,
        BCOO.fromdense,
        np.ndarray.tolist,
        lambda W: W.astype(bool),
        lambda W: sp.csc_array(W.astype(np.uint8)),
        lambda W: W + 5 * np.eye(ORDER),
        lambda W: W + 1e-15 * np.triu(W),
    ],
)
def test_forms_of_the_weights(form):
    W = random_graph()
    close(models.max_cut(form(W)).bound, models.max_cut(W).bound, rtol=1e-9)


def test_the_weights_are_not_changed():
    W = random_graph()
    rows, columns = (np.tile(indices, 2) for indices in np.nonzero(W))
    repeated = sp.coo_array((np.full(len(rows), 0.5), (rows, columns)), W.shape)
    assert_is_solved(W, models.max_cut(repeated))
    assert repeated.nnz == len(rows) and (repeated.data == 0.5).all()


def test_a_sparse_graph_whose_rank_must_grow():
    W = random_graph(150, 0.06)
    result = models.max_cut(sp.csr_array(W), rank=4)
    assert_is_solved(W, result)
    assert result.solution.x.shape[1] > 4 and result.cut >= 0.878 * result.bound


@pytest.mark.slow
@pytest.mark.parametrize("order", [1, 2, 5, 101])
def test_a_cycle(order):
    W = symmetric(np.eye(order, k=1) + (order > 2) * np.eye(order, k=order - 1))
    result = models.max_cut(W)
    assert_is_solved(W, result)
    known = order * (1 + np.cos(np.pi / order)) / 2 if order % 2 else 1
    close([result.cut, result.bound], [order - 1, known], rtol=1e-5, atol=1e-12)


@pytest.mark.slow
def test_a_large_factor_is_solved_in_float32_and_bounded_in_float64(monkeypatch):
    monkeypatch.setattr(_max_cut, "LARGE_FACTOR", 100)
    W = random_graph(150, 0.06)
    assert_is_solved(W, models.max_cut(W))
    tight = models.max_cut(W, tol=1e-9)
    assert tight.success and tight.solution.x.dtype == np.float64
    close(-tight.solution.value, tight.bound, rtol=1e-9)


@pytest.mark.parametrize(
    ("limit", "status"),
    [
        ({"max_iterations": 0}, Status.MAX_ITERATIONS),
        ({"max_iterations": 4}, Status.MAX_ITERATIONS),
        ({"time_limit": 0}, Status.TIME_LIMIT),
        ({"callback": lambda _: True}, Status.STOPPED),
    ],
)
def test_an_unfinished_solve_has_a_cut_and_a_bound_and_resumes(limit, status):
    W = WEIGHTS["signed"]
    result = models.max_cut(W, **limit)
    assert result.solution.status is status and not result.success
    assert_is_certified(W, result)
    assert_is_solved(W, models.max_cut(W, warm_start=result.solution))


def test_ctrl_c_carries_a_cut_and_a_bound():
    def interrupt(_):
        raise KeyboardInterrupt

    with pytest.raises(jaspal.Interrupted) as caught:
        models.max_cut(WEIGHTS["signed"], callback=interrupt)
    assert_is_certified(WEIGHTS["signed"], caught.value.result)
    assert caught.value.solution.status is Status.STOPPED


@pytest.mark.parametrize(
    ("weights", "error", "words"),
    [
        (np.triu(np.ones((3, 3))), ValueError, r"symmetric.*weights\[0, 1\] is 1.0.*W \+ W.T"),
        (sp.csr_array(np.eye(3, k=1) * 1e-30), ValueError, "symmetric"),
        (np.array([[1e20, 1], [1.001, 0]]), ValueError, "symmetric"),
        (np.ones((2, 3)), ValueError, "square"),
        (np.ones((0, 0)), ValueError, "square"),
        (np.ones(3), ValueError, "matrix"),
        (np.full((2, 2), np.nan), ValueError, "finite"),
        (1j * np.ones((2, 2)), TypeError, "real"),
        ("graph", TypeError, "`weights`"),
    ],
)
def test_bad_weights(weights, error, words):
    with pytest.raises(error, match=words):
        models.max_cut(weights)


def test_a_transformation_is_refused():
    with pytest.raises(ValueError, match="outside the transformation"):
        jax.vmap(lambda W: models.max_cut(W).cut)(jnp.ones((2, 3, 3)))


@pytest.mark.slow
def test_in_float32():
    W = random_graph(150, 0.06)
    with jax.enable_x64(False):
        result = models.max_cut(W)
    assert result.solution.x.dtype == np.float32
    assert_is_solved(W, result, rounding=1e-6)
