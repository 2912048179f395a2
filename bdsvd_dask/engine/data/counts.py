"""Counts made comparable between samples of unequal depth, in a way that leaves zeros alone."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace
from itertools import product

import numpy as np
from scipy import sparse

from bdsvd_dask.base.protocols import Floats, Indices, Selection
from bdsvd_dask.chunked.lazy import cut

#: A count is capped this many standard deviations above what is expected of it, under a negative
#: binomial with this squared coefficient of variation.
_CAP, _DISPERSION = 10.0, 0.1
#: At a typical depth, deep counts bend towards their logarithm from this count plus this share of
#: the expected one.
_BEND = 4.0, 0.1
#: A part of a dense array with this many cells stays in the cache through all steps.
_CACHED_CELLS, _TILE_SIDE = 1 << 15, 1 << 11


@dataclass(frozen=True)
class CountScaling:
    """Each count, with extreme ones capped, over a power of its sample's depth.

    For shallow counts that power is the root, and what regression on the root leaves is a multiple
    of the Pearson residual. Deep counts vary in proportion to their means, so they move towards
    logarithms of count over depth.
    """

    #: (n,): a sample of depth 0 is left as it is.
    depth: Floats
    #: (p,): each variable's expected count at depth 1.
    share: Floats
    #: 0 where counting noise rules, up to nearly 1 in bulk data.
    deepness: float
    typical_depth: float

    def select(
        self, rows: Selection = slice(None), columns: Selection = slice(None)
    ) -> CountScaling:
        """Return the scaling of some rows and columns."""
        return replace(self, depth=self.depth[rows], share=self.share[columns])

    def placed(self, rows: Indices, columns: Indices, shape: tuple[int, int]) -> CountScaling:
        """Undo `select`, for an array of this shape whose other values no longer matter."""
        depth, share = np.zeros(shape[0]), np.zeros(shape[1])
        depth[rows], share[columns] = self.depth, self.share
        return replace(self, depth=depth, share=share)

    @property
    def expected(self) -> Floats:
        """How scaled counts grow with depth, shape (n,): what they are regressed on."""
        return self.depth ** ((1 - self.deepness) / 2)

    def apply(self, values: Floats | sparse.csc_array, compiled: bool = False) -> None:
        """Change an (n, p) array in place. `compiled` is for work that is worth loading Numba."""
        depth = np.where(self.depth > 0, self.depth, 1).astype(values.dtype)
        share, scale = self.share.astype(values.dtype), depth ** -((1 + self.deepness) / 2)
        if isinstance(values, np.ndarray):
            gain = depth * scale
            if compiled and values.dtype == np.float32 and values.flags.c_contiguous:
                from bdsvd_dask.engine.data.dense_kernels import scale_counts

                bend, linear = self._bend(share) if self.deepness else share[:0], _CAP**2 * share
                scale_counts(values, depth, gain, share, bend, linear, _DISPERSION * share * linear)
                return
            for rows, columns in _tiles(values):
                self._tame(tile := values[rows, columns], depth[rows, None], share[columns])
                tile *= gain[rows, None]
            return
        some = slice(None) if self.deepness else np.flatnonzero(values.data > 1)
        counts, depth = values.data[some], depth.take(values.indices[some])
        self._tame(counts, depth, share.repeat(np.diff(values.indptr))[some])
        values.data[some] = counts * depth
        values.data *= scale.take(values.indices)

    def identity(self) -> list[object]:
        """Return everything that the output depends on, for a checkpoint's key."""
        return [self.depth, self.share, self.deepness, self.typical_depth]

    def _bend(self, share: Floats) -> Floats:
        """Return it as a rate, so that the mean stays in proportion to depth."""
        return (_BEND[0] / self.typical_depth + _BEND[1] * share) / self.deepness

    def _tame(self, counts: Floats, depth: Floats, share: Floats) -> None:
        """Turn counts into bent and capped rates, which are counts over depth, in place."""
        counts *= (one := 1 / depth)
        if self.deepness:
            counts *= 1 / (bend := self._bend(share))
            np.log1p(counts, out=counts)
            counts *= bend
        cap = np.add(one, _DISPERSION * share, out=np.empty_like(counts))
        cap *= _CAP**2 * share
        np.sqrt(cap, out=cap)
        cap += share
        cap += one  # capping a count of 1 would make the variances of rare variables follow depth
        np.minimum(counts, cap, out=counts)


def as_depth(sums: Floats) -> Floats:
    """Turn weighted sums of counts into depths: 1 or more, or 0 for a sample without any."""
    return np.maximum(sums, sums > 0)


def _tiles(values: Floats) -> Iterator[tuple[slice, ...]]:
    """Cut an array into parts that are long in the direction of its memory."""
    along = int(values.strides[1] <= values.strides[0])
    length = max(1, min(values.shape[along], _TILE_SIDE))
    steps = (_CACHED_CELLS // length, length) if along else (length, _CACHED_CELLS // length)
    return product(*map(cut, values.shape, steps))
