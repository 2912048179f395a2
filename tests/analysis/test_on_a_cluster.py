import dask.array as da
import numpy as np
import pandas as pd
import pytest
from distributed import Client, get_task_stream
from numpy.testing import assert_allclose

from bdsvd_dask import BDSVD, analysis, consensus
from tests.support import planted, to_zarr

X, _ = planted(120, (8, 6), alone=6, loading=0.6)


def answers(result, data):
    return (
        analysis.module_scores(result, data),
        analysis.preservation(result, data, n_permutations=10),
        analysis.differential(result, data, ["a", "b"] * 60),
        analysis.differential(result, data, ["a", "b"] * 60, donors=np.arange(120) // 20),
        analysis.explain(result, data, 0).partners,
        analysis.network(result, data).edges,
        analysis.stability(result, data, n_resamples=4).variables,
    )


def test_workers_give_the_answers_of_threads(cluster, tmp_path):
    model = BDSVD().fit(X)
    expected = answers(model.result_, X)
    with Client(cluster), get_task_stream() as tasks:
        found = answers(model.result_, to_zarr(tmp_path / "x.zarr", X, (60, 10)))
        scores = model.transform(da.from_array(X, (60, 10)).persist()).compute()
    for ours, theirs in zip(found, expected, strict=True):
        pd.testing.assert_frame_equal(ours, theirs)
    assert_allclose(scores, expected[0])
    assert sum("refit" in str(task["key"]) for task in tasks.data) == 4


def test_a_grid_search_fits_inside_the_workers(client):
    selection = pytest.importorskip("dask_ml.model_selection")
    search = selection.GridSearchCV(BDSVD(), {"tolerance": [0.95, 0.1]}, cv=2)
    assert search.fit(da.from_array(X, (60, 20))).best_params_ == {"tolerance": 0.1}


def test_workers_give_the_consensus_of_threads(cluster, tmp_path):
    stores = [to_zarr(tmp_path / f"{k}.zarr", planted(600, seed=k)[0], (100, 60)) for k in (0, 1)]
    expected = consensus(stores).module_table()
    with Client(cluster), get_task_stream() as tasks:
        pd.testing.assert_frame_equal(consensus(stores).module_table(), expected)
    assert len(expected) == 3
    assert tasks.data
