"""Samples that fake or hide modules are named, and clean samples are not."""

import dask.array as da
import numpy as np
import pandas as pd
import pytest

from bdsvd_dask import bdsvd, load, read
from bdsvd_dask.cli import main
from tests.support import planted, to_zarr


@pytest.fixture
def rng():
    return np.random.default_rng(0)


def base(n=60):
    return 8 + planted(n, (20, 20, 20), alone=40, loading=0.77)[0]


def named(X):
    return pd.DataFrame(X, [f"S{i + 1}" for i in range(len(X))]).add_prefix("g")


def suspects(result, reason):
    return list(result.suspect_samples.query("reason == @reason")["sample"])


def with_rare_genes(rng, n, cells):
    rare = rng.poisson(0.02, (n, 30))
    rare[cells] += rng.poisson(8, (len(cells), 30))
    return np.c_[base(n), np.log1p(rare)]


@pytest.mark.parametrize("n", [12, 60, 1500])
@pytest.mark.parametrize("kind", ["modules", "one factor", "tight", "heavy tails", "sparse"])
def test_independent_samples_raise_no_alarm(rng, kind, n):
    noise = rng.normal(size=(n, 60))
    X = {
        "modules": base(n),
        "one factor": rng.normal(size=(n, 1)) + 0.5 * noise,
        "tight": rng.normal(size=(n, 2)).repeat(30, axis=1) + 0.05 * noise,
        "heavy tails": rng.standard_t(3, (n, 60)),
        "sparse": np.log1p(rng.poisson(0.5, (n, 60))),
    }[kind]
    result = bdsvd(X)
    assert list(result.suspect_samples) == ["sample", "reason", "evidence"]
    assert result.suspect_samples.empty
    assert not [warning for warning in result.warnings if "depth" in warning]


def test_replicates_are_near_copies(rng):
    X = rng.normal(8, 1, (25, 100)).repeat(3, axis=0) + rng.normal(0, 0.2, (75, 100))
    result = bdsvd(named(X))
    assert len(suspects(result, "near copy")) == 75
    assert "near copies of others, such as 'S1' and 'S" in result.warnings[0]
    assert bdsvd(X.reshape(25, 3, 100).mean(axis=1)).warnings == ()


def test_one_sample_measured_twice(rng):
    X = base()
    X[41] = X[6] + rng.normal(0, 0.2, 100)
    table = bdsvd(named(X)).suspect_samples
    assert list(table["sample"]) == ["S7", "S42"]
    assert table["evidence"][0].endswith("with 'S42'")


@pytest.mark.parametrize("kind", ["smoothed", "series", "donors"])
def test_dependent_samples(rng, kind):
    noise = rng.normal(size=(300, 100))
    if kind == "smoothed":
        X = noise[((noise[:, None] - noise) ** 2).sum(axis=2).argsort(axis=1)[:, :15]].mean(axis=1)
    elif kind == "series":
        X = rng.permutation(noise[3:] + noise[2:-1] + noise[1:-2] + noise[:-3])
    else:
        X = noise[:150] + noise[150:200].repeat(3, axis=0)
    result = bdsvd(X)
    assert len(suspects(result, "not independent")) == 10
    assert "do not look independent" in result.warnings[-1]


@pytest.mark.parametrize("n", [60, 3000])
@pytest.mark.parametrize("fault", ["lower", "noisy", "dropout"])
def test_a_failed_sample_is_named(rng, fault, n):
    X = base(n)
    X[7] = {"lower": X[7] - 6, "noisy": rng.normal(8, 6, 100), "dropout": X[7] * (X[8] > 7.7)}[
        fault
    ]
    result = bdsvd(named(X))
    assert list(result.suspect_samples["sample"]) == ["S8"]
    assert "outlier in many variables: 'S8'" in result.warnings[-1]


@pytest.mark.parametrize("n", [600, 6000])
def test_three_samples_make_no_module_or_link(rng, n):
    result = bdsvd(with_rare_genes(rng, n, [0, 1, 2]))
    assert list(result.module_table()["size"]) == [20, 20, 20]
    assert (np.bincount(result.labels)[result.labels[100:]] == 1).all()


@pytest.mark.parametrize(("cells", "named_ones"), [(8, 8), (20, 0)])
def test_more_make_one_and_are_named_while_they_are_few(rng, cells, named_ones):
    result = bdsvd(with_rare_genes(rng, 600, range(cells)))
    assert (result.modules[100:] == 0).all()
    assert suspects(result, "carries a module") == [str(i) for i in range(named_ones)]


@pytest.mark.parametrize("strategy", ["gram", "matvec"])
def test_samples_that_carry_a_module_are_named_under_any_plan(strategy):
    X, _ = planted(1100, (12, 60))
    X[[4, 500, 1000], :12] += 40
    X[9] = X[8]
    X[2, 70] = np.nan
    options = {"missing": "drop-samples", "method": "published"}
    result = bdsvd(X, **options)
    assert suspects(result, "carries a module") == ["4", "500", "1000"]
    assert suspects(result, "near copy") == ["4", "8", "9", "500", "1000"]
    chunked = da.from_array(X, (350, 33))
    stored = bdsvd(chunked, strategy=strategy, memory_limit="1MB", **options)
    assert stored.warnings == result.warnings
    pd.testing.assert_frame_equal(stored.suspect_samples, result.suspect_samples)


@pytest.mark.parametrize(
    ("transform", "correlation"), [("log-cpm", "pearson"), ("log1p", "pearson"), (None, "spearman")]
)
def test_a_module_that_follows_depth(rng, tmp_path, transform, correlation):
    counts = rng.poisson(rng.lognormal(0, 0.7, (600, 1)) * rng.lognormal(0.5, 1, 200))
    path = to_zarr(tmp_path / "x.zarr", counts, (200, 70))
    matrix = read(path, variables="columns", transform=transform)
    assert "the samples' depth" in bdsvd(matrix, correlation=correlation).warnings[-1]
    adjusted = bdsvd(matrix, correlation=correlation, covariates=np.log(counts.sum(axis=1)))
    assert not [warning for warning in adjusted.warnings if "depth" in warning]


def test_a_batch_that_is_regressed_out_is_no_outlier():
    X, batch = base(), pd.DataFrame({"batch": ["a"] * 4 + ["b"] * 56})
    X[:4] += 6
    assert suspects(bdsvd(X), "outlier")
    assert bdsvd(X, covariates=batch).suspect_samples.empty


def test_suspects_are_saved_and_written(tmp_path):
    X = named(base()).rename(index={"S8": "=S8"})
    X.to_csv(clean := tmp_path / "clean.csv")
    X.iloc[7] -= 6
    X.to_csv(failed := tmp_path / "failed.csv")
    options = ["-o", str(tmp_path), "--variables", "columns", "--no-report", "-q"]
    assert main(["detect", str(failed), *options]) == 0
    pd.testing.assert_frame_equal(load(tmp_path).suspect_samples, bdsvd(X).suspect_samples)
    assert list(pd.read_csv(tmp_path / "suspect_samples.csv")["sample"]) == ["'=S8"]
    assert main(["detect", str(clean), *options]) == 0
    assert not (tmp_path / "suspect_samples.csv").exists()


def test_nearly_empty_cells_are_no_copies_of_each_other():
    rng = np.random.default_rng(0)
    X = rng.poisson(rng.lognormal(-1, 0.8, 1500) * rng.lognormal(0, 0.4, (400, 1)))
    X[[5, 50]] = rng.multinomial(3, np.full(1500, 1 / 1500), 2)
    X[9] = X[8]
    copies = bdsvd(X, counts=True).suspect_samples.query("reason == 'near copy'")
    assert list(copies["sample"]) == ["8", "9"]
