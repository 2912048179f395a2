"""Cox's partial likelihood with Efron's rule for ties, maximised by Newton's method."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from bdsvd_dask.analysis.samples.linear import NOTHING_LEFT
from bdsvd_dask.base.protocols import Floats, Mask

_MOST_STEPS, _MOST_HALVINGS = 40, 20
#: A fit has ended when a step would gain less than this, in log-likelihood.
_SETTLED = 1e-12
#: A coefficient is on its way to infinity if it would still grow by this share, or has only this
#: share of its information left.
_MOVING, _VANISHED = 1e-3, 1e-7


class _Fit(NamedTuple):
    coefficients: Floats
    likelihood: float
    gradient: Floats
    information: Floats


class CoxModel:
    """The follow-up of n samples, with covariates as centred, orthonormal columns, shape (n, q)."""

    def __init__(self, time: Floats, event: Mask, basis: Floats) -> None:
        self._order = np.lexsort((event, -time))  # so a risk set is a leading part, events last
        self._basis, self._events = basis[self._order], np.flatnonzero(event[self._order])
        times = -time[self._order][self._events]
        first, stop = (np.searchsorted(times, times, side) for side in ("left", "right"))
        # For each event: the span of those tied with it, and the share of them still at risk.
        self._start, self._stop = self._events[first], self._events[stop - 1] + 1
        self._share = (np.arange(len(times)) - first + 1) / (stop - first)
        self._null = self._maximum(self._basis, np.zeros(basis.shape[1])).coefficients

    def test(self, score: Floats) -> tuple[float, float]:
        """Return the coefficient of one more column, and its z; NaN if it adds nothing.

        A score that orders the events perfectly has no finite coefficient, and gets the score test.
        """
        centred = score[self._order] - score.mean()
        left = centred - self._basis @ (self._basis.T @ centred)
        if not (np.ptp(score) > 0 and left @ left > NOTHING_LEFT * (centred @ centred)):
            return np.nan, np.nan
        length = np.linalg.norm(left)
        design, start = np.c_[self._basis, left / length], np.r_[self._null, 0]
        null, fit = self._at(design, start), self._maximum(design, start)
        before, after = _own_information(null), _own_information(fit)
        if before < NOTHING_LEFT / len(score):
            return np.nan, np.nan
        step = np.linalg.lstsq(fit.information, fit.gradient)[0][-1]
        is_moving = abs(step) > _MOVING * (abs(fit.coefficients[-1]) + before**-0.5)
        if is_moving or after < _VANISHED * before:
            return np.copysign(np.inf, null.gradient[-1]), null.gradient[-1] / before**0.5
        return fit.coefficients[-1] / length, fit.coefficients[-1] * after**0.5

    def _maximum(self, design: Floats, start: Floats) -> _Fit:
        fit = self._at(design, start)
        for _ in range(_MOST_STEPS if len(start) else 0):
            step = np.linalg.lstsq(fit.information, fit.gradient)[0]
            if step @ fit.gradient < _SETTLED:
                break
            trials = (
                self._at(design, fit.coefficients + step / 2**k) for k in range(_MOST_HALVINGS)
            )
            better = next((trial for trial in trials if trial.likelihood > fit.likelihood), None)
            if better is None:
                break
            fit = better
        return fit

    def _at(self, design: Floats, coefficients: Floats) -> _Fit:
        n, start, stop, share = len(design), self._start, self._stop, self._share
        linear = design @ coefficients
        risk = np.exp(linear := linear - linear.max())
        sums = np.zeros((n + 1, 1 + design.shape[1]))
        np.cumsum(np.c_[risk, design * risk[:, None]], axis=0, out=sums[1:])
        at_risk = sums[start] + share[:, None] * (sums[stop] - sums[start])
        total = at_risk[:, 0]
        if total.min() < 1e-150:  # too far out to compute
            return _Fit(coefficients, -np.inf, coefficients, np.empty(0))
        means = at_risk[:, 1:] / total[:, None]
        # A sample's expected number of events, from the risk sets that it is in.
        ends = np.bincount(start, (1 - share) / total, n + 1) + np.bincount(
            stop, share / total, n + 1
        )
        expected = risk * np.cumsum(ends[::-1])[::-1][1:]
        return _Fit(
            coefficients,
            float(linear[self._events].sum() - np.log(total).sum()),
            design[self._events].sum(axis=0) - means.sum(axis=0),
            design.T * expected @ design - means.T @ means,
        )


def _own_information(fit: _Fit) -> float:
    """Return the inverse of the last coefficient's variance."""
    others, shared, own = (
        fit.information[:-1, :-1],
        fit.information[:-1, -1],
        fit.information[-1, -1],
    )
    return float(own - shared @ np.linalg.lstsq(others, shared)[0] if len(shared) else own)
