"""What is left of the tree's branches once every cohort has had its say."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy import sparse

from bdsvd_dask.base.pairs import Pairs
from bdsvd_dask.base.protocols import Floats, Indices, Mask
from bdsvd_dask.method.coherence import coherence
from bdsvd_dask.method.consensus.rule import Rule, Verdict
from bdsvd_dask.method.groups import NONE, labels_of, members, upper_cluster
from bdsvd_dask.method.hierarchy.evidence import Evidence, memberships, mostly
from bdsvd_dask.method.hierarchy.factor_model import FactorModel
from bdsvd_dask.method.hierarchy.judge import Judge
from bdsvd_dask.method.hierarchy.linkage import OWN_CUT
from bdsvd_dask.method.hierarchy.tree import Hierarchy
from bdsvd_dask.method.verified.modules import Modules
from bdsvd_dask.method.verified.significance import noise_edge

_MOST_ROUNDS = 5
#: In a smaller branch, the tests of its members find all that a division would.
_LEAST_DIVISIBLE = 4


class CohortFit(NamedTuple):
    """What a `Hierarchy` keeps of one cohort."""

    evidence: Evidence
    #: For each block (k, k), and (p,): its loadings are its eigenvectors times both.
    roots: list[Floats]
    gains: Floats
    #: (p,) each, for the measured modules: each member's covariance with its score, whether that
    #: is free of the suspicion of extreme values, and its module's coherence.
    cross: Floats
    robust: Mask
    coherence: Floats

    def spread(self, spread: Callable[[np.ndarray, float], np.ndarray]) -> CohortFit:
        """Return it over more variables, given what fills an array up with a value."""
        return CohortFit(self.evidence, self.roots, *map(spread, self[2:], (0, 0, 1, np.nan)))

    @staticmethod
    def judge_of(tree: Hierarchy) -> CohortJudge:
        """Return the judge of a tree that has such fits."""
        return CohortJudge(tree)


class Cohorts:
    """The correlations within branches in each of c cohorts, as models of them give them."""

    def __init__(self, evidence: Sequence[Evidence], models: Sequence[FactorModel]) -> None:
        self._evidence, self._models, self._rule = evidence, models, Rule(evidence)

    def cross(self, modules: Modules) -> Floats:
        """Return each member's covariance with its own score, shape (c, p)."""
        return np.array([model.cross(modules) for model in self._models])

    def coherence(self, modules: Modules) -> Floats:
        """Return the modules' coherence, shape (c, k)."""
        signed = modules._replace(weights=np.sign(modules.weights))
        return coherence(_variances(signed, self.cross(signed)), modules.totals())

    def shared(
        self, branches: Indices, pooled: FactorModel, evidence: Evidence, tight: Mask | bool = False
    ) -> Modules:
        """Divide and prune branches until no cohort clearly lacks a join, a module or a member.

        One that is `tight` need not follow its module's score in the pooled data.
        """
        modules = pooled.first_components(branches)
        parts = [part for module in modules.groups() for part in self._divided(*module)]
        if len(parts) > modules.n_modules:
            modules = pooled.first_components(labels_of(parts, len(branches)))
        for _ in range(_MOST_ROUNDS):
            cross = self.cross(modules)
            whole = self._rule.on_modules(_variances(modules, cross), modules.totals())
            signed = np.sign(modules.weights) * [memberships(modules, row)[0] for row in cross]
            staying = evidence.follows(memberships(modules, pooled.cross(modules))[0]) | tight
            typical = [*map(partial(_typical, modules), signed, self._rule.n)]
            staying &= ~self._rule.on_links(signed, np.array(typical)).lacking
            staying &= ~np.append(whole.lacking, True)[modules.labels]
            if staying.sum() == modules.totals().sum():
                break
            modules = pooled.first_components(np.where(staying, modules.labels, NONE))
        return modules

    def judge(self, modules: Modules, robust: Sequence[Mask], blocks: Indices) -> Verdict:
        """Test whole modules, allowing for extreme values. The models must span the `blocks`."""
        cross = self.cross(modules)
        variances = _variances(modules, cross)
        sound = np.array([mostly(modules, own) for own in robust])
        outside = [_outside(model, modules, blocks) for model in self._models]
        others = np.maximum(self._evidence[0].p - modules.totals(), 1)
        background = outside / np.maximum(variances, 1) / others
        return self._rule.on_modules(variances, modules.totals(), sound, background)

    def lack(self, links: Pairs, modules: Modules) -> Mask:
        """Mark the links, of variables to modules of their blocks, that a cohort clearly lacks."""
        spreads = np.sqrt(np.maximum(_variances(modules, self.cross(modules)), 1))
        products = [
            np.vecdot(model.loadings[links.first], model.factors(modules)[links.second])
            for model in self._models
        ]
        correlations = np.sign(links.correlation) * products / spreads[:, links.second]
        return self._rule.on_links(correlations).lacking

    def _divided(self, group: Indices, weights: Floats) -> Iterator[Indices]:
        """Yield the parts of a branch. In one cohort two may be unrelated, or of opposite signs."""
        waiting = [(group, weights)]
        while waiting:
            group, weights = waiting.pop()
            side = self._division(group, weights) if len(group) >= _LEAST_DIVISIBLE else None
            if side is None:
                yield group
            else:
                waiting += [(group[half], weights[half]) for half in (side, ~side)]

    def _division(self, group: Indices, weights: Floats) -> Mask | None:
        weights = weights / np.linalg.norm(weights)
        loadings = np.array([model.loadings[group] for model in self._models], np.float64)
        unique = 1 - np.vecdot(loadings, loadings)
        rest = loadings - weights[:, None] * (weights @ loadings)[:, None]
        for n, rows, own in zip(self._rule.n, rest, unique, strict=True):
            edge = noise_edge(n, len(group))
            if (rows**2).sum() + own.max() <= edge:
                continue
            vectors, lengths, _ = np.linalg.svd(rows, full_matrices=False)
            if lengths[0] ** 2 + vectors[:, 0] ** 2 @ own <= edge:
                continue
            side = upper_cluster(vectors[:, 0] * np.sign(weights))
            halves = np.array([side, ~side]) * weights
            factors = halves @ loadings
            variances = np.vecdot(factors, factors) + unique @ halves.T**2
            between = np.vecdot(factors[:, 0], factors[:, 1])
            between /= np.sqrt(np.maximum(variances.prod(axis=1), 1e-300))
            if self._rule.on_links(between[:, None]).lacking[0]:
                return side
        return None


class CohortJudge(Judge):
    """Lets every cohort have its say on the branches of a consensus tree."""

    def __init__(self, tree: Hierarchy) -> None:
        super().__init__(tree._model, tree._evidence)
        self._fits: Sequence[CohortFit] = tree._fits
        self._measured, self._blocks = tree._measured, tree._blocks
        self._own_cut = tree._joins.cut(len(tree._cross), OWN_CUT)
        models = []
        for fit in self._fits:
            blocks = zip(tree._each_block(), fit.roots, strict=True)
            loadings = (fit.gains[g, None] * s.vectors @ root for (g, s), root in blocks)
            models.append(tree._model_of(loadings, fit.cross))
        self.cohorts = Cohorts([fit.evidence for fit in self._fits], models)

    def modules(self, branches: Indices) -> Modules:  # noqa: D102
        return self.cohorts.shared(self._unrefuted(branches), self._model, self._evidence)

    def lacking(self, modules: Modules) -> Mask:  # noqa: D102
        return self.verdict(modules).lacking

    def allowed(self, links: Pairs, modules: Modules) -> Pairs:  # noqa: D102
        homes = self._own_cut[[group[0] for group in members(modules.labels)]]
        parted = self._own_cut[links.first] == homes[links.second]  # by some cohort's data
        return links.select(~parted & ~self.cohorts.lack(links, modules))

    def verdict(self, modules: Modules) -> Verdict:
        """Test whole modules in each cohort."""
        return self.cohorts.judge(modules, [fit.robust for fit in self._fits], self._blocks)

    def candidates(self) -> Modules:
        """Return the branches of the own cut, before any cohort had its say."""
        return self._model.first_components(self._own_cut)

    def coherence(self, modules: Modules) -> Floats:
        """Return the coherence in each cohort, shape (c, k): as measured, or else as estimated."""
        values, measured = self.cohorts.coherence(modules), self._measured.labels
        sizes = np.append(self._measured.totals(), 0)
        for number, group in enumerate(members(modules.labels)):
            if sizes[measured[group[0]]] == len(group) and not np.ptp(measured[group]):
                values[:, number] = [fit.coherence[group[0]] for fit in self._fits]
        return values.clip(-1, 1)

    def coherence_of_sets(self, signs: sparse.csr_array) -> Floats:
        """Estimate it for k sets that may overlap and span blocks, given signs of shape (p, k)."""
        values = np.zeros((len(self._fits), signs.shape[1]))
        for number, own in enumerate(signs.T.tocsr()[[k]] for k in range(signs.shape[1])):
            blocks = np.unique(self._blocks[own.indices], return_inverse=True)[1]
            for cohort, model in enumerate(self.cohorts._models):
                rows = model.loadings[own.indices]
                between = np.sum(Modules(blocks, own.data).combine(rows) ** 2) - np.sum(rows**2)
                values[cohort, number] = between / max(own.nnz * (own.nnz - 1), 1)
        return values.clip(-1, 1)

    def _unrefuted(self, branches: Indices) -> Indices:
        """Keep out of branches, or apart in them, what the cohorts' data did at the own cut."""
        own, measured = self._own_cut, self._measured
        removed = (measured.labels == NONE) & (np.bincount(own)[own] > 1)
        largest = np.full(len(own), measured.n_modules)
        np.minimum.at(largest, own, np.where(measured.labels == NONE, largest, measured.labels))
        parts = np.where(measured.labels > largest[own], measured.labels, 0)
        return np.where(removed | (branches == NONE), NONE, branches * (len(own) + 1) + parts)


def cohort_judge(tree: Hierarchy | None) -> CohortJudge:
    """Return the judge of a consensus."""
    judge = tree and tree._judge
    assert isinstance(judge, CohortJudge)
    return judge


def _typical(modules: Modules, memberships: Floats, n: int) -> Floats:
    """Return how strong each variable's module is in a cohort of n samples, shape (p,).

    Members weigh by their own strength. The plain mean would take a branch that the cohort has
    only a part of for one that is weaker throughout, and so excuse the absent members.
    """
    sizes, sums = modules.totals(), modules.totals(memberships)
    squares = modules.totals(memberships**2) - sizes / n
    weighted = squares / np.maximum(sums, np.sqrt(sizes / n))
    return np.append(np.maximum(sums / sizes, weighted), 0)[modules.labels]


def _variances(modules: Modules, cross: Floats) -> Floats:
    """Return the variance of each score in each cohort, shape (c, k)."""
    return np.array([modules.totals(modules.weights * row) for row in cross])


def _outside(model: FactorModel, modules: Modules, blocks: Indices) -> Floats:
    """Return the sum of each score's squared covariances with the variables outside its module."""
    factors, groups = model.factors(modules), members(blocks)
    inside = np.flatnonzero(modules.labels != NONE)
    homes, total = np.zeros(modules.n_modules, np.intp), np.zeros(modules.n_modules)
    homes[modules.labels[inside]] = blocks[inside]
    for numbers in members(homes):
        rows = model.loadings[groups[homes[numbers[0]]]]
        total[numbers] = np.vecdot(factors[numbers] @ (rows.T @ rows), factors[numbers])
    own = np.vecdot(model.loadings[inside], factors[modules.labels[inside]])
    return total - np.bincount(modules.labels[inside], own**2, modules.n_modules)
