"""A user's function as a pytree: its arithmetic is static and its arrays are leaves.

Closed-over arrays become data of the compiled solve, so they can be batched and
differentiated, and do not slow compilation. Two functions that trace to the same
operations compare equal, so a `lambda` written inside a loop compiles once.
"""

import weakref
from collections.abc import Callable, Hashable
from typing import Any

import jax
import numpy as np
from jax.extend import core

from jaspal import _tree
from jaspal._tree import Tree


class _Program:
    """A jaxpr that is hashed by its structure. Its constants are passed in."""

    def __init__(self, closed: Any, output: Tree) -> None:
        self.jaxpr = closed.jaxpr
        self.output = output
        self._key = (_structure(self.jaxpr), jax.tree.structure(output))
        self._hash = hash(self._key)

    def __hash__(self) -> int:
        return self._hash

    def __eq__(self, other: object) -> bool:
        return self is other or (isinstance(other, _Program) and self._key == other._key)


def _structure(jaxpr: Any) -> Hashable:
    names: dict[Any, int] = {}

    def atom(v: Any) -> Hashable:
        if isinstance(v, core.Literal):
            return np.asarray(v.val).tobytes(), v.aval
        return names.setdefault(v, len(names)), v.aval

    inputs = tuple(map(atom, (*jaxpr.constvars, *jaxpr.invars)))
    steps = tuple(
        (e.primitive, _parameter(tuple(e.params.items())), *map(atom, (*e.invars, *e.outvars)))
        for e in jaxpr.eqns
    )
    return inputs, steps, tuple(map(atom, jaxpr.outvars))


def _parameter(value: Any) -> Hashable:
    """What is not understood compares by identity, which at worst compiles again."""
    if isinstance(value, core.ClosedJaxpr | core.Jaxpr):
        constants = tuple(map(id, getattr(value, "consts", ())))
        return _structure(getattr(value, "jaxpr", value)), constants
    if isinstance(value, tuple | list):
        return tuple(map(_parameter, value))
    try:
        hash(value)
    except TypeError:
        return id(value)
    return value


class Closure(_tree.Node):
    """A traced function. `constants` are what it closed over, `bound` its last arguments."""

    _data = ("constants", "bound")
    _static = ("program",)

    def __init__(self, program: _Program, constants: list[Any], bound: list[Any]) -> None:
        self.program, self.constants, self.bound = program, constants, bound

    @property
    def output(self) -> Tree:
        """The shapes and dtypes of the result."""
        return self.program.output

    def __call__(self, *inputs: Tree) -> Tree:
        flat = jax.tree.leaves(inputs) + self.bound
        out = jax.core.eval_jaxpr(self.program.jaxpr, self.constants, *flat)
        return jax.tree.unflatten(jax.tree.structure(self.output), out)


_traces: weakref.WeakKeyDictionary[Any, dict[Hashable, Any]] = weakref.WeakKeyDictionary()


def _environment(function: Any) -> list[Any]:
    """The values of the names that a function reads, to notice when one is rebound."""
    code = getattr(function, "__code__", None)
    if code is None:
        return []
    values = [function.__globals__.get(name) for name in code.co_names]
    for cell in function.__closure__ or ():
        try:
            values.append(cell.cell_contents)
        except ValueError:  # not assigned yet
            values.append(None)
    return [value for value in values if value is not function]


def _is_number(leaf: Any) -> bool:
    return isinstance(leaf, jax.Array | np.ndarray | np.number | float | complex)


def _is_number_or_int(leaf: Any) -> bool:
    return _is_number(leaf) or type(leaf) is int


def convert(function: Callable[..., Tree], inputs: tuple[Tree, ...], args: Tree = ()) -> Closure:
    """Trace `function(*inputs, *args)`; the result takes `inputs` alone.

    Python integers in `args` are data, unless the function needs their values to trace.
    """
    if any(type(leaf) is int for leaf in jax.tree.leaves(args)):
        try:
            return _convert(function, inputs, args, _is_number_or_int)
        except (TypeError, IndexError):
            pass
    return _convert(function, inputs, args, _is_number)


def _convert(
    function: Callable[..., Tree],
    inputs: tuple[Tree, ...],
    args: Tree,
    is_data: Callable[[Any], bool],
) -> Closure:
    leaves, structure = _tree.flatten(args)
    bound = [leaf for leaf in leaves if is_data(leaf)]
    flat, input_structure = _tree.flatten(inputs)
    shapes = [jax.ShapeDtypeStruct(leaf.shape, leaf.dtype) for leaf in flat]

    def call(flat: list[Any], data: list[Any]) -> Tree:
        rest = iter(data)
        filled = [next(rest) if is_data(leaf) else leaf for leaf in leaves]
        with jax.default_matmul_precision("highest"):
            return function(*input_structure.unflatten(flat), *structure.unflatten(filled))

    kinds = tuple(jax.typeof(leaf) if is_data(leaf) else leaf for leaf in leaves)
    key = (input_structure, tuple(shapes), structure, kinds, jax.dtypes.canonicalize_dtype(float))
    try:
        known = _traces.setdefault(function, {})
        seen, program, constants = known.get(key, (None, None, None))
    except TypeError:  # unhashable, so traced at every call
        known, key, seen = {}, None, None  # type: ignore[assignment]
    if seen is None or list(map(id, seen)) != list(map(id, _environment(function))):
        closed, output = jax.make_jaxpr(call, return_shape=True)(shapes, bound)
        program, constants = _Program(closed, output), list(closed.consts)
        if not _tree.is_traced(constants):
            known[key] = _environment(function), program, constants
    return Closure(program, constants, bound)
