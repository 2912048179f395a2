"""Modules put to the test on all rows, with statistics that outliers cannot fool."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from bdsvd_dask.base.protocols import Floats, Indices, Mask, Rows
from bdsvd_dask.method.groups import NONE
from bdsvd_dask.method.scores import ModuleFit, describe, without_self
from bdsvd_dask.method.verified.modules import Modules, pick
from bdsvd_dask.method.verified.significance import (
    Standard,
    critical_deviate,
    discoveries,
    module_deviate,
    normal_deviate,
    p_value,
    robust_deviate,
    selection_deviate,
)

_MOST_PASSES = 3


class Verdict(NamedTuple):
    """Who belongs where. Graph nodes 0 to p - 1 are the variables, and p + k is module k."""

    #: (p,): each variable's module, and the evidence for that.
    owner: Indices
    deviate: Floats
    #: The confirmed links, as two rows of nodes.
    links: Indices
    n_modules: int


def confirm(
    rows: Rows, modules: Modules, standard: Standard
) -> tuple[Verdict, dict[bytes, ModuleFit]]:
    """Test and revise the modules until they hold.

    Also returns the description of the modules as they came, by the bytes of their members.
    """
    p = len(modules.owner)
    fits: dict[bytes, ModuleFit] = {}
    for step in range(1, _MOST_PASSES + 1):
        if not modules.n_modules:
            break
        trial = _Trial(rows, modules, standard)
        fits = fits or trial.describe()
        verdict, revised = trial.judge()
        if step == _MOST_PASSES or np.array_equal(revised.owner, modules.owner):
            return verdict, fits
        modules = revised
    return Verdict(np.full(p, NONE), np.zeros(p), np.empty((2, 0), np.intp), 0), fits


class _Trial:
    """Every variable and every module measured against every module's score, in one pass."""

    def __init__(self, rows: Rows, modules: Modules, standard: Standard) -> None:
        self._modules, self._standard, self._n = modules, standard, rows.operator.n_samples
        sums = rows.score_sums(*modules)
        variances = np.diag(sums.between)
        spread = np.sqrt(variances)
        self._cross = sums.cross
        self._correlation = modules.correlations(sums.cross, variances)
        peaks = modules.totals(np.abs(modules.weights) * rows.peaks)

        self._deviate = np.empty_like(sums.cross)
        for k, (group, weights) in enumerate(modules.groups()):
            variance = np.full(len(modules.owner), variances[k])
            variance[group] = without_self(sums.cross[k, group], weights, variances[k])[1]
            reach = rows.peaks * peaks[k] / np.sqrt(variance)
            squares = sums.cross_squares[k] / variance
            self._deviate[k] = robust_deviate(self._correlation[k], squares, reach, self._n)

        scale = np.outer(spread, spread)
        self._spread, self._between = spread, sums.between / scale
        self._between_deviate = robust_deviate(
            self._between, sums.between_squares / scale**2, np.outer(peaks, peaks) / scale, self._n
        )

    def describe(self) -> dict[bytes, ModuleFit]:
        return {
            group.tobytes(): describe(weights, self._cross[k, group], np.ones(len(group)))
            for k, (group, weights) in enumerate(self._modules.groups())
        }

    def judge(self) -> tuple[Verdict, Modules]:
        """Return the verdict on these scores, and the modules that it implies."""
        k, p = self._deviate.shape
        real, tolerance = self._real_modules(), self._standard.tolerance
        critical = critical_deviate(self._standard.level(k * p + k * (k - 1) / 2))
        size = np.abs(self._correlation)
        eligible = real[:, None] & (size > tolerance)
        linked = eligible & (self._deviate > critical)

        # Variables with no confirmed link may still join a module, at a false discovery rate.
        loose = ~linked.any(axis=0)
        owner = (size * linked).argmax(axis=0)
        owner[loose] = (self._deviate[:, loose] * eligible[:, loose]).argmax(axis=0)
        deviate = pick(self._deviate, owner) * pick(eligible, owner)
        best_of_all = 1 - (1 - p_value(deviate[loose])) ** max(real.sum(), 1)
        owner[np.flatnonzero(loose)[~discoveries(best_of_all, self._standard.alpha)]] = NONE

        module, variable = np.nonzero(linked)
        together = (np.abs(self._between) > tolerance) & (self._between_deviate > critical)
        first, second = np.nonzero(np.triu(together & np.outer(real, real), 1))
        links = np.hstack([[variable, p + module], [p + first, p + second]])
        weights = pick(self._cross, owner) / self._spread[owner]
        return Verdict(owner, deviate, links, k), Modules.tidied(owner, weights)

    def _real_modules(self) -> Mask:
        """Discount each module's strength by as much as its members' tests were discounted."""
        modules = self._modules
        robust = modules.totals(pick(self._deviate, modules.owner))
        normal = modules.totals(normal_deviate(pick(self._correlation, modules.owner), self._n))
        sizes = modules.totals().astype(np.intp)
        strength = module_deviate(self._spread**2, sizes, self._n)
        needed = selection_deviate(sizes, len(modules.owner), self._standard)
        return strength * robust > needed * normal
