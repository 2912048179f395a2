"""Phenotype BED, as FastQTL, tensorQTL and QTLtools read it."""

from __future__ import annotations

from bdsvd_dask.io.formats.delimited import wide_table
from bdsvd_dask.io.formats.source import Source
from bdsvd_dask.io.labels.orientation import by_format
from bdsvd_dask.io.labels.vocabulary import labels_names, squeezed
from bdsvd_dask.io.stored import Stored
from bdsvd_dask.io.text.numbers import looks_numeric

NAME = "phenotype BED"
OPTIONS = wide_table.OPTIONS
_LEADING = (
    ("chr", "chrom", "chromosome", "seqnames"),
    ("start", "chromstart", "left", "s1"),
    ("end", "chromend", "stop", "right", "s2"),
)


def matches(source: Source) -> bool:
    """Look for a chromosome, a start, an end and a name."""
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
    annotations = (0, 1, 2, 4, 5) if has_strand else (0, 1, 2)
    return wide_table.load(source, by_format(in_rows=True), 3, annotations)
