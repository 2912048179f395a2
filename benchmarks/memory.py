"""The plan beside the peak, for each way of holding data: ``python -m benchmarks.memory``.

The fixed cost is the peak of the same command on a small matrix of the same kind. Other work on
the machine does not disturb this benchmark.
"""

from __future__ import annotations

import argparse
import re
import sys
import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

import numpy as np
import zarr
from dask.utils import parse_bytes

from bdsvd_dask.base.wording import byte_size
from benchmarks import harness, real
from benchmarks.cells import stored_cells

Maker = Callable[[Path, int, int], Path]


def values(folder: Path, n: int, p: int) -> Path:
    """Return normal samples with the correlations of E. coli's genes, shuffled anew if repeated."""
    X, rng = np.load(real.ECOLI)["X"], np.random.default_rng(0)
    X = np.hstack([rng.permutation(X) for _ in range(-(-p // X.shape[1]))])[:, :p]
    return real.resampled_store(folder / f"values-{n}x{p}.zarr", X, n, (min(n, 1000), min(p, 2000)))


def counts(folder: Path, n: int, p: int) -> Path:
    if not (path := folder / f"counts-{n}x{p}.zarr").exists():
        logs = zarr.open_array(values(folder, n, p), mode="r")
        drawn = np.random.default_rng(0).poisson(np.exp(logs[:] / 2)).astype(np.int32)
        zarr.create_array(path, data=drawn, chunks=logs.chunks)
    return path


def cells(folder: Path, n: int, p: int) -> Path:
    return stored_cells(folder, n, p, ".h5ad")[0]


class Case(NamedTuple):
    make: Maker
    shape: tuple[int, int]
    limit: str
    flags: str = ""
    cohorts: int = 1


CASES = {
    "wide": Case(values, (300, 20_000), "500MB"),
    "gram": Case(values, (20_000, 2000), "400MB"),
    "chunks": Case(values, (12_000, 4000), "200MB", "--strategy matvec"),
    "sample": Case(values, (40_000, 4000), "600MB", "--strategy matvec"),
    "sample-on-disk": Case(values, (40_000, 4000), "250MB", "--strategy matvec"),
    "ranks": Case(values, (20_000, 2000), "150MB", "--correlation spearman"),
    "counts": Case(counts, (40_000, 4000), "250MB", "--counts --strategy matvec"),
    "sparse": Case(cells, (30_000, 10_000), "500MB", "--counts --scores"),
    "sparse-on-disk": Case(cells, (30_000, 10_000), "150MB", "--counts"),
    "sparse-consensus": Case(cells, (30_000, 10_000), "300MB", "--counts", cohorts=3),
}
#: Large enough to load all that a run of its kind loads, such as Numba.
_SMALL = {values: (200, 200), counts: (2200, 4000), cells: (900, 5000)}


def run(case: Case, path: Path, *more: str) -> harness.Usage:
    with tempfile.TemporaryDirectory() as folder:
        inputs = [Path(folder, f"cohort{k}{path.suffix}") for k in range(case.cohorts)]
        for link in inputs:
            link.symlink_to(path)
        command = "detect" if case.cohorts == 1 else "consensus"
        words = [command, *inputs, "-o", Path(folder, "out"), "--no-report", *case.flags.split()]
        return harness.watch(
            [sys.executable, "-m", "bdsvd_dask", *words, "--memory-limit", case.limit, *more]
        )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", nargs="*", metavar="CASE", help=f"any of {', '.join(CASES)}")
    parser.add_argument("--scratch", type=Path, help="a folder in which to keep the stores")
    arguments = parser.parse_args()
    if unknown := set(arguments.cases) - set(CASES):
        parser.error(f"unknown cases: {', '.join(unknown)}")
    harness.print_header(
        "Case", "Matrix", "Limit", "Plan", "Fixed cost", "Peak beyond it", "Over the plan"
    )
    with tempfile.TemporaryDirectory() as temporary:
        folder = (arguments.scratch or Path(temporary)).resolve()
        for name in arguments.cases or CASES:
            case = CASES[name]
            path, small = (case.make(folder, *shape) for shape in (case.shape, _SMALL[case.make]))
            plan = re.findall(r"memory +about (.*) of", run(case, path, "--dry-run").output)[0]
            fixed, peak = (run(case, data, "--quiet").peak_bytes for data in (small, path))
            sizes = byte_size(fixed), byte_size(peak - fixed)
            ratio = f"{(peak - fixed) / parse_bytes(plan):.2f}"
            harness.print_row(
                name, "{:,} x {:,}".format(*case.shape), case.limit, plan, *sizes, ratio
            )


if __name__ == "__main__":
    main()
