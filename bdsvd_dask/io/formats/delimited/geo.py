"""The series matrix files of NCBI's Gene Expression Omnibus."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace
from itertools import chain, takewhile

from bdsvd_dask.base.errors import InputError
from bdsvd_dask.base.wording import first_few
from bdsvd_dask.io.formats.source import Source
from bdsvd_dask.io.labels.orientation import by_format
from bdsvd_dask.io.stored import Stored
from bdsvd_dask.io.tables.columns import Roles
from bdsvd_dask.io.tables.values import read_values
from bdsvd_dask.io.text.sheet import Sheet
from bdsvd_dask.io.text.splitting import Row
from bdsvd_dask.io.text.table import Table

NAME = "GEO series matrix"
OPTIONS = ("key", "decimal", "encoding")
_BEGIN, _END = "!series_matrix_table_begin", "!series_matrix_table_end"
_CHARACTERISTICS = "!sample_characteristics"


def matches(source: Source) -> bool:
    """Look for its lines of metadata."""
    head = source.sheet.head[:10]
    return any(_key(row).startswith(("!series_", "!sample_")) for row in head)


def load(source: Source) -> Stored:
    """Read the table between its two marks."""
    rows = _table_rows(source.sheet)
    header, first = next(rows, None), next(rows, None)
    if header is None or first is None:
        raise InputError(
            f"{source} describes samples and holds no values, as is usual for sequencing data. "
            "Download the counts from the series' supplementary files."
        )
    table = source.table_under(header, chain([first], rows))
    stored = read_values(table, Roles(0, [*range(1, len(table.labels))], by_format(in_rows=True)))
    if traits := _characteristics(source.sheet.head):
        note = f"its samples have {first_few(traits, 3)}: give this file as the traits to use them"
        stored = replace(stored, notes=(*stored.notes, note))
    return stored


def sample_table(source: Source, overlap: Callable[[list[str]], int]) -> Table:
    """Return a row for each sample: its name, and the characteristics that differ.

    The name is its accession, unless its title or description has more `overlap` with the data's.
    """
    sheet = source.sheet
    metadata = list(takewhile(lambda row: _key(row) != _BEGIN, sheet))
    accessions = next((row for row in metadata if _key(row) == "!sample_geo_accession"), None)
    traits = _characteristics(metadata)
    if accessions is None or not traits:
        raise InputError(
            f'{source} has no characteristics such as "age: 54" that differ between its samples. '
            "Give a table of your own."
        )
    for row in metadata:
        if _key(row).startswith(_CHARACTERISTICS) and row.extent > accessions.extent:
            raise sheet.fault(row.line, None, "it has more cells than samples. Download it again.")
    others = [row for row in metadata if _key(row) in ("!sample_title", "!sample_description")]
    names = max((row.cells[1 : accessions.extent] for row in (accessions, *others)), key=overlap)
    rows = (
        Row(accessions.line, [name, *(values.get(sample, "") for values in traits.values())])
        for sample, name in enumerate(names)
    )
    return Table(sheet.continued(rows), Row(0, ["sample", *traits]), accessions.line)


def _characteristics(rows: Iterable[Row]) -> dict[str, dict[int, str]]:
    """Collect "name: value" cells by sample. A sample that lacks one shifts its later cells up."""
    found: dict[str, dict[int, str]] = {}
    for row in rows:
        if _key(row).startswith(_CHARACTERISTICS):
            channel = (
                "" if _key(row).endswith(("ch1", "characteristics")) else f" ({_key(row)[-3:]})"
            )
            for sample, cell in enumerate(row.cells[1:]):
                name, colon, value = (part.strip() for part in cell.partition(":"))
                if colon and name:
                    values = found.setdefault(name + channel, {})
                    values[sample] = f"{values[sample]}; {value}" if sample in values else value
    return {name: values for name, values in found.items() if len(set(values.values())) > 1}


def _table_rows(sheet: Sheet) -> Iterator[Row]:
    rows, line = iter(sheet), 0
    for row in rows:
        line = row.line
        if _key(row) == _BEGIN:
            break
    for row in rows:
        if _key(row) == _END:
            if any(_key(later) == _BEGIN for later in rows):
                raise sheet.fault(row.line, None, "another table follows. Give each its own file.")
            return
        line = row.line
        yield row
    line = max(line, sheet.last_in_bulk)
    raise sheet.fault(line, None, f"the file ends before {_END}. Download the series matrix again.")


def _key(row: Row) -> str:
    return row.cells[0].strip().lower()
