"""The tutorials run, show what they print and draw, and say true things about it."""

import re

import numpy as np
import pandas as pd
import pytest
from PIL import Image

from bdsvd_dask import analysis, tl
from tests.tutorials.pages import TUTORIALS, agree, follow

REFRESH = "If the change is meant, run python -m tests.tutorials.refresh, and reread the page."


@pytest.fixture(scope="module")
def walks(tmp_path_factory):
    return {name: follow(page, tmp_path_factory.mktemp(name)) for name, page in TUTORIALS.items()}


@pytest.mark.parametrize("name", TUTORIALS)
def test_the_outputs_are_those_shown(walks, name):
    assert walks[name].outputs
    for block, printed in walks[name].outputs:
        assert agree(block["body"], printed), f"{block['body']}\nis now\n\n{printed}\n{REFRESH}"


@pytest.mark.parametrize("name", TUTORIALS)
def test_the_figures_are_those_shown(walks, name):
    """Only roughly, since fonts and margins change with Matplotlib."""
    assert walks[name].figures
    for path, drawn in walks[name].figures.items():
        pair = (image.resize((24, 24), Image.Resampling.BOX) for image in (Image.open(path), drawn))
        likeness = np.corrcoef([np.ravel(image) for image in pair])[0, 1]
        assert likeness > 0.5, f"{path.name} has changed. {REFRESH}"


@pytest.mark.parametrize("name", TUTORIALS)
def test_the_files_that_a_page_names_are_written(walks, name):
    named = re.findall(r"[`\"](out/\S+?)[`\"]", TUTORIALS[name].read_text())
    assert named
    assert [file for file in named if not (walks[name].folder / file).exists()] == []


def test_what_the_bulk_tutorial_concludes(walks):
    out, names = walks["bulk"].folder / "out", walks["bulk"].names
    suspects = pd.read_csv(out / "first" / "suspect_samples.csv")
    assert suspects.query("reason == 'outlier'")["sample"].tolist() == ["ica__met_glc__1"]
    programs = pd.read_csv(out / "bulk" / "programs.csv")
    assert programs["label"][0] == "rpoS"
    assert programs[programs["top"].str.contains("fepC")]["label"].tolist() == ["fur"]
    assert {label[:3] for label in names["modules"]["label"][:2]} == {"flh", "fli"}
    assert 0.4 < (pd.read_csv(out / "bulk" / "assignments.csv")["module"] == -1).mean() < 0.6
    clearest = names["clearest"].set_index("level").loc[["glycerol", "xylose", "rich medium"]]
    assert clearest["hub"].str[:3].tolist() == ["glp", "xyl", "liv"]
    assert np.sign(clearest["correlation"]).tolist() == [1, 1, -1]
    fur = names["treatments"].query("label == 'fur' and level == 'low iron'").iloc[0]
    assert fur["fdr"] > 0.05
    scores = pd.read_csv(out / "bulk" / "scores.csv", index_col=0)[f"module{fur['module']}"]
    assert scores.idxmax() == "fur__delfur_fe2__1"
    assert {"fur__wt_dpd__1", "fur__delfur_dpd__1"} < set(scores.nlargest(12).index)
    assert (out / "bulk" / "figure.pdf").read_bytes().startswith(b"%PDF")


def test_what_the_single_cell_tutorial_concludes(walks):
    out, names = walks["single-cell"].folder / "out" / "cells", walks["single-cell"].names
    assert names["by_cell"]["fdr"].min() < 0.01
    assert names["by_donor"]["fdr"].min() > 0.05
    response = names["response"].set_index("program").loc[names["interferon"]]
    assert response["correlation"] > 0.9
    assert (names["means"].loc["stimulated"] > names["means"].loc["control"]).all()
    assert np.array_equal(tl.load(out / "blood.h5ad").modules, names["result"].modules)
    by_command = pd.read_csv(out / "command" / "program_traits.csv")
    ill = by_command.query("trait == 'ill'")["correlation"]
    np.testing.assert_allclose(ill, names["by_donor"]["correlation"], atol=0.02)
    ribosomal = by_command.query("trait == 'stimulated' and program == 0")["correlation"].item()
    assert ribosomal == pytest.approx(-0.3, abs=0.1)
    scores, obs = pd.read_csv(out / "command" / "program_scores.csv", index_col=0), names["obs"]
    held = analysis.trait_associations(
        scores, obs[["stimulated"]], donors=obs["donor"], covariates=obs[["cell_type"]]
    )
    np.testing.assert_allclose(held["correlation"], names["response"]["correlation"], atol=0.02)


@pytest.mark.parametrize(
    ("printed", "same"),
    [
        ("glpB  1,950 genes, fdr 3e-39", True),
        ("glpB 2,500 genes, fdr 2e-41", False),
        ("glpB 1,907 genes, fdr 2e-20", False),
        ("xylA 1,907 genes, fdr 2e-41", False),
        ("glpB 1,907 genes", False),
        ("", False),
    ],
)
def test_outputs_agree_only_if_their_numbers_are_close(printed, same):
    assert agree("glpB 1,907 genes, fdr 2e-41", printed) == same
