"""What release 0.3.0 stored opens, and gives the answers that it gave then."""

import pickle
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from bdsvd_dask import analysis, load

FILES = Path(__file__).parents[1] / "data" / "release-0.3.0"
ANSWERS = dict(np.load(FILES / "answers.npz"))
COUNTS = pd.read_csv(FILES / "counts.csv", index_col=0)


@pytest.fixture(params=["as saved then", "saved again"])
def opened(request, tmp_path):
    def open_result(name):
        result = load(FILES / f"{name}.npz")
        if request.param == "saved again":
            result.save(tmp_path / name)
            result = load(tmp_path / name)
        return result

    return open_result


@pytest.mark.parametrize("name", ["counts", "consensus", "ecoli"])
def test_trees_are_cut_as_they_were(opened, name):
    result = opened(name)
    levels = {"coarse": {"resolution": 0.2}, "fine": {"resolution": 0.8}}
    levels["auto"] = {"resolution": "auto"}
    levels["count"] = {"n_modules": int(ANSWERS[f"{name}_count_modules"].max()) + 1}
    for level, asked in levels.items():
        cut = result.recut(**asked)
        assert_array_equal(cut.modules, ANSWERS[f"{name}_{level}_modules"])
        assert_allclose(cut.membership, ANSWERS[f"{name}_{level}_membership"], atol=1e-4)
    listed = result.memberships()[["module", "membership"]]
    assert_allclose(listed, ANSWERS[f"{name}_memberships"], atol=1e-4)
    assert_allclose(result.hierarchy.to_linkage(), ANSWERS[f"{name}_linkage"])


def test_fits_of_counts_score_samples_as_they_did(opened):
    batch = pd.read_csv(FILES / "samples.csv", index_col=0)[["batch"]]
    scores = analysis.module_scores(opened("counts"), COUNTS, covariates=batch)
    assert_allclose(scores, ANSWERS["counts_scores"], atol=1e-4)
    scores = analysis.module_scores(opened("consensus").cohorts["a"], COUNTS)
    assert_allclose(scores, ANSWERS["consensus_scores"], atol=1e-4)


def test_a_pickled_estimator_scores_and_recuts():
    model, scores, modules = pickle.loads((FILES / "estimator.pickle").read_bytes())
    assert_allclose(model.transform(COUNTS), scores, atol=1e-4)
    assert_array_equal(model.result_.recut(n_modules=5).modules, modules)
