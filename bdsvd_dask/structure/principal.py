"""Principal blocks: those that hold much of the variance."""

from __future__ import annotations

from numbers import Real
from typing import Any, Unpack

import numpy as np
import pandas as pd

from bdsvd_dask.base.errors import InputError
from bdsvd_dask.options import choice
from bdsvd_dask.structure.checks import non_negative
from bdsvd_dask.structure.opening import DataOptions, opened

_DEFAULT_LEVELS = {"cumulative": 0.8, "enrichment": 2.0}
_ROUNDING = 1e-9


def principal_blocks(
    X: Any,
    blocks: Any,
    *,
    rule: str = "cumulative",
    level: float | None = None,
    standardize: bool = False,
    **options: Unpack[DataOptions],
) -> pd.DataFrame:
    """Rank the blocks by their share of the total variance, and mark the principal ones.

    Parameters
    ----------
    X : matrix of shape (n_samples, n_features)
    blocks : Result or array of shape (n_features,)
    rule : {"cumulative", "enrichment"}
        Mark the fewest blocks that together hold `level` of the variance, or those whose share of
        the variance is at least `level` times their share of the variables.
    level : float, optional
        By default 0.8 for "cumulative" and 2 for "enrichment".
    standardize : bool
        Scale the variables to unit variance, after which only the sizes of the blocks count.
    **options
        As in `sparse_loadings`.

    Returns
    -------
    pandas.DataFrame
        A row for each block, by falling variance: ``size``, ``variance_share``, ``enrichment``
        and ``principal``. Constant and dropped variables are not counted.
    """
    choice("rule", rule, _DEFAULT_LEVELS)
    level = _DEFAULT_LEVELS[rule] if level is None else level
    if rule == "cumulative" and not (isinstance(level, Real) and 0 < float(level) <= 1):
        raise InputError(f"level is {level!r}; use a share above 0 and up to 1, such as 0.8.")
    level = non_negative("level", level) * (1 - _ROUNDING)
    with opened(X, options, standardize=standardize) as source:
        groups, variances = source.groups(blocks), source.operator.diagonal
    sizes = np.array([len(group) for group in groups.values()])
    shares = np.array([variances[group].sum() for group in groups.values()]) / variances.sum()
    table = pd.DataFrame(
        {"size": sizes, "variance_share": shares, "enrichment": shares * sizes.sum() / sizes},
        pd.Index(list(groups), name="block"),
    ).sort_values("variance_share", ascending=False, kind="stable")
    held_before = table["variance_share"].cumsum() - table["variance_share"]
    return table.assign(
        principal=held_before < level if rule == "cumulative" else table["enrichment"] >= level
    )
