"""What a table remembers of how it was made. It is kept in ``attrs``, so a CSV file loses it."""

from __future__ import annotations

import hashlib
from typing import Any

import pandas as pd

from bdsvd_dask.results.programs import Programs
from bdsvd_dask.results.result import Result

_KEY = "bdsvd"


def origin(table: Any) -> dict[str, Any]:
    """Return what is known, which may be any of these.

    "modules": the `fingerprint` of the result, or "programs": its `program_fingerprint`.
    "regressed_out": the covariates of its fit.
    "correlation" and "adjusted_for": how traits were tested. "trait" and "groups": what
    `differential` compared, with each group's size. "time": what `survival` tested. "donors":
    whether they were the unit. "thinned": whether counts were. "background": that of `enrichment`.
    """
    return dict(getattr(table, "attrs", {}).get(_KEY, {}))


def with_origin(table: pd.DataFrame, **facts: Any) -> pd.DataFrame:
    """Add to a table's origin, and return the table."""
    table.attrs[_KEY] = origin(table) | facts
    return table


def fingerprint(result: Result) -> str:
    """Return text that is the same for results whose module numbers mean the same."""
    inside = result.modules >= 0
    members = sorted(
        zip(result.modules[inside].tolist(), result.feature_names[inside], strict=True)
    )
    return hashlib.sha256(repr(members).encode()).hexdigest()[:16]


def program_fingerprint(programs: Programs) -> str:
    """Return text that is the same for programs whose numbers mean the same."""
    leaders = [sorted(programs.feature_names[members[:3]]) for members in programs._rising]
    return hashlib.sha256(repr(leaders).encode()).hexdigest()[:16]
