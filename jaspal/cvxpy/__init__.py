"""jaspal for CVXPY: a solver for `problem.solve`, and a problem as a layer in JAX."""

try:
    import cvxpy as _  # noqa: F401
except ModuleNotFoundError as error:
    if error.name != "cvxpy":
        raise
    raise ModuleNotFoundError(
        "jaspal.cvxpy needs CVXPY: install it with `pip install 'jaspal[cvxpy]'`", name="cvxpy"
    ) from None

from jaspal.cvxpy._layer import layer
from jaspal.cvxpy._solver import Solver

__all__ = ["Solver", "layer"]
