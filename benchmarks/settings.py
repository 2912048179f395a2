"""Each of the tree's settings, lowered and raised: ``python -m benchmarks.settings [DIR]``.

Without DIR it uses only what ships: *E. coli*, and planted modules. A setting is well chosen if
its neighbours score about the same; differences of 0.01 in F, or of three sets, are noise.
"""

from __future__ import annotations

import argparse
from collections.abc import Callable
from dataclasses import asdict, replace
from pathlib import Path
from unittest.mock import patch

import numpy as np

from bdsvd_dask import bdsvd
from bdsvd_dask.method.fitting.settings import TreeSettings
from bdsvd_dask.pipeline.methods import verified
from bdsvd_dask.study import simulate
from benchmarks import harness, real
from benchmarks.known_sets import above_chance, f_score, matches, sets_of

OTHERS = {
    "most_vectors": (100, 200),
    "vectors_per_sample": (0.5, 0.95),
    "broad_factors": (10, 20),
    "least_uniqueness": (0.1, 1),
    "half_weight": (0.5, 4),
    "neighbours": (5, 25),
    "smoothing_power": (3, 11),
    "fading": (True,),
    "own_cosine": (0.15, 0.45),
    "least_cosine": (0.2, 0.45),
    "least_broad_cosine": (0.3, 0.6),
    "least_broad_size": (2, 10),
    "least_part": (2, 5),
    "size_power": (0, 0.6),
    "same_factor": (0.7, 0.99),
    "most_partial": (0.02, 0.3),
    "least_gap": (0, 0.35),
    "upper_components": (15, 60),
}


def measures(folder: Path | None) -> dict[str, Callable[[], str]]:
    def ecoli() -> str:
        found, p = sets_of(bdsvd(bacterium.X).modules), bacterium.X.shape[1]
        return " | ".join(f"{f_score(found, known, p):.3f}" for known in bacterium.known.values())

    def blocks() -> str:
        X, truth = simulate("modules", 300, 900, n_blocks=80)
        modules = bdsvd(X).modules
        return f"{harness.ari(truth, np.where(modules < 0, -1 - np.arange(900), modules)):.3f}"

    def tumour() -> str:
        assert cohort
        result, p = bdsvd(cohort.X), cohort.X.shape[1]
        broad = above_chance(sets_of(result.recut(n_modules=50).modules), cohort.known["broad"], p)
        return f"{matches(sets_of(result.modules, 3), cohort.known['all'], p)} | {broad:.3f}"

    bacterium, cohort = real.shipped_ecoli(), folder and real.tumours(folder, "prad")
    found = {"Regulons | Operons": ecoli, "Planted": blocks}
    return found | {"Prostate: sets | Broad groups": tumour} if cohort else found


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path, nargs="?", help="the folder of the real data sets")
    columns, defaults = measures(parser.parse_args().data), TreeSettings()
    harness.print_header("Setting", *" | ".join(columns).split(" | "))
    changes = [{name: value} for name in asdict(defaults) for value in OTHERS[name]]
    for change in [{}, *changes]:
        with patch.object(verified, "SETTINGS", replace(defaults, **change)):
            name = "".join(f"{key} = {value}" for key, value in change.items()) or "defaults"
            harness.print_row(name, *(measure() for measure in columns.values()))


if __name__ == "__main__":
    main()
