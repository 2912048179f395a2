"""Long tables, with a row for each sample and variable, turned into a matrix."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from itertools import combinations
from typing import NamedTuple

import numpy as np

from bdsvd_dask.base.errors import InputError
from bdsvd_dask.base.protocols import Floats
from bdsvd_dask.base.wording import counted, first_few
from bdsvd_dask.chunked.entries import Band, entries, into_bands
from bdsvd_dask.chunked.lazy import band_height
from bdsvd_dask.chunked.spill import SpillBuffer, regrouped, spilled
from bdsvd_dask.io.labels import vocabulary
from bdsvd_dask.io.labels.controls import is_control_kind, marks_controls
from bdsvd_dask.io.labels.orientation import Axis
from bdsvd_dask.io.matrix import Names, as_names
from bdsvd_dask.io.request import Request, find_column, option
from bdsvd_dask.io.stored import Stored
from bdsvd_dask.io.tables.preview import Preview
from bdsvd_dask.io.text.bulk import Batch

#: In order of preference.
_VALUE_LABELS = (
    *("value", "npx", "expression", "expr", "abundance", "intensity", "concentration"),
    *("measurement", "count", "counts", "tpm", "fpkm", "cpm"),
)
#: Olink marks its controls in these columns, by anything but the word given.
_OLINK_KINDS = {"sampletype": "sample", "assaytype": "assay"}
MOST_LONG_COLUMNS = 40
#: Above so many cells, at least one in `_MOST_GAPS` must have a value.
_FREE_CELLS, _MOST_GAPS = 10_000_000, 100


class LongColumns(NamedTuple):
    """The positions of the three columns, and of those that mark controls, with Olink's word."""

    sample: int
    variable: int
    value: int
    kinds: dict[int, str | None]


def find_long_columns(preview: Preview, request: Request) -> LongColumns | None:
    """Return the columns of a long table, or None if the table is wide."""
    labels = preview.labels
    squeezed = [vocabulary.squeezed(label) for label in labels]
    olink = _OLINK_KINDS if "olinkid" in squeezed else {}
    kinds = {j: olink.get(name) for j, name in enumerate(squeezed) if marks_controls(name)}
    if request.long_columns is not None:
        titles = [preview.title(j) for j in range(len(labels))]
        found = [find_column(titles, name, "long_columns") for name in request.long_columns]
        if len(found) != 3 or len(set(found)) != 3:
            raise InputError(f"{option('long_columns')} needs three different columns.")
        return LongColumns(found[0], found[1], found[2], kinds)
    if request.name_column or request.annotation_columns or request.value_columns:
        return None
    named = [j for j, label in enumerate(labels) if label] or list(range(len(labels)))
    is_text = preview.words.mean(axis=0) > 0.5
    value = next((squeezed.index(name) for name in _VALUE_LABELS if name in squeezed), None)
    if request.measure is not None:
        wanted = vocabulary.squeezed(request.measure)
        if wanted not in squeezed:
            return None
        value = squeezed.index(wanted)
    if value is None and len(named) == 3:
        is_key = is_text | preview.named(vocabulary.labels_names)
        numeric = [j for j in named if not is_key[j]]
        value = numeric[0] if len(numeric) == 1 else None
    rest = [j for j in named if j != value]
    keys = _key_columns(preview, rest, is_pair=value is not None and len(rest) == 2)
    if keys and value is not None:
        is_long = _are_crossed(preview, *keys, may_repeat=True)
        return LongColumns(*keys, value, kinds) if is_long else None
    pairs = [keys] if keys else []
    if value is not None and (len(rest) == 2 or is_text[rest].all()):
        pairs = list(combinations(rest, 2))
    if any(_are_crossed(preview, *pair) for pair in pairs):
        raise _unclear(preview, named)
    return None


def _key_columns(preview: Preview, columns: Sequence[int], is_pair: bool) -> tuple[int, int] | None:
    """Return the sample and the variable column. Of a pair, knowing one is enough."""
    labels = {j: vocabulary.squeezed(preview.labels[j]) for j in columns}
    samples = [j for j in columns if vocabulary.labels_samples(labels[j])]
    variables = [j for j in columns if vocabulary.labels_variables(labels[j])]
    variables.sort(key=lambda j: labels[j] != "olinkid")
    if variables and not samples:
        samples = [j for j in columns if labels[j] == "id"]
    if is_pair and not (samples or variables):
        samples = [j for j in columns if vocabulary.sample_example(preview.texts(j))]
        variables = [j for j in columns if vocabulary.gene_example(preview.texts(j))]
    if is_pair:
        samples = samples or [j for j in columns if variables and j != variables[0]]
        variables = variables or [j for j in columns if samples and j != samples[0]]
    is_found = samples and variables and samples[0] != variables[0]
    return (samples[0], variables[0]) if is_found else None


def _are_crossed(preview: Preview, first: int, second: int, may_repeat: bool = False) -> bool:
    """Whether two columns go through pairs of names, or start to with one name held fixed."""
    cells = preview.texts(first), preview.texts(second)
    fewer, more = sorted(len(set(column)) for column in cells)
    m = len(preview.values)
    is_repeating = 2 * fewer <= m and (fewer == 1 or more < m)
    return is_repeating and (may_repeat or len(set(zip(*cells, strict=True))) == m)


def _unclear(preview: Preview, columns: Sequence[int]) -> InputError:
    return InputError(
        "The table looks long, with a row for each sample and variable. Set "
        f"{option('long_columns')} to the sample, variable and value columns, out of "
        f"{first_few(map(preview.title, columns), 12)}. If it is wide, set {option('name_column')}."
    )


def pivoted(batches: Iterable[Batch], columns: LongColumns, labels: Sequence[str]) -> Stored:
    """Return samples x variables in the order of first appearance. An absent pair is NaN."""
    samples: dict[str, int] = {}
    variables: dict[str, int] = {}
    buffer, handles, count, controls = SpillBuffer(), [], 0, 0
    for texts, values in batches:
        wanted = np.ones(len(values), bool)
        for j, word in columns.kinds.items():
            wanted &= [
                cell.lower() == word if word else not is_control_kind(cell) for cell in texts(j)
            ]
        codes = (
            [seen.setdefault(name, len(seen)) for name in np.array(texts(j), object)[wanted]]
            for seen, j in ((samples, columns.sample), (variables, columns.variable))
        )
        handles.append(buffer.put(entries(next(codes), next(codes), values[wanted, 0])))
        count, controls = count + wanted.sum(), controls + (~wanted).sum()
    sample, variable, value = (repr(labels[j]) for j in columns[:3])  # type: ignore[index]
    n, p = len(samples), len(variables)
    if not count or n * p > max(_FREE_CELLS, _MOST_GAPS * count):
        raise InputError(
            f"The table has {counted(count, 'value')} for {n:,} names under {sample} x {p:,} under "
            f"{variable}, so nearly all would be missing. Check {option('long_columns')}."
        )
    if "" in samples or "" in variables:
        raise InputError(f"Some rows have no name under {sample} or {variable}. Fill them in.")
    names = as_names(samples), as_names(variables)
    bands = into_bands(
        regrouped(map(buffer.take, handles), 1 << 20), n, band_height(p, 16), np.float64
    )
    notes = [f"long table of {value}, with {counted(n * p - count, 'absent pair')}"]
    notes += [f"left out {counted(controls, 'row')} of control samples and assays"] * bool(controls)
    axis = Axis(False, f"samples from {sample}, variables from {variable}")
    return Stored(spilled(_dense(band, *names) for band in bands), *names, axis, tuple(notes))


def _dense(band: Band, samples: Names, variables: Names) -> Floats:
    rows, columns, values = band.load()
    cells = rows.astype(np.int64) * len(variables) + columns
    if len(repeated := np.flatnonzero(np.bincount(cells) > 1)):
        row, column = divmod(repeated[0], len(variables))
        raise InputError(
            f"The sample {samples[band.rows.start + row]!r} has more than one value for "
            f"{variables[column]!r}. Keep one row for each pair, or choose columns that tell them "
            f"apart with {option('long_columns')}."
        )
    dense = np.full((band.height, len(variables)), np.nan)
    dense[rows, columns] = values
    return dense
