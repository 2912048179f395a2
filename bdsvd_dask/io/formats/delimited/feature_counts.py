"""The table that featureCounts writes."""

from __future__ import annotations

from bdsvd_dask.io.formats.delimited import wide_table
from bdsvd_dask.io.formats.source import Source
from bdsvd_dask.io.labels.orientation import by_format
from bdsvd_dask.io.labels.vocabulary import squeezed
from bdsvd_dask.io.stored import Stored

NAME = "featureCounts"
OPTIONS = wide_table.OPTIONS
_LEADING = ["geneid", "chr", "start", "end", "strand", "length"]


def matches(source: Source) -> bool:
    """Look for its six leading columns. The comment above them is often removed."""
    return [*map(squeezed, source.table.labels[:6])] == _LEADING


def load(source: Source) -> Stored:
    """Read the counts. Columns from ``--extraAttributes`` are left out like the six."""
    return wide_table.load(source, by_format(in_rows=True))
