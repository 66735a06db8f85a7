"""Functions and data with booleans, infinities, NaN under a mask, narrow indices and loops."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse
from jax import lax
from jax.experimental.sparse import BCOO, BCSR
from numpy.testing import assert_allclose as close

import jaspal
from jaspal import Constraint, Options, Penalty, prox

slow = pytest.mark.slow
inf, nan = np.inf, np.nan
MASK, A, Y = np.array([True, False, True]), np.array([2, -0.3, 0.6]), np.array([0, nan, 0])


@pytest.fixture(autouse=True)
def _promotion_as_users_have_it():
    with jax.numpy_dtype_promotion("standard"):
        yield


def distance(x, to):
    return jnp.sum((x - jnp.asarray(to)) ** 2) / 2


@jax.custom_jvp
def relu(x):
    """A smooth function with the name of a kink."""
    return x**2 / 2


relu.defjvps(lambda dx, _, x: x * dx)


def halvings(data):
    """A loop whose members take different numbers of passes."""

    def halve(v):
        return lax.while_loop(lambda c: c[0] > 1, lambda c: (c[0] / 2, c[1] + 1), (v, jnp.zeros(2)))

    return jax.vmap(halve)(data)[1][:, 0]


# f, the start and the answer.
CASES = {
    "capped": (
        lambda x: distance(x, [0.8, -0.6, 2]) + jnp.minimum(abs(x), 1).sum() / 2,
        5,
        [0.3, -0.1, 2],
    ),
    "clipped": (
        lambda x: distance(x, [0.8, -0.6, 2]) + jnp.clip(jax.nn.relu(x), 0.1, 1).sum() / 2,
        5,
        [0.3, -0.6, 2],
    ),
    "least of several": (
        lambda x: distance(x, [0.8, -1.6, 2]) + jnp.min(abs(x)) / 2,
        [1, 5, 5],
        [0.3, -1.6, 2],
    ),
    "a user's relu": (lambda x: distance(x, A) + relu(x).sum(), 0, A / 2),
    "masked maximum": (
        lambda x: distance(x, [1, 5, 1]) + jnp.max(jnp.where(MASK, x, -inf)),
        0,
        [0.5, 5, 0.5],
    ),
    "additive mask": (
        lambda x: distance(x, [1, 5, 1]) + jnp.max(abs(x) + np.where(MASK, 0, -inf)),
        0,
        [0.5, 5, 0.5],
    ),
    "masked rows": (
        lambda x: distance(x, [1, 5, 1]) + jnp.where(np.diag(MASK), x, -inf).max(1).max(),
        0,
        [0.5, 5, 0.5],
    ),
    "masked logarithm": (
        lambda x: distance(x, [2.5, 5, 2.5]) - jnp.min(-jnp.log(jnp.where(MASK, x, 0))) * 2,
        3,
        [2, 5, 2],
    ),
    "infinite limit": (
        lambda x: distance(x, 2) + 2 * jax.nn.relu(x - np.array([1, inf, -1])).sum(),
        0,
        [1, 2, 0],
    ),
    "missing data": (
        lambda x: distance(x, A) + jnp.where(np.isnan(Y), 0, abs(x - Y)).sum() / 2,
        0,
        [1.5, -0.3, 0.1],
    ),
    "nansum": (lambda x: distance(x, A) + jnp.nansum(abs(x - Y)), 0, [1, -0.3, 0]),
    "boolean weights": (lambda x: distance(x, A) + MASK @ abs(x), 0, [1, -0.3, 0]),
    "product of booleans": (
        lambda x: distance(x, A) + jnp.where((x > 10) @ (A > 0), x.sum(), 0),
        0,
        A,
    ),
    "maximum of booleans": (lambda x: distance(x - jnp.max(x > 100) / 4, A), 0, A),
    "signed zero": (lambda x: distance(x - jnp.arctan2(-abs(A * (x > 100)), -1.0), 0), 0, -np.pi),
    "two precisions": (
        lambda x: distance(x, A * 0) - x @ (jnp.exp(0 * (x > 9).astype(np.float32)) * 2),
        0,
        2,
    ),
    "batched loop": (lambda x: distance(x - halvings(np.array([8.0, 0.5, 3])), 0), 0, [3, 0, 2]),
}


@pytest.mark.parametrize("name", CASES)
def test_known_answers(name):
    f, start, answer = CASES[name]
    solution = jaspal.solve(f, np.zeros(3) + start)
    assert solution.success
    close(solution.x, answer, atol=1e-6)
    close(solution.value, f(solution.x), atol=1e-9)


@slow
def test_known_answers_under_jit():
    """All as one problem, which compiles once."""

    def f(x):
        return sum(case[0](x[name]) for name, case in CASES.items())

    starts = {name: np.zeros(3) + case[1] for name, case in CASES.items()}
    solution = jax.jit(lambda x0: jaspal.solve(f, x0))(starts)
    assert solution.success
    for name, (*_, answer) in CASES.items():
        close(solution.x[name], answer, atol=1e-6, err_msg=name)


def test_a_kink_in_a_row_under_one_that_stays():
    rows = Constraint(lambda x: jnp.minimum(abs(x), 1).sum(), prox.Box(None, 2.5))
    solution = jaspal.solve(lambda x: distance(x, [3, 0.8, 3]), [5, 0.2, 5], constraints=rows)
    assert solution.success
    close(solution.x, [3, 0.5, 3], atol=1e-6)


@slow
def test_a_traced_mask_and_the_derivative_beside_missing_data():
    def solved(a, y):
        return jaspal.solve(lambda x: distance(x, a) + jnp.nansum(abs(x - y)), np.zeros(3)).x

    close(jax.jit(jax.jacobian(solved))(A, Y), np.diag([1, 1, 0]), atol=1e-7)


@pytest.mark.parametrize(
    ("place", "newton", "traced"),
    [
        *itertools.product(["h", "penalties"], [True, False], [False]),
        pytest.param("h", True, True, marks=slow),
    ],
)
def test_an_infinite_weight_holds_its_entry_at_zero(place, newton, traced):
    def solved(weight):
        term = prox.L1(weight)
        given = {place: term if place == "h" else Penalty(lambda x: x, term)}
        options = Options(newton=newton)
        return jaspal.solve(lambda x: distance(x, 2), np.ones(3), options=options, **given)

    solution = (jax.jit(solved) if traced else solved)(np.array([1, inf, 0]))
    assert solution.success
    close(solution.x, [1, 0, 2], atol=1e-5)
    close(solution.value, 3.5, atol=1e-5)


@pytest.mark.parametrize(
    ("make", "first"),
    [
        (prox.L1, 1),
        pytest.param(prox.GroupL1, 1, marks=slow),
        pytest.param(prox.MCP, 1.5, marks=slow),
        pytest.param(prox.SCAD, 1, marks=slow),
    ],
)
def test_each_weighted_term_takes_an_infinite_weight(make, first):
    weight = np.array([1, inf, 0])

    def term(weight):
        return make(weight if make is prox.GroupL1 else weight[:, None])

    def solved(weight):
        return jaspal.solve(lambda x: distance(x, 2), np.ones((3, 1)), h=term(weight))

    x, solution = np.array([[first], [0], [2]]), solved(weight)
    assert solution.success
    close(solution.x, x, atol=1e-5)
    close(solution.value, distance(x, 2) + term(np.array([1, 7, 0]))(x), atol=1e-5)
    close(term(weight).prox(np.full((3, 1), 2.0)), x, atol=1e-12)
    assert term(weight)(x + 1) == inf
    close(jax.grad(lambda weight: solved(weight).x[:2].sum())(weight)[1:], 0, atol=1e-9)


@pytest.mark.parametrize("size", [3, pytest.param(50, marks=slow)])
def test_infinite_weights_on_matrices(size):
    solution = jaspal.solve(lambda X: distance(X, 2), np.eye(size), h=prox.NuclearNorm(inf))
    assert solution.success
    close(solution.x, 0, atol=0)
    close(solution.value, 2 * size**2)
    with pytest.raises(ValueError, match="finite"):
        prox.NegativeLogDet(inf)


def narrow(dtype, layout):
    """The rows xₖ + xₖ₊ₘ, with 2m the count of the numbers of that dtype, or 256."""
    m = min(np.iinfo(dtype).max + 1, 256) // 2
    dense = np.hstack([np.eye(m), np.eye(m)])
    coo, csr = scipy.sparse.coo_array(dense), scipy.sparse.csr_array(dense)
    if layout is BCOO:
        return BCOO((coo.data, np.stack(coo.coords, 1).astype(dtype)), shape=dense.shape), dense
    return BCSR((csr.data, csr.indices.astype(dtype), csr.indptr), shape=dense.shape), dense


DTYPES = [np.uint8, np.int8, np.int16, np.uint16, np.uint32, np.int64, np.uint64]


@pytest.mark.parametrize("layout", [BCOO, BCSR])
@pytest.mark.parametrize("dtype", DTYPES)
def test_indices_of_any_dtype(dtype, layout):
    matrix, dense = narrow(dtype, layout)
    x0 = np.zeros(dense.shape[1])
    Q = jaspal.Quadratic(scipy.sparse.eye_array(len(x0)), x0 - 3)
    solution = jaspal.solve(Q, x0, A=matrix, within=prox.Box(None, 2))
    assert solution.success
    close(solution.x, 1, atol=1e-6)


@pytest.mark.parametrize(
    ("place", "traced"), [("A", False), ("function", False), pytest.param("A", True, marks=slow)]
)
def test_narrow_indices_in_rows(place, traced):
    matrix = narrow(np.uint8, BCOO)[0]

    def solved(matrix):
        rows = Constraint(matrix if place == "A" else lambda x: matrix @ x, prox.Box(None, 2))
        return jaspal.solve(lambda x: distance(x, 3), np.zeros(256), constraints=rows)

    solution = (jax.jit(solved) if traced else solved)(matrix)
    assert solution.success
    close(solution.x, 1, atol=1e-6)


def test_more_rows_than_the_indices_can_count():
    """Only the last of 300 rows have entries."""
    ends = np.maximum(np.arange(301) - 297, 0).astype(np.uint8)
    rows = BCSR((np.ones(3), np.arange(3, dtype=np.uint8), ends), shape=(300, 3))
    limits = prox.Box(None, np.arange(300) / 100)
    solution = jaspal.solve(lambda x: distance(x, 3), np.zeros(3), A=rows, within=limits)
    close(solution.x, [2.97, 2.98, 2.99], atol=1e-6)


def test_narrow_negative_and_padded_indices_in_a_quadratic():
    places = np.array([[0, 0], [1, 1], [-1, -1], [127, 127]], np.int8)
    Q = BCOO((np.array([1.0, 2, 4, 8]), places), shape=(3, 3))
    close(jaspal.solve(jaspal.Quadratic(Q, -A), np.zeros(3)).x, A / [1, 2, 4], atol=1e-7)
    eye = BCOO((np.ones(256), np.tile(np.arange(256, dtype=np.uint8), (2, 1)).T), shape=(256, 256))
    close(jaspal.solve(jaspal.Quadratic(eye, -np.ones(256)), np.zeros(256)).x, 1, atol=1e-7)
