"""The steps for raw counts: depths, scaling, and the regression on depth and the covariates."""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from bdsvd_dask.base.protocols import Floats, Mask
from bdsvd_dask.engine.data.counts import CountScaling
from bdsvd_dask.engine.data.regressors import Basis
from bdsvd_dask.engine.passes.residuals import residual_sums
from bdsvd_dask.engine.passes.statistics import column_statistics
from bdsvd_dask.pipeline.depth import estimate_depth
from bdsvd_dask.pipeline.regression import (
    Fit,
    centred,
    corrected,
    covariates_of,
    guessed,
    regressed,
)
from bdsvd_dask.pipeline.working_matrix import WorkingMatrix
from bdsvd_dask.results.counts import CountModel, rates
from bdsvd_dask.results.design import Design
from bdsvd_dask.results.preprocessing import CONSTANT, RARE


class CountFit(NamedTuple):
    """What `fit_counts` found."""

    fit: Fit
    model: CountModel
    #: Of the covariates, if there are any.
    design: Design | None


def fit_counts(working: WorkingMatrix) -> tuple[CountFit, Floats]:
    """Scale checked counts and regress them. Empty samples and rare variables are set aside.

    Also returns `Depth.closure`, for all input variables.
    """
    means, matrix, before = working.moments.mean, working.job.matrix, working.samples
    terms = rates(len(before), covariates_of(working)[1]).terms[working.search_rows]
    depth = estimate_depth(working.searched, means, terms, matrix)
    share, weights, closure = of_features = np.zeros((3, matrix.shape[1]))
    of_features[:, working.variables] = depth.share, depth.weights, depth.closure
    seen = depth.of_samples[depth.of_samples > 0]
    typical = float(np.median(seen))
    model = CountModel(share, weights, depth.reliability, typical, before[:0], levels_scores=True)
    working.drop_rows(np.isin(np.arange(len(before)), working.search_rows[depth.of_samples == 0]))
    steps = _with_sample if working.is_sampled else _on_all_rows
    fit, model, design = steps(working, model, model.scaling(seen, depth.share), depth.rare)
    model = replace(model, empty_samples=np.setdiff1d(before, working.samples, assume_unique=True))
    return CountFit(fit, model, design), closure


def without_closure(fit: Fit, closure: Floats) -> Fit:
    """Give back the noise that was regressed out with the estimate of depth.

    Counts with a fixed weighted sum are negatively correlated, by a matrix of rank one. An offset
    in each column adds just that to Z'Z, so that independent ones are uncorrelated.
    """
    shift = np.sqrt(closure / (1 - closure) * fit.moments.squares / fit.moments.present)
    centring = replace(fit.centring, mean=fit.centring.mean - shift / fit.centring.factor)
    return replace(fit, centring=centring, moments=fit.moments.about_zero(shift))


def _on_all_rows(
    working: WorkingMatrix, model: CountModel, scaling: CountScaling, rare: Mask
) -> CountFit:
    working.leave_out(rare, RARE)
    working.scale(scaling.select(columns=~rare))
    working.leave_out(working.moments.constant, CONSTANT)
    model, design, basis = _regressors(working, model, scaling.depth)
    return CountFit(regressed(working, centred(working, working.moments), basis), model, design)


def _with_sample(
    working: WorkingMatrix, model: CountModel, scaling: CountScaling, rare: Mask
) -> CountFit:
    """Guess from the sample. One pass then finds all depths, and sums that correct the guess."""
    working.scale_sample(scaling)
    moments, n = column_statistics(working.searched).moments, len(working.samples)
    unusable = rare | moments.constant  # which stay for that pass, as they count towards depth
    squares = np.where(unusable, 1, moments.squares * n / len(working.search_rows))
    centring = centred(working, moments._replace(squares=squares)).centring
    terms = rates(n, covariates_of(working)[1]).terms
    in_sample = terms[working.search_rows].scaled(scaling.expected).with_constant()
    guess = guessed(working, centring, in_sample)
    depths = model.depths(working.variables)
    found = residual_sums(working.data, centring, terms, guess, depths)

    seen = found.depth > 0
    working.drop_rows(~seen)
    working.scale(scaling := replace(scaling, depth=found.depth[seen]))
    working.leave_out(rare, RARE)
    working.leave_out(unusable[~rare], CONSTANT)
    model, design, basis = _regressors(working, model, scaling.depth)
    terms, kept = terms[seen].scaled(scaling.expected).with_constant(), ~unusable
    centring, guess, found = centring.select(columns=kept), guess[:, kept], found.select(kept)
    return CountFit(corrected(working, centring, basis, terms, guess, found), model, design)


def _regressors(
    working: WorkingMatrix, model: CountModel, depth: Floats
) -> tuple[CountModel, Design | None, Basis]:
    design, covariates = covariates_of(working)
    model = model.fitted(depth, covariates)
    return model, design, model.basis(depth, covariates)
