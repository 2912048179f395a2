"""What chance alone can produce: the thresholds and tests of the verified method.

Strength of evidence is always a squared normal deviate, so that tests can be compared.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import special

from bdsvd_dask.base.protocols import Floats, Indices, Mask

#: A float, or an array of them.
Number = Any

#: Pairs of variables, links to a module, and modules as a whole each get this share of alpha.
_FAMILIES = 3
#: The 99% point of the Tracy-Widom law for real matrices.
_TRACY_WIDOM_99 = 2.02
#: A correlation is no evidence if it rests on fewer samples, ``sum(xy)^2 / sum((xy)^2)``, and its
#: products vary this many times as much as normal ones: that spares weak ones, and small n.
_LEAST_SUPPORT, _UNEVEN = 5, 4


@dataclass(frozen=True)
class LinkThresholds:
    """When a correlation counts."""

    tolerance: float = 0.1
    alpha: float = 0.01

    def level(self, tests: Number) -> Number:
        """Return the significance level of one among the `tests` of a family."""
        return self.alpha / (_FAMILIES * np.maximum(tests, 1))

    def smallest_link(self, n: int, p: int) -> float:
        """Return the weakest correlation that can link two of p variables."""
        return max(self.tolerance, float(critical_correlation(n, self.level(p * (p - 1) / 2))))

    def sampling_margin(self, searched: int, n: int) -> float:
        """Return how far a correlation in the rows searched may be from that in all n."""
        return self.tolerance / 2 if searched < n else 0.0

    def beyond_chance(
        self, variance: Number, size: Number, n: int, p: int, discount: Number = 1.0
    ) -> Number:
        """Return whether a score's variance is more than any set of this size reaches in noise.

        `discount` is the share of its members' evidence that survives `robust_chi2`.
        """
        return discount * module_chi2(variance, size, n) > selection_chi2(size, p, self)


def critical_chi2(level: Number) -> Number:
    """Return the squared deviate that has this two-sided p-value."""
    return special.ndtri(np.minimum(level, 1) / 2) ** 2


def p_value(chi2: Floats) -> Floats:
    """Return the two-sided p-value of a squared deviate."""
    return special.erfc(np.sqrt(chi2 / 2))


def normal_chi2(correlation: Floats, n: int) -> Floats:
    """Return the t test's verdict, by Wallace's (1959) tight and conservative approximation."""
    return -max(n - 2.5, 0.5) * np.log1p(-np.minimum(correlation**2, 1 - 1e-12))


def critical_correlation(n: int, level: Number) -> Number:
    """Return the correlation at which `normal_chi2` reaches a two-sided level."""
    return np.sqrt(-np.expm1(-critical_chi2(level) / max(n - 2.5, 0.5)))


def robust_chi2(correlation: Floats, squares: Floats, reach: Floats, n: int) -> Floats:
    """Return `heavy_tailed_chi2`, or 0 for a correlation that `rests_on_few` samples."""
    return heavy_tailed_chi2(correlation, squares, reach, n) * ~rests_on_few(
        correlation, squares, n
    )


def rests_on_few(correlation: Floats, squares: Floats, n: int) -> Mask:
    """Mark correlations that a few samples make. Those need be no accident, yet are no link."""
    r2 = correlation**2
    return (r2 < _LEAST_SUPPORT * squares) & (n * squares > _UNEVEN * (1 + 2 * r2))


def in_few_samples(fourths: Floats, n: int) -> Mask:
    """Mark the unit-length columns whose correlation even with themselves `rests_on_few`."""
    return rests_on_few(np.ones(len(fourths)), fourths, n)


def heavy_tailed_chi2(correlation: Floats, squares: Floats, reach: Floats, n: int) -> Floats:
    """Test correlations of unit-length x and y in a way that shared outliers cannot fool.

    The t test must agree, and so must one of two tests that assume no light tails.

    Parameters
    ----------
    correlation, squares : ndarray
        The sums of x y and of (x y)^2.
    reach : ndarray
        A bound on any single product, ``max|x| max|y|``.
    n : int
    """
    r = np.abs(correlation)
    # The sum against its own spread. Normal data has n * squares = 1 + 2 r^2, so with that
    # factor the test loses next to nothing there, while m shared outliers can give at most 3 m.
    self_normalised = r**2 * (1 + 2 * r**2) / np.maximum(squares, 1e-300)
    # Bennett's inequality, which is sharp for rare variables: it is then the Poisson tail.
    jump = r * reach * (n - 1)
    exponent = 2 * ((1 + jump) * np.log1p(jump) - jump) / (reach**2 * (n - 1))
    bennett = exponent - np.log1p(2 * np.pi * exponent)
    return np.minimum(normal_chi2(r, n), np.maximum(self_normalised, bennett))


def noise_edge(n: int, p: int) -> float:
    """Return what the first eigenvalue of p uncorrelated variables exceeds once in 100 times."""
    a, b = np.sqrt(n - 1), np.sqrt(p)
    return float((a + b) ** 2 + _TRACY_WIDOM_99 * (a + b) * (1 / a + 1 / b) ** (1 / 3)) / (n - 1)


def module_chi2(eigenvalue: Floats, size: Indices, n: int) -> Floats:
    """Return the likelihood ratio, as 2 log, of equal correlations against none at all."""
    first = np.clip(eigenvalue, 1, size * (1 - 1e-12))
    return -max(n - 2.5, 0.5) * (np.log(first) + (size - 1) * np.log((size - first) / (size - 1)))


def selection_chi2(size: Indices, p: int, thresholds: LinkThresholds) -> Floats:
    """Return the `module_chi2` that the best of all signed sets of this size reaches in noise.

    A union bound over the sets, their signs and, with weights 1 / (m (m - 1)), all sizes m.
    """
    sets = special.gammaln(p + 1) - special.gammaln(size + 1) - special.gammaln(p - size + 1)
    signs = (size - 1) * np.log(2)
    return 2 * (sets + signs + np.log(size * (size - 1.0)) - np.log(thresholds.level(1)))


def discoveries(p_values: Floats, rate: float) -> np.ndarray:
    """Mark the discoveries at a false discovery rate (Storey, Taylor and Siegmund 2004).

    Where nearly all are real that rate would let anything pass, so none may exceed its square root.
    """
    nulls = (np.count_nonzero(p_values > 0.5) + 1) / 0.5
    ordered = np.sort(p_values)
    passing = ordered[
        ordered <= np.minimum(rate * np.arange(1, len(ordered) + 1) / nulls, rate**0.5)
    ]
    return p_values <= passing.max(initial=-1.0)
