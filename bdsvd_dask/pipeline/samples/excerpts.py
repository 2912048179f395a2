"""Small parts of the matrix that the first pass keeps, so that checking samples needs no other."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from bdsvd_dask.base.protocols import Floats, Indices, Mask
from bdsvd_dask.engine.data.counts import CountScaling
from bdsvd_dask.engine.data.standardizer import Standardizer
from bdsvd_dask.engine.passes.ranks import rank_in_place
from bdsvd_dask.engine.passes.statistics import Grid
from bdsvd_dask.io.labels.codes import code_warnings
from bdsvd_dask.method.samples.influence import depth_measures, detected
from bdsvd_dask.method.verified.sample import draw_rows

_CELLS = 1 << 20
_WIDE_ROWS, _TALL_ROWS = 1024, 200_000
_LEAST_COLUMNS, _MOST_COLUMNS = 8, 4096
#: Rows are drawn in runs of this many, since replicates tend to be next to each other.
_RUN = 8
_FEW_DETECTED = 20


class Excerpt(NamedTuple):
    """r of the samples that were used, in c of the m usable variables."""

    #: Input positions of the samples, and positions of the variables among the m.
    samples: Indices
    columns: Indices
    #: (r, c): as they were prepared, with mean 0 and variance 1 here.
    values: Floats
    #: (r, c): which of them were `detected` as they were read.
    detected: Mask
    #: `depth_measures` of the values as they were read.
    depths: dict[str, Floats]
    #: About numbers among them that may stand for a missing value.
    warnings: tuple[str, ...] = ()

    def informative(self) -> Mask:
        """Mark the samples that have enough nonzero values to be told from each other."""
        counts = self.detected.sum(axis=1)
        return counts >= min(_FEW_DETECTED, np.median(counts) / 2) if len(counts) else counts > 0

    def common(self, least_share: float, most: int) -> Floats:
        """Return up to `most` variables that are nonzero in at least this share of the samples."""
        columns = np.flatnonzero(self.detected.sum(axis=0) >= least_share * len(self.samples))
        if len(columns) > most:
            columns = columns[np.arange(most) * len(columns) // most]
        return self.values if len(columns) == len(self.columns) else self.values[:, columns]


def excerpt_grids(n: int, p: int) -> list[Grid]:
    """Choose a wide part and, if that lacks rows, a tall one. Only the shape decides."""
    needs_tall = n > _WIDE_ROWS and p >= _LEAST_COLUMNS
    return [_grid(n, p, most) for most in (_WIDE_ROWS, _TALL_ROWS)[: 1 + needs_tall]]


def prepared_excerpt(
    grid: Grid,
    values: Floats,
    samples: Indices,
    variables: Indices,
    standardizer: Standardizer,
    ranked: bool,
    scaling: CountScaling | None,
) -> Excerpt:
    """Keep the `samples` and `variables` that are left of a grid, and prepare them as all were.

    `values` is overwritten.
    """
    (down, rows), (across, columns) = _among(grid.rows, samples), _among(grid.columns, variables)
    if len(rows) < 2 or not len(columns):
        nothing = np.empty((len(rows), 0))
        return Excerpt(samples[rows], columns[:0], nothing, nothing > 0, {})
    values = values if down.all() and across.all() else values[np.ix_(down, across)]
    nonzero = detected(values)
    depths = depth_measures(values) if len(rows) <= _WIDE_ROWS and not scaling else {}
    codes = code_warnings(values[:, :512]) if len(rows) <= _WIDE_ROWS else ()
    if ranked:
        rank_in_place(values.T)
        values *= len(samples) / len(rows)
    if scaling:
        scaling.select(rows, columns).apply(values)
    standardizer.select(rows, columns).apply(values)
    varies = np.ptp(values, axis=0) > 0
    values -= values.mean(axis=0)
    values /= np.where(varies, np.sqrt(np.einsum("ij,ij->j", values, values) / len(rows)), 1)
    values = (values if varies.all() else values[:, varies]).astype(np.float32, copy=False)
    return Excerpt(samples[rows], columns[varies], values, nonzero[:, varies], depths, codes)


def _among(wanted: Indices, ascending: Indices) -> tuple[Mask, Indices]:
    """Mark the wanted ones that are there, and return their places."""
    places = np.searchsorted(ascending, wanted).clip(max=len(ascending) - 1)
    found = ascending[places] == wanted
    return found, places[found]


def _grid(n: int, p: int, most_rows: int) -> Grid:
    rows: Indices = np.arange(min(n, most_rows))
    if n > most_rows:
        starts = _RUN * draw_rows(n // _RUN, most_rows // _RUN, seed=0)
        rows = (starts[:, None] + np.arange(_RUN)).ravel()
    width = min(p, _MOST_COLUMNS, max(_LEAST_COLUMNS, _CELLS // len(rows)))
    return Grid(rows, draw_rows(p, width, seed=0))
