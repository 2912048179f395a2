"""From lines to cells: the separator, and quotes."""

from __future__ import annotations

import csv
import re
from collections import Counter
from collections.abc import Iterator, Sequence
from typing import NamedTuple

from bdsvd_dask.base.errors import InputError
from bdsvd_dask.chunked import limits
from bdsvd_dask.io.text.numbers import is_missing, looks_numeric

SEPARATORS = {"\t": "tabs", ";": "semicolons", ",": "commas", "|": "bars", " ": "spaces"}
_QUOTED = re.compile(r'"[^"]*"')
_LINES_IN_A_CELL = 100
_CHARACTERS_TO_JUDGE, _CELLS_TO_JUDGE = 2_000_000, 200


class Row(NamedTuple):
    """The cells that start on one line."""

    line: int
    cells: list[str]

    @property
    def extent(self) -> int:
        """The number of cells up to the last that is not empty."""
        extent = len(self.cells)
        while extent and not self.cells[extent - 1].strip():
            extent -= 1
        return extent

    @property
    def filled(self) -> int:
        """The number of cells that are not empty."""
        return sum(1 for cell in self.cells if cell.strip())

    @property
    def is_comment(self) -> bool:
        """Whether it starts like a comment. A header or a name can too."""
        return self.cells[0].lstrip().startswith("#")


def choose_separator(lines: Sequence[str]) -> str:
    """Return the separator that cuts the last of some lines evenly, and into the most numbers."""
    lines = [line for line in lines if not line.startswith("#")] or lines
    if 3 * sum(line.count('"') % 2 for line in lines) > len(lines):  # cells that span lines
        lines = _QUOTED.sub(_plain, "\n".join(lines)).split("\n")
    lines = lines[len(lines) // 2 :][-30:]
    lines = [_QUOTED.sub(_plain, line[:_CHARACTERS_TO_JUDGE]) for line in lines]
    if 2 * sum("\t" in line for line in lines) > len(lines):
        return "\t"
    scores = {}
    for separator in ";,| ":
        rows = [line.split(None if separator == " " else separator) for line in lines]
        widths = Counter(len(row) for row in rows if len(row) > 1)
        if 2 * widths.total() < len(lines) or not widths:
            continue
        values = sum(_is_value(cell) for row in rows for cell in row[-_CELLS_TO_JUDGE:]) / len(rows)
        # Spaces are common within names, so they must do clearly better than anything else.
        values = (values - 1) / 2 if separator == " " else values
        is_even = max(widths.values()) >= 0.7 * len(lines)
        scores[separator] = round(values * (1 if is_even else 0.25)), is_even
    return max(scores, key=scores.__getitem__, default="\t")


def split_lines(lines: Iterator[tuple[int, str]], separator: str, place: str) -> Iterator[Row]:
    """Yield a row for each line, or for several where a quoted cell spans them."""
    for number, line in lines:
        if len(line) >= limits.MOST_COLUMNS and line.count(separator) >= limits.MOST_COLUMNS:
            raise InputError(
                f"{place}, line {number}: there are more columns than the limit of "
                f"{limits.MOST_COLUMNS:,}. Transpose the table, or store it as Zarr or HDF5."
            )
        if '"' not in line:
            yield Row(number, line.split(None if separator == " " else separator))
            continue
        try:
            yield Row(number, _quoted_cells(line, lines, separator))
        except csv.Error:
            raise InputError(
                f"{place}, line {number}: a quotation mark opens a cell and none closes it. Remove "
                "it, or copy the file again if it is truncated."
            ) from None


def _quoted_cells(line: str, lines: Iterator[tuple[int, str]], separator: str) -> list[str]:
    line = line.strip() if separator == " " else line

    def cells(text: str, strict: bool, escape: str | None = None) -> list[str]:
        return next(
            csv.reader(
                [text], delimiter=separator, skipinitialspace=True, strict=strict, escapechar=escape
            )
        )

    for escape in (None, "\\"):  # R's write.table puts a backslash before a quote
        try:
            return cells(line, True, escape)
        except csv.Error:
            continue
    if line.count('"') % 2 == 0 or line.startswith(("#", "!")):
        return cells(line, strict=False)
    for _, (_, following) in zip(range(_LINES_IN_A_CELL), lines, strict=False):
        line += f"\n{following}"
        if following.count('"') % 2 and line.count('"') % 2 == 0:
            found = cells(line, strict=True)
            # Two stray quotes would swallow the whole rows between them.
            if any("\n" in cell and cell.count(separator) >= len(found) - 1 for cell in found):
                break
            return found
    raise csv.Error


def _plain(quoted: re.Match[str]) -> str:
    return "0" if looks_numeric(quoted[0][1:-1]) else "text"


def _is_value(cell: str) -> bool:
    return (looks_numeric(cell) and " " not in cell.strip()) or is_missing(cell)
