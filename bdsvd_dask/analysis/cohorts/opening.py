"""A matrix opened for comparison with a result: same transform, variables matched."""

from __future__ import annotations

import os
from contextlib import suppress
from types import SimpleNamespace
from typing import Any

import numpy as np
import pandas as pd

from bdsvd_dask.base.errors import InputError, warn
from bdsvd_dask.base.protocols import Floats, Indices
from bdsvd_dask.base.wording import counted, first_few
from bdsvd_dask.io.arrays import CHUNK_BYTES, as_matrix
from bdsvd_dask.io.gene_names import numbering_problem
from bdsvd_dask.io.labels.matching import match_names
from bdsvd_dask.io.matrix import Matrix, describe_shape
from bdsvd_dask.io.steps.selection import keep_positions
from bdsvd_dask.io.steps.transforms import transformed, with_transform_checked
from bdsvd_dask.method.groups import NONE
from bdsvd_dask.results.cohort import OWN_OPTIONS, samples_digest
from bdsvd_dask.results.result import Result


def open_cohort(
    result: Result, X: Any, budget: int, *, scoring: bool = False
) -> tuple[Matrix, Indices]:
    """Return the result's variables in `X`, transformed, and the column of each or `NONE`."""
    fitted = result.preprocessing
    if result.cohorts:
        raise InputError(
            "This needs the result of one cohort, and got a consensus. Pass that cohort's part of "
            f"it, such as result.cohorts[{next(iter(result.cohorts))!r}]."
        )
    if np.isnan(fitted.mean).any():
        raise InputError(
            "This result was detected from a covariance matrix, so it does not know the "
            "variables' means and scales. Run bdsvd() on the samples."
        )
    matrix = _fitted_part(result, X, min(CHUNK_BYTES, budget // 32))
    columns = match_variables(result, matrix)
    if matrix.transform not in (None, fitted.transform):
        raise InputError(
            f"The result is of data read with transform={fitted.transform!r}, and this data has "
            f"transform={matrix.transform!r}. Read it in the same way."
        )
    if scoring and fitted.transform == "log-cpm" and _has_fewer_counts(result, matrix, columns):
        warn(
            "The data lacks variables that counted towards each sample's total in the fit, so "
            "log-cpm raises all its values, and scores shift. Fit again on the shared variables, "
            "or compare samples only within this data."
        )
    known = {*matrix.warnings, *result.warnings}
    matrix = transformed(matrix, fitted.transform)  # first: log-cpm totals are over all variables
    matrix = with_transform_checked(matrix)
    for message in matrix.warnings:
        if message not in known:
            warn(message)
    kept = np.sort(columns[columns != NONE])
    if 0 < len(kept) < matrix.shape[1]:
        matrix = keep_positions(matrix, "variable", kept)
        columns = np.where(columns == NONE, NONE, np.searchsorted(kept, columns))
    return matrix, columns


def for_cohort(result: Result, X: Any, covariates: Any) -> tuple[Result, Any]:
    """Return the part of a consensus whose steps `X` is to go through, and `X`, perhaps opened.

    That is the cohort with the same samples, or any if all were treated alike. Any other result
    is returned as it is.
    """
    if not (cohorts := result.cohorts):
        return result, X
    layers = {own._provenance.layer for own in cohorts.values()}
    first = next(iter(cohorts.values()))
    matrix = _fitted_part(first, X, CHUNK_BYTES) if len(layers) == 1 else as_matrix(X)
    digest = samples_digest(matrix)
    names = [own.name for own in result._cohorts if own.samples == digest] or list(cohorts)
    alike = [name for name in names if cohorts[name].preprocessing.transform == matrix.transform]
    names = alike if matrix.transform and alike else names
    if len({_steps(cohorts[name]) for name in names}) > 1:
        raise InputError(
            f"The cohorts {first_few(names)} were read or prepared in different ways, and this "
            f"data could be like any of them. Pass one of them, as in result.cohorts[{names[0]!r}]."
        )
    plain = [name for name in names if not cohorts[name].preprocessing.covariates]
    if covariates is None and plain:
        if adjusted := [name for name in names if name not in plain]:
            warn(f"Covariates were regressed out of {first_few(adjusted)}, and none out of this.")
        names = plain
    chosen = cohorts[names[0]]
    return chosen, X if len(layers) > 1 and chosen._provenance.layer else matrix


def _steps(result: Result) -> tuple[Any, ...]:
    options = (result.options[name] for name in OWN_OPTIONS)
    return result._provenance.layer, result.preprocessing.transform, *options


def _fitted_part(result: Result, X: Any, chunk_bytes: int) -> Matrix:
    """Open `X` at the layer, or the other part such as ``.raw``, that was fitted, if it has it."""
    layer, part = result._provenance.layer, result._provenance.part
    is_raw = f"/{part}".endswith(("/raw/X", "/raw.X"))
    with suppress(InputError):  # any fault but the part's absence comes up again below
        if layer is not None and not isinstance(X, Matrix):
            return as_matrix(X, chunk_bytes, layer=layer)
        if part not in (None, "X") and isinstance(X, str | os.PathLike):
            from bdsvd_dask.io.read import read

            return read(X, key=part and part.replace("raw.X", "raw"))
    if is_raw and (raw := getattr(X, "raw", None)) is not None:
        names = {"obs_names": X.obs_names, "var_names": raw.var_names, "var": raw.var}
        return as_matrix(SimpleNamespace(X=raw.X, obs=X.obs, **names), chunk_bytes)
    matrix = as_matrix(X, chunk_bytes)
    given = matrix._provenance
    if given.part and (layer not in (None, given.layer) or (is_raw and given.part != part)):
        warn(
            f"The fit was of {f'the layer {layer!r}' if layer else '.raw'}, and this data is "
            f"{given.part}. Check that they are normalised alike, or give the data such a layer."
        )
    return matrix


def _has_fewer_counts(result: Result, matrix: Matrix, columns: Indices) -> bool:
    if matrix.transform:  # it may have been selected from afterwards
        return matrix._provenance.has_all_variables and bool((columns == NONE).any())
    only_the_selected = (
        not result._provenance.has_all_variables and matrix.shape[1] <= result.n_features
    )
    return bool(only_the_selected or (columns == NONE).any())


def check_covariates(result: Result, covariates: Any) -> None:
    """Insist on covariates if, and only if, the fit had them."""
    names = result.preprocessing.covariates
    if names and covariates is None:
        raise InputError(
            f"The fit regressed out {first_few(names)}. Pass covariates= for these samples."
        )
    if not names and covariates is not None:
        raise InputError(
            "The fit had no covariates, so none can be applied. Leave covariates= out, or fit "
            "again with them."
        )


def check_fitted_data(result: Result, matrix: Matrix, columns: Indices) -> None:
    """Refuse a matrix that, by its shape or names, cannot be the one that was fitted."""
    shape = result.n_samples + len(result.preprocessing.dropped_samples), result.n_features
    if matrix.shape != shape or (columns == NONE).any():
        raise InputError(
            f"This needs the data that was fitted, {describe_shape(shape)}, and got "
            f"{counted(matrix.shape[0], 'sample')} with {(columns != NONE).sum():,} of those "
            "variables. Read it with the same options as for the fit."
        )


def check_fitted_values(result: Result, means: Floats) -> None:
    """Refuse data whose means, of shape (n_features,), are not those that were fitted."""
    fitted = result.preprocessing
    if not np.isclose(means, fitted.mean, 1e-5, 1e-3 * fitted.scale).all():
        raise InputError("These are not the values that were fitted. Pass the same data.")


def match_variables(result: Result, matrix: Matrix) -> Indices:
    """Match by name if both sides have names, and by position otherwise."""
    p = result.n_features
    fitted, given = pd.Series(result.feature_names), pd.Series(matrix.feature_names)
    # A selection from unnamed variables goes by the names that were made up for them.
    named = matrix.has_feature_names or (len(given) > p and fitted.isin(given).all())
    if not (result.has_feature_names and named):
        if matrix.shape[1] != p:
            raise InputError(
                f"The data has {counted(matrix.shape[1], 'variable')} and the result has {p:,}. "
                "Give the same variables in the same order, or name them on both sides."
            )
        return np.arange(p)
    if problem := numbering_problem(result.feature_names, matrix):
        raise InputError(f"The data cannot be matched with the result. {problem}")
    columns, unclear = match_names(result.feature_names, matrix.feature_names)
    if (columns == NONE).all() and not unclear.any():
        transposed = fitted.isin(matrix.sample_names).any()
        raise InputError(
            f"The data has none of the result's variables: its names begin {first_few(given, 3)}, "
            f"and the result's {first_few(fitted, 3)}. "
            + (
                'They are in its rows: transpose it, or read it with variables="rows".'
                if transposed
                else "Use the same kind of name on both sides."
            )
        )
    if len(names := fitted[unclear & (result.modules != NONE)].unique()):
        warn(
            f"Repeated names cannot be matched, and count as absent: {first_few(names)}. Make "
            "them unique on both sides to use them."
        )
    return columns
