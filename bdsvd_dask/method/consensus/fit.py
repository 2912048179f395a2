"""Blocks that are separate in every cohort, one tree over them, and the modules that all share."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from bdsvd_dask.base.pairs import PairQuery, Pairs
from bdsvd_dask.base.protocols import Covariance, Floats, Indices, Mask, Operator, Progress
from bdsvd_dask.method.coherence import coherence
from bdsvd_dask.method.consensus.cohorts import CohortFit, Cohorts
from bdsvd_dask.method.eigen import leading_eigenpairs
from bdsvd_dask.method.fitting.fit import Blocks, Tree
from bdsvd_dask.method.fitting.links import measure
from bdsvd_dask.method.fitting.settings import TreeSettings
from bdsvd_dask.method.groups import NONE, blocks_of_several, by_size, components, members
from bdsvd_dask.method.hierarchy.embedding import Spectrum
from bdsvd_dask.method.hierarchy.evidence import Evidence, memberships
from bdsvd_dask.method.hierarchy.factor_model import FactorModel
from bdsvd_dask.method.hierarchy.linkage import OWN_CUT
from bdsvd_dask.method.hierarchy.tree import Hierarchy, modules_at
from bdsvd_dask.method.panels import Room
from bdsvd_dask.method.partition import Partition
from bdsvd_dask.method.programs.basis import ProgramBasis
from bdsvd_dask.method.verified.modules import Modules
from bdsvd_dask.method.verified.significance import LinkThresholds, normal_chi2
from bdsvd_dask.method.verified.verify import Verification

#: The components that stand for a branch in one cohort.
_WIDTH = 12
_MOST_GAIN = 2
_EASY_CHI2, _LEAST_FOR_ROBUST = 13, 30


class Cohort(NamedTuple):
    """One cohort's columns with their blocks."""

    verification: Verification
    blocks: Blocks
    #: (p,): the column of each variable that all cohorts can use.
    places: Indices

    def own(self, values: np.ndarray, fill: float) -> np.ndarray:
        """Return the values of those p variables in this cohort's columns."""
        spread = np.full((len(self.blocks.labels), *values.shape[1:]), fill, values.dtype)
        spread[self.places] = values
        return spread

    def own_modules(self, modules: Modules) -> Modules:
        """Return modules in this cohort's columns."""
        return Modules(self.own(modules.labels, NONE), self.own(modules.weights, 0))


def consensus_partition(
    cohorts: Iterable[Cohort],
    shares: Floats,
    pooled: tuple[Covariance, Covariance],
    settings: TreeSettings,
    min_module_size: int,
    progress: Progress,
    room: Room,
) -> Partition:
    """Return the partition of the p variables of `pooled`: on the searched rows, and on all.

    The cohorts, which are visited in turn, have these `shares` in its correlations.
    """
    p, blocks = len(pooled[0].diagonal), _joined_blocks(cohorts)
    each = [Evidence(c.verification.thresholds, _n_samples(c), p) for c in cohorts]
    tolerance = float(shares @ [own.thresholds.tolerance for own in each])
    evidence = Evidence(LinkThresholds(tolerance, each[0].thresholds.alpha), pooled[1].n_samples, p)
    fourths = shares**2 @ [c.verification.rows.fourths[c.places] for c in cohorts]
    grown = Tree.grow(*pooled, fourths, evidence, settings, progress, room)
    joins, branches, _ = grown.within(blocks, grown.candidates().modules)
    spectra = grown.spectra(blocks)

    loadings, cross = zip(*(_within_branches(c, branches) for c in cohorts), strict=True)
    models = [FactorModel(rows, branches, own) for rows, own in zip(loadings, cross, strict=True)]
    side_by_side = np.hstack([s**0.5 * rows for s, rows in zip(shares, loadings, strict=True)])
    together = FactorModel(side_by_side, branches, shares @ np.array(cross))
    modules = Cohorts(each, models).shared(branches.labels, together, evidence, grown.tight)

    groups = list(zip(blocks_of_several(blocks), spectra, strict=True))
    outcomes = (_fit(c, own, groups, modules) for c, own in zip(cohorts, each, strict=True))
    fits, proven, unsuspected = zip(*outcomes, strict=True)
    robust = np.any(proven, axis=0) | np.all(unsuspected, axis=0)
    measured = shares @ [fit.cross for fit in fits], robust
    tree = Hierarchy(joins, spectra, modules, *measured, evidence, fits)
    holds = evidence.holds(modules, *measured, grown.tight) & ~tree._judge.lacking(modules)
    tree = replace(tree, _measured=modules.only(holds))
    return Partition(
        blocks,
        modules_at(tree, OWN_CUT, min_module_size),
        grown.leading_share,
        Pairs.join([_strongest_left(cohort, blocks) for cohort in cohorts]).strongest(1),
        _attached(cohorts),
        hierarchy=tree,
        programs=ProgramBasis.of(grown.components, grown.search.n_samples),
        all_pairs=all(cohort.blocks.all_pairs for cohort in cohorts),
    )


def _n_samples(cohort: Cohort) -> int:
    return cohort.verification.rows.operator.n_samples


def _joined_blocks(cohorts: Iterable[Cohort]) -> Indices:
    """Return the finest blocks that divide no block of any cohort."""
    firsts = []
    for cohort in cohorts:
        labels = cohort.blocks.labels[cohort.places]
        _, first, inverse = np.unique(labels, return_index=True, return_inverse=True)
        firsts.append(first[inverse])
    p = len(firsts[0])
    return by_size(components(p, np.tile(np.arange(p), len(firsts)), np.concatenate(firsts)))


def _attached(cohorts: Iterable[Cohort]) -> Indices:
    """Return the variables that some cohort has attached, and none has linked."""
    attached, in_company = [], []
    for _, blocks, places in cohorts:
        attached.append(np.isin(places, blocks.attached))
        in_company.append((np.bincount(blocks.labels)[blocks.labels] > 1)[places])
    return np.flatnonzero(np.any(attached, axis=0) & np.equal(attached, in_company).all(axis=0))


def _strongest_left(cohort: Cohort, blocks: Indices) -> Pairs:
    """Return a cohort's strongest pair between blocks. Its own may be in one block now."""
    pair, labels = cohort.blocks.strongest_left, cohort.own(blocks, NONE)
    if not (len(pair.first) and blocks.any()):
        return Pairs.join([])
    columns, variables = np.sort(cohort.places), np.argsort(cohort.places)
    if pair.apart(labels)[0] and NONE not in labels[[pair.first[0], pair.second[0]]]:
        first, second = np.searchsorted(columns, pair[:2])
        return Pairs(variables[first], variables[second], pair.correlation)
    query = PairQuery(labels[columns], np.inf, np.inf, 1)
    pair = cohort.verification.search.subset(columns).strong_pairs(query)
    return Pairs(variables[pair.first], variables[pair.second], pair.correlation)


def _each_module(
    cohort: Cohort, modules: Modules, function: Callable[..., Floats]
) -> Iterator[tuple[Indices, Floats]]:
    """Yield each module's columns, and ``function(columns, their operator, weights)``."""
    labels, weights = cohort.own_modules(modules)
    groups, search = members(labels), cohort.verification.search
    return zip(groups, search.map_groups(partial(function, weights=weights), groups), strict=True)


def _within_branches(cohort: Cohort, branches: Modules) -> tuple[Floats, Floats]:
    """Return the loadings, shape (p, k), and the `cross` of a `FactorModel` of the branches."""
    table = np.zeros((len(cohort.blocks.labels), 1 + _WIDTH))
    for group, rows in _each_module(cohort, branches, _summarise):
        table[group, : rows.shape[1]] = rows
    return table[cohort.places, 1:].astype(np.float32), table[cohort.places, 0]


def _summarise(group: Indices, operator: Operator, weights: Floats) -> Floats:
    """Return the covariances with the score as a first column, and then the loadings."""
    m, weights = len(group), weights[group]
    k, scale = min(_WIDTH, m - 1), 1 / np.sqrt(np.maximum(operator.diagonal, 1e-12))
    values, vectors, _ = leading_eigenpairs(operator, k, scale=scale)
    noise = max(m - values[:k].sum(), 0) / (m - k)
    spectrum = Spectrum(values[:k], vectors[:k].T, noise, noise)
    return np.column_stack([_cross(operator, weights), spectrum.loadings()])


def _coherence(group: Indices, operator: Operator, weights: Floats) -> Floats:
    signs = np.sign(weights[group])
    return coherence(signs @ _cross(operator, signs), np.array(len(group)))


def _cross(operator: Operator, weights: Floats) -> Floats:
    return operator.multiply(weights[None])[0] + (1 - operator.diagonal) * weights


def _fit(
    cohort: Cohort, evidence: Evidence, blocks: list[tuple[Indices, Spectrum]], modules: Modules
) -> tuple[CohortFit, Mask, Mask]:
    """Measure the modules on all of a cohort's rows, and its blocks along their eigenvectors.

    Also returns which members passed the test against extreme values, and which are too weak, or
    have too few samples, for a failure to mean anything.
    """
    cross, proven, *_ = measure(cohort.verification.rows, cohort.own_modules(modules))
    cross, proven = cross[cohort.places], proven[cohort.places]
    # To fail that test says something only of a member that should easily have passed it.
    n, r = evidence.n, memberships(modules, cross)[0]
    unsuspected = proven | (normal_chi2(r, n) < _EASY_CHI2) | (n < _LEAST_FOR_ROBUST)
    # Where all variables have heavy tails, as raw counts do, true modules fail it too. Such a
    # cohort then proves nothing, and must not remove what another proves.
    kurtosis = max(n * float(np.median(cohort.verification.rows.fourths)), 3)
    robust = unsuspected | (n * r**2 / (1 + (kurtosis - 1) * r**2) < _EASY_CHI2)
    coherences = [value for _, value in _each_module(cohort, modules, _coherence)]
    requests = []
    for group, spectrum in blocks:
        order = np.argsort(cohort.places[group])
        requests.append((cohort.places[group][order], spectrum.vectors[order].T))
    products = cohort.verification.search.multiply_each(requests) if requests else []
    roots, gains = [], np.zeros(len(cohort.blocks.labels), np.float32)
    for (columns, vectors), product in zip(requests, products, strict=True):
        root, gains[columns] = _along(vectors, product)
        roots.append(root)
    of_members = np.append(coherences, np.nan)[modules.labels]
    fit = CohortFit(evidence, roots, gains[cohort.places], cross, robust, of_members)
    return fit, proven, unsuspected


def _along(vectors: Floats, products: Floats) -> tuple[Floats, Floats]:
    """Return R and g for which loadings g V R give a cohort's products with V, less its noise.

    R says how strong the components are in the cohort, and g how far each variable follows them.
    """
    (k, m), core = vectors.shape, (products @ vectors.T).astype(np.float64)
    values, rotation = np.linalg.eigh(core)
    noise = max(m - values.sum(), 0) / max(m - k, 1)
    root = rotation * np.sqrt(np.maximum(values - noise, 0))
    expected, found = vectors.T @ (root @ root.T), (products - noise * vectors).T
    gains = np.vecdot(expected, found) / np.maximum(np.vecdot(expected, expected), 1e-30)
    return root.astype(np.float32), gains.clip(-_MOST_GAIN, _MOST_GAIN)
