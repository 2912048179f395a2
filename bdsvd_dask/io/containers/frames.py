"""AnnData's tables, ``.obs`` and ``.var``, in every layout since 0.6 and without that package."""

from __future__ import annotations

import posixpath
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from bdsvd_dask.base.errors import InputError
from bdsvd_dask.io.containers.tree import Tree, is_array, text_attribute
from bdsvd_dask.io.matrix import Names, as_names


def column_names(tree: Tree, path: str) -> tuple[str, ...]:
    """Return the columns of the table at `path`, without its index."""
    frame = tree.need(path)
    if is_array(frame):  # before anndata 0.7, an array of records
        return tuple(frame.dtype.names[1:])
    return tuple(as_names(frame.attrs.get("column-order", ())))


def read_index(tree: Tree, path: str) -> Names:
    """Return the names of the rows."""
    frame = tree.need(path)
    if is_array(frame):
        return as_names(frame[:][frame.dtype.names[0]])
    index = text_attribute(frame, "_index") or "_index"
    if is_array(tree.get(f"{path}/{index}")):
        return tree.names(f"{path}/{index}")
    return as_names(read_column(tree, path, index))


def read_columns(tree: Tree, path: str, names: Sequence[str], categories: bool) -> pd.DataFrame:
    """Return some columns; with `categories`, only those of them that are stored as such."""
    wanted = [name for name in names if not categories or _levels_path(tree, path, name)]
    return pd.DataFrame({name: read_column(tree, path, name) for name in wanted})


def read_column(tree: Tree, path: str, name: str) -> pd.Series:
    """Return one column, with its type and its gaps."""
    frame = tree.need(path)
    node = frame[:][name] if is_array(frame) else tree.need(f"{path}/{name}")
    if levels := _levels_path(tree, path, name):
        codes = np.asarray((node if is_array(node) else node["codes"])[:])
        return pd.Series(pd.Categorical.from_codes(codes, _values(tree.need(levels))))
    if is_array(node):
        return pd.Series(_values(node))
    if tree.get(f"{path}/{name}/mask") is None:
        raise InputError(f"The column {name!r} of {tree} has an unknown layout. Write it as text.")
    return pd.Series(_values(node["values"])).convert_dtypes().mask(np.asarray(node["mask"][:]))


def _levels_path(tree: Tree, path: str, name: str) -> str | None:
    if is_array(tree.need(path)):
        places = [f"{posixpath.dirname(path)}/uns/{name}_categories"]
    else:
        places = [f"{path}/__categories/{name}"]
        if not is_array(tree.get(f"{path}/{name}")):
            places.insert(0, f"{path}/{name}/categories")
    return next((place for place in places if tree.get(place) is not None), None)


def _values(node: Any) -> np.ndarray:
    values = np.asarray((node if is_array(node) else node["values"])[:])
    return values if values.dtype.kind in "biuf" else as_names(values.tolist())
