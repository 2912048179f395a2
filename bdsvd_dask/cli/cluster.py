"""The arguments that say where to run, and the cluster that they ask for."""

from __future__ import annotations

import argparse
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from typing import Any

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
            from bdsvd_dask.cli.local_cluster import local_cluster

            stack.enter_context(local_cluster(whole_number("--workers", arguments.workers, 1)))
        elif arguments.scheduler is not None:
            stack.enter_context(_client_of(arguments.scheduler))
        yield


def _client_of(address: str) -> Any:
    from distributed import Client

    try:
        return Client(address, timeout=_CONNECT_SECONDS)
    except (OSError, TypeError, ValueError) as error:
        raise InputError(
            f"No Dask scheduler answers at {address} ({error}). Check the address, which looks "
            "like tcp://HOST:8786, or use --workers N for a local cluster."
        ) from None
