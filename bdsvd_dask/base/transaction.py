"""Replace several files of a folder at once: all of them, or none.

No rename moves several files, so the exchange is journalled. In a hidden work folder, ``new`` holds
the drafts, ``old`` receives the files that go, and ``journal`` names the drafts for as long as the
exchange is incomplete. Whoever finds a journal undoes the exchange.
"""

from __future__ import annotations

import os
import shutil
import sys
import tempfile
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path

from bdsvd_dask.base.files import replacing, writing_to

_LOCK, _WORK_PREFIX = ".bdsvd-lock", ".bdsvd-transaction-"


@contextmanager
def locked(folder: Path) -> Iterator[None]:
    """Wait until nobody else is using a folder, and undo what a killed writer left half done.

    Does nothing where no file can be made, since nothing could be written there either.
    """
    try:
        descriptor = _acquire(folder / _LOCK)
    except OSError:
        descriptor = None
    if descriptor is None:
        yield
        return
    try:
        with writing_to(folder):
            for work in folder.glob(f"{_WORK_PREFIX}*"):
                if not work.is_symlink() and os.access(work, os.W_OK):
                    Transaction(work).close()
        yield
    finally:
        if sys.platform == "win32":  # which cannot delete an open file
            os.close(descriptor)
        with suppress(OSError):
            (folder / _LOCK).unlink()
        if sys.platform != "win32":
            os.close(descriptor)


def is_mid_exchange(folder: Path) -> bool:
    """Whether a writer is at work in a folder, or was killed there."""
    return any(folder.glob(f"{_WORK_PREFIX}*"))


def _acquire(path: Path) -> int:
    """Return a file descriptor that keeps others out until it closes or we die."""
    while True:
        descriptor = os.open(path, os.O_RDWR | os.O_CREAT, 0o666)
        if sys.platform == "win32":
            return descriptor
        import fcntl

        try:
            with suppress(OSError):  # some network disks have no locks, which should not stop a run
                fcntl.flock(descriptor, fcntl.LOCK_EX)
            # The last holder deletes the file, and a lock on a deleted file keeps nobody out.
            with suppress(FileNotFoundError):
                if os.path.samestat(os.fstat(descriptor), path.stat()):
                    return descriptor
        except BaseException:
            os.close(descriptor)
            raise
        os.close(descriptor)


class Transaction:
    """Drafts of files for a folder that is `locked`. Close it, whether it was committed or not."""

    def __init__(self, work: Path) -> None:
        self._folder, self._work = work.parent, work
        self.drafts, self._old, self._journal = work / "new", work / "old", work / "journal"

    @classmethod
    def begin(cls, folder: Path) -> Transaction:
        """Make a work folder that only its owner can read."""
        transaction = cls(Path(tempfile.mkdtemp(prefix=_WORK_PREFIX, dir=folder)))
        transaction.drafts.mkdir()
        transaction._old.mkdir()
        return transaction

    def commit(self, remove: Sequence[str], add: Sequence[str]) -> None:
        """Take files out of the folder, then move drafts in, so that it never holds both kinds."""
        with replacing(self._journal) as draft:
            draft.write_text("\n".join(add), encoding="utf-8")
        for name in remove:
            with writing_to(self._folder / name):
                (self._folder / name).replace(self._old / name)
        for name in add:
            with writing_to(self._folder / name):
                (self.drafts / name).replace(self._folder / name)
        self._journal.unlink()

    def close(self) -> None:
        """Undo an incomplete exchange, and delete the work folder. Can itself be cut short."""
        if self._journal.exists():
            added = set(self._journal.read_text(encoding="utf-8").split("\n"))
            for file in list(self._folder.iterdir()):
                if file.name in added and not (self.drafts / file.name).exists():
                    file.replace(self.drafts / file.name)
            for file in list(self._old.iterdir()):
                file.replace(self._folder / file.name)
            self._journal.unlink()
        shutil.rmtree(self._work, ignore_errors=True)
