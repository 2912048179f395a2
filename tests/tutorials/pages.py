"""Follow a tutorial as a reader would, and set what happens beside what the page shows.

The ``sh`` and ``python`` blocks run in order. A ``text`` block shows what the last of them printed,
and a picture the figure that it drew. A comment on the line before a block changes that:

``<!-- not run -->``                  for the installation
``<!-- excerpt: REGEX -->``           only the matches, with an empty line between them
``<!-- excerpt of FILE: REGEX -->``   the same, from a file
``<!-- screenshot of FILE -->``       the picture shows this report
"""

import html
import io
import math
import re
import runpy
import shlex
import shutil
import sys
import textwrap
import warnings
from contextlib import chdir, redirect_stdout
from dataclasses import dataclass, field
from difflib import SequenceMatcher
from pathlib import Path
from unittest.mock import patch

import matplotlib
import pandas as pd
from matplotlib import pyplot
from PIL import Image

from bdsvd_dask import cli

ROOT = Path(__file__).parents[2]
TUTORIALS = {name: ROOT / "docs" / "tutorials" / f"{name}.md" for name in ("bulk", "single-cell")}

_BLOCK = re.compile(
    r"^(?:<!-- (?P<comment>[^\n]*) -->\n)?"
    r"(?:```(?P<language>\w+)\n(?P<body>.*?)^```|!\[[^]]*\]\((?P<picture>[^)]+)\))",
    re.DOTALL | re.MULTILINE,
)
_NUMBER = re.compile(r"-?\d[\d,]*(?:\.\d+)?(?:e[-+]\d+)?")
_WORD = re.compile(rf"{_NUMBER.pattern}(?!\w)|\w+")
#: Another BLAS can move a few genes between modules, and with them a hub or a size.
_NUMBERS_WITHIN, _OTHER_WORDS = 0.1, 0.1


@dataclass
class Walk:
    """What following a page left behind."""

    folder: Path
    #: The snippets' variables.
    names: dict = field(default_factory=dict)
    #: For each ``text`` block, its match in the page and what it should say.
    outputs: list[tuple[re.Match, str]] = field(default_factory=list)
    #: By the picture's path: the figure that was drawn, or the report that it shows.
    figures: dict[Path, Image.Image] = field(default_factory=dict)
    reports: dict[Path, Path] = field(default_factory=dict)


def follow(page, folder):
    """Run a page in `folder`, beside a copy of the examples."""
    shutil.copytree(ROOT / "examples", folder / "examples")
    matplotlib.use("Agg")
    walk, printed = Walk(folder), ""
    with chdir(folder), pd.option_context("display.float_format", None):  # which the pages set
        for block in _BLOCK.finditer(page.read_text("utf-8")):
            comment = block["comment"] or ""
            if block["picture"]:
                picture = (page.parent / block["picture"]).resolve()
                if comment:
                    walk.reports[picture] = folder / comment.removeprefix("screenshot of ")
                else:
                    walk.figures[picture] = _last_figure()
            elif block["language"] == "text":
                walk.outputs.append((block, _excerpt(printed, comment)))
            elif comment != "not run":
                printed = _run(block["language"], block["body"], walk.names)
    return walk


def _run(language, code, names):
    """Return what a reader would see, with the product's warnings in their places."""
    with redirect_stdout(io.StringIO()) as screen, warnings.catch_warnings():
        warnings.simplefilter("ignore")
        warnings.simplefilter("always", UserWarning)
        warnings.showwarning = lambda text, *_: print(_wrapped(f"UserWarning: {text}"))
        if language == "python":
            exec(code, names)
        else:
            for line in code.replace("\\\n", "").splitlines():
                _command(*shlex.split(line, comments=True))
    return screen.getvalue()


def _command(program, *arguments):
    if program == "python":
        with patch.object(sys, "argv", list(arguments)):
            runpy.run_path(arguments[0], run_name="__main__")
    else:
        assert (program, cli.main(list(arguments))) == ("bdsvd", 0), arguments


def _excerpt(text, comment):
    if comment:
        file, pattern = re.fullmatch(r"excerpt(?: of (\S+))?: (.*)", comment).groups()
        source = Path(file).read_text("utf-8") if file else text
        matches = re.findall(pattern, source, re.DOTALL | re.MULTILINE)
        assert matches, f"nothing matches {pattern}"
        if file and file.endswith(".html"):
            matches = [_wrapped(html.unescape(match)) for match in matches]
        text = "\n\n".join(match.strip("\n") for match in matches)
    return "".join(f"{line.rstrip()}\n" for line in text.strip("\n").split("\n"))


def _wrapped(paragraph):
    return textwrap.fill(paragraph, 96, break_on_hyphens=False)


def _last_figure():
    assert pyplot.get_fignums(), "nothing was drawn"
    pyplot.savefig(file := io.BytesIO(), format="png", dpi=110)
    pyplot.close("all")
    return Image.open(file).convert("RGB")


def agree(shown, printed):
    """Return whether two outputs are the same but for close numbers, and a tenth of the words."""
    ours, theirs = _WORD.findall(shown), _WORD.findall(printed)
    masked = (["0" if _NUMBER.fullmatch(word) else word for word in own] for own in (ours, theirs))
    same = sum(
        _close(ours[i + k], theirs[j + k])
        for i, j, length in SequenceMatcher(None, *masked, autojunk=False).get_matching_blocks()
        for k in range(length)
    )
    return same >= (1 - _OTHER_WORDS) * max(len(ours), len(theirs))


def _close(first, second):
    if first == second:
        return True
    a, b = (float(number.replace(",", "")) for number in (first, second))
    if min(a, b) > 0 and max(a, b) < 0.01:  # p-values, of which the exponent counts
        a, b = math.log(a), math.log(b)
    return math.isclose(a, b, rel_tol=_NUMBERS_WITHIN)
