"""Centring and regression, fitted on all rows: in one pass if a row sample gives a first guess."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from bdsvd_dask.base.errors import InputError
from bdsvd_dask.base.protocols import Floats, Mask
from bdsvd_dask.base.wording import counted
from bdsvd_dask.engine.data.regressors import Basis, Regressors
from bdsvd_dask.engine.data.standardizer import Standardizer
from bdsvd_dask.engine.passes.moments import Moments
from bdsvd_dask.engine.passes.projection import back_project
from bdsvd_dask.engine.passes.residuals import ResidualSums, residual_sums
from bdsvd_dask.engine.passes.statistics import column_statistics
from bdsvd_dask.pipeline.job import LEAST_SAMPLES
from bdsvd_dask.pipeline.value_checks import check_range
from bdsvd_dask.pipeline.working_matrix import WorkingMatrix
from bdsvd_dask.results.design import Design
from bdsvd_dask.results.preprocessing import EXPLAINED

_MOST_CANCELLATION = 1e-4
#: If correcting a guess leaves less than this share of a column's variance, as when a category with
#: a strong effect is not in the sample, the tails of the guess's residuals are not the true ones.
_LEAST_LEFT = 0.8


@dataclass(frozen=True)
class Fit:
    """``(x - mean - basis @ coefficients) * factor`` for the columns x of a working matrix."""

    centring: Standardizer
    #: Of the columns that come out.
    moments: Moments
    #: q centred, orthonormal columns, and their coefficients, of shape (q, p).
    basis: Basis | None = None
    coefficients: Floats | None = None

    @property
    def kurtosis(self) -> Floats:
        """Of each column."""
        return self.moments.present * self.moments.fourths / self.moments.squares**2

    def standardizer(self, factor: Floats | None = None) -> Standardizer:
        """Return the whole map, perhaps with another factor."""
        whole = self.centring if factor is None else replace(self.centring, factor=factor)
        if self.basis is None or self.coefficients is None:
            return whole
        coefficients = self.basis.mixing @ self.coefficients
        return replace(whole, basis=self.basis.terms, coefficients=coefficients)

    def select(self, columns: Mask) -> Fit:
        """Return the fit of some columns."""
        centring, moments = self.centring.select(columns=columns), self.moments.select(columns)
        coefficients = None if self.coefficients is None else self.coefficients[:, columns]
        return Fit(centring, moments, self.basis, coefficients)


def covariates_of(working: WorkingMatrix) -> tuple[Design, Basis] | tuple[None, None]:
    """Encode the covariates of the samples that are left, if there are any."""
    if (table := working.job.covariates) is None:
        return None, None
    frame = table.iloc[working.samples]
    design = Design.fit(frame, ranked=working.job.options.correlation == "spearman")
    return design, design.factored(frame)


def centred(working: WorkingMatrix, raw: Moments, impute: bool = False) -> Fit:
    """Return the fit that gives columns with these moments mean 0 and length 1."""
    with np.errstate(divide="ignore", invalid="ignore", over="ignore"):
        factor = 1 / np.sqrt(raw.squares)
        check_range(factor, working.names, working.job.dtype, working.job.options.scaled)
        moments = raw._replace(
            present=np.full(len(factor), float(len(working.samples))),
            squares=np.ones(len(factor)),
            fourths=raw.fourths * factor**4,
            low=(raw.low - raw.mean) * factor,
            high=(raw.high - raw.mean) * factor,
        )
    return _with_enough_digits(working, Fit(Standardizer(raw.mean, factor, impute), moments))


def regressed(working: WorkingMatrix, fit: Fit, basis: Basis) -> Fit:
    """Regress out a basis in place of the fit's own, and leave out what it explains fully."""
    _check_rank(basis)
    centring = fit.centring
    if working.is_sampled:
        terms = basis.terms.with_constant()
        guess = guessed(working, centring, terms[working.search_rows])
        found = residual_sums(working.data, centring, basis.terms, guess)
        return corrected(working, centring, basis, terms, guess, found)
    sums = back_project(replace(working.data, standardizer=centring), basis.terms)
    fit = replace(fit, basis=basis, coefficients=basis.mixing.T @ sums / centring.factor)
    return _without_explained(working, _measured(working, fit))


def guessed(working: WorkingMatrix, centring: Standardizer, terms: Regressors) -> Floats:
    """Return the coefficients of some regressors in the sample's centred columns."""
    return terms.solve(back_project(replace(working.searched, standardizer=centring), terms))


def corrected(
    working: WorkingMatrix,
    centring: Standardizer,
    basis: Basis,
    terms: Regressors,
    guess: Floats,
    found: ResidualSums,
) -> Fit:
    """Return the exact fit of a basis, from a guess at `terms`, which span it and the constant."""
    _check_rank(basis)
    n, moments = len(terms), found.moments
    correction = terms.solve(found.products)
    before = moments.squares + n * moments.mean**2
    squares = np.maximum(before - np.einsum("ij,ij->j", correction, found.products), 0)
    on_terms = (guess + correction) / centring.factor
    mean = centring.mean + terms.means() @ on_terms
    coefficients = basis.mixing.T @ basis.terms.sums(terms) @ on_terms
    left = squares / np.where(moments.squares > 0, moments.squares, 1)
    moments = moments._replace(
        squares=squares,
        fourths=moments.fourths * left**2,
        low=moments.low - moments.mean,
        high=moments.high - moments.mean,
    )
    fit = Fit(replace(centring, mean=mean), moments, basis, coefficients)
    return _without_explained(
        working, fit if left.min() >= _LEAST_LEFT else _measured(working, fit)
    )


def _check_rank(basis: Basis) -> None:
    """Refuse a regression that leaves too few degrees of freedom."""
    if len(basis.terms) - basis.width < LEAST_SAMPLES:
        raise InputError(
            f"Regressing out {counted(basis.width, 'column')} leaves too little of "
            f"{counted(len(basis.terms), 'sample')}. Use fewer covariates, categories or "
            "components."
        )


def _measured(working: WorkingMatrix, fit: Fit) -> Fit:
    data = replace(working.data, standardizer=fit.standardizer())
    return replace(fit, moments=column_statistics(data, label="Measuring").moments)


def _without_explained(working: WorkingMatrix, fit: Fit) -> Fit:
    # What is left of such a column is rounding error, which scaling would blow up.
    explained = fit.moments.squares < (100 * np.finfo(working.job.matrix_precision).eps) ** 2
    if explained.all():
        raise InputError("Nothing is left of the data after regression. Regress out less.")
    working.leave_out(explained, EXPLAINED)
    return _with_enough_digits(working, fit.select(~explained) if explained.any() else fit)


def _with_enough_digits(working: WorkingMatrix, fit: Fit) -> Fit:
    """Give up sparse products if correcting them would leave rounding errors in correlations."""
    size = 1 + len(working.samples) * (fit.centring.mean * fit.centring.factor) ** 2
    error = (size / fit.moments.squares).max() * np.finfo(working.job.dtype).eps
    if working.job.plan.workload.density is not None and error > _MOST_CANCELLATION:
        working.replan("Some variables' means are too large for sparse products", density=None)
    return fit
