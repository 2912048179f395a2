"""A sheet of an Excel workbook, as the rows of text that other tables are made of."""

from __future__ import annotations

import datetime
import warnings
from collections.abc import Iterator
from contextlib import ExitStack
from itertools import islice
from typing import Any

from bdsvd_dask.base.errors import require
from bdsvd_dask.io.request import choose_one
from bdsvd_dask.io.text.sheet import Sheet
from bdsvd_dask.io.text.splitting import Row
from bdsvd_dask.storage.location import Location

#: The member of the zip archive that makes it a workbook.
MARKER = "xl/workbook.xml"


def open_workbook(location: Location, stack: ExitStack, name: str | None) -> Sheet:
    """Open the named sheet, or the only visible one that holds a table."""
    openpyxl = require("openpyxl", "formats", "Reading Excel workbooks")
    with warnings.catch_warnings(action="ignore"):  # about styles and extensions
        book = openpyxl.load_workbook(
            stack.enter_context(location.open()), read_only=True, data_only=True, keep_links=False
        )
    stack.callback(book.close)
    sheets = {sheet.title: sheet for sheet in book.worksheets}
    offered = [title for title in sheets if name is not None or _holds_table(sheets[title])]
    title = choose_one(name, offered or list(sheets), "key", "sheet", location)
    return Sheet(_rows(sheets[title]), str(location), None, note=f"the sheet is {title!r}")


def _holds_table(sheet: Any) -> bool:
    wide = sum(row.filled > 1 for row in islice(_rows(sheet), 50))
    return sheet.sheet_state == "visible" and wide > 2


def _rows(sheet: Any) -> Iterator[Row]:
    sheet.reset_dimensions()  # the size that a sheet claims is often wrong
    for number, values in enumerate(sheet.iter_rows(values_only=True), 1):
        yield Row(number, [_text(value) for value in values])


def _text(value: Any) -> str:
    if isinstance(value, datetime.datetime):
        return value.isoformat(" ").removesuffix(" 00:00:00")
    return "" if value is None else str(value)
