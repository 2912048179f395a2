"""All that we use of `distributed` beyond its documented interface.

``tests/resilience/test_internals.py`` fails when one of these moves.
"""

from __future__ import annotations

import asyncio
from contextlib import suppress
from typing import Any

import psutil
from distributed import LocalCluster, Nanny, Status


class BriskNanny(Nanny):
    """Does not wait for a worker's tasks when closing. Workers hold nothing that is not saved."""

    def __init__(self, *arguments: Any, **options: Any) -> None:
        super().__init__(*arguments, **options)
        self._one_start = asyncio.Lock()

    async def instantiate(self) -> Status:
        """Start one worker at a time.

        A worker can die before its start is over. A second start would then lose its messages to
        the first, and neither would ever end.
        """
        async with self._one_start:
            is_closing = self.status in (Status.closing, Status.closed)
            return self.status if is_closing else await super().instantiate()

    async def kill(self, *arguments: Any, **options: Any) -> None:
        """End the worker now, even in the middle of a task."""
        if self.process is not None and self.process.status == Status.starting:
            await self.process.running.wait()
        if (pid := self.pid) is not None:  # it is None once dead, which psutil takes to mean us
            with suppress(psutil.NoSuchProcess):
                psutil.Process(pid).kill()
        await super().kill(*arguments, **options)


class FixedCluster(LocalCluster):
    """Leaves it to the nannies to look after the workers.

    A worker that dies as it joins can be reported gone before it is reported there. The inherited
    bookkeeping, which only scaling needs, then fails and shuts down nannies that are well.
    """

    def _update_worker_status(self, *_: Any) -> None:
        pass
