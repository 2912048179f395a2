"""A process that does the workers' imports once, while the driver does its own.

Workers are then forked from it in milliseconds, and so is the replacement for one that dies.
"""

from __future__ import annotations

import os
import signal
import sys

ONE_THREAD = dict.fromkeys(("OMP_NUM_THREADS", "MKL_NUM_THREADS", "OPENBLAS_NUM_THREADS"), "1")
_IMPORTS = ["distributed", "zarr", "bdsvd_dask.detect", "bdsvd_dask.engine.execution.cluster"]

#: What a dropped connection sends, where the system has such a signal.
HANG_UP = (signal.SIGHUP,) if sys.platform != "win32" else ()

#: How `multiprocessing` is to start workers.
start_method = "spawn"


def start() -> None:
    """Start the template without waiting for it. It ends with this process."""
    global start_method
    if sys.platform != "linux":  # elsewhere, system libraries do not survive a fork
        return
    from multiprocessing import forkserver, resource_tracker

    # Ctrl-C and a hang-up reach every process of the terminal. Ours inherit a mask, and leave them
    # to us. The tracker ignores Ctrl-C itself, and unblocks it as it starts.
    mask = signal.pthread_sigmask(signal.SIG_BLOCK, HANG_UP)
    resource_tracker.ensure_running()
    signal.pthread_sigmask(signal.SIG_BLOCK, {signal.SIGINT})
    forkserver.set_forkserver_preload(_IMPORTS)
    environment = dict(os.environ)
    os.environ.update(ONE_THREAD)
    try:
        forkserver.ensure_running()
        start_method = "forkserver"
    except OSError:  # its socket cannot live in a temporary folder with a long name
        pass
    finally:
        os.environ.clear()
        os.environ.update(environment)
        signal.pthread_sigmask(signal.SIG_SETMASK, mask)
