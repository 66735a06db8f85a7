"""jaspal: min f(x) + h(x) under linear and nonlinear constraints, on JAX. Start with `solve`."""

from jaspal import _moved, prox
from jaspal._check import Check, check
from jaspal._drivers.python import Interrupted
from jaspal._drivers.solution import History, Solution
from jaspal._method.options import Options
from jaspal._multistart import MultistartSolution, multistart
from jaspal._plot import plot
from jaspal._problem.constraints import Constraint, Penalty
from jaspal._problem.quadratic import Quadratic
from jaspal._scipy.method import scipy_method
from jaspal._solve import solve
from jaspal._verdict.status import Status

from jaspal import models  # isort: skip  (it is built on the names above)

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
