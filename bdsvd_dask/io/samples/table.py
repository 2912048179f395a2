"""Tables with a row for each sample, such as covariates and traits."""

from __future__ import annotations

import logging
from collections.abc import Collection, Sequence
from typing import Any

import numpy as np
import pandas as pd

from bdsvd_dask.base.errors import InputError
from bdsvd_dask.base.files import PathLike
from bdsvd_dask.io.formats.delimited import geo
from bdsvd_dask.io.formats.source import Source
from bdsvd_dask.io.labels.vocabulary import labels_names, labels_samples
from bdsvd_dask.io.request import Request
from bdsvd_dask.io.storage.location import Location
from bdsvd_dask.io.text.numbers import MISSING_TEXT, Notation, is_missing, looks_numeric
from bdsvd_dask.io.text.splitting import Row
from bdsvd_dask.io.text.table import Table

logger = logging.getLogger(__name__)

#: A column with more distinct numbers than this is a measurement, and not a list of codes.
_MOST_CODES = 10


def read_sample_table(
    path: PathLike, *, strict: bool = True, categorical: Collection[str] = ()
) -> pd.DataFrame:
    """Read delimited text or a workbook whose first column names the samples.

    A GEO series matrix gives its samples' characteristics.

    Parameters
    ----------
    path : path
    strict : bool
        Whether a word among a column's measurements is an error, or makes the column text.
    categorical : collection of str
        Columns to return as categories, whatever they hold.

    Returns
    -------
    pandas.DataFrame of shape (n_samples, k)
        Indexed by the names as text. Columns are numbers or text, with NaN for gaps.
    """
    with Source(Location(path), Request(header=True)) as source:
        if source.is_folder:
            raise InputError(f"{source} is a folder. Give the path of the table.")
        table = geo.sample_table(source) if geo.matches(source) else source.table
        rows = list(table)
    for warning in table.sheet.warnings:
        logger.warning(warning)
    labels = table.labels
    used = [j for j, label in enumerate(labels) if label or any(_cells(rows, j))]
    if len(used) > 2 and _is_row_numbers(table, rows, *used[:2]):
        del used[0]
    names = _naming_column(table, rows, used)
    others = [j for j in used if j != names]
    if unnamed := [j for j in others if not labels[j]]:
        raise table.sheet.fault(table.start - 1, unnamed[0], "the column has no name. Add one.")
    index = pd.Index(_cells(rows, names), dtype=object, name=labels[names] or None)
    columns = {j: _column(table, rows, j, strict and labels[j] not in categorical) for j in others}
    kinds = {j: "category" for j in others if labels[j] in categorical}
    frame = pd.DataFrame(columns, index=index).astype(kinds)
    return frame.set_axis([labels[j] for j in others], axis=1)


def _cells(rows: Sequence[Row], column: int) -> list[str]:
    return [row.cells[column].strip() for row in rows]


def _is_row_numbers(table: Table, rows: Sequence[Row], first: int, second: int) -> bool:
    """Whether R or pandas put its own index before the column of names."""
    label, numbers = table.labels[second], _cells(rows, first)
    is_names = labels_samples(label) or (bool(label) and labels_names(label))
    is_distinct = len(set(_cells(rows, second))) == len(rows)
    return not table.labels[first] and all(map(str.isdigit, numbers)) and is_names and is_distinct


def _naming_column(table: Table, rows: Sequence[Row], used: Sequence[int]) -> int:
    """Return the first column, unless it repeats itself and another is headed like "sample"."""
    if labels_names(table.labels[used[0]]):
        return used[0]
    eligible = (j for j in used if j == used[0] or labels_samples(table.labels[j]))
    return next((j for j in eligible if len(set(_cells(rows, j))) == len(rows)), used[0])


def _column(table: Table, rows: Sequence[Row], column: int, strict: bool) -> Any:
    cells = _cells(rows, column)
    numbers = [cell for cell in cells if looks_numeric(cell)]
    words = sum(not (looks_numeric(cell) or is_missing(cell)) for cell in cells)
    is_measured = len(set(numbers)) > _MOST_CODES and len(numbers) > 4 * words
    if not numbers or (words and not (strict and is_measured)):
        return np.array([np.nan if c.lower() in MISSING_TEXT else c for c in cells], object)
    values = table.numbers(rows, [column], _notation(table, column))[:, 0]
    is_whole = all(cell.lstrip("+-").isdigit() and len(cell) < 16 for cell in cells)
    return values.astype(np.int64) if is_whole else values


def _notation(table: Table, column: int) -> Notation:
    """Let the other columns settle a number such as 1,234."""
    try:
        return table.notation([column])
    except InputError:
        return table.notation(range(len(table.labels)), "Save it without marks for thousands.")
