"""Counts, sizes and lists as they appear in messages."""

from __future__ import annotations

from collections.abc import Iterable
from typing import SupportsInt


def counted(number: SupportsInt, noun: str, plural: str | None = None) -> str:
    """Return ``"1 block"`` or ``"1,200 blocks"``."""
    return f"{int(number):,} {noun if number == 1 else plural or noun + 's'}"


def module_name(number: SupportsInt) -> str:
    """Return ``"module3"``: a module's name as a column of scores, or as a gene set."""
    return f"module{int(number)}"


def program_name(number: SupportsInt) -> str:
    """Return ``"program3"``, as `module_name` does for a module."""
    return f"program{int(number)}"


def byte_size(size: float) -> str:
    """Return a size in decimal units, such as ``"1.5 GB"``."""
    for unit in ("bytes", "kB", "MB", "GB"):
        if size < 999.5:
            return f"{size:.3g} {unit}"
        size /= 1000
    return f"{size:,.1f} TB"


def first_few(names: Iterable[object], most: int = 5) -> str:
    """Return the first names, quoted, and how many were left out."""
    names = list(names)
    shown = ", ".join(repr(str(name)) for name in names[:most])
    return shown if len(names) <= most else f"{shown} and {len(names) - most:,} more"


def printable(name: str) -> str:
    """Replace control characters, with which a name could take over a terminal."""
    return "".join(c if c.isprintable() else "?" for c in name)


def printable_lines(text: str) -> str:
    """Do the same, and keep the line breaks."""
    return "\n".join(map(printable, text.split("\n")))
