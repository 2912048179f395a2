"""The output folder: which of its files are an earlier run's, and which are the user's."""

from __future__ import annotations

import re
from collections.abc import Callable, Collection, Mapping
from contextlib import ExitStack
from dataclasses import dataclass
from pathlib import Path

from bdsvd_dask.base.errors import InputError, WriteError
from bdsvd_dask.base.files import check_writable, replacing, writing_to

ASSIGNMENTS, MODULES, GMT = "assignments.csv", "modules.csv", "modules.gmt"
SUMMARY, REPORT = "summary.json", "report.html"
SCORES, TRAITS, ENRICHMENT = "scores.csv", "traits.csv", "enrichment.csv"
DIFFERENTIAL, SUSPECTS = "differential.csv", "suspect_samples.csv"

Writer = Callable[[Path], object]

#: How our files begin, for the names that a user's own tables could have too.
_OPENINGS = {
    MODULES: rb"module,block,size,variance_explained,hub(\r?\n|,\"?coherence_)",
    GMT: rb"module0\tbdsvd-dask|\Z",
    SCORES: rb"sample(,cohort)?(,module\d+)*\r?\n",
    TRAITS: rb"module,trait,level,test,n,correlation,r_squared,p_value,fdr\r?\n",
    ENRICHMENT: rb"module,gene_set,overlap,module_size,set_size,fold,p_value,fdr,features\r?\n",
    DIFFERENTIAL: rb'module,"?coherence_',
    SUSPECTS: rb"sample,reason,evidence(,cohort)?\r?\n",
}
_REPORT_OPENING = rb'(?s)<!doctype html>.{,200}<meta name="generator" content="bdsvd-dask '
#: Enough for the header of a million modules' scores.
_OPENING_BYTES = 1 << 24


@dataclass(frozen=True)
class OutputFolder:
    """A folder that holds one run's files, and leaves the user's alone."""

    path: Path
    #: The paths or URLs that this run reads.
    inputs: Collection[str]

    def check(self, names: Collection[str]) -> None:
        """Fail now if these files could not be written, or would replace one of the user's."""
        check_writable(self.path)
        for name in names:
            file = self.path / name
            with writing_to(file):
                if file.is_dir():
                    raise WriteError(f"{file} is a folder. Move it, or choose another with -o.")
                if not file.exists():
                    continue
                if self._is_input(file):
                    reason = "is an input of this run"
                elif name in _OPENINGS and not _begins_with(file, _OPENINGS[name]):
                    reason = "does not look like an earlier run's output"
                else:
                    continue
            raise InputError(
                f"{file} {reason}, and the results would overwrite it. Rename it, or choose "
                "another folder with -o."
            )

    def replace_run(self, writers: Mapping[str, Writer]) -> None:
        """Write all files, and only then put them in place, so that a failure spoils no run."""
        with writing_to(self.path):
            self.path.mkdir(parents=True, exist_ok=True)
        with ExitStack() as drafts:
            for name, write in writers.items():
                write(drafts.enter_context(replacing(self.path / name)))
        for name, opening in (_OPENINGS | {REPORT: _REPORT_OPENING}).items():
            file = self.path / name
            with writing_to(file):
                left_over = name not in writers and file.is_file() and not self._is_input(file)
                if left_over and _begins_with(file, opening):
                    file.unlink()

    def _is_input(self, file: Path) -> bool:
        for source in self.inputs:
            try:
                if file.samefile(Path(source.removeprefix("file://")).expanduser()):
                    return True
            except (OSError, RuntimeError):  # a URL or a pattern
                continue
        return False


def _begins_with(file: Path, pattern: bytes) -> bool:
    try:
        with file.open("rb") as stream:
            return re.match(pattern, stream.read(_OPENING_BYTES)) is not None
    except PermissionError:
        return False
