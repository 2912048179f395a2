"""Dates as people write them, where their order of day, month and year is not in doubt."""

from __future__ import annotations

import re
import warnings

import pandas as pd

from bdsvd_dask.base.errors import InputError
from bdsvd_dask.io.request import option

_TIME = r"(?:,?[ T]\s*\d\d?:\d\d.*)?"
_MONTH = r"(?:jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*\.?"
_DAY, _YEAR = r"\d\d?(?:st|nd|rd|th|\.)?", r"(?:\d\d){1,2}"
_PLAIN = re.compile(
    rf"(?i)(?:\d{{4}}[-/.]\d\d?[-/.]\d\d?|(?:[a-z]{{3,9}},? )?"
    rf"(?:{_DAY}[- /]?{_MONTH},?[- /]?{_YEAR}|{_MONTH}[- ]{_DAY},?[- ]{_YEAR})){_TIME}"
)
_NUMERIC = re.compile(rf"^(\d\d?)([-/.]) ?(\d\d?)\2 ?({_YEAR}){_TIME}$")
_ORDERS = "such as '%d/%m/%Y' or '%m/%d/%y'"
#: Two digits are read as the nearest such year, which tears apart dates that lie further back.
_MOST_DAYS = 60 * 365


def is_mostly_distinct(column: pd.Series) -> bool:
    """Whether a column has too many values for them to be groups. Few dates are batches."""
    return column.nunique() > max(2, column.count() / 2)


def as_dates(text: pd.Series) -> pd.Series | None:
    """Return a column as dates, or None if it holds something else. Gaps stay gaps."""
    cells = text.dropna().astype(str).str.normalize("NFKC").str.strip()
    cells = cells.str.replace(r"^(\d{4})[年년] ?(\d+)[月월] ?(\d+)[日일]", r"\1-\2-\3", regex=True)
    parts = cells.str.extract(_NUMERIC).dropna()
    plain = cells.drop(parts.index)
    if cells.empty or not plain.str.fullmatch(_PLAIN).all():
        return None
    day_first = len(parts) > 0 and _is_day_first(parts, cells[parts.index[0]])
    dates = pd.concat([_parsed(cells[parts.index], day_first), _parsed(plain, False)])
    if dates.isna().any():
        return None
    if not cells.str.contains(r"\d{4}").all() and (dates.max() - dates.min()).days > _MOST_DAYS:
        raise InputError(f"its dates, such as {cells.iloc[0]!r}, lack the century. Add it")
    return dates.reindex(text.index)


def _is_day_first(parts: pd.DataFrame, example: str) -> bool:
    first, second = (parts[j].astype(int).max() > 12 for j in (0, 2))
    first = first or (not second and (parts[1] == ".").all())
    # In 24/03/15 the year may come first. Years vary less than days do.
    year_is_last = (parts[3].str.len() == 4).all() or parts[3].nunique() <= parts[0].nunique()
    if first == second or (first and not year_is_last):
        raise InputError(
            f"its dates, such as {example!r}, leave the order of day, month and year open. Set "
            f"{option('date_format')}, {_ORDERS}"
        )
    return bool(first)


def _parsed(cells: pd.Series, day_first: bool) -> pd.Series:
    with warnings.catch_warnings(action="ignore"):  # about unknown time zones
        return pd.to_datetime(cells, format="mixed", dayfirst=day_first, errors="coerce", utc=True)
