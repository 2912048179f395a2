"""A cohort's raw counts, scaled by their depths as those of the fit were."""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np

from bdsvd_dask.analysis.scoring.score_map import ScoreMap
from bdsvd_dask.base.errors import warn
from bdsvd_dask.base.protocols import Indices
from bdsvd_dask.base.wording import counted
from bdsvd_dask.engine.data.counts import CountScaling, as_depth
from bdsvd_dask.engine.data.dataset import Dataset
from bdsvd_dask.engine.passes.counts import CountScores, Depths, score_counts
from bdsvd_dask.engine.passes.projection import project
from bdsvd_dask.io.matrix import Matrix
from bdsvd_dask.method.groups import NONE
from bdsvd_dask.pipeline.value_checks import check_counts, check_fractions
from bdsvd_dask.results.preprocessing import DROPPED
from bdsvd_dask.results.result import Result

_LEAST_COVERAGE = 0.5
#: Beyond this many cells, counts are scaled in float32, as in the fit.
_ALWAYS_DOUBLE_CELLS = 1 << 26


def count_scaling(result: Result, data: Dataset, columns: Indices) -> CountScaling:
    """Return what scales a cohort's counts by their depths as in the fit. One pass."""
    variables = examined_variables(result, columns)
    depths, share = _depths(result, variables), np.zeros(data.shape[1])
    sums = project(data.select(columns=columns[variables]), depths.weights[None], "Measuring depth")
    share[columns[variables]] = depths.scaling.share
    return replace(depths.scaling, depth=as_depth(sums[:, 0]), share=share)


def count_product(
    result: Result, matrix: Matrix, data: Dataset, columns: Indices, mapping: ScoreMap
) -> CountScores:
    """Check and scale the counts, and multiply them by the map's weights, all in one pass."""
    variables = examined_variables(result, columns)
    data = data.select(columns=columns[variables])
    if math.prod(data.shape) > _ALWAYS_DOUBLE_CELLS:
        data = replace(data, dtype=np.dtype(np.float32))
    found = score_counts(data, _depths(result, variables), mapping.weights_of(data.columns))
    check_counts(data, found.invalid > 0, matrix, data.rows, data.columns)
    check_fractions(found.kinds, matrix)
    if empty := np.count_nonzero(found.depth == 0):
        warn(f"Scores are NaN for {counted(empty, 'sample')} without any count.")
    return found._replace(totals=found.totals[np.searchsorted(data.columns, mapping.columns)])


def examined_variables(result: Result, columns: Indices) -> Indices:
    """Return the variables that are present and that the fit looked at, in the cohort's order."""
    variables = np.flatnonzero((columns != NONE) & (result.notes != DROPPED))
    return variables[np.argsort(columns[variables])]


def _depths(result: Result, variables: Indices) -> Depths:
    model = result.preprocessing._counts
    assert model
    parts = model.weights * model.share
    if (covered := parts[variables].sum() / parts.sum()) < _LEAST_COVERAGE:
        warn(
            f"The variables in this data hold only {covered:.0%} of what depth was estimated from, "
            "so it may be biased. Give all variables, not just those of the modules."
        )
    return model.depths(variables)
