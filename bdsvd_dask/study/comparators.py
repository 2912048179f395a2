"""The methods that the paper compares with. They hold the data and its covariance in memory."""

from __future__ import annotations

from itertools import groupby
from typing import Any, NamedTuple

import numpy as np
from scipy.cluster.hierarchy import linkage
from scipy.spatial.distance import squareform

from bdsvd_dask.base.errors import InputError
from bdsvd_dask.base.protocols import Floats, Indices
from bdsvd_dask.base.wording import first_few
from bdsvd_dask.chunked.lazy import dense_values
from bdsvd_dask.engine.operators.resident import GramOperator
from bdsvd_dask.io.arrays import as_matrix
from bdsvd_dask.method.groups import by_size
from bdsvd_dask.method.products import run
from bdsvd_dask.method.published.loadings import sparse_loadings
from bdsvd_dask.method.published.split import first_eigenpair
from bdsvd_dask.options import choice
from bdsvd_dask.structure.checks import non_negative
from bdsvd_dask.structure.supports import blocks_from_covariance

#: SHRR trusts a model that this share of the successive fits agree on.
_SHORTEST_PLATEAU = 0.1
#: A variable with less of its variance left, given the others of its block, makes that singular.
_SINGULAR = 1e-10
_SIZES_AT_ONCE = 64


def thresholded_covariance(X: Any, tau: float) -> Indices:
    """Return the paper's "Est": the blocks of the sample covariances above `tau` in size.

    Parameters
    ----------
    X : matrix of shape (n_samples, n_features)
    tau : float

    Returns
    -------
    ndarray of int, shape (n_features,)
        Block labels, 0 for the largest.
    """
    return blocks_from_covariance(_covariance(X)[0], threshold=non_negative("tau", tau))


def spca_split(X: Any, variance: float) -> Indices:
    """Return the paper's "SPCA": split by the sparsest first loading that explains enough.

    Parameters
    ----------
    X : matrix of shape (n_samples, n_features)
    variance : float
        What the component must reach. The paper takes 90% or 95% of the first eigenvalue of the
        population covariance, which only a simulation can know.

    Returns
    -------
    ndarray of int, shape (n_features,)
        0 on the loading's support and 1 elsewhere; all 0 if no sparse loading explains enough.
    """
    variance = non_negative("variance", variance)
    covariance, n = _covariance(X)
    p, operator = len(covariance), GramOperator(covariance, n, np.diag(covariance), 0)
    value, vector = run(operator, first_eigenpair(operator, seed=0))
    for smallest in range(1, p if value >= variance else 0, _SIZES_AT_ONCE):
        sizes = np.arange(smallest, min(smallest + _SIZES_AT_ONCE, p))
        found = run(operator, sparse_loadings(vector * value**0.5, sizes))
        if len(enough := np.flatnonzero(found.explained >= variance)):
            return (found.vectors[enough[0]] == 0).astype(np.intp)
    return np.zeros(p, np.intp)


def slope_heuristic(X: Any, calibration: str = "shdj") -> Indices:
    """Choose a level of single linkage by penalised likelihood (Devijver and Gallopin 2018).

    Parameters
    ----------
    X : matrix of shape (n_samples, n_features)
    calibration : {"shdj", "shrr"}
        Take the penalty from the largest jump in dimension, or from regressions of the
        log-likelihood on the dimension.

    Returns
    -------
    ndarray of int, shape (n_features,)
        Block labels, 0 for the largest.
    """
    choice("calibration", calibration, ("shdj", "shrr"))
    covariance, n = _covariance(X)
    spread = np.sqrt(np.diag(covariance))
    levels = linkage_levels(covariance / np.outer(spread, spread), n)
    if len(levels.labels) < 2:
        raise InputError(
            "The slope heuristic needs two partitions whose blocks are not singular. Add samples "
            "or variables, and drop duplicated variables."
        )
    choose = by_dimension_jump if calibration == "shdj" else by_regression
    return by_size(levels.labels[choose(levels.dimension, levels.likelihood)])


class Levels(NamedTuple):
    """M candidate partitions by rising dimension. Log-likelihoods lack a common constant."""

    labels: list[Indices]
    dimension: Floats
    likelihood: Floats


def linkage_levels(correlation: Floats, n: int) -> Levels:
    """Merge by single linkage on 1 - |R| until a block is singular."""
    p = len(correlation)
    distances = squareform(np.maximum(1 - np.abs(correlation), 0), checks=False)
    merges = linkage(distances, "single") if p > 1 else np.empty((0, 4))
    labels, log_determinants = np.arange(p), np.zeros(2 * p)
    partitions: list[Indices] = []
    dimension, likelihood = [], []
    for step, (first, second, height, _) in enumerate(merges):
        block = np.flatnonzero((labels == first) | (labels == second))
        try:
            pivots = np.diag(np.linalg.cholesky(correlation[np.ix_(block, block)])) ** 2
        except np.linalg.LinAlgError:
            break
        if len(block) >= n or pivots.min() < _SINGULAR:
            break
        labels[block] = p + step
        log_determinants[[int(first), int(second), p + step]] = 0, 0, np.log(pivots).sum()
        if step + 1 == len(merges) or merges[step + 1, 2] > height:
            sizes = np.bincount(labels)
            partitions.append(labels.copy())
            dimension.append(sizes @ (sizes - 1) / 2)
            likelihood.append(-n / 2 * log_determinants.sum())
    return Levels(partitions, np.array(dimension), np.array(likelihood))


def by_dimension_jump(dimension: Floats, likelihood: Floats) -> int:
    """Return the model for twice the penalty at which the chosen dimension falls most."""
    model, largest_fall, penalty = int(likelihood.argmax()), 0.0, 0.0
    while model:
        # The next model to take over is the one that loses least for each parameter it saves.
        falls = dimension[model] - dimension[:model]
        slopes = (likelihood[model] - likelihood[:model]) / falls
        model = int(slopes.argmin())
        if falls[model] >= largest_fall:
            largest_fall, penalty = falls[model], slopes[model]
    return int((2 * penalty * dimension - likelihood).argmin())


def by_regression(dimension: Floats, likelihood: Floats) -> int:
    """Return the model of the last long plateau, or of the longest if none is long enough."""
    chosen = []
    for first in range(len(dimension) - 1):
        centred = dimension[first:] - dimension[first:].mean()
        slope = centred @ likelihood[first:] / (centred @ centred)
        chosen.append(int((2 * slope * dimension - likelihood).argmin()))
    plateaus = [(model, len(list(repeats))) for model, repeats in groupby(chosen)]
    needed = min(_SHORTEST_PLATEAU * len(chosen), max(length for _, length in plateaus))
    return [model for model, length in plateaus if length >= needed][-1]


def _covariance(X: Any) -> tuple[Floats, int]:
    matrix = as_matrix(X)
    values = dense_values(matrix.data)
    unusable = ~np.isfinite(values).all(axis=0) | (values == values[0]).all(axis=0)
    if unusable.any():
        raise InputError(
            "The comparators need variables that vary and have no missing value. Drop or repair "
            f"{first_few(matrix.feature_names[unusable])}."
        )
    return np.atleast_2d(np.cov(values, rowvar=False)), len(values)
