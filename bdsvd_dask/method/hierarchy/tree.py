"""The tree over all variables, and the modules at any level of it, without the data."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from bdsvd_dask.base.errors import InputError
from bdsvd_dask.base.pairs import Pairs
from bdsvd_dask.base.protocols import Floats, Indices, Mask
from bdsvd_dask.base.wording import counted
from bdsvd_dask.method.groups import NONE, blocks_of_several, components
from bdsvd_dask.method.hierarchy.embedding import Spectrum, unit_rows
from bdsvd_dask.method.hierarchy.evidence import Evidence, described
from bdsvd_dask.method.hierarchy.factor_model import FactorModel
from bdsvd_dask.method.hierarchy.judge import Judge
from bdsvd_dask.method.hierarchy.linkage import (
    OWN_CUT,
    Joins,
    aligned_means,
    nearest,
    product_tiles,
)
from bdsvd_dask.method.scores import ModuleFit
from bdsvd_dask.method.verified.modules import Modules

#: Among K modules, a branch counts from this share of their mean size; smaller ones are outliers.
_SMALLEST_SHARE = 0.2
#: The cosine with a module's mean direction from which a variable also belongs to that module.
_ALSO_BELONGS = 0.5

Fitted = list[tuple[Indices, ModuleFit]]


@dataclass(frozen=True, eq=False, repr=False)
class Hierarchy:
    """The module tree. `Result.recut` cuts it at another level."""

    _joins: Joins
    #: The components of each block of two or more variables, in order of their first variables.
    _spectra: list[Spectrum]
    #: The modules of the tree's own cut, as measured on the data; see `Evidence.holds`.
    _measured: Modules
    _cross: Floats
    _robust: Mask
    _evidence: Evidence
    #: For a consensus, a `CohortFit` of each cohort, which brings its own judge. The other fields
    #: are then of the pooled correlations.
    _fits: tuple[Any, ...] = ()

    def to_linkage(self) -> Floats:
        """Return the tree as a linkage matrix, for `scipy.cluster.hierarchy`.

        Returns
        -------
        ndarray of shape (n_features - 1, 4)
            Leaves are input positions. A join at height h is made at resolutions below 1 - h, so
            the tree's own cut is at 0.5. Blocks join at 1.
        """
        roots = np.unique(self._blocks, return_index=True)[1]
        order = np.arange(1, len(roots))
        # In pairs, then pairs of pairs: a chain would be too deep for SciPy to draw.
        order = order[np.argsort(order & -order, kind="stable")]
        top = Joins(roots[order - 1], roots[order], np.zeros(len(order)))
        joins = Joins.concatenate([self._joins, top])
        children, sizes = joins.children(len(self._cross))
        return np.column_stack([np.sort(children), 1 - joins.level, sizes.sum(axis=1)])

    def __repr__(self) -> str:
        return f"<Hierarchy of {counted(len(self._cross), 'variable')}>"

    @cached_property
    def _blocks(self) -> Indices:
        return self._joins.cut(len(self._cross), 0)

    def _each_block(self) -> Iterator[tuple[Indices, Spectrum]]:
        return zip(blocks_of_several(self._blocks), self._spectra, strict=True)

    @cached_property
    def _model(self) -> FactorModel:
        return self._model_of(map(Spectrum.loadings, self._spectra), self._cross)

    @cached_property
    def _judge(self) -> Judge:
        return self._fits[0].judge_of(self) if self._fits else Judge(self._model, self._evidence)

    def _model_of(self, by_block: Iterable[Floats], cross: Floats) -> FactorModel:
        width = max((len(spectrum.values) for spectrum in self._spectra), default=1)
        loadings = np.zeros((len(cross), width), np.float32)
        for (group, _), rows in zip(self._each_block(), by_block, strict=True):
            loadings[group, : rows.shape[1]] = rows
        return FactorModel(loadings, self._measured, cross)


def modules_at(tree: Hierarchy, resolution: float, min_size: int) -> Fitted:
    """Return the branches at a level that pass as modules. Those of the own cut are as measured."""
    p, measured, evidence = len(tree._cross), tree._measured, tree._evidence
    own, branches = tree._joins.cut(p, OWN_CUT), tree._joins.cut(p, resolution)
    unchanged = np.bincount(own)[own] == np.bincount(branches)[branches]
    fitted = described(measured, tree._cross, measured.totals(unchanged) >= min_size)
    if unchanged.all():
        return fitted
    modules = tree._judge.modules(np.where(unchanged, NONE, branches))
    cross = tree._model.cross(modules)
    holds = evidence.holds(modules, cross, tree._robust) & ~tree._judge.lacking(modules)
    return fitted + described(modules, cross, holds & (modules.totals() >= min_size))


def modules_in(tree: Hierarchy, count: int) -> Fitted:
    """Divide all variables that are in a block with others into this many modules."""
    branches, cores = _branches_for(tree, count)
    for group, spectrum in tree._each_block():
        names, local = np.unique(branches[group], return_inverse=True)
        if not (is_core := np.isin(names, cores)).any():
            is_core[0] = True  # the block stays whole
        means, _ = aligned_means(spectrum.directions(), local)
        closest, _ = nearest(means[~is_core], unit_rows(means[is_core]))
        names[~is_core] = names[is_core][closest]
        branches[group] = names[local]
    modules = tree._model.first_components(branches)
    return described(modules, tree._model.cross(modules), np.ones(modules.n_modules, bool))


def module_range(tree: Hierarchy) -> tuple[int, int]:
    """Return the fewest and the most modules that `modules_in` can make."""
    _, sizes = tree._joins.children(len(tree._cross))
    found = _modules_by_join(tree, sizes, np.full(len(tree._cross), 2))
    return len(tree._spectra), int(found.max(initial=0))


def _branches_for(tree: Hierarchy, count: int) -> tuple[Indices, Indices]:
    """Cut at the coarsest level with `count` branches of some size. Returns labels, and those."""
    p, joins, blocks = len(tree._cross), tree._joins, np.bincount(tree._blocks)
    fewest, most = module_range(tree)
    if not most:
        raise InputError("No two variables are linked, so there is nothing to divide into modules.")
    if count < fewest:
        raise InputError(
            f"The variables form {fewest:,} separate blocks of two or more, and no module spans "
            f"two. Ask for {fewest:,} modules or more."
        )
    if count > most:
        raise InputError(
            f"The tree has {counted(most, 'module')} at most, not {count:,}. Ask for fewer."
        )
    _, sizes = joins.children(p)
    smallest = _SMALLEST_SHARE * blocks[blocks > 1].sum() / count
    while True:  # ends by a size of 2, as the number changes by one at a time
        least = np.clip(blocks[tree._blocks], 2, max(2, int(smallest)))
        if len(places := np.flatnonzero(_modules_by_join(tree, sizes, least) == count)):
            break
        smallest = 0.8 * int(smallest)
    first, second, _ = joins.select(slice(places[-1] + 1))
    branches = components(p, first, second)
    return branches, np.unique(branches[np.bincount(branches)[branches] >= least])


def _modules_by_join(tree: Hierarchy, sizes: Indices, least: Indices) -> Indices:
    """Count the branches of `least` variables after each join, and one for a block without any."""
    at_join = least[tree._joins.first]
    change = (sizes.sum(axis=1) >= at_join) - (at_join <= sizes.T).sum(axis=0)
    new = np.flatnonzero(change > 0)
    change[new[np.unique(tree._blocks[tree._joins.first[new]], return_index=True)[1]]] = 0
    return len(tree._spectra) + np.cumsum(change)


def further_memberships(tree: Hierarchy, modules: Modules) -> Pairs:
    """Return variables, the other modules that they belong to, and the estimated correlations.

    A variable must point the way of the module's members, and correlate with its score as a link
    would. Correlation alone would put most genes into most modules.
    """
    variances = modules.totals(modules.weights * tree._model.cross(modules))
    found, factors = [], tree._model.factors(modules) / np.sqrt(variances)[:, None]
    for group, spectrum in tree._each_block():
        placed = modules.labels[group] != NONE
        if len(spectrum.values) == 1 or not placed.any():  # with one factor all point one way
            continue
        names, local = np.unique(modules.labels[group][placed], return_inverse=True)
        directions = spectrum.directions()
        means = unit_rows(aligned_means(directions[placed], local)[0])
        for rows, columns, cosines in product_tiles(directions, means):
            row, column = np.nonzero(np.abs(cosines) > _ALSO_BELONGS)
            variable, module = group[rows][row], names[columns][column]
            correlation = np.vecdot(tree._model.loadings[variable], factors[module]).clip(-1, 1)
            found.append(Pairs(variable, module, correlation))
    pairs, evidence = Pairs.join(found), tree._evidence
    linked = np.abs(pairs.correlation) > evidence.smallest_link(modules.n_modules)
    pairs = pairs.select(linked & (modules.labels[pairs.first] != pairs.second))
    return tree._judge.allowed(pairs, modules)


def over_input(tree: Hierarchy, used: Indices, p: int) -> Hierarchy:
    """Return the tree over p variables, of which it has the ascending positions `used`."""

    def spread(values: np.ndarray, fill: float) -> np.ndarray:
        whole = np.full(p, fill, values.dtype)
        whole[used] = values
        return whole

    measured = Modules(spread(tree._measured.labels, NONE), spread(tree._measured.weights, 0))
    cross, robust = spread(tree._cross, 0), spread(tree._robust, 1)
    fits = tuple(fit.spread(spread) for fit in tree._fits)
    return Hierarchy(
        tree._joins.among(used), tree._spectra, measured, cross, robust, tree._evidence, fits
    )
