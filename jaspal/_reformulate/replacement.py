"""Decides which entries of the kinks of a traced function the epigraph form can replace.

In this module a kink is an operation abs, max or min, or a norm that is marked as `squares.NORM`. A
maximum can be replaced by a variable t that lies above each of its pieces if, along every path from
the maximum to the function's result, a larger t is worse: it raises the objective, or moves a
constraint towards its bound. That cost must not level off. Otherwise t could stay far above its
pieces, at a point that is stationary in (x, t) but not in x. So a path may contain only these
supported operations, in float32 or float64:

- the operations of `degree.LINEAR`, and `mul`, `div` and `dot_general` with constant data;
- entries of other kinks that are themselves replaced.

The same holds for a norm. A kink with any other path to the result is left as it is.
"""

import functools
import math
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.extend import core

from jaspal._backend import jaxprs
from jaspal._tracing import degree, squares
from jaspal._tracing.kinks import MAX_OR_MIN_SIGN, name, variables

Values: TypeAlias = Sequence[Array]
Rule: TypeAlias = Callable[[core.JaxprEqn, Values], Values | None]

_SCALINGS = frozenset(("mul", "div", "dot_general"))


class Choice(NamedTuple):
    """The decision for one kink."""

    replaced: Array  # whether each entry is replaced by a variable
    binding: list[Array]  # for each array of `gaps`, the entries that must be nonnegative


class _Costs(NamedTuple):
    """For each entry of an array, whether an increase can be worse, and whether a decrease can."""

    rise: Array
    fall: Array

    def swapped(self) -> "_Costs":
        return _Costs(self.fall, self.rise)

    def joined(self, other: "_Costs") -> "_Costs":
        return _Costs(self.rise | other.rise, self.fall | other.fall)


def _abstract(v: object) -> jax.core.ShapedArray:
    return v.aval  # type: ignore[attr-defined]


def _is_float(v: object) -> bool:
    return str(getattr(_abstract(v), "dtype", None)) in ("float32", "float64")


def _zeros(v: object) -> Array:
    return jnp.zeros(_abstract(v).shape, _abstract(v).dtype)


def is_norm(eqn: core.JaxprEqn) -> bool:
    return eqn.primitive is squares.NORM


def _is_kink(eqn: core.JaxprEqn) -> bool:
    return is_norm(eqn) or name(eqn) in MAX_OR_MIN_SIGN


def _apply(eqn: core.JaxprEqn, inputs: Values) -> Values:
    if is_norm(eqn):
        return [jnp.sqrt(squares.sum_of_squares(*inputs))]
    return jaxprs.apply(eqn.primitive, eqn.params, eqn.ctx, inputs)


def _is_finite_factor(eqn: core.JaxprEqn, factor: Array) -> Array:
    """Whether multiplying by `factor`, or for `div` dividing by it, has a finite coefficient."""
    return abs(factor) > 0 if name(eqn) == "div" else jnp.isfinite(factor)


def shape(eqn: core.JaxprEqn) -> tuple[tuple[int, ...], np.dtype[np.generic]]:
    result = _abstract(eqn.outvars[0])
    return result.shape, result.dtype


def gaps(eqn: core.JaxprEqn, inputs: Values, t: Array) -> list[Array]:
    """For each piece of the kink, how far t lies above it (for a minimum, below it)."""
    axes, kind = eqn.params.get("axes", ()), name(eqn)
    pieces = [*inputs, *([-inputs[0]] if kind == "abs" else [0 * t] if kind == "relu" else [])]
    t = jnp.expand_dims(t, axes)
    return [t - piece if MAX_OR_MIN_SIGN[kind] > 0 else piece - t for piece in pieces]


class Graph:
    """The jaxpr of a function of one array x, whose calls of `jit` are already inlined.

    Attributes:
        kinks: the kinks whose paths to the result contain only supported operations. The signs
            along those paths depend on the data, and are examined by `choices`.
        dependent: the jaxpr variables that depend on x.
        nonlinear: the jaxpr variables that are not known to be piecewise affine in x.
        opaque: the results of the unsupported operations that depend on x.
    """

    def __init__(self, function: Callable[[Array], Array], x: jax.ShapeDtypeStruct) -> None:
        closed = jax.make_jaxpr(lambda x: function(x))(x)
        self.jaxpr: core.Jaxpr = closed.jaxpr
        self.constants = dict(zip(self.jaxpr.constvars, closed.consts, strict=True))
        self.dependent, self.nonlinear = set[object](self.jaxpr.invars), set[object]()
        self.opaque: list[object] = []
        for eqn in self.jaxpr.eqns:
            if any(map(self.depends_on_x, eqn.invars)) and not self._tests_data(eqn):
                self.dependent.update(eqn.outvars)
                if not (is_supported := self._is_supported(eqn)):
                    self.opaque += eqn.outvars
                if not is_supported or self.has_nonlinear_input(eqn):
                    self.nonlinear.update(eqn.outvars)
        self.kinks = [] if self.jaxpr.effects else list(self._replaceable())[::-1]

    def depends_on_x(self, v: object) -> bool:
        return not isinstance(v, core.Literal) and v in self.dependent

    def has_nonlinear_input(self, eqn: core.JaxprEqn) -> bool:
        """Whether an input is not known to be piecewise affine in x."""
        return not self.nonlinear.isdisjoint(variables(eqn.invars))

    def _tests_data(self, eqn: core.JaxprEqn) -> bool:
        """Whether the operation is a test for NaN or infinity whose result is independent of x.

        A piecewise affine array is NaN or infinite only where its data make it so, whatever x is.
        """
        is_nan = name(eqn) == "ne" and eqn.invars[0] is eqn.invars[1]
        return (is_nan or name(eqn) == "is_finite") and not self.has_nonlinear_input(eqn)

    def _is_supported(self, eqn: core.JaxprEqn) -> bool:
        """Whether the operation may lie on a path from a replaced kink to the result."""
        arrays = [*filter(self.depends_on_x, eqn.invars), *eqn.outvars]
        if not (eqn.outvars and all(map(_is_float, arrays))):
            return False
        if _is_kink(eqn):
            return True
        is_known = name(eqn) in _SCALINGS or name(eqn) in degree.LINEAR
        return is_known and degree.of_operation(eqn, list(map(self.depends_on_x, eqn.invars))) == 1

    def _replaceable(self) -> Iterator[core.JaxprEqn]:
        """The kinks that reach the result through supported operations only, last to first."""
        used, blocked = set(variables(self.jaxpr.outvars)), set[object]()
        for eqn in reversed(self.jaxpr.eqns):
            if not (used.intersection(eqn.outvars) and any(map(self.depends_on_x, eqn.outvars))):
                continue
            used.update(variables(eqn.invars))
            is_allowed = blocked.isdisjoint(eqn.outvars) and self._is_supported(eqn)
            if not is_allowed:
                blocked.update(variables(eqn.invars))
            elif _is_kink(eqn):
                yield eqn

    def run(
        self,
        x: Array,
        wanted: Sequence[object],
        known: dict[object, Array],
        rule: Rule | None = None,
    ) -> list[Array]:
        """Evaluate the `wanted` jaxpr variables at x, taking those in `known` as given.

        If `rule` returns values for an operation, those values replace the operation's results.
        """
        values = self.constants | {self.jaxpr.invars[0]: x} | known
        needed, steps = set(variables(wanted)), []
        for eqn in reversed(self.jaxpr.eqns):
            if any(v in needed and v not in values for v in eqn.outvars):
                needed.update(variables(eqn.invars))
                steps.append(eqn)

        def read(v: object) -> Array:
            return v.val if isinstance(v, core.Literal) else values[v]

        for eqn in reversed(steps):
            inputs = list(map(read, eqn.invars))
            outputs = (rule and rule(eqn, inputs)) or _apply(eqn, inputs)
            values |= zip(eqn.outvars, outputs, strict=True)
        return list(map(read, wanted))

    def _data_parts(self, wanted: Sequence[object]) -> list[Array]:
        """Evaluate the `wanted` variables with 0 for x and for each `opaque` result.

        A value can then be infinite only because of the data.
        """

        def rule(eqn: core.JaxprEqn, inputs: Values) -> Values | None:
            """A product with an infinite factor has no fixed sign, and counts as NaN."""
            if not (name(eqn) in _SCALINGS and self.depends_on_x(eqn.outvars[0])):
                return None
            k = int(self.depends_on_x(eqn.invars[0]))
            if not _is_float(eqn.invars[k]):
                return None
            factor = jnp.asarray(inputs[k], _abstract(eqn.invars[k]).dtype)
            factor = jnp.where(_is_finite_factor(eqn, factor), factor, math.nan)
            return _apply(eqn, [inputs[0], factor] if k else [factor, inputs[1]])

        known = {v: _zeros(v) for v in self.opaque}
        return self.run(_zeros(self.jaxpr.invars[0]), wanted, known, rule)

    def choices(self, above: Array, below: Array) -> list[Choice]:
        """Decide each kink, given which entries of the result are bounded above and which below.

        The `_Costs` are propagated backwards from the result. An objective counts as bounded above.
        """
        candidates = {eqn.outvars[0] for eqn in self.kinks}
        reached, steps = set[object](candidates), []
        for eqn in self.jaxpr.eqns:
            follows = reached.intersection(variables([*eqn.invars, *eqn.outvars]))
            if follows and self._is_supported(eqn):
                reached.update(eqn.outvars)
                steps.append(eqn)

        costs: dict[object, _Costs] = {self.jaxpr.outvars[0]: _Costs(above, below)}
        found: dict[object, Choice] = {}
        values = self._data_parts([v for eqn in steps for v in eqn.invars])
        for eqn in reversed(steps):
            inputs = [values.pop() for _ in eqn.invars][::-1]
            if costs.keys().isdisjoint(eqn.outvars):
                continue
            if eqn.outvars[0] in candidates:
                through = _through_norm if is_norm(eqn) else _through_kink
                found[eqn.outvars[0]], input_costs = through(eqn, inputs, costs[eqn.outvars[0]])
            for k, v in enumerate(eqn.invars):
                if self.depends_on_x(v) and v in reached:
                    own = (
                        input_costs[k] if _is_kink(eqn) else _through_linear(eqn, inputs, k, costs)
                    )
                    costs[v] = own.joined(costs[v]) if v in costs else own
        return [found[eqn.outvars[0]] for eqn in self.kinks]


def _unbroadcast(marks: Array, to: tuple[int, ...]) -> Array:
    """For each entry of an array of shape `to`, whether any of its broadcast copies is marked."""
    axes = [k for k, size in enumerate(to) if size == 1] if to else None
    return marks.any(axes).reshape(to)


def _through_kink(eqn: core.JaxprEqn, inputs: Values, costs: _Costs) -> tuple[Choice, list[_Costs]]:
    """The choice for a kink, and the costs of its inputs, from the costs of its result.

    If an entry is not replaced, no kink that feeds it may be replaced, so both directions count as
    a cost for its inputs. A piece that the data make −∞ in a maximum, or +∞ in a minimum, never
    determines the result and needs no constraint.
    """
    is_maximum, axes = MAX_OR_MIN_SIGN[name(eqn)] > 0, eqn.params.get("axes", ())
    outward, inward = costs if is_maximum else costs.swapped()
    matters = [gap != math.inf for gap in gaps(eqn, inputs, _zeros(eqn.outvars[0]))]
    has_piece = functools.reduce(jnp.logical_or, (piece.any(axes) for piece in matters))
    replaced = outward & ~inward & has_piece
    binding = [jnp.expand_dims(replaced, axes) & piece for piece in matters]

    input_costs = []
    for v, piece in zip(eqn.invars, matters, strict=False):
        is_used = jnp.expand_dims(outward | inward, axes) & piece
        either_way = is_used if name(eqn) == "abs" else jnp.expand_dims(inward, axes) & piece
        own = _Costs(*(_unbroadcast(c, _abstract(v).shape) for c in (is_used, either_way)))
        input_costs.append(own if is_maximum else own.swapped())
    return Choice(replaced, binding), input_costs


def _through_norm(eqn: core.JaxprEqn, inputs: Values, costs: _Costs) -> tuple[Choice, list[_Costs]]:
    """`_through_kink` for a norm, which has no `gaps`. With a negative weight it is no norm."""
    replaced = costs.rise & ~costs.fall
    for w in inputs[1:]:
        replaced &= ((w >= 0) & (w < math.inf)).all(-1)
    is_used = jnp.broadcast_to((costs.rise | costs.fall)[..., None], _abstract(eqn.invars[0]).shape)
    return Choice(replaced, []), [_Costs(is_used, is_used)]


def _through_linear(
    eqn: core.JaxprEqn, inputs: Values, k: int, costs: dict[object, _Costs]
) -> _Costs:
    """The costs of the k-th input of a linear operation, from those of its results."""

    def transposed_costs(inputs: Values) -> _Costs:
        """Propagate the costs by the transposed operation, whose coefficients must share a sign."""

        def operation(v: Array) -> Values:
            return list(_apply(eqn, [*inputs[:k], v, *inputs[k + 1 :]]))

        def marks(v: object, side: int) -> Array:
            return costs[v][side].astype(_abstract(v).dtype) if v in costs else _zeros(v)

        vjp = jax.vjp(operation, _zeros(eqn.invars[k]))[1]
        return _Costs(*(vjp([marks(v, side) for v in eqn.outvars])[0] != 0 for side in (0, 1)))

    if name(eqn) not in _SCALINGS:
        negates = name(eqn) == "neg" or (name(eqn) == "sub" and k == 1)
        return transposed_costs(inputs).swapped() if negates else transposed_costs(inputs)

    def scaled_by(chosen: Array) -> _Costs:
        """The costs for coefficients of 1 at the `chosen` entries of the data, and 0 elsewhere."""
        ones = chosen.astype(_abstract(eqn.invars[1 - k]).dtype)
        return transposed_costs([1 / ones if name(eqn) == "div" else ones] * 2)

    # A coefficient that is NaN or infinite counts with both signs.
    factor = jnp.asarray(inputs[1 - k]).astype(shape(eqn)[1])
    has_both = ~_is_finite_factor(eqn, factor)
    return scaled_by((factor > 0) | has_both).joined(scaled_by((factor < 0) | has_both).swapped())
