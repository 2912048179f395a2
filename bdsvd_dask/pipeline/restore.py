"""A result for blocks and modules that are known already, measured on their data again."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from bdsvd_dask.base.protocols import Indices
from bdsvd_dask.engine.execution.runtime import Runtime
from bdsvd_dask.method.groups import members
from bdsvd_dask.method.partition import Partition
from bdsvd_dask.method.scores import describe_all, first_components
from bdsvd_dask.pipeline.assemble import assemble
from bdsvd_dask.pipeline.job import Job
from bdsvd_dask.pipeline.prepare import prepare
from bdsvd_dask.results.result import Result


def restored(job: Job, runtime: Runtime, blocks: Indices, modules: Indices) -> Result:
    """Return a result without a tree. The labels have shape (n_features,)."""
    prepared = prepare(job, runtime)
    used, operator = prepared.variables, prepared.rows.operator
    groups = [group for group in members(modules[used]) if len(group) > 1]
    groups.append(np.arange(len(used)))  # for the leading share
    weights = first_components(operator, groups, job.options.random_state)
    *fits, whole = describe_all(operator, groups, weights)
    found = list(zip(groups[:-1], fits, strict=True))
    partition = Partition(
        np.unique(blocks[used], return_inverse=True)[1], found, whole.variance_explained
    )
    options = replace(job.options, n_modules=None)
    result = assemble(job.matrix, options, prepared, partition, runtime)
    # Without a resolution, a result says of itself that its format had no tree.
    kept = {name: value for name, value in result.options.items() if name != "resolution"}
    return replace(result, options=kept)
