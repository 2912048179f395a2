"""The manual's snippets run, its links lead somewhere, and its reference is complete."""

import dataclasses
import doctest
import inspect
import re
import shutil
from pathlib import Path

import matplotlib
import pytest

import bdsvd_dask

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def snippets(page):
    return re.findall(r"^```python\n(.*?)^```", page.read_text(), re.DOTALL | re.MULTILINE)


@pytest.mark.parametrize("page", list(filter(snippets, PAGES)), ids=lambda page: page.name)
def test_snippets_run(page, tmp_path, monkeypatch):
    matplotlib.use("Agg")
    shutil.copytree(ROOT / "examples" / "data", tmp_path / "examples" / "data")
    monkeypatch.chdir(tmp_path)
    namespace = {"__name__": "__main__"}
    for snippet in snippets(page):
        exec(compile(snippet, str(page), "exec"), namespace)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for path, anchor in re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", page.read_text()):
        target = page.parent / path if path else page
        assert target.exists(), path
        if anchor:
            headings = re.findall(r"^#+ (.*)", target.read_text().lower(), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", h).replace(" ", "-") for h in headings]


def test_the_reference_names_everything_public():
    packages = [getattr(bdsvd_dask, name) for name in bdsvd_dask.__all__]
    names = {*bdsvd_dask.__all__, *inspect.signature(bdsvd_dask.bdsvd).parameters}
    names |= {
        name for p in filter(inspect.ismodule, packages) for name in getattr(p, "__all__", [])
    }
    names |= {field.name for field in dataclasses.fields(bdsvd_dask.Result)}
    names |= set(dir(bdsvd_dask.Result))
    code = " ".join(re.findall(r"`([^`]+)`", (ROOT / "docs" / "api.md").read_text()))
    assert {name for name in names if name[0] != "_"} <= set(re.findall(r"\w+", code))


def test_the_docstring_s_example_holds():
    (example,) = doctest.DocTestFinder().find(bdsvd_dask.bdsvd)
    assert doctest.DocTestRunner().run(example) == (0, 4)
