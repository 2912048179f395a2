"""The matrix while it is being prepared: which rows and columns are left, and what is in memory."""

from __future__ import annotations

import logging
import math
import shutil
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path

import numpy as np

from bdsvd_dask.base.errors import WriteError
from bdsvd_dask.base.protocols import Floats, Indices, Mask
from bdsvd_dask.chunked.lazy import cut, from_stored
from bdsvd_dask.engine.data.chunks import ChunkSource
from bdsvd_dask.engine.data.counts import CountScaling
from bdsvd_dask.engine.data.dataset import Dataset
from bdsvd_dask.engine.data.standardizer import Standardizer
from bdsvd_dask.engine.execution.checkpoint import digest
from bdsvd_dask.engine.operators.chunked import ChunkOperator, gram_matrix
from bdsvd_dask.engine.operators.resident import ColumnOperator, GramOperator
from bdsvd_dask.engine.passes.moments import Moments
from bdsvd_dask.engine.passes.ranks import rank_in_place, ranked
from bdsvd_dask.engine.passes.statistics import ColumnStatistics, Grid, column_statistics
from bdsvd_dask.engine.planning.plan import Plan
from bdsvd_dask.engine.sparse.holding import held, scaled_in_place, with_only_rows
from bdsvd_dask.method.verified.sample import draw_rows
from bdsvd_dask.storage.scratch import DiskArray

logger = logging.getLogger(__name__)

_STEP_CELLS = 1 << 21
_BAND_BYTES = 16 << 20
#: From this many cells times variables, a cluster had better read sparse data again for the pairs.
_CLUSTER_WORK = 1e13


class WorkingMatrix:
    """Raw values of the remaining rows and columns.

    If the plan keeps all rows, every pass after the first runs over memory.
    """

    moments: Moments

    def __init__(self, data: Dataset, plan: Plan, seed: int) -> None:
        self.data = self._input = replace(data, sparse=plan.workload.density is not None)
        self.plan, self._seed = plan, seed
        #: Input positions of what is left.
        self.samples, self.variables = data.rows, data.columns
        #: (p, search rows), if they are in memory and dense.
        self._kept: Floats | None = None
        #: The search rows, if they are on local disk.
        self._on_disk: Dataset | None = None
        self.scaling: CountScaling | None = None

    @property
    def is_sampled(self) -> bool:
        """Whether the search uses only some of the rows."""
        return self.plan.workload.search_rows < len(self.samples)

    def search_rows(self) -> Indices:
        """Return the positions of the rows that the search uses."""
        n = len(self.samples)
        size = self.plan.workload.search_rows
        return draw_rows(n, size, self._seed) if self.is_sampled else np.arange(n)

    def hold_sparse(self) -> bool:
        """Keep sparse data in memory or on disk if the plan says so. False if it does not fit."""
        plan, data, expected = self.plan, self.data, self.plan.workload.search_bytes
        if not (plan.workload.holds_sparse and data.stored and (plan.keeps_rows or plan.on_disk)):
            return True
        if plan.on_disk:  # never in the checkpoint, as it is quicker read again than verified
            scratch = data.runtime.scratch()
            with self._unless_disk_fails(scratch.folder):
                self.data = held(data, plan.workload.disk_bytes, scratch)
            return not (self.data.stored and self.plan.on_disk)
        self.data = data = held(data, expected + plan.task_budget / 2)
        if not data.stored:
            excess = max(int(math.prod(data.shape) * data.source.cell_bytes) - expected, 0)
            self.data = replace(data, budget=data.budget - excess)
        return not data.stored

    def measure(
        self, label: str = "Reading", grids: Sequence[Grid] = (), last: bool = True
    ) -> ColumnStatistics:
        """Take the moments in one pass, keeping the search rows if the plan has room for them.

        A sample is kept only by the `last` measuring, as the values will change before.
        """
        if self.plan.on_disk and self.is_sampled and last:
            name = digest([self.data.tag, self.data.rows, self.data.columns])
            folder = self.data.runtime.folder(f"sample-{name}")
            with self._unless_disk_fails(folder):
                return self._measure_to_disk(folder, label, grids)
        keep = self.plan.keeps_rows and self.data.stored and not self.plan.workload.holds_sparse
        keep = keep and (last or not self.is_sampled)
        if keep:
            self._kept = None  # make room first
        rows = self.search_rows()[: None if keep else 0]
        found = column_statistics(self.data, rows, label, grids)
        self.moments = found.moments
        if keep:
            self._hold(found.kept)
        return found._replace(kept=found.kept[:0].copy())

    def replan(self, plan: Plan) -> None:
        """Go on under another plan, which takes a pass if it keeps rows."""
        self.plan, self._kept, self._on_disk = plan, None, None
        self._input = replace(
            self._input, budget=plan.task_budget, sparse=plan.workload.density is not None
        )
        # Ranks are in scratch files, and all else is as in the input.
        is_ranked = self.data.tag == "ranks"
        self.data = replace(self.data, budget=plan.task_budget) if is_ranked else self._in_storage()
        if (plan.keeps_rows or plan.on_disk) and not plan.workload.holds_sparse:
            self.measure()

    def keep_columns(self, wanted: Mask) -> None:
        """Drop the other columns."""
        if wanted.all():
            return
        self.variables, self.data = self.variables[wanted], self.data.select(columns=wanted)
        self.moments = Moments(*(field[wanted] for field in self.moments))
        self._on_disk = self._on_disk and self._on_disk.select(columns=wanted)
        if self._kept is not None and wanted.any():
            self._hold(_compress(self._kept, np.flatnonzero(wanted), slice(None)))

    def keep_rows(self, wanted: Mask) -> None:
        """Drop the other rows. `measure` must follow."""
        self.samples, self.data = self.samples[wanted], self.data.select(rows=wanted)
        if self.data.stored:
            self._kept = self._on_disk = None  # a sample must be drawn again
        elif self.data.source.is_held:
            self.data = with_only_rows(self.data, wanted)
        elif self._kept is not None:
            self._hold(_compress(self._kept, np.arange(len(self._kept)), wanted))

    def rank(self) -> None:
        """Replace the values by their ranks. `measure` must follow."""
        if self._kept is None or self.data.stored:
            self._kept = self._on_disk = None
            self.data = ranked(self.data)
        else:
            rank_in_place(self._kept)

    def scale_counts(self, scaling: CountScaling) -> None:
        """Scale the values, once. `measure` must follow."""
        self.scaling = scaling
        if self.data.stored:
            self.data = replace(self.data, scaling=scaling)
        elif self.data.source.is_held:
            self.data = scaled_in_place(self.data, scaling)
        elif self._kept is not None:
            for columns in _steps(self._kept):
                scaling.select(columns=columns).apply(self._kept[columns].T)

    def through(self, standardizer: Standardizer) -> Dataset:
        """Return all rows, prepared as they are read."""
        return replace(self.data, standardizer=standardizer)

    def preview(self, standardizer: Standardizer) -> ChunkOperator:
        """Return an operator on the search rows that leaves the raw values as they are."""
        rows = self.search_rows()
        data = self._searched(standardizer)
        if self._kept is not None:
            data = replace(self.data.over_memory(self._kept), standardizer=data.standardizer)
        return ChunkOperator(data, len(rows), np.ones(len(self.variables)))

    def finish(
        self, standardizer: Standardizer, n_samples: int, diagonal: Floats
    ) -> tuple[Dataset, ChunkOperator | ColumnOperator | GramOperator]:
        """Return all rows as prepared, and the operator for the search. Nothing may follow."""
        plan, data, rows = self.plan, self.through(standardizer), self.search_rows()
        if self.is_sampled:
            scaled = standardizer.factor * (len(self.samples) / len(rows)) ** 0.5
            standardizer, n_samples = replace(standardizer, factor=scaled), len(rows)
        search = self._searched(standardizer)
        kept, self._kept, allow_gram = self._kept, None, plan.allow_gram
        if kept is None:
            if plan.holding != "gram":
                chunks = ChunkOperator(search, n_samples, diagonal, allow_gram)
                if plan.workload.on_cluster and search.source.is_held and _worth_a_cluster(search):
                    chunks.for_tiles = replace(self._in_storage(), standardizer=standardizer)
                elif plan.workload.on_cluster and self._on_disk:
                    chunks.for_tiles = self.through(standardizer).select(rows)
                return data, chunks
            gram = GramOperator(gram_matrix(search), n_samples, diagonal, plan.spare_bytes)
            gram.runtime = data.runtime
            return data, gram
        standardizer = standardizer.select(rows)
        for columns in _steps(kept):
            standardizer.select(columns=columns).apply(kept[columns].T)
        operator = ColumnOperator(kept, n_samples, diagonal, plan.spare_bytes)
        operator.runtime, operator.allow_gram = data.runtime, allow_gram
        data = data if data.stored else self.data
        return data, operator.to_gram() if plan.holding == "gram" else operator

    def _searched(self, standardizer: Standardizer) -> Dataset:
        data = self.through(standardizer).select(self.search_rows())
        return replace(self._on_disk, standardizer=data.standardizer) if self._on_disk else data

    @contextmanager
    def _unless_disk_fails(self, folder: Path) -> Iterator[None]:
        """Do without the disk if writing fails: a plan cannot see quotas, or other users."""
        try:
            yield
        except WriteError as error:
            logger.warning("%s This run goes on without that file, in more passes.", error)
            shutil.rmtree(folder, ignore_errors=True)
            self.plan, self._on_disk = replace(self.plan, on_disk=False), None

    def _measure_to_disk(self, folder: Path, label: str, grids: Sequence[Grid]) -> ColumnStatistics:
        data, rows = self.data, self.search_rows()
        file = DiskArray(folder / "rows.bin", (len(rows), data.shape[1]), data.dtype)
        found = column_statistics(data, rows, label, grids, file)
        height = min(_BAND_BYTES, data.budget // 32) // (file.shape[1] * data.dtype.itemsize)
        source = ChunkSource(from_stored(file, (max(height, 1), file.shape[1])))
        self._on_disk = Dataset.over(source, data.runtime, data.budget, data.dtype, stored=False)
        self.moments = found.moments
        return found

    def _in_storage(self) -> Dataset:
        return replace(self._input.select(self.samples, self.variables), scaling=self.scaling)

    def _hold(self, kept: Floats) -> None:
        self._kept = kept
        if not self.is_sampled:
            self.data = self.data.over_memory(kept)


def _worth_a_cluster(data: Dataset) -> bool:
    n, p = data.shape
    return n * p * p > _CLUSTER_WORK and data.runtime.workers.slots > data.workers.slots


def _steps(kept: Floats) -> list[slice]:
    return cut(len(kept), max(1, _STEP_CELLS // kept.shape[1]))


def _compress(array: Floats, lines: Indices, entries: Mask | slice) -> Floats:
    """Return ``array[lines][:, entries]`` in the array's own memory."""
    width = array[0, entries].size
    packed = array.reshape(-1)[: len(lines) * width].reshape(len(lines), width)
    step = max(1, _STEP_CELLS // array.shape[1])
    for top in range(0, len(lines), step):  # every line moves towards the front
        packed[top : top + step] = array[lines[top : top + step]][:, entries]
    return packed
