"""The tree of all variables, from their singular vectors alone.

Its branches above `OWN_CUT` are the candidates for modules. They come in two kinds. Tight groups
show among all the vectors, also those under the noise edge. A large group that only follows a
strong factor is lost in the noise of so many vectors, and shows among the strong ones.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy import special

from bdsvd_dask.base.protocols import Floats, Indices, Mask, Progress
from bdsvd_dask.method.fitting.branches import lasting_branches, one_factor_branches
from bdsvd_dask.method.fitting.decomposition import Decomposition
from bdsvd_dask.method.fitting.linkage import average_linkage, ward_linkage
from bdsvd_dask.method.fitting.neighbours import neighbours, smoothed, to_unit_length
from bdsvd_dask.method.fitting.settings import TreeSettings
from bdsvd_dask.method.groups import NONE, by_size
from bdsvd_dask.method.hierarchy.embedding import unit_rows
from bdsvd_dask.method.hierarchy.evidence import Evidence
from bdsvd_dask.method.hierarchy.linkage import (
    OWN_CUT,
    Joins,
    aligned_means,
    nearest,
    paired_products,
)
from bdsvd_dask.method.scores import without_self
from bdsvd_dask.method.verified.modules import Modules

#: Keeps a join on its own side of a level.
JUST = 1e-6
#: Smoothing can bring a neighbour at this share of the least cosine above it.
_REACH = 0.8
#: A variable's direction among the strong components is not used if it is this likely by chance.
_CHANCE = 0.1


class Grown(NamedTuple):
    """A tree over p variables. It need not be connected."""

    joins: Joins
    #: (p,): the variables that share more with their branch than broader factors explain.
    tight: Mask


@dataclass(frozen=True)
class Growth:
    """Grows the tree."""

    components: Decomposition
    #: Of the rows behind the components.
    evidence: Evidence
    settings: TreeSettings
    progress: Progress

    def tree(self) -> Grown:
        """Return the tree."""
        settings, weights = self.settings, self.components.weights(self.settings.half_weight)
        joins, labels = self._branches(
            self._rows(weights), settings.least_cosine, settings.size_power
        )
        signs, agreement = self._agreement(self._rows(weights), labels)
        dimensions = round(weights.sum() ** 2 / (weights @ weights))
        is_fine, tight = self._beyond_chance(labels, agreement, dimensions)
        labels, parts = np.where(is_fine, labels, NONE), [joins.select(is_fine[joins.first])]

        follows = self._follows_strong_components()
        if len(others := np.flatnonzero(follows & ~is_fine)) > 1:
            rows = self.components.broad.directions()[others]
            joins, found = self._branches(rows.copy(), settings.least_broad_cosine, size_power=0)
            signs[others] = aligned_means(rows, found + 1, self.components.explained[others])[1]
            labels[others] = np.where(found == NONE, NONE, found + labels.max() + 1)
            parts.append(joins.among(others))
        p, joins = len(labels), Joins.concatenate(parts)
        if (labels := by_size(labels)).max() != NONE:
            same, apart = self._same_factor(labels, signs, is_fine, follows)
            # A few variables that are neither tight nor apart are just neighbours in a continuum.
            large = np.bincount(labels + 1)[labels + 1] >= settings.least_broad_size
            joins = joins.select((is_fine | apart | large)[joins.first])
            joins = Joins.concatenate([joins, *same]).spanning(p)
        if (labels := by_size(joins.cut(p, OWN_CUT), smallest=2)).max() != NONE:
            joins = Joins.concatenate([joins, *self._upper(labels)])
        return Grown(joins, tight)

    def _rows(self, weights: Floats) -> Floats:
        """Return the variables' directions. They are as large as the vectors, and are not kept."""
        return to_unit_length(self.components.vectors * np.sqrt(weights).astype(np.float32))

    def _agreement(self, rows: Floats, labels: Indices) -> tuple[Floats, Floats]:
        """Return the signs that align rows in their branches, and their products with the means."""
        means, signs = aligned_means(rows, labels + 1, self.components.explained)
        return signs, signs * paired_products(rows, np.arange(len(rows)), labels + 1, means)

    def _branches(self, rows: Floats, least: float, size_power: float) -> tuple[Joins, Indices]:
        """Return the joins within lasting branches, and those. Overwrites the unit `rows`."""
        settings = self.settings
        near = neighbours(rows, settings.neighbours, _REACH * least, self.progress)
        moved = smoothed(
            rows,
            near,
            settings.smoothing_power,
            settings.own_cosine,
            settings.neighbours * settings.fading,
        )
        joins = average_linkage(moved, near, least)
        labels = by_size(lasting_branches(joins, len(rows), least, size_power, settings.least_part))
        inside = (labels[joins.first] == labels[joins.second]) & (labels[joins.first] != NONE)
        return _between(joins.select(inside), least, OWN_CUT + 2 * JUST, 1), labels

    def _beyond_chance(
        self, labels: Indices, agreement: Floats, dimensions: int
    ) -> tuple[Mask, Mask]:
        """Mark the branches whose rows agree more than the best set of as many random rows would.

        Also marks the members that agree with the others as surely as a link must.
        """
        inside = np.flatnonzero(labels != NONE)
        is_fine, tight = np.zeros(len(labels), bool), np.zeros(len(labels), bool)
        own, evidence = labels[inside], replace(self.evidence, n=dimensions)
        sizes, variances = np.bincount(own), np.bincount(own, agreement[inside]).astype(float)
        if dimensions > 3:  # in fewer, any rows agree
            is_fine[inside] = evidence.beyond_chance(variances, sizes)[own]
        roots = np.sqrt(sizes[own])
        cosines = without_self(agreement[inside] * roots, 1 / roots, variances[own])[0]
        tight[inside] = is_fine[inside] & (cosines > evidence.smallest_link(len(sizes)))
        return is_fine, tight

    def _follows_strong_components(self) -> Mask:
        rank, explained = self.components.rank, self.components.explained
        free = max(self.evidence.n - 1 - rank, 1)
        return explained > min(special.betaincinv(max(rank, 1) / 2, free / 2, 1 - _CHANCE), 0.5)

    def _same_factor(
        self, labels: Indices, signs: Floats, is_fine: Mask, follows: Mask
    ) -> tuple[list[Joins], Mask]:
        """Join, just above the cut, what only the even weighting of components tells apart.

        Also marks the members of all branches that stand apart as one factor.
        """
        settings, rank, rows = self.settings, self.components.rank, self.components.loadings()
        rows[~is_fine, rank:] = 0
        inside, loose = np.flatnonzero(labels != NONE), np.flatnonzero(follows & (labels == NONE))
        own, squares = labels[inside], np.vecdot(rows, rows)
        sizes, firsts = np.bincount(own), inside[np.unique(own, return_index=True)[1]]
        means = Modules(labels, signs / np.append(sizes, 1)[labels]).combine(rows)
        # The mean correlation within each branch. Dividing by it allows for the members' noise.
        lengths = np.vecdot(means, means)
        within = (sizes * lengths - np.bincount(own, squares[inside]) / sizes) / (sizes - 1)
        means /= np.sqrt(np.maximum(within, lengths / 2 + JUST)).astype(means.dtype)[:, None]
        closest, products = nearest(rows[:, :rank], means[:, :rank], rows=loose)
        noise = (1 - squares[loose]) * rank / self.evidence.n
        alike = products**2 > settings.same_factor**2 * np.maximum(squares[loose] - noise, noise)

        floor = settings.same_factor - settings.least_gap
        joins = average_linkage(means, neighbours(means, settings.neighbours, floor), floor, sizes)
        factors = one_factor_branches(joins, within, sizes, settings)
        same = Joins.among_all(factors, OWN_CUT + JUST).among(firsts)
        joining = Joins(loose, firsts[closest], np.full(len(loose), OWN_CUT + JUST / 2))
        apart = np.append(factors != NONE, False)
        return [same, joining.select(alike & apart[closest])], apart[labels]

    def _upper(self, labels: Indices) -> list[Joins]:
        """Join branches below the cut by their broad directions, and other variables to them.

        While there are more groups than components they fill a continuum, which Ward's criterion
        divides evenly. Fewer can be truly unlike, whatever their sizes, so average linkage follows.
        """
        count = self.settings.upper_components
        rows = self.components.broad.leading(count).directions()
        inside, loose = np.flatnonzero(labels != NONE), np.flatnonzero(labels == NONE)
        own, strength = labels[inside], self.components.explained[inside]
        means = unit_rows(aligned_means(rows[inside], own, strength)[0])
        firsts, sizes = inside[np.unique(own, return_index=True)[1]], np.bincount(own)
        closest, cosines = nearest(rows[loose], means)

        lower = ward_linkage(means, neighbours(means, count, 0), sizes)
        lower = lower.select(slice(max(len(means) - count, 0)))
        own, lower = lower.cut(len(means), 0)[own], lower.among(firsts)
        means = aligned_means(rows[inside], own, strength)[0]
        higher = average_linkage(means, neighbours(means, count, 0), 0, np.bincount(own), step=1e-4)
        higher = higher.among(inside[np.unique(own, return_index=True)[1]])
        # Each halving of the number of branches takes the same step down.
        left = len(sizes) - 0.5 - np.arange(len(lower.level) + len(higher.level))
        levels = np.log(left) / np.log(len(sizes) + 0.5)
        joins = Joins(np.r_[lower.first, higher.first], np.r_[lower.second, higher.second], levels)
        joining = Joins(loose, firsts[closest], cosines)
        return [_between(j, 0, 2 * JUST, OWN_CUT - JUST) for j in (joins, joining)]


def _between(joins: Joins, least: float, low: float, high: float) -> Joins:
    """Map the cosines from `least` to 1 onto the levels from `low` to just under `high`."""
    return joins._replace(level=np.interp(joins.level, [least, 1.001], [low, high]))
