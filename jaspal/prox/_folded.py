"""The folded concave penalties MCP and SCAD.

Each is an l1 term plus a smooth concave function. The solver adds the concave part to f, so that
the term which remains is convex.
"""

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaspal._backend import pairs, xp
from jaspal._backend.kinds import Numbers
from jaspal._backend.tree import Tree
from jaspal._backend.xp import like, real_like
from jaspal.prox._norms import phase
from jaspal.prox._penalties import L1, domain_indicator, finite_weight
from jaspal.prox._term import Penalty, Rule, floating


def _clip(v: Array, upper: Array) -> Array:
    """v clipped to [0, upper]. Unlike that of `jnp.clip`, the derivative at v = 0 is 1."""
    return jnp.where(v < 0, 0, jnp.where(v < upper, v, upper))


@jax.custom_jvp
def _huber(x: Array, start: Array, length: Array) -> Array:
    """The integral of clip(t − start, 0, length) over t from 0 to |x|.

    This function is continuously differentiable although it is written with `abs`. Its custom
    derivative rule tells the analysis of traced programs to treat it as smooth.
    """
    slope = _clip(abs(x) - start, length)
    return slope * (abs(x) - start - slope / 2)


@_huber.defjvp
def _huber_jvp(primals: tuple[Array, ...], tangents: tuple[Array, ...]) -> tuple[Array, Array]:
    (x, start, length), (dx, d_start, d_length) = primals, tangents
    sign = jnp.where(x < 0, -1, jnp.ones_like(x))
    slope = _clip(sign * x - start, length)
    beyond = jnp.where(slope < length, 0, sign * x - start - length)
    return _huber(*primals), slope * (sign * dx - d_start) + beyond * d_length


@jax.custom_jvp
def _huber_of_modulus(z: Array, start: Array, length: Array) -> Array:
    """`_huber` of |z| for a complex z, with finite first and second derivatives at z = 0."""
    return _huber(abs(z), start, length)


@_huber_of_modulus.defjvp
def _huber_of_modulus_jvp(
    primals: tuple[Array, ...], tangents: tuple[Array, ...]
) -> tuple[Array, Array]:
    (z, start, length), (dz, d_start, d_length) = primals, tangents
    size = abs(z)
    slope = _clip(size - start, length)
    beyond = jnp.where(slope < length, 0, size - start - length)
    # The gradient is z·slope/|z|. Near 0 the function is |z|²/2 if `start` is 0, and otherwise 0.
    is_square = (start == 0) & (size < length)
    ratio = jnp.where(is_square, 1, slope / jnp.where(is_square | (slope == 0), 1, size))
    in_z = ratio * (z.conj() * dz).real
    return _huber_of_modulus(*primals), in_z - slope * d_start + beyond * d_length


class Folded(Penalty):
    """A folded concave penalty, summed over the entries of x, which may be complex.

    As a function of |xᵢ|, its slope is `weight` up to the knee at `_KNEE`·weight. The slope then
    falls linearly to 0 at gamma·weight, and the penalty is constant from there on.
    """

    _data = ("weight", "gamma")
    _separable = _takes_complex = True
    _KNEE: int  # the |xᵢ| at which the slope starts to fall, as a multiple of the weight
    gamma: Array

    def _rules(self, x: Tree = None) -> list[Rule]:
        text = f"`gamma` must be finite and greater than {self._KNEE}"
        return [
            *super()._rules(),
            Rule((self.gamma <= self._KNEE) | (self.gamma == jnp.inf), text, False),
        ]

    def _l1_part(self) -> L1:
        """The l1 part of the penalty.

        Where a traced gamma is invalid, the weight is set to −1, so that the solve still reports an
        invalid term.
        """
        broken = self._rules()[1].broken
        return L1._unflatten((), [xp.where(broken, -1, self.weight)])

    def _parameters(self, x: Array) -> tuple[Array, Array]:
        """The weight and gamma of each entry of x, with 0 in place of an infinite weight."""
        weight, gamma = (
            jnp.broadcast_to(real_like(v, x), x.shape) for v in (self.weight, self.gamma)
        )
        return finite_weight(weight), gamma

    def _concave(self, x: Array) -> Array:
        """The smooth concave part for each entry: the penalty minus weight·|xᵢ|."""
        weight, gamma = self._parameters(x)
        width = gamma - self._KNEE
        huber = _huber_of_modulus if pairs.is_complex(x) else _huber
        return -huber(x, self._KNEE * weight, width * weight) / width

    def _entry_values(self, x: Array) -> Array:
        """The penalty of each entry."""
        weight, gamma = self._parameters(x)
        size = jnp.where(abs(x) > gamma * weight, gamma * weight, abs(x))
        return weight * size + self._concave(size)

    def __call__(self, x: Tree) -> Array:
        x = floating(x)
        return self._entry_values(x).sum() + domain_indicator(
            jnp.broadcast_to(self.weight, x.shape), x
        )

    def _project(self, x: Array) -> Array:
        return jnp.where(jnp.broadcast_to(self.weight, x.shape) == jnp.inf, 0, x)

    def prox(self, x: Tree, step: ArrayLike = 1.0) -> Array:
        """The global minimiser over y of step·h(y) + ½‖y − x‖², which may be nonconvex.

        Each entry of the result is the minimiser on one of the three pieces of the penalty: linear,
        quadratic or constant.
        """
        x = self._project(floating(x))
        (weight, gamma), step = self._parameters(x), jnp.broadcast_to(real_like(step, x), x.shape)
        size, knee, width = abs(x), self._KNEE * weight, gamma - self._KNEE
        on_linear = _clip(size - step * weight, knee)
        on_constant = jnp.where(size > gamma * weight, size, gamma * weight)
        # The prox objective is convex if step < width. Otherwise the minimiser lies on the
        # linear or the constant piece, and the two objective values decide.
        curvature = jnp.where(step < width, 1 - step / width, 1)
        on_quadratic = knee + _clip((size - step * weight - knee) / curvature, width * weight)
        if_convex = jnp.where(
            on_linear < knee, on_linear, jnp.where(size > gamma * weight, size, on_quadratic)
        )
        linear_value, constant_value = (
            step * self._entry_values(y) + (y - size) ** 2 / 2 for y in (on_linear, on_constant)
        )
        shrunk = jnp.where(
            step < width,
            if_convex,
            jnp.where(constant_value < linear_value, on_constant, on_linear),
        )
        return phase(x) * like(shrunk, x)


class MCP(Folded):
    """Zhang's minimax concave penalty: Σᵢ p(xᵢ), where

        p(t) = weight·|t| − t²/(2·gamma)    if |t| ≤ gamma·weight,
        p(t) = gamma·weight²/2              otherwise.

    Args:
        weight: The slope at 0. It is nonnegative, and broadcasts to the shape of x. An infinite
            weight constrains its entry to be 0.
        gamma: Positive and finite, and broadcasts to the shape of x. The penalty tends to the l1
            penalty as gamma grows.
    """

    _KNEE = 0

    def __init__(self, weight: Numbers = 1.0, gamma: Numbers = 3.0) -> None:
        self._store(weight=weight, gamma=gamma)


class SCAD(Folded):
    """Fan and Li's smoothly clipped absolute deviation penalty: Σᵢ p(xᵢ), where

        p(t) = weight·|t|                                        if |t| ≤ weight,
        p(t) = weight·|t| − (|t| − weight)²/(2·(gamma − 1))      if weight < |t| ≤ gamma·weight,
        p(t) = (gamma + 1)·weight²/2                             otherwise.

    Args:
        weight: The slope at 0. It is nonnegative, and broadcasts to the shape of x. An infinite
            weight constrains its entry to be 0.
        gamma: Finite and greater than 1, and broadcasts to the shape of x. The penalty tends to the
            l1 penalty as gamma grows.
    """

    _KNEE = 1

    def __init__(self, weight: Numbers = 1.0, gamma: Numbers = 3.7) -> None:
        self._store(weight=weight, gamma=gamma)
