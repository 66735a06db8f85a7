"""Vectorises the operations that a Python loop repeats, as in `sum(norm(x[g]) for g in groups)`.

Such a loop leaves a copy of its body in the jaxpr for each iteration, and the time to analyse and
compile grows with their number. Here the equations that have the same role become one equation
under `vmap`, and a long chain of additions becomes one sum. Two equations have the same role if
they are computed in the same way, up to their data, and their results are used in the same way.
"""

import collections
import itertools
from collections.abc import Hashable, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.extend import core

from jaspal._backend import jaxprs, xp
from jaspal._backend.tree import Tree
from jaspal._tracing import degree, kinks
from jaspal._tracing.patterns import shape_of

MANY = 8  # fewer repetitions than this compile as fast without vectorisation
_VECTORISED = degree.LINEAR | frozenset(
    "abs div dot_general hypot integer_pow lt max min mul pow relu sqrt square".split()  # noqa: SIM905
)


class _Step(NamedTuple):
    """An equation with its operands. A chain of additions is its last equation, with every term."""

    eqn: core.JaxprEqn
    operands: list[Tree]

    @property
    def is_long(self) -> bool:
        """Whether the step adds or joins many arrays of one shape."""
        joins = self.eqn.primitive.name in ("add", "concatenate", "stack", "join_pieces")
        return joins and len(self.operands) >= MANY and len(set(map(shape_of, self.operands))) == 1


def _steps(jaxpr: core.Jaxpr) -> list[_Step]:
    """The equations, with each long chain of additions as one step."""
    operands = [*jaxpr.outvars, *(v for eqn in jaxpr.eqns for v in eqn.invars)]
    uses = collections.Counter(kinks.variables(operands))
    sums = {
        eqn.outvars[0]: eqn
        for eqn in jaxpr.eqns
        if eqn.primitive is lax.add_p and len(set(map(shape_of, eqn.invars))) == 1
    }
    steps, absorbed = [], set[object]()
    for eqn in reversed(jaxpr.eqns):
        if absorbed.intersection(eqn.outvars):
            continue
        terms, inner = list[object](), list[object]()
        pending = list(eqn.invars) if sums.keys() & eqn.outvars else []
        while pending:
            if isinstance(v := pending.pop(), core.Literal):
                terms += [v] if v.val != 0 else []
            elif v in sums and uses[v] == 1:
                inner.append(v)
                pending += sums[v].invars
            else:
                terms.append(v)
        absorbed.update(inner if len(terms) >= MANY else ())
        steps.append(_Step(eqn, terms[::-1] if len(terms) >= MANY else list(eqn.invars)))
    return steps[::-1]


def _is_window(eqn: core.JaxprEqn) -> bool:
    """Whether an equation is a slice without strides, whose start can be treated as data."""
    return eqn.primitive is lax.slice_p and set(eqn.params["strides"] or ()) <= {1}


def _operation(step: _Step) -> Hashable:
    """A key that is equal for steps that can run under one `vmap`."""
    eqn = step.eqn
    if step.is_long or (name := kinks.name(eqn)) not in _VECTORISED:
        return id(eqn)
    if _is_window(eqn):
        return name, shape_of(eqn.outvars[0])
    if name in ("hypot", "relu"):
        return name
    # An exponent stays a literal, since the degree and the norms are read from it.
    exponent = str(getattr(eqn.invars[-1], "val", None)) if name == "pow" else None
    return name, eqn.ctx, exponent, kinks.parameters(eqn)


def _groups(jaxpr: core.Jaxpr) -> list[list[_Step]]:
    """The steps, grouped by role, in an order in which the groups can be evaluated."""
    steps, numbers = (
        _steps(jaxpr),
        collections.defaultdict[Hashable, int](itertools.count().__next__),
    )
    origins: dict[object, Hashable] = dict.fromkeys(jaxpr.invars, "input")
    computed = []
    for step in steps:
        sources = [None if isinstance(v, core.Literal) else origins.get(v) for v in step.operands]
        types = [(shape_of(v), v.aval.dtype) for v in step.operands]
        computed.append(number := numbers[_operation(step), tuple(sources), tuple(types)])
        origins |= {v: (number, k) for k, v in enumerate(step.eqn.outvars)}

    users = collections.defaultdict[object, set[int]](set)
    groups = collections.defaultdict[tuple[int, int], list[_Step]](list)
    for step, number in zip(steps[::-1], computed[::-1], strict=True):
        use = numbers[kinks.name(step.eqn), tuple(frozenset(users[v]) for v in step.eqn.outvars)]
        for v in kinks.variables(step.operands):
            users[v].add(use)
        groups[number, use].append(step)
    # A step has a higher number than the steps that compute its operands.
    return [groups[key][::-1] for key in sorted(groups)]


class _Values:
    """The values of the variables. The result of a vectorised step is a row of a batch."""

    def __init__(self, single: dict[object, Array]) -> None:
        self.single = single
        self.batches: list[Array] = []
        self.rows: dict[object, tuple[int, int]] = {}  # the index of the batch, and of the row

    def read(self, v: Tree) -> Array:
        if isinstance(v, core.Literal):
            return v.val
        if v not in self.single:
            batch, row = self.rows[v]
            self.single[v] = lax.index_in_dim(self.batches[batch], row, keepdims=False)
        return self.single[v]

    def stacked(self, atoms: Sequence[Tree]) -> Array:
        """The values along a new first axis, by a few operations for each batch that holds some."""
        places = [
            (-1, 0) if isinstance(v, core.Literal) else self.rows.get(v, (-1, 0)) for v in atoms
        ]
        batch_of, row_of = np.array(places, np.int32).T
        parts = []
        for batch in np.unique(batch_of):
            members = np.flatnonzero(batch_of == batch)
            if batch >= 0:
                parts.append(_take(self.batches[batch], row_of[members]))
                continue
            own = [self.read(atoms[k]) for k in members.tolist()]
            stack: Tree = jnp.stack if any(map(xp.in_jax, own)) else np.array
            parts.append(stack(own, dtype=atoms[0].aval.dtype))
        order = np.argsort(np.argsort(batch_of, kind="stable")).astype(np.int32)
        return _take(jnp.concatenate(parts), order) if parts[1:] else parts[0]

    def run(self, step: _Step) -> None:
        eqn = step.eqn
        if not step.is_long:
            inputs = list(map(self.read, step.operands))
            outputs = jaxprs.apply(eqn.primitive, eqn.params, eqn.ctx, inputs)
        elif eqn.primitive is lax.add_p:
            outputs = [lax.reduce_sum(self.stacked(step.operands), (0,))]
        else:
            shape = shape_of(eqn.outvars[0])
            axis = eqn.params.get("dimension", eqn.params.get("axis", len(shape) - 1))
            outputs = [jnp.moveaxis(self.stacked(step.operands), 0, axis).reshape(shape)]
        self.single |= zip(eqn.outvars, outputs, strict=True)

    def run_together(self, steps: list[_Step]) -> None:
        eqn, is_window = steps[0].eqn, _is_window(steps[0].eqn)
        columns = list(zip(*(step.operands for step in steps), strict=True))
        axes = [None if all(_is_same(v, column[0]) for v in column) else 0 for column in columns]
        inputs = [
            self.read(column[0]) if axis is None else self.stacked(column)
            for column, axis in zip(columns, axes, strict=True)
        ]
        starts = [step.eqn.params["start_indices"] if is_window else () for step in steps]

        def one(inputs: list[Array], start: Tree) -> Sequence[Array]:
            if is_window:
                shape = shape_of(eqn.outvars[0])
                return [lax.dynamic_slice(inputs[0], start, shape, allow_negative_indices=False)]
            return jaxprs.apply(eqn.primitive, eqn.params, eqn.ctx, inputs)

        for k, batch in enumerate(jax.vmap(one, (axes, 0))(inputs, np.array(starts, np.int32))):
            self.rows |= {s.eqn.outvars[k]: (len(self.batches), i) for i, s in enumerate(steps)}
            self.batches.append(batch)


def _is_same(a: Tree, b: Tree) -> bool:
    are_literals = isinstance(a, core.Literal) and isinstance(b, core.Literal)
    return np.asarray(a.val).tobytes() == np.asarray(b.val).tobytes() if are_literals else a is b


def _take(batch: Array, rows: Tree) -> Array:
    if np.array_equal(rows, np.arange(len(batch))):
        return batch
    return jnp.asarray(batch).at[rows].get(mode="promise_in_bounds", wrap_negative_indices=False)


def vectorised(closed: Tree, inputs: Sequence[Array]) -> list[Array]:
    """Evaluate a jaxpr that has no effects, with its repeated operations vectorised."""
    jaxpr, constants = jaxprs.opened(closed)
    given = zip((*jaxpr.constvars, *jaxpr.invars), (*constants, *inputs), strict=True)
    values = _Values(dict(given))
    for steps in _groups(jaxpr):
        if steps[1:]:
            values.run_together(steps)
        else:
            values.run(steps[0])
    return list(map(values.read, jaxpr.outvars))
