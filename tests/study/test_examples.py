import importlib
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from matplotlib.image import imread

from tests.support import ari, planted

EXAMPLES = Path(__file__).parents[2] / "examples"


@pytest.fixture
def example(monkeypatch, tmp_path):
    """Runs an example, checks that it drew its figure, and returns its assignments."""
    monkeypatch.syspath_prepend(EXAMPLES)

    def run(name, figure, *arguments):
        importlib.import_module(name).main([*map(str, arguments), "--out", str(tmp_path / "out")])
        assert imread(tmp_path / "out" / figure).std() > 0.05
        return pd.read_csv(tmp_path / "out" / "assignments.csv")

    return run


@pytest.mark.slow
def test_the_study(tmp_path):
    options = ["--size", "200", "40", "--replicates", "1", "--workers", "1"]
    command = [sys.executable, EXAMPLES / "paper_simulations.py", "--out", tmp_path, *options]
    subprocess.run(command, check=True)
    results = pd.read_csv(tmp_path / "results.csv")
    columns = "design n p replicate method sensitivity specificity fdr seconds"
    assert results.columns.tolist() == columns.split()
    assert (
        results.method.tolist()
        == ["published", "verified", "est_0.1", "est_0.2", "shdj", "shrr"] * 4
    )
    assert results.query("design == 'a' and method == 'verified'").sensitivity.item() == 1
    assert pd.read_csv(tmp_path / "spca.csv").support_is_whole_blocks.between(0, 1).sum() == 4
    assert all(imread(tmp_path / f"design_{design}.png").std() > 0.05 for design in "abcd")


def test_the_illustration_finds_three_blocks(example):
    table = example("paper_illustration", "hbic.png", "--size", 300, 60)
    assert table.block.value_counts().tolist() == [20, 20, 20]


def test_the_expression_analysis_keeps_both_ends_of_the_tissue_matrix(example):
    table = example("paper_expression", "heat_maps.png", "--genes", 20)
    with np.load(EXAMPLES / "data" / "tissue_189x500.npz") as data:
        ranked = data["features"][np.argsort(data["X"].std(axis=0) / data["X"].mean(axis=0))]
    assert set(table.feature) == {*ranked[:20], *ranked[-20:]}


def test_the_stock_analysis_runs_on_simulated_returns(example, capsys):
    assert len(example("paper_stocks", "heat_maps.png", "--size", 63, 40)) == 40
    assert "The paper, on other data" in capsys.readouterr().out


@pytest.mark.parametrize(
    ("name", "figure"),
    [
        ("paper_illustration", "hbic.png"),
        ("paper_expression", "heat_maps.png"),
        ("paper_stocks", "heat_maps.png"),
    ],
)
def test_a_file_of_ones_own(example, tmp_path, capsys, name, figure):
    X, truth = planted(200, (20, 10))
    np.save(tmp_path / "mine.npy", X + 10)
    assert ari(example(name, figure, tmp_path / "mine.npy").block, truth) == 1
    with pytest.raises(SystemExit, match="2"):
        example(name, figure, tmp_path / "absent.npy")
    assert "absent.npy" in capsys.readouterr().err
