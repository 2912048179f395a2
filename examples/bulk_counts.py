"""Write the files of the bulk tutorial: raw counts, drawn from real E. coli expression.

Real: each gene's expression in each of 163 growth conditions (one replicate of each), and the
sample sheet. Simulated: each library's depth, the noise of counting reads, and one failed library.
"""

import argparse
from pathlib import Path

import numpy as np
import pandas as pd

DATA = Path(__file__).parent / "data"
TYPICAL_DEPTH = 5e6
FAILED = "ica__met_glc__1"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path, help="where counts.tsv and samples.csv go")
    folder = parser.parse_args().folder

    sheet = pd.read_csv(DATA / "ecoli_samples.csv", index_col="sample")
    sheet = sheet.drop_duplicates("condition").drop(columns="condition")
    with np.load(DATA / "ecoli.npz") as real:
        log_tpm = pd.DataFrame(real["X"].T.astype(float), real["features"], real["samples"])
    tpm = 2 ** log_tpm[sheet.index] - 1

    random = np.random.RandomState(0)  # unlike default_rng, the same in every release of NumPy
    # As if amplified from too little RNA, which favours some genes at random.
    tpm[FAILED] *= random.lognormal(sigma=2, size=len(tpm))
    depths = TYPICAL_DEPTH * random.lognormal(sigma=0.5, size=len(sheet))
    counts = pd.DataFrame(random.poisson(tpm / tpm.sum() * depths), tpm.index, tpm.columns)

    folder.mkdir(parents=True, exist_ok=True)
    counts.to_csv(folder / "counts.tsv", sep="\t", index_label="gene_id")
    sheet.to_csv(folder / "samples.csv")
    print(f"Wrote counts.tsv and samples.csv to {folder}")


if __name__ == "__main__":
    main()
