"""Tasks on a `distributed` cluster. All that a task needs can be read or sent again."""

from __future__ import annotations

import logging
import time
import uuid
import warnings
import weakref
from collections import Counter
from collections.abc import Collection, Iterator, Sequence
from concurrent.futures import CancelledError
from contextlib import contextmanager, suppress
from dataclasses import replace
from typing import Any

from distributed import Client, Future, KilledWorker, LocalCluster, wait
from distributed.comm import CommClosedError

from bdsvd_dask.base.errors import BdsvdError, WorkerError
from bdsvd_dask.base.wording import counted
from bdsvd_dask.engine.data.chunks import ChunkSource
from bdsvd_dask.engine.execution.cancel import stop_if_cancelled
from bdsvd_dask.engine.execution.workers import Sums, Task, Threads, Tick, Workers, add_sums

logger = logging.getLogger(__name__)

_FAN_IN = 8
#: Seconds that a cluster may be without any worker, and between looks at it.
_WAIT_FOR_WORKERS = 600.0
_LOOK_EVERY = 5.0
_MEMORY = (
    "Workers usually die because they run out of memory. Lower memory_limit (--memory-limit), "
    "give each worker more memory or fewer threads, or store the matrix in smaller chunks."
)
_RESUME = "With a checkpoint, another run does not repeat finished passes."


class Cluster(Workers):
    """The workers of a client, as they are when the run starts."""

    local = False
    # Each worker needs one to run while its last result travels to the driver.
    _slots_per_spare_task = 1

    def __init__(self, client: Client) -> None:
        self.client = client
        with self._explained():
            self._wait_for_a_worker()
            workers = list(client.scheduler_info(n_workers=-1)["workers"].values())
        threads: Counter[str] = Counter()
        memory: Counter[str] = Counter()
        hosts = Counter(worker["host"] for worker in workers)
        for worker in workers:
            threads[worker["host"]] += worker["nthreads"]
            memory[worker["host"]] += worker["memory_limit"] or 0
        self.slots, self.slots_per_machine = threads.total(), max(threads.values())
        self.machine_memory, self._processes = min(memory.values()), max(hosts.values())
        self.description = f"{counted(len(workers), 'worker')} ({counted(self.slots, 'thread')})"
        # Beside a cluster on this machine, the driver takes no more cores than that was given.
        is_here = isinstance(client.cluster, LocalCluster)
        self.threads = Threads(self.slots if is_here else None)
        self.threads.description += " of the driver, which holds the data"
        # By way of the scheduler a result is copied several times, but only that way is sure to
        # be open: elsewhere, workers may be behind a firewall or a tunnel.
        self._direct = is_here if client.direct_to_workers is None else client.direct_to_workers
        #: Our tasks, each with the worker that was suggested for it, if any.
        self._started: weakref.WeakKeyDictionary[Future, str | None] = weakref.WeakKeyDictionary()

    def reading(self, source: ChunkSource) -> Workers:  # noqa: D102
        with self._explained():
            return self.threads if source.is_driver_only else self

    def holding(self, size: int, room: int) -> Workers:  # noqa: D102
        # Every worker may come to hold a copy, and the scheduler keeps one.
        return self if size * (self._processes + 1) <= room else self.threads

    def share(self, value: Any) -> Future:
        """Send a value once, for use among the arguments of any number of tasks.

        As a task's result it outlives any worker, and workers get it from each other.
        """
        return self._call("share", _execute, Task(_identity, (value,)), {}, {})

    def submit(self, task: Task, *shared: Any) -> Future:  # noqa: D102
        resident = task.stream.resident if task.stream else {}
        if task.stream and resident:  # only as arguments do futures turn into their values
            task = replace(task, stream=replace(task.stream, resident={}))
        handles = {k: value for k, value in enumerate(task.arguments) if isinstance(value, Future)}
        task, name = _with_arguments(task, dict.fromkeys(handles)), task.function.__name__
        # Dask would queue the task where the shared value lies, while other workers stand idle.
        worker = self._least_busy() if handles else None
        return self._call(name, _execute, task, resident, handles, *shared, worker=worker)

    def result(self, future: Future) -> Any:  # noqa: D102
        self.first_done([future])
        with self._explained():
            if future.status == "finished":
                return self.client.gather(future, direct=self._direct)
            return future.result()

    def first_done(self, pending: Collection[Future]) -> Future:  # noqa: D102
        with self._explained():
            while (done := next((future for future in pending if future.done()), None)) is None:
                try:
                    wait(list(pending), _LOOK_EVERY, "FIRST_COMPLETED")
                except CancelledError:
                    continue
                except TimeoutError:
                    self._wait_for_a_worker()
        return done

    def total(self, tasks: Sequence[Task], at_once: int, shared: Any, tick: Tick) -> Sums:
        """Add up the tasks' results in a tree on the workers, so that the driver gets only one."""
        shared = self.share(shared)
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
        self.threads.close()
        unfinished = [future for future in self._started if not future.done()]
        if unfinished and self.client.status == "running":
            with suppress(OSError):  # a lost scheduler has nothing left to cancel
                self.client.cancel(unfinished)

    def _call(self, name: str, function: Any, *arguments: Any, worker: str | None = None) -> Future:
        stop_if_cancelled()  # the thread of a cohort must not outlive its run
        key = f"bdsvd-{name.strip('_').replace('_', '-')}-{uuid.uuid4().hex}"
        with self._explained(), warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Sending large graph")
            place = {"workers": [worker], "allow_other_workers": True} if worker else {}
            future = self.client.submit(function, *arguments, key=key, pure=False, **place)
        self._started[future] = worker
        return future

    def _least_busy(self) -> str | None:
        with self._explained():
            threads = self.client.nthreads()
        busy = Counter(worker for future, worker in self._started.items() if not future.done())
        return min(threads, key=lambda worker: busy[worker] / threads[worker], default=None)

    def _wait_for_a_worker(self) -> None:
        if self.client.nthreads():
            return
        logger.info("Waiting for the cluster to get a worker")
        deadline = time.monotonic() + _WAIT_FOR_WORKERS
        while not self.client.nthreads():
            if time.monotonic() > deadline:
                raise WorkerError(
                    f"The cluster has had no worker for {_WAIT_FOR_WORKERS / 60:.0f} minutes. "
                    f"Start some, and check their logs and time limits. {_RESUME}"
                )
            time.sleep(_LOOK_EVERY / 50)

    @contextmanager
    def _explained(self) -> Iterator[None]:
        """Put the cluster's failures, but not the tasks' own errors, in a user's terms."""
        try:
            yield
        except BdsvdError:
            raise
        except KilledWorker as error:
            deaths = counted(error.allowed_failures + 1, "worker")
            raise WorkerError(f"{deaths} died on the same task. {_MEMORY} {_RESUME}") from None
        except Exception as error:
            if isinstance(error, CommClosedError) or self.client.status != "running":
                raise WorkerError(
                    "The connection to the Dask scheduler was lost. Check that it is running, and "
                    f"connect again. {_RESUME}"
                ) from None
            if isinstance(error, CancelledError):
                raise WorkerError(
                    "The cluster lost a task: it was restarted, or a worker died with data that "
                    f"was scattered to it. {_MEMORY} {_RESUME}"
                ) from None
            raise


def _execute(task: Task, resident: dict[Any, Any], values: dict[int, Any], *shared: Any) -> Any:
    if task.stream:
        task.stream.resident = resident
    return _with_arguments(task, values)(*shared)


def _with_arguments(task: Task, values: dict[int, Any]) -> Task:
    """Return the task with other arguments at some positions."""
    return replace(task, arguments=tuple(values.get(*pair) for pair in enumerate(task.arguments)))


def _identity(value: Any) -> Any:
    return value
