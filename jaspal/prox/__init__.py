"""Terms with a proximal operator (prox): sets, penalties and the user's own functions.

A term h has a value `h(x)` and a prox `h.prox(x, step)`, which is the minimiser over y of
step·h(y) + ½‖y − x‖². A set stands for its indicator function, which is 0 on the set and infinite
elsewhere, so the prox of a set is the Euclidean projection.

A term is a pytree. Its parameters, such as a weight or a radius, can be traced, batched and
differentiated.

The penalties, the balls, the spectral sets, `Custom` and `Projection` take complex arrays too. A
term that compares entries, such as `Box`, `Simplex` or a cone of vectors, refuses them.
"""

from jaspal.prox._balls import L1Ball, L2Ball, SecondOrderCone
from jaspal.prox._boxes import Box, NonNegative
from jaspal.prox._cones import ExponentialCone, PowerCone
from jaspal.prox._custom import Custom, Projection
from jaspal.prox._folded import MCP, SCAD
from jaspal.prox._log_det import NegativeLogDet
from jaspal.prox._manifolds import Sphere, Stiefel
from jaspal.prox._nuclear import NuclearNorm
from jaspal.prox._penalties import L1, GroupL1
from jaspal.prox._rank import Rank
from jaspal.prox._simplex import Simplex
from jaspal.prox._sparsity import L0, Cardinality, Complementarity
from jaspal.prox._spectral import Fantope, PSDCone, Spectraplex

__all__ = [
    "L0",
    "L1",
    "MCP",
    "SCAD",
    "Box",
    "Cardinality",
    "Complementarity",
    "Custom",
    "ExponentialCone",
    "Fantope",
    "GroupL1",
    "L1Ball",
    "L2Ball",
    "NegativeLogDet",
    "NonNegative",
    "NuclearNorm",
    "PSDCone",
    "PowerCone",
    "Projection",
    "Rank",
    "SecondOrderCone",
    "Simplex",
    "Spectraplex",
    "Sphere",
    "Stiefel",
]
