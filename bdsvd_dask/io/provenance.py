"""Which part of an input a matrix holds. Results keep this, and notes are printed from it."""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

from bdsvd_dask.base.wording import counted


class Selection(NamedTuple):
    """A choice of samples or of variables."""

    #: "sample" or "variable".
    kind: str
    #: "name", "variance" or "position".
    by: str
    kept: int
    #: None where a result of format 1 did not record it.
    total: int | None

    def __str__(self) -> str:
        if self.by == "name":
            return f"kept {self.kept:,} of {counted(self.total or 0, self.kind)}, by name"
        if self.by == "variance":
            return f"kept the {self.kept:,} of {self.total:,} variables with the largest variance"
        return f"kept {self.kept:,} {self.kind}s"


@dataclass(frozen=True)
class Provenance:
    """The matrix that was taken from a container, and what was then selected from it."""

    #: The path within the container, such as "X" or "layers/counts".
    part: str | None = None
    selections: tuple[Selection, ...] = ()

    @property
    def layer(self) -> str | None:
        """The layer of AnnData or loom, if the part is one."""
        return f"/{self.part}".partition("/layers/")[2] or None

    @property
    def has_all_variables(self) -> bool:
        """Whether no variable was selected away."""
        return all(selection.kind != "variable" for selection in self.selections)
