"""Consensus modules, beside separate runs and WGCNA: ``python -m benchmarks.cohorts DIR``.

WGCNA needs R with that package, and is left out without it.
"""

from __future__ import annotations

import argparse
import subprocess
import tempfile
import time
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from sklearn.metrics import adjusted_rand_score as ari

from bdsvd_dask import analysis, bdsvd, consensus
from benchmarks import harness, real
from benchmarks.known_sets import coverage, f_score, sets_of

SEEDS, POWERS = 20, (3, 6, 12)
_TALL = 40_000, 100_000


def planted(seed: int, size: int = 20) -> tuple[list[np.ndarray], np.ndarray]:
    """Return 1,000 and 200 samples of ten modules, of which the second cohort lacks three."""
    rng, truth = np.random.default_rng(seed), np.arange(10).repeat(size)
    cohorts = []
    for n, loadings in ((1000, 0.7), (200, 0.7 * (truth < 7))):
        noise = np.sqrt(1 - loadings**2) * rng.normal(size=(n, len(truth)))
        cohorts.append(loadings * rng.normal(size=(n, 10))[:, truth] + noise)
    return [cohorts[0], 3 * cohorts[1] + 5], np.where(truth < 7, truth, -1)


def recovery(seed: int) -> tuple[float, bool]:
    """Return the consensus's ARI, and whether `differential` names just the three others."""
    cohorts, truth = planted(seed)
    first = bdsvd(cohorts[0])
    table = analysis.differential(first, np.vstack(cohorts), np.arange(1200) < 1000)
    named = np.isin(first.modules, table.query("q_value < 0.05")["module"])
    return ari(truth, consensus(cohorts).modules), bool((named == (truth < 0)).all())


def by_project(X: np.ndarray, projects: np.ndarray) -> list[np.ndarray]:
    """Deal whole projects, from the largest down, to whichever of two cohorts is smaller."""
    second, sizes = np.zeros(len(X), bool), [0, 0]
    counts = pd.Series(projects).value_counts().sort_index()
    for project, count in counts.sort_values(ascending=False, kind="stable").items():
        second[projects == project] = side = sizes[1] < sizes[0]
        sizes[side] += count
    return [X[~second], X[second]]


def wgcna(cohorts: Sequence[np.ndarray]) -> Iterator[tuple[int, float, np.ndarray]]:
    """Yield each power with its seconds and its modules."""
    with tempfile.TemporaryDirectory() as folder:
        paths = [Path(folder) / f"{number}.bin" for number in range(len(cohorts))]
        for X, path in zip(cohorts, paths, strict=True):
            np.ascontiguousarray(X, np.float64).tofile(path)
        script, p = Path(__file__).with_name("wgcna_consensus.R"), cohorts[0].shape[1]
        for power in POWERS:
            command = ["Rscript", script, str(p), str(power), *paths]
            output = subprocess.run(command, capture_output=True, text=True, check=True).stdout
            seconds, *modules = output.splitlines()[-1].split()
            yield power, float(seconds), np.array(modules, int) - 1


def timed(work: Callable[[], Any]) -> np.ndarray:
    """Return the least processor time and wall time of two calls."""
    times = []
    for _ in range(2):
        started = np.array([time.process_time(), time.perf_counter()])
        work()
        times.append([time.process_time(), time.perf_counter()] - started)
    return np.min(times, axis=0)


def print_times(name: str, cohorts: Sequence[Any], **options: Any) -> None:
    apart = timed(lambda: [bdsvd(X, **options) for X in cohorts])
    together = timed(lambda: consensus(cohorts, **options))
    seconds = (f"{cpu:.2f} s ({wall:.2f} s)" for cpu, wall in (apart, together))
    harness.print_row(name, *seconds, "{:.2f} ({:.2f})".format(*together / apart))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path, help="the folder of the real data sets")
    parser.add_argument("--scratch", type=Path, help="also time tall stores, 2 GB, kept here")
    parser.add_argument("--no-wgcna", action="store_true")
    arguments = parser.parse_args()
    scores, named = zip(*map(recovery, range(SEEDS)), strict=True)
    print(
        f"Planted, {SEEDS} seeds: ARI {min(scores):.3f} or more; just the three in {sum(named)}.\n"
    )

    study = real.bacterium(arguments.data / "biology", "mtb", "M. tuberculosis")
    cohorts = by_project(study.X, np.load(arguments.data / "biology" / "mtb.npz")["project"])
    harness.print_header("Processor (wall) time", "Separate runs", "Consensus", "Ratio")
    print_times("Planted, 200 variables", planted(0)[0])
    print_times("Planted, 5,000 variables", planted(0, size=500)[0])
    print_times(study.name, cohorts)
    if arguments.scratch:
        stores = [
            real.resampled_store(arguments.scratch / f"mtb-{n}.zarr", X, n, (2500, X.shape[1]))
            for X, n in zip(cohorts, _TALL, strict=True)
        ]
        print_times("The same, 140,000 samples, in 1 GB", stores, memory_limit="1GB")

    def print_scores(tool: str, seconds: float, modules: np.ndarray) -> None:
        found, p = sets_of(modules), len(modules)
        cells = (f"{f_score(found, known, p):.3f}" for known in study.known.values())
        harness.print_row(tool, *cells, f"{coverage(found, p):.0%}", f"{seconds:.1f} s")

    print()
    harness.print_header(f"{study.name}, by project", *study.known, "In a module", "Wall time")
    seconds, result = harness.best_of(1, lambda: consensus(cohorts))
    print_scores("consensus", seconds, result.modules)
    if not arguments.no_wgcna and harness.has_wgcna():
        for power, seconds, modules in wgcna(cohorts):
            print_scores(f"blockwiseConsensusModules, power {power}", seconds, modules)


if __name__ == "__main__":
    main()
