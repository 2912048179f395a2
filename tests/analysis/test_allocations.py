"""What the analyses allocate, where samples, scores or categories are many."""

import numpy as np
import pandas as pd
import pytest

from bdsvd_dask import analysis, bdsvd
from tests.support import planted, traced

MB = 10**6


@pytest.fixture(scope="module")
def fit():
    return bdsvd(planted(300, (3,) * 100, loading=0.9)[0])


def donors(n):
    return pd.DataFrame({"donor": [f"d{k % 400}" for k in range(n)]})


def test_trait_tests_copy_neither_all_scores_nor_a_column_for_each_donor():
    rng, n = np.random.default_rng(0), 40_000
    scores, held = pd.DataFrame(rng.normal(size=(n, 200))), donors(n)
    traits = pd.DataFrame({"dose": rng.random(n), "type": rng.choice(list("abc"), n)})
    table, peak = traced(lambda: analysis.trait_associations(scores, traits, covariates=held))
    assert peak < scores.to_numpy().nbytes
    left = [(x - x.groupby(held["donor"]).transform("mean")) for x in (scores[199], traits["dose"])]
    assert table.query("trait == 'dose'")["correlation"].iloc[-1] == pytest.approx(
        left[0].corr(left[1])
    )


@pytest.mark.filterwarnings("ignore:.*samples share")
def test_differential_holds_no_column_for_each_donor():
    X, n = planted(20_000, (3, 3))[0], 20_000
    result, groups = bdsvd(X), np.arange(n) < n // 2
    _, peak = traced(lambda: analysis.differential(result, X, groups, covariates=donors(n)))
    assert peak < n * 400 * 8 / 2


def test_scores_that_cannot_fit_are_refused_with_a_limit_that_will_do(fit):
    X = np.random.default_rng(0).standard_normal((80_000, 300), np.float32)
    with pytest.raises(ValueError, match=r"80,000 samples take 64 MB.* to 6\d.* MB or more"):
        analysis.module_scores(fit, X, memory_limit=20 * MB)
    assert traced(lambda: analysis.module_scores(fit, X, memory_limit=70 * MB))[1] < 100 * MB
