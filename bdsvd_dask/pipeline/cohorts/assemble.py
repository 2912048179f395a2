"""From the partition of a consensus to one result, which keeps each cohort's preprocessing."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import replace

import numpy as np

from bdsvd_dask._version import __version__
from bdsvd_dask.base.protocols import Indices
from bdsvd_dask.io.gene_names import ids_of
from bdsvd_dask.method.partition import Partition
from bdsvd_dask.pipeline.assemble import (
    at_asked_level,
    input_warnings,
    partition_fields,
    shown_order,
)
from bdsvd_dask.pipeline.cohorts.plan import CohortJob
from bdsvd_dask.pipeline.overview import overview
from bdsvd_dask.pipeline.prepared import Prepared
from bdsvd_dask.pipeline.samples.checks import with_sample_checks
from bdsvd_dask.results.cohort import OWN_OPTIONS, CohortRecord, samples_digest
from bdsvd_dask.results.preprocessing import Preprocessing
from bdsvd_dask.results.record import Overview
from bdsvd_dask.results.result import Result

Cohorts = Iterable[tuple[CohortJob, Prepared]]


def assemble_consensus(cohorts: Cohorts, used: Indices, partition: Partition) -> Result:
    """Return the result over the shared variables, of which the partition has those `used`."""
    records, jobs = [_record(*cohort) for cohort in cohorts], [own.job for own, _ in cohorts]
    notes = records[0].notes
    for record in records[1:]:
        notes = np.where(notes == "", record.notes, notes)
    exact = all(record.n_searched == record.n_samples for record in records)
    fields = partition_fields(partition, used, notes, exact)
    least = {name: min(record.options[name] for record in records) for name in OWN_OPTIONS}
    result = Result(
        **fields,
        _overview=_weakest_overview(cohorts, used[shown_order(fields, used)]),
        feature_names=jobs[0].matrix.feature_names,
        has_feature_names=jobs[0].matrix.has_feature_names,
        _feature_ids=ids_of(jobs[0].matrix),
        detectable_correlation=max(
            own.job.method.detectable_correlation(prepared) or 1 for own, prepared in cohorts
        ),
        preprocessing=_blank(records, used),
        n_samples=sum(record.n_samples for record in records),
        n_searched=sum(record.n_searched for record in records),
        reading=tuple(f"{record.name}: {note}" for record in records for note in record.reading),
        options=records[0].options | least,
        strategy=max(prepared.plan.strategy for _, prepared in cohorts),
        passes=0,
        warnings=(),
        version=__version__,
        _cohorts=tuple(records),
    )
    return at_asked_level(_with_checks(result, cohorts, partition), jobs[0].options)


def _record(cohort: CohortJob, prepared: Prepared) -> CohortRecord:
    matrix, fitted = cohort.job.matrix, prepared.preprocessing
    n = matrix.shape[0] - len(fitted.dropped_samples)
    return CohortRecord(
        name=cohort.name,
        unshared=cohort.unshared,
        samples=samples_digest(matrix),
        n_samples=n,
        n_searched=min(n, prepared.plan.workload.search_rows),
        notes=prepared.notes[cohort.columns],
        options=cohort.job.options.to_dict(),
        preprocessing=fitted._reordered(cohort.columns),
        reading=matrix.notes,
        _provenance=matrix._provenance,
    )


def _blank(records: Sequence[CohortRecord], used: Indices) -> Preprocessing:
    """Return a map that nothing can be scored with: no mean or scale serves all cohorts."""
    imputed = np.sum([record.preprocessing.imputed for record in records], axis=0)
    p, transforms = len(imputed), {record.preprocessing.transform for record in records}
    blank = Preprocessing._blank(np.bincount(used, minlength=p).astype(float))
    transform = transforms.pop() if len(transforms) == 1 else None
    return replace(blank, imputed=imputed, transform=transform)


def _weakest_overview(cohorts: Cohorts, order: Indices) -> Overview:
    strengths: list[np.ndarray] = []
    for _, prepared in cohorts:
        variables, strength = overview(prepared, prepared.columns_of(order))
        ascending = np.argsort(variables)
        strengths = [np.min([*strengths, strength[ascending].take(ascending, axis=1)], axis=0)]
    return Overview(variables[ascending], strengths[0])


def _with_checks(result: Result, cohorts: Cohorts, partition: Partition) -> Result:
    """Add each cohort's warnings and suspect samples. A warning that all have is given once."""
    warnings, suspects, passes = {}, list[tuple[str, ...]](), 0
    carriers: list[tuple[int, str, float]] = []
    for (name, job, *_), prepared in cohorts:
        checked = with_sample_checks(result.cohorts[name], prepared, job.matrix)
        own = input_warnings(job.matrix, job.options, prepared, partition)
        warnings[name] = [*job.matrix.warnings, *own, *checked.warnings]
        suspects += [(*row, name) for row in checked._suspects]
        carriers += checked._program_carriers
        passes = max(passes, prepared.rows.data.runtime.passes)
    common = set.intersection(*map(set, warnings.values()))
    named = (w if w in common else f"{name}: {w}" for name, own in warnings.items() for w in own)
    return replace(
        result,
        warnings=tuple(dict.fromkeys(named)),
        _suspects=tuple(suspects),
        _program_carriers=tuple(carriers),
        passes=passes,
    )
