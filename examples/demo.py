"""Find the programs and modules of 3,923 E. coli genes in 278 real RNA-seq samples.

One ``bdsvd detect`` command finds them, names them by the regulons that they match, relates them to
the growth conditions, and writes a report. The data is credited in ``data/README.md``.
"""

import argparse
import shlex
import sys
from pathlib import Path

from bdsvd_dask import cli

DATA = Path(__file__).parent / "data"
ABOUT_DONORS = """\
# Most growth conditions were run twice. --donors makes the tests of traits count each one once, as
# they would count a person who gave two samples. The search keeps both, and a note will say so."""


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--out", type=Path, default=Path("out/demo"), help="the output folder")
    data = DATA.relative_to(Path.cwd()) if DATA.is_relative_to(Path.cwd()) else DATA
    options = {
        "--out": parser.parse_args().out,
        "--gene-names": data / "ecoli_genes.csv",
        "--gene-sets": data / "ecoli_regulons.gmt",
        "--traits": data / "ecoli_samples.csv",
        "--donors": "condition",
        "--min-module-size": 5,
    }
    lines = [["detect", str(data / "ecoli.npz")], *([k, str(v)] for k, v in options.items())]
    print(ABOUT_DONORS)
    print("$ bdsvd", " \\\n    ".join(map(shlex.join, lines)), end="\n\n", flush=True)
    return cli.main([word for line in lines for word in line])


if __name__ == "__main__":
    sys.exit(main())
