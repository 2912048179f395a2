"""Text tables: the time of `read` against that of pandas.read_csv.

python -m benchmarks.reading --scratch DIR
"""

from __future__ import annotations

import argparse
import csv
import time
from pathlib import Path

import numpy as np
import pandas as pd

from bdsvd_dask import read
from benchmarks.harness import hardware, print_header, print_row

#: The number of samples, what makes the values from normal ones, and how they are written.
TABLES = {
    "3 decimals, 200 samples": (200, lambda z: (8 + z).round(3), {}),
    "17 digits, 200 samples": (200, lambda z: z, {}),
    "counts, 24 samples": (24, lambda z: np.exp(4 + 2 * z).astype(int), {"sep": "\t"}),
    "quoted names, gaps, 5,000 samples": (
        5000,
        lambda z: np.where(z > 2, np.nan, z.round(4)),
        {"quoting": csv.QUOTE_NONNUMERIC, "na_rep": "NA"},
    ),
}


def write_table(path: Path, size: float, samples: int, make, options: dict) -> None:
    """Repeat some rows under new names until the file has `size` bytes."""
    values = make(np.random.default_rng(0).normal(size=(200_000 // samples, samples)))
    frame = pd.DataFrame(values, ["NAME"] * len(values)).add_prefix("S")
    header, *rows = frame.to_csv(**options).replace('"NA"', "NA").splitlines(keepends=True)
    with path.open("w") as file:
        written, number = file.write(header), 0
        while written < size:
            written += file.write(rows[number % len(rows)].replace("NAME", f"ENSG{number:011d}"))
            number += 1


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--scratch", type=Path, required=True)
    parser.add_argument("--megabytes", type=int, default=200)
    arguments = parser.parse_args()
    arguments.scratch.mkdir(parents=True, exist_ok=True)
    print(f"{hardware()}; {arguments.megabytes} MB each, seconds of processor time\n")
    print_header("Table", "read", "pandas.read_csv", "Ratio")
    for number, (name, (samples, make, options)) in enumerate(TABLES.items()):
        path = arguments.scratch / f"table-{number}-{arguments.megabytes}.txt"
        if not path.exists():
            write_table(path, arguments.megabytes * 1e6, samples, make, options)
        times = [time.process_time()]
        matrix = read(path)
        times.append(time.process_time())
        frame = pd.read_csv(path, sep=options.get("sep", ","), index_col=0)
        ours, theirs = np.diff([*times, time.process_time()])
        np.testing.assert_allclose(matrix.data[-1].compute(), frame.iloc[:, -1], rtol=1e-9)
        print_row(name, f"{ours:.1f}", f"{theirs:.1f}", f"{ours / theirs:.2f}")


if __name__ == "__main__":
    main()
