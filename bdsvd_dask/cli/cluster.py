"""The arguments that say where to run, and the cluster that they ask for."""

from __future__ import annotations

import argparse
import os
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from typing import Any

from bdsvd_dask.base.errors import InputError
from bdsvd_dask.options import whole_number

_CONNECT_SECONDS = 10
#: The flags of Dask's own commands, with their names in `distributed.Security` and their help.
_TLS = {
    "--tls-ca-file": ("tls_ca_file", "the authority's certificate"),
    "--tls-cert": ("tls_client_cert", "this program's certificate"),
    "--tls-key": ("tls_client_key", "its private key, unless that is in the same file"),
}


def add_cluster_arguments(group: argparse._ArgumentGroup) -> None:
    """Add --workers, --scheduler and the files for TLS."""
    where = group.add_mutually_exclusive_group()
    where.add_argument(
        "--workers",
        type=int,
        metavar="N",
        help="start N single-threaded worker processes (default: threads in this process)",
    )
    where.add_argument("--scheduler", metavar="ADDRESS", help="use a running Dask scheduler")
    for flag, (name, text) in _TLS.items():
        group.add_argument(flag, dest=name, metavar="PEM", help=f"for a tls:// scheduler: {text}")


@contextmanager
def connected(arguments: argparse.Namespace) -> Iterator[None]:
    """Make the cluster that was asked for, if any, the current one."""
    files = {name: file for name, _ in _TLS.values() if (file := getattr(arguments, name))}
    if files and not (arguments.scheduler or "").startswith("tls://"):
        raise InputError("The --tls options need an address such as --scheduler tls://HOST:8786.")
    with ExitStack() as stack:
        if arguments.workers is not None:
            from bdsvd_dask.cli.local_cluster import local_cluster

            stack.enter_context(local_cluster(whole_number("--workers", arguments.workers, 1)))
        elif arguments.scheduler is not None:
            stack.enter_context(_client_of(arguments.scheduler, files))
        yield


def _client_of(address: str, tls_files: dict[str, str]) -> Any:
    from distributed import Client, Security

    for file in tls_files.values():
        if not os.path.isfile(file):
            raise InputError(f"There is no certificate or key at {file}. Check the path.")
    try:
        security = Security(require_encryption=True, **tls_files) if tls_files else None
        return Client(address, timeout=_CONNECT_SECONDS, security=security)
    except (OSError, RuntimeError, TypeError, ValueError) as error:
        if address.startswith("tls://"):
            raise InputError(
                f"No TLS connection to {address} could be made ({error}). Check the address, and "
                f"give the cluster's certificates with {', '.join(_TLS)}."
            ) from None
        raise InputError(
            f"No Dask scheduler answers at {address} ({error}). Check the address, which looks "
            "like tcp://HOST:8786 or tls://HOST:8786, or use --workers N for a local cluster."
        ) from None
