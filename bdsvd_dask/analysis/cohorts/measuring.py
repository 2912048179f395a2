"""Correlations within a cohort that is prepared by the same steps as a result's data."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from bdsvd_dask.analysis.cohorts.opening import (
    check_covariates,
    check_fitted_data,
    check_fitted_values,
    for_cohort,
    open_cohort,
)
from bdsvd_dask.base.errors import InputError, warn
from bdsvd_dask.base.protocols import Floats, Indices
from bdsvd_dask.engine.data.dataset import Dataset
from bdsvd_dask.engine.execution.runtime import running
from bdsvd_dask.io.matrix import Matrix
from bdsvd_dask.method.groups import NONE
from bdsvd_dask.options import Options
from bdsvd_dask.pipeline.job import make_job, memory_budget
from bdsvd_dask.pipeline.prepare import prepare
from bdsvd_dask.pipeline.prepared import Prepared
from bdsvd_dask.results.result import Result


@dataclass(frozen=True)
class Measured:
    """Centred columns Z, for which Z'Z is the matrix that the fit would decompose."""

    data: Dataset
    #: (n_features,): the column of each variable of the result; `NONE` if absent or unusable.
    columns: Indices
    #: The length of each column: 1, unless the fit did not standardize.
    lengths: Floats
    #: What was opened, and what was done to it.
    matrix: Matrix
    prepared: Prepared


@contextmanager
def measuring(
    result: Result,
    X: Any,
    covariates: Any,
    memory_limit: str | float | None,
    *,
    new_cohort: bool = False,
    missing: str | None = None,
) -> Iterator[Measured]:
    """Prepare the fitted data again, or a new cohort with means and coefficients of its own.

    To a consensus, every cohort is a new one.
    """
    new_cohort = new_cohort or bool(result.cohorts)
    result, X = for_cohort(result, X, covariates)
    # No tree is grown, so none is to be planned for.
    options = replace(Options(**result.options), resolution="broad", n_modules=None)
    options = replace(options, missing=missing or options.missing)
    if covariates is None or not new_cohort:
        check_covariates(result, covariates)
    with running() as runtime:
        matrix, found = open_cohort(result, X, memory_budget(memory_limit, runtime.workers))
        if not new_cohort:
            check_fitted_data(result, matrix, found)
        job = make_job(matrix, options, runtime.workers, covariates, "matvec", memory_limit)
        for message in job.matrix.warnings[len(matrix.warnings) :]:  # about the covariates
            warn(message)
        prepared = prepare(job, runtime)
        if not len(prepared.variables):
            raise InputError("No variable of the data varies. Check the input.")
        if not new_cohort:
            check_fitted_values(result, prepared.preprocessing.mean[found])
        places = np.full(matrix.shape[1] + 1, NONE)  # the last one answers for NONE
        places[prepared.variables] = np.arange(len(prepared.variables))
        lengths = np.sqrt(prepared.rows.operator.diagonal)
        yield Measured(prepared.rows.data, places[found], lengths, matrix, prepared)
