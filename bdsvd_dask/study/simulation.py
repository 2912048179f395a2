"""Matrices with a known partition, in memory or lazy."""

from __future__ import annotations

from itertools import pairwise
from math import isfinite
from numbers import Real
from typing import Any

import dask.array as da
import numpy as np
from dask.base import tokenize
from numpy.typing import ArrayLike, DTypeLike
from scipy import fft
from scipy.linalg import toeplitz

from bdsvd_dask.base.errors import InputError
from bdsvd_dask.base.protocols import Floats, Indices
from bdsvd_dask.method.groups import members
from bdsvd_dask.options import choice, whole_number
from bdsvd_dask.study.designs import Design, population
from bdsvd_dask.study.sampler import TILE_COLUMNS, TILE_ROWS, Sampler

DESIGNS = ("a", "b", "c", "d", "tied", "chain", "modules", "three_factor")
_DTYPES = ("float32", "float64", "int16")
_CHUNK_BYTES = 16 << 20
_WIDEST_CHUNK = 8 * TILE_COLUMNS


def simulate(
    design: str,
    n: int,
    p: int,
    *,
    n_blocks: int = 10,
    seed: int = 0,
    shared: float = 0.0,
    tails: float | None = None,
    shuffle: bool = True,
    dtype: DTypeLike = np.float64,
    chunks: Any = None,
) -> tuple[Any, Indices]:
    """Draw a matrix whose blocks are known, without forming its covariance matrix.

    Parameters
    ----------
    design : {"a", "b", "c", "d", "tied", "chain", "modules", "three_factor"}
        The paper's designs are "a" (identity), "b" (diagonal, variances from 1 to 5), "c" (equal
        blocks ``(1 - w) I + 2w 11'``, w from 0.1 to 0.3) and "d" (equal blocks with entries
        ``(-1)^(i+j) w^(|i-j|^0.05)``, w from 0.3 to 0.5). "tied" is "c" with w = 0.2 throughout.
        "chain" has correlations ``0.7^|i-j|``. "modules" has blocks of uneven size, each with one
        factor and loadings of either sign, and 30% of the variables on their own. "three_factor"
        gives each of those blocks three factors.
    n, p : int
        The numbers of samples and of variables.
    n_blocks : int
        The number of correlated blocks; "a" and "b" have none. Variables that are left over are on
        their own.
    seed : int
    shared : float
        The loading of one more factor on every variable. The truth ignores it.
    tails : float, optional
        Draw from Student's t with these degrees of freedom, above 2. The covariance is unchanged.
    shuffle : bool
        Put the variables in random order.
    dtype : {float64, float32, int16}
        Values are drawn in single precision. int16 holds them times 100, rounded.
    chunks : "auto", int or tuple, optional
        Return a lazy Dask array with these chunks, each an independent task. The values are the
        same for any chunks. "d" and "chain" are fastest in chunks of whole rows.

    Returns
    -------
    X : ndarray or dask.array.Array of shape (n, p)
    truth : ndarray of int, shape (p,)
        The block of each variable.

    Examples
    --------
    >>> from bdsvd_dask.study import simulate
    >>> X, truth = simulate("c", 100, 6, n_blocks=2, shuffle=False)
    >>> X.shape, truth
    ((100, 6), array([0, 0, 0, 1, 1, 1]))
    """
    chosen, n = _checked_design(design, p, n_blocks, seed, shuffle), whole_number("n", n, 1)
    if not (isinstance(shared, Real) and isfinite(shared)):
        raise InputError(f"shared is {shared!r}; use a finite number, or 0 for no shared factor.")
    if tails is not None and not (isinstance(tails, Real) and isfinite(tails) and tails > 2):
        raise InputError(
            f"tails is {tails!r}; use degrees of freedom above 2, or None for normal tails."
        )
    truth = population(chosen).truth.copy()
    sampler = Sampler(chosen, n, float(shared), tails and float(tails), _checked_dtype(dtype))
    return (sampler.rectangle(0, n, 0, p) if chunks is None else _lazy(sampler, chunks)), truth


def population_covariance(
    design: str, p: int, *, n_blocks: int = 10, seed: int = 0, shuffle: bool = True
) -> Floats:
    """Return the covariance matrix that `simulate` draws from, without a shared factor.

    Parameters
    ----------
    design, p, n_blocks, seed, shuffle
        As in `simulate`.

    Returns
    -------
    ndarray of shape (p, p)
    """
    model = population(_checked_design(design, p, n_blocks, seed, shuffle))
    covariance = (model.loadings.T @ model.loadings) * (model.blocks[:, None] == model.blocks)
    covariance[np.diag_indices(p)] += model.noise**2
    for columns, response in model.series:
        covariance[np.ix_(columns, columns)] = toeplitz(fft.irfft(response**2)[: len(columns)])
    return covariance


def decouple(X: ArrayLike, groups: ArrayLike, *, seed: int = 0) -> np.ndarray:
    """Make groups of real variables independent, by giving each its own order of the rows.

    Parameters
    ----------
    X : array of shape (n_samples, n_features)
        Is loaded into memory, and not changed.
    groups : array of shape (n_features,)
    seed : int

    Returns
    -------
    ndarray of shape (n_samples, n_features)
        With the same values in each column, and the same correlations within each group.
    """
    values, groups = np.array(X), np.asarray(groups)
    if values.ndim != 2 or groups.shape != values.shape[1:]:
        raise InputError(
            f"X has shape {values.shape} and groups {groups.shape}. Pass a dense matrix of "
            "samples x variables, and one group for each variable."
        )
    generator = np.random.default_rng(whole_number("seed", seed, 0))
    for columns in members(np.unique(groups, return_inverse=True)[1]):
        values[:, columns] = generator.permutation(values[:, columns])
    return values


def _checked_design(design: str, p: int, n_blocks: int, seed: int, shuffle: bool) -> Design:
    return Design(
        choice("design", design, DESIGNS),
        whole_number("p", p, 1),
        whole_number("n_blocks", n_blocks, 1),
        whole_number("seed", seed, 0),
        bool(choice("shuffle", shuffle, (True, False))),
    )


def _checked_dtype(dtype: Any) -> np.dtype[Any]:
    try:
        name = np.dtype(dtype).name
    except TypeError:
        name = str(dtype)
    return np.dtype(choice("dtype", name, _DTYPES))


def _lazy(sampler: Sampler, chunks: Any) -> da.Array:
    shape = sampler.n, sampler.design.p
    if isinstance(chunks, str) and chunks == "auto":
        chunks = _aligned_chunks(sampler)
    try:
        sizes = da.core.normalize_chunks(chunks, shape, dtype=sampler.dtype)
        if min(min(axis) for axis in sizes) < 1:
            raise ValueError(chunks)
    except (AssertionError, TypeError, ValueError, ZeroDivisionError):
        raise InputError(
            f'chunks is {chunks!r}; use "auto" or positive sizes such as (4096, 1024).'
        ) from None
    rows, columns = (list(pairwise(np.cumsum([0, *axis]).tolist())) for axis in sizes)
    name = f"simulate-{tokenize(repr(sampler), sizes)}"
    graph = {
        (name, i, j): (sampler.rectangle, *row_span, *column_span)
        for i, row_span in enumerate(rows)
        for j, column_span in enumerate(columns)
    }
    return da.Array(graph, name, sizes, meta=np.empty((0, 0), sampler.dtype))


def _aligned_chunks(sampler: Sampler) -> tuple[int, int]:
    """Return chunks of whole tiles, in which no random number is drawn twice."""
    p = sampler.design.p
    width = p if population(sampler.design).series else min(p, _WIDEST_CHUNK)
    bands = _CHUNK_BYTES // (width * sampler.dtype.itemsize * TILE_ROWS)
    return max(bands, 1) * TILE_ROWS, width
