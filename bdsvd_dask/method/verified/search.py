"""The search for modules: all singular vectors above the noise edge, made sparse together.

A round takes the leading eigenvectors of a set, rotates them to simple structure, and runs
thresholded power steps on all of them at once, so its passes do not depend on how many modules
there are. Each module is then searched in the same way until it no longer splits.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from bdsvd_dask.base.pairs import Pairs
from bdsvd_dask.base.protocols import Floats, Indices, Operator
from bdsvd_dask.method.eigen import Eigenpairs, eigenpairs, random_start
from bdsvd_dask.method.groups import NONE
from bdsvd_dask.method.products import Computation, run, run_together
from bdsvd_dask.method.verified.modules import Modules, RunningArgmax
from bdsvd_dask.method.verified.rotation import CLEAR_CUT, simplicity, varimax
from bdsvd_dask.method.verified.significance import (
    LinkThresholds,
    critical_correlation,
    noise_edge,
)


class MergeThresholds(NamedTuple):
    """How coarse modules are: the correlation of factors beyond which two groups are one."""

    between_large: float
    #: Where one of the two has fewer than `_FACET_SIZE` members.
    with_facet: float


_AMONG_MODULES = MergeThresholds(0.6, 0.6)
#: A small part of a module is a facet of it, and less keeps it in.
_WITHIN_MODULE = MergeThresholds(0.6, 0.3)
#: Only parts that are not linked at all come apart.
_ANY_LINK = MergeThresholds(0.0, 0.0)
_FACET_SIZE = 20
#: Vectors in a batch: for all unassigned variables, and within one module.
POOL_WIDTH, _MODULE_WIDTH = 32, 12
_EIGEN_STEPS = 6
_FINE_RESIDUAL, _FINE_STEPS = 2e-6, 30
_POWER_STEPS = 8
_MOST_ROUNDS = 12
#: Left in storage, clear-cut modules take three passes to search, and others tens.
_MOST_LOADS = 8


class Candidate(NamedTuple):
    """A group of variables, the weights of its score, and a lower bound on the score's variance."""

    columns: Indices
    weights: Floats
    variance: float


@dataclass(frozen=True)
class Search:
    """The search on one operator of standardized columns."""

    operator: Operator
    #: (p,): the largest absolute value in each unit-length column.
    max_abs: Floats
    thresholds: LinkThresholds
    seed: int
    batch_entries: int

    def find(self) -> tuple[Modules, float]:
        """Return the modules, and the first eigenvalue of the whole matrix."""
        p = len(self.operator.diagonal)
        found: list[Candidate] = []
        pool, first_eigenvalue = np.arange(p), 0.0
        for _ in range(_MOST_ROUNDS):
            groups, top = run(
                self.operator.subset(pool), self._divide(pool, POOL_WIDTH, _AMONG_MODULES)
            )
            first_eigenvalue = max(first_eigenvalue, top)
            fresh = self._beyond_chance(self.split_recursively([group.columns for group in groups]))
            if not fresh:
                break
            found += fresh
            pool = np.setdiff1d(pool, np.concatenate([group.columns for group in fresh]))
            if len(pool) < 2:
                break
        return Modules.of([group[:2] for group in self._reconcile(found)], p), first_eigenvalue

    def split_recursively(
        self, groups: list[Indices], merge: MergeThresholds = _WITHIN_MODULE
    ) -> list[Candidate]:
        """Split groups until each has one component. Near-tied blocks mix in singular vectors."""
        return self._split_recursively(np.arange(len(self.max_abs)), self.operator, groups, merge)

    def _split_recursively(
        self, columns: Indices, operator: Operator, groups: list[Indices], merge: MergeThresholds
    ) -> list[Candidate]:
        """Split groups within the `columns` that `operator` holds; in memory, once they fit."""
        finished: list[Candidate] = []
        while groups:
            places = [np.searchsorted(columns, group) for group in groups]
            if 0 < operator.passes_to_load(places) <= _MOST_LOADS:
                settings = self.max_abs, self.thresholds, self.seed, self.batch_entries
                rest = operator.map_groups(partial(_split_loaded, settings, columns, merge), places)
                return finished + [part for parts in rest for part in parts]
            jobs = [(some, self._divide(columns[some], _MODULE_WIDTH, merge)) for some in places]
            outcomes = [parts for parts, _ in run_together(operator, jobs)]
            finished += [parts[0] for parts in outcomes if len(parts) == 1]
            groups = [part.columns for parts in outcomes if len(parts) > 1 for part in parts]
        return finished

    def _reconcile(self, found: list[Candidate]) -> list[Candidate]:
        """Let the modules of all rounds compete for all variables."""
        p = len(self.max_abs)
        before = Modules.of([group[:2] for group in found], p)
        settled = run(
            self.operator, self._reassign_until_stable(np.arange(p), before, _AMONG_MODULES)
        )
        # A tight group that no round found can join a module whole, on one chance correlation.
        grown = [len(np.unique(before.labels[group.columns])) > 1 for group in settled]
        suspects = [group.columns for group, grew in zip(settled, grown, strict=True) if grew]
        others = [group for group, grew in zip(settled, grown, strict=True) if not grew]
        return self._beyond_chance(others + self.split_recursively(suspects, _ANY_LINK))

    def _divide(
        self, columns: Indices, width: int, merge: MergeThresholds
    ) -> Computation[tuple[list[Candidate], float]]:
        """Find the groups within a set, and its first eigenvalue."""
        inside_module = merge is not _AMONG_MODULES
        rough = yield from eigenpairs(
            random_start(len(columns), width, self.seed, self.operator.dtype),
            wanted=2 if inside_module else width,
            tolerance=1e-2,
            max_steps=_EIGEN_STEPS,
        )
        top, k = rough.values[0], self._above_noise(rough.values, len(columns), inside_module)
        if k == 0:
            return [], top
        if k == 1 and inside_module:
            return [Candidate(columns, rough.vectors[0], top)], top
        loadings = varimax(_loadings(rough, k))
        if simplicity(loadings) < CLEAR_CUT:
            loadings = varimax((yield from self._refine_eigenvectors(rough, k, inside_module)))
            k = len(loadings)
        best = self._contest(len(columns), k)
        for module, loading in enumerate(loadings):
            best.update(module, np.abs(loading), loading)
        modules = Modules.tidied(best.labels, best.weights)
        del rough, loadings
        # With more components than the batch holds, each group is still a mixture of modules. A
        # mixture's factor is mostly what its modules share, so that any two would look alike.
        merging = merge if k < width or merge is _ANY_LINK else MergeThresholds(np.inf, np.inf)
        return (yield from self._reassign_until_stable(columns, modules, merging)), top

    def _refine_eigenvectors(
        self, pairs: Eigenpairs, k: int, inside_module: bool
    ) -> Computation[Floats]:
        """Return the loadings from exact eigenvectors.

        Where modules shade into each other, the last trace of the random start would draw their
        borders, and so the seed and the order of the columns would.
        """
        wanted = 0
        while wanted < k:
            wanted = k
            pairs = yield from eigenpairs(
                pairs.vectors, wanted=k, tolerance=_FINE_RESIDUAL, max_steps=_FINE_STEPS
            )
            k = max(k, self._above_noise(pairs.values, pairs.vectors.shape[1], inside_module))
        return _loadings(pairs, k)

    def _reassign_until_stable(
        self, columns: Indices, modules: Modules, merge: MergeThresholds
    ) -> Computation[list[Candidate]]:
        """Move each variable to the score it follows best, joining modules that are the same."""
        for _ in range(_POWER_STEPS):
            if not modules.n_modules:
                break
            best, alike = yield from self._power_step(columns, modules, merge)
            module_labels, weights = best.labels, best.weights
            target, sign = _mergers(alike, modules.n_modules)
            before = modules.labels
            modules = Modules.tidied(
                np.append(target, NONE)[module_labels], weights * sign[module_labels]
            )
            if np.array_equal(modules.labels, before):
                break
        return [
            Candidate(columns[group], unit, float(weights[group] @ weights[group]))
            for group, unit in modules.groups()
        ]

    def _power_step(
        self, columns: Indices, modules: Modules, merge: MergeThresholds
    ) -> Computation[tuple[RunningArgmax, Pairs]]:
        """Return each variable's best module and new weight, and the groups that are alike."""
        k = modules.n_modules
        best, variances, alike = self._contest(len(modules.labels), k), np.empty(k), []
        for batch in modules.batches(self.batch_entries):
            products = yield modules.loadings(batch, self.operator.dtype)
            between = np.array([modules.totals(cross * modules.weights) for cross in products])
            variances[batch] = np.diag(between, batch.start)
            for module, cross in enumerate(products, batch.start):
                variance = variances[module]
                correlations, _ = modules.correlations(module, cross, variance)
                best.update(module, np.abs(correlations), cross / variance**0.5)
            known = slice(batch.stop)
            alike.append(self._alike(columns, modules, between[:, known], variances[known], merge))
        return best, Pairs.join(alike)

    def _alike(
        self,
        columns: Indices,
        modules: Modules,
        between: Floats,
        variances: Floats,
        merge: MergeThresholds,
    ) -> Pairs:
        """Return the pairs of groups that make one module, with their factors' correlations.

        `between`, of shape (b, m), has the covariances of the last b of the first m scores.
        """
        b, m = between.shape
        sizes = modules.totals()[:m]
        # A score is its factor plus its members' own noise, which hides how alike small groups are.
        shared = np.maximum((variances - 1) * sizes / (sizes - 1), 1e-6)
        factors = between / np.sqrt(np.outer(shared[-b:], shared))
        facet = np.minimum.outer(sizes[-b:], sizes) < _FACET_SIZE
        alike = np.abs(factors) > np.where(facet, merge.with_facet, merge.between_large)

        # Merging joins blocks, so it must pass for a link. The search brings together the most
        # correlated of all the groups of these sizes, and one extreme row may be behind that.
        groups = len(self.max_abs) / sizes
        chance = critical_correlation(
            self.operator.n_samples, self.thresholds.level(np.outer(groups[-b:], groups))
        )
        max_abs = modules.totals(modules.weights**2 * self.max_abs[columns])[:m]
        correlations = np.abs(between) / np.sqrt(np.outer(variances[-b:], variances))
        alike &= correlations - np.outer(max_abs[-b:], max_abs) > chance
        row, earlier = np.nonzero(np.tril(alike, m - b - 1))
        return Pairs(earlier, row + m - b, factors[row, earlier])

    def _contest(self, size: int, k: int) -> RunningArgmax:
        """Start the choice among k modules, which a variable joins only beyond chance."""
        chance = critical_correlation(self.operator.n_samples, self.thresholds.alpha / k)
        return RunningArgmax(size, floor=max(self.thresholds.tolerance, chance))

    def _above_noise(self, values: Floats, size: int, inside_module: bool) -> int:
        """Count leading eigenvalues beyond the noise edge of the variance that is left to them."""
        n = self.operator.n_samples
        # A component with less than one variable's variance is no group of variables. But within a
        # module, a second group loses to the first whatever the two share by chance.
        least = 1 - inside_module * critical_correlation(
            n, self.thresholds.level(len(self.max_abs) ** 2)
        )
        left = float(size)
        for k, value in enumerate(values[: min(size, n - 1) - 1]):
            if value <= max(least, noise_edge(n - k, size - k) * left / (size - k)):
                return k
            left -= value
        return min(len(values), size - 1, n - 2)

    def _beyond_chance(self, groups: list[Candidate]) -> list[Candidate]:
        n, p = self.operator.n_samples, len(self.operator.diagonal)
        sizes = np.array([len(group.columns) for group in groups])
        variances = np.array([group.variance for group in groups])
        real = self.thresholds.beyond_chance(variances, sizes, n, p)
        return [group for group, keep in zip(groups, real, strict=True) if keep]


def _split_loaded(
    settings: tuple[Any, ...],
    columns: Indices,
    merge: MergeThresholds,
    places: Indices,
    loaded: Operator,
) -> list[Candidate]:
    group = columns[places]
    return Search(loaded, *settings)._split_recursively(group, loaded, [group], merge)


def _loadings(pairs: Eigenpairs, k: int) -> Floats:
    values, vectors = pairs
    return vectors[:k] * np.sqrt(values[:k, None]).astype(vectors.dtype)


def _mergers(alike: Pairs, k: int) -> tuple[Indices, Floats]:
    """Pair off modules that are the same, closest first. Returns each one's target and sign."""
    target, sign = np.arange(k), np.ones(k)
    taken: set[int] = set()
    for a, b, correlation in zip(*alike.strongest(), strict=True):
        if taken.isdisjoint((a, b)):
            taken |= {a, b}
            target[b], sign[b] = a, np.sign(correlation)
    return target, sign
