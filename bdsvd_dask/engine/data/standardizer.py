"""The linear map that prepares each slab as it is read."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from bdsvd_dask.base.protocols import Floats, Selection
from bdsvd_dask.chunked.lazy import cut
from bdsvd_dask.engine.data.regressors import Regressors

#: Rows with this many cells together stay in the cache through all steps.
_CACHED_CELLS = 1 << 17


@dataclass(frozen=True)
class Standardizer:
    """``z = (x - mean - basis @ coefficients) * factor``, for n rows and p columns."""

    #: (p,) each.
    mean: Floats
    factor: Floats
    #: Whether NaN and infinity may occur, and stand for the mean.
    impute: bool = False
    #: (n, q): what is regressed out. (q, p): its coefficients.
    basis: Regressors | None = None
    coefficients: Floats | None = None

    def select(
        self, rows: Selection = slice(None), columns: Selection = slice(None)
    ) -> Standardizer:
        """Return the map for some rows and columns."""
        return replace(
            self,
            mean=self.mean[columns],
            factor=self.factor[columns],
            basis=None if self.basis is None else self.basis[rows],
            coefficients=None if self.coefficients is None else self.coefficients[:, columns],
        )

    def apply(self, values: Floats) -> None:
        """Prepare an (n, p) array in place, in its own precision."""
        mean, factor = self.mean.astype(values.dtype), self.factor.astype(values.dtype)
        rounding = self.mean - mean  # a large mean has digits beyond float32
        rounds = np.abs(rounding * self.factor).max(initial=0) * len(values) ** 0.5 > 1e-6
        coefficients = self.coefficients
        if self.basis is not None and self.basis.groups is None and coefficients is not None:
            coefficients = coefficients.astype(values.dtype)
        step = _CACHED_CELLS // max(len(mean), 1) if values.flags.c_contiguous else len(values)
        for rows in cut(len(values), max(step, 8)):
            part = values[rows]
            part -= mean
            if rounds:
                part -= rounding.astype(values.dtype)
            if self.impute:
                part[~np.isfinite(part)] = 0
            if self.basis is not None and coefficients is not None:
                part -= self.basis[rows].times(coefficients, values.dtype)
            part *= factor

    def identity(self) -> list[object]:
        """Return everything that the output depends on, for a checkpoint's key."""
        basis = [None] if self.basis is None else self.basis.identity()
        return [self.mean, self.factor, self.impute, *basis, self.coefficients]
