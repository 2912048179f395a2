"""A stand-in for rows that are not at hand: the sums that normal data would give on average."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from bdsvd_dask.base.protocols import Floats, Indices, Operator, PairQuery, Pairs, ScoreSums
from bdsvd_dask.method.scores import without_self


@dataclass(frozen=True)
class NormalRows:
    """The `Rows` protocol from a correlation matrix alone."""

    #: (p, p), and the operator over it.
    correlation: Floats
    operator: Operator

    @property
    def peaks(self) -> Floats:
        """The bound that holds for any column of unit length, and so is of no help to a test."""
        return np.ones(len(self.correlation))

    def score_sums(self, owner: Indices, weights: Floats) -> ScoreSums:  # noqa: D102
        inside = np.flatnonzero(owner >= 0)
        own = owner[inside], inside
        vectors = np.zeros((owner.max() + 1, len(owner)))
        vectors[own] = weights[inside]
        cross = self.operator.multiply(vectors).astype(np.float64)
        between = cross @ vectors.T
        variances = np.diag(between)
        cross_squares = self._squares(cross, variances[:, None])
        correlation, remaining = without_self(cross[own], vectors[own], variances[own[0]])
        cross_squares[own] = remaining * self._squares(correlation)
        between_squares = self._squares(between, np.outer(variances, variances))
        return ScoreSums(cross, cross_squares, between, between_squares)

    def pair_sums(self, first: Indices, second: Indices) -> tuple[Floats, Floats]:  # noqa: D102
        correlation = self.correlation[first, second].astype(np.float64)
        return correlation, self._squares(correlation)

    def strong_pairs_of(self, columns: Indices, query: PairQuery) -> Pairs:  # noqa: D102
        pairs = self.operator.strong_pairs(query._replace(most=len(self.correlation) ** 2))
        touching = np.isin(pairs.first, columns) | np.isin(pairs.second, columns)
        return pairs.select(touching).strongest(query.most)

    def _squares(self, covariance: Floats, variances: Floats | float = 1.0) -> Floats:
        """Return the sum of (x y)^2 by Isserlis' theorem; `variances` is var x times var y."""
        return (variances + 2 * covariance**2) / self.operator.n_samples
