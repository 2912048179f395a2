"""The front door: check the input, plan, run, and hand back one result."""

from __future__ import annotations

import logging
from typing import Any

import pandas as pd

from bdsvd_dask.base.errors import InputError
from bdsvd_dask.base.files import PathLike
from bdsvd_dask.engine.execution.runtime import Runtime, running
from bdsvd_dask.method.products import run
from bdsvd_dask.method.published.split import best_split
from bdsvd_dask.method.published.tree import curve_series
from bdsvd_dask.options import Options
from bdsvd_dask.pipeline.assemble import assemble
from bdsvd_dask.pipeline.job import Job, make_job
from bdsvd_dask.pipeline.methods.published import split_rule
from bdsvd_dask.pipeline.prepare import prepare
from bdsvd_dask.pipeline.samples.checks import with_sample_checks
from bdsvd_dask.results.result import Result

logger = logging.getLogger(__name__)


def bdsvd(
    X: Any,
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
    counts: bool = False,
    correlation: str = "pearson",
    covariates: Any = None,
    remove_components: int = 0,
    missing: str = "raise",
    strategy: str = "auto",
    memory_limit: str | float | None = None,
    checkpoint: PathLike | None = None,
    random_state: int | None = 0,
    progress: bool = False,
) -> Result:
    """Find the modules and programs of a matrix, and its blocks of mutually uncorrelated variables.

    For raw counts, give ``counts=True``. Options that are marked "Verified" belong to the default
    `method`, and those marked "Published" to the other.

    Runs on the current `distributed.Client` if there is one, and on local threads otherwise.

    Parameters
    ----------
    X : matrix of shape (n_samples, n_features)
        A NumPy, SciPy sparse, pandas, Dask, Zarr, xarray or AnnData object, the result of `read`,
        or a path or URL. It is never changed.
    method : {"verified", "published"}
        "published" is BD-SVD as in Bauer (2025). "verified" extends it with thresholds that follow
        the sampling noise, and checks its answer against the data.
    standardize : bool
        Published: scale the variables to unit variance. The verified method always does.
    penalty : {"paper", "bic", "log_np", "loglog_np", "loglog_p"}
        Published: the HBIC penalty. The last four are ``anp`` 1 to 4 of the R package.
    search : {"auto", "exact", "fast"}
        Published: try every support size, or go from coarse to fine. "auto" is exact for sets of
        up to 1,000 variables.
    support_range : (int, int), optional
        Published: the fewest and most variables that a split may take off.
    max_iter : int
        Published: the most power steps for one sparse loading.
    tolerance : float
        Verified: a correlation, between variables or modules' scores, up to this counts as none.
    alpha : float
        Verified: the chance of any false link.
    check_pairs : bool
        Verified: False skips the comparison of all pairs, which dominates on very wide data.
    min_module_size : int
        Smaller modules are dissolved. Blocks are not affected.
    resolution : {"auto", "broad"} or float
        Verified: where to cut the module tree. "auto" is its own cut; a number between 0 and 1 is
        as in `Result.recut`. "broad" gives few large modules, and no tree.
    counts : bool
        The values are raw counts, of single cells or of bulk samples. Each sample's depth is
        allowed for, and `tolerance` is lowered, up to tenfold, by what counting noise hides.
    correlation : {"pearson", "spearman"}
    covariates : table of shape (n_samples, k), optional
        Numeric or categorical columns to regress out. Rows are matched by name if both sides
        have sample names. Give numbered batches as text or as a pandas category.
    remove_components : int
        Leading principal components to regress out, after the covariates.
    missing : {"raise", "mean", "drop-variables", "drop-samples"}
        What to do about NaN and infinity.
    strategy : {"auto", "gram", "matvec"}
        "gram" holds the p x p correlations; "matvec" never does. The answer is the same.
    memory_limit : str or int, optional
        What the run may hold on any one machine, such as "2GB". By default 60% of what is free.
    checkpoint : path, optional
        A folder to save progress in and to resume from.
    random_state : int
        Seeds the starting vectors and the row sample. NumPy's global state is not touched.
    progress : bool
        Draw progress bars on standard error.

    Returns
    -------
    Result

    Raises
    ------
    ValueError
        If the data or an option cannot be used, or the job cannot fit its memory limit.

    Examples
    --------
    >>> import numpy as np
    >>> from bdsvd_dask import bdsvd
    >>> rng = np.random.default_rng(0)
    >>> X = rng.normal(size=(200, 2)).repeat([3, 2], axis=1) + rng.normal(size=(200, 5))
    >>> bdsvd(X).labels
    array([0, 0, 0, 1, 1])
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
        counts=counts,
        correlation=correlation,
        remove_components=remove_components,
        missing=missing,
        random_state=random_state,  # type: ignore[arg-type]
    )
    with running(progress) as runtime:
        job = make_job(X, options, runtime.workers, covariates, strategy, memory_limit)
        logger.info("Plan:\n%s", job.describe())
        return run_job(job, runtime, checkpoint)


def hbic_curve(
    X: Any,
    penalty: str = "paper",
    *,
    standardize: bool = True,
    support_range: tuple[int, int] | None = None,
    max_iter: int = 500,
    correlation: str = "pearson",
    covariates: Any = None,
    remove_components: int = 0,
    missing: str = "raise",
    strategy: str = "auto",
    memory_limit: str | float | None = None,
    random_state: int | None = 0,
) -> pd.Series:
    """Score every support size for the first split of the published method.

    Parameters
    ----------
    X : matrix of shape (n_samples, n_features)
    penalty, standardize, support_range, max_iter, correlation, covariates, remove_components, \
missing, strategy, memory_limit, random_state
        As in `bdsvd`.

    Returns
    -------
    pandas.Series of shape (p,)
        The HBIC from 0 zeros to p - 1, indexed by the support size, p down to 1. The lowest wins,
        and a minimum at p means no split. p leaves out constant variables.
    """
    options = Options(
        method="published",
        search="exact",
        penalty=penalty,
        standardize=standardize,
        support_range=support_range,
        max_iter=max_iter,
        correlation=correlation,
        remove_components=remove_components,
        missing=missing,
        random_state=random_state,  # type: ignore[arg-type]
    )
    with running() as runtime:
        job = make_job(X, options, runtime.workers, covariates, strategy, memory_limit)
        prepared = prepare(job, runtime)
        if len(prepared.variables) < 2:
            raise InputError("A split needs two variables that are not constant. Add some.")
        operator = prepared.operator
        split = run(operator, best_split(operator, split_rule(options, operator, prepared.plan)))
    return curve_series(split.sizes, split.scores)


def run_job(job: Job, runtime: Runtime, checkpoint: PathLike | None = None) -> Result:
    """Carry out a planned job."""
    if checkpoint is not None:
        job.resume(runtime, checkpoint)
    prepared = prepare(job, runtime)
    partition = job.method.run(prepared, runtime)
    result = assemble(job.matrix, job.options, prepared, partition, runtime)
    return with_sample_checks(result, prepared, job.matrix)
