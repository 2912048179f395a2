"""What the method asks of the engine. Neither imports the other; they meet here."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple, Protocol, TypeVar

import numpy as np
from numpy.typing import NDArray

if TYPE_CHECKING:
    from bdsvd_dask.base.pairs import PairQuery, Pairs

T = TypeVar("T")
Floats = NDArray[np.floating[Any]]
Indices = NDArray[np.integer[Any]]
Mask = NDArray[np.bool_]
Selection = Indices | Mask | slice

#: Ascending positions of some columns, and a batch of vectors over them, one in each row.
Request = tuple[Indices, Floats]


class ScoreSums(NamedTuple):
    """Sums over rows that compare p columns z with b of k scores u, weighted sums of columns."""

    #: (b, p): sum of u z.
    cross: Floats
    #: (b, p): sum of (u z)^2, where a column's own term is first taken out of its own score.
    cross_squares: Floats
    #: (b, k): sum of u u'.
    between: Floats
    #: (b, k): sum of (u u')^2.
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

    def map_loaded(
        self, function: Callable[[Indices, Operator], T], groups: Sequence[Indices]
    ) -> list[T] | None:
        """Load each of some disjoint groups, and call a function with it and its subset.

        The results come in any order. None if all is in memory already, or loading would take
        many passes.
        """

    def direct_eigenpair(self) -> tuple[float, Floats] | None:
        """Return the first eigenvalue and its vector if a dense solver gets them cheaply."""

    def strong_pairs(self, query: PairQuery) -> Pairs:
        """Search all entries of C, one tile at a time."""


class RowStatistics(Protocol):
    """All rows of the standardized columns, each column scaled to unit length."""

    @property
    def operator(self) -> Operator:
        """The correlation matrix over all rows."""

    @property
    def peaks(self) -> Floats:
        """The largest absolute value in each column, of shape (p,)."""

    def score_sums(self, owner: Indices, weights: Floats, batch: slice = ...) -> ScoreSums:
        """Sum up a batch of scores; column j adds ``weights[j]`` to score ``owner[j]``."""

    def pair_sums(self, first: Indices, second: Indices) -> tuple[Floats, Floats]:
        """Return the sums of x y and of (x y)^2 for pairs of columns."""

    def operator_of(self, columns: Indices) -> Operator:
        """Return the operator of a few columns, in memory if they fit."""

    def strong_pairs_of(self, columns: Indices, query: PairQuery) -> Pairs:
        """Search the pairs that have one end, or both, among `columns`."""
