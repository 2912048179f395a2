"""The manual's snippets run, its links lead somewhere, and its reference is complete."""

import doctest
import inspect
import re
import shlex
import shutil
from importlib import import_module
from operator import attrgetter
from pathlib import Path

import matplotlib
import pytest

import bdsvd_dask
from tests.public_interface import commands

ROOT = Path(__file__).parents[1]
PAGES = sorted([*ROOT.glob("*.md"), *ROOT.glob("docs/*.md")])
#: Their snippets have tests of their own.
TUTORIALS = sorted(ROOT.glob("docs/tutorials/*.md"))


def blocks(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```", page.read_text(), re.DOTALL | re.MULTILINE)


def command_lines(page):
    lines = "".join(blocks(page, "sh")).replace("\\\n", "").splitlines()
    return [words for line in lines if (words := shlex.split(line, comments=True))]


@pytest.fixture
def _in_a_clone(tmp_path, monkeypatch):
    matplotlib.use("Agg")
    shutil.copytree(ROOT / "examples" / "data", tmp_path / "examples" / "data")
    monkeypatch.chdir(tmp_path)


@pytest.mark.usefixtures("_in_a_clone")
@pytest.mark.parametrize("page", [p for p in PAGES if blocks(p, "python")], ids=lambda p: p.name)
def test_snippets_run(page):
    namespace = {"__name__": "__main__"}
    for snippet in blocks(page, "python"):
        exec(compile(snippet, str(page), "exec"), namespace)


def bdsvd_lines(page):
    return [tuple(words[1:]) for words in command_lines(page) if words[0] == "bdsvd"]


def test_every_command_in_the_manual_is_understood():
    lines = [words for page in PAGES for words in bdsvd_lines(page)]
    assert lines
    for name, *arguments in lines:
        commands()[name].parse_args(arguments)


@pytest.mark.parametrize("page", PAGES + TUTORIALS, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for path, anchor in re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", page.read_text()):
        target = page.parent / path if path else page
        assert target.exists(), path
        if anchor:
            headings = re.findall(r"^#+ (.*)", target.read_text().lower(), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", h).replace(" ", "-") for h in headings]


def test_the_paths_through_the_code_name_what_is_there():
    text = (ROOT / "CONTRIBUTING.md").read_text()
    steps = re.findall(r"^\| `([\w.]+)` \| `([\w/]+)\.py` \|", text, re.MULTILINE)
    assert steps
    for name, path in steps:
        module = import_module(f"bdsvd_dask.{path.replace('/', '.')}")
        assert attrgetter(name)(module).__module__ == module.__name__, name


def public_objects():
    for name in bdsvd_dask.__all__:
        item = getattr(bdsvd_dask, name)
        if inspect.ismodule(item):
            yield from ((f"{name}.{member}", getattr(item, member)) for member in item.__all__)
        else:
            yield name, item


PUBLIC = dict(public_objects())
EXAMPLES = [
    example
    for name, item in PUBLIC.items()
    for example in doctest.DocTestFinder().find(item, name, globs={})
    if example.examples
]


def test_the_reference_lists_each_public_name_and_command_once():
    names = re.findall(r"^   ([\w.]+)$", (ROOT / "docs" / "api.md").read_text(), re.MULTILINE)
    assert sorted(names) == sorted(PUBLIC)
    paths = re.findall(r"^:path: (.*)", (ROOT / "docs" / "commands.md").read_text(), re.MULTILINE)
    assert sorted(paths) == sorted(commands())


@pytest.mark.usefixtures("_in_a_clone")
@pytest.mark.parametrize("example", EXAMPLES, ids=lambda example: example.name)
def test_the_docstrings_examples_hold(example):
    """Each starts with no names at all, as it does for a reader who pastes it."""
    runner = doctest.DocTestRunner(optionflags=doctest.NORMALIZE_WHITESPACE)
    assert runner.run(example).failed == 0
