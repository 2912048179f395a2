"""The module tree of verified blocks: grow it, cut it, and test its modules on all rows."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import partial
from typing import NamedTuple, TypeVar

import numpy as np

from bdsvd_dask.base.protocols import Floats, Indices, Mask, Operator, RowStatistics
from bdsvd_dask.method.groups import NONE, members
from bdsvd_dask.method.hierarchy.embedding import Spectrum
from bdsvd_dask.method.hierarchy.evidence import Evidence, memberships
from bdsvd_dask.method.hierarchy.grow import OWN_CUT, Tree, grow
from bdsvd_dask.method.hierarchy.linkage import Joins
from bdsvd_dask.method.hierarchy.tree import Hierarchy, modules_at
from bdsvd_dask.method.partition import Partition
from bdsvd_dask.method.scores import first_components, without_self
from bdsvd_dask.method.verified.modules import Modules
from bdsvd_dask.method.verified.significance import critical_chi2, robust_chi2
from bdsvd_dask.method.verified.verify import Blocks, Verification

T = TypeVar("T")

#: A block with this share of the variables takes its part of the tree of all of them. Then a
#: variable on the border of being linked changes the place of no other.
_NEARLY_ALL = 0.9
#: The level of a member's test against extreme values. Chance is judged for the whole module.
_MEMBER_LEVEL = 0.01
#: With this share of the variables in modules, measuring all is quicker than picking those out.
_READ_ALL = 0.75


class Views(NamedTuple):
    """The correlations of p variables on the searched rows, and on all; see `Verification`."""

    search: Operator
    whole: Operator
    heavy: Indices

    @classmethod
    def of(cls, verification: Verification) -> Views:
        """Return those of one matrix."""
        return cls(verification.search, verification.rows.operator, verification.heavy)

    def map_groups(
        self, function: Callable[[Indices, Operator], T], groups: Sequence[Indices]
    ) -> list[T]:
        """Work on groups as parallel tasks; on all rows where a sample cannot speak for them."""
        is_heavy = np.zeros(len(self.search.diagonal), bool)
        is_heavy[self.heavy] = True
        heavy = np.array([2 * is_heavy[group].sum() > len(group) for group in groups], bool)
        results: dict[int, T] = {}
        for operator, wanted in ((self.search, ~heavy), (self.whole, heavy)):
            if numbers := np.flatnonzero(wanted).tolist():
                outcomes = operator.map_groups(function, [groups[number] for number in numbers])
                results.update(zip(numbers, outcomes, strict=True))
        return [results[number] for number in range(len(groups))]


def with_module_tree(verification: Verification, blocks: Blocks, min_module_size: int) -> Partition:
    """Return the blocks with their tree, and the modules of its own cut."""
    rows, p = verification.rows, len(blocks.labels)
    evidence = Evidence(verification.thresholds, rows.operator.n_samples, p)
    views = Views.of(verification)
    searched = np.bincount([blocks.labels[module[0]] for module in blocks.modules], minlength=p)
    single = searched[blocks.labels] == 1
    # It takes more to divide a block in which the search, with its guards, found one module.
    kurtosis = np.where(single, evidence.n * rows.fourths, 3)
    joins, spectra = block_trees(views, blocks.labels, verification.seed, kurtosis)
    branches = joins.cut(p, OWN_CUT)

    # Where the search has confirmed a block as one module and the tree agrees, that stands.
    whole = np.bincount(branches)[branches] == np.bincount(blocks.labels)[blocks.labels]
    settled = whole & single
    confirmed = [module for module in blocks.modules if settled[module[0]]]
    fits = verification.describe(confirmed, blocks.fits)

    candidates = [g for g in members(np.where(settled, NONE, branches)) if len(g) > 1]
    score = partial(_score, evidence=evidence, seed=verification.seed)
    modules = Modules.of(views.map_groups(score, candidates), p)
    cross, robust = measure(rows, modules)
    real = evidence.holds(modules, cross, robust)
    scored = [module for module, holds in zip(modules.groups(), real, strict=True) if holds]
    for group, fit in zip(confirmed, fits, strict=True):
        scored.append((group, fit.weights))
        cross[group] = fit.cross

    hierarchy = Hierarchy(joins, spectra, Modules.of(scored, p), cross, robust, evidence)
    first = max([blocks.first_eigenvalue, *(spectrum.values[0] for spectrum in spectra)])
    return Partition(
        blocks.labels,
        modules_at(hierarchy, OWN_CUT, min_module_size),
        first / p,
        blocks.strongest_left,
        blocks.attached,
        hierarchy=hierarchy,
    )


def block_trees(
    views: Views, labels: Indices, seed: int, kurtosis: Floats | None = None
) -> tuple[Joins, list[Spectrum]]:
    """Return the joins within all blocks, and their spectra in the order of a `Hierarchy`."""
    blocks = sorted((g for g in members(labels) if len(g) > 1), key=lambda group: group[0])
    large = [len(block) >= _NEARLY_ALL * len(labels) for block in blocks]
    others = [block for block, is_large in zip(blocks, large, strict=True) if not is_large]
    tails = {int(b[0]): 3.0 if kurtosis is None else float(np.median(kurtosis[b])) for b in blocks}
    trees = views.map_groups(partial(_grow_block, seed=seed, tails=tails), others)
    for number in np.flatnonzero(large):
        block = blocks[number]
        trees.insert(number, grow(views.search, seed, tails[block[0]]).select(block))
    joins = Joins.concatenate([t.joins.among(g) for g, t in zip(blocks, trees, strict=True)])
    return joins, [tree.spectrum for tree in trees]


def _grow_block(block: Indices, operator: Operator, seed: int, tails: dict[int, float]) -> Tree:
    return grow(operator, seed, kurtosis=tails[block[0]])


def _score(
    group: Indices, operator: Operator, evidence: Evidence, seed: int
) -> tuple[Indices, Floats]:
    """Return the members of a branch that follow its first component, and their own first."""

    def first_component(places: Indices) -> Floats:
        if direct := operator.subset(places).direct_eigenpair():
            return direct[1]
        return first_components(operator, [places], seed)[0]

    weights = first_component(np.arange(len(group)))
    cross = operator.multiply(weights[None])[0] + (1 - operator.diagonal) * weights
    staying = np.flatnonzero(evidence.follows(without_self(cross, weights, weights @ cross)[0]))
    if 1 < len(staying) < len(group):
        return group[staying], first_component(staying)
    return group[staying], weights[staying]


def measure(rows: RowStatistics, modules: Modules) -> tuple[Floats, Mask]:
    """Return the `cross` and `robust` of `Evidence.holds`, from one pass over all rows."""
    p, n = len(modules.labels), rows.operator.n_samples
    cross, robust = np.zeros(p), np.ones(p, bool)
    if not len(inside := np.flatnonzero(modules.labels != NONE)):
        return cross, robust
    asked = np.arange(p) if len(inside) > _READ_ALL * p else inside
    sums = rows.member_sums(*modules, asked, np.maximum(modules.labels[asked], 0))
    cross[inside], squares = (values[modules.labels[asked] != NONE] for values in sums)
    correlation, variances = (values[inside] for values in memberships(modules, cross))
    largest = modules.totals(np.abs(modules.weights) * rows.max_abs)[modules.labels[inside]]
    reach = rows.max_abs[inside] * largest / np.sqrt(variances)
    chi2 = robust_chi2(correlation, squares / variances, reach, n)
    robust[inside] = chi2 > critical_chi2(_MEMBER_LEVEL)
    return cross, robust
