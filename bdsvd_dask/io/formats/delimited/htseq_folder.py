"""A folder with one file of HTSeq counts for each sample. A merged table is a wide table."""

from __future__ import annotations

import re
from collections.abc import Iterator
from contextlib import ExitStack

from bdsvd_dask.base.errors import InputError
from bdsvd_dask.base.protocols import Floats
from bdsvd_dask.base.wording import counted
from bdsvd_dask.io.chunked.lazy import band_height
from bdsvd_dask.io.chunked.spill import regrouped, spilled
from bdsvd_dask.io.formats.source import Source
from bdsvd_dask.io.labels.orientation import by_format
from bdsvd_dask.io.matrix import as_names
from bdsvd_dask.io.stored import Stored
from bdsvd_dask.io.tables.summary_rows import without_summary_rows
from bdsvd_dask.io.text.sheet import open_text
from bdsvd_dask.io.text.table import Table

NAME = "HTSeq counts, one file a sample"
OPTIONS = ("encoding",)
_ENDING = re.compile(r"(?i)(?:[._](?:htseq|counts?|txt|tsv|tab))+(?:\.gz)?$")


def matches(source: Source) -> bool:
    """Look at the first file that has a usual ending for HTSeq's closing rows."""
    files = _files(source)
    try:
        return bool(files) and any("no_feature" in name for name in _counts(source, files[0])[0])
    except InputError:
        return False


def load(source: Source) -> Stored:
    """Name each sample after its file. All files must list the same genes."""
    files = _files(source)
    genes = _counts(source, files[0])[0]

    def samples() -> Iterator[Floats]:
        for file in files:
            names, counts = _counts(source, file)
            if names != genes:
                raise InputError(
                    f"{file} does not list the same {counted(len(genes), 'row')} as {files[0]}. "
                    "Copy it again if it is truncated, or move it out of the folder."
                )
            yield counts.T

    data = spilled(regrouped(samples(), band_height(len(genes), 16))).T
    names = as_names(_ENDING.sub("", file) for file in files)
    return without_summary_rows(Stored(data, as_names(genes), names, by_format(in_rows=True)))


def _files(source: Source) -> list[str]:
    return [name for name in source.files if "/" not in name and _ENDING.search(name)]


def _counts(source: Source, file: str) -> tuple[list[str], Floats]:
    with ExitStack() as stack:
        sheet = open_text(source.location.child(file), stack, source.request.encoding)
        table = Table.find(sheet, has_header=False)
        rows, last = list(table), [len(table.labels) - 1]
        if last[0] > 1 and all(row.cells[-2].isdigit() for row in rows):
            raise InputError(f"{sheet.place} holds several samples. Read it by itself.")
        counts = table.numbers(rows, last, table.notation(last))
    return [row.cells[0].strip() for row in rows], counts
