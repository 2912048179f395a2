"""Imports point down the table in docs/architecture.md."""

import ast
import re
from pathlib import Path

ROOT = Path(__file__).parents[1]
PACKAGE = ROOT / "bdsvd_dask"


def imports(path):
    for node in ast.walk(ast.parse(path.read_text())):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            yield from (f"{node.module}.{alias.name}" for alias in node.names)


def test_imports_point_down():
    table = (ROOT / "docs" / "architecture.md").read_text().split("\n## ")[0]
    rows = re.findall(r"^\| (`.*?) \|", table, re.MULTILINE)
    layers = [name for row in rows for name in re.findall(r"`(\w+)", row)]
    upward = [
        f"{path.relative_to(PACKAGE)} imports {name}"
        for path in PACKAGE.rglob("*.py")
        if (layer := path.relative_to(PACKAGE).parts[0].removesuffix(".py"))[0] != "_"
        for name in imports(path)
        if name.startswith("bdsvd_dask.")
        and (target := name.split(".")[1]) in layers
        and layers.index(target) < layers.index(layer)
    ]
    assert not upward


def test_the_method_knows_no_dask_engine_or_files():
    banned = ("dask", "distributed", "zarr", "fsspec", "bdsvd_dask.engine", "bdsvd_dask.io")
    used = {name for path in (PACKAGE / "method").rglob("*.py") for name in imports(path)}
    assert not [name for name in used if name.startswith(banned)]
