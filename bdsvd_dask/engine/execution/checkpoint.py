"""Finished work saved in a folder, under keys made from everything that the work depends on.

A resumed run starts from the top and finds each finished pass here instead of reading the data.
"""

from __future__ import annotations

import errno
import hashlib
import json
import logging
import os
import re
import sys
import weakref
import zipfile
from collections.abc import Callable, Iterable, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from bdsvd_dask._version import __version__
from bdsvd_dask.base.errors import CheckpointError
from bdsvd_dask.base.files import PathLike, check_writable, replacing, writing_to
from bdsvd_dask.options import Options

logger = logging.getLogger(__name__)

FORMAT_VERSION = 1
_MANIFEST = "checkpoint.json"
_MANIFEST_KEYS = ("format_version", "settings", "stamp", "checksum")
#: The one release that did not name itself in the manifest.
_FIRST_RELEASE = "0.1.0"
_LOCK = ".lock"
#: In each file, the names of its other arrays.
_CONTENTS = "_contents"
#: What `replacing` leaves behind when its process is killed.
_DRAFT = re.compile(r"\.[0-9a-f]{8}\..+\.(npz|bin|json)")
_ELSEWHERE = "Choose another folder, or delete this one to start again."

Arrays = dict[str, Any]


def digest(parts: Iterable[Any]) -> str:
    """Hash arrays, plain values and nested lists of them."""
    state = hashlib.sha256()
    for part in parts:
        if isinstance(part, np.ndarray):
            state.update(f"{part.dtype}{part.shape}".encode())
            state.update(np.ascontiguousarray(part).reshape(-1).view(np.uint8).data)
        else:
            state.update((digest(part) if isinstance(part, list | tuple) else repr(part)).encode())
        state.update(b";")
    return state.hexdigest()[:32]


class Checkpoint:
    """Keeps nothing; the stand-in when no folder was asked for."""

    folder: Path | None = None
    #: Whether saved work may be used: the data is known to be the same as when it was saved.
    trusted = False

    def remember(self, kind: str, key: Iterable[Any], compute: Callable[[], Arrays]) -> Arrays:
        """Return the saved result of this work, or do the work and save it."""
        if self.folder is None:
            return compute()
        name = f"{kind}-{digest(key)}"
        arrays = self.load(name)
        if arrays is None:
            was_trusted, arrays = self.trusted, compute()
            # If this work proved the data, go on from its saved twin: other workers round
            # differently, and the keys of all later work hold these very digits.
            if not was_trusted and (saved := self.load(name)) is not None:
                return saved
            self.save(name, arrays)
        return arrays

    def load(self, name: str) -> Arrays | None:
        """Return the arrays saved under `name`, if any."""
        return None

    def save(self, name: str, arrays: Mapping[str, Any]) -> None:
        """Save arrays under `name`, replacing what was there."""

    def forget(self, kind: str) -> None:
        """Delete remembered work of one kind that later work has made needless."""

    def confirm(self, checksum: str) -> None:
        """Tie the folder to the data's content, or refuse it if it is tied to other content."""

    def close(self) -> None:
        """Let other processes use the folder."""


class FolderCheckpoint(Checkpoint):
    """A folder of ``.npz`` files, each written atomically, and a manifest that says whose they are.

    Parameters
    ----------
    folder : path
    settings : mapping
        The shape, the type and every option that affects the answer, as JSON values.
    stamp : str or None
        Changes whenever the stored data changes. While it stays the same, the data need not be
        read to be recognised. Otherwise the first pass is repeated and its checksum compared.
    """

    folder: Path

    def __init__(self, folder: PathLike, settings: Mapping[str, Any], stamp: str | None) -> None:
        if "://" in os.fspath(folder):
            raise CheckpointError("A checkpoint cannot be kept at a URL. Give a folder on a disk.")
        self.folder = Path(folder).expanduser()
        self._stamp = stamp
        check_writable(self.folder)
        self._manifest = self._read_manifest()
        if self._manifest:
            # A checkpoint from before an option existed was made with that option's default.
            defaults = Options().to_dict().items()
            saved = {name: value for name, value in defaults if name in settings}
            self._compare(saved | self._manifest["settings"], json.loads(json.dumps(settings)))
        with writing_to(self.folder):
            self.folder.mkdir(0o700, parents=True, exist_ok=True)
            self._unlock = weakref.finalize(self, os.close, self._lock())
            self._remove_drafts()
        if self._manifest:
            self.trusted = stamp is not None and stamp == self._manifest["stamp"]
            logger.info("Resuming from the checkpoint in %s", self.folder)
            if (release := self._manifest["release"]) != __version__:
                logger.warning(
                    "The checkpoint was begun by release %s. The answer will be that of %s, whose "
                    "search may draw some borders differently.",
                    release,
                    __version__,
                )
        else:
            self._manifest = {"format_version": FORMAT_VERSION, "settings": dict(settings)}
            self._write_manifest(release=__version__, stamp=None, checksum=None)

    def load(self, name: str) -> Arrays | None:  # noqa: D102
        path = self.folder / f"{name}.npz"
        if not (self.trusted and path.exists()):
            return None
        try:
            return _read_arrays(path)
        except MemoryError:
            raise
        except Exception:  # a changed byte can upset any layer of the format
            logger.warning("%s is damaged, so its work is done again.", path)
            return None

    def save(self, name: str, arrays: Mapping[str, Any]) -> None:  # noqa: D102
        with replacing(self.folder / f"{name}.npz") as draft:
            draft.touch(0o600)  # some passes keep rows of the data
            np.savez(draft, **{**arrays, _CONTENTS: np.array(sorted(arrays), str)})

    def forget(self, kind: str) -> None:  # noqa: D102
        for path in self.folder.glob(f"{kind}-*.npz"):
            path.unlink()

    def confirm(self, checksum: str) -> None:  # noqa: D102
        if self._manifest["checksum"] not in (None, checksum):
            raise CheckpointError(
                f"The checkpoint in {self.folder} was made for other data of the same shape. "
                f"{_ELSEWHERE}"
            )
        if not self.trusted:
            self._write_manifest(stamp=self._stamp, checksum=checksum)
            self.trusted = True

    def close(self) -> None:  # noqa: D102
        self._unlock()

    def _lock(self) -> int:
        """Return a file descriptor that keeps other processes out until it closes or we die."""
        descriptor = os.open(self.folder / _LOCK, os.O_RDWR | os.O_CREAT, 0o600)
        if sys.platform == "win32":
            return descriptor
        import fcntl

        try:
            fcntl.lockf(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except OSError as error:  # some network disks have no locks, which should not stop a run
            if error.errno in (errno.EACCES, errno.EAGAIN):
                os.close(descriptor)
                raise CheckpointError(
                    f"Another run is using the checkpoint in {self.folder}. Wait for it to end, or "
                    "choose another folder."
                ) from None
        return descriptor

    def _remove_drafts(self) -> None:
        for path in [*self.folder.glob(".*"), *self.folder.glob("ranks-*/.*")]:
            if _DRAFT.fullmatch(path.name):
                path.unlink(missing_ok=True)

    def _read_manifest(self) -> dict[str, Any]:
        path = self.folder / _MANIFEST
        if not path.is_file():
            if self.folder.is_dir() and any(self.folder.glob("[!.]*")):
                raise CheckpointError(
                    f"{self.folder} holds other files and no checkpoint. Choose a new or an empty "
                    "folder."
                )
            return {}
        try:
            manifest = json.loads(path.read_text(encoding="utf-8"))
            version = manifest["format_version"]
            if version <= FORMAT_VERSION:
                entries = {key: manifest[key] for key in _MANIFEST_KEYS}
                entries["release"] = manifest.get("release", _FIRST_RELEASE)
                return entries | {"settings": {**entries["settings"]}}
        except (OSError, ValueError, KeyError, TypeError):
            raise CheckpointError(f"{path} is damaged. {_ELSEWHERE}") from None
        raise CheckpointError(
            f"The checkpoint in {self.folder} has format version {version}, and this release reads "
            f"up to {FORMAT_VERSION}. Upgrade bdsvd-dask, or choose another folder."
        )

    def _compare(self, saved: Mapping[str, Any], now: Mapping[str, Any]) -> None:
        changes = [
            f"{name} was {value!r} and is now {now.get(name)!r}"
            for name, value in saved.items()
            if now.get(name) != value
        ]
        if changes:
            raise CheckpointError(
                f"The checkpoint in {self.folder} was made for other data or options: "
                f"{'; '.join(changes)}. {_ELSEWHERE}"
            )

    def _write_manifest(self, **entries: str | None) -> None:
        self._manifest.update(entries)
        with replacing(self.folder / _MANIFEST) as draft:
            draft.touch(0o600)
            draft.write_text(json.dumps(self._manifest, indent=2), encoding="utf-8")


def _read_arrays(path: Path) -> Arrays:
    # NumPy alone skips the checksum of an array whose damaged header understates its size.
    with zipfile.ZipFile(path) as archive:
        if archive.testzip():
            raise ValueError("wrong checksum")
    with path.open("rb") as file, np.load(file, allow_pickle=False) as saved:
        arrays = dict(saved)
    if arrays.pop(_CONTENTS).tolist() != sorted(arrays):
        raise ValueError("arrays are missing")
    return arrays
