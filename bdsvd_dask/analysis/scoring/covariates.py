"""A cohort's covariates, encoded as those of the fit were."""

from __future__ import annotations

from typing import Any

import numpy as np

from bdsvd_dask.analysis.cohorts.opening import (
    check_covariates,
)
from bdsvd_dask.base.errors import InputError, warn
from bdsvd_dask.base.protocols import Floats
from bdsvd_dask.base.wording import counted, first_few
from bdsvd_dask.io.matrix import Matrix
from bdsvd_dask.io.samples.cleaning import cleaned
from bdsvd_dask.io.samples.matching import match_samples
from bdsvd_dask.pipeline.covariates import fitted_dates, incomplete_rows
from bdsvd_dask.results.result import Result


def covariate_basis(result: Result, matrix: Matrix, covariates: Any) -> Floats | None:
    """Encode covariates as in the fit, shape (n, q). Samples that it would drop get NaN."""
    check_covariates(result, covariates)
    design = result.preprocessing._design
    if design is None or covariates is None:
        return None
    drops_samples = result.options["missing"] == "drop-samples"
    frame, unmatched = match_samples(covariates, matrix, "covariates", allow_absent=drops_samples)
    frame, doubts = cleaned(frame.filter(list(design.levels)), design.levels)
    for message in unmatched + doubts:
        warn(message)
    unusable = incomplete_rows(frame)
    if unusable.any() and not drops_samples:
        raise InputError(
            f"The covariates have gaps for {counted(unusable.sum(), 'sample')}: "
            f"{first_few(matrix.sample_names[unusable])}. Fill them in, or drop those samples."
        )
    for name, levels in design.levels.items():
        if name not in frame:
            continue
        if levels is None and frame[name].dtype.kind not in "biufmM":
            if (dates := fitted_dates(frame[name])) is None:
                raise InputError(
                    f"The covariate {name!r} was numeric in the fit. Give it as numbers."
                )
            frame[name] = dates
        if levels is not None and drops_samples:  # a whole category may have been dropped
            unusable = unusable | ~frame[name].astype(str).isin(levels).to_numpy()
    basis = np.full((len(frame), design.to_basis.shape[1]), np.nan)
    basis[~unusable] = design.basis(frame[~unusable])
    return basis
