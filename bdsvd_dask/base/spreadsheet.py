"""Tables written so that a spreadsheet shows users' text as text."""

from __future__ import annotations

import csv
from typing import Any

import pandas as pd

from bdsvd_dask.base.files import PathLike


def as_text(value: Any) -> Any:
    """Put an apostrophe before text that a spreadsheet would run as a formula."""
    risky = isinstance(value, str) and (
        value.lstrip().startswith(("=", "+", "-", "@")) or value.startswith(("\t", "\r"))
    )
    return f"'{value}" if risky else value


def write_csv(frame: pd.DataFrame, path: PathLike, separator: str = ",") -> None:
    """Write a table in UTF-8 without its index."""
    safe = frame.apply(
        lambda column: column if column.dtype.kind in "biuf" else column.map(as_text)
    )
    safe.rename(columns=as_text).to_csv(
        path,
        sep=separator,
        index=False,
        float_format="%.6g",
        quoting=csv.QUOTE_MINIMAL,
        lineterminator="\r\n",  # makes the writer quote both kinds of line break within a name
        errors="backslashreplace",
    )
