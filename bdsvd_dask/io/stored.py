"""A matrix the way round that it is stored, and the step from there to samples x variables."""

from __future__ import annotations

from dataclasses import dataclass, field, replace

import dask.array as da
import numpy as np

from bdsvd_dask.base.errors import InputError
from bdsvd_dask.base.protocols import Mask
from bdsvd_dask.chunked.lazy import take, transposed
from bdsvd_dask.io.annotations import Annotations
from bdsvd_dask.io.labels.orientation import Axis, choose_axis
from bdsvd_dask.io.matrix import Matrix, Names, labelled


@dataclass(frozen=True, eq=False)
class Stored:
    """What a format's reader returns."""

    data: da.Array
    row_names: Names | None = None
    column_names: Names | None = None
    #: Where the variables are, if the reader knows.
    axis: Axis | None = None
    notes: tuple[str, ...] = ()
    warnings: tuple[str, ...] = ()
    transform: str | None = None
    #: True if `data` and the names are the transpose of what the format calls rows and columns.
    flipped: bool = False
    #: The path of the matrix within its container.
    part: str | None = None
    #: Its samples are the rows of `data`.
    annotations: Annotations = field(default_factory=Annotations)

    def check_names(self) -> None:
        """Refuse names that do not fit the matrix."""
        sides = ("columns", "rows") if self.flipped else ("rows", "columns")
        lists = self.row_names, self.column_names
        for names, size, side in zip(lists, self.data.shape, sides, strict=True):
            if names is not None and len(names) != size:
                raise InputError(
                    f"The input has {size:,} {side} and {len(names):,} names for them, so it is "
                    "damaged or its parts do not belong together. Make it again."
                )

    def without_rows(self, unwanted: Mask) -> Stored:
        """Leave out some of the stored rows."""
        kept = np.flatnonzero(~unwanted)
        names = None if self.row_names is None else self.row_names[kept]
        return replace(self, data=take(self.data, rows=kept), row_names=names)

    def oriented(self, variables: str = "auto") -> Matrix:
        """Return the matrix with its variables in columns, and a note on where they were."""
        self.check_names()
        data, rows, columns = self.data, self.row_names, self.column_names
        axis = choose_axis(variables, self.axis, rows, columns)
        known = self.annotations
        if axis.in_rows != self.flipped:
            data, rows, columns = transposed(data), columns, rows
            known = replace(known, samples=known.variables, variables=known.samples)
        matrix = labelled(
            data, columns, rows, part=self.part, warnings=self.warnings, transform=self.transform
        )
        return matrix._with(notes=(axis.describe(), *matrix.notes, *self.notes), _annotations=known)
