"""Find the co-expression modules of 500 genes in 189 human tissue samples.

The matrix is written to chunked Zarr, and ``bdsvd detect`` reads it on two worker processes.
"""

import argparse
import shlex
import subprocess
import sys
from pathlib import Path

import numpy as np
import zarr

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
    store = out / "tissue.zarr"
    with np.load(DATA) as data:
        zarr.create_array(store, data=data["X"], chunks=(64, 250), overwrite=True)
    bdsvd("detect", store, "-o", out, "--workers", 2, "--progress")


if __name__ == "__main__":
    main()
