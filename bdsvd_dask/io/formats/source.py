"""An input that is being looked at. Each view of it is opened once, when a reader asks."""

from __future__ import annotations

import os
import re
import zlib
from collections.abc import Iterator
from contextlib import ExitStack
from functools import cached_property
from typing import Any, Literal
from zipfile import BadZipFile, ZipFile

from bdsvd_dask.base.errors import BdsvdError, InputError
from bdsvd_dask.chunked.hdf5 import SIGNATURE, open_hdf5
from bdsvd_dask.chunked.limits import check_expansion
from bdsvd_dask.io.containers.tree import Tree
from bdsvd_dask.io.labels.codes import Codes
from bdsvd_dask.io.request import Request, option
from bdsvd_dask.io.text.sheet import Sheet, open_text
from bdsvd_dask.io.text.splitting import Row
from bdsvd_dask.io.text.table import Table
from bdsvd_dask.io.text.workbook import MARKER, open_workbook
from bdsvd_dask.storage.location import Location, local_files
from bdsvd_dask.storage.stores import open_store

_ZARR_MARKERS = ("zarr.json", ".zarray", ".zgroup")
#: What the libraries that parse files raise when a file is not what it should be.
_DAMAGE = (
    *(BadZipFile, EOFError, KeyError, OSError, OverflowError, RuntimeError, SyntaxError),
    *(TypeError, ValueError, zlib.error),
)


class Source(ExitStack):
    """Closes what it opened when its ``with`` block ends."""

    def __init__(self, location: Location, request: Request) -> None:
        super().__init__()
        if not location.exists():
            raise InputError(f"{location} does not exist. Check the path.")
        self.location, self.request = location, request

    def __exit__(self, *details: Any) -> Literal[False]:
        """Close everything, and turn a library's complaint into one that names the input."""
        super().__exit__(*details)
        error = details[1]
        if isinstance(error, _DAMAGE) and not isinstance(error, BdsvdError):
            raise InputError(
                f"{self} could not be read, and may be damaged or truncated "
                f"({type(error).__name__}: {error}). Copy or save it again."
            ) from error
        return False

    def __str__(self) -> str:
        return str(self.location)

    @cached_property
    def is_folder(self) -> bool:
        """Whether this is a folder, a Zarr store included."""
        return self.location.is_dir()

    @cached_property
    def files(self) -> list[str]:
        """The files in and below a folder, by relative path, without hidden ones."""
        location = self.location
        if not self.is_folder:
            return []
        found = local_files(location.path) if location.is_local else location.files() or ()
        return sorted(name for name in found if not re.search(r"(?:^|/)[._]", name))

    @cached_property
    def start(self) -> bytes:
        """The first bytes of a file; none for a folder."""
        if self.is_folder:
            return b""
        with self.location.open() as file:
            return file.read(1024)

    @cached_property
    def tree(self) -> Tree | None:
        """The contents, if this is a Zarr store or an HDF5 file."""
        root = self._zarr_root() if self.is_folder else self._hdf5_root()
        return None if root is None else Tree(root, self.location, self.request.absent_chunks)

    @cached_property
    def archive(self) -> ZipFile | None:
        """The contents, if this is a zip file, as .npz and .xlsx are."""
        if not self.start.startswith(b"PK\x03\x04"):
            return None
        file = self.enter_context(self.location.open())
        size, archive = file.seek(0, os.SEEK_END), self.enter_context(ZipFile(file))
        check_expansion(size, sum(entry.file_size for entry in archive.infolist()), self)
        return archive

    @cached_property
    def sheet(self) -> Sheet:
        """The rows of a workbook or, failing that, of a file taken as text."""
        if self.archive and MARKER in self.archive.namelist():
            return open_workbook(self.location, self, self.request.key)
        if self.request.key is not None:
            raise InputError(f"{option('key')} does not apply to a text file. Leave it out.")
        return open_text(self.location, self, self.request.encoding)

    @cached_property
    def table(self) -> Table:
        """The table in `sheet`."""
        return self._with_codes(Table.find(self.sheet, self.request.header, self.request.decimal))

    def table_under(self, header: Row, rows: Iterator[Row]) -> Table:
        """Return the table of some of the sheet's rows, for a format that marks where it is."""
        body = self.sheet.continued(rows)
        return self._with_codes(Table(body, header, header.line + 1, self.request.decimal))

    def need_tree(self) -> Tree:
        """Return `tree`, for a reader that has matched it."""
        assert self.tree is not None
        return self.tree

    def _with_codes(self, table: Table) -> Table:
        table.codes = Codes.of(self.request.missing_values).words
        return table

    def _zarr_root(self) -> Any:
        import zarr

        if self.location.is_local and not any(
            self.location.child(name).exists() for name in _ZARR_MARKERS
        ):
            return None
        try:
            return zarr.open(open_store(self.location), mode="r")
        except zarr.errors.NodeNotFoundError:
            return None

    def _hdf5_root(self) -> Any:
        if not (self.start.startswith(SIGNATURE) or self.start[512:].startswith(SIGNATURE)):
            return None
        return self.enter_context(open_hdf5(self.location))
