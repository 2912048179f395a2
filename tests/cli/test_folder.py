"""The output folder holds one whole run, whatever goes wrong, and the user's files stay."""

import json
import os
import shutil
import stat
import sys
import threading
from concurrent.futures import ThreadPoolExecutor
from itertools import count
from pathlib import Path

import pytest

from bdsvd_dask import load
from bdsvd_dask.base.errors import WriteError
from bdsvd_dask.cli import follow_up, main
from bdsvd_dask.cli.folder import OutputFolder

DATA = Path(__file__).parents[1] / "data"
INPUTS = DATA / "release-0.3.0"
WITH_TABLES = ("--traits", f"{INPUTS}/samples.csv", "--gene-sets", f"{INPUTS}/sets.gmt")
OUT = Path("out")

posix_only = pytest.mark.skipif(sys.platform == "win32", reason="needs modes and file locks")


def detect(*more, out="out"):
    return main(["detect", f"{INPUTS}/counts.csv", "-o", str(out), "--no-report", *more])


def recut(source=INPUTS / "counts.npz", out="out"):
    return main(["recut", str(source), "-o", out, "--n-modules", "5", "--no-report"])


def files(folder=OUT):
    return {file.name: file.read_bytes() for file in folder.iterdir() if file.is_file()}


def write_run(folder, text, names):
    writers = dict.fromkeys(names, lambda path: path.write_text(text))
    OutputFolder(folder).replace_run(writers, {"n_blocks": 1, "files": [*names, "summary.json"]})


@pytest.fixture(scope="module")
def first_run(tmp_path_factory):
    folder = tmp_path_factory.mktemp("first")
    assert detect(*WITH_TABLES, out=folder) == 0
    return folder


@pytest.fixture(autouse=True)
def working_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.fixture
def earlier(first_run):
    return files(shutil.copytree(first_run, OUT))


def interrupt(*_, **__):
    raise KeyboardInterrupt


def test_a_run_that_fails_after_the_search_is_rescued_beside_the_earlier_one(
    earlier, monkeypatch, capsys
):
    assert detect("--n-modules", "5000") == 2
    monkeypatch.setattr(follow_up, "module_and_program_scores", interrupt)
    assert detect("--scores", "--n-modules", "6") == 130
    assert files() == earlier
    assert load("out/rescued").n_modules == load("out").n_modules
    assert load("out/rescued-2").n_modules == 6
    assert f"modules to {OUT / 'rescued-2'}" in capsys.readouterr().err


def test_a_file_that_arrives_during_the_search_costs_neither_it_nor_the_results(monkeypatch):
    def score(*arguments, score=follow_up.module_and_program_scores, **options):
        OUT.mkdir()
        (OUT / "scores.csv").write_text("mine")
        return score(*arguments, **options)

    monkeypatch.setattr(follow_up, "module_and_program_scores", score)
    assert detect("--scores") == 2
    assert files() == {"scores.csv": b"mine"}
    assert "scores.csv" in files(OUT / "rescued")


@pytest.mark.parametrize("call", ["replace", "fsync"])
@pytest.mark.parametrize("fault", [KeyboardInterrupt, PermissionError])
def test_a_fault_at_any_step_of_writing_changes_nothing(monkeypatch, call, fault):
    write_run(OUT, "first", ["a", "b"])
    before, real = files(), getattr(os, call)
    for step in count():
        calls = count()

        def failing(*arguments, calls=calls, step=step):
            if next(calls) == step:
                raise fault
            return real(*arguments)

        monkeypatch.setattr(os, call, failing)
        try:
            write_run(OUT, "second", ["b", "c"])
            break
        except (KeyboardInterrupt, WriteError):
            assert files() == before
            assert len(os.listdir(OUT)) == len(before)
    assert step >= 3
    assert sorted(os.listdir(OUT)) == ["b", "c", "summary.json"]


def test_an_error_shows_no_escape_code_from_a_path(capsys):
    assert main(["detect", "no\x1b[2Jne.csv", "-o", "out"]) == 2
    assert "no?[2Jne.csv does not exist" in capsys.readouterr().err


def test_load_puts_back_the_run_that_a_killed_one_was_replacing(earlier, monkeypatch):
    def copy_then_rename(*paths, rename=os.replace):
        states.append(shutil.copytree(OUT, Path(f"killed-{len(states)}")))
        rename(*paths)

    states = []
    with monkeypatch.context() as patch:
        patch.setattr(os, "replace", copy_then_rename)
        assert recut() == 0
    without = next(folder for folder in states if not (folder / "result.npz").exists())
    with pytest.raises(ValueError, match="killed while it replaced"):
        load(without / "result.npz")
    for folder in (without, states[-1]):
        assert load(folder).options["n_modules"] is None
        assert files(folder) == earlier


def test_a_kill_at_any_step_is_undone_by_the_next_command_even_if_that_is_killed(monkeypatch):
    def states_during(work):
        def copy_then_rename(*paths, rename=os.replace):
            states.append(shutil.copytree(folder, Path(f"killed-{next(numbers)}")))
            rename(*paths)

        states = []
        with monkeypatch.context() as patch:
            patch.setattr(os, "replace", copy_then_rename)
            work()
        return states

    folder, numbers = OUT, count()
    write_run(OUT, "first", ["a", "b"])
    before = files()
    killed = states_during(lambda: write_run(OUT, "second", ["b", "c"]))
    assert len(killed) >= 6
    for folder in killed:
        assert not {b"first", b"second"} <= set(files(folder).values())
        again = states_during(lambda folder=folder: OutputFolder(folder).check([]))
        for state in (folder, *again):
            OutputFolder(state).check([])
            assert files(state) == before
            assert len(os.listdir(state)) == len(before)


@posix_only
def test_writers_take_turns():
    together = threading.Barrier(4)

    def write(number):
        for _ in range(10):
            together.wait(timeout=60)
            write_run(OUT, str(number), ["a", "b", f"only{number}"])

    with ThreadPoolExecutor(4) as pool:
        list(pool.map(write, range(4)))
    last = (OUT / "a").read_text()
    assert sorted(os.listdir(OUT)) == ["a", "b", f"only{last}", "summary.json"]
    assert OutputFolder(OUT).verified_summary(os.listdir(OUT))


@pytest.mark.parametrize("name", ["summary.json", "assignments.csv", "result.npz", "report.html"])
def test_a_users_file_is_refused_under_any_of_our_names(name, capsys):
    OUT.mkdir()
    (OUT / name).write_text('{"files": ["mine"]}')
    before = files()
    assert detect("--report") == 2
    assert main(["recut", f"{INPUTS}/counts.npz", "-o", "out", "--n-modules", "5"]) == 2
    assert capsys.readouterr().err.count(f"{name} does not look like") == 2
    assert files() == before


def test_an_output_that_was_edited_is_the_users(earlier, capsys):
    edited = earlier["traits.csv"] + b"my note\r\n"
    (OUT / "traits.csv").write_bytes(edited)
    assert detect(*WITH_TABLES) == 2
    assert "traits.csv has changed since" in capsys.readouterr().err
    assert recut() == 0
    assert files()["traits.csv"] == edited
    assert "scores.csv" not in files()


@pytest.mark.usefixtures("earlier")
def test_report_replaces_only_a_report():
    (OUT / "report.html").write_text("<p>mine")
    assert main(["report", "out"]) == 2
    assert files()["report.html"] == b"<p>mine"
    (OUT / "report.html").unlink()
    assert main(["report", "out"]) == recut() == 0
    assert "report.html" not in files()


@pytest.mark.parametrize(
    ("name", "damage"),
    [
        ("traits.csv", lambda content: content[: content.index(b"\n", len(content) // 2) + 1]),
        ("enrichment.csv", lambda content: content.splitlines(keepends=True)[0]),
        ("result.npz", lambda _: (INPUTS / "counts.npz").read_bytes()),
        ("summary.json", lambda content: content[:-20]),
    ],
)
def test_a_damaged_or_mixed_folder_is_refused(earlier, capsys, name, damage):
    (OUT / name).write_bytes(damage(earlier[name]))
    assert main(["report", "out"]) == 2
    assert f"not as the run left them: {name}" in capsys.readouterr().err
    assert recut("out", "other") == (0 if name.endswith(".csv") else 2)
    assert name in capsys.readouterr().err


def test_a_summary_cannot_have_files_outside_its_folder_deleted(earlier):
    Path("mine").write_bytes(earlier["scores.csv"])
    summary = json.loads(earlier["summary.json"])
    summary["files"].append("../mine")
    summary["checksums"]["../mine"] = summary["checksums"]["scores.csv"]
    (OUT / "summary.json").write_text(json.dumps(summary))
    assert recut() == 2
    assert Path("mine").exists()


@posix_only
def test_private_files_stay_private(earlier):
    def modes():
        return {file.name: stat.S_IMODE(file.stat().st_mode) for file in OUT.iterdir()}

    for name in earlier:
        (OUT / name).chmod(0o440 if name == "modules.csv" else 0o600)
    expected = modes() | {"report.html": 0o600}
    assert detect(*WITH_TABLES, "--report") == 0
    assert modes() == expected
    (OUT / "report.html").unlink()
    assert main(["report", "out"]) == 0
    load(OUT).save(OUT / "result.npz")
    assert modes() == expected


@pytest.mark.parametrize("release", ["0.2.0", "0.3.0"])
def test_a_folder_of_an_earlier_release_opens_and_can_be_written_over(release, capsys):
    shutil.copytree(DATA / f"release-{release}" / "folder", OUT)
    assert main(["report", "out"]) == 0
    assert not capsys.readouterr().err
    assert b"batch" in files()["report.html"]
    (OUT / "enrichment.csv").write_text("mine")
    assert recut() == 0
    assert set(files()) == {*json.loads(files()["summary.json"])["files"], "enrichment.csv"}


def test_a_mixed_folder_of_an_earlier_release_is_refused(capsys):
    shutil.copytree(INPUTS / "folder", OUT)
    shutil.copy(INPUTS / "ecoli.npz", OUT / "result.npz")
    assert main(["report", "out"]) == 2
    assert "describes another result" in capsys.readouterr().err
