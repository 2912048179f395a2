"""Each mistake gets a ValueError that names the value and the way out."""

import dask.array as da
import numpy as np
import pandas as pd
import pytest
from scipy import sparse

from bdsvd_dask import bdsvd, hbic_curve
from tests.support import planted

X = planted(50, (5, 5))[0]
NAMED = pd.DataFrame(X, [f"s{i}" for i in range(50)], list("abcdefghij"))


@pytest.mark.parametrize(
    ("data", "message"),
    [
        (X[:2], "2 samples, and at least 3"),
        (X[0], "two-dimensional"),
        (X[None], "two-dimensional"),
        (None, "two-dimensional"),
        (X[:, :0], "empty"),
        (X.astype(str), "text"),
        (X.astype(complex), "complex"),
        (NAMED.assign(c="word"), "text.*'c'"),
        ([[1, 2], [3]], "rectangular"),
        (
            NAMED.assign(c=[np.nan, np.inf, np.nan] + [1] * 47),
            r"2 missing.*1 infinite.*'c'.*--missing",
        ),
        (np.ma.masked_greater(X, 2), "missing"),
        (X * 1e200, "too large"),
        ((X > 0) + np.uint64(2**63), "common offset"),
        ("no/such/store.zarr", "no/such/store.zarr"),
    ],
)
def test_unusable_data(data, message):
    with pytest.raises(ValueError, match=message):
        bdsvd(data)


@pytest.mark.parametrize(
    ("name", "value"),
    [
        ("method", "paper"),
        ("penalty", 2),
        ("search", None),
        ("strategy", "fast"),
        ("correlation", "kendall"),
        ("missing", "drop"),
        ("standardize", "no"),
        ("tolerance", 1),
        ("tolerance", -0.1),
        ("tolerance", float("nan")),
        ("alpha", 0),
        ("alpha", "0.05"),
        ("remove_components", -1),
        ("remove_components", 1.5),
        ("remove_components", 10),
        ("min_module_size", 0),
        ("support_range", (5, 2)),
        ("random_state", -1),
        ("memory_limit", "plenty"),
        ("memory_limit", "GB"),
        ("memory_limit", -1),
    ],
)
def test_an_option_out_of_range_is_refused_before_any_read(name, value):
    def refuse(chunk):
        raise AssertionError("the data was read")

    with pytest.raises(ValueError, match=f"{name} is"):
        bdsvd(da.from_array(X).map_blocks(refuse, meta=X[:0]), **{name: value})


@pytest.mark.parametrize(
    ("covariates", "message"),
    [
        (np.ones(49), "49 rows and the data has 50"),
        (NAMED[1:]["a"], "lack 1 sample of the data: 's0'"),
        (pd.concat([NAMED["a"], NAMED["a"][:1]]), "twice: 's0'"),
        (np.r_[np.nan, X[1:, 0]], "gaps for 1 sample: 's0'"),
        (pd.DataFrame({"id": NAMED.index}), "different text value for every sample"),
        ([*map(str, range(30)), *["unknown"] * 20], "is text.*except 'unknown'"),
        (sparse.eye(50, 48), "leaves too little"),
        (X, "Nothing is left"),
    ],
)
def test_unusable_covariates(covariates, message):
    with pytest.raises(ValueError, match=message):
        bdsvd(NAMED, covariates=covariates)


def test_row_numbers_in_two_orders_are_not_guessed_at():
    table = pd.DataFrame({"age": np.arange(50.0) ** 2})
    for data, covariates in ((X, table[::-1]), (pd.DataFrame(X)[::-1], table)):
        with pytest.raises(ValueError, match="different orders"):
            bdsvd(data, covariates=covariates)
    by_name = bdsvd(pd.DataFrame(X)[:9:-1], covariates=table)
    by_position = bdsvd(pd.DataFrame(X)[:9:-1], covariates=table[:9:-1].to_numpy())
    np.testing.assert_array_equal(by_name.membership, by_position.membership)


@pytest.mark.parametrize("scale", [1e-100, 1e100])
def test_unscaled_variances_must_be_in_range(scale):
    with pytest.raises(ValueError, match="too large or too small"):
        bdsvd(X * scale, method="published", standardize=False)


def test_dropping_everything_is_refused():
    gappy = X.copy()
    gappy[np.arange(50), np.arange(50) % 10] = np.nan
    for missing, message in (("drop-samples", "Only 0 of 50"), ("drop-variables", "none would")):
        with pytest.raises(ValueError, match=message):
            bdsvd(gappy, missing=missing)


def test_a_budget_too_small_says_what_is_needed():
    lazy = da.zeros((10_000, 20_000), chunks=(1000, 20_000))
    with pytest.raises(ValueError, match=r"100 MB is too small.*chunk of 160 MB.*smaller chunks"):
        bdsvd(lazy, memory_limit="100MB")
    with pytest.raises(ValueError, match=r"Gram matrix of 3.2 GB.*matvec"):
        bdsvd(lazy, strategy="gram", memory_limit="2GB")


def test_one_variable_has_no_curve():
    with pytest.raises(ValueError, match="two variables"):
        hbic_curve(X[:, :1])
