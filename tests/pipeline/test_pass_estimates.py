"""The plan's number of passes holds on real correlations, whose spectrum falls slowly."""

import re

import dask.array as da
import numpy as np
import pytest

from bdsvd_dask import bdsvd
from benchmarks.real import resampled
from tests.support import example


@pytest.mark.parametrize(
    ("shape", "chunks", "limit", "plan", "few"),
    [
        ((34_000, 150), (2000, 75), "8MB", "kept on local disk", 3),
        ((4000, 700), (250, 350), "8MB", "products run over the chunks", 21),
    ],
    ids=["sampled", "all rows"],
)
def test_a_run_takes_the_passes_that_its_plan_says(caplog, shape, chunks, limit, plan, few):
    X = np.vstack(list(resampled(example("ecoli")[:, : shape[1]], shape[0])))
    with caplog.at_level("INFO", "bdsvd_dask"):
        result = bdsvd(da.from_array(X, chunks), memory_limit=limit, strategy="matvec")
    assert plan in caplog.text
    fewest, most = map(int, re.search(r"passes +(\d+) to (?:about )?(\d+)", caplog.text).groups())
    assert fewest <= result.passes <= min(most, few)
    assert result.n_modules > 20
