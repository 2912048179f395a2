"""What every pass of a run shares: the workers, the checkpoint, the progress bar, the meter."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, closing, contextmanager
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from tqdm import tqdm

from bdsvd_dask.base.files import writing_to
from bdsvd_dask.engine.execution.checkpoint import Checkpoint
from bdsvd_dask.engine.execution.workers import Threads, Workers
from bdsvd_dask.storage.scratch import Scratch
from bdsvd_dask.storage.visibility import current_client, in_task


@dataclass
class Runtime:
    """The surroundings of a run. Open one with `running`."""

    workers: Workers
    #: Closed when the run ends.
    cleanup: ExitStack
    show_progress: bool = False
    checkpoint: Checkpoint = field(default_factory=Checkpoint)
    #: How many times over the stored matrix has been read.
    reads: float = 0.0

    @property
    def threads(self) -> Workers:
        """For data that is in the driver's memory, which is not worth sending anywhere."""
        return self.workers.threads

    @property
    def has_more_workers(self) -> bool:
        """Whether the workers have more cores than the driver."""
        return self.workers.slots > self.threads.slots

    @property
    def passes(self) -> int:
        """Passes over storage so far, rounded up."""
        return math.ceil(self.reads - 1e-9)

    def scratch(self) -> Scratch:
        """Return a place for arrays, which goes when the run ends if not before."""
        return self.cleanup.enter_context(closing(Scratch()))

    def folder(self, name: str) -> Path:
        """Return a folder that a resumed run finds again, or else one of `scratch`."""
        if self.checkpoint.folder is None:
            return self.scratch().folder
        with writing_to(folder := self.checkpoint.folder.absolute() / name):
            folder.mkdir(0o700, exist_ok=True)
        return folder

    def bar(self, label: str, total: int, items: Any = None, visible: bool = True) -> tqdm[Any]:
        """Return a progress bar on standard error, which draws only if progress was asked for."""
        return tqdm(
            items,
            label,
            total,
            leave=False,
            disable=not (self.show_progress and visible),
            bar_format="{desc} {percentage:3.0f}%|{bar:30}| {elapsed}<{remaining}",
        )


def current_workers() -> Workers:
    """Return the current `distributed.Client`'s workers if there is one, else local threads."""
    if (client := current_client()) is None:
        return Threads(1 if in_task() else None)
    from bdsvd_dask.engine.execution.cluster import Cluster

    return Cluster(client)


@contextmanager
def running(show_progress: bool = False) -> Iterator[Runtime]:
    """Find the workers, and abandon their tasks if the body fails or is interrupted."""
    # Only the main thread can watch for signals, and this does so for the run's other threads.
    with closing(Scratch()), ExitStack() as cleanup:
        workers = current_workers()
        cleanup.enter_context(workers.threads.sharing_cores(1))  # BLAS overlooks a job's limits
        try:
            yield Runtime(workers, cleanup, show_progress)
        finally:
            workers.close()


def in_groups(items: Sequence[Any], count: int) -> list[Sequence[Any]]:
    """Cut a sequence into at most `count` consecutive parts of nearly equal length."""
    count = max(1, min(count, len(items)))
    return [items[len(items) * k // count : len(items) * (k + 1) // count] for k in range(count)]
