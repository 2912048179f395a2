"""Lets a task in a thread notice that nobody waits for it any more, as after Ctrl-C."""

from __future__ import annotations

import threading
from concurrent.futures import CancelledError

_current = threading.local()


def watch(event: threading.Event) -> None:
    """Make `stop_if_cancelled` obey `event` in this thread."""
    _current.event = event


def stop_if_cancelled() -> None:
    """End this thread's task if its run has been abandoned."""
    event = getattr(_current, "event", None)
    if event is not None and event.is_set():
        raise CancelledError
