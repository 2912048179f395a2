"""Modules that hold together in one group of samples and come apart in another."""

from __future__ import annotations

from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from bdsvd_dask.analysis.chance import benjamini_hochberg
from bdsvd_dask.analysis.cohorts.opening import (
    check_covariates,
    for_cohort,
    open_cohort,
)
from bdsvd_dask.analysis.origin import fingerprint, with_origin
from bdsvd_dask.analysis.scoring.counts import count_scaling
from bdsvd_dask.analysis.scoring.scores import removed_scores
from bdsvd_dask.base.errors import InputError, warn
from bdsvd_dask.base.protocols import Floats, Indices, Mask
from bdsvd_dask.base.wording import counted, first_few
from bdsvd_dask.engine.data.chunks import ChunkSource
from bdsvd_dask.engine.data.dataset import Dataset
from bdsvd_dask.engine.execution.runtime import running
from bdsvd_dask.engine.passes.ranks import rank_in_place, with_whole_columns
from bdsvd_dask.engine.passes.scores import GroupScores
from bdsvd_dask.engine.passes.sweep import sweep
from bdsvd_dask.io.matrix import Matrix
from bdsvd_dask.method.coherence import GroupCoherence, coherence, compare_coherence
from bdsvd_dask.method.groups import NONE
from bdsvd_dask.pipeline.covariates import incomplete_rows, matched_table
from bdsvd_dask.pipeline.job import memory_budget
from bdsvd_dask.results.design import Design
from bdsvd_dask.results.result import Result, checked_result

_LEAST_SAMPLES = 10
_DEPTH = "(depth)"
_STEP_CELLS = 1 << 18
#: If the covariates leave less than this share of a variance, what is left is rounding error.
_NOTHING_LEFT = 1e-8


class _Group(NamedTuple):
    #: Its rows, and (rows, q): what is regressed out of them, as centred, orthonormal columns.
    rows: Indices
    basis: Floats


def differential(
    result: Result,
    X: Any,
    groups: Any,
    *,
    covariates: Any = None,
    memory_limit: str | float | None = None,
) -> pd.DataFrame:
    """Test whether each module holds together more in some groups of samples than in others.

    A module's coherence is the mean rank correlation of its members within a group, each pair
    signed as the fit predicts. So a group's means, variances and extreme values do not count.
    Reads the data once, and once more each for removed components and for the depth of counts.

    Parameters
    ----------
    result : Result
    X : matrix of shape (n_samples, n_variables)
        The fitted data or another cohort. Variables are matched as in `module_scores`.
    groups : Series or array of shape (n_samples,)
        Each sample's group; a Series is matched by name. Samples without a group, and groups of
        fewer than ten, are left out.
    covariates : table of shape (n_samples, n_covariates), optional
        Needed if the fit had any. Regressed out within each group, as are depth and components.
    memory_limit : str or int, optional
        As in `bdsvd`. Members that do not fit are ranked through scratch files.

    Returns
    -------
    pandas.DataFrame
        A row for each module: module, ``coherence_NAME`` for each group, statistic (Welch's F),
        p_value, and q_value (Benjamini and Hochberg's). NaN where fewer than two members vary.
    """
    result, X = for_cohort(checked_result(result), X, covariates)
    k = result.n_modules
    if covariates is None:
        check_covariates(result, covariates)
    with running() as runtime:
        budget = memory_budget(memory_limit, runtime.workers)
        matrix, columns = open_cohort(result, X, budget)
        labels, held = sample_groups(groups, matrix, covariates)
        inside = np.flatnonzero((result.modules != NONE) & (columns != NONE))
        inside = inside[np.argsort(columns[inside])]
        _check_coverage(result, inside)
        found = dict.fromkeys(labels.cat.categories, GroupCoherence(np.empty(0), np.empty(0), 1))
        if k:
            source = ChunkSource(matrix.data)
            data = Dataset.over(source, runtime, budget, np.result_type(matrix.data.dtype, "f4"))
            used, removed = _nuisances(result, data, columns, labels.notna().to_numpy())
            labels = labels[used]
            parts = _groups(labels, held[used].assign(**removed))
            kernel = _Kernel(result.modules[inside], result.weights[inside], k)
            found = _coherences(data.select(used, columns[inside]), parts, kernel)
    sizes = np.bincount(result.modules[inside], minlength=k).clip(2)
    statistic, p_values = compare_coherence(list(found.values()), sizes)
    table = pd.DataFrame(
        {"module": np.arange(k)}
        | {f"coherence_{name}": group.coherence for name, group in found.items()}
        | {"statistic": statistic, "p_value": p_values, "q_value": benjamini_hochberg(p_values)}
    )
    counts = {name: int((labels == name).sum()) for name in found}
    facts = {"trait": labels.name, "groups": counts, "adjusted_for": list(held)}
    return with_origin(table, modules=fingerprint(result), **facts)


def sample_groups(groups: Any, matrix: Matrix, covariates: Any) -> tuple[pd.Series, pd.DataFrame]:
    """Return each sample's group as a category, NaN if it is left out, and its covariates."""
    if isinstance(groups, str):
        raise InputError(f"groups is {groups!r}. Give the column itself, such as obs[{groups!r}].")
    frame = matched_table(groups, matrix, "groups")
    held = pd.DataFrame(index=range(matrix.shape[0]))
    if frame.shape[1] != 1:
        raise InputError(f"groups has {counted(frame.shape[1], 'column')}. Give one.")
    if covariates is not None:
        held = matched_table(covariates, matrix, "covariates")
    labels = frame.iloc[:, 0].convert_dtypes().astype("category").cat.rename_categories(str)
    if unplaced := np.count_nonzero(labels.isna() | incomplete_rows(held)):
        warn(f"Not compared, for want of a group or covariate: {counted(unplaced, 'sample')}.")
    labels = labels.mask(incomplete_rows(held)).cat.remove_unused_categories()
    sizes = labels.value_counts(sort=False)
    small = sizes.index[sizes < _LEAST_SAMPLES]
    if len(sizes) - len(small) < 2:
        raise InputError(
            f"A comparison needs two groups of {_LEAST_SAMPLES} or more samples, and there are "
            f"{len(sizes) - len(small)} among {counted(len(sizes), 'group')}: "
            f"{first_few(sizes.index)}. Join small groups, or cut a measurement into ranges."
        )
    if len(small):
        warn(f"Groups of fewer than {_LEAST_SAMPLES} samples are not compared: {first_few(small)}.")
    is_named = isinstance(groups, pd.DataFrame) or getattr(groups, "name", None) is not None
    return labels.cat.remove_categories(small).rename(labels.name if is_named else None), held


def _check_coverage(result: Result, present: Indices) -> None:
    total = np.count_nonzero(result.modules != NONE)
    if total and not len(present):
        raise InputError("The data has no variable of any module. Use the same kind of name.")
    if len(present) < total:
        warn(f"The data has only {len(present):,} of the {total:,} variables in modules.")


def _nuisances(
    result: Result, data: Dataset, columns: Indices, used: Mask
) -> tuple[Mask, dict[str, Floats]]:
    """Return the usable samples, and their removed components and depths (1, but for counts)."""
    depth: Floats = np.ones(len(used))
    data = replace(data, sparse=data.source.favours_sparse and bool(result.preprocessing._counts))
    if result.preprocessing._counts:
        data = replace(data, scaling=(scaling := count_scaling(result, data, columns)))
        depth = scaling.depth
    used = used & (depth > 0)
    scores = removed_scores(result, data.select(used), columns)
    removed = {f"(component {number})": score for number, score in enumerate(scores.T)}
    return used, removed | {_DEPTH: depth[used]}


def _groups(labels: pd.Series, held: pd.DataFrame) -> dict[str, _Group]:
    groups = {}
    for name in labels.cat.categories:
        rows = np.flatnonzero(labels == name)
        frame = held.iloc[rows]
        # The ranks of common genes rise with the rank of depth, and of rare ones with depth itself.
        both = np.c_[Design.fit(frame, ranked=True).basis(frame), frame[_DEPTH]]
        frame = pd.DataFrame(both).rename(columns=str)
        basis = Design.fit(frame).basis(frame)
        if len(rows) - basis.shape[1] < _LEAST_SAMPLES // 2:
            raise InputError(
                f"Regressing out {counted(basis.shape[1], 'column')} leaves too little of the "
                f"{len(rows):,} samples in the group {name!r}. Leave it out, or regress out less."
            )
        groups[name] = _Group(rows, basis)
    return groups


def _coherences(
    data: Dataset, groups: dict[str, _Group], kernel: _Kernel
) -> dict[str, GroupCoherence]:
    ranks = with_whole_columns(data, partial(_rank_within, list(groups.values())))
    found, stop = {}, 0
    for name, (rows, basis) in groups.items():
        own = ranks.select(slice(stop, stop := stop + len(rows)))
        (sums,) = sweep(own, [kernel], "Comparing groups")
        found[name] = kernel.result(sums, len(rows))._replace(n=len(rows) - basis.shape[1])
    return found


def _rank_within(groups: list[_Group], columns: Floats) -> None:
    """Turn (p, n) values into standardized residual ranks, one group after the other.

    A gap becomes 0, and the other values grow so that products of two columns keep their mean.
    """
    step = max(1, _STEP_CELLS // columns.shape[1])
    for top in range(0, len(columns), step):
        parts = []
        for rows, basis in groups:
            rank_in_place(part := columns[top : top + step, rows].astype(np.float64))
            present = np.count_nonzero(~np.isnan(part), axis=1)[:, None]
            part = np.nan_to_num(part - (present + 1) / 2)
            before = np.vecdot(part, part)[:, None]
            part -= part @ basis @ basis.T
            squares = np.vecdot(part, part)[:, None]
            usable = (squares > _NOTHING_LEFT * before) & (2 * present >= len(rows))
            parts.append(part * len(rows) / np.sqrt(np.where(usable, squares * present, np.inf)))
        columns[top : top + step] = np.hstack(parts)


class _Kernel:
    """A sweep's kernel for each sample's signed sum t of a module, and its sum of squares q."""

    def __init__(self, modules: Indices, weights: Floats, k: int) -> None:
        self.columns, self.width, self._modules = np.arange(len(modules)), 2 * k, modules
        self._signed = GroupScores(self.columns, modules, np.where(weights < 0, -1.0, 1.0), k)
        self._plain = GroupScores(self.columns, modules, np.ones(len(modules)), k)

    def project(self, slab: Floats, part: slice) -> Floats:
        return np.hstack([self._signed.project(slab, part), self._plain.project(slab**2, part)])

    def compare(self, slab: Floats, scores: Floats, part: slice) -> dict[str, Floats]:
        sums: dict[str, Floats] = {"varies": np.abs(slab).sum(axis=0)}
        if part.start == 0:
            t, q = np.split(scores.astype(np.float64), 2, axis=1)
            cross = t**2 - q
            sums["moments"] = np.sum([cross, q, cross**2, cross * q, q**2], axis=1)
        return sums

    def identity(self) -> list[Any]:
        return ["coherence", *self._signed.identity()]

    def result(self, sums: dict[str, Floats], n: int) -> GroupCoherence:
        sizes = np.bincount(self._modules, sums["varies"] > 0, self.width // 2)
        cross, q, cross_cross, cross_q, q_q = sums["moments"] / n
        ratio = cross / np.where(sizes > 1, q, np.nan)
        spread = cross_cross - 2 * ratio * cross_q + ratio**2 * q_q
        value = coherence(cross + sizes, sizes).clip(-1, 1)
        return GroupCoherence(value, spread / (sizes * (sizes - 1)).clip(1) ** 2, n)
