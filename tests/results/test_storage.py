import json
from dataclasses import fields, is_dataclass, replace
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from bdsvd_dask import bdsvd, load
from tests.support import planted

NAMES = ["=1+1", "NA", "", "naïve\n\x00", *(f"g{j}" for j in range(8))]
RELEASED = Path(__file__).parents[1] / "data" / "results"


def example(method):
    X = pd.DataFrame(planted(120, (6, 4), alone=2, loading=0.85)[0], columns=NAMES)
    X.iloc[3, 1], X["g7"] = np.nan, 1
    batch = pd.DataFrame({"batch": list("ab") * 60})
    return bdsvd(X, method=method, missing="mean", covariates=batch)


def contents(value):
    if is_dataclass(value):
        return {field.name: contents(getattr(value, field.name)) for field in fields(value)}
    return value


@pytest.mark.parametrize("method", ["verified", "published"])
def test_a_result_opens_whole(tmp_path, method):
    result = example(method)
    result.save(tmp_path / "any name")
    again = load(tmp_path / "any name")
    np.testing.assert_equal(contents(again), contents(result))
    assert again.summary() == result.summary()
    assert [path.name for path in tmp_path.iterdir()] == ["any name"]


@pytest.mark.parametrize("method", ["verified", "published"])
def test_files_of_format_version_1_still_open(method):
    result = load(RELEASED / f"v1-{method}.npz")
    assert result.feature_names.tolist() == NAMES
    assert result.labels.tolist() == [0] * 6 + [1] * 4 + [2, 3]
    assert result.notes[-1] == "constant"
    assert result.preprocessing.covariates == ["batch"]
    assert (result.tree is None) == (method == "verified")
    assert "2 modules" in result.summary()


def test_a_file_of_format_version_2_opens_with_its_tree():
    result = load(RELEASED / "v2-tree.npz")
    assert np.bincount(result.modules).tolist() == [10, 10, 10]
    assert np.bincount(result.recut(n_modules=2).modules).tolist() == [20, 10]


def test_the_layer_and_selections_of_format_1_become_fields(tmp_path):
    result = load(RELEASED / "v1-selected.npz")
    selections = [("sample", "name", 30, 40), ("variable", "name", 1100, 1200)]
    selections.append(("variable", "variance", 12, 1100))
    assert result._provenance.layer == "clean"
    assert list(result._provenance.selections) == selections
    assert [str(kept) for kept in result._provenance.selections] == list(result.reading[-3:])
    replace(result, reading=("worded in another way",)).save(tmp_path / "again")
    assert load(tmp_path / "again")._provenance == result._provenance


def test_other_files_are_refused(tmp_path):
    path = tmp_path / "result.npz"
    with pytest.raises(ValueError, match="Cannot open"):
        load(path)
    example("verified").save(path)
    arrays, whole = dict(np.load(path)), path.read_bytes()
    for damaged in (whole[: len(whole) // 2], b"", b"feature,block"):
        path.write_bytes(damaged)
        with pytest.raises(ValueError, match="not a saved result"):
            load(path)
    arrays["document"] = np.frombuffer(json.dumps({"format_version": 99}).encode(), np.uint8)
    np.savez(path, **arrays)
    with pytest.raises(ValueError, match=r"version 99.*Upgrade"):
        load(path)
