"""The one rule for trying a read again. It covers faults of storage, and nothing else."""

from __future__ import annotations

import logging
import random
import socket
import time
from collections.abc import Callable
from dataclasses import dataclass
from typing import TypeVar

from bdsvd_dask.base.errors import BdsvdError, ReadError

logger = logging.getLogger(__name__)

T = TypeVar("T")

#: The pause doubles after each attempt, so that a network gets 6 to 13 seconds to recover.
ATTEMPTS, FIRST_PAUSE = 8, 0.05
#: For what seldom passes and should not take long to report, such as damage or a wrong key.
FEW_ATTEMPTS = 5
MUST_BE_SHARED = (
    "Workers read the data themselves, so the path must be shared by all machines, or be a URL "
    "such as s3://bucket/cohort.zarr."
)
_WRONG_PATH = (FileNotFoundError, IsADirectoryError, NotADirectoryError, PermissionError)


@dataclass
class Attempts:
    """The failures of one read so far."""

    what: str
    most: int
    failed: int = 0

    def pause_after(self, cause: str) -> float:
        """Count a failure. Returns the seconds to wait, or raises `ReadError` if it is the last."""
        self.failed += 1
        if self.failed >= self.most:
            raise ReadError(
                f"{self.what} could not be read in {self.most} attempts ({cause}). Check that the "
                "storage is reachable and the data is whole, then run again; with a checkpoint, "
                "finished passes are not repeated."
            )
        logger.debug("%s is read again after %s", self.what, cause)
        return FIRST_PAUSE * 2 ** (self.failed - 1) * random.SystemRandom().uniform(1, 2)


def with_retries(read: Callable[[], T], what: str, only_reads: bool = True) -> T:
    """Call `read` until it succeeds.

    If it `only_reads`, any exception is a fault of storage, as every codec has its own kinds. If it
    may run a user's code, only an `OSError` that can pass is one, and others are raised untouched.
    """
    attempts = Attempts(what, FEW_ATTEMPTS)
    while True:
        try:
            return read()
        except Exception as error:
            missing = error.__cause__ if isinstance(error, ReadError) else error
            if only_reads and isinstance(missing, FileNotFoundError):
                raise vanished(missing.filename or f"The file with {what.lower()}") from None
            can_pass = isinstance(error, OSError) and not isinstance(error, _WRONG_PATH)
            if isinstance(error, BdsvdError | MemoryError) or not (only_reads or can_pass):
                raise
            time.sleep(attempts.pause_after(f"{type(error).__name__}: {error}"))


def vanished(path: object) -> ReadError:
    """Return the error for a file that was there when the input was opened."""
    return ReadError(
        f"{path} was there at the start, and the machine {socket.gethostname()} cannot find it "
        f"now. Keep the data in place during a run. {MUST_BE_SHARED}"
    )
