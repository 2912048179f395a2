"""Which columns of a wide table are names, annotations and values."""

from __future__ import annotations

import re
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from bdsvd_dask.base.errors import InputError
from bdsvd_dask.base.protocols import Mask
from bdsvd_dask.base.wording import counted, first_few
from bdsvd_dask.io.labels import vocabulary
from bdsvd_dask.io.labels.controls import facts_at_ends, marks_controls
from bdsvd_dask.io.labels.orientation import ASSUMED, Axis, choose_axis
from bdsvd_dask.io.request import Request, option
from bdsvd_dask.io.tables.doubts import Doubts
from bdsvd_dask.io.tables.measures import choose_measure
from bdsvd_dask.io.tables.preview import ROWS_TO_JUDGE, Preview

_MOST_CANDIDATES = 50
_PEDIGREE = ("fid", "sid", "pat", "mat", "sex", "phenotype", "pheno1")


class Roles(NamedTuple):
    """What was decided about the columns."""

    names: int | None
    values: list[int]
    axis: Axis
    notes: tuple[str, ...] = ()
    warnings: tuple[str, ...] = ()
    #: The names of the columns of values, if they are not the labels.
    labels: list[str] | None = None
    #: A column whose names stand in for blank ones, and one that says which rows are controls.
    spare_names: int | None = None
    kinds: int | None = None

    @property
    def text_columns(self) -> list[int]:
        """The columns that are needed as text."""
        return [j for j in (self.names, self.spare_names, self.kinds) if j is not None]


def assign_roles(
    preview: Preview,
    request: Request,
    known: Axis | None = None,
    index: int | None = None,
    annotations: Sequence[int] = (),
) -> Roles:
    """Decide what each column is. The last three are what the format says, if anything."""
    forced = preview.listed(request.value_columns, "value_columns")
    dropped = preview.listed(request.annotation_columns, "annotation_columns")
    dropped[list(annotations)] = True
    dropped |= _pedigree(preview) & ~forced
    other = (_text_columns(preview) | _identifiers(preview)) & ~forced | dropped
    if request.name_column is not None:
        index = int(preview.listed([request.name_column], "name_column").argmax())
    names = _name_column(preview, other & ~dropped) if index is None else index
    if names is not None:
        other[names] = True
    spare = _spare_names(preview, other & ~dropped, names)
    axis = _axis(preview, request.variables, known, names, other)
    eligible = ~dropped & ~preview.is_padding & (np.arange(len(other)) != names)
    in_rows = None if axis is ASSUMED else axis.in_rows
    choice = choose_measure(preview, eligible, forced, request.measure, in_rows)
    if choice.names is not None and axis is ASSUMED:
        axis = Axis(True, "the columns are measures of samples")
    facts = []
    if axis.in_rows:
        other |= preview.named(vocabulary.labels_annotation) & ~forced
    else:
        facts = [j for j in _facts(preview, ~other & ~preview.is_padding) if not forced[j]]
    other[facts] = dropped[facts] = True
    left_out = [j for j in np.flatnonzero(other).tolist() if j != names]
    other[list(choice.dropped)] = dropped[list(choice.dropped)] = True
    values = np.flatnonzero(~other & ~preview.is_padding)
    if not len(values):
        raise InputError(
            f"The table has no column of numbers among {first_few(preview.labels)}. Check its "
            f"separator and {option('decimal')}."
        )
    renamed = choice.names or {}
    forced[list(renamed)] = True
    guessed = [j for j in left_out if not dropped[j]]
    warnings = Doubts(preview, values, forced).settle(guessed, axis.in_rows, names is not None)
    warnings += choice.warnings + _empty_names(preview, names, axis)
    if facts:
        warnings += (
            "These columns describe the samples, and were left out: "
            f"{first_few(map(preview.title, facts), 12)}. {option('value_columns')} keeps them.",
        )
    notes = choice.notes + _notes(preview, names, [] if choice.dropped else left_out)
    labels = [renamed.get(j, preview.labels[j]) for j in values.tolist()] if renamed else None
    kinds = next((j for j in left_out if marks_controls(preview.labels[j])), None)
    return Roles(names, values.tolist(), axis, notes, warnings, labels, spare, kinds)


def _notes(preview: Preview, names: int | None, left_out: Sequence[int]) -> tuple[str, ...]:
    notes = []
    if names is not None and preview.labels[names]:
        notes.append(f"names from the column {preview.labels[names]!r}")
    if left_out:
        titles = first_few(dict.fromkeys(map(preview.title, left_out)), 12)
        notes.append(f"left out {counted(len(left_out), 'annotation column')}: {titles}")
    return tuple(notes)


def _pedigree(preview: Preview) -> Mask:
    """Find the columns that PLINK puts around the individual's id."""
    leading = [vocabulary.squeezed(label) for label in preview.labels[:7]]
    found = np.zeros(len(preview.labels), bool)
    if "iid" in leading[:2]:
        found[:7] = [label in _PEDIGREE for label in leading]
    return found


def _facts(preview: Preview, is_value: Mask) -> list[int]:
    """Find columns such as "batch" and "age" beside columns that are recognisably genes."""
    columns = np.flatnonzero(is_value).tolist()
    labels = [preview.labels[j] for j in columns]
    return [columns[j] for j in facts_at_ends(labels)] if vocabulary.gene_example(labels) else []


def _empty_names(preview: Preview, names: int | None, axis: Axis) -> tuple[str, ...]:
    """Warn if the axis was guessed because the column that would have told it is empty."""
    is_empty = preview.n_numbers[0] + preview.n_words[0] == 0
    if not (is_empty and names in (None, 0) and axis is ASSUMED and preview.has_header):
        return ()
    return (
        "The first column, where names belong, is empty, so the rows were taken as samples. If "
        f"they are the variables, set {option('variables')} to 'rows'.",
    )


def _text_columns(preview: Preview) -> Mask:
    """Find the columns of words. One that has measurements too is faulty, and is not text."""
    only_words = (preview.n_words > 0) & (preview.n_numbers == 0)
    mostly_words = preview.n_words > preview.n_numbers
    leading = np.logical_and.accumulate(mostly_words | preview.is_whole | preview.is_padding)
    return only_words | (mostly_words & leading & preview.is_whole)


def _identifiers(preview: Preview) -> Mask:
    """Find the columns that are numeric, or partly so, and yet name the rows."""
    labelled = preview.named(vocabulary.labels_names)
    has_text = (preview.n_words > 0) | (preview.n_numbers == 0)
    # Further right, whole numbers under "cell" or "protein" are more likely counts.
    leading = np.logical_and.accumulate(labelled | has_text | ~preview.named(bool))
    is_placed = labelled | np.r_[True, leading[:-1]]
    is_id = preview.named(vocabulary.labels_identifier) & is_placed
    found = (labelled & has_text) | (((labelled & leading) | is_id) & preview.is_whole)
    first = int(preview.is_padding.argmin())
    label = preview.labels[first]
    if (preview.has_header and not label) or preview.n_words[first] > preview.n_numbers[first]:
        found[first] = True
    elif preview.has_header and preview.counts_up(first):
        found[first] |= (
            vocabulary.may_label_row_numbers(label)
            or len(preview.values) >= ROWS_TO_JUDGE
            or not preview.is_whole.all()
        )
    return found & ~preview.is_padding


def _name_column(preview: Preview, eligible: Mask) -> int | None:
    """Take the first that is labelled or looks like names; row numbers are the last resort."""
    candidates = np.flatnonzero(eligible)[:_MOST_CANDIDATES].tolist()
    for j in candidates:
        label = preview.labels[j]
        if vocabulary.labels_samples(label) or vocabulary.labels_variables(label):
            return j
        is_labelled = vocabulary.labels_names(label) and (bool(label) or j == candidates[0])
        looks_so = preview.is_varied(j) and not (label and vocabulary.labels_annotation(label))
        if (is_labelled or looks_so) and not preview.counts_up(j):
            return j
    return next(filter(preview.counts_up, candidates), None)


def _spare_names(preview: Preview, eligible: Mask, names: int | None) -> int | None:
    """Return another column of ids, such as Entrez numbers beside gene symbols."""
    for j in np.flatnonzero(eligible)[:_MOST_CANDIDATES].tolist():
        label = preview.labels[j]
        is_id = vocabulary.labels_names(label) or vocabulary.labels_identifier(label)
        if names not in (None, j) and label and is_id and preview.is_varied(j):
            return j
    return None


def _axis(
    preview: Preview, variables: str, known: Axis | None, names: int | None, other: Mask
) -> Axis:
    """Go by the names, and then by the labels and contents of the other columns."""
    labels = preview.labels
    across = [labels[j] for j in np.flatnonzero(~other).tolist()] if preview.has_header else None
    axis = choose_axis(variables, known, None if names is None else preview.texts(names), across)
    if axis is not ASSUMED:
        return axis
    if names is not None and vocabulary.labels_samples(labels[names]):
        return Axis(False, f"the column {labels[names]!r} lists samples")
    for j in np.flatnonzero(other)[:_MOST_CANDIDATES].tolist():
        is_genes = vocabulary.labels_variables(labels[j]) or vocabulary.gene_example(
            preview.texts(j)
        )
        is_empty = j == names and preview.n_numbers[j] + preview.n_words[j] == 0
        if (
            is_genes
            and (is_empty or preview.is_varied(j))
            and not vocabulary.gene_example(across or [])
        ):
            return Axis(True, f"the column {preview.title(j)!r} lists variables")
    leading = " ".join(map(vocabulary.squeezed, labels[:6]))
    if re.search(r"\b(?:chr\w*|seqnames) \w*start \w*end\b", leading):
        return Axis(True, "the rows have genomic coordinates")
    return ASSUMED
