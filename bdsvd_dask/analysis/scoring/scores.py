"""Module scores of the fitted samples or of a new cohort."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from scipy.sparse import csr_array

from bdsvd_dask.analysis.cohorts.measuring import measuring
from bdsvd_dask.analysis.cohorts.opening import (
    for_cohort,
    open_cohort,
)
from bdsvd_dask.analysis.origin import fingerprint, with_origin
from bdsvd_dask.analysis.scoring.counts import examined_variables, scaled_counts
from bdsvd_dask.analysis.scoring.covariates import covariate_basis
from bdsvd_dask.analysis.scoring.score_map import ScoreMap
from bdsvd_dask.base.errors import InputError, warn
from bdsvd_dask.base.protocols import Floats, Indices
from bdsvd_dask.base.wording import counted, first_few
from bdsvd_dask.engine.data.chunks import ChunkSource
from bdsvd_dask.engine.data.dataset import Dataset
from bdsvd_dask.engine.data.standardizer import Standardizer
from bdsvd_dask.engine.execution.runtime import running
from bdsvd_dask.engine.passes.projection import score_rows
from bdsvd_dask.engine.passes.ranks import rank_in_place, with_whole_columns
from bdsvd_dask.engine.passes.statistics import column_statistics
from bdsvd_dask.io.matrix import Matrix, Names
from bdsvd_dask.method.groups import NONE
from bdsvd_dask.options import Options
from bdsvd_dask.pipeline.job import LEAST_SAMPLES, memory_budget
from bdsvd_dask.results.result import Result, checked_result

#: In standard deviations, for the median variable.
_FAR_AWAY = 4
_LEAST_COHORT = 10


def module_scores(
    result: Result, X: Any, *, covariates: Any = None, memory_limit: str | float | None = None
) -> pd.DataFrame:
    """Score each sample on each module: the module's eigengene.

    A score is the weighted sum of the module's variables after the fitted preprocessing. On the
    fitted samples it is the module's first principal component, and rises with the plain mean of
    its variables. Takes one pass over the chunks that hold those variables.

    For a `consensus`, `X` is one whole cohort, fitted or new, and gets its own means, scales and
    coefficients. For scores on a fitted cohort's scale, pass ``result.cohorts[name]``.

    Parameters
    ----------
    result : Result
    X : matrix of shape (n_samples, n_variables)
        The fitted data or a new cohort, in any form that `bdsvd` takes. Variables are matched by
        name if both sides have names, so they may come in any order and some may be absent.
        A `transform` that the fitted data was read with is applied here too.
    covariates : table of shape (n_samples, n_covariates), optional
        Needed if the fit had covariates.
    memory_limit : str or int, optional
        As in `bdsvd`. The scores themselves come on top.

    Returns
    -------
    pandas.DataFrame of shape (n_samples, n_modules)
        Indexed by sample name. NaN for a module whose variables are all absent, and for
        incomplete samples if the fit dropped those, and for samples without any count.
    """
    if checked_result(result).cohorts:
        scores, matrix, covariate_names = _within_cohort(result, X, covariates, memory_limit)
    else:
        scores, matrix = score_samples(result, X, covariates, memory_limit)
        covariate_names = result.preprocessing.covariates
    samples = matrix.sample_names if matrix.has_sample_names else range(len(scores))
    table = pd.DataFrame(
        scores, pd.Index(samples, name="sample"), pd.RangeIndex(result.n_modules, name="module")
    )
    return with_origin(table, modules=fingerprint(result), regressed_out=covariate_names)


def score_samples(
    result: Result, X: Any, covariates: Any, memory_limit: str | float | None
) -> tuple[Floats, Matrix]:
    """Return `module_scores` as a plain array, and `X` as it was opened."""
    with running() as runtime:
        budget = memory_budget(memory_limit, runtime.workers)
        matrix, columns = open_cohort(result, X, budget, scoring=True)
        basis = covariate_basis(result, matrix, covariates)
        scores = np.full((matrix.shape[0], result.n_modules), np.nan)
        if result.n_modules:
            mapping = ScoreMap.of(result, columns)
            _check_coverage(result, mapping.variables)
            source = ChunkSource(matrix.data)
            stays_sparse = source.favours_sparse and result.options["correlation"] == "pearson"
            data = Dataset.over(source, runtime, budget, np.dtype(np.float64), sparse=stays_sparse)
            if result.options["missing"] == "drop-samples":
                data = _complete_samples(result, data, columns, basis)
            if (model := result.preprocessing._counts) and len(data.rows):
                data = scaled_counts(result, data, columns)
            if len(rows := data.rows):
                basis = None if basis is None else basis[rows]
                basis = model.basis(data.scaling.depth, basis) if model and data.scaling else basis
                product = _product(result, data.select(columns=mapping.columns), mapping)
                scores[rows] = mapping.finish(product, basis)
    return scores, matrix


def _within_cohort(
    result: Result, X: Any, covariates: Any, memory_limit: str | float | None
) -> tuple[Floats, Matrix, list[str]]:
    """Score a cohort that is standardized by itself. Also returns what was regressed out."""
    least, example = min(own.n_samples for own in result._cohorts), result._cohorts[0].name
    result, X = for_cohort(result, X, covariates)
    if isinstance(X, Matrix) and X.shape[0] < min(least, _LEAST_COHORT):
        raise InputError(
            f"A consensus scores a cohort against its own means, for which "
            f"{counted(X.shape[0], 'sample is', 'samples are')} too few. Use those of a fitted "
            f"cohort, by passing result.cohorts[{example!r}]."
        )
    policy = result.options["missing"]
    imputes = policy == "raise" and not result.options["counts"]
    missing = "mean" if imputes else policy
    with measuring(result, X, covariates, memory_limit, new_cohort=True, missing=missing) as cohort:
        inside = np.flatnonzero((result.modules != NONE) & (cohort.columns != NONE))
        if result.n_modules:
            _check_coverage(result, inside)
        labels, weights = result.modules[inside], result.weights[inside]
        share = np.bincount(labels, weights**2, result.n_modules)
        entries = weights / share[labels], (cohort.columns[inside], labels)
        shape = cohort.data.shape[1], result.n_modules
        found = score_rows(cohort.data, csr_array(entries, shape, cohort.data.dtype)).scores
    fitted, n = cohort.prepared.preprocessing, cohort.prepared.rows.operator.n_samples
    if imputes and fitted.imputed.any():
        warn(f"{counted(fitted.imputed.sum(), 'missing value')} stood for the cohort's mean.")
    if dropped := len(fitted.dropped_samples):
        warn(f"Scores are NaN for {counted(dropped, 'sample')} with missing values or no count.")
    scores = np.full((cohort.matrix.shape[0], result.n_modules), np.nan)
    kept = np.delete(np.arange(len(scores)), fitted.dropped_samples)
    scores[kept] = np.where(share > 0, found - found.mean(axis=0), np.nan) * (n - 1) ** 0.5
    return scores, cohort.matrix, fitted.covariates


def removed_scores(result: Result, data: Dataset, columns: Indices) -> Floats:
    """Return the scores of the components that the fit removed, up to covariates: shape (n, c)."""
    if not len(result.preprocessing.component_weights):
        return np.empty((data.shape[0], 0))
    mapping = ScoreMap.of(result, columns)
    mapping = replace(mapping, weights=mapping.weights[:, result.n_modules :])
    return _product(result, data.select(columns=mapping.columns), mapping)


def _check_coverage(result: Result, present: Indices) -> None:
    in_modules = np.flatnonzero(result.modules != NONE)
    lacking = result.feature_names[np.setdiff1d(in_modules, present)]
    if len(lacking) == len(in_modules):
        raise InputError(
            f"The data has no variable of any module, such as {first_few(lacking, 3)}. Check that "
            "both sides use the same kind of name."
        )
    if len(lacking):
        empty = np.setdiff1d(np.arange(result.n_modules), result.modules[present])
        warn(
            f"The data lacks {len(lacking):,} of the {len(in_modules):,} variables in modules: "
            f"{first_few(lacking)}. Scores are estimated from the others"
            + (f", and are NaN for modules with none: {first_few(empty)}." if len(empty) else ".")
        )


def _complete_samples(
    result: Result, data: Dataset, columns: Indices, basis: Floats | None
) -> Dataset:
    counted_columns = columns[examined_variables(result, columns)]
    complete = column_statistics(data.select(columns=counted_columns)).row_gaps == 0
    if basis is not None:
        complete &= np.isfinite(basis).all(axis=1)
    if not complete.all():
        warn(
            f"Scores are NaN for {counted((~complete).sum(), 'sample')} with missing values or "
            'unseen categories, since the fit had missing="drop-samples".'
        )
    return data.select(rows=complete)


def _product(result: Result, data: Dataset, mapping: ScoreMap) -> Floats:
    """Return the centred columns times the map's weights, with gaps standing for the mean."""
    centring = Standardizer(mapping.mean, np.ones(len(mapping.mean)))
    if result.options["correlation"] == "spearman":
        data = _ranks(data)
        moments = column_statistics(data, label="Measuring").moments
        fitted_count = result.n_samples - result.preprocessing.imputed[mapping.variables]
        centring = Standardizer(moments.mean, fitted_count / np.maximum(moments.present, 1))
    found = score_rows(replace(data, standardizer=centring), mapping.weights)
    # A single sample may well be far out, and so may counts of another depth.
    if data.shape[0] >= LEAST_SAMPLES and not data.scaling:
        _check_level(result, mapping, found.sums / data.shape[0])
    _warn_of_gaps(result, result.feature_names[mapping.variables], found.gaps, found.row_gaps)
    return found.scores


def _warn_of_gaps(result: Result, names: Names, gaps: Indices, row_gaps: Indices) -> None:
    """A fit that imputed expects gaps, but not a variable or a sample without any value."""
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


def _check_level(result: Result, mapping: ScoreMap, shifts: Floats) -> None:
    """Notice other units, or a transform applied twice or not at all."""
    fitted = result.preprocessing
    if not Options(**result.options).scaled:
        return  # the fit recorded no spreads
    # The regressors have unit length, so their coefficients give back the variance they took.
    taken = (fitted.coefficients[:, mapping.variables] ** 2).sum(axis=0) / result.n_samples
    distance = np.median(np.abs(shifts) / np.sqrt(fitted.scale[mapping.variables] ** 2 + taken))
    if distance > _FAR_AWAY:
        applied = f" Give counts: {fitted.transform} is applied here." if fitted.transform else ""
        warn(
            f"These samples typically lie {distance:.3g} standard deviations from the fitted "
            f"means. Check that they have the same units and normalisation.{applied}"
        )


def _ranks(data: Dataset) -> Dataset:
    if (n := data.shape[0]) < LEAST_SAMPLES:
        raise InputError(
            f"The fit used ranks, which mean nothing among {counted(n, 'sample')}. Score the "
            "whole cohort at once."
        )
    return with_whole_columns(data, rank_in_place)
