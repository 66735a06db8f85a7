"""Detect whether a Python function has side effects: storing, counting or printing.

Such a function must not be traced, even once, since it would store or print a JAX tracer. So every
object that the function can reach by name is listed, and the list is compared after a few calls.
"""

import collections
import functools
import gc
import sys
import types
from collections.abc import Iterator

# The code of these packages is assumed to have no side effects, and is not searched.
LIBRARIES = frozenset(("numpy", "scipy", "jax", "jaxlib", *sys.stdlib_module_names))
OUTPUT_NAMES = frozenset(("print", "write", "writerow", "info", "debug"))
MAX_ITEMS = 1000  # the most items of a list or tuple that are read, half from each end
_CONTAINERS = (dict, list, tuple, set, collections.deque, functools.partial, types.MethodType)


def _is_library(module: object) -> bool:
    return module != "__main__" and str(module).partition(".")[0] in LIBRARIES


def _names(code: types.CodeType) -> Iterator[str]:
    """The global and attribute names that the code uses, including those in nested functions."""
    yield from code.co_names
    for inner in code.co_consts:
        if isinstance(inner, types.CodeType):
            yield from _names(inner)


def _references(thing: object) -> list[object]:
    """The objects that `thing` refers to directly, leaving out the internals of libraries."""
    if isinstance(thing, types.FunctionType):
        captured: list[object] = [thing.__closure__, thing.__defaults__, thing.__kwdefaults__]
        names = [] if _is_library(thing.__module__) else list(_names(thing.__code__))
        named = [thing.__globals__.get(name) for name in names]
        modules = [m for m in named if isinstance(m, types.ModuleType)]
        named += [vars(m).get(k) for m in modules if not _is_library(m.__name__) for k in names]
        return [*captured, vars(thing), *named]
    if isinstance(thing, type):
        return [] if _is_library(thing.__module__) else [*vars(thing).values(), *thing.__bases__]
    if isinstance(thing, list | tuple) and len(thing) > MAX_ITEMS:
        return [*thing[: MAX_ITEMS // 2], *thing[-MAX_ITEMS // 2 :]]
    if isinstance(thing, types.ModuleType):
        return []
    is_container = isinstance(thing, (*_CONTAINERS, types.CellType, types.SimpleNamespace))
    if is_container or not _is_library(type(thing).__module__):
        getattr(thing, "__dict__", None)  # Python may create `__dict__` only on first access.
        return gc.get_referents(thing)
    # A method such as `history.append`, or a function under a library's decorator.
    wrapped = ("__self__", "__wrapped__", "pyfunc") if callable(thing) else ()
    return [getattr(thing, name, None) for name in wrapped]


class Snapshot:
    """Every object that is reachable from a function, with the objects that each refers to."""

    def __init__(self, function: object) -> None:
        self.references: dict[int, tuple[object, list[object]]] = {}
        pending = [function]
        while pending:
            if id(thing := pending.pop()) not in self.references:
                self.references[id(thing)] = thing, _references(thing)
                pending += self.references[id(thing)][1]

    def prints(self) -> bool:
        """Whether a reachable function of the user's mentions one of the `OUTPUT_NAMES`."""
        functions = (f for f, _ in self.references.values() if isinstance(f, types.FunctionType))
        own = (f for f in functions if not _is_library(f.__module__))
        return any(OUTPUT_NAMES.intersection(_names(f.__code__)) for f in own)

    def has_changed(self) -> bool:
        """Whether any object refers to other objects than it did when the snapshot was taken."""
        pairs = ((_references(thing), references) for thing, references in self.references.values())
        return any(list(map(id, now)) != list(map(id, then)) for now, then in pairs)
