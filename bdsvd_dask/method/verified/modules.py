"""A set of sparse loadings with disjoint supports, held as two vectors."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy.sparse import csr_array

from bdsvd_dask.base.protocols import Floats, Indices, Mask
from bdsvd_dask.method.groups import NONE, by_size, labels_of, members
from bdsvd_dask.method.scores import without_self

_LEAST_BATCH = 32
#: The most entries in a table of modules against variables. It never changes the answer.
BATCH_ENTRIES = 1 << 22


class Modules(NamedTuple):
    """k modules over p variables. Each has two or more members and weights of unit length."""

    #: (p,): the module of each variable, or `NONE`.
    labels: Indices
    #: (p,): its weight in that module's score.
    weights: Floats

    @classmethod
    def tidied(cls, labels: Indices, weights: Floats) -> Modules:
        """Drop modules of one, renumber by size and scale the weights."""
        labels = by_size(np.where(weights != 0, labels, NONE), smallest=2)
        weights = np.where(labels == NONE, 0.0, weights)
        lengths = np.sqrt(np.bincount(labels + 1, weights**2, minlength=1))
        lengths[0] = 1
        return cls(labels, weights / lengths[labels + 1])

    @classmethod
    def of(cls, groups: Sequence[tuple[Indices, Floats]], size: int) -> Modules:
        """Build from each module's members and their weights."""
        weights = np.zeros(size)
        for group, group_weights in groups:
            weights[group] = group_weights
        return cls.tidied(labels_of([group for group, _ in groups], size), weights)

    @property
    def n_modules(self) -> int:
        """The number of modules, k."""
        return int(self.labels.max(initial=NONE)) + 1

    def groups(self) -> list[tuple[Indices, Floats]]:
        """Return each module's members and their weights."""
        return [(group, self.weights[group]) for group in members(self.labels)]

    def only(self, wanted: Mask) -> Modules:
        """Drop the other modules, and renumber."""
        kept = np.where(np.append(wanted, False)[self.labels], self.labels, NONE)
        return Modules.tidied(kept, self.weights)

    def combine(self, rows: Floats) -> Floats:
        """Sum rows of shape (p, m) with each module's weights, to shape (k, m)."""
        inside = np.flatnonzero(self.labels != NONE)
        entries = self.weights[inside].astype(rows.dtype), (self.labels[inside], inside)
        return csr_array(entries, (self.n_modules, len(self.labels))) @ rows

    def totals(self, values: Floats | Mask | None = None) -> np.ndarray:
        """Sum per-variable values within each module, shape (k,); by default count members."""
        return np.bincount(self.labels + 1, values, minlength=1)[1:]

    def batches(self, entries: int) -> Iterator[slice]:
        """Cut the modules into batches whose tables against all variables stay small."""
        step = max(_LEAST_BATCH, entries // len(self.labels))
        return (slice(k, min(k + step, self.n_modules)) for k in range(0, self.n_modules, step))

    def loadings(self, batch: slice, dtype: np.dtype[Any]) -> Floats:
        """Return a batch of b loadings as rows, shape (b, p)."""
        inside = np.flatnonzero((self.labels >= batch.start) & (self.labels < batch.stop))
        rows = np.zeros((batch.stop - batch.start, len(self.labels)), dtype)
        rows[self.labels[inside] - batch.start, inside] = self.weights[inside]
        return rows

    def correlations(self, module: int, cross: Floats, variance: float) -> tuple[Floats, Floats]:
        """Turn covariances with a module's score, shape (p,), into correlations.

        A member is left out of the score, or every variable would confirm itself. Also returns
        the variance of the score that each variable was compared with.
        """
        group, variances = np.flatnonzero(self.labels == module), np.full(len(cross), variance)
        correlations = cross / variance**0.5
        correlations[group], variances[group] = without_self(
            cross[group], self.weights[group], variance
        )
        return correlations, variances


class RunningArgmax:
    """For each of p variables, the module with the highest value so far."""

    def __init__(self, size: int, floor: float = 0.0) -> None:
        self.labels, self.value = np.full(size, NONE), np.full(size, floor)
        #: What came with the highest value.
        self.weights = np.zeros(size)

    def update(self, module: int, value: Floats, weights: Floats | None = None) -> None:
        """Take a module's values where they are higher; on a tie the earlier module stays."""
        won = np.flatnonzero(value > self.value)
        self.labels[won], self.value[won] = module, value[won]
        if weights is not None:
            self.weights[won] = weights[won]
