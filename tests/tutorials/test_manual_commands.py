"""The manual's commands run, on small files under the names that they use."""

import gzip
import shlex
from pathlib import Path

import anndata
import numpy as np
import pandas as pd

from bdsvd_dask import cli
from tests.support import planted
from tests.test_docs import PAGES, bdsvd_lines

#: Their commands need a cluster, a bucket or gigabytes, and are only parsed.
TOO_LARGE = ("clusters.md", "paper.md")
N, GROUPS = 120, (12, 10, *[4] * 22)


def test_the_commands_in_the_manual_run(tmp_path, monkeypatch, capsys):
    """In the order of the pages, so that each recut finds the folder of an earlier run."""
    monkeypatch.chdir(tmp_path)
    write_inputs()
    pages = [page for page in PAGES if page.name not in TOO_LARGE]
    for words in dict.fromkeys(words for page in pages for words in bdsvd_lines(page)):
        quicker = ["--no-report"] * (words[0] in ("detect", "recut"))
        assert cli.main([*words, *quicker]) == 0, f"{shlex.join(words)}\n{capsys.readouterr().err}"


def write_inputs():
    random = np.random.default_rng(0)
    logs = planted(N, GROUPS, alone=30, loading=0.85)[0]
    logs += np.outer(random.normal(size=N), random.normal(size=logs.shape[1]))  # to make one block
    values = random.poisson(50 * np.exp(logs / 2))
    samples = pd.Index([f"liver_{i}" for i in range(N)], name="sample")
    genes = pd.Index([f"GENE{j}" for j in range(values.shape[1])], name="gene")
    counts = pd.DataFrame(values, samples, genes)
    for name in ("counts.tsv", "tumours.tsv"):
        counts.T.to_csv(name, sep="\t")
    counts.T.to_csv("liver.csv")

    def groups(prefix, size, count):
        return pd.Series([f"{prefix}{i // size % count}" for i in range(N)], samples)

    groups("type", 1, 2).rename("diagnosis").to_csv("samples.csv")
    groups("", 1, 3).rename("batch").to_csv("batches.csv")
    survival = {"OS.time": random.integers(1, 900, N), "OS": random.integers(0, 2, N)}
    pd.DataFrame(survival, samples).to_csv("clinical.csv")
    columns = {
        "donor": groups("D", 15, 8),
        "disease": groups("stage", 15, 2),
        "stimulation": groups("dose", 1, 2),
        "cell_type": groups("type", 5, 3),
    }
    cells = anndata.AnnData(values, pd.DataFrame(columns), pd.DataFrame(index=genes))
    cells.layers["counts"] = values
    for name in ("atlas", "cells", "fat"):
        cells.write_h5ad(f"{name}.h5ad")

    for name, members in (("hallmark", genes[:12]), ("reactome", genes[12:22])):
        Path(f"{name}.gmt").write_text("\t".join(["A_SET", "na", *members]) + "\n")
    ids = [f"ENSG{j:011d}.1" for j in range(len(genes))]
    with gzip.open("gencode.gtf.gz", "wt") as gtf:
        for gene, symbol in zip(ids, genes, strict=True):
            gtf.write(f'1\t.\tgene\t1\t9\t.\t+\t.\tgene_id "{gene}"; gene_name "{symbol}";\n')
    Path("gdc_download").mkdir()
    for sample, row in counts.head(40).iterrows():
        row.set_axis(ids).to_csv(f"gdc_download/{sample}.htseq.counts", sep="\t", header=False)
