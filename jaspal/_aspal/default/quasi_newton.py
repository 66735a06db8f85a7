"""L-BFGS in matrix form (Byrd, Nocedal and Schnabel, 1994), with no loop and no linear solve.

The rows of S are the last steps, and those of Y the changes of the residual over them. Each pair
is scaled so that sᵀy = 1. Let R be the part of SYᵀ that pairs each y with the steps up to its own.
With the initial matrix θI, the two-loop recursion for a residual r is then

    a = R⁻¹Sr,    q = θ(r − Yᵀa),    d = q + SᵀR⁻ᵀ(a − Yq).

R is triangular. So dropping the oldest pair drops a row and a column of R⁻¹, and a new pair adds a
column.
"""

from typing import NamedTuple

import numpy as np
from jax import Array

from jaspal._backend import xp

# Up to this many variables the pairs cost little beside the rest of a pass. With more, they are
# fewer, and kept in float32, since the time of a product with them is that of reading them.
FEW_VARIABLES = 4096
MANY_VARIABLES = 20_000
MOST_PAIRS, USUAL_PAIRS, FEWEST_PAIRS = 20, 10, 5


class Memory(NamedTuple):
    S: Array
    Y: Array
    inverse: Array  # R⁻¹
    oldest: Array  # the row that the next pair replaces


def empty(x: Array) -> Memory:
    n = len(x)
    pairs = (
        MOST_PAIRS if n <= FEW_VARIABLES else USUAL_PAIRS if n <= MANY_VARIABLES else FEWEST_PAIRS
    )
    dtype = x.dtype if n <= FEW_VARIABLES else np.dtype(np.float32)
    rows = xp.zeros((pairs, n), xp.cast(x[:0], dtype))
    return Memory(rows, rows, xp.zeros((pairs, pairs), rows), xp.ZERO)


def remember(memory: Memory, s: Array, y: Array, sy: Array, usable: Array) -> Memory:
    """The memory with the pair (s, y) in place of the oldest, or with zeros if it is not usable."""
    k, dtype = memory.oldest, memory.S.dtype
    s, y = (xp.cast(xp.where(usable, v / xp.sqrt(sy), 0), dtype) for v in (s, y))
    S, Y = xp.put(memory.S, k, s), xp.put(memory.Y, k, y)
    is_new = xp.positions(memory.inverse) == k
    kept = xp.where(is_new[:, None] | is_new[None, :], 0, memory.inverse)
    column = xp.where(is_new, 1, -xp.matmul(kept, xp.matmul(S, Y[k])))
    inverse = xp.where(is_new[None, :], column[:, None], kept)
    return Memory(S, Y, inverse, (k + xp.count(usable)) % len(S))


def forget(memory: Memory, wanted: Array) -> Memory:
    """The memory without its pairs, if that is `wanted`. A pair acts only through R⁻¹."""
    return memory._replace(inverse=xp.where(wanted, 0, memory.inverse))


def direction(memory: Memory, r: Array, norm: Array, theta: Array, free: Array | None) -> Array:
    """The approximate inverse Hessian times r, whose `norm` is given, in the `free` variables."""
    S, Y, inverse, _ = memory

    def on_free(v: Array) -> Array:
        return v if free is None else xp.where(free, v, 0)

    # The products are of unit vectors, which float32 can hold whatever the units of the problem.
    norm = xp.positive_or_one(norm)
    unit = r * (1 / norm)
    a = xp.matmul(inverse, xp.matmul(S, xp.like(unit, S)))
    q = on_free(unit - xp.like(xp.matmul(a, Y), r))
    b = xp.like(a, r) - theta * xp.like(xp.matmul(Y, xp.like(q, Y)), r)
    correction = xp.matmul(xp.matmul(xp.like(b, S), inverse), S)
    return norm * on_free(theta * q + xp.like(correction, r))
