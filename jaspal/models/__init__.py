"""Ready-made models. Each is built on `jaspal.solve`, and runs outside `jit`, `vmap` and `grad`."""

from jaspal.models._completion import Completion, complete_matrix
from jaspal.models._max_cut import MaxCut, max_cut
from jaspal.models._semidefinite import Semidefinite, semidefinite
from jaspal.models._sparse_pca import SparsePCA, sparse_pca

__all__ = [
    "Completion",
    "MaxCut",
    "Semidefinite",
    "SparsePCA",
    "complete_matrix",
    "max_cut",
    "semidefinite",
    "sparse_pca",
]
