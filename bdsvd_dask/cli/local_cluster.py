"""The private cluster behind ``--workers``: on loopback, silent, and quick to stop."""

from __future__ import annotations

import logging
import signal
import tempfile
import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager

import dask
from distributed import Client, LocalCluster

from bdsvd_dask.base.errors import WorkerError
from bdsvd_dask.base.files import writing_to
from bdsvd_dask.cli import worker_template
from bdsvd_dask.engine.execution.distributed_internals import BriskNanny, FixedCluster

_LOOPBACK = "127.0.0.1"
_SETTINGS = {
    # Dask's default also has malloc return each freed slab, to be paged in again for the next.
    "distributed.nanny.pre-spawn-environ": worker_template.ONE_THREAD,
    "distributed.scheduler.http.routes": [],
    "distributed.worker.http.routes": [],
    "distributed.worker.profile.enabled": False,
    # Statistics for a dashboard that we do not have would take a tenth of a core.
    "distributed.admin.tick.interval": "1s",
    "distributed.admin.system-monitor.interval": "10s",
    "distributed.admin.system-monitor.gil.enabled": False,
    # A pass has few tasks for each worker, so one that waits behind another should move soon.
    "distributed.scheduler.work-stealing-interval": "100ms",
}


@contextmanager
def local_cluster(workers: int) -> Iterator[Client]:
    """Start single-threaded worker processes, and make their client the current one."""
    method = {"distributed.worker.multiprocessing-method": worker_template.start_method}
    with ExitStack() as stack:
        stack.enter_context(dask.config.set(_SETTINGS | method))
        parent = dask.config.get("temporary-directory", None)
        with writing_to(parent or "the temporary folder"):
            scratch = tempfile.TemporaryDirectory("", "bdsvd-", parent, ignore_cleanup_errors=True)
        folder = stack.enter_context(scratch)
        try:
            with _signals_deferred():
                client = stack.enter_context(Client(stack.enter_context(_start(workers, folder))))
        except (OSError, RuntimeError) as error:
            raise WorkerError(
                f"The workers could not be started ({error}). Use fewer, or leave out --workers "
                "to run on threads."
            ) from None
        yield client


def _start(workers: int, folder: str) -> LocalCluster:
    return FixedCluster(
        n_workers=workers,
        threads_per_worker=1,
        worker_class=BriskNanny,
        host=_LOOPBACK,
        dashboard_address=None,
        # Even without a dashboard there is a web server, by default on a fixed port.
        scheduler_kwargs={"dashboard_address": f"{_LOOPBACK}:0"},
        local_directory=folder,
        memory_limit=0,  # the plan keeps to the limit; a second guard would only stall it
        silence_logs=logging.CRITICAL,
    )


@contextmanager
def _signals_deferred() -> Iterator[None]:
    """Hold back the first request to stop, since a half-started cluster cannot be closed."""
    is_main = threading.current_thread() is threading.main_thread()
    held: list[int] = []

    def restore() -> None:
        for number, handler in handlers.items():
            signal.signal(number, handler)

    def hold(number: int, _: object) -> None:
        held.append(number)
        restore()

    numbers = (signal.SIGINT, signal.SIGTERM, *worker_template.HANG_UP) if is_main else ()
    handlers = {number: signal.getsignal(number) for number in numbers}
    try:
        for number in numbers:
            signal.signal(number, hold)
        yield
    finally:
        restore()
        if held:
            signal.raise_signal(held[0])
