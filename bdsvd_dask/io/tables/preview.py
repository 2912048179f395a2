"""The first rows of a table, from which its columns are judged."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from bdsvd_dask.base.protocols import Floats, Indices, Mask
from bdsvd_dask.io.request import find_column

#: Fewer rows can be whole or distinct by chance.
ROWS_TO_JUDGE = 10


@dataclass(frozen=True, eq=False)
class Preview:
    """The first m rows of k columns. Each property has shape (k,)."""

    #: Empty where a column has no name.
    labels: Sequence[str]
    #: (m, k), with NaN for gaps and for words.
    values: Floats
    #: (m, k): where a cell is neither a number nor a gap.
    words: Mask
    #: Returns the cells of a column as text.
    texts: Callable[[int], list[str]]
    has_header: bool = True
    #: Another row of headings, above or below the header.
    second_labels: Sequence[str] = ()

    @cached_property
    def n_numbers(self) -> Indices:
        """The count of numbers."""
        return (~np.isnan(self.values)).sum(axis=0)

    @cached_property
    def n_words(self) -> Indices:
        """The count of words."""
        return self.words.sum(axis=0)

    @cached_property
    def is_whole(self) -> Mask:
        """Whether there are numbers, and all are whole."""
        fractions = np.isfinite(self.values) & (self.values != self.values.round())
        return (self.n_numbers > 0) & ~fractions.any(axis=0)

    @cached_property
    def is_padding(self) -> Mask:
        """Whether there is neither a name nor any content."""
        empty = self.n_numbers + self.n_words == 0
        if not self.has_header:
            return np.logical_and.accumulate(empty)
        return empty & [not label or label.startswith("Unnamed: ") for label in self.labels]

    def title(self, column: int) -> str:
        """Return what messages and options call a column."""
        return self.labels[column] or f"column {column + 1}"

    def named(self, fits: Callable[[str], bool]) -> Mask:
        """Return which columns have a name that fits."""
        return np.array([bool(label) and fits(label) for label in self.labels])

    def listed(self, titles: Sequence[str] | None, name: str) -> Mask:
        """Return which columns the option `name` lists."""
        listed = np.zeros(len(self.labels), bool)
        if titles:
            present = [self.title(j) for j in range(len(listed))]
            exact = set(present).intersection(titles)
            exact |= {present[find_column(present, title, name)] for title in set(titles) - exact}
            listed[:] = [title in exact for title in present]
        return listed

    def counts_up(self, column: int) -> bool:
        """Whether a column could be row numbers."""
        steps = np.diff(self.values[:, column])
        return bool(len(steps) > 1 and self.is_whole[column] and (steps == 1).all())

    def is_varied(self, column: int) -> bool:
        """Whether most cells differ, as names do and groups do not."""
        return 2 * len(set(self.texts(column))) > len(self.values)
