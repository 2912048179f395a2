"""Detection from a covariance or correlation matrix, for those who may not share rows."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import dask.array as da
import numpy as np

from bdsvd_dask.base.errors import BudgetError, InputError
from bdsvd_dask.base.protocols import Floats
from bdsvd_dask.base.wording import byte_size, counted, first_few
from bdsvd_dask.chunked.lazy import dense_values
from bdsvd_dask.engine.execution.runtime import running
from bdsvd_dask.engine.execution.workers import Workers
from bdsvd_dask.engine.operators.resident import GramOperator
from bdsvd_dask.engine.planning.plan import Plan, Workload, make_plan
from bdsvd_dask.io.arrays import as_matrix
from bdsvd_dask.io.matrix import Matrix, Names, as_names
from bdsvd_dask.method.eigen import eigenpairs, random_start
from bdsvd_dask.method.products import serve
from bdsvd_dask.method.verified.normal_rows import NormalRowStatistics
from bdsvd_dask.options import Options, whole_number
from bdsvd_dask.pipeline.assemble import assemble
from bdsvd_dask.pipeline.job import LEAST_SAMPLES, memory_budget
from bdsvd_dask.pipeline.methods import method_for
from bdsvd_dask.pipeline.prepared import Prepared
from bdsvd_dask.results.preprocessing import CONSTANT, Preprocessing
from bdsvd_dask.results.result import Result
from bdsvd_dask.structure.checks import check_square

#: The chunks as they arrive, the matrix that they are put into, and room for the search.
_COPIES = 2.5
#: How far a correlation may be off through rounding in a file.
_ROUNDING = 1e-3
#: A correlation matrix with an eigenvalue below this is not from one set of rows.
_INDEFINITE = -0.05
_ROWS_AT_ONCE = 256

_NO_ROWS = (
    "Detected from a matrix without its rows. Missing values and the number of samples could not "
    "be checked, and module scores cannot be computed from this result."
)
_NORMAL_THEORY = (
    "Links were tested as if the data were normal. Outliers and heavy tails, as in counts and "
    "returns, could not be checked, and can give false links; rank correlations are safer."
)


def detect_from_covariance(
    covariance: Any,
    n_samples: int,
    *,
    method: str = "verified",
    standardize: bool = True,
    penalty: str = "paper",
    search: str = "auto",
    support_range: tuple[int, int] | None = None,
    max_iter: int = 500,
    tolerance: float = 0.1,
    alpha: float = 0.01,
    check_pairs: bool = True,
    min_module_size: int = 2,
    resolution: str | float = "auto",
    memory_limit: str | float | None = None,
    random_state: int | None = 0,
    progress: bool = False,
) -> Result:
    """Run `bdsvd` on a sample covariance or correlation matrix, which is held in memory.

    The published method gives the answer that it gives on the rows. The verified method must take
    the data to be normal, because its guard against outliers needs the rows.

    Parameters
    ----------
    covariance : matrix of shape (n_features, n_features)
        In any form that `bdsvd` accepts.
    n_samples : int
        The rows behind it, less one for each covariate that was regressed out.
    method, standardize, penalty, search, support_range, max_iter, tolerance, alpha, check_pairs, \
min_module_size, resolution, memory_limit, random_state, progress
        As in `bdsvd`.

    Returns
    -------
    Result
        Its warnings say what could not be checked. The means in its `preprocessing` are NaN.
    """
    options = Options(
        method=method,
        standardize=standardize,
        penalty=penalty,
        search=search,
        support_range=support_range,
        max_iter=max_iter,
        tolerance=tolerance,
        alpha=alpha,
        check_pairs=check_pairs,
        min_module_size=min_module_size,
        resolution=resolution,
        random_state=random_state,  # type: ignore[arg-type]
    )
    n, matrix = whole_number("n_samples", n_samples, LEAST_SAMPLES), as_matrix(covariance)
    check_square(matrix)
    p, names = matrix.shape[1], matrix.feature_names
    dtype = np.result_type(matrix.data.dtype, np.float32)
    with running(progress) as runtime:
        plan = _plan(n, p, dtype, memory_budget(memory_limit, runtime.workers), runtime.workers)
        values, spread = _correlations(dense_values(matrix.data, dtype), names)
        used = np.flatnonzero(spread)
        operator = GramOperator(values, n, np.ones(len(used)), plan.spare_bytes)
        warnings = (*matrix.warnings, *_warnings(operator, options))
        if not options.scaled:
            values *= spread[used]
            values *= spread[used, None]
            operator = GramOperator(values, n, spread[used] ** 2, plan.spare_bytes)
        notes = np.where(spread > 0, "", CONSTANT).astype(object)
        record = Preprocessing._blank(spread if options.scaled else np.sign(spread))
        rows: Any = NormalRowStatistics(values, operator)
        prepared = Prepared(used, notes, record, plan, (operator, rows))
        partition = method_for(options).run(prepared, runtime)
        unseen = Matrix(da.empty((n, p), chunks=-1), names, as_names([]), matrix.has_feature_names)
        runtime.reads = 1
        return assemble(replace(unseen, warnings=warnings), options, prepared, partition, runtime)


def _plan(n: int, p: int, dtype: np.dtype[Any], budget: int, workers: Workers) -> Plan:
    if (need := _COPIES * p * p * dtype.itemsize) > budget:
        raise BudgetError(
            f"A matrix of {counted(p, 'variable')} needs {byte_size(need)}, but the memory limit "
            f"is {byte_size(budget)}. Raise memory_limit, or run bdsvd() on the rows."
        )
    workload = Workload(
        shape=(n, p),
        chunk_shape=(1, 1),
        cell_bytes=dtype.itemsize,
        itemsize=dtype.itemsize,
        search_rows=n,
        working_bytes=0,
        budget=max(budget, 1 << 10),
        slots=workers.slots,
        slots_per_machine=workers.slots_per_machine,
        on_cluster=not workers.local,
        strategy="gram",
    )
    return make_plan(workload)


def _correlations(values: Floats, names: Names) -> tuple[Floats, Floats]:
    """Check a matrix. Returns the correlations of what varies, and all standard deviations."""

    def refuse(wrong: np.ndarray, problem: str) -> None:
        if wrong.any():
            raise InputError(
                f"The matrix has {problem} for {first_few(names[wrong])}. Pass a whole "
                "covariance or correlation matrix, or use bdsvd() for samples x variables."
            )

    gaps = np.count_nonzero(~np.isfinite(values), axis=1)
    refuse(gaps == max(gaps.max(), 1), "missing or infinite entries")
    refuse(values.diagonal() < 0, "a negative variance")
    spread = np.sqrt(values.diagonal(), dtype=np.float64)
    constant = spread == 0
    refuse(constant & (values.any(axis=0) | values.any(axis=1) | constant.all()), "a zero diagonal")
    if constant.any():
        values, names = values[np.ix_(~constant, ~constant)], names[~constant]
    values /= spread[~constant]
    values /= spread[~constant, None]
    refuse(np.maximum(values.max(axis=1), -values.min(axis=1)) > 1 + _ROUNDING, "|r| above 1")
    asymmetry = np.zeros(len(values))
    for top in range(0, len(values), _ROWS_AT_ONCE):
        band = slice(top, top + _ROWS_AT_ONCE)
        rows, mirrored = values[band, top:], values[top:, band].T
        asymmetry[band] = np.abs(rows - mirrored).max(axis=1)
        rows[:] = mirrored[:] = (rows + mirrored).clip(-2, 2) / 2
    refuse(asymmetry > _ROUNDING, "a row that differs from its column")
    return values, spread


def _warnings(operator: GramOperator, options: Options) -> Iterator[str]:
    yield _NO_ROWS
    if options.reads("alpha"):
        yield _NORMAL_THEORY
    if (lowest := _lowest_eigenvalue(operator)) < _INDEFINITE:
        yield (
            f"The correlations have an eigenvalue of {lowest:.2f} or less, which no complete data "
            "can give. If they are rounded, thresholded or from pairwise samples, they are noisier "
            "than n_samples says, and links may be false."
        )


def _lowest_eigenvalue(operator: GramOperator) -> float:
    """Return an upper bound from a few products, which is tight if the eigenvalue stands out."""
    p = len(operator.diagonal)
    search = eigenpairs(
        random_start(p, 8, 0, operator.dtype), wanted=1, tolerance=1e-3, max_steps=20, depth=20
    )
    return 1 - float(serve(lambda vectors: vectors - operator.multiply(vectors), search).values[0])
