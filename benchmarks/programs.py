"""Programs against cell types and known gene sets, beside FastICA and cNMF, and between halves."""

from __future__ import annotations

import argparse
import json
import subprocess
import tempfile
import time
import warnings
from dataclasses import replace
from pathlib import Path

import numpy as np
from scipy import sparse, stats
from sklearn.decomposition import FastICA

from bdsvd_dask import Result, analysis, bdsvd
from benchmarks.known_sets import Sets, above_chance
from benchmarks.real import TUMOURS, tumours

_ICA_CUT, _USUAL_RESTARTS, _REPLICATES = 3, 100, 0.7
#: Run by the interpreter that has cNMF, with its default of 2,000 overdispersed genes.
_CNMF = """
import json, sys, time, anndata, numpy as np
from scipy import sparse
from cnmf import cNMF
folder, k, restarts = sys.argv[1], int(sys.argv[2]), int(sys.argv[3])
anndata.AnnData(sparse.load_npz(f"{folder}/X.npz")).write_h5ad(f"{folder}/X.h5ad")
model = cNMF(output_dir=folder, name="run")
model.prepare(f"{folder}/X.h5ad", components=[k], n_iter=restarts, seed=0)
started = time.process_time()
model.factorize()
seconds = (time.process_time() - started) / restarts
model.combine()
model.consensus(k, density_threshold=2, local_neighborhood_size=0.7, show_clustering=False)
np.save(f"{folder}/usage.npy", model.load_results(k, 2)[0].to_numpy())
print(json.dumps(seconds))
"""


def members(result: Result) -> Sets:
    return [np.flatnonzero(column > 0) for column in result.programs().loadings.toarray().T]


def best_auc(scores: np.ndarray, labels: np.ndarray) -> float:
    """Return the area under the curve of each label's best score, in either direction, averaged."""
    ranks, best = stats.rankdata(scores, axis=0), []
    for label in np.unique(labels):
        m = np.count_nonzero(inside := labels == label)
        areas = (ranks[inside].mean(axis=0) - (m + 1) / 2) / (len(labels) - m)
        best.append(np.maximum(areas, 1 - areas).max())
    return float(np.mean(best))


def timed(X: np.ndarray, **options: bool) -> tuple[Result, str]:
    """Return a result, and the processor time of the run and of the programs within it."""
    started = time.process_time()
    result = bdsvd(X, **options)
    whole, started = time.process_time() - started, time.process_time()
    replace(result, _program_basis=replace(result._program_basis)).programs()  # without the cache
    return result, f"{whole:.1f} s, of which {time.process_time() - started:.2f} s for programs"


def replication(X: np.ndarray, **options: bool) -> str:
    """Match each program of one half of the samples with the likest of the other half."""
    order = np.random.default_rng(0).permutation(X.shape[0])
    halves = (bdsvd(X[np.sort(rows)], **options) for rows in np.array_split(order, 2))
    first, second = (half.programs()._weights.toarray() for half in halves)
    cosines = np.abs(first.T @ second)
    best = np.r_[cosines.max(axis=0), cosines.max(axis=1)]
    chance = np.abs(first.T @ np.random.default_rng(0).permutation(second)).max(axis=1)
    return (
        f"median cosine {np.median(best):.2f} (shuffled genes {np.median(chance):.2f}), "
        f"{np.mean(best > _REPLICATES):.0%} of {len(best)} above {_REPLICATES}"
    )


def independent_components(X: np.ndarray, k: int) -> Sets:
    standardized = (X - X.mean(axis=0)) / X.std(axis=0)
    with warnings.catch_warnings(action="ignore"):
        sources = FastICA(k, whiten_solver="eigh", random_state=0).fit_transform(standardized.T)
    sources *= np.sign(stats.skew(sources))
    return [np.flatnonzero(source > _ICA_CUT) for source in sources.T]


def cohorts(folder: Path) -> None:
    for stem in TUMOURS:
        name, X, known = tumours(folder, stem)
        result, seconds = timed(X)
        found = members(result)
        ours, ica = (
            above_chance(sets, known["broad"], X.shape[1])
            for sets in (found, independent_components(X, len(found)))
        )
        print(f"{name}: {len(found)} programs in {seconds}")
        print(f"  Hallmark and metaprograms, above chance: {ours:.4f}; FastICA {ica:.4f}")
        print(f"  Halves: {replication(X)}", flush=True)


def cells(folder: Path, cnmf: str | None, restarts: int) -> None:
    with np.load(folder / "human" / "kang_pbmc.npz") as data:
        X = sparse.csr_matrix(data["X"], dtype=np.float32)
        labels = {name: data[name] for name in ("cell_type", "condition")}

    def areas(scores: np.ndarray) -> str:
        return ", ".join(f"{name} {best_auc(scores, own):.3f}" for name, own in labels.items())

    result, seconds = timed(X, counts=True)
    scores = analysis.program_scores(result, X).to_numpy()
    print(f"Blood cells: {scores.shape[1]} programs in {seconds}\n  AUC: {areas(scores)}")
    print(f"  Shuffled cells: {areas(np.random.default_rng(0).permutation(scores))}")
    print(f"  Halves: {replication(X, counts=True)}", flush=True)
    if cnmf:
        each, usage = consensus_nmf(cnmf, X, scores.shape[1], restarts)
        print(f"  cNMF with {restarts} restarts: {areas(usage)}")
        print(f"  {each:.1f} s a restart, so {each * _USUAL_RESTARTS:.0f} s for {_USUAL_RESTARTS}")


def consensus_nmf(
    python: str, X: sparse.csr_matrix, k: int, restarts: int
) -> tuple[float, np.ndarray]:
    """Return cNMF's processor seconds for one restart, and its usages of shape (n, k)."""
    with tempfile.TemporaryDirectory() as scratch:
        sparse.save_npz(Path(scratch, "X.npz"), X, compressed=False)
        command = [python, "-c", _CNMF, scratch, str(k), str(restarts)]
        output = subprocess.run(command, check=True, stdout=subprocess.PIPE, text=True).stdout
        return json.loads(output.splitlines()[-1]), np.load(Path(scratch, "usage.npy"))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path, metavar="DIR", help="the data; see README.md")
    parser.add_argument("--cnmf", metavar="PYTHON", help="an interpreter that has the package cnmf")
    parser.add_argument("--restarts", type=int, default=3, help="of cNMF (default: 3)")
    arguments = parser.parse_args()
    cohorts(arguments.folder)
    cells(arguments.folder, arguments.cnmf, arguments.restarts)


if __name__ == "__main__":
    main()
