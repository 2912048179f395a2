"""The verified method in the pipeline."""

from __future__ import annotations

from bdsvd_dask.engine.execution.runtime import Runtime
from bdsvd_dask.engine.planning.plan import Plan
from bdsvd_dask.method.hierarchy.embedding import WIDTH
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
#: The fewest and the most products for a giant block, or for clear-cut ones.
_PRODUCTS = 5, 36


class Verified(Method):
    """Search, on a row sample if the data is very tall, and confirm on all rows."""

    def search_rows(self, n: int) -> int:  # noqa: D102
        return sample_size(n, self.options.tolerance)

    @property
    def samples_any_tails(self) -> bool:  # noqa: D102
        return self.options.resolution != "broad"

    def working_entries(self, p: int) -> int:  # noqa: D102
        return p * POOL_WIDTH * _BATCHES_HELD

    def most_entries(self, p: int) -> int:  # noqa: D102
        has_tree = self.options.resolution != "broad"
        return p * min(p, WIDTH if has_tree else POOL_WIDTH) * _BATCHES_HELD

    def passes(self, plan: Plan, before: int) -> str:  # noqa: D102
        options, least = self.options, before + 1  # to confirm
        if plan.holding != "chunks" or (plan.on_disk and not plan.workload.on_cluster):
            return f"{least} to {least + 4}"
        pairs = options.check_pairs * plan.pair_passes
        if plan.on_disk:
            return f"{least} to {least + 4 + pairs}"
        fewest, most = (least + count * plan.product_passes for count in _PRODUCTS)
        estimate = f"{fewest} to about {most + pairs}"
        thresholds = LinkThresholds(options.tolerance, options.alpha)
        if (
            options.resolution == "broad"
            or thresholds.smallest_link(*plan.workload.shape) > options.tolerance
        ):
            estimate += ", or several hundred if one large block has to be searched"
        return estimate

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

    def _search(self, prepared: Prepared, runtime: Runtime) -> Partition:
        options, verification = self.options, self.verification(prepared)
        broad = options.resolution == "broad"
        blocks = verification.find_blocks(options.check_pairs, all_modules=broad)
        if broad:
            return verification.with_broad_modules(blocks, options.min_module_size)
        return with_module_tree(verification, blocks, options.min_module_size)

    def _thresholds(self, prepared: Prepared) -> LinkThresholds:
        tolerance = self.options.tolerance * prepared.preprocessing._attenuation
        return LinkThresholds(tolerance, self.options.alpha)


METHOD = Verified
