"""A slab that multiplies as the dense one would, at the cost of its nonzeros."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import Any

import numpy as np
from scipy import sparse

from bdsvd_dask.base.protocols import Floats, Indices
from bdsvd_dask.engine.data.regressors import Regressors
from bdsvd_dask.engine.data.scratch import scratch
from bdsvd_dask.engine.data.standardizer import Standardizer
from bdsvd_dask.engine.execution.cancel import stop_if_cancelled

#: No band is higher, so that a group of vectors over its rows stays in the second-level cache.
BAND_ROWS = 2048
_CACHE_LINE = 64


@dataclass(frozen=True)
class SparseSlab:
    """``(Y[:, places] - left @ right) * factor``, where Y is a stack of bands in CSC form."""

    bands: list[sparse.csc_array]
    #: (p,): a selection of columns costs nothing, as the bands are shared.
    places: Indices
    #: (n, r), (r, p) and (p,).
    left: Regressors
    right: Floats
    factor: Floats

    __array_ufunc__ = None  # so that ``array @ slab`` comes to `__rmatmul__`

    @classmethod
    def of(
        cls, bands: list[sparse.csc_array], places: Indices, standardizer: Standardizer | None
    ) -> SparseSlab:
        """Return what the standardizer would make of these columns."""
        n, p = sum(band.shape[0] for band in bands), len(places)
        if standardizer is None:
            return cls(bands, places, Regressors(np.empty((n, 0))), np.empty((0, p)), np.ones(p))
        if standardizer.impute:
            bands = [_imputed(band[:, places], standardizer.mean) for band in bands]
            places = np.arange(p)
        left, right = Regressors(np.ones((n, 1))), standardizer.mean[None]
        if standardizer.basis is not None and standardizer.coefficients is not None:
            left = standardizer.basis.with_constant()
            right = np.vstack([right, standardizer.coefficients])
        return cls(bands, places, left, right, standardizer.factor)

    @property
    def shape(self) -> tuple[int, int]:
        """Rows and columns."""
        return len(self.left), len(self.places)

    @property
    def dtype(self) -> np.dtype[Any]:
        """The precision of products."""
        return self.bands[0].dtype

    def take(self, columns: Indices, axis: int = 1) -> SparseSlab:
        """Return the slab of some columns."""
        right, factor = self.right[:, columns], self.factor[columns]
        return replace(self, places=self.places[columns], right=right, factor=factor)

    def each_band(self) -> Iterator[tuple[slice, sparse.csc_array]]:
        """Yield each band with its rows."""
        edges = np.cumsum([0, *(band.shape[0] for band in self.bands)]).tolist()
        for limits, band in zip(pairwise(edges), self.bands, strict=True):
            stop_if_cancelled()
            yield slice(*limits), band

    def dense_parts(self, cells: int) -> Iterator[tuple[slice, slice, Floats]]:
        """Yield the rows, columns and values of dense parts of about this size."""
        right, factor = (
            (self.right * self.factor).astype(self.dtype),
            self.factor.astype(self.dtype),
        )
        for rows, band in self.each_band():
            left, step = self.left[rows], max(1, cells // band.shape[0])
            for start in range(0, len(self.places), step):
                columns = slice(start, start + step)
                values = band[:, self.places[columns]].toarray(order="C")
                values *= factor[columns]
                values -= left.times(right[:, columns], self.dtype)
                yield rows, columns, values

    def __matmul__(self, weights: Any) -> Floats:
        """Multiply by a dense or CSR matrix of shape (p, k). Its lines of zeros cost nothing."""
        from bdsvd_dask.engine.sparse import kernels

        is_sparse = sparse.issparse(weights)
        used = np.flatnonzero(np.diff(weights.indptr) if is_sparse else weights.any(axis=1))
        weights = (weights[used] * self.factor[used, None].astype(self.dtype)).astype(self.dtype)
        places = self.places[used]
        if is_sparse:
            weights = weights.tocsc()
            product = np.vstack([(band[:, places] @ weights).toarray() for band in self.bands])
        else:
            vectors, sums = in_lanes(weights), empty_lanes(self.shape[0], weights)
            for rows, band in self.each_band():
                for group, out in zip(vectors, sums, strict=True):
                    kernels.scatter(*arrays_of(band), places, group, out[rows])
            product = from_lanes(sums, weights.shape[1])
        product -= self.left.times(self.right.astype(self.dtype)[:, used] @ weights, self.dtype)
        return product

    def __rmatmul__(self, vectors: Floats) -> Floats:
        """Multiply a matrix of shape (k, n) by the slab."""
        product = self.uncorrected(vectors)
        along = self.left.sums(vectors.T.astype(np.float64)).astype(self.dtype)
        product -= self.right.T.astype(self.dtype) @ along
        product *= self.factor[:, None].astype(self.dtype)
        return product.T

    def sums(self, terms: Regressors) -> Floats:
        """Return ``terms.T @ slab``."""
        return (self.uncorrected_sums(terms) - terms.sums(self.left) @ self.right) * self.factor

    def uncorrected_sums(self, terms: Regressors) -> Floats:
        """Return ``terms.T @ Y[:, places]``."""
        from bdsvd_dask.engine.sparse import kernels

        of_dense = self.uncorrected(terms.dense.T)
        of_groups = np.zeros((len(self.places), terms.width - of_dense.shape[1]))
        for rows, band in self.each_band() if terms.groups is not None else ():
            _, groups, weights = arrays_of_fit(terms[rows])
            kernels.group_sums(*arrays_of(band), self.places, groups, weights, of_groups)
        return np.hstack([of_dense, of_groups]).T

    def uncorrected(self, vectors: Floats, squared: bool = False) -> Floats:
        """Return ``Y[:, places].T @ vectors.T``, shape (p, k).

        With `squared`, an entry y counts as what it adds to the square: ``y (y - 2 left @ right)``.
        """
        from bdsvd_dask.engine.sparse import kernels

        columns = vectors.T.astype(self.dtype, copy=False)
        groups, sums = in_lanes(columns), empty_lanes(len(self.places), columns)
        right = np.ascontiguousarray(self.right.T) if squared else None
        for rows, band in self.each_band():
            starts, lines, values = arrays_of(band)
            if squared and not len(self.right):
                values = values * values
            elif squared:
                fits = np.zeros_like(values)
                left = arrays_of_fit(self.left[rows])
                kernels.entry_fits(starts, lines, self.places, *left, right, fits)
                values = values * (values - 2 * fits)
            for group, out in zip(groups, sums, strict=True):
                kernels.gather(starts, lines, values, self.places, group[rows], out)
        return from_lanes(sums, len(vectors))

    def squares_times(self, vectors: Floats) -> Floats:
        """Return ``vectors @ slab**2`` for a matrix of shape (k, n) without negative entries."""
        total = self.uncorrected(vectors, squared=True).T.astype(np.float64)
        columns, dense, groups = vectors.T.astype(np.float64), self.left.dense, self.left.groups
        # A fit's square has a group's effect times a dense term twice, and never two groups'.
        twice = 1 + (np.arange(self.left.width) >= dense.shape[1])[:, None]
        for column, line in zip(dense.T, self.right, strict=False):
            total += (self.left.scaled(column).sums(columns) * twice).T @ self.right * line
        if groups is not None:
            total += (groups.power(2).T @ columns).T @ self.right[dense.shape[1] :] ** 2
        return np.maximum(total, 0) * self.factor**2


def times_squares(vectors: Floats, slab: Floats | SparseSlab) -> Floats:
    """Return ``vectors @ slab**2`` for either kind of slab."""
    if isinstance(slab, SparseSlab):
        return slab.squares_times(vectors)
    return vectors @ np.square(slab, out=scratch("work", slab.shape, slab.dtype))


def without_gaps(slab: Any) -> tuple[Any, Indices, Indices]:
    """Put the mean for missing values in either kind of slab; count them by column and by row."""
    if not isinstance(slab, SparseSlab):
        missing = ~np.isfinite(slab)
        slab[missing] = 0
        return slab, missing.sum(axis=0), missing.sum(axis=1)
    bands, p = [band[:, slab.places] for band in slab.bands], slab.shape[1]
    marks = [sparse.csc_array((~np.isfinite(b.data), b.indices, b.indptr), b.shape) for b in bands]
    missing, mean = sparse.vstack(marks), slab.right[0] if len(slab.right) else np.zeros(p)
    filled = replace(slab, bands=[_imputed(band, mean) for band in bands], places=np.arange(p))
    return filled, missing.sum(axis=0), missing.sum(axis=1)


def as_bands(arrays: list[Any], dtype: np.dtype[Any]) -> Iterator[sparse.csc_array]:
    """Join chunks that lie side by side, and cut them into new bands in CSC form."""
    height = arrays[0].shape[0]
    step = -(-height // -(-height // BAND_ROWS))
    for top in range(0, height, step):
        parts = [sparse.csc_array(a if step == height else a[top : top + step]) for a in arrays]
        yield as_band(side_by_side(parts), dtype)


def as_band(band: sparse.csc_array, dtype: np.dtype[Any]) -> sparse.csc_array:
    """Give a band the types that the kernels take."""
    places = (array.astype(np.int32, copy=False) for array in (band.indices, band.indptr))
    return sparse.csc_array((band.data.astype(dtype, copy=False), *places), band.shape)


def side_by_side(parts: list[sparse.csc_array]) -> sparse.csc_array:
    """Join bands of the same rows."""
    return parts[0] if len(parts) == 1 else sparse.hstack(parts, format="csc")


def band_bytes(band: sparse.csc_array) -> int:
    """Return the memory that a band takes."""
    return band.data.nbytes + band.indices.nbytes + band.indptr.nbytes


def arrays_of(band: sparse.csc_array) -> tuple[Indices, Indices, Floats]:
    """Return a band as the kernels take it."""
    return band.indptr, band.indices, band.data


def arrays_of_fit(terms: Regressors) -> tuple[Floats, Indices, Floats]:
    """Return the dense terms, transposed, and each row's group and weight, which may be empty."""
    groups = sparse.csr_array((1, 1)) if terms.groups is None else terms.groups
    return terms.dense.T.copy(), groups.indices.astype(np.uint32), groups.data.astype(np.float64)


def empty_lanes(length: int, like: Floats) -> Floats:
    """Return zeros for as many vectors as `like` has columns, each line on whole cache lines."""
    from bdsvd_dask.engine.sparse.kernels import LANES

    shape = -(-like.shape[1] // LANES), length, LANES
    room = np.zeros(np.prod(shape) + _CACHE_LINE, like.dtype)
    start = -room.ctypes.data % _CACHE_LINE // room.itemsize
    return room[start : start + np.prod(shape)].reshape(shape)


def in_lanes(columns: Floats) -> Floats:
    """Lay out the columns of an array for the kernels."""
    groups = empty_lanes(len(columns), columns)
    for number, group in enumerate(groups):
        part = columns[:, number * group.shape[1] :][:, : group.shape[1]]
        group[:, : part.shape[1]] = part
    return groups


def from_lanes(groups: Floats, width: int) -> Floats:
    """Undo `in_lanes`."""
    count, length, lanes = groups.shape
    return groups.transpose(1, 0, 2).reshape(length, count * lanes)[:, :width]


def _imputed(band: sparse.csc_array, mean: Floats) -> sparse.csc_array:
    gaps = np.flatnonzero(~np.isfinite(band.data))
    band.data[gaps] = mean[np.searchsorted(band.indptr, gaps, side="right") - 1]
    return band
