"""Real matrices with known gene sets, and matrices of any height with their correlations.

benchmarks/README.md lists the files of the data folder.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np
import zarr

from benchmarks.known_sets import Sets, read_sets

ECOLI = Path(__file__).parents[1] / "examples" / "data" / "ecoli.npz"
LEUKAEMIA = "leukemia_128x12625.npz"
TUMOURS = {"hnsc": "Head and neck", "prad": "Prostate"}
ALL_KINDS, BROAD = ("corum", "kegg", "reactome", "hallmark", "go_cc"), ("hallmark", "metaprograms")
_MOST_VARIABLE = 5000
_OWN_NOISE = 0.3


class Study(NamedTuple):
    name: str
    X: np.ndarray
    known: dict[str, Sets]


def bacterium(folder: Path, stem: str, name: str) -> Study:
    with np.load(folder / f"{stem}.npz") as data:
        X, genes = data["X"], data["features"]
    files = {kind: folder / f"{stem}_{kind}.gmt" for kind in ("regulons", "operons")}
    return Study(name, X, {kind: read_sets(path, genes) for kind, path in files.items()})


def shipped_ecoli() -> Study:
    return bacterium(ECOLI.parent, "ecoli", "E. coli")


def human_sets(folder: Path, genes: Sequence[str], kinds: Sequence[str]) -> Sets:
    """Return the known sets of several kinds in one list."""
    files = (folder / "biology" / f"human_{kind}.gmt" for kind in kinds)
    return [one for path in files for one in read_sets(path, genes)]


def tumours(folder: Path, stem: str, raw: bool = False) -> Study:
    """Return a cohort as `raw` counts of all genes, or as it is usually prepared for WGCNA.

    That is the logarithms of the protein-coding genes with ten counts in half of the samples,
    after scaling by median ratios.
    """
    with np.load(folder / "human" / f"tcga_{stem}.npz") as data:
        X, genes = data["X"], data["features"]
        kept = (X >= 10).mean(axis=0) >= 0.5
        if "feature_type" in data:
            kept &= data["feature_type"] == "protein_coding"
    if not raw:
        X, genes, logs = X[:, kept], genes[kept], np.log(X[:, kept] + 0.5)
        sizes = np.exp(np.median(logs - logs.mean(axis=0), axis=1, keepdims=True))
        X = np.log2(X / sizes + 1).astype("f4")
    known = {"all": human_sets(folder, genes, ALL_KINDS), "broad": human_sets(folder, genes, BROAD)}
    return Study(TUMOURS[stem], X, known)


def leukaemia(folder: Path) -> Study:
    """Return the 5,000 most variable genes, each by its most variable probe."""
    with np.load(folder / LEUKAEMIA) as data:
        X, probes = data["X"], data["features"]
    lines = (folder / "biology" / "hgu95av2_symbols.tsv").read_text().splitlines()
    symbols = dict(line.split("\t")[:2] for line in lines)
    columns: dict[str, int] = {}
    for column in np.argsort(-X.var(axis=0), kind="stable"):
        if probes[column] in symbols and len(columns) < _MOST_VARIABLE:
            columns.setdefault(symbols[probes[column]], column)
    known = {
        kind: read_sets(folder / "biology" / f"human_{kind.lower()}.gmt", list(columns))
        for kind in ("CORUM", "KEGG")
    }
    return Study("Leukaemia", X[:, list(columns.values())], known)


def many_genes(folder: Path) -> np.ndarray:
    """Return 20,453 real genes: all leukaemia probes, beside both bacteria in as many samples."""
    parts = [
        np.load(folder / name)["X"] for name in (LEUKAEMIA, "biology/ecoli.npz", "biology/mtb.npz")
    ]
    return np.hstack([X[np.linspace(0, len(X) - 1, len(parts[0])).astype(int)] for X in parts])


def resampled(real: np.ndarray, n: int, rows: int = 5000, seed: int = 0) -> Iterator[np.ndarray]:
    """Yield slabs of n normal samples with the correlations of `real`, plus noise on each gene."""
    rng, p = np.random.default_rng(seed), real.shape[1]
    Z = ((real - real.mean(axis=0)) / real.std(axis=0).clip(1e-12) / len(real) ** 0.5).astype("f4")
    for start in range(0, n, rows):
        height = min(rows, n - start)
        slab = rng.standard_normal((height, len(Z)), np.float32) @ Z
        yield 8 + slab + _OWN_NOISE * rng.standard_normal((height, p), np.float32)


def resampled_store(path: Path, real: np.ndarray, n: int, chunks: tuple[int, int]) -> Path:
    """Write `resampled` as float32 Zarr with default compression, unless that was done before."""
    if not (path.exists() and zarr.open_array(path, mode="r").attrs.get("complete")):
        shape = n, real.shape[1]
        array = zarr.create_array(path, shape=shape, chunks=chunks, dtype="f4", overwrite=True)
        for number, slab in enumerate(resampled(real, n, chunks[0])):
            array[number * chunks[0] : number * chunks[0] + len(slab)] = slab
        array.attrs["complete"] = True
    return path
