"""First and second derivatives in both modes, for a function that lacks some of them in JAX.

A `custom_vjp` has no forward mode, a `while_loop` no reverse mode, and a callback with a custom
rule no second derivative. The solver asks only for F(x) and F′(x)ᵀp, and differentiates those. Both
are parts of the gradient of L = ⟨p, F(x, θ)⟩ in z = (x, p, θ), with θ the function's data. So their
derivative is a product with the Hessian of L. Finite differences of gradients give that product.
The Hessian is symmetric, so the same product serves as pushforward and as pullback.
"""

import enum
import functools
import logging
import weakref
from collections.abc import Callable
from typing import NamedTuple, NoReturn

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero
from jax.flatten_util import ravel_pytree

from jaspal._backend import jaxprs, tree, varying, xp
from jaspal._backend.tree import Tree
from jaspal._tracing import program, zero_norms
from jaspal._tracing.closure import Closure

MAX_FORWARD_VARIABLES = 2000  # a gradient by forward mode takes one pushforward for each variable
MAX_DIFFERENCE_STEPS = 4  # the most step sizes that are tried for one finite difference


class Mode(enum.Enum):
    """The derivatives that JAX itself can take of a function."""

    BOTH = "both modes, twice"
    OVER_REVERSE = "reverse mode, and both modes over that"
    REVERSE = "only one derivative, in reverse mode"
    FORWARD = "only forward mode"

    @property
    def is_exact(self) -> bool:
        """Whether second derivatives need no finite differences."""
        return self in (Mode.BOTH, Mode.OVER_REVERSE)


_modes: weakref.WeakKeyDictionary[program.Program, Mode] = weakref.WeakKeyDictionary()


def _value_and_pullback(function: Closure, x: Array, p: Array) -> tuple[Array, Array]:
    value, pullback = jax.vjp(function.flat, x)
    return value, pullback(varying.widened(p, varying.of(value)))[0]


def _second_derivative(function: Closure, x: Array, p: Array) -> tuple[Array, Array]:
    return jax.jvp(lambda x: _value_and_pullback(function, x, p), (x,), (x,))[1]


def _detect_mode(function: Closure, x: jax.ShapeDtypeStruct) -> Mode:
    """Find the mode by tracing each derivative and seeing which ones fail."""
    p = jax.ShapeDtypeStruct((tree.size(function.output),), x.dtype)

    def failure(derivative: Callable[[Closure, Array, Array], Tree]) -> Exception | None:
        try:
            traced = jax.make_jaxpr(derivative)(function, x, p)
        except (TypeError, ValueError, NotImplementedError) as error:
            return error
        # JAX traces forward mode through a `custom_vjp`, and refuses it only at compilation.
        forward = "custom_lin" in jaxprs.operations(traced)
        return TypeError("a custom_vjp has no forward mode") if forward else None

    if (reason := failure(_second_derivative)) is None:
        return Mode.OVER_REVERSE if "custom_vjp_call" in function.program.operations else Mode.BOTH
    logging.getLogger("jaspal").info("Second derivatives come from differences: %s", reason)
    if (reason := failure(_value_and_pullback)) is None:
        return Mode.REVERSE
    # This raises JAX's own error if the function has no forward mode either.
    jax.eval_shape(lambda f, x: jax.jvp(f, (x,), (x,)), function, x)
    if x.size > MAX_FORWARD_VARIABLES:
        raise ValueError(
            f"it has only a forward derivative, which takes one pass for each of its {x.size} "
            f"variables; the limit is {MAX_FORWARD_VARIABLES}. Write its loops with lax.scan, or "
            f"give it a jax.custom_vjp. Reverse mode failed with: {reason}"
        ) from reason
    return Mode.FORWARD


def of(function: Closure, x: Array | jax.ShapeDtypeStruct) -> Mode:
    """The mode of a function, cached for its `Program`."""
    if function.program not in _modes:
        _modes[function.program] = _detect_mode(function, varying.abstract(x))
    return _modes[function.program]


def value(function: Closure, x: Array) -> Array:
    """F(x), flattened."""
    if of(function, x) is not Mode.BOTH:
        return _completed(function, x, jnp.zeros(tree.size(function.output), x.dtype))[0]
    return zero_norms.value(function, x) if function.program.has_smooth_norms else function.flat(x)


def value_and_pullback(function: Closure, x: Array, p: Array) -> tuple[Array, Array]:
    """F(x) and F′(x)ᵀp."""
    if of(function, x) is not Mode.BOTH:
        return _completed(function, x, p)
    result, pullback = jax.vjp(functools.partial(value, function), x)
    return result, pullback(varying.widened(p, varying.of(result)))[0]


def _gradient(mode: Mode, F: Callable[[Tree], Array], at: Tree, p: Array) -> tuple[Array, Tree]:
    """∂L/∂p, which is F(at), and the gradient of L in `at`, which holds x and perhaps data."""
    with jax.default_matmul_precision("highest"):  # a custom_vjp's rule is traced only now
        if mode is Mode.FORWARD:
            return F(at), jax.jacfwd(lambda at: xp.matmul(p, F(at)))(at)
        result, pullback = jax.vjp(F, at)
        return result, pullback(p)[0]


@functools.partial(jax.jit, static_argnums=0)
def _in_x(mode: Mode, function: Closure, x: Array, p: Array) -> tuple[Array, Array]:
    """F(x) and F′(x)ᵀp. `jit` caches the trace, since F is often a whole simulation."""
    return _gradient(mode, function.flat, x, p)


@jax.custom_jvp
def _completed(function: Closure, x: Array, p: Array) -> tuple[Array, Array]:
    """F(x) and F′(x)ᵀp, with a derivative rule that works in both modes."""
    return _in_x(of(function, x), function, x, p)


def _instantiated(tangent: Array | SymbolicZero) -> Array:
    return jnp.zeros(tangent.shape, tangent.dtype) if isinstance(tangent, SymbolicZero) else tangent


@functools.partial(_completed.defjvp, symbolic_zeros=True)
def _completed_jvp(
    primals: tuple[Closure, Array, Array], tangents: tuple[Closure, Array, Array]
) -> tuple[tuple[Array, Array], tuple[Array, Array]]:
    (function, x, p), mode = primals, of(*primals[:2])
    leaves, structure = tree.flatten(function)
    data_tangents = {
        k: tangent
        for k, tangent in enumerate(jax.tree.leaves(tangents[0]))
        if not isinstance(tangent, SymbolicZero) and tangent.dtype != jax.dtypes.float0
    }
    dx, dp = map(_instantiated, tangents[1:])
    at = x, {k: jnp.asarray(leaves[k]) for k in data_tangents}

    def F(at: tuple[Array, dict[int, Array]]) -> Array:
        return structure.unflatten([at[1].get(k, v) for k, v in enumerate(leaves)]).flat(at[0])

    def gradient(at: tuple[Array, dict[int, Array]], p: Array) -> tuple[Array, Tree]:
        if data_tangents:
            return _gradient(mode, F, at, p)
        result, in_x = _in_x(mode, function, at[0], p)
        return result, (in_x, {})

    if mode is Mode.OVER_REVERSE:
        in_p, (in_x, _) = jax.jvp(gradient, (at, p), ((dx, data_tangents), dp))[1]
    else:
        (t, unravel), point = ravel_pytree((dp, (dx, data_tangents))), _last_derivative((at, p))

        def product(_: object, t: Array) -> Array:
            return _differences(gradient, *point, *unravel(t))

        # `custom_linear_solve` serves only to declare that `product` is linear and symmetric.
        in_p, (in_x, _) = unravel(lax.custom_linear_solve(lambda t: t, t, product, symmetric=True))
    return _completed(*primals), (in_p, in_x)


@jax.custom_jvp
def _last_derivative(at: Tree) -> Tree:
    """The identity, which raises a clear error if it is differentiated."""
    return at


@_last_derivative.defjvp
def _refuse(*_: Tree) -> NoReturn:
    raise TypeError(
        "a second derivative of the solution needs third derivatives of its functions, and one of "
        "them has only a first derivative in JAX"
    )


class _Difference(NamedTuple):
    """The state of the search for a good finite-difference step."""

    step: Array  # the step size to try next
    tried: Array  # the number of step sizes tried
    asymmetry: Array  # the least relative gap so far between the forward and backward differences
    estimate: Array  # the Hessian product at the step with that gap


def _differences(
    gradient: Callable[[Tree, Array], Tree], at: Tree, p: Array, dp: Array, direction: Tree
) -> Array:
    """The Hessian of L times (dp, direction), flattened, by central differences.

    The step shrinks until the forward and backward differences agree. L is linear in p, so the term
    in dp needs no difference.
    """
    (z, unravel), d = ravel_pytree(at), ravel_pytree(direction)[0]
    default_step = xp.eps(p) ** (1 / 3)

    def attempt(best: _Difference) -> _Difference:
        offsets = best.step * np.array([0, 1, -1, 0], p.dtype)
        centre, ahead, behind, in_p = lax.map(
            lambda pair: ravel_pytree(gradient(unravel(z + xp.like(pair[0], d) * d), pair[1]))[0],
            (offsets, jnp.stack([p, p, p, dp])),
        )
        ahead, behind, m = ahead - centre, centre - behind, len(p)
        gap, change = (xp.largest(v[m:] if v[m:].size else v) for v in (ahead - behind, ahead))
        asymmetry = xp.like(jnp.where(gap == 0, 0, jnp.fmin(gap / change, np.inf)), p)
        # On the boundary of the domain, use the one-sided difference that is finite.
        estimate = jnp.where(jnp.isfinite(ahead), ahead, behind)
        estimate = (estimate + jnp.where(jnp.isfinite(behind), behind, ahead)) / xp.like(
            2 * best.step, d
        )
        estimate = estimate.at[m:].add(in_p[m:])
        better = (asymmetry < best.asymmetry) | (best.tried == 0)
        return _Difference(
            best.step * jnp.clip(default_step / asymmetry, default_step**0.5, 0.3),
            best.tried + 1,
            jnp.where(better, asymmetry, best.asymmetry),
            jnp.where(better, estimate, best.estimate),
        )

    step = default_step / xp.like(xp.positive_or_one(xp.largest(d / jnp.maximum(abs(z), 1))), p)
    start = _Difference(step, xp.ZERO, xp.like(np.inf, p), jnp.zeros(len(p) + len(z), z.dtype))
    end = lax.while_loop(
        lambda s: (s.asymmetry > 10 * default_step) & (s.tried < MAX_DIFFERENCE_STEPS),
        attempt,
        start,
    )
    return end.estimate
