"""A set of sparse loadings with disjoint supports, held as two vectors."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from bdsvd_dask.base.protocols import Floats, Indices, Mask
from bdsvd_dask.method.groups import NONE, by_size, labels_of, members
from bdsvd_dask.method.scores import without_self


class Modules(NamedTuple):
    """k modules over p variables. Each has two or more members and weights of unit length."""

    #: (p,): the module of each variable, or `NONE`.
    owner: Indices
    #: (p,): its weight in that module's score.
    weights: Floats

    @classmethod
    def tidied(cls, owner: Indices, weights: Floats) -> Modules:
        """Drop modules of one, renumber by size and scale the weights."""
        owner = by_size(np.where(weights != 0, owner, NONE), smallest=2)
        weights = np.where(owner == NONE, 0.0, weights)
        lengths = np.sqrt(np.bincount(owner + 1, weights**2, minlength=1))
        lengths[0] = 1
        return cls(owner, weights / lengths[owner + 1])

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
        return int(self.owner.max(initial=NONE)) + 1

    def groups(self) -> list[tuple[Indices, Floats]]:
        """Return each module's members and their weights."""
        return [(group, self.weights[group]) for group in members(self.owner)]

    def totals(self, values: Floats | None = None) -> np.ndarray:
        """Sum per-variable values within each module, shape (k,); by default count members."""
        return np.bincount(self.owner + 1, values, minlength=1)[1:]

    def keeping(self, wanted: Mask) -> Modules:
        """Keep the modules that a mask of shape (k,) picks."""
        return Modules.tidied(
            np.where(np.append(wanted, False)[self.owner], self.owner, NONE), self.weights
        )

    def loadings(self, dtype: np.dtype[Any]) -> Floats:
        """Return the loadings as rows, shape (k, p)."""
        inside = np.flatnonzero(self.owner != NONE)
        rows = np.zeros((self.n_modules, len(self.owner)), dtype)
        rows[self.owner[inside], inside] = self.weights[inside]
        return rows

    def correlations(self, cross: Floats, variances: Floats) -> Floats:
        """Turn covariances with the scores, shape (k, p), into correlations.

        A member is left out of its own score, or every variable would confirm itself.
        """
        inside = np.flatnonzero(self.owner != NONE)
        own = self.owner[inside], inside
        correlations = cross / np.sqrt(variances).astype(cross.dtype)[:, None]
        correlations[own] = without_self(cross[own], self.weights[inside], variances[own[0]])[0]
        return correlations


def pick(table: np.ndarray, owner: Indices) -> np.ndarray:
    """Return each variable's entry for its module from a (k, p) table; arbitrary for `NONE`."""
    return table[owner, np.arange(len(owner))]
