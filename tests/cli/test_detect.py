import json
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest

from bdsvd_dask import __version__, bdsvd, load
from bdsvd_dask.cli import main
from tests.support import ari, planted, to_zarr

X, TRUTH = planted()


@pytest.fixture
def store(tmp_path):
    return to_zarr(tmp_path / "x.zarr", X, (50, 25))


def test_the_outputs_agree_with_the_library(store, tmp_path, capsys):
    out = tmp_path / "new" / "out"
    assert main(["detect", store, "-o", str(out), "--method", "published", "--penalty", "bic"]) == 0
    assert "200 samples x 60 variables" in capsys.readouterr().out
    expected = bdsvd(X, method="published", penalty="bic")
    table = pd.read_csv(out / "assignments.csv", keep_default_na=False)
    pd.testing.assert_frame_equal(table, expected.to_frame(), atol=1e-5, check_dtype=False)
    summary = json.loads((out / "summary.json").read_text())
    counts = [
        summary[key] for key in ("n_samples", "n_features", "n_blocks", "n_modules", "passes")
    ]
    assert counts == [200, 60, 3, 3, 1]
    assert (summary["options"], summary["version"]) == (expected.options, __version__)
    np.testing.assert_array_equal(load(out).labels, expected.labels)


def test_a_dry_run_prints_the_plan_and_reads_nothing(store, tmp_path, capsys):
    for chunk in (tmp_path / "x.zarr" / "c").glob("*/*"):
        chunk.write_bytes(b"not a chunk")
    arguments = ["--dry-run", "--strategy", "matvec", "--memory-limit", "80kB"]
    assert main(["detect", store, "-o", str(tmp_path / "out"), *arguments]) == 0
    plan = capsys.readouterr().out
    assert all(word in plan for word in ("matvec", "does not fit", "passes", "memory"))
    assert not (tmp_path / "out").exists()


@pytest.mark.parametrize(
    "arguments", [["--alpha", "2"], ["--memory-limit", "1kB"], ["--workers", "0"], []]
)
def test_bad_input_is_one_line_and_leaves_nothing(tmp_path, capsys, arguments):
    store = to_zarr(tmp_path / "x.zarr", np.where(X > 3, np.nan, X), (50, 25))
    assert main(["detect", store, "-o", str(tmp_path / "out"), *arguments]) == 2
    (line,) = capsys.readouterr().err.splitlines()
    assert line.startswith("bdsvd: error: ")
    assert not (tmp_path / "out").exists()


def test_covariates_come_from_a_table_matched_by_name(tmp_path):
    names, batch = [f"s{i}" for i in range(200)], np.arange(200) % 3
    data = pd.DataFrame(X + 3.0 * (batch == 1)[:, None], names).add_prefix("gene")
    data.to_csv(tmp_path / "x.csv")
    pd.DataFrame({"batch": batch}, names)[::-1].to_csv(tmp_path / "samples.csv")
    arguments = ["--covariates", str(tmp_path / "samples.csv"), "--categorical", "batch"]
    assert (
        main(["detect", str(tmp_path / "x.csv"), "-o", str(tmp_path / "out"), "-q", *arguments])
        == 0
    )
    assert ari(load(tmp_path / "out").labels, TRUTH) == 1


def test_a_running_scheduler_is_used(cluster, store, tmp_path, capsys):
    assert (
        main(
            ["detect", store, "-o", str(tmp_path / "out"), "--scheduler", cluster.scheduler_address]
        )
        == 0
    )
    assert "2 workers" in capsys.readouterr().out


def test_quiet_prints_nothing(store, tmp_path, capsys):
    assert main(["detect", store, "-o", str(tmp_path / "out"), "--quiet"]) == 0
    assert capsys.readouterr() == ("", "")


def test_help_has_examples_and_imports_nothing_heavy():
    script = """
import contextlib, pkgutil, sys
from bdsvd_dask.cli import commands, main
for command in pkgutil.iter_modules(commands.__path__):
    with contextlib.suppress(SystemExit):
        main([command.name, "--help"])
with contextlib.suppress(SystemExit):
    main(["--version"])
assert not {"numpy", "pandas", "dask", "matplotlib"} & set(sys.modules)
"""
    shown = subprocess.run(
        [sys.executable, "-c", script], capture_output=True, text=True, check=True
    ).stdout
    assert shown.count("usage: bdsvd") == shown.count("example:\n  bdsvd") >= 4
    assert shown.endswith(f"bdsvd {__version__}\n")


def test_a_misspelt_flag_gets_a_suggestion(store, capsys):
    with pytest.raises(SystemExit, match="2"):
        main(["detect", store, "--corelation", "spearman"])
    assert "did you mean --correlation?" in capsys.readouterr().err
