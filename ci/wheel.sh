#!/usr/bin/env bash
# Build the wheel, install it without extras outside the checkout, and run the main job there.
set -euo pipefail
checkout=$(cd "$(dirname "$0")/.." && pwd)
scratch=$(mktemp -d)
trap 'rm -rf "$scratch"' EXIT
unset PYTHONDONTWRITEBYTECODE
cd "$scratch"
"${PYTHON:-python3}" -m venv venv
venv/bin/pip wheel --quiet --no-deps --wheel-dir wheel "$checkout"
venv/bin/pip install --quiet --no-compile wheel/*.whl
cp -r "$checkout/examples" .
venv/bin/python examples/demo.py --out out
venv/bin/bdsvd --version
test "$(wc -l < out/assignments.csv)" -eq 3924
grep -q ",fur" out/programs.csv
test -s out/report.html
