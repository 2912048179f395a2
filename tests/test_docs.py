"""The manual's snippets run, its links lead somewhere, and its reference is complete."""

import dataclasses
import doctest
import inspect
import re
import shlex
import shutil
from operator import attrgetter
from pathlib import Path

import matplotlib
import pytest

import bdsvd_dask
from bdsvd_dask import cli
from tests.public_interface import commands

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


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


@pytest.mark.usefixtures("_in_a_clone")
def test_the_tutorial_s_commands_run_and_write_the_files_that_it_names():
    page = ROOT / "docs" / "tutorial.md"
    for program, *arguments in command_lines(page):
        assert (program, cli.main(arguments)) == ("bdsvd", 0), arguments
    named = re.findall(r"`(out/[^`]+)`", page.read_text())
    assert named
    assert [name for name in named if not Path(name).exists()] == []


def test_every_command_in_the_manual_is_understood():
    lines = [words for page in PAGES for words in command_lines(page) if words[0] == "bdsvd"]
    assert lines
    for _, name, *arguments in lines:
        commands()[name].parse_args(arguments)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for path, anchor in re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", page.read_text()):
        target = page.parent / path if path else page
        assert target.exists(), path
        if anchor:
            headings = re.findall(r"^#+ (.*)", target.read_text().lower(), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", h).replace(" ", "-") for h in headings]


def section(heading):
    sections = re.split(r"^#+ ", (ROOT / "docs" / "api.md").read_text(), flags=re.MULTILINE)
    (found,) = (text for text in sections if heading in text.partition("\n")[0])
    return found


def entries(heading):
    """Return the code in the first column of the tables in a section of the reference."""
    cells = re.findall(r"^\| (.*?) \|", section(heading), re.MULTILINE)
    return [code for cell in cells for code in re.findall(r"`([^`]+)`", cell)]


def public(names):
    return {name for name in names if name[0] != "_"}


def check_entries(heading, owners, names):
    """Each name has its own entry, and each entry is real, with the arguments that it shows."""
    listed = [re.fullmatch(r"([\w.]+)(?:\((.*)\))?", code).groups() for code in entries(heading)]
    assert public(names) - {path.partition(".")[0] for path, _ in listed} == set()
    for path, shown in listed:
        if shown is None:
            assert path in names or any(hasattr(owner, path) for owner in owners), path
            continue
        owner = next(owner for owner in owners if hasattr(owner, path.partition(".")[0]))
        taken = inspect.signature(attrgetter(path)(owner)).parameters
        assert set(re.findall(r"(?:^|, )(\w+)", shown)) <= set(taken), path


def test_the_reference_has_an_entry_for_each_name_of_each_package():
    members = {name: getattr(bdsvd_dask, name) for name in bdsvd_dask.__all__}
    packages = {name: item for name, item in members.items() if hasattr(item, "__path__")}
    check_entries("`bdsvd_dask`", [bdsvd_dask], set(members) - {*packages, "Result"})
    for name, package in packages.items():
        text = section(f"_dask.{name}`")
        # A class stands in the entry of the function that returns it.
        classes = [member for member in package.__all__ if member[0].isupper()]
        assert [c for c in classes if f"`{c}`" not in text] == []
        owners = [p for other, p in packages.items() if section(f"_dask.{other}`") == text]
        functions = set(package.__all__) - set(classes)
        check_entries(f"_dask.{name}`", owners, functions)


def test_the_reference_has_an_entry_for_each_option_attribute_and_command():
    options = set(inspect.signature(bdsvd_dask.bdsvd).parameters) - {"X"}
    assert set(entries("Options of `bdsvd`")) == options
    attributes = {field.name for field in dataclasses.fields(bdsvd_dask.Result)}
    check_entries("`Result`", [bdsvd_dask.Result], attributes | set(dir(bdsvd_dask.Result)))
    assert {code.split()[1] for code in entries("Commands")} == set(commands())


def test_the_docstring_s_example_holds():
    (example,) = doctest.DocTestFinder().find(bdsvd_dask.bdsvd)
    assert doctest.DocTestRunner().run(example) == (0, 4)
