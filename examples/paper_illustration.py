"""The paper's illustrative case, three blocks at 500 x 3,000, with the HBIC curve of each split.

python examples/paper_illustration.py --out illustration [FILE]
"""

import argparse
from pathlib import Path

from matplotlib.figure import Figure

from bdsvd_dask import BdsvdError, bdsvd, plot, study

MOST_PANELS, PANELS_IN_A_ROW = 9, 3


def main(argv=None):
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("file", nargs="?", help="your own matrix (default: design c)")
    parser.add_argument("--out", type=Path, required=True, help="the folder for the results")
    parser.add_argument("--size", type=int, nargs=2, default=(500, 3000), metavar=("N", "P"))
    arguments = parser.parse_args(argv)
    try:
        X, truth = arguments.file, None
        if X is None:
            X, truth = study.simulate("c", *arguments.size, n_blocks=3)
        result = bdsvd(X, method="published", search="exact")
    except BdsvdError as error:
        parser.error(str(error))

    nodes = result.tree.to_frame().sort_values("depth", kind="stable").head(MOST_PANELS)
    rows = max(1, -(-len(nodes) // PANELS_IN_A_ROW))
    figure = Figure(figsize=(4.8 * PANELS_IN_A_ROW, 3.2 * rows), layout="constrained")
    for place, node in enumerate(nodes.index, start=1):
        plot.hbic(result, node, ax=figure.add_subplot(rows, PANELS_IN_A_ROW, place))
    arguments.out.mkdir(parents=True, exist_ok=True)
    figure.savefig(arguments.out / "hbic.png", dpi=100)
    result.to_frame().to_csv(arguments.out / "assignments.csv", index=False)

    print(nodes.to_string())
    if truth is not None:
        print(study.measures(truth, result.labels))
    print(f"Wrote hbic.png and assignments.csv to {arguments.out}")


if __name__ == "__main__":
    main()
