"""The files of ``bdsvd detect`` and ``bdsvd report``."""

import json
import os
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from bdsvd_dask import analysis, load
from bdsvd_dask.cli import main
from tests.report.results import shuffled_frame

ALWAYS = {"assignments.csv", "modules.csv", "modules.gmt", "summary.json", "result.npz"}
PROGRAMS = {"programs.csv", "program_loadings.csv", "programs.gmt"}
EVERYTHING = ALWAYS | PROGRAMS | {"report.html", "scores.csv", "traits.csv", "enrichment.csv"}
EVERYTHING |= {"program_scores.csv", "program_traits.csv", "program_enrichment.csv"}
WITH_ALL = ("--traits", "people.csv", "--gene-sets", "sets.gmt")


@pytest.fixture(autouse=True)
def frame(tmp_path, monkeypatch):
    """The matrix, in a working folder that also has traits, in another order, and gene sets."""
    monkeypatch.chdir(tmp_path)
    frame = shuffled_frame()
    names = {"features": frame.columns.to_numpy(str), "samples": frame.index.to_numpy(str)}
    np.savez("x.npz", X=frame.to_numpy(), **names)
    traits = {"dose": frame["B12"], "receptor": np.where(frame["C20"] > 0, "+", "-")}
    pd.DataFrame(traits)[::-1].to_csv("people.csv", index_label="person")
    Path("sets.gmt").write_text("\t".join(["=Cs", "", *(f"C{j}" for j in range(20, 25))]))
    return frame


@pytest.fixture
def no_long_work(monkeypatch):
    monkeypatch.setattr("bdsvd_dask.detect.run_job", lambda *_: pytest.fail("The search began"))


def detect(*more, out="out"):
    return main(["detect", "x.npz", "-o", out, *more])


def files(folder="out"):
    return {file.name: file.read_bytes() for file in Path(folder).iterdir() if file.is_file()}


@pytest.mark.parametrize(
    ("flags", "more"),
    [
        ((), PROGRAMS | {"report.html"}),
        (("--no-report",), PROGRAMS),
        (("--scores", "--method", "published"), {"report.html", "scores.csv"}),
        (WITH_ALL, EVERYTHING),
    ],
)
def test_flags_choose_the_files_and_the_summary_lists_them(flags, more):
    assert detect(*flags) == 0
    assert set(files()) == ALWAYS | more == set(json.loads(files()["summary.json"])["files"])


def test_scores_traits_and_gene_sets_hold_the_right_values(frame, capsys):
    assert detect(*WITH_ALL) == 0
    assert capsys.readouterr().out.endswith(f"Open {Path('out/report.html')} in a browser.\n")
    scores = pd.read_csv("out/scores.csv", index_col="sample")
    members = frame.filter(like="B")
    component = np.linalg.svd((members - members.mean()) / members.std())[0][:, 0]
    assert list(scores) == ["module0", "module1", "module2"]
    assert scores.index.equals(frame.index)
    assert abs(np.corrcoef(scores["module1"], component)[0, 1]) > 0.9999
    traits = pd.read_csv("out/traits.csv").query("module == 1")
    assert traits["correlation"].iloc[0] == pytest.approx(
        scores["module1"].corr(frame["B12"]), 1e-4
    )
    assert traits["level"].dropna().tolist() == ["'+", "'-"]
    assert pd.read_csv("out/enrichment.csv").iloc[0, :3].tolist() == [2, "'=Cs", 5]
    assert set(analysis.read_gmt("out/modules.gmt")["module1"]) == set(members)


def test_covariates_are_taken_out_of_the_scores(frame):
    (frame["A0"] + frame["D25"]).rename("batch").to_csv("batch.csv", index_label="person")
    assert detect("--covariates", "batch.csv", "--scores", "--no-report") == 0
    scores = pd.read_csv("out/scores.csv", index_col=0)
    np.testing.assert_allclose(scores.corrwith(frame["A0"] + frame["D25"]), 0, atol=1e-4)


def test_numbered_categories_and_doubts_about_traits_reach_the_report(frame):
    traits = pd.DataFrame({"site": np.arange(300) % 3, "same": 1}, frame.index)
    traits[5:].to_csv("people.csv", index_label="person")
    assert detect("--traits", "people.csv", "--categorical", "site") == 0
    assert set(pd.read_csv("out/traits.csv")["level"].dropna()) == {0, 1, 2}
    page = files()["report.html"].decode()
    assert page.count("same&#39; is left out") == page.count("The traits lack 5 samples") == 1


def test_noise_with_traits_and_gene_sets_is_no_error_even_twice(frame):
    noise = np.random.default_rng(0).normal(size=frame.shape)
    np.savez("x.npz", **(dict(np.load("x.npz")) | {"X": noise}))
    assert detect(*WITH_ALL) == detect(*WITH_ALL) == main(["report", "out"]) == 0
    assert b"no modules to relate" in files()["report.html"]


@pytest.mark.usefixtures("no_long_work")
@pytest.mark.parametrize(
    ("flag", "content", "message"),
    [
        ("--traits", "person,age\nann,3\nbob,4\n", "lack 300 samples"),
        ("--traits", "person,age\ns0,3\ns1,3\n", "No trait can be tested"),
        ("--traits", None, "given"),
        ("--gene-sets", "set\t\tTP53\tEGFR\n", "same kind of name"),
        ("--gene-sets", None, "given"),
    ],
)
def test_a_bad_side_input_is_refused_before_the_long_work(capsys, flag, content, message):
    if content:
        Path("given.txt").write_text(content)
    assert detect(flag, "given.txt") == 2
    assert message in capsys.readouterr().err
    assert not Path("out").exists()


def test_a_rerun_removes_what_it_does_not_write_again():
    assert detect(*WITH_ALL) == detect("--no-report") == 0
    assert set(files()) == ALWAYS | PROGRAMS


def test_a_rerun_leaves_the_users_files_of_the_same_names():
    assert detect(*WITH_ALL, "--no-report") == 0
    mine = dict.fromkeys(EVERYTHING - ALWAYS - PROGRAMS, b"sample,age\r\ns0,3\r\n")
    for name, content in mine.items():
        Path("out", name).write_bytes(content)
    assert detect("--no-report") == main(["report", "out", "-o", "page.html"]) == 0
    assert mine.items() <= files().items()


def test_an_earlier_output_that_is_now_an_input_stays():
    assert detect("--scores", "--no-report") == 0
    scores = files()["scores.csv"]
    assert detect("--covariates", "out/scores.csv", "--no-report") == 0
    assert files()["scores.csv"] == scores


@pytest.mark.usefixtures("no_long_work")
@pytest.mark.parametrize(
    ("name", "flags", "message"),
    [
        ("traits.csv", ("--traits", "traits.csv"), "is an input"),
        ("assignments.csv", ("--covariates", "link.csv"), "is an input"),
        ("traits.csv", ("--traits", "people.csv"), "does not look like"),
        ("modules.gmt", (), "does not look like"),
    ],
)
def test_a_users_file_is_never_overwritten(capsys, name, flags, message):
    Path(name).write_bytes(Path("people.csv").read_bytes())
    os.link(name, "link.csv")
    before = files(".")
    assert detect(*flags, out=".") == 2
    assert f"{name} {message}" in capsys.readouterr().err
    assert files(".") == before


def test_a_failure_while_writing_spoils_no_earlier_run(monkeypatch):
    assert detect(*WITH_ALL) == 0
    before = files()
    monkeypatch.setattr("bdsvd_dask.report.page._render", lambda *_: Path("absent").read_text())
    assert detect("--method", "published") == 2
    assert files() == before


def test_a_failure_after_the_search_keeps_the_partition(capsys):
    # Five genes pass the early check, but only four turn out to vary.
    arrays = dict(np.load("x.npz"))
    arrays["X"][:, arrays["features"] == "C24"] = 1
    np.savez("x.npz", **arrays)
    assert detect("--gene-sets", "sets.gmt") == 2
    assert "Wrote only the blocks and modules" in capsys.readouterr().err
    assert load("out").n_modules == 3


def test_report_makes_the_same_page_again_without_the_data():
    assert detect(*WITH_ALL, "--differential", "receptor") == 0
    page = files()["report.html"]
    assert "between the “receptor” groups" in page.decode()
    for name in ("out/report.html", "x.npz", "people.csv", "sets.gmt"):
        Path(name).unlink()
    assert main(["report", "out"]) == 0
    assert files()["report.html"] == page


def test_report_of_a_saved_result_goes_beside_it_and_never_over_it(capsys):
    assert detect(*WITH_ALL, "--no-report") == main(["report", "out/result.npz"]) == 0
    before = files()
    assert b"3 modules among 29" in before["result.html"]
    assert main(["report", "out", "-o", "out/result.npz"]) == main(["report", "x.npz"]) == 2
    assert files() == before
    Path("out/traits.csv").unlink()
    assert main(["report", "out"]) == 2
    assert "not as the run left them" in capsys.readouterr().err


def test_traits_are_adjusted_for_the_covariates_and_the_page_says_so(frame):
    covariates = frame[["B13"]].set_axis(["age"], axis=1)
    covariates.to_csv("covariates.csv")
    assert detect("--traits", "people.csv", "--covariates", "covariates.csv") == 0
    scores = pd.read_csv("out/scores.csv", index_col=0)
    expected = analysis.trait_associations(scores, "people.csv", covariates="covariates.csv")
    found = pd.read_csv("out/traits.csv")
    np.testing.assert_allclose(found["p_value"], expected["p_value"], rtol=1e-3)
    assert main(["report", "out", "-o", "again.html"]) == 0
    for page in ("out/report.html", "again.html"):
        assert "adjusting for age" in Path(page).read_text("utf-8")


def test_a_word_among_a_traits_numbers_costs_only_that_trait(frame, capsys):
    level = ["<5", *(str(5 + row % 12) for row in range(1, len(frame)))]
    pd.DataFrame({"dose": frame["B12"], "level": level}).to_csv("people.csv")
    assert detect("--traits", "people.csv", "--no-report") == 0
    assert "'level' is left out: it mixes numbers with '<5'" in capsys.readouterr().err
    assert detect("--traits", "people.csv", "--no-report", "--categorical", "level") == 0
    assert "<5" in set(pd.read_csv("out/traits.csv")["level"])
    assert detect("--covariates", "people.csv") == 2
    assert "'<5' under 'level' is not a number" in capsys.readouterr().err
