"""Tasks on a `distributed` cluster. All that a task needs can be read or sent again."""

from __future__ import annotations

import uuid
import warnings
import weakref
from collections import Counter
from collections.abc import Collection, Iterator, Sequence
from concurrent.futures import CancelledError
from contextlib import contextmanager
from dataclasses import replace
from typing import Any

from distributed import Client, Future, KilledWorker, as_completed

from bdsvd_dask.base.errors import WorkerError
from bdsvd_dask.base.wording import counted
from bdsvd_dask.engine.workers import Sums, Task, Tick, Workers, add_sums

_SEND_DIRECTLY_FROM = 1 << 20
_SEND_ATTEMPTS = 4
_FAN_IN = 8
_WAIT_FOR_WORKERS = 600


class Cluster(Workers):
    """The workers of a client, as they are when the run starts."""

    local = False

    def __init__(self, client: Client) -> None:
        self.client = client
        if not client.nthreads():
            _wait_for_a_worker(client)
        workers = list(client.scheduler_info(n_workers=-1)["workers"].values())
        threads: Counter[str] = Counter()
        memory: Counter[str] = Counter()
        for worker in workers:
            threads[worker["host"]] += worker["nthreads"]
            memory[worker["host"]] += worker["memory_limit"] or 0
        self.slots, self.slots_per_machine = threads.total(), max(threads.values())
        self.machine_memory = min(memory.values())
        self.description = f"{counted(len(workers), 'worker')} ({counted(self.slots, 'thread')})"
        self._started: weakref.WeakSet[Future] = weakref.WeakSet()
        self._sent: weakref.WeakKeyDictionary[Future, Task] = weakref.WeakKeyDictionary()

    def submit(self, task: Task, *shared: Any) -> Future:  # noqa: D102
        resident = task.stream.resident if task.stream else {}
        if task.stream and resident:  # only as arguments do futures turn into their values
            task = replace(task, stream=replace(task.stream, resident={}))
        bulky = task.payload >= _SEND_DIRECTLY_FROM and not shared
        sent = self.client.scatter([task], hash=False)[0] if bulky else task
        future = self._call(task.function.__name__, _execute, sent, resident, *shared)
        if bulky:
            self._sent[future] = task
        return future

    def result(self, future: Future) -> Any:  # noqa: D102
        task = self._sent.get(future)
        with _explained():
            for _ in range(_SEND_ATTEMPTS if task else 0):
                try:
                    return future.result()
                except CancelledError:  # scattered data dies with its worker
                    future = self.submit(task)  # type: ignore[arg-type]
            return future.result()

    def first_done(self, pending: Collection[Future]) -> Future:  # noqa: D102
        return next(iter(as_completed(pending, loop=self.client.loop, raise_errors=False)))

    def total(self, tasks: Sequence[Task], at_once: int, shared: Any, tick: Tick) -> Sums:
        """Add up the tasks' results in a tree on the workers, so that the driver gets only one."""
        # As a task's result, `shared` is sent once and outlives any worker.
        shared = self._call("share", _execute, Task(_identity, (shared,)), {})
        if at_once < self.slots:
            return super().total(tasks, at_once, shared, tick)
        level = [self.submit(task, shared) for task in tasks]
        for future in level:
            future.add_done_callback(lambda _: tick())
        while len(level) > 1:
            groups = [level[start : start + _FAN_IN] for start in range(0, len(level), _FAN_IN)]
            level = [self._call("add", add_sums, *group) for group in groups]
            del groups  # or the workers would keep every partial result
        return self.result(level[0])

    def close(self) -> None:  # noqa: D102
        unfinished = [future for future in self._started if not future.done()]
        if unfinished and self.client.status == "running":
            self.client.cancel(unfinished)

    def _call(self, name: str, function: Any, *arguments: Any) -> Future:
        key = f"bdsvd-{name.strip('_').replace('_', '-')}-{uuid.uuid4().hex}"
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Sending large graph")
            future = self.client.submit(function, *arguments, key=key, pure=False)
        self._started.add(future)
        return future


def _execute(task: Task, resident: dict[Any, Any], *shared: Any) -> Any:
    if task.stream:
        task.stream.resident = resident
    return task(*shared)


def _identity(value: Any) -> Any:
    return value


def _wait_for_a_worker(client: Client) -> None:
    try:
        client.wait_for_workers(1, timeout=_WAIT_FOR_WORKERS)
    except TimeoutError:
        raise WorkerError(
            f"The cluster got no worker in {_WAIT_FOR_WORKERS // 60} minutes. Start some, or close "
            "the client to run on this machine's threads."
        ) from None


@contextmanager
def _explained() -> Iterator[None]:
    advice = (
        "Workers usually die because they run out of memory. Lower memory_limit (--memory-limit), "
        "give each worker more memory or fewer threads, or store the matrix in smaller chunks."
    )
    try:
        yield
    except KilledWorker as error:
        deaths = counted(error.allowed_failures + 1, "worker")
        raise WorkerError(f"{deaths} died on the same task. {advice}") from None
    except CancelledError as error:
        raise WorkerError(f"The cluster lost a task ({error}). {advice}") from None
