"""False alarms about samples and groups: ``python -m benchmarks.groups --data DIR``.

DIR holds real matrices as .npz files with an array X, in any subfolder.
"""

from __future__ import annotations

import argparse
from pathlib import Path

import numpy as np

from bdsvd_dask import analysis, bdsvd
from benchmarks.harness import print_header, print_row

DRAWS = 100
#: The matrices whose samples are split at random.
SPLIT = ("ecoli", "leukemia_128x12625")


def planted(seed: int) -> tuple[bool, bool]:
    """Return whether three modules that 200 of 1,200 samples lack are found, and only they."""
    rng, small = np.random.default_rng(seed), np.arange(1200) >= 1000
    loadings = 0.7 * ~np.outer(small, np.arange(200) < 60)
    X = loadings * rng.normal(size=(1200, 10)).repeat(20, axis=1)
    X += np.sqrt(1 - loadings**2) * rng.normal(size=X.shape)
    result = bdsvd(X)
    found = set(analysis.differential(result, X, small).query("q_value < 0.05")["module"])
    absent = set(result.modules[:60])
    return found >= absent, found <= absent


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", type=Path, required=True)
    files = sorted(parser.parse_args().data.rglob("*.npz"))
    print_header("Data", "Modules", "Suspect samples", "Random halves with a discovery")
    for file in (file for file in files if "X" in np.load(file)):
        X, rng, alarms = np.load(file)["X"], np.random.default_rng(0), ""
        result = bdsvd(X, missing="mean")
        if file.stem in SPLIT:
            halves = (rng.permutation(len(X)) % 2 for _ in range(DRAWS))
            tables = (analysis.differential(result, X, half) for half in halves)
            alarms = f"{sum((table['q_value'] < 0.05).any() for table in tables)} of {DRAWS}"
        reasons = result.suspect_samples["reason"].value_counts().items()
        suspects = ", ".join(f"{count} {reason}" for reason, count in reasons)
        print_row(file.stem, str(result.n_modules), suspects or "none", alarms)
    found, only = np.sum([planted(seed) for seed in range(DRAWS)], axis=0)
    print(f"\nPlanted, {DRAWS} seeds: all three found in {found}, and no other in {only}.")


if __name__ == "__main__":
    main()
