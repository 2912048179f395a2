"""Zarr stores and HDF5 files, seen alike as a tree of groups and arrays."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import Any

import dask.array as da
import numpy as np

from bdsvd_dask.base.errors import InputError
from bdsvd_dask.chunked.compressed_rows import lazy_csr
from bdsvd_dask.chunked.hdf5 import detached, is_hdf5
from bdsvd_dask.chunked.lazy import transposed
from bdsvd_dask.chunked.limits import check_chunk_count, check_shape
from bdsvd_dask.chunked.wrap import as_dask, check_form
from bdsvd_dask.io.containers.cf import unpacked
from bdsvd_dask.io.matrix import Names, as_names
from bdsvd_dask.io.request import choose_one, option
from bdsvd_dask.storage.claims import check_stored_chunks, chunk_count, is_huge
from bdsvd_dask.storage.inventory import check_chunks
from bdsvd_dask.storage.location import Location

_SPARSE_PARTS = ("data", "indices", "indptr")
_DEEPEST = 6


class Tree:
    """An open store or file. `location` is None for an object that the user opened."""

    def __init__(
        self, root: Any, location: Location | None = None, absent_chunks: str = "report"
    ) -> None:
        self.root, self.location, self._absent_chunks = root, location, absent_chunks
        #: About the arrays that were handed out so far.
        self.warnings: tuple[str, ...] = ()

    def __str__(self) -> str:
        return str(self.location or "The input")

    @property
    def container(self) -> str:
        """``"HDF5"`` or ``"Zarr"``."""
        return "HDF5" if is_hdf5(self.root) else "Zarr"

    def get(self, path: str) -> Any:
        """Return the group or array at a path, or None."""
        path = path.strip("/")
        if not path or is_array(self.root):
            return None if path else self.root
        return None if {".", ".."} & set(path.split("/")) else self.root.get(path)

    def need(self, path: str) -> Any:
        """Return a part that the format prescribes."""
        node = self.get(path)
        if node is None:
            raise InputError(f"{self} lacks its part {path!r}. Copy or write it again.")
        return node

    def members(self, path: str) -> list[str]:
        """Return the names in a group, or none if there is no such group."""
        node = self.get(path)
        if node is None or is_array(node):
            return []
        is_listed = is_hdf5(node) or node.store.supports_listing
        if not (is_listed or node.metadata.consolidated_metadata):
            raise InputError(
                f"The contents of {self} cannot be listed over HTTP. Name the array with "
                f"{option('key')}, or add a listing to the store with zarr.consolidate_metadata."
            )
        return sorted(node.keys())

    def matrices(self, path: str = "") -> Iterator[str]:
        """Yield the paths of all two-dimensional arrays of numbers, dense or sparse."""
        node = self.get(path)
        if is_matrix(node):
            yield path
        elif path.count("/") < _DEEPEST:
            for name in self.members(path):
                yield from self.matrices(f"{path}/{name}".lstrip("/"))

    def matrix(self, path: str) -> da.Array:
        """Return a dense array, or a sparse group that records its shape and kind."""
        node = self.need(path)
        if is_array(node):
            check_shape(node.shape, self)
            check_form(node.shape, node.dtype)
            self._check(node)
            data = as_dask(detached(node, self.location) if is_hdf5(node) else node)
            return unpacked(data, node)
        shape = node.attrs.get("shape", node.attrs.get("h5sparse_shape"))
        if _sparse_kind(node) not in ("csr", "csc") or np.shape(shape) != (2,):
            raise InputError(f"{path!r} in {self} is not a matrix. Choose one by {option('key')}.")
        n, p = map(int, shape)
        if _sparse_kind(node) == "csr":
            return self.csr(path, (n, p))
        return transposed(self.csr(path, (p, n)))

    def csr(self, path: str, shape: tuple[int, int]) -> da.Array:
        """Return the CSR matrix whose three arrays are in a group."""
        nodes = [self.need(f"{path}/{part}") for part in _SPARSE_PARTS]
        for node in nodes:
            self._check(node)
        data, indices = (detached(n, self.location) if is_hdf5(n) else n for n in nodes[:2])
        return lazy_csr(data, indices, nodes[2], shape, str(self))

    def names(self, path: str) -> Names:
        """Return a one-dimensional array as names."""
        node = self.need(path)
        check_shape(node.shape, self)
        self._check(node)
        return as_names(np.asarray(node[:]).reshape(-1).tolist())

    def choose(self, wanted: str | None, available: Sequence[str], name: str, what: str) -> str:
        """Return the one that was asked for by the option `name`, or the only one."""
        return choose_one(wanted, available, name, what, self)

    def _check(self, node: Any) -> None:
        if is_hdf5(node):
            chunks = node.chunks or node.shape
            if is_huge(node.shape, chunks) and node.size and not (node.is_virtual or node.external):
                stored = node.id.get_num_chunks() if node.chunks else node.id.get_storage_size() > 0
                share = stored / chunk_count(node.shape, chunks)
                check_stored_chunks(node.shape, chunks, share, self)
        elif self.location is not None:
            check_chunk_count(node.shape, node.chunks, self)
            self.warnings += check_chunks(node, self.location, self._absent_chunks)


def is_array(node: Any) -> bool:
    """Whether a node is an array, as opposed to a group."""
    return hasattr(node, "dtype")


def is_matrix(node: Any) -> bool:
    """Whether a node is a matrix of numbers, dense or sparse."""
    if is_array(node):
        return len(getattr(node, "shape", None) or ()) == 2 and node.dtype.kind in "biuf"
    return node is not None and _sparse_kind(node) in ("csr", "csc")


def text_attribute(node: Any, name: str) -> str:
    """Return an attribute as text, or ""."""
    return str(as_names([node.attrs.get(name, "")])[0])


def _sparse_kind(group: Any) -> str:
    kind = text_attribute(group, "encoding-type") or text_attribute(group, "h5sparse_format")
    return kind.removesuffix("_matrix")
