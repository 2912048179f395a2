"""Which row names the columns, below any title and comments."""

from __future__ import annotations

import re
from collections import Counter
from collections.abc import Sequence
from itertools import dropwhile, pairwise
from statistics import median

from bdsvd_dask.base.errors import InputError
from bdsvd_dask.io.labels.vocabulary import labels_names, labels_samples
from bdsvd_dask.io.text.numbers import is_missing, looks_numeric
from bdsvd_dask.io.text.sheet import Sheet
from bdsvd_dask.io.text.splitting import Row

#: Of a long row, this many cells at each end are judged.
_ENDS = 150
_NARROW = 6


def find_header(sheet: Sheet, has_header: bool | None) -> tuple[Row | None, int]:
    """Return the header, if there is one, and the line on which the rows below it start."""
    rows = [row for row in sheet.head if not row.is_comment]
    if len(rows) < 2:  # every name starts with #
        rows = sheet.head
    if not rows:
        raise InputError(f"{sheet.place} is empty. Check that it was written or copied whole.")
    body = rows[len(rows) // 2 :][:20]
    width = usual([row.extent for row in body])
    if width < 2:
        raise InputError(
            f"{sheet.place} has only one column. A table separated by tabs, commas, semicolons or "
            "spaces is needed."
        )
    filled, numeric = median(row.filled for row in body), median(map(_count_numbers, body))
    wide = [row for row in rows if row.filled > max(filled / 2, 1) or row.extent == width]
    # The first row of numbers is the top of the values, unless it is a header of numbers.
    first = next((row for row in wide if numeric and _count_numbers(row) > numeric / 2), None)
    top = first or wide[0]
    if has_header is False:
        return None, _first_of_values(rows, top)
    before = _row_before(sheet, wide[0])
    marked = _uncommented(before, width)
    worded = [r for r in wide if (first is None or r.line < first.line) and not _is_values(r)]
    if worded and not (marked and not numeric and labels_names(marked.cells[0])):
        header = _best_fitting(worded, width, worded[-1 if first else 0])
        short = _row_before(sheet, header)
        if _is_short_header(short, width) and _is_like_those_below(header, rows):
            header = short or header
        return header, header.line + 1
    if not _has_label(top) and (marked or (width == 2 and _is_short_header(before, width))):
        return marked or before, wide[0].line
    if has_header or _is_names(top, [row for row in wide if row.line > top.line][:200], sheet):
        return top, top.line + 1
    return None, _first_of_values(rows, top)


def usual(counts: Sequence[int]) -> int:
    """Return the commonest count, and the largest of those that tie."""
    tally = Counter(counts)
    return max(tally, key=lambda count: (tally[count], count))


def _best_fitting(rows: Sequence[Row], width: int, default: Row) -> Row:
    # In a narrow table, a title with a comma in it could pass for R's short header.
    fits = (width,) if width <= _NARROW else (width, width - 1)
    return min((row for row in rows if row.extent in fits), key=_count_gaps, default=default)


def _is_short_header(row: Row | None, width: int) -> bool:
    """Whether a row could be R's header, which has no label above the row names."""
    return row is not None and not row.is_comment and row.extent == width - 1


def _is_values(row: Row) -> bool:
    return all(is_missing(cell) or looks_numeric(cell) for cell in row.cells[1:])


def _first_of_values(rows: Sequence[Row], full: Row) -> int:
    """Return the line where a table without a header starts, which may be mostly gaps."""
    alike = (r for r in rows if len(r.cells) == len(full.cells) and r.filled > 1 and _is_values(r))
    return min(full.line, next(alike, full).line)


def _row_before(sheet: Sheet, row: Row) -> Row | None:
    return next((other for other in reversed(sheet.head) if other.line < row.line), None)


def _uncommented(row: Row | None, width: int) -> Row | None:
    """Return a header that is written as a comment, as in BED files and by numpy.savetxt."""
    if row is None or not row.is_comment:
        return None
    cells = [row.cells[0].lstrip("# "), *row.cells[1:]]
    if not cells[0] and row.extent == width + 1:  # "# a b", split at spaces
        del cells[0]
    header = Row(row.line, cells)
    return header if header.extent == width else None


def _ends(row: Row) -> list[str]:
    cells = row.cells[: row.extent]
    return cells if len(cells) <= 2 * _ENDS else cells[:_ENDS] + cells[-_ENDS:]


def _count_gaps(row: Row) -> int:
    """Count the empty cells within a row, apart from those that lead it."""
    return sum(
        not cell.strip() for cell in dropwhile(lambda c: not c.strip(), row.cells[: row.extent])
    )


def _count_numbers(row: Row) -> int:
    return sum(map(looks_numeric, _ends(row)))


def _has_label(row: Row) -> bool:
    corner = next(cell for cell in row.cells if cell.strip())
    return any(map(str.isalpha, corner)) and (labels_names(corner) or labels_samples(corner))


def _is_names(row: Row, below: Sequence[Row], sheet: Sheet) -> bool:
    """Whether a first row of numbers names the columns."""
    if _has_label(row) or not below:
        return True
    corner, cells = row.cells[0].strip(), _ends(row)
    starts = {other.cells[0].strip() for other in below}
    has_row_names = not any(map(looks_numeric, starts)) and "" not in starts
    if has_row_names and (not corner or looks_numeric(corner)):
        return True
    words = [
        j
        for j, cell in enumerate(row.cells[:_ENDS])
        if not (looks_numeric(cell) or is_missing(cell))
        and all(looks_numeric(other.cells[j]) for other in below[:20] if j < len(other.cells))
    ]
    if len(words) > 1 or words == [0]:
        return True
    numbers = [cell.strip() for cell in cells if looks_numeric(cell)]
    rest = [cell.strip() for other in below[:20] for cell in _ends(other) if looks_numeric(cell)]
    is_whole, are_whole = (
        all(map(str.isdigit, numbers)),
        2 * sum(map(str.isdigit, rest)) >= len(rest),
    )
    is_distinct = len(set(numbers)) >= 0.9 * len(numbers)
    if _rises(numbers) and 2 * sum(_rises(_ends(other)) for other in below) < len(below):
        return True
    if is_whole and not are_whole:
        return is_distinct or not (looks_numeric(corner) or _is_like_those_below(row, below))
    if not (is_whole and is_distinct):
        return False
    if not corner:
        return True
    if not looks_numeric(corner) and _is_like_those_below(row, below):
        return False
    if looks_numeric(corner) and _like_the_rest(numbers, rest):
        return False
    raise sheet.fault(
        row.line,
        None,
        f"this row of whole numbers ({', '.join(cells[:4])}, ...) could be names or values. Set "
        "header to True (--header) or False (--no-header).",
    )


def _rises(cells: Sequence[str]) -> bool:
    """Whether numbers count up, or rise for longer than values would by chance."""
    try:
        values = [float(cell.replace(",", ".")) for cell in cells if looks_numeric(cell)]
    except ValueError:
        return False
    steps = [after - before for before, after in pairwise(values)]
    return (len(steps) > 1 and set(steps) == {1}) or (len(steps) > 7 and min(steps) > 0)


def _like_the_rest(numbers: Sequence[str], rest: Sequence[str]) -> bool:
    """Whether so few numbers, in the range of the values, can well be distinct by chance."""
    return len(numbers) ** 2 < 8 * len(set(rest)) and set(map(len, numbers)) <= set(map(len, rest))


def _is_like_those_below(row: Row, rows: Sequence[Row]) -> bool:
    """Whether a row starts with a name such as later rows have, and not with a label."""
    forms = {_form(other.cells[0].strip()) for other in rows if other.line > row.line}
    return not labels_names(row.cells[0]) and _form(row.cells[0].strip()) in forms


def _form(name: str) -> str:
    """Return the pattern of a name, such as ``A9`` for TP53."""
    return re.sub(r"\d+", "9", re.sub("[a-z]+", "a", re.sub("[A-Z]+", "A", name)))
