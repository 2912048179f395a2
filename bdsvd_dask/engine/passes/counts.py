"""The pass that checks counts, and measures how much each variable's exceed Poisson noise."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from scipy.sparse import csc_array

from bdsvd_dask.base.protocols import Floats
from bdsvd_dask.engine.data.dataset import Dataset
from bdsvd_dask.engine.passes.sweep import sweep
from bdsvd_dask.engine.sparse.slab import SparseSlab, times_squares


class CountSums(NamedTuple):
    """Sums over the rows of p columns x, each of shape (p,)."""

    #: How many values are above zero, and how many are negative, fractional or missing.
    detected: Floats
    not_counts: Floats
    #: The sum of x^2 over the row's total.
    squares: Floats


def count_sums(data: Dataset) -> CountSums:
    """Read raw values once."""
    with np.errstate(invalid="ignore"):  # the caller refuses what is not counts
        return CountSums(**sweep(data, [_CountKernel(data.shape[1])], "Counting")[0])


class _CountKernel:
    """Its one score is the row's total."""

    width = 1

    def __init__(self, p: int) -> None:
        self.columns = np.arange(p)

    def project(self, slab: Floats, part: slice) -> Floats:
        return slab @ np.ones((slab.shape[1], 1), slab.dtype)

    def compare(self, slab: Floats, scores: Floats, part: slice) -> dict[str, Floats]:
        inverse = 1 / np.maximum(scores.T, 1)
        return {
            "detected": _tally(slab, lambda x: x > 0),
            "not_counts": _tally(slab, lambda x: np.abs(np.rint(x)) - x != 0),
            "squares": times_squares(inverse, slab)[0],
        }

    def identity(self) -> list[Any]:
        return ["counts"]


def _tally(slab: Floats | SparseSlab, test: Callable[[Floats], Any]) -> Floats:
    """Count in each column the values that pass a test, which zero must fail."""
    if not isinstance(slab, SparseSlab):
        return test(slab).sum(axis=0)
    total = np.zeros(slab.shape[1])
    for band in slab.bands:
        passed = test(band.data)
        if passed.all():
            total += np.diff(band.indptr)[slab.places]
        elif passed.any():
            marks = csc_array((passed, band.indices, band.indptr), band.shape)
            total += marks.sum(axis=0)[slab.places]
    return total
