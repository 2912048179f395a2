"""What is timed in a process of its own. Each function returns JSON values, seconds first."""

from __future__ import annotations

import io
import itertools
import multiprocessing
import re
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import redirect_stderr, redirect_stdout

import numpy as np
import zarr

_TILE = 4096
#: Rows in one product, enough that adding the products up costs little.
_TALL = 5000


def read_and_gram(path: str, rows: int) -> float:
    """Read the first rows once and form X'X in float32, not even centred; scale to all rows."""
    array = zarr.open_array(path, mode="r")
    step = array.chunks[0] * -(-_TALL // array.chunks[0])
    started, gram = time.perf_counter(), np.zeros((array.shape[1],) * 2, np.float32)
    for top in range(0, rows, step):
        band = array[top : min(top + step, rows)].astype(np.float32, copy=False)
        gram += band.T @ band
    return (time.perf_counter() - started) * array.shape[0] / rows


def read_once(path: str) -> float:
    """Only decode the chunks, with Zarr on two threads."""
    array = zarr.open_array(path, mode="r")
    started = time.perf_counter()
    with ThreadPoolExecutor(2) as pool:
        list(pool.map(lambda place: array.blocks[place].size, np.ndindex(array.cdata_shape)))
    return time.perf_counter() - started


def read_once_with_processor(path: str) -> tuple[float, float]:
    """Return the seconds, and the processor seconds, of decoding the chunks on two threads."""
    started = time.process_time()
    return read_once(path), time.process_time() - started


def counted_detect(source: str, *words: str) -> tuple[str, int]:
    """Run the command. Returns the passes that it planned, and how many chunks it opened itself."""
    from bdsvd_dask import cli

    opened = []
    sys.addaudithook(lambda event, what: event == "open" and opened.append(str(what[0])))
    with redirect_stdout(log := io.StringIO()), redirect_stderr(log):
        status = cli.main(["detect", source, *words])
    assert status == 0, log.getvalue()
    planned = " then ".join(re.findall(r"(?m)^ +passes +(.*)", log.getvalue()))
    return planned, sum(name.startswith(f"{source}/c/") for name in opened)


def peer_svd(path: str, tool: str) -> float:
    """Take 100 singular vectors of the centred matrix with another library's defaults."""
    import dask.array as da
    from dask_ml.decomposition import PCA

    started, X = time.perf_counter(), da.from_zarr(path)
    if tool == "pca":  # it refuses chunks along the columns
        PCA(100, svd_solver="randomized").fit(X.rechunk({1: -1}))
    else:
        da.linalg.svd_compressed(X - X.mean(axis=0), 100)[2].compute()
    return time.perf_counter() - started


def read_in_processes(path: str, processes: int) -> float:
    """Only decode the chunks, dealt out among processes: how far the machine itself scales."""
    array = zarr.open_array(path, mode="r")
    chunks = [(array, number) for number in range(array.cdata_shape[0])]
    with multiprocessing.get_context("spawn").Pool(processes) as pool:
        pool.starmap(_read_chunk, chunks[: 4 * processes], 1)  # leaves the imports out
        started = time.perf_counter()
        pool.starmap(_read_chunk, chunks, 1)
        return time.perf_counter() - started


def _read_chunk(array: zarr.Array, number: int) -> float:
    return float(array.blocks[number].sum())


def gram_in_tiles(path: str, every: int) -> float:
    """Read the matrix and form the upper half of X'X in tiles, timing one in `every` of them."""
    started, X = time.perf_counter(), zarr.open_array(path, mode="r")[:]
    reading = time.perf_counter() - started
    panels = np.array_split(X, -(-X.shape[1] // _TILE), axis=1)
    tiles = list(itertools.combinations_with_replacement(panels, 2))
    started = time.perf_counter()
    for first, second in tiles[::every]:
        np.matmul(first.T, second)
    return reading + (time.perf_counter() - started) * len(tiles) / len(tiles[::every])


def on_a_running_cluster(path: str, workers: int) -> float:
    """Time `bdsvd` on single-threaded workers that are already up."""
    from distributed import Client

    from bdsvd_dask import bdsvd

    where = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
    with Client(n_workers=workers, threads_per_worker=1, **where) as client:
        client.run(exec, "import bdsvd_dask.detect, bdsvd_dask.storage.stores")
        started = time.perf_counter()
        bdsvd(path, memory_limit="2GB")
        return time.perf_counter() - started


def in_memory(tool: str, design: str, n: int, p: int, dtype: str) -> tuple[float, float | None]:
    """Return the best of three times for a matrix in memory, and the ARI."""
    from sklearn.cluster import FeatureAgglomeration

    from bdsvd_dask import bdsvd
    from bdsvd_dask.study import simulate
    from benchmarks.harness import ari, best_of

    X, truth = simulate(design, n, p, dtype=np.dtype(dtype))
    if tool == "svd":
        return best_of(3, lambda: np.linalg.svd(X, full_matrices=False))[0], None
    if tool == "ward":  # on standardized columns, and told the true number of blocks
        ward = FeatureAgglomeration(len(set(truth)))
        seconds, labels = best_of(1, lambda: ward.fit((X - X.mean(0)) / X.std(0)).labels_)
    else:
        seconds, labels = best_of(3, lambda: bdsvd(X, method=tool).labels)
    return seconds, ari(truth, labels)
