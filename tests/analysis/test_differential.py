import json
from pathlib import Path

import dask.array as da
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import sparse, stats

from bdsvd_dask import InputError, bdsvd
from bdsvd_dask.analysis import differential
from bdsvd_dask.cli import main
from bdsvd_dask.cli.outputs import read_outputs
from tests.support import planted

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

SIZES = (14, 12, 10, 8, 6)
GROUPS = np.array(["control", "control", "case"] * 120)
CASES = GROUPS == "case"


def cohort(seed=0):
    X, _ = planted(360, SIZES, alone=3, seed=seed)
    X[:, ::3] *= -1
    return X


def found(table):
    return list(table.query("q_value < 0.05")["module"])


@pytest.fixture(scope="module")
def study():
    """Modules 1 and 3 have dissolved in the cases."""
    X = cohort()
    for columns in (slice(14, 26), slice(36, 44)):
        X[CASES, columns] = np.random.default_rng(1).normal(size=X[CASES, columns].shape)
    return bdsvd(X), X


def test_dissolved_modules_are_named_and_coherence_is_the_mean_rank_correlation(study):
    result, X = study
    table = differential(result, X.round(1), GROUPS)
    assert list(table)[:3] == ["module", "coherence_case", "coherence_control"]
    assert found(table) == [1, 3]
    assert_allclose(table["q_value"], stats.false_discovery_control(table["p_value"]))
    signed = X.round(1)[CASES] * np.sign(result.weights)
    for module, size in enumerate(SIZES):
        pairs = stats.spearmanr(signed[:, result.modules == module])[0][np.triu_indices(size, 1)]
        assert_allclose(table["coherence_case"][module], pairs.mean())


def test_means_variances_and_extreme_values_are_no_difference(study):
    result, X = study
    rng, changed = np.random.default_rng(0), X.copy()
    changed[CASES] = np.exp(X[CASES] * rng.uniform(0.2, 4, 53)) + rng.normal(0, 9, 53)
    pd.testing.assert_frame_equal(*(differential(result, Y, GROUPS) for Y in (X, changed)))
    changed = X.copy()
    changed[[2, 5], :] += 50 * np.sign(result.weights)
    table = differential(result, changed, GROUPS)
    assert found(table) == [1, 3]
    assert table["coherence_case"][1] < 0.1


def test_gaps_in_one_group_are_no_difference(study):
    result, X = study
    gappy = np.where(CASES[:, None] & (np.random.default_rng(0).random(X.shape) < 0.3), np.nan, X)
    gappy[CASES, 0], gappy[CASES, 45:50] = 7, np.nan
    table, whole = differential(result, gappy, GROUPS), differential(result, X, GROUPS)
    assert_allclose(table["coherence_case"][:4], whole["coherence_case"][:4], atol=0.06)
    assert found(table) == [1, 3]
    assert table.iloc[4].isna().sum() == 4


def test_three_groups_matched_by_name(study):
    result, X = study
    frame = pd.DataFrame(X, [f"s{i}" for i in range(360)])
    groups = pd.Series([1.0, 2.0, 3.0] * 120, frame.index)
    groups.iloc[:4], groups.iloc[4:6] = 4, np.nan
    with pytest.warns(UserWarning, match="2 samples|fewer than 10 samples are not compared: '4'"):
        table = differential(result, frame, groups[::-1])
    assert found(table) == [1, 3]
    assert list(table.filter(like="coherence").iloc[1] > 0.3) == [True, True, False]
    assert list(table)[1:4] == ["coherence_1", "coherence_2", "coherence_3"]


def test_a_confounder_of_one_group_is_regressed_out():
    rng = np.random.default_rng(0)
    table = pd.DataFrame({"age": rng.normal(size=360) * np.where(CASES, 3, 0.3)})
    X = cohort() + table.to_numpy() * np.sign(bdsvd(cohort()).weights)
    result = bdsvd(X, covariates=table)
    assert len(found(differential(bdsvd(cohort()), X, GROUPS))) == 5
    assert found(differential(result, X, GROUPS, covariates=table)) == []
    with pytest.raises(InputError, match="regressed out 'age'"):
        differential(result, X, GROUPS)


def test_the_depth_of_counts_is_no_coherence():
    rng, cases = np.random.default_rng(0), np.arange(2400) % 2 == 0
    rates = np.tile(rng.lognormal(0, 0.7, 300), (2400, 1))
    rates[:, :45] *= rng.gamma(2, 0.5, (2400, 3)).repeat(15, axis=1)
    rates[cases, :15] = rng.permuted(rates[cases, :15], axis=0)
    depth = np.exp(rng.normal(size=2400) * np.where(cases, 0.6, 0.2))
    counts = sparse.csr_array(rng.poisson(rates * depth[:, None]) * (np.arange(2400) > 0)[:, None])
    result = bdsvd(counts, counts=True)
    table = differential(result, counts, cases)
    assert (len(table), found(table)) == (3, [result.modules[0]])
    assert abs(table["coherence_True"][result.modules[0]]) < 0.015


@pytest.mark.parametrize(("components", "passes"), [(0, 1), (1, 2)])
def test_out_of_core_it_is_the_same_within_two_passes(components, passes):
    rng, reads = np.random.default_rng(0), []
    shared = rng.normal(size=(360, 1)) * np.where(CASES, 3, 1)[:, None] * components
    X = np.c_[cohort(), rng.normal(size=(360, 147))] + shared
    result = bdsvd(X, remove_components=components)

    def read(block):
        reads.append(1)
        return sparse.csr_array(block)

    stored = da.from_array(X, (40, 50)).map_blocks(read, meta=sparse.csr_array((0, 0)))
    table = differential(result, stored, GROUPS, memory_limit="300kB")
    assert 0 < len(reads) <= passes * stored.npartitions
    pd.testing.assert_frame_equal(table, differential(result, X, GROUPS))
    assert (len(table), found(table)) == (5, [])


def test_random_groups_of_real_samples_seldom_differ():
    X = np.exp2(np.load(Path(__file__).parents[2] / "examples/data/tissue_189x500.npz")["X"])
    result, rng = bdsvd(np.log2(X)), np.random.default_rng(0)
    tables = [differential(result, X, rng.permutation(189) < 50) for _ in range(20)]
    assert sum(bool(found(table)) for table in tables) <= 2
    assert 0.25 < np.mean([table["p_value"] < 0.5 for table in tables]) < 0.6


@pytest.mark.parametrize(
    ("groups", "message"),
    [
        (np.arange(360.0), "two groups of 10 or more"),
        (["a"] * 360, "two groups of 10 or more"),
        (GROUPS[:100], "100 rows"),
        (np.c_[GROUPS, GROUPS], "2 columns"),
        ("status", "column itself"),
    ],
)
def test_unusable_groups_are_refused(study, groups, message):
    with pytest.raises(InputError, match=message):
        differential(*study, groups)


def test_no_modules_give_an_empty_table():
    X = np.random.default_rng(0).normal(size=(360, 5))
    assert differential(bdsvd(X), X, GROUPS).shape == (0, 6)


def test_the_command_writes_the_table(study, tmp_path, capsys):
    result, X = study
    samples = pd.Index([f"s{i}" for i in range(360)], name="sample")
    pd.DataFrame(X, samples).add_prefix("g").to_csv(tmp_path / "x.csv")
    pd.DataFrame({"status": GROUPS}, samples).to_csv(tmp_path / "traits.csv")
    out = tmp_path / "out"
    command = ["detect", f"{tmp_path}/x.csv", "-o", str(out), "--no-report", "--differential"]
    traits = ["--traits", f"{tmp_path}/traits.csv"]
    assert main([*command, "state", *traits]) == 2
    assert "one of 'status'" in capsys.readouterr().err
    assert main([*command, "status", *traits]) == 0
    pd.testing.assert_frame_equal(read_outputs(out).differential, differential(result, X, GROUPS))
    facts = json.loads((out / "summary.json").read_text())["differential"]
    assert (facts["trait"], facts["groups"]) == ("status", {"case": 120, "control": 240})
    assert main(command[:-1]) == 0
    assert not (out / "differential.csv").exists()
