"""What an input says of its samples and variables beside their names, such as ``.obs``."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import partial

import pandas as pd

from bdsvd_dask.base.errors import InputError
from bdsvd_dask.base.protocols import Indices
from bdsvd_dask.base.wording import first_few


@dataclass(frozen=True, eq=False)
class Columns:
    """A table with a row for each sample, or each variable, that is read only when asked for."""

    names: tuple[str, ...] = ()
    #: Takes some of the names, and whether only those that hold categories are wanted.
    load: Callable[[Sequence[str], bool], pd.DataFrame] | None = None
    #: The stored rows that are still there, if some were selected.
    rows: Indices | None = None

    @classmethod
    def of(cls, frame: pd.DataFrame) -> Columns:
        """Wrap a table that is at hand."""
        return cls(tuple(map(str, frame.columns)), partial(_from_frame, frame))

    def read(self, names: Sequence[str] | None = None, *, categories: bool = False) -> pd.DataFrame:
        """Return some columns, by default all, without an index."""
        wanted = self.names if names is None else list(dict.fromkeys(names))
        if absent := [name for name in wanted if name not in self.names]:
            raise InputError(
                f"The input has no column {first_few(absent)} of its own. "
                + (f"It has {first_few(self.names, 12)}." if self.names else "Give a table.")
            )
        if not wanted or self.load is None:
            return pd.DataFrame()
        frame = self.load(wanted, categories)
        if self.rows is not None and len(frame):
            frame = frame.iloc[self.rows]
        return frame.reset_index(drop=True)

    def take(self, positions: Indices) -> Columns:
        """Keep some rows."""
        if not self.names:
            return self
        return replace(self, rows=positions if self.rows is None else self.rows[positions])


@dataclass(frozen=True, eq=False)
class Annotations:
    """All that came with a matrix. Most formats have none of it."""

    samples: Columns = field(default_factory=Columns)
    variables: Columns = field(default_factory=Columns)
    #: How to ask for each other matrix of the input, such as ``"--key raw"``.
    other_matrices: tuple[str, ...] = ()

    def take(self, kind: str, positions: Indices) -> Annotations:
        """Keep some of one `kind`, "variable" or "sample"."""
        if kind == "sample":
            return replace(self, samples=self.samples.take(positions))
        return replace(self, variables=self.variables.take(positions))

    def counts_advice(self) -> str:
        """Say where the raw counts may be, for values that turn out not to be counts."""
        if not self.other_matrices:
            return "Give the counts from before any normalisation."
        return (
            f"The counts may be in another matrix of the input: {', '.join(self.other_matrices)}."
        )


def _from_frame(frame: pd.DataFrame, names: Sequence[str], categories: bool) -> pd.DataFrame:
    part = frame[[name for name in frame.columns if str(name) in names]]
    part = part.to_memory() if hasattr(part, "to_memory") else part  # of a lazy AnnData
    part = part.rename(columns=str)[list(names)]
    return part.select_dtypes(["category", object, "string"]) if categories else part
