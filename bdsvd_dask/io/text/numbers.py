"""Numbers as people and programs write them."""

from __future__ import annotations

import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from bdsvd_dask.base.protocols import Floats, Mask

#: In lower case. These mean "missing" in any column.
MISSING_TEXT = frozenset(["", "na", "n/a", "#n/a", "<na>", "nan", "null", "n.a.", r"\n"])
#: And these where a number is expected.
MISSING = MISSING_TEXT | {"none", "missing", ".", "-", "--", "?", "\u2013", "\u2014", "#na", "n.a"}

_SPACES = " \u00a0\u202f\u2009'\u2019"
_NUMBER_LIKE = re.compile(
    rf"(?ia)[-+]?(?:(?:(?:\d+|\d{{1,3}}(?:[.,{_SPACES}]\d{{3}})+)(?:[.,]\d*)?|[.,]\d+)"
    r"(?:e[-+]?\d+)?|inf|infinity)"
)
_GROUPED = {mark: re.compile(rf"[-+]?[1-9]\d{{0,2}}(?:\{mark}\d{{3}})+") for mark in ".,"}
#: The minus sign of typography, and full-width digits and marks.
_ORDINARY = {0x2212: "-"} | {code: chr(code - 0xFEE0) for code in range(0xFF0B, 0xFF1A)}
_CELLS_TO_VOTE = 20_000


def is_missing(cell: str) -> bool:
    """Whether a cell stands for an absent number."""
    return cell.strip().lower() in MISSING


def ordinary(cell: str) -> str:
    """Return a cell with ordinary digits and signs, and without the spaces around it."""
    return (cell if cell.isascii() else cell.translate(_ORDINARY)).strip()


def looks_numeric(cell: str) -> bool:
    """Whether a cell is a number in some notation."""
    return bool(_NUMBER_LIKE.fullmatch(ordinary(cell)))


class UnclearNotationError(ValueError):
    """Has a cell, such as 1,234, whose mark may be decimal or may set off thousands."""


@dataclass(frozen=True)
class Notation:
    """How one table writes its numbers."""

    decimal: str = "."
    #: Whether the other mark sets off thousands. If not, it is a fault.
    grouped: bool = False
    #: More words that mean "missing", in lower case.
    codes: frozenset[str] = frozenset()

    @classmethod
    def detect(cls, cells: Sequence[str], separator: str | None, decimal: str | None) -> Notation:
        """Find the notation from some cells, unless `decimal` gives it."""
        if decimal is not None:
            return cls(decimal, grouped=True)
        spread = (cell.strip() for cell in cells[:: len(cells) // _CELLS_TO_VOTE | 1])
        numbers = [ordinary(cell) for cell in spread if looks_numeric(cell)]
        votes, grouped, unclear = _vote(numbers)
        usual = "," if separator == ";" else "."
        if any(votes.values()):
            mark = max(votes, key=lambda mark: (votes[mark], mark == usual))
            other = "," if mark == "." else "."
            if len(unclear[other]) <= votes[mark] or grouped[mark]:
                return cls(mark, grouped[mark] or _only_thousands(numbers, unclear[other]))
        # Whole numbers beside 1.234, and no 0.123 or 1.5, is how counts look in much of Europe.
        has_bare = any(cell.lstrip("+-0").isdigit() for cell in numbers)
        may_group = separator == ";" or (separator not in (None, ",") and len(unclear["."]) >= 10)
        if unclear[","] and (separator != ";" or unclear["."]):
            raise UnclearNotationError(unclear[","][0])
        if unclear["."] and may_group and has_bare:
            raise UnclearNotationError(unclear["."][0])
        return cls("." if unclear["."] else usual)

    def number(self, cell: str) -> float | None:
        """Return a cell's value, NaN if it is missing, and None if it is not a number."""
        cell = ordinary(cell)
        if cell.lower() in MISSING or cell.lower() in self.codes:
            return np.nan
        if groups := self._with_groups.fullmatch(cell):
            cell = cell.replace(groups["mark"], "")
        if not cell.isascii() or "_" in cell or (self.decimal == "," and "." in cell):
            return None
        try:
            return float(cell.replace(self.decimal, "."))
        except ValueError:
            return None

    def numbers(self, cells: Sequence[str]) -> tuple[Floats, Mask | None]:
        """Return the values of cells, and which of them are not numbers, if any."""
        joined = "\0".join(cells)
        # Python reads 1_000 and other scripts' digits as numbers.
        if joined.isascii() and "_" not in joined and (self.decimal == "." or "." not in joined):
            plain = cells if self.decimal == "." else joined.replace(",", ".").split("\0")
            for texts in (plain, map(self.gaps.get, cells, plain)):
                try:
                    return np.fromiter(map(float, texts), np.float64, len(cells)), None  # type: ignore[arg-type]
                except ValueError:
                    continue
        values = [self.number(cell) for cell in cells]
        words = np.array([value is None for value in values], bool)
        return np.array(values, np.float64), words if words.any() else None

    @cached_property
    def gaps(self) -> dict[str, str]:
        """The usual spellings of the words for "missing", each mapped to "nan"."""
        cases = str.lower, str.upper, str.title
        words = [case(word) for word in MISSING | self.codes for case in cases]
        return dict.fromkeys(["NaN", *words], "nan")

    @cached_property
    def _with_groups(self) -> re.Pattern[str]:
        marks = _SPACES + self.grouped * ("," if self.decimal == "." else ".")
        return re.compile(
            rf"[-+]?[1-9]\d{{0,2}}(?P<mark>[{marks}])\d{{3}}(?:(?P=mark)\d{{3}})*"
            rf"(?:\{self.decimal}\d*)?"
        )


def _vote(numbers: Iterable[str]) -> tuple[dict[str, int], dict[str, bool], dict[str, list[str]]]:
    """Count, for each mark, the cells that show it to be the decimal one.

    Also returns whether any such cell has thousands, and the cells that could be either.
    """
    votes, grouped = {".": 0, ",": 0}, {".": False, ",": False}
    unclear: dict[str, list[str]] = {".": [], ",": []}
    for cell in numbers:
        for mark, other in (".,", ",."):
            whole, found, _ = cell.rpartition(mark)
            if _GROUPED[mark].fullmatch(cell):
                if mark in whole:
                    votes[other], grouped[other] = votes[other] + 1, True
                else:
                    unclear[mark].append(cell)
            elif found and _GROUPED[other].fullmatch(whole):
                votes[mark], grouped[mark] = votes[mark] + 1, True
            elif found and cell.count(mark) == 1 and other not in cell:
                votes[mark] += 1
    return votes, grouped, unclear


def _only_thousands(numbers: Sequence[str], unclear: Sequence[str]) -> bool:
    """Whether many cells look like 1,234, and no large number is written without a mark."""
    return len(unclear) >= 10 and not any(re.match(r"[-+]?\d{4}", cell) for cell in numbers)
