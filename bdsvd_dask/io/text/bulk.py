"""Many clean rows at once, parsed by Arrow. Anything odd is left to the reader of single rows."""

from __future__ import annotations

import re
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from bdsvd_dask.base.protocols import Floats
from bdsvd_dask.io.text.numbers import Notation

try:
    import pyarrow as pa
    import pyarrow.compute as pc
except ImportError:  # all rows are then read singly
    pa = pc = None

#: Stands for a separator within quotes. `Lines` lets none through.
_HIDDEN = "\0"
_NAME = re.compile(r"\w\S*")


class Batch(NamedTuple):
    """Some consecutive rows of a table."""

    #: Returns the cells of a column as text.
    texts: Callable[[int], list[str]]
    #: (rows, columns of values)
    values: Floats


@dataclass(eq=False)
class BulkParser:
    """For rows of `width` cells, with numbers in `columns`. It rounds exactly as `float` does."""

    separator: str
    width: int
    columns: Sequence[int]
    notation: Notation
    _has_gaps: bool = False

    def parse(self, text: str) -> Batch | None:
        """Return the rows of some whole lines, or None unless all are clean."""
        if pa is not None and (unquoted := _unquoted(text, self.separator)):
            with suppress(pa.ArrowException):
                return self._parse(unquoted.removesuffix("\n"))
        return None

    def _parse(self, text: str) -> Batch | None:
        lines = pc.split_pattern(pa.array([text]), "\n").flatten()
        if self.separator == " ":
            rows = pc.utf8_split_whitespace(pc.utf8_trim_whitespace(lines))
        else:
            rows = pc.split_pattern(lines, self.separator)
        if (np.diff(rows.offsets) != self.width).any():
            return None
        cells, starts = rows.flatten(), np.arange(len(rows)) * self.width

        def texts(column: int) -> list[str]:
            found = pc.replace_substring(cells.take(starts + column), _HIDDEN, self.separator)
            return list(map(str.strip, found.to_numpy(zero_copy_only=False)))

        values = self._numbers(cells.take(np.add.outer(starts, self.columns).ravel()))
        if values is None:
            return None
        values = values.reshape(len(rows), -1)
        # A row without numbers may be a comment, a footnote, a ruled line or an end mark.
        empty = starts[np.isnan(values).all(axis=1)]
        firsts = (cell.strip() for cell in cells.take(empty).to_pylist())
        is_data = all(_NAME.fullmatch(cell) and _HIDDEN not in cell for cell in firsts)
        return Batch(texts, values) if is_data else None

    def _numbers(self, cells: Any) -> Floats | None:
        if not self._has_gaps and self.notation.decimal == ".":
            with suppress(pa.ArrowInvalid):
                if not np.isnan(values := np.array(cells.cast("float64"))).any():
                    return values
            self._has_gaps = True
        cells = pc.ascii_trim_whitespace(cells)
        is_gap = pc.is_in(cells, pa.array(list(self.notation.gaps)))
        cells = pc.if_else(is_gap, None, cells)
        if self.notation.decimal == ",":
            if pc.any(pc.match_substring(cells, ".")).as_py():
                return None
            cells = pc.replace_substring(cells, _HIDDEN if self.separator == "," else ",", ".")
        values = np.array(cells.cast("float64"))
        return values if np.isnan(values).sum() == cells.null_count else None


def _unquoted(text: str, separator: str) -> str | None:
    """Take off quotes that enclose whole cells. Returns None if there are others."""
    if '"' not in text:
        return text
    pieces = f"\n{text}".split('"')
    outside, inside = pieces[::2], '"'.join(pieces[1::2])
    borders = {piece[-1:] for piece in outside[:-1]} | {piece[:1] for piece in outside[1:]}
    if len(pieces) % 2 == 0 or "\n" in inside or borders - {separator, "\n"}:
        return None
    pieces[1::2] = inside.replace(separator, _HIDDEN).split('"')
    return "".join(pieces)[1:]
