"""Where tasks run: the interface, and its implementation on local threads."""

from __future__ import annotations

import contextvars
import sys
import threading
from abc import ABC, abstractmethod
from collections import deque
from collections.abc import Callable, Collection, Iterable, Iterator, Sequence
from concurrent import futures
from contextlib import AbstractContextManager, ExitStack, contextmanager, nullcontext
from dataclasses import dataclass
from functools import cache
from typing import Any

import dask
from threadpoolctl import ThreadpoolController

from bdsvd_dask.base.allowance import cores
from bdsvd_dask.engine.data.chunks import ChunkSource
from bdsvd_dask.engine.data.stream import Stream
from bdsvd_dask.engine.execution import cancel

#: Partial results by name. Tasks' values under one name are added up.
Sums = dict[str, Any]
Tick = Callable[[], object]


@dataclass
class Task:
    """A call of ``function(stream, *arguments)``, without `stream` if there is none."""

    function: Callable[..., Any]
    arguments: tuple[Any, ...] = ()
    stream: Stream | None = None

    def __call__(self, *shared: Any) -> Any:
        """Run the task; `shared` arguments come last."""
        leading = () if self.stream is None else (self.stream,)
        return self.function(*leading, *self.arguments, *shared)


def add_sums(total: Sums, *parts: Sums) -> Sums:
    """Add partial results by name, changing none of them."""
    total = dict(total)
    for part in parts:
        for name, value in part.items():
            total[name] = total[name] + value if name in total else value
    return total


class Workers(ABC):
    """Something that runs tasks. The driver owns every queue; tasks never submit tasks."""

    #: Tasks that can run at once, in all and on the fullest machine.
    slots: int
    slots_per_machine: int
    #: Whether tasks see the driver's memory.
    local: bool
    description: str
    #: The driver's own threads, for data that is not worth sending anywhere.
    threads: Workers
    #: The memory limits of the workers on the machine where they add up to least; 0 if unknown.
    machine_memory = 0
    _slots_per_spare_task = 2

    @abstractmethod
    def submit(self, task: Task, *shared: Any) -> Any:
        """Start a task and return its future."""

    @abstractmethod
    def result(self, future: Any) -> Any:
        """Wait for a future's value."""

    @abstractmethod
    def first_done(self, pending: Collection[Any]) -> Any:
        """Wait for any of the futures and return it."""

    @abstractmethod
    def close(self) -> None:
        """Abandon whatever is still running."""

    def reading(self, source: ChunkSource) -> Workers:
        """Return who is to read these chunks, after checking that they can."""
        return self

    def holding(self, size: int, room: int) -> Workers:
        """Return who is to work on `size` bytes of the driver's, with `room` for shared copies."""
        return self

    def share(self, value: Any) -> Any:
        """Return what to put among tasks' arguments so that `value` is sent only once."""
        return value

    def sharing_cores(self, tasks: int) -> AbstractContextManager[None]:
        """Keep this many simultaneous tasks from each starting a full set of BLAS threads."""
        return nullcontext()

    def each(self, tasks: Iterable[Task], at_once: int, *shared: Any) -> Iterator[Any]:
        """Yield the tasks' results in order, with few finished results held at any time."""
        window = self._window(at_once)
        pending: deque[Any] = deque()
        with self.sharing_cores(at_once):
            for task in tasks:
                pending.append(self.submit(task, *shared))
                del task
                if len(pending) >= window:
                    yield self.result(pending.popleft())
            while pending:
                yield self.result(pending.popleft())

    def as_finished(self, tasks: Iterable[Task]) -> Iterator[Any]:
        """Yield the tasks' results in any order, so that a slow task keeps no worker waiting."""
        pending: list[Any] = []
        # A cluster would hand a spare task to a worker at once, perhaps behind a slow one.
        window = self._window(self.slots) if self.local else self.slots

        def next_result() -> Any:
            pending.remove(done := self.first_done(pending))
            return self.result(done)

        with self.sharing_cores(self.slots):
            for task in tasks:
                while len(pending) >= window:
                    yield next_result()
                pending.append(self.submit(task))
            while pending:
                yield next_result()

    def total(self, tasks: Sequence[Task], at_once: int, shared: Any, tick: Tick) -> Sums:
        """Add up the tasks' results, always in the same order. Each also gets `shared`."""
        total: Sums = {}
        for part in self.each(tasks, min(at_once, len(tasks)), shared):
            total = add_sums(total, part)
            tick()
        return total

    def _window(self, at_once: int) -> int:
        """Return how many tasks to have under way: a few spare, unless they would all run."""
        spare = max(1, at_once // self._slots_per_spare_task)
        return at_once if at_once < self.slots else at_once + spare


class Threads(Workers):
    """Threads in this process, one for each core that it may use, or Dask's ``num_workers``."""

    local = True

    def __init__(self, count: int | None = None) -> None:
        count, self._cores = count or dask.config.get("num_workers", None), cores()
        self.slots = count or self._cores.amount
        self.slots_per_machine = self.slots
        self.description = f"{self.slots} thread{'s' * (self.slots != 1)}"
        if self._cores.source and not count:
            self.description += f" (limited by {self._cores.source})"
        self.threads = self
        self._abandoned = threading.Event()
        self._pool = futures.ThreadPoolExecutor(
            self.slots, "bdsvd", cancel.watch, (self._abandoned,)
        )

    def submit(self, task: Task, *shared: Any) -> futures.Future[Any]:  # noqa: D102
        return self._pool.submit(contextvars.copy_context().run, task, *shared)

    def result(self, future: futures.Future[Any]) -> Any:  # noqa: D102
        return future.result()

    def first_done(self, pending: Collection[Any]) -> futures.Future[Any]:  # noqa: D102
        return futures.wait(pending, return_when=futures.FIRST_COMPLETED).done.pop()

    def close(self) -> None:  # noqa: D102
        self._abandoned.set()
        self._pool.shutdown(wait=False, cancel_futures=True)

    def sharing_cores(self, tasks: int) -> AbstractContextManager[None]:  # noqa: D102
        return _fewer_blas_threads(tasks) if tasks > 1 or self._cores.source else nullcontext()


def one_blas_thread() -> AbstractContextManager[None]:
    """Keep this process's products to one core."""
    return _fewer_blas_threads(sys.maxsize)


_blas_lock, _blas_limit, _sharers = threading.Lock(), ExitStack(), [0]


@cache
def _blas() -> ThreadpoolController:
    return ThreadpoolController().select(user_api="blas")


@contextmanager
def _fewer_blas_threads(tasks: int) -> Iterator[None]:
    _count_sharers(_sharers.append, tasks)
    try:
        yield
    finally:
        _count_sharers(_sharers.remove, tasks)


def _count_sharers(change: Callable[[int], None], tasks: int) -> None:
    # The setting belongs to the process, so the overlapping pass with the most tasks decides.
    with _blas_lock:
        before = max(_sharers)
        change(tasks)
        if max(_sharers) != before:
            _blas_limit.close()
            if max(_sharers):
                threads = min((library["num_threads"] for library in _blas().info()), default=1)
                if (allowed := cores()).source:
                    threads = min(threads, allowed.amount)
                _blas_limit.enter_context(_blas().limit(limits=max(1, threads // max(_sharers))))
