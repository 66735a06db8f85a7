"""Semidefinite programs in SDPA's sparse format, as SDPLIB holds them."""

import re
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import NamedTuple, TypeVar

import cvxpy as cp
import numpy as np
import scipy.sparse

from benchmarks.problems.instance import Vector

T = TypeVar("T")
Lines = Iterator[tuple[str, list[str]]]  # each line's place, for messages, and its words

COMMENT = re.compile(r'["*=].*')  # The header's lines often end in a label, such as `= mDIM`.
PUNCTUATION = re.compile(r"[,(){}]")


class SDP(NamedTuple):
    """min cᵀx subject to ΣxᵢFᵢ − F₀ ⪰ 0, for block-diagonal matrices F₀, …, Fₘ."""

    c: Vector
    sizes: list[int]  # of the blocks, negative for a diagonal block
    # Column i of a block's matrix is that block of Fᵢ: its diagonal, or all entries row by row.
    blocks: list[scipy.sparse.csc_array]

    def problem(self) -> cp.Problem:
        """The problem has one variable, x."""
        x, held = cp.Variable(len(self.c), name="x"), []
        for size, F in zip(self.sizes, self.blocks, strict=True):
            slack = F[:, 1:] @ x - F[:, [0]].toarray().ravel()
            held.append(cp.reshape(slack, (size, size), order="C") >> 0 if size > 1 else slack >= 0)
        return cp.Problem(cp.Minimize(self.c @ x), held)

    def violation(self, x: Vector) -> float:
        """How far the slack's least eigenvalue is below 0, over 1 + the largest entry of |F₀|."""
        least = 0.0
        for size, F in zip(self.sizes, self.blocks, strict=True):
            slack = F @ np.r_[-1, x]
            eigenvalues = np.linalg.eigvalsh(slack.reshape(size, size)) if size > 1 else slack
            least = min(least, eigenvalues.min())
        return float(abs(least) / (1 + max(abs(F[:, [0]]).max() for F in self.blocks)))


def _lines(path: Path) -> Lines:
    for number, line in enumerate(path.read_text("utf-8-sig", "replace").splitlines(), 1):
        if words := PUNCTUATION.sub(" ", COMMENT.sub("", line)).split():
            yield f"{path}, line {number}", words


def _real(word: str) -> float:
    value = float(word.lower().replace("d", "e"))  # Fortran writes 1.0D+00.
    if not np.isfinite(value):
        raise ValueError(word)
    return value


def _nonzero(word: str) -> int:
    if not int(word):
        raise ValueError(word)
    return int(word)


def _positive(word: str) -> int:
    if int(word) < 1:
        raise ValueError(word)
    return int(word)


def _header(path: Path, lines: Lines, count: int, parse: Callable[[str], T], what: str) -> list[T]:
    """`count` numbers, on one line or several. A label may follow the last of them."""
    values: list[T] = []
    for place, words in lines:
        wanted, rest = words[: count - len(values)], words[count - len(values) :]
        try:
            values += map(parse, wanted)
        except ValueError:
            raise ValueError(f"{place}: expected {what}, found `{' '.join(words):.60}`") from None
        if rest and not rest[0][0].isalpha():
            raise ValueError(f"{place}: expected {what}, found more numbers than {count}")
        if len(values) == count:
            return values
    raise ValueError(f"{path} ends before {what}")


def _entry(
    place: str, words: list[str], m: int, sizes: list[int]
) -> tuple[int, int, set[int], float]:
    """The matrix, the block from 0, the entry's rows in `SDP.blocks`, and its value."""
    try:
        (matrix, block, i, j), value = map(int, words[:-1]), _real(words[-1])
    except ValueError:
        expected = "matrix, block, row, column and value"
        raise ValueError(f"{place}: expected {expected}, found `{' '.join(words):.60}`") from None
    if not (0 <= matrix <= m and 1 <= block <= len(sizes)):
        raise ValueError(f"{place}: there is no block {block} of matrix {matrix}")
    size = sizes[block - 1]
    if min(i, j) < 1 or max(i, j) > abs(size) or (size < 0 and i != j):
        raise ValueError(f"{place}: a block of size {size} has no entry ({i}, {j})")
    rows = {i - 1} if size < 0 else {(i - 1) * size + j - 1, (j - 1) * size + i - 1}
    return matrix, block - 1, rows, value


def read(path: Path) -> SDP:
    """An entry may be in either triangle, but not in both. A malformed file is a `ValueError`."""
    lines = _lines(path)
    (m,) = _header(path, lines, 1, _positive, "the number of variables")
    (count,) = _header(path, lines, 1, _positive, "the number of blocks")
    sizes = _header(path, lines, count, _nonzero, "the sizes of the blocks")
    c = np.array(_header(path, lines, m, _real, "the costs"))
    blocks = [scipy.sparse.dok_array((size**2 if size > 0 else -size, m + 1)) for size in sizes]
    for place, words in lines:
        matrix, block, rows, value = _entry(place, words, m, sizes)
        for row in rows:
            if (row, matrix) in blocks[block]:
                raise ValueError(f"{place}: this entry or its transpose was given before")
            blocks[block][row, matrix] = value
    return SDP(c, sizes, [F.tocsc() for F in blocks])


def problem(path: Path) -> cp.Problem:
    return read(path).problem()
