#!/usr/bin/env bash
# Run the tests against the oldest releases that pyproject.toml allows. Too slow for every change:
# run it when a bound or the use of a library changes. Arguments go to pytest.
set -euo pipefail
cd "$(dirname "$0")/.."
scratch=$(mktemp -d)
trap 'rm -rf "$scratch"' EXIT
"${PYTHON:-python3}" -m venv "$scratch/venv"
"$scratch/venv/bin/python" - > "$scratch/lowest.txt" <<'PYTHON'
import tomllib

with open("pyproject.toml", "rb") as file:
    project = tomllib.load(file)["project"]
extras = project["optional-dependencies"]
for need in project["dependencies"] + extras["cloud"] + extras["formats"] + extras["ml"]:
    print(need.replace("[array]", "").replace(">=", "=="))
PYTHON
"$scratch/venv/bin/pip" install --quiet --constraint "$scratch/lowest.txt" --editable ".[test]"
"$scratch/venv/bin/python" -m pytest -q -n 2 --dist loadfile "$@"
