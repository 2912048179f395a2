"""Files that appear whole or not at all."""

from __future__ import annotations

import errno
import os
import re
import stat
import tempfile
import uuid
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from bdsvd_dask.base.errors import WriteError

PathLike = str | os.PathLike[str]


def is_out_of_room(error: OSError) -> bool:
    """Whether a write failed on a full disk, a quota or a limit on a file's size."""
    return error.errno in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)


@contextmanager
def writing_to(place: PathLike) -> Iterator[None]:
    """Turn the system's errors into one that names the place and the way out."""
    try:
        yield
    except WriteError:
        raise
    except OSError as error:
        full = is_out_of_room(error)
        advice = "Free some space or choose another disk" if full else "Choose a writable place"
        raise WriteError(f"Cannot write to {place}: {error.strerror or error}. {advice}.") from None


@contextmanager
def replacing(path: PathLike) -> Iterator[Path]:
    """Yield a temporary path that takes the place, and mode, of `path` if the body succeeds."""
    path = Path(path)
    draft = path.with_name(f".{uuid.uuid4().hex[:8]}.{path.name}")
    try:
        with writing_to(path):
            if path.exists():  # which may be private
                draft.touch(0o600)
            yield draft
            sync(draft)
            copy_permissions(path, draft)
            draft.replace(path)
    finally:
        if draft.exists():
            draft.unlink()


def sync(file: Path) -> None:
    """Wait until a file's content is on the disk."""
    with file.open("r+b") as stream:
        os.fsync(stream.fileno())


def copy_permissions(source: Path, target: Path) -> None:
    """Give `target` the mode and the group of `source`, if that exists."""
    try:
        wanted = source.stat()
    except FileNotFoundError:
        return
    mode = stat.S_IMODE(wanted.st_mode)
    if wanted.st_gid != target.stat().st_gid:
        try:
            os.chown(target, -1, wanted.st_gid)
        except OSError:  # one group's rights must not pass to another
            mode &= ~stat.S_IRWXG | (mode & stat.S_IRWXO) << 3
    with suppress(OSError):  # some disks have no modes
        target.chmod(mode)


def check_writable(folder: PathLike) -> None:
    """Fail now if files could not be put in `folder`. Creates nothing that stays."""
    if re.match(r"[A-Za-z][A-Za-z0-9+]+:/", os.fspath(folder)):  # a Path keeps one slash of two
        raise WriteError("Results cannot be written to a URL. Give a folder on a disk.")
    folder = Path(folder)
    with writing_to(folder):
        nearest = next(place for place in (folder, *folder.absolute().parents) if place.exists())
        with tempfile.TemporaryFile(dir=nearest) as probe:
            probe.write(b"0")
