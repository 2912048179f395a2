"""Operators for data in memory: the columns themselves, or their Gram matrix."""

from __future__ import annotations

from abc import abstractmethod
from collections.abc import Callable, Iterator, Sequence
from copy import copy
from typing import Any, Self, TypeVar

import numpy as np

from bdsvd_dask.base.pairs import PairQuery
from bdsvd_dask.base.protocols import Floats, Indices, Operator, Request
from bdsvd_dask.engine.execution.cancel import stop_if_cancelled
from bdsvd_dask.engine.execution.checkpoint import Arrays
from bdsvd_dask.engine.execution.runtime import Runtime
from bdsvd_dask.engine.operators.base import TiledOperator, in_order, run_groups
from bdsvd_dask.engine.operators.sample_gram import SampleGram
from bdsvd_dask.engine.passes.pair_search import search_columns
from bdsvd_dask.engine.passes.tiles import (
    Cover,
    TilePairs,
    even_panels,
    row_products,
    strongest_in,
    take_rows,
)
from bdsvd_dask.engine.planning.layout import TILE_WIDTH

T = TypeVar("T")

#: The largest symmetric matrices for which a dense solver beats iterating.
_DIRECT_GRAM, _DIRECT_SAMPLES = 200, 512
_ALWAYS_COPY_BYTES = 1 << 20
#: Vectors that use less than this share of the columns are multiplied with those columns alone,
#: unless the array is so small that looking for them costs more.
_SPARSE_SHARE, _SPARSE_FROM_BYTES = 1 / 16, 1 << 17
#: Up to this many vectors are faster one by one, since BLAS repacks the matrix for a batch.
_FEW_VECTORS = 6


class _Resident(TiledOperator):
    """An array, and the columns of it that are in play; see `Operator` for the methods.

    A subset is copied only when that saves real work and fits in `spare_bytes`. Otherwise it
    shares its parent's array, and vectors are padded with zeros.
    """

    in_memory = True
    #: Whether a subset with no more columns than rows may switch to its Gram matrix.
    allow_gram = False
    #: If set, tiles and groups are worked on as its tasks.
    runtime: Runtime | None = None
    _is_subset = False

    def __init__(self, array: Floats, n_samples: int, diagonal: Floats, spare_bytes: int) -> None:
        self.array, self.n_samples, self.diagonal = array, n_samples, diagonal
        self.spare_bytes = spare_bytes
        self.dtype: np.dtype[Any] = array.dtype
        self._active: Indices | None = None

    @abstractmethod
    def _complete(self, combined: Floats) -> Floats:
        """Turn ``vectors @ array`` into ``vectors @ C``."""

    @abstractmethod
    def _extract(self, places: Indices) -> Floats: ...

    @abstractmethod
    def direct_eigenpair(self) -> tuple[float, Floats] | None: ...

    @abstractmethod
    def to_dense(self) -> Floats: ...

    @abstractmethod
    def estimate(self, columns: Indices, rows: Indices) -> Floats: ...

    @abstractmethod
    def bytes_for(self, columns: int) -> int:
        """Return the size of a copy of this many columns."""

    @property
    def product_bytes(self) -> int:
        return 3 * len(self.array) * self.dtype.itemsize

    def multiply(self, vectors: Floats) -> Floats:
        stop_if_cancelled()
        products = self._complete(self._combine(vectors.astype(self.dtype, copy=False)))
        return products if self._active is None else products.take(self._active, axis=1)

    def multiply_each(self, requests: Sequence[Request]) -> list[Floats]:
        return [self.subset(columns).multiply(vectors) for columns, vectors in requests]

    def passes_to_load(self, groups: Sequence[Indices]) -> float:
        return 0

    def map_groups(
        self, function: Callable[[Indices, Operator], T], groups: Sequence[Indices]
    ) -> Iterator[T]:
        in_task = copy(self)
        in_task.runtime = None  # tasks never submit tasks
        # Sending the groups to a cluster would cost the driver as much as working on them.
        threads = self.runtime.threads if self.runtime else None
        in_task.spare_bytes //= threads.slots if threads else 1
        return in_order(run_groups(function, groups, lambda k: in_task.subset(groups[k]), threads))

    def subset(self, columns: Indices) -> _Resident:
        if len(columns) == len(self.diagonal):
            return self
        size = self.bytes_for(len(columns))
        worth_it = len(columns) <= 0.8 * len(self.array) and size <= self.spare_bytes
        return (
            self._copy(columns) if worth_it or size <= _ALWAYS_COPY_BYTES else self._view(columns)
        )

    def to_gram(self) -> GramOperator:
        gram = GramOperator(self.to_dense(), self.n_samples, self.diagonal, self.spare_bytes)
        gram.runtime, gram._is_subset = self.runtime, self._is_subset
        return gram

    def copy_of(self, columns: Indices) -> Self:
        part = self._copy(columns)
        part.runtime = None
        return part

    def _copy(self, columns: Indices) -> Self:
        part = self._view(columns)
        part.array, part._active = self._extract(part._places()), None
        return part

    def _remember(self, kind: str, key: list[Any], compute: Callable[[], Arrays]) -> Arrays:
        if self.runtime is None or self._is_subset:
            return compute()
        key = ["memory", *(part for part in key if part is not None)]
        return self.runtime.checkpoint.remember(kind, key, compute)

    def _combine(self, vectors: Floats) -> Floats:
        """Return the vectors' combinations of the array's rows."""
        most = _SPARSE_SHARE * len(self.array)
        if self.array.nbytes > _SPARSE_FROM_BYTES and np.count_nonzero(vectors[0]) < most:
            used = np.flatnonzero(vectors.any(axis=0))
            if len(used) < most:
                places = used if self._active is None else self._active[used]
                return vectors[:, used] @ self.array[places]
        if self._active is None:
            return vectors @ self.array
        padded = np.zeros((len(vectors), len(self.array)), self.dtype)
        padded[:, self._active] = vectors
        return padded @ self.array

    def _view(self, columns: Indices) -> Self:
        part = copy(self)
        part._active, part.diagonal = self._places()[columns], self.diagonal[columns]
        part._is_subset = True
        return part

    def _places(self) -> Indices:
        return np.arange(len(self.array)) if self._active is None else self._active


class GramOperator(_Resident):
    """Holds Z'Z, of shape (p, p)."""

    def bytes_for(self, columns: int) -> int:  # noqa: D102
        return columns * columns * self.dtype.itemsize

    def direct_eigenpair(self) -> tuple[float, Floats] | None:  # noqa: D102
        if len(self.diagonal) > _DIRECT_GRAM:
            return None
        values, vectors = np.linalg.eigh(self._extract(self._places()).astype(np.float64))
        return float(values[-1]), vectors[:, -1].astype(self.dtype)

    def to_dense(self) -> Floats:  # noqa: D102
        return self._extract(self._places())

    def estimate(self, columns: Indices, rows: Indices) -> Floats:  # noqa: D102
        return self._extract(self._places()[columns])

    def _search_tiles(self, query: PairQuery, cover: Cover) -> Iterator[TilePairs]:
        places = self._places()
        for tile in cover(TILE_WIDTH // 2):
            yield strongest_in(self._extract(places[tile.first], places[tile.second]), tile, query)

    def _complete(self, combined: Floats) -> Floats:
        return combined

    def _extract(self, places: Indices, others: Indices | None = None) -> Floats:
        others = places if others is None else others
        part = np.empty((len(places), len(others)), self.dtype)
        for top in range(0, len(places), 64):  # twice as fast as indexing both axes at once
            part[top : top + 64] = self.array[places[top : top + 64]].take(others, axis=1)
        return part


class ColumnOperator(_Resident):
    """Holds Z', of shape (p, n), so that each column is contiguous."""

    screens_pairs = True
    _sample_gram: SampleGram | None = None

    def bytes_for(self, columns: int) -> int:  # noqa: D102
        return columns * self.array.shape[1] * self.dtype.itemsize

    def columns(self, part: slice = slice(None)) -> Floats:  # noqa: D102
        return take_rows(self.array, self._places()[part])

    def to_dense(self) -> Floats:  # noqa: D102
        columns = self.columns()
        return row_products(columns, columns)

    def estimate(self, columns: Indices, rows: Indices) -> Floats:  # noqa: D102
        return centred_products(self.array[np.ix_(self._places()[columns], rows)])

    def subset(self, columns: Indices) -> _Resident:  # noqa: D102
        part = super().subset(columns)
        owns_columns = isinstance(part, ColumnOperator) and part._active is None
        if self.allow_gram and owns_columns and len(columns) <= self.array.shape[1]:
            return part.to_gram()
        return part

    def direct_eigenpair(self) -> tuple[float, Floats] | None:
        """Use the n x n matrix Z Z' of wide data, which subsets inherit and only correct."""
        if self.array.shape[1] > min(_DIRECT_SAMPLES, len(self.diagonal) - 1):
            return None
        if self._sample_gram is None:
            self._sample_gram = SampleGram(self._sample_gram_of(self._places()))
        value, left = self._sample_gram.first_eigenpair()
        vector = (self.array @ left.astype(self.dtype))[self._places()]
        return value, vector / np.linalg.norm(vector)

    def _search_tiles(self, query: PairQuery, cover: Cover) -> Iterator[TilePairs]:
        return search_columns(self.columns(), query, cover, self.runtime, self.spare_bytes)

    def _view(self, columns: Indices) -> Self:
        part = super()._view(columns)
        part._sample_gram = None
        if self._sample_gram is not None and 8 * len(columns) > 7 * len(self.diagonal):
            leaving = np.delete(self._places(), columns)
            part._sample_gram = self._sample_gram.without(self._sample_gram_of(leaving))
        return part

    def _sample_gram_of(self, places: Indices) -> Floats:
        gram = np.zeros((self.array.shape[1],) * 2)
        for panel in even_panels(places, TILE_WIDTH):
            columns = take_rows(self.array, panel).astype(np.float64, copy=False)
            gram += columns.T @ columns
        return gram

    def _complete(self, combined: Floats) -> Floats:
        if len(combined) <= _FEW_VECTORS and self.array.shape[1] <= _DIRECT_SAMPLES:
            return (self.array @ combined[:, :, None])[:, :, 0]
        return row_products(combined, self.array)

    def _extract(self, places: Indices) -> Floats:
        return self.array[places]


def centred_products(columns: Floats) -> Floats:
    """Return the products among columns of shape (p, n), which are centred in place first."""
    columns -= columns.mean(axis=1, keepdims=True)
    return columns @ columns.T
