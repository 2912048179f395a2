"""Passes over raw counts: their check, their dispersion, and their depths and scores."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from bdsvd_dask.base.protocols import Floats, Indices, Selection
from bdsvd_dask.engine.data.counts import CountScaling, as_depth
from bdsvd_dask.engine.data.dataset import Dataset
from bdsvd_dask.engine.data.stream import Stream
from bdsvd_dask.engine.passes.projection import project
from bdsvd_dask.engine.passes.sweep import sweep
from bdsvd_dask.engine.sparse.slab import SparseSlab, times_squares

#: log2 of counts per million stays under 20, and that of raw counts seldom exceeds it by much.
LARGEST_LOG = 25


class CountSums(NamedTuple):
    """Sums over the rows of p columns x, each of shape (p,) but for the last."""

    totals: Floats
    #: How many values are above zero.
    detected: Floats
    #: The sum of x^2 over the row's total.
    squares: Floats
    #: See `tally`.
    kinds: Floats


class CountScores(NamedTuple):
    """The product of n rows of scaled counts, in p columns, with k vectors."""

    #: (n, k) and (n,).
    scores: Floats
    depth: Floats
    #: (p,): whether a column has a value that is negative, missing or infinite.
    invalid: Floats
    #: (p,): the sum of each column's counts.
    totals: Floats
    #: See `tally`.
    kinds: Floats


@dataclass(frozen=True)
class Depths:
    """Scales raw counts whose depths are not known yet: each is a weighted sum of its row."""

    #: Its own depths are not used.
    scaling: CountScaling
    weights: Floats
    #: (n,): the weighted sums, if a task cannot hold whole rows and so cannot form them.
    sums: Floats | None = None

    def on(self, data: Dataset) -> tuple[list[Indices], Depths]:
        """Return panels for a pass, and what their tasks need. Several panels cost a pass."""
        if len(panels := data.panels(np.arange(data.shape[1]))) == 1:
            return panels, self
        return panels, replace(
            self, sums=project(data, self.weights[None], "Measuring depth")[:, 0]
        )

    def select(self, rows: slice, columns: Selection) -> Depths:
        """Return what serves some rows and columns."""
        scaling = replace(self.scaling, depth=np.empty(0), share=self.scaling.share[columns])
        return Depths(
            scaling, self.weights[columns], None if self.sums is None else self.sums[rows]
        )

    def of(self, rows: slice, counts: Floats | sparse.csc_array) -> CountScaling:
        """Return the scaling of some rows, given their counts."""
        sums = counts @ self.weights.astype(counts.dtype) if self.sums is None else self.sums[rows]
        return replace(self.scaling, depth=as_depth(sums.astype(np.float64)))


def tally(values: Floats) -> Floats:
    """Count the values that are not zero, that are fractions, and that are too large for logs."""
    marks = values != 0, np.rint(values) != values, values >= LARGEST_LOG
    return np.array([np.count_nonzero(marked) for marked in marks], np.float64)


def count_sums(data: Dataset) -> CountSums:
    """Read raw counts once."""
    (sums,) = sweep(data, [_CountKernel(data.shape[1])], "Counting")
    return CountSums(**sums | {"kinds": sums["kinds"].reshape(-1, 3).sum(axis=0)})


def score_counts(data: Dataset, depths: Depths, weights: sparse.csr_array) -> CountScores:
    """Scale raw counts and multiply them by a matrix of shape (p, k), in one pass as a rule."""
    (n, p), k = data.shape, weights.shape[1]
    (panels, depths), weights = depths.on(data), weights.astype(data.dtype)
    total = _no_scores(n, p, k)
    for part in data.each_part(
        "Scoring",
        _score_counts,
        lambda rows, panel: (depths.select(rows, panel), weights[panel]),
        data.ranges_for_scores(len(panels), k),
        panels,
    ):
        _include(total, *part)
    return total


def score_band(
    counts: Floats | sparse.csc_array,
    scaling: CountScaling,
    weights: sparse.csr_array,
    compiled: bool = False,
) -> CountScores:
    """Do the same for some rows, given their scaling."""
    values = counts if isinstance(counts, np.ndarray) else counts.data
    invalid: Floats = np.zeros(counts.shape[1])
    if not 0 <= values.min(initial=0) <= values.max(initial=0) < np.inf:
        invalid = _marked(counts, lambda x: ~(x >= 0) | (x == np.inf))
    used = np.flatnonzero(np.diff(weights.indptr))
    scaled = counts[:, used] if sparse.issparse(counts) else counts.take(used, axis=1)
    scaling.select(columns=used).apply(scaled, compiled)
    scores = scaled @ weights[used]
    scores = scores.toarray() if sparse.issparse(scores) else scores
    return CountScores(scores, scaling.depth, invalid, counts.sum(axis=0), tally(values))


def _score_counts(stream: Stream, depths: Depths, weights: sparse.csr_array) -> CountScores:
    total, done = _no_scores(*stream.shape, weights.shape[1]), 0
    dense = (slab for _, slab in stream.slabs(reuse_buffer=True))
    with np.errstate(all="ignore"):  # the caller refuses what is not counts
        for counts in stream.sparse_bands() if stream.sparse_bytes else dense:
            rows = slice(done, done := done + counts.shape[0])
            part = score_band(counts, depths.of(rows, counts), weights, stream.compiled)
            _include(total, rows, slice(None), part)
    return total


def _no_scores(n: int, p: int, k: int) -> CountScores:
    return CountScores(np.zeros((n, k)), np.zeros(n), np.zeros(p), np.zeros(p), np.zeros(3))


def _include(total: CountScores, rows: slice, columns: Selection, part: CountScores) -> None:
    total.scores[rows] += part.scores
    total.depth[rows] = part.depth
    total.invalid[columns] += part.invalid
    total.totals[columns] += part.totals
    total.kinds[:] += part.kinds


class _CountKernel:
    """Its one score is the row's total."""

    width = 1

    def __init__(self, p: int) -> None:
        self.columns = np.arange(p)

    def project(self, slab: Floats, part: slice) -> Floats:
        return slab @ np.ones((slab.shape[1], 1), slab.dtype)

    def compare(self, slab: Floats | SparseSlab, scores: Floats, part: slice) -> dict[str, Any]:
        if isinstance(slab, SparseSlab):
            whole = len(slab.places) == slab.bands[0].shape[1]
            bands = [band if whole else band[:, slab.places] for band in slab.bands]
            detected = sum(_marked(band, lambda x: x > 0) for band in bands)
            kinds = sum(tally(band.data) for band in bands)
        else:
            detected, kinds = _marked(slab, lambda x: x > 0), tally(slab)
        return {
            "totals": (np.ones((1, slab.shape[0]), slab.dtype) @ slab)[0],
            "detected": detected,
            "squares": times_squares(1 / np.maximum(scores.T, 1), slab)[0],
            "kinds": kinds,
        }

    def identity(self) -> list[Any]:
        return ["count sums"]


def _marked(values: Floats | sparse.csc_array, test: Callable[[Floats], Any]) -> Floats:
    """Count in each column the values that pass a test, which zero must fail."""
    if isinstance(values, np.ndarray):
        return test(values).sum(axis=0, dtype=np.int32)
    if (passed := test(values.data)).all():
        return np.diff(values.indptr)
    return sparse.csc_array((passed, values.indices, values.indptr), values.shape).sum(axis=0)
