"""Finished work saved in a folder, under keys made from everything that the work depends on.

A resumed run starts from the top and finds each finished pass here instead of reading the data.
"""

from __future__ import annotations

import hashlib
import json
import logging
import zipfile
from collections.abc import Callable, Iterable, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from bdsvd_dask.base.errors import CheckpointError
from bdsvd_dask.base.files import PathLike, replacing, writing_to

logger = logging.getLogger(__name__)

FORMAT_VERSION = 1
_MANIFEST = "checkpoint.json"
_MANIFEST_KEYS = ("format_version", "settings", "stamp", "checksum")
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
            self.save(name, arrays := compute())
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
        self.folder = Path(folder)
        self._stamp = stamp
        self._manifest = self._read_manifest()
        if self._manifest:
            self._compare(self._manifest["settings"], json.loads(json.dumps(settings)))
            self.trusted = stamp is not None and stamp == self._manifest["stamp"]
            logger.info("Resuming from the checkpoint in %s", self.folder)
        else:
            self._manifest = {"format_version": FORMAT_VERSION, "settings": dict(settings)}
            self._write_manifest(stamp=None, checksum=None)

    def load(self, name: str) -> Arrays | None:  # noqa: D102
        path = self.folder / f"{name}.npz"
        if not (self.trusted and path.exists()):
            return None
        try:
            with path.open("rb") as file, np.load(file, allow_pickle=False) as saved:
                return dict(saved)
        except (OSError, ValueError, EOFError, zipfile.BadZipFile):
            logger.warning("%s is damaged, so its work is done again.", path)
            return None

    def save(self, name: str, arrays: Mapping[str, Any]) -> None:  # noqa: D102
        with replacing(self.folder / f"{name}.npz") as draft:
            np.savez(draft, **arrays)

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
                return {key: manifest[key] for key in _MANIFEST_KEYS}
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
        with writing_to(self.folder):
            self.folder.mkdir(parents=True, exist_ok=True)
        with replacing(self.folder / _MANIFEST) as draft:
            draft.write_text(json.dumps(self._manifest, indent=2), encoding="utf-8")
