import os
import subprocess
import sys
from pathlib import Path

import pandas as pd

DEMO = Path(__file__).parents[2] / "examples" / "demo.py"


def test_the_demo_ends_with_a_report_that_relates_modules_to_tissues(tmp_path):
    run = subprocess.run(
        [sys.executable, DEMO, "--out", "a folder"],
        cwd=tmp_path,
        env=os.environ | {"PATH": os.defpath},
        capture_output=True,
        text=True,
    )
    assert run.returncode == 0, run.stderr
    assert "2 workers" in run.stdout
    assert "%|" in run.stderr
    assert "report.html" in run.stdout.splitlines()[-1]
    out = tmp_path / "a folder"
    assert pd.read_csv(out / "assignments.csv")["feature"][0] == "MAML1"
    strongest = pd.read_csv(out / "traits.csv").groupby("level")["r_squared"].max()
    assert len(strongest) == 7
    assert (strongest > 0.4).sum() >= 4
    page = (out / "report.html").read_text("utf-8")
    assert 'id="tree"' in page
    assert "in coherence between the “tissue” groups" in page
    assert all(tissue in page for tissue in strongest.index)
