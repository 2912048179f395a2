"""Counts made comparable between samples of unequal depth, in a way that leaves zeros alone."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from bdsvd_dask.base.protocols import Floats, Selection

#: A count is capped this many standard deviations above what is expected of it, under a negative
#: binomial with this squared coefficient of variation.
_CAP, _DISPERSION = 10.0, 0.1
#: At a typical depth, deep counts bend towards their logarithm from this count plus this share of
#: the expected one.
_BEND = 4.0, 0.1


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

    @property
    def expected(self) -> Floats:
        """How scaled counts grow with depth, shape (n,): what they are regressed on."""
        return self.depth ** ((1 - self.deepness) / 2)

    def apply(self, values: Floats | sparse.csc_array) -> None:
        """Change an (n, p) array in place."""
        depth = np.where(self.depth > 0, self.depth, 1).astype(values.dtype)
        share, scale = self.share.astype(values.dtype), depth ** -((1 + self.deepness) / 2)
        if isinstance(values, np.ndarray):
            values[:] = self._tamed(values, depth[:, None], share) * scale[:, None]
            return
        some = slice(None) if self.deepness else np.flatnonzero(values.data > 1)
        share = share.repeat(np.diff(values.indptr))[some]
        values.data[some] = self._tamed(values.data[some], depth.take(values.indices[some]), share)
        values.data *= scale.take(values.indices)

    def identity(self) -> list[object]:
        """Return everything that the output depends on, for a checkpoint's key."""
        return [self.depth, self.share, self.deepness, self.typical_depth]

    def _tamed(self, counts: Floats, depth: Floats, share: Floats) -> Floats:
        if self.deepness:  # in proportion to depth, so that the mean stays so too
            bend = depth * ((_BEND[0] / self.typical_depth + _BEND[1] * share) / self.deepness)
            counts = bend * np.log1p(counts / bend)
        expected = depth * share
        # Capping a count of 1 would make the variances of rare variables follow depth.
        cap = 1 + expected + _CAP * np.sqrt(expected * (1 + _DISPERSION * expected))
        return np.minimum(counts, cap)
