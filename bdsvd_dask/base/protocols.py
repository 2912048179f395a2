"""What the method asks of the engine. Neither imports the other; they meet here."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, NamedTuple, Protocol

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.floating[Any]]
Indices = NDArray[np.integer[Any]]
Mask = NDArray[np.bool_]
Selection = Indices | Mask | slice

#: Ascending positions of some columns, and a batch of vectors over them, one in each row.
Request = tuple[Indices, Floats]


class Pairs(NamedTuple):
    """Pairs of columns with their correlations, each field of shape (n_pairs,)."""

    first: Indices
    second: Indices
    correlation: Floats

    @classmethod
    def join(cls, parts: Sequence[Pairs]) -> Pairs:
        """Concatenate any number of lists of pairs."""
        none = cls(np.empty(0, np.intp), np.empty(0, np.intp), np.empty(0))
        return cls(*(np.concatenate(field) for field in zip(none, *parts, strict=True)))

    def select(self, which: Indices | Mask) -> Pairs:
        """Keep the pairs that an index or a mask picks."""
        return Pairs(self.first[which], self.second[which], self.correlation[which])

    def strongest(self, count: int) -> Pairs:
        """Keep at most `count` pairs, strongest first."""
        return self.select(np.argsort(-np.abs(self.correlation), kind="stable")[:count])


class PairQuery(NamedTuple):
    """A search for strong correlations between columns with different labels.

    The answer holds up to `most` of the strongest pairs with ``floor <= |r| <= ceiling``. Where
    there is room it also holds weaker ones, and it always holds the strongest under the ceiling.
    """

    labels: Indices
    floor: float
    ceiling: float
    most: int


class ScoreSums(NamedTuple):
    """Sums over rows that compare p columns z with k scores u, each a weighted sum of columns."""

    #: (k, p): sum of u z.
    cross: Floats
    #: (k, p): sum of (u z)^2, where a column's own term is first taken out of its own score.
    cross_squares: Floats
    #: (k, k): sum of u u'.
    between: Floats
    #: (k, k): sum of (u u')^2.
    between_squares: Floats


class Operator(Protocol):
    """The covariance matrix C of some prepared columns, known only by its products."""

    @property
    def n_samples(self) -> int:
        """Rows behind C, less one for everything that was regressed out."""

    @property
    def diagonal(self) -> Floats:
        """Variances, of shape (p,): all ones for standardized columns."""

    @property
    def dtype(self) -> np.dtype[Any]:
        """The precision of products."""

    @property
    def in_memory(self) -> bool:
        """False if every call to `multiply` or `multiply_each` is a pass over storage."""

    def multiply(self, vectors: Floats) -> Floats:
        """Return ``vectors @ C`` for a batch of shape (b, p)."""

    def multiply_each(self, requests: Sequence[Request]) -> list[Floats]:
        """Multiply each batch by the part of C for its columns, all in one pass."""

    def subset(self, columns: Indices) -> Operator:
        """Return the operator of some columns, given as ascending positions."""

    def direct_eigenvector(self) -> Floats | None:
        """Return the first eigenvector if a dense solver gets it cheaply, else None."""

    def strong_pairs(self, query: PairQuery) -> Pairs:
        """Search all entries of C, one tile at a time."""


class Rows(Protocol):
    """All rows of the standardized columns, each column scaled to unit length."""

    @property
    def operator(self) -> Operator:
        """The correlation matrix over all rows."""

    @property
    def peaks(self) -> Floats:
        """The largest absolute value in each column, of shape (p,)."""

    def score_sums(self, owner: Indices, weights: Floats) -> ScoreSums:
        """Compare all columns with scores; column j adds ``weights[j]`` to score ``owner[j]``."""

    def pair_sums(self, first: Indices, second: Indices) -> tuple[Floats, Floats]:
        """Return the sums of x y and of (x y)^2 for pairs of columns."""

    def strong_pairs_of(self, columns: Indices, query: PairQuery) -> Pairs:
        """Search the pairs that have one end, or both, among `columns`."""
