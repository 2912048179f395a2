"""Preservation, explanations and networks against dense correlation matrices."""

import tracemalloc

import dask
import dask.array as da
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from bdsvd_dask import InputError, analysis, bdsvd
from bdsvd_dask.analysis import explain, network, preservation
from tests.support import planted, to_zarr

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")
NAMES = [f"g{j}" for j in range(60)]


def cohort(seed=0):
    X, _ = planted(200, (12, 10, 8), alone=30, loading=0.75, seed=seed)
    X[:, [1, 13]] *= -1
    X[:, 59] = 3
    return pd.DataFrame(X * np.linspace(1, 1.5, 60), columns=NAMES)


@pytest.fixture(scope="module", params=[{}, {"method": "published", "standardize": False}])
def any_fit(request):
    return bdsvd(cohort(), **request.param)


@pytest.fixture(scope="module")
def fitted():
    return bdsvd(cohort())


def test_on_the_fitted_data_preservation_repeats_the_fit(any_fit):
    table = preservation(any_fit, cohort(), n_permutations=10)
    assert_allclose(table["variance_explained"], any_fit.variance_explained)
    assert_allclose(table["membership_correlation"][table["size"] > 2], 1)


def test_a_broken_module_is_told_from_preserved_ones(fitted):
    new = cohort(seed=1) * 5 + 100
    new.iloc[:, 12:22] = np.random.default_rng(0).permuted(new.iloc[:, 12:22], axis=0)
    new = new.drop(columns="g0").assign(g2=1.0).iloc[:, ::-1]
    table = preservation(fitted, new)
    assert list(table["present"]) == [10, 10, 8]
    assert (table["z"][[0, 2]] > 10).all()
    assert abs(table["z"][1]) < 2
    names = [NAMES[j] for j in (1, *range(3, 12))]
    signed = (new[names] * np.r_[-1, np.ones(9)]).corr().to_numpy()
    assert_allclose(table["mean_correlation"][0], signed[np.triu_indices(10, 1)].mean())
    few = preservation(fitted, new.drop(columns=NAMES[12:29]))
    assert list(few["present"]) == [10, 0, 1]
    assert few.loc[1:, "variance_explained":].isna().all(axis=None)


def test_a_factor_that_all_variables_share_is_no_preservation(fitted):
    rng = np.random.default_rng(0)
    table = preservation(fitted, rng.normal(size=(200, 60)) + rng.normal(size=(200, 1)))
    assert table["mean_correlation"][2] > 0.4
    assert (table["z"].abs() < 3).all()


def test_a_new_cohort_may_have_batches_of_its_own(fitted):
    new, batch = cohort(1), pd.DataFrame({"batch": ["a", "b"] * 100})
    shifted = new + np.outer(batch["batch"] == "a", np.arange(60))
    expected = preservation(fitted, new - new.groupby(batch["batch"]).transform("mean"))
    found = preservation(fitted, shifted, covariates=batch)
    assert_allclose(found["mean_correlation"], expected["mean_correlation"])


def test_out_of_core_the_answers_are_the_same(fitted, tmp_path):
    def answers(X, **options):
        return (
            preservation(fitted, X, n_permutations=10, **options),
            explain(fitted, X, 1, **options).modules,
            network(fitted, X, top=3, **options).edges,
        )

    expected = answers(cohort())
    small = answers(da.from_array(cohort().to_numpy(), (100, 7)), memory_limit="30kB")
    stored = to_zarr(tmp_path / "x.zarr", cohort().to_numpy(), (50, 30))
    for found in (small, answers(stored, memory_limit="100kB")):
        for ours, theirs in zip(found, expected, strict=True):
            pd.testing.assert_frame_equal(ours, theirs)


def test_explanation_holds_the_dense_correlations(any_fit):
    X = cohort()
    found = explain(any_fit, X.iloc[:, ::-1], "g1", top=100)
    assert_allclose(found.partners["correlation"], X.corr()["g1"][found.partners["feature"]])
    assert len(found.partners) == 58
    scores = analysis.module_scores(any_fit, X.assign(g1=X["g1"].mean()))
    expected = scores.corrwith(X["g1"])[found.modules["module"]]
    assert_allclose(found.modules["correlation"], expected)
    assert f"correlates at {any_fit.membership[1]:.2f}" in found.reason
    assert "Closest variables" in repr(found)


def test_reasons_for_being_alone(fitted):
    X = cohort()
    assert f"takes at least {fitted.detectable_correlation:.2f}" in explain(fitted, X, 40).reason
    assert "never varies" in explain(fitted, X, "g59").reason
    X.iloc[0, [40, 41]] = 60
    assert "shared outliers" in explain(bdsvd(X), X, 40).reason


@pytest.mark.parametrize(
    ("X", "variable", "message"),
    [
        (cohort(), "G12", "closest are 'g12'"),
        (cohort(), 60, "0 to 59"),
        (cohort()[:100], 0, "data that was fitted"),
        (cohort(1), 0, "not the values that were fitted"),
    ],
)
def test_explain_refuses_other_variables_and_other_data(fitted, X, variable, message):
    with pytest.raises(InputError, match=message):
        explain(fitted, X, variable)


def test_edges_are_the_strong_pairs_within_modules(any_fit):
    correlations = cohort().corr()
    edges = network(any_fit, cohort(), top=None, min_correlation=0.55).edges
    together = (any_fit.modules[:, None] == any_fit.modules) & (any_fit.modules >= 0)
    first, second = np.nonzero(np.triu(together & (correlations.abs() >= 0.55), 1))
    expected = {
        (NAMES[i], NAMES[j]): correlations.iloc[i, j] for i, j in zip(first, second, strict=True)
    }
    assert edges.set_index(["source", "target"])["correlation"].to_dict() == pytest.approx(expected)
    assert ((edges["interaction"] == "negative") == (edges["correlation"] < 0)).all()


def test_saved_tables_join_on_unique_names_that_stay_text(tmp_path):
    X = cohort().rename(columns={"g0": "=A1", "g1": "twin", "g2": "twin"})
    result = bdsvd(X)
    network(result, X, modules=0).save(tmp_path / "net")
    nodes, edges = (pd.read_csv(tmp_path / "net" / f"{name}.csv") for name in ("nodes", "edges"))
    assert set(nodes["name"]) == {"'=A1", "twin#1", "twin#2", *NAMES[3:12]}
    assert {*edges["source"], *edges["target"]} == set(nodes["name"])
    with pytest.raises(InputError, match="no module 3"):
        network(result, X, modules=[0, 3])
    with pytest.raises(InputError, match="position of one: 1, 2"):
        explain(result, X, "twin")


def test_everything_answers_for_a_result_without_modules(tmp_path):
    X = cohort().iloc[:, 30:]
    result = bdsvd(X)
    scores = analysis.module_scores(result, X)
    assert scores.shape == (200, 0)
    analysis.write_gmt(result, tmp_path / "modules.gmt")
    assert (tmp_path / "modules.gmt").read_bytes() == b""
    (graph := network(result, X)).save(tmp_path)
    stable = analysis.stability(result, X, n_resamples=2)
    tables = [
        analysis.hubs(result),
        analysis.trait_associations(scores, X[["g30"]]),
        analysis.enrichment(result, {"set": NAMES}),
        preservation(result, X),
        explain(result, X, 0).modules,
        stable.modules,
        graph.nodes,
        pd.read_csv(tmp_path / "edges.csv"),
    ]
    assert [len(table) for table in tables] == [0] * len(tables)
    assert (stable.variables["stability"] == 1).all()


def test_preservation_of_many_small_modules_keeps_to_its_limit():
    X = planted(300, [4] * 250, loading=0.9)[0]
    result = bdsvd(X)
    tracemalloc.start()
    try:
        with dask.config.set(num_workers=2):
            preservation(result, X, n_permutations=60, memory_limit="20MB")
        assert tracemalloc.get_traced_memory()[1] < 20e6
    finally:
        tracemalloc.stop()
