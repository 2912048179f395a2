"""Covariates encoded and reduced to an orthonormal basis, in a form that a result keeps."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import pandas as pd

from bdsvd_dask.base.errors import InputError
from bdsvd_dask.base.protocols import Floats
from bdsvd_dask.base.wording import first_few
from bdsvd_dask.io.matrix import as_names

_RANK_TOLERANCE = 1e-9


@dataclass(frozen=True, eq=False)
class Design:
    """The fitted map from a table of covariates to q centred, orthonormal columns."""

    #: For each covariate its categories, or None if it is numeric.
    levels: dict[str, list[str] | None]
    #: (d,) and (d, q), over the d encoded columns.
    centre: Floats
    to_basis: Floats
    #: Whether numeric covariates are replaced by their ranks, as the data is under Spearman.
    ranked: bool

    @classmethod
    def fit(cls, frame: pd.DataFrame, ranked: bool = False) -> Design:
        """Learn the map. Columns that repeat others add nothing to the basis."""
        levels = {str(name): levels_of(column) for name, column in frame.items()}
        encoded = _encode(frame, levels, ranked)
        centre, varies = encoded.mean(axis=0), np.ptp(encoded, axis=0) > 0
        encoded -= centre
        scale = varies / np.where(varies, np.hypot.reduce(encoded, axis=0), 1)  # cannot overflow
        encoded *= scale
        _, lengths, directions = np.linalg.svd(np.linalg.qr(encoded, mode="r"), full_matrices=False)
        real = lengths > _RANK_TOLERANCE
        return cls(levels, centre, scale[:, None] * directions[real].T / lengths[real], ranked)

    def basis(self, frame: pd.DataFrame) -> Floats:
        """Return the basis for these samples, shape (n, q)."""
        return (_encode(frame, self.levels, self.ranked) - self.centre) @ self.to_basis


def levels_of(column: pd.Series) -> list[str] | None:
    """Return a column's categories, or None if it is numeric."""
    return None if column.dtype.kind in "biufmM" else sorted(set(as_names(column.unique())))


def _encode(frame: pd.DataFrame, levels: dict[str, list[str] | None], ranked: bool) -> Floats:
    absent = [name for name in levels if name not in frame]
    if absent:
        raise InputError(f"The covariates lack the columns {first_few(absent)}. Add them.")
    parts = [np.empty((len(frame), 0))]
    for name, categories in levels.items():
        if categories is None:
            numbers = pd.to_numeric(frame[name])
            # As shares of n + 1, ranks mean the same in a cohort of another size.
            numbers = numbers.rank() / (len(numbers) + 1) if ranked else numbers
            parts.append(numbers.to_numpy(np.float64)[:, None])
            continue
        values = as_names(frame[name])
        codes = pd.Index(categories).get_indexer(pd.Index(values))
        if (codes < 0).any():
            raise InputError(
                f"The covariate {name!r} has values that the fit never saw: "
                f"{first_few(dict.fromkeys(values[codes < 0]))}. Leave those samples out."
            )
        parts.append(codes[:, None] == np.arange(len(categories)))
    return np.hstack(parts, dtype=np.float64)
