"""AnnData, as h5ad or Zarr."""

from __future__ import annotations

import posixpath
from typing import Any

import numpy as np
import pandas as pd

from bdsvd_dask.base.errors import InputError, require
from bdsvd_dask.base.wording import first_few
from bdsvd_dask.io.containers.tree import Tree, is_array, text_attribute
from bdsvd_dask.io.formats.source import Source
from bdsvd_dask.io.labels.orientation import by_format
from bdsvd_dask.io.matrix import Names, as_names
from bdsvd_dask.io.request import Request, option
from bdsvd_dask.io.stored import Stored

NAME = "AnnData"
OPTIONS = ("key", "layer", "name_column")


def matches(source: Source) -> bool:
    """Look for AnnData's mark, and for its parts in files from before it had one."""
    return source.tree is not None and _base(source.tree, source.request.key) is not None


def load(source: Source) -> Stored:
    """Return X, a layer, or with ``key="raw"`` the raw matrix."""
    return from_tree(source.need_tree(), source.request)


def holds_anndata(tree: Tree, path: str = "") -> bool:
    """Whether the group at `path` is an AnnData object."""
    node = tree.get(path)
    if node is None or is_array(node):
        return False
    if kind := text_attribute(node, "encoding-type"):
        return kind == "anndata"
    return all(part in node for part in ("obs", "var", "X"))


def from_tree(tree: Tree, request: Request) -> Stored:
    """Read the AnnData object that the request points to."""
    base, part = _base(tree, request.key) or ("", "")
    layer = part.removeprefix("layers/") if part.startswith("layers/") else request.layer
    if request.layer is not None and part not in ("", f"layers/{layer}"):
        raise InputError(f"{option('key')} and {option('layer')} disagree. Give one of them.")
    var = f"{base}/var"
    if part in ("raw", "raw/X"):
        raw = "raw/" if tree.get(f"{base}/raw.X") is None else "raw."  # before anndata 0.7
        path, var = f"{raw}X", f"{base}/{raw}var"
        if tree.get(f"{base}/{path}") is None:
            raise InputError(f"{tree} has no raw matrix. Leave out {option('key')}.")
    elif layer is None:
        path = "X"
        if tree.get(f"{base}/X") is None:
            layers = first_few(tree.members(f"{base}/layers")) or "none"
            raise InputError(f"{tree} has no X. Set {option('layer')}; its layers are {layers}.")
    else:
        path = f"layers/{layer}"
        if tree.get(f"{base}/{path}") is None:
            tree.choose(layer, tree.members(f"{base}/layers"), "layer", "layer")
    data = tree.matrix(f"{base}/{path}")
    samples, features = _names(tree, f"{base}/obs", None), _names(tree, var, request.name_column)
    axis, part = by_format(in_rows=False), f"{base}/{path}".lstrip("/")
    return Stored(data, samples, features, axis, warnings=tree.warnings, part=part)


def _base(tree: Tree, key: str | None) -> tuple[str, str] | None:
    """Split a key into the path of an AnnData object, as in MuData, and a matrix within it."""
    if key is None and text_attribute(tree.root, "encoding-type") == "MuData":
        key = tree.choose(None, [f"mod/{name}" for name in tree.members("mod")], "key", "modality")
    steps = (key or "").strip("/").split("/")
    for depth in range(len(steps), -1, -1):
        base, part = "/".join(steps[:depth]), "/".join(steps[depth:])
        is_own = part in ("", "X", "raw", "raw/X") or part.startswith("layers/")
        if is_own and holds_anndata(tree, base):
            return base, part
    return None


def _names(tree: Tree, path: str, column: str | None) -> Names:
    """Return the index of a data frame, or one of its columns."""
    frame = tree.need(path)
    if is_array(frame):  # before anndata 0.7, a table of records
        fields = frame.dtype.names
        field = tree.choose(column or fields[0], fields, "name_column", "column")
        names, index = frame[:][field], frame[:][fields[0]]
        if tree.get(levels := f"{posixpath.dirname(path)}/uns/{field}_categories") is not None:
            return _or_index(pd.Series(tree.names(levels)).reindex(names), index)
        return as_names(names)
    index = text_attribute(frame, "_index")
    if column is None and index and is_array(tree.get(f"{path}/{index}")):
        return tree.names(f"{path}/{index}")
    table: Any = require("anndata", "formats", "Reading AnnData").io.read_elem(frame)
    if column is None:
        return as_names(table.index)
    chosen = table[tree.choose(column, list(table), "name_column", "column of var")]
    return _or_index(chosen, table.index)


def _or_index(names: pd.Series, index: Any) -> Names:
    """Let the index stand in where a column has no name."""
    return np.where(names.isna() | (as_names(names) == ""), as_names(index), as_names(names))
