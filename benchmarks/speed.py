"""Speed and memory on planted blocks: ``python -m benchmarks.speed [--quick] [CASE ...]``.

Run it on an idle machine. The full sizes take about half an hour on two cores, and 40 GB of disk.
"""

from __future__ import annotations

import argparse
import shutil
import tempfile
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from bdsvd_dask.base.wording import byte_size
from bdsvd_dask.study import simulate
from benchmarks import harness, peeling, workloads
from benchmarks.harness import detect, in_fresh_process, simulated_store


@dataclass(frozen=True)
class Setting:
    quick: bool
    scratch: Path
    data: Path | None

    def size(self, full: int, divisor: int = 10) -> int:
        return full // divisor if self.quick else full


def report(
    work: str, baseline: str, reference: float, seconds: float, peak: int = 0,
    accuracy: float | None = None, passes: int | str = "",
) -> None:  # fmt: skip
    harness.print_row(
        work,
        f"{seconds:.3g} s",
        f"{baseline}: {reference:,.{0 if reference > 100 else 2}f} s",
        f"{seconds / reference:.2f}",
        byte_size(peak) if peak else "",
        "" if accuracy is None else f"{accuracy:.3f}",
        passes,
    )


def small(setting: Setting) -> None:
    shape = 500, setting.size(5000, 5)
    matrix, name = ("c", *shape, "float64"), f"design c, {shape[0]} x {shape[1]:,}"
    (svd, _), _ = in_fresh_process(workloads.in_memory, "svd", *matrix)
    for tool, label in (
        ("verified", f"{name}, verified"),
        ("published", "the same, published"),
        ("ward", "the same, scikit-learn's FeatureAgglomeration"),
    ):
        (seconds, accuracy), peak = in_fresh_process(workloads.in_memory, tool, *matrix)
        report(label, "thin SVD", svd, seconds, peak, accuracy)
    if harness.has_wgcna():
        X, truth = simulate("c", *shape)
        X.tofile(path := setting.scratch / "matrix.bin")
        usage = harness.watch(["Rscript", Path(__file__).with_name("wgcna.R"), path, *shape])
        seconds, *labels = usage.output.splitlines()[-1].split()
        accuracy = harness.ari(truth, labels)
        report("the same, WGCNA", "thin SVD", svd, float(seconds), usage.peak_bytes, accuracy)


def tall(setting: Setting) -> None:
    n, p = setting.size(200_000, 4), setting.size(4000, 4)
    limit, chunks = ("--memory-limit", "1GB"), (2000, p)
    with simulated_store(setting.scratch, "modules", (n, p), chunks, n_blocks=25) as store:
        baseline, _ = in_fresh_process(workloads.read_and_gram, str(store[0]), n)
        run = detect(*store, *limit)
        report(f"{n:,} x {p:,}, limit 1 GB", "read and X'X", baseline, *run)
        one, two = _best_by_workers(
            lambda count: detect(*store, "--memory-limit", "2GB", "--workers", count)
        )
        report("the same, two workers, limit 2 GB", "one worker", one.seconds, *two)
        alone, both = _best_by_workers(
            lambda count: in_fresh_process(workloads.on_a_running_cluster, str(store[0]), count)[0]
        )
        report("the same, on a cluster that is already running", "one worker", alone, both)
        alone, both = _best_by_workers(
            lambda count: in_fresh_process(workloads.read_in_processes, str(store[0]), count)[0]
        )
        report("only reading it, in two plain processes", "one process", alone, both)
    with simulated_store(setting.scratch, "modules", (n // 10, p), chunks, n_blocks=25) as store:
        tenth = detect(*store, *limit)
        baseline_name = f"{n // 10:,} rows ({byte_size(tenth.peak_bytes)})"
        report("ten times the rows", baseline_name, tenth.seconds, *run)


def huge(setting: Setting) -> None:
    n, p = setting.size(500_000), setting.size(20_000)
    roomy = shutil.disk_usage(setting.scratch).free > 1.2 * n * p * 4
    options = {"n_blocks": 25, "dtype": np.float32 if roomy else np.int16}
    with simulated_store(setting.scratch, "modules", (n, p), (500, p), **options) as store:
        baseline, _ = in_fresh_process(workloads.read_and_gram, str(store[0]), n // 25)
        work = f"{n:,} x {p:,} {np.dtype(options['dtype'])}, limit 8 GB"
        name = f"read and X'X, from {n // 25:,} rows"
        report(work, name, baseline, *detect(*store, "--memory-limit", "8GB"))


def wide(setting: Setting) -> None:
    n, p, limit = 1000, setting.size(200_000), ("--memory-limit", "2GB")
    with simulated_store(setting.scratch, "modules", (n, p), (n, 5000), n_blocks=25) as store:
        seconds, _ = in_fresh_process(workloads.gram_in_tiles, str(store[0]), 5)
        baseline = "X'X in tiles, from a fifth of them", seconds
        report(f"{n:,} x {p:,}, limit 2 GB", *baseline, *detect(*store, *limit))
        unchecked = detect(*store, *limit, "--no-check-pairs")
        report("the same, --no-check-pairs", *baseline, *unchecked)


def workers(setting: Setting) -> None:
    """Time a job that is long enough for start-up not to decide the ratio."""
    n, p, limit = 1000, setting.size(200_000), ("--memory-limit", "4GB")
    with simulated_store(setting.scratch, "modules", (n, p), (n, 5000), n_blocks=25) as store:
        one, two = (detect(*store, *limit, "--workers", count) for count in (1, 2))
        report(f"{n:,} x {p:,}, two workers, limit 4 GB", "one worker", one.seconds, *two)


def noise(setting: Setting) -> None:
    shape = 1000, setting.size(20_000, 4)
    (planted, _), _ = in_fresh_process(workloads.in_memory, "verified", "c", *shape, "float32")
    (seconds, accuracy), peak = in_fresh_process(
        workloads.in_memory, "verified", "a", *shape, "float32"
    )
    report(f"noise, {shape[0]:,} x {shape[1]:,}", "design c", planted, seconds, peak, accuracy)


def peel(setting: Setting) -> None:
    path = setting.data and setting.data / "leukemia_128x12625.npz"
    if path and path.exists():
        name, X = "leukaemia", np.load(path)["X"]
    else:
        name, X = "simulated modules", simulate("modules", 64, 12_625, dtype=np.float32)[0]
    X = X[:, : setting.size(12_625, 5)]
    seconds, splits, baselines = peeling.measure(X)
    work = f"{name}, {len(X)} x {X.shape[1]:,}, published: {splits:,} splits"
    for search, baseline in baselines.items():
        search += f", from {peeling.COMPARED} splits ({baseline.different} differ)"
        report(work, search, baseline.seconds, seconds)


def matvec(setting: Setting) -> None:
    p = setting.size(2000, 4)
    for n, method in ((10_000, "verified"), (10_000, "published"), (100_000, "verified")):
        if setting.quick and n > 10_000:
            continue
        with simulated_store(setting.scratch, "c", (n, p), (500, p)) as store:
            options = "--method", method, "--search", "fast"
            gram = detect(*store, *options, "--strategy", "gram")
            # Less than 10,000 rows take, but room for the sample of the taller matrix.
            limit = p * (40_000 if n == 10_000 else 120_000)
            run = detect(*store, *options, "--strategy", "matvec", "--memory-limit", limit)
            work = f"design c, {n:,} x {p:,}, {method}, matvec, limit {byte_size(limit)}"
            report(work, "gram", gram.seconds, *run)


def _best_by_workers(run: Callable[[int], Any]) -> tuple[Any, Any]:
    """Return the quickest of three runs on one worker and on two, taken in turns against drift."""
    one, two = zip(*((run(1), run(2)) for _ in range(3)), strict=True)
    return min(one), min(two)


CASES: dict[str, Callable[[Setting], None]] = {
    case.__name__: case for case in (small, tall, huge, wide, workers, noise, peel, matvec)
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", nargs="*", metavar="CASE", help=f"any of {', '.join(CASES)}")
    parser.add_argument("--quick", action="store_true", help="small sizes")
    parser.add_argument("--scratch", help="the folder for the test stores")
    parser.add_argument("--data", type=Path, help="a folder with leukemia_128x12625.npz")
    arguments = parser.parse_args()
    if unknown := set(arguments.cases) - set(CASES):
        parser.error(f"unknown cases: {', '.join(unknown)}")
    print(f"{harness.hardware()}\n")
    harness.print_header("Work", "Time", "Baseline", "Ratio", "Peak", "ARI", "Passes")
    with tempfile.TemporaryDirectory(dir=arguments.scratch) as scratch:
        for name in arguments.cases or CASES:
            CASES[name](Setting(arguments.quick, Path(scratch), arguments.data))


if __name__ == "__main__":
    main()
