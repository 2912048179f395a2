"""Modules put to the test on all rows, with statistics that outliers cannot fool."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from bdsvd_dask.base.protocols import Floats, Indices, Mask, RowStatistics
from bdsvd_dask.method.groups import NONE, by_size
from bdsvd_dask.method.scores import ModuleFit, describe
from bdsvd_dask.method.verified.modules import Modules, RunningArgmax
from bdsvd_dask.method.verified.significance import (
    LinkThresholds,
    critical_chi2,
    discoveries,
    heavy_tailed_chi2,
    normal_chi2,
    p_value,
    rests_on_few,
    robust_chi2,
)

_MOST_PASSES = 3


class Assignment(NamedTuple):
    """Who belongs where. Graph nodes 0 to p - 1 are the variables, and p + k is module k."""

    #: (p,): each variable's module, and the evidence for that.
    labels: Indices
    chi2: Floats
    #: The confirmed links, as two rows of nodes.
    links: Indices
    n_modules: int

    def attach(self, linked: Indices) -> tuple[Indices, Indices, Indices]:
        """Let weaker memberships attach what is linked to no module. They never join two modules.

        `linked` labels the components of all nodes. Returns the blocks, each variable's module
        within its block, and the attached variables.
        """
        p = len(self.labels)
        blocks, homes = linked[:p], np.append(linked[p:], NONE)[self.labels]
        adrift = np.flatnonzero((self.labels != NONE) & ~np.isin(blocks, linked[p:]))
        adrift = adrift[np.argsort(-self.chi2[adrift], kind="stable")]
        drifting, strongest = np.unique(blocks[adrift], return_index=True)
        destination = np.arange(len(linked))
        destination[drifting] = homes[adrift[strongest]]
        attached = np.flatnonzero(np.isin(blocks, drifting))
        blocks = destination[blocks]
        module_labels = by_size(np.where(homes == blocks, self.labels, NONE), smallest=2)
        return by_size(blocks), module_labels, attached


def weaker_members(chi2: Floats, n_modules: int, rate: float) -> Mask:
    """Mark the variables without a link that may join their best module, at a discovery rate."""
    return discoveries(1 - (1 - p_value(chi2)) ** max(n_modules, 1), rate)


def confirm(
    rows: RowStatistics, modules: Modules, thresholds: LinkThresholds, batch_entries: int
) -> tuple[Assignment, dict[bytes, ModuleFit]]:
    """Test the modules, and again without those members that could fake a link.

    An outsider in a score makes everything that it correlates with look linked to the module. Also
    returns the description of the modules as they came, by the bytes of their members.
    """
    p = len(modules.labels)
    fits: dict[bytes, ModuleFit] = {}
    for step in range(1, _MOST_PASSES + 1):
        if not modules.n_modules:
            break
        tests = ModuleTests(rows, modules, thresholds, batch_entries)
        fits = fits or tests.fits
        doubtful = tests.doubtful_members()
        if step == _MOST_PASSES or not doubtful.any():
            return tests.judge(), fits
        modules = Modules.tidied(
            modules.labels, modules.weights * (tests.real[modules.labels] & ~doubtful)
        )
    return Assignment(np.full(p, NONE), np.zeros(p), np.empty((2, 0), np.intp), 0), fits


class ModuleTests:
    """Every variable and every module measured against every module's score."""

    def __init__(
        self, rows: RowStatistics, modules: Modules, thresholds: LinkThresholds, batch_entries: int
    ) -> None:
        k, p = modules.n_modules, len(modules.labels)
        self._rows, self._modules, self._thresholds = rows, modules, thresholds
        self._n = rows.operator.n_samples
        self._critical = critical_chi2(thresholds.level(k * p + k * (k - 1) / 2))
        #: Bounds on the largest value of each score.
        self._max_abs = modules.totals(np.abs(modules.weights) * rows.max_abs)
        self.real = np.zeros(k, bool)
        #: Each variable's strongest confirmed link, and its best evidence for any module.
        self._linked, self._hinted = RunningArgmax(p), RunningArgmax(p)
        #: Members that are linked to their own module.
        self._confirmed = np.zeros(p, bool)
        self._links: list[Indices] = []
        #: A module that each variable is already linked to.
        self._anchor = np.full(p, NONE)
        self.fits: dict[bytes, ModuleFit] = {}
        #: The variance of each score, and the last module that each is connected with.
        self._variances, self._leader = np.empty(k), np.arange(k)

        for batch in modules.batches(batch_entries):
            sums = rows.score_sums(*modules, batch)
            for row, module in enumerate(range(k)[batch]):
                self._variances[module] = variance = sums.between[row, module]
                self._measure(module, sums.cross[row], sums.cross_squares[row], variance)
                self._link_to_earlier(module, sums.between[row], sums.between_squares[row])
            del sums
        self._links.append(p + np.array([np.arange(k), self._leader]))

    def doubtful_members(self) -> Mask:
        """Mark the unconfirmed members of modules whose confirmed members can carry the score."""
        modules = self._modules
        carried = modules.totals(modules.weights**2 * self._confirmed) > 0.5
        carried &= modules.totals(self._confirmed) >= 2
        return np.append(carried, False)[modules.labels] & ~self._confirmed

    def judge(self) -> Assignment:
        """Return the assignment that these scores support."""
        loose = self._linked.labels == NONE
        module_labels = np.where(loose, self._hinted.labels, self._linked.labels)
        chi2 = self._hinted.value
        joining = weaker_members(chi2[loose], self.real.sum(), self._thresholds.alpha)
        module_labels[np.flatnonzero(loose)[~joining]] = NONE
        return Assignment(module_labels, chi2, np.hstack(self._links), len(self.real))

    def _measure(self, module: int, cross: Floats, squares: Floats, variance: float) -> None:
        modules, p = self._modules, len(cross)
        group = np.flatnonzero(modules.labels == module)
        self.fits[group.tobytes()] = describe(
            modules.weights[group], cross[group], np.ones(len(group))
        )
        correlation, variances = modules.correlations(module, cross, variance)
        reach = self._rows.max_abs * self._max_abs[module] / np.sqrt(variances)
        hints = heavy_tailed_chi2(correlation, squares / variances, reach, self._n)
        chi2 = hints * ~rests_on_few(correlation, squares / variances, self._n)

        discount = chi2[group].sum() / max(normal_chi2(correlation[group], self._n).sum(), 1e-300)
        self.real[module] = self._thresholds.beyond_chance(
            variance, len(group), self._n, p, discount
        )
        if not self.real[module]:
            return
        strong = np.abs(correlation) > self._thresholds.tolerance
        linked = strong & (chi2 > self._critical)
        self._linked.update(module, np.abs(correlation) * linked)
        self._hinted.update(module, hints * strong)
        self._confirmed[group] = linked[group]
        self._add_links(np.flatnonzero(linked), module)

    def _add_links(self, variables: Indices, module: int) -> None:
        """Link variables to a module, with no more edges than it takes to connect them."""
        p = len(self._anchor)
        anchors = self._anchor[variables]
        ends = np.r_[variables[anchors == NONE], p + np.unique(anchors[anchors != NONE])]
        self._anchor[variables] = module
        self._links.append(np.array([ends, np.full(len(ends), p + module)]))

    def _link_to_earlier(self, module: int, between: Floats, squares: Floats) -> None:
        """Test a module against those before it, so that no table of k x k is ever held."""
        earlier = np.flatnonzero(self.real[:module] & self.real[module])
        scale = np.sqrt(self._variances[earlier] * self._variances[module])
        correlation = between[earlier] / scale
        reach = self._max_abs[earlier] * self._max_abs[module] / scale
        chi2 = robust_chi2(correlation, squares[earlier] / scale**2, reach, self._n)
        together = (np.abs(correlation) > self._thresholds.tolerance) & (chi2 > self._critical)
        self._leader[np.isin(self._leader, self._leader[earlier[together]])] = module
