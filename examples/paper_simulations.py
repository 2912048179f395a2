"""Run the paper's simulation study, with its replicates in parallel on Dask.

    python examples/paper_simulations.py --out study --quick

Writes results.csv, summary.csv, spca.csv and a figure for each design.
"""

import argparse
import time
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
from distributed import Client, as_completed
from matplotlib.figure import Figure
from tqdm import tqdm

from bdsvd_dask import bdsvd, study

DIAGONAL_SIZES = [(65, 500), (125, 500), (250, 500)]
BLOCK_SIZES = [(250, 500), (500, 500), (500, 2500), (500, 5000)]
FULL_GRID = {"a": DIAGONAL_SIZES, "b": DIAGONAL_SIZES, "c": BLOCK_SIZES, "d": BLOCK_SIZES}
QUICK_GRID = {"a": [(125, 500)], "b": [(125, 500)], "c": [(500, 500)], "d": [(500, 500)]}
#: The paper runs SHDJ and SHRR up to this many variables.
SLOPE_HEURISTIC_LIMIT = 500
METHODS = {
    "published": lambda X: bdsvd(X, method="published").labels,
    "verified": lambda X: bdsvd(X).labels,
    "est_0.1": partial(study.thresholded_covariance, tau=0.1),
    "est_0.2": partial(study.thresholded_covariance, tau=0.2),
    "shdj": partial(study.slope_heuristic, calibration="shdj"),
    "shrr": partial(study.slope_heuristic, calibration="shrr"),
}
MEASURES = {"sensitivity": "Sensitivity", "specificity": "Specificity", "fdr": "FDR"}
PAPER_SPCA = {("c", 0.9): 0.47, ("c", 0.95): 0.67, ("d", 0.9): 0.60, ("d", 0.95): 0.70}


def seed_of(design, n, p, replicate):
    return int(np.random.SeedSequence([ord(design), n, p, replicate]).generate_state(1)[0])


def run_replicate(design, n, p, replicate):
    """Return a row for each method on one simulated matrix."""
    X, truth = study.simulate(design, n, p, seed=seed_of(design, n, p, replicate))
    rows = []
    for method, detect in METHODS.items():
        if method in ("shdj", "shrr") and p > SLOPE_HEURISTIC_LIMIT:
            continue
        started = time.perf_counter()
        labels = detect(X)
        seconds = time.perf_counter() - started
        case = {"design": design, "n": n, "p": p, "replicate": replicate, "method": method}
        rows.append(case | study.measures(truth, labels)._asdict() | {"seconds": seconds})
    return rows


def run_spca(design, n, p, replicate):
    """Return a row for each share of the first population eigenvalue."""
    seed = seed_of(design, n, p, replicate)
    X, truth = study.simulate(design, n, p, seed=seed)
    eigenvalue = np.linalg.eigvalsh(study.population_covariance(design, p, seed=seed))[-1]
    rows = []
    for share in (0.9, 0.95):
        labels = study.spca_split(X, share * eigenvalue)
        covered = np.bincount(truth, labels == 0) / np.bincount(truth)
        readings = {
            "blocks_kept_apart": study.measures(truth, labels).sensitivity,
            "support_in_one_block": np.count_nonzero(covered) == 1,
            "support_holds_a_block": covered.max() == 1,
            "support_is_whole_blocks": labels.any() and np.isin(covered, (0, 1)).all(),
        }
        rows.append({"design": design, "share": share} | pd.Series(readings, dtype=float).to_dict())
    return rows


def gather(client, function, cases):
    """Run all cases, and return their rows in the order of the cases."""
    futures = [client.submit(function, *case, priority=-rank) for rank, case in enumerate(cases)]
    for _ in tqdm(as_completed(futures, with_results=True), total=len(cases), disable=None):
        pass
    return pd.DataFrame([row for rows in client.gather(futures) for row in rows])


def mean_and_error(frame, keys, columns):
    table = frame.groupby(keys, sort=False)[columns].agg(["mean", "sem"])
    table.columns = [name if kind == "mean" else f"{name}_se" for name, kind in table.columns]
    return table


def draw(results, design):
    """Return box plots of each measure (rows) at each size (columns)."""
    sizes = results[results.design == design].groupby(["n", "p"])
    figure = Figure(figsize=(1 + 2.8 * len(sizes), 6.5), layout="constrained")
    axes = figure.subplots(len(MEASURES), len(sizes), sharex=True, sharey=True, squeeze=False)
    for column, ((n, p), cases) in zip(axes.T, sizes, strict=True):
        column[0].set_title(f"n = {n}, p = {p:,}")
        for ax, measure in zip(column, MEASURES, strict=True):
            for place, method in enumerate(METHODS):
                values = cases.loc[cases.method == method, measure]
                style = {"color": f"C{place}", "linewidth": 1.8}
                if len(values):
                    ax.boxplot(
                        values,
                        positions=[place],
                        widths=0.6,
                        boxprops=style,
                        medianprops=style,
                        flierprops={"markersize": 3, "markeredgecolor": style["color"]},
                    )
            ax.set(xlim=(-0.6, len(METHODS) - 0.4), ylim=(-0.05, 1.05))
            ax.grid(axis="y", color="0.9")
    for ax, label in zip(axes[:, 0], MEASURES.values(), strict=True):
        ax.set_ylabel(label)
    for ax in axes[-1]:
        ax.set_xticks(range(len(METHODS)), list(METHODS), rotation=45, ha="right")
    figure.suptitle(f"Design {design}, {results.replicate.nunique()} replicates")
    return figure


def positive(text):
    if int(text) < 1:
        raise ValueError(text)
    return int(text)


def main(argv=None):
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--out", type=Path, required=True, help="the folder for the results")
    parser.add_argument("--quick", action="store_true", help="one size of each design, p = 500")
    parser.add_argument("--replicates", type=positive, help="default: 20, or 3 with --quick")
    parser.add_argument(
        "--size", type=positive, nargs=2, metavar=("N", "P"), help="this size for all designs"
    )
    parser.add_argument("--designs", nargs="+", choices=list(FULL_GRID), help="default: all")
    parser.add_argument("--workers", type=positive, help="processes (default: one for each core)")
    parser.add_argument("--scheduler", metavar="ADDRESS", help="use a running Dask scheduler")
    arguments = parser.parse_args(argv)
    arguments.out.mkdir(parents=True, exist_ok=True)

    grid = QUICK_GRID if arguments.quick else FULL_GRID
    grid = {d: [arguments.size] if arguments.size else grid[d] for d in arguments.designs or grid}
    replicates = arguments.replicates or (3 if arguments.quick else 20)
    cases = [(d, *size, r) for r in range(replicates) for d in grid for size in grid[d]]
    # One split costs little, so its table gets ten times the replicates.
    spca_size = arguments.size or (500, 500)
    spca_cases = [(d, *spca_size, r) for d in "cd" for r in range(10 * replicates)]
    local = {
        "n_workers": arguments.workers,
        "threads_per_worker": 1,
        "host": "127.0.0.1",
        "dashboard_address": "127.0.0.1:0",
    }
    with Client(arguments.scheduler) if arguments.scheduler else Client(**local) as client:
        results = gather(client, run_replicate, cases)
        results.to_csv(arguments.out / "results.csv", index=False)
        splits = gather(client, run_spca, spca_cases)

    summary = mean_and_error(results, ["design", "n", "p", "method"], list(MEASURES))
    spca = mean_and_error(splits, ["design", "share"], list(splits.columns[2:]))
    spca.insert(0, "paper", [PAPER_SPCA[case] for case in spca.index])
    summary.to_csv(arguments.out / "summary.csv")
    spca.to_csv(arguments.out / "spca.csv")
    for design in grid:
        draw(results, design).savefig(arguments.out / f"design_{design}.png", dpi=110)
    print(summary.round(3).to_string(), spca.T.round(3).to_string(), sep="\n\nSPCA, one split\n")
    print(f"\nWrote the tables and figures to {arguments.out}")


if __name__ == "__main__":
    main()
