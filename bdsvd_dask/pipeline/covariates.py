"""Covariates: matched to the samples, and checked."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from bdsvd_dask.base.errors import InputError, warn
from bdsvd_dask.base.wording import counted, first_few
from bdsvd_dask.engine.execution.checkpoint import digest
from bdsvd_dask.io.matrix import Matrix
from bdsvd_dask.io.samples.cleaning import MOST_CODES, cleaned, stray_words
from bdsvd_dask.io.samples.dates import as_dates, is_mostly_distinct
from bdsvd_dask.io.samples.matching import match_samples
from bdsvd_dask.io.samples.roles import is_named_as_labels, is_numbering, labels_warning
from bdsvd_dask.io.text.numbers import looks_numeric
from bdsvd_dask.results.design import (
    Design,  # noqa: F401 (pickles of 0.2.0 look for it here)
    levels_of,
)


class Covariates(NamedTuple):
    """A table with a row for each sample, in the order of the matrix."""

    frame: pd.DataFrame | None = None
    warnings: tuple[str, ...] = ()
    #: By which a checkpoint recognises the table.
    digest: str | None = None


def checked_covariates(table: Any, matrix: Matrix, drops_samples: bool) -> Covariates:
    """Match a table to the samples, and refuse what cannot be regressed out."""
    if table is None:
        return Covariates()
    given, unmatched = match_samples(table, matrix, "covariates", allow_absent=drops_samples)
    frame, doubts = _usable(given)
    incomplete = incomplete_rows(frame)
    if incomplete.any() and not drops_samples:
        problem = (
            f"The covariates have gaps for {counted(incomplete.sum(), 'sample')}: "
            f"{first_few(matrix.sample_names[incomplete])}. Fill them in, or use "
            'missing="drop-samples" (--missing drop-samples).'
        )
        raise InputError(" ".join([problem, *doubts[:2]]))
    # Of the table as given, so that cleaning it in new ways does not disown old checkpoints. The
    # types matter: batch numbers may be numbers or labels.
    rows = pd.util.hash_pandas_object(given).to_numpy()
    return Covariates(frame, (*unmatched, *doubts), digest([rows, [t.kind for t in given.dtypes]]))


def matched_table(table: Any, matrix: Matrix, role: str) -> pd.DataFrame:
    """Return traits, groups or covariates for a test, with gaps for the samples that they lack."""
    frame, unmatched = match_samples(table, matrix, role, allow_absent=True)
    frame, doubts = _usable(frame) if role == "covariates" else cleaned(frame)
    for message in unmatched + doubts:
        warn(message)
    return frame


def _usable(table: pd.DataFrame) -> tuple[pd.DataFrame, list[str]]:
    """Return each column as numbers, dates or categories, and what to warn of."""
    frame, doubts = cleaned(table)
    for name, column in frame.items():
        if (levels := levels_of(column.dropna())) is None:
            if is_named_as_labels(column) or is_numbering(column):
                doubts.append(labels_warning("covariate", str(name)))
            continue
        if column.dtype != "category":
            if is_mostly_distinct(column) and (dates := fitted_dates(column)) is not None:
                frame[name] = dates
                continue
            doubts += _check_not_numbers(str(name), levels, len(frame))
            # Settled now, since a subsample could be judged in another way.
            frame[name] = pd.Categorical(column.where(column.isna(), column.astype(str)))
        if len(levels) == len(frame):
            raise InputError(
                f"The covariate {name!r} has a different text value for every sample, so it would "
                "explain everything. Drop it, or make it the index if it holds names."
            )
    return frame, doubts


def fitted_dates(column: pd.Series) -> pd.Series | None:
    """Return a covariate as dates, if that is what it holds."""
    try:
        return as_dates(column)
    except InputError as error:
        raise InputError(f"The covariate {column.name!r} cannot be used: {error}.") from None


def incomplete_rows(frame: pd.DataFrame) -> np.ndarray:
    """Mark the rows that have a missing or infinite value."""
    return (frame.isna() | frame.isin([np.inf, -np.inf])).any(axis=1).to_numpy(bool)


def _check_not_numbers(name: str, levels: list[str], n: int) -> list[str]:
    """Refuse a measurement that is stored as text. With large groups, it may be batch numbers."""
    words = stray_words(levels)
    if len(levels) <= MOST_CODES or not (words or all(map(looks_numeric, levels))):
        return []
    message = (
        f"The covariate {name!r} is text, yet its {len(levels):,} values are numbers"
        + (f", except {first_few(words)}" if words else "")
        + ". Make it numeric, with gaps left empty, or mark it as categorical."
    )
    if len(levels) > n / 10:
        raise InputError(message)
    return [message] if words else []
