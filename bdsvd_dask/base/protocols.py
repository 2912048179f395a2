"""What the method asks of the engine. Neither imports the other; they meet here."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any, NamedTuple, Protocol, TypeVar

import numpy as np
from numpy.typing import NDArray

from bdsvd_dask.base.pairs import PairQuery, Pairs

T = TypeVar("T")
Floats = NDArray[np.floating[Any]]
Indices = NDArray[np.integer[Any]]
Mask = NDArray[np.bool_]
Selection = Indices | Mask | slice

#: Ascending positions of some columns, and a batch of vectors over them, one in each row.
Request = tuple[Indices, Floats]

#: Wraps items that take long to go through, given a label and their number, to show progress.
Progress = Callable[[str, int, Iterable[Any]], Iterable[Any]]


def no_progress(label: str, total: int, items: Iterable[T]) -> Iterable[T]:
    """Show nothing."""
    return items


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


class Covariance(Protocol):
    """The covariance matrix C of some prepared columns, known by its products."""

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
    def product_bytes(self) -> int:
        """What a product holds at its peak for each vector, in the driver and in all tasks."""

    def multiply(self, vectors: Floats) -> Floats:
        """Return ``vectors @ C`` for a batch of shape (b, p)."""

    def subset(self, columns: Indices) -> Covariance:
        """Return the operator of some columns, given as ascending positions."""

    def map_groups(
        self, function: Callable[[Indices, Any], T], groups: Sequence[Indices]
    ) -> Iterator[T]:
        """Yield ``function(group, its subset)`` for groups of ascending positions, in their order.

        The subsets are in memory and the calls are parallel tasks, so the function must pickle. A
        group that cannot fit is left in storage, and its call is made by the driver.
        """

    def to_dense(self) -> Floats:
        """Return C as a new array of shape (p, p)."""

    def to_gram(self) -> Operator:
        """Return the same operator, with all entries of C in memory."""

    def columns(self, part: slice = slice(None)) -> Floats | None:
        """Return some rows of Z', where C = Z'Z, if Z is known. They must not be changed."""


class Operator(Covariance, Protocol):
    """That of one matrix, which also says what its products cost, and searches its entries."""

    @property
    def in_memory(self) -> bool:
        """False if every call to `multiply` or `multiply_each` is a pass over storage."""

    def multiply_each(self, requests: Sequence[Request]) -> list[Floats]:
        """Multiply each batch by the part of C for its columns, all in one pass."""

    def subset(self, columns: Indices) -> Operator:
        """Return the operator of some columns, given as ascending positions."""

    def passes_to_load(self, groups: Sequence[Indices]) -> float:
        """Return the passes that `map_groups` takes: 0 in memory, infinity if one cannot fit."""

    def estimate(self, columns: Indices, rows: Indices) -> Floats:
        """Return a multiple of some columns' part of C, from these rows if that is cheaper."""

    def direct_eigenpair(self) -> tuple[float, Floats] | None:
        """Return the first eigenvalue and its vector if a dense solver gets them cheaply."""

    @property
    def screens_pairs(self) -> bool:
        """Whether `strong_pairs` has the rows at hand, and so applies a query's test of links."""

    def strong_pairs(self, query: PairQuery) -> Pairs:
        """Search all entries of C, one tile at a time."""


class ResidentOperator(Operator, Protocol):
    """An operator that is `in_memory`."""

    #: What copies of its subsets may take.
    spare_bytes: int

    def bytes_for(self, columns: int) -> int:
        """Return the size of a copy of this many columns."""

    def copy_of(self, columns: Indices) -> ResidentOperator:
        """Return a subset that holds its own columns only, as one to be sent to a worker must."""


class RowStatistics(Protocol):
    """All rows of the standardized columns, each column scaled to unit length."""

    @property
    def operator(self) -> Operator:
        """The correlation matrix over all rows."""

    @property
    def max_abs(self) -> Floats:
        """The largest absolute value in each column, of shape (p,)."""

    @property
    def fourths(self) -> Floats:
        """The sum of fourth powers of each column, of shape (p,)."""

    def score_sums(self, module_labels: Indices, weights: Floats, batch: slice = ...) -> ScoreSums:
        """Sum up a batch of scores; column j adds ``weights[j]`` to ``module_labels[j]``."""

    def member_sums(
        self,
        module_labels: Indices,
        weights: Floats,
        variables: Indices,
        modules: Indices,
        pairs: Pairs | None = None,
    ) -> tuple[Floats, Floats]:
        """Return the entries ``[modules, variables]`` of `cross` and `cross_squares`, no others.

        After them come the `pair_sums` of any `pairs`, from the same pass.
        """

    def pair_sums(self, first: Indices, second: Indices) -> tuple[Floats, Floats]:
        """Return the sums of x y and of (x y)^2 for pairs of columns."""

    def operator_of(self, columns: Indices) -> Operator:
        """Return the operator of a few columns, in memory if they fit."""

    def strong_pairs_of(self, columns: Indices, query: PairQuery) -> Pairs:
        """Search the pairs that have one end, or both, among `columns`."""
