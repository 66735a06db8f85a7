"""The modules that stored pickles name, and where their classes are now."""

import importlib
import sys

MOVED = {
    "jaspal._method.solution": "jaspal._drivers.solution",
    "jaspal._method.status": "jaspal._verdict.status",
    "jaspal._method.python_driver": "jaspal._drivers.python",
}


def register() -> None:
    for old, new in MOVED.items():
        sys.modules[old] = importlib.import_module(new)
