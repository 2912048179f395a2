"""The verified method in the pipeline."""

from __future__ import annotations

from dataclasses import replace

from bdsvd_dask.engine.execution.runtime import Runtime
from bdsvd_dask.engine.planning.plan import Plan
from bdsvd_dask.method.fitting.fit import FEW_VARIABLES, Fit, Tree
from bdsvd_dask.method.fitting.settings import TreeSettings
from bdsvd_dask.method.hierarchy.embedding import KEPT_COMPONENTS
from bdsvd_dask.method.panels import Room
from bdsvd_dask.method.partition import Partition
from bdsvd_dask.method.verified.modules import BATCH_ENTRIES
from bdsvd_dask.method.verified.sample import sample_size
from bdsvd_dask.method.verified.search import POOL_WIDTH
from bdsvd_dask.method.verified.significance import LinkThresholds
from bdsvd_dask.method.verified.verify import Verification
from bdsvd_dask.pipeline.methods.base import Method
from bdsvd_dask.pipeline.prepared import Prepared

SETTINGS = TreeSettings()
#: Counts are shallow if less than this share of a typical variance is beyond counting noise.
_SHALLOW = 0.5
#: Batches of vectors that the search for broad modules holds at its peak.
_BATCHES_HELD = 10
#: The fewest and the most products on chunks.
_PRODUCTS = 4, 66


class Verified(Method):
    """Search, on a row sample if the data is very tall, and confirm on all rows."""

    def search_rows(self, n: int) -> int:  # noqa: D102
        return sample_size(n, self.options.tolerance)

    @property
    def samples_any_tails(self) -> bool:  # noqa: D102
        return self.options.resolution != "broad"

    def vector_bytes(self, n: int, p: int, itemsize: int, sparse: bool) -> tuple[int, int]:  # noqa: D102
        if self.options.resolution == "broad":
            return (p * POOL_WIDTH * _BATCHES_HELD * itemsize,) * 2
        # Sparse counts are nearly always shallow. If they turn out deep, `room` finds it out.
        settings, rows = self._settings(sparse and self.options.counts), self.search_rows(n)
        least, most = Tree.bytes_for(rows, p, itemsize, settings)
        gram = (rows < n and p <= FEW_VARIABLES) * p * p * itemsize
        return least + gram, most + gram

    def passes(self, plan: Plan, before: int) -> str:  # noqa: D102
        options, workload = self.options, plan.workload
        broad, each = options.resolution == "broad", plan.product_passes
        pairs = options.check_pairs * plan.pair_passes
        if plan.holding == "chunks" and not plan.on_disk:
            fewest, most = (before + count * each for count in _PRODUCTS)
            estimate = f"{fewest} to about {most + pairs}"
            estimate += (plan.vector_room < workload.vector_bytes[1]) * ", or more under this limit"
            return estimate + broad * ", or several hundred if one large block has to be searched"
        pairs *= plan.shares_out_pairs
        if broad:
            return f"{before + 1} to {before + 5 + pairs}"
        (n, p), usual = workload.shape, before + each
        if workload.search_rows < n:
            usual += each if p > FEW_VARIABLES else plan.tile_passes
        return f"{before + 1} to {usual + 4 + pairs}; {usual} as a rule"

    def detectable_correlation(self, prepared: Prepared) -> float | None:  # noqa: D102
        if not (usable := len(prepared.variables)):
            return None
        return self._thresholds(prepared).smallest_link(prepared.rows.operator.n_samples, usable)

    def verification(self, prepared: Prepared) -> Verification:
        """Return the method, set up for two usable variables or more."""
        return Verification(
            prepared.operator,
            prepared.rows,
            prepared.heavy,
            self._thresholds(prepared),
            self.options.random_state,
            min(BATCH_ENTRIES, prepared.plan.table_entries),
        )

    def settings(self, prepared: Prepared) -> TreeSettings:
        """Return the tree's settings for this data."""
        return self._settings(shallow=prepared.preprocessing._attenuation < _SHALLOW)

    def room(self, prepared: Prepared, runtime: Runtime) -> Room:
        """Return the room for this data's singular vectors, or raise `BudgetError`."""
        operator, plan = prepared.operator, prepared.plan
        shape = operator.n_samples, len(operator.diagonal)
        plan.check_room(Tree.bytes_for(*shape, operator.dtype.itemsize, self.settings(prepared))[0])
        return Room(plan.vector_room, runtime.scratch().shelve)

    def _settings(self, shallow: bool) -> TreeSettings:
        # Counting noise hides weak modules in shallow counts, and the wide search for them is slow.
        settings = replace(SETTINGS, fading=True) if shallow else SETTINGS
        if shallow or not self.options.check_pairs:
            return replace(settings, most_vectors=min(settings.most_vectors, KEPT_COMPONENTS))
        return settings

    def fit(self, prepared: Prepared, runtime: Runtime) -> Fit:
        """Run the default method as far as its blocks."""
        data, settings = self.verification(prepared), self.settings(prepared)
        return Fit(
            data, settings, self.options.check_pairs, runtime.bar, self.room(prepared, runtime)
        )

    def _search(self, prepared: Prepared, runtime: Runtime) -> Partition:
        options = self.options
        if options.resolution != "broad":
            return self.fit(prepared, runtime).partition(options.min_module_size)
        return self.verification(prepared).broad_partition(
            options.check_pairs, options.min_module_size
        )

    def _thresholds(self, prepared: Prepared) -> LinkThresholds:
        tolerance = self.options.tolerance * prepared.preprocessing._attenuation
        return LinkThresholds(tolerance, self.options.alpha)


METHOD = Verified
