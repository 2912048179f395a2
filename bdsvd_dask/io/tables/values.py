"""From a wide table's numbers and columns of text to a matrix with names."""

from __future__ import annotations

import re
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace

import dask.array as da
import numpy as np

from bdsvd_dask.base.protocols import Floats
from bdsvd_dask.base.wording import counted, first_few
from bdsvd_dask.chunked.lazy import band_height
from bdsvd_dask.chunked.spill import regrouped, spilled
from bdsvd_dask.io.labels.controls import is_control_kind
from bdsvd_dask.io.matrix import as_names
from bdsvd_dask.io.request import option
from bdsvd_dask.io.stored import Stored
from bdsvd_dask.io.tables.columns import Roles
from bdsvd_dask.io.text.table import Table

_DATE = re.compile(
    r"(?i)\d\d?-(?:mar|sep|dec|oct)|(?:mar|sep|dec|oct)-\d\d|20\d\d-(?:03|09|12)-\d\d"
)


def read_values(table: Table, roles: Roles, advice: str = "") -> Stored:
    """Read the rest of a table of text, in bounded memory."""
    columns = roles.values
    notation = table.notation(columns)
    texts: dict[int, list[str]] = {j: [] for j in roles.text_columns}
    # Columns without a name that were empty at the top were taken for padding.
    used = {*texts, *columns}
    padding = [
        j
        for j, label in enumerate(table.labels)
        if not label and j not in used and not any(row.cells[j].strip() for row in table.head)
    ]

    def parts() -> Iterator[Floats]:
        for batch in table.batches(columns, notation, advice, padding):
            for j, cells in texts.items():
                cells += batch.texts(j)
            yield batch.values

    data = spilled(regrouped(parts(), band_height(len(columns), 16)))
    stored = with_names(data, roles, table.labels, texts)
    notes = [*table.notes, *(["decimal commas"] if notation.decimal == "," else [])]
    warnings = list(table.sheet.warnings)
    genes = texts[roles.names] if roles.axis.in_rows and roles.names is not None else table.labels
    if 0 < len(dates := list(filter(_DATE.fullmatch, genes))) < len(genes) / 10:
        warnings.append(
            f"A spreadsheet seems to have turned gene names into dates: {first_few(dates)}."
        )
    return replace(stored, notes=(*notes, *stored.notes), warnings=(*warnings, *stored.warnings))


def with_names(
    data: da.Array, roles: Roles, labels: Sequence[str], texts: Mapping[int, list[str]]
) -> Stored:
    """Name a table's values, and leave out its controls. `texts` has `roles.text_columns`."""
    across = roles.labels or [labels[j] for j in roles.values]
    stored = Stored(data, None, as_names(across) if any(labels) else None, roles.axis)
    stored = replace(stored, notes=roles.notes, warnings=roles.warnings)
    if roles.names is not None:
        stored = _with_row_names(stored, roles.names, roles.spare_names, labels, texts)
    if roles.kinds is not None:
        kinds = Counter(texts[roles.kinds])
        controls = list(filter(is_control_kind, kinds))
        if 0 < len(controls) < len(kinds):
            unwanted = np.isin(as_names(texts[roles.kinds]), controls)
            warning = (
                f"Left out {counted(unwanted.sum(), 'row')} of controls, marked as "
                f"{first_few(controls)} under {labels[roles.kinds]!r}."
            )
            stored = replace(stored, warnings=(*stored.warnings, warning)).without_rows(unwanted)
    return stored


def _with_row_names(
    stored: Stored,
    column: int,
    spare: int | None,
    labels: Sequence[str],
    texts: Mapping[int, list[str]],
) -> Stored:
    names = as_names(texts[column])
    blank = names == ""
    for word in ("NA", "---", "nan", "#N/A"):  # once, it may be a gene's name
        if spare is not None and (found := names == word).sum() > 1:
            blank |= found
    if not blank.any():
        return replace(stored, row_names=names)
    finding = (
        f"The column {labels[column] or column + 1!r} has no name in {counted(blank.sum(), 'row')}"
    )
    if spare is not None:
        names[blank] = as_names(texts[spare])[blank]
        warning = (
            f"{finding}, which are named from {labels[spare]!r}: {first_few(names[blank], 4)}. "
            f"{option('name_column')} takes all names from one column."
        )
    else:
        warning = f"{finding}. Fill them in, or choose another with {option('name_column')}."
    row_names = None if (names == "").all() else names
    return replace(stored, row_names=row_names, warnings=(*stored.warnings, warning))
