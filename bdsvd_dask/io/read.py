"""Open a path or URL."""

from __future__ import annotations

import os
from pathlib import Path
from typing import Any

import zarr

from bdsvd_dask.base.errors import InputError
from bdsvd_dask.io.arrays import as_dask
from bdsvd_dask.io.matrix import Matrix, labelled
from bdsvd_dask.options import choice


def read(
    source: str | os.PathLike[str],
    *,
    variables: str = "auto",
    storage_options: dict[str, Any] | None = None,
) -> Matrix:
    """Open a Zarr array lazily.

    Parameters
    ----------
    source : path or URL
    variables : {"auto", "rows", "columns"}
        The axis of the stored array that holds the variables.
    storage_options : dict, optional
        Passed to fsspec.

    Returns
    -------
    Matrix
        Of shape (n_samples, n_features).
    """
    choice("variables", variables, ("auto", "rows", "columns"))
    source = os.fspath(source)
    if "://" not in source and not Path(source).exists():
        raise InputError(f"{source} does not exist. Check the path.")
    try:
        array = zarr.open_array(source, mode="r", storage_options=storage_options)
    except (OSError, ValueError) as error:
        raise InputError(f"{source} is not a Zarr array ({error}).") from None
    data = as_dask(array)
    return labelled(data.T if variables == "rows" else data)
