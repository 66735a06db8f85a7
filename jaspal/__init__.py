"""Constrained nonconvex optimisation in JAX.

jaspal minimises a smooth f(x) plus a prox term h(x), subject to linear and nonlinear constraints.
Start with `solve`; the terms and sets are in `jaspal.prox`.
"""

from jaspal import _moved, prox
from jaspal._check import Check, check
from jaspal._core.options import Options
from jaspal._core.solution import History, Solution
from jaspal._core.status import Status
from jaspal._multistart import MultistartSolution, multistart
from jaspal._plot import plot
from jaspal._problem.constraints import Constraint, Penalty
from jaspal._problem.quadratic import Quadratic
from jaspal._run.plain import Interrupted
from jaspal._scipy.method import scipy_method
from jaspal._solve import solve

from jaspal import models  # isort: skip  (`models` is built on the names above)

_moved.register()

__version__ = "0.1.0"

__all__ = [
    "Check",
    "Constraint",
    "History",
    "Interrupted",
    "MultistartSolution",
    "Options",
    "Penalty",
    "Quadratic",
    "Solution",
    "Status",
    "check",
    "models",
    "multistart",
    "plot",
    "prox",
    "scipy_method",
    "solve",
]
