"""The stores that `write_zarr` makes. They open without anndata."""

from __future__ import annotations

from bdsvd_dask.base.errors import InputError
from bdsvd_dask.io.annotations import Annotations
from bdsvd_dask.io.containers.tree import is_array
from bdsvd_dask.io.formats.binary.anndata_tree import columns_of
from bdsvd_dask.io.formats.source import Source
from bdsvd_dask.io.labels.orientation import by_format
from bdsvd_dask.io.stored import Stored
from bdsvd_dask.io.write import ATTRIBUTE, FORMAT_VERSION

NAME = "Zarr, as bdsvd writes it"
OPTIONS = ()


def matches(source: Source) -> bool:
    """Look for our attribute. A request for another part of the store goes to AnnData's reader."""
    tree, request = source.tree, source.request
    if tree is None or is_array(tree.root) or request.key or request.layer or request.name_column:
        return False
    return isinstance(tree.root.attrs.get(ATTRIBUTE), dict)


def load(source: Source) -> Stored:
    """Read the names, and leave the values where they are."""
    tree = source.need_tree()
    record = tree.root.attrs[ATTRIBUTE]
    if record.get("format_version") != FORMAT_VERSION:
        raise InputError(
            f"{source} has format version {record.get('format_version')}, and this release reads "
            f"version {FORMAT_VERSION}. Upgrade bdsvd-dask."
        )
    data = tree.matrix("X")
    samples = tree.names("obs/_index") if record["has_sample_names"] else None
    features = tree.names("var/_index") if record["has_feature_names"] else None
    transform = record["transform"]
    notes = (f"stored after the transform {transform}",) if transform else ()
    warnings = (*record["warnings"], *tree.warnings)
    axis, known = by_format(in_rows=False), Annotations(columns_of(tree, "obs"))
    return Stored(data, samples, features, axis, notes, warnings, transform, annotations=known)
