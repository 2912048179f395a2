"""Find the co-expression modules of 500 genes in 189 human tissue samples.

``bdsvd convert`` writes the matrix to chunked Zarr. ``bdsvd detect`` reads that on two worker
processes, relates the modules to the seven tissues, and tests which hold together in some tissues
and not in others. The run ends with a report.
"""

import argparse
import shlex
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd

DATA = Path(__file__).parent / "data" / "tissue_189x500.npz"


def bdsvd(*arguments: object) -> None:
    """Show a command, then run it with this Python, whose scripts may not be on PATH."""
    words = [str(argument) for argument in arguments]
    print(f"\n$ bdsvd {shlex.join(words)}", flush=True)
    if status := subprocess.run([sys.executable, "-m", "bdsvd_dask", *words]).returncode:
        sys.exit(status)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--out", type=Path, default=Path("out/demo"), help="the output folder")
    out = parser.parse_args().out
    store, tissues = out / "tissue.zarr", out / "tissues.csv"
    source = DATA.relative_to(Path.cwd()) if DATA.is_relative_to(Path.cwd()) else DATA
    bdsvd("convert", source, store, "--chunks", 64, 250, "--overwrite")
    with np.load(DATA) as data:
        table = pd.DataFrame({"sample": data["samples"], "tissue": data["tissue"]})
    table.to_csv(tissues, index=False)
    by_tissue = "--traits", tissues, "--differential", "tissue"
    bdsvd("detect", store, "-o", out, *by_tissue, "--workers", 2, "--progress")


if __name__ == "__main__":
    main()
