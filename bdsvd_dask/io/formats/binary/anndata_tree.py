"""AnnData, as h5ad or Zarr."""

from __future__ import annotations

from collections.abc import Sequence
from functools import partial

import numpy as np
import pandas as pd

from bdsvd_dask.base.errors import InputError
from bdsvd_dask.base.wording import first_few
from bdsvd_dask.io.annotations import Annotations, Columns
from bdsvd_dask.io.containers import frames
from bdsvd_dask.io.containers.features import ALL_TYPES, feature_types, of_one_type
from bdsvd_dask.io.containers.tree import Tree, is_array, text_attribute
from bdsvd_dask.io.formats.source import Source
from bdsvd_dask.io.labels.orientation import by_format
from bdsvd_dask.io.matrix import Names, as_names
from bdsvd_dask.io.request import Request, option
from bdsvd_dask.io.stored import Stored
from bdsvd_dask.storage.location import Location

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
    base, part, kind = _base(tree, request.key) or ("", "", None)
    layer = part.removeprefix("layers/") if part.startswith("layers/") else request.layer
    if request.layer is not None and part not in ("", f"layers/{layer}"):
        raise InputError(f"{option('key')} and {option('layer')} disagree. Give one of them.")
    var = f"{base}/var"
    raw = "raw/" if tree.get(f"{base}/raw.X") is None else "raw."  # before anndata 0.7
    if part in ("raw", "raw/X"):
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
    variables = columns_of(tree, var)
    others = _other_matrices(tree, base, raw, path)
    stored = Stored(
        data,
        frames.read_index(tree, f"{base}/obs"),
        _feature_names(tree, var, variables, request.name_column),
        by_format(in_rows=False),
        warnings=tree.warnings,
        part=f"{base}/{path}".lstrip("/"),
        annotations=Annotations(columns_of(tree, f"{base}/obs"), variables, others),
    )
    stored.check_names()
    if (types := feature_types(variables)) is None:
        types = np.full(data.shape[1], "Gene Expression", object)
    return of_one_type(stored, types, kind, tree)


def sample_table(tree: Tree, key: str | None) -> pd.DataFrame:
    """Return ``.obs``."""
    base, *_ = _base(tree, key) or ("",)
    index = pd.Index(frames.read_index(tree, f"{base}/obs"))
    frame = columns_of(tree, f"{base}/obs").read()
    return frame.set_axis(index) if frame.shape[1] else pd.DataFrame(index=index)


def columns_of(tree: Tree, path: str) -> Columns:
    """Return the table at `path`, unread. A file is opened again when a column is asked for."""
    load = partial(frames.read_columns, tree, path)
    if tree.location is not None and tree.container == "HDF5":
        load = partial(_from_closed_file, tree.location, path)
    return Columns(frames.column_names(tree, path), load)


def _from_closed_file(
    location: Location, path: str, names: Sequence[str], categories: bool
) -> pd.DataFrame:
    with Source(location, Request()) as source:
        return frames.read_columns(source.need_tree(), path, names, categories)


def _base(tree: Tree, key: str | None) -> tuple[str, str, str | None] | None:
    """Split a key into an AnnData object, as in MuData, a matrix of it, and a type of feature."""
    if key is None and text_attribute(tree.root, "encoding-type") == "MuData":
        key = tree.choose(None, [f"mod/{name}" for name in tree.members("mod")], "key", "modality")
    steps, kind = (key or "").strip("/").split("/"), None
    if steps[-1] not in ("X", "raw") and steps[-2:-1] != ["layers"] and tree.get(key or "") is None:
        kind = steps.pop()
    for depth in range(len(steps), -1, -1):
        base, part = "/".join(steps[:depth]), "/".join(steps[depth:])
        is_own = part in ("", "X", "raw", "raw/X") or part.startswith("layers/")
        if is_own and holds_anndata(tree, base):
            is_any = kind in (None, "", ALL_TYPES)
            has_types = is_any or feature_types(columns_of(tree, f"{base}/var")) is not None
            return (base, part, kind) if has_types else None
    return None


def _other_matrices(tree: Tree, base: str, raw: str, chosen: str) -> tuple[str, ...]:
    try:
        layers = tree.members(f"{base}/layers")
    except InputError:  # a web server that lists nothing
        layers = []
    start = f"{base}/".lstrip("/")
    ways = {f"layers/{name}": f"--layer {name}" for name in layers}
    for path, key in ((f"{raw}X", "raw"), ("X", "X")):
        if tree.get(f"{base}/{path}") is not None:
            ways[path] = f"--key {start}{key}"
    return tuple(way for path, way in ways.items() if path != chosen)


def _feature_names(tree: Tree, path: str, variables: Columns, column: str | None) -> Names:
    """Return the index of the table or one of its columns, whose gaps the index fills."""
    index = frames.read_index(tree, path)
    if column is None:
        return index
    column = tree.choose(column, variables.names, "name_column", "column of var")
    chosen = frames.read_column(tree, path, column)
    names = as_names(chosen.astype(object).convert_dtypes())  # gaps make floats of gene numbers
    return np.where(chosen.isna() | (names == ""), index, names)
