"""Several columns for each sample, such as a signal and its p-value: find them and keep one.

Headers are cut into a measure and a sample. A grid of both is also how groups and replicates are
named, so it counts as measures only if their words or their values say so.
"""

from __future__ import annotations

import re
from collections import Counter, defaultdict
from collections.abc import Iterator, Sequence
from itertools import accumulate
from typing import NamedTuple

import numpy as np

from bdsvd_dask.base.errors import InputError
from bdsvd_dask.base.protocols import Mask
from bdsvd_dask.base.wording import counted, first_few
from bdsvd_dask.io.labels.vocabulary import (
    labels_annotation,
    measure_words,
    rates_quality,
    squeezed,
)
from bdsvd_dask.io.request import option
from bdsvd_dask.io.tables.preview import ROWS_TO_JUDGE, Preview

#: As a measure: read every column as a sample. And: the columns headed by the sample alone.
ALL, BARE = "all", "unlabelled"
_BORDER = re.compile(r"[\s._:|/,'()\[\]-]+|(?<=\d)(?=[A-Za-z])|(?<=[A-Za-z])(?=\d)")
#: What R, readr and pandas append to a header that occurs again.
_COPY = re.compile(r"(?:\.+|_)\d+$")
#: Words for measures that also name strains, cell lines, tissues and treatments.
_GROUP_WORDS = frozenset(
    {"sd", "se", "raw", "norm", "beta", "area", "intensity", "background", "cov", "meth", "flag"}
    | {"beads", "log", "expression", "peptides", "length", "height", "ratio", "rpm"}
)
_MOST_SAMPLES = 20_000
_MOST_MEASURES, _SHARED = 60, 0.8

#: For each measure, the column of each sample.
Grid = dict[str, dict[str, int]]


class Choice(NamedTuple):
    """What becomes of a table's measures."""

    #: The columns that are no values after all.
    dropped: Sequence[int] = ()
    #: The samples' names, by column.
    names: dict[int, str] | None = None
    notes: tuple[str, ...] = ()
    warnings: tuple[str, ...] = ()


def choose_measure(
    preview: Preview, eligible: Mask, forced: Mask, wanted: str | None, in_rows: bool | None
) -> Choice:
    """Keep the measure that is wanted or evident. `in_rows` is None if the axis is unknown."""
    if wanted == ALL:
        return Choice()
    columns = np.flatnonzero(eligible).tolist()
    labels = _whole_labels(preview, columns)
    affixes = _affixes(labels)
    grids = [(grid, _evidence(preview, grid)) for grid in _grids(affixes, labels)]
    grid, evidence = max(grids, key=_rank, default=({}, 0))
    grid = grid if evidence or wanted else {}
    numeric = [name for name, found in grid.items() if _holds_numbers(preview, found)]
    if wanted is not None:
        named = (m for side in (grid, *affixes) for m in side.items())
        chosen = next((m for m in named if squeezed(m[0]) == squeezed(wanted)), None)
        if chosen is None or not _holds_numbers(preview, chosen[1]):
            offered = numeric if evidence else [preview.title(j) for j in columns]
            raise InputError(
                f"No columns of numbers have the measure {wanted!r}; the table has "
                f"{first_few(offered, 12)}. Check {option('measure')}."
            )
        return _keep(preview, *chosen, grid, eligible & ~forced, is_asked=True)
    vouched = [name for name in numeric if forced[list(grid[name].values())].any()]
    if not numeric or len(vouched) > 1 or (len(numeric) == 1 and not _are_mixed(grid)):
        return Choice()
    found = f"{counted(len(grid), 'column')} ({first_few(grid, 12)})"
    way_out = f"Set {option('measure')} to the one to use, or to {ALL!r} if each is a sample."
    is_repeated = any(labels[j] != preview.labels[j] for j in columns)
    if evidence < 2 or not (in_rows or (in_rows is None and is_repeated)):
        if vouched or (evidence < 2 and in_rows is False):
            return Choice()
        return Choice(
            warnings=(f"Each sample or variable may have {found}; all were read. {way_out}",)
        )
    main = vouched or [name for name in numeric if not rates_quality(name)]
    if len(main) != 1:
        raise InputError(f"Each sample has {found}, which hold different measures. {way_out}")
    return _keep(preview, main[0], grid[main[0]], grid, eligible & ~forced, bool(vouched))


def measure_warnings(samples: Sequence[str]) -> list[str]:
    """Warn of measures among the samples of any input, by their names alone."""
    labels = dict(enumerate(samples)) if len(samples) <= _MOST_SAMPLES else {}
    grids = [(grid, _evidence_of_words(grid)) for grid in _grids(_affixes(labels), labels)]
    grid, evidence = max(grids, key=_rank, default=({}, 0))
    warning = (
        f"By their names, each sample occurs {len(grid)} times, as {first_few(grid, 12)}. If those "
        f"are different measures, keep one, with {option('drop_samples')}."
    )
    return [warning] if evidence == 2 else []


def _keep(
    preview: Preview, measure: str, kept: dict[str, int], grid: Grid, eligible: Mask, is_asked: bool
) -> Choice:
    others = {j for found in grid.values() for j in found.values()} - set(kept.values())
    note = f"the values are the {len(kept):,} columns of the measure {measure!r}"
    if rest := [name for name in grid if name != measure]:
        note += f", and not {first_few(rest, 6)}"
    # "Sample_1" beside "Pval_1" is a sample's whole name.
    names = {j: sample for sample, j in kept.items() if is_asked or measure_words(measure)}
    if measure == BARE:  # so a sample that lacks the other measures stays too
        return Choice(sorted(others), names, (note,))
    outside = set(np.flatnonzero(eligible).tolist()) - others - set(kept.values())
    doubtful = [
        title
        for j in sorted(outside)
        if not labels_annotation(title := preview.title(j))
        and preview.n_numbers[j] > preview.n_words[j]
        and (not is_asked or (measure in title and title != measure))
    ]
    warning = (
        f"These columns lack the other measures, and were left out: {first_few(doubtful)}. "
        f"If they are samples, list them in {option('value_columns')}."
    )
    note += "; all other columns are left out"
    return Choice(sorted(others | outside), names, (note,), (warning,) if doubtful else ())


def _whole_labels(preview: Preview, columns: Sequence[int]) -> dict[int, str]:
    """Make headers that repeat distinct: by a second row, the header before, or a number."""
    labels = {j: preview.labels[j] for j in columns}
    present = set(labels.values())
    if len(present - {""}) < len(labels) and preview.second_labels:
        upper, lower = _filled(preview.labels), _filled(preview.second_labels)
        joined = {j: f"{upper[j]} {lower[j]}".strip() for j in columns}
        if len(set(joined.values())) >= _SHARED * len(joined):
            return joined
    stems = {j: _COPY.sub("", label) for j, label in labels.items()}
    stems = {j: s if s in present or "..." in labels[j] else labels[j] for j, s in stems.items()}
    times, seen, owner = Counter(stems.values()), Counter[str](), ""
    is_led = bool(stems) and times[stems[columns[0]]] > 1  # the sample's own column comes last
    for j, stem in reversed(stems.items()) if is_led and 1 in times.values() else stems.items():
        seen[stem] += 1
        if times[stem] == 1:
            owner = stem
        elif times[stem] == 2 and len(labels) > 8 and stems.get(j - 1) != stem != stems.get(j + 1):
            continue  # one name that occurs twice is no pattern
        elif stem in (stems.get(j - 1), stems.get(j + 1)):  # S1, S1, S2, S2
            labels[j] = f"{stem} {seen[stem]}"
        else:  # S1, p-value, S2, p-value; or value, p-value, value, p-value
            has_owner = owner and (seen[f"{owner} {stem}"] == 0) and 2 * len(times) > times[stem]
            labels[j] = f"{owner} {stem}" if has_owner else f"{stem} {seen[stem]}"
            seen[labels[j]] += 1
    return labels


def _filled(cells: Sequence[str]) -> list[str]:
    """A cell that spans several columns has its text in the first."""
    return list(accumulate(cells, lambda last, cell: cell or last, initial=""))[1:]


def _affixes(labels: dict[int, str]) -> tuple[Grid, Grid]:
    """Cut each header at each border, for a measure that comes first and for one that is last."""
    first: Grid = defaultdict(dict)
    last: Grid = defaultdict(dict)
    for j, label in labels.items():
        if label.startswith("('"):  # a tuple, as pandas writes the levels of a header
            label = label.strip("()'")
        label = label.removesuffix(" [%]")
        for border in _BORDER.finditer(label):
            before, after = label[: border.start()], label[border.end() :]
            if before and after:
                closing = ")" * (before.count("(") > before.count(")") and ")" in border[0])
                first[before + closing].setdefault(after, j)
                last[after.rstrip(")]") if border[0][-1:] in ("(", "[") else after].setdefault(
                    before, j
                )
    return first, last


def _grids(affixes: Sequence[Grid], labels: dict[int, str]) -> Iterator[Grid]:
    """Yield the sets of two or more measures that nearly all of the same samples have."""
    least = max(2, len(labels) // _MOST_MEASURES)
    whole = {label: j for j, label in labels.items()}
    for side in affixes:
        common = [item for item in side.items() if len(item[1]) >= least]
        common = sorted(common, key=lambda item: -len(item[1]))[:_MOST_MEASURES]
        for _, samples in common:
            grid = {}
            for name, found in [(BARE, whole), *common]:
                if len(samples.keys() & found.keys()) >= _SHARED * len(samples):
                    grid[name] = {sample: found[sample] for sample in samples if sample in found}
            if len(grid) > 1 and _size(grid) >= len(labels) / 5:
                yield dict(sorted(grid.items(), key=lambda item: min(item[1].values())))


def _size(grid: Grid) -> int:
    return sum(map(len, grid.values()))


def _rank(judged: tuple[Grid, int]) -> tuple[int, ...]:
    grid, evidence = judged
    return evidence, _size(grid), -len(grid), -sum(map(len, grid))


def _evidence(preview: Preview, grid: Grid) -> int:
    """Return 2 if a grid surely is of measures, 1 if it may be, and else 0."""
    by_words = _evidence_of_words(grid)
    if by_words == 2 or not _values_differ(preview, grid):
        return by_words
    return 2 if by_words else int(_size(grid) >= 3 * len(grid))


def _evidence_of_words(grid: Grid) -> int:
    words = set(map(measure_words, grid))
    telling = frozenset.union(*words) - frozenset.intersection(*words)
    is_clear, n_named = bool(telling - _GROUP_WORDS), len(words - {frozenset()})
    if telling & {"pval", "pvalue", "detection"} or (is_clear and n_named > 1):
        return 2
    return int(is_clear or n_named > 1 or bool(telling and BARE in grid))


def _values_differ(preview: Preview, grid: Grid) -> bool:
    """Whether two measures differ in kind or in size, for nearly all samples alike."""
    groups = [list(found.values()) for found in grid.values()]
    if len(preview.values) < ROWS_TO_JUDGE:
        return False
    values = np.nan_to_num(preview.values)
    is_share = (values.min(axis=0) >= 0) & (values.max(axis=0) <= 1)
    for trait in (preview.n_words > preview.n_numbers, preview.is_whole, is_share):
        if np.ptp([trait[group].mean() for group in groups]) > 0.9:
            return True
    sizes = np.abs(values).mean(axis=0)
    low, high = np.array([np.quantile(sizes[group], [0.1, 0.9]) for group in groups]).T
    return bool(low.max() > 5 * high.min())


def _holds_numbers(preview: Preview, columns: dict[str, int]) -> bool:
    at = list(columns.values())
    return bool(preview.n_numbers[at].sum() > preview.n_words[at].sum())


def _are_mixed(grid: Grid) -> bool:
    """Whether the measures' columns alternate, as opposed to standing in blocks."""
    return any(np.ptp(list(found.values())) >= len(found) for found in grid.values())
