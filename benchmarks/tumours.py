"""Real tumour cohorts: ``python -m benchmarks.tumours DIR [PART ...]``.

The parts are `time` (the whole command on all genes, against one X'X), `sets` (known gene sets
matched, beside other tools), `raw` (the same from raw counts), `halves` and `planted`.
"""

from __future__ import annotations

import argparse
import sys
import tempfile
from pathlib import Path

import numpy as np

from bdsvd_dask import bdsvd
from bdsvd_dask.study import simulate
from benchmarks import biology, harness, real
from benchmarks.biobank import biobank
from benchmarks.known_sets import above_chance, agreement, f_score, matches, sets_of

_TILE = 8192


def gram_seconds(X: np.ndarray) -> float:
    """Time one float32 X'X, in strips, since all of it would not fit in memory."""
    columns = np.ascontiguousarray(X.T, np.float32)
    out = np.empty((_TILE, len(columns)), np.float32)

    def product() -> None:
        for top in range(0, len(columns), _TILE):
            strip = columns[top : top + _TILE]
            np.matmul(strip, columns.T, out=out[: len(strip)])

    return harness.best_of(1, product)[0]


def write_htseq(folder: Path, data: np.lib.npyio.NpzFile) -> None:
    folder.mkdir()
    genes = data["feature_ensembl"].tolist()
    for sample, counts in zip(data["samples"], data["X"].astype(int).tolist(), strict=True):
        lines = (f"{gene}\t{count}\n" for gene, count in zip(genes, counts, strict=True))
        (folder / f"{sample}.htseq.counts").write_text("".join(lines) + "__no_feature\t0\n")


def time(setting: argparse.Namespace) -> None:
    path = setting.data / "human" / "tcga_prad.npz"
    harness.print_header("Prostate, all genes", "Time", "One X'X", "Ratio", "Peak")
    with tempfile.TemporaryDirectory() as scratch, np.load(path) as data:
        write_htseq(files := Path(scratch) / "htseq", data)
        baseline = gram_seconds(data["X"])
        for name, *arguments in (
            ("`--counts`", path, "--counts"),
            ("`--transform log-cpm`", path, "--transform", "log-cpm"),
            ("`--counts`, from HTSeq files", files, "--counts"),
        ):
            command = "-m", "bdsvd_dask", "detect", *arguments, "-o", Path(scratch) / "out", "-q"
            seconds, peak, _ = harness.watch([sys.executable, *command])
            cells = f"{seconds:.0f} s", f"{baseline:.1f} s", f"{seconds / baseline:.1f}"
            harness.print_row(name, *cells, f"{peak / 1e9:.1f} GB")


def sets(setting: argparse.Namespace) -> None:
    """Each peer has its best setting, chosen with the answers in view."""
    harness.print_header("Cohort", "Tool", "Sets matched", "With shuffled genes", "Largest module")
    tools = {k: v for k, v in biology.tools().items() if k.startswith(tuple(setting.tools))}
    for stem in real.TUMOURS:
        name, X, known = real.tumours(setting.data, stem)
        p, order = X.shape[1], np.random.default_rng(0).permutation(X.shape[1])
        for tool, run in tools.items():
            best = max(run(X), key=lambda found: matches(found, known["all"], p))
            counts = (matches(s, known["all"], p) for s in (best, [order[one] for one in best]))
            harness.print_row(name, tool, *counts, f"{max(map(len, best)) / p:.1%}")


def raw(setting: argparse.Namespace) -> None:
    harness.print_header("Cohort", "Input", "Sets matched", "Largest module", "50 broad groups")
    for stem in real.TUMOURS:
        for counts in (False, True):
            name, X, known = real.tumours(setting.data, stem, raw=counts)
            result, p = bdsvd(X, counts=counts), X.shape[1]
            found, broad = sets_of(result.modules, 3), sets_of(result.recut(n_modules=50).modules)
            cells = matches(found, known["all"], p), f"{len(found[0]) / p:.1%}"
            score = f"{above_chance(broad, known['broad'], p):.3f}"
            harness.print_row(name, "raw counts" if counts else "prepared", *cells, score)


def halves(setting: argparse.Namespace) -> None:
    harness.print_header("Cohort", "Halves agree", "With shuffled genes")
    for stem in real.TUMOURS:
        name, X, _ = real.tumours(setting.data, stem)
        rng, p = np.random.default_rng(0), X.shape[1]
        rows, order = np.array_split(rng.permutation(len(X)), 2), rng.permutation(p)
        first, second = (sets_of(bdsvd(X[half]).modules) for half in rows)
        scores = agreement(first, second, p), agreement(first, [order[s] for s in second], p)
        harness.print_row(name, *(f"{score:.2f}" for score in scores))


def planted(setting: argparse.Namespace) -> None:
    harness.print_header("Small planted modules", "Measure", "Score")
    counts = np.load(setting.data / "human" / "tcga_hnsc.npz")["X"][:, 1::3]
    for n in (1000, 5000):
        slabs, truth = biobank(counts, n, modules=120)
        found = sets_of(bdsvd(np.vstack(list(slabs)), counts=True).modules)
        score = f_score(found, sets_of(truth), len(truth))
        harness.print_row(f"120 under real correlations, {n:,} samples", "F", f"{score:.2f}")
    X, truth = simulate("tied", 4000, 4800, n_blocks=400, shared=0.6)
    score = harness.ari(truth, bdsvd(X).modules)
    harness.print_row("400 under a shared factor, 4,000 samples", "ARI", f"{score:.3f}")


def main() -> None:
    parts = {part.__name__: part for part in (time, sets, raw, halves, planted)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path, help="the folder of the real data sets")
    parser.add_argument("parts", nargs="*", default=list(parts), help=", ".join(parts))
    parser.add_argument("--tools", nargs="+", default=[""], help="only those that begin so")
    setting = parser.parse_args()
    for name in setting.parts:
        print()
        parts[name](setting)


if __name__ == "__main__":
    main()
