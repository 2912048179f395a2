"""What a release stored opens, and gives the answers that it gave then."""

import pickle
import shutil

import anndata
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from bdsvd_dask import bdsvd, cli, load, read, tl
from tests.record_release import COUNTS, DATA, answers


def stored(name):
    """Run a test for each release that left this file."""
    paths = sorted(DATA.glob(f"release-*/{name}"))
    return pytest.mark.parametrize("path", paths, ids=lambda path: path.parent.name)


@stored("answers.npz")
@pytest.mark.parametrize("saved_again", [False, True])
def test_results_are_cut_and_scored_as_they_were(path, saved_again, tmp_path):
    fits = {name: load(path.with_stem(name)) for name in ("counts", "consensus", "ecoli")}
    for name in fits if saved_again else ():
        fits[name].save(tmp_path / name)
        fits[name] = load(tmp_path / name)
    found = answers(fits)
    for name, expected in np.load(path).items():
        # Programs are found anew in the saved vectors, by an iteration.
        tolerance = 0.02 if "program" in name else 1e-4
        assert_allclose(found[name], expected, atol=tolerance, err_msg=name)


@stored("estimator.pickle")
def test_a_pickled_estimator_scores_and_recuts(path):
    model, scores, modules = pickle.loads(path.read_bytes())
    assert_allclose(model.transform(COUNTS), scores, atol=1e-4)
    assert_array_equal(model.result_.recut(n_modules=5).modules, modules)


@stored("annotated.h5ad")
def test_an_anndata_record_gives_its_modules(path):
    assert_array_equal(tl.load(path).modules, anndata.read_h5ad(path).var["bdsvd_module"])


@stored("checkpoint")
def test_a_checkpoint_is_resumed(path, tmp_path):
    folder, X = shutil.copytree(path, tmp_path / "checkpoint"), COUNTS.to_numpy()
    resumed = bdsvd(X, counts=True, checkpoint=folder)
    assert_array_equal(resumed.modules, bdsvd(X, counts=True).modules)
    assert len(list(folder.glob("survey-*"))) == 1, "its first pass was recognised"


@stored("converted.zarr")
def test_a_converted_store_has_its_values_and_names(path):
    matrix = read(path)
    assert_array_equal(matrix.data, COUNTS)
    assert list(matrix.feature_names) == list(COUNTS.columns)
    assert list(matrix.sample_names) == list(COUNTS.index)


@stored("folder")
def test_an_output_folder_gives_a_report_and_can_be_written_over(path, tmp_path, capsys):
    out = str(shutil.copytree(path, tmp_path / "out"))
    assert cli.main(["report", out]) == 0
    assert not capsys.readouterr().err
    counts = str(DATA / "release-0.3.0" / "counts.csv")
    assert cli.main(["detect", counts, "-o", out, "--no-report", "--n-modules", "4"]) == 0
    assert load(out).n_modules == 4
