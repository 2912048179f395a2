"""What should not move real modules: ``python -m benchmarks.invariance DIR``."""

from __future__ import annotations

import argparse
from pathlib import Path

import dask.array as da
import numpy as np

from bdsvd_dask import bdsvd
from benchmarks import harness, real
from benchmarks.accuracy import module_labels


def changes(X: np.ndarray) -> list[str]:
    """Return the ARI with a default run, after changing several things at once."""
    order = np.random.default_rng(0).permutation(X.shape[1])
    expected, shuffled = module_labels(bdsvd(X))[order], X[:, order]
    chunked = da.from_array(shuffled, (max(len(X) // 8, 1), X.shape[1]))
    results = [
        bdsvd(shuffled.astype(np.float64), random_state=1),
        bdsvd(shuffled, random_state=2, strategy="gram"),
        bdsvd(chunked, random_state=3, strategy="matvec", memory_limit=max(X.nbytes, 1 << 21)),
    ]
    return [f"{harness.ari(expected, module_labels(result)):.4f}" for result in results]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path, help="the folder of the real data sets")
    folder = parser.parse_args().data
    print("Each run also has another seed and order of the columns.\n")
    harness.print_header("Data", "float64", "Gram matrix", "Products over chunks")
    harness.print_row("leukaemia, 5,000 genes", *changes(real.leukaemia(folder).X))
    for name in ("big5", "sp500_2018_2023", "biology/ecoli", "biology/mtb", "leukemia_128x12625"):
        harness.print_row(name, *changes(np.load(folder / f"{name}.npz")["X"]))


if __name__ == "__main__":
    main()
