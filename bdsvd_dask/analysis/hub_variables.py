"""The hubs of each module."""

from __future__ import annotations

import numpy as np
import pandas as pd

from bdsvd_dask.method.groups import NONE
from bdsvd_dask.options import whole_number
from bdsvd_dask.results.result import Result, checked_result


def hubs(result: Result, *, top: int | None = 10) -> pd.DataFrame:
    """List the variables that follow their module's score most closely. Reads no data.

    Parameters
    ----------
    result : Result
    top : int or None
        How many to list for each module; None lists all.

    Returns
    -------
    pandas.DataFrame
        Columns module, rank (from 1), feature and membership, by module and then by falling
        absolute membership. The index is each variable's position in the input.

    Examples
    --------
    >>> from bdsvd_dask import analysis, bdsvd, study
    >>> X, _ = study.simulate("c", n=300, p=30, n_blocks=3, shuffle=False)
    >>> analysis.hubs(bdsvd(X), top=2)["module"].tolist()
    [0, 0, 1, 1, 2, 2]
    """
    checked_result(result)
    inside = np.flatnonzero(result.modules != NONE)
    order = inside[np.lexsort((-np.abs(result.membership[inside]), result.modules[inside]))]
    modules = result.modules[order]
    table = pd.DataFrame(
        {
            "module": modules,
            "rank": np.arange(len(order)) - np.searchsorted(modules, modules) + 1,
            "feature": result.feature_names[order],
            "membership": result.membership[order],
        },
        pd.Index(order, name="position"),
    )
    return table if top is None else table[table["rank"] <= whole_number("top", top, 1)]
