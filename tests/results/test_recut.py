"""Other levels of the module tree, and several modules for one variable."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from scipy.cluster import hierarchy

from bdsvd_dask import bdsvd, load
from bdsvd_dask.cli import main
from tests.support import ari, example, own_labels, planted

RELEASED = Path(__file__).parents[1] / "data" / "results"


@pytest.fixture(scope="module")
def X():
    X = example("tissue_189x500").astype(float)
    X[:, 7] = 1
    return X


@pytest.fixture(scope="module")
def result(X, tmp_path_factory):
    bdsvd(X).save(path := tmp_path_factory.mktemp("saved") / "result.npz")
    return load(path)


@pytest.mark.parametrize("resolution", [0.2, 0.5, 0.7])
def test_the_linkage_has_the_modules_of_each_level(result, resolution):
    linkage, cut = result.hierarchy.to_linkage(), result.recut(resolution=resolution)
    assert hierarchy.is_valid_linkage(linkage)
    assert hierarchy.is_monotonic(linkage)
    assert ari(hierarchy.fcluster(linkage, 1 - 1e-9, "distance"), result.labels) == 1
    branches, placed = hierarchy.fcluster(linkage, 1 - resolution, "distance"), cut.modules >= 0
    assert ari(branches[placed], cut.modules[placed]) == 1
    np.testing.assert_array_equal(cut.labels, result.labels)


def test_higher_is_finer_and_auto_is_the_way_back(result):
    coarse, fine = (result.recut(resolution=level) for level in (0.2, 0.8))
    largest = [np.sum(cut.modules == 0) for cut in (coarse, result, fine)]
    assert largest[0] > largest[1] > largest[2]
    pd.testing.assert_frame_equal(coarse.recut(resolution="auto").to_frame(), result.to_frame())


def test_a_level_asked_for_at_the_start_is_the_same(X, result):
    asked, cut = bdsvd(X, resolution=0.3), result.recut(resolution=0.3)
    pd.testing.assert_frame_equal(asked.to_frame(), cut.to_frame())
    assert asked.options == cut.options


@pytest.mark.parametrize("level", [{"resolution": 0.25}, {"resolution": 0.7}, {"n_modules": 8}])
def test_estimated_scores_are_close_to_those_from_the_data(X, result, level):
    cut = result.recut(**level)
    for module in range(cut.n_modules):
        inside = cut.modules == module
        columns, weights = stats.zscore(X[:, inside]), cut.weights[inside]
        first = np.linalg.eigvalsh(np.corrcoef(columns.T))[-1]
        assert np.var(columns @ weights) > 0.99 * first
        assert cut.variance_explained[module] == pytest.approx(first / inside.sum(), abs=0.08)
        rest = (columns @ weights)[:, None] - columns * weights
        assert np.abs(stats.pearsonr(columns, rest)[0] - cut.membership[inside]).mean() < 0.15


@pytest.mark.parametrize("count", [4, 11, 60])
def test_a_number_of_modules_holds_every_linked_variable(result, count):
    cut = result.recut(n_modules=count)
    assert cut.n_modules == count
    np.testing.assert_array_equal(cut.modules >= 0, np.bincount(cut.labels)[cut.labels] > 1)
    assert (cut.to_frame().query("module >= 0").groupby("module").block.nunique() == 1).all()


def test_any_number_of_modules_can_be_had_from_unlike_blocks():
    X, truth = planted(500, (40, 4, 4))
    X[:, 40:] += 0.5 * np.random.default_rng(1).standard_normal((500, 1))
    result = bdsvd(X)
    assert result.n_blocks == 2
    assert ari(result.recut(n_modules=3).modules, truth) == 1
    for count in range(2, 22):
        cut = result.recut(n_modules=count)
        assert set(cut.modules) == set(range(count))
        assert not set(cut.modules[:40]) & set(cut.modules[40:])


def test_nested_factors_come_out_at_their_levels():
    X, truth = planted(2000, [10] * 12)
    rng = np.random.default_rng(1)
    X += 0.8 * rng.standard_normal((2000, 3))[:, truth // 4] + 0.5 * rng.standard_normal((2000, 1))
    result = bdsvd(X)
    assert ari(own_labels(result), truth) == 1
    assert ari(result.recut(n_modules=3).modules, truth // 4) == 1


def test_a_variable_between_two_modules_belongs_to_both():
    X, _ = planted(1000, (20, 20, 20), alone=3)
    X[:, 0] = X[:, 1:20].mean(axis=1) - X[:, 20:40].mean(axis=1) + 0.3 * X[:, 0]
    result = bdsvd(X)
    table = result.memberships()
    counts = table.feature.value_counts().reindex(result.feature_names, fill_value=0)
    assert counts.tolist() == [2] + [1] * 59 + [0] * 3
    assert set(table.module[:2]) == {result.modules[1], result.modules[20]}
    score = stats.zscore(X) @ (result.weights * (result.modules == table.module[1]))
    assert table.membership[1] == pytest.approx(np.corrcoef(X[:, 0], score)[0, 1], abs=0.03)
    assert len(bdsvd(X, resolution="broad").memberships()) == 60


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({}, "either a resolution"),
        ({"resolution": 0.3, "n_modules": 3}, "either a resolution"),
        ({"resolution": 1}, "between 0 and 1"),
        ({"resolution": "broad"}, "Run again"),
        ({"n_modules": 2.5}, "whole number"),
        ({"n_modules": 2}, "3 separate blocks"),
        ({"n_modules": 40}, "30 modules at most"),
    ],
)
def test_a_level_that_does_not_exist_is_refused(arguments, message):
    with pytest.raises(ValueError, match=message):
        bdsvd(planted()[0]).recut(**arguments)


def test_a_result_without_a_tree_says_why():
    X = planted()[0]
    for result, message in (
        (load(RELEASED / "v1-verified.npz"), "saved in format 1.*Run again"),
        (bdsvd(X, resolution="broad"), "default resolution"),
        (bdsvd(X, method="published"), "published method makes none"),
    ):
        assert result.hierarchy is None
        with pytest.raises(ValueError, match=message):
            result.recut(n_modules=2)


def test_noise_has_a_tree_without_modules():
    result = bdsvd(planted(100, (), alone=2000)[0])
    assert result.recut(resolution=0.01).n_modules == 0
    assert result.memberships().empty
    with pytest.raises(ValueError, match="No two variables are linked"):
        result.recut(n_modules=1)
    assert len(hierarchy.dendrogram(result.hierarchy.to_linkage(), no_plot=True)["ivl"]) == 2000


def test_the_commands_agree_and_lose_nothing(tmp_path, capsys):
    X, truth = planted(300, [8] * 6)
    np.save(data := tmp_path / "x.npy", X + np.random.default_rng(1).normal(size=(300, 1)))
    own, later, first = (str(tmp_path / name) for name in ("own", "later", "first"))
    detect = ["detect", str(data), "--no-report", "-o"]
    assert main([*detect, own, "--n-modules", "40"]) == 2
    assert ari(load(own).modules, truth) == 1
    assert main(["recut", own, "-o", own, "--n-modules", "3"]) == 2
    assert "another folder" in capsys.readouterr().err
    assert main([*detect, first, "--n-modules", "3"]) == 0
    data.unlink()
    assert main(["recut", own, "-o", later, "--n-modules", "3", "--no-report"]) == 0
    assert json.loads(Path(later, "summary.json").read_text())["n_modules"] == 3
    pd.testing.assert_frame_equal(load(later).to_frame(), load(first).to_frame())


def test_another_cut_says_once_that_its_warnings_are_the_original_ones(result):
    assert result.recut(resolution="auto").warnings == result.warnings
    *original, added = result.recut(n_modules=5).recut(resolution=0.2).warnings
    assert tuple(original) == result.warnings
    assert "original run" in added


def test_the_summary_counts_the_modules_of_five_or_more(result):
    larger = (result.module_table()["size"] >= 5).sum()
    assert f"{larger} modules have five or more" in " ".join(result.summary().split())
