"""Any other Zarr store or HDF5 file, those of xarray and NetCDF 4 included."""

from __future__ import annotations

import posixpath
from functools import partial
from typing import Any

from bdsvd_dask.base.errors import InputError
from bdsvd_dask.chunked.hdf5 import is_hdf5
from bdsvd_dask.io.containers.cf import decoded_labels
from bdsvd_dask.io.containers.companions import find_names
from bdsvd_dask.io.containers.tree import Tree, is_array, is_matrix, text_attribute
from bdsvd_dask.io.formats.source import Source
from bdsvd_dask.io.labels.orientation import by_dimensions
from bdsvd_dask.io.matrix import Names, as_names
from bdsvd_dask.io.request import Request, option
from bdsvd_dask.io.stored import Stored

NAME = "Zarr or HDF5 array"
OPTIONS = ("key",)


def matches(source: Source) -> bool:
    """Take every tree that no other reader wants."""
    return source.tree is not None


def load(source: Source) -> Stored:
    """Return the array at the key, or the only matrix."""
    return from_tree(source.need_tree(), source.request)


def from_tree(tree: Tree, request: Request) -> Stored:
    """Return a matrix with the names that its dimensions, or the arrays beside it, give."""
    key = request.key
    path = (key or "").strip("/")
    node = tree.get(path)
    if "pandas_type" in getattr(node, "attrs", ()) or _holds_pandas(tree, path):
        raise InputError(
            f"{tree} was written by pandas' to_hdf, which spreads a table over several arrays. "
            "Load it with pandas.read_hdf and pass the table, or save it as Parquet."
        )
    if is_array(tree.root) and path:
        raise InputError(f"{tree} is a single array. Leave out {option('key')}.")
    if not (is_array(node) or is_matrix(node)):
        below = [] if node is None else list(tree.matrices(path))
        path = tree.choose(None if below else key, below or list(tree.matrices()), "key", "matrix")
        node = tree.need(path)
    data = tree.matrix(path)
    folder, dimensions = posixpath.dirname(path), _dimensions(node)
    stored = partial(Stored, data, part=path or None)
    if dimensions:
        rows, columns = (_coordinate(tree, f"{folder}/{name}") for name in dimensions)
        if rows is not None or columns is not None or by_dimensions(dimensions):
            return stored(rows, columns, by_dimensions(dimensions), warnings=tree.warnings)
    lengths = {
        name: sibling.shape[0]
        for name in _siblings(tree, folder)
        if is_array(sibling := tree.get(f"{folder}/{name}")) and len(sibling.shape or ()) == 1
    }
    rows, columns, axis = find_names(
        data.shape, lengths, lambda name: tree.names(f"{folder}/{name}"), request.variables
    )
    return stored(rows, columns, axis, warnings=tree.warnings)


def _siblings(tree: Tree, folder: str) -> list[str]:
    try:
        return tree.members(folder)
    except InputError:  # a web server, which cannot list them
        return ["features", "genes", "samples"]


def _holds_pandas(tree: Tree, path: str) -> bool:
    if tree.container != "HDF5":
        return False
    return any("pandas_type" in getattr(tree.get(name), "attrs", ()) for name in tree.members(path))


def _dimensions(node: Any) -> list[str]:
    if not is_array(node):
        return []
    if is_hdf5(node):
        names = [
            posixpath.basename(axis[0].name) if len(axis) else axis.label for axis in node.dims
        ]
    else:
        names = getattr(node.metadata, "dimension_names", None) or node.attrs.get(
            "_ARRAY_DIMENSIONS", []
        )
    return list(names) if len(names) == 2 and all(names) else []


def _coordinate(tree: Tree, path: str) -> Names | None:
    node = tree.get(path)
    if not is_array(node) or "not a netCDF variable" in text_attribute(node, "NAME"):
        return None
    if (labels := decoded_labels(node)) is not None:
        return labels
    if len(node.shape) == 2 and node.dtype == "S1":  # NetCDF's arrays of characters
        return as_names(b"".join(letters) for letters in node[:])
    return tree.names(path)
