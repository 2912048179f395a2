"""scanpy and Hotspot on an .h5ad of counts, for `single_cell`. Needs nothing of this project.

``python single_cell_peers.py pca FILE`` or ``python single_cell_peers.py hotspot FILE OUT.npz``
"""

import sys

import numpy as np
import scanpy as sc

_HOTSPOT_GENES = 500


def pca(path: str) -> None:
    adata = sc.read_h5ad(path)
    adata.X.indptr = adata.X.indptr.astype(adata.X.indices.dtype)  # scikit-learn needs them alike
    sc.pp.normalize_total(adata)
    sc.pp.log1p(adata)
    sc.pp.pca(adata, 50)


def hotspot(path: str, out: str) -> None:
    """Its depth-adjusted model, on 30 neighbours in 20 components of 2,000 variable genes."""
    from hotspot import Hotspot

    adata = sc.read_h5ad(path)
    adata.obs["total"] = np.asarray(adata.X.sum(axis=1)).ravel()
    logged = adata.copy()
    sc.pp.normalize_total(logged)
    sc.pp.log1p(logged)
    sc.pp.highly_variable_genes(logged, n_top_genes=2000, subset=True)
    adata.obsm["pca"] = sc.pp.pca(sc.pp.scale(logged.X.toarray(), max_value=10), 20)
    adata.X = adata.X.tocsc()
    model = Hotspot(adata, model="danb", latent_obsm_key="pca", umi_counts_obs_key="total")
    model.create_knn_graph(weighted_graph=False, n_neighbors=30)
    found = model.compute_autocorrelations(jobs=2)
    genes = found[found["FDR"] < 0.05].nlargest(_HOTSPOT_GENES, "Z").index
    model.compute_local_correlations(genes, jobs=2)
    modules = model.create_modules(min_gene_threshold=15, core_only=True, fdr_threshold=0.05)
    labels = modules.reindex(adata.var_names, fill_value=-1).to_numpy()
    np.savez(out, modules=labels, scores=model.calculate_module_scores().to_numpy())


if __name__ == "__main__":
    {"pca": pca, "hotspot": hotspot}[sys.argv[1]](*sys.argv[2:])
