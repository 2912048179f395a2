"""Running the chosen method on prepared data."""

from __future__ import annotations

import numpy as np

from bdsvd_dask.engine.execution.runtime import Runtime
from bdsvd_dask.method.partition import Partition
from bdsvd_dask.method.published.tree import build_tree
from bdsvd_dask.method.verified.modules import BATCH_ENTRIES
from bdsvd_dask.method.verified.significance import LinkThresholds
from bdsvd_dask.method.verified.verify import Verification
from bdsvd_dask.options import Options
from bdsvd_dask.pipeline.prepare import Prepared
from bdsvd_dask.pipeline.published import run_published


def find_partition(prepared: Prepared, options: Options, runtime: Runtime) -> Partition:
    """Return the blocks and modules of the usable variables."""
    operator, rows, usable = prepared.operator, prepared.rows, len(prepared.variables)
    if operator is None or rows is None or usable < 2:
        tree = build_tree(np.arange(usable), []) if options.method == "published" else None
        return Partition(np.arange(usable), [], float(usable), tree=tree)
    if options.method == "published":
        return run_published(operator, options, prepared.plan, runtime)
    standard = LinkThresholds(options.tolerance, options.alpha)
    entries = min(BATCH_ENTRIES, prepared.plan.table_entries)
    verification = Verification(
        operator, rows, prepared.heavy, standard, options.random_state, entries
    )
    return verification.run(options.check_pairs, options.min_module_size)
