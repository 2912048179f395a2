"""Cox's proportional hazards test of each score against censored times."""

from __future__ import annotations

import re
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from bdsvd_dask.analysis.chance import benjamini_hochberg
from bdsvd_dask.analysis.origin import with_origin
from bdsvd_dask.analysis.samples.cox import CoxModel
from bdsvd_dask.analysis.samples.donors import constant_within, donor_means
from bdsvd_dask.analysis.samples.linear import orthonormal
from bdsvd_dask.analysis.samples.tables import (
    Scores,
    covariate_basis,
    matched_donors,
    one_column,
    warn_of_donors,
)
from bdsvd_dask.base.errors import InputError, warn
from bdsvd_dask.base.protocols import Floats, Indices
from bdsvd_dask.base.wording import counted, first_few
from bdsvd_dask.io.samples.cleaning import cleaned
from bdsvd_dask.pipeline.covariates import incomplete_rows

_HAPPENED = re.compile(r"1(?:\.0+|:.*)?|true|yes|y|dead|deceased|died|death|event|relapsed?")
_CENSORED = re.compile(r"0(?:\.0+|:.*)?|false|no|n|alive|living|censored|no event")
_NORMAL_975 = 1.959964


def survival(
    scores: Any, time: Any, event: Any, *, covariates: Any = None, donors: Any = None
) -> pd.DataFrame:
    """Test whether each score goes with the risk of an event, such as death, by Cox regression.

    Each score has a model of its own, with Efron's rule for tied times and Wald's test. The model
    assumes that a score multiplies the risk by the same factor at all times.

    Parameters
    ----------
    scores : pandas.DataFrame of shape (n_samples, n_scores)
        From `module_scores` or `program_scores`.
    time : Series or array of shape (n_samples,)
        Until the event, or until the last follow-up without it. A Series is matched by name, and
        samples with a gap are left out.
    event : Series or array of shape (n_samples,)
        1, True or "dead" if it happened; 0, False or "alive" if the time is censored.
    covariates : table of shape (n_rows, n_covariates), or the path of one, optional
        Further terms of each model, such as age and stage.
    donors : Series or array of shape (n_samples,), or a column of `covariates`, optional
        Each donor then counts once, with its mean score. The other arguments may then be indexed
        by donor instead.

    Returns
    -------
    pandas.DataFrame
        A row for each score: module (or program); n and events; hazard_ratio for one standard
        deviation of the score, with its 95% interval from lower to upper; coefficient, the log
        hazard ratio for one unit; z, p_value, and fdr (Benjamini and Hochberg's).
    """
    given = Scores.of(scores)
    time, event, covariates = (given.from_donors(t, donors) for t in (time, event, covariates))
    held = given.table(covariates, "covariates")
    times = one_column(time, given.samples, "times")
    events = one_column(event, given.samples, "events")
    outcome = pd.DataFrame({"time": _durations(times), "event": _indicators(events)})
    if (donors := matched_donors(donors, given.samples, held)) is None:
        warn_of_donors(outcome, held, given.samples)
        _warn_of_repeats(outcome)
    held, problem = given.held_constant(held, donors)
    if problem:
        raise InputError(problem)
    known = ~incomplete_rows(outcome) & ~incomplete_rows(held)
    known &= donors is None or donors.notna().to_numpy()
    if (count := outcome["event"][known].sum()) < 2:
        raise InputError(
            f"The {counted(known.sum(), 'complete sample')} have {counted(count, 'event')}, which "
            "is too few for a test. Check that 1 marks an event, and the gaps in the covariates."
        )

    n, count, spread, coefficient, z = np.full((5, len(given.columns)), np.nan)
    for columns, scored in given.by_gaps():
        rows = known & scored
        values, own = given.part(rows, columns), outcome[rows]
        basis = covariate_basis(held[rows]).to_dense()
        if donors is not None and rows.any():
            values, basis, own = _by_donor(values, basis, own, donors[rows])
        n[columns], count[columns] = len(own), own["event"].sum()
        if own["event"].any():
            model = CoxModel(own["time"].to_numpy(), own["event"].to_numpy(bool), basis)
            spread[columns] = values.std(axis=0, ddof=min(1, len(own) - 1))
            coefficient[columns], z[columns] = np.transpose([*map(model.test, values.T)])
    if len(z) and np.isnan(z).all():
        warn("No score could be tested against survival: none varies beyond the covariates.")
    with np.errstate(invalid="ignore", over="ignore", divide="ignore"):
        ratio, margin = coefficient * spread, _NORMAL_975 * np.abs(coefficient * spread / z)
        ratios = np.exp([ratio, ratio - margin, ratio + margin])
    p_values = 2 * special.ndtr(-np.abs(z))
    table = pd.DataFrame(
        {given.kind: given.columns, "n": n.astype(int), "events": count.astype(int)}
        | dict(zip(("hazard_ratio", "lower", "upper"), ratios, strict=True))
        | {"coefficient": coefficient, "z": z, "p_value": p_values}
        | {"fdr": benjamini_hochberg(p_values)}
    )
    facts = {"time": times.name, "adjusted_for": list(held), "donors": donors is not None}
    return with_origin(table, **given.origin | facts)


def _by_donor(
    scores: Floats, basis: Floats, outcome: pd.DataFrame, donors: pd.Series
) -> tuple[Floats, Floats, pd.DataFrame]:
    codes: Indices = pd.factorize(donors)[0]
    parts = {name: constant_within(column, codes) for name, column in outcome.items()}
    if len(mixed := donors.unique()[~(parts["time"][0] & parts["event"][0])]):
        raise InputError(
            f"The samples of a donor differ in their time or event, for {first_few(mixed)}. Count "
            "each donor's time from one start, or keep one sample of each."
        )
    means, covariates = donor_means(scores, basis, codes)
    first = pd.DataFrame({name: values for name, (_, values) in parts.items()})
    return means, orthonormal(covariates - covariates.mean(axis=0)), first


def _warn_of_repeats(outcome: pd.DataFrame) -> None:
    """Whole months repeat too, but only copies of a donor's row repeat a precise time."""
    rows = outcome.dropna()
    times = rows["time"].unique()
    is_precise = len(times) > 2 and np.ptp(times) > 10 * len(times) * np.diff(np.sort(times)).min()
    if is_precise and len(rows) >= 3 * len(times) and len(rows.drop_duplicates()) == len(times):
        warn(
            f"The {len(rows):,} samples have only {len(times):,} different times. If several are "
            "of one donor, p-values are far too small: pass donors (--donors)."
        )


def _durations(column: pd.Series) -> pd.Series:
    column = _without_gap_words(column)
    if column.dtype.kind == "m":
        return column.dt.total_seconds().pipe(_durations)
    numbers = pd.to_numeric(column.astype(object), errors="coerce").astype(np.float64)
    wrong = column.notna() & ~numbers.between(0, np.inf, "left")
    if column.dtype.kind == "M" or wrong.any():
        shown = column[wrong] if wrong.any() else column
        raise InputError(
            f"The times must be durations of 0 or more, and hold {first_few(shown.unique(), 3)}. "
            "Correct those, or leave them empty (--sample-missing-values)."
        )
    if numbers.dropna().isin([0, 1]).all():
        raise InputError("The times are all 0, 1 or missing. Give the time first, then the event.")
    return numbers


def _indicators(column: pd.Series) -> pd.Series:
    """Return 1 for an event, 0 for a censored time, and NaN for a gap."""
    codes, labels = pd.factorize(_without_gap_words(column))
    words = [str(label).strip().lower() for label in labels]
    if sorted(word.removesuffix(".0") for word in words) == ["1", "2"]:
        warn("The events are 1 and 2. As in R, 1 was taken as censored and 2 as the event.")
        words = [str(int(word[0]) - 1) for word in words]
    if odd := [w for w in words if not (_HAPPENED.fullmatch(w) or _CENSORED.fullmatch(w))]:
        raise InputError(
            f"The events hold {first_few(odd, 3)}. Give 1 if the event happened, 0 if the time is "
            "censored, and nothing if that is unknown."
        )
    if re.search("(?i)cens|cnsr|alive", str(column.name)):
        warn(
            f"In {column.name!r}, 1 or yes was taken to mean that the event happened. If it marks "
            "those without one, give the opposite."
        )
    return pd.Series(np.array([*(bool(_HAPPENED.fullmatch(w)) for w in words), np.nan])[codes])


def _without_gap_words(column: pd.Series) -> pd.Series:
    frame, doubts = cleaned(column.to_frame(column.name or "survival"))
    for message in doubts:
        warn(message)
    return frame.iloc[:, 0]
