"""The two halves of a product as passes of their own: from columns to scores, and back."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from bdsvd_dask.base.protocols import Floats, Indices, Selection
from bdsvd_dask.engine.data.dataset import Dataset
from bdsvd_dask.engine.data.regressors import Regressors
from bdsvd_dask.engine.data.stream import Stream
from bdsvd_dask.engine.execution.workers import Sums, Task
from bdsvd_dask.engine.sparse.slab import SparseSlab, without_gaps


class Projection(NamedTuple):
    """The product of n rows and p columns with k vectors, in which a missing value counts as 0."""

    #: (n, k)
    scores: Floats
    #: (p,) and (n,): how many values were missing.
    gaps: Indices
    row_gaps: Indices
    #: (p,): the sum of each column.
    sums: Floats


def project(data: Dataset, weights: Floats, label: str = "Scoring") -> Floats:
    """Return ``Z @ weights.T``, shape (n, k), reading only the columns that have a weight."""
    used = np.flatnonzero(weights.any(axis=0))
    if not len(used):
        return np.zeros((data.shape[0], len(weights)))
    vectors = weights[:, used].astype(data.dtype)

    def compute() -> Sums:
        return {"scores": score_rows(data.select(columns=used), vectors.T, label).scores}

    return data.remember("project", ["product", used, vectors], compute)["scores"]


def score_rows(data: Dataset, weights: Any, label: str = "Scoring") -> Projection:
    """Multiply by a dense or CSR matrix of shape (p, k), in one pass."""
    # Each panel sends its part of all scores, so they are wide unless that leaves workers idle.
    is_tall, k = data.stored and len(data.row_ranges()) >= data.layout.at_once, weights.shape[1]
    panels = data.panels(np.arange(data.shape[1])) if is_tall else data.narrow_panels()
    total, rows = _no_scores(*data.shape, k), data.ranges_for_scores(len(panels), k)
    for part in data.each_part(label, _score_rows, lambda _, p: (weights[p],), rows, panels):
        _include(total, *part)
    return total


def score_slab(slab: Floats | SparseSlab, weights: Any) -> Projection:
    """Do the same for one slab, which may be overwritten."""
    n, p = slab.shape
    gaps: Indices = np.zeros(p, np.intp)
    row_gaps: Indices = np.zeros(n, np.intp)
    with np.errstate(invalid="ignore"):  # infinities of both signs
        sums = (np.ones((1, n), slab.dtype) @ slab)[0]
    if not np.isfinite(sums).all():
        slab, gaps, row_gaps = without_gaps(slab)
        sums = (np.ones((1, n), slab.dtype) @ slab)[0]
    return Projection(slab @ weights, gaps, row_gaps, sums)


def back_project(data: Dataset, scores: Floats | Regressors, label: str = "Regressing") -> Floats:
    """Return ``scores.T @ Z``, shape (k, p), in one pass. `scores` has shape (n, k)."""
    terms = scores if isinstance(scores, Regressors) else Regressors(scores)
    panels = data.narrow_panels()
    tasks = (
        Task(_back_project, (terms[row_range.rows], str(panel[0])), data.stream(row_range, panel))
        for row_range in data.row_ranges(len(panels))
        for panel in panels
    )

    def compute() -> Sums:
        sums = data.total(label, tasks)
        return {"product": np.hstack([sums[str(panel[0])] for panel in panels])}

    return data.remember("regress", terms.identity(), compute)["product"]


def _score_rows(stream: Stream, weights: Any) -> Projection:
    total = _no_scores(*stream.shape, weights.shape[1])
    for rows, slab in stream.product_slabs(weights.shape[1]):
        _include(total, rows, slice(None), score_slab(slab, weights))
    return total


def _no_scores(n: int, p: int, k: int) -> Projection:
    return Projection(np.zeros((n, k)), np.zeros(p, np.intp), np.zeros(n, np.intp), np.zeros(p))


def _include(total: Projection, rows: slice, columns: Selection, part: Projection) -> None:
    for whole, place, values in zip(total, (rows, columns, rows, columns), part, strict=True):
        whole[place] = whole[place] + values


def _back_project(stream: Stream, terms: Regressors, name: str, _: None) -> Sums:
    total = np.zeros((terms.width, stream.shape[1]))
    for rows, slab in stream.product_slabs(terms.dense.shape[1]):
        total += slab.sums(terms[rows]) if isinstance(slab, SparseSlab) else terms[rows].sums(slab)
    return {name: total}
