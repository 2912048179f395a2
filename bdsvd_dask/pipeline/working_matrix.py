"""The matrix while it is being prepared: which rows and columns are left, and what is in memory."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from bdsvd_dask.base.protocols import Floats, Indices, Mask
from bdsvd_dask.engine.data.chunks import ChunkSource
from bdsvd_dask.engine.data.dataset import Dataset
from bdsvd_dask.engine.data.standardizer import Standardizer
from bdsvd_dask.engine.operators.chunked import ChunkOperator, gram_matrix
from bdsvd_dask.engine.operators.resident import ColumnOperator, GramOperator
from bdsvd_dask.engine.passes.moments import Moments
from bdsvd_dask.engine.passes.ranks import rank_in_place, ranked
from bdsvd_dask.engine.passes.statistics import ColumnStatistics, Grid, column_statistics
from bdsvd_dask.engine.planning.plan import Plan
from bdsvd_dask.io.containers.wrap import CHUNK_BYTES, in_chunks
from bdsvd_dask.method.verified.sample import draw_rows

_STEP_CELLS = 1 << 21


class WorkingMatrix:
    """Raw values of the remaining rows and columns.

    If the plan keeps all rows, every pass after the first runs over memory.
    """

    moments: Moments

    def __init__(self, data: Dataset, plan: Plan, seed: int) -> None:
        self.data, self.plan, self._seed = data, plan, seed
        #: Input positions of what is left.
        self.samples, self.variables = data.rows, data.columns
        #: (p, search rows), if they are in memory.
        self._kept: Floats | None = None

    @property
    def is_sampled(self) -> bool:
        """Whether the search uses only some of the rows."""
        return self.plan.workload.search_rows < len(self.samples)

    def search_rows(self) -> Indices:
        """Return the positions of the rows that the search uses."""
        n = len(self.samples)
        size = self.plan.workload.search_rows
        return draw_rows(n, size, self._seed) if self.is_sampled else np.arange(n)

    def measure(self, label: str = "Reading", grids: Sequence[Grid] = ()) -> ColumnStatistics:
        """Take the moments in one pass, keeping the search rows if the plan has room for them."""
        keep = self.plan.keeps_rows and self.data.stored
        if keep:
            self._kept = None  # make room first
        found = column_statistics(
            self.data, self.search_rows()[: None if keep else 0], label, grids
        )
        self.moments = found.moments
        if keep:
            self._hold(found.kept)
        return found._replace(kept=found.kept[:0].copy())

    def replan(self, plan: Plan) -> None:
        """Go on under another plan, which takes a pass if it keeps rows."""
        self.plan, self._kept = plan, None
        self.data = replace(self.data, budget=plan.task_budget)
        if plan.keeps_rows:
            self.measure()

    def keep_columns(self, wanted: Mask) -> None:
        """Drop the other columns."""
        if wanted.all():
            return
        self.variables, self.data = self.variables[wanted], self.data.select(columns=wanted)
        self.moments = Moments(*(field[wanted] for field in self.moments))
        if self._kept is not None and wanted.any():
            self._hold(_compress(self._kept, np.flatnonzero(wanted), slice(None)))

    def keep_rows(self, wanted: Mask) -> None:
        """Drop the other rows. `measure` must follow."""
        self.samples, self.data = self.samples[wanted], self.data.select(rows=wanted)
        if self.data.stored:
            self._kept = None  # a sample must be drawn again
        elif self._kept is not None:
            self._hold(_compress(self._kept, np.arange(len(self._kept)), wanted))

    def rank(self) -> None:
        """Replace the values by their ranks. `measure` must follow."""
        if self._kept is None or self.data.stored:
            self._kept = None
            self.data = ranked(self.data)
        else:
            rank_in_place(self._kept)

    def through(self, standardizer: Standardizer) -> Dataset:
        """Return all rows, prepared as they are read."""
        return replace(self.data, standardizer=standardizer)

    def preview(self, standardizer: Standardizer) -> ChunkOperator:
        """Return an operator on the search rows that leaves the raw values as they are."""
        rows = self.search_rows()
        data = self.through(standardizer).select(rows)
        if self._kept is not None:
            data = replace(self._in_memory(self._kept), standardizer=data.standardizer)
        return ChunkOperator(data, len(rows), np.ones(len(self.variables)))

    def finish(
        self, standardizer: Standardizer, n_samples: int, diagonal: Floats
    ) -> tuple[Dataset, ChunkOperator | ColumnOperator | GramOperator]:
        """Return all rows as prepared, and the operator for the search. The table is then spent."""
        plan, data, rows = self.plan, self.through(standardizer), self.search_rows()
        if self.is_sampled:
            scaled = standardizer.factor * (len(self.samples) / len(rows)) ** 0.5
            standardizer, n_samples = replace(standardizer, factor=scaled), len(rows)
        search = self.through(standardizer).select(rows)
        kept, self._kept, allow_gram = self._kept, None, plan.allow_gram
        if kept is None:
            if plan.holding != "gram":
                return data, ChunkOperator(search, n_samples, diagonal, allow_gram)
            gram = GramOperator(gram_matrix(search), n_samples, diagonal, plan.spare_bytes)
            gram.runtime = data.runtime
            return data, gram
        standardizer, step = standardizer.select(rows), max(1, _STEP_CELLS // len(rows))
        for top in range(0, len(kept), step):
            standardizer.select(columns=slice(top, top + step)).apply(kept[top : top + step].T)
        operator = ColumnOperator(kept, n_samples, diagonal, plan.spare_bytes)
        operator.runtime, operator.allow_gram = data.runtime, allow_gram
        data = data if data.stored else self.data
        return data, operator.to_gram() if plan.holding == "gram" else operator

    def _hold(self, kept: Floats) -> None:
        self._kept = kept
        if not self.is_sampled:
            self.data = self._in_memory(kept)

    def _in_memory(self, kept: Floats) -> Dataset:
        data = self.data
        source = ChunkSource(in_chunks(kept.T, min(CHUNK_BYTES, data.budget // 16)))
        return Dataset.over(source, data.runtime, data.budget, data.dtype, stored=False)


def _compress(array: Floats, lines: Indices, entries: Mask | slice) -> Floats:
    """Return ``array[lines][:, entries]`` in the array's own memory."""
    width = array[0, entries].size
    packed = array.reshape(-1)[: len(lines) * width].reshape(len(lines), width)
    step = max(1, _STEP_CELLS // array.shape[1])
    for top in range(0, len(lines), step):  # every line moves towards the front
        packed[top : top + step] = array[lines[top : top + step]][:, entries]
    return packed
