"""Speed and memory with real correlations: ``python -m benchmarks.tall_real DIR [CASE ...]``.

Run it on an idle machine. It takes about ten minutes on two cores, and 25 GB of disk.
"""

from __future__ import annotations

import argparse
import tempfile
from pathlib import Path

import numpy as np

from bdsvd_dask import Result
from bdsvd_dask.base.wording import byte_size
from benchmarks import harness, real, workloads
from benchmarks.accuracy import module_labels
from benchmarks.known_sets import f_score, sets_of

_PEERS = {"compressed": "Dask's `svd_compressed`", "pca": "dask-ml's `PCA`"}


def measure(name: str, store: Path, limit: str, peers: bool = False) -> Result:
    reading = min(harness.in_fresh_process(workloads.read_once, str(store))[0] for _ in range(2))

    def row(work: str, seconds: float, peak: int, passes: object = "") -> None:
        ratio = f"{seconds / reading:.1f}"
        harness.print_row(
            work, f"{seconds:.1f} s", f"{reading:.1f} s", ratio, byte_size(peak), passes
        )

    usage, result = harness.timed_detect(store, "--memory-limit", limit)
    work = f"{name}, {result.n_samples:,} x {result.n_features:,}, limit {limit}"
    row(work, usage.seconds, usage.peak_bytes, result.passes)
    for tool, label in _PEERS.items() if peers else ():
        row(f"the same, {label}", *harness.in_fresh_process(workloads.peer_svd, str(store), tool))
    return result


def leukaemia(data: Path, scratch: Path) -> None:
    X = np.load(data / real.LEUKAEMIA)["X"]
    store = real.resampled_store(scratch / "leukaemia-40000.zarr", X, 40_000, (2000, 2500))
    measure("Leukaemia", store, "500MB", peers=True)


def ecoli(_: Path, scratch: Path) -> None:
    study = real.shipped_ecoli()
    store = real.resampled_store(scratch / "ecoli-200000.zarr", study.X, 200_000, (5000, 2000))
    result = measure(study.name, store, "1GB", peers=True)
    score = f_score(sets_of(result.modules), study.known["regulons"], result.n_features)
    harness.print_row(f"its F against regulons is {score:.3f}", *[""] * 5)
    other = harness.timed_detect(store, "--random-state", 1)[1]
    agreement = harness.ari(module_labels(result), module_labels(other))
    harness.print_row(f"another seed agrees at an ARI of {agreement:.3f}", *[""] * 5)


def biobank(data: Path, scratch: Path) -> None:
    for n in (50_000, 200_000):
        path = scratch / f"biobank-{n}.zarr"
        measure(
            "Biobank", real.resampled_store(path, real.many_genes(data), n, (2000, 2500)), "8GB"
        )


def wide(data: Path, scratch: Path) -> None:
    X = np.tile(real.many_genes(data), 3)[:, :60_000]
    rng = np.random.default_rng(0)
    for part in np.array_split(X, 3, axis=1):  # so that no gene is a copy of another
        part[:] = rng.permutation(part)
    store = real.resampled_store(scratch / "wide-1000.zarr", X, 1000, (1000, 2500))
    measure("Wide", store, "8GB")


CASES = {case.__name__: case for case in (leukaemia, ecoli, biobank, wide)}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path, help="the folder of the real data sets")
    parser.add_argument("cases", nargs="*", metavar="CASE", help=f"any of {', '.join(CASES)}")
    parser.add_argument("--scratch", type=Path, help="a folder in which to keep the stores")
    arguments = parser.parse_args()
    if unknown := set(arguments.cases) - set(CASES):
        parser.error(f"unknown cases: {', '.join(unknown)}")
    print(f"{harness.hardware()}\n")
    harness.print_header("Work", "Time", "Reading once", "Ratio", "Peak", "Passes")
    with tempfile.TemporaryDirectory() as temporary:
        for name in arguments.cases or CASES:
            CASES[name](arguments.data, arguments.scratch or Path(temporary))


if __name__ == "__main__":
    main()
