"""A stand-in for rows that are not at hand: the sums that normal data would give on average."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from bdsvd_dask.base.pairs import PairQuery, Pairs
from bdsvd_dask.base.protocols import Floats, Indices, Operator, ScoreSums
from bdsvd_dask.method.scores import without_self


@dataclass(frozen=True)
class NormalRowStatistics:
    """The `RowStatistics` protocol from a correlation matrix alone."""

    #: (p, p), and the operator over it.
    correlation: Floats
    operator: Operator

    @property
    def max_abs(self) -> Floats:
        """About the largest of n normal values, in a column of unit length."""
        n = self.operator.n_samples
        return np.full(len(self.correlation), min(1.0, (2 * np.log(2 * n) / n) ** 0.5))

    @property
    def fourths(self) -> Floats:  # noqa: D102
        return np.full(len(self.correlation), 3 / self.operator.n_samples)

    def score_sums(  # noqa: D102
        self, module_labels: Indices, weights: Floats, batch: slice = slice(None)
    ) -> ScoreSums:
        inside = np.flatnonzero(module_labels >= 0)
        own = module_labels[inside], inside
        vectors = np.zeros((module_labels.max() + 1, len(module_labels)))
        vectors[own] = weights[inside]
        cross = self.operator.multiply(vectors).astype(np.float64)
        between = cross @ vectors.T
        variances = np.diag(between)
        cross_squares = self._squares(cross, variances[:, None])
        correlation, remaining = without_self(cross[own], vectors[own], variances[own[0]])
        cross_squares[own] = remaining * self._squares(correlation)
        between_squares = self._squares(between, np.outer(variances, variances))
        return ScoreSums(cross[batch], cross_squares[batch], between[batch], between_squares[batch])

    def member_sums(  # noqa: D102
        self,
        module_labels: Indices,
        weights: Floats,
        variables: Indices,
        modules: Indices,
        pairs: Pairs | None = None,
    ) -> tuple[Floats, Floats]:
        sums = self.score_sums(module_labels, weights)
        products, squares = self.pair_sums(*(pairs or Pairs.join([]))[:2])
        entries = modules, variables
        return np.r_[sums.cross[entries], products], np.r_[sums.cross_squares[entries], squares]

    def pair_sums(self, first: Indices, second: Indices) -> tuple[Floats, Floats]:  # noqa: D102
        correlation = self.correlation[first, second].astype(np.float64)
        return correlation, self._squares(correlation)

    def operator_of(self, columns: Indices) -> Operator:  # noqa: D102
        return self.operator.subset(columns)

    def strong_pairs_of(self, columns: Indices, query: PairQuery) -> Pairs:  # noqa: D102
        pairs = self.operator.strong_pairs(query._replace(most=len(self.correlation) ** 2))
        touching = np.isin(pairs.first, columns) | np.isin(pairs.second, columns)
        return query.condense(pairs.select(touching))

    def _squares(self, covariance: Floats, variances: Floats | float = 1.0) -> Floats:
        """Return the sum of (x y)^2 by Isserlis' theorem; `variances` is var x times var y."""
        return (variances + 2 * covariance**2) / self.operator.n_samples
