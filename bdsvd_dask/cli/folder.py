"""The output folder: which of its files are an earlier run's, and which are the user's.

A file is a run's if the folder's summary has its checksum.
"""

from __future__ import annotations

import hashlib
import json
import logging
import os
import re
from collections.abc import Callable, Collection, Iterator, Mapping
from contextlib import closing
from dataclasses import dataclass, replace
from itertools import count
from pathlib import Path
from typing import Any

from bdsvd_dask.base.errors import InputError, WriteError
from bdsvd_dask.base.files import check_writable, copy_permissions, sync, writing_to
from bdsvd_dask.base.transaction import Transaction, locked

logger = logging.getLogger(__name__)

SUMMARY, REPORT = "summary.json", "report.html"
FORMAT_VERSION = 1

Writer = Callable[[Path], object]
Summary = dict[str, Any]

#: How the files of releases 0.2.0 and 0.3.0 begin, whose summaries have no checksums.
_OLD_OPENINGS = {
    "assignments.csv": rb"feature,block,module,",
    "modules.csv": rb"module,block,size,variance_explained,hub(\r?\n|,\"?coherence_)",
    "modules.gmt": rb"module0\tbdsvd-dask|\Z",
    "result.npz": rb"PK\x03\x04",
    "scores.csv": rb"sample(,cohort)?(,module\d+)*\r?\n",
    "traits.csv": rb"module,trait,level,test,n,correlation,r_squared,p_value,fdr\r?\n",
    "enrichment.csv": rb"module,gene_set,overlap,module_size,set_size,fold,p_value,fdr,features",
    "differential.csv": rb'module,"?coherence_',
    "suspect_samples.csv": rb"sample,reason,evidence(,cohort)?\r?\n",
}
_REPORT_OPENING = rb'(?s)<!doctype html>.{,200}<meta name="generator" content="bdsvd-dask '
#: Enough for the header of a million modules' scores.
_OPENING_BYTES = 1 << 24


class FileInTheWayError(InputError):
    """An output would replace a file of the user's."""


@dataclass(frozen=True)
class OutputFolder:
    """A folder that holds one run's files, and leaves the user's alone."""

    path: Path
    #: The paths or URLs that this run reads.
    inputs: Collection[str] = ()
    may_replace: bool = True
    #: The summary whose mode new files get, if not the folder's own.
    mode_from: Path | None = None

    def check(self, names: Collection[str]) -> None:
        """Fail now if these files could not be written, or would replace one of the user's."""
        check_writable(self.path)
        with locked(self.path), writing_to(self.path):
            self._replaceable([*names, SUMMARY])

    def replace_run(self, writers: Mapping[str, Writer], summary: Summary) -> None:
        """Put these files and their summary in place of the earlier run's, or change nothing."""
        names = [*writers, SUMMARY]
        with writing_to(self.path):
            self.path.mkdir(parents=True, exist_ok=True)
            with locked(self.path), closing(Transaction.begin(self.path)) as transaction:
                going, drafts = self._replaceable(names), transaction.drafts
                for name, write in writers.items():
                    self._draft(drafts / name, write)
                checksums = {name: _checksum(drafts / name) for name in writers}
                record = {"format_version": FORMAT_VERSION, **summary, "checksums": checksums}
                text = json.dumps(record, indent=2) + "\n"
                self._draft(drafts / SUMMARY, lambda path: path.write_text(text))
                transaction.commit(going, names)

    def places_for_rescue(self) -> Iterator[OutputFolder]:
        """Yield this folder, and then new ones inside it. None of them will replace a file."""
        yield replace(self, may_replace=False)
        for number in count(1):
            place = self.path / ("rescued" if number == 1 else f"rescued-{number}")
            if not os.path.lexists(place):
                yield OutputFolder(place, may_replace=False, mode_from=self.path / SUMMARY)

    def verified_summary(self, needed: Collection[str]) -> Summary:
        """Return the summary, if any. Refuse needed files that have changed, and warn of others."""
        if not (self.path / SUMMARY).exists():
            return {}
        if not (summary := self._summary()):
            raise not_as_left(self.path, f"{SUMMARY} is damaged, or is not a run's")
        faults = {
            name: f"{name} {'has changed' if (self.path / name).exists() else 'is missing'}"
            for name in summary["files"]
            if name != REPORT and not self._is_ours(name, summary)
        }
        if faults.keys() & needed:
            raise not_as_left(self.path, ", ".join(faults.values()))
        for fault in faults.values():
            logger.warning("Warning: In %s, %s since the run.", self.path, fault)
        return summary

    def _draft(self, draft: Path, write: Writer) -> None:
        file = self.path / draft.name
        try:
            with writing_to(draft):
                write(draft)
                sync(draft)
        except WriteError as error:  # the user knows nothing of drafts
            raise WriteError(str(error).replace(str(draft), str(file))) from None
        copy_permissions(file if file.exists() else self.mode_from or self.path / SUMMARY, draft)

    def _replaceable(self, names: Collection[str]) -> list[str]:
        """Return the files that must go when these are written. Refuse if one is the user's."""
        summary, going = self._summary(), []
        listed = summary.get("files", [])
        for name in dict.fromkeys([SUMMARY, *names, *listed, REPORT]):
            file = self.path / name
            if not os.path.lexists(file):
                continue
            is_ours, is_input = self._is_ours(name, summary), self._is_input(file)
            if name not in names:
                going += [name] if is_ours and not is_input else []
            elif file.is_dir():
                raise WriteError(f"{file} is a folder. Move it, or choose another with -o.")
            elif is_input:
                raise _in_the_way(file, "is an input of this run")
            elif is_ours or (file.is_file() and not file.stat().st_size):
                going.append(name)
            elif name in listed:
                raise _in_the_way(file, "has changed since an earlier run wrote it")
            else:
                raise _in_the_way(file, "does not look like an earlier run's output")
        if going and not self.may_replace:
            raise _in_the_way(self.path / going[0], "is an earlier run's")
        return going

    def _summary(self) -> Summary:
        """Return the summary, or nothing if that file is absent, damaged or the user's."""
        file = self.path / SUMMARY
        try:
            summary = json.loads(file.read_bytes())
            if (version := summary["format_version"]) <= FORMAT_VERSION:
                # These names are printed and their files deleted, so none may lead elsewhere.
                is_plain = all(re.fullmatch(r"\w[\w.-]*", name) for name in summary["files"])
                is_whole = "n_blocks" in summary and isinstance(summary.get("checksums", {}), dict)
                return summary if is_plain and is_whole and SUMMARY in summary["files"] else {}
        except (OSError, KeyError, RecursionError, TypeError, ValueError):
            return {}
        raise InputError(
            f"{file} has format version {version}, and this release reads up to {FORMAT_VERSION}. "
            "Upgrade bdsvd-dask, or choose another folder."
        )

    def _is_ours(self, name: str, summary: Summary) -> bool:
        file = self.path / name
        if name == REPORT:  # which bdsvd report makes again, or adds, without a new summary
            return is_report(file)
        if name not in summary.get("files", ()) or not file.is_file():
            return False
        if name == SUMMARY:
            return True
        if "checksums" not in summary:
            return name in _OLD_OPENINGS and _begins_with(file, _OLD_OPENINGS[name])
        try:
            return bool(_checksum(file) == summary["checksums"].get(name))
        except OSError:
            return False

    def _is_input(self, file: Path) -> bool:
        for source in self.inputs:
            try:
                if file.samefile(Path(source.removeprefix("file://")).expanduser()):
                    return True
            except (OSError, RuntimeError):  # a URL or a pattern
                continue
        return False


def is_report(file: Path) -> bool:
    """Whether a file is a page of ours."""
    return file.is_file() and _begins_with(file, _REPORT_OPENING)


def not_as_left(folder: Path, fault: str) -> InputError:
    """Return the error for a folder that is damaged, or holds parts of two runs."""
    return InputError(
        f"The files in {folder} are not as the run left them: {fault}. Run it again into another "
        "folder, or name the saved result (.npz) itself, to do without the tables."
    )


def _in_the_way(file: Path, reason: str) -> FileInTheWayError:
    return FileInTheWayError(
        f"{file} {reason}, and the results would overwrite it. Rename it, or choose another "
        "folder with -o."
    )


def _checksum(file: Path) -> str:
    with file.open("rb") as stream:
        return hashlib.file_digest(stream, "sha256").hexdigest()


def _begins_with(file: Path, pattern: bytes) -> bool:
    try:
        with file.open("rb") as stream:
            return re.match(pattern, stream.read(_OPENING_BYTES)) is not None
    except PermissionError:
        return False
