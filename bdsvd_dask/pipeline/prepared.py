"""What preparation hands to a method."""

from __future__ import annotations

from dataclasses import dataclass, field

import numpy as np

from bdsvd_dask.base.protocols import Floats, Indices, Operator
from bdsvd_dask.engine.operators.row_statistics import DatasetRowStatistics
from bdsvd_dask.engine.planning.plan import Plan
from bdsvd_dask.io.matrix import Names
from bdsvd_dask.pipeline.samples.excerpts import Excerpt
from bdsvd_dask.results.preprocessing import Preprocessing


@dataclass(frozen=True)
class Prepared:
    """The m usable variables, ready for any method."""

    #: (m,): their input positions; for a cohort those in its consensus, which need not ascend.
    variables: Indices
    #: (n_features,): why a variable was left out, or "".
    notes: Names
    preprocessing: Preprocessing
    plan: Plan
    #: None if m is 0.
    _views: tuple[Operator, DatasetRowStatistics] | None = None
    #: Positions among the m that a row sample cannot speak for.
    heavy: Indices = field(default_factory=lambda: np.empty(0, np.intp))
    #: A wide and perhaps a tall part of the matrix, for the checks of the samples.
    excerpts: list[Excerpt] = field(default_factory=list)
    #: For counts, the depth of each sample that was used.
    depth: Floats = field(default_factory=lambda: np.empty(0))
    looks_like_counts: bool = False
    heavy_tailed: bool = False
    doubtful_components: bool = False

    def columns_of(self, variables: Indices) -> Indices:
        """Return where some of `variables` are among them."""
        order = np.argsort(self.variables)
        return order[np.searchsorted(self.variables, variables, sorter=order)]

    @property
    def operator(self) -> Operator:
        """Their covariance on the search rows. There must be a usable variable."""
        assert self._views
        return self._views[0]

    @property
    def rows(self) -> DatasetRowStatistics:
        """All their rows. There must be a usable variable."""
        assert self._views
        return self._views[1]
