"""A symmetric positive definite system whose blocks touch only their neighbours.

With the pivots Sₖ = Dₖ − Gₖ₋₁ᵀ·Uₖ₋₁ and the gains Gₖ = Sₖ⁻¹·Uₖ, the blocks of the inverse that lie
within the band follow backwards, as in a Rauch-Tung-Striebel smoother:

    Σₖ,ₖ₊₁ = −Gₖ·Σₖ₊₁,ₖ₊₁        Σₖ,ₖ = Sₖ⁻¹ − Σₖ,ₖ₊₁·Gₖᵀ
"""

import numpy as np
from scipy import sparse
from scipy.linalg.lapack import dpotrf, dtrtri

from geoloc_core.base.arrays import Array

_RIDGES = (0.0, *np.geomspace(1e-15, 1, 16))


def band_of(matrix: sparse.sparray, size: int) -> Array:
    """Shape (blocks, size, 2 · size): each diagonal block D, and the block U to its right."""
    entries = sparse.coo_array(matrix)
    block, row = np.divmod(entries.row.astype(np.int64), size)
    column = entries.col - block * size
    upper = column >= 0
    band = np.zeros((matrix.shape[0] // size, size, 2 * size))
    band[block[upper], row[upper], column[upper]] = entries.data[upper]
    return band


class BlockTridiagonal:
    def __init__(self, band: Array) -> None:
        self._size = size = band.shape[1]
        # Sₖ⁻¹ = rootᵀ · root
        self._roots, self._gains = np.empty((2, len(band), size, size))
        taken = np.zeros((size, size))
        for k, blocks in enumerate(band):
            self._roots[k] = root = _inverse_root(blocks[:, :size], taken)
            half = root @ blocks[:, size:]
            self._gains[k], taken = root.T @ half, half.T @ half

    def solve(self, columns: Array) -> Array:
        parts = columns.reshape(len(self._gains), self._size, -1).copy()
        for k in range(1, len(parts)):
            parts[k] -= self._gains[k - 1].T @ parts[k - 1]
        parts = self._roots.swapaxes(1, 2) @ (self._roots @ parts)
        for k in reversed(range(len(parts) - 1)):
            parts[k] -= self._gains[k] @ parts[k + 1]
        return parts.reshape(columns.shape)

    def inverse_band(self) -> Array:
        size = self._size
        band, later = np.empty((len(self._gains), size, 2 * size)), np.zeros((size, size))
        for k in reversed(range(len(band))):
            band[k, :, size:] = beside = -self._gains[k] @ later
            later = self._roots[k].T @ self._roots[k] - beside @ self._gains[k].T
            band[k, :, :size] = later
        return band


def _inverse_root(block: Array, taken: Array) -> Array:
    """Of a pivot. Where rounding leaves that short of positive, it gets a ridge."""
    for ridge in _RIDGES:
        root, failed = dpotrf(block - taken + ridge * np.diag(np.diag(block)), lower=1)
        if not failed:
            return dtrtri(root, lower=1)[0]
    raise np.linalg.LinAlgError("the clocks' equations are singular")
