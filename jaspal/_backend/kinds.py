"""Names for the types of what users pass."""

from collections.abc import Callable, Sequence
from typing import TypeAlias

from jax import Array
from jax.experimental.sparse import JAXSparse
from jax.typing import ArrayLike
from scipy.sparse import sparray, spmatrix

Numbers: TypeAlias = ArrayLike | Sequence["Numbers"]
MatrixLike: TypeAlias = Numbers | sparray | spmatrix | JAXSparse
Objective: TypeAlias = Callable[..., Array]  # called as f(x, *args)
