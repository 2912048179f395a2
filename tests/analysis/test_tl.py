from pathlib import Path

import dask.array as da
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse

from bdsvd_dask import InputError, bdsvd, tl
from bdsvd_dask.analysis import module_scores
from tests.support import planted

anndata = pytest.importorskip("anndata")
X, TRUTH = planted(150, (8, 6), alone=4, loading=0.8)


def annotated(values=X):
    obs = pd.DataFrame({"batch": pd.Categorical([1, 2] * 75)}, [f"c{i}" for i in range(150)])
    var = pd.DataFrame({"chosen": np.arange(18) >= 8}, [f"g{j}" for j in range(18)])
    return anndata.AnnData(values, obs, var)


@pytest.mark.parametrize("form", [np.array, sparse.csr_matrix, sparse.csc_matrix, da.from_array])
def test_one_call_annotates_and_the_object_still_writes(form, tmp_path):
    adata = annotated(form(X))
    assert tl.bdsvd(adata) is None
    adata.write_h5ad(tmp_path / "a.h5ad")
    saved = anndata.read_h5ad(tmp_path / "a.h5ad")
    assert_array_equal(saved.var["bdsvd_block"], TRUTH)
    assert_array_equal(saved.var["bdsvd_module"], np.where(TRUTH < 2, TRUTH, -1))
    assert_allclose(saved.obsm["X_bdsvd"], module_scores(bdsvd(X), X))
    assert saved.uns["bdsvd"]["params"]["tolerance"] == 0.1
    assert saved.uns["bdsvd"]["format_version"] == 2


def test_layer_mask_covariates_key_and_copy(tmp_path):
    adata = annotated(np.zeros_like(X))
    adata.layers["shifted"] = X + 5 * (np.arange(150) % 2)[:, None]
    options = {"layer": "shifted", "mask_var": "chosen", "covariates": "batch"}
    copy = tl.bdsvd(adata, key_added="k", copy=True, support_range=(1, 9), **options)
    assert (list(adata.var), list(adata.uns)) == (["chosen"], [])
    assert list(copy.var["k_block"]) == [-1] * 8 + [0] * 6 + [1, 2, 3, 4]
    assert abs(np.corrcoef(copy.obsm["X_k"][:, 0], adata.obs["batch"].cat.codes)[0, 1]) < 1e-9
    copy.write_h5ad(tmp_path / "a.h5ad")
    assert list(anndata.read_h5ad(tmp_path / "a.h5ad").uns["k"]["params"]["covariates"]) == [
        "batch"
    ]


def test_backed_data_without_modules_and_with_a_warning(tmp_path):
    values = np.random.default_rng(0).normal(size=X.shape) * (np.arange(18) > 0)
    annotated(sparse.csr_matrix(values)).write_h5ad(tmp_path / "a.h5ad")
    adata = anndata.read_h5ad(tmp_path / "a.h5ad", backed="r")
    with pytest.warns(UserWarning, match="never varied"):
        tl.bdsvd(adata)
    adata.to_memory().write_h5ad(tmp_path / "b.h5ad")
    saved = anndata.read_h5ad(tmp_path / "b.h5ad")
    assert saved.obsm["X_bdsvd"].shape == (150, 0)
    assert "'g0'" in saved.uns["bdsvd"]["warnings"][0]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"covariates": ["sex"]}, "no column 'sex'. It has 'batch'"),
        ({"layer": "counts"}, "counts"),
        ({"mask_var": "highly_variable"}, "no column 'highly_variable'"),
        ({"mask_var": [0, 1]}, "True or False"),
        ({"key_added": "a/b"}, "h5ad"),
        ({"alpha": 2}, "alpha is 2"),
    ],
)
def test_a_refused_call_changes_nothing(options, message):
    adata = annotated()
    with pytest.raises(InputError, match=message):
        tl.bdsvd(adata, **options)
    assert (list(adata.var), list(adata.obsm), list(adata.uns)) == (["chosen"], [], [])


def test_the_result_comes_back_from_the_file(tmp_path):
    adata = anndata.AnnData(planted(100, (10, 10, 10))[0])
    result = tl.bdsvd(adata, key_added="mine", return_result=True)
    adata.write_h5ad(path := tmp_path / "cells.h5ad")
    for source in (path, anndata.read_h5ad(path)[:50]):
        found = tl.load(source, key="mine")
        assert_allclose(module_scores(found, path), adata.obsm["X_mine"])
        cuts = (own.recut(resolution=0.9).to_frame() for own in (found, result))
        pd.testing.assert_frame_equal(*cuts)
    with pytest.raises(InputError, match=r"no result in .uns\['bdsvd'\]"):
        tl.load(path)
    adata.uns["mine"]["result"] = adata.uns["mine"]["result"][:-99]
    with pytest.raises(InputError, match=r"uns\['mine'\] is not a saved result, or is damaged"):
        tl.load(adata, key="mine")


def test_a_record_of_0_3_0_gives_its_modules_and_their_scores():
    path = Path(__file__).parents[1] / "data" / "release-0.3.0" / "annotated.h5ad"
    adata, result = anndata.read_h5ad(path), tl.load(path)
    assert_array_equal(result.modules, adata.var["bdsvd_module"])
    assert_array_equal(result.labels, adata.var["bdsvd_block"])
    assert_allclose(result.membership, adata.var["bdsvd_membership"], atol=0.03)
    scores = module_scores(tl.load(adata), adata).reset_index(drop=True)
    assert scores.corrwith(pd.DataFrame(adata.obsm["X_bdsvd"])).min() > 0.97
    with pytest.raises(InputError, match=r"format 1 by release 0\.3\.0"):
        result.recut(n_modules=2)
    adata.X = np.random.default_rng(0).permuted(adata.X, axis=0)
    with pytest.raises(InputError, match="data has changed since"):
        tl.load(adata)
