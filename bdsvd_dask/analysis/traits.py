"""Associations between module scores and the samples' traits."""

from __future__ import annotations

import os
from collections.abc import Callable, Iterator
from functools import lru_cache
from typing import Any

import dask.array as da
import numpy as np
import pandas as pd

from bdsvd_dask.analysis.chance import benjamini_hochberg
from bdsvd_dask.analysis.origin import origin, with_origin
from bdsvd_dask.analysis.trait_tests import trait_tests
from bdsvd_dask.base.errors import InputError, warn
from bdsvd_dask.base.protocols import Floats, Indices, Mask
from bdsvd_dask.base.wording import counted, first_few
from bdsvd_dask.io.matrix import as_names, labelled
from bdsvd_dask.io.samples.cleaning import stray_words
from bdsvd_dask.io.samples.dates import as_dates, is_mostly_distinct
from bdsvd_dask.io.samples.table import read_sample_table
from bdsvd_dask.options import CHOICES, choice
from bdsvd_dask.pipeline.covariates import incomplete_rows, matched_table
from bdsvd_dask.results.design import Design

_COLUMNS = {
    "module": np.intp,
    "trait": object,
    "level": object,
    "test": object,
    "n": np.intp,
    "correlation": float,
    "r_squared": float,
    "p_value": float,
}


def trait_associations(
    scores: Any, traits: Any, *, correlation: str = "pearson", covariates: Any = None
) -> pd.DataFrame:
    """Test every module against every trait, on the samples that have both.

    The p-values are those of the t test of a correlation and of one-way analysis of variance.
    They assume independent samples, and normal scores of equal variance or enough samples in
    every level. No trait is adjusted for another.

    Parameters
    ----------
    scores : pandas.DataFrame of shape (n_samples, n_modules)
        From `module_scores`.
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

    Returns
    -------
    pandas.DataFrame
        Columns module, trait, level, test, n, correlation, r_squared, p_value and fdr. `test` is
        "numeric" for a numeric trait. A categorical one has an "overall" row, which has no
        correlation, and a "level" row for each level against the others; `level` is empty in all
        other rows. `fdr` is Benjamini and Hochberg's, among the "level" rows and among the rest.
    """
    by_rank = choice("correlation", correlation, CHOICES["correlation"]) == "spearman"
    known, scores = origin(scores), _checked_scores(scores)
    values = scores.to_numpy(np.float64, na_value=np.nan)
    groups = list(_by_gaps(values))
    held = _held_constant(covariates, scores.index, known.get("regressed_out", []))
    complete, basis_of = ~incomplete_rows(held), _bases(held, by_rank)
    parts = [pd.DataFrame({name: np.empty(0, kind) for name, kind in _COLUMNS.items()})]
    for name, column in _matched(traits, scores.index, "traits").items():
        trait = _testable(str(name), column)
        if trait is None:
            continue
        for modules, scored in groups:
            rows = scored & complete & trait.notna().to_numpy()
            tests = trait_tests(values[rows][:, modules], trait[rows], basis_of(rows), by_rank)
            for level, test, found in tests:
                labels = {"module": modules, "trait": name, "level": level, "test": test}
                parts.append(pd.DataFrame(labels | {"n": rows.sum()} | found))
    table = pd.concat(parts).sort_values("module", kind="stable", ignore_index=True)
    table["module"] = scores.columns[table["module"].to_numpy()]
    families = table["p_value"].groupby(table["test"] == "level")
    table["fdr"] = families.transform(lambda family: benjamini_hochberg(family.to_numpy()))
    tested = table.groupby("trait", sort=False)["p_value"].count()
    if covariates is not None and len(untested := tested.index[tested == 0]):
        warn(
            f"The covariates leave nothing to test of {counted(len(untested), 'trait')}: "
            f"{first_few(untested)}. To test those, fit without the covariates that repeat them."
        )
    return with_origin(table, **known | {"correlation": correlation, "adjusted_for": list(held)})


def _held_constant(covariates: Any, samples: pd.Index, regressed_out: list[str]) -> pd.DataFrame:
    """Return the covariates with a row for each sample; without any, a table of no columns."""
    if covariates is None:
        if regressed_out:
            warn(
                f"The fit regressed {first_few(regressed_out)} out of these scores. Pass the same "
                "covariates= here, or the p-values can be far too small or too large."
            )
        return pd.DataFrame(index=range(len(samples)))
    return _matched(covariates, samples, "covariates")


def _bases(covariates: pd.DataFrame, by_rank: bool) -> Callable[[Mask], Floats]:
    """Return the function that gives the covariates' basis on some samples, of shape (n, q)."""

    @lru_cache(maxsize=2)  # most traits have the same samples
    def basis(mask: bytes) -> Floats:
        frame = covariates[np.frombuffer(mask, bool)]
        return np.empty((len(frame), 0)) if frame.empty else Design.fit(frame, by_rank).basis(frame)

    return lambda rows: basis(rows.tobytes())


def _checked_scores(scores: Any) -> pd.DataFrame:
    try:
        return pd.DataFrame(scores).astype(np.float64)
    except (TypeError, ValueError):
        raise InputError(
            "The scores must be a table of numbers, samples x modules. Pass what module_scores "
            "returns first, and the traits second."
        ) from None


def _by_gaps(values: Floats) -> Iterator[tuple[Indices, np.ndarray]]:
    """Yield modules that have scores for the same samples, with a mask of those samples."""
    groups: dict[bytes, list[int]] = {}
    for module, column in enumerate(values.T):
        groups.setdefault(np.isfinite(column).tobytes(), []).append(module)
    for mask, modules in groups.items():
        yield np.array(modules), np.frombuffer(mask, bool)


def _matched(table: Any, samples: pd.Index, role: str) -> pd.DataFrame:
    named = not samples.equals(pd.RangeIndex(len(samples)))
    matrix = labelled(da.empty((len(samples), 1)), sample_names=samples if named else None)
    if isinstance(table, str | os.PathLike):
        table = read_sample_table(
            table, samples=samples if named else None, strict=role != "traits"
        )
    return matched_table(table, matrix, role)


def _testable(name: str, column: pd.Series) -> pd.Series | None:
    """Return a trait as floats or as a category, or warn of why it cannot be tested."""
    present = column.notna()
    if column.dtype.kind in "mM":
        column = (column - column.min()).dt.total_seconds()
    if column.dtype.kind in "biuf":
        trait, problem = column.astype(np.float64).replace([np.inf, -np.inf], np.nan), ""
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
