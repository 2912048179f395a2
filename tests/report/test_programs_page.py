"""Programs from the command line to the page, and in AnnData, the estimator and the plots."""

import json

import anndata
import dask.array as da
import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure

from bdsvd_dask import BDSVD, InputError, analysis, bdsvd, load, plot, report, tl
from bdsvd_dask.cli import main
from tests.results.test_programs import PLANTED, study

SETS = {f"<b>set{k}": [f"g{gene}" for gene in sorted(genes)] for k, genes in enumerate(PLANTED)}


@pytest.fixture(scope="module")
def fitted():
    X, activity = study(n=200, p=300)
    return bdsvd(X), X, pd.DataFrame({"dose": activity[:, 2]}, X.index)


def test_the_command_writes_labelled_programs_and_their_tests(fitted, tmp_path, capsys):
    result, X, traits = fitted
    data, table, sets, out = (tmp_path / name for name in ("x.csv", "t.csv", "s.gmt", "out"))
    X.rename_axis("sample").to_csv(data)
    traits.rename_axis("sample").to_csv(table)
    sets.write_text("".join("\t".join([name, "na", *own]) + "\n" for name, own in SETS.items()))
    main([*map(str, ("detect", data, "-o", out, "--traits", table, "--gene-sets", sets))])
    shared = len(PLANTED[3] & set(np.flatnonzero(result.programs().loadings.toarray()[:, 3] > 0)))
    assert f"[<b>set3, {shared} shared]" in capsys.readouterr().out.partition("4 programs")[2]
    assert pd.read_csv(out / "programs.csv")["label"].tolist() == list(SETS)
    assert pd.read_csv(out / "modules.csv")["label"].isin(SETS).any()
    scores = pd.read_csv(out / "program_scores.csv", index_col=0)
    np.testing.assert_allclose(scores, analysis.program_scores(result, X), atol=0.02)
    assert pd.read_csv(out / "program_traits.csv").sort_values("p_value")["program"].iloc[0] == 2
    page = (out / "report.html").read_bytes()
    assert b"Scores of modules and programs were correlated" in page
    main(["report", str(out)])
    assert abs(len((out / "report.html").read_bytes()) - len(page)) < 20

    main(["recut", str(out), "-o", str(fewer := tmp_path / "fewer"), "--n-programs", "2"])
    assert load(fewer).programs().n_programs == 2
    assert json.loads((fewer / "summary.json").read_text())["n_programs"] == 2
    assert set(pd.read_csv(fewer / "program_loadings.csv")["program"]) == {0, 1}
    assert main(["recut", str(out), "-o", str(fewer), "--n-programs", "999"]) == 2


def test_the_page_opens_on_programs_and_a_search_finds_a_gene_in_two(fitted, visit):
    result, X, traits = fitted
    page = visit(
        result,
        program_enrichment=analysis.enrichment(result.programs(), SETS),
        program_traits=analysis.trait_associations(analysis.program_scores(result, X), traits),
    )
    assert page.locator("main section").first.get_attribute("id") == "programs"
    assert page.inner_text("h1").startswith("4 programs and ")
    assert "Scores of programs were correlated" in page.inner_text("#methods")
    assert "modules were correlated" not in page.inner_text("#methods")
    row = page.locator("#programs tbody tr").nth(2)
    assert "<b>set2" in row.inner_text()
    assert "dose" in row.inner_text()
    row.locator("button.program").click()
    assert page.inner_text("#panel h2") == "Program 2"
    page.fill("#query", "g45")
    assert sorted(page.locator("#panel button.program").all_inner_texts()) == ["P0", "P1"]
    page.fill("#query", "set3")
    assert "P3" in page.locator("#panel button.program").all_inner_texts()


def test_a_set_with_few_of_a_program_s_genes_is_called_a_weak_match(fitted, visit):
    found = analysis.enrichment(fitted[0].programs(), SETS)
    found.loc[found["program"] == 1, "overlap"] = 2
    page = visit(fitted[0], program_enrichment=found)
    assert "3 are enriched for a gene set (not counting 1 weak match)" in page.inner_text("main")
    rows = page.locator("#programs tbody tr")
    assert ["weak match" in row for row in rows.all_inner_texts()] == [False, True, False, False]
    assert "<b>set1, 2 shared" in rows.nth(1).inner_text()


def test_the_terminal_and_the_tables_call_the_same_matches_weak(fitted, tmp_path, capsys):
    programs = fitted[0].programs()
    top = programs.to_frame().query("program == 0")["feature"]
    fitted[0].save(saved := tmp_path / "result.npz")
    assert programs.table()["size"][0] > 50
    (sets := tmp_path / "s.gmt").write_text("\t".join(["few", "na", *top[:5]]))
    assert main([*map(str, ("recut", saved, "-o", tmp_path / "out", "--gene-sets", sets))]) == 0
    assert "[weak match: few, 5 shared]" in capsys.readouterr().out
    assert pd.read_csv(tmp_path / "out" / "programs.csv")["label"][0] == "weak match: few"


def test_the_page_refuses_tables_of_other_programs_or_of_modules(fitted, tmp_path):
    result, path = fitted[0], tmp_path / "report.html"
    with pytest.raises(InputError, match="other programs"):
        report.write(result, path, program_enrichment=analysis.enrichment(result.programs(2), SETS))
    with pytest.raises(InputError, match="about programs was given for the modules"):
        report.write(result, path, enrichment=analysis.enrichment(result.programs(), SETS))


def test_anndata_gets_loadings_and_scores_and_loses_stale_ones(fitted):
    adata, mask = anndata.AnnData(fitted[1]), np.arange(300) >= 10
    tl.bdsvd(adata, mask_var=mask, n_programs=3)
    stored = tl.load(adata)
    loadings = stored.programs().loadings.toarray()
    np.testing.assert_allclose(adata.varm["bdsvd_programs"][mask], loadings, atol=1e-6)
    scores = analysis.program_scores(stored, fitted[1])
    np.testing.assert_allclose(adata.obsm["X_bdsvd_programs"], scores, atol=1e-6)
    assert scores.shape == (200, 3)
    tl.bdsvd(adata, mask_var=np.arange(300) < 30, resolution="broad")
    assert (list(adata.varm), list(adata.obsm)) == ([], ["X_bdsvd"])


def test_the_estimator_can_return_program_scores(fitted):
    X = fitted[1].to_numpy()
    model = BDSVD(output="programs", n_programs=3).fit(X)
    scores = analysis.program_scores(fitted[0], fitted[1], n_programs=3)
    np.testing.assert_allclose(model.transform(X), scores, atol=0.02)
    np.testing.assert_allclose(model.transform(da.from_array(X, 120)).compute(), scores, atol=0.02)
    assert model.get_feature_names_out().tolist() == ["program0", "program1", "program2"]
    assert model.programs_.n_programs == 3


def test_plots(fitted):
    result, X, traits = fitted
    ax = plot.programs(result, top=1, ax=Figure().subplots())
    assert ax.images[0].get_array().argmax(axis=0).tolist() == [0, 1, 2, 3]
    tests = analysis.trait_associations(analysis.program_scores(result, X), traits)
    assert plot.traits(tests, ax=Figure().subplots()).get_ylabel() == "Program"
