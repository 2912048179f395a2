"""The tree of one block, and its own cut."""

from __future__ import annotations

from functools import partial
from typing import NamedTuple

import numpy as np

from bdsvd_dask.base.protocols import Floats, Indices, Operator
from bdsvd_dask.method.groups import NONE, components, members
from bdsvd_dask.method.hierarchy.embedding import (
    MOST_COMPONENTS,
    Spectrum,
    leading_spectrum,
    smoothed,
    unit_rows,
)
from bdsvd_dask.method.hierarchy.linkage import Joins, aligned_means, average_linkage, nearest

#: Levels are scaled so that every block's own cut is here.
OWN_CUT = 0.5
_JUST = 1e-6
#: The cut is where this share of the variables is in branches of at least `_SUBSTANTIAL`. That
#: follows the noise of the data, within these bounds on the mean cosine.
_PLACED_SHARE, _SUBSTANTIAL = 0.58, 5
_CUT_RANGE = 0.25, 0.5
#: Two branches are one module if their factors correlate above the first figure, and what tells
#: them apart is a partial correlation below the second.
_SAME_FACTOR, _PARTIAL = 0.8, 0.1
#: Where noise keeps most correlations below the second, as in single cells, the first must be this.
_SAME_WEAK_FACTOR = 0.9
#: A branch of this size gets singular vectors of its own if the block has more than are kept. They
#: replace the block's if they show this many times the variance beyond the branch's first factor.
_LARGE_BRANCH, _GAIN = 20, 3


class Tree(NamedTuple):
    """The joins of m variables, and the components that they come from."""

    spectrum: Spectrum
    joins: Joins

    def select(self, variables: Indices) -> Tree:
        """Return the tree of some ascending variables, with the others taken off."""
        size = len(self.spectrum.vectors)
        place = np.full(size, NONE)
        place[variables] = np.arange(len(variables))
        children, leaves = self.joins.children(size)[0], place.tolist()
        for first, second in children.tolist():  # each node stands for one of its leaves
            leaves.append(max(leaves[first], leaves[second]))
        ends = np.array(leaves)[children]
        joins = Joins(ends[:, 0], ends[:, 1], self.joins.level).select((ends != NONE).all(axis=1))
        return Tree(self.spectrum.select(variables), joins)


def grow(operator: Operator, seed: int, kurtosis: float = 3) -> Tree:
    """Return the tree of an operator's variables. See `leading_spectrum` for the `kurtosis`."""
    return _grow(operator, leading_spectrum(operator, seed, kurtosis), seed)


def _grow(operator: Operator, spectrum: Spectrum, seed: int) -> Tree:
    size = len(operator.diagonal)
    if len(spectrum.values) == 1:
        return Tree(spectrum, _one_factor(spectrum.vectors[:, 0]))
    joins = average_linkage(smoothed(spectrum.directions()))
    levels = np.interp(joins.level, [0, _own_cut(joins, size), 1], [_JUST, OWN_CUT, 1 - _JUST])
    joins = joins._replace(level=levels)
    loadings = spectrum.loadings()
    joins = Joins.concatenate([joins, *_same_factor(loadings, joins)]).spanning(size)
    if len(spectrum.values) == MOST_COMPONENTS:
        joins = _with_branches_regrown(operator, loadings, joins, seed)
    return Tree(spectrum, joins)


def _one_factor(loadings: Floats) -> Joins:
    """Return a balanced tree over the variables in order of strength, with all joins at the top."""
    order, places = np.argsort(-np.abs(loadings), kind="stable"), np.arange(1, len(loadings))
    height = 1 + np.log2(places & -places)
    return Joins.concatenate([Joins(order[:-1], order[1:], 1 - _JUST * height)])


def _own_cut(joins: Joins, size: int) -> float:
    _, sizes = joins.children(size)
    entering = (sizes * (sizes < _SUBSTANTIAL)).sum(axis=1) * (sizes.sum(axis=1) >= _SUBSTANTIAL)
    reached = np.searchsorted(entering.cumsum(), _PLACED_SHARE * size)
    # Halfway to the next join, so that rounding cannot move one across the cut.
    return float(np.clip(np.r_[joins.level, 0, 0][reached : reached + 2].mean(), *_CUT_RANGE))


def _same_factor(loadings: Floats, joins: Joins) -> list[Joins]:
    """Join, just above the cut, branches that only the even weighting of components tells apart."""
    labels, found = joins.cut(len(loadings), OWN_CUT), []
    asking = np.arange(len(labels))
    is_weak = np.median(np.vecdot(loadings, loadings)) < _PARTIAL
    alike = _SAME_WEAK_FACTOR if is_weak else _SAME_FACTOR
    while labels.any():
        means, _ = aligned_means(loadings, labels)
        factors, lengths = unit_rows(means), np.linalg.norm(means, axis=1)
        some = np.unique(labels[asking])
        others, cosines = nearest(factors[some], factors, some)
        within = lengths[some] * lengths[others]
        between = within * cosines
        same = (cosines > alike) & (within - between < _PARTIAL * (1 - between))
        if not same.any():
            break
        first = np.unique(labels, return_index=True)[1]
        asking, ends = first[some[same]], first[others[same]]
        found.append(Joins(asking, ends, OWN_CUT + _JUST * cosines[same]))
        labels = components(len(means), some[same], others[same])[labels]
    return found


def _with_branches_regrown(operator: Operator, loadings: Floats, joins: Joins, seed: int) -> Joins:
    """Look for modules beyond the kept components: in large branches, and among the unplaced."""
    size = len(loadings)
    labels = joins.cut(size, OWN_CUT)
    labels = np.where(np.bincount(labels)[labels] < _SUBSTANTIAL, size, labels)
    large = [group for group in members(labels) if _LARGE_BRANCH <= len(group) < size]
    needed = {int(group[0]): _GAIN * _beyond_first(loadings[group]) for group in large}
    branches = [group for group in large if needed[group[0]] < len(group)]  # all its variance
    regrown = operator.map_groups(partial(_regrow, needed=needed, seed=seed), branches)
    level, added = joins.level.copy(), []
    for group, own in zip(branches, regrown, strict=True):
        if own is not None:
            inside = (labels[joins.first] == labels[group[0]]) & (level > OWN_CUT)
            level[inside] = OWN_CUT - _JUST * (2 - level[inside])
            added.append(own.select(own.level > OWN_CUT).among(group))
    return Joins.concatenate([joins._replace(level=level), *added]).spanning(size)


def _regrow(
    group: Indices, operator: Operator, needed: dict[int, float], seed: int
) -> Joins | None:
    spectrum = leading_spectrum(operator, seed)
    if (spectrum.values[1:] - spectrum.noise).sum() <= needed[group[0]]:
        return None
    return _grow(operator, spectrum, seed).joins


def _beyond_first(loadings: Floats) -> float:
    """Return the variance that loadings account for, less that of their first component."""
    return float(np.linalg.eigvalsh(loadings.T @ loadings)[:-1].sum())
