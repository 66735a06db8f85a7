"""Two derivatives in both modes, for a function that lacks some of them in JAX.

A `custom_vjp` has no forward mode, a `while_loop` no reverse mode, and a callback with a rule no
second derivative. The solver asks only for F(x) and F′(x)ᵀp, and differentiates those. Both are
parts of the gradient of L = ⟨p, F(x, θ)⟩ in z = (x, p, θ), with θ the function's data. So their
derivative is a product with the Hessian of L. Differences of gradients give that product, and it is
its own transpose.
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

from jaspal._base import program, tree, xp
from jaspal._base.closure import Closure
from jaspal._base.tree import Tree

FORWARD_VARIABLES = 2000  # a gradient by forward mode takes a pass for each
STEPS = 4  # tried for a difference, at most


class Mode(enum.Enum):
    """What JAX has."""

    BOTH = "both modes, twice"
    OVER_REVERSE = "reverse mode, and both modes over that"
    REVERSE = "only one derivative, in reverse mode"
    FORWARD = "only forward mode"

    @property
    def is_exact(self) -> bool:
        """Whether second derivatives need no differences."""
        return self in (Mode.BOTH, Mode.OVER_REVERSE)


_modes: weakref.WeakKeyDictionary[program.Program, Mode] = weakref.WeakKeyDictionary()


def flat(function: Closure, x: Array) -> Array:
    leaves = [jnp.asarray(leaf, x.dtype).ravel() for leaf in jax.tree.leaves(function(x))]
    return xp.concatenate(leaves)


def _pulled(function: Closure, x: Array, p: Array) -> tuple[Array, Array]:
    value, pull = jax.vjp(functools.partial(flat, function), x)
    return value, pull(p)[0]


def _second(function: Closure, x: Array, p: Array) -> tuple[Array, Array]:
    return jax.jvp(lambda x: _pulled(function, x, p), (x,), (x,))[1]


def _find(function: Closure, x: jax.ShapeDtypeStruct) -> Mode:
    p = jax.ShapeDtypeStruct((tree.size(function.output),), x.dtype)

    def failure(derivative: Callable[[Closure, Array, Array], Tree]) -> Exception | None:
        try:
            traced = jax.make_jaxpr(derivative)(function, x, p)
        except (TypeError, ValueError, NotImplementedError) as error:
            return error
        # JAX traces this, and refuses it only when it comes to compile.
        forward = "custom_lin" in program.operations(traced)
        return TypeError("a custom_vjp has no forward mode") if forward else None

    if (reason := failure(_second)) is None:
        return Mode.OVER_REVERSE if "custom_vjp_call" in function.program.operations else Mode.BOTH
    logging.getLogger("jaspal").info("Second derivatives come from differences: %s", reason)
    if (reason := failure(_pulled)) is None:
        return Mode.REVERSE
    jax.eval_shape(lambda f, x: jax.jvp(f, (x,), (x,)), function, x)  # or it has no derivative
    if x.size > FORWARD_VARIABLES:
        raise ValueError(
            f"it has only a forward derivative, which takes one pass for each of its {x.size} "
            f"variables; the limit is {FORWARD_VARIABLES}. Write its loops with lax.scan, or give "
            f"it a jax.custom_vjp. Reverse mode failed with: {reason}"
        ) from reason
    return Mode.FORWARD


def of(function: Closure, x: Array | jax.ShapeDtypeStruct) -> Mode:
    if function.program not in _modes:
        _modes[function.program] = _find(function, jax.ShapeDtypeStruct(x.shape, x.dtype))
    return _modes[function.program]


def value(function: Closure, x: Array) -> Array:
    """F(x), flattened."""
    if of(function, x) is Mode.BOTH:
        return flat(function, x)
    return _completed(function, x, jnp.zeros(tree.size(function.output), x.dtype))[0]


def value_and_pull(function: Closure, x: Array, p: Array) -> tuple[Array, Array]:
    """F(x) and F′(x)ᵀp."""
    return (_pulled if of(function, x) is Mode.BOTH else _completed)(function, x, p)


def _gradient(mode: Mode, F: Callable[[Tree], Array], at: Tree, p: Array) -> tuple[Array, Tree]:
    """The parts of ∇L for p and for the rest."""
    with jax.default_matmul_precision("highest"):  # a custom_vjp's rule is traced only now
        if mode is Mode.FORWARD:
            return F(at), jax.jacfwd(lambda at: xp.matmul(p, F(at)))(at)
        result, pull = jax.vjp(F, at)
        return result, pull(p)[0]


@functools.partial(jax.jit, static_argnums=0)
def _in_x(mode: Mode, function: Closure, x: Array, p: Array) -> tuple[Array, Array]:
    """Traced once, since such functions are often whole simulations."""
    return _gradient(mode, functools.partial(flat, function), x, p)


@jax.custom_jvp
def _completed(function: Closure, x: Array, p: Array) -> tuple[Array, Array]:
    return _in_x(of(function, x), function, x, p)


def _instantiated(tangent: Array | SymbolicZero) -> Array:
    return jnp.zeros(tangent.shape, tangent.dtype) if isinstance(tangent, SymbolicZero) else tangent


@functools.partial(_completed.defjvp, symbolic_zeros=True)
def _completed_jvp(
    primals: tuple[Closure, Array, Array], tangents: tuple[Closure, Array, Array]
) -> tuple[tuple[Array, Array], tuple[Array, Array]]:
    (function, x, p), mode = primals, of(*primals[:2])
    leaves, structure = tree.flatten(function)
    moving = {
        k: tangent
        for k, tangent in enumerate(jax.tree.leaves(tangents[0]))
        if not isinstance(tangent, SymbolicZero) and tangent.dtype != jax.dtypes.float0
    }
    dx, dp = map(_instantiated, tangents[1:])
    at = x, {k: jnp.asarray(leaves[k]) for k in moving}

    def F(at: tuple[Array, dict[int, Array]]) -> Array:
        return flat(structure.unflatten([at[1].get(k, v) for k, v in enumerate(leaves)]), at[0])

    def gradient(at: tuple[Array, dict[int, Array]], p: Array) -> tuple[Array, Tree]:
        if moving:
            return _gradient(mode, F, at, p)
        result, in_x = _in_x(mode, function, at[0], p)
        return result, (in_x, {})

    if mode is Mode.OVER_REVERSE:
        in_p, (in_x, _) = jax.jvp(gradient, (at, p), ((dx, moving), dp))[1]
    else:
        (t, unravel), point = ravel_pytree((dp, (dx, moving))), _last_derivative((at, p))

        def product(_: object, t: Array) -> Array:
            return _differences(gradient, *point, *unravel(t))

        # This is JAX's way to state a linear map with its transpose.
        in_p, (in_x, _) = unravel(lax.custom_linear_solve(lambda t: t, t, product, symmetric=True))
    return _completed(*primals), (in_p, in_x)


@jax.custom_jvp
def _last_derivative(at: Tree) -> Tree:
    return at


@_last_derivative.defjvp
def _refuse(*_: Tree) -> NoReturn:
    raise TypeError(
        "a second derivative of the solution needs third derivatives of its functions, and one of "
        "them has only a first derivative in JAX"
    )


class _Difference(NamedTuple):
    step: Array  # the next to try
    tried: Array
    lopsided: Array  # how much the two sides of the best so far disagree
    slope: Array


def _differences(
    gradient: Callable[[Tree, Array], Tree], at: Tree, p: Array, dp: Array, move: Tree
) -> Array:
    """The Hessian of L times (dp, move), flattened. The step shrinks until its two sides agree."""
    (z, unravel), d = ravel_pytree(at), ravel_pytree(move)[0]
    usual = xp.eps(p) ** (1 / 3)

    def attempt(best: _Difference) -> _Difference:
        sides = best.step * np.array([0, 1, -1, 0], p.dtype)
        here, ahead, behind, in_p = lax.map(
            lambda pair: ravel_pytree(gradient(unravel(z + xp.like(pair[0], d) * d), pair[1]))[0],
            (sides, jnp.stack([p, p, p, dp])),
        )
        ahead, behind, m = ahead - here, here - behind, len(p)
        gap, change = (xp.largest(v[m:] if v[m:].size else v) for v in (ahead - behind, ahead))
        lopsided = xp.like(jnp.where(gap == 0, 0, jnp.fmin(gap / change, np.inf)), p)
        # On the edge of the domain one side serves.
        slope = jnp.where(jnp.isfinite(ahead), ahead, behind)
        slope = (slope + jnp.where(jnp.isfinite(behind), behind, ahead)) / xp.like(2 * best.step, d)
        slope = slope.at[m:].add(in_p[m:])
        better = (lopsided < best.lopsided) | (best.tried == 0)
        return _Difference(
            best.step * jnp.clip(usual / lopsided, usual**0.5, 0.3),
            best.tried + 1,
            jnp.where(better, lopsided, best.lopsided),
            jnp.where(better, slope, best.slope),
        )

    step = usual / xp.like(xp.positive_or_one(xp.largest(d / jnp.maximum(abs(z), 1))), p)
    start = _Difference(step, xp.ZERO, xp.like(np.inf, p), jnp.zeros(len(p) + len(z), z.dtype))
    end = lax.while_loop(lambda s: (s.lopsided > 10 * usual) & (s.tried < STEPS), attempt, start)
    return end.slope
