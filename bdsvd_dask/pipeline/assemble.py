"""From a partition of the usable variables to a result over all input variables."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from bdsvd_dask._version import __version__
from bdsvd_dask.base.protocols import Indices
from bdsvd_dask.base.wording import counted, first_few
from bdsvd_dask.engine.execution.runtime import Runtime
from bdsvd_dask.io.gene_names import ids_of
from bdsvd_dask.io.matrix import Matrix, Names
from bdsvd_dask.method.groups import by_size
from bdsvd_dask.method.hierarchy.tree import over_input
from bdsvd_dask.method.partition import Partition
from bdsvd_dask.options import Options
from bdsvd_dask.pipeline.methods import method_for
from bdsvd_dask.pipeline.overview import overview
from bdsvd_dask.pipeline.prepared import Prepared
from bdsvd_dask.results.preprocessing import CONSTANT, DROPPED, EXPLAINED, RARE
from bdsvd_dask.results.record import ATTACHED, StrongestPair, display_order, module_fields
from bdsvd_dask.results.result import Result

_FEW_SAMPLES = 20
_LEFT_OUT = {
    CONSTANT: "never varied",
    DROPPED: "had missing values",
    EXPLAINED: "had no variance left after regression",
    RARE: "had too few counts to correlate with anything",
}


def assemble(
    matrix: Matrix, options: Options, prepared: Prepared, partition: Partition, runtime: Runtime
) -> Result:
    """Return the result of one matrix."""
    n, used = matrix.shape[0] - len(prepared.preprocessing.dropped_samples), prepared.variables
    searched = n if partition.on_all_rows else min(n, prepared.plan.workload.search_rows)
    exact = len(used) < 2 or prepared.operator.n_samples == prepared.rows.operator.n_samples
    fields = partition_fields(partition, used, prepared.notes, exact or partition.on_all_rows)
    result = Result(
        **fields,
        _overview=overview(prepared, shown_order(fields, used)),
        feature_names=matrix.feature_names,
        has_feature_names=matrix.has_feature_names,
        _feature_ids=ids_of(matrix),
        detectable_correlation=method_for(options).detectable_correlation(prepared),
        preprocessing=prepared.preprocessing,
        n_samples=n,
        n_searched=searched,
        reading=matrix.notes,
        _provenance=matrix._provenance,
        options=options.to_dict(),
        strategy=prepared.plan.strategy,
        passes=runtime.passes,
        warnings=(*matrix.warnings, *input_warnings(matrix, options, prepared, partition)),
        version=__version__,
    )
    return at_asked_level(result, options)


def partition_fields(
    partition: Partition, used: Indices, notes: Names, exact: bool
) -> dict[str, Any]:
    """Number blocks and modules by size; a variable that was left out is a block of its own.

    The partition is of the variables that are `used`. `exact` is as in `StrongestPair`.
    """
    p, notes, tree, strongest = len(notes), notes.copy(), partition.tree, None
    labels: Indices = np.arange(p) + p
    labels[used] = partition.blocks
    notes[used[partition.attached]] = ATTACHED
    for first, second, value in zip(*partition.strongest_left, strict=True):
        strongest = StrongestPair(int(used[first]), int(used[second]), float(value), exact)
    return module_fields([(used[group], fit) for group, fit in partition.modules], p) | {
        "labels": by_size(labels),
        "notes": notes,
        "hierarchy": partition.hierarchy and over_input(partition.hierarchy, used, p),
        "_program_basis": partition.programs and replace(partition.programs, variables=used),
        "tree": None if tree is None else replace(tree, _order=used[tree._order]),
        "strongest_between": strongest,
        "leading_share": float(partition.leading_share),
    }


def shown_order(fields: dict[str, Any], used: Indices) -> Indices:
    """Return `Result.order` as positions among the variables that are `used`."""
    return display_order(*(fields[name][used] for name in ("labels", "modules", "membership")))


def at_asked_level(result: Result, options: Options) -> Result:
    """Cut the tree where the options say."""
    if not (options.asks_for_a_level and result.hierarchy):
        return result
    if options.n_modules:
        return result.recut(n_modules=options.n_modules)
    return result.recut(resolution=options.resolution)


def input_warnings(
    matrix: Matrix, options: Options, prepared: Prepared, partition: Partition
) -> Iterator[str]:
    """Yield what preparing a matrix has given reason to say."""
    names, fitted = matrix.feature_names, prepared.preprocessing
    for note, reason in _LEFT_OUT.items():
        if len(left_out := names[prepared.notes == note]):
            yield (
                f"{counted(len(left_out), 'variable')} {reason}, and each is a block of its own: "
                f"{first_few(left_out)}."
            )
    if fitted.imputed.any():
        yield (
            f"Imputed {counted(fitted.imputed.sum(), 'missing value')} in "
            f"{counted(np.count_nonzero(fitted.imputed), 'variable')} with the variable's mean."
        )
    dropped = fitted.dropped_samples
    empty = fitted._counts.empty_samples if fitted._counts else dropped[:0]
    for kind, samples in (("incomplete", np.setdiff1d(dropped, empty)), ("empty", empty)):
        if len(samples):
            some = first_few(matrix.sample_names[samples])
            yield f"Dropped {counted(len(samples), f'{kind} sample')}: {some}."
    if len(repeated := pd.unique(names[pd.Index(names).duplicated()])):
        yield f"Names that are repeated, and kept apart by position: {first_few(repeated)}."
    if options.counts and not matrix._provenance.has_all_variables:
        yield (
            "Depths were estimated from the selected variables only, and may follow their "
            "programs. With counts=True (--counts), it is best to give all variables."
        )
    if prepared.looks_like_counts and not matrix.transform and options.correlation == "pearson":
        yield (
            "The values look like raw counts, in which library size and a few large values "
            "dominate correlations. Use counts=True (--counts)."
        )
    elif prepared.heavy_tailed and options.correlation == "pearson":
        yield (
            "Many variables are dominated by a few extreme values, so their correlations are weak "
            'evidence. correlation="spearman" (--correlation spearman) may find more.'
        )
    if len(partition.attached) and (n := matrix.shape[0] - len(dropped)) < _FEW_SAMPLES:
        yield (
            f"With only {n} samples, one chance correlation can attach a whole group of variables "
            "to a module. Take the modules as leads, and confirm them in more samples."
        )
    if prepared.doubtful_components:
        yield (
            "A removed component rests on few variables, or is hardly stronger than the next. "
            "Removing such a one can itself create correlations; compare with fewer removed."
        )
    if not partition.all_pairs:
        yield (
            "So many variables lie near the tolerance, or have heavy tails, that only their "
            "strongest pairs in a sample of the rows were tested on all rows. A few single "
            "variables may therefore be just linked to another block."
        )
    if options.reads("check_pairs") and not options.check_pairs:
        yield (
            "Pairs were not checked (check_pairs=False), so single variables in different blocks "
            "may still be correlated."
        )
