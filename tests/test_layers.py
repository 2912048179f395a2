"""Imports point down the table in docs/architecture.md, without circles."""

import ast
import re
from collections import defaultdict
from functools import cache
from graphlib import CycleError, TopologicalSorter
from pathlib import Path

from bdsvd_dask.options import METHODS

ROOT = Path(__file__).parents[1]
PACKAGE = ROOT / "bdsvd_dask"


@cache
def imports(path):
    """Return all that a module imports, also within functions and for type checking."""
    names = []
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        if isinstance(node, ast.Import):
            names += [alias.name for alias in node.names]
        elif isinstance(node, ast.ImportFrom):
            assert not node.level, f"{path} has a relative import"
            names += [f"{node.module}.{alias.name}" for alias in node.names]
    return names


def import_graph(package):
    """Return, for each module of a package, those of its modules that it imports."""
    modules = {}
    for path in package.rglob("*.py"):
        dotted = ".".join(path.relative_to(package.parent).with_suffix("").parts)
        modules[dotted.removesuffix(".__init__")] = path
    return {
        module: {name if name in modules else name.rpartition(".")[0] for name in imports(path)}
        & modules.keys()
        for module, path in modules.items()
    }


def circle(graph):
    try:
        TopologicalSorter(graph).prepare()
    except CycleError as error:
        return " imports ".join(reversed(error.args[1]))
    return None


def test_no_modules_import_each_other_in_a_circle():
    assert circle(import_graph(PACKAGE)) is None


def test_a_late_import_counts_towards_a_circle(tmp_path):
    (package := tmp_path / "p").mkdir()
    (package / "a.py").write_text("from p import b")
    (package / "b.py").write_text("def f():\n    from p.a import thing")
    assert circle(import_graph(package)).count("imports") == 2


def test_the_folders_of_io_are_layers_too():
    def folder(module):
        return ".".join(module.split(".")[:3])

    folders = defaultdict(set)
    for module, used in import_graph(PACKAGE).items():
        if module.startswith("bdsvd_dask.io."):
            folders[folder(module)] |= set(map(folder, used)) - {folder(module)}
    assert circle(folders) is None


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


def test_the_engine_knows_no_readers():
    used = {name for path in (PACKAGE / "engine").rglob("*.py") for name in imports(path)}
    assert not [name for name in used if name.startswith("bdsvd_dask.io")]


def modules_with(pattern):
    paths = (path for path in PACKAGE.rglob("*.py") if re.search(pattern, path.read_text("utf-8")))
    return {path.relative_to(PACKAGE) for path in paths}


def test_only_the_engine_asks_which_kind_of_operator_it_has():
    assert {path.parts[0] for path in modules_with(r"isinstance\([^)]*Operator")} == {"engine"}


def test_no_module_asks_for_the_name_of_the_method():
    name = f'"({"|".join(METHODS)})"'
    assert not modules_with(rf"([=!]= |\bin [(\[{{]){name}|{name} ([=!]=|in\b)")
