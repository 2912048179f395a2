"""Modules against known gene sets, beside other tools: ``python -m benchmarks.biology DIR``.

Each peer is given its best setting for each column, chosen with the answers in view. WGCNA needs R
with that package, and Leiden needs ``pip install igraph``; a peer that is missing is left out.
"""

from __future__ import annotations

import argparse
import subprocess
import tempfile
import time
import warnings
from collections.abc import Callable, Iterator
from functools import partial
from importlib.util import find_spec
from pathlib import Path

import numpy as np
from scipy.cluster import hierarchy
from scipy.stats import zscore
from sklearn.decomposition import FastICA
from sklearn.neighbors import kneighbors_graph

from bdsvd_dask import bdsvd
from benchmarks import harness, real
from benchmarks.known_sets import SMALLEST, Sets, agreement, coverage, f_score, sets_of

#: Yields the sets that a tool finds with each of its settings.
Tool = Callable[[np.ndarray], Iterator[Sets]]


def ours(X: np.ndarray, resolution: str) -> Iterator[Sets]:
    yield sets_of(bdsvd(X, resolution=resolution).modules, 3)


def chance(X: np.ndarray, random: np.random.Generator) -> Iterator[Sets]:
    yield sets_of(random.permutation(bdsvd(X).modules), 3)


def wgcna(X: np.ndarray, settings: str) -> Iterator[Sets]:
    with tempfile.TemporaryDirectory() as folder:
        np.ascontiguousarray(X, np.float64).tofile(path := Path(folder) / "matrix.bin")
        script = Path(__file__).with_name("wgcna_grid.R")
        command = ["Rscript", script, path, *map(str, X.shape), settings]
        output = subprocess.run(command, capture_output=True, text=True, check=True).stdout
    for words in map(str.split, output.splitlines()):
        if len(words) == X.shape[1] + 2:
            yield sets_of(np.array(words[2:], int) - 1)


def ward(X: np.ndarray) -> Iterator[Sets]:
    tree = hierarchy.linkage(zscore(X).T, "ward")
    for count in (25, 50, 100, 200, 400, 800, 1600):
        yield sets_of(hierarchy.fcluster(tree, count, "maxclust"), 3)


def leiden(X: np.ndarray) -> Iterator[Sets]:
    import random

    import igraph

    neighbours = kneighbors_graph(zscore(X).T, 10).tocoo()
    graph = igraph.Graph(X.shape[1], np.column_stack([neighbours.row, neighbours.col])).simplify()
    for resolution in (1, 3, 10, 30, 60):
        igraph.set_random_number_generator(random.Random(0))
        yield sets_of(graph.community_leiden("modularity", resolution=resolution).membership, 3)


def ica(X: np.ndarray) -> Iterator[Sets]:
    for count in (25, 50, 100):
        if count < len(X):
            with warnings.catch_warnings(action="ignore"):  # the weakest components never settle
                sources = FastICA(count, random_state=0).fit_transform((X - X.mean(axis=0)).T)
            for cut in (2.5, 3, 4):
                yield [np.flatnonzero(column > cut) for column in np.abs(zscore(sources)).T]


def tools() -> dict[str, Tool]:
    found: dict[str, Tool] = {
        "bdsvd-dask": partial(ours, resolution="auto"),
        'the same, `resolution="broad"`': partial(ours, resolution="broad"),
        "Shuffled genes": partial(chance, random=np.random.default_rng(0)),
    }
    if harness.has_wgcna():
        found["WGCNA, defaults"] = partial(wgcna, settings="default")
        found["WGCNA, tuned"] = partial(wgcna, settings="grid")
    found["Ward, tuned"] = ward
    if find_spec("igraph"):
        found["Leiden, tuned"] = leiden
    return found | {"ICA, tuned": ica}


def measure(tool: Tool, study: real.Study) -> list[str]:
    """Return the best F for each kind of set, then more on the first kind's best setting."""
    (n, p), started = study.X.shape, time.perf_counter()
    answers = list(tool(study.X))
    seconds = time.perf_counter() - started
    scores = [[f_score(found, known, p) for found in answers] for known in study.known.values()]
    best, order = int(np.argmax(scores[0])), np.random.default_rng(0).permutation(n)
    halves = [list(tool(study.X[half])) for half in np.array_split(order, 2)]
    first, second, whole = (
        [one for one in found[min(best, len(found) - 1)] if len(one) >= SMALLEST]
        for found in (*halves, answers)
    )
    return [
        *(f"{max(column):.3f}" for column in scores),
        f"{coverage(whole, p):.0%}",
        f"{agreement(first, second, p):.2f}",
        f"{seconds:.1f} s",
    ]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path, help="the folder of the real data sets")
    parser.add_argument("--tools", nargs="+", default=[""], help="only those that begin so")
    arguments = parser.parse_args()
    chosen = {k: tool for k, tool in tools().items() if k.startswith(tuple(arguments.tools))}
    for study in (
        real.shipped_ecoli(),
        real.bacterium(arguments.data / "biology", "mtb", "M. tuberculosis"),
        real.leukaemia(arguments.data),
    ):
        print()
        harness.print_header(
            study.name, *study.known, "In a module", "Halves agree", "All settings"
        )
        for name, tool in chosen.items():
            harness.print_row(name, *measure(tool, study))


if __name__ == "__main__":
    main()
