"""Small studies of the kinds that mislead an analysis. Each function writes its files to a folder.

In every matrix the first 60 genes are three planted modules of 20, and all others are independent,
unless a study says otherwise.
"""

import anndata as ad
import numpy as np
import pandas as pd

FAMILIES = ("ZNF", "SLC", "KLF", "TMEM", "CCDC", "FAM", "RAB", "KIF", "USP", "WDR")
CELLS, GENES = 900, 300


def symbols(p):
    return [f"{FAMILIES[j % 10]}{j // 10 + 1}" for j in range(p)]


def ensembl(p):
    return [f"ENSG{100000 + 7 * j:011d}" for j in range(p)]


def bulk(seed, n=80, p=150, factors=None, prefix="S"):
    """Log expression, samples x genes, with r = 0.6 within a module; and the three factors."""
    rng = np.random.default_rng(seed)
    factors = rng.normal(size=(n, 3)) if factors is None else factors
    z = rng.normal(size=(n, p))
    z[:, :60] = 0.6**0.5 * factors.repeat(20, axis=1) + 0.4**0.5 * z[:, :60]
    means = np.random.default_rng(0).uniform(5, 11, p)
    samples = pd.Index([f"{prefix}{i + 1:03d}" for i in range(n)], name="sample")
    return pd.DataFrame((means + z).round(3), samples, symbols(p)), factors


def counts(seed, factors=None):
    """Poisson counts, cells x genes, of unequal depth."""
    rng = np.random.default_rng(seed)
    factors = rng.normal(size=(CELLS, 3)) if factors is None else factors
    rates = np.tile(np.exp(np.random.default_rng(0).normal(0.3, 0.8, GENES)), (CELLS, 1))
    rates[:, :60] *= np.exp(0.7 * factors.repeat(20, axis=1))
    return rng.poisson(np.exp(rng.normal(0, 0.4, (CELLS, 1))) * rates).astype("f4")


def log_normalised(x):
    return np.log1p(1e4 * x / x.sum(axis=1, keepdims=True)).astype("f4")


def annotated(x, genes=None, prefix="cell", **obs):
    cells = pd.DataFrame(obs, [f"{prefix}{i + 1:04d}" for i in range(len(x))])
    return ad.AnnData(x.astype("f4"), cells, pd.DataFrame(index=genes or symbols(x.shape[1])))


def save(item, path):
    if isinstance(item, ad.AnnData):
        item.write_h5ad(path)
    else:
        item.T.rename_axis("gene", columns=None).to_csv(path)


def gmt(path, sets, description=("na",)):
    path.write_text("".join("\t".join([k, *description, *v]) + "\n" for k, v in sets.items()))


def dependent_samples(out):
    rng = np.random.default_rng(5)
    donor = np.arange(6).repeat(150)
    factors = 0.6 * rng.normal(size=(6, 3))[donor] + 0.8 * rng.normal(size=(CELLS, 3))
    labels = {
        "donor": [f"D{d + 1}" for d in donor],
        "condition": np.where(donor % 2, "old", "young"),
    }
    cells = annotated(counts(1, factors), **labels)
    cells.obs.to_csv(out / "donors.csv")
    cells.obs[["donor"]].to_csv(out / "donors_covariate.csv")
    save(cells, out / "donors.h5ad")

    rng = np.random.default_rng(11)
    subject = np.arange(20).repeat(4)
    x, _ = bulk(
        7, factors=0.9 * rng.normal(size=(20, 3))[subject] + 0.44 * rng.normal(size=(80, 3))
    )
    table = {"subject": [f"P{s + 1:02d}" for s in subject]}
    table |= {f"baseline{k + 1}": rng.normal(50, 10, 20).round(1)[subject] for k in range(12)}
    save(x, out / "visits.csv")
    pd.DataFrame(table, x.index).to_csv(out / "visits_traits.csv")


def depth(out):
    rng = np.random.default_rng(0)
    x = counts(40)
    x[450:] = rng.binomial(x[450:].astype(int), 0.4)
    cells = annotated(x, group=np.repeat(["control", "treated"], 450))
    cells.obs.to_csv(out / "shallow_group.csv")
    save(cells, out / "shallow_group.h5ad")


def names(out):
    order = np.random.default_rng(1).permutation(GENES)
    for name, seed, absent in (("a", 1, []), ("b", 2, [60, 61, 130, 200])):
        kept = np.delete(order, absent)
        cells = annotated(counts(seed)[:, kept], [str(j) for j in range(len(kept))], name)
        cells.var["features"] = np.array(symbols(GENES))[kept]
        save(cells, out / f"numbered_{name}.h5ad")

    rng = np.random.default_rng(9)
    first, second = bulk(1)[0], bulk(2, prefix="B")[0]
    versions, revised = rng.integers(1, 15, 150), rng.random(150) < 0.55
    for name, x, numbers in (("old", first, versions), ("new", second, versions + revised)):
        ids = [f"{gene}.{number}" for gene, number in zip(ensembl(150), numbers, strict=True)]
        save(x.set_axis(ids, axis=1), out / f"release_{name}.csv")
    save(second, out / "second.csv")

    table = first.T.rename_axis(columns=None)
    table.insert(0, "Description", table.index)
    table.index = pd.Index([f"{gene}.5" for gene in ensembl(150)], name="Name")
    (out / "ids_and_symbols.gct").write_text("#1.2\n150\t80\n" + table.to_csv(sep="\t"))


def anndata_parts(out):
    rng = np.random.default_rng(6)
    x = counts(2)
    proteins = rng.poisson(np.exp(rng.normal(0, 0.7, (CELLS, 1))) * rng.uniform(20, 200, 16))
    cells = annotated(
        np.c_[x, proteins], symbols(GENES) + [f"CD{j + 1}_TotalSeqB" for j in range(16)]
    )
    cells.var["feature_types"] = ["Gene Expression"] * GENES + ["Antibody Capture"] * 16
    save(cells, out / "antibodies.h5ad")

    cells = annotated(log_normalised(x), ensembl(GENES))
    cells.var["feature_name"] = symbols(GENES)
    cells.raw = ad.AnnData(x, cells.obs, cells.var)
    save(cells, out / "counts_in_raw.h5ad")

    joined = x.copy()
    joined[450:, 100:140] = 0  # as an outer join fills the genes that the second study lacks
    save(annotated(joined, study=np.repeat(["first", "second"], 450)), out / "outer_join.h5ad")


def kinds_of_trait(out):
    rng = np.random.default_rng(12)
    x, factors = bulk(1)
    batch = np.arange(1, 5).repeat(20)
    shifts = np.array([1, -1, -1, 1])[batch - 1, None] * rng.normal(0, 0.9, 150)
    save((x + shifts).round(3), out / "batches.csv")
    pd.DataFrame({"batch": batch}, x.index).to_csv(out / "batch_numbers.csv")

    death = rng.exponential(900, 80)  # independent of every gene
    follow_up = np.clip(400 + 250 * factors[:, 0] + rng.normal(0, 80, 80), 20, None)
    table = {
        "OS.time": np.minimum(death, follow_up).round(),
        "OS": (death <= follow_up).astype(int),
    }
    pd.DataFrame(table, x.index).to_csv(out / "survival.csv")

    marker = np.exp(2.5 * (0.6 * factors[:, 1] + 0.8 * np.random.default_rng(3).normal(size=80)))
    marker[np.abs(factors[:, 1]).argmin()] = 5000
    pd.DataFrame({"marker": marker.round(3)}, x.index).to_csv(out / "skewed_trait.csv")

    cluster = rng.integers(0, 7, CELLS)
    factors = 0.6 * rng.normal(size=(CELLS, 3))
    factors[:, 0] += 2.5 * (cluster == 3)
    cells = annotated(counts(8, factors), seurat_clusters=cluster)
    cells.obs.to_csv(out / "clusters.csv")
    save(cells, out / "clusters.h5ad")


def gene_sets(out):
    genes, rng = symbols(150), np.random.default_rng(3)
    gmt(
        out / "planted.gmt",
        {"A": genes[:20], "B": genes[20:40], "C": genes[40:60], "D": genes[100:130]},
    )
    gmt(out / "no_description.gmt", {"A": genes[:5], "B": genes[20:40], "C": genes[40:46]}, ())
    x, _ = bulk(4, p=600)
    save(x.set_axis(genes + ensembl(600)[150:], axis=1), out / "few_annotated.csv")
    gmt(
        out / "random.gmt",
        {f"SET{i}": list(rng.choice(genes, 60, replace=False)) for i in range(30)},
    )


def one_cohort_decides(out):
    rng = np.random.default_rng(1)
    x, _ = bulk(101, prefix="B")
    reads = rng.poisson(2**x * np.exp(rng.normal(0, 0.6, (80, 1))))
    save(bulk(2)[0], out / "logs.csv")
    save(pd.DataFrame(reads, x.index, x.columns), out / "unnormalised.csv")
    noise = rng.normal(8, 1, (8, 150)).round(3)
    save(pd.DataFrame(noise, [f"T{i + 1}" for i in range(8)], symbols(150)), out / "noise.csv")


def write_all(out):
    save(bulk(1)[0], out / "base.csv")
    kinds = dependent_samples, depth, names, anndata_parts, kinds_of_trait, gene_sets
    for kind in (*kinds, one_cohort_decides):
        kind(out)
