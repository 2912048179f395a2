"""Long tables of text or in a workbook, such as Olink's NPX files."""

from __future__ import annotations

from dataclasses import replace

from bdsvd_dask.io.formats.delimited.wide_table import preview
from bdsvd_dask.io.formats.source import Source
from bdsvd_dask.io.stored import Stored
from bdsvd_dask.io.tables.pivot import (
    MOST_LONG_COLUMNS,
    LongColumns,
    find_long_columns,
    pivoted,
)

NAME = "long table"
OPTIONS = ("key", "measure", "long_columns", "header", "decimal", "encoding")


def matches(source: Source) -> bool:
    """Look for a sample, a variable and a value in each row."""
    return _columns(source) is not None


def load(source: Source) -> Stored:
    """Pivot the table."""
    table, columns = source.table, _columns(source)
    assert columns is not None
    batches = table.batches([columns.value], table.notation([columns.value]))
    stored = pivoted(batches, columns, table.labels)
    notes = (*table.notes, *stored.notes)
    return replace(stored, notes=notes, warnings=tuple(table.sheet.warnings))


def _columns(source: Source) -> LongColumns | None:
    if len(source.table.labels) > MOST_LONG_COLUMNS and source.request.long_columns is None:
        return None
    return find_long_columns(preview(source.table), source.request)
