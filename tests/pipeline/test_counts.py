"""counts=True: depth makes no links, programs are found, and new cells are scored alike."""

from unittest.mock import Mock

import anndata
import dask.array as da
import numpy as np
import pandas as pd
import pytest
from scipy import sparse
from scipy.io import mmwrite

from bdsvd_dask import BDSVD, analysis, bdsvd, cli, load, read, tl
from bdsvd_dask.engine.data import chunks
from bdsvd_dask.engine.execution.runtime import running
from bdsvd_dask.engine.operators.chunked import ChunkOperator
from bdsvd_dask.options import Options
from bdsvd_dask.pipeline.job import make_job
from bdsvd_dask.pipeline.prepare import prepare
from benchmarks.cells import cells, noise
from tests.support import ari, bulk_counts


@pytest.fixture(scope="module")
def atlas():
    bands, truth = cells(4000, 700, programs=3, size=15, rarest=0.1)
    X = sparse.vstack(list(bands), format="csr")
    return X, truth, bdsvd(X, counts=True)


@pytest.fixture
def _stays_sparse(monkeypatch):
    monkeypatch.setattr(chunks, "_LEAST_SPARSE_CELLS", 0)


def test_programs_are_found_and_nothing_else(atlas):
    X, truth, result = atlas
    assert result.n_modules == 3
    assert ari(result.modules + 1, truth + 1) > 0.9
    scores = analysis.module_scores(result, X).to_numpy()
    np.testing.assert_allclose(scores.mean(axis=0) / scores.std(axis=0), 0, atol=0.02)
    sizes = np.bincount(result.modules + 1)[1:]
    # Scores are at the median depth, and the fit's variances at the mean, which is a sixth higher.
    np.testing.assert_allclose(scores.var(axis=0) / sizes, result.variance_explained / 1.16, 0.1)


@pytest.mark.parametrize("dispersion", [0, 2])
def test_abundant_genes_are_uncorrelated_in_noise(dispersion):
    """With the plain total for depth, these correlations reach 20 standard errors."""
    with running() as runtime:
        X = noise(20_000, 200, dispersion, seed=1)
        prepared = prepare(make_job(X, Options(counts=True), runtime.workers), runtime)
        top = np.argsort(-X.mean(axis=0)[prepared.variables])[:20]
        first, second = (top[side] for side in np.triu_indices(20, 1))
        correlations, squares = prepared.rows.pair_sums(first, second)
    assert np.abs(correlations / np.sqrt(squares)).max() < 4.2


@pytest.mark.parametrize("dispersion", [0, 0.5])
def test_noise_of_unequal_depth_gives_no_link(dispersion):
    results = [bdsvd(noise(800, 400, dispersion, seed), counts=True) for seed in range(3)]
    assert [result.n_blocks for result in results] == [400] * 3


@pytest.mark.usefixtures("_stays_sparse")
@pytest.mark.parametrize(
    ("form", "how"),
    [
        ("csr.h5ad", {}),
        ("csc.zarr", {"strategy": "gram"}),
        ("dask", {"memory_limit": "9MB", "strategy": "gram"}),
        ("dense", {"memory_limit": "9MB", "strategy": "gram"}),
    ],
)
@pytest.mark.slow
def test_every_form_gives_the_same_modules(atlas, tmp_path, form, how):
    X, _, expected = atlas
    adata = anndata.AnnData(sparse.csc_matrix(X) if "csc" in form else sparse.csr_matrix(X))
    if "." in form:
        (adata.write_zarr if "zarr" in form else adata.write_h5ad)(data := tmp_path / form)
    else:
        data = da.from_array(X.toarray().astype(np.int64), (200, 300))
        data = data.map_blocks(sparse.csr_array) if form == "dask" else data
    found = bdsvd(data, counts=True, **how)
    np.testing.assert_array_equal(found.modules, expected.modules)
    np.testing.assert_allclose(found.membership, expected.membership, atol=2e-3)


def test_a_10x_folder_gives_the_same_modules(atlas, tmp_path):
    X, _, expected = atlas
    mmwrite(tmp_path / "matrix.mtx", X.T.astype(np.int32))
    (tmp_path / "genes.tsv").write_text("".join(f"E{k}\tG{k}\n" for k in range(X.shape[1])))
    (tmp_path / "barcodes.tsv").write_text("".join(f"cell{k}\n" for k in range(X.shape[0])))
    np.testing.assert_array_equal(bdsvd(tmp_path, counts=True).modules, expected.modules)


def test_a_batch_that_changes_rates_is_regressed_out():
    rng = np.random.default_rng(0)
    batch = pd.DataFrame({"batch": rng.choice(["a", "b", "c"], 3000)})
    rates = rng.lognormal(-1, 1, 150) * rng.lognormal(0, 0.7, (3, 150))
    depth = rng.lognormal(0, 0.6, 3000) * np.where(batch["batch"] == "a", 3, 1)
    X = rng.poisson(depth[:, None] * rates[pd.factorize(batch["batch"])[0]])
    assert bdsvd(X, counts=True).n_modules > 0
    assert bdsvd(X, counts=True, covariates=batch).n_blocks == 150


def test_bulk_counts():
    rng = np.random.default_rng(0)
    logs = rng.normal(5, 1.5, 600) + rng.normal(0, 0.25, (60, 600)) + rng.normal(0, 0.7, (60, 1))
    logs[:, :40] += rng.normal(0, 0.6, (60, 2)).repeat(20, axis=1)
    result = bdsvd(X := rng.poisson(np.exp(logs)), counts=True)
    assert ari(result.modules + 1, np.r_[np.repeat([1, 2], 20), np.zeros(560, int)]) > 0.9
    assert "counts=True" in bdsvd(X).warnings[0]
    scores = analysis.module_scores(result, X).to_numpy()
    sizes = np.bincount(result.modules + 1)[1:]
    np.testing.assert_allclose(scores.var(axis=0) / sizes, result.variance_explained, rtol=0.1)


@pytest.mark.parametrize("level", [1, 5])
def test_depth_leaves_no_component_in_deep_counts(level):
    rng = np.random.default_rng(level)
    mean = rng.lognormal(0, 0.6, (3000, 1)) * rng.lognormal(level, 1.8, 200)
    result = bdsvd(rng.poisson(mean * rng.gamma(5, 0.2, mean.shape)), counts=True)
    assert result.leading_share * 200 < 1.05 * (1 + (200 / 3000) ** 0.5) ** 2


@pytest.mark.usefixtures("_stays_sparse")
@pytest.mark.parametrize("form", [np.asarray, sparse.csr_array])
def test_empty_cells_and_rare_genes_are_set_aside_and_named(atlas, form):
    X = atlas[0].toarray()
    X[[3, 2500]], X[:, 7], X[9:, 8] = 0, 0, 0
    result = bdsvd(form(X), counts=True)
    assert result.preprocessing.dropped_samples.tolist() == [3, 2500]
    assert result.notes[7:9].tolist() == ["rare", "rare"]
    assert "Dropped 2 empty samples: '3', '2500'." in result.warnings
    without = bdsvd(np.delete(X, [3, 2500], axis=0), counts=True)
    np.testing.assert_allclose(result.membership, without.membership, atol=2e-3)
    with pytest.warns(UserWarning, match="2 samples without any count"):
        scores = analysis.module_scores(result, form(X))
    assert np.flatnonzero(scores.isna().any(axis=1)).tolist() == [3, 2500]


@pytest.mark.usefixtures("_stays_sparse")
@pytest.mark.parametrize("form", [np.asarray, sparse.csr_array])
@pytest.mark.parametrize(
    ("value", "message"), [(np.inf, "missing"), (-1, "negative"), (np.nan, "missing")]
)
def test_other_values_are_refused(atlas, form, value, message):
    X = atlas[0][:300].toarray()
    X[200, 17] = value
    with pytest.raises(ValueError, match=f"{message}.*'x17' in the sample '200'"):
        bdsvd(form(X), counts=True)
    with pytest.raises(ValueError, match=r"raw counts.*'x17' in the sample '200'"):
        analysis.module_scores(atlas[2], form(X))


def test_bulk_genes_need_enough_counts_unless_they_are_clearly_on():
    X = bulk_counts(400, 60)
    X[:, -4:] = 0
    X[:30, -4], X[:30, -3], X[:3, -2], X[0, -1] = 1, 5, 50, 500
    assert bdsvd(X, counts=True).notes[-4:].tolist() == ["rare", "", "", "rare"]


def test_estimated_counts_give_the_modules_of_rounded_ones():
    X, rng = bulk_counts(100, 80), np.random.default_rng(0)
    estimated = X + rng.uniform(0, 0.5, X.shape).round(3) * (rng.random(X.shape) < 0.6)
    result, rounded = bdsvd(estimated, counts=True), bdsvd(X, counts=True)
    assert (result.n_modules, result.warnings) == (2, ())
    np.testing.assert_array_equal(result.modules, rounded.modules)
    scores = analysis.module_scores(result, estimated)
    np.testing.assert_allclose(scores, analysis.module_scores(rounded, X), atol=0.3)


@pytest.mark.parametrize(
    ("normalise", "looks"),
    [
        (lambda X: (1e6 * X / X.sum(axis=1, keepdims=True)).round(1), "normalised"),
        (lambda X: X / np.linspace(0.71, 1.33, len(X))[:, None], "normalised"),
        (lambda X: np.log2(1 + X // 100), "like logarithms"),
    ],
    ids=["cpm", "size factors", "logs that are mostly whole"],
)
def test_normalised_values_are_not_taken_for_estimated_counts(normalise, looks):
    result = bdsvd(X := bulk_counts(100, 80), counts=True)
    with pytest.raises(ValueError, match=f"these look {looks}.*Give the counts"):
        bdsvd(normalise(X), counts=True)
    with pytest.raises(ValueError, match=f"these look {looks}"):
        analysis.module_scores(result, normalise(X))


def test_what_does_not_go_with_counts_is_refused(atlas, tmp_path):
    np.save(tmp_path / "x.npy", X := atlas[0][:50].toarray())
    for data, how, message in [
        (X, {"correlation": "spearman"}, "spearman"),
        (X, {"method": "published", "standardize": False}, "standardize"),
        (read(tmp_path / "x.npy", transform="log1p"), {}, "log1p"),
        (X * 0, {}, "Every count is 0"),
        (np.eye(50), {}, "Too little is left"),
    ]:
        with pytest.raises(ValueError, match=message):
            bdsvd(data, counts=True, **how)


@pytest.mark.usefixtures("_stays_sparse")
def test_new_cells_are_scored_alike_in_every_way(atlas, tmp_path):
    X, donor = atlas[0], pd.DataFrame({"donor": np.tile(list("abcdefghijklmnopqrst"), 200)})
    model = BDSVD(counts=True).fit(X[:3000], covariates=donor[:3000])
    expected = model.transform(X.toarray(), covariates=donor)[3000:]
    new, donor = X[3000:], donor[3000:].reset_index(drop=True)
    lazy = da.from_array(new.toarray(), (300, 250)).map_blocks(sparse.csr_array)
    model.result_.save(tmp_path / "result.npz")
    for found in (
        model.transform(new, covariates=donor),
        model.transform(lazy, covariates=donor).compute(),
        analysis.module_scores(load(tmp_path / "result.npz"), new, covariates=donor),
    ):
        np.testing.assert_allclose(found, expected, atol=1e-6)
    one = model.transform(new[[5]], covariates=donor[5:6].reset_index(drop=True))
    np.testing.assert_allclose(one[0], expected[5], atol=1e-6)


def test_a_layer_the_command_and_the_analyses(atlas, tmp_path):
    X, _, expected = atlas
    adata = anndata.AnnData(sparse.csr_matrix(X.log1p()), layers={"counts": sparse.csr_matrix(X)})
    result = tl.bdsvd(adata, layer="counts", counts=True, return_result=True)
    np.testing.assert_array_equal(adata.var["bdsvd_module"], expected.modules)
    adata.write_h5ad(tmp_path / "x.h5ad")
    flags = [
        "--layer",
        "counts",
        "--counts",
        "--scores",
        "--no-report",
        "-o",
        str(tmp_path / "out"),
    ]
    assert cli.main(["detect", str(tmp_path / "x.h5ad"), *flags]) == 0
    scores = pd.read_csv(tmp_path / "out" / "scores.csv", index_col=0)
    np.testing.assert_allclose(scores, adata.obsm["X_bdsvd"], atol=1e-3)

    genes = pd.DataFrame(X.toarray(), columns=adata.var_names).iloc[:, ::-1]
    np.testing.assert_allclose(analysis.module_scores(result, genes), scores, atol=1e-3)
    with pytest.warns(UserWarning, match="what depth was estimated from"):
        analysis.module_scores(result, genes.loc[:, result.modules[::-1] >= 0])
    assert (analysis.preservation(result, adata, n_permutations=10)["z"] > 5).all()
    assert len(analysis.network(result, adata, min_correlation=0.1).edges)
    assert analysis.stability(result, adata, n_resamples=1).modules["mean_jaccard"].min() > 0.6
    with pytest.raises(ValueError, match="not the values that were fitted"):
        analysis.stability(result, genes.iloc[:, ::-1].clip(upper=1), n_resamples=1)


def test_a_selection_of_genes_gets_a_warning(atlas):
    adata = anndata.AnnData(sparse.csr_matrix(atlas[0][:500]))
    with pytest.warns(UserWarning) as caught:  # noqa: PT030
        tl.bdsvd(adata, counts=True, mask_var=np.arange(adata.n_vars) < 300)
    assert any("selected variables only" in str(warning.message) for warning in caught)


def test_few_samples_of_barely_expressed_genes_give_the_same_from_local_disk(caplog, monkeypatch):
    rng = np.random.default_rng(0)
    X = bulk_counts(40, 600)
    X[:, 100:] = rng.poisson(rng.lognormal(-2, 2, (40, 500)))  # each rests on a few samples
    expected = bdsvd(X, counts=True)
    searches = Mock(wraps=ChunkOperator.strong_pairs)
    monkeypatch.setattr(ChunkOperator, "strong_pairs", lambda *arguments: searches(*arguments))
    with caplog.at_level("INFO", "bdsvd_dask"):
        result = bdsvd(da.from_array(X, (20, 200)), counts=True, memory_limit="250kB")
    assert "kept on local disk" in caplog.text
    assert searches.call_args_list[0].args[1].links, "the tiles refuse such pairs themselves"
    np.testing.assert_array_equal(result.labels, expected.labels)
    np.testing.assert_array_equal(result.modules, expected.modules)
