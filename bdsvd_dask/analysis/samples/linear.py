"""Linear tests of scores against one trait, with any covariates held constant."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse, special

from bdsvd_dask.base.protocols import Floats
from bdsvd_dask.engine.data.regressors import Basis, Regressors
from bdsvd_dask.engine.passes.ranks import rank_in_place

#: If the covariates leave less than this share of a variance, what is left is rounding error.
NOTHING_LEFT = 1e-9
#: A variance that is underrated by less than this keeps a 5% test under about 7%.
_CLEARLY_NOISIER = 0.15
#: In standard errors.
_BEYOND_CHANCE = 2.3

Outcome = dict[str, Any]


class IndependentTests:
    """Tests of k scores on n independent samples without gaps.

    Parameters
    ----------
    scores : ndarray of shape (n, k)
    basis : Basis
        The covariates as centred, orthonormal columns, of which there may be none.
    by_rank : bool
    noise : ndarray of shape (n, k), optional
        A part of each value's variance that is known, and differs between the samples.
    """

    def __init__(
        self, scores: Floats, basis: Basis, by_rank: bool, noise: Floats | None = None
    ) -> None:
        self._basis, self._by_rank = basis, by_rank
        self._unit, lengths = _unit_residuals(scores, basis, by_rank)
        self._noise = None if noise is None or not len(noise) else noise / lengths**2

    def of(self, trait: pd.Series) -> Iterator[tuple[str, str, Outcome]]:
        """Yield the level, the kind of test and its outcome, for floats or a category."""
        n, unit, basis = len(trait), self._unit, self._basis
        freedom = n - 1 - basis.width
        if trait.dtype != "category":
            direction = _unit_residuals(trait.to_numpy()[:, None], basis, self._by_rank)[0][:, 0]
            outcome = correlation_test(direction @ unit, freedom)
            yield "", "numeric", {"n": n} | self._allowing(outcome, direction**2, 1, freedom)
            return
        trait = trait.cat.remove_unused_categories()
        codes, levels = trait.cat.codes.to_numpy(), trait.cat.categories
        sizes = np.bincount(codes)[:, None]
        # Indicators of unit length are orthonormal, so no matrix of levels x levels is needed.
        entries = sizes[codes, 0] ** -0.5, codes, np.arange(n + 1)
        indicators = Regressors(np.empty((n, 0)), sparse.csr_array(entries, (n, len(levels))))
        sums, overlap = indicators.sums(unit), basis.sums(indicators).T
        explained, terms = _explained_by_levels(sums, overlap)
        outcome, leverage = _f_test(explained, terms, freedom), 1 / sizes[codes, 0] - 1 / max(n, 1)
        outcome = self._allowing(outcome, leverage, terms, freedom)
        yield "", "overall", {"n": n, "correlation": np.nan} | outcome
        if len(levels) > 1:
            left = 1 - sizes / n - (overlap**2).sum(axis=1, keepdims=True)
            correlations = sums / np.sqrt(np.where(left > NOTHING_LEFT, left, np.nan))
            for code, (level, r) in enumerate(zip(levels, correlations, strict=True)):
                outcome = correlation_test(r, freedom)
                if self._noise is not None:
                    leverage = ((codes == code) - sizes[code] / n) ** 2
                    outcome = self._allowing(outcome, leverage, 1, freedom)
                yield level, "level", {"n": n} | outcome

    def _allowing(self, outcome: Outcome, leverage: Floats, terms: int, freedom: int) -> Outcome:
        """Add to the error variance, if the samples that decide a test are clearly the noisier."""
        if self._noise is None or not 0 < terms < freedom:
            return outcome
        explained, usual = outcome["r_squared"], self._noise.mean(axis=0)
        error = (1 - explained) / (freedom - terms)
        excess = leverage @ self._noise / leverage.sum() - usual
        # An imbalance that arose by chance goes either way, and leaves the usual test valid.
        by_chance = self._noise.std(axis=0) * leverage.std() * len(leverage) ** 0.5 / leverage.sum()
        least = np.maximum(_CLEARLY_NOISIER * np.maximum(error, usual), _BEYOND_CHANCE * by_chance)
        excess = np.where(excess > least, excess, 0)
        diluted = explained / (1 + excess * (freedom - terms))
        return outcome | {"p_value": _f_test(diluted, terms, freedom)["p_value"]}


def ranks(values: Floats) -> Floats:
    """Return the ranks within each column."""
    columns = values.T.astype(np.float64, order="C")
    if columns.size:
        rank_in_place(columns)
    return columns.T


def orthonormal(columns: Floats, scale: Floats | None = None) -> Floats:
    """Return a basis of some columns, without directions that vanish beside the largest `scale`."""
    directions, lengths, _ = np.linalg.svd(columns, full_matrices=False)
    largest = np.max(lengths if scale is None else scale, initial=0)
    return directions[:, lengths > NOTHING_LEFT * largest]


def _unit_residuals(values: Floats, basis: Basis, by_rank: bool) -> tuple[Floats, Floats]:
    """Take out the mean and the covariates, and scale to unit length; NaN if nothing is left.

    Also returns the lengths that the columns had.
    """
    if not len(values):
        return values, np.zeros(values.shape[1])
    values = ranks(values) if by_rank else values
    spread = np.ptp(values, axis=0)
    residuals = np.subtract(values, values.mean(axis=0), order="C")
    residuals /= np.where(spread > 0, spread, np.nan)
    before = after = np.einsum("ij,ij->j", residuals, residuals)
    if basis.width:
        residuals -= basis @ basis.sums(residuals)
        after = np.einsum("ij,ij->j", residuals, residuals)
    residuals /= (lengths := np.sqrt(np.where(after > NOTHING_LEFT * before, after, np.nan)))
    return residuals, lengths * spread


def _explained_by_levels(sums: Floats, overlap: Floats) -> tuple[Floats, int]:
    """Return R squared and its terms, from the indicators' products with scores and basis."""
    directions, cosines, _ = np.linalg.svd(overlap, full_matrices=False)
    # Along these contrasts of levels the covariates have taken a share; some they take whole.
    free = 1 - cosines**2 > NOTHING_LEFT
    taken = cosines[free] ** 2
    explained = (sums**2).sum(axis=0) + taken / (1 - taken) @ (directions[:, free].T @ sums) ** 2
    terms = len(sums) - 1 - int((~free).sum())
    return np.minimum(explained, 1) * (1 if terms > 0 else np.nan), terms


def correlation_test(r: Floats, freedom: float) -> Outcome:
    """Return the t test of correlations between vectors with this many degrees of freedom."""
    r = np.clip(r, -1, 1) if freedom > 1 else np.full(len(r), np.nan)
    return {"correlation": r} | _f_test(r**2, 1, freedom)


def _f_test(explained: Floats, terms: int, freedom: float) -> Outcome:
    left = freedom - terms
    p_value = (
        special.betainc(left / 2, terms / 2, 1 - explained) if left > 0 else explained * np.nan
    )
    return {"r_squared": explained, "p_value": p_value}
