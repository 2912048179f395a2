"""How well each module holds together in another cohort."""

from __future__ import annotations

from collections.abc import Iterator
from itertools import chain, islice
from typing import Any

import numpy as np
import pandas as pd

from bdsvd_dask.analysis.chance import generator
from bdsvd_dask.analysis.cohorts.measuring import Measured, measuring
from bdsvd_dask.base.protocols import Floats, Indices
from bdsvd_dask.engine.data.dataset import Dataset
from bdsvd_dask.engine.passes.scores import GroupScores
from bdsvd_dask.engine.passes.sweep import sweep
from bdsvd_dask.method.coherence import coherence
from bdsvd_dask.method.groups import NONE, members
from bdsvd_dask.method.scores import without_self
from bdsvd_dask.options import whole_number
from bdsvd_dask.results.result import Result, checked_result

#: The most variables of one module that enter `z`, which would otherwise mostly measure size.
_MOST_COMPARED = 500
#: What the driver, and each task, holds for one column of one permutation, and for one score.
_BYTES_PER_COLUMN = 48
_BYTES_PER_SCORE = 16
_MEASURES = ("variance_explained", "mean_correlation", "z", "membership_correlation")


def preservation(
    result: Result,
    X: Any,
    *,
    covariates: Any = None,
    missing: str | None = None,
    n_permutations: int = 100,
    memory_limit: str | float | None = None,
    random_state: int | None = 0,
) -> pd.DataFrame:
    """Measure whether the modules' variables still move together in a new cohort.

    The cohort goes through the fit's steps with its own means, scales, covariates and components,
    so a shift between cohorts does not count. A pass serves as many permutations as fit in memory.

    Parameters
    ----------
    result : Result
    X : matrix of shape (n_samples, n_variables)
        Samples that were not fitted. Variables are matched as in `module_scores`.
    covariates : table of shape (n_samples, n_covariates), optional
        Needed if the fit had covariates. They may be other ones, such as this cohort's batches.
    missing : str, optional
        As in `bdsvd`; by default as in the fit.
    n_permutations : int
        Random sets of variables to compare each module with.
    memory_limit, random_state
        As in `bdsvd`.

    Returns
    -------
    pandas.DataFrame of shape (n_modules, 6)
        `size`; `present`, how many of those vary in the cohort; `variance_explained` by the fitted
        weights; `mean_correlation` of all pairs, each signed as the weights predict; `z`, by how
        many standard deviations that exceeds random sets of the cohort's variables; and
        `membership_correlation`, between fitted and new memberships. NaN with too few variables.

    Examples
    --------
    Two of three modules hold in the second cohort:

    >>> import numpy as np
    >>> from bdsvd_dask import analysis, bdsvd, study
    >>> X, _ = study.simulate("c", n=300, p=30, n_blocks=3, shuffle=False)
    >>> first, second = X[:150], X[150:]
    >>> second[:, 20:] = np.random.default_rng(0).normal(size=(150, 10))
    >>> (analysis.preservation(bdsvd(first), second)["z"] > 2).tolist()
    [True, True, False]
    """
    checked_result(result)
    n_permutations = whole_number("n_permutations", n_permutations, 10)
    rng = generator(random_state)
    table = result.module_table()[["size"]].assign(present=0, **dict.fromkeys(_MEASURES, np.nan))
    if not result.n_modules:
        return table
    with measuring(result, X, covariates, memory_limit, new_cohort=True, missing=missing) as cohort:
        groups = [group[cohort.columns[group] != NONE] for group in members(result.modules)]
        table["present"] = sizes = np.array([len(group) for group in groups])
        if (sizes > 1).any():
            groups = [group for group in groups if len(group) > 1]
            table.loc[sizes > 1, list(_MEASURES)] = _measure(
                result, cohort, groups, n_permutations, rng
            )
    return table


def _measure(
    result: Result,
    cohort: Measured,
    groups: list[Indices],
    n_permutations: int,
    rng: np.random.Generator,
) -> Floats:
    """Return `_MEASURES` as the columns of an array with a row for each group."""
    variables, labels, k = np.concatenate(groups), _labels(groups), len(groups)
    columns, weights = cohort.columns[variables], result.weights[variables]
    samples = [rng.permutation(group)[:_MOST_COMPARED] for group in groups]
    compared, compared_labels = np.concatenate(samples), _labels(samples)

    def signed_sums(columns: Indices, variables: Indices, labels: Indices) -> GroupScores:
        signs = np.where(result.weights[variables] < 0, -1, 1)
        return GroupScores(columns, labels, signs / cohort.lengths[columns], k)

    def by_permutation() -> Iterator[GroupScores]:
        pool = cohort.columns[cohort.columns != NONE]
        for _ in range(n_permutations):
            draw = rng.choice(pool, len(compared), replace=False)
            yield signed_sums(draw, compared, compared_labels)

    scores = GroupScores(columns, labels, weights, k)
    real = [
        scores,
        signed_sums(columns, variables, labels),
        signed_sums(cohort.columns[compared], compared, compared_labels),
    ]
    outcomes = _swept(cohort.data, chain(real, by_permutation()), len(compared), k)
    _, first_sums = next(outcomes)
    variance, cross = scores.variances(first_sums), scores.products(first_sums)
    signed, observed, *by_chance = (kernel.variances(sums) for kernel, sums in outcomes)

    lengths, sizes = cohort.lengths[columns], np.bincount(labels)
    explained = np.bincount(labels, cross**2) / variance / np.bincount(labels, lengths**2)
    membership, _ = without_self(cross / lengths, weights * lengths, variance[labels])
    agreement = _correlations(result.membership[variables], membership, labels)
    spread = np.std(by_chance, axis=0, ddof=1)
    # A module that holds every variable has no other set to be compared with.
    spread[spread <= 1e-5 * np.abs(observed)] = np.nan
    z = (observed - np.mean(by_chance, axis=0)) / spread
    return np.column_stack([explained, coherence(signed, sizes), z, agreement])


def _swept(
    data: Dataset, kernels: Iterator[GroupScores], columns: int, width: int
) -> Iterator[tuple[GroupScores, dict[str, Floats]]]:
    """Yield each kernel with its sums, from as few passes as the memory allows."""
    kernel_bytes = columns * _BYTES_PER_COLUMN * (1 + data.layout.per_machine)
    # A sweep may hold all scores of a batch, and cannot do with fewer rows than a band has.
    rows = max(band.rows.stop - band.rows.start for band in data.row_ranges(1, task_bytes=1))
    kernel_bytes += rows * width * _BYTES_PER_SCORE * (1 + data.layout.per_machine)
    while batch := list(islice(kernels, max(1, data.budget // 2 // kernel_bytes))):
        yield from zip(batch, sweep(data, batch, "Permuting"), strict=True)


def _labels(groups: list[Indices]) -> Indices:
    return np.repeat(np.arange(len(groups)), [len(group) for group in groups])


def _correlations(first: Floats, second: Floats, labels: Indices) -> Floats:
    """Correlate two values of the variables within each group of three or more."""
    sizes = np.bincount(labels)
    a, b = (values - (np.bincount(labels, values) / sizes)[labels] for values in (first, second))
    spread = np.sqrt(np.bincount(labels, a * a) * np.bincount(labels, b * b))
    return np.bincount(labels, a * b) / np.where((sizes > 2) & (spread > 1e-12), spread, np.nan)
