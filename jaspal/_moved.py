"""Aliases for the module names that stored pickles refer to, so that those pickles load."""

import importlib
import sys

# From the module name in a pickle to the module that defines its classes.
MOVED = {
    "jaspal._drivers.python": "jaspal._run.plain",
    "jaspal._drivers.solution": "jaspal._core.solution",
    "jaspal._method.options": "jaspal._core.options",
    "jaspal._method.python_driver": "jaspal._run.plain",
    "jaspal._method.solution": "jaspal._core.solution",
    "jaspal._method.state": "jaspal._core.solution",
    "jaspal._method.status": "jaspal._core.status",
    "jaspal._verdict.status": "jaspal._core.status",
}


def register() -> None:
    """Make each aliased name importable."""
    for old, new in MOVED.items():
        sys.modules[old] = importlib.import_module(new)
