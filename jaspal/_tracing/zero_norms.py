"""The derivatives of a function at a point where a norm in it is 0, yet it is differentiable.

‖v‖·v and ‖v‖² are differentiable at v = 0, but the chain rule multiplies 0 by the infinite
derivative of the square root, and gives NaN. Write the function as F(x) = G(x, n), with n = √s and
s(x) = 0. If

1. the gradient of s is 0 at x, so that n = O(‖dx‖), and
2. G(x, n) − G(x, 0) = O(n²), and G divides by nothing that vanishes with n,

then F is differentiable at x. Its derivatives are then taken with √(s + δ²) in place of √s, where
the shift δ is near the fourth root of the least normal number. They are in error by O(δ), and this
holds for the Hessian of ‖v‖² too. Where the conditions fail, as for ‖v‖ itself, the derivatives are
those of JAX. The value is never changed.
"""

import functools
import itertools
import operator
from collections.abc import Iterator

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero
from jax.extend.core import get_opaque_trace_state

from jaspal._backend import tree, xp
from jaspal._tracing.closure import Closure
from jaspal._tracing.program import Values

# Condition 2 is tested by comparing ∂G/∂n at n = δ and at this multiple of δ.
LARGER_SHIFT = 16
# The factor by which ∂G/∂n at δ may exceed proportionality to n. A smaller factor risks a NaN
# derivative at a differentiable point, and a larger one a finite derivative at a nonsmooth point.
PROPORTIONALITY_MARGIN = 1.01
# The next three constants are exponents of the least normal number.
SHIFT_EXPONENT = 1 / 4  # gives δ
DIVISOR_EXPONENT = 1 / 6  # a divisor below this power, which is far above δ, counts as vanishing
UNDERFLOW_EXPONENT = 0.65  # gives the allowance in ∂G/∂n for a nonzero v whose square underflows
# The norms whose inputs are the entries of a vector. `sqrt` and `pow` take a sum of squares.
_TAKE_ENTRIES = ("hypot", "abs")


def _tiny(v: Array, power: float) -> float:
    """A power of the least normal number of v's dtype."""
    return float(jnp.finfo(v.dtype).tiny) ** power


def _singular_entries(name: str, inputs: Values) -> Array:
    """The entries at which a primitive has no second derivative because its argument is 0."""
    at_zero = jnp.asarray(inputs[0]) == 0
    if name == "pow":
        return at_zero & (inputs[1] < 2) & (inputs[1] != 1)
    return at_zero & (inputs[1] == 0) if name == "hypot" else at_zero


def has_zero(function: Closure, x: Array) -> Array:
    """Whether a norm in the function is 0 at x.

    A flag cannot leave the trace of a loop, a branch or a checkpoint. There a zero norm is replaced
    by NaN, and detected in the result.
    """
    outermost, found = get_opaque_trace_state(), []

    def mark(name: str, inputs: Values) -> Values:
        if name == "div":
            return inputs
        if get_opaque_trace_state() == outermost:
            found.append(_singular_entries(name, inputs).any())
            return inputs
        return [jnp.where(_singular_entries(name, inputs), np.nan, inputs[0]), *inputs[1:]]

    marked = function.flat(x, mark)
    control_flow = function.program.operations & {"scan", "while", "cond", "remat2"}
    return functools.reduce(operator.or_, found, jnp.isnan(marked).any() if control_flow else xp.NO)


def vanishing_partials(function: Closure, x: Array, beside: Array) -> Array:
    """A mask of the variables whose partial derivatives vanish at x but not at `beside`.

    `beside` is a point near x. The mask is all false unless a norm is 0 at x. The derivatives are
    those of a pseudo-random combination of the results.
    """

    def weighted_sum(x: Array) -> Array:
        results = function.flat(x, functools.partial(_shifted, xp.YES))
        return xp.matmul(xp.pseudorandom(results, 13), results)

    values, (at_x, at_beside) = jax.vmap(jax.value_and_grad(weighted_sum))(jnp.stack([x, beside]))
    return (
        has_zero(function, x) & jnp.isfinite(values[1]) & (abs(at_x) < xp.eps(x) * abs(at_beside))
    )


def _shifted(multiple: Array, name: str, inputs: Values) -> Values:
    """An `Adjustment` that replaces each zero norm by `multiple`·δ."""
    if name == "div":
        return inputs
    shift = multiple.astype(inputs[0].dtype) * _tiny(inputs[0], SHIFT_EXPONENT)
    shift = shift if name in _TAKE_ENTRIES else shift * shift
    return [jnp.where(_singular_entries(name, inputs), inputs[0] + shift, inputs[0]), *inputs[1:]]


@jax.custom_jvp
def _stationary(v: Array, chosen: Array) -> Array:
    """The identity in v. At the `chosen` entries, a nonzero tangent becomes NaN."""
    return v


@_stationary.defjvp
def _stationary_jvp(primals: Values, tangents: Values) -> tuple[Array, Array]:
    return primals[0], jnp.where(primals[1] & (tangents[0] != 0), np.nan, tangents[0])


def _shifted_and_checked(
    multiple: Array, seeds: Iterator[int], name: str, inputs: Values
) -> Values:
    """`_shifted`, with a derivative of NaN where s is not stationary or a divisor vanishes."""
    if name == "div":
        divisor = jnp.asarray(inputs[1])
        return [inputs[0], _stationary(divisor, abs(divisor) <= _tiny(divisor, DIVISOR_EXPONENT))]
    at_zero = _singular_entries(name, inputs)
    first = jnp.broadcast_to(inputs[0], at_zero.shape)
    first = first if name in _TAKE_ENTRIES else _stationary(first, at_zero)
    # Each norm has its own shift, so that the nonsmooth terms of ‖u‖ − ‖v‖ do not cancel.
    factors = 1 + xp.pseudorandom(jnp.zeros(at_zero.size, multiple.dtype), next(seeds)) / 2
    return _shifted(multiple * factors.reshape(at_zero.shape), name, [first, *inputs[1:]])


def _is_differentiable(function: Closure, x: Array) -> tuple[Array, Array]:
    """Whether conditions 1 and 2 hold for every result, and the results without a shift."""

    def pushforward(multiple: Array, along_x: Array) -> tuple[Array, Array]:
        def F(x: Array, multiple: Array) -> Array:
            return function.flat(
                x, functools.partial(_shifted_and_checked, multiple, itertools.count())
            )

        return jax.jvp(F, (x, multiple), (along_x * xp.pseudorandom(x, 11), 1 - along_x))

    # Three derivatives in the shift, at 0, δ and `LARGER_SHIFT`·δ, and one derivative in x.
    multiples, along_x = np.array([[0, 1, LARGER_SHIFT, 1], [0, 0, 0, 1]], x.dtype)
    (exact, shifted, *_), (_, slope_near, slope_far, slope_in_x) = jax.vmap(pushforward)(
        multiples, along_x
    )
    # If G(x, n) − G(x, 0) = O(n²), then ∂G/∂n falls at least in proportion to n.
    allowance = _tiny(x, UNDERFLOW_EXPONENT)
    is_flat = abs(slope_near) <= PROPORTIONALITY_MARGIN * abs(slope_far) / LARGER_SHIFT + allowance
    # The shift may change the value by δ, plus a few rounding errors.
    is_continuous = abs(shifted - exact) <= _tiny(x, SHIFT_EXPONENT) + 4 * xp.eps(x) * abs(exact)
    return (is_flat & is_continuous & jnp.isfinite(slope_far + slope_in_x)).all(), exact


@jax.jit
def _needs_shift(function: Closure, x: Array) -> tuple[Array, Array]:
    """Whether a norm is 0 at a point where F is differentiable, and if so the unshifted F(x)."""
    unused = jnp.zeros(tree.size(function.output), x.dtype)
    return lax.cond(
        has_zero(function, x), lambda: _is_differentiable(function, x), lambda: (xp.NO, unused)
    )


@jax.custom_jvp
def value(function: Closure, x: Array) -> Array:
    """F(x), flattened, with the derivatives that the module docstring describes."""
    return function.flat(x)


@functools.partial(value.defjvp, symbolic_zeros=True)
def _value_jvp(
    primals: tuple[Closure, Array], tangents: tuple[Closure, Array]
) -> tuple[Array, Array]:
    needed, exact = _needs_shift(*lax.stop_gradient(primals))
    leaves, structure = tree.flatten(primals)
    nonzero_tangents = {
        k: tangent
        for k, tangent in enumerate(jax.tree.leaves(tangents))
        if not isinstance(tangent, SymbolicZero) and tangent.dtype != jax.dtypes.float0
    }

    def F(changed: dict[int, Array]) -> Array:
        function, x = structure.unflatten([changed.get(k, v) for k, v in enumerate(leaves)])
        return function.flat(x, functools.partial(_shifted, needed))

    shifted, tangent = jax.jvp(
        F, ({k: jnp.asarray(leaves[k]) for k in nonzero_tangents},), (nonzero_tangents,)
    )
    return shifted - jnp.where(needed, lax.stop_gradient(shifted) - exact, 0), tangent
