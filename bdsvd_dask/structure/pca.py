"""Inherently sparse PCA (Bauer 2026): principal components that each lie within one block."""

from __future__ import annotations

from dataclasses import dataclass
from functools import partial
from typing import Any, Unpack

import numpy as np
import pandas as pd

from bdsvd_dask.base.errors import InputError, warn
from bdsvd_dask.base.protocols import Indices, Operator
from bdsvd_dask.base.wording import counted
from bdsvd_dask.engine.passes.projection import project
from bdsvd_dask.method.eigen import Eigenpairs, Solution, leading_eigenpairs
from bdsvd_dask.options import choice, whole_number
from bdsvd_dask.structure.halves import cross_data_components
from bdsvd_dask.structure.opening import DataOptions, Opened, opened

_MOST_STEPS = 500


@dataclass(frozen=True, eq=False)
class BlockPCA:
    """What `block_pca` finds, for k components by falling variance.

    Attributes
    ----------
    loadings : pandas.DataFrame of shape (n_features, k)
        Columns of unit length, zero outside their block.
    scores : pandas.DataFrame of shape (samples used, k)
        The prepared data times the loadings.
    components : pandas.DataFrame of shape (k, 3)
        Each one's ``block``, ``variance`` (the estimated eigenvalue) and ``variance_share``.
    """

    loadings: pd.DataFrame
    scores: pd.DataFrame
    components: pd.DataFrame


def block_pca(
    X: Any,
    blocks: Any,
    n_components: int = 2,
    *,
    estimator: str = "ordinary",
    standardize: bool = False,
    **options: Unpack[DataOptions],
) -> BlockPCA:
    """Run PCA within each block, as parallel tasks, and keep the leading components of all.

    Parameters
    ----------
    X : matrix of shape (n_samples, n_features)
    blocks : Result, array of shape (n_features,) or None
        None puts all variables in one block. Of a result only the labels are used.
    n_components : int
    estimator : {"ordinary", "cross-data"}
        "cross-data" (Yata and Aoshima 2010) compares the first half of the rows with the second,
        which removes the upward bias of eigenvalues when variables far outnumber samples. Each
        half is centred, and adjusted for covariates, on its own. The rows must be in random order,
        and loadings within a block are only nearly orthogonal.
    standardize : bool
        Scale the variables to unit variance.
    **options
        As in `sparse_loadings`.

    Returns
    -------
    BlockPCA
    """
    count = whole_number("n_components", n_components, 1)
    choice("estimator", estimator, ("ordinary", "cross-data"))
    if estimator == "cross-data" and options.get("remove_components"):
        raise InputError(
            "Removing components ties the halves of the rows together, which the cross-data "
            "estimator cannot bear. Leave remove_components out, and raise n_components."
        )
    with opened(X, options, whole_gram=blocks is None, standardize=standardize) as source:
        matrix = source.job.matrix
        groups = source.groups(np.zeros(matrix.shape[1], int) if blocks is None else blocks)
        labels, columns = list(groups), list(groups.values())
        solve = _ordinary_components if estimator == "ordinary" else cross_data_components
        found = solve(source, columns, count)
        leading = _leading(found, count)
        weights = np.zeros((count, len(source.prepared.variables)))
        for row, (block, rank) in zip(weights, leading, strict=True):
            row[columns[block]] = found[block].vectors[rank]
        scores = project(source.data, weights) * (source.operator.n_samples - 1) ** 0.5

    names = pd.Index([f"PC{number + 1}" for number in range(count)], name="component")
    loadings = np.zeros((matrix.shape[1], count))
    loadings[source.prepared.variables] = weights.T
    samples = np.delete(matrix.sample_names, source.prepared.preprocessing.dropped_samples)
    variance = np.array([found[block].values[rank] for block, rank in leading], np.float64)
    table = {
        "block": [labels[block] for block, _ in leading],
        "variance": variance,
        "variance_share": variance / source.operator.diagonal.sum(),
    }
    return BlockPCA(
        pd.DataFrame(loadings, pd.Index(matrix.feature_names, name="feature"), names),
        pd.DataFrame(scores, pd.Index(samples, name="sample"), names),
        pd.DataFrame(table, names),
    )


def _leading(found: list[Eigenpairs], count: int) -> list[tuple[int, int]]:
    """Return the block and the rank within it of the `count` largest eigenvalues."""
    every = [
        (block, rank) for block, pairs in enumerate(found) for rank in range(len(pairs.values))
    ]
    if len(every) < count:
        raise InputError(
            f"n_components is {count:,}, but the blocks have only "
            f"{counted(len(every), 'component')} with any variance. Ask for fewer."
        )
    return sorted(every, key=lambda place: -found[place[0]].values[place[1]])[:count]


def _ordinary_components(source: Opened, groups: list[Indices], count: int) -> list[Eigenpairs]:
    operator = source.operator
    found = {
        number: Solution(operator.diagonal[group], np.ones((1, 1)), True)
        for number, group in enumerate(groups)
        if len(group) == 1
    }
    rest = {number: group for number, group in enumerate(groups) if number not in found}
    solved = operator.map_groups(partial(_solve, count), list(rest.values()))
    found.update(zip(rest, solved, strict=True))
    if unsettled := sum(not pairs.converged for pairs in found.values()):
        warn(
            f"The components of {counted(unsettled, 'block')} did not converge, as their variances "
            "are nearly tied. The loadings are approximate; ask for fewer components."
        )
    return [_without_rounding(found[k], count, operator.dtype) for k in range(len(groups))]


def _solve(count: int, _: Indices, operator: Operator) -> Solution:
    return leading_eigenpairs(operator, count, steps=_MOST_STEPS, tolerance=0)


def _without_rounding(pairs: Solution, count: int, dtype: np.dtype[Any]) -> Eigenpairs:
    real = np.count_nonzero(pairs.values[:count] > 10 * np.finfo(dtype).eps * pairs.values[0])
    return Eigenpairs(pairs.values[:real], pairs.vectors[:real])
