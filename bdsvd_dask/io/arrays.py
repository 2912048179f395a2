"""Arrays and tables that are already Python objects, wrapped without copying or changing them."""

from __future__ import annotations

import os
from typing import Any

import numpy as np
import pandas as pd

from bdsvd_dask.base.errors import InputError
from bdsvd_dask.base.wording import first_few
from bdsvd_dask.chunked.wrap import CHUNK_BYTES, as_dask
from bdsvd_dask.io.labels.vocabulary import gene_example
from bdsvd_dask.io.matrix import Matrix, labelled

_LIBRARIES = ("anndata", "h5py", "xarray", "zarr")


def as_matrix(X: Any, chunk_bytes: int = CHUNK_BYTES, *, layer: str | None = None) -> Matrix:
    """Return anything that `bdsvd` accepts as a `Matrix` of real numbers.

    Data that is in memory is cut into chunks of about `chunk_bytes`. `layer` picks one of
    AnnData's layers.
    """
    # The readers are imported late, as an array in memory should not wait for Zarr.
    if isinstance(X, str | os.PathLike):
        from bdsvd_dask.io.read import read

        return read(X, layer=layer)
    if type(X).__module__.partition(".")[0] in _LIBRARIES or hasattr(X, "obs_names"):
        from bdsvd_dask.io.objects import from_object

        return from_object(X, chunk_bytes, layer)
    if layer is not None:
        raise InputError(f"layer is {layer!r}, but only AnnData has layers. Leave it out.")
    if isinstance(X, Matrix):
        return X._with(data=as_dask(X.data, chunk_bytes))
    if isinstance(X, pd.DataFrame):
        samples = None if X.index.equals(pd.RangeIndex(len(X))) else X.index
        matrix = labelled(as_dask(_frame_values(X), chunk_bytes), X.columns, samples)
        return matrix._with(warnings=_if_transposed(matrix))
    if hasattr(X, "to_dask_array") and hasattr(X, "columns"):
        _frame_values(pd.DataFrame(columns=X.columns).astype(X.dtypes))  # refuses columns of text
        return labelled(as_dask(X.astype(np.float64).to_dask_array(lengths=True)), X.columns)
    return labelled(as_dask(X, chunk_bytes))


def _if_transposed(matrix: Matrix) -> tuple[str, ...]:
    example = gene_example(matrix.sample_names)
    if example is None or gene_example(matrix.feature_names):
        return ()
    return (
        f"The rows were taken as samples, though names such as {example!r} are genes or probes. "
        "If they are the variables, pass the transposed table.",
    )


def _frame_values(frame: pd.DataFrame) -> Any:
    if not all(dtype.kind in "biuf" for dtype in frame.dtypes):
        frame = frame.infer_objects()
        words = [name for name, dtype in frame.dtypes.items() if dtype.kind not in "biuf"]
        if words:
            raise InputError(
                f"These columns hold text or other values that are not real numbers: "
                f"{first_few(words)}. Drop them, make names the index, or pass them as covariates."
            )
    kinds = set(frame.dtypes)
    if kinds and all(isinstance(kind, pd.SparseDtype) and kind.fill_value == 0 for kind in kinds):
        return frame.sparse.to_coo()
    if all(isinstance(kind, np.dtype) for kind in kinds):
        return frame.to_numpy(np.result_type(*kinds) if kinds else np.float64)
    return frame.to_numpy(np.float64, na_value=np.nan)
