"""Ready-made models. Each is a short use of `jaspal.solve`, and a pattern for your own."""

from jaspal.models._completion import Completion, complete_matrix
from jaspal.models._sparse_pca import SparsePCA, sparse_pca

__all__ = ["Completion", "SparsePCA", "complete_matrix", "sparse_pca"]
