"""Tests in which the donor is the unit. Each gives one number for each donor, and tests those."""

from __future__ import annotations

from collections.abc import Iterator
from functools import cached_property

import numpy as np
import pandas as pd

from bdsvd_dask.analysis.samples.linear import (
    NOTHING_LEFT,
    IndependentTests,
    Outcome,
    correlation_test,
    orthonormal,
    ranks,
)
from bdsvd_dask.base.protocols import Floats, Indices, Mask
from bdsvd_dask.chunked.lazy import cut
from bdsvd_dask.engine.data.regressors import Basis
from bdsvd_dask.engine.passes.group_sums import summing

BETWEEN, WITHIN = "between donors", "within donors"
_STEP_CELLS = 1 << 22


def centred_within(values: Floats, donors: Indices) -> Floats:
    """Take each donor's means out of values of shape (n, p)."""
    return values - (summing(donors, 1 / np.bincount(donors)[donors]) @ values)[donors]


def donor_means(scores: Floats, basis: Floats, donors: Indices) -> tuple[Floats, Floats]:
    """Return the donors' mean scores, shape (d, k), and covariates that are still to be held.

    What varies mostly within donors, such as a cell type, is regressed out there. So it costs none
    of the donors' few degrees of freedom.
    """
    sizes = np.bincount(donors)
    average = summing(donors, 1 / sizes[donors])
    means, centres = average @ scores, average @ basis
    between, directions = np.linalg.eigh(centres.T * sizes @ centres)
    inner = directions[:, between < 0.5]
    if inner.size:
        deviations = (basis - centres[donors]) @ inner
        means -= centres @ inner @ (deviations.T @ scores / (1 - between[between < 0.5, None]))
    return means, centres @ directions[:, between >= 0.5]


def constant_within(values: pd.Series, donors: Indices) -> tuple[Mask, pd.Series]:
    """Return which donors have one value in all their samples, and each donor's first."""
    codes, first = pd.factorize(values)[0], np.unique(donors, return_index=True)[1]
    return np.bincount(donors, codes != codes[first][donors]) == 0, values.iloc[first]


class DonorTests:
    """Tests of k scores on n samples without gaps, whose `donors` are numbered from 0.

    Ranks are taken among the samples: those of six donors would be too coarse for a t test.
    """

    def __init__(self, scores: Floats, basis: Floats, donors: Indices, by_rank: bool) -> None:
        self._scores = ranks(scores) if by_rank else scores
        self._basis, self._donors, self._by_rank = basis, donors, by_rank

    def of(self, trait: pd.Series) -> Iterator[tuple[str, str, Outcome]]:
        """Yield the level, the kind of test and its outcome, for floats or a category."""
        constant, values = constant_within(trait, self._donors)
        # A few donors with both values must not displace many that have one each.
        contrasting = constant.sum() - np.max(values[constant].value_counts().to_numpy(), initial=0)
        is_within = np.sum(~constant) >= max(2, contrasting / 2)
        tests = self._within(trait) if is_within else self._between(trait, constant, values)
        for level, test, outcome in tests:
            yield level, test, outcome | {"compared": WITHIN if is_within else BETWEEN}

    @cached_property
    def _means(self) -> tuple[Floats, Floats]:
        return donor_means(self._scores, self._basis, self._donors)

    @cached_property
    def _spread(self) -> Floats:
        spread = np.ptp(self._scores, axis=0)
        return np.where(spread > 0, spread, np.nan)

    @cached_property
    def _variance_within(self) -> Floats:
        """The scores' variance about their donors' means, after the covariates."""
        donors, sizes = self._donors, np.bincount(self._donors)
        held = orthonormal(centred_within(self._basis, donors), np.abs(self._basis))
        squares = np.empty(self._scores.shape[1])
        for part in cut(len(squares), max(1, _STEP_CELLS // len(donors))):
            left = centred_within(self._scores[:, part], donors)
            squares[part] = np.vecdot(left.T, left.T) - ((held.T @ left) ** 2).sum(axis=0)
        return squares.clip(0) / max(len(donors) - len(sizes) - held.shape[1], 1)

    def _between(
        self, trait: pd.Series, constant: Mask, values: pd.Series
    ) -> Iterator[tuple[str, str, Outcome]]:
        if trait.dtype != "category":
            averages = trait.groupby(self._donors).mean().to_numpy()
            values = pd.Series(np.where(constant, values, averages))
            values, constant = values.rank() if self._by_rank else values, np.ones_like(constant)
        means, covariates = (part[constant] for part in self._means)
        if len(means):  # means that were regressed out leave only rounding errors
            means[:, ~(np.ptp(means, axis=0) > NOTHING_LEFT**0.5 * self._spread)] = 0
            covariates = orthonormal(covariates - covariates.mean(axis=0))
        # Means of few cells are noisier, which matters if their donors are alike in the trait.
        noise = self._variance_within / np.bincount(self._donors)[constant, None]
        return IndependentTests(means, Basis.of(covariates), False, noise).of(values[constant])

    def _within(self, trait: pd.Series) -> Iterator[tuple[str, str, Outcome]]:
        if trait.dtype != "category":
            values = trait.rank() if self._by_rank else trait
            yield "", "numeric", self._paired(values.to_numpy())
            return
        levels = trait.cat.remove_unused_categories().cat.categories
        outcomes = [self._paired((trait == level).to_numpy(np.float64)) for level in levels]
        yield "", "overall", _any_level(outcomes)
        for level, outcome in zip(levels, outcomes, strict=True):
            yield level, "level", outcome

    def _paired(self, trait: Floats) -> Outcome:
        """Test whether the donors' covariances of score and trait have a mean of 0.

        Each of a donor's values of the trait weighs the same, so for two this is the paired t test
        of the means. A response that differs between donors counts as noise.
        """
        donors, codes = self._donors, pd.factorize(trait)[0]
        units = pd.factorize(donors * (codes.max() + 1) + codes)[0]
        weights = 1 / np.bincount(units)[units]
        distinct = np.bincount(donors, weights)
        varies = distinct > 1.5
        weights *= (varies / distinct)[donors]
        root, columns = np.sqrt(weights), np.c_[trait, self._basis]
        columns = (columns - (summing(donors, weights) @ columns)[donors]) * root[:, None]
        contrast, held = columns[:, 0], orthonormal(columns[:, 1:], np.abs(self._basis))
        left = contrast - held @ (held.T @ contrast)
        by_donor = summing(donors, left)
        sums = by_donor.multiply(root) @ self._scores
        sums -= by_donor @ held @ (held.T * root @ self._scores)
        # Covariates cost degrees of freedom as far as they are made of the donors' contrasts.
        overlap = (summing(donors, contrast) @ held)[varies] ** 2
        lost = overlap.sum(axis=1) @ (1 / np.bincount(donors, contrast**2)[varies])
        count, squares, length = int(varies.sum()), (sums**2).sum(axis=0), contrast @ contrast
        usable = squares > (NOTHING_LEFT * self._spread) ** 2 * length
        usable &= left @ left > NOTHING_LEFT * length
        r = sums.sum(axis=0) / np.sqrt(np.where(usable, count * squares, np.nan))
        return {"n": count} | correlation_test(r, count - lost)


def _any_level(outcomes: list[Outcome]) -> Outcome:
    """Combine the levels by Simes's rule. An F test would fail, as rare levels are noisier."""
    p_values = np.sort([outcome["p_value"] for outcome in outcomes], axis=0)
    tested, order = np.sum(~np.isnan(p_values), axis=0), np.arange(1, len(outcomes) + 1)
    return {
        "n": max(outcome["n"] for outcome in outcomes),
        "correlation": np.nan,
        "r_squared": np.fmax.reduce([outcome["r_squared"] for outcome in outcomes]),
        "p_value": np.fmin.reduce(p_values * tested / order[:, None]),
    }
