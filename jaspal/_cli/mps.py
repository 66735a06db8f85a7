"""A quadratic or linear program from an MPS or QPS file. It needs the `mps` extra."""

import tempfile
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse
from scipy.sparse import sparray

from jaspal._backend.blas import Host
from jaspal._cli import files, mps_syntax
from jaspal._cli.files import BadInput


class Program(NamedTuple):
    """Minimise sense·(½xᵀQx + cᵀx + constant) subject to bounds on x and on Ax."""

    names: list[str]  # the names of the variables
    sense: int  # 1 to minimise, −1 to maximise
    Q: sparray
    c: Host
    constant: float
    A: sparray
    rows: tuple[Host, Host]  # the lower and upper bounds on Ax
    bounds: tuple[Host, Host]  # the lower and upper bounds on x


def _to_scipy(matrix: Any, shape: tuple[int, int]) -> sparray:
    """One of HiGHS's column-wise sparse matrices as a SciPy matrix."""
    if not len(matrix.value_):
        return scipy.sparse.csc_array(shape)
    return scipy.sparse.csc_array((matrix.value_, matrix.index_, matrix.start_), shape)


def read(path: Path) -> Program:
    """Check and normalise the file's text, and let HiGHS parse it. A fault raises `BadInput`."""
    text, names = mps_syntax.rewrite(files.read_text(path))
    try:
        import highspy
    except ImportError:
        raise BadInput("reading MPS and QPS files needs highspy: install the `mps` extra") from None

    highs = highspy.Highs()
    highs.setOptionValue("output_flag", False)
    highs.setOptionValue("small_matrix_value", 1e-12)
    with tempfile.TemporaryDirectory() as folder:
        normalised = Path(folder) / "normalised.mps"
        normalised.write_text(text, encoding="ascii")
        if highs.readModel(str(normalised)) == highspy.HighsStatus.kError:
            raise BadInput(
                "the numbers do not form a valid model: look for an entry beyond 1e15, "
                "an infinite fixed value or a QMATRIX that is not symmetric"
            )
    model = highs.getModel()
    lp, n = model.lp_, len(names)
    triangle = _to_scipy(model.hessian_, (n, n))  # HiGHS stores one triangle of Q.
    program = Program(
        names,
        int(lp.sense_.value),
        triangle + triangle.T - scipy.sparse.diags_array(triangle.diagonal()),
        np.array(lp.col_cost_),
        lp.offset_,
        _to_scipy(lp.a_matrix_, (lp.num_row_, n)),
        (np.array(lp.row_lower_), np.array(lp.row_upper_)),
        (np.array(lp.col_lower_), np.array(lp.col_upper_)),
    )
    for k in np.flatnonzero(program.bounds[0] > program.bounds[1]):
        raise BadInput(f"the bounds of the column {names[k]!r} cross")
    return program
