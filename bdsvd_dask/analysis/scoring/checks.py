"""What a cohort's values say against scoring them on the fitted scale."""

from __future__ import annotations

import numpy as np
from scipy.sparse import csr_array

from bdsvd_dask.base.errors import InputError, warn
from bdsvd_dask.base.protocols import Floats, Indices
from bdsvd_dask.base.wording import counted, first_few
from bdsvd_dask.engine.data.dataset import Dataset
from bdsvd_dask.engine.passes.statistics import column_statistics
from bdsvd_dask.options import Options
from bdsvd_dask.pipeline.job import LEAST_SAMPLES
from bdsvd_dask.pipeline.value_checks import look_like_counts
from bdsvd_dask.results.result import Result

#: In standard deviations.
_FAR_AWAY = 4
#: Counts are on another scale from this many standard deviations, or this ratio of them.
_SHIFTED, _STRETCHED = 0.3, 1.25
_FIRST_ROWS = 500
#: A variable that is 0 throughout is pointed out if this share of its fitted values were not, and
#: the odds against it have this logarithm. Rarer genes are often off in a whole condition.
_COMMON, _SURPRISE = 0.1, 20


def check_coverage(result: Result, weights: csr_array, present: Indices) -> None:
    """Warn of the variables with a weight, shape (n_features, k), that are not present."""
    weighted = np.flatnonzero(np.diff(weights.indptr))
    lacking = result.feature_names[np.setdiff1d(weighted, present)]
    if len(lacking) == len(weighted):
        raise InputError(
            f"The data has no variable of any module, such as {first_few(lacking, 3)}. Check that "
            "both sides use the same kind of name."
        )
    if len(lacking):
        empty = np.setdiff1d(np.arange(weights.shape[1]), weights[present].indices)
        warn(
            f"The data lacks {len(lacking):,} of the {len(weighted):,} variables in modules: "
            f"{first_few(lacking)}. Scores are estimated from the others"
            + (f", and are NaN for modules with none: {first_few(empty)}." if len(empty) else ".")
        )


def check_gaps(result: Result, variables: Indices, gaps: Indices, row_gaps: Indices) -> None:
    """Warn of missing values. A fit that imputed expects them, but not a whole row or column."""
    names = result.feature_names[variables]
    if gaps.any() and result.options["missing"] != "mean":
        warn(
            f"{counted(gaps.sum(), 'missing or infinite value')} stood for the fitted mean, in "
            f"{first_few(names[gaps > 0])}."
        )
    if len(row_gaps) >= LEAST_SAMPLES and len(empty := names[gaps == len(row_gaps)]):
        warn(
            f"{counted(len(empty), 'variable has', 'variables have')} no value in any sample, "
            f"which shrinks the scores towards 0: {first_few(empty)}. Drop those columns, and "
            "module_scores estimates the scores from the others."
        )
    if blank := np.count_nonzero(row_gaps == len(names)):
        warn(
            f"{counted(blank, 'sample has', 'samples have')} no value for any variable of a "
            "module, and got the scores of an average sample. Drop those rows."
        )


def check_scale(result: Result, variables: Indices, data: Dataset, shifts: Floats) -> None:
    """Notice other units, or a transform applied twice or not at all.

    `data` has these variables, whose means lie `shifts` from the fitted ones.
    """
    # A single sample may well be far out.
    if (spreads := _spreads(result, variables)) is None or data.shape[0] < LEAST_SAMPLES:
        return
    distance, transform = np.median(np.abs(shifts) / spreads), result.preprocessing.transform
    if distance > _FAR_AWAY:
        applied = f" Give counts: {transform} is applied here." if transform else ""
        warn(
            f"These samples typically lie {distance:.3g} standard deviations from the fitted "
            f"means. Check that they have the same units and normalisation.{applied}"
        )
    elif not transform and result.options["correlation"] == "pearson":
        first = column_statistics(data.select(slice(_FIRST_ROWS)), label="Checking").moments
        ratios = np.sqrt(first.squares / np.maximum(first.present, 1)) / spreads
        stretch = np.median(np.maximum(ratios, 1 / np.maximum(ratios, 1e-9)))
        differs = distance > _SHIFTED or stretch > _STRETCHED
        if differs and first.present.all() and look_like_counts(first):
            warn(
                "These values look like raw counts, and their means and spreads are not those of "
                "the fitted data. Normalise them as that was, or the scores mean little."
            )


def padded_variables(result: Result, variables: Indices, means: Floats, n: int) -> Indices:
    """Warn of variables that are 0 throughout, as after an outer join, given their means in n rows.

    Returns those for which 0 cannot have been measured, and which had better count as absent.
    """
    if (spreads := _spreads(result, variables)) is None or n < LEAST_SAMPLES:
        return variables[:0]
    fitted = np.abs(result.preprocessing.mean[variables])
    is_zero, distance = np.abs(means) < 1e-9 * fitted, fitted / spreads
    zeros = 1 / (1 + distance**2)  # the most that the fit can have had, by Cauchy and Schwarz
    impossible = is_zero & (distance > _FAR_AWAY) & (not is_zero.all())
    doubtful = is_zero & ~impossible & (zeros < min(1 - _COMMON, np.exp(-_SURPRISE / n)))
    for marked, outcome in (
        (impossible, "They count as absent, and scores are estimated from the others."),
        (doubtful, "If they were not measured, drop those columns, as 0 shifts the scores."),
    ):
        if len(names := result.feature_names[variables[marked]]):
            warn(
                f"{counted(len(names), 'variable is', 'variables are')} 0 in every sample, unlike "
                f"in the fit: {first_few(names)}. {outcome}"
            )
    return variables[impossible]


def _spreads(result: Result, variables: Indices) -> Floats | None:
    """Return the fitted standard deviations before any regression, if the fit recorded them."""
    fitted = result.preprocessing
    if not Options(**result.options).scaled:
        return None
    # The regressors have unit length, so their coefficients give back the variance they took.
    taken = (fitted.coefficients[:, variables] ** 2).sum(axis=0) / result.n_samples
    return np.sqrt(fitted.scale[variables] ** 2 + taken)
