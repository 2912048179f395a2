"""Files that appear whole or not at all."""

from __future__ import annotations

import errno
import os
import re
import tempfile
import uuid
from collections.abc import Iterator
from contextlib import contextmanager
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
    """Yield a temporary path that takes the place of `path` if the body succeeds."""
    path = Path(path)
    draft = path.with_name(f".{uuid.uuid4().hex[:8]}.{path.name}")
    try:
        with writing_to(path):
            yield draft
            with draft.open("r+b") as file:
                os.fsync(file.fileno())
            draft.replace(path)
    finally:
        if draft.exists():
            draft.unlink()


def check_writable(folder: PathLike) -> None:
    """Fail now if files could not be put in `folder`. Creates nothing that stays."""
    if re.match(r"[A-Za-z][A-Za-z0-9+]+:/", os.fspath(folder)):  # a Path keeps one slash of two
        raise WriteError("Results cannot be written to a URL. Give a folder on a disk.")
    folder = Path(folder)
    with writing_to(folder):
        nearest = next(place for place in (folder, *folder.absolute().parents) if place.exists())
        with tempfile.TemporaryFile(dir=nearest) as probe:
            probe.write(b"0")
