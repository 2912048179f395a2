"""SomaScan's ADAT files, whose variables are named above the header."""

from __future__ import annotations

from dataclasses import replace

from bdsvd_dask.base.errors import InputError
from bdsvd_dask.io.formats.delimited import wide_table
from bdsvd_dask.io.formats.source import Source
from bdsvd_dask.io.labels.orientation import by_format
from bdsvd_dask.io.request import choose_one, find_column
from bdsvd_dask.io.stored import Stored
from bdsvd_dask.io.tables.measures import ALL
from bdsvd_dask.io.text.splitting import Row

NAME = "SomaScan ADAT"
OPTIONS = ("key", "name_column", "decimal", "encoding")


def matches(source: Source) -> bool:
    """Look for the mark of its first section."""
    return any(_mark(row) == "^HEADER" for row in source.sheet.head[:5])


def load(source: Source) -> Stored:
    """Join the header's two halves. `name_column` picks the row that names the variables."""
    rows, above = iter(source.sheet), {}
    begun = any(_mark(row) == "^TABLE_BEGIN" for row in rows)
    for header in rows:
        if header.cells[0].strip():
            break
        corner = next(j for j, cell in enumerate(header.cells) if cell.strip())
        above[header.cells[corner].strip()] = header.cells[corner + 1 :]
    if not (begun and above):
        raise InputError(f"{source} lacks the table of an ADAT file. Copy it again.")
    wanted = source.request.name_column or "SeqId"
    names = above[choose_one(wanted, list(above), "name_column", "row", source)]
    labels = [*header.cells[:corner], *[""] * (corner + 1 - len(header.cells[:corner])), *names]
    source.table = source.table_under(Row(header.line, labels), rows)
    source.request = replace(source.request, name_column=None, measure=ALL)
    samples = find_column(labels[:corner], "SampleId", "name_column")
    annotations = [j for j in range(corner) if j != samples]
    return wide_table.load(source, by_format(in_rows=False), samples, annotations)


def _mark(row: Row) -> str:
    return row.cells[0].strip()
