import numpy as np
import pandas as pd
import pytest

from bdsvd_dask.base.spreadsheet import write_csv


@pytest.mark.parametrize("names", [0, 2])
def test_a_wide_table_is_written_as_any_other(tmp_path, names):
    values = np.random.default_rng(0).normal(size=(6, 40)) * np.geomspace(1e-9, 1e9, 40)
    values[1, 3], values[2, -1], values[3, 0] = np.nan, np.nan, np.inf
    labels = {"=sample": ["nan", "=1", 'a,"b"', "c\r\nd", "\udc80é", None], "number": range(6)}
    frame = pd.DataFrame(labels).iloc[:, :names].join(pd.DataFrame(values).add_prefix("m"))
    write_csv(frame, tmp_path / "wide")
    write_csv(frame.assign(last="END"), tmp_path / "other")
    expected = (tmp_path / "other").read_bytes().replace(b",END", b"").replace(b",last", b"")
    assert (tmp_path / "wide").read_bytes() == expected
