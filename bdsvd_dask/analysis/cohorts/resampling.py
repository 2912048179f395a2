"""Stability: how much of each module is found again in random subsets of the samples."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import ExitStack
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from bdsvd_dask.analysis.chance import generator
from bdsvd_dask.analysis.cohorts.opening import (
    check_covariates,
    check_fitted_data,
    check_fitted_values,
    open_cohort,
)
from bdsvd_dask.analysis.samples.tables import matched_donors
from bdsvd_dask.base.errors import InputError, warn
from bdsvd_dask.base.protocols import Floats, Indices
from bdsvd_dask.base.wording import counted
from bdsvd_dask.chunked.lazy import take
from bdsvd_dask.engine.data.dataset import Dataset
from bdsvd_dask.engine.data.stream import Stream
from bdsvd_dask.engine.execution.runtime import Runtime, running
from bdsvd_dask.engine.execution.workers import Task, Threads
from bdsvd_dask.engine.passes.ranks import in_memory
from bdsvd_dask.engine.passes.statistics import column_statistics, gather
from bdsvd_dask.io.matrix import Matrix
from bdsvd_dask.io.samples.roles import donor_column
from bdsvd_dask.method.groups import NONE
from bdsvd_dask.method.hierarchy.tree import module_range
from bdsvd_dask.options import Options, whole_number
from bdsvd_dask.options import fraction as checked_fraction
from bdsvd_dask.pipeline.assemble import assemble
from bdsvd_dask.pipeline.job import LEAST_SAMPLES, Job, make_job, memory_budget
from bdsvd_dask.pipeline.prepare import prepare
from bdsvd_dask.results.result import Result, checked_result, options_of

#: A task holds its subsample as read, as standardized, and in the search's subsets.
_COPIES = 4


@dataclass(frozen=True, eq=False, repr=False)
class Stability:
    """What the refits found. A module's match in a refit is the module most similar to it.

    Attributes
    ----------
    modules : pandas.DataFrame of shape (n_modules, 4)
        `size`; the `mean_jaccard` and `min_jaccard` similarity to its match; and `recovered`, the
        share of refits in which that similarity is above one half.
    variables : pandas.DataFrame of shape (n_features, 3)
        `feature`, `module`, and `stability`: the share of refits in which it is in its module's
        match or, if it has no module, again has none.
    """

    modules: pd.DataFrame
    variables: pd.DataFrame

    def __repr__(self) -> str:
        return (
            f"Stability of the modules (each variable's is in .variables)\n{self.modules.round(2)}"
        )


def stability(
    result: Result,
    X: Any,
    *,
    n_resamples: int = 20,
    fraction: float = 0.8,
    covariates: Any = None,
    donors: Any = None,
    memory_limit: str | float | None = None,
    random_state: int | None = 0,
    progress: bool = False,
) -> Stability:
    """Fit again on random subsets of the samples, with the same options, and compare the modules.

    Subsets are drawn without replacement, because repeated samples would pass for evidence of
    correlation. Each refit is one task if it fits a worker's share of the memory. Otherwise the
    refits take turns, each out of core on all workers. The answer is the same.

    Parameters
    ----------
    result : Result
    X : matrix of shape (n_samples, n_features)
        The data that was fitted.
    n_resamples : int
    fraction : float
        The share of the fitted samples in each subset, or of the donors.
    donors : Series or array of shape (n_samples,), optional
        Draw whole donors, so that a module which rests on one donor shows as unstable. A Series
        is matched by name, and a column of ``.obs`` may be named.
    covariates, memory_limit, random_state, progress
        As in `bdsvd`.

    Returns
    -------
    Stability
    """
    checked_result(result)
    n_resamples = whole_number("n_resamples", n_resamples, 1)
    size = int(checked_fraction("fraction", fraction) * result.n_samples)
    if size < LEAST_SAMPLES:
        raise InputError(
            f"A fraction of {fraction} leaves {size} of {result.n_samples:,} samples, and "
            f"{LEAST_SAMPLES} are needed. Raise it."
        )
    check_covariates(result, covariates)
    rng = generator(random_state)
    similarity, stayed = [], np.zeros(result.n_features)
    with running(progress) as runtime:
        matrix, columns = open_cohort(result, X, memory_budget(memory_limit, runtime.workers))
        check_fitted_data(result, matrix, columns)
        options = options_of(result)
        job = make_job(matrix, options, runtime.workers, covariates, "auto", memory_limit)
        fitted = np.delete(np.arange(matrix.shape[0]), result.preprocessing.dropped_samples)
        if (donors := matched_donors(donors, matrix, _or_empty(job.covariates))) is None:
            _warn_of_donors(matrix, _or_empty(job.covariates))
            subsets: Iterator[Indices] = (
                np.sort(rng.choice(fitted, size, replace=False)) for _ in range(n_resamples)
            )
        else:
            subsets, size = _by_donor(fitted, donors.iloc[fitted], fraction, n_resamples, rng)
        data = _shared_reading(job, runtime, size)
        # Other values would pass for unstable modules. Ranks have the same means whatever they are.
        if options.correlation == "pearson":
            means = column_statistics(data.select(fitted)).moments.mean[columns]
            if model := result.preprocessing._counts:  # whose means are of scaled counts
                means = means * (model.weights > 0)
                same = np.allclose(means / max(means.sum(), 1e-300), model.share, 1e-4, 0)
                means = result.preprocessing.mean if same else np.full(len(means), np.nan)
            check_fitted_values(result, means * (result.preprocessing.scale > 0))
        for modules in _refits(job, data, subsets, n_resamples, size):
            jaccard, in_match = compare_modules(result.modules, modules[columns])
            similarity.append(jaccard)
            stayed += in_match
    table = result.module_table()[["size"]].assign(
        mean_jaccard=np.mean(similarity, axis=0),
        min_jaccard=np.min(similarity, axis=0),
        recovered=(np.array(similarity) > 0.5).mean(axis=0),
    )
    variables = result.to_frame()[["feature", "module"]].assign(stability=stayed / n_resamples)
    return Stability(table, variables)


def compare_modules(fitted: Indices, refitted: Indices) -> tuple[Floats, np.ndarray]:
    """Return each fitted module's best Jaccard similarity, and which variables kept their place."""
    both = (fitted != NONE) & (refitted != NONE)
    (ours, theirs), shared = np.unique([fitted[both], refitted[both]], axis=1, return_counts=True)
    sizes, other_sizes = (np.bincount(labels + 1)[1:] for labels in (fitted, refitted))
    jaccard = shared / (sizes[ours] + other_sizes[theirs] - shared)
    order = np.lexsort((-jaccard, ours))
    best = order[np.unique(ours[order], return_index=True)[1]]
    similarity, match = np.zeros(len(sizes)), np.full(len(sizes) + 1, NONE)
    similarity[ours[best]], match[ours[best]] = jaccard[best], theirs[best]
    return similarity, (refitted == match[fitted]) & (both | (fitted == NONE))


def _by_donor(
    rows: Indices, donors: pd.Series, fraction: float, count: int, rng: np.random.Generator
) -> tuple[Iterator[Indices], int]:
    """Return subsets of the rows that hold whole donors, and the size of the largest."""
    codes, names = pd.factorize(donors)
    sizes, drawn = np.bincount(codes[codes >= 0]), max(1, int(fraction * len(names)))
    draws = [rng.choice(len(names), drawn, replace=False) for _ in range(count)]
    totals = [int(sizes[draw].sum()) for draw in draws]
    if min(totals) < LEAST_SAMPLES:
        raise InputError(
            f"A fraction of {fraction} of the {len(names):,} donors leaves as few as "
            f"{counted(min(totals), 'sample')}, and {LEAST_SAMPLES} are needed. Raise it."
        )
    return (rows[np.isin(codes, draw)] for draw in draws), max(totals)


def _warn_of_donors(matrix: Matrix, covariates: pd.DataFrame) -> None:
    if name := donor_column(covariates) or donor_column(matrix._annotations.samples.read()):
        warn(
            f"Several samples share each value of {name!r}. If those are donors, each subset has "
            f"nearly all of them, and modules look too stable. Pass donors={name!r}."
        )


def _or_empty(table: pd.DataFrame | None) -> pd.DataFrame:
    return pd.DataFrame() if table is None else table


def _task_bytes(job: Job, size: int) -> int:
    """Return what it takes to refit `size` rows as one task."""
    return (
        _COPIES * size * job.matrix.shape[1] * job.dtype.itemsize + job.plan.workload.working_bytes
    )


def _shared_reading(job: Job, runtime: Runtime, size: int) -> Dataset:
    """Return the data; from memory if threads have room for it beside their refits."""
    data = Dataset.over(job.source, runtime, job.plan.workload.budget, job.dtype)
    need = _task_bytes(job, size) + data.shape[0] * data.shape[1] * job.dtype.itemsize
    if runtime.workers.local and need < data.layout.spare_bytes:
        return replace(in_memory(data), stored=True)  # so that the progress bar shows
    return data


def _refits(
    job: Job, data: Dataset, subsets: Iterator[Indices], count: int, size: int
) -> Iterator[Indices]:
    """Yield the modules of each subset of up to `size` rows."""
    runtime, p = data.runtime, data.shape[1]

    def covariates(rows: Indices) -> pd.DataFrame | None:
        return None if job.covariates is None else job.covariates.iloc[rows].reset_index(drop=True)

    if data.source is job.source and _task_bytes(job, size) > data.layout.spare_bytes:
        for rows in runtime.bar("Resampling", count, subsets):
            subsample = take(job.matrix.data, rows)
            yield _modules(subsample, job.options, covariates(rows), data.budget, runtime)
        return
    budget = data.layout.spare_bytes - size * p * job.dtype.itemsize

    def task(rows: Indices) -> Task:
        subset = data.select(rows)
        stream = subset.stream(subset.all_rows(), np.arange(p))
        return Task(_refit, (job.options, covariates(rows), budget), stream)

    yield from data.each("Resampling", map(task, subsets), count)


def _refit(
    stream: Stream, options: Options, covariates: pd.DataFrame | None, budget: int
) -> Indices:
    with ExitStack() as cleanup:
        thread = Threads(1)  # the other cores have refits of their own
        cleanup.callback(thread.close)
        runtime = Runtime(thread, cleanup)
        return _modules(gather(stream).T, options, covariates, budget, runtime)


def _modules(
    X: Any, options: Options, covariates: pd.DataFrame | None, budget: int, runtime: Runtime
) -> Indices:
    with ExitStack() as cleanup:  # scratch files must not pile up over the refits
        job = make_job(X, options, runtime.workers, covariates, "auto", budget)
        prepared = prepare(job, runtime := replace(runtime, cleanup=cleanup))
        partition = job.method.run(prepared, runtime)
        result = assemble(
            job.matrix, replace(options, n_modules=None), prepared, partition, runtime
        )
    if options.n_modules and result.hierarchy:
        fewest, most = module_range(result.hierarchy)  # a subsample may have other blocks
        if most:
            result = result.recut(n_modules=min(max(options.n_modules, fewest), most))
    return result.modules
