"""Operators for data in memory: the columns themselves, or their Gram matrix."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Sequence
from copy import copy
from typing import Any, Self

import numpy as np

from bdsvd_dask.base.pairs import PairQuery, Pairs
from bdsvd_dask.base.protocols import Floats, Indices, Request
from bdsvd_dask.engine.execution.cancel import stop_if_cancelled
from bdsvd_dask.engine.execution.runtime import Runtime
from bdsvd_dask.engine.operators.sample_gram import SampleKernel
from bdsvd_dask.engine.passes.pair_search import search_columns
from bdsvd_dask.engine.passes.tiles import (
    TILE_WIDTH,
    cut,
    row_products,
    strongest_in,
    strongest_of,
    take_rows,
    tiles_between,
)

#: The largest symmetric matrices for which a dense solver beats iterating.
_DIRECT_GRAM, _DIRECT_KERNEL = 200, 512
_ALWAYS_COPY_BYTES = 1 << 20
#: Vectors that use less than this share of the columns are multiplied with those columns alone,
#: unless the array is so small that looking for them costs more.
_SPARSE_SHARE, _SPARSE_FROM_BYTES = 1 / 16, 1 << 17
#: Up to this many vectors are faster one by one, since BLAS repacks the matrix for a batch.
_FEW_VECTORS = 6


class _Resident(ABC):
    """An array, and the columns of it that are in play; see `Operator` for the methods.

    A subset is copied only when that saves real work and fits in `spare_bytes`. Otherwise it
    shares its parent's array, and vectors are padded with zeros.
    """

    in_memory = True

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
    def strong_pairs(self, query: PairQuery) -> Pairs: ...

    @abstractmethod
    def bytes_for(self, columns: int) -> int:
        """Return the size of a copy of this many columns."""

    def multiply(self, vectors: Floats) -> Floats:
        stop_if_cancelled()
        products = self._complete(self._combine(vectors.astype(self.dtype, copy=False)))
        return products if self._active is None else products.take(self._active, axis=1)

    def multiply_each(self, requests: Sequence[Request]) -> list[Floats]:
        return [self.subset(columns).multiply(vectors) for columns, vectors in requests]

    def map_loaded(self, function: object, groups: Sequence[Indices]) -> None:
        return None

    def subset(self, columns: Indices) -> _Resident:
        if len(columns) == len(self.diagonal):
            return self
        size = self.bytes_for(len(columns))
        worth_it = len(columns) <= 0.8 * len(self.array) and size <= self.spare_bytes
        return (
            self.copy_of(columns) if worth_it or size <= _ALWAYS_COPY_BYTES else self._view(columns)
        )

    def copy_of(self, columns: Indices) -> Self:
        """Return a subset that holds its own columns only, as one to be sent to a worker must."""
        part = self._view(columns)
        part.array, part._active = self._extract(part._places()), None
        return part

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

    def strong_pairs(self, query: PairQuery) -> Pairs:  # noqa: D102
        places = self._places()
        parts = (
            strongest_in(self._extract(places[tile.first], places[tile.second]), tile, query)
            for tile in tiles_between(query.labels, TILE_WIDTH // 2)
        )
        return strongest_of(parts, query)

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

    #: Whether a subset with no more columns than rows may switch to its Gram matrix.
    allow_gram = False
    #: If set, the pair search runs on its workers. Subsets do not inherit it.
    runtime: Runtime | None = None
    _kernel: SampleKernel | None = None

    def bytes_for(self, columns: int) -> int:  # noqa: D102
        return columns * self.array.shape[1] * self.dtype.itemsize

    def to_gram(self) -> GramOperator:
        """Return the same operator in the form that is cheaper for few columns."""
        columns = take_rows(self.array, self._places())
        return GramOperator(
            row_products(columns, columns), self.n_samples, self.diagonal, self.spare_bytes
        )

    def subset(self, columns: Indices) -> _Resident:  # noqa: D102
        part = super().subset(columns)
        owns_columns = isinstance(part, ColumnOperator) and part._active is None
        if self.allow_gram and owns_columns and len(columns) <= self.array.shape[1]:
            return part.to_gram()  # type: ignore[attr-defined]
        return part

    def direct_eigenpair(self) -> tuple[float, Floats] | None:
        """Use the n x n matrix Z Z' of wide data, which subsets inherit and only correct."""
        if self.array.shape[1] > min(_DIRECT_KERNEL, len(self.diagonal) - 1):
            return None
        if self._kernel is None:
            self._kernel = SampleKernel(self._kernel_of(self._places()))
        value, left = self._kernel.first_eigenpair()
        vector = (self.array @ left.astype(self.dtype))[self._places()]
        return value, vector / np.linalg.norm(vector)

    def strong_pairs(self, query: PairQuery) -> Pairs:  # noqa: D102
        columns = take_rows(self.array, self._places())
        return search_columns(columns, query, self.runtime, self.spare_bytes)

    def _view(self, columns: Indices) -> Self:
        part = super()._view(columns)
        part.runtime = part._kernel = None
        if self._kernel is not None and 8 * len(columns) > 7 * len(self.diagonal):
            part._kernel = self._kernel.without(self._kernel_of(np.delete(self._places(), columns)))
        return part

    def _kernel_of(self, places: Indices) -> Floats:
        kernel = np.zeros((self.array.shape[1],) * 2)
        for panel in cut(places, TILE_WIDTH):
            columns = take_rows(self.array, panel).astype(np.float64, copy=False)
            kernel += columns.T @ columns
        return kernel

    def _complete(self, combined: Floats) -> Floats:
        if len(combined) <= _FEW_VECTORS and self.array.shape[1] <= _DIRECT_KERNEL:
            return (self.array @ combined[:, :, None])[:, :, 0]
        return row_products(combined, self.array)

    def _extract(self, places: Indices) -> Floats:
        return self.array[places]
