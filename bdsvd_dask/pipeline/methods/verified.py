"""The verified method in the pipeline."""

from __future__ import annotations

from bdsvd_dask.engine.execution.runtime import Runtime
from bdsvd_dask.engine.planning.plan import Plan
from bdsvd_dask.method.hierarchy.fit import with_module_tree
from bdsvd_dask.method.partition import Partition
from bdsvd_dask.method.verified.modules import BATCH_ENTRIES
from bdsvd_dask.method.verified.sample import sample_size
from bdsvd_dask.method.verified.search import POOL_WIDTH
from bdsvd_dask.method.verified.significance import LinkThresholds
from bdsvd_dask.method.verified.verify import Verification
from bdsvd_dask.pipeline.methods.base import Method
from bdsvd_dask.pipeline.prepared import Prepared

#: Batches of vectors that the eigensolver holds at its peak.
_BATCHES_HELD = 10


class Verified(Method):
    """Search, on a row sample if the data is very tall, and confirm on all rows."""

    def search_rows(self, n: int) -> int:  # noqa: D102
        return sample_size(n, self.options.tolerance)

    def working_entries(self, p: int) -> int:  # noqa: D102
        return p * POOL_WIDTH * _BATCHES_HELD

    def passes(self, plan: Plan, before: int) -> str:  # noqa: D102
        least = before + 1  # to confirm
        if plan.holding != "chunks":
            return f"{least} to {least + 3}"
        least += self.options.check_pairs * plan.pair_passes
        return f"{least + 7 * plan.product_passes} to about {least + 30 * plan.product_passes}"

    def detectable_correlation(self, prepared: Prepared) -> float | None:  # noqa: D102
        if not (usable := len(prepared.variables)):
            return None
        return self._thresholds(prepared).smallest_link(prepared.rows.operator.n_samples, usable)

    def _search(self, prepared: Prepared, runtime: Runtime) -> Partition:
        options = self.options
        verification = Verification(
            prepared.operator,
            prepared.rows,
            prepared.heavy,
            self._thresholds(prepared),
            options.random_state,
            min(BATCH_ENTRIES, prepared.plan.table_entries),
        )
        broad = options.resolution == "broad"
        blocks = verification.find_blocks(options.check_pairs, all_modules=broad)
        if broad:
            return verification.with_broad_modules(blocks, options.min_module_size)
        return with_module_tree(verification, blocks, options.min_module_size)

    def _thresholds(self, prepared: Prepared) -> LinkThresholds:
        tolerance = self.options.tolerance * prepared.preprocessing._attenuation
        return LinkThresholds(tolerance, self.options.alpha)


METHOD = Verified
