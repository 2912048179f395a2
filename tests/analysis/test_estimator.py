import inspect
import pickle
import runpy
from pathlib import Path

import dask
import dask.array as da
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse, stats
from sklearn.base import clone
from sklearn.linear_model import LinearRegression
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.utils import estimator_checks as checks

from bdsvd_dask import BDSVD, InputError, bdsvd
from tests.support import planted, to_zarr

X, TRUTH = planted(180, (8, 6, 4), alone=3, loading=0.75)
FRAME = pd.DataFrame(X, columns=[f"g{j}" for j in range(21)])


def refuse_to_compute(*args, **kwargs):
    raise AssertionError("something was computed")


@checks.parametrize_with_checks([BDSVD()])
def test_scikit_learns_checks(estimator, check):
    check(estimator)


@pytest.mark.filterwarnings("ignore:X (has|does not have valid) feature names")
@pytest.mark.parametrize(
    "check",
    [
        checks.check_dataframe_column_names_consistency,
        checks.check_get_feature_names_out_error,
        checks.check_set_output_transform_pandas,
        checks.check_transformer_get_feature_names_out,
        checks.check_transformer_get_feature_names_out_pandas,
    ],
)
def test_scikit_learns_checks_of_names(check):
    check("BDSVD", BDSVD())


@pytest.mark.filterwarnings("ignore:X (has|does not have valid) feature names")
def test_what_those_checks_ask_holds_where_there_are_modules():
    """On scikit-learn's own data there are none, so its checks compare empty arrays."""
    model, new = BDSVD().fit(X[:120]), X[120:]
    scores, order = model.transform(new), np.random.default_rng(0).permutation(60)
    assert scores.shape == (60, 3)
    assert_array_equal(model.fit(X[:120]).transform(new), scores)
    assert_allclose(np.vstack([model.transform(row[None]) for row in new[:5]]), scores[:5])
    assert_allclose(model.transform(new[order]), scores[order])
    assert_allclose(BDSVD().fit(X[119::-1]).transform(new), scores, atol=1e-6)
    for fitted in (X[:120], FRAME[:120]):
        model = BDSVD().set_output(transform="pandas").fit(fitted)
        expected = pd.DataFrame(scores, columns=model.get_feature_names_out())
        pd.testing.assert_frame_equal(model.transform(new), expected)
        pd.testing.assert_frame_equal(
            model.transform(FRAME[120:]), expected.set_axis(FRAME.index[120:])
        )


def test_parameters_are_those_of_the_function():
    defaults = {name: p.default for name, p in inspect.signature(bdsvd).parameters.items()}
    for name in ("X", "covariates", "checkpoint", "progress"):
        del defaults[name]
    assert BDSVD().get_params() == defaults | {"output": "modules", "n_programs": None}


def test_an_estimator_that_the_last_release_pickled_predicts_and_refits(tmp_path):
    with (Path(__file__).parents[1] / "data" / "estimator-0.2.0.pickle").open("rb") as file:
        data, covariates, model, scores = pickle.load(file)
    assert_allclose(model.transform(data, covariates=covariates), scores)
    assert model.result_.strongest_between.exact
    model.result_.save(tmp_path / "result.npz")
    assert repr(model) == "BDSVD(resolution='broad')"
    assert_allclose(clone(model).fit_transform(data, covariates=covariates), scores, atol=1e-6)


def test_named_output_and_stored_input(tmp_path):
    model = BDSVD().set_output(transform="pandas")
    scores = model.fit_transform(FRAME.set_axis(range(5, 185)))
    assert list(scores.columns) == ["module0", "module1", "module2"]
    assert scores.index[0] == 5
    assert_array_equal(model.labels_, TRUTH)
    assert_allclose(pickle.loads(pickle.dumps(model)).transform(FRAME), scores)
    assert_allclose(model.fit_transform(to_zarr(tmp_path / "x.zarr", X, (50, 9))), scores)
    assert not hasattr(model, "feature_names_in_")


@pytest.mark.parametrize("form", [np.asarray, sparse.csr_matrix])
@pytest.mark.parametrize(
    "options",
    [
        {},
        {"missing": "mean", "remove_components": 1},
        {"missing": "mean", "correlation": "spearman"},
        {"missing": "drop-samples", "correlation": "spearman"},
        {"missing": "drop-variables", "min_module_size": 99},
    ],
)
@pytest.mark.filterwarnings("ignore:Scores are NaN")
@pytest.mark.filterwarnings("ignore:.*ranked among themselves")
def test_transform_of_a_dask_array_is_lazy_and_the_same(options, form):
    values, table = X.round(1), pd.DataFrame({"age": np.arange(180.0)})
    if options:
        values[3, 2] = values[5, 20] = np.nan
    model = BDSVD(**options).fit(values, covariates=table)
    chunked = da.from_array(values[:90], (40, 5)).map_blocks(form)
    with dask.config.set(scheduler=refuse_to_compute):
        scores = model.transform(chunked, covariates=table[:90])
    expected = model.transform(values[:90], covariates=table[:90])
    assert scores.shape == expected.shape
    assert_allclose(scores.compute(), expected, atol=1e-9)


def test_dask_frames_and_unknown_lengths_stay_lazy():
    frame = pytest.importorskip("dask.dataframe").from_pandas(FRAME, npartitions=3)
    model = BDSVD().fit(frame)
    with dask.config.set(scheduler=refuse_to_compute):
        scores = model.transform(frame)
    assert_allclose(scores.compute(), model.transform(FRAME))
    with pytest.raises(ValueError, match="same order"):
        model.transform(frame[list(FRAME.columns[::-1])])
    with pytest.raises(InputError, match="NaN or infinite"):
        model.transform(frame * np.nan).compute()


def test_score_is_a_gain_in_gaussian_log_likelihood():
    model, Z = BDSVD().fit(X[:120]), stats.zscore(X[120:])
    result, covariance = model.result_, np.eye(21)
    for module, share in enumerate(result.variance_explained):
        own = np.flatnonzero(result.modules == module)
        m, w = len(own), result.weights[own]
        noise = m * (1 - share) / (m - 1)
        covariance[np.ix_(own, own)] = noise * np.eye(m) + (m * share - noise) * np.outer(w, w)
    gain = stats.multivariate_normal(cov=covariance).logpdf(Z) - stats.norm.logpdf(Z).sum(axis=1)
    assert_allclose(model.score(X[120:]), gain.mean())
    assert model.score(np.random.default_rng(0).normal(size=X.shape)) < 0


def test_grid_search_prefers_the_true_modules():
    search = GridSearchCV(BDSVD(), {"min_module_size": [99, 7, 5, 2]}, cv=2).fit(X)
    scores = search.cv_results_["mean_test_score"]
    assert scores[0] == 0
    assert (np.diff(scores) > 0).all()


@pytest.mark.parametrize("scaler", ["StandardScaler", "MinMaxScaler", "RobustScaler"])
def test_after_a_dask_ml_scaler(scaler):
    scaler = getattr(pytest.importorskip("dask_ml.preprocessing"), scaler)()
    pipeline = make_pipeline(scaler, BDSVD())
    scores = pipeline.fit_transform(da.from_array(X, (60, 21)))
    assert isinstance(scores, da.Array)
    assert_allclose(scores.compute(), BDSVD().fit_transform(X), atol=1e-9)


def test_under_dask_mls_grid_search_and_wrapper():
    selection = pytest.importorskip("dask_ml.model_selection")
    wrappers = pytest.importorskip("dask_ml.wrappers")
    chunked = da.from_array(X, (60, 21))
    search = selection.GridSearchCV(BDSVD(), {"tolerance": [0.95, 0.1]}, cv=2).fit(chunked)
    assert search.best_params_ == {"tolerance": 0.1}
    assert_array_equal(search.best_estimator_.labels_, TRUTH)
    scores = wrappers.ParallelPostFit(BDSVD()).fit(X).transform(chunked)
    assert_allclose(scores.compute(), search.best_estimator_.transform(X))
    y = X[:, :8].mean(axis=1)
    model = wrappers.ParallelPostFit(make_pipeline(BDSVD(), LinearRegression())).fit(X, y)
    assert_allclose(model.predict(chunked).compute(), y, atol=0.1)


def test_repeated_and_numbered_columns():
    expected = BDSVD().fit_transform(X)
    for frame in (FRAME.rename(columns={"g1": "g0"}), pd.DataFrame(X)):
        assert_allclose(BDSVD().fit_transform(frame), expected)


def test_the_example_runs(capsys):
    pytest.importorskip("dask_ml")
    runpy.run_path(str(Path(__file__).parents[2] / "examples" / "dask_ml_pipeline.py"))["main"]()
    printed = capsys.readouterr().out
    assert "tolerance 0.1 is best" in printed
    assert float(printed.split()[-1]) > 0.8
