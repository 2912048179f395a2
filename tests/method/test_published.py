import json
from pathlib import Path

import dask.array as da
import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from bdsvd_dask import bdsvd, hbic_curve
from bdsvd_dask.method.published import grow
from bdsvd_dask.method.published.loadings import soft_threshold
from bdsvd_dask.method.published.penalties import PENALTIES
from bdsvd_dask.options import CHOICES
from bdsvd_dask.study import simulate
from tests.support import ari, planted

REFERENCE = Path(__file__).parents[1] / "data" / "reference"
ANSWERS = {
    (path.stem, penalty): answer
    for path in sorted(REFERENCE.glob("*.json"))
    for penalty, answer in json.loads(path.read_text()).items()
}


def reference_input(name):
    return pd.read_csv(REFERENCE / f"{name}.csv.gz")


def test_every_penalty_has_a_formula_and_a_reference():
    assert set(CHOICES["penalty"]) == set(PENALTIES) == {penalty for _, penalty in ANSWERS}


@pytest.mark.parametrize("strategy", ["gram", "matvec"])
@pytest.mark.parametrize(("name", "penalty"), ANSWERS)
def test_partition_and_curve_equal_those_of_r(name, penalty, strategy):
    X, answer = reference_input(name), ANSWERS[name, penalty]
    result = bdsvd(X, method="published", penalty=penalty, strategy=strategy)
    assert pd.factorize(result.labels)[0].tolist() == answer["labels"]
    curve = hbic_curve(X, penalty, strategy=strategy)
    assert curve.index.tolist() == list(range(X.shape[1], 0, -1))
    np.testing.assert_allclose(curve, answer["first_curve"], rtol=0, atol=1e-5)
    np.testing.assert_allclose(result.tree.curve(0), curve, rtol=0, atol=1e-9)


@pytest.mark.parametrize("penalty", ["paper", "log_np"])
def test_products_over_chunks_equal_r_too(penalty):
    X = da.from_array(reference_input("compound_200x60").to_numpy(), (25, 60))
    result = bdsvd(X, method="published", penalty=penalty, strategy="matvec", memory_limit="90kB")
    assert result.passes > 10
    assert pd.factorize(result.labels)[0].tolist() == ANSWERS["compound_200x60", penalty]["labels"]


def test_the_unstandardized_score_is_that_of_the_explicit_residual():
    X = planted(80, (6, 5))[0] * np.arange(1, 12)
    centred = X - X.mean(axis=0)
    v = np.linalg.svd(centred)[2][0]
    cells = X.size
    expected = np.log(((centred - np.outer(centred @ v, v)) ** 2).sum() / cells)
    expected += 11 * np.log(cells) / cells
    assert hbic_curve(X, "bic", standardize=False)[11] == pytest.approx(expected, abs=1e-10)


@pytest.mark.parametrize("seed", range(3))
def test_the_fast_search_finds_the_exact_one_s_split_with_few_scores(seed):
    X, _ = planted(300, (170, 110, 70), seed=seed)
    exact, fast = (bdsvd(X, method="published", search=how) for how in ("exact", "fast"))
    np.testing.assert_array_equal(fast.labels, exact.labels)
    assert len(fast.tree.curve(0)) < 120 < len(exact.tree.curve(0))


def test_the_fast_search_does_not_step_over_a_narrow_minimum():
    X, truth = simulate("c", 500, 5000, seed=1975161078)
    weakest = np.isin(truth, (2, 8, 9))
    assert ari(bdsvd(X[:, weakest], method="published").labels, truth[weakest]) == 1


@pytest.mark.parametrize("options", [{}, {"search": "fast"}, {"penalty": "log_np"}])
def test_skipping_hopeless_sizes_changes_no_split(monkeypatch, options):
    X, _ = planted(40, (30, 20, 10), alone=60, loading=0.8)
    skipping = bdsvd(X, method="published", **options).tree
    monkeypatch.setattr(grow, "WHOLE_CURVES_TO_DEPTH", 10**6)
    plain = bdsvd(X, method="published", **options).tree
    pd.testing.assert_frame_equal(skipping.to_frame(), plain.to_frame())
    for node in range(len(plain)):
        np.testing.assert_array_equal(skipping.support(node), plain.support(node))
    scores = [sum(len(tree.curve(node)) for node in range(len(tree))) for tree in (skipping, plain)]
    assert scores[0] < scores[1]


def test_a_tree_deeper_than_the_recursion_limit():
    result = bdsvd(np.random.default_rng(0).normal(size=(20, 1100)), method="published")
    assert result.tree.to_frame()["depth"].max() > 1000
    assert result.n_blocks > 1000


def test_the_tree_accounts_for_the_blocks_in_input_positions():
    X, _ = planted(300, (12, 8, 5))
    X = np.insert(X, 3, 1.0, axis=1)
    result = bdsvd(X, method="published")
    tree, nodes = result.tree, result.tree.to_frame()
    assert tree.variables(0).tolist() == [j for j in range(26) if j != 3]
    for node, parent, _, size, support_size in nodes.itertuples():
        assert tree.curve(node).idxmin() == support_size == len(tree.support(node))
        assert parent == -1 or set(tree.variables(node)) < set(tree.variables(parent))
        assert (len(set(result.labels[tree.variables(node)])) == 1) == (size == support_size)


def test_support_range_limits_what_a_split_takes_off():
    X, _ = planted(300, (12, 8, 5))
    assert hbic_curve(X, support_range=(3, 6)).index.tolist() == [25, 6, 5, 4, 3]
    assert bdsvd(X, method="published", support_range=(30, 40)).n_blocks == 1


@pytest.mark.parametrize("penalty", PENALTIES)
def test_duplicated_columns_stay_together(penalty):
    X, truth = planted(300, (10, 7))
    result = bdsvd(X.repeat(2, axis=1), method="published", penalty=penalty)
    assert ari(result.labels, truth.repeat(2)) == 1
    assert bdsvd(X[:, [0, 0]], method="published", penalty=penalty).n_blocks == 1


@settings(max_examples=30)
@given(seed=st.integers(0, 1000), p=st.integers(2, 40))
def test_thresholding_keeps_exactly_the_largest_entries(seed, p):
    image = np.random.default_rng(seed).normal(size=(1, p))
    vectors = soft_threshold(image, np.arange(1, p + 1))
    rank = np.argsort(np.argsort(-np.abs(image[0])))
    np.testing.assert_array_equal(vectors != 0, rank < np.arange(1, p + 1)[:, None])
    np.testing.assert_allclose(np.linalg.norm(vectors, axis=1), 1)
