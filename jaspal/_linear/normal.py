"""The equations of a barrier step for dense data on the host, with the rows eliminated."""

import numpy as np

from jaspal._base import blas
from jaspal._base.blas import Host


class Normal:
    """[[H + diag, Aᵀ], [A, diag]], as `sparse.Kkt` is for sparse data."""

    def load(self, H: Host, A: Host, scale: Host, weight: Host = 1) -> None:
        n = len(H)
        self.H, self.A = H * (weight * scale[:n]), scale[n:, None] * A * scale[:n]
        self.H *= scale[:n, None]
        self.space = np.empty_like(self.H)

    def factor(self, diagonal: Host) -> bool:
        n, self.diagonal = len(self.H), diagonal
        np.copyto(self.space, self.H)
        self.space.flat[:: n + 1] += diagonal[:n]
        rows = self.A / np.sqrt(-diagonal[n:, None])
        self.lower = blas.cholesky(blas.add_gram(self.space, rows), overwrite=True)
        return bool(np.isfinite(self.lower[-1, -1]))

    def has_right_inertia(self) -> bool:
        return True  # or `factor` has failed

    def solve(self, rhs: Host) -> Host:
        n = len(self.H)
        pushed = rhs[:n] - blas.matmul(rhs[n:] / self.diagonal[n:], self.A)
        dx = blas.solve_cholesky(self.lower, pushed)
        return np.concatenate([dx, (rhs[n:] - blas.matmul(self.A, dx)) / self.diagonal[n:]])

    def __call__(self, v: Host) -> Host:
        x, p = v[: len(self.H)], v[len(self.H) :]
        Hx, Ax = self.push(x)
        return np.concatenate([Hx + self.pull(p), Ax]) + self.diagonal * v

    def push(self, x: Host) -> tuple[Host, Host]:
        return blas.symmetric_product(self.H, x), blas.matmul(self.A, x)

    def pull(self, p: Host) -> Host:
        return blas.matmul(p, self.A)


def is_convex(H: Host) -> bool:
    """Whether H is positive semidefinite, but for rounding."""
    diagonal = H.diagonal()
    if np.any(diagonal < 0):
        return False
    slack = 100 * np.finfo(H.dtype).eps ** 0.9 * len(H) ** 0.5 * diagonal
    shifted = H.astype(float)
    shifted.flat[:: len(H) + 1] += np.maximum(slack, 1e-300)
    return bool(np.isfinite(blas.cholesky(shifted, overwrite=True)[-1, -1]))
