"""What a branch must show to be a module, whether it is measured on the data or estimated."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from bdsvd_dask.base.protocols import Floats, Indices, Mask
from bdsvd_dask.method.groups import members
from bdsvd_dask.method.scores import ModuleFit, describe, without_self
from bdsvd_dask.method.verified.modules import Modules
from bdsvd_dask.method.verified.significance import (
    LinkThresholds,
    critical_correlation,
)


@dataclass(frozen=True)
class Evidence:
    """The tests for n samples of p usable variables."""

    thresholds: LinkThresholds
    n: int
    p: int

    def follows(self, membership: Floats) -> Mask:
        """Mark the members that correlate with the rest of their module."""
        chance = critical_correlation(self.n, self.thresholds.alpha)
        return np.abs(membership) > max(self.thresholds.tolerance, chance)

    def smallest_link(self, n_modules: int) -> float:
        """Return the weakest correlation that links a variable to one of this many scores."""
        chance = critical_correlation(self.n, self.thresholds.level(n_modules * self.p))
        return max(self.thresholds.tolerance, float(chance))

    def holds(self, modules: Modules, cross: Floats, robust: Mask) -> Mask:
        """Mark the modules that are stronger than the best set of their size in noise.

        Half of their members must also be `robust`: pass the test that extreme values cannot
        fool. `cross` is each member's covariance with its score. Both have shape (p,).
        """
        variances = modules.totals(modules.weights * cross)
        strong = self.thresholds.beyond_chance(variances, modules.totals(), self.n, self.p)
        return strong & mostly(modules, robust)


def mostly(modules: Modules, marked: Mask) -> Mask:
    """Mark the modules of whose members at least half are marked."""
    return 2 * modules.totals(marked) >= modules.totals()


def memberships(modules: Modules, cross: Floats) -> tuple[Floats, Floats]:
    """Return each member's correlation with the rest of its score, and that rest's variance."""
    variances = np.append(modules.totals(modules.weights * cross), 1)[modules.labels]
    return without_self(cross, modules.weights, variances)


def described(modules: Modules, cross: Floats, wanted: Mask) -> list[tuple[Indices, ModuleFit]]:
    """Return the members and the summary of each wanted module."""
    return [
        (group, describe(modules.weights[group], cross[group], np.ones(len(group))))
        for group, keep in zip(members(modules.labels), wanted, strict=True)
        if keep
    ]
