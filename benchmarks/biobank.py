"""A biobank of raw counts, out of core: ``python -m benchmarks.biobank DIR [CASE ...]``.

DIR holds ``human/tcga_hnsc.npz``. Run it on an idle machine, or go by the processor times. Drawing
100,000 samples takes eight minutes and 3.5 GB of disk, so keep them with ``--scratch``.
"""

from __future__ import annotations

import argparse
import resource
import tempfile
import time
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import zarr
from scipy.special import ndtr, ndtri
from scipy.stats import rankdata

from bdsvd_dask import load
from bdsvd_dask.base.wording import byte_size
from benchmarks import harness, real, workloads
from benchmarks.accuracy import module_labels
from benchmarks.cluster_check import elsewhere, no_aws_account, serve_s3, upload
from benchmarks.known_sets import f_score, sets_of

CHUNKS = 2000, 2500
_SIZE, _FACTORS = 8, 60
_USUAL, _WEAK = (0.15, 0.5), (0.02, 0.2)


def biobank(
    counts: np.ndarray,
    n: int,
    strengths: tuple[float, float] = _USUAL,
    seed: int = 0,
    modules: int = 0,
) -> tuple[Iterator[np.ndarray], np.ndarray]:
    """Return slabs of n samples of bulk counts, and each gene's small module or -1.

    Genes have the distributions, the depths and the broad correlations of the real `counts`. What
    60 components leave is independent, but for modules of 8 well-expressed genes, in which it
    correlates at a range of `strengths`. Fewer samples are the first rows of more.
    """
    rng, (m, p) = np.random.default_rng(seed), counts.shape
    modules = modules or 10 * max(p // 1000, 5)
    depth = counts.sum(axis=1) / counts.sum(axis=1).mean()
    rates = (counts / depth[:, None]).astype("f4")
    normal = ndtri((rankdata(rates + rng.random((m, p), "f4") / 100, axis=0) - 0.5) / m)
    _, values, vectors = np.linalg.svd(normal / np.linalg.norm(normal, axis=0), full_matrices=False)
    loadings = (values[:_FACTORS, None] * vectors[:_FACTORS]).astype("f4")
    rest, quantiles = np.sqrt(1 - (loadings**2).sum(axis=0)), np.sort(rates, axis=0)
    truth, expressed = np.full(p, -1), np.flatnonzero(np.median(rates, axis=0) > 50)
    truth[rng.choice(expressed, modules * _SIZE, replace=False)] = np.arange(modules).repeat(_SIZE)
    inside = np.flatnonzero(truth >= 0)
    r = np.linspace(*strengths, modules, dtype="f4")[truth[inside]]

    def slab(height: int) -> np.ndarray:
        own = rng.standard_normal((height, p), "f4")
        shared = rng.standard_normal((height, modules), "f4")[:, truth[inside]]
        own[:, inside] = np.sqrt(1 - r) * own[:, inside] + np.sqrt(r) * shared
        broad = rng.standard_normal((height, _FACTORS), "f4") @ loadings
        place = ndtr(broad + own * rest) * (m - 1)
        low = np.minimum(place.astype("i4"), m - 2)
        below, above = (np.take_along_axis(quantiles, low + step, axis=0) for step in (0, 1))
        means = (below + (place - low) * (above - below)) * rng.choice(depth, (height, 1))
        return rng.poisson(means).astype("i4")

    return (slab(min(CHUNKS[0], n - top)) for top in range(0, n, CHUNKS[0])), truth


def skewed(counts: np.ndarray, n: int) -> Iterator[np.ndarray]:
    """Yield slabs with the correlations of the counts' logs, and every third column lognormal."""
    for slab in real.resampled(np.log1p(counts), n, CHUNKS[0]):
        slab[:, ::3] = np.exp(slab[:, ::3] - 8)
        yield slab


def stored(path: Path, slabs: Iterable[np.ndarray], shape: tuple[int, int], dtype: str) -> Path:
    """Write Zarr with default compression, unless that was done before."""
    if not path.exists():
        draft = path.with_name(f"draft-{path.name}")
        array = zarr.create_array(draft, shape=shape, chunks=CHUNKS, dtype=dtype, overwrite=True)
        for top, slab in zip(range(0, shape[0], CHUNKS[0]), slabs, strict=True):
            array[top : top + len(slab)] = slab
        draft.rename(path)
    return path


class Bench:
    """The rows of the table, for one folder of stores."""

    def __init__(self, counts: np.ndarray, folder: Path, samples: int) -> None:
        self.counts, self.folder, self.samples = counts, folder, samples
        self.truth, self._readings = biobank(counts, 0)[1], {}

    def store(self, n: int) -> Path:
        path, shape = self.folder / f"biobank-{n}.zarr", (n, self.counts.shape[1])
        return path if path.exists() else stored(path, biobank(self.counts, n)[0], shape, "i4")

    def row(self, work: str, store: Path, *flags: Any, source: str | None = None) -> None:
        if store not in self._readings:
            self._readings[store] = harness.in_fresh_process(
                workloads.read_once_with_processor, str(store)
            )[0]
        with tempfile.TemporaryDirectory() as out:
            words = [source or store, "-o", out, "--no-report", "--memory-limit", "2GB", *flags]
            before, started = _processor_seconds(), time.perf_counter()
            (planned, opened), peak = harness.in_fresh_process(
                workloads.counted_detect, *map(str, words)
            )
            spent = time.perf_counter() - started, _processor_seconds() - before
            result = load(out)
        chunks = zarr.open_array(store, mode="r").nchunks
        found, known = (
            sets_of(result.modules),
            [np.flatnonzero(self.truth == k) for k in range(self.truth.max() + 1)],
        )
        # The weakest quarter of the modules shows whether more samples find more.
        scores = (
            f_score(found, sets, len(self.truth)) for sets in (known, known[: len(known) // 4])
        )
        harness.print_row(
            f"{work}, {result.n_samples:,} x {result.n_features:,}",
            *(
                f"{a:.0f} s, {a / b:.1f} x"
                for a, b in zip(spent, self._readings[store], strict=True)
            ),
            byte_size(peak),
            planned,
            result.passes,
            "" if "--workers" in flags else f"{opened / chunks:.2f}",
            *(f"{score:.3f}" if "biobank" in store.name else "" for score in scores),
        )

    def plain(self) -> None:
        self.row("Counts", self.store(self.samples), "--counts")

    def covariates(self) -> None:
        values = np.random.default_rng(1).normal(size=(self.samples, 10))
        table = pd.DataFrame(values).add_prefix("covariate").rename_axis("sample")
        table.to_csv(path := self.folder / "covariates.csv")
        flags = "--counts", "--covariates", path, "--scores"
        self.row("Ten covariates, and scores", self.store(self.samples), *flags)

    def cpm(self) -> None:
        self.row("log-CPM", self.store(self.samples), "--transform", "log-cpm")

    def lognormal(self) -> None:
        n, path = self.samples, self.folder / f"skewed-{self.samples}.zarr"
        self.row(
            "A third lognormal", stored(path, skewed(self.counts, n), (n, len(self.truth)), "f4")
        )

    def growth(self) -> None:
        for n in (20_000, 200_000):
            self.row("Counts", self.store(n), "--counts")

    def weak(self) -> None:
        for n in (20_000, 200_000):
            path, shape = self.folder / f"weak-biobank-{n}.zarr", (n, len(self.truth))
            store = stored(path, biobank(self.counts, n, _WEAK)[0], shape, "i4")
            self.row("Modules that correlate at 0.02 to 0.2", store, "--counts")

    def seeds(self) -> None:
        flags = self.store(self.samples), "--counts", "--memory-limit", "2GB", "--random-state"
        first, second = (module_labels(harness.timed_detect(*flags, seed)[1]) for seed in (0, 1))
        planted = self.truth >= 0
        harness.print_row(
            f"Two seeds agree at an ARI of {harness.ari(first, second):.2f}, and of "
            f"{harness.ari(first[planted], second[planted]):.2f} among the planted genes"
        )

    def workers(self) -> None:
        for count in (1, 2):
            self.row(f"--workers {count}", self.store(self.samples), "--counts", "--workers", count)

    def s3(self) -> None:
        store = self.store(self.samples)
        with elsewhere(serve_s3) as url:
            options = [f"--storage-option={k}={v}" for k, v in upload(url, "fast", [store]).items()]
            flags = "--counts", "--workers", 2, *options
            self.row("From S3, two workers", store, *flags, source=f"s3://fast/{store.name}")


def _processor_seconds() -> float:
    usage = resource.getrusage(resource.RUSAGE_CHILDREN)
    return usage.ru_utime + usage.ru_stime


CASES = "plain", "covariates", "cpm", "lognormal", "growth", "weak", "seeds", "workers", "s3"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path, help="the folder of the real data sets")
    parser.add_argument("cases", nargs="*", metavar="CASE", help=f"any of {', '.join(CASES)}")
    parser.add_argument("--samples", type=int, default=100_000)
    parser.add_argument("--thin", type=int, default=1, help="keep one gene in so many")
    parser.add_argument("--scratch", type=Path, help="a folder in which to keep the stores")
    arguments = parser.parse_intermixed_args()
    if unknown := set(arguments.cases) - set(CASES):
        parser.error(f"unknown cases: {', '.join(unknown)}")
    no_aws_account()
    print(f"{harness.hardware()}\n")
    harness.print_header(
        *("Work", "Time, and times one reading", "Processor time, likewise", "Peak"),
        *("Passes planned", "of the fit", "seen in all", "F", "F of the weakest quarter"),
    )
    counts = np.load(arguments.data / "human" / "tcga_hnsc.npz")["X"][:, :: arguments.thin]
    with tempfile.TemporaryDirectory() as temporary:
        folder = (arguments.scratch or Path(temporary)).resolve()
        folder = folder if arguments.thin == 1 else folder / f"one-in-{arguments.thin}"
        folder.mkdir(parents=True, exist_ok=True)
        bench = Bench(counts, folder, arguments.samples)
        for name in arguments.cases or CASES:
            getattr(bench, name)()


if __name__ == "__main__":
    main()
