"""Controls of the assay, and facts about the samples, that lie among the data."""

from __future__ import annotations

import re
from collections.abc import Callable, Container, Iterator, Sequence
from itertools import takewhile

import numpy as np

from bdsvd_dask.base.protocols import Mask
from bdsvd_dask.base.wording import counted, first_few
from bdsvd_dask.io.labels.vocabulary import gene_example, squeezed
from bdsvd_dask.io.matrix import Names
from bdsvd_dask.io.request import option

#: "Control" alone is not among them: as a rule it names the healthy or untreated samples.
_TECHNICAL = r"""
    (?:neg(?:ative)?|pos(?:itive)?|plate|sample|assay|qc|ext(?:raction|ension)?|inc(?:ubation)?
      |amp(?:lification)?|det(?:ection)?|hybridization|process|water)[ _.-]?(?:control|ctrl)s?
    | blanks? | buffer | calibrator | qc | quality[ _.-]?control | ntc | pool(?:ed)?[ _.-]?qc
    | spike[ _.-]?ins?"""
_CONTROL_SAMPLE = re.compile(
    rf"""(?ix) (?<![a-z]) (?:{_TECHNICAL} | control_sample | pool(?:ed)? | water | h2o | ipc
    | empty | bridge | undetermined | nist | srm) (?![a-z])"""
)
_CONTROL_VARIABLE = re.compile(
    rf"""(?ix) (?:ERCC[-._]\d{{5}} | SIRV\d | AFFX[-._] | (?:NEG|POS)_[A-H](?![a-z\d])
    | (?:CON|REV)__ | Neg(?:Control|Prb|Probe) | UnassignedCodeword | (?:GE_)?(?:Bright|Dark)Corner
    | (?:{_TECHNICAL}) (?![a-z]))"""
)
_CONTROL_KIND = re.compile(rf"(?ix){_TECHNICAL} | hybridization[ ]control[ ]elution")
#: A column that says which rows are controls.
_KIND_LABEL = re.compile(r"(?:sample|assay|well|probe|feature)?(?:type|role|class|category)")
_SAMPLE_FACT = re.compile(
    r"""(?x) fid|pat|mat|pheno(?:type)?\d*|sex|gender|age\w{0,12}|bmi|race|weight|status|outcome
    | (?:batch|plate|run|lane|well|site|slide|chip|visit|time|timepoint|injection|subject|patient
        |group|class|cluster|condition|treatment|label|replicate|rep|dose|stage|grade|response|day
        |diagnosis|disease|cohort|genotype|subtype|target|sample)s?(?:id|no|number|order|label|type)?
    | y|os|pfs|(?:os|pfs|survival)(?:time|event|status|months|days)|survival|event|rin|pmi
    | n(?:count|feature)\w+|n(?:um)?(?:umis?|genes|otus|counts|reads)|(?:percent|pct)\w+|sizefactor
    | (?:lib|library)size|depth|(?:row|grand)?(?:total|sum|mean)(?:s|counts|reads)?
    | (?:pc|umap|tsne)\d\d?|un(?:mapped|assigned|integrated|grouped)"""
)
#: Such as "tumour purity", which is odd among genes.
_PHRASE = re.compile(r"[A-Za-z][a-z]{2,}(?:[ _.][A-Za-z]?[a-z]+)+")
_FEWEST_VARIABLES, _MOST_NAMES = 20, 200_000


def marks_controls(label: str) -> bool:
    """Whether a column with this name says what kind of sample or assay a row is."""
    return bool(_KIND_LABEL.fullmatch(squeezed(label)))


def is_control_kind(cell: str) -> bool:
    """Whether such a column's entry means a control of the assay."""
    return bool(_CONTROL_KIND.fullmatch(cell))


def facts_at_ends(names: Sequence[str] | Names, or_phrases: bool = False) -> list[int]:
    """Return the first and last of many variables that are named like facts about the samples."""

    def is_fact(j: int) -> bool:
        is_phrase = or_phrases and _PHRASE.fullmatch(names[j]) and gene_example(names)
        return bool(is_phrase or _SAMPLE_FACT.fullmatch(squeezed(names[j])))

    places = range(len(names))
    found = sorted({*takewhile(is_fact, places), *takewhile(is_fact, reversed(places))})
    is_few = len(names) - len(found) >= max(_FEWEST_VARIABLES, 2 * len(found))
    return found if is_few or (2 * len(found) < len(names) and gene_example(names)) else []


def control_variables(names: Names) -> Mask:
    """Mark the spike-ins and control probes, if they are the exception."""
    return _few(names, _CONTROL_VARIABLE.match)


def control_warnings(
    samples: Names | None, variables: Names, vouched: Container[str]
) -> Iterator[str]:
    """Name the few samples and variables that do not seem to be data."""
    if samples is not None:
        found = samples[_few(samples, _CONTROL_SAMPLE.search)]
        if controls := [name for name in found if name not in vouched]:
            yield (
                f"By their names, the data has {counted(len(controls), 'control sample')}: "
                f"{first_few(controls)}. Controls can make modules of their own; "
                f"{option('drop_samples')} leaves them out."
            )
    if facts := [
        variables[j]
        for j in facts_at_ends(variables, or_phrases=True)
        if variables[j] not in vouched
    ]:
        yield (
            "These seem to describe the samples, and were read as variables: "
            f"{first_few(facts, 12)}. {option('drop_variables')} leaves them out."
        )


def _few(names: Names, fits: Callable[[str], object]) -> Mask:
    found = np.zeros(len(names), bool)
    if len(names) <= _MOST_NAMES:
        found[:] = [bool(fits(name)) for name in names]
    return found & (3 * found.sum() <= len(names))
