"""From a job to standardized columns: gaps, ranks or depths, constants, and regression."""

from __future__ import annotations

import logging
from dataclasses import replace
from typing import Any

import numpy as np

from bdsvd_dask.base.errors import InputError
from bdsvd_dask.base.protocols import Floats, Mask
from bdsvd_dask.base.wording import counted
from bdsvd_dask.engine.data.dataset import Dataset
from bdsvd_dask.engine.data.standardizer import Standardizer
from bdsvd_dask.engine.execution.runtime import Runtime
from bdsvd_dask.engine.operators.chunked import ChunkOperator
from bdsvd_dask.engine.operators.row_statistics import DatasetRowStatistics
from bdsvd_dask.engine.passes.moments import Moments
from bdsvd_dask.engine.passes.projection import back_project, project
from bdsvd_dask.engine.passes.statistics import ColumnStatistics, column_statistics
from bdsvd_dask.io.matrix import Names
from bdsvd_dask.method.eigen import eigenpairs, random_start
from bdsvd_dask.method.products import run
from bdsvd_dask.method.verified.sample import heavy_columns, sample_serves
from bdsvd_dask.pipeline.covariates import incomplete_rows
from bdsvd_dask.pipeline.depth import estimate_depth
from bdsvd_dask.pipeline.job import LEAST_SAMPLES, Job
from bdsvd_dask.pipeline.prepared import Prepared
from bdsvd_dask.pipeline.samples.excerpts import excerpt_grids, prepared_excerpt
from bdsvd_dask.pipeline.value_checks import (
    check_gaps,
    check_integers,
    check_range,
    look_like_counts,
)
from bdsvd_dask.pipeline.working_matrix import WorkingMatrix
from bdsvd_dask.results.counts import CountModel
from bdsvd_dask.results.design import Design
from bdsvd_dask.results.preprocessing import CONSTANT, DROPPED, EXPLAINED, RARE, Preprocessing

logger = logging.getLogger(__name__)

_MOST_CANCELLATION = 1e-4


def prepare(job: Job, runtime: Runtime) -> Prepared:
    """Read the data, in one pass if it fits in memory or needs no adjusting."""
    return _Preparation(job, runtime).run()


class _Preparation:
    """Each step narrows the matrix or extends the map that standardizes it."""

    _map: Standardizer
    #: Of the columns after `_map`.
    _moments: Moments

    def __init__(self, job: Job, runtime: Runtime) -> None:
        self._job, self._options = job, job.options
        data = Dataset.over(job.source, runtime, job.plan.task_budget, job.dtype)
        self._working = WorkingMatrix(data, job.plan, job.options.random_state)
        p = job.matrix.shape[1]
        self._notes = np.full(p, "", dtype=object)
        self._imputed = np.zeros(p, np.intp)
        self._component_weights = np.zeros((job.options.remove_components, p))
        self._design: Design | None = None
        self._counts: CountModel | None = None
        self._doubtful_components, self._may_sample = False, not job.options.counts

    def run(self) -> Prepared:
        working, options = self._working, self._options
        counts = self._clean()
        if not len(working.variables):
            return Prepared(working.variables, self._notes, self._record(None), working.plan)
        self._centre()
        self._check_plan()
        if (basis := self._with_depth(self._covariate_basis())) is not None:
            self._regress_out(basis)
        if options.remove_components:
            self._regress_out(self._component_scores())
        self._check_plan()
        heavy_tailed = not (options.counts or sample_serves(self._kurtosis()))
        return replace(
            self._finish(),
            looks_like_counts=counts,
            heavy_tailed=heavy_tailed,
            doubtful_components=bool(self._doubtful_components),
        )

    @property
    def _names(self) -> Names:
        return self._job.matrix.feature_names[self._working.variables]

    def _clean(self) -> bool:
        """Deal with gaps, rank, and drop constants. Returns whether the values look like counts."""
        working = self._working
        grids = excerpt_grids(*working.data.shape)
        self._hold_sparse()
        found = working.measure(grids=grids, last=self._options.correlation != "spearman")
        self._excerpts = list(zip(grids, found.excerpts, strict=True))
        dropped_rows = self._handle_gaps(found)
        if self._options.counts:
            self._scale_counts(dropped_rows)
            return False
        if self._job.matrix.data.dtype.kind in "iu":
            check_integers(working.moments, self._names)
        self._leave_out(working.moments.high <= working.moments.low, CONSTANT)
        if not len(working.variables):
            return False
        counts = look_like_counts(working.moments)
        if self._options.correlation == "spearman":
            working.rank()
        if dropped_rows or self._options.correlation == "spearman":
            working.measure("Measuring")
            self._leave_out(working.moments.high <= working.moments.low, CONSTANT)
        return counts

    def _scale_counts(self, dropped_rows: bool) -> None:
        """Estimate depths, set empty samples and rare variables aside, and scale the rest."""
        working, matrix = self._working, self._job.matrix
        if dropped_rows:
            working.measure("Measuring")
        depth = estimate_depth(
            working.data, working.moments.mean, self._names, self._covariate_basis()
        )
        share, weights, self._closure = np.zeros((3, matrix.shape[1]))
        share[working.variables], weights[working.variables] = depth.share, depth.weights
        self._closure[working.variables], empty = depth.closure, depth.of_samples == 0
        typical = float(np.median(depth.of_samples[~empty]))
        self._counts = CountModel(
            share, weights, depth.reliability, typical, working.samples[empty]
        )
        if empty.any():
            working.keep_rows(~empty)
        self._leave_out(depth.rare, RARE)
        working.scale_counts(
            self._counts.scaling(depth.of_samples[~empty], share[working.variables])
        )
        working.measure("Measuring")
        self._leave_out(working.moments.high <= working.moments.low, CONSTANT)

    def _covariate_basis(self) -> Floats | None:
        """Fit the covariates of the samples that are left, and return their basis."""
        if self._job.covariates is None:
            return None
        frame = self._job.covariates.iloc[self._working.samples]
        self._design = Design.fit(frame, ranked=self._options.correlation == "spearman")
        return self._design.basis(frame)

    def _with_depth(self, covariates: Floats | None) -> Floats | None:
        """Return the basis that takes the covariates' place for counts."""
        if not (self._counts and (scaling := self._working.scaling)):
            return covariates
        design = Design.fit(self._counts.terms(scaling.depth, covariates))
        self._counts = replace(self._counts, design=design)
        return self._counts.basis(scaling.depth, covariates)

    def _undo_closure(self) -> None:
        """Give back the noise that was regressed out with the estimate of depth.

        Counts with a fixed weighted sum are negatively correlated, by a matrix of rank one. An
        offset in each column adds just that to Z'Z, so that independent ones are uncorrelated.
        """
        closure, n = self._closure[self._working.variables], len(self._working.samples)
        shift = np.sqrt(closure / (1 - closure) * self._moments.squares / n)
        self._moments = self._moments.about_zero(shift)
        self._map = replace(self._map, mean=self._map.mean - shift / self._map.factor)

    def _handle_gaps(self, found: ColumnStatistics) -> bool:
        working, policy = self._working, self._options.missing
        n = len(working.samples)
        gaps = (n - found.moments.present).astype(np.intp)
        check_gaps(gaps, found.moments, self._job.matrix.feature_names, self._options)
        empty = gaps == n
        self._leave_out(gaps > 0 if policy == "drop-variables" else empty, DROPPED)
        if not len(working.variables):
            raise InputError(
                "Every variable has missing values, so none would be left. "
                + ("Check the input." if empty.all() else 'Use missing="mean" (--missing mean).')
            )
        if policy == "mean":
            self._imputed = gaps * ~empty
        if policy != "drop-samples":
            return False
        incomplete = found.row_gaps > empty.sum()
        if self._job.covariates is not None:
            incomplete |= incomplete_rows(self._job.covariates)
        if n - incomplete.sum() < LEAST_SAMPLES:
            raise InputError(
                f"Only {n - incomplete.sum():,} of {n:,} samples have no missing value, and "
                f'{LEAST_SAMPLES} are needed. Use missing="mean" or missing="drop-variables".'
            )
        if incomplete.any():
            working.keep_rows(~incomplete)
        return bool(incomplete.any())

    def _leave_out(self, unwanted: Mask, note: str) -> None:
        self._notes[self._working.variables[unwanted]] = note
        self._working.keep_columns(~unwanted)

    def _centre(self) -> None:
        raw = self._working.moments
        with np.errstate(divide="ignore", invalid="ignore", over="ignore"):
            factor = 1 / np.sqrt(raw.squares)
            check_range(factor, self._names, self._job.dtype, self._options.scaled)
            self._moments = raw._replace(
                squares=np.ones(len(factor)),
                fourths=raw.fourths * factor**4,
                low=(raw.low - raw.mean) * factor,
                high=(raw.high - raw.mean) * factor,
            )
        self._map = Standardizer(raw.mean, factor, impute=bool(self._imputed.any()))

    def _kurtosis(self) -> Floats:
        return len(self._working.samples) * self._moments.fourths / self._moments.squares**2

    def _check_plan(self) -> None:
        """Plan again if the values rule out a row sample or sparse products, or allow a sample."""
        workload, n = self._job.plan.workload, self._job.matrix.shape[0]
        self._may_sample &= sample_serves(self._kurtosis())
        rows = self._job.method.search_rows(n) if self._may_sample else n
        if (rows < len(self._working.samples)) != self._working.is_sampled:
            reason = "Too many variables are" if rows == n else "Few variables are too"
            self._replan(f"{reason} sparse or heavy-tailed for a row sample", search_rows=rows)
        if workload.density is not None and self._cancellation() > _MOST_CANCELLATION:
            self._replan("Some variables' means are too large for sparse products", density=None)

    def _cancellation(self) -> float:
        """Return the rounding error that correcting a sparse product leaves in a correlation."""
        size = 1 + len(self._working.samples) * (self._map.mean * self._map.factor) ** 2
        return float((size / self._moments.squares).max() * np.finfo(self._job.dtype).eps)

    def _replan(self, reason: str, **changes: Any) -> None:
        self._job = self._job.replanned(**changes)
        logger.info("%s. New plan:\n%s", reason, self._job.describe())
        self._working.replan(self._job.plan)
        self._hold_sparse()

    def _hold_sparse(self) -> None:
        if not self._working.hold_sparse():
            plan, workload = self._job.plan, self._job.plan.workload
            room = workload.disk_bytes if plan.on_disk else workload.budget
            density = (workload.density or 0) * room / workload.search_bytes  # so as not to fit
            self._replan("The data has more nonzeros than its first chunks showed", density=density)

    def _regress_out(self, basis: Floats) -> None:
        """Add orthonormal columns, orthogonal to the earlier ones, to what is regressed out."""
        working, before = self._working, self._map
        if before.basis is not None:
            basis = np.hstack([before.basis, basis])
        if len(basis) - basis.shape[1] < LEAST_SAMPLES:
            raise InputError(
                f"Regressing out {counted(basis.shape[1], 'column')} leaves too little of "
                f"{counted(len(basis), 'sample')}. Use fewer covariates, categories or components."
            )
        plain = replace(before, basis=None, coefficients=None)
        coefficients = back_project(working.through(plain), basis) / plain.factor
        self._map = replace(plain, basis=basis, coefficients=coefficients)
        self._moments = column_statistics(working.through(self._map), label="Measuring").moments
        # What is left of such a column is rounding error, which scaling would blow up.
        explained = self._moments.squares < (100 * np.finfo(self._job.matrix_precision).eps) ** 2
        if explained.all():
            raise InputError("Nothing is left of the data after regression. Regress out less.")
        self._leave_out(explained, EXPLAINED)
        self._map = self._map.select(columns=~explained)
        self._moments = Moments(*(values[~explained] for values in self._moments))

    def _component_scores(self) -> Floats:
        """Return unit-length scores of the leading principal components."""
        working, k = self._working, self._options.remove_components
        current = self._final_map()
        start = random_start(
            len(working.variables), k + 15, self._options.random_state, self._job.dtype
        )
        search = eigenpairs(start, wanted=k, tolerance=1e-5, max_steps=40, depth=4)
        values, vectors = run(working.preview(current), search)
        if len(values) <= k or values[k] <= 1e-6 * values[0] * (self._job.dtype == np.float32):
            raise InputError(
                f"The data has no variance beyond {counted(k, 'component')}. Remove fewer."
            )
        # Regression leaves a correlation of about -v_i v_j, and a tied component mixes its rivals.
        leverage = (vectors[:k] ** 2).sum(axis=0).max()
        self._doubtful_components = leverage > 0.05 or values[k - 1] < 1.2 * values[k]
        scores, triangle = np.linalg.qr(project(working.through(current), vectors[:k]))
        weights = np.linalg.solve(triangle.T, vectors[:k]) * current.factor
        self._component_weights[:, working.variables] = weights
        return scores

    def _n_samples(self) -> int:
        basis = self._map.basis
        return len(self._working.samples) - (0 if basis is None else basis.shape[1])

    def _final_map(self) -> Standardizer:
        """Return the map after which Z'Z is the correlation or the covariance matrix."""
        if self._options.scaled:
            return replace(self._map, factor=self._map.factor / np.sqrt(self._moments.squares))
        factor = np.full(len(self._map.factor), (self._n_samples() - 1) ** -0.5)
        return replace(self._map, factor=factor)

    def _finish(self) -> Prepared:
        mean = self._map.mean  # scores are centred on this one
        if self._counts:
            self._undo_closure()
        working, moments, final = self._working, self._moments, self._final_map()
        gain = final.factor / self._map.factor
        diagonal = np.ones(len(gain)) if self._options.scaled else moments.squares * gain**2
        heavy = heavy_columns(self._kurtosis()) if working.is_sampled else np.empty(0, np.intp)
        data, operator = working.finish(final, self._n_samples(), diagonal)
        whole = ChunkOperator(data, self._n_samples(), diagonal) if working.is_sampled else operator
        max_abs = np.maximum(moments.high, -moments.low) * gain
        rows = DatasetRowStatistics(data, whole, max_abs, moments.fourths * gain**4)
        record, ranked = (
            self._record(replace(final, mean=mean)),
            self._options.correlation == "spearman",
        )
        excerpts = [
            prepared_excerpt(
                *excerpt, working.samples, working.variables, final, ranked, working.scaling
            )
            for excerpt in self._excerpts
        ]
        views = operator, rows
        return Prepared(
            working.variables, self._notes, record, working.plan, views, heavy, excerpts
        )

    def _record(self, final: Standardizer | None) -> Preprocessing:
        working, (n, p) = self._working, self._job.matrix.shape
        mean, scale, coefficients = np.zeros(p), np.zeros(p), np.zeros((0, p))
        if final is not None:
            mean[working.variables] = final.mean
            scale[working.variables] = 1 / (final.factor * (self._n_samples() - 1) ** 0.5)
            if final.coefficients is not None:
                coefficients = np.zeros((len(final.coefficients), p))
                coefficients[:, working.variables] = final.coefficients
        dropped = np.delete(np.arange(n), working.samples)
        return Preprocessing(
            mean,
            scale,
            coefficients,
            self._component_weights,
            self._imputed,
            dropped,
            self._job.matrix.transform,
            self._design,
            self._counts,
        )
