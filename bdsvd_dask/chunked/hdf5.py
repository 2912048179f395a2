"""HDF5 files, opened anew for each read so that any process can do it."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from typing import Any

from bdsvd_dask.base.errors import InputError, require
from bdsvd_dask.storage.location import Location

SIGNATURE = b"\x89HDF\r\n\x1a\n"


@contextmanager
def open_hdf5(location: Location) -> Iterator[Any]:
    """Yield the root group."""
    h5py = require("h5py", "formats", "Reading HDF5")
    with ExitStack() as stack:
        if not location.is_local:
            file = h5py.File(stack.enter_context(location.open()), "r")
        else:
            try:
                file = h5py.File(location.path, "r")
            except OSError:  # locked by whoever has it open for writing, or by the file system
                file = h5py.File(location.path, "r", locking=False)
        yield stack.enter_context(file)


class Hdf5Array:
    """A picklable stand-in for a dataset."""

    def __init__(self, dataset: Any, location: Location) -> None:
        self._location, self._path = location, dataset.name
        self.shape, self.chunks, self.ndim = dataset.shape, dataset.chunks, dataset.ndim
        self.dtype = dataset.dtype.newbyteorder("=")

    def __getitem__(self, selection: Any) -> Any:
        with open_hdf5(self._location) as root:
            dataset = root[self._path]
            if dataset.shape != self.shape:
                raise InputError(f"{self._location} changed while it was read. Run again.")
            return dataset[selection].astype(self.dtype, copy=False)


def is_hdf5(node: Any) -> bool:
    """Whether an object comes from h5py."""
    return type(node).__module__.startswith("h5py.")


def detached(dataset: Any, location: Location | None = None) -> Any:
    """Return an array that does not need the dataset's file to stay open, if there is a file."""
    if location is None:
        if dataset.file.driver not in ("sec2", "stdio", "windows"):
            return dataset
        dataset.file.flush()
        location = Location(dataset.file.filename)
    return Hdf5Array(dataset, location) if location.exists() else dataset
