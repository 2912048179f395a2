"""Tiles of Z'Z from sparse slabs.

For each pair of columns the fuller one is made dense, with its peers, and the emptier one runs
through it. A pair then costs the nonzeros of its emptier column, a whole group at a time.
"""

from __future__ import annotations

from collections.abc import Iterable, Sequence

import numpy as np

from bdsvd_dask.base.protocols import Floats, Indices
from bdsvd_dask.engine.sparse.slab import BAND_ROWS, SparseSlab, arrays_of, empty_lanes


def sparse_tile_products(
    slabs: Iterable[SparseSlab], tiles: Sequence[tuple[Indices, Indices]]
) -> list[Floats]:
    """Return each tile, summed over the slabs, in their precision."""
    sums: list[_TileSums] = []
    for slab in slabs:
        if not sums:
            counts = sum(np.diff(band.indptr) for band in slab.bands)[slab.places]  # type: ignore[index]
            ranks = np.argsort(np.argsort(-counts, kind="stable"))
            sums = [_TileSums(*tile, ranks, slab.dtype) for tile in tiles]
            along, overlap = np.zeros(slab.right.shape[::-1]), np.zeros((len(slab.right),) * 2)
        along += slab.uncorrected_sums(slab.left).T
        overlap += slab.left.sums(slab.left)
        work = empty_lanes(BAND_ROWS, np.empty((0, 1), slab.dtype))[0]
        for tile in sums:
            tile.include(slab, work)
    # (Y - L R)'(Y - L R) = Y'Y - [Y'L, R'] [R; L'Y - L'L R]
    first = np.hstack([along, slab.right.T]).astype(slab.dtype)
    second = np.vstack([slab.right, along.T - overlap @ slab.right]).astype(slab.dtype)
    factor, products = slab.factor.astype(slab.dtype), []
    for down, across in tiles:
        product = -first[down] @ second[:, across]
        sums.pop(0).add_to(product)
        product *= factor[down, None]
        product *= factor[across]
        products.append(product)
    return products


class _TileSums:
    """One tile of Y'Y. `ranks` numbers all columns from the fullest."""

    def __init__(self, first: Indices, second: Indices, ranks: Indices, dtype: np.dtype) -> None:
        self._orders = [np.argsort(ranks[side]) for side in (first, second)]
        self._ranks = ranks
        self._sides = first[self._orders[0]], second[self._orders[1]]
        # Which side is dense, and which sparse. On the diagonal, one way serves for both.
        self._ways = [self._sides[::-1], self._sides][: 1 if first[0] == second[0] else 2]
        self._sums = [
            empty_lanes(len(others), np.empty((0, len(dense)), dtype))
            for dense, others in self._ways
        ]

    def include(self, slab: SparseSlab, work: Floats) -> None:
        from bdsvd_dask.engine.sparse import kernels

        for (dense, others), out in zip(self._ways, self._sums, strict=True):
            skips = np.searchsorted(self._ranks[others], self._ranks[dense[:: kernels.LANES]])
            columns = slab.places[dense], slab.places[others]
            for _, band in slab.each_band():
                kernels.cross(*arrays_of(band), *columns, skips, work, out)

    def add_to(self, out: Floats) -> None:
        from bdsvd_dask.engine.sparse import kernels

        ranks = (self._ranks[side] for side in self._sides)
        kernels.unfold(self._sums[0], self._sums[-1], *ranks, *self._orders, out)
