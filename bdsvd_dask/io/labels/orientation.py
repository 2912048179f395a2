"""Which axis holds the variables: by request, by format or by names, and never by shape."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, NamedTuple

from bdsvd_dask.io.labels.vocabulary import (
    gene_example,
    labels_samples,
    labels_variables,
    sample_example,
)


class Axis(NamedTuple):
    """Where the variables are, and how that is known."""

    in_rows: bool
    reason: str

    def describe(self) -> str:
        """Return the line that users see."""
        return f"variables in {'rows' if self.in_rows else 'columns'} ({self.reason})"


ASSUMED = Axis(False, "assumed, as the input does not say; otherwise use --variables rows")


def by_format(in_rows: bool) -> Axis:
    """Return the axis that a format prescribes."""
    return Axis(in_rows, "by the format")


def by_dimensions(dimensions: Sequence[Any] | None) -> Axis | None:
    """Return the axis that the names of two dimensions point to, if they agree on one."""
    if not dimensions or len(dimensions) != 2:
        return None
    first, second = (
        labels_variables(str(name)) - (labels_samples(str(name)) or name == "time")
        for name in dimensions
    )
    if first == second:
        return None
    return Axis(first > second, f"the dimensions are {dimensions[0]!r} and {dimensions[1]!r}")


def choose_axis(variables: str, known: Axis | None, rows: Any, columns: Any) -> Axis:
    """Decide from the option, then what the reader knows, then the names (None if absent)."""
    if variables != "auto":
        return Axis(variables == "rows", "as requested")
    if known is not None:
        return known
    for recognise, kind in ((gene_example, "genes or probes"), (sample_example, "samples")):
        down, across = (None if names is None else recognise(names) for names in (rows, columns))
        if bool(down) != bool(across):
            in_rows = bool(down) == (recognise is gene_example)
            side = "row" if down else "column"
            return Axis(in_rows, f"{side} names such as {down or across!r} are {kind}")
    return ASSUMED
