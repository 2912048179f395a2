"""Module and program scores of the fitted samples or of a new cohort."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from scipy.sparse import csr_array, hstack

from bdsvd_dask.analysis.cohorts.measuring import measuring
from bdsvd_dask.analysis.cohorts.opening import for_cohort, open_cohort
from bdsvd_dask.analysis.origin import fingerprint, program_fingerprint, with_origin
from bdsvd_dask.analysis.scoring import checks
from bdsvd_dask.analysis.scoring.counts import count_product, examined_variables
from bdsvd_dask.analysis.scoring.covariates import Kept, covariate_basis, kept_covariates
from bdsvd_dask.analysis.scoring.score_map import ScoreMap, module_weights, weights_among
from bdsvd_dask.base.errors import BudgetError, InputError, warn
from bdsvd_dask.base.protocols import Floats, Indices
from bdsvd_dask.base.wording import byte_size, counted
from bdsvd_dask.engine.data.chunks import ChunkSource
from bdsvd_dask.engine.data.dataset import Dataset
from bdsvd_dask.engine.data.regressors import Basis
from bdsvd_dask.engine.data.standardizer import Standardizer
from bdsvd_dask.engine.execution.runtime import running
from bdsvd_dask.engine.passes.projection import Projection, score_rows
from bdsvd_dask.engine.passes.ranks import rank_in_place, with_whole_columns
from bdsvd_dask.engine.passes.statistics import column_statistics
from bdsvd_dask.engine.planning.layout import least_task_bytes
from bdsvd_dask.engine.planning.plan import UNCOUNTED_BYTES
from bdsvd_dask.io.arrays import as_matrix
from bdsvd_dask.io.matrix import Matrix
from bdsvd_dask.io.samples.matching import match_samples
from bdsvd_dask.method.groups import NONE
from bdsvd_dask.pipeline.job import LEAST_SAMPLES, memory_budget
from bdsvd_dask.results.programs import has_programs
from bdsvd_dask.results.result import Result, checked_result

_LEAST_COHORT = 10


def module_scores(
    result: Result,
    X: Any,
    *,
    covariates: Any = None,
    keep_covariates: Kept = None,
    memory_limit: str | float | None = None,
) -> pd.DataFrame:
    """Score each sample on each module: the module's eigengene.

    A score is the weighted sum of the module's variables after the fitted preprocessing. On the
    fitted samples it is the module's first principal component, and rises with the plain mean of
    its variables. Takes one pass over the chunks that hold those variables.

    Scores of raw counts are what they would be at the fit's typical depth.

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
        Needed if the fit had covariates, unless all are kept.
    keep_covariates : str, list of str or True, optional
        Covariates of the fit whose effects are to stay in the scores; True for all. Keep "donor"
        to compare donors, or to score new ones.
    memory_limit : str or int, optional
        As in `bdsvd`. The scores themselves come on top.

    Returns
    -------
    pandas.DataFrame of shape (n_samples, n_modules)
        Indexed by sample name. NaN for a module whose variables are all absent, and for
        incomplete samples if the fit dropped those, and for samples without any count.

    Examples
    --------
    >>> from bdsvd_dask import analysis, bdsvd, study
    >>> X, _ = study.simulate("c", n=300, p=30, n_blocks=3, shuffle=False)
    >>> result = bdsvd(X[:200])
    >>> analysis.module_scores(result, X[200:]).shape  # 100 new samples, 3 modules
    (100, 3)
    """
    weights = module_weights(checked_result(result))
    table = score_table(result, X, weights, covariates, memory_limit, keep_covariates)
    table.columns.name = "module"
    return with_origin(table, modules=fingerprint(result))


def program_scores(
    result: Result,
    X: Any,
    *,
    n_programs: int | None = None,
    covariates: Any = None,
    keep_covariates: Kept = None,
    memory_limit: str | float | None = None,
) -> pd.DataFrame:
    """Score each sample on each program: the sum of its members, weighted by their loadings.

    Parameters
    ----------
    result : Result
    X : matrix of shape (n_samples, n_variables)
        The fitted data or a new cohort, as in `module_scores`.
    n_programs : int, optional
        As in `Result.programs`.
    covariates, keep_covariates, memory_limit
        As in `module_scores`.

    Returns
    -------
    pandas.DataFrame of shape (n_samples, n_programs)
        Indexed by sample name. `trait_associations` and `survival` take it as it is.

    Examples
    --------
    >>> from bdsvd_dask import analysis, bdsvd, study
    >>> X, _ = study.simulate("c", n=300, p=30, n_blocks=3, shuffle=False)
    >>> analysis.program_scores(bdsvd(X), X).shape
    (300, 3)
    """
    programs = checked_result(result).programs(n_programs)
    table = score_table(result, X, programs._weights, covariates, memory_limit, keep_covariates)
    table.columns.name = "program"
    return with_origin(table, programs=program_fingerprint(programs))


def module_and_program_scores(
    result: Result, X: Any, covariates: Any, memory_limit: str | float | None, **kept: Any
) -> tuple[pd.DataFrame, pd.DataFrame | None]:
    """Return both tables from one pass; the second is None for a result without programs."""
    if not has_programs(result):
        options = {"covariates": covariates, "memory_limit": memory_limit, **kept}
        return module_scores(result, X, **options), None
    programs, k = result.programs(), result.n_modules
    weights = hstack([module_weights(result), programs._weights], format="csr")
    both = score_table(result, X, weights, covariates, memory_limit, **kept)
    first, second = both.iloc[:, :k], both.iloc[:, k:]
    first.columns = pd.RangeIndex(k, name="module")
    second.columns = pd.RangeIndex(programs.n_programs, name="program")
    return (
        with_origin(first, modules=fingerprint(result)),
        with_origin(second, programs=program_fingerprint(programs)),
    )


def score_table(
    result: Result,
    X: Any,
    weights: csr_array,
    covariates: Any,
    memory_limit: str | float | None,
    keep_covariates: Kept = None,
) -> pd.DataFrame:
    """Do the same for any weights of the standardized variables, shape (n_features, k)."""
    if result.cohorts:
        scores, matrix, removed = _within_cohort(
            result, X, weights, covariates, memory_limit, keep_covariates
        )
    else:
        scores, matrix = score_samples(
            result, X, covariates, memory_limit, keep_covariates=keep_covariates, weights=weights
        )
        kept = kept_covariates(result, keep_covariates)
        removed = [name for name in result.preprocessing.covariates if name not in kept]
    samples = matrix.sample_names if matrix.has_sample_names else range(len(scores))
    table = pd.DataFrame(scores, pd.Index(samples, name="sample"), copy=False)
    return with_origin(table, regressed_out=removed)


def score_samples(
    result: Result,
    X: Any,
    covariates: Any,
    memory_limit: str | float | None,
    *,
    keep_covariates: Kept = None,
    weights: csr_array | None = None,
) -> tuple[Floats, Matrix]:
    """Return the scores, by default the modules', as a plain array, and `X` as it was opened."""
    weights = module_weights(result) if weights is None else weights
    with running() as runtime:
        budget = memory_budget(memory_limit, runtime.workers)
        matrix, columns = open_cohort(result, X, budget, scoring=True)
        basis = covariate_basis(
            result, matrix, covariates, kept_covariates(result, keep_covariates)
        )
        n, k = matrix.shape[0], weights.shape[1]
        if not k:
            return np.empty((n, 0)), matrix
        checks.check_coverage(result, weights, np.flatnonzero(columns != NONE))
        source = ChunkSource(matrix.data)
        stays_sparse = source.favours_sparse and result.options["correlation"] == "pearson"
        budget = _left_by_scores(budget, n, k, source)
        data = Dataset.over(source, runtime, budget, np.dtype(np.float64), sparse=stays_sparse)
        if result.options["missing"] == "drop-samples":
            data = _complete_samples(result, data, columns, basis)
        if not len(rows := data.rows):
            return np.full((n, k), np.nan), matrix
        scores = _scores(result, matrix, data, columns, weights, basis and basis[rows])
    return _among_all(scores, rows, n), matrix


def _left_by_scores(room: int, n: int, k: int, source: ChunkSource, taken: int = 0) -> int:
    """Return the bytes that the scores leave for reading, where others have `taken` some before."""
    table, reading = n * k * 8, least_task_bytes(source.chunk_bytes)
    if table > UNCOUNTED_BYTES and table - UNCOUNTED_BYTES + reading > room:
        raise BudgetError(
            f"The {k:,} scores of {n:,} samples take {byte_size(table)}, which a memory limit of "
            f"{byte_size(taken + room)} has no room for. Raise memory_limit (--memory-limit) to "
            f"{byte_size(2 * taken + table + reading)} or more, or score fewer samples at a time."
        )
    return room - max(table - UNCOUNTED_BYTES, 0)


def _among_all(scores: Floats, rows: Indices, n: int) -> Floats:
    """Return the scores of some of n rows, with NaN for the others."""
    if len(rows) == n:
        return scores
    whole = np.full((n, scores.shape[1]), np.nan)
    whole[rows] = scores
    return whole


def _scores(
    result: Result,
    matrix: Matrix,
    data: Dataset,
    columns: Indices,
    weights: csr_array,
    basis: Basis | None,
) -> Floats:
    mapping, n = ScoreMap.of(result, columns, weights), data.shape[0]
    own = data.select(columns=mapping.columns)
    if mapping.counts:
        counts = count_product(result, matrix, data, columns, mapping)
        scores, means = mapping.finish_counts(counts, basis), counts.totals / n
    else:
        found = _product(result, own, mapping)
        scores, means = mapping.finish(found.scores, basis), mapping.mean + found.sums / n
    if len(padded := checks.padded_variables(result, mapping.variables, means, n)):
        columns = np.where(np.isin(np.arange(len(columns)), padded), NONE, columns)
        return _scores(result, matrix, data, columns, weights, basis)
    if not mapping.counts:
        checks.check_scale(result, mapping.variables, own, means - mapping.mean)
        checks.check_gaps(result, mapping.variables, found.gaps, found.row_gaps)
    return scores


def _within_cohort(
    result: Result,
    X: Any,
    weights: csr_array,
    covariates: Any,
    memory_limit: str | float | None,
    keep_covariates: Kept,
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
    if keep_covariates and result.preprocessing.covariates:
        result, covariates = _keeping(result, X, covariates, keep_covariates)
    policy = result.options["missing"]
    imputes = policy == "raise" and not result.options["counts"]
    missing = "mean" if imputes else policy
    with measuring(result, X, covariates, memory_limit, new_cohort=True, missing=missing) as cohort:
        present = np.flatnonzero(cohort.columns != NONE)
        present = present[np.argsort(cohort.columns[present])]
        if weights.shape[1]:
            checks.check_coverage(result, weights, present)
        own, absent = weights_among(weights, present)
        data = cohort.data.select(columns=cohort.columns[present])
        taken = cohort.prepared.plan.workload.budget - data.budget
        left = _left_by_scores(data.budget, data.shape[0], own.shape[1], data.source, taken)
        data = replace(data, budget=left)
        found = score_rows(data, own.astype(data.dtype)).scores
    fitted, n = cohort.prepared.preprocessing, cohort.prepared.rows.operator.n_samples
    if imputes and fitted.imputed.any():
        warn(f"{counted(fitted.imputed.sum(), 'missing value')} stood for the cohort's mean.")
    if dropped := len(fitted.dropped_samples):
        warn(f"Scores are NaN for {counted(dropped, 'sample')} with missing values or no count.")
    found -= found.mean(axis=0)
    found *= np.where(absent, np.nan, (n - 1) ** 0.5)
    if fitted._counts and (model := result.preprocessing._counts) and model.levels_scores:
        found *= fitted._counts.score_gain(cohort.prepared.depth)[:, None]
    every = np.arange(cohort.matrix.shape[0])
    scores = _among_all(found, np.delete(every, fitted.dropped_samples), len(every))
    return scores, cohort.matrix, fitted.covariates


def _keeping(result: Result, X: Any, covariates: Any, keep: Kept) -> tuple[Result, Any]:
    """Return a cohort's result and covariates without those that are to stay in its scores."""
    fitted, kept = result.preprocessing, kept_covariates(result, keep)
    if not (others := [name for name in fitted.covariates if name not in kept]):
        return replace(result, preprocessing=replace(fitted, _design=None)), None
    if isinstance(covariates, pd.DataFrame):
        return result, covariates.rename(columns=str).filter(others)
    if covariates is not None:
        covariates = match_samples(covariates, as_matrix(X), "covariates")[0].filter(others)
    return result, covariates


def removed_scores(result: Result, data: Dataset, columns: Indices) -> Floats:
    """Return the scores of the components that the fit removed, up to covariates: shape (n, c)."""
    if not len(result.preprocessing.component_weights):
        return np.empty((data.shape[0], 0))
    mapping = ScoreMap.of(result, columns, csr_array((result.n_features, 0)))
    return _product(result, data.select(columns=mapping.columns), mapping).scores


def _complete_samples(
    result: Result, data: Dataset, columns: Indices, basis: Basis | None
) -> Dataset:
    counted_columns = columns[examined_variables(result, columns)]
    complete = column_statistics(data.select(columns=counted_columns)).row_gaps == 0
    if basis is not None:
        complete &= np.isfinite(basis.terms.dense).all(axis=1)
    if not complete.all():
        warn(
            f"Scores are NaN for {counted((~complete).sum(), 'sample')} with missing values or "
            'unseen categories, since the fit had missing="drop-samples".'
        )
    return data.select(rows=complete)


def _product(result: Result, data: Dataset, mapping: ScoreMap) -> Projection:
    """Return the centred columns times the map's weights, with gaps standing for the mean."""
    centring = Standardizer(mapping.mean, np.ones(len(mapping.mean)))
    if result.options["correlation"] == "spearman":
        data = _ranks(data)
        moments = column_statistics(data, label="Measuring").moments
        fitted_count = result.n_samples - result.preprocessing.imputed[mapping.variables]
        centring = Standardizer(moments.mean, fitted_count / np.maximum(moments.present, 1))
    return score_rows(replace(data, standardizer=centring), mapping.weights)


def _ranks(data: Dataset) -> Dataset:
    if (n := data.shape[0]) < LEAST_SAMPLES:
        raise InputError(
            f"The fit used ranks, which mean nothing among {counted(n, 'sample')}. Score the "
            "whole cohort at once."
        )
    return with_whole_columns(data, rank_in_place)
