"""The HDF5 matrices of 10x Genomics' Cell Ranger."""

from __future__ import annotations

from dataclasses import replace

from bdsvd_dask.io.containers.features import cells_by_features
from bdsvd_dask.io.containers.tree import Tree
from bdsvd_dask.io.formats.source import Source
from bdsvd_dask.io.stored import Stored

NAME = "10x HDF5"
OPTIONS = ("key", "name_column")
_FEATURES = {"id": "features/id", "name": "features/name", "feature_type": "features/feature_type"}
#: Up to Cell Ranger 2, which also has a group for each genome.
_GENES = {"id": "genes", "name": "gene_names"}


def matches(source: Source) -> bool:
    """Look for a sparse matrix beside its barcodes."""
    return source.tree is not None and bool(_groups(source.tree))


def load(source: Source) -> Stored:
    """Read the stored columns, which are cells, as the rows of a CSR matrix."""
    tree, request = source.need_tree(), source.request
    if "matrix" in (groups := _groups(tree)):
        group, parts = "matrix", _FEATURES
    else:
        group, parts = tree.choose(request.key, groups, "key", "genome"), _GENES
        request = replace(request, key=None)
    p, n = map(int, tree.need(f"{group}/shape")[:])
    data = tree.csr(group, (n, p))
    features = {name: tree.names(f"{group}/{path}") for name, path in parts.items()}
    return cells_by_features(data, tree.names(f"{group}/barcodes"), features, request, source)


def _groups(tree: Tree) -> list[str]:
    names = tree.members("") if tree.container == "HDF5" else []
    return [name for name in names if {"barcodes", "indptr"} <= set(tree.members(name))]
