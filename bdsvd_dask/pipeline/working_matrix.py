"""The matrix while it is being prepared: which rows and columns are left, and where they lie."""

from __future__ import annotations

import logging
import math
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from typing import Any

import numpy as np

from bdsvd_dask.base.errors import WriteError
from bdsvd_dask.base.protocols import Floats, Indices, Mask
from bdsvd_dask.engine.data.counts import CountScaling
from bdsvd_dask.engine.data.dataset import Dataset
from bdsvd_dask.engine.data.standardizer import Standardizer
from bdsvd_dask.engine.execution.checkpoint import digest
from bdsvd_dask.engine.execution.runtime import Runtime
from bdsvd_dask.engine.passes.moments import Moments
from bdsvd_dask.engine.passes.statistics import ColumnStatistics, Grid, column_statistics
from bdsvd_dask.engine.sparse.holding import held
from bdsvd_dask.io.matrix import Names
from bdsvd_dask.method.verified.sample import draw_rows
from bdsvd_dask.pipeline.job import Job
from bdsvd_dask.pipeline.places import InMemory, InStorage, OnDisk, SearchOperator, SparseBands
from bdsvd_dask.storage.scratch import DiskArray

logger = logging.getLogger(__name__)


class WorkingMatrix:
    """The remaining rows and columns, not yet standardized, and perhaps a sample of those rows."""

    #: Positions, among the rows that are left, of those that the search uses.
    search_rows: Indices
    _all_rows: InStorage
    _sample: InStorage | None

    def __init__(self, job: Job, runtime: Runtime) -> None:
        self.job = job
        data = Dataset.over(job.source, runtime, job.plan.task_budget, job.dtype)
        #: Input positions of what is left.
        self.samples, self.variables = data.rows, data.columns
        #: (n_features,): why a variable was left out, or "".
        self.notes = np.full(data.shape[1], "", dtype=object)
        #: The same values, however they are kept, as they can be read from storage.
        self._stored = InStorage(data)
        self._moments: Moments | None = None
        self._start_from_storage()

    @property
    def data(self) -> Dataset:
        """All rows."""
        return self._all_rows.data

    @property
    def searched(self) -> Dataset:
        """The rows that the search uses, at the positions `search_rows`."""
        return (self._sample or self._all_rows).data

    @property
    def is_sampled(self) -> bool:
        """Whether the search uses only some of the rows."""
        return self._sample is not None

    @property
    def names(self) -> Names:
        """The names of the variables that are left."""
        return self.job.matrix.feature_names[self.variables]

    @property
    def scaling(self) -> CountScaling | None:
        """What has been applied to raw counts."""
        return self._stored.data.scaling

    @property
    def moments(self) -> Moments:
        """Of all rows as they are now. Takes a pass, and draws a new sample, after any change."""
        return self._moments or self.measure("Measuring").moments

    def measure(
        self, label: str = "Reading", grids: Sequence[Grid] = (), keep_sample: bool = True
    ) -> ColumnStatistics:
        """Take the moments in one pass, keeping the search rows if the plan has room for them."""
        self._draw_sample()
        plan, data, found = self.job.plan, self.data, None
        rows = self.search_rows
        keeps = data.stored and not plan.workload.holds_sparse
        keeps &= keep_sample or not self.is_sampled
        if keeps and plan.on_disk:
            name = digest([data.tag, data.rows, data.columns])
            with self._unless_disk_fails() as on_failure:
                path = data.runtime.folder(f"sample-{name}") / "rows.bin"
                on_failure.callback(path.unlink, missing_ok=True)
                file = DiskArray(path, (len(rows), data.shape[1]), data.dtype)
                found = column_statistics(data, rows, label, grids, file)
                self._search_in(OnDisk(file, data))
        elif keeps and plan.keeps_rows:
            found = column_statistics(data, rows, label, grids)
            self._search_in(InMemory(found.kept, data))
        found = found or column_statistics(data, label=label, grids=grids)
        self._moments = found.moments
        return found._replace(kept=np.empty((0, 0)))

    def replan(self, reason: str, **changes: Any) -> None:
        """Go on under another plan, with other fields of its `Workload`. May take a pass."""
        self.job = self.job.replanned(**changes)
        logger.info("%s. New plan:\n%s", reason, self.job.describe())
        self._start_from_storage()
        plan = self.job.plan
        if self._moments and (plan.keeps_rows or plan.on_disk) and not plan.workload.holds_sparse:
            self.measure()

    def leave_out(self, unwanted: Mask, note: str) -> None:
        """Drop some columns, and note why."""
        if unwanted.any():
            self.notes[self.variables[unwanted]] = note
            self._moments = self._moments and self._moments.select(~unwanted)
            self._keep(np.ones(len(self.samples), bool), ~unwanted)

    def drop_rows(self, unwanted: Mask) -> None:
        """Drop some rows, also from the sample."""
        if unwanted.any():
            self._moments = None
            self._keep(~unwanted, np.ones(len(self.variables), bool))

    def rank(self) -> None:
        """Replace the values by their ranks."""
        self._moments = None
        self._all_rows.rank()
        self._draw_sample()

    def scale_sample(self, scaling: CountScaling) -> None:
        """Scale the sample's raw counts, ahead of `scale`."""
        assert self._sample
        self._sample.scale(scaling)

    def scale(self, scaling: CountScaling) -> None:
        """Scale the raw counts of all rows."""
        self._moments = None
        for place in {self._stored, self._all_rows}:
            place.scale(scaling)

    def finish(
        self, standardizer: Standardizer, n_samples: int, diagonal: Floats
    ) -> tuple[Dataset, SearchOperator]:
        """Return all rows as prepared, and the operator for the search. Nothing may follow."""
        plan, rows, searched = self.job.plan, self.search_rows, standardizer
        if self._sample:
            factor = standardizer.factor * (len(self.samples) / len(rows)) ** 0.5
            searched, n_samples = replace(standardizer.select(rows), factor=factor), len(rows)
        place = self._sample or self._all_rows
        if plan.shares_out_pairs and self.data.runtime.has_more_workers:
            place.for_tiles = replace(self._stored.data.select(rows), standardizer=searched)
        data, operator = place.finish(searched, n_samples, diagonal, plan)
        return replace(self.data, standardizer=standardizer) if self._sample else data, operator

    def _keep(self, rows: Mask, columns: Mask) -> None:
        self.samples, self.variables = self.samples[rows], self.variables[columns]
        for place in {self._stored, self._all_rows}:
            place.keep(rows, columns)
        if self._sample:
            self._sample.keep(rows[self.search_rows], columns)
        self.search_rows = (np.cumsum(rows) - 1)[self.search_rows[rows[self.search_rows]]]

    def _draw_sample(self) -> None:
        n, size = len(self.samples), self.job.plan.workload.search_rows
        self.search_rows, self._sample = np.arange(n), None
        if size < n:
            self.search_rows = draw_rows(n, size, self.job.options.random_state)
            self._sample = InStorage(self.data.select(self.search_rows))

    def _search_in(self, place: InStorage) -> None:
        if self._sample:
            self._sample = place
        else:
            self._all_rows = place

    def _start_from_storage(self) -> None:
        """Let go of whatever was kept. Sparse data is kept at once, if the plan says so."""
        plan, workload = self.job.plan, self.job.plan.workload
        stays_sparse = workload.density is not None
        self._stored.data = data = replace(
            self._stored.data, budget=plan.task_budget, sparse=stays_sparse
        )
        self._all_rows = self._stored
        self._draw_sample()
        if not (workload.holds_sparse and (plan.keeps_rows or plan.on_disk)):
            return
        expected = workload.search_bytes
        with self._unless_disk_fails() as on_failure:
            if plan.on_disk:  # never in the checkpoint, as it is quicker read again than verified
                on_failure.callback((scratch := data.runtime.scratch()).close)
                bands = held(data, workload.disk_bytes, scratch)
            else:
                bands = held(data, expected + plan.task_budget / 2)
                excess = max(int(math.prod(bands.shape) * bands.source.cell_bytes) - expected, 0)
                bands = replace(bands, budget=bands.budget - excess)
            if bands.stored:
                room = workload.disk_bytes if plan.on_disk else workload.budget
                density = (workload.density or 0) * room / expected  # so as not to fit
                reason = "The data has more nonzeros than its first chunks showed"
                self.replan(reason, density=density)
            else:
                self._all_rows = SparseBands(bands)

    @contextmanager
    def _unless_disk_fails(self) -> Iterator[ExitStack]:
        """Do without the disk if writing fails: a plan cannot see quotas, or other users."""
        try:
            yield (on_failure := ExitStack())
        except WriteError as error:
            on_failure.close()
            logger.warning("%s This run goes on without that file, in more passes.", error)
            self.job = replace(self.job, plan=replace(self.job.plan, on_disk=False))
