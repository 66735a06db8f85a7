"""A NumPy function F as a JAX function that can be differentiated twice.

The value and each derivative are host calls: calls from a compiled program back into Python (see
`_backend/host_calls.py`). JAX sees only products: F′(x)·v (jvp), pᵀF′(x) (vjp), and the Hessian of
⟨p, F⟩ times v (hvp). So a sparse derivative stays sparse, and a constraint's `hess(x, p)` is called
once for all the products with one Hessian.
"""

import itertools
import math
import weakref
from collections.abc import Callable, Sequence
from typing import ParamSpec, TypeVar

import numpy as np
from jax import Array
from jax.interpreters import ad

from jaspal._backend import clock, host_calls
from jaspal._backend.blas import Host
from jaspal._backend.host_calls import CALL
from jaspal._backend.tree import Tree
from jaspal._scipy.host import OnHost

P = ParamSpec("P")
T = TypeVar("T")

# A compiled program refers to a host function by an integer key, which is one of its inputs. So the
# same program serves another function without being compiled again.
_functions: "weakref.WeakValueDictionary[int, OnHost]" = weakref.WeakValueDictionary()
_keys = itertools.count()


def register(host: OnHost) -> np.int32:
    """The key by which a compiled program calls `host`. The caller must keep `host` alive."""
    key = next(_keys) % 2**31
    _functions[key] = host
    return np.int32(key)


class _Raised(BaseException):
    """Carries an exception of the user's code past the solver, which must not handle it."""

    def __init__(self, error: BaseException) -> None:
        self.error = error


def shielded(function: Callable[P, T]) -> Callable[P, T]:
    """Wrap a function that calls the user's code, for use within `run`.

    An exception is wrapped in `_Raised`, which `run` unwraps. While the function runs, the solve's
    deadline for compilation and its search for host calls are suspended.
    """

    def call(*args: P.args, **keywords: P.kwargs) -> T:
        try:
            with host_calls.expected(False), clock.compiling_until(math.inf):
                return function(*args, **keywords)
        except BaseException as error:
            raise _Raised(error) from None

    return call


def run(solve: Callable[[], T]) -> T:
    """Call `solve()` with host calls enabled. The user's exceptions are raised unchanged."""
    try:
        with host_calls.expected():
            return solve()
    except _Raised as raised:
        error = raised.error
    raise error


@shielded
def _apply(key: Host, method: str, size: int, point: Sequence[Host], vectors: Host = None) -> Host:
    """Call the `OnHost` method named `method`, for each member of a batch.

    `point` is [x], or [x, p] for a Hessian. `vectors` holds the vectors to multiply by the
    derivative, and is None for a value. Any of these arrays may have leading batch axes. If all
    members share their point, their vectors are the rows of one matrix, and one call serves them
    all. The result has `size` entries for each member, and is NaN where an input is not finite.
    """
    inputs = [*point] if vectors is None else [*point, vectors]
    batch, host = np.broadcast_shapes(*(v.shape[:-1] for v in inputs)), _functions[int(key)]
    result = np.full((*batch, size), np.nan)
    if all(v.size == v.shape[-1] for v in point):
        members = [(result, [v.ravel() for v in point], vectors)]
    else:
        broadcast = [np.broadcast_to(v, (*batch, v.shape[-1])) for v in inputs]
        each = [(result[k], [v[k] for v in broadcast]) for k in np.ndindex(batch)]
        members = [
            (out, own[: len(point)], None if vectors is None else own[-1]) for out, own in each
        ]
    for out, (x, *weights), own in members:
        if not all(np.isfinite(v).all() for v in (x, *weights)):
            continue
        with np.errstate(all="ignore"):
            if own is None:
                out[:] = getattr(host, method)(host.domain.clip(x))
                continue
            matrix = own.reshape(-1, own.shape[-1])
            if (finite := np.isfinite(matrix).all(1)).any():
                products = getattr(host, method)(host.domain.clip(x), *weights, matrix[finite])
                out.reshape(-1, size)[finite] = products
    return result


def _value(key: Host, x: Host, size: int) -> Host:
    return _apply(key, "value", size, [x])


def _jvp(key: Host, x: Host, v: Host, size: int) -> Host:
    return _apply(key, "jvp", size, [x], v)


def _vjp(key: Host, x: Host, p: Host, size: int) -> Host:
    return _apply(key, "vjp", size, [x], p)


def _hvp(key: Host, x: Host, p: Host, v: Host, size: int) -> Host:
    return _apply(key, "hvp", size, [x, p], v)


def value(key: np.int32, x: Array, size: int) -> Array:
    """F(x), where F is the function registered under `key`, and returns `size` numbers."""
    return CALL.bind(key, x, function=_value, size=size)


def _jvp_rule(inputs: Tree, tangents: Tree, *, function: object, size: int) -> tuple[Array, Array]:
    """JAX's forward-mode rule for a host call.

    The derivative of F(x) is a jvp. The derivative of the vjp pᵀF′(x) is an hvp in x plus a vjp in
    p. A solve needs no other derivative.
    """
    result = CALL.bind(*inputs, function=function, size=size)
    # The inputs are (key, x) for a value, and (key, x, p) for a vjp.
    directions = [None if isinstance(t, ad.Zero) else t for t in tangents]
    if function is _value:
        return result, CALL.bind(*inputs, directions[1], function=_jvp, size=size)
    if function is not _vjp:
        raise NotImplementedError("a host function has only the derivatives that a solve uses")
    terms = []
    if directions[1] is not None:
        terms.append(CALL.bind(*inputs, directions[1], function=_hvp, size=size))
    if directions[2] is not None:
        terms.append(CALL.bind(*inputs[:2], directions[2], function=_vjp, size=size))
    return result, sum(terms[1:], terms[0])


def _transpose_rule(p: Tree, key: Array, x: Array, v: Tree, *, function: object, size: int) -> Tree:
    """JAX's transposition rule, for reverse mode: the transpose of a jvp is a vjp."""
    assert function is _jvp
    cotangent = CALL.bind(key, x, ad.instantiate_zeros(p), function=_vjp, size=x.shape[-1])
    return None, None, cotangent


ad.primitive_jvps[CALL], ad.primitive_transposes[CALL] = _jvp_rule, _transpose_rule
