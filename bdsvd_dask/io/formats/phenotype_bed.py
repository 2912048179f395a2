"""Phenotype BED, as FastQTL, tensorQTL and QTLtools read it."""

from __future__ import annotations

from dataclasses import replace

from bdsvd_dask.base.errors import InputError
from bdsvd_dask.base.wording import first_few
from bdsvd_dask.io.orientation import by_format
from bdsvd_dask.io.source import Source
from bdsvd_dask.io.stored import Stored
from bdsvd_dask.io.text.numbers import looks_numeric
from bdsvd_dask.io.text.values import read_values
from bdsvd_dask.io.vocabulary import labels_names, squeezed

NAME = "phenotype BED"
OPTIONS = ("key", "decimal", "encoding")
_LEADING = (
    ("chr", "chrom", "chromosome", "seqnames"),
    ("start", "chromstart", "left", "s1"),
    ("end", "chromend", "stop", "right", "s2"),
)


def matches(source: Source) -> bool:
    """Look for a chromosome, a start, an end and a name. Options for any table switch it off."""
    request = source.request
    if source.is_folder or request.name_column or request.annotation_columns:
        return False
    table = source.table
    if len(table.labels) < 5:
        return False
    label = table.labels[3]
    is_named = labels_names(label) or not any(looks_numeric(row.cells[3]) for row in table.head)
    return (is_named or squeezed(label) == "pid") and all(
        squeezed(label) in known for label, known in zip(table.labels, _LEADING, strict=False)
    )


def load(source: Source) -> Stored:
    """Read the samples after four leading columns, or after six if the sixth is the strand."""
    table = source.table
    has_strand = len(table.labels) > 5 and (
        squeezed(table.labels[5]) == "strand"
        or all(row.cells[5].strip() in ("+", "-", ".") for row in table.head)
    )
    leading = 6 if has_strand else 4
    if len(table.labels) <= leading:
        raise InputError(f"{source} is a BED file without samples. Give the phenotype table.")
    stored = read_values(table, 3, range(leading, len(table.labels)), by_format(in_rows=True))
    left_out = first_few(table.labels[:3] + table.labels[4:leading])
    note = f"names from the column {table.labels[3]!r}; left out {left_out}"
    return replace(stored, notes=(*stored.notes, note))
