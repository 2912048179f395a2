"""GCT 1.2 and 1.3."""

from __future__ import annotations

from dataclasses import replace
from itertools import dropwhile, islice

from bdsvd_dask.base.errors import InputError
from bdsvd_dask.base.wording import counted, first_few
from bdsvd_dask.io.formats.source import Source
from bdsvd_dask.io.labels.orientation import by_format
from bdsvd_dask.io.request import find_column
from bdsvd_dask.io.stored import Stored
from bdsvd_dask.io.tables.columns import Roles
from bdsvd_dask.io.tables.values import read_values
from bdsvd_dask.io.text.sheet import Sheet
from bdsvd_dask.io.text.splitting import Row

NAME = "GCT"
OPTIONS = ("key", "name_column", "decimal", "encoding")


def matches(source: Source) -> bool:
    """Look for the version line."""
    return _version_row(source.sheet) is not None


def load(source: Source) -> Stored:
    """Read the values, and check them against the counts below the version."""
    sheet, version = source.sheet, _version_row(source.sheet)
    assert version is not None
    rows = dropwhile(lambda row: row.line <= version.line, sheet)
    sizes, header = next(rows, version), next(rows, None)
    counts = " ".join(sizes.cells).split()
    if header is None or len(counts) not in (2, 4) or not all(map(str.isdecimal, counts)):
        problem = "GCT needs the numbers of rows and columns here, and then a header. Add them."
        raise sheet.fault(sizes.line, None, problem)
    p, n, annotations, label_rows = map(int, counts if len(counts) == 4 else [*counts, "1", "0"])
    if header.extent != 1 + annotations + n or not n:
        raise sheet.fault(
            header.line,
            None,
            f"the header has {counted(header.extent, 'cell')}, and the {counted(n, 'sample')} that "
            f"line {sizes.line} claims need {1 + annotations + n:,}. Correct one of the two lines.",
        )
    table = source.table_under(header, islice(rows, min(label_rows, 1 << 31), None))
    if len(table.labels) != header.extent:
        raise sheet.fault(header.line, None, "the rows have one cell more than this header.")
    samples = list(range(1 + annotations, header.extent))
    labels, wanted = table.labels[: 1 + annotations], source.request.name_column
    names = 0 if wanted is None else find_column(labels, wanted, "name_column")
    roles = Roles(names, samples, by_format(in_rows=True), spare_names=0 if names else None)
    stored = read_values(table, roles)
    if stored.data.shape[0] != p:
        raise InputError(
            f"{source} has {counted(stored.data.shape[0], 'row')} of values, and line {sizes.line} "
            f"claims {p:,}. Copy the file again if it is truncated, or correct that line."
        )
    note = f"left out {counted(annotations, 'annotation column')}"
    note += f" and {counted(label_rows, 'annotation row')}" if label_rows else ""
    if annotations and wanted is None:
        note += f"; --name-column takes the names from {first_few(labels[1:])}"
    return replace(stored, notes=(*stored.notes, note))


def _version_row(sheet: Sheet) -> Row | None:
    marked = (row for row in sheet.head[:10] if row.filled == 1)
    return next((row for row in marked if row.cells[0].strip() in ("#1.2", "#1.3")), None)
