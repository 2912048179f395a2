"""Rows of cells from a text file or a workbook, of which the first can be looked at in advance."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import ExitStack
from itertools import chain

from bdsvd_dask.base.errors import InputError
from bdsvd_dask.chunked import limits
from bdsvd_dask.io.text.lines import Lines
from bdsvd_dask.io.text.splitting import SEPARATORS, Row, choose_separator, split_lines
from bdsvd_dask.storage.location import Location

#: How far to look ahead: so many rows, or fewer if they are long.
_HEAD_ROWS, _HEAD_CELLS = 1000, 200_000
_FEWEST_ROWS, _MOST_CELLS = 20, 4_000_000
_HEAD_CHARACTERS = 32_000_000


class Sheet:
    """Iterates once over the rows that are not empty. `separator` is None for a workbook."""

    def __init__(
        self,
        rows: Iterator[Row],
        place: str,
        separator: str | None,
        lines: Lines | None = None,
        note: str = "",
    ) -> None:
        self.place, self.separator, self.lines = place, separator, lines
        self.warnings = lines.warnings if lines else []
        self.note = note or f"separated by {SEPARATORS[separator or ' ']}"
        self._rest = self._not_empty(rows)
        self.head: list[Row] = []
        count = cells = characters = 0
        for row in self._rest:
            self.head.append(row)
            count += not row.is_comment
            cells += len(row.cells)
            characters += sum(map(len, row.cells))
            is_enough = count >= _HEAD_ROWS or (count >= _FEWEST_ROWS and cells >= _HEAD_CELLS)
            is_full = cells >= _MOST_CELLS or characters >= _HEAD_CHARACTERS
            if is_enough or (is_full and len(self.head) > 3) or len(self.head) > 100 * _HEAD_ROWS:
                break

    def __iter__(self) -> Iterator[Row]:
        return chain(self.head, self._rest)

    @property
    def last_in_bulk(self) -> int:
        """The last of the lines that were parsed in bulk, and so never came as rows."""
        return self.lines.last_in_bulk if self.lines else 0

    def continued(self, rows: Iterator[Row]) -> Sheet:
        """Return the sheet that some of this one's rows make."""
        return Sheet(rows, self.place, self.separator, self.lines, self.note)

    def fault(self, line: int, column: int | None, problem: str) -> InputError:
        """Return the error for a place. `column` counts from 0."""
        where = f"{'line' if self.separator else 'row'} {line}"
        where += "" if column is None else f", column {column + 1}"
        return InputError(f"{self.place}, {where}: {problem}")

    def _not_empty(self, rows: Iterator[Row]) -> Iterator[Row]:
        skipped = 0
        for row in rows:
            if any(cell.strip().strip("-=") for cell in row.cells):  # nor a ruled line
                yield row
            else:
                skipped = _one_more(skipped, self.place)


def open_text(location: Location, stack: ExitStack, encoding: str | None = None) -> Sheet:
    """Open delimited text."""
    source, place = Lines(location, stack, encoding), str(location)
    lines = iter(source)
    first: list[tuple[int, str]] = []
    count = characters = skipped = 0
    for number, line in lines:
        if not line.strip(" \t,;"):
            skipped = _one_more(skipped, place)
            if not (first and first[-1][1].count('"') % 2):
                continue
        first.append((number, line))
        count += not line.startswith("#")
        characters += len(line) + 100
        is_enough = count >= 100 or (count >= _FEWEST_ROWS and characters >= _MOST_CELLS)
        if is_enough or characters >= _HEAD_CHARACTERS:
            break
    separator = choose_separator([line for _, line in first])
    rows = split_lines(chain(first, lines), separator, place)
    return Sheet(rows, place, separator, source)


def _one_more(skipped: int, place: str) -> int:
    if skipped >= limits.MOST_SKIPPED_LINES:
        raise InputError(
            f"{place} has more empty lines than the limit of {limits.MOST_SKIPPED_LINES:,}. "
            "Remove them."
        )
    return skipped + 1
