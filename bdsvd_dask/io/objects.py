"""Objects of AnnData, xarray, Zarr and h5py."""

from __future__ import annotations

from pathlib import Path
from typing import Any

import dask.array as da
import pandas as pd
from zarr.storage import LocalStore

from bdsvd_dask.base.errors import InputError
from bdsvd_dask.base.wording import first_few
from bdsvd_dask.chunked.lazy import good_chunk_shape
from bdsvd_dask.chunked.wrap import as_dask, check_form
from bdsvd_dask.io.annotations import Annotations, Columns
from bdsvd_dask.io.containers.features import mixed_types_warnings
from bdsvd_dask.io.containers.tree import Tree
from bdsvd_dask.io.formats.binary import anndata_tree, array_tree
from bdsvd_dask.io.labels.orientation import by_dimensions
from bdsvd_dask.io.matrix import Matrix, as_names, labelled
from bdsvd_dask.io.read import read
from bdsvd_dask.io.request import Request, choose_one
from bdsvd_dask.io.stored import Stored


def from_object(X: Any, chunk_bytes: int, layer: str | None) -> Matrix:
    """Wrap an object lazily, with the names that it carries."""
    if hasattr(X, "obs_names"):
        return _from_anndata(X, chunk_bytes, layer)
    library, request = type(X).__module__.partition(".")[0], Request(layer=layer)
    if library in ("h5py", "zarr"):
        return _from_node(X, request)
    request.check_only((), type(X).__name__)
    return (
        _from_xarray(X, chunk_bytes) if library == "xarray" else labelled(_values(X, chunk_bytes))
    )


def _from_node(node: Any, request: Request) -> Matrix:
    """Read a group or array. A store on disk is opened anew, with the checks that a path gets."""
    if type(getattr(node, "store", None)) is LocalStore:
        return read(Path(node.store.root, node.path), layer=request.layer)
    tree = Tree(node)
    if anndata_tree.holds_anndata(tree):
        return anndata_tree.from_tree(tree, request).oriented()
    request.check_only((), type(node).__name__)
    return array_tree.from_tree(tree, request).oriented()


def _from_anndata(adata: Any, chunk_bytes: int, layer: str | None) -> Matrix:
    """Keep every variable, since callers put what they get beside ``.var``."""
    layers = [name for name in getattr(adata, "layers", ()) if name is not None]
    if layer is not None or adata.X is None:
        layer = choose_one(layer, layers, "layer", "layer", "The AnnData object")
    values = adata.X if layer is None else adata.layers[layer]
    part = "X" if layer is None else f"layers/{layer}"
    others = [f"adata.layers[{name!r}]" for name in layers if name != layer]
    others += ["adata.raw.to_adata()"] * (getattr(adata, "raw", None) is not None)
    tables = (getattr(adata, name, pd.DataFrame()) for name in ("obs", "var"))
    samples, variables = map(Columns.of, tables)
    return labelled(
        _values(values, chunk_bytes),
        adata.var_names,
        adata.obs_names,
        part=part,
        warnings=mixed_types_warnings(variables),
        _annotations=Annotations(samples, variables, tuple(others)),
    )


def _values(values: Any, chunk_bytes: int) -> da.Array:
    if hasattr(values, "group"):  # a backed sparse matrix
        return Tree(values.group).matrix("")
    return as_dask(values, chunk_bytes)


def _from_xarray(array: Any, chunk_bytes: int) -> Matrix:
    if hasattr(array, "data_vars"):
        matrices = [name for name, part in array.data_vars.items() if part.ndim == 2]
        if len(matrices) != 1:
            raise InputError(
                f"The Dataset has {len(matrices)} two-dimensional variables"
                f"{': ' * bool(matrices)}{first_few(matrices)}. Pass one, as dataset[name]."
            )
        array = array[matrices[0]]
    check_form(array.shape, array.dtype)
    if array.chunks is None and _is_lazy(array):
        shape = good_chunk_shape(array.shape, array.dtype.itemsize)
        array = array.chunk(dict(zip(array.dims, shape, strict=True)))
    indexes = getattr(array, "indexes", {})
    rows, columns = (as_names(indexes[name]) if name in indexes else None for name in array.dims)
    return Stored(
        as_dask(array.data, chunk_bytes), rows, columns, by_dimensions(array.dims)
    ).oriented()


def _is_lazy(array: Any) -> bool:
    """Whether the values are still in a file, from which ``.data`` would load them all."""
    return not getattr(getattr(array, "variable", array), "_in_memory", True)
