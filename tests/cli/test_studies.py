"""From the command line, studies that would mislead get the right value, or the way to it."""

import json
import shlex
from types import SimpleNamespace

import anndata
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

from bdsvd_dask import load, read
from bdsvd_dask.cli import main
from tests.cli import studies


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    studies.write_all(path := tmp_path_factory.mktemp("studies"))
    return path


@pytest.fixture
def run(folder, tmp_path, monkeypatch, capsys):
    """Run a command, and return its tables, module sizes and warnings; or its error."""
    monkeypatch.chdir(folder)

    def outcome(command, report=False):
        out = tmp_path / "out"
        if main([*shlex.split(command), "-o", str(out), *["--no-report"] * (not report)]):
            return SimpleNamespace(error=capsys.readouterr().err)
        summary = json.loads((out / "summary.json").read_text())
        tables = {f[:-4]: pd.read_csv(out / f) for f in summary["files"] if f.endswith(".csv")}
        sizes, warnings = tables["modules"]["size"].tolist(), " ".join(summary["warnings"])
        return SimpleNamespace(out=out, sizes=sizes, warnings=warnings, **tables)

    return outcome


def are_planted(sizes):
    return len(sizes) == 3 and all(18 <= size <= 21 for size in sizes)


@pytest.mark.parametrize("traits", ["donors.csv", "donors.h5ad", "condition"])
def test_a_column_of_donors_is_named(run, traits):
    assert "--donors donor" in run(f"detect donors.h5ad --counts --traits {traits}").warnings


@pytest.mark.parametrize("covariates", ["", "--covariates donor"])
def test_cells_of_six_donors_are_six_observations(run, covariates):
    found = run(
        f"detect donors.h5ad --counts --traits condition --differential condition {covariates} "
        "--donors donor --scores"
    )
    assert not found.warnings
    means = found.scores.set_index("sample").groupby(np.arange(900) // 150).mean()
    p_values = found.traits.query("test == 'overall'")["p_value"]
    assert_allclose(p_values, stats.ttest_ind(means[::2], means[1::2]).pvalue, atol=1e-4)
    assert_allclose(sorted(p_values), [0.18, 0.34, 0.84], atol=0.06)
    assert (found.differential["q_value"] > 0.05).all()


def test_the_traits_may_have_one_row_for_each_donor(run, tmp_path):
    (sheet := tmp_path / "sheet.csv").write_text("donor,age\nD6,70\nD2,61\nD1,25\nD4,80\nD3,31\n")
    found = run(f"detect donors.h5ad --counts --traits {sheet} --donors donor")
    assert found.traits[["trait", "n"]].drop_duplicates().to_numpy().tolist() == [["age", 5]]


def test_visits_of_twenty_subjects_are_twenty_observations(run):
    assert "--donors subject" in run("detect visits.csv --traits visits_traits.csv").warnings
    found = run("detect visits.csv --traits visits_traits.csv --donors subject", report=True)
    assert (len(found.traits), set(found.traits["n"]), found.warnings) == (36, {20}, "")
    assert found.traits["fdr"].min() > 0.05
    page = (found.out / "report.html").read_text()
    assert "The donor was the unit" in page
    assert main(["report", str(found.out)]) == 0
    assert "The donor was the unit" in (found.out / "report.html").read_text()


def test_fewer_reads_are_no_difference(run):
    found = run("detect shallow_group.h5ad --counts --differential group")
    assert (found.differential["q_value"] > 0.2).all()
    assert not found.warnings
    logged = run("detect shallow_group.h5ad --transform log-cpm --differential group")
    assert "'treated' has more zeros" in logged.warnings


def test_cohorts_are_not_paired_by_row_numbers(run):
    command = "consensus numbered_a.h5ad numbered_b.h5ad --counts"
    assert "--name-column features" in run(command).error
    assert are_planted(run(f"{command} --name-column features").sizes)


def test_cohorts_match_across_versions_and_by_a_table_of_names(run, tmp_path):
    found = run("consensus release_old.csv release_new.csv")
    assert (len(found.assignments), found.sizes, found.warnings) == (150, [20, 20, 20], "")
    names = pd.DataFrame({"gene_id": studies.ensembl(150), "gene_name": studies.symbols(150)})
    names.to_csv(table := tmp_path / "genes.csv", index=False)
    found = run(
        f"consensus release_old.csv second.csv --gene-names {table} --gene-sets planted.gmt"
    )
    assert list(found.assignments["feature"]) == studies.symbols(150)
    assert list(found.assignments["id"].str[:15]) == studies.ensembl(150)
    assert sorted(found.enrichment["gene_set"]) == ["A", "B", "C"]


def test_sets_match_ids_and_symbols_alike_also_in_a_saved_result(run, tmp_path):
    ids, symbols = studies.ensembl(150), studies.symbols(150)
    pd.DataFrame({"gene_id": ids, "gene_name": symbols}).to_csv(table := tmp_path / "genes.csv")
    lines = [["id", "na", *ids[:20]], ["symbol", "na", *symbols[:20]]]
    (sets := tmp_path / "sets.gmt").write_text("".join("\t".join(own) + "\n" for own in lines))
    first = run(f"detect release_old.csv --gene-names {table} --gene-sets {sets} --resolution 0.3")
    saved = first.out.rename(tmp_path / "first")
    later = run(f"recut {saved} --gene-sets {sets}")
    pd.testing.assert_frame_equal(later.assignments, first.assignments)
    pd.testing.assert_frame_equal(later.enrichment, first.enrichment)
    shared = later.enrichment.groupby("gene_set")["features"].agg("; ".join).str.split("; ")
    assert sorted(shared["id"]) == sorted(shared["symbol"]) == sorted(symbols[:20])
    assert load(later.out).options["resolution"] == 0.3


def test_cohorts_keep_the_same_most_variable_genes(run):
    found = run("consensus base.csv second.csv --top-variable 70 --scores")
    assert (len(found.assignments), len(found.scores)) == (70, 160)
    assert "not in every cohort" not in found.warnings


def test_a_cohort_s_name_cannot_steer_the_terminal(run, capsys):
    assert (
        main(["consensus", "base.csv", "second.csv", "--dry-run", "--names", "a\x1b[2J", "c"]) == 0
    )
    shown = capsys.readouterr().out
    assert "a?[2J" in shown
    assert "\x1b" not in shown


@pytest.mark.parametrize(
    "command",
    [
        "detect ids_and_symbols.gct --name-column Description",
        "detect counts_in_raw.h5ad --counts --key raw",
    ],
)
def test_gene_sets_find_the_symbols_beside_the_ids(run, command):
    found = run(f"{command} --gene-sets planted.gmt").enrichment.query("fdr < 1e-9")
    assert sorted(found["gene_set"]) == ["A", "B", "C"]


def test_antibodies_are_left_out(run):
    found = run("detect antibodies.h5ad --counts")
    assert len(found.assignments) == 300
    assert are_planted(found.sizes)


def test_the_way_to_the_counts_is_one_that_the_file_has(run, capsys):
    error = run("detect counts_in_raw.h5ad --counts").error
    assert "--key raw" in error
    assert "--layer" not in error
    assert main(["info", "counts_in_raw.h5ad"]) == 0
    assert "--key raw" in capsys.readouterr().out


def test_genes_that_one_study_lacks_are_named(run):
    assert "0 in every sample whose 'study' is 'second'" in (
        run("detect outer_join.h5ad --counts").warnings
    )


def test_numbered_batches_and_clusters_are_noticed(run):
    command = "detect batches.csv --covariates batch_numbers.csv"
    assert "'batch' holds whole numbers" in run(command).warnings
    found = run(f"{command} --categorical batch")
    assert are_planted(found.sizes)
    assert "whole numbers" not in found.warnings
    command = "detect clusters.h5ad --counts --traits seurat_clusters"
    assert "--categorical" in run(command).warnings
    assert run(f"{command} --categorical seurat_clusters").traits["p_value"].min() < 1e-200


def test_follow_up_is_not_risk(run):
    assert "--survival OS.time OS" in run("detect base.csv --traits survival.csv").warnings
    found = run("detect base.csv --traits survival.csv --survival OS.time OS", report=True)
    module = found.assignments["module"][0]
    assert found.survival["p_value"][module] == pytest.approx(0.25, abs=0.01)
    assert not found.warnings
    assert "No module goes with survival" in (found.out / "report.html").read_text()


def test_a_module_that_goes_with_risk_reaches_the_page(run, tmp_path):
    x, factors = studies.bulk(1)
    time = np.random.default_rng(0).exponential(np.exp(-factors[:, 1]))
    status = np.where(time < 2, "Dead", "Alive")
    pd.DataFrame({"t": time.clip(max=2), "e": status}, x.index).to_csv(table := tmp_path / "t.csv")
    found = run(f"detect base.csv --traits {table} --survival t e")
    (row,) = found.survival.query("fdr < 0.01").itertuples()
    assert row.module == found.assignments["module"][20]
    assert main(["report", str(found.out)]) == 0
    assert f"<td>{row.hazard_ratio:.2f}</td>" in (found.out / "report.html").read_text()


def test_ranks_hold_for_the_traits_too(run):
    found = run("detect base.csv --correlation spearman --traits skewed_trait.csv")
    assert found.traits["correlation"].max() == pytest.approx(0.52, abs=0.01)


def test_sets_that_cover_few_genes_need_their_own_background(run):
    command = "detect few_annotated.csv --gene-sets random.gmt"
    assert "--background annotated" in run(command).warnings
    found = run(f"{command} --background annotated")
    assert found.enrichment["fdr"].min() > 0.05
    assert not found.warnings


def test_sets_without_descriptions_keep_their_first_gene(run):
    found = run("detect base.csv --gene-sets no_description.gmt").enrichment
    assert found.sort_values("gene_set")["set_size"].tolist() == [5, 20, 6]


def test_one_cohort_does_not_decide_in_silence(run):
    assert run("consensus logs.csv unnormalised.csv").sizes == [20, 20, 20]
    found = run("consensus base.csv noise.csv")
    assert "'noise' lacks 3 groups" in (found.out / "summary.json").read_text()


def test_raw_counts_get_one_piece_of_advice(run):
    warnings = run("detect unnormalised.csv").warnings
    assert "--counts" in warnings
    assert "spearman" not in warnings


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ("--traits condition,sex", "neither a file nor columns of the input, which has 'donor'"),
        ("--traits condition --donors patient", "Give --donors one of 'condition', 'donor'"),
        ("--survival donor condition", "must be durations"),
    ],
)
def test_a_wrong_column_is_refused_before_the_search(run, options, message, tmp_path):
    assert message in run(f"detect donors.h5ad --counts {options}").error
    assert not (tmp_path / "out" / "result.npz").exists()


@pytest.mark.parametrize("table", [[], ["--traits", "donors.csv"]])
def test_convert_sums_by_columns_and_keeps_what_is_known_of_the_groups(run, tmp_path, table):
    store = tmp_path / "sums.zarr"
    assert main(["convert", "donors.h5ad", str(store), "--sum-by", "donor", *table]) == 0
    cells, sums = anndata.read_h5ad("donors.h5ad"), anndata.read_zarr(store)
    assert_allclose(sums.X, cells.X.reshape(6, 150, -1).sum(axis=1))
    for obs in (sums.obs, read(store).sample_table()):
        assert obs.loc["D2"].tolist() == ["D2", "old", 150]
