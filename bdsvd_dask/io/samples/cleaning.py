"""What the columns of a sample table mean: gaps, groups, flags, dates and measurements."""

from __future__ import annotations

import re
import unicodedata
from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence

import numpy as np
import pandas as pd

from bdsvd_dask.base.wording import counted, first_few
from bdsvd_dask.io.labels.codes import absent_words, describe_codes, may_be_absent, suspect_numbers
from bdsvd_dask.io.request import option
from bdsvd_dask.io.text.numbers import looks_numeric

#: A column with more distinct numbers than this is a measurement, and not a list of codes.
MOST_CODES = 10
_DECLARE = (
    "declare it in missing_values of read_sample_table (--sample-missing-values), or leave such "
    "cells empty"
)
#: Genotypes, in which the case of a letter is the point.
_ALLELES = re.compile(r"(?i)(?:([a-z])/?\1)+")


def cleaned(
    frame: pd.DataFrame, fitted: Mapping[str, Sequence[str] | None] | None = None
) -> tuple[pd.DataFrame, list[str]]:
    """Return a table with one spelling for each group and NaN for gaps, and what to warn of.

    `fitted` has the groups of an earlier fit, whose spellings then hold.
    """
    frame = frame.copy()
    messages: list[str] = []
    for name, column in frame.items():
        if column.dtype.kind == "O" and pd.api.types.infer_dtype(column) == "boolean":
            column = column.astype("boolean")  # a gap makes pandas keep them as objects
        elif column.dtype.kind in "OU":
            column = _cleaned_text(column, (fitted or {}).get(str(name)) or (), messages)
        if column.dtype.kind in "iuf" and (
            codes := suspect_numbers(column.to_numpy(np.float64, na_value=np.nan))
        ):
            messages.append(
                f"In the column {name!r}, {describe_codes(codes)}, far from the other values. If "
                f"that is a code for a missing value, {_DECLARE}."
            )
        frame[name] = column
    return frame, messages


def stray_words(labels: Iterable[str]) -> list[str]:
    """Return the few words, such as "<5", that have turned a measurement into text."""
    distinct = dict.fromkeys(labels)
    words = [label for label in distinct if not looks_numeric(label)]
    numbers = len(distinct) - len(words)
    return words if numbers >= MOST_CODES and numbers > 2 * len(words) else []


def gaps_warning(name: object, words: Iterable[str], count: int) -> str:
    """Say which words of a column were read as missing."""
    rows = counted(count, "row")
    return f"In the column {name!r}, {first_few(words)} counted as missing, in {rows}."


def _cleaned_text(column: pd.Series, fitted: Sequence[str], messages: list[str]) -> pd.Series:
    name, is_declared = column.name, column.dtype == "category"
    labels = [label for label in column.unique() if isinstance(label, str) and label not in fitted]
    if absent := absent_words(labels):
        messages.append(gaps_warning(name, absent, column.isin(absent).sum()))
        column = (
            column.cat.remove_categories(absent)
            if is_declared
            else column.mask(column.isin(absent))
        )
        labels = [label for label in labels if label not in absent]
        numbers = pd.to_numeric(column.astype(object), errors="coerce")
        if not (is_declared or fitted) and numbers.count() == column.count():
            return numbers
    if (unsure := list(filter(may_be_absent, labels))) and not stray_words(labels):
        messages.append(
            f"In the column {name!r}, {first_few(unsure)} counted as a group. If it means that the "
            f"value is missing, {_DECLARE}."
        )
    if fitted:
        known = {_folded(level): level for level in fitted}
        return _renamed(column, {label: known.get(_folded(label), label) for label in labels})
    spellings, times = defaultdict(list), column.value_counts()
    for label in sorted(labels, key=lambda label: (-times[label], len(label), label)):
        spellings[_folded(label)].append(label)
    alike = [group for group in spellings.values() if len(group) > 1]
    if not alike:
        return column
    shown = "; ".join(first_few(group, 3) for group in alike[:3])
    if is_declared or (len(spellings) == 1) or _are_genotypes(alike):
        messages.append(
            f"The column {name!r} has groups that differ only in spelling, and were kept apart: "
            f"{shown}. If they are one group, spell them alike."
        )
        return column
    messages.append(
        f"In the column {name!r}, these spellings counted as one group: {shown}. To keep them "
        f"apart, list the column in {option('categorical')}."
    )
    return _renamed(column, {label: group[0] for group in alike for label in group})


def _renamed(column: pd.Series, names: Mapping[str, str]) -> pd.Series:
    if all(old == new for old, new in names.items()):
        return column
    return column.astype(object).map(lambda label: names.get(label, label))


def _folded(label: str) -> str:
    label = unicodedata.normalize("NFKC", label).casefold()
    return " ".join(label.split()).rstrip(".\u3002 ")


def _are_genotypes(groups: Sequence[Sequence[str]]) -> bool:
    return any(all(map(_ALLELES.fullmatch, group)) for group in groups)
