"""Tables with a row for each sample, such as covariates and traits."""

from __future__ import annotations

import pandas as pd

from bdsvd_dask.base.errors import InputError
from bdsvd_dask.base.files import PathLike


def read_sample_table(path: PathLike) -> pd.DataFrame:
    """Read a delimited table whose first column names the samples, which become the index."""
    try:
        table = pd.read_csv(path, sep=None, engine="python", converters={0: str})
    except (OSError, ValueError) as error:
        raise InputError(f"Cannot read the table {path} ({error}). Check the file.") from None
    return table.set_index(table.columns[0])
