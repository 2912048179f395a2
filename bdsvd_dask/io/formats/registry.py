"""Which reader takes an input."""

from __future__ import annotations

from importlib import import_module
from typing import Protocol, cast

from bdsvd_dask.base.errors import InputError
from bdsvd_dask.io.formats.source import Source
from bdsvd_dask.io.stored import Stored

#: The first that matches reads the input, so the general ones follow the special ones.
READERS = (
    "binary.converted",
    "binary.anndata_tree",
    "binary.tenx_hdf5",
    "binary.loom",
    "binary.array_tree",
    "binary.npy",
    "binary.npz",
    "binary.parquet",
    "delimited.matrix_market",
    "delimited.htseq_folder",
    "delimited.gct",
    "delimited.geo",
    "delimited.feature_counts",
    "delimited.phenotype_bed",
    "delimited.long_table",
    "delimited.wide_table",
)


class Reader(Protocol):
    """What a format's module defines."""

    #: The format, as users know it.
    NAME: str
    #: The fields of `Request` that it honours. The others are refused.
    OPTIONS: tuple[str, ...]

    def matches(self, source: Source) -> bool:
        """Tell from its content whether the input has this format."""

    def load(self, source: Source) -> Stored:
        """Return the matrix. Its chunks must outlive `source` and be picklable."""


def find_reader(source: Source) -> Reader:
    """Return the reader for an input."""
    for name in READERS:
        reader = cast(Reader, import_module(f"{__package__}.{name}"))
        if reader.matches(source):
            return reader
    raise InputError(
        f"{source} is a folder, but not a Zarr store, a 10x matrix, a Parquet data set or a set of "
        "HTSeq counts. Give the path of the file or store itself."
    )
