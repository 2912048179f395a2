"""Counts made comparable between samples of unequal depth, in a way that leaves zeros alone."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from bdsvd_dask.base.protocols import Floats, Selection

#: A count is capped this many standard deviations above what is expected of it, under a negative
#: binomial with this squared coefficient of variation.
_CAP, _DISPERSION = 10.0, 0.1


@dataclass(frozen=True)
class CountScaling:
    """``y = min(x, cap) / sqrt(depth)``, for n rows and p columns.

    Less its regression on ``sqrt(depth)``, y is a multiple of the Pearson residual.
    """

    #: (n,): a sample of depth 0 is left as it is.
    depth: Floats
    #: (p,): each variable's expected count at depth 1. None caps nothing.
    share: Floats | None = None

    def select(
        self, rows: Selection = slice(None), columns: Selection = slice(None)
    ) -> CountScaling:
        """Return the scaling of some rows and columns."""
        return CountScaling(self.depth[rows], None if self.share is None else self.share[columns])

    def apply(self, values: Floats | sparse.csc_array) -> None:
        """Change an (n, p) array in place."""
        depth = np.where(self.depth > 0, self.depth, 1).astype(values.dtype)
        if isinstance(values, np.ndarray):
            if self.share is not None:
                np.minimum(
                    values, _cap(np.outer(depth, self.share.astype(depth.dtype))), out=values
                )
            values *= depth[:, None] ** -0.5
            return
        if self.share is not None:
            large = np.flatnonzero(values.data > 1)
            share = self.share.astype(depth.dtype).repeat(np.diff(values.indptr))[large]
            cap = _cap(depth.take(values.indices[large]) * share)
            values.data[large] = np.minimum(values.data[large], cap)
        values.data *= (depth**-0.5).take(values.indices)

    def identity(self) -> list[object]:
        """Return everything that the output depends on, for a checkpoint's key."""
        return [self.depth, self.share, _CAP, _DISPERSION]


def _cap(expected: Floats) -> Floats:
    # Capping a single count would make rare variables' variances follow depth.
    return 1 + expected + _CAP * np.sqrt(expected * (1 + _DISPERSION * expected))
