"""A cohort's raw counts, scaled by their depths as those of the fit were."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from bdsvd_dask.base.errors import warn
from bdsvd_dask.base.protocols import Indices
from bdsvd_dask.base.wording import counted
from bdsvd_dask.engine.data.counts import CountScaling
from bdsvd_dask.engine.data.dataset import Dataset
from bdsvd_dask.engine.passes.projection import project
from bdsvd_dask.method.groups import NONE
from bdsvd_dask.pipeline.depth import checked_counts
from bdsvd_dask.results.counts import depth_of
from bdsvd_dask.results.preprocessing import DROPPED
from bdsvd_dask.results.result import Result

_LEAST_COVERAGE = 0.5


def count_scaling(result: Result, data: Dataset, columns: Indices) -> CountScaling:
    """Return what scales a cohort's counts by their depths as in the fit. One pass."""
    model, variables = result.preprocessing._counts, examined_variables(result, columns)
    assert model
    share, weights = model.share[variables], model.weights[variables]
    if (covered := weights @ share / (model.weights @ model.share)) < _LEAST_COVERAGE:
        warn(
            f"The variables in this data hold only {covered:.0%} of what depth was estimated from, "
            "so it may be biased. Give all variables, not just those of the modules."
        )
    totals = project(data.select(columns=columns[variables]), weights[None], "Measuring depth")
    of_columns = np.zeros(data.shape[1])
    of_columns[columns[variables]] = share
    return model.scaling(depth_of(totals[:, 0], share, weights), of_columns)


def scaled_counts(result: Result, data: Dataset, columns: Indices) -> Dataset:
    """Check that the values are counts, and return them scaled, without the empty samples."""
    variables = examined_variables(result, columns)
    checked_counts(data.select(columns=columns[variables]), result.feature_names[variables])
    scaling = count_scaling(result, data, columns)
    if empty := np.count_nonzero(scaling.depth == 0):
        warn(f"Scores are NaN for {counted(empty, 'sample')} without any count.")
    return replace(data, scaling=scaling).select(rows=scaling.depth > 0)


def examined_variables(result: Result, columns: Indices) -> Indices:
    """Return the variables that are present and that the fit looked at, in the cohort's order."""
    variables = np.flatnonzero((columns != NONE) & (result.notes != DROPPED))
    return variables[np.argsort(columns[variables])]
