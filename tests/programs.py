"""Random small programs of x, with data of many dtypes and with special values."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

SIZE = 3
SPECIAL = np.array([0.0, -0.0, np.inf, -np.inf, np.nan])
INTEGERS = np.int8, np.uint8, np.int32, np.uint32, np.int64


def numbers(rng, shape, special=0.25):
    """Multiples of ¼, whose sums and products are exact in any order."""
    plain = rng.integers(-8, 9, shape) / 4
    return np.where(rng.random(shape) < special, rng.choice(SPECIAL, shape), plain)


def _pick(rng, items):
    return items[rng.integers(len(items))]


def _spread(v):
    return jnp.broadcast_to(v, (SIZE,))


# Each takes two vectors of one dtype, and gives a vector or a scalar of any dtype.
_FOR_ALL = [
    jnp.maximum,
    jnp.minimum,
    jnp.equal,
    jnp.less,
    jnp.matmul,
    lambda a, b: a.max(),
    lambda a, b: a.min(),
    lambda a, b: a.sum(),
    lambda a, b: a.any(),
    lambda a, b: a.all(),
    lambda a, b: a[:1].sum(),
    lambda a, b: a[:1] @ b[:1],
    lambda a, b: jnp.stack([a, b, a]) @ b,
    lambda a, b: jnp.stack([a, b]).max(0),
    lambda a, b: jnp.stack([a, b], 1).min(1),
    lambda a, b: jnp.stack([a, b]).sum(0),
    lambda a, b: jnp.where(a > b, a, b[::-1]),
    lambda a, b: jnp.concatenate([a[1:], b[:1]]),
    lambda a, b: jnp.pad(a[1:], (1, 0)),
    lambda a, b: a + b,
    lambda a, b: a * b,
]
_FOR_BOOLEANS = [lambda a, b: ~a, jnp.bitwise_xor, jnp.bitwise_and, jnp.bitwise_or]
_FOR_INTEGERS = [*_FOR_BOOLEANS, jnp.subtract, lambda a, b: lax.rem(a, b + 1), lambda a, b: -a]
_FOR_FLOATS = [
    jnp.subtract,
    lambda a, b: jnp.copysign(a, jnp.where(jnp.isnan(b), 1, b)),
    lambda a, b: -abs(a),
    lambda a, b: -a,
    lambda a, b: a**2,
    lambda a, b: a / (jnp.sign(b) * 2),
    lambda a, b: jnp.sign(jnp.sqrt(a)),
    lambda a, b: jnp.sign(jnp.arctan2(a, -1.0)),
    lambda a, b: jnp.signbit(jnp.where(jnp.isnan(a), 1, a)),
    lambda a, b: jnp.isfinite(a),
    lambda a, b: jnp.where(jnp.isnan(a), 0, a),
    lambda a, b: jax.nn.relu(a),
]


def mixed(seed, length=25):
    """A function of two float vectors that returns many of its intermediate results."""

    def function(x, y):
        rng, values = np.random.default_rng(seed), [x, y]
        for _ in range(length):
            a, b = (_spread(_pick(rng, values[-6:] + values[:2])) for _ in range(2))
            dtype = _pick(rng, [a.dtype, float, float, np.float32, bool, _pick(rng, INTEGERS)])
            if np.dtype(dtype).kind in "iu":  # only finite floats have an integer value
                a, b = (jnp.clip(jnp.nan_to_num(v.astype(float)), 0, 100) for v in (a, b))
            own = {"b": _FOR_BOOLEANS, "f": _FOR_FLOATS}.get(np.dtype(dtype).kind, _FOR_INTEGERS)
            values.append(_pick(rng, _FOR_ALL + 2 * own)(a.astype(dtype), b.astype(dtype)))
        return [v for v in values[2:] if rng.random() < 0.6]

    return function


def kinked(seed, depth=4):
    """A function of a vector, with kinks within kinks and under other operations."""

    def function(x):
        rng, made = np.random.default_rng(seed), []

        def mask():
            return rng.random(SIZE) < 0.7

        def weights(shape):
            """Mostly positive, so that many kinks can be replaced."""
            return rng.choice([1, 1, 2, 2, 3, 0, -1], shape)

        def masked_sum(a, y):
            return jnp.nansum(abs(a - y)) if rng.random() < 0.5 else abs(a - y) @ np.ones(SIZE)

        def where_known(a, y):
            return jnp.where(np.isnan(y), 0, abs(a - y))

        def product(matrix, a):
            dimensions = ((1,), (0,)), ((), ())
            return lax.dot_general(matrix, a, dimensions, preferred_element_type=a.dtype)

        forms = [
            lambda: abs(term()),
            lambda: abs(term()),
            lambda: jax.nn.relu(term()),
            lambda: jnp.maximum(term(), term()),
            lambda: jnp.minimum(term(), term()),
            lambda: -jnp.minimum(-term(), 1),
            lambda: jnp.clip(term(), -1, np.where(mask(), np.inf, 1)),
            lambda: jnp.maximum(term()[:, None], term()[None, :]).sum(1),
            lambda: jnp.max(term()),
            lambda: -jnp.min(-term()),
            lambda: jnp.max(jnp.where(mask(), term(), -np.inf), initial=-9),
            lambda: jnp.max(term() + np.where(mask(), 0, -np.inf), initial=-9),
            lambda: jnp.maximum(jnp.where(mask(), term(), -np.inf) ** 3, -1),
            lambda: jax.nn.relu(term() - np.where(mask(), 1, np.inf)),
            lambda: where_known(term(), np.where(mask(), 0.5, np.nan)),
            lambda: masked_sum(term(), np.where(rng.random(SIZE) < 0.9, 0.5, np.nan)),
            lambda: term() + term(),
            lambda: term() + term(),
            lambda: term() - term(),
            lambda: term() * weights(SIZE).astype(float),
            lambda: term() / rng.choice([2.0, 4, -2], SIZE),
            lambda: product(weights((SIZE, SIZE)).astype(_pick(rng, [np.int8, float])), term()),
            lambda: product(rng.random((SIZE, SIZE)) < 0.5, term()),
            lambda: jnp.where(mask(), term(), term()),
            lambda: term()[rng.integers(SIZE, size=SIZE)],
            lambda: term().at[rng.integers(SIZE, size=2)].add(term()[:2]),
            lambda: jnp.cumsum(term()),
            lambda: jnp.concatenate(jnp.split(term(), [1])[::-1]),
            lambda: jnp.where(term() > 0, term(), 1),
            lambda: jnp.tanh(term()),
        ]
        level = 0

        def term():
            nonlocal level
            if made and rng.random() < 0.1:  # a second use
                return _pick(rng, made)
            if level == depth:
                return x * rng.choice([1.0, -1, 2], SIZE) + numbers(rng, SIZE, 0)
            level += 1
            made.append(_spread(_pick(rng, forms)()))
            level -= 1
            return made[-1]

        return term() + term()

    return function
