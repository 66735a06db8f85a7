"""Whether the working-set method is worthwhile for a problem, and how large a set may be."""

from jaspal._backend import placement, tree
from jaspal._core.options import Options
from jaspal._problem import intervals, scaling
from jaspal._problem.objectives import QuadraticForm
from jaspal._problem.problem import Problem
from jaspal._reformulate.folded_penalties import Unfolded
from jaspal._working_set import columns
from jaspal._working_set.columns import Columns

# The least cost of a gradient for which working sets are used. The unit is the time of one entry of
# a dense matrix-vector product.
MIN_GRADIENT_COST = 4_000_000
MAX_HESSIAN_COST = 30  # the most that the Hessians of one round may cost, in gradients
MIN_SIZE = 256  # working sets are not used if they must have fewer variables than this
MAX_TRACED_SIZE = 1024  # the largest set in a traced program, where every set has the same size


class Working(tree.Node):
    """The plan to try working sets of at most `max_size` variables before any other method."""

    _data, _static = ("f",), ("max_size",)

    def __init__(self, f: Columns, max_size: int) -> None:
        self.f, self.max_size = f, max_size

    @property
    def reason(self) -> str:
        return f"working sets of up to {self.max_size} variables, while few variables are free"


def working_size(problem: Problem, options: Options, on_host: bool) -> int:
    """The size of the largest working set, or 0 if working sets are not to be used.

    A gradient of f must cost far more than an iteration of the interior method on a few hundred
    variables, and there must be few constraints.
    """
    (f, h, A, S, *_), (m, n) = problem, problem.A.shape
    suits = intervals.is_polyhedral(problem) and S.is_set and A.is_affine and not h.is_zero
    is_allowed = options.method == "auto" and options.newton
    if not (is_allowed and suits and f.costs()[0] >= MIN_GRADIENT_COST) or problem.kinks:
        return 0
    f = f.base if isinstance(f, Unfolded) else f
    # The Hessian of a function on k variables costs about k²/(12n) gradients. A round needs
    # about three Hessians, or one if f is quadratic.
    affordable = (
        n
        if isinstance(f, QuadraticForm)
        else (MAX_HESSIAN_COST * 12 * n / (1 if f.is_quadratic else 3)) ** 0.5
    )
    max_size = int(min(n / 2, affordable, scaling.DENSE_VARIABLES))
    max_size = max_size if on_host else min(max_size, MAX_TRACED_SIZE)
    return max_size if max_size >= MIN_SIZE >= 4 * (m + h.count_of_sums) else 0


def working(problem: Problem, options: Options, on_host: bool) -> Working | None:
    """The working-set plan, or None if the size or the form of the problem does not suit it."""
    max_size = working_size(problem, options, on_host) if on_host or placement.is_one_cpu() else 0
    found = columns.of(problem.f, problem.variables, on_host) if max_size else None
    return None if found is None else Working(found, max_size)
