"""What the paper's two real analyses have in common. It is imported, not run."""

import argparse
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

from bdsvd_dask import bdsvd, plot

LARGEST_SHOWN = 6


def make_parser(description, default):
    parser = argparse.ArgumentParser(description=description.splitlines()[0])
    parser.add_argument("file", nargs="?", help=f"your own matrix (default: {default})")
    parser.add_argument("--out", type=Path, required=True, help="the folder for the results")
    parser.add_argument("--variables", default="auto", help="auto, rows or columns")
    parser.add_argument("--missing", default="raise", help="as in bdsvd detect")
    parser.add_argument("--penalty", default="paper", help="as in bdsvd detect")
    return parser


def analyse(X, arguments, paper_finding):
    """Run the published method, draw the correlations before and after, and report the sizes."""
    result = bdsvd(X, method="published", penalty=arguments.penalty, missing=arguments.missing)
    figure = Figure(figsize=(12, 5.2), layout="constrained")
    before, after = figure.subplots(1, 2)
    plot.blocks(result, ax=before, ordered=False).set_title("In input order")
    plot.blocks(result, ax=after).set_title("Ordered by block")
    arguments.out.mkdir(parents=True, exist_ok=True)
    figure.savefig(arguments.out / "heat_maps.png", dpi=100)
    result.to_frame().to_csv(arguments.out / "assignments.csv", index=False)

    sizes = np.bincount(result.labels)
    print(f"This data, {result.n_samples:,} x {result.n_features:,}:")
    print(f"  blocks            {len(sizes):,}")
    print(f"  single variables  {np.count_nonzero(sizes == 1):,}")
    print(f"  largest sizes     {', '.join(map(str, sizes[:LARGEST_SHOWN]))}")
    print(f"The paper, on other data: {paper_finding}.")
    for warning in result.warnings:
        print(f"Warning: {warning}")
    print(f"Wrote heat_maps.png and assignments.csv to {arguments.out}")
