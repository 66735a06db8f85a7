"""Whether a Python function leaves marks: it stores, counts or prints as it is called.

Such a function must not be traced, even once: it would keep or show a tracer. So all that it can
reach by name is listed, and compared after a few calls.
"""

import collections
import functools
import gc
import sys
import types
from collections.abc import Iterator

LIBRARIES = frozenset(("numpy", "scipy", "jax", "jaxlib", *sys.stdlib_module_names))
OUTPUT = frozenset(("print", "write", "writerow", "info", "debug"))
LONG = 1000  # items, beyond which only the ends of a list are read
_CONTAINERS = (dict, list, tuple, set, collections.deque, functools.partial, types.MethodType)


def _is_library(module: object) -> bool:
    return module != "__main__" and str(module).partition(".")[0] in LIBRARIES


def _names(code: types.CodeType) -> Iterator[str]:
    yield from code.co_names
    for inner in code.co_consts:
        if isinstance(inner, types.CodeType):
            yield from _names(inner)


def _holds(thing: object) -> list[object]:
    if isinstance(thing, types.FunctionType):
        held: list[object] = [thing.__closure__, thing.__defaults__, thing.__kwdefaults__]
        names = [] if _is_library(thing.__module__) else list(_names(thing.__code__))
        named = [thing.__globals__.get(name) for name in names]
        modules = [m for m in named if isinstance(m, types.ModuleType)]
        named += [vars(m).get(k) for m in modules if not _is_library(m.__name__) for k in names]
        return [*held, vars(thing), *named]
    if isinstance(thing, type):
        return [] if _is_library(thing.__module__) else [*vars(thing).values(), *thing.__bases__]
    if isinstance(thing, list | tuple) and len(thing) > LONG:
        return [*thing[: LONG // 2], *thing[-LONG // 2 :]]
    if isinstance(thing, types.ModuleType):
        return []
    plain = isinstance(thing, (*_CONTAINERS, types.CellType, types.SimpleNamespace))
    if plain or not _is_library(type(thing).__module__):
        getattr(thing, "__dict__", None)  # which may not exist until it is asked for
        return gc.get_referents(thing)
    # A method such as `history.append`, or a function under a library's decorator.
    wrapped = ("__self__", "__wrapped__", "pyfunc") if callable(thing) else ()
    return [getattr(thing, name, None) for name in wrapped]


class Snapshot:
    def __init__(self, function: object) -> None:
        self.held: dict[int, tuple[object, list[object]]] = {}
        waiting = [function]
        while waiting:
            if id(thing := waiting.pop()) not in self.held:
                self.held[id(thing)] = thing, _holds(thing)
                waiting += self.held[id(thing)][1]

    def prints(self) -> bool:
        functions = (f for f, _ in self.held.values() if isinstance(f, types.FunctionType))
        own = (f for f in functions if not _is_library(f.__module__))
        return any(OUTPUT.intersection(_names(f.__code__)) for f in own)

    def has_changed(self) -> bool:
        pairs = ((_holds(thing), held) for thing, held in self.held.values())
        return any(list(map(id, now)) != list(map(id, then)) for now, then in pairs)
