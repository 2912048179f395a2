"""From a job to standardized columns: gaps, ranks or depths, constants, and regression."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from bdsvd_dask.base.errors import InputError
from bdsvd_dask.base.protocols import Floats
from bdsvd_dask.base.wording import counted
from bdsvd_dask.engine.data.chunks import MOST_DENSITY, favours_sparse
from bdsvd_dask.engine.data.regressors import Basis
from bdsvd_dask.engine.data.standardizer import Standardizer
from bdsvd_dask.engine.execution.runtime import Runtime
from bdsvd_dask.engine.operators.chunked import ChunkOperator
from bdsvd_dask.engine.operators.row_statistics import DatasetRowStatistics
from bdsvd_dask.engine.passes.projection import project
from bdsvd_dask.engine.passes.statistics import ColumnStatistics
from bdsvd_dask.method.eigen import leading_eigenpairs
from bdsvd_dask.method.samples.influence import detected
from bdsvd_dask.method.verified.sample import heavy_columns, sample_serves
from bdsvd_dask.pipeline.counts import fit_counts, without_closure
from bdsvd_dask.pipeline.covariates import incomplete_rows
from bdsvd_dask.pipeline.job import LEAST_SAMPLES, Job
from bdsvd_dask.pipeline.prepared import Prepared
from bdsvd_dask.pipeline.regression import Fit, centred, covariates_of, regressed
from bdsvd_dask.pipeline.samples.excerpts import excerpt_grids, prepared_excerpt
from bdsvd_dask.pipeline.value_checks import (
    check_counts,
    check_gaps,
    check_integers,
    look_like_counts,
)
from bdsvd_dask.pipeline.working_matrix import WorkingMatrix
from bdsvd_dask.results.counts import CountModel
from bdsvd_dask.results.design import Design
from bdsvd_dask.results.preprocessing import CONSTANT, DROPPED, Preprocessing


def prepare(job: Job, runtime: Runtime) -> Prepared:
    """Read the data: once if it can be kept or needs no adjusting, and twice with a row sample."""
    runtime.reads += job.matrix._passes
    return _Preparation(job, runtime).run()


class _Preparation:
    """Each step narrows the matrix, or extends the fit that standardizes it."""

    def __init__(self, job: Job, runtime: Runtime) -> None:
        self._matrix, self._options = job.matrix, job.options
        self._working = WorkingMatrix(job, runtime)
        p = job.matrix.shape[1]
        self._imputed = np.zeros(p, np.intp)
        self._component_weights = np.zeros((job.options.remove_components, p))
        self._design: Design | None = None
        self._counts: CountModel | None = None
        self._doubtful_components, self._may_sample = False, True

    def run(self) -> Prepared:
        working, options = self._working, self._options
        grids = excerpt_grids(*working.data.shape)
        found = working.measure(grids=grids, keep_sample=options.correlation != "spearman")
        self._excerpts = list(zip(grids, found.excerpts, strict=True))
        self._handle_gaps(found)
        looks_like_counts = False
        if options.counts:
            check_counts(
                working.data,
                working.moments.low < 0,
                self._matrix,
                working.samples,
                working.variables,
            )
            self._check_sample(None)
            (fit, self._counts, self._design), closure = fit_counts(working)
        else:
            looks_like_counts = self._clean()
            if not len(working.variables):
                return Prepared(working.variables, working.notes, self._record(), working.job.plan)
            fit = centred(working, working.moments, bool(self._imputed.any()))
            self._check_sample(fit)
            self._design, basis = covariates_of(working)
            fit = regressed(working, fit, basis) if basis else fit
        if options.remove_components:
            scores = self._component_scores(fit)
            basis = fit.basis.followed_by(scores) if fit.basis else Basis.of(scores)
            fit = regressed(working, fit, basis)
        mean = fit.centring.mean  # scores are centred on this one
        if options.counts:
            fit = without_closure(fit, closure[working.variables])
        else:
            self._check_sample(fit)
        return replace(self._finish(fit, mean), looks_like_counts=looks_like_counts)

    def _clean(self) -> bool:
        """Rank, and drop constants. Returns whether the values look like counts."""
        working = self._working
        if self._matrix.data.dtype.kind in "iu":
            check_integers(working.moments, working.names)
        working.leave_out(working.moments.constant, CONSTANT)
        if not len(working.variables):
            return False
        counts = look_like_counts(working.moments)
        if self._options.correlation == "spearman":
            working.rank()
        return counts

    def _handle_gaps(self, found: ColumnStatistics) -> None:
        working, policy = self._working, self._options.missing
        n = len(working.samples)
        gaps = (n - found.moments.present).astype(np.intp)
        if self._options.counts and policy in ("raise", "mean"):
            check_counts(working.data, gaps > 0, self._matrix, working.samples, working.variables)
        check_gaps(gaps, found.moments, working.names, self._options)
        empty = gaps == n
        working.leave_out(gaps > 0 if policy == "drop-variables" else empty, DROPPED)
        if not len(working.variables):
            raise InputError(
                "Every variable has missing values, so none would be left. "
                + ("Check the input." if empty.all() else 'Use missing="mean" (--missing mean).')
            )
        if policy == "mean":
            self._imputed = gaps * ~empty
        if policy != "drop-samples":
            return
        incomplete = found.row_gaps > empty.sum()
        if working.job.covariates is not None:
            incomplete |= incomplete_rows(working.job.covariates)
        if n - incomplete.sum() < LEAST_SAMPLES:
            raise InputError(
                f"Only {n - incomplete.sum():,} of {n:,} samples have no missing value, and "
                f'{LEAST_SAMPLES} are needed. Use missing="mean" or missing="drop-variables".'
            )
        working.drop_rows(incomplete)

    def _check_sample(self, fit: Fit | None) -> None:
        """Plan again if the values rule out a row sample, or allow one. Counts have no `fit` yet.

        A sample loses the rare cell types of sparse data, whose products on all rows are cheap.
        Density is judged on an excerpt that the shape alone decides.
        """
        working, raw = self._working, self._excerpts[0][1]
        method, n = working.job.method, self._matrix.shape[0]
        nonzero = float(np.mean(raw != 0))
        is_dense = method.samples_any_tails and min(nonzero, detected(raw).mean()) > MOST_DENSITY
        self._may_sample &= is_dense or (fit is not None and sample_serves(fit.kurtosis))
        rows = method.search_rows(n) if self._may_sample else n
        if (rows < len(working.samples)) == working.is_sampled:
            return
        density = working.job.plan.workload.density
        if fit is None:
            is_sparse = rows == n and favours_sparse(nonzero, self._matrix.shape)
            density = max(nonzero, 1e-4) if is_sparse else None
        reason = "Too many variables are" if rows == n else "Few variables are too"
        reason += " sparse or heavy-tailed for a row sample"
        working.replan(reason, search_rows=rows, density=density)

    def _component_scores(self, fit: Fit) -> Floats:
        """Return unit-length scores of the leading principal components."""
        working, k = self._working, self._options.remove_components
        current, p, dtype = self._final(fit), len(working.variables), working.job.dtype
        searched = replace(working.searched, standardizer=current.select(working.search_rows))
        operator = ChunkOperator(searched, searched.shape[0], np.ones(p))
        values, vectors, converged = leading_eigenpairs(operator, k, spare=1)
        if len(values) <= k or values[k] <= 1e-6 * values[0] * (dtype == np.float32):
            raise InputError(
                f"The data has no variance beyond {counted(k, 'component')}. Remove fewer."
            )
        # Regression leaves a correlation of about -v_i v_j, and a tied component mixes its rivals.
        is_tied = not converged or values[k - 1] < 1.2 * values[k]
        leverage = (vectors[:k] ** 2).sum(axis=0).max()
        self._doubtful_components = bool(leverage > 0.05 or is_tied)
        data = replace(working.data, standardizer=current)
        scores, triangle = np.linalg.qr(project(data, vectors[:k]))
        weights = np.linalg.solve(triangle.T, vectors[:k]) * current.factor
        self._component_weights[:, working.variables] = weights
        return scores

    def _n_samples(self, fit: Fit) -> int:
        return len(self._working.samples) - (fit.basis.width if fit.basis else 0)

    def _final(self, fit: Fit) -> Standardizer:
        """Return the map after which Z'Z is the correlation or the covariance matrix."""
        factor = fit.centring.factor / np.sqrt(fit.moments.squares)
        unscaled = np.full(len(factor), (self._n_samples(fit) - 1) ** -0.5)
        return fit.standardizer(factor if self._options.scaled else unscaled)

    def _finish(self, fit: Fit, mean: Floats) -> Prepared:
        working, options = self._working, self._options
        moments, final, n = fit.moments, self._final(fit), self._n_samples(fit)
        gain = final.factor / fit.centring.factor
        diagonal = np.ones(len(gain)) if options.scaled else moments.squares * gain**2
        data, operator = working.finish(final, n, diagonal)
        whole = ChunkOperator(data, n, diagonal) if working.is_sampled else operator
        max_abs = np.maximum(moments.high, -moments.low) * gain
        rows = DatasetRowStatistics(data, whole, max_abs, moments.fourths * gain**4)
        ranked = options.correlation == "spearman"
        steps = working.samples, working.variables, final, ranked, working.scaling
        return Prepared(
            working.variables,
            working.notes,
            self._record(mean, 1 / (final.factor * (n - 1) ** 0.5), fit.coefficients),
            working.job.plan,
            (operator, rows),
            heavy_columns(fit.kurtosis) if working.is_sampled else np.empty(0, np.intp),
            [prepared_excerpt(grid, values, *steps) for grid, values in self._excerpts],
            working.scaling.depth if working.scaling else np.empty(0),
            heavy_tailed=not (options.counts or sample_serves(fit.kurtosis)),
            doubtful_components=self._doubtful_components,
        )

    def _record(
        self, mean: Floats | float = 0, scale: Floats | float = 0, fitted: Floats | None = None
    ) -> Preprocessing:
        working, (n, p) = self._working, self._matrix.shape
        means, scales, coefficients = np.zeros(p), np.zeros(p), np.zeros((0, p))
        means[working.variables], scales[working.variables] = mean, scale
        if fitted is not None:
            coefficients = np.zeros((len(fitted), p))
            coefficients[:, working.variables] = fitted
        return Preprocessing(
            means,
            scales,
            coefficients,
            self._component_weights,
            self._imputed,
            np.delete(np.arange(n), working.samples),
            self._matrix.transform,
            self._design,
            self._counts,
        )
