"""Links between variables and modules' scores, tested on all rows."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from bdsvd_dask.base.pairs import Pairs
from bdsvd_dask.base.protocols import Floats, Indices, Mask, RowStatistics
from bdsvd_dask.method.groups import NONE, components
from bdsvd_dask.method.hierarchy.evidence import Evidence
from bdsvd_dask.method.hierarchy.linkage import nearest
from bdsvd_dask.method.scores import without_self
from bdsvd_dask.method.verified.confirm import Assignment, weaker_members
from bdsvd_dask.method.verified.modules import Modules
from bdsvd_dask.method.verified.significance import (
    critical_chi2,
    heavy_tailed_chi2,
    normal_chi2,
    rests_on_few,
)

#: The level of a member's test against extreme values. Chance is judged for the whole module.
_MEMBER_LEVEL = 0.01
#: A correlation is tested if the singular vectors show this share of what a link needs, and
#: is expected to pass from this multiple of it.
_WORTH_TESTING, _SURE = 0.8, 1.2


class Tests(NamedTuple):
    """Variables against modules' scores. A member is left out of its own."""

    variables: Indices
    modules: Indices
    correlation: Floats
    #: The evidence, as in `heavy_tailed_chi2`, and the same as in `robust_chi2`.
    hint: Floats
    chi2: Floats


class Measurement(NamedTuple):
    """The `cross` and `robust` of `Evidence.holds`, each (p,), and the tests behind them."""

    cross: Floats
    robust: Mask
    tests: Tests
    #: The `RowStatistics.pair_sums` of the pairs that were given.
    pair_sums: tuple[Floats, Floats]


def measure(
    rows: RowStatistics, modules: Modules, others: Pairs | None = None, pairs: Pairs | None = None
) -> Measurement:
    """Test all members, and these other variables and modules, in one pass over all rows."""
    p, n = len(modules.labels), rows.operator.n_samples
    inside, others = np.flatnonzero(modules.labels != NONE), others or Pairs.join([])
    variables, numbers = np.r_[inside, others.first], np.r_[modules.labels[inside], others.second]
    both = np.array(rows.member_sums(*modules, variables, numbers, pairs))
    (sums, squares), of_pairs = np.split(both, [len(variables)], axis=1)
    cross, robust = np.zeros(p), np.ones(p, bool)
    cross[inside] = sums[: len(inside)]
    own = modules.weights[variables] * (modules.labels[variables] == numbers)
    variances = modules.totals(modules.weights * cross)[numbers]
    correlation, variances = without_self(sums, own, variances)
    largest = modules.totals(np.abs(modules.weights) * rows.max_abs)[numbers]
    reach = rows.max_abs[variables] * largest / np.sqrt(variances)
    hint = heavy_tailed_chi2(correlation, squares / variances, reach, n)
    chi2 = hint * ~rests_on_few(correlation, squares / variances, n)
    robust[inside] = chi2[: len(inside)] > critical_chi2(_MEMBER_LEVEL)
    tests = Tests(variables, numbers, correlation, hint, chi2)
    return Measurement(cross, robust, tests, (of_pairs[0], of_pairs[1]))


class ScoreLinks:
    """Connects variables and modules. Nodes 0 to p - 1 are the variables, and p + k is module k.

    The singular vectors say which score in another component each variable follows best, and only
    that one is tested.

    Parameters
    ----------
    rows : RowStatistics
    modules : Modules
    linking : ndarray of bool, shape (n_modules,)
        Those whose scores may link variables. All are measured.
    loadings : ndarray of shape (p, k)
    evidence : Evidence
    """

    def __init__(
        self,
        rows: RowStatistics,
        modules: Modules,
        linking: Mask,
        loadings: Floats,
        evidence: Evidence,
    ) -> None:
        self._rows, self._modules, self._evidence = rows, modules, evidence
        p, k = evidence.p, modules.n_modules
        self._loadings, self._factors = loadings, _score_loadings(modules, loadings)
        self._critical = critical_chi2(evidence.thresholds.level(k * p))
        self._real, self._least_link = linking, evidence.smallest_link(k)
        #: The component of each node. At first, members are taken to be linked to their modules.
        assumed = np.append(linking, False)[modules.labels]
        self.labels = np.r_[np.where(assumed, modules.labels, k + np.arange(p)), :k]
        self._first = self._candidates(np.zeros(p, bool))

    def expected(self) -> Indices:
        """Return the `labels` that the tests will all but surely reach."""
        sure = self._first.select(self._first.correlation > _SURE * self._least_link)
        ends = self.labels[sure.first], self.labels[self._evidence.p + sure.second]
        return components(len(self.labels), *ends)[self.labels]

    def test(self, pairs: Pairs | None, repeat: bool) -> Measurement:
        """Take one pass, which also serves some `pairs`; with `repeat`, more while they connect."""
        rows, modules = self._rows, self._modules
        measured = measure(rows, modules, self._first, pairs)
        self._tests = measured.tests
        self._real = self._real & self._beyond_chance(measured.cross)
        self._connect()
        while repeat and len((untested := self._untested(self._candidates(self._settled()))).first):
            before, more = self.labels.max(), measure(rows, modules, untested).tests
            new = slice(-len(untested.first), None)  # the members came first, again
            self._tests = Tests(*(np.r_[a, b[new]] for a, b in zip(self._tests, more, strict=True)))
            self._connect()
            repeat = self.labels.max() < before
        return measured

    def assignment(self) -> Assignment:
        """Return the module with the best evidence for each variable that may be in one."""
        p, thresholds, tests = self._evidence.p, self._evidence.thresholds, self._tests
        hints = tests.hint * self._strong()
        order = np.lexsort((hints, self._linked()))
        labels, chi2 = np.full(p, NONE), np.zeros(p)
        labels[tests.variables[order]] = np.where(hints > 0, tests.modules, NONE)[order]
        chi2[tests.variables[order]] = hints[order]
        loose = np.setdiff1d(np.arange(p), tests.variables[self._linked()])
        labels[loose[~weaker_members(chi2[loose], self._real.sum(), thresholds.alpha)]] = NONE
        return Assignment(labels, chi2, self._links(), len(self._real))

    def _beyond_chance(self, cross: Floats) -> Mask:
        """Mark the modules that noise would not give, allowing for what extreme values add."""
        modules, tests, (n, p) = self._modules, self._tests, (self._evidence.n, self._evidence.p)
        own = tests.modules * (is_member := modules.labels[tests.variables] == tests.modules)
        robust, normal = (
            np.bincount(own, chi2 * is_member, modules.n_modules)
            for chi2 in (tests.chi2, normal_chi2(tests.correlation, n))
        )
        variances = modules.totals(modules.weights * cross)
        discount = robust / np.maximum(normal, 1e-300)
        return self._evidence.thresholds.beyond_chance(variances, modules.totals(), n, p, discount)

    def _strong(self) -> Mask:
        tolerance = self._evidence.thresholds.tolerance
        return self._real[self._tests.modules] & (np.abs(self._tests.correlation) > tolerance)

    def _linked(self) -> Mask:
        return self._strong() & (self._tests.chi2 > self._critical)

    def _links(self) -> Indices:
        tests = self._tests
        return np.array([tests.variables, self._evidence.p + tests.modules])[:, self._linked()]

    def _connect(self) -> None:
        self.labels = components(len(self.labels), *self._links())

    def _candidates(self, settled: Mask) -> Pairs:
        """Return variables, and the real module in another component that each follows best."""
        p, real = self._evidence.p, np.flatnonzero(self._real)
        own, homes = self.labels[:p], self.labels[p + real]
        least = _WORTH_TESTING * self._least_link
        # Most of the work would be within the largest component.
        largest, found = np.bincount(own).argmax(), []
        for some, targets in ((own != largest, real), (own == largest, real[homes != largest])):
            if len(variables := np.flatnonzero(some & ~settled)) and len(targets):
                groups = own[variables], self.labels[p + targets]
                best, sizes = nearest(self._loadings, self._factors[targets], groups, variables)
                adrift = ~np.isin(own[variables], homes)  # these may be attached on less
                found.append(
                    Pairs(variables, targets[best], sizes).select(adrift | (sizes > least))
                )
        return Pairs.join(found)

    def _settled(self) -> Mask:
        """Mark the variables whose best score was real, and is still in another component."""
        p, (variables, modules, *_) = self._evidence.p, self._tests
        apart = self.labels[variables] != self.labels[p + modules]
        other = self._modules.labels[variables] != modules
        return np.bincount(variables, apart & other & self._real[modules], p) > 0

    def _untested(self, pairs: Pairs) -> Pairs:
        k, tests = len(self._real), self._tests
        return pairs.select(
            ~np.isin(pairs.first * k + pairs.second, tests.variables * k + tests.modules)
        )


def _score_loadings(modules: Modules, loadings: Floats) -> Floats:
    """Return the loadings of the modules' standardized scores, shape (n_modules, k)."""
    factors = modules.combine(loadings)
    unique = modules.totals(modules.weights**2 * (1 - np.vecdot(loadings, loadings)).clip(0))
    return factors / np.sqrt(np.vecdot(factors, factors) + unique).astype(np.float32)[:, None]
