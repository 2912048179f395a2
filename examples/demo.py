"""Find the co-expression modules of 500 genes in 189 human tissue samples.

The matrix is written to chunked Zarr, and ``bdsvd detect`` reads it on two worker processes and
relates the modules to the seven tissues. The run ends with a report.
"""

import argparse
import shlex
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd

from bdsvd_dask import read
from bdsvd_dask.io.write import write_zarr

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
    out.mkdir(parents=True, exist_ok=True)
    with np.load(DATA) as data:
        pd.DataFrame({"sample": data["samples"], "tissue": data["tissue"]}).to_csv(
            tissues, index=False
        )
    write_zarr(read(DATA), store, chunks=(64, 250), overwrite=True)
    bdsvd("detect", store, "-o", out, "--traits", tissues, "--workers", 2, "--progress")


if __name__ == "__main__":
    main()
