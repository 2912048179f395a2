"""The plan beside the peak, for each command and analysis: ``python -m benchmarks.memory``.

The last column should stay under the fixed cost that the manual states. Most of that cost shows in
the small run: the same case on a small matrix of the same kind. Only a search has a plan, and some
tasks take no limit. Other work on the machine does not disturb this benchmark.
"""

from __future__ import annotations

import argparse
import re
import sys
import tempfile
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import zarr
from dask.utils import parse_bytes

from bdsvd_dask import Result, analysis, bdsvd, load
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


def trait_tests(result: Result, X: str, **limit: str) -> Any:
    """Test 50 scores of 100,000 cells, with their donors as a covariate."""
    rng, n = np.random.default_rng(0), 100_000 if result.n_samples > 1000 else 1000
    table = pd.DataFrame({"dose": rng.random(n), "type": rng.choice(list("abcde"), n)})
    donors = pd.DataFrame({"donor": [f"d{k % 300}" for k in range(n)]})
    return analysis.trait_associations(rng.normal(size=(n, 50)), table, covariates=donors)


def labels(result: Result, count: int) -> list[str]:
    return [f"g{k % count}" for k in range(result.n_samples)]


#: Each is given a result, its data, and the limit if the case has one.
ANALYSES: dict[str, Callable[..., Any]] = {
    "module_scores": analysis.module_scores,
    "program_scores": analysis.program_scores,
    "programs": lambda result, _: result.programs(min(50, result.n_features // 100)),
    "stability": partial(analysis.stability, n_resamples=2),
    "preservation": partial(analysis.preservation, n_permutations=20),
    "differential": lambda r, X, **limit: analysis.differential(r, X, labels(r, 2), **limit),
    "network": analysis.network,
    "pseudobulk": lambda r, X, **limit: analysis.pseudobulk(X, labels(r, 3000), **limit),
    "trait_associations": trait_tests,
}


class Case(NamedTuple):
    make: Maker
    shape: tuple[int, int]
    limit: str
    #: A command line, in which X is the data and RESULT its fit; or one of `ANALYSES`.
    task: str = "detect X"


WIDE, TALL, CELLS = (values, (300, 30_000)), (values, (20_000, 4000)), (cells, (30_000, 10_000))
CASES = {
    "wide": Case(*WIDE, "200MB"),
    "tree-on-disk": Case(values, (2500, 16_000), "200MB"),
    "gram": Case(values, (20_000, 2000), "200MB"),
    "chunks": Case(values, (12_000, 4000), "200MB", "detect X --strategy matvec"),
    "sample": Case(values, (40_000, 4000), "600MB", "detect X --strategy matvec"),
    "sample-on-disk": Case(values, (40_000, 4000), "250MB", "detect X --strategy matvec"),
    "ranks": Case(values, (20_000, 2000), "150MB", "detect X --correlation spearman"),
    "counts": Case(counts, (40_000, 4000), "250MB", "detect X --counts --strategy matvec"),
    "sparse": Case(*CELLS, "500MB", "detect X --counts --scores"),
    "sparse-on-disk": Case(*CELLS, "150MB", "detect X --counts"),
    "consensus": Case(values, (300, 16_000), "200MB", "consensus X X X"),
    "sparse-consensus": Case(*CELLS, "300MB", "consensus X X X --counts"),
    "scores": Case(*TALL, "200MB", "module_scores"),
    "program-scores": Case(*TALL, "100MB", "program_scores"),
    "stability": Case(*WIDE, "250MB", "stability"),
    "preservation": Case(*WIDE, "150MB", "preservation"),
    "differential": Case(*TALL, "150MB", "differential"),
    "network": Case(*WIDE, "150MB", "network"),
    "pseudobulk": Case(*CELLS, "150MB", "pseudobulk"),
    "programs": Case(*WIDE, "", "programs"),
    "traits": Case(*TALL, "", "trait_associations"),
    "recut": Case(*WIDE, "", "recut RESULT --resolution 0.2"),
    "report": Case(*WIDE, "", "report RESULT"),
    "convert": Case(values, (40_000, 4000), "", "convert X"),
}
#: Large enough to load all that a run of its kind loads, such as Numba.
_SMALL = {values: (200, 200), counts: (2200, 4000), cells: (900, 5000)}
_OUTPUTS = {"convert": ["out.zarr"], "report": ["-o", "out.html"]}


def fitted(data: Path) -> Path:
    if not (path := data.with_suffix(".result.npz")).exists():
        bdsvd(data, counts=data.suffix == ".h5ad").save(path)
    return path


def analyse(name: str, result: str, data: str, limit: str) -> None:
    ANALYSES[name](load(result), data, **({"memory_limit": limit} if limit else {}))


def run(case: Case, data: Path, flag: str = "--quiet") -> harness.Usage:
    if case.task in ANALYSES:
        arguments = case.task, str(fitted(data)), str(data), case.limit
        script = f"from benchmarks.memory import analyse; analyse{arguments!r}"
        return harness.watch([sys.executable, "-W", "ignore", "-c", script])
    with tempfile.TemporaryDirectory() as folder:
        words: list[Any] = case.task.split()
        for place, word in enumerate(words):
            if word == "X":  # cohorts need names of their own
                words[place] = Path(folder, f"cohort{place}{data.suffix}")
                words[place].symlink_to(data)
            elif word == "RESULT":
                words[place] = fitted(data)
        *option, name = _OUTPUTS.get(words[0], ["-o", "out"])
        words += [*option, Path(folder, name), *["--memory-limit", case.limit] * bool(case.limit)]
        return harness.watch([sys.executable, "-m", "bdsvd_dask", *words, flag])


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", nargs="*", metavar="CASE", help=f"any of {', '.join(CASES)}")
    parser.add_argument("--scratch", type=Path, help="a folder in which to keep the stores")
    arguments = parser.parse_args()
    if unknown := set(arguments.cases) - set(CASES):
        parser.error(f"unknown cases: {', '.join(unknown)}")
    harness.print_header("Case", "Matrix", "Limit", "Plan", "Small run", "Peak", "Peak less limit")
    with tempfile.TemporaryDirectory() as temporary:
        folder = (arguments.scratch or Path(temporary)).resolve()
        for name in arguments.cases or CASES:
            case, plan = CASES[name], ""
            path, small = (case.make(folder, *shape) for shape in (case.shape, _SMALL[case.make]))
            if case.task.startswith(("detect", "consensus")):
                plan = re.findall(r"memory +about (.*?) of", run(case, path, "--dry-run").output)[0]
            fixed, peak = (run(case, data).peak_bytes for data in (small, path))
            beyond = byte_size(peak - parse_bytes(case.limit)) if case.limit else ""
            sizes = case.limit, plan, byte_size(fixed), byte_size(peak), beyond
            harness.print_row(name, "{:,} x {:,}".format(*case.shape), *sizes)


if __name__ == "__main__":
    main()
