"""Lists of correlated pairs, and how a search keeps one short without losing a connection."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from scipy.sparse import coo_array
from scipy.sparse.csgraph import minimum_spanning_tree

MOST_REFUSED = 64


class Pairs(NamedTuple):
    """Pairs of columns with their correlations, each field of shape (n_pairs,)."""

    first: np.ndarray
    second: np.ndarray
    correlation: np.ndarray

    @classmethod
    def join(cls, parts: Sequence[Pairs]) -> Pairs:
        """Concatenate any number of lists of pairs."""
        none = cls(np.empty(0, np.intp), np.empty(0, np.intp), np.empty(0))
        return cls(*(np.concatenate(field) for field in zip(none, *parts, strict=True)))

    def select(self, which: np.ndarray) -> Pairs:
        """Keep the pairs that an index or a mask picks."""
        return Pairs(self.first[which], self.second[which], self.correlation[which])

    def strongest(self, most: int | None = None) -> Pairs:
        """Sort from the strongest down, ties by position, and keep at most `most`."""
        return self.select(np.lexsort((self.second, self.first, -np.abs(self.correlation)))[:most])

    def apart(self, labels: np.ndarray) -> np.ndarray:
        """Mark the pairs whose ends have different labels."""
        return labels[self.first] != labels[self.second]

    def spanning(self, labels: np.ndarray, first_few: int) -> np.ndarray:
        """Mark the first few pairs, and each later one that joins labels not yet joined."""
        marked = np.arange(len(self.first)) < first_few
        if not marked.all():
            ends, size = (
                np.sort([labels[self.first], labels[self.second]], axis=0),
                labels.max() + 1,
            )
            _, earliest = np.unique(ends[0] * size + ends[1], return_index=True)
            graph = coo_array((earliest + 1.0, ends[:, earliest].astype(np.int32)), (size, size))
            marked[minimum_spanning_tree(graph).data.astype(np.intp) - 1] = True
        return marked


class PairQuery(NamedTuple):
    """A search among pairs with different labels and ``floor <= |r| <= ceiling``.

    The answer, strongest first, holds the `most` strongest of them, and as many more as connect
    all that they connect together (a maximum spanning forest). So it has the strongest pair across
    any division of the labels. If nothing reaches the floor, it has the strongest under it.

    An operator that `screens_pairs` does so among the pairs that `links` accepts, and adds the
    `MOST_REFUSED` strongest others. That test is given pairs and their sums of (x y)^2, and a
    larger sum never helps a pair.
    """

    labels: np.ndarray
    floor: float
    ceiling: float
    most: int
    links: Callable[[Pairs, np.ndarray], np.ndarray] | None = None

    def condense(self, pairs: Pairs) -> Pairs:
        """Drop the pairs that the answer does not need."""
        pairs = pairs.strongest(
            max(1, int(np.count_nonzero(np.abs(pairs.correlation) >= self.floor)))
        )
        return pairs.select(pairs.spanning(self.labels, self.most))
