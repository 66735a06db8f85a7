"""A parametrised CVXPY problem as a JAX function.

For a problem that follows the rules of disciplined parametrised programming (DPP), CVXPY gives the
problem data as linear maps ("tensors") of one vector, `theta`, which holds the entries of all the
parameters. Data that depend on no parameter stay NumPy or SciPy arrays, so the problems of a batch
share them and their sparsity pattern is known.

A leaf is CVXPY's word for a variable or a parameter.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple, TypeAlias

import cvxpy
import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse
from cvxpy.reductions.cvx_attr2constr import (
    SYMMETRIC_ATTRIBUTES,
    lower_value,
    recover_value_for_leaf,
)
from cvxpy.reductions.solvers.solving_chain import SolvingChain
from jax import Array
from jax.experimental.sparse import BCOO
from jax.typing import ArrayLike

from jaspal._backend import pairs, xp
from jaspal._backend.blas import Host
from jaspal._backend.kinds import MatrixLike
from jaspal._backend.tree import Tree
from jaspal._problem.matrices import is_sparse
from jaspal._problem.quadratic import Quadratic
from jaspal._solve import solve
from jaspal.cvxpy import _conic
from jaspal.cvxpy._complex import Parts
from jaspal.cvxpy._solver import SHARED_OPTIONS, Solver

Leaf: TypeAlias = cvxpy.Variable | cvxpy.Parameter

MAX_DENSE_ENTRIES = 200_000  # P and A are stored as dense matrices up to this many entries in total
OPTIONS = *SHARED_OPTIONS, "smoothing", "verbose"


class _Entries(NamedTuple):
    """The entries of a matrix that can be nonzero, as affine functions of the parameters.

    Entry k is at (`rows[k]`, `columns[k]`), and its value is row k of `tensor` times [theta, 1].
    """

    rows: Host
    columns: Host
    tensor: Host
    shape: tuple[int, int]

    @staticmethod
    def of(tensor: Host, shape: tuple[int, int]) -> "_Entries":
        """Read a CVXPY tensor, which has a row for each matrix entry in column-major order."""
        coo = scipy.sparse.coo_array(tensor)
        indices, slots = np.unique(coo.row[coo.data != 0], return_inverse=True)
        entries = coo.data[coo.data != 0], (slots, coo.col[coo.data != 0])
        used = scipy.sparse.csr_array(entries, (len(indices), coo.shape[1]))
        columns, rows = np.divmod(indices, max(shape[0], 1))
        return _Entries(rows, columns, used, shape)

    def submatrix(self, rows: Host, columns: range) -> "_Entries":
        """The submatrix with these rows and columns. The row index −1 gives a row of zeros."""
        new_row = np.full(self.shape[0] + 1, -1)
        new_row[rows] = np.arange(len(rows))
        kept = (
            (new_row[self.rows] >= 0)
            & (self.columns >= columns.start)
            & (self.columns < columns.stop)
        )
        indices = new_row[self.rows[kept]], self.columns[kept] - columns.start
        return _Entries(*indices, self.tensor[np.flatnonzero(kept)], (len(rows), len(columns)))

    def matrix(self, theta: Array, as_dense: bool) -> MatrixLike:
        """The matrix at `theta`: a NumPy or SciPy matrix if it is constant, else a JAX matrix."""
        parametric, values = self.tensor[:, :-1].tocoo(), self.tensor[:, -1:].toarray().ravel()
        if not parametric.nnz:
            fixed = scipy.sparse.csr_array((values, (self.rows, self.columns)), self.shape)
            return fixed.toarray() if as_dense else fixed
        terms = xp.like(parametric.data, theta) * theta[parametric.col]
        values = jnp.asarray(values, theta.dtype).at[parametric.row].add(terms)
        if as_dense:
            return jnp.zeros(self.shape, theta.dtype).at[self.rows, self.columns].set(values)
        with jax.ensure_compile_time_eval():
            indices = jnp.asarray(np.stack([self.rows, self.columns], 1))
        return BCOO((values, indices), shape=self.shape)

    def vector(self, theta: Array) -> Array:
        return xp.like(self.matrix(theta, True), theta).ravel()


def _why_not_dpp(problem: cvxpy.Problem) -> str | None:
    """The reason why the problem is not DPP, for an error message, or None if it is DPP."""
    if not problem.is_dcp():
        return "it does not follow the rules of DCP"

    def innermost_violation(node: cvxpy.Expression) -> cvxpy.Expression:
        """An innermost subexpression that is not DPP."""
        return next((innermost_violation(part) for part in node.args if not part.is_dpp()), node)

    if problem.is_dpp():
        return None
    with cvxpy.utilities.scopes.quad_form_dpp_scope():
        # Within this scope a quadratic objective may have a parameter as its matrix.
        if problem.objective.is_dpp() and not (
            broken := [c for c in problem.constraints if not c.is_dpp()]
        ):
            return None
    part = broken[0] if problem.objective.is_dpp() else problem.objective
    return (
        f"it is not DPP, since `{innermost_violation(part)}` is not affine in its parameters, or "
        "multiplies two expressions that both contain parameters. Make such an expression a "
        "parameter of its own"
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
    if reason := _why_not_dpp(problem):
        raise ValueError(f"`problem` cannot be a layer: {reason}")


def _compilable(leaf: Leaf) -> Leaf | cvxpy.Constant:
    """The leaf itself, or an equivalent replacement if CVXPY cannot compile the leaf.

    CVXPY fails on some atoms of an empty leaf, and on a stack of symmetric parameters.
    """
    if not leaf.size:
        return cvxpy.Constant(np.zeros(leaf.shape))
    if isinstance(leaf, cvxpy.Parameter) and leaf.ndim > 2 and _is_symmetric(leaf):
        return cvxpy.Parameter(leaf.shape, nonneg=leaf.is_nonneg(), nonpos=leaf.is_nonpos())
    return leaf


def _is_symmetric(leaf: Leaf) -> bool:
    return any(leaf.attributes[name] for name in SYMMETRIC_ATTRIBUTES)


def _copy(
    problem: cvxpy.Problem, leaves: dict[int, Leaf], parts: dict[int, Parts]
) -> cvxpy.Problem:
    """A copy of the problem with its leaves replaced. `leaves` is keyed by the old leaves' `id`.

    Compiling a copy leaves the cache of the user's problem intact. A problem with no nonempty
    variable gets a dummy variable. A complex leaf is replaced by the expression of its `parts`.
    """
    leaves = leaves | {key: each.expression() for key, each in parts.items() if each.leaf.size}
    objective, *constraints = (
        p.tree_copy(leaves) for p in (problem.objective, *problem.constraints)
    )
    constraints += [c for each in parts.values() for c in each.constraints()]
    if not any(variable.size for variable in problem.variables()):
        constraints.append(cvxpy.Variable() == 0)
    return cvxpy.Problem(objective, constraints)


def _backend(problem: cvxpy.Problem) -> str:
    """The faster of CVXPY's two backends that build tensors, for this problem.

    Left to itself, CVXPY picks a backend without tensors if the problem has no parameter, or if its
    environment variable names one.
    """
    settings, size = cvxpy.settings, sum(p.size for p in problem.parameters())
    is_large = size >= settings.DPP_PARAM_THRESHOLD
    return settings.COO_CANON_BACKEND if is_large else settings.SCIPY_CANON_BACKEND


def _reduced_id(chain: SolvingChain, leaf: Leaf) -> int:
    """The CVXPY id of a leaf after the chain's reductions, which replace leaves with attributes."""
    found: int = leaf.id
    for reduction in chain.reductions:
        (found,) = (reduction.var_id_map | reduction.param_id_map).get(found, [found])
    return found


def _stored_entries(leaf: Leaf) -> Host:
    """The flat indices of the entries of a leaf's value that CVXPY stores, in CVXPY's order."""
    indices = np.arange(leaf.size).reshape(leaf.shape)
    return np.ravel(lower_value(leaf, indices), order="F")


def _indices_in_x(variable: cvxpy.Variable, first: int | None) -> Host:
    """For each entry of the variable, its index in the solver's x, or −1 if the entry is always 0.

    `first` is the index in x at which the variable starts. It is None for a variable that CVXPY has
    dropped, such as one without entries.
    """
    if first is None:
        return np.full(variable.shape, -1)
    if not variable._has_dim_reducing_attr:
        return first + np.arange(variable.size).reshape(variable.shape, order="F")
    indices = recover_value_for_leaf(
        variable, 1.0 + np.arange(len(_stored_entries(variable))), False
    )
    indices = (indices.toarray() if scipy.sparse.issparse(indices) else indices).astype(int)
    return np.where(indices > 0, first + indices - 1, -1)


def _dense(value: Tree) -> Array:
    return jnp.asarray(value.todense() if is_sparse(value) else value)


def layer(
    problem: cvxpy.Problem,
    parameters: Sequence[cvxpy.Parameter],
    variables: Sequence[cvxpy.Variable],
    **options: Tree,
) -> Callable[..., tuple[Array, ...]]:
    """Turn a parametrised CVXPY problem into a differentiable JAX function.

    The function is pure, and works under `jit`, `vmap` and `grad` without calling back into Python.
    A value with one more leading axis than its parameter is a batch of values, and each result then
    has that axis too. The value of a symmetric parameter is replaced by its symmetric part,
    and that of a Hermitian or imaginary parameter by its Hermitian or imaginary part.

    A problem that is not solved has NaN for its results and their derivatives. If `jnp.where`
    replaces those results before the loss reads them, that problem adds nothing to the gradient.

    Args:
        problem: a problem that follows CVXPY's rules of disciplined parametrised programming (DPP).
            Its variables and parameters may be real, complex, imaginary or Hermitian.
        parameters: all the parameters of the problem, in the order of the function's arguments.
        variables: the variables whose optimal values the function returns.
        **options: passed to `jaspal.solve`. They may be `tol`, `stationarity_tol`,
            `feasibility_tol`, `max_iterations`, `options`, `smoothing` and `verbose`.

    Returns:
        A function from the values of `parameters` to a tuple of the optimal values of `variables`.

    Raises:
        ValueError: the problem is not DPP, or `parameters` or `variables` does not match the
            problem.
        TypeError: `problem` is not a `cvxpy.Problem`, or an option is unknown.
    """
    parameters, variables = list(parameters), list(variables)
    _check(problem, parameters, variables)
    if unknown := set(options) - set(OPTIONS):
        raise TypeError(f"a layer has no option `{min(unknown)}`; it takes {', '.join(OPTIONS)}")
    given_leaves = *parameters, *problem.variables()
    parts = {id(leaf): Parts.of(leaf) for leaf in given_leaves if leaf.is_complex()}
    leaves = {id(leaf): _compilable(leaf) for leaf in given_leaves}
    copy = _copy(problem, leaves, parts)
    if parts and _why_not_dpp(copy):
        raise ValueError(
            "`problem` cannot be a layer: it relies on a complex parameter being semidefinite. In "
            "place of `quad_form(x, P)`, write `sum_squares(R @ x)` with a parameter R, for P = RᴴR"
        )
    leaves |= {key: each.w for key, each in parts.items()}
    data, chain, _ = copy.get_problem_data(Solver(), enforce_dpp=True, canon_backend=_backend(copy))
    program = data[cvxpy.settings.PARAM_PROB]
    m, n = program.constr_size, program.x.size
    # The objective is ½xᵀPx + qᵀx, and Ab is the matrix [A b] of the constraints.
    q, Ab = _Entries.of(program.q, (n + 1, 1)), _Entries.of(program.A, (m, n + 1))
    P = _Entries.of(0 * program.q if program.P is None else program.P, (n, n))
    replaced = [leaves[id(p)] for p in parameters]
    starts = [
        program.param_id_to_col.get(_reduced_id(chain, p)) if p.size else None for p in replaced
    ]
    outputs = [parts[id(v)].w if id(v) in parts else v for v in variables]
    indices = [_indices_in_x(v, program.var_id_to_col.get(_reduced_id(chain, v))) for v in outputs]
    as_dense = n * (n + m) <= MAX_DENSE_ENTRIES

    def solve_one(*values: Array) -> tuple[Array, ...]:
        """Solve the problem for one value of each parameter."""
        theta = jnp.zeros(
            program.total_param_size, xp.real_dtype(values[0].dtype) if values else float
        )
        for parameter, start, value in zip(parameters, starts, values, strict=True):
            if id(parameter) in parts:
                value = parts[id(parameter)].to_real(value)
            elif _is_symmetric(parameter):
                value = (value + value.mT) / 2
            if start is not None:
                kept = value.ravel()[_stored_entries(leaves[id(parameter)])]
                theta = theta.at[start : start + len(kept)].set(kept)
        f = Quadratic(P.matrix(theta, as_dense), q.vector(theta)[:n])
        b = Ab.submatrix(np.arange(m), range(n, n + 1)).vector(theta)
        # A constraint that no x satisfies gets a NaN, which makes the solve fail.
        b = jnp.where(_conic.unsatisfiable(program.cone_dims, b), np.nan, b)
        constraints = _conic.constraints(
            program.cone_dims, lambda rows: Ab.submatrix(rows, range(n)).matrix(theta, as_dense), b
        )
        solution = solve(f, np.zeros(n, theta.dtype), constraints=constraints, **options)
        # A failure is marked by adding NaN. Addition passes a cotangent back unchanged, so a zero
        # cotangent stays zero. The index −1 reads the zero that is appended to x.
        x = xp.pad(solution.x, n + 1) + jnp.where(solution.success, 0, xp.like(np.nan, theta))
        return tuple(
            parts[id(v)].to_complex(x[index], x[-1]) if id(v) in parts else x[index]
            for v, index in zip(variables, indices, strict=True)
        )

    def function(*given: ArrayLike | MatrixLike) -> tuple[Array, ...]:
        """The optimal values of the variables, for these values of the parameters."""
        if len(given) != len(parameters):
            raise TypeError(f"the layer takes {len(parameters)} values, but got {len(given)}")
        values = list(map(_dense, given))
        floats = [
            xp.real_dtype(v.dtype)
            for v in values
            if jnp.issubdtype(v.dtype, jnp.inexact) and not v.weak_type
        ]
        dtype = jax.dtypes.canonicalize_dtype(np.result_type(*floats) if floats else float)
        values = [
            v.astype(pairs.complex_dtype(dtype) if pairs.is_complex(v) else dtype) for v in values
        ]
        for parameter, value in zip(parameters, values, strict=True):
            if pairs.is_complex(value) and not parameter.is_complex():
                raise TypeError(f"`{parameter.name()}` is real, but its value is complex")
            if parameter.shape not in (value.shape, value.shape[1:]):
                raise ValueError(
                    f"`{parameter.name()}` has shape {parameter.shape}, not {value.shape}"
                )
        axes = [0 if v.ndim > p.ndim else None for p, v in zip(parameters, values, strict=True)]
        return jax.vmap(solve_one, axes)(*values) if 0 in axes else solve_one(*values)

    return function
