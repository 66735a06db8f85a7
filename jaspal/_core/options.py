"""The choice of method."""

import math
from typing import Any, Literal, NamedTuple, Self, TypeAlias, get_args

import jax
from jax.typing import ArrayLike

from jaspal._backend import tree

Method: TypeAlias = Literal["auto", "aspal", "interior"]


class Constants(NamedTuple):
    """The parameters of AS-PAL that `Options.paper` takes and describes."""

    stepsize: ArrayLike
    penalty: ArrayLike
    lipschitz: ArrayLike
    grow_within: ArrayLike


def number(value: Any, name: str, above: float = 0, inclusive: bool = False) -> Any:
    """A scalar argument, checked against its lower limit unless it is traced."""
    if getattr(value, "shape", ()) != () or isinstance(value, str | bool):
        raise TypeError(f"`{name}` must be a number, not {value!r}")
    if isinstance(value, jax.core.Tracer):
        return value
    try:
        value = float(value)
    except (TypeError, ValueError):
        raise TypeError(f"`{name}` must be a number, not {value!r}") from None
    if math.isnan(value) or value < above or (value == above and not inclusive):
        limit = "at least" if inclusive else "greater than"
        raise ValueError(f"`{name}` must be {limit} {above}, not {value}")
    return value


class Options(tree.Node):
    """How to solve. `Options()` needs no constant of the problem.

    Args:
        method: "aspal" runs AS-PAL alone, and "interior" the interior method alone. "auto" chooses
            from the structure of the problem, and may run both. With "interior", `solve` raises
            ValueError if a term is neither polyhedral nor conic, or if no factorisation fits.
        scaling: rescale the variables, and normalise or whiten the rows of A.
        newton: allow the interior method, and Newton steps within AS-PAL. Their factorisations need
            memory. If false, AS-PAL takes only L-BFGS and proximal gradient steps, and uses
            Hessian-vector products only to scale the problem and to check the solution.
    """

    _data = ("_constants",)
    _static = ("method", "scaling", "newton")

    def __init__(
        self, *, method: Method = "auto", scaling: bool = True, newton: bool = True
    ) -> None:
        if method not in get_args(Method):
            raise ValueError(f'`method` must be "auto", "aspal" or "interior", not {method!r}')
        if method == "interior" and not newton:
            raise ValueError("the interior method takes Newton steps, so it needs `newton=True`")
        self.method, self.scaling, self.newton = method, bool(scaling), bool(newton)
        self._constants: Constants | None = None

    def __setstate__(self, state: dict[str, object]) -> None:
        """Load a pickle. One from an earlier version has no `method`."""
        vars(self).update({"method": "aspal" if state["_constants"] else "auto"} | state)

    @classmethod
    def paper(
        cls,
        stepsize: ArrayLike = 1.0,
        penalty: ArrayLike = 1.0,
        lipschitz: ArrayLike = 100.0,
        grow_within: ArrayLike = 75,
    ) -> Self:
        """AS-PAL as Sujanani and Monteiro ran it, with no scaling or acceleration.

        Args:
            stepsize: the first prox stepsize, λ̄.
            penalty: the first penalty parameter, c₁.
            lipschitz: the first curvature estimate of ADAP-FISTA, M₀ ≥ 1.
            grow_within: λ doubles after a subproblem that took at most this many iterations
                and did not halve it. With 0 it never grows, as in the paper's theory.
        """
        options = cls(method="aspal", scaling=False, newton=False)
        options._constants = Constants(
            number(stepsize, "stepsize"),
            number(penalty, "penalty"),
            number(lipschitz, "lipschitz", 1, inclusive=True),
            number(grow_within, "grow_within", inclusive=True),
        )
        return options

    def __repr__(self) -> str:
        if self._constants is None:
            method = "" if self.method == "auto" else f"method={self.method!r}, "
            return f"Options({method}scaling={self.scaling}, newton={self.newton})"
        return repr(self._constants).replace("Constants", "Options.paper", 1)
