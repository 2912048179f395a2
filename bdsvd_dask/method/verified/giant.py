"""A shortcut for real data, in which nearly all variables are linked.

Showing that takes a few products. Searching such a block for its broad modules takes hundreds.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from bdsvd_dask.base.protocols import Floats, Indices, Mask, Operator, RowStatistics
from bdsvd_dask.method.groups import NONE
from bdsvd_dask.method.verified.modules import Modules, RunningArgmax
from bdsvd_dask.method.verified.sample import sample_serves
from bdsvd_dask.method.verified.significance import LinkThresholds, critical_chi2, robust_chi2

#: Variables whose correlations with all others are taken in one product.
_PIVOTS = 64
_MOST_ROUNDS = 3
#: The share of the variables that a giant component has.
_GIANT = 0.9
#: From this many variables, searching it for the sake of a few others would be most of a run.
_TOO_MANY_TO_SEARCH = 15_000


class GiantComponent(NamedTuple):
    """Variables that links between single pairs connect."""

    #: (p,)
    inside: Mask
    #: Groups of them whose scores a variable outside may be linked to.
    neighbours: list[tuple[Indices, Floats]]


def giant_component(
    search: Operator, rows: RowStatistics, heavy: Indices, thresholds: LinkThresholds
) -> GiantComponent | None:
    """Return a component that has all variables; in a large matrix, nearly all will do.

    With few samples, the modules of a full search attach more of the others.
    """
    p, n = len(search.diagonal), rows.operator.n_samples
    if not sample_serves(n * rows.fourths):  # the bound would prove few links
        return None
    weakest = thresholds.smallest_link(n, p)
    margin = thresholds.sampling_margin(search.n_samples, n)
    labels, untried, closest = np.arange(p), np.ones(p, bool), RunningArgmax(p)
    untried[heavy] = False
    light, inside = untried.copy(), np.zeros(p, bool)
    for _ in range(_MOST_ROUNDS):
        if not len(left := np.flatnonzero(untried & ~inside)):
            break
        pivots = np.unique(left[np.arange(_PIVOTS) * len(left) // _PIVOTS])
        units = np.zeros((len(pivots), p), search.dtype)
        units[np.arange(len(pivots)), pivots], untried[pivots] = 1, False
        for pivot, correlations in zip(pivots, search.multiply(units), strict=True):
            least = (np.abs(correlations) - margin) * light
            others = np.flatnonzero((least > weakest) & (labels != labels[pivot]))
            linked = others[_surely_linked(rows, thresholds, pivot, others, least[others])]
            joined = np.zeros(p, bool)
            joined[labels[linked]] = True
            labels[joined[labels]] = labels[pivot]
            closest.update(pivot, np.abs(correlations), correlations)
        inside = labels == np.bincount(labels).argmax()
        if inside.mean() <= 0.5:
            return None
    if inside.all():
        return GiantComponent(inside, [])
    if inside.mean() < _GIANT or (weakest > thresholds.tolerance and p < _TOO_MANY_TO_SEARCH):
        return None
    groups = Modules.tidied(np.where(inside, closest.labels, NONE), closest.weights)
    near = _reached(search, groups, ~inside, thresholds.tolerance - margin)
    return GiantComponent(
        inside, [g for g, keep in zip(groups.groups(), near, strict=True) if keep]
    )


def _surely_linked(
    rows: RowStatistics, thresholds: LinkThresholds, pivot: int, others: Indices, least: Floats
) -> Mask:
    """Apply the test of a pair without a pass: Cauchy-Schwarz bounds its sum of (x y)^2."""
    p, fourths = len(rows.max_abs), rows.fourths
    squares, reach = (
        np.sqrt(fourths[pivot] * fourths[others]),
        rows.max_abs[pivot] * rows.max_abs[others],
    )
    chi2 = robust_chi2(least.astype(np.float64), squares, reach, rows.operator.n_samples)
    return chi2 > critical_chi2(thresholds.level(p * (p - 1) / 2))


def _reached(search: Operator, groups: Modules, outside: Mask, least: float) -> Mask:
    """Mark the groups with whose score a variable outside correlates by more than `least`."""
    loadings = groups.loadings(slice(0, groups.n_modules), search.dtype)
    products = search.multiply(loadings)
    return np.abs(products[:, outside]).max(axis=1) > least * np.sqrt(np.vecdot(products, loadings))
