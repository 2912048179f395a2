"""Modules that hold together in one group of samples and come apart in another."""

from __future__ import annotations

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import special

from bdsvd_dask.analysis.chance import benjamini_hochberg
from bdsvd_dask.analysis.cohorts.group_coherence import (
    Group,
    equal_depths,
    group_coherences,
)
from bdsvd_dask.analysis.cohorts.opening import check_covariates, for_cohort, open_cohort
from bdsvd_dask.analysis.origin import fingerprint, with_origin
from bdsvd_dask.analysis.samples.donors import DonorTests, centred_within
from bdsvd_dask.analysis.samples.linear import orthonormal
from bdsvd_dask.analysis.samples.tables import (
    Scores,
    covariate_basis,
    matched_donors,
    one_column,
    same_groups,
    warn_of_donors,
)
from bdsvd_dask.analysis.scoring.counts import count_scaling
from bdsvd_dask.analysis.scoring.scores import removed_scores
from bdsvd_dask.base.errors import InputError, warn
from bdsvd_dask.base.protocols import Floats, Indices, Mask
from bdsvd_dask.base.wording import counted, first_few
from bdsvd_dask.chunked import lazy
from bdsvd_dask.engine.data.chunks import ChunkSource
from bdsvd_dask.engine.data.dataset import Dataset
from bdsvd_dask.engine.data.regressors import Basis
from bdsvd_dask.engine.execution.runtime import running
from bdsvd_dask.engine.passes.group_sums import count_nonzero
from bdsvd_dask.io.matrix import Matrix
from bdsvd_dask.io.samples.cleaning import cleaned
from bdsvd_dask.method.coherence import GroupCoherence, compare_coherence
from bdsvd_dask.method.groups import NONE
from bdsvd_dask.pipeline.covariates import incomplete_rows, matched_table
from bdsvd_dask.pipeline.job import memory_budget
from bdsvd_dask.results.result import Result, checked_result

_LEAST_SAMPLES = 10
#: With this many samples of a typical donor in a group, coherence is measured within donors.
_MANY_OF_A_DONOR = 5
#: Of so many variables, the typical one may be seen this much more often in one group than another.
_PROBED, _UNEQUAL_DETECTION = 512, 1.15


class Comparison(NamedTuple):
    """Who is compared. Each part has a row for each sample."""

    #: A category, NaN for those that are left out.
    labels: pd.Series
    covariates: pd.DataFrame
    donors: pd.Series | None


def differential(
    result: Result,
    X: Any,
    groups: Any,
    *,
    covariates: Any = None,
    donors: Any = None,
    memory_limit: str | float | None = None,
) -> pd.DataFrame:
    """Test whether each module holds together more in some groups of samples than in others.

    A module's coherence is the mean rank correlation of its members within a group, each pair
    signed as the fit predicts. So a group's means, variances and extreme values do not count.
    Raw counts are first thinned to the depth of the shallowest group, as fewer reads are noisier.
    Reads the data once, and once more each for removed components and for the depth of counts.

    Parameters
    ----------
    result : Result
    X : matrix of shape (n_samples, n_variables)
        The fitted data or another cohort. Variables are matched as in `module_scores`.
    groups : Series or array of shape (n_samples,)
        Each sample's group; a Series is matched by name, and a column of ``.obs`` may be named.
        Samples without a group, and groups of fewer than ten, are left out.
    covariates : table of shape (n_samples, n_covariates), optional
        Needed if the fit had any. Regressed out within each group, as are depth and components.
    donors : Series or array of shape (n_samples,), optional
        Given like `groups`. A difference must then also hold from donor to donor, or within donors
        if they are in several groups. With five or more samples each, their means are taken out.
    memory_limit : str or int, optional
        As in `bdsvd`. Members that do not fit are ranked through scratch files. A few numbers for
        each donor and module come on top.

    Returns
    -------
    pandas.DataFrame
        A row for each module: module, ``coherence_NAME`` for each group, statistic (Welch's F; with
        `donors`, the large-sample F of the p-value), p_value, and q_value (Benjamini and
        Hochberg's). NaN where fewer than two members vary.
    """
    result, X = for_cohort(checked_result(result), X, covariates)
    k = result.n_modules
    if covariates is None:
        check_covariates(result, covariates)
    with running() as runtime:
        budget = memory_budget(memory_limit, runtime.workers)
        matrix, columns = open_cohort(result, X, budget)
        design = comparison(groups, matrix, covariates, donors)
        inside = np.flatnonzero((result.modules != NONE) & (columns != NONE))
        inside = inside[np.argsort(columns[inside])]
        _check_coverage(result, inside)
        labels, names = design.labels, design.labels.cat.categories
        nothing: Floats = np.empty(0)
        found = [(GroupCoherence(nothing, nothing, 1), nothing)] * len(names)
        if k:
            source = ChunkSource(matrix.data)
            data = Dataset.over(source, runtime, budget, np.result_type(matrix.data.dtype, "f4"))
            used, depth, removed = _nuisances(result, data, columns, labels.notna().to_numpy())
            labels, donors = labels[used], None if design.donors is None else design.donors[used]
            parts = _groups(labels, design.covariates[used].assign(**removed), donors, depth)
            modules, weights = result.modules[inside], result.weights[inside]
            found = group_coherences(data.select(used, columns[inside]), parts, modules, weights, k)
    sizes = np.bincount(result.modules[inside], minlength=k).clip(2)
    statistic, p_values = compare_coherence([whole for whole, _ in found], sizes)
    if k and donors is not None:
        # The test of samples stays as a bound, for its margin against small biases.
        p_values = np.maximum(p_values, _across_donors([own for _, own in found], labels, donors))
        statistic = special.chdtri(len(names) - 1, p_values) / (len(names) - 1)
    q_values = benjamini_hochberg(p_values)
    if not result.options.get("counts") and (q_values < 0.05).any():
        _warn_of_depth(matrix, design.labels, budget)
    table = pd.DataFrame(
        {"module": np.arange(k)}
        | {f"coherence_{name}": own.coherence for name, (own, _) in zip(names, found, strict=True)}
        | {"statistic": statistic, "p_value": p_values, "q_value": q_values}
    )
    counts = {name: int((labels == name).sum()) for name in names}
    facts = {"trait": labels.name, "groups": counts, "adjusted_for": list(design.covariates)}
    facts |= {"donors": donors is not None, "thinned": bool(result.options.get("counts"))}
    return with_origin(table, modules=fingerprint(result), **facts)


def comparison(groups: Any, matrix: Matrix, covariates: Any, donors: Any) -> Comparison:
    """Match the groups, covariates and donors to the samples, and refuse what will not do."""
    held = pd.DataFrame(index=range(matrix.shape[0]))
    if covariates is not None:
        held = matched_table(covariates, matrix, "covariates")
    column = one_column(groups, matrix, "groups")
    frame, doubts = cleaned(column.to_frame("groups" if column.name is None else column.name))
    for message in doubts:
        warn(message)
    if (donors := matched_donors(donors, matrix, held)) is None:
        warn_of_donors(frame, held, matrix)
    labels = frame.iloc[:, 0].convert_dtypes().astype("category").cat.rename_categories(str)
    if unplaced := np.count_nonzero(labels.isna() | incomplete_rows(held)):
        warn(f"Not compared, for want of a group or covariate: {counted(unplaced, 'sample')}.")
    unusable = incomplete_rows(held) | (donors is not None and donors.isna().to_numpy())
    labels = labels.mask(unusable).cat.remove_unused_categories()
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
    return Comparison(labels.cat.remove_categories(small).rename(column.name), held, donors)


def _check_coverage(result: Result, present: Indices) -> None:
    total = np.count_nonzero(result.modules != NONE)
    if total and not len(present):
        raise InputError("The data has no variable of any module. Use the same kind of name.")
    if len(present) < total:
        warn(f"The data has only {len(present):,} of the {total:,} variables in modules.")


def _nuisances(
    result: Result, data: Dataset, columns: Indices, used: Mask
) -> tuple[Mask, Floats | None, dict[str, Floats]]:
    """Return the usable samples, their depths if they are counts, and their removed components."""
    depth = None
    data = replace(data, sparse=data.source.favours_sparse and bool(result.preprocessing._counts))
    if result.preprocessing._counts:
        data = replace(data, scaling=(scaling := count_scaling(result, data, columns)))
        used = used & (scaling.depth > 0)
        depth = scaling.depth[used]
    scores = removed_scores(result, data.select(used), columns)
    return used, depth, {f"(component {number})": score for number, score in enumerate(scores.T)}


def _groups(
    labels: pd.Series, held: pd.DataFrame, donors: pd.Series | None, depth: Floats | None
) -> list[Group]:
    members = [np.flatnonzero(labels == name) for name in labels.cat.categories]
    for name, rows in zip(labels.cat.categories, members, strict=True):
        _check_size(name, len(rows), 0)
    codes = [np.zeros(len(rows), np.intp) for rows in members]
    within = False
    if donors is not None:
        codes = [pd.factorize(donors.iloc[rows])[0] for rows in members]
        within = all(np.median(np.bincount(own)) >= _MANY_OF_A_DONOR for own in codes)
        if same := [name for name, column in held.items() if same_groups(column, donors)]:
            within, held = True, held.drop(columns=same)
    targets = None if depth is None else equal_depths([depth[rows] for rows in members])
    groups = []
    for number, (name, rows) in enumerate(zip(labels.cat.categories, members, strict=True)):
        frame, thinning = held.iloc[rows], None
        if depth is not None and targets:
            frame = frame.assign(**{"(depth)": targets[number]})
            thinning = np.minimum(targets[number] / depth[rows], 1)
        basis = covariate_basis(frame, by_rank=True)
        if targets:  # ranks of common genes rise with the rank of depth, of rare ones with depth
            basis = basis.followed_by(targets[number][:, None])
            basis = basis.mapped(*basis.whitening())
        if within:
            dense = basis.to_dense()
            basis = Basis.of(orthonormal(centred_within(dense, codes[number]), np.abs(dense)))
        _check_size(name, len(rows), basis.width + within * codes[number].max())
        groups.append(Group(rows, basis, codes[number], within, thinning))
    return groups


def _check_size(name: str, n: int, regressors: int) -> None:
    if n - regressors < _LEAST_SAMPLES // 2:
        raise InputError(
            f"Regressing out {counted(regressors, 'column')} leaves too little of the {n:,} usable "
            f"samples in the group {name!r}. Leave it out, or regress out less."
        )


def _across_donors(estimates: list[Floats], labels: pd.Series, donors: pd.Series) -> Floats:
    """Test the groups as a trait of each donor's own estimates, and return the p-values."""
    owners = np.concatenate([donors[labels == name].unique() for name in labels.cat.categories])
    groups = pd.Series(np.arange(len(estimates)).repeat([*map(len, estimates)]), dtype="category")
    scores = Scores.of(np.vstack(estimates))
    p_values = np.full(len(scores.columns), np.nan)
    for columns, rows in scores.by_gaps():
        if rows.any():
            no_covariates, codes = np.empty((rows.sum(), 0)), pd.factorize(owners[rows])[0]
            tests = DonorTests(scores.part(rows, columns), no_covariates, codes, by_rank=False)
            p_values[columns] = next(tests.of(groups[rows]))[2]["p_value"]
    if np.isnan(p_values).all():
        warn(f"The groups cannot be compared across only {counted(donors.nunique(), 'donor')}.")
    return p_values


def _warn_of_depth(matrix: Matrix, labels: pd.Series, budget: int) -> None:
    """Normalised values cannot be thinned, but their zeros still show a difference in depth."""
    probed = np.arange(0, p := matrix.shape[1], -(-p // _PROBED))
    codes = labels.cat.codes.to_numpy(np.intp)
    seen = count_nonzero(lazy.take(matrix.data, columns=probed), codes, budget)
    shares = seen / np.bincount(codes[codes >= 0])[:, None]
    shares = shares[:, (shares.mean(axis=0) > 0.02) & (shares.mean(axis=0) < 0.98)]
    if 10 * shares.shape[1] < len(probed):
        return
    typical = np.median(shares / shares.mean(axis=0), axis=1)
    if typical.max() > _UNEQUAL_DETECTION * typical.min():
        low, high = labels.cat.categories[[typical.argmin(), typical.argmax()]]
        warn(
            f"The group {low!r} has more zeros than {high!r} in most variables. If it has fewer "
            "reads, that alone makes its modules less coherent. Give raw counts with counts=True "
            "(--counts), which compares the groups at equal depth."
        )
