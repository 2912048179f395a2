"""The two halves of a product as passes of their own: from columns to scores, and back."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from bdsvd_dask.base.protocols import Floats, Indices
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
    panels = data.narrow_panels()
    row_ranges = data.row_ranges(len(panels))
    tasks = (
        Task(_score_rows, (weights[panel], i, j), data.stream(row_range, panel))
        for i, row_range in enumerate(row_ranges)
        for j, panel in enumerate(panels)
    )
    parts = data.total(label, tasks)
    scores = np.empty((data.shape[0], weights.shape[1]))
    for i, row_range in enumerate(row_ranges):  # one by one, so that they are not held twice
        scores[row_range.rows] = parts.pop(f"scores/{i}")

    def joined(name: str, count: int) -> Any:
        return np.concatenate([parts[f"{name}/{k}"] for k in range(count)])

    gaps, sums = joined("gaps", len(panels)), joined("sums", len(panels))
    return Projection(scores, gaps, joined("row_gaps", len(row_ranges)), sums)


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


def _score_rows(stream: Stream, weights: Any, down: int, across: int, _: None) -> Sums:
    (n, p), k = stream.shape, weights.shape[1]
    total = Projection(np.empty((n, k)), np.zeros(p, np.intp), np.empty(n, np.intp), np.zeros(p))
    for rows, slab in stream.product_slabs(k):
        total.scores[rows], gaps, total.row_gaps[rows], sums = score_slab(slab, weights)
        total.gaps[:] += gaps
        total.sums[:] += sums
    places = down, across, down, across
    return {
        f"{name}/{at}": v for at, (name, v) in zip(places, total._asdict().items(), strict=True)
    }


def _back_project(stream: Stream, terms: Regressors, name: str, _: None) -> Sums:
    total = np.zeros((terms.width, stream.shape[1]))
    for rows, slab in stream.product_slabs(terms.dense.shape[1]):
        total += slab.sums(terms[rows]) if isinstance(slab, SparseSlab) else terms[rows].sums(slab)
    return {name: total}
