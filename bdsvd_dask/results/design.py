"""Covariates encoded and reduced to an orthonormal basis, in a form that a result keeps."""

from __future__ import annotations

from collections.abc import Collection
from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy import sparse

from bdsvd_dask.base.errors import InputError
from bdsvd_dask.base.protocols import Floats
from bdsvd_dask.base.wording import first_few
from bdsvd_dask.engine.data.regressors import Basis, Regressors
from bdsvd_dask.io.matrix import as_names

#: The covariate with most categories is held as a number for each sample if it has more than this.
_MOST_DENSE_LEVELS = 16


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
        return cls(levels, *_encode(frame, levels, ranked).whitening(), ranked)

    def basis(self, frame: pd.DataFrame) -> Floats:
        """Return the basis for these samples, shape (n, q)."""
        return self.factored(frame).to_dense()

    def factored(self, frame: pd.DataFrame) -> Basis:
        """Return the same in a form that stays small however many categories there are."""
        return _encode(frame, self.levels, self.ranked).mapped(self.centre, self.to_basis)

    def without(self, names: Collection[str]) -> Design:
        """Return the map in which every sample counts as an average one in these covariates."""
        kept = np.repeat([name not in names for name in self.levels], _widths(self.levels))
        levels = {name: own for name, own in self.levels.items() if name not in names}
        return Design(levels, self.centre[kept], self.to_basis[kept], self.ranked)


def encoded_widths(frame: pd.DataFrame) -> tuple[int, int]:
    """Return how many columns the covariates become, and how many of those are held dense."""
    widths = _widths({str(k): levels_of(column) for k, (_, column) in enumerate(frame.items())})
    most = max(widths, default=0)
    return sum(widths), sum(widths) - most * (most > _MOST_DENSE_LEVELS)


def levels_of(column: pd.Series) -> list[str] | None:
    """Return a column's categories, or None if it is numeric."""
    return None if column.dtype.kind in "biufmM" else sorted(set(as_names(column.unique())))


def _widths(levels: dict[str, list[str] | None]) -> list[int]:
    return [1 if categories is None else len(categories) for categories in levels.values()]


def _encode(frame: pd.DataFrame, levels: dict[str, list[str] | None], ranked: bool) -> Basis:
    absent = [name for name in levels if name not in frame]
    if absent:
        raise InputError(f"The covariates lack the columns {first_few(absent)}. Add them.")
    n, widths = len(frame), _widths(levels)
    parts, groups, is_grouped = [np.empty((n, 0))], None, np.zeros(sum(widths), bool)
    for (name, categories), stop in zip(levels.items(), np.cumsum(widths), strict=True):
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
                f"{first_few(dict.fromkeys(values[codes < 0]))}. Leave those samples out, or keep "
                f"its differences in the scores with keep_covariates={name!r}."
            )
        if groups is None and len(categories) == max(widths) > _MOST_DENSE_LEVELS:
            groups = sparse.csr_array((np.ones(n), codes, np.arange(n + 1)), (n, len(categories)))
            is_grouped[stop - len(categories) : stop] = True
        else:
            parts.append(codes[:, None] == np.arange(len(categories)))
    order = np.eye(len(is_grouped))[np.argsort(is_grouped, kind="stable")]
    return Basis(Regressors(np.hstack(parts, dtype=np.float64), groups), order)
