"""The arguments that say where to run, and the cluster that they ask for."""

from __future__ import annotations

import argparse
import logging
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager

from bdsvd_dask.base.errors import InputError
from bdsvd_dask.options import whole_number

_CONNECT_SECONDS = 10


def add_cluster_arguments(group: argparse._ArgumentGroup) -> None:
    """Add --workers and --scheduler."""
    where = group.add_mutually_exclusive_group()
    where.add_argument(
        "--workers",
        type=int,
        metavar="N",
        help="start N single-threaded worker processes (default: threads in this process)",
    )
    where.add_argument("--scheduler", metavar="ADDRESS", help="use a running Dask scheduler")


@contextmanager
def connected(arguments: argparse.Namespace) -> Iterator[None]:
    """Make the cluster that was asked for, if any, the current one."""
    with ExitStack() as stack:
        if arguments.workers is not None:
            from distributed import Client, LocalCluster

            cluster = LocalCluster(
                n_workers=whole_number("--workers", arguments.workers, 1),
                threads_per_worker=1,
                host="127.0.0.1",
                dashboard_address=None,
                memory_limit=0,  # the plan keeps to the limit; a second guard would only stall it
                silence_logs=logging.CRITICAL,
            )
            stack.enter_context(Client(stack.enter_context(cluster)))
        elif arguments.scheduler is not None:
            from distributed import Client

            try:
                stack.enter_context(Client(arguments.scheduler, timeout=_CONNECT_SECONDS))
            except (OSError, ValueError) as error:
                raise InputError(
                    f"No Dask scheduler answers at {arguments.scheduler} ({error}). Check the "
                    "address, or use --workers N for a local cluster."
                ) from None
        yield
