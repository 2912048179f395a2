import os
import subprocess
import sys
from pathlib import Path

import pandas as pd

DEMO = Path(__file__).parents[2] / "examples" / "demo.py"


def test_the_demo_ends_with_a_report_of_named_programs(tmp_path):
    run = subprocess.run(
        [sys.executable, DEMO, "--out", "a folder"],
        cwd=tmp_path,
        env=os.environ | {"PATH": os.defpath},
        capture_output=True,
        text=True,
    )
    assert run.returncode == 0, run.stderr
    assert "report.html" in run.stdout.splitlines()[-1]
    assert "--name-column" not in run.stderr
    out = tmp_path / "a folder"
    assert pd.read_csv(out / "assignments.csv")["feature"][0] == "thrA"

    labels = pd.read_csv(out / "programs.csv", index_col="program")["label"]
    members = pd.read_csv(out / "program_loadings.csv")
    home = members.sort_values("loading").groupby("feature")["program"].last()
    regulators = {"fepA": "fur", "dnaK": "rpoH", "cysD": "cysB", "xylA": "xylR", "znuA": "zur"}
    assert {gene: labels[home[gene]] for gene in regulators} == regulators

    traits = pd.read_csv(out / "program_traits.csv").query("level == 'xylose'").set_index("program")
    assert traits["correlation"].idxmax() == home["xylA"]
    assert set(traits["n"]) == {163}  # conditions, not samples
    assert 'id="programs"' in (out / "report.html").read_text("utf-8")
