"""Any other table of text or in a workbook, with a row for each sample or each variable."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from bdsvd_dask.base.wording import first_few
from bdsvd_dask.io.formats.source import Source
from bdsvd_dask.io.labels.orientation import Axis
from bdsvd_dask.io.labels.vocabulary import labels_names
from bdsvd_dask.io.request import option
from bdsvd_dask.io.stored import Stored
from bdsvd_dask.io.tables.columns import assign_roles
from bdsvd_dask.io.tables.preview import Preview
from bdsvd_dask.io.tables.summary_rows import without_summary_rows
from bdsvd_dask.io.tables.values import read_values
from bdsvd_dask.io.text.numbers import Notation, is_missing, looks_numeric
from bdsvd_dask.io.text.splitting import Row
from bdsvd_dask.io.text.table import Table, column_texts

NAME = "table"
OPTIONS = (
    *("key", "measure", "name_column", "annotation_columns", "value_columns"),
    *("header", "decimal", "encoding"),
)


def matches(source: Source) -> bool:
    """Take every file that no other reader wants."""
    return True


def load(
    source: Source,
    axis: Axis | None = None,
    names: int | None = None,
    annotations: Sequence[int] = (),
) -> Stored:
    """Judge the columns by the first rows, then parse all of them.

    A special format passes what it knows: the axis, and the columns of names and annotations.
    """
    table = source.table
    below = _skip_label_rows(table)
    second = below[0] if below else table.above_header
    seen = preview(table)
    if second is not None:
        cells = [cell.strip() for cell in second.cells] + [""] * len(table.labels)
        seen = replace(seen, second_labels=cells[: len(table.labels)])
    roles = assign_roles(seen, source.request, axis, names, annotations)
    skipped = [
        f"Line {row.line} was left out, as it holds no numbers: {first_few(row.cells, 3)}."
        for row in below[roles.labels is not None :]
    ]
    advice = (
        f", or declare it in {option('missing_values')}; if the column is not values, list it in "
        f"{option('annotation_columns')}"
    )
    stored = read_values(table, roles._replace(warnings=(*skipped, *roles.warnings)), advice)
    return without_summary_rows(stored)


def preview(table: Table) -> Preview:
    """Parse the first rows, taking a number in any notation for one."""
    rows, width = table.head, len(table.labels)
    cells = [cell for row in rows for cell in row.cells]
    try:
        notation = Notation.detect(cells, table.sheet.separator, None)
    except ValueError:  # which the columns of values may yet settle
        notation = Notation(grouped=True)
    values, words = replace(notation, codes=table.codes).numbers(cells)
    words = np.zeros(len(cells), bool) if words is None else words
    for place in np.flatnonzero(words):
        if looks_numeric(cells[place]):
            values[place], words[place] = 0.5, False
    return Preview(
        table.labels,
        values.reshape(-1, width),
        words.reshape(-1, width),
        partial(column_texts, rows),
        table.has_header,
    )


def _skip_label_rows(table: Table) -> list[Row]:
    """Leave out and return rows of words, such as groups or units, below the header."""
    numeric = next((i for i, row in enumerate(table.head) if any(map(looks_numeric, row.cells))), 0)
    above = table.head[:numeric]
    words = [sum(not is_missing(cell) for cell in row.cells) for row in above]
    count = next((i for i, found in enumerate(words) if 2 * found <= len(table.labels)), numeric)
    count = count if len(table.labels) >= 4 else 0
    end = count
    # Under a header of several rows, pandas gives the label of the row names a row of its own.
    if end < numeric and (corner := above[end]).extent == 1 and labels_names(corner.cells[0]):
        table.labels[0], end = corner.cells[0].strip(), end + 1
    if end:
        table.skip_to(table.head[end].line)
    return above[:count]
