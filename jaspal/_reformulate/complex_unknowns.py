"""Complex unknowns, as a problem in their real and imaginary parts.

The solver sees the real view (see `_backend.pairs`) of x and of the results of `A`, the constraints
and the penalties. This module puts functions and matrices in that form, and converts solutions
back. The terms are converted by `prox._complex`.

The inner product of two views is Re⟨p, r⟩, with ⟨p, r⟩ = Σ conj(p)·r. So the Lagrangian is
f + h + Re⟨p, Ax − b⟩, and a gradient in the view is ∂f/∂Re z + i·∂f/∂Im z, which is the conjugate
of `jax.grad`.
"""

import dataclasses
import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.typing import NDArray

from jaspal._backend import flow, pairs, xp
from jaspal._backend.pairs import Pairs
from jaspal._backend.tree import Layout, Tree
from jaspal._core.solution import Solution
from jaspal._problem.matrices import Dense, Matrix, Sparse, as_matrix
from jaspal._problem.objectives import QuadraticForm
from jaspal._problem.problem import Problem, RealView
from jaspal._problem.quadratic import Quadratic
from jaspal._reformulate import complex_equalities


class Unknowns(NamedTuple):
    """The map between the user's x and the solver's flat real vector."""

    layout: Layout  # the layout of the real view
    pairs: Pairs

    @classmethod
    def of(cls, x: Tree) -> "Unknowns":
        return cls(Layout.of(pairs.to_real(x)), Pairs.of(x))

    @property
    def has_complex(self) -> bool:
        return any(self.pairs.is_complex)

    @property
    def is_all_complex(self) -> bool:
        return all(self.pairs.is_complex)

    @property
    def size(self) -> int:
        """The number of entries of the user's x, where a complex entry counts once."""
        return sum(self._sizes()) if self.has_complex else self.layout.size

    def _sizes(self) -> list[int]:
        leaves = zip(self.layout.shapes, self.pairs.is_complex, strict=True)
        return [math.prod(shape[:-1] if is_complex else shape) for shape, is_complex in leaves]

    def complex_entries(self) -> NDArray[np.bool_]:
        """Which entries of the user's flattened x are complex."""
        return np.repeat(self.pairs.is_complex, self._sizes())

    def abstract(self) -> Tree:
        """The shapes and dtypes of the user's x."""
        return self.pairs.to_complex(self.layout.abstract())

    def unflatten(self, v: Array) -> Tree:
        """The user's x, from the solver's vector."""
        return self.pairs.to_complex(self.layout.unflatten(v))


def _kept_parts(is_complex: NDArray[np.bool_]) -> NDArray[np.intp]:
    """The positions of a flat real view within the vector that has both parts of every entry."""
    return np.flatnonzero(np.stack([np.ones_like(is_complex), is_complex], 1))


def _dense_form(M: Array, rows: NDArray[np.bool_], columns: NDArray[np.bool_]) -> Dense:
    module: Tree = jnp if xp.in_jax(M) else np
    blocks = module.stack(
        [module.stack(row, -1) for row in ((M.real, -M.imag), (M.imag, M.real))], 1
    )
    whole = blocks.reshape(2 * len(rows), 2 * len(columns))
    whole = whole if rows.all() else whole[_kept_parts(rows)]
    return Dense(whole if columns.all() else whole[:, _kept_parts(columns)])


def _sparse_form(M: Sparse, rows: NDArray[np.bool_], columns: NDArray[np.bool_]) -> Matrix:
    def place(is_complex: NDArray[np.bool_], index: Array, part: int) -> tuple[Array, Array]:
        """The position in the view of the real (0) or imaginary (1) part, and whether it exists.

        A part that does not exist gets the position of the real part.
        """
        module: Tree = jnp if xp.in_jax(index) else np
        widths = 1 + is_complex.astype(np.int32)
        exists = module.asarray(widths > part)[index]
        first = module.asarray(np.cumsum(widths, dtype=np.int32) - widths)[index]
        return first + part * exists.astype(np.int32), exists

    # The entries of each 2 × 2 block, by their row and column within the block.
    blocks = {(0, 0): M.values.real, (1, 1): M.values.real}
    if pairs.is_complex(M.values):
        blocks |= {(0, 1): -M.values.imag, (1, 0): M.values.imag}
    values, new_rows, new_columns = [], [], []
    for (i, j), entries in blocks.items():
        if (i and not rows.any()) or (j and not columns.any()):
            continue
        with flow.eagerly((M.rows, M.columns)):  # the sparsity pattern stays known under `jit`
            (row, has_row), (column, has_column) = (
                place(rows, M.rows, i),
                place(columns, M.columns, j),
            )
            exists = has_row & has_column
        values.append(xp.where(exists, entries, entries.dtype.type(0)))
        new_rows.append(row)
        new_columns.append(column)
    with flow.eagerly((M.rows, M.columns)):
        indices = xp.concatenate(new_rows), xp.concatenate(new_columns)
    shape = len(rows) + int(rows.sum()), len(columns) + int(columns.sum())
    form = Sparse(xp.concatenate(values), *indices, shape)
    if xp.in_jax(form.values):
        return form
    on_host = form.on_host.tocsr()
    on_host.eliminate_zeros()
    return as_matrix(on_host, "A")


def real_form(M: Matrix, rows: NDArray[np.bool_], columns: NDArray[np.bool_]) -> Matrix:
    """The real matrix that maps the view of x to the view of Mx. A sparse matrix stays sparse.

    An entry a + ib becomes the block [[a, −b], [b, a]]. `columns` marks the complex entries of x,
    and the other columns lose the second column of their blocks. `rows` does the same for Mx, whose
    unmarked entries keep only their real parts.
    """
    if isinstance(M, Sparse):
        return _sparse_form(M, rows, columns)
    return _dense_form(M.values, rows, columns)


def _in_precision(values: Array, x: Unknowns) -> Array:
    """The values with the precision of x. Real values stay real."""
    dtype = x.layout.dtype
    return xp.cast(values, pairs.complex_dtype(dtype) if pairs.is_complex(values) else dtype)


def matrix(M: Matrix, x: Unknowns) -> tuple[Matrix, jax.ShapeDtypeStruct]:
    """The solver's form of a matrix that acts on the flattened x, and the shape and dtype of Mx."""
    M = M.map(lambda values: _in_precision(values, x))
    if not (x.has_complex or pairs.is_complex(M.values)):
        return M, jax.ShapeDtypeStruct(M.shape[:1], x.layout.dtype)
    result = jax.ShapeDtypeStruct(M.shape[:1], pairs.complex_dtype(x.layout.dtype))
    return real_form(M, np.ones(M.shape[0], bool), x.complex_entries()), result


def quadratic(f: Quadratic, x: Unknowns) -> QuadraticForm:
    """The solver's form of Re(½xᴴQx + cᴴx), whose gradient is the view of Qx + c if Q = Qᴴ."""
    if not (x.has_complex or pairs.has_complex(f)):
        return f._bind(x.layout)
    f._check_size(x.size)
    entries, c = x.complex_entries(), xp.cast(f._c, pairs.complex_dtype(x.layout.dtype))
    Q = real_form(f._Q.map(lambda values: _in_precision(values, x)), entries, entries)
    return QuadraticForm(Q, pairs.to_real(c).ravel()[_kept_parts(entries)])


def solver_multipliers(problem: Problem, p: Tree) -> Tree:
    """The user's multipliers of `A`, the constraints and the penalties, in the solver's form."""
    if problem.view is None:
        return p
    return complex_equalities.rotated(pairs.to_real(p), problem.view.rotated)


@jax.jit
def _to_complex(view: RealView, x: Tree, residual: Tree, p: Tree) -> Tree:
    p = view.rows.to_complex(complex_equalities.rotated(p, view.rotated, -1))
    return view.variables.to_complex(x), view.variables.to_complex(residual), p


def to_user(problem: Problem, solution: Solution) -> Solution:
    """The solution with complex leaves wherever the user's problem has them."""
    if problem.view is None:
        return solution
    x, residual, (p, of_constraints, of_penalties) = _to_complex(
        problem.view, solution.x, solution.residual, solution._all_multipliers
    )
    further = {"constraint_multipliers": of_constraints, "penalty_multipliers": of_penalties}
    return dataclasses.replace(solution, x=x, residual=residual, multipliers=p, **further)
