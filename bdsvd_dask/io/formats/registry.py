"""Which reader takes an input."""

from __future__ import annotations

from importlib import import_module
from typing import Protocol, cast

from bdsvd_dask.io.formats.source import Source
from bdsvd_dask.io.stored import Stored

#: The first that matches reads the input, so the general ones follow the special ones. No
#: folder gets past "sample_files".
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
    "delimited.sample_files",
    "delimited.adat",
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
    readers = (cast(Reader, import_module(f"{__package__}.{name}")) for name in READERS)
    return next(reader for reader in readers if reader.matches(source))
