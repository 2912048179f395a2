"""The row sample on which very tall data is searched. Decisions are still made on all rows."""

from __future__ import annotations

import math

import numpy as np

from bdsvd_dask.base.protocols import Floats, Indices

#: Half the tolerance is this many standard errors of a correlation in the sample. So a pair at the
#: tolerance shows more than half of it, and an uncorrelated pair less, all but once in 10^10.
_STANDARD_ERRORS = 6.5
#: Below this many samples' worth of rows, sampling saves too little.
_LEAST_SAVING = 2
#: Beyond this kurtosis a column's correlations rest on too few rows for that promise.
_MOST_KURTOSIS = 10
#: With a larger share of such columns, checking them apart costs as much as using all rows.
_MOST_HEAVY_SHARE = 0.25


def sample_size(n: int, tolerance: float) -> int:
    """Return how many of n rows to search. It never depends on memory, chunks or workers."""
    size = math.ceil((2 * _STANDARD_ERRORS / max(tolerance, 1e-6)) ** 2)
    size = max(size, math.ceil((2 * _STANDARD_ERRORS / 0.1) ** 2))  # finding modules needs as many
    return size if n >= _LEAST_SAVING * size else n


def draw_rows(n: int, size: int, seed: int) -> Indices:
    """Draw one row from each of `size` equal stretches, so that sorted cohorts are covered."""
    edges = np.arange(size + 1) * n // size
    return np.random.default_rng([seed, n]).integers(edges[:-1], edges[1:])


def heavy_columns(kurtosis: Floats) -> Indices:
    """Return the columns that are too sparse or heavy-tailed to be judged from the sample."""
    return np.flatnonzero(~(kurtosis <= _MOST_KURTOSIS))


def sample_serves(kurtosis: Floats) -> bool:
    """Return whether enough columns can be judged from a sample to make one worthwhile."""
    return len(heavy_columns(kurtosis)) <= _MOST_HEAVY_SHARE * len(kurtosis)
