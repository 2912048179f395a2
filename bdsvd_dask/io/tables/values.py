"""The numbers and row names of a wide table, parsed in bounded memory."""

from __future__ import annotations

import re
from collections.abc import Iterator, Sequence

from bdsvd_dask.base.protocols import Floats
from bdsvd_dask.base.wording import first_few
from bdsvd_dask.io.chunked.lazy import band_height
from bdsvd_dask.io.chunked.spill import regrouped, spilled
from bdsvd_dask.io.labels.orientation import Axis
from bdsvd_dask.io.matrix import as_names
from bdsvd_dask.io.stored import Stored
from bdsvd_dask.io.text.table import Table

_DATE = re.compile(
    r"(?i)\d\d?-(?:mar|sep|dec|oct)|(?:mar|sep|dec|oct)-\d\d|20\d\d-(?:03|09|12)-\d\d"
)


def read_values(
    table: Table, names: int | None, columns: Sequence[int], axis: Axis | None, advice: str = ""
) -> Stored:
    """Read the rest of a table, given the column of its names and the columns of its values."""
    notation = table.notation(columns)
    row_names: list[str] = []
    # Columns without a name that were empty at the top were taken for padding.
    used = {names, *columns}
    padding = [
        j
        for j, label in enumerate(table.labels)
        if not label and j not in used and not any(row.cells[j].strip() for row in table.head)
    ]

    def parts() -> Iterator[Floats]:
        for texts, values in table.batches(columns, notation, advice, padding):
            if names is not None:
                row_names.extend(texts(names))
            yield values

    data = spilled(regrouped(parts(), band_height(len(columns), 16)))
    labels = as_names(table.labels[j] for j in columns) if table.has_header else None
    notes = [*table.notes, *(["decimal commas"] if notation.decimal == "," else [])]
    warnings = list(table.sheet.warnings)
    genes = row_names if axis and axis.in_rows else table.labels
    if 0 < len(dates := list(filter(_DATE.fullmatch, genes))) < len(genes) / 10:
        warnings.append(
            f"A spreadsheet seems to have turned gene names into dates: {first_few(dates)}."
        )
    down = None if names is None else as_names(row_names)
    return Stored(data, down, labels, axis, tuple(notes), tuple(warnings))
