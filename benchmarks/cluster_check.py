"""What a cluster costs the driver and the scheduler, and what slow storage costs a run.

python -m benchmarks.cluster_check [--scratch DIR] [--quick] [--only traffic|latency]
"""

from __future__ import annotations

import argparse
import logging
import multiprocessing
import os
import tempfile
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, nullcontext
from pathlib import Path
from typing import Any

import numpy as np
import zarr
from distributed import Client
from threadpoolctl import threadpool_limits

from bdsvd_dask import bdsvd, read
from bdsvd_dask.base.wording import byte_size
from benchmarks.harness import best_of, hardware, print_header, print_row
from benchmarks.real import ECOLI, resampled_store
from benchmarks.traffic import usage

LOOPBACK = "127.0.0.1"
DELAY = 0.05
#: A Gram matrix of 60,000 genes is larger than their row sample, so large runs hold no such thing.
AS_AT_SCALE = {"strategy": "matvec", "memory_limit": "8GB"}


def real_store(folder: Path, n: int, p: int, chunks: tuple[int, int]) -> Path:
    """Return a matrix with the correlations of the first p genes of E. coli."""
    with np.load(ECOLI) as data:
        path = folder / f"ecoli-{n}x{p}-{chunks[0]}x{chunks[1]}.zarr"
        return resampled_store(path, data["X"][:, :p], n, chunks)


@contextmanager
def elsewhere(serve: Callable[..., None], *arguments: Any) -> Iterator[str]:
    """Run a server in a process of its own, which sends its address and stops when told."""
    context = multiprocessing.get_context("spawn")
    ours, theirs = context.Pipe()
    process = context.Process(target=serve, args=(theirs, *arguments))
    process.start()
    theirs.close()
    try:
        yield ours.recv()
    finally:
        ours.close()
        process.join()


def serve_cluster(pipe: Any, workers: int) -> None:
    from bdsvd_dask.cli import worker_template
    from bdsvd_dask.cli.local_cluster import local_cluster

    logging.disable(logging.INFO)
    worker_template.start()
    with local_cluster(workers) as client:
        pipe.send(client.scheduler.address)
        pipe.poll(None)


def serve_s3(pipe: Any) -> None:
    """Run moto's S3 server. Requests for the bucket "slow" wait first."""
    from moto.server import create_backend_app
    from werkzeug.serving import make_server

    moto = create_backend_app("s3")

    def delayed(request: dict[str, Any], respond: Any) -> Any:
        if request["PATH_INFO"].startswith("/slow") and request["REQUEST_METHOD"] != "PUT":
            time.sleep(DELAY)
        return moto(request, respond)

    logging.getLogger("werkzeug").setLevel(logging.ERROR)
    server = make_server(LOOPBACK, 0, delayed, threaded=True)
    threading.Thread(target=server.serve_forever, daemon=True).start()
    pipe.send(f"http://{LOOPBACK}:{server.port}")
    pipe.poll(None)


def no_aws_account() -> None:
    """Keep S3 clients, here and in new processes, from looking for credentials anywhere."""
    os.environ |= {"AWS_EC2_METADATA_DISABLED": "true", "no_proxy": LOOPBACK}
    os.environ |= dict.fromkeys(["AWS_CONFIG_FILE", "AWS_SHARED_CREDENTIALS_FILE"], os.devnull)


def upload(url: str, bucket: str, stores: list[Path]) -> dict[str, str]:
    """Put stores in a new bucket of `serve_s3`, and return the options for reading them."""
    import boto3

    keys = {"aws_access_key_id": "dummy", "aws_secret_access_key": "dummy"}
    s3 = boto3.client("s3", "us-east-1", endpoint_url=url, **keys)
    s3.create_bucket(Bucket=bucket)
    for store in stores:
        for file in filter(Path.is_file, store.rglob("*")):
            key = file.relative_to(store.parent).as_posix()
            s3.put_object(Bucket=bucket, Key=key, Body=file.read_bytes())
    return {"endpoint_url": url, "key": "dummy", "secret": "dummy"}


def traffic(stores: list[Path], counts: list[int]) -> None:
    """Count with the driver, the scheduler and each worker in a process of its own."""
    print_header(
        *("Matrix", "Workers", "Passes", "Driver sends", "receives", "Through the scheduler"),
        *("Driver's seconds", "scheduler's", "all workers'"),
    )
    for workers in counts:
        with elsewhere(serve_cluster, workers) as address, Client(address) as client:

            def readings() -> np.ndarray:
                of_workers = sum(client.run(usage).values())
                return np.array([usage(), client.run_on_scheduler(usage), of_workers])

            for store in stores:
                before = readings()
                with threadpool_limits(1):  # idle BLAS threads would count as work
                    result = bdsvd(store, **AS_AT_SCALE)
                driver, scheduler, on_workers = readings() - before
                print_row(
                    f"{result.n_samples:,} x {result.n_features:,}",
                    workers,
                    result.passes,
                    *map(byte_size, [*driver[:2], scheduler[1]]),
                    *(f"{process[2]:.1f}" for process in (driver, scheduler, on_workers)),
                )


def latency(stores: list[Path], repeats: int) -> None:
    """Time opening and analysing a store in a bucket, with and without the delay."""
    print_header("Chunks", "Where", "No delay", f"{DELAY * 1000:.0f} ms a request", "Ratio")
    with elsewhere(serve_s3) as url:
        for bucket in ("fast", "slow"):
            options = upload(url, bucket, stores)

        def seconds(address: str) -> float:
            return best_of(repeats, lambda: bdsvd(read(address, storage_options=options)))[0]

        with elsewhere(serve_cluster, 2) as scheduler:
            for where in ("threads", "2 workers"):
                with nullcontext() if where == "threads" else Client(scheduler):
                    for store in stores:
                        fast, slow = (seconds(f"s3://{b}/{store.name}") for b in ("fast", "slow"))
                        chunks = "{:,} x {:,}".format(*zarr.open_array(store, mode="r").chunks)
                        times = f"{fast:.1f} s", f"{slow:.1f} s"
                        print_row(chunks, where, *times, f"{slow / fast:.2f}")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--scratch", type=Path, help="keep the matrices here, and use them again")
    parser.add_argument("--quick", action="store_true", help="1,000 genes, and 1 or 8 workers")
    parser.add_argument("--only", choices=["traffic", "latency"])
    arguments = parser.parse_args()
    no_aws_account()
    p = 1000 if arguments.quick else 3923
    print(hardware(), end="\n\n")
    with tempfile.TemporaryDirectory() as temporary:
        folder = arguments.scratch or Path(temporary)
        folder.mkdir(parents=True, exist_ok=True)
        if arguments.only != "latency":
            stores = [real_store(folder, n, p, (5000, min(p, 2000))) for n in (50_000, 200_000)]
            traffic(stores, [1, 8] if arguments.quick else [1, 2, 4, 8])
            print()
        if arguments.only != "traffic":
            chunkings = (1000, p), (500, 1000)
            latency([real_store(folder, 50_000, p, chunks) for chunks in chunkings], repeats=2)


if __name__ == "__main__":
    main()
