import tracemalloc

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

from bdsvd_dask import bdsvd, read
from bdsvd_dask.cli import main
from bdsvd_dask.study import decouple, population_covariance, simulate
from bdsvd_dask.study.simulation import DESIGNS
from tests.support import ari


@pytest.mark.parametrize("design", DESIGNS)
@pytest.mark.parametrize("tails", [None, 8])
def test_samples_have_the_population_covariance_and_the_truth_is_its_pattern(design, tails):
    X, truth = simulate(design, 20_000, 23, n_blocks=3, tails=tails)
    covariance = population_covariance(design, 23, n_blocks=3)
    scale = np.sqrt(np.outer(np.diag(covariance), np.diag(covariance)))
    assert_allclose(X.T @ X / len(X) / scale, covariance / scale, atol=0.05)
    assert_array_equal(covariance != 0, truth[:, None] == truth)


@pytest.mark.parametrize("size", [2, 7, 50, 501])
def test_the_populations_are_the_papers(size):
    def first_block(design):
        return population_covariance(design, 2 * size, n_blocks=2, shuffle=False)[:size, :size]

    lag = np.abs(np.arange(size)[:, None] - np.arange(size))
    b, c, d = map(first_block, "bcd")
    assert_array_equal(first_block("a"), np.eye(size))
    assert 1 < np.diag(b).min() < np.diag(b).max() < 5
    w = c[0, 1] / 2
    assert 0.1 < w < 0.3
    assert_allclose(c, (1 - w) * np.eye(size) + 2 * w)
    w = -d[0, 1]
    assert 0.3 < w < 0.5
    assert_allclose(d, (-1.0) ** lag * w ** (lag**0.05))
    assert_allclose(first_block("chain"), 0.7**lag, atol=1e-12)
    assert_allclose(first_block("tied"), 0.8 * np.eye(size) + 0.4)


def test_modules_are_uneven_and_leave_variables_on_their_own():
    sizes = np.bincount(simulate("modules", 1, 1000, n_blocks=3)[1])
    assert sizes.tolist() == [381, 190, 127] + [1] * 302


@settings(max_examples=16)
@given(
    st.sampled_from(DESIGNS),
    st.tuples(st.integers(30, 150), st.integers(200, 700)),
    st.sampled_from([None, 4]),
)
def test_values_do_not_depend_on_the_chunks(design, chunks, tails):
    options = {"tails": tails, "shared": 0.3, "n_blocks": 3}
    lazy, truth = simulate(design, 140, 600, chunks=chunks, **options)
    X, same_truth = simulate(design, 140, 600, **options)
    assert_array_equal(lazy.compute(), X)
    assert_array_equal(truth, same_truth)
    assert len(lazy.dask) == lazy.npartitions


def test_tiles_and_seeds_are_independent():
    X = np.hstack([simulate("a", 1024, 1024, seed=seed)[0] for seed in (0, 1)])
    for side in (X[:, ::16].T, X[::16]):
        assert np.abs(np.triu(np.corrcoef(side), 1)).max() < 0.16


def test_tails_are_students_and_a_shared_factor_joins_everything():
    values = simulate("a", 5000, 4, tails=3)[0].ravel()
    assert stats.kstest(values * 3**0.5, stats.t(3).cdf).pvalue > 0.01
    assert_allclose(np.cov(simulate("a", 20_000, 3, shared=0.5)[0].T), np.eye(3) + 0.25, atol=0.04)


def test_types_hold_the_same_values():
    X = simulate("d", 70, 30)[0]
    assert_array_equal(simulate("d", 70, 30, dtype=np.float32)[0], X)
    assert_allclose(simulate("d", 70, 30, dtype="int16")[0], 100 * X, atol=0.501)
    assert simulate("a", 70, 1, shared=1e4, dtype="int16")[0].max() == 32767


@pytest.mark.parametrize("design", ["d", "three_factor"])
def test_a_huge_matrix_forms_no_covariance(design):
    tracemalloc.start()
    X, _ = simulate(design, 1000, 50_000, n_blocks=2, dtype=np.float32, chunks=(64, 50_000))
    chunk = X.blocks[-1].compute()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert chunk.std() == pytest.approx(1, abs=0.15)
    assert peak < 200e6  # one block's covariance would take gigabytes


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"design": "ab"}, "design is 'ab'"),
        ({"n": 0}, "n is 0"),
        ({"p": 5}, "too few for 10 blocks"),
        ({"design": "modules"}, "too few for 10 blocks"),
        ({"tails": 2}, "above 2"),
        ({"shared": np.nan}, "finite"),
        ({"dtype": "int8"}, "dtype is 'int8'"),
        ({"dtype": "tiny"}, "dtype is 'tiny'"),
        ({"chunks": (0, 5)}, "positive sizes"),
        ({"chunks": (1, 2, 3)}, "positive sizes"),
    ],
)
def test_bad_arguments(arguments, message):
    with pytest.raises(ValueError, match=message):
        simulate(**{"design": "c", "n": 10, "p": 20} | arguments)


def test_decoupling_keeps_what_is_within_groups_and_breaks_the_rest():
    X, _ = simulate("tied", 2000, 6, n_blocks=1)
    groups, before = np.array(list("ababab")), X.copy()
    apart = decouple(X, groups)
    within = groups[:, None] == groups
    assert_array_equal(X, before)
    assert_allclose(np.cov(apart.T)[within], np.cov(X.T)[within])
    assert np.abs(np.corrcoef(apart.T)[~within]).max() < 0.07
    with pytest.raises(ValueError, match="one group for each variable"):
        decouple(X, groups[1:])


def test_the_command_writes_a_store_whose_truth_can_be_found(tmp_path, capsys):
    store = tmp_path / "new" / "cohort.zarr"
    command = [
        "simulate",
        "-o",
        str(store),
        *["-n", "500", "-p", "80", "--blocks", "3", "--dtype", "int16"],
    ]
    assert main([*command, "--chunks", "128", "50"]) == 0
    X, truth = simulate("modules", 500, 80, n_blocks=3, dtype="int16")
    table, matrix = pd.read_csv(store.with_name("cohort.truth.csv")), read(store)
    assert_array_equal(matrix.data.compute(), X)
    assert_array_equal(table.block, truth)
    assert_array_equal(table.feature, matrix.feature_names)
    assert ari(bdsvd(store).labels, truth) == 1
    assert main([*command, "--seed", "1"]) == 2
    assert "--overwrite" in capsys.readouterr().err
    assert main([*command, "--seed", "1", "--overwrite"]) == 0
    assert not table.equals(pd.read_csv(store.with_name("cohort.truth.csv")))


@pytest.mark.parametrize("text", ["my notes", "feature,block\nTP53,1\n"])
def test_the_command_leaves_a_user_s_file_of_the_truth_s_name(tmp_path, capsys, text):
    (mine := tmp_path / "cohort.truth.csv").write_text(text)
    assert main(["simulate", "-o", str(tmp_path / "cohort.zarr"), "-n", "9", "--overwrite"]) == 2
    assert "would be overwritten" in capsys.readouterr().err
    assert (list(tmp_path.iterdir()), mine.read_text()) == ([mine], text)


def test_the_command_names_every_design_in_its_help(capsys):
    with pytest.raises(SystemExit):
        main(["simulate", "--help"])
    assert set(DESIGNS) <= set(capsys.readouterr().out.replace(",", " ").replace(";", " ").split())
