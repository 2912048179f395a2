"""Column moments that merge without losing digits (Pébay 2008)."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy.sparse import csc_array

from bdsvd_dask.base.protocols import Floats, Indices, Mask
from bdsvd_dask.engine.data.scratch import scratch
from bdsvd_dask.engine.sparse.slab import SparseSlab, arrays_of, arrays_of_fit

#: Fourth powers of values outside this range leave float32's range once they are summed.
_FLOAT32_SAFE = (1e-7, 1e7)


class Moments(NamedTuple):
    """Statistics of the finite values in p columns, each a float64 array of shape (p,)."""

    present: Floats
    mean: Floats
    #: Sums of the second, third and fourth powers of the deviations from the mean.
    squares: Floats
    cubes: Floats
    fourths: Floats
    low: Floats
    high: Floats
    #: How many of the other values are infinite rather than NaN.
    infinite: Floats

    @property
    def constant(self) -> Mask:
        """Which columns have one value only."""
        return self.high <= self.low

    def select(self, columns: Mask) -> Moments:
        """Return the moments of some columns."""
        return Moments(*(values[columns] for values in self))

    def merge(self, other: Moments) -> Moments:
        """Return the moments of both sets of rows together."""
        present = self.present + other.present
        a, b = (part.present / np.maximum(present, 1) for part in (self, other))
        gap = other.mean - self.mean
        spread = gap * gap * present * a * b
        return Moments(
            present,
            self.mean + gap * b,
            self.squares + other.squares + spread,
            self.cubes
            + other.cubes
            + gap * (spread * (a - b) + 3 * (a * other.squares - b * self.squares)),
            self.fourths
            + other.fourths
            + gap * gap * spread * (a * a - a * b + b * b)
            + 6 * gap * gap * (a * a * other.squares + b * b * self.squares)
            + 4 * gap * (a * other.cubes - b * self.cubes),
            np.minimum(self.low, other.low),
            np.maximum(self.high, other.high),
            self.infinite + other.infinite,
        )

    def about_zero(self, mean: Floats) -> Moments:
        """Return the sums of powers, and the extremes, once centred columns are given this mean."""
        added = self.present * mean**2
        return self._replace(
            squares=self.squares + added,
            fourths=self.fourths + mean * (4 * self.cubes + mean * (6 * self.squares + added)),
            low=self.low + mean,
            high=self.high + mean,
        )


def no_moments(size: int) -> Moments:
    """Return the moments of no rows, from which merging starts."""
    empty = Moments(*np.zeros((len(Moments._fields), size)))
    empty.low[:], empty.high[:] = np.inf, -np.inf
    return empty


def moments_of(slab: Floats | SparseSlab, compiled: bool = False) -> tuple[Moments, Indices | int]:
    """Return the moments of a slab, which is overwritten, and how many gaps each row has."""
    if isinstance(slab, SparseSlab):
        return _sparse_moments(slab)
    low, high = slab.min(axis=0), slab.max(axis=0)
    present, infinite = np.full(slab.shape[1], float(len(slab))), np.zeros(slab.shape[1])
    gaps = None
    if not (np.isfinite(low).all() and np.isfinite(high).all()):
        gaps = ~np.isfinite(slab)
        present -= gaps.sum(axis=0)
        infinite += np.isinf(slab).sum(axis=0)
        low = slab.min(axis=0, where=~gaps, initial=np.inf)
        high = slab.max(axis=0, where=~gaps, initial=-np.inf)
        slab[gaps] = 0
    low, high = low.astype(np.float64), high.astype(np.float64)
    varying = high > low
    too_large = np.maximum(high, -low).max() > _FLOAT32_SAFE[1]
    if too_large or (high - low)[varying].min(initial=1) < _FLOAT32_SAFE[0]:
        slab = slab.astype(np.float64, copy=False)

    # Centre on a rough mean, in the slab's precision, then correct the sums in float64.
    count = np.maximum(present, 1)
    rough = (np.ones(len(slab), slab.dtype) @ slab / count).astype(slab.dtype)
    if gaps is not None:
        np.copyto(slab, rough, where=gaps)
    s1, s2, s3, s4 = _power_sums(slab, rough, compiled)
    shift = s1 / count
    squares = (s2 - shift * s1) * varying
    cubes = (s3 - shift * (3 * s2 - 2 * shift * s1)) * varying
    fourths = (s4 - shift * (4 * s3 - shift * (6 * s2 - 3 * shift * s1))) * varying
    moments = Moments(present, rough + shift, squares, cubes, fourths, low, high, infinite)
    return moments, 0 if gaps is None else gaps.sum(axis=1)


def _power_sums(slab: Floats, centre: Floats, compiled: bool) -> Floats:
    """Return the sums of the first four powers of the deviations, shape (4, p), in float64."""
    if compiled and slab.flags.c_contiguous:
        from bdsvd_dask.engine.data.dense_kernels import power_sums, summed

        return summed(power_sums, [slab], [centre], (4, len(centre)))
    slab -= centre
    ones = np.ones(len(slab), slab.dtype)
    squared = np.square(slab, out=scratch("work", slab.shape, slab.dtype))
    higher = (np.einsum("ij,ij->j", squared, other) for other in (slab, squared))
    return np.array([ones @ slab, ones @ squared, *higher], np.float64)


def _sparse_moments(slab: SparseSlab) -> tuple[Moments, Indices]:
    from bdsvd_dask.engine.sparse import kernels

    n, p = slab.shape
    total, row_gaps, right = no_moments(p), np.zeros(n, np.intp), slab.right.T.copy()
    units = slab.factor[:, None] ** np.array([0, 1, 2, 3, 4, 1, 1])
    for rows, band in slab.each_band():
        height, places = band.shape[0], slab.places
        out, infinite = np.full((p, 7), float(height)), np.zeros(p)
        if not len(slab.right) and not np.isfinite(band.data).all():
            entries, places = band[:, places].tocoo(), np.arange(p)
            (down, across), gaps = entries.coords, ~np.isfinite(entries.data)
            row_gaps[rows] = np.bincount(down[gaps], minlength=height)
            out[:, 0] -= np.bincount(across[gaps], minlength=p)
            infinite += np.bincount(across[np.isinf(entries.data)], minlength=p)
            band = csc_array((entries.data[~gaps], (down[~gaps], across[~gaps])), (height, p))
        left = arrays_of_fit(slab.left[rows])
        kernels.moments(*arrays_of(band), places, *left, right, np.zeros(height), out)
        out *= units
        out[out[:, 0] == 0, 1:] = 0, 0, 0, 0, np.inf, -np.inf
        total = total.merge(Moments(*out.T, infinite))  # type: ignore[call-arg]
    return total, row_gaps
