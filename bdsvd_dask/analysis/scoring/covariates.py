"""A cohort's covariates, encoded as those of the fit were."""

from __future__ import annotations

from collections.abc import Collection
from typing import Any

import numpy as np
import pandas as pd

from bdsvd_dask.analysis.cohorts.opening import (
    check_covariates,
)
from bdsvd_dask.base.errors import InputError, warn
from bdsvd_dask.base.wording import counted, first_few
from bdsvd_dask.engine.data.regressors import Basis
from bdsvd_dask.io.matrix import Matrix
from bdsvd_dask.io.samples.cleaning import cleaned
from bdsvd_dask.io.samples.matching import match_samples
from bdsvd_dask.pipeline.covariates import fitted_dates, incomplete_rows
from bdsvd_dask.results.result import Result

#: The name of a covariate, several names, or True for all.
Kept = str | Collection[str] | bool | None


def kept_covariates(result: Result, keep: Kept) -> list[str]:
    """Return the names of the fit's covariates that `keep_covariates` stands for."""
    names = result.preprocessing.covariates
    if keep is None or isinstance(keep, bool):
        return names if keep else []
    kept = [keep] if isinstance(keep, str) else list(map(str, keep))
    if unknown := [name for name in kept if name not in names]:
        raise InputError(
            f"keep_covariates has {first_few(unknown)}, and the fit regressed out "
            f"{first_few(names) or 'nothing'}. Name only its covariates."
        )
    return kept


def covariate_basis(
    result: Result, matrix: Matrix, covariates: Any, kept: Collection[str] = ()
) -> Basis | None:
    """Encode covariates as in the fit, but for those that are `kept` in the scores.

    Samples that the fit would drop get NaN.
    """
    design = result.preprocessing._design
    if design and not (design := design.without(kept)).levels:
        return design.factored(pd.DataFrame(index=range(matrix.shape[0])))
    check_covariates(result, covariates)
    if design is None:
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
    if unusable.all():
        return Basis.of(np.full((len(frame), design.to_basis.shape[1]), np.nan))
    stand_ins = np.where(unusable, 0, np.cumsum(~unusable) - 1)
    return design.factored(frame[~unusable])[stand_ins].scaled(np.where(unusable, np.nan, 1))
