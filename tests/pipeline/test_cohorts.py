"""A consensus from its inputs to its result: names, options, memory, checkpoints and scores."""

import json
import tracemalloc

import dask
import dask.array as da
import numpy as np
import pandas as pd
import pytest
from scipy import sparse

from bdsvd_dask import InputError, analysis, cli, consensus, load, read
from bdsvd_dask.base.errors import CheckpointError
from bdsvd_dask.engine.data import chunks
from bdsvd_dask.engine.execution.workers import Threads
from bdsvd_dask.options import Options
from bdsvd_dask.pipeline.cohorts.plan import CohortInput, plan_consensus
from tests.support import ari, planted, to_zarr

GENES = np.array([f"g{number}" for number in range(42)])
TRUTH = np.r_[np.arange(3).repeat(12), [-1] * 6]


def table(n, seed):
    X, _ = planted(n, (12, 12, 12), alone=6, seed=seed)
    return pd.DataFrame(X, [f"s{seed}_{number}" for number in range(n)], GENES)


def shuffled(frame):
    return frame.sample(frac=1, axis=1, random_state=0)


def counts(n, seed, depth=5):
    rng, rates = np.random.default_rng(seed), table(n, seed)
    steady = np.ones((n, 200))
    values = rng.poisson(depth * np.c_[np.exp(0.6 * rates), steady] * rng.lognormal(0, 0.6, (n, 1)))
    return pd.DataFrame(values, rates.index, [*GENES, *map("steady{}".format, range(200))])


def same(first, second):
    pd.testing.assert_frame_equal(first.to_frame(), second.to_frame(), atol=1e-4)
    pd.testing.assert_frame_equal(first.module_table(), second.module_table(), atol=1e-4)


@pytest.fixture(scope="module")
def study():
    """Two cohorts in different orders and units, one with batches, and their consensus."""
    liver, fat = table(200, 0).assign(albumin=1.0), shuffled(table(120, 1)) * 50 + 1000
    batches = pd.DataFrame({"batch": list("ab") * 60}, fat.index)
    fat = fat.add((batches["batch"] == "a") * 200, axis=0)
    return liver, fat, batches, consensus({"liver": liver, "fat": fat}, covariates={"fat": batches})


def test_variables_are_matched_by_name_and_the_others_are_named(study):
    liver, fat, batches, result = study
    assert (result.feature_names.tolist(), ari(result.modules, TRUTH)) == (GENES.tolist(), 1)
    assert result.unshared == {"liver": ("albumin",), "fat": ()}
    assert any(text.startswith("liver: ") and "'albumin'" in text for text in result.warnings)
    ordered = {"liver": liver[GENES], "fat": fat[GENES]}
    same(result, consensus(ordered, covariates={"fat": batches}))


def test_a_variable_that_one_cohort_cannot_use_is_in_no_module():
    result = consensus([table(100, 0), shuffled(table(100, 1).assign(g3=0.0))])
    assert (result.notes[3], result.modules[3], result.n_modules) == ("constant", -1, 3)
    assert [part.notes[3] for part in result.cohorts.values()] == ["", "constant"]


def test_suspect_samples_are_given_with_their_cohort():
    first, second = (planted(100, (100, 100), alone=100, seed=seed)[0] for seed in (0, 1))
    second[7] *= 12
    suspects = consensus({"a": first, "b": second}).suspect_samples
    assert suspects[["sample", "reason", "cohort"]].to_numpy().tolist() == [["7", "outlier", "b"]]


@pytest.mark.parametrize(
    ("change", "options", "message"),
    [
        (lambda X: X.add_prefix("ENS"), {}, "0 variables in common.*'g0'.*'ENSg0'"),
        (lambda X: X.add_prefix("E").rename(columns={"Eg0": "g0", "Eg1": "g1"}), {}, "keep_var"),
        (lambda X: X.to_numpy()[:, 1:], {}, "'a' has 42, 'b' has 41"),
        (lambda X: X.mask(X > 2), {}, "In the cohort 'b': The data has .* missing"),
        (lambda X: X[:2], {}, "In the cohort 'b': The data has 2 samples"),
        (lambda X: X * 0, {}, "In the cohort 'b': Only 0 variables"),
        (lambda X: X, {"covariates": {"c": []}}, "given for 'c', but the cohorts are 'a', 'b'"),
        (lambda X: X, {"covariates": table(50, 0)}, "its own covariates"),
        (lambda X: X, {"method": "published"}, "module tree"),
        (lambda X: X, {"resolution": "broad"}, "module tree"),
    ],
)
def test_bad_input_is_explained(change, options, message):
    with pytest.raises(InputError, match=message):
        consensus({"a": table(50, 0), "b": change(table(50, 1))}, **options)


def test_one_matrix_is_no_consensus():
    for cohorts in (table(50, 0), {"a": table(50, 0)}):
        with pytest.raises(InputError, match="two or more"):
            consensus(cohorts)


def test_a_cohort_is_scored_against_its_own_means_and_covariates(study):
    _, fat, batches, result = study
    residuals = fat[GENES] - fat[GENES].groupby(batches["batch"]).transform("mean")
    Z = (residuals / residuals.std(ddof=2)).to_numpy()
    expected = Z @ (result.weights[:, None] * (result.modules[:, None] == range(3)))
    for source in (result, result.cohorts["fat"]):
        assert np.allclose(analysis.module_scores(source, fat, covariates=batches), expected)
    one = analysis.module_scores(result.cohorts["fat"], fat[:1], covariates=batches)
    assert np.allclose(one, expected[:1])
    with pytest.warns(UserWarning, match="regressed out of 'fat', and none out of this"):
        new, moved = (analysis.module_scores(result, table(80, 5) * a + a) for a in (1, 100))
    assert np.allclose(new, moved)


def test_what_cannot_be_right_for_a_consensus_is_refused(study):
    liver, fat, _, result = study
    with pytest.raises(InputError, match="regressed out 'batch'"):
        analysis.module_scores(result, fat)
    with pytest.raises(InputError, match="too few"), pytest.warns(UserWarning, match="Covariates"):
        analysis.module_scores(result, liver[:4])
    with pytest.raises(InputError, match=r"result.cohorts\['liver'\]"):
        analysis.stability(result, liver)


def test_other_analyses_take_a_consensus(study):
    liver, *_, result = study
    found = analysis.preservation(result, liver, n_permutations=10)["mean_correlation"]
    assert np.allclose(found, result.module_table()["coherence_liver"])
    assert len(analysis.differential(result, liver, [0, 1] * 100)) == 3
    assert "module" in str(analysis.explain(result, liver, "g0"))


def test_counts_and_transforms_are_each_cohort_s_own(tmp_path):
    cells, bulk = shuffled(counts(300, 0)), counts(150, 1, depth=100)
    bulk.to_csv(path := tmp_path / "bulk.csv")
    cohorts = {"bulk": read(path, transform="log-cpm", variables="columns"), "cells": cells}
    consensus(cohorts, counts={"cells": True}).save(tmp_path / "result.npz")
    result = load(tmp_path / "result.npz")
    assert ari(result.modules[:36], TRUTH[:36]) == 1
    for name, X in (("cells", cells), ("bulk", bulk)):
        fitted = analysis.module_scores(result.cohorts[name], X)
        assert np.allclose(analysis.module_scores(result, X), fitted, atol=1e-6)
    with pytest.raises(InputError, match="prepared in different ways"):
        analysis.module_scores(result, counts(50, 2))


def test_a_saved_consensus_is_the_same(study, tmp_path):
    *_, result = study
    result.save(tmp_path / "result.npz")
    loaded = load(tmp_path / "result.npz")
    assert (loaded.summary(), loaded.unshared) == (result.summary(), result.unshared)
    assert loaded.cohorts["fat"].preprocessing.covariates == ["batch"]
    same(loaded.recut(resolution=0.9), result.recut(resolution=0.9))
    assert "coherence in fat" in loaded._repr_html_()


@pytest.mark.parametrize("form", ["columns", "gram", "ranks", "sparse", "sample"])
def test_cohorts_that_wait_on_disk_give_the_same_answer(form, monkeypatch):
    cohorts = [table(34_000 if form == "sample" else 100, 0), shuffled(table(100, 1))]
    options = {"columns": {"strategy": "matvec"}, "ranks": {"correlation": "spearman"}}.get(
        form, {}
    )
    if form == "sparse":
        monkeypatch.setattr(chunks, "_LEAST_SPARSE_CELLS", 0)
        cohorts = [sparse.csr_array(table(400, seed).clip(lower=0.8) - 0.8) for seed in (0, 1)]
        options = {"strategy": "matvec"}
    results = []
    for threads in (1, 2):
        with dask.config.set(num_workers=threads):
            results.append(consensus(cohorts, **options))
    assert results[0].n_modules == 3
    same(*results)


def test_memory_does_not_grow_with_the_number_of_cohorts(tmp_path):
    X, truth = planted(4000, (40, 40))
    store, peaks = to_zarr(tmp_path / "x.zarr", X, (500, 80), compressors=None), []
    for count in (2, 5):
        tracemalloc.start()
        try:
            with dask.config.set(num_workers=1):
                result = consensus([store] * count, strategy="matvec", memory_limit="8MB")
            peaks.append(tracemalloc.get_traced_memory()[1])
        finally:
            tracemalloc.stop()
    assert (ari(result.modules, truth), result.passes) == (1, 1)
    assert peaks[1] < peaks[0] + X.nbytes


@pytest.mark.parametrize(("limit", "at_once"), [("1GB", 3), ("350MB", 2), ("100MB", 1)])
def test_as_many_cohorts_run_at_once_as_fit_the_limit(limit, at_once):
    X = da.zeros((1000, 5000), chunks=(100, 5000))
    inputs = dict.fromkeys("abc", CohortInput(X, None, Options()))
    plan = plan_consensus(inputs, Threads(4), memory_limit=limit)
    assert plan.at_once == at_once
    assert {cohort.job.plan.holding for cohort in plan.cohorts} == {"memory"}
    assert at_once * plan.cohorts[0].job.plan.workload.budget <= plan.budget


def test_cohorts_of_one_shape_resume_each_from_its_own_checkpoint(tmp_path):
    first, second = table(2000, 0).to_numpy(), table(2000, 1).to_numpy().copy()
    second[:, :12] = np.random.default_rng(0).normal(size=(2000, 12))
    a, b = (to_zarr(tmp_path / name, X, (250, 42)) for name, X in (("a", first), ("b", second)))
    options = {"checkpoint": tmp_path / "saved", "strategy": "matvec", "memory_limit": "900kB"}
    result, resumed = (consensus([a, b], **options) for _ in range(2))
    assert (result.n_modules, result.passes > 3, resumed.passes <= 1) == (2, True, True)
    same(result, resumed)
    same(result, consensus([first, second]))
    with pytest.raises(CheckpointError, match="other data"):
        consensus([b, a], **options)


def test_the_command_takes_options_for_each_cohort(study, tmp_path, monkeypatch, capsys):
    liver, fat, batches, result = study
    monkeypatch.chdir(tmp_path)
    liver.to_csv("liver.csv")
    fat.T.to_csv("fat.csv.gz")
    batches.to_csv("batches.csv")
    pd.concat([liver["g0"], fat["g20"]]).rename("age").to_csv("traits.csv")
    both = "consensus liver.csv fat.csv.gz -o out --variables columns --traits traits.csv"
    for report in ("--no-report", "--report"):  # the second run must know the files of the first
        own = "--for fat --variables rows --covariates batches.csv"
        assert cli.main(f"{both} {report} {own}".split()) == 0
    same(load("out"), result)
    assert pd.read_csv("out/scores.csv")["cohort"].value_counts().tolist() == [200, 120]
    found = pd.read_csv("out/traits.csv").query("fdr < 1e-6")
    assert found[["module", "trait"]].to_numpy().tolist() == [[0, "liver: age"], [1, "fat: age"]]
    summary = json.loads((tmp_path / "out" / "summary.json").read_text())
    assert summary["cohorts"]["liver"]["unshared"] == ["albumin"]
    for ending, message in {
        "--for brain --counts": "cohort's name: 'liver', 'fat'",
        "--for fat --scores": "--scores cannot follow",
        "--for fat --transform exp": "invalid choice",
        "--names a a": "different names",
    }.items():
        assert cli.main(f"{both} {ending}".split()) == 2
        assert message in capsys.readouterr().err
