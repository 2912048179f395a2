"""A rectangle of cells under a header, with every row checked for its length."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import partial
from itertools import dropwhile

from bdsvd_dask.base.errors import InputError
from bdsvd_dask.base.protocols import Floats
from bdsvd_dask.base.wording import counted
from bdsvd_dask.io.labels.vocabulary import labels_names
from bdsvd_dask.io.request import option
from bdsvd_dask.io.text.bulk import Batch, BulkParser
from bdsvd_dask.io.text.header import find_header, usual
from bdsvd_dask.io.text.numbers import Notation, UnclearNotationError, looks_numeric, ordinary
from bdsvd_dask.io.text.sheet import Sheet
from bdsvd_dask.io.text.splitting import Row

#: Cells are held as Python strings, of some 60 bytes each, this many at a time.
_CELLS_AT_ONCE = 1 << 15


class Table:
    """Iterates once over the rows from line `start` on, each with one cell for each label."""

    def __init__(
        self, sheet: Sheet, header: Row | None, start: int, decimal: str | None = None
    ) -> None:
        self.sheet, self.start, self.decimal = sheet, start, decimal
        #: More words that mean "missing", in lower case.
        self.codes: frozenset[str] = frozenset()
        #: The row just above the header, which may be its upper half.
        self.above_header = next(
            (r for r in sheet.head if header and r.line == header.line - 1), None
        )
        self.has_header = header is not None
        self.notes = [sheet.note]
        rows = [row for row in sheet.head if row.line >= start]
        plain = [row for row in rows if not row.is_comment] or rows
        if not plain:
            raise InputError(f"{sheet.place} has no rows below its header. Check the file.")
        self.labels = _labels(header, plain, is_padded=sheet.separator is None)
        width = len(self.labels)
        #: The first rows, for judging the columns.
        self.head = list(self._checked(r for r in rows if r.filled > 1 or len(r.cells) >= width))
        if not self.head:
            raise self._ragged(plain[0], 1)

    @classmethod
    def find(cls, sheet: Sheet, has_header: bool | None, decimal: str | None = None) -> Table:
        """Return the table that a sheet holds."""
        header, start = find_header(sheet, has_header)
        table = cls(sheet, header, start, decimal)
        if skipped := sum(row.line < (header.line if header else start) for row in sheet.head):
            table.notes.append(f"skipped {counted(skipped, 'line')} above the table")
        if header is None:
            table.notes.append("no header: the first row is values (otherwise use --header)")
        return table

    def __iter__(self) -> Iterator[Row]:
        return self._checked(dropwhile(lambda row: row.line < self.start, self.sheet))

    def skip_to(self, line: int) -> None:
        """Leave out the rows above a line."""
        self.start, self.head = line, [row for row in self.head if row.line >= line]

    def notation(self, columns: Sequence[int]) -> Notation:
        """Return how these columns write their numbers."""
        cells = [row.cells[j] for row in self.head for j in columns]
        try:
            found = Notation.detect(cells, self.sheet.separator, self.decimal)
            return replace(found, codes=self.codes)
        except UnclearNotationError as error:
            cell = error.args[0]
            places = ((row.line, j, row.cells[j]) for row in self.head for j in columns)
            line, column, _ = next(p for p in places if ordinary(p[2]) == cell)
            raise self.sheet.fault(
                line,
                column,
                f"the mark in {cell!r} could be a decimal one or set off thousands. "
                f"Set {option('decimal')} to '.' or ','.",
            ) from None

    def batches(
        self,
        columns: Sequence[int],
        notation: Notation,
        advice: str = "",
        empty: Sequence[int] = (),
    ) -> Iterator[Batch]:
        """Yield all rows, with the numbers in `columns`. The columns `empty` must hold nothing."""
        lines = self.sheet.lines
        rows: list[Row] = []
        parser = BulkParser(self.sheet.separator or "", len(self.labels), columns, notation)

        def in_bulk(text: str) -> Batch | None:
            batch = parser.parse(text)
            return None if batch and any(any(batch.texts(j)) for j in empty) else batch

        def singly() -> Iterator[Batch]:
            for row, j in ((row, j) for row in rows for j in empty if row.cells[j].strip()):
                problem = (
                    f"the column has a value and no name. List it in {option('value_columns')}."
                )
                raise self.sheet.fault(row.line, j, problem)
            if rows:
                values = self.numbers(rows, columns, notation, advice)
                yield Batch(partial(column_texts, rows.copy()), values)
                rows.clear()

        try:
            for row in self:
                rows.append(row)
                # Lines can be taken in bulk only while no row waits between the file and here.
                is_level = lines and row.line == lines.number
                while lines and is_level and (batch := lines.in_bulk(in_bulk)):
                    yield from singly()
                    yield batch
                if len(rows) * len(self.labels) >= _CELLS_AT_ONCE:
                    yield from singly()
        except InputError:
            yield from singly()  # so that the first fault is named, whatever the batches
            raise
        yield from singly()

    def numbers(
        self, rows: Sequence[Row], columns: Sequence[int], notation: Notation, advice: str = ""
    ) -> Floats:
        """Return the values of some cells, of shape (rows, columns)."""
        cells: list[str] = []
        run = slice(columns[0], columns[-1] + 1)
        is_run = run.stop - run.start == len(columns)
        for row in rows:
            cells += row.cells[run] if is_run else map(row.cells.__getitem__, columns)
        values, words = notation.numbers(cells)
        if words is not None:
            i, j = divmod(int(words.argmax()), len(columns))
            raise self.not_a_number(rows[i], columns[j], notation, advice)
        return values.reshape(len(rows), len(columns))

    def not_a_number(self, row: Row, column: int, notation: Notation, advice: str) -> InputError:
        """Return the error for a cell that should be a number."""
        cell, label = row.cells[column].strip(), self.labels[column]
        problem = f"{cell[:40]!r}{f' under {label!r}' if label else ''} is not a number"
        if looks_numeric(cell):
            problem += f" with the decimal mark {notation.decimal!r}"
            advice = f", or set {option('decimal')}" if advice else ""
        return self.sheet.fault(
            row.line, column, f"{problem}. Correct it, or write NA if it is missing{advice}."
        )

    def _checked(self, rows: Iterator[Row]) -> Iterator[Row]:
        width, previous = len(self.labels), self.start - 1
        footnote = None
        for row in rows:
            cells = row.cells
            is_apart, previous = row.line > max(previous, self.sheet.last_in_bulk) + 1, row.line
            if row.is_comment and (len(cells) < width or row.filled == 1):
                continue
            if (is_apart or footnote) and row.filled == 1 and " " in cells[0].strip():
                footnote = footnote or row
                continue
            if footnote:
                raise self._ragged(footnote, 1)
            if len(cells) > width:
                if row.extent > width:
                    raise self._ragged(row, row.extent)
                del cells[width:]
            elif len(cells) < width:
                if self.sheet.separator:  # a workbook does not store empty cells
                    raise self._ragged(row, len(cells))
                cells += [""] * (width - len(cells))
            yield row
        if (
            footnote
            and (note := f"skipped the text from line {footnote.line} on") not in self.notes
        ):
            self.notes.append(note)

    def _ragged(self, row: Row, found: int) -> InputError:
        width = len(self.labels)
        advice = "Fill it up with NA, or copy the file again if it is truncated"
        if found > width:
            advice = "Check the header, and put quotes around text that holds the separator"
        return self.sheet.fault(
            row.line,
            min(found, width),
            f"the row has {counted(found, 'cell')} and the table has {width:,} columns. {advice}.",
        )


def column_texts(rows: Sequence[Row], column: int) -> list[str]:
    """Return a column's cells, without the spaces around them."""
    return [row.cells[column].strip() for row in rows]


def _labels(header: Row | None, rows: Sequence[Row], is_padded: bool) -> list[str]:
    extents = [row.extent for row in rows]
    if header is None:
        lengths = [len(row.cells) for row in rows]
        return [""] * (max(extents) if is_padded else min(usual(lengths), max(extents)))
    labels = [cell.strip() for cell in header.cells[: header.extent]]
    longer = extents.count(len(labels) + 1)
    # R leaves out the label above the row names. The last column may have many gaps.
    is_short = 2 * longer > len(rows) or (
        longer > 0 and not is_padded and all(len(row.cells) > len(header.cells) for row in rows)
    )
    if is_short and _are_row_names([row.cells[0].strip() for row in rows], header):
        return ["", *labels]
    return labels


def _are_row_names(cells: Sequence[str], header: Row) -> bool:
    first_label = header.cells[0].strip()
    if all(map(str.isdigit, cells)):
        ends_in_name = header.extent == len(header.cells)
        return bool(first_label) and ends_in_name and len(set(cells)) == len(cells)
    values = sum(not cell or (looks_numeric(cell) and not cell.isdigit()) for cell in cells)
    return not labels_names(first_label) and 2 * values < len(cells)
