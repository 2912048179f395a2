"""Tables written so that a spreadsheet shows users' text as text."""

from __future__ import annotations

import csv
import io
from collections.abc import Iterable
from typing import Any

import pandas as pd

from bdsvd_dask.base.files import PathLike

#: Makes the writer quote both kinds of line break within a name.
_LINE_END = "\r\n"
_NUMBER = "%.6g"
_WIDE, _STEP_CELLS = 32, 1 << 18


def as_text(value: Any) -> Any:
    """Put an apostrophe before text that a spreadsheet would run as a formula."""
    risky = isinstance(value, str) and (
        value.lstrip().startswith(("=", "+", "-", "@")) or value.startswith(("\t", "\r"))
    )
    return f"'{value}" if risky else value


def write_csv(frame: pd.DataFrame, path: PathLike, separator: str = ",") -> None:
    """Write a table in UTF-8 without its index."""
    numbers = [dtype.kind == "f" for dtype in frame.dtypes]
    names = numbers.count(False)
    if len(numbers) - names >= _WIDE and all(numbers[names:]):
        _write_wide(frame, names, path, separator)
        return
    safe = frame.apply(
        lambda column: column if column.dtype.kind in "biuf" else column.map(as_text)
    )
    safe.rename(columns=as_text).to_csv(
        path,
        sep=separator,
        index=False,
        float_format=_NUMBER,
        quoting=csv.QUOTE_MINIMAL,
        lineterminator=_LINE_END,
        errors="backslashreplace",
    )


def _write_wide(frame: pd.DataFrame, names: int, path: PathLike, separator: str) -> None:
    """Write a few columns of names and many of numbers, a line at a time: pandas is far slower."""

    def line(texts: Iterable[Any]) -> str:
        fields = ["" if pd.isna(text) else as_text(text) for text in texts]
        csv.writer(out := io.StringIO(), delimiter=separator, lineterminator=_LINE_END).writerow(
            fields
        )
        return out.getvalue()

    template = separator.join([_NUMBER] * (frame.shape[1] - names)) + _LINE_END
    step = max(1, _STEP_CELLS // frame.shape[1])
    with open(path, "w", encoding="utf-8", errors="backslashreplace", newline="") as file:
        file.write(line(frame.columns))
        for top in range(0, len(frame), step):
            part = frame.iloc[top : top + step]
            texts, values = (
                part.iloc[:, :names].to_numpy(object),
                part.iloc[:, names:].to_numpy(float),
            )
            for own, row in zip(texts, values.tolist(), strict=True):
                start = line([*own, ""]).removesuffix(_LINE_END) if names else ""
                file.write(start + (template % tuple(row)).replace("nan", ""))
