"""Numeric columns that may be annotations: refused on strong signs, and named on weak ones."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from bdsvd_dask.base.errors import InputError
from bdsvd_dask.base.protocols import Indices, Mask
from bdsvd_dask.base.wording import first_few
from bdsvd_dask.io.request import option
from bdsvd_dask.io.tables.preview import ROWS_TO_JUDGE, Preview

_WAY_OUT = (
    f"List those that are not values in {option('annotation_columns')}, and the others in "
    f"{option('value_columns')}; {option('name_column')} picks the names."
)


@dataclass(frozen=True, eq=False)
class Doubts:
    """About the columns `values`, of which the user has vouched for those in `forced`."""

    preview: Preview
    values: Indices
    forced: Mask

    def settle(self, left_out: Sequence[int], in_rows: bool, has_names: bool) -> tuple[str, ...]:
        """Raise or return warnings. `left_out` are the columns that were taken for annotations."""
        preview, values = self.preview, self.values
        if preview.has_header:
            unnamed = [j for j in values if not preview.labels[j]]
            self._refuse(unnamed, "they have no name in the header")
        between = [j for j in left_out if values[0] < j < values[-1]]
        whole = self._whole_among_fractions()
        if in_rows:
            runs = np.split(values, np.searchsorted(values, between))
            apart = [j for run in sorted(runs, key=len)[:-1] for j in run]
            self._refuse(apart, f"{self._titles(between, 1)} parts them from the samples")
            self._refuse(whole, "they hold whole numbers, unlike the samples")
        odd = {*whole, *([] if has_names else self._distinct_first())}
        if in_rows:
            odd |= {*self._at_ends(~preview.named(lambda label: any(map(str.isdigit, label))))}
        warnings = []
        if between and not in_rows:
            warnings.append(
                "These columns lie among the variables, and were left out as text or names: "
                f"{self._titles(between)}."
            )
        if doubtful := sorted(j for j in odd if not self.forced[j]):
            warnings.append(
                f"These columns differ from the rest, and were read as "
                f"{'samples' if in_rows else 'variables'}: {self._titles(doubtful)}. {_WAY_OUT}"
            )
        return tuple(warnings)

    def _refuse(self, columns: Sequence[int], reason: str) -> None:
        if doubtful := [j for j in columns if not self.forced[j]]:
            raise InputError(
                f"It is unclear whether these columns hold values, as {reason}: "
                f"{self._titles(doubtful)}. {_WAY_OUT}"
            )

    def _titles(self, columns: Sequence[int], most: int = 12) -> str:
        return first_few(map(self.preview.title, columns), most)

    def _whole_among_fractions(self) -> list[int]:
        values = self.preview.values
        varies = np.fmax.reduce(values, axis=0) > np.fmin.reduce(values, axis=0)
        found = self._at_ends(self.preview.is_whole) if len(values) >= ROWS_TO_JUDGE else []
        return [j for j in found if varies[j]]

    def _at_ends(self, odd: Mask) -> list[int]:
        """Return the odd columns at either end, if they are few and hardly any others are odd."""
        odd = odd[self.values]
        at_ends = np.logical_and.accumulate(odd) | np.logical_and.accumulate(odd[::-1])[::-1]
        if 2 * odd.sum() > len(odd) or 20 * (odd & ~at_ends).sum() > len(odd):
            return []
        return self.values[at_ends].tolist()

    def _distinct_first(self) -> list[int]:
        """Return the first column if it never repeats a whole number, though the next ones do."""
        first, m = int(self.values[0]), len(self.preview.values)
        distinct = [len(np.unique(self.preview.values[:, j])) for j in self.values[:6]]
        is_telling = m >= ROWS_TO_JUDGE and max(distinct[1:], default=m) < 0.9 * m
        return [first] if is_telling and self.preview.is_whole[first] and distinct[0] == m else []
