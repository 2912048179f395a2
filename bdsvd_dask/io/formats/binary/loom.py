"""Loom files."""

from __future__ import annotations

from bdsvd_dask.io.containers.tree import Tree, is_array
from bdsvd_dask.io.formats.source import Source
from bdsvd_dask.io.labels.orientation import by_format
from bdsvd_dask.io.labels.vocabulary import labels_names
from bdsvd_dask.io.matrix import Names
from bdsvd_dask.io.stored import Stored

NAME = "loom"
OPTIONS = ("layer", "name_column")
#: The format prescribes no names. These are the usual ones, in order of preference.
_GENES, _CELLS = ("Gene", "var_names", "Name", "Accession"), ("CellID", "obs_names", "cell_names")


def matches(source: Source) -> bool:
    """Look for a matrix beside the attributes of its rows."""
    tree = source.tree
    if tree is None or tree.container != "HDF5":
        return False
    return is_array(tree.get("matrix")) and tree.get("row_attrs") is not None


def load(source: Source) -> Stored:
    """Return the main matrix or a layer."""
    tree, request = source.need_tree(), source.request
    path = "matrix"
    if request.layer is not None:
        path = f"layers/{tree.choose(request.layer, tree.members('layers'), 'layer', 'layer')}"
    genes = _names(tree, "row_attrs", _GENES, request.name_column)
    cells = _names(tree, "col_attrs", _CELLS, None)
    return Stored(tree.matrix(path), genes, cells, by_format(in_rows=True), part=path)


def _names(tree: Tree, group: str, usual: tuple[str, ...], wanted: str | None) -> Names | None:
    present = tree.members(group)
    if wanted is not None:
        return tree.names(f"{group}/{tree.choose(wanted, present, 'name_column', 'attribute')}")
    fitting = [name for name in usual if name in present] or list(filter(labels_names, present))
    return tree.names(f"{group}/{fitting[0]}") if fitting else None
