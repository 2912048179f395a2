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

    def beyond_chance(self, variances: Floats, sizes: Indices) -> Mask:
        """Mark the scores that vary more than that of the best set of their size in noise."""
        return self.thresholds.beyond_chance(variances, sizes, self.n, self.p)

    def holds(
        self, modules: Modules, cross: Floats, robust: Mask, tight: Mask | None = None
    ) -> Mask:
        """Mark the modules that are `beyond_chance`, or of whose members half are `tight`.

        Half must also be `robust`: pass the test that extreme values cannot fool. `cross` is each
        member's covariance with its score. All three have shape (p,).
        """
        strong = self.beyond_chance(modules.totals(modules.weights * cross), modules.totals())
        return (strong if tight is None else strong | mostly(modules, tight)) & mostly(
            modules, robust
        )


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
