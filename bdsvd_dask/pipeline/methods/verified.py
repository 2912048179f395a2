"""The verified method in the pipeline."""

from __future__ import annotations

from dataclasses import replace

from bdsvd_dask.engine.execution.runtime import Runtime
from bdsvd_dask.engine.planning.plan import Plan
from bdsvd_dask.method.eigen import solves_exactly
from bdsvd_dask.method.fitting.fit import Fit
from bdsvd_dask.method.fitting.settings import TreeSettings
from bdsvd_dask.method.hierarchy.embedding import KEPT_COMPONENTS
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
#: Batches of vectors that the eigensolver holds at its peak.
_BATCHES_HELD = 10
#: Copies of the vectors that the tree holds at its peak.
_COPIES = 5
#: The fewest and the most products on chunks.
_PRODUCTS = 4, 66


class Verified(Method):
    """Search, on a row sample if the data is very tall, and confirm on all rows."""

    def search_rows(self, n: int) -> int:  # noqa: D102
        return sample_size(n, self.options.tolerance)

    @property
    def samples_any_tails(self) -> bool:  # noqa: D102
        return self.options.resolution != "broad"

    def working_entries(self, p: int) -> int:  # noqa: D102
        return p * POOL_WIDTH * _BATCHES_HELD

    def most_entries(self, n: int, p: int) -> int:  # noqa: D102
        if self.options.resolution == "broad":
            return self.working_entries(p)
        count = SETTINGS.vectors(n, p)
        if solves_exactly(n, p, count):
            return _COPIES * (p * count + min(n, p) ** 2)
        return int(p * count * 1.1 * _BATCHES_HELD)

    def passes(self, plan: Plan, before: int) -> str:  # noqa: D102
        options, workload = self.options, plan.workload
        broad, each = options.resolution == "broad", plan.product_passes
        pairs = options.check_pairs * plan.pair_passes
        if plan.holding == "chunks" and not plan.on_disk:
            fewest, most = (before + count * each for count in _PRODUCTS)
            estimate = f"{fewest} to about {most + pairs}"
            return estimate + broad * ", or several hundred if one large block has to be searched"
        pairs *= plan.holding == "chunks" and workload.on_cluster
        if broad:
            return f"{before + 1} to {before + 5 + pairs}"
        usual = before + each * (1 + (workload.search_rows < workload.shape[0]))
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
        # Counting noise hides weak modules in shallow counts, and the wide search for them is slow.
        shallow = prepared.preprocessing._attenuation < _SHALLOW
        settings = replace(SETTINGS, fading=True) if shallow else SETTINGS
        if shallow or not self.options.check_pairs:
            return replace(settings, most_vectors=min(settings.most_vectors, KEPT_COMPONENTS))
        return settings

    def fit(self, prepared: Prepared, runtime: Runtime) -> Fit:
        """Run the default method as far as its blocks."""
        data, settings = self.verification(prepared), self.settings(prepared)
        return Fit(data, settings, self.options.check_pairs, runtime.bar)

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
