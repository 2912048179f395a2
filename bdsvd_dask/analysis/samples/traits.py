"""Associations between scores and the samples' traits."""

from __future__ import annotations

import shlex
from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

from bdsvd_dask.analysis.chance import benjamini_hochberg
from bdsvd_dask.analysis.origin import with_origin
from bdsvd_dask.analysis.samples.donors import BETWEEN, DonorTests
from bdsvd_dask.analysis.samples.linear import IndependentTests, Outcome
from bdsvd_dask.analysis.samples.tables import (
    Scores,
    covariate_basis,
    matched_donors,
    same_groups,
    warn_of_donors,
)
from bdsvd_dask.base.errors import InputError, warn
from bdsvd_dask.base.protocols import Indices, Mask
from bdsvd_dask.base.wording import counted, first_few
from bdsvd_dask.chunked.lazy import cut
from bdsvd_dask.io.matrix import as_names
from bdsvd_dask.io.samples import roles
from bdsvd_dask.io.samples.cleaning import stray_words
from bdsvd_dask.io.samples.dates import as_dates, is_mostly_distinct
from bdsvd_dask.options import CHOICES, choice
from bdsvd_dask.pipeline.covariates import incomplete_rows

#: Numbers may be labels if, as groups, they explain this much more of a score than as a line does.
_MISSED_SHARE, _MISSED_P_VALUE = 0.2, 1e-5
_STEP_CELLS, _LEAST_STEP = 1 << 20, 8
_COLUMNS = {
    "score": np.intp,
    "trait": object,
    "level": object,
    "test": object,
    "n": np.intp,
    "correlation": float,
    "r_squared": float,
    "p_value": float,
}


def trait_associations(
    scores: Any,
    traits: Any,
    *,
    correlation: str = "pearson",
    covariates: Any = None,
    donors: Any = None,
) -> pd.DataFrame:
    """Test every score against every trait, on the samples that have both.

    The p-values are those of the t test of a correlation and of one-way analysis of variance.
    They assume independent samples or `donors`, and normal scores of equal variance or enough
    samples in every level. No trait is adjusted for another.

    Parameters
    ----------
    scores : pandas.DataFrame of shape (n_samples, n_scores)
        From `module_scores` or `program_scores`.
    traits : table of shape (n_rows, n_traits), or the path of one
        Rows are matched by name if both sides have names; either may have samples that the other
        lacks. `read_sample_table` has options for files, such as codes for missing values.
        Give numbered categories as text or as a pandas category. A column that cannot be
        tested is left out with a warning.
    correlation : {"pearson", "spearman"}
        "spearman" tests ranks, which outliers cannot dominate.
    covariates : table of shape (n_rows, n_covariates), or the path of one, optional
        To hold constant, matched like `traits`; pass those of the fit, if it had any. The tests
        are then of partial correlations, on the samples that have all covariates.
    donors : a column of `traits`, or Series or array of shape (n_samples,), optional
        Who gave each sample or cell. A trait of the donor is then tested on the donors' mean
        scores. One that varies within donors is tested there, as by the paired t test.
        `traits` and `covariates` may then be indexed by donor instead.

    Returns
    -------
    pandas.DataFrame
        Columns module (or program), trait, level, test, n, correlation, r_squared, p_value and fdr.
        `test` is "numeric" for a numeric trait. A categorical one has an "overall" row, which has
        no correlation, and a "level" row for each level against the others; `level` is empty in all
        other rows. `fdr` is Benjamini and Hochberg's, among the "level" rows and among the rest.
        With `donors`, `n` counts those, and `compared` is "between donors" or "within donors".

    Examples
    --------
    >>> from bdsvd_dask import analysis, bdsvd, study
    >>> X, _ = study.simulate("c", n=300, p=30, n_blocks=3, shuffle=False)
    >>> result = bdsvd(X)
    >>> X[:150, :10] += 1  # the first group is higher in the first 150 samples
    >>> scores = analysis.module_scores(result, X)
    >>> table = analysis.trait_associations(scores, {"treated": [1] * 150 + [0] * 150})
    >>> table.loc[table["fdr"] < 0.001, "module"].tolist()
    [0]
    """
    by_rank = choice("correlation", correlation, CHOICES["correlation"]) == "spearman"
    given = Scores.of(scores)
    traits, covariates = (given.from_donors(table, donors) for table in (traits, covariates))
    held, frame = given.table(covariates, "covariates"), given.table(traits, "traits")
    if (donors := matched_donors(donors, given.samples, frame, held)) is None:
        warn_of_donors(frame, held, given.samples)
    else:
        frame = frame[[name for name in frame if not _names_donors(frame[name], donors)]]
    held, problem = given.held_constant(held, donors)
    for time, event in roles.follow_up_columns(frame):
        warn(
            f"The trait {time!r} looks like a time that {event!r} marks as censored or not. Its "
            "correlations say nothing about risk. Test it with analysis.survival "
            f"(--survival {shlex.join([time, event])})."
        )
    testable = {name: _testable(str(name), column) for name, column in frame.items()}
    usable = {str(name): trait for name, trait in testable.items() if trait is not None}

    columns = _COLUMNS | ({} if donors is None else {"compared": object})
    parts = [pd.DataFrame({name: np.empty(0, kind) for name, kind in columns.items()})]
    table = pd.concat([*parts, *_tests(given, usable, held, donors, by_rank)], ignore_index=True)
    places = table["trait"].map({name: place for place, name in enumerate(usable)})
    table = table.iloc[np.lexsort((places.to_numpy(int), table["score"]))].reset_index(drop=True)
    table.insert(0, given.kind, given.columns[table.pop("score").to_numpy()])
    if problem and (between := table["compared"] == BETWEEN).any():
        table.loc[between, ["correlation", "r_squared", "p_value"]] = np.nan
        warn(problem)
    else:
        _warn_of_untested(table, bool(held.shape[1]), donors is not None)
    families = table["p_value"].groupby(table["test"] == "level")
    fdr = families.transform(lambda family: benjamini_hochberg(family.to_numpy()))
    table.insert(len(_COLUMNS), "fdr", fdr)
    facts = {"correlation": correlation, "adjusted_for": list(held), "donors": donors is not None}
    return with_origin(table, **given.origin | facts)


def _tests(
    scores: Scores,
    traits: dict[str, pd.Series],
    held: pd.DataFrame,
    donors: pd.Series | None,
    by_rank: bool,
) -> Iterator[pd.DataFrame]:
    """Yield the rows of each test. The scores are prepared once for each pattern of gaps."""
    complete = ~incomplete_rows(held) & (donors is None or donors.notna().to_numpy())
    alike: dict[bytes, list[str]] = {}
    for name, trait in traits.items():
        alike.setdefault((complete & trait.notna().to_numpy()).tobytes(), []).append(name)
    doubted = set()
    for columns, scored in scores.by_gaps():
        for mask, names in alike.items():
            rows: Mask = scored & np.frombuffer(mask, bool)
            own = {name: traits[name][rows].rename(name) for name in names}
            named = {name for name in names if roles.is_named_as_labels(own[name])}
            numbered = {name for name in names if roles.is_numbering(own[name])}
            for some, tests in _prepared(scores, rows, columns, held, donors, by_rank):
                for name, trait in own.items():
                    for level, test, found in (outcomes := list(tests.of(trait))):
                        labels = {"score": some, "trait": name, "level": level, "test": test}
                        yield pd.DataFrame(labels | found)
                    if name not in doubted and (
                        name in named
                        or (name in numbered and _line_misses(trait, outcomes[0][2], tests))
                    ):
                        doubted.add(name)
                        warn(roles.labels_warning("trait", name))


def _prepared(
    scores: Scores,
    rows: Mask,
    columns: Indices,
    held: pd.DataFrame,
    donors: pd.Series | None,
    by_rank: bool,
) -> Iterator[tuple[Indices, IndependentTests | DonorTests]]:
    """Yield some of the scores with their tests; a few at a time where those copy them."""
    basis = covariate_basis(held[rows], by_rank)
    if donors is not None and rows.any():
        codes = pd.factorize(donors[rows])[0]
        yield columns, DonorTests(scores.part(rows, columns), basis.to_dense(), codes, by_rank)
        return
    for some in cut(len(columns), max(_LEAST_STEP, _STEP_CELLS // max(len(rows), 1))):
        yield columns[some], IndependentTests(scores.part(rows, columns[some]), basis, by_rank)


def _line_misses(trait: pd.Series, line: Outcome, tests: IndependentTests | DonorTests) -> bool:
    """Whether scores differ between a trait's values in a way that a line misses."""
    *_, groups = next(tests.of(trait.astype("category")))
    missed = groups["r_squared"] > _MISSED_SHARE + 2 * line["r_squared"]
    return bool((missed & (groups["p_value"] * len(missed) < _MISSED_P_VALUE)).any())


def _names_donors(column: pd.Series, donors: pd.Series) -> bool:
    if donors.name is None:  # given as an array, which may be one of the columns
        return np.array_equal(column.to_numpy(), donors.to_numpy())
    return column.name == donors.name and same_groups(column, donors)


def _warn_of_untested(table: pd.DataFrame, has_covariates: bool, has_donors: bool) -> None:
    tested = table.groupby("trait", sort=False)["p_value"].count()
    if not len(untested := tested.index[tested == 0]):
        return
    traits = f"{counted(len(untested), 'trait')}: {first_few(untested)}"
    if has_donors:
        causes = "are too few, or alike after the covariates," if has_covariates else "are too few"
        warn(
            f"The donors {causes} to test {traits}. A comparison between them needs three or more."
        )
    elif has_covariates:
        warn(
            f"The covariates leave nothing to test of {traits}. If one of them names the donors, "
            "pass it as donors (--donors). Else fit without the covariates that repeat them."
        )


def _testable(name: str, column: pd.Series) -> pd.Series | None:
    """Return a trait as floats or as a category, or warn of why it cannot be tested."""
    present = column.notna()
    if column.dtype.kind in "mM":
        column = (column - column.min()).dt.total_seconds()
    if column.dtype.kind in "biuf":
        trait, problem = column.astype(np.float64), ""
        if infinite := np.isinf(trait).sum():
            warn(
                f"The trait {name!r} is infinite in {counted(infinite, 'sample')}, which its tests "
                "leave out. If that comes from the logarithm of 0, add a small number first."
            )
            trait = trait.mask(np.isinf(trait))
    else:
        text = pd.Series(as_names(column)).str.strip().where(present).replace("", None)
        order = as_names(column.cat.categories if column.dtype == "category" else ())
        levels = dict.fromkeys([*map(str.strip, order), *sorted(text.dropna().unique())])
        trait = text.astype(pd.CategoricalDtype(list(levels)))
        problem = ""
        if not len(order) and (words := stray_words(text.dropna().unique())):
            problem = (
                f"it mixes numbers with {first_few(words, 3)}. Empty those, declare them in "
                "missing_values (--sample-missing-values), or make it a category"
            )
        elif is_mostly_distinct(trait):
            problem = "most of its values differ, as names do. Group them, or give numbers"
            try:
                if (dates := as_dates(text)) is not None:
                    return _testable(name, dates)
            except InputError as error:
                problem = str(error)
    if trait.nunique() < 2:
        problem = "it has fewer than two different values among these samples"
    if problem:
        warn(f"The trait {name!r} is left out: {problem}.")
    return None if problem else trait
