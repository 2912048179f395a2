"""Columns of a sample table that are no plain measurement or group: donors, labels and follow-up.

What is found here only ever leads to a warning that names the option.
"""

from __future__ import annotations

import re

import numpy as np
import pandas as pd

from bdsvd_dask.io.labels.vocabulary import labels_identifier, squeezed
from bdsvd_dask.io.request import option

_ID = r"s?(?:submitter)?(?:id|ident|identifier|name|no|nr|num|number|code|barcode|label|uuid)?"
#: In order of preference: a donor may have given several samples.
_DONOR_LABELS = (
    re.compile(
        r"(?:bcr|u)?(?:donor|subj(?:ect)?|patient|indiv(?:idual)?|participant|person|volunteer"
        rf"|proband|animal|mouse|mice|rat){_ID}|(?:p|pt|pat|ind|case)id|ind"
    ),
    re.compile(rf"(?:bio)?(?:sample|specimen|orig){_ID}"),
)
_CELL_KIND = re.compile(r"type|clust|leiden|louvain|annot|class|state|lineage|phase|snnres|tissue")
#: Groups that were designed or diagnosed, whose finer kinds lie within coarser ones.
_GROUPING = re.compile(
    r"group|condition|treat|stage|grade|time|dose|population|diagnos|patholog|clinical|^[cp]?[tnm]$"
)
_LABEL_WORDS = re.compile(
    r"batch|cluster|leiden|louvain|snnres|subtype|celltype|^(?:plate|lane|run|pool|site|cent(?:er|re)"
    rf"|chip|slide|flowcell|cage|litter|study|cohort){_ID}$"
)
_ENDPOINT = r"os|pfs|pfi|dfs|dfi|dss|rfs|efs|dmfs|mfs|surv[a-z]*|death|relapse|recurrence|event"
_UNIT = r"time|days?|weeks?|months?|years?|yrs|mo"
_TIME = re.compile(
    rf"(?:overall)?(?:{_ENDPOINT}|follow(?:ed)?up|fu|fup|obs)(?:time)?(?:in)?(?:{_UNIT})?"
    rf"|(?:{_UNIT})(?:{_UNIT})?|(?:{_UNIT})(?:to|of|until)?(?:last)?(?:{_ENDPOINT}|follow|contact|fu).*"
    rf"|.*survival.*|.*followup.*|timeto.+|tt[edp]|duration"
)
_EVENT = re.compile(
    rf"(?:overall)?(?:{_ENDPOINT})(?:status|event|ind(?:icator)?|flag|cens[a-z]*)?|(?:vital|fu)?stat(?:us)?"
    r"|.*(?:dead|died|death|deceased|alive|censor|relapse|recurr|progress|event|survival).*|cens|cnsr"
)
_LEAST_REPEATED = 0.1
_LEAST_DONORS, _MOST_LABELS = 4, 50
#: Minus the logarithm of the chance that a column is constant within groups by accident.
_BEYOND_CHANCE = 10


def donor_column(table: pd.DataFrame) -> str | None:
    """Return a column that seems to say which samples share a donor.

    Its values repeat, and either its name says so, or they look like ids and settle another column.
    """
    codes = {str(name): pd.factorize(column)[0] for name, column in table.items()}
    repeating = [name for name, own in codes.items() if _repeats(own)]
    for pattern, least in zip(_DONOR_LABELS, (3, _LEAST_DONORS), strict=True):
        named = [name for name in repeating if pattern.fullmatch(squeezed(name))]
        if named := [name for name in named if codes[name].max() + 1 >= least]:
            return max(named, key=lambda name: codes[name].max())
    fractional = {name for name in codes if _has_fractions(table[name])}
    found = [
        name
        for name in repeating
        if _holds_ids(name, table[name])
        and any(_settles(codes[name], codes[other], other in fractional) for other in codes)
    ]
    return max(found, key=lambda name: codes[name].max(), default=None)


def names_cell_kinds(label: str) -> bool:
    """Whether a column with this name holds cell types, clusters or tissues."""
    return bool(_CELL_KIND.search(squeezed(label)))


def is_named_as_labels(column: pd.Series) -> bool:
    """Whether a column of whole numbers has a name such as "batch" or "cluster"."""
    name, values = squeezed(str(column.name)), _whole_values(column)
    is_named = bool(_LABEL_WORDS.search(name) or _DONOR_LABELS[0].fullmatch(name))
    return is_named and 2 < len(values) < column.count()


def is_numbering(column: pd.Series) -> bool:
    """Whether a column holds just 0, 1, 2, ... or 1, 2, 3, ..., each for several samples."""
    values = _whole_values(column)
    if not 2 < len(values) <= min(_MOST_LABELS, column.count() / 3):
        return False
    return bool(values[0] in (0, 1) and values[-1] - values[0] < 1.25 * len(values))


def labels_warning(role: str, name: str) -> str:
    """Say that numbers, which may be labels, were taken for a measurement."""
    return (
        f"The {role} {name!r} holds whole numbers, and was taken as a measurement with one slope. "
        f"If they are labels, such as batches or clusters, list it in {option('categorical')} or "
        "make it a pandas category."
    )


def follow_up_columns(table: pd.DataFrame) -> list[tuple[str, str]]:
    """Return each column that seems to hold censored times, with the column of their events."""
    events = [
        str(name)
        for name, column in table.items()
        if _EVENT.fullmatch(squeezed(str(name))) and column.nunique() == 2
    ]
    pairs = []
    for name, column in table.items():
        is_time = column.dtype.kind in "iufm" and column.nunique() > max(2, min(10, len(table) / 4))
        if is_time and events and _TIME.fullmatch(label := squeezed(str(name))):
            akin = (event for event in events if squeezed(event)[:2] == label[:2])
            pairs.append((str(name), next(akin, events[0])))
    return pairs


def _repeats(codes: np.ndarray) -> bool:
    return bool(1 < codes.max(initial=-1) + 1 <= (1 - _LEAST_REPEATED) * np.sum(codes >= 0))


def _holds_ids(name: str, column: pd.Series) -> bool:
    if names_cell_kinds(name) or _GROUPING.search(squeezed(name)):
        return False
    labels = column.dropna().unique()
    if column.dtype.kind != "O":
        return len(labels) >= _LEAST_DONORS and labels_identifier(name)
    looks = (re.fullmatch(r"\S*\d\S*|[A-Z]{1,3}|\w+ \d+", str(label)) for label in labels)
    return len(labels) >= _LEAST_DONORS and all(looks)


def _settles(groups: np.ndarray, values: np.ndarray, is_measurement: bool) -> bool:
    """Whether the values are constant within the groups, and are no other name for them."""
    pairs = pd.DataFrame({"group": groups, "value": values})[(groups >= 0) & (values >= 0)]
    distinct = pairs.drop_duplicates()
    if distinct["group"].duplicated().any() or distinct["value"].nunique() < 2:
        return False
    agreement = (pairs["value"].value_counts(normalize=True) ** 2).sum()
    is_clear = (len(distinct) - len(pairs)) * np.log(agreement) > _BEYOND_CHANCE
    return bool(is_clear and (is_measurement or distinct["value"].duplicated().any()))


def _has_fractions(column: pd.Series) -> bool:
    return column.dtype.kind == "f" and not len(_whole_values(column))


def _whole_values(column: pd.Series) -> np.ndarray:
    """Return the distinct values in order, if all are whole numbers, and else none."""
    if column.dtype.kind not in "iuf":
        return np.empty(0)
    values = pd.unique(column.to_numpy(np.float64, na_value=np.nan))
    values = values[np.isfinite(values)]
    return np.empty(0) if (values % 1).any() else np.sort(values)
