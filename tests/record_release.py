"""Record this version's interface and stored files, which every later one is tested against.

Run ``python -m tests.record_release`` once, at the commit that is to be released.
"""

import contextlib
import pickle
import shutil
from pathlib import Path

import anndata
import numpy as np
import pandas as pd

from bdsvd_dask import BDSVD, __version__, analysis, bdsvd, cli, consensus, tl
from tests.public_interface import facts
from tests.support import example

DATA = Path(__file__).parent / "data"
#: Simulated counts, their sample sheet and gene sets, which all releases share.
INPUTS = DATA / "release-0.3.0"
COUNTS, SAMPLES = (
    pd.read_csv(INPUTS / f"{name}.csv", index_col=0) for name in ("counts", "samples")
)
CUTS = {"coarse": 0.2, "fine": 0.8, "auto": "auto"}


def answers(fits):
    """Return what can be asked of saved results, by name."""
    found = {}
    for name, result in fits.items():
        cuts = {level: result.recut(resolution=value) for level, value in CUTS.items()}
        cuts["count"] = result.recut(n_modules=max(5, (np.bincount(result.labels) > 1).sum()))
        for level, cut in cuts.items():
            found[f"{name}_{level}_modules"] = cut.modules
            found[f"{name}_{level}_membership"] = cut.membership
        found[f"{name}_memberships"] = result.memberships()[["module", "membership"]]
        found[f"{name}_linkage"] = result.hierarchy.to_linkage()
        found[f"{name}_programs"] = result.programs().loadings.toarray()
    batch = {"covariates": SAMPLES[["batch"]]}
    found["counts_scores"] = analysis.module_scores(fits["counts"], COUNTS, **batch)
    found["counts_program_scores"] = analysis.program_scores(fits["counts"], COUNTS, **batch)
    found["consensus_scores"] = analysis.module_scores(fits["consensus"].cohorts["a"], COUNTS)
    return found


def write_files():
    fits = {
        "counts": bdsvd(COUNTS, counts=True, covariates=SAMPLES[["batch"]]),
        "consensus": consensus({"a": COUNTS[:90], "b": COUNTS[90:]}, counts=True),
        "ecoli": bdsvd(example("ecoli")[::4, :240].astype(float)),
    }
    for name, result in fits.items():
        result.save(f"{name}.npz")
    np.savez_compressed("answers.npz", **answers(fits))

    model = BDSVD(counts=True).fit(COUNTS)
    kept = model, model.transform(COUNTS).tolist(), model.result_.recut(n_modules=5).modules
    Path("estimator.pickle").write_bytes(pickle.dumps(kept))
    adata = anndata.AnnData(COUNTS.astype(np.float32), obs=SAMPLES.copy())
    tl.bdsvd(adata, counts=True)
    adata.write_h5ad("annotated.h5ad", compression="gzip")
    bdsvd(COUNTS.to_numpy(), counts=True, checkpoint="checkpoint")

    counts, samples, sets = (
        f"../{INPUTS.name}/{n}" for n in ("counts.csv", "samples.csv", "sets.gmt")
    )
    tests = ["--traits", samples, "--gene-sets", sets, "--differential", "batch"]
    assert cli.main(["detect", counts, "--counts", "-o", "folder", "-q", *tests]) == 0
    assert cli.main(["convert", counts, "converted.zarr"]) == 0


def main():
    folder = DATA / f"release-{__version__}"
    folder.mkdir()  # a release's files are never written again
    try:
        with contextlib.chdir(folder):
            write_files()
    except BaseException:
        shutil.rmtree(folder)
        raise
    lines = [f"{fact}\n" for fact in dict.fromkeys(facts())]
    (DATA / f"interface-{__version__}.txt").write_text("".join(lines))


if __name__ == "__main__":
    main()
