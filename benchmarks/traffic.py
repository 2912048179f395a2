"""The bytes that pass this process's sockets, counted beneath Dask."""

from __future__ import annotations

import socket
import time
from collections import Counter
from functools import cache

import numpy as np


@cache
def _counts() -> Counter[str]:
    counts: Counter[str] = Counter()

    def count(method: str, direction: str) -> None:
        original = getattr(socket.socket, method)

        def counted(*arguments):
            outcome = original(*arguments)
            counts[direction] += outcome if isinstance(outcome, int) else len(outcome)
            return outcome

        setattr(socket.socket, method, counted)

    count("send", "sent")
    count("recv", "received")
    count("recv_into", "received")
    return counts


def usage() -> np.ndarray:
    """Return bytes sent, bytes received and processor seconds. Subtract an earlier reading."""
    return np.array([_counts()["sent"], _counts()["received"], time.process_time()])
