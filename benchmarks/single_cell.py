"""Raw counts beside their baselines: ``python -m benchmarks.single_cell --scratch DIR [CASE ...]``.

Run it on an idle machine. Generated files stay in DIR and are used again. "million" and "donors"
take 13 GB of disk, and are not among the default cases.
"""

from __future__ import annotations

import argparse
import sys
import tempfile
import time
from pathlib import Path
from typing import Any

import anndata
import numpy as np
import pandas as pd
from scipy import sparse
from sklearn.metrics import adjusted_rand_score, roc_auc_score

from bdsvd_dask import Result, analysis, bdsvd, load
from bdsvd_dask.base.wording import byte_size
from bdsvd_dask.engine.sparse.slab import SparseSlab, as_bands
from benchmarks import harness, known_sets
from benchmarks.cells import cells, noise, stored_cells

_PEERS = Path(__file__).with_name("single_cell_peers.py")
_MARKERS = ["ISG15 IFI6", "HLA-DRA CD74", "PPBP PF4", "CD79A MS4A1", "GNLY GZMB", "S100A8 S100A9"]


def detect(path: Path, *flags: str, command: Any = (sys.executable,)) -> tuple[Any, Result]:
    """Time the whole command, with its report."""
    with tempfile.TemporaryDirectory() as out:
        words = ["-m", "bdsvd_dask", "detect", path.resolve(), "-o", out, "--quiet", *flags]
        return harness.watch([*command, *words]), load(out)


def row(work: str, usage: harness.Usage, baseline: float, finding: str = "") -> None:
    seconds, peak = usage.seconds, byte_size(usage.peak_bytes)
    harness.print_row(work, f"{seconds:.3g} s", f"{seconds / baseline:.2f}", peak, finding)


def accuracy(result: Result, truth: np.ndarray) -> str:
    """Return the ARI, with the genes outside modules each alone, which is the stricter way."""
    apart = (np.where(x < 0, -1 - np.arange(len(x)), x) for x in (truth, result.modules))
    return f"ARI {adjusted_rand_score(*apart):.3f}, {result.n_modules} modules"


def best_auc(is_kind: np.ndarray, scores: np.ndarray) -> float:
    return max(abs(roc_auc_score(is_kind, score) - 0.5) + 0.5 for score in scores.T)


def kernel(_: argparse.Namespace) -> None:
    """One product with 128 vectors, by processor time."""
    X = sparse.vstack(list(cells(8000, 20_000)[0]), format="csr")
    vectors, bands = np.ones((20_000, 128), np.float32), list(as_bands([X], X.dtype))
    slab = SparseSlab.of(bands, np.arange(20_000), None)
    ways = {
        "SciPy, CSR": lambda: X.T @ (X @ vectors),
        "SciPy, bands in CSC form": lambda: sum(band.T @ (band @ vectors) for band in bands),
        "Numba, bands in CSC form": lambda: (slab @ vectors).T @ slab,
    }
    baseline = None
    for name, product in ways.items():
        product()
        started = time.process_time()
        product()
        seconds = time.process_time() - started
        baseline = baseline or seconds
        harness.print_row(
            f"a product: {name}", f"{seconds:.2f} s", f"{seconds / baseline:.2f}", "", ""
        )


def atlas(setting: argparse.Namespace) -> None:
    path, truth = stored_cells(setting.scratch, 100_000, 20_000, ".h5ad")
    scanpy = harness.watch([setting.peers, _PEERS, "pca", path])
    row("100,000 x 20,000: scanpy's 50 components", scanpy, scanpy.seconds)
    for name, flags in (("modules", []), ("without pairs", ["--no-check-pairs"])):
        usage, result = detect(path, "--counts", "--memory-limit", "2GB", *flags)
        row(f"the same: {name}, limit 2 GB", usage, scanpy.seconds, accuracy(result, truth))


def million(setting: argparse.Namespace) -> None:
    baseline = None
    for n, suffix, limit in ((100_000, ".h5ad", "2GB"), (1_000_000, ".zarr", "4GB")):
        path, truth = stored_cells(setting.scratch, n, 20_000, suffix)
        usage, result = detect(path, "--counts", "--memory-limit", limit)
        baseline = baseline or usage.seconds
        row(f"{n:,} x 20,000, limit {limit}", usage, baseline, accuracy(result, truth))


def donors(setting: argparse.Namespace) -> None:
    """The cost of a fit within 500 donors, whose cells are mixed. They have no effects."""
    n = setting.cells
    path, truth = stored_cells(setting.scratch, n, 20_000, ".zarr")
    donor = np.char.add("donor", np.random.default_rng(0).integers(500, size=n).astype(str))
    table = pd.DataFrame({"donor": donor}, [f"cell{k}" for k in range(n)])
    table.to_csv(sheet := setting.scratch / "donors.csv")
    baseline = None
    for name, flags in (("", []), (", within 500 donors", ["--covariates", sheet])):
        usage, result = detect(path, "--counts", "--scores", "--memory-limit", "4GB", *flags)
        baseline = baseline or usage.seconds
        row(f"{n:,} x 20,000{name}, limit 4 GB", usage, baseline, accuracy(result, truth))


def small(setting: argparse.Namespace) -> None:
    path, truth = stored_cells(setting.scratch, 20_000, 8000, ".h5ad")
    usage, result = detect(path, "--counts")
    row("20,000 x 8,000", usage, usage.seconds, accuracy(result, truth))


def null(_: argparse.Namespace) -> None:
    for name, dispersion in (("Poisson", 0), ("negative binomial", 0.5)):
        results = (bdsvd(noise(1500, 600, dispersion, seed), counts=True) for seed in range(100))
        wrong = sum(result.n_blocks < result.n_features for result in results)
        harness.print_row(f"1,500 x 600, {name} noise", "", "", "", f"a link in {wrong} of 100")


def pbmc(setting: argparse.Namespace) -> None:
    with np.load(setting.data / "pbmc3k.npz") as file:
        X = sparse.csr_matrix((file["data"], file["indices"], file["indptr"]), file["shape"])
        genes, kinds = pd.Index(file["features"]), file["cell_type"]
    path = setting.scratch / "pbmc3k.h5ad"
    anndata.AnnData(X.astype(np.float32), var=pd.DataFrame(index=genes)).write_h5ad(path)
    reactome = known_sets.read_sets(setting.data / "human_reactome.gmt", genes)

    def finding(modules: np.ndarray, scores: np.ndarray) -> str:
        known = kinds != ""
        auc = np.mean([best_auc(kinds[known] == kind, scores[known]) for kind in {*kinds[known]}])
        pairs = [modules[genes.get_indexer(pair.split())] for pair in _MARKERS]
        apart = len({first for first, second in pairs if first == second >= 0})
        f = known_sets.f_score(known_sets.sets_of(modules), reactome, len(genes))
        largest = np.bincount(modules + 1)[1:].max()
        return f"AUC {auc:.3f}, F {f:.3f}, largest module {largest}, {apart} of 6 marker pairs"

    def ours(*flags: str, **how: Any) -> tuple[harness.Usage, str]:
        usage, result = detect(path, *flags, **how)
        return usage, finding(result.modules, analysis.module_scores(result, path).to_numpy())

    detect(path, "--counts")  # Numba compiles once for each installation
    rows = {"counts": ours("--counts")}
    if setting.before:
        command = "env", "-C", setting.before, "PYTHONPATH=.", sys.executable
        rows["log-CPM, the other release"] = ours("--transform", "log-cpm", command=command)
    usage = harness.watch([setting.peers, _PEERS, "hotspot", path, path.with_suffix(".npz")])
    rows["Hotspot"] = usage, finding(**np.load(path.with_suffix(".npz")))
    for name, (usage, found) in rows.items():
        row(f"PBMC 3k: {name}", usage, rows["counts"][0].seconds, found)


def bulk(setting: argparse.Namespace) -> None:
    with np.load(setting.data / "neuroblastoma.npz") as file:
        X, amplified = file["X"], file["mycn_amplified"]
    result = bdsvd(X, counts=True)
    auc = best_auc(amplified, analysis.module_scores(result, X).to_numpy())
    found = f"largest module {np.mean(result.modules == 0):.1%} of genes, MYCN AUC {auc:.3f}"
    harness.print_row("neuroblastoma, 172 x 4,830", "", "", "", found)


def main() -> None:
    cases = {c.__name__: c for c in (kernel, small, null, pbmc, bulk, atlas, million, donors)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", nargs="*", metavar="CASE", help=", ".join(cases))
    parser.add_argument("--scratch", type=Path, required=True, help="for generated files")
    parser.add_argument("--data", type=Path, help="has pbmc3k.npz, neuroblastoma.npz and Reactome")
    parser.add_argument("--cells", type=int, default=1_000_000, help="for the case donors")
    parser.add_argument("--peers", default=sys.executable, help="a Python with scanpy, hotspotsc")
    parser.add_argument("--before", type=Path, help="a checkout of another release, for PBMC 3k")
    setting = parser.parse_args()
    real = ["pbmc", "bulk"] if setting.data else []
    names = setting.cases or ["kernel", "small", "null", *real, "atlas"]
    if unknown := set(names) - (set(cases) - {"pbmc", "bulk"} | set(real)):
        parser.error(f"{', '.join(unknown)}: no such case, or it needs --data")
    print(harness.hardware(), end="\n\n")
    harness.print_header("Work", "Time", "Ratio to its first row", "Peak memory", "Found")
    for name in names:
        cases[name](setting)


if __name__ == "__main__":
    main()
