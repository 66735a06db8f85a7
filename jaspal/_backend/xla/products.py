"""How to ask XLA for a matrix product at full precision.

A GPU rounds the float32 operands of a product to 10 bits unless it is asked not to. The usual
request is `Precision.HIGHEST`, but on a CPU XLA then takes up to 14 times as long for a product
with a vector. In float32, naming the algorithm asks for the same precision without that cost. In
float64 no device rounds the operands, so there is nothing to ask for.
"""

import numpy as np
from jax import lax
from jax.typing import DTypeLike

from jaspal._backend import placement
from jaspal._backend.xla import switches

HIGHEST = lax.Precision.HIGHEST
_REQUESTS: dict[object, lax.Precision | lax.DotAlgorithmPreset] = {
    np.dtype(np.float32): lax.DotAlgorithmPreset.F32_F32_F32,
    np.dtype(np.float64): lax.Precision.DEFAULT,
}


def full_precision(*dtypes: DTypeLike) -> lax.Precision | lax.DotAlgorithmPreset:
    """The `precision` of a product whose operands and result have these dtypes."""
    first, *others = set(map(np.dtype, dtypes))
    if others or not placement.is_cpu() or "products" in switches.DISABLED:
        return HIGHEST
    return _REQUESTS.get(first, HIGHEST)
