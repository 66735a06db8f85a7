"""A parametrised CVXPY problem as a JAX function.

CVXPY compiles a DPP problem to tensors that give its data as linear maps of the parameters. Data
that no parameter reaches stay on the host, so a batch shares them and their zeros are known.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import cvxpy
import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse
from cvxpy.reductions.cvx_attr2constr import lower_value, recover_value_for_leaf
from cvxpy.reductions.solvers.solving_chain import SolvingChain
from jax import Array
from jax.experimental.sparse import BCOO
from jax.typing import ArrayLike

from jaspal._base import xp
from jaspal._base.blas import Host
from jaspal._base.kinds import MatrixLike
from jaspal._base.tree import Tree
from jaspal._problem.quadratic import Quadratic
from jaspal._solve import solve
from jaspal.cvxpy import _conic
from jaspal.cvxpy._solver import SHARED_OPTIONS, Solver

DENSE = 200_000  # entries, up to which a matrix is dense
OPTIONS = *SHARED_OPTIONS, "smoothing", "verbose"


class _Entries(NamedTuple):
    """Of a matrix. Their values are `tensor` times the parameters, followed by a 1."""

    rows: Host
    columns: Host
    tensor: Host
    shape: tuple[int, int]

    @staticmethod
    def of(tensor: Host, shape: tuple[int, int]) -> "_Entries":
        """From a tensor with a row for each entry, column by column."""
        coo = scipy.sparse.coo_array(tensor)
        places, slots = np.unique(coo.row[coo.data != 0], return_inverse=True)
        entries = coo.data[coo.data != 0], (slots, coo.col[coo.data != 0])
        used = scipy.sparse.csr_array(entries, (len(places), coo.shape[1]))
        columns, rows = np.divmod(places, max(shape[0], 1))
        return _Entries(rows, columns, used, shape)

    def part(self, rows: Host, columns: range) -> "_Entries":
        """Row −1 is one of zeros."""
        renamed = np.full(self.shape[0] + 1, -1)
        renamed[rows] = np.arange(len(rows))
        kept = (
            (renamed[self.rows] >= 0)
            & (self.columns >= columns.start)
            & (self.columns < columns.stop)
        )
        places = renamed[self.rows[kept]], self.columns[kept] - columns.start
        return _Entries(*places, self.tensor[np.flatnonzero(kept)], (len(rows), len(columns)))

    def matrix(self, theta: Array, densely: bool) -> MatrixLike:
        moving, values = self.tensor[:, :-1].tocoo(), self.tensor[:, -1:].toarray().ravel()
        if not moving.nnz:
            fixed = scipy.sparse.csr_array((values, (self.rows, self.columns)), self.shape)
            return fixed.toarray() if densely else fixed
        terms = xp.like(moving.data, theta) * theta[moving.col]
        values = jnp.asarray(values, theta.dtype).at[moving.row].add(terms)
        if densely:
            return jnp.zeros(self.shape, theta.dtype).at[self.rows, self.columns].set(values)
        with jax.ensure_compile_time_eval():
            places = jnp.asarray(np.stack([self.rows, self.columns], 1))
        return BCOO((values, places), shape=self.shape)

    def vector(self, theta: Array) -> Array:
        return xp.like(self.matrix(theta, True), theta).ravel()


def _why_not_dpp(problem: cvxpy.Problem) -> str | None:
    if not problem.is_dcp():
        return "it does not follow the rules of DCP"

    def culprit(node: cvxpy.Expression) -> cvxpy.Expression:
        return next((culprit(part) for part in node.args if not part.is_dpp()), node)

    if problem.is_dpp():
        return None
    with cvxpy.utilities.scopes.quad_form_dpp_scope():  # which a quadratic objective may use
        if problem.objective.is_dpp() and not (
            broken := [c for c in problem.constraints if not c.is_dpp()]
        ):
            return None
    part = broken[0] if problem.objective.is_dpp() else problem.objective
    return (
        f"it is not DPP, since `{culprit(part)}` is not affine in its parameters, or multiplies "
        "two expressions that hold some. Make such an expression a parameter of its own"
    )


def _check(
    problem: cvxpy.Problem,
    parameters: Sequence[cvxpy.Parameter],
    variables: Sequence[cvxpy.Variable],
) -> None:
    if not isinstance(problem, cvxpy.Problem):
        raise TypeError(f"`problem` must be a cvxpy.Problem, not {type(problem).__name__}")
    if sorted(map(id, parameters)) != sorted(map(id, problem.parameters())):
        names = ", ".join(p.name() for p in problem.parameters())
        raise ValueError(f"`parameters` must list each parameter of the problem once: {names}")
    if not variables or not set(map(id, variables)) <= set(map(id, problem.variables())):
        raise ValueError("`variables` must list one or more variables of the problem")
    if any(leaf.is_complex() for leaf in (*problem.parameters(), *problem.variables())):
        raise ValueError("a layer takes no complex parameters or variables")
    if reason := _why_not_dpp(problem):
        raise ValueError(f"`problem` cannot be a layer: {reason}")


def _inner_id(chain: SolvingChain, leaf: cvxpy.Variable | cvxpy.Parameter) -> int:
    """A leaf with attributes is replaced on its way down the chain."""
    found: int = leaf.id
    for reduction in chain.reductions:
        (found,) = (reduction.var_id_map | reduction.param_id_map).get(found, [found])
    return found


def _reading(parameter: cvxpy.Parameter) -> Host:
    """Which entries of its value CVXPY keeps, in their order."""
    places = np.arange(parameter.size).reshape(parameter.shape)
    return np.ravel(lower_value(parameter, places), order="F")


def _writing(variable: cvxpy.Variable, first: int) -> Host:
    """For each of its entries the place in x, or −1 where it is 0."""
    if not variable._has_dim_reducing_attr:
        return first + np.arange(variable.size).reshape(variable.shape, order="F")
    places = recover_value_for_leaf(variable, 1.0 + np.arange(variable._reduced_size), False)
    places = (places.toarray() if scipy.sparse.issparse(places) else places).astype(int)
    return np.where(places > 0, first + places - 1, -1)


def layer(
    problem: cvxpy.Problem,
    parameters: Sequence[cvxpy.Parameter],
    variables: Sequence[cvxpy.Variable],
    **options: Tree,
) -> Callable[..., tuple[Array, ...]]:
    """A pure JAX function from the parameters' values to a tuple of the variables' values.

    It works under `jit`, `vmap` and `grad`, with no host call. A value with one more leading axis
    is a batch. A member that is not solved has NaN for its values and derivatives.

    Args:
        problem: one that is DPP.
        parameters: all of its parameters, in the order of the function's arguments.
        variables: those to return.
        **options: for `jaspal.solve`: `tol`, `stationarity_tol`, `feasibility_tol`,
            `max_iterations`, `options`, `smoothing` and `verbose`.

    Raises:
        ValueError: the problem is not DPP, or the lists do not match it.
    """
    parameters, variables = list(parameters), list(variables)
    _check(problem, parameters, variables)
    if unknown := set(options) - set(OPTIONS):
        raise TypeError(f"a layer has no option `{min(unknown)}`; it takes {', '.join(OPTIONS)}")
    fresh = cvxpy.Problem(problem.objective, problem.constraints)  # which keeps the user's cache
    data, chain, _ = fresh.get_problem_data(Solver(), enforce_dpp=True)
    program = data[cvxpy.settings.PARAM_PROB]
    m, n = program.constr_size, program.x.size
    q, Ab = _Entries.of(program.q, (n + 1, 1)), _Entries.of(program.A, (m, n + 1))
    P = _Entries.of(0 * program.q if program.P is None else program.P, (n, n))
    starts = [program.param_id_to_col.get(_inner_id(chain, p)) for p in parameters]
    places = [_writing(v, program.var_id_to_col[_inner_id(chain, v)]) for v in variables]
    densely = n * (n + m) <= DENSE

    def member(*values: Array) -> tuple[Array, ...]:
        theta = jnp.zeros(program.total_param_size, values[0].dtype if values else float)
        for parameter, start, value in zip(parameters, starts, values, strict=True):
            if parameter.is_symmetric() and parameter.ndim >= 2:
                value = (value + value.mT) / 2
            if start is not None:
                kept = value.ravel()[_reading(parameter)]
                theta = theta.at[start : start + len(kept)].set(kept)
        f = Quadratic(P.matrix(theta, densely), q.vector(theta)[:n])
        b = Ab.part(np.arange(m), range(n, n + 1)).vector(theta)
        held = _conic.constraints(
            program.cone_dims, lambda rows: Ab.part(rows, range(n)).matrix(theta, densely), b
        )
        solution = solve(f, np.zeros(n, theta.dtype), constraints=held, **options)
        x = xp.pad(solution.x, n + 1) * jnp.where(solution.success, 1, xp.like(np.nan, theta))
        return tuple(x[place] for place in places)

    def function(*given: ArrayLike) -> tuple[Array, ...]:
        if len(given) != len(parameters):
            raise TypeError(f"the layer takes {len(parameters)} values, but got {len(given)}")
        values = list(map(jnp.asarray, given))
        floats = [
            v.dtype for v in values if jnp.issubdtype(v.dtype, jnp.floating) and not v.weak_type
        ]
        dtype = jax.dtypes.canonicalize_dtype(np.result_type(*floats) if floats else float)
        values = [v.astype(dtype) for v in values]
        for parameter, value in zip(parameters, values, strict=True):
            if parameter.shape not in (value.shape, value.shape[1:]):
                raise ValueError(
                    f"`{parameter.name()}` has shape {parameter.shape}, not {value.shape}"
                )
        axes = [0 if v.ndim > p.ndim else None for p, v in zip(parameters, values, strict=True)]
        return jax.vmap(member, axes)(*values) if 0 in axes else member(*values)

    return function
