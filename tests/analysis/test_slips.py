"""Ordinary mistakes that would otherwise pass for biology, or end in a bare error."""

import anndata
import numpy as np
import pandas as pd
import pytest

from bdsvd_dask import BDSVD, InputError, analysis, bdsvd, plot, read, report, tl
from tests.support import planted

NAMES = [f"S{row}" for row in range(80)]
quiet = pytest.mark.filterwarnings("error::UserWarning")


@pytest.fixture(scope="module")
def X():
    return pd.DataFrame(planted(80, (12, 10), alone=18, loading=0.85)[0], NAMES).add_prefix("g")


@pytest.fixture(scope="module")
def counts(X):
    return np.exp(X + 6).round()


@pytest.fixture(scope="module")
def result(X):
    return bdsvd(X)


def fit(counts, folder, **options):
    counts.to_csv(folder / "counts.csv")
    return bdsvd(read(folder / "counts.csv", transform="log-cpm", **options))


def test_logarithms_are_not_transformed_in_silence(counts, tmp_path):
    fitted = fit(counts, tmp_path)
    assert not any("logarithms" in warning for warning in fitted.warnings)
    assert any("logarithms" in warning for warning in fit(np.log2(counts), tmp_path).warnings)
    with pytest.warns(UserWarning, match="look like logarithms already"):
        analysis.module_scores(fitted, np.log2(counts))


@pytest.mark.parametrize("options", [{}, {"top_variable": 30}])
def test_totals_over_fewer_variables_are_pointed_out(counts, tmp_path, options):
    fitted = fit(counts, tmp_path, **options)
    fewer = counts[fitted.feature_names] if options else counts.iloc[:, :30]
    with pytest.warns(UserWarning, match="counted towards each sample's total"):
        analysis.module_scores(fitted, fewer)


@quiet
@pytest.mark.parametrize("options", [{}, {"top_variable": 30}])
def test_whole_counts_are_scored_without_a_word(counts, tmp_path, options):
    scores = analysis.module_scores(fit(counts, tmp_path, **options), counts + 1e-9)
    np.testing.assert_allclose(scores.mean(), 0, atol=1e-6)


def test_a_table_that_lost_its_names_is_pointed_out(X, result):
    table = pd.DataFrame({"age": np.arange(80.0)})
    with pytest.warns(UserWarning, match="traits have no sample names"):
        analysis.trait_associations(analysis.module_scores(result, X), table)
    adjusted = bdsvd(X, covariates=table)
    assert "matched by row order" in adjusted.warnings[0]
    for function in (analysis.module_scores, analysis.preservation):
        with pytest.warns(UserWarning, match="covariates have no sample names"):
            function(adjusted, X, covariates=table)
    assert not bdsvd(X.to_numpy(), covariates=table).warnings


@pytest.mark.parametrize(
    ("spoil", "advice"),
    [
        (lambda table: table.rename("id{}".format), "first column"),
        (lambda table: table.iloc[5:], "Add the rows"),
        (lambda table: "batch", "adata.obs"),
    ],
)
def test_names_that_do_not_match_get_fitting_advice(X, spoil, advice):
    with pytest.raises(InputError, match=advice):
        bdsvd(X, covariates=spoil(pd.DataFrame({"age": np.arange(80.0)}, NAMES)))


def test_dates_are_times_and_numbered_names_are_not(X, result):
    days = np.random.default_rng(0).permutation(80)
    dates = (pd.Timestamp("2024-01-01") + pd.to_timedelta(days, "D")).strftime("%Y-%m-%d")
    table = pd.DataFrame({"date": dates, "id": (days + 1900).astype(str)}, NAMES)
    scores = analysis.module_scores(result, X)
    with pytest.warns(UserWarning, match="'id' is left out"):
        found = analysis.trait_associations(scores, table)
    np.testing.assert_allclose(found["correlation"], scores.corrwith(pd.Series(days, NAMES)))


@pytest.mark.parametrize(
    "call",
    [
        analysis.hubs,
        plot.blocks,
        plot.hbic,
        plot.sizes,
        plot.tree,
        lambda X: analysis.enrichment(X, {}),
        lambda X: analysis.explain(X, X, "g0"),
        lambda X: analysis.module_scores(X, X),
        lambda X: analysis.network(X, X),
        lambda X: analysis.preservation(X, X),
        lambda X: analysis.stability(X, X),
        lambda X: analysis.write_gmt(X, "never.gmt"),
        lambda X: report.write(X, "never.html"),
    ],
)
def test_data_in_place_of_a_result(X, call):
    with pytest.raises(InputError, match="needs a Result, and got a DataFrame"):
        call(X)


@quiet
def test_the_result_behind_anndata_and_the_estimator(X):
    adata = anndata.AnnData(X)
    adata.obs["batch"] = ["a", "b"] * 40
    found = tl.bdsvd(adata, covariates="batch", return_result=True)
    np.testing.assert_array_equal(found.modules, adata.var["bdsvd_module"])
    for holder, advice in ((adata, "return_result=True"), (BDSVD().fit(X), "result_")):
        with pytest.raises(InputError, match=advice):
            analysis.hubs(holder)


def test_weak_evidence_in_few_samples_is_declared():
    found = bdsvd(planted(8, (150,), alone=50, loading=0.9)[0])
    attached = np.count_nonzero(found.notes == "attached")
    assert f"{attached} variables are only attached" in " ".join(found.summary().split())
    assert any("only 8 samples" in warning for warning in found.warnings)


@quiet
def test_the_fitted_layer_is_used_again(X, tmp_path):
    adata = anndata.AnnData(X.iloc[::-1].set_axis(X.index), layers={"clean": X})
    fitted = tl.bdsvd(adata, layer="clean", return_result=True)
    adata.write_h5ad(path := tmp_path / "x.h5ad")
    for model in (fitted, bdsvd(read(path, layer="clean"))):
        for data in (adata, path, read(path, layer="clean"), X):
            np.testing.assert_allclose(analysis.module_scores(model, data), adata.obsm["X_bdsvd"])
    del adata.layers["clean"]
    for data in (adata, read(path)):
        with pytest.warns(UserWarning, match="layer 'clean', and this data is X"):
            analysis.module_scores(fitted, data)


def test_stability_refuses_other_values(X, result):
    with pytest.raises(InputError, match="not the values that were fitted"):
        analysis.stability(result, X + 1, n_resamples=1)


def test_empty_variables_and_samples_are_pointed_out_even_after_imputing(X):
    fitted = bdsvd(X, missing="mean")
    with pytest.warns(UserWarning, match="1 variable has no value in any sample.*'g0'"):
        analysis.module_scores(fitted, X.assign(g0=np.nan))
    with pytest.warns(UserWarning, match="1 sample has no value"):
        analysis.module_scores(fitted, X.reindex([*NAMES, "new"]))


def test_the_report_refuses_the_tables_of_another_result(X, result, tmp_path):
    other = bdsvd(X.iloc[:, 1:])
    assert other.n_modules == result.n_modules
    tables = {
        "traits": analysis.trait_associations(analysis.module_scores(result, X), X[["g0"]]),
        "enrichment": analysis.enrichment(result, {"first": X.columns[:12]}),
    }
    for role, table in tables.items():
        report.write(bdsvd(X.iloc[:, ::-1]), tmp_path / "page.html", **{role: table})
        with pytest.raises(InputError, match=f"{role} comes from a result with other modules"):
            report.write(other, tmp_path / "page.html", **{role: table[table["module"] == 0]})


def test_the_report_takes_the_estimators_scores_and_says_how_they_were_tested(X, tmp_path):
    model = BDSVD().set_output(transform="pandas")
    options = {"correlation": "spearman", "covariates": X[["g30"]]}
    table = analysis.trait_associations(model.fit_transform(X), X[["g12"]], **options)
    report.write(model.result_, tmp_path / "page.html", traits=table)
    page = (tmp_path / "page.html").read_text("utf-8")
    assert "most clearly module 1 with “g12”" in page
    assert "correlated (Spearman)" in page
    assert "adjusting for g30" in page


def test_a_spearman_transformer_warns_that_samples_depend_on_each_other(X):
    model = BDSVD(correlation="spearman").fit(X)
    with pytest.warns(UserWarning, match="ranked among themselves.*QuantileTransformer"):
        model.transform(X[:30])


def test_gene_sets_of_another_species_are_pointed_out(X, result):
    with pytest.warns(UserWarning, match="7 genes of the sets differ from a variable only in case"):
        analysis.enrichment(result, {"set": [*X.columns[:5], *X.columns[5:12].str.upper()]})


@quiet
def test_booleans_stay_numbers_when_a_sample_is_absent(X, result):
    flags = X[["g30"]] > 0
    table = analysis.trait_associations(analysis.module_scores(result, X), flags[1:])
    assert set(table["test"]) == {"numeric"}
    fitted = bdsvd(X, covariates=flags, missing="drop-samples")
    with pytest.warns(UserWarning, match="NaN for 1 sample"):
        partial = analysis.module_scores(fitted, X, covariates=flags[1:])
    np.testing.assert_allclose(partial[1:], analysis.module_scores(fitted, X, covariates=flags)[1:])
