"""When a cohort clearly lacks a correlation, or a module.

It does if it fails to show it, and has it significantly weaker than another cohort has. So a cohort
that is too small to tell takes nothing away, and neither does one in which it is merely weaker.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from bdsvd_dask.base.protocols import Floats, Indices, Mask
from bdsvd_dask.method.hierarchy.evidence import Evidence
from bdsvd_dask.method.verified.significance import critical_chi2

_NEARLY_ONE = 1 - 1e-6
#: A module with under this share of the coherence that it has elsewhere must also have this many
#: times what any variables have in that cohort, as through a batch or a growth rate.
_MUCH_WEAKER, _ABOVE_BACKGROUND = 0.5, 2


class Verdict(NamedTuple):
    """On k correlations or modules in c cohorts."""

    #: (c, k) each.
    shown: Mask
    clearly_absent: Mask

    @property
    def lacking(self) -> Mask:
        """Whether any cohort clearly lacks it, shape (k,)."""
        return np.any(self.clearly_absent, axis=0)


class Rule:
    """The tests, on Fisher's scale. Their arguments have a row for each cohort."""

    def __init__(self, cohorts: Sequence[Evidence]) -> None:
        self.n = np.array([cohort.n for cohort in cohorts])
        self._errors = 1 / np.sqrt(np.maximum(self.n - 3, 1))[:, None]
        self._tolerance = np.array([[cohort.thresholds.tolerance] for cohort in cohorts])
        self._alpha = cohorts[0].thresholds.alpha

    def on_links(self, correlations: Floats, typical: Floats | None = None) -> Verdict:
        """Judge correlations that are signed so that they should be positive.

        `typical` gives that of others like each, such as the members of its module. Where those
        are weaker, less is expected of it.
        """
        z = np.arctanh(np.clip(correlations, -_NEARLY_ONE, _NEARLY_ONE))
        expected = z[None]
        if typical is not None:
            strength = np.arctanh(np.clip(typical, 1 - _NEARLY_ONE, _NEARLY_ONE))
            expected = expected * np.minimum(strength[:, None] / strength[None], 1)
        return self._verdict(z, expected, self._errors, correlations > self._tolerance, tests=1)

    def on_modules(
        self,
        variances: Floats,
        sizes: Indices,
        sound: Mask | bool = True,
        background: Floats | float = 0.0,
    ) -> Verdict:
        """Judge modules by the variances of their scores, whose weights have unit length.

        One that is not `sound` rests on extreme values, and counts as absent. `background` is the
        mean squared correlation of a score with the variables outside its module.
        """
        coherence = (variances - 1) / (sizes - 1)
        positive = coherence.clip(0)
        membership = positive * np.sqrt((sizes - 1) / (1 + (sizes - 2) * positive))
        least = np.minimum(_ABOVE_BACKGROUND * background, _MUCH_WEAKER * coherence.max(axis=0))
        large = (membership > self._tolerance) & (coherence > least)
        z = _intraclass_z(coherence, sizes) * sound
        errors = self._errors * np.sqrt(sizes / (2 * (sizes - 1)))
        return self._verdict(z, z[None], errors, large, tests=len(sizes))

    def _verdict(
        self, z: Floats, expected: Floats, errors: Floats, large: Mask, tests: int
    ) -> Verdict:
        """`expected[a, b]` is what cohort b would suggest for cohort a."""
        shown = large & (z > errors * critical_chi2(self._alpha / max(tests, 1)) ** 0.5)
        gaps = (expected - z[:, None]) / np.hypot(errors[None], errors[:, None])
        weaker = gaps.max(axis=1) > critical_chi2(self._alpha) ** 0.5
        return Verdict(shown, weaker & ~shown)


def _intraclass_z(coherence: Floats, sizes: Indices) -> Floats:
    coherence = np.clip(coherence, -_NEARLY_ONE / (sizes - 1), _NEARLY_ONE)
    return np.log((1 + (sizes - 1) * coherence) / (1 - coherence)) / 2
