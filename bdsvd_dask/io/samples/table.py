"""Files with a row for each sample, such as covariates and traits."""

from __future__ import annotations

import logging
import re
from collections.abc import Collection, Iterable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from itertools import count
from typing import Any

import numpy as np
import pandas as pd

from bdsvd_dask.base.errors import InputError, warn
from bdsvd_dask.base.files import PathLike
from bdsvd_dask.base.wording import first_few
from bdsvd_dask.io.formats.binary import anndata_tree
from bdsvd_dask.io.formats.delimited import geo
from bdsvd_dask.io.formats.source import Source
from bdsvd_dask.io.labels.codes import Codes, absent_words, may_be_absent
from bdsvd_dask.io.labels.vocabulary import labels_names, labels_samples
from bdsvd_dask.io.matrix import as_names
from bdsvd_dask.io.request import Request, find_column, listed, option
from bdsvd_dask.io.samples.cleaning import MOST_CODES, gaps_warning, stray_words
from bdsvd_dask.io.samples.ids import find_id_column, is_across, is_other_id, pair_names
from bdsvd_dask.io.text.numbers import MISSING_TEXT, Notation, is_missing, looks_numeric
from bdsvd_dask.io.text.splitting import Row
from bdsvd_dask.io.text.table import Table, column_texts
from bdsvd_dask.options import choice
from bdsvd_dask.storage.location import Location

logger = logging.getLogger(__name__)

_MOST_LABEL_ROWS = 4
_WITH_UNIT = re.compile(r"([$€£¥]? ?)([-+]?[\d.,]+)( \D+|(?:[%$€yhd]|yo|yrs?|[kmµ]g|[cm]m)?)")


def read_sample_table(
    path: PathLike,
    *,
    samples: Iterable[str] | None = None,
    sample_column: str | None = None,
    categorical: Collection[str] = (),
    missing_values: Iterable[str | float] | Mapping[str, Iterable[str | float]] | None = None,
    date_format: str | None = None,
    key: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    strict: bool = True,
) -> pd.DataFrame:
    """Read covariates or traits from delimited text, a workbook, a GEO series matrix or AnnData.

    Parameters
    ----------
    path : path or URL
    samples : list of str, optional
        The data's sample names. The column, or the header, that has most of them names the
        samples. Without them the first column does, as a rule.
    sample_column : str, optional
        The column that names the samples, whatever it holds.
    categorical : collection of str
        Columns to return as categories, whatever they hold.
    missing_values : list, or dict of lists by column, optional
        Numbers and words that stand for a missing value, such as -9. In a dict, the key ``"*"``
        is for all columns.
    date_format : str, optional
        Columns that fit this, such as ``"%d/%m/%Y"``, become dates.
    key, decimal, encoding : str, optional
        The sheet, the decimal mark and the encoding, as in `read`.
    strict : bool
        Whether a word among a column's measurements is an error, or makes the column text.

    Returns
    -------
    pandas.DataFrame of shape (n_rows, n_columns)
        Indexed by the names as text. Columns are numbers or text, with NaN for gaps.
    """
    wanted = [] if samples is None else list(as_names(samples))
    decimal = choice("decimal", decimal, (None, ".", ","))
    request = Request(header=True, key=key, decimal=decimal, encoding=encoding)
    with Source(Location(path), request) as source:
        if source.tree is not None and anndata_tree.matches(source):
            frame = anndata_tree.sample_table(source.tree, key)
            if sample_column is not None:
                column = find_column(list(frame), sample_column, "sample_column")
                frame = frame.set_axis(as_names(frame.pop(frame.columns[column])))
            return as_declared(frame, categorical, missing_values, date_format)
        if source.is_folder:
            raise InputError(f"{source} is a folder. Give the path of the table.")
        table = _geo_table(source, wanted) if geo.matches(source) else source.table
        rows = list(table)
    for warning in table.sheet.warnings:
        warn(warning)
    grid = _Grid(table, rows)
    names = grid.find_names(wanted, sample_column)
    if sample_column is None and wanted:
        if is_across(table.labels, wanted, len(pair_names(wanted, grid.cells(names)))):
            logger.info("The sample table has a column for each sample")
            grid, names, strict = grid.transposed(), 0, False  # its lines are not the file's
        elif table.labels[names] in wanted and not labels_names(table.labels[names]):
            grid = grid.without_header(names)
    grid.skip_label_rows(names, wanted)
    labels, codes = grid.table.labels, _by_column(missing_values)
    others = grid.other_columns(names, categorical)
    columns = {}
    for j in others:
        declared = Codes.of([*codes.get("*", ()), *codes.get(labels[j], ())])
        is_category = labels[j] in categorical
        column = pd.Series(grid.column(j, declared, strict, is_category))
        if date_format and column.dtype == object and not is_category:
            with suppress(ValueError):
                column = pd.to_datetime(column, format=date_format)
        columns[j] = column.astype("category") if is_category else column
    index = pd.Index(grid.cells(names), dtype=object, name=labels[names] or None)
    frame = pd.DataFrame(columns, index=range(len(index))).set_axis(index)
    return frame.set_axis([labels[j] for j in others], axis=1)


def as_declared(
    frame: pd.DataFrame, categorical: Collection[str], missing_values: Any, date_format: str | None
) -> pd.DataFrame:
    """Apply the options of `read_sample_table` to columns that have their types already."""
    frame, codes = frame.copy(), _by_column(missing_values)
    for name, column in frame.items():
        declared = Codes.of([*codes.get("*", ()), *codes.get(str(name), ())])
        if declared.numbers or declared.words:
            numbers = pd.to_numeric(column.astype(object), errors="coerce")
            is_word = column.astype(str).str.strip().str.lower().isin(declared.words)
            column = column.mask(is_word | numbers.isin(declared.numbers))
            if is_word.any() and numbers[~is_word].count() == column.count():
                column = numbers.where(column.notna())
        if name in categorical:
            column = column.convert_dtypes().astype("category")
        elif date_format and column.dtype.kind == "O":
            with suppress(ValueError):
                column = pd.to_datetime(column.astype(object), format=date_format)
        frame[name] = column
    return frame


@dataclass(eq=False)
class _Grid:
    """A whole table, as text."""

    table: Table
    rows: list[Row]

    def cells(self, column: int) -> list[str]:
        return column_texts(self.rows, column)

    def used(self) -> list[int]:
        """Return the columns without padding, and without an index that R or pandas put first."""
        labels = self.table.labels
        used = [j for j, label in enumerate(labels) if label or any(self.cells(j))]
        if len(used) > 2 and not labels[used[0]] and all(map(str.isdigit, self.cells(used[0]))):
            label = labels[used[1]]
            if label and labels_names(label) and self._is_distinct(used[1]):
                return used[1:]
        return used

    def find_names(self, samples: Sequence[str], column: str | None) -> int:
        labels, used = self.table.labels, self.used()
        if column is not None:
            return find_column(labels, column, "sample_column")
        default = used[0]
        if not labels_names(labels[default]) and not self._is_distinct(default):
            headed = (j for j in used if labels_samples(labels[j]) and self._is_distinct(j))
            default = next(headed, default)
        if not samples:
            return default
        return find_id_column(labels, [*map(self.cells, range(len(labels)))], samples, default)[0]

    def other_columns(self, names: int, kept: Collection[str]) -> list[int]:
        labels, ids = self.table.labels, self.cells(names)
        others = [j for j in self.used() if j != names]
        if others and others[0] < names and not labels[others[0]]:
            del others[0]  # an index
        if unnamed := [j for j in others if not labels[j]]:
            problem = "the column has no name. Add one."
            raise self.table.sheet.fault(self.table.start - 1, unnamed[0], problem)
        again = [j for j in others if is_other_id(labels[j], self.cells(j), ids, labels)]
        if again := [j for j in again if labels[j] not in kept and len(again) < len(others)]:
            logger.info("Left out as names of samples: %s", first_few(labels[j] for j in again))
        return [j for j in others if j not in again]

    def transposed(self) -> _Grid:
        lines = [self.table.labels, *(row.cells for row in self.rows)]
        turned = [list(cells) for cells in zip(*lines, strict=True) if any(map(str.strip, cells))]
        header, *rows = map(Row, count(1), turned)
        return self._remade(header.cells, rows)

    def without_header(self, names: int) -> _Grid:
        """Return the table with its first row as a sample, as in PLINK 1's eigenvectors."""
        first = self.table.labels
        labels = [f"column {j + 1}" for j in range(len(first))]
        if names == 1 or (names == 0 and len(first) > 2 and self.cells(0) == self.cells(1)):
            labels[:2] = "FID", "IID"
        logger.info("The sample table has no header")
        return self._remade(labels, [Row(self.table.start - 1, first), *self.rows])

    def skip_label_rows(self, names: int, samples: Sequence[str]) -> None:
        """Leave out rows of types, units or other headings between the header and the samples."""
        known = pair_names(samples, self.cells(names))
        for row in self.rows[:_MOST_LABEL_ROWS]:
            name = row.cells[names].strip()
            if name in known or (name and not known) or any(map(looks_numeric, row.cells)):
                break
            if not all(is_missing(cell) for j, cell in enumerate(row.cells) if j != names):
                self.rows.remove(row)

    def column(self, column: int, declared: Codes, strict: bool, is_category: bool) -> Any:
        """Return a column as numbers if it holds them, and else as text."""
        cells = ["" if cell.lower() in declared.words else cell for cell in self.cells(column)]
        cells, unit = (cells, "") if is_category else _without_unit(cells)
        if unit:
            logger.info("The column %r holds numbers in %r", self.table.labels[column], unit)
        strict = strict and not is_category
        words = [c for c in dict.fromkeys(cells) if not (looks_numeric(c) or is_missing(c))]
        stray = stray_words(cell for cell in cells if not is_missing(cell))
        absent = absent_words(words) + list(filter(may_be_absent, stray))
        is_text = set(words).difference(absent) and not (strict and stray)
        if is_text or not any(map(looks_numeric, cells)):
            gaps = (c.lower() in MISSING_TEXT or _is_among(c, declared.numbers) for c in cells)
            return np.where(list(gaps), np.nan, np.array(cells, object))
        if absent:
            shown = dict.fromkeys(absent)
            warn(gaps_warning(self.table.labels[column], shown, sum(c in shown for c in cells)))
        for row, cell in zip(self.rows, cells, strict=True):
            row.cells[column] = "" if cell in absent else cell
        advice = f", or declare it in {option('missing_values')}"
        values = self.table.numbers(self.rows, [column], self._notation(column), advice)[:, 0]
        values[np.isin(values, declared.numbers)] = np.nan
        is_whole = all(cell.lstrip("+-").isdigit() and len(cell) < 16 for cell in cells)
        return values.astype(np.int64) if is_whole and not np.isnan(values).any() else values

    def _notation(self, column: int) -> Notation:
        """Let the other columns settle a number such as 1,234."""
        try:
            return self.table.notation([column])
        except InputError:
            return self.table.notation(range(len(self.table.labels)))

    def _is_distinct(self, column: int) -> bool:
        return len(set(self.cells(column))) == len(self.rows)

    def _remade(self, labels: list[str], rows: list[Row]) -> _Grid:
        sheet, first = self.table.sheet.continued(iter(rows)), rows[0].line
        return _Grid(Table(sheet, Row(first - 1, labels), first, self.table.decimal), rows)


def _geo_table(source: Source, samples: Sequence[str]) -> Table:
    return geo.sample_table(source, lambda names: len(pair_names(samples, names)))


def _by_column(codes: Any) -> dict[str, tuple[str, ...]]:
    given = codes if isinstance(codes, Mapping) else {"*": codes}
    return {name: listed("missing_values", values) or () for name, values in given.items()}


def _without_unit(cells: list[str]) -> tuple[list[str], str]:
    """Take a unit off a measurement, as in "54 years", if every cell has the same one."""
    found = {cell: _WITH_UNIT.fullmatch(cell) for cell in cells if not is_missing(cell)}
    parts = {cell: match for cell, match in found.items() if match and looks_numeric(match[2])}
    units = {(match[1] + match[3]).strip() for match in parts.values()}
    others = set(found) - set(parts)
    if len(parts) <= MOST_CODES or len(units) != 1 or others.difference(absent_words(others)):
        return cells, ""
    return [parts[cell][2] if cell in parts else cell for cell in cells], units.pop()


def _is_among(cell: str, numbers: Sequence[float]) -> bool:
    return bool(numbers) and Notation().number(cell) in numbers
