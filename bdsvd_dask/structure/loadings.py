"""Sparse loadings on their own: one split, or several loadings at once."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, Unpack

import numpy as np
import pandas as pd

from bdsvd_dask.base.errors import InputError
from bdsvd_dask.base.protocols import Floats, Indices
from bdsvd_dask.base.wording import counted
from bdsvd_dask.method.groups import NONE, by_size, components
from bdsvd_dask.method.products import run
from bdsvd_dask.method.published.deflation import successive_loadings
from bdsvd_dask.method.published.tree import curve_series
from bdsvd_dask.options import whole_number
from bdsvd_dask.pipeline.methods.published import split_rule
from bdsvd_dask.structure.opening import DataOptions, opened


@dataclass(frozen=True, eq=False)
class SparseLoadings:
    """What `sparse_loadings` finds.

    Attributes
    ----------
    loadings : pandas.DataFrame of shape (n_features, k)
        Columns of unit length.
    labels : ndarray of int, shape (n_features,)
        The connected components of the supports, 0 for the largest; -1 for a variable in none.
    variance : ndarray of shape (k,)
        The variance of each component in the data that the earlier loadings leave.
    hbic : ndarray of shape (k,)
        The HBIC of the first 1, 2, ..., k loadings.
    curves : tuple of k pandas.Series
        That HBIC for each support size that was tried for the last of them.
    """

    loadings: pd.DataFrame
    labels: Indices
    variance: Floats
    hbic: Floats
    curves: tuple[pd.Series, ...]


def sparse_loadings(
    X: Any,
    k: int = 1,
    *,
    zeros: int | list[int] | None = None,
    standardize: bool = True,
    search: str = "auto",
    support_range: tuple[int, int] | None = None,
    max_iter: int = 500,
    **options: Unpack[DataOptions],
) -> SparseLoadings:
    """Find k sparse loadings, each in the data that is left after deflating by the earlier ones.

    Parameters
    ----------
    X : matrix of shape (n_samples, n_features)
    k : int
    zeros : int or list of k int, optional
        The number of zeros in each loading. Constant variables count among them, and a tie at the
        threshold adds to them. By default each loading in turn gets the number that minimises the
        paper's HBIC for it and those before it.
    standardize, search, support_range, max_iter, **options
        As in `bdsvd`. The options are `correlation`, `covariates`, `remove_components`, `missing`,
        `strategy`, `memory_limit`, `random_state` and `progress`.

    Returns
    -------
    SparseLoadings
    """
    k = whole_number("k", k, 1)
    if zeros is not None and support_range is not None:
        raise InputError("support_range limits a search, and zeros replaces it. Pass only one.")
    method: dict[str, Any] = {"search": search, "support_range": support_range}
    method |= {"standardize": standardize, "max_iter": max_iter}
    with opened(X, options, whole_gram=True, **method) as source:
        names = source.job.matrix.feature_names
        wanted = _support_sizes(zeros, k, len(names))
        used, operator = source.prepared.variables, source.operator
        sizes = [size and min(size, len(used)) for size in wanted]
        rule = split_rule(source.job.options, operator, source.prepared.plan)
        steps = run(operator, successive_loadings(operator, sizes, rule))
    if len(steps) < k:
        raise InputError(
            f"k is {k}, but no variance is left after {counted(len(steps), 'loading')}. Use fewer."
        )
    loadings = np.zeros((len(names), k))
    loadings[used] = np.transpose([step.loading for step in steps])
    variables, numbers = np.nonzero(loadings)
    labels = components(len(names) + k, variables, len(names) + numbers)[: len(names)]
    return SparseLoadings(
        pd.DataFrame(loadings, pd.Index(names, name="feature")),
        by_size(np.where(loadings.any(axis=1), labels, NONE)),
        np.array([step.explained for step in steps]),
        np.array([step.scores.min() for step in steps]),
        tuple(curve_series(step.sizes, step.scores) for step in steps),
    )


def single_split(
    X: Any,
    zeros: int,
    *,
    standardize: bool = True,
    max_iter: int = 500,
    **options: Unpack[DataOptions],
) -> Indices:
    """Split the variables in two by the first sparse loading with a given number of zeros.

    Parameters
    ----------
    X : matrix of shape (n_samples, n_features)
    zeros, standardize, max_iter, **options
        As in `sparse_loadings`.

    Returns
    -------
    ndarray of int, shape (n_features,)
        0 on the loading's support, and 1 on its zeros.
    """
    zeros = whole_number("zeros", zeros, 0)
    found = sparse_loadings(X, zeros=zeros, standardize=standardize, max_iter=max_iter, **options)
    return (found.labels == NONE).astype(np.intp)


def _support_sizes(zeros: Any, k: int, p: int) -> list[int | None]:
    if k > p:
        raise InputError(f"k is {k}, and the data has {counted(p, 'variable')}. Use {p} at most.")
    if zeros is None:
        return [None] * k
    counts = [whole_number("zeros", z, 0) for z in (zeros if np.ndim(zeros) else [zeros] * k)]
    if len(counts) != k:
        raise InputError(f"zeros has {len(counts)} values and k is {k}. Pass one number, or {k}.")
    if max(counts) >= p:
        raise InputError(
            f"zeros is {max(counts):,}, and a loading of {counted(p, 'variable')} needs an entry "
            f"that is not zero. Use {p - 1:,} at most."
        )
    return [p - count for count in counts]
