"""A result in plain words."""

from __future__ import annotations

import textwrap
from collections.abc import Mapping

import numpy as np

from bdsvd_dask.base.protocols import Indices
from bdsvd_dask.base.wording import counted, first_few, module_name, printable, printable_lines
from bdsvd_dask.io.matrix import describe_shape
from bdsvd_dask.method.consensus.cohorts import cohort_judge
from bdsvd_dask.method.verified.modules import Modules
from bdsvd_dask.results.programs import Programs, has_programs, programs_of
from bdsvd_dask.results.record import ATTACHED, Record

#: A block or module with this share of the usable variables leaves little to learn.
_DOMINANT_BLOCK, _DOMINANT_MODULE = 0.9, 0.5
#: A component with this share of the variance is seldom biology.
_DOMINANT_COMPONENT = 0.4
#: Smaller modules are often most of the count, and few of the variables. The text spells it out.
SIZEABLE = 5
_SHOWN = 8
_PROGRAMS_SHOWN, _TOP_SHOWN = 12, 4
_LINE = 96
_OTHER_LEVELS = "For fewer or more of them, use recut (bdsvd recut)."


def subject(result: Record) -> str:
    """Return what was done to what."""
    shape = describe_shape((result.n_samples, result.n_features))
    if result._cohorts:
        return f"consensus of {len(result._cohorts):,} cohorts, on {shape}"
    return f"{result.options['method']} method, on {shape}"


def left_out(result: Record) -> str:
    """Return how many variables took no part as a sentence, if any."""
    if not (count := int(np.count_nonzero(result.preprocessing.scale == 0))):
        return ""
    return (
        f"{counted(count, 'variable was', 'variables were')} left out (see the notes), and "
        f"{result.n_features - count:,} analysed."
    )


def number_of_programs(programs: Programs) -> str:
    """Return a caution if a setting decided how many programs there are."""
    return programs._setting and (
        f"The number of programs is a setting ({programs._setting}), not a finding. Change it with "
        "n_programs (--n-programs)."
    )


def blocks_found(result: Record) -> str:
    """Return the blocks in a sentence or two."""
    sizes = np.bincount(result.labels)
    groups, alone = sizes[sizes > 1], int((sizes == 1).sum())
    shown = ", ".join(f"{size:,}" for size in groups[:_SHOWN]) + ", ..." * (len(groups) > _SHOWN)
    parts = [f"{len(groups):,} with two or more variables ({shown})"] * bool(len(groups))
    parts += [counted(alone, "single variable")] * bool(alone)
    blocks = f"{counted(result.n_blocks, 'block')}: {' and '.join(parts)}."
    if result.n_blocks == 1:
        blocks = f"1 block of {counted(result.n_features, 'variable')}."
    return f"{blocks} {attachments(result)}".rstrip()


def modules_found(result: Record) -> str:
    """Return the modules in a sentence or two."""
    if not result.n_modules:
        return "No modules."
    inside = int((result.modules >= 0).sum())
    modules = f"{counted(result.n_modules, 'module')} with {inside:,} of the variables."
    if 0 < (larger := len(sizeable(result))) < result.n_modules:
        modules += f" {counted(larger, 'module has', 'modules have')} five or more."
    return modules


def sizeable(result: Record) -> Indices:
    """Return the sizes of the modules that have `SIZEABLE` members or more."""
    sizes = np.bincount(result.modules + 1)[1:]
    return sizes[sizes >= SIZEABLE]


def evidence(result: Record) -> str:
    """Return the strongest correlation left between blocks and what it means, if it is known."""
    pair = result.strongest_between
    if pair is None:
        return ""
    first, second = result.feature_names[[pair.first, pair.second]]
    caveat = "" if pair.exact else ", as estimated from a row sample"
    sentence = (
        f"The strongest correlation left between blocks{' in any cohort' * bool(result._cohorts)} "
        f"is {pair.correlation:.2f} ({first} with {second}){caveat}."
    )
    if result._cohorts:
        smallest = min(result._cohorts, key=lambda cohort: cohort.n_samples)
        return (
            f"{sentence} It failed that cohort's tests, and needs no action. Among few samples, "
            f"chance alone gives high correlations; the smallest cohort, {smallest.name!r}, has "
            f"{smallest.n_samples:,}."
        )
    if _is_too_weak(result):
        return f"{sentence} Joining two variables takes {result.detectable_correlation:.2f}."
    if not pair.exact:
        return f"{sentence} It did not pass the tests on all rows, and needs no action."
    return (
        f"{sentence} This is usual, and needs no action: it rests on a few samples in which both "
        "are extreme, and among so many pairs that also happens by chance."
    )


def unconfirmed(result: Record) -> str:
    """Return which cohorts of a consensus do not themselves show all modules, if any."""
    if not (result._cohorts and result.hierarchy and result.n_modules):
        return ""
    verdict = cohort_judge(result.hierarchy).verdict(Modules(result.modules, result.weights))
    counts = zip(result._cohorts, (~verdict.shown).sum(axis=1), strict=True)
    listed = ", ".join(f"{count:,} in {cohort.name!r}" for cohort, count in counts if count)
    if result.options["n_modules"] and verdict.lacking.any():
        names = [module_name(number) for number in np.flatnonzero(verdict.lacking)]
        return (
            f"{counted(len(names), 'module is', 'modules are')} clearly absent from some cohort, "
            f"as the coherence there shows: {first_few(names)}. "
            "Ask for a resolution in place of a number of modules, to have those removed."
        )
    return listed and (
        f"Some modules are neither confirmed nor ruled out by a cohort: {listed}. They rest on "
        "the other cohorts; see their coherence."
    )


def remarks(result: Record) -> list[str]:
    """Return the paragraphs that follow the table of modules.

    A correlation that only looks strong alarms for nothing, and is left to the report.
    """
    left = evidence(result) if _is_too_weak(result) and not result._cohorts else ""
    blocks = " ".join(filter(None, (blocks_found(result), left)))
    return [part for part in (unconfirmed(result), blocks, explanation(result)) if part]


def attachments(result: Record) -> str:
    """Return how many variables are in their blocks on weaker evidence as a sentence, if any."""
    if not (count := np.count_nonzero(result.notes == ATTACHED)):
        return ""
    subject = counted(count, "variable is", "variables are")
    return f"{subject} only attached: put in a block on weaker evidence than the rest."


def explanation(result: Record) -> str:
    """Return why the answer is dull and what to try, or an empty string."""
    usable = int(np.count_nonzero(result.preprocessing.scale))
    if usable < 2:
        return "Fewer than two variables vary, so there is nothing to group."
    largest_block = int((result.labels == 0).sum())
    if largest_block == 1:
        return _no_structure(result)
    if reason := _lacking_cohorts(result):
        return reason
    largest_module = int((result.modules == 0).sum())
    if largest_block >= _DOMINANT_BLOCK * usable:
        opening = f"One block holds {largest_block:,} of the {usable:,} variables"
        opening += " that were analysed" * (usable < result.n_features)
    elif largest_module > _DOMINANT_MODULE * usable:
        opening = f"One module holds {largest_module / usable:.0%} of the variables"
    else:
        return ""
    removed = result.options["remove_components"] + 1
    advice = (
        f"If a batch or another shared factor is behind it, pass covariates (--covariates) or try "
        f"remove_components={removed} (--remove-components {removed})."
    )
    if result.tree is not None:
        advice += ' method="verified" also finds modules within a block.'
    elif largest_module <= _DOMINANT_MODULE * usable and result.n_modules > 1:
        usual = "One large block is usual in real data; the modules show its structure."
        needed = not result.hierarchy or result.leading_share > _DOMINANT_COMPONENT
        advice = f"{advice} {usual}" if needed else f"{usual} {_OTHER_LEVELS}"
    share = f"the leading component has {result.leading_share:.0%} of the variance"
    return f"{opening}, and {share}. {advice}"


def summary(
    result: Record, labels: Mapping[int, str] = {}, program_labels: Mapping[int, str] = {}
) -> str:
    """Return the text that a terminal shows, with any labels of modules and of programs."""
    parts = [f"BD-SVD, {subject(result)}\n{left_out(result)}".rstrip()]
    if has_programs(result) and (lines := _program_lines(result, program_labels)):
        parts.append(lines)
    parts.append(_fill(modules_found(result)))
    if result.n_modules:
        parts[-1] += f"\n{_module_lines(result, labels)}"
    parts += [_fill(part) for part in remarks(result)]
    parts += [_fill(f"Note: {warning}") for warning in result.warnings]
    return printable_lines("\n\n".join(parts))


def _is_too_weak(result: Record) -> bool:
    pair, needed = result.strongest_between, result.detectable_correlation
    return bool(pair and needed and abs(pair.correlation) <= needed)


def _lacking_cohorts(result: Record) -> str:
    """Name the cohorts that have cost a consensus all of its modules, or most of their members."""
    if not (result._cohorts and result.hierarchy):
        return ""
    judge = cohort_judge(result.hierarchy)
    branches = judge.candidates()
    sizes = branches.totals()
    gone = 2 * branches.totals(result.modules >= 0) < sizes
    if sizes[gone].sum() <= np.count_nonzero(result.modules >= 0):
        return ""
    verdict, coherence = judge.verdict(branches), judge.cohorts.coherence(branches)
    # Of those that are gone, only what some cohort shows was ever a module.
    absent = verdict.clearly_absent if result.n_modules else ~verdict.shown
    absent = absent & gone & verdict.shown.any(axis=0)
    if sizes[absent.any(axis=0)].sum() <= np.count_nonzero(result.modules >= 0):
        return ""
    best = coherence.max(axis=0)
    clauses = [
        f"{cohort.name!r} lacks {counted(own.sum(), 'group')} of variables that another cohort has "
        f"(mean correlation {row[own].mean():z.2f} against {best[own].mean():.2f})"
        for cohort, own, row in zip(result._cohorts, absent, coherence, strict=True)
        if own.any()
    ]
    return (
        f"A module must hold in every cohort, and {'; '.join(clauses)}. Check the names, the "
        "normalisation and the samples of each, or look at it alone (bdsvd detect)."
    )


def _no_structure(result: Record) -> str:
    opening = "No structure was found: every variable is a block of its own."
    if result.detectable_correlation is None:
        return (
            f'{opening} With few samples the penalty shatters real blocks; try method="verified".'
        )
    if not result.options["check_pairs"]:
        return f"{opening} Only groups were looked for; check_pairs=True also finds single pairs."
    tolerance = result.options["tolerance"] * result.preprocessing._attenuation
    where = " in every cohort" * bool(result._cohorts)
    by_tolerance = result.detectable_correlation <= tolerance
    return (
        f"{opening} With {counted(result.n_samples, 'sample')}, two variables had to correlate by "
        f"at least {result.detectable_correlation:.2f} to show{where}; a large group needs less. "
        + (
            "A lower tolerance would look deeper."
            if by_tolerance
            else "More samples would look deeper."
        )
    )


def _module_lines(result: Record, labels: Mapping[int, str]) -> str:
    table = result.module_table()
    names = [f"  {printable(cohort.name):>5}" for cohort in result._cohorts]
    lines = [f"  module  block     size  explained{''.join(names)}  hub"]
    for module, block, size, share, hub, *coherence in table.head(_SHOWN).itertuples():
        each = "".join(f"{c:>{len(name)}.2f}" for c, name in zip(coherence, names, strict=True))
        lines.append(
            f"  {module:>6}  {block:>5}  {size:>7,}  {share:>9.0%}{each}  {printable(hub)}"
            + _label(labels, module)
        )
    if len(table) > _SHOWN:
        lines.append(f"  and {len(table) - _SHOWN:,} more")
    if names:
        lines.append("  Under each cohort is the mean correlation of the module's members in it.")
    return "\n".join(lines)


def _program_lines(result: Record, labels: Mapping[int, str]) -> str:
    if (table := (programs := programs_of(result)).table()).empty:
        return ""
    opening = f"{counted(len(table), 'program')}: broad patterns, which may share variables."
    lines = [_fill(f"{opening} {number_of_programs(programs)}"), "  program     size  top"]
    for row in table.head(_PROGRAMS_SHOWN).itertuples():
        top = printable(", ".join(row.top.split("; ")[:_TOP_SHOWN]))
        lines.append(f"  {row.Index:>7}  {row.size:>7,}  {top}{_label(labels, row.Index)}")
    if len(table) > _PROGRAMS_SHOWN:
        lines.append(f"  and {len(table) - _PROGRAMS_SHOWN:,} more")
    lines += [f"  Program {k}: {printable(note)}." for k, note in table["note"].items() if note]
    return "\n".join(lines)


def _label(labels: Mapping[int, str], number: int) -> str:
    return f"  [{printable(labels[number])}]" if number in labels else ""


def _fill(paragraph: str) -> str:
    return textwrap.fill(paragraph, _LINE, break_on_hyphens=False, break_long_words=False)
