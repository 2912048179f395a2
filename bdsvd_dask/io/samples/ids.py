"""Which column of a table names the samples, and which of its names means which sample."""

from __future__ import annotations

import logging
import re
import unicodedata
from collections import Counter, defaultdict
from collections.abc import Callable, Iterator, Sequence
from decimal import Decimal

from bdsvd_dask.base.errors import InputError
from bdsvd_dask.base.wording import first_few
from bdsvd_dask.io.labels import vocabulary
from bdsvd_dask.io.request import option

logger = logging.getLogger(__name__)

_NUMBER = re.compile(r"(?a)\d+(?:\.0+)?|\d(?:\.\d+)?[eE]\+\d\d")
#: What R's make.names, and tools like it, leave of a name.
_SYNTACTIC = re.compile(r"[\w.]+")
_NUMBERED_ID = re.compile(r"(?:^|[\W_])(?i:id)$|[a-z]I[dD]$|^Unnamed: ")
_BORDER = r"[\s._/\\:|-]"


def pair_names(samples: Sequence[str], ids: Sequence[str]) -> dict[str, str]:
    """Return the sample that each id means, for those that mean one.

    Equal names pair first. Others pair where respelling makes them equal, and only one to one.
    """
    ours, theirs = set(samples) - {""}, set(ids)
    pairs = {name: name for name in ours & theirs}
    for fold in (str, str.casefold):
        left = ours.difference(pairs.values()), theirs.difference(pairs)
        if all(left):
            pairs |= _respelled(*left, fold)
    if not pairs and len(ours) > 1:
        for cores in _without_shared_ends(list(ours)):
            if found := _respelled(set(cores), theirs, str):
                return {name: cores[core] for name, core in found.items()}
    return pairs


def find_id_column(
    labels: Sequence[str], columns: Sequence[Sequence[str]], samples: Sequence[str], default: int
) -> tuple[int, int]:
    """Return the column that names most of the samples, and how many it names."""
    ranks, meanings = {}, {}
    for j, (label, cells) in enumerate(zip(labels, columns, strict=True)):
        least = min(len(samples), len(cells)) / 2
        if j != default and len(set(cells)) <= least / 2:
            continue
        pairs = pair_names(samples, cells)
        meanings[j] = [pairs.get(cell) for cell in cells]
        fit = _fit_of_label(label)
        if all(map(_NUMBER.fullmatch, pairs)) and not fit:  # ages overlap sample numbers too
            least = 1.8 * least if len(set(cells)) == len(cells) else len(cells)
        if j == default or len(pairs) > least:
            ranks[j] = len(pairs), fit, j == default
    best = max(ranks, key=ranks.__getitem__)
    rivals = [j for j in ranks if ranks[j] == ranks[best] and meanings[j] != meanings[best]]
    if rivals:
        raise InputError(
            f"The columns {first_few(labels[j] for j in (best, *rivals))} name the samples equally "
            f"well, in different rows. Choose one with {option('sample_column')}."
        )
    if best != default:
        logger.info("The column %r of the sample table names the samples", labels[best])
    return best, ranks[best][0]


def is_across(labels: Sequence[str], samples: Sequence[str], named_down: int) -> bool:
    """Whether a table has a column, and not a row, for each sample."""
    least = max(named_down, min(len(samples), len(labels)) / 2, 1)
    return len(labels) > least and len(pair_names(samples, labels)) > least


def is_other_id(
    label: str, cells: Sequence[str], ids: Sequence[str], labels: Sequence[str]
) -> bool:
    """Whether a column beside the names only names the samples again, and is no trait."""
    if vocabulary.squeezed(label) == "fid":  # PLINK's family is a part of the name
        return "iid" in map(vocabulary.squeezed, labels)
    if len(set(cells)) < max(len(cells), 3) or any(re.fullmatch(r"-?\d*[.,]\d+", c) for c in cells):
        return False
    if all(map(_NUMBER.fullmatch, cells)):
        return bool(vocabulary.labels_samples(label) or _NUMBERED_ID.search(label))
    is_copy = list(cells) == list(ids)
    return is_copy or bool(_fit_of_label(label) or vocabulary.sample_example(cells))


def _fit_of_label(label: str) -> int:
    if vocabulary.labels_samples(label) and re.match("sample|iid", vocabulary.squeezed(label)):
        return 2
    return int(vocabulary.labels_names(label) or vocabulary.labels_identifier(label))


def _respelled(samples: set[str], ids: set[str], fold: Callable[[str], str]) -> dict[str, str]:
    groups: dict[str, tuple[list[str], list[str]]] = defaultdict(lambda: ([], []))
    for side, names in enumerate((samples, ids)):
        for name in names:
            groups[fold(_bare(name))][side].append(name)
    pairs = (
        (theirs[0], ours[0])
        for key, (ours, theirs) in groups.items()
        if key and len(ours) == len(theirs) == 1
    )
    # CD4+ and CD4- both become CD4., and yet neither is a spelling of the other.
    return {
        a: b
        for a, b in pairs
        if fold(_normal(a)) == fold(_normal(b)) or any(map(_SYNTACTIC.fullmatch, (a, b)))
    }


def _normal(name: str) -> str:
    return " ".join(unicodedata.normalize("NFKC", name).split()).replace("\u2013", "-")


def _bare(name: str) -> str:
    """Return what is left of a name whether or not R or a spreadsheet has been at it."""
    name = re.sub(r"^[Xx](?=[\d._])|^'", "", _normal(name))
    if _NUMBER.fullmatch(name):
        return str(int(Decimal(name)))
    return re.sub(r"[\W_]+", ".", name)


def _without_shared_ends(names: list[str]) -> Iterator[dict[str, str]]:
    """Yield names by their cores, without more and more of a shared path or file ending."""
    start = vocabulary.shared_start(names)
    end = vocabulary.shared_start([name[::-1] for name in names])
    for left in (0, *(border.end() for border in re.finditer(_BORDER, start))):
        for right in (0, *(border.end() for border in re.finditer(_BORDER, end))):
            cores = [name[left : len(name) - right] for name in names]
            # Bare numbers would match row numbers, or another study's samples.
            if (left or right) and not all(map(str.isdigit, cores)):
                times = Counter(cores)
                yield {c: name for c, name in zip(cores, names, strict=True) if times[c] == 1}
