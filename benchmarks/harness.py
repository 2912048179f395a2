"""Timing, peak memory, test stores and tables."""

from __future__ import annotations

import json
import os
import platform
import shutil
import subprocess
import sys
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import psutil
import zarr
from sklearn.metrics import adjusted_rand_score as ari
from threadpoolctl import threadpool_info

from bdsvd_dask import Result, load
from bdsvd_dask.study import simulate

_POLL_SECONDS = 0.02


class Usage(NamedTuple):
    seconds: float
    #: The highest sum of resident memory over the process and all its descendants.
    peak_bytes: int
    output: str


class Detection(NamedTuple):
    seconds: float
    peak_bytes: int
    ari: float
    passes: int


def best_of(repeats: int, function: Callable[[], Any]) -> tuple[float, Any]:
    """Return the shortest time of several calls, and the last result."""
    times = []
    for _ in range(repeats):
        started = time.perf_counter()
        result = function()
        times.append(time.perf_counter() - started)
    return min(times), result


def watch(command: Sequence[Any]) -> Usage:
    """Run a command to its end."""
    started, peak = time.perf_counter(), 0
    with psutil.Popen(list(map(str, command)), stdout=subprocess.PIPE, text=True) as process:
        family, polls = [process], 0
        while process.poll() is None:
            with suppress(psutil.Error):
                if polls % 25 == 0:  # listing children is slow enough to disturb the run
                    family = [process, *process.children(recursive=True)]
                peak = max(peak, sum(member.memory_info().rss for member in family))
            polls += 1
            time.sleep(_POLL_SECONDS)
        seconds, output = time.perf_counter() - started, process.stdout.read()
    if process.returncode:
        raise subprocess.CalledProcessError(process.returncode, command)
    return Usage(seconds, peak, output)


def in_fresh_process(function: Callable[..., Any], *arguments: Any) -> tuple[Any, int]:
    """Call a module-level function in a new interpreter. Returns its result and peak memory."""
    script = (
        f"import json; from {function.__module__} import {function.__name__} as function; "
        f"print(json.dumps(function(*{arguments!r})))"
    )
    usage = watch([sys.executable, "-c", script])
    return json.loads(usage.output), usage.peak_bytes


def timed_detect(store: Path, *options: Any) -> tuple[Usage, Result]:
    """Time the whole ``bdsvd detect`` command, start-up included, without the report."""
    out = store.with_suffix(".out")
    command = ["-m", "bdsvd_dask", "detect", store, "-o", out, "--no-report", "--quiet", *options]
    usage, result = watch([sys.executable, *command]), load(out)
    shutil.rmtree(out)
    return usage, result


def detect(store: Path, truth: np.ndarray, *options: Any) -> Detection:
    """Do the same for a matrix with known blocks."""
    usage, result = timed_detect(store, *options)
    return Detection(usage.seconds, usage.peak_bytes, ari(truth, result.labels), result.passes)


@contextmanager
def simulated_store(
    folder: Path, design: str, shape: tuple[int, int], chunks: tuple[int, int], **options: Any
) -> Iterator[tuple[Path, np.ndarray]]:
    """Write a plain Zarr array with default compression, and delete it afterwards."""
    path = folder / f"{design}-{shape[0]}x{shape[1]}.zarr"
    X, truth = simulate(design, *shape, chunks=chunks, **{"dtype": np.float32} | options)
    try:
        array = zarr.create_array(path, shape=shape, chunks=chunks, dtype=X.dtype, overwrite=True)
        X.store(array, lock=False)
        if hasattr(os, "sync"):
            os.sync()  # or the first run would compete with the writing
        yield path, truth
    finally:
        shutil.rmtree(path, ignore_errors=True)


def has_wgcna() -> bool:
    check = ["Rscript", "-e", "library(WGCNA)"]
    return (
        bool(shutil.which("Rscript")) and not subprocess.run(check, capture_output=True).returncode
    )


def hardware() -> str:
    """Describe the machine and its BLAS."""
    blas = next(library for library in threadpool_info() if library["user_api"] == "blas")
    return (
        f"{psutil.cpu_count()} cores ({platform.machine()}), "
        f"{psutil.virtual_memory().total / 2**30:.0f} GiB, Python {platform.python_version()}, "
        f"NumPy {np.__version__}, {blas['internal_api']} {blas['version']} "
        f"({blas.get('architecture')} kernels, {blas['num_threads']} threads)"
    )


def print_header(*titles: str) -> None:
    print_row(*titles)
    print("|" + "---|" * len(titles), flush=True)


def print_row(*cells: Any) -> None:
    print(f"| {' | '.join(map(str, cells))} |", flush=True)
