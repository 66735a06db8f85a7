"""What the conic terms add to a step of either method, in the units of `Matrix.cost`."""

from jaspal._cones.of_terms import is_conic
from jaspal.prox._compose import Stack
from jaspal.prox._cones import ExponentialCone, PowerCone, Shifted
from jaspal.prox._spectral import PSDCone, Triangles

ROTATION = 30  # for each entry of a vector that is taken to the frames, or projected in closed form
ROOT = 1000  # for each entry whose projection solves a scalar equation
DECOMPOSITION = 3  # times the cube of its order, for the eigenvectors of a matrix


def entries(stack: Stack) -> int:
    """The number of entries in conic terms."""
    return sum(v.size for term, v in zip(stack.terms, stack.layouts, strict=True) if is_conic(term))


def projections(stack: Stack) -> float:
    """The cost of one prox of each conic term."""
    cost = float(ROTATION * entries(stack))
    for term, layout in zip(stack.terms, stack.layouts, strict=True):
        shape = term.offset.shape if isinstance(term, Shifted) else layout.shapes[0]
        cone = term.cone if isinstance(term, Shifted) else term
        if isinstance(cone, ExponentialCone | PowerCone):
            cost += ROOT * layout.size
        elif isinstance(cone, PSDCone):
            cost += DECOMPOSITION * shape[-1] ** 3
        elif isinstance(cone, Triangles):
            cost += DECOMPOSITION * 2 * layout.size * (2 * shape[-1]) ** 0.5
    return cost
