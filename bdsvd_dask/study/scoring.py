"""How well a partition recovers the true one."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from bdsvd_dask.base.errors import InputError
from bdsvd_dask.base.protocols import Indices


class Measures(NamedTuple):
    """The paper's measures, counted over the true blocks.

    Attributes
    ----------
    sensitivity : float
        The share of the true blocks that are kept apart from all others: TP / (TP + FN).
    specificity : float
        The share that are not split: TN / (TN + FP).
    fdr : float
        FP / (TP + FP), and 0 if no block is either split or kept apart.
    """

    sensitivity: float
    specificity: float
    fdr: float


def measures(truth: ArrayLike, labels: ArrayLike) -> Measures:
    """Score a partition by sensitivity, specificity and false discovery rate.

    A true block is a true positive if none of its variables shares a label with a variable of
    another block, and a false positive if its variables have several labels. It can be both.

    Parameters
    ----------
    truth, labels : array of shape (n_features,)

    Returns
    -------
    Measures

    Examples
    --------
    >>> from bdsvd_dask.study import measures
    >>> measures([0, 0, 1, 1], [0, 1, 2, 2])
    Measures(sensitivity=1.0, specificity=0.5, fdr=0.3333333333333333)
    """
    true, found, _ = _overlaps(truth, labels)
    is_split = np.bincount(true) > 1
    is_mixed = np.bincount(true, weights=np.bincount(found)[found] > 1) > 0
    blocks, apart, split = len(is_split), int((~is_mixed).sum()), int(is_split.sum())
    return Measures(apart / blocks, 1 - split / blocks, split / max(apart + split, 1))


def strays(truth: ArrayLike, labels: ArrayLike) -> float:
    """Return the share of variables in a block whose largest part comes from another true group.

    Parameters
    ----------
    truth, labels : array of shape (n_features,)

    Returns
    -------
    float
        0 if no block mixes groups, however finely the groups are split.
    """
    _, found, counts = _overlaps(truth, labels)
    largest = np.zeros(found.max() + 1, np.intp)
    np.maximum.at(largest, found, counts)
    return float(1 - largest.sum() / counts.sum())


def _overlaps(truth: ArrayLike, labels: ArrayLike) -> tuple[Indices, Indices, Indices]:
    """Return the cells of the contingency table that are not empty: row, column and count."""
    truth, labels = np.asarray(truth), np.asarray(labels)
    if truth.ndim != 1 or truth.shape != labels.shape or not truth.size:
        raise InputError(
            f"truth has shape {truth.shape} and labels {labels.shape}. Pass one label for each "
            "variable in both."
        )
    codes = [np.unique(side, return_inverse=True)[1] for side in (truth, labels)]
    cells, counts = np.unique(codes, axis=1, return_counts=True)
    return cells[0], cells[1], counts
