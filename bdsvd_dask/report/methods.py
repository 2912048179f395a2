"""The methods paragraph, written to be pasted into a paper."""

from __future__ import annotations

import platform
from collections.abc import Iterator
from importlib import import_module
from typing import Any

import numpy as np

from bdsvd_dask._version import __version__
from bdsvd_dask.analysis.origin import origin
from bdsvd_dask.base.wording import counted
from bdsvd_dask.method.fitting.settings import TreeSettings
from bdsvd_dask.method.hierarchy.linkage import OWN_CUT
from bdsvd_dask.method.programs.sparse_vectors import FALSE_DISCOVERY_RATE
from bdsvd_dask.options import Options
from bdsvd_dask.plot.dendrogram import cut_level
from bdsvd_dask.report.findings import Findings
from bdsvd_dask.report.levels import has_tree, is_estimated
from bdsvd_dask.results.counts import LEAST_RELIABILITY
from bdsvd_dask.results.record import ATTACHED
from bdsvd_dask.results.result import Result

_LIBRARIES = {"NumPy": "numpy", "SciPy": "scipy", "Dask": "dask"}


def paragraph(findings: Findings, broad: Findings | None = None) -> str:
    """Return what was done to the modules, and to any programs, in the past tense."""
    result = findings.result
    method = _verified if result.tree is None else _published
    cohorts = f" of {len(result.cohorts):,} cohorts" if result.cohorts else ""
    sentences = [
        f"We analysed {counted(result.n_features, 'variable')} in "
        f"{counted(result.n_samples, 'sample')}{cohorts} with bdsvd-dask {result.version}."
    ]
    for name, cohort in result.cohorts.items():
        sentences.append(f"The cohort “{name}” had {counted(cohort.n_samples, 'sample')}.")
        sentences += _preprocessing(cohort)
    if not result.cohorts:
        sentences += _preprocessing(result)
    return " ".join([*sentences, *method(result), *_programs(broad), *_follow_up(findings, broad)])


def options_in_effect(result: Result) -> dict[str, Any]:
    """Return the options, less those that only the other method reads."""
    reads = Options(**result.options).reads
    return {name: value for name, value in result.options.items() if reads(name)}


def software() -> dict[str, str]:
    """Return the releases that are running now."""
    libraries = {name: import_module(module).__version__ for name, module in _LIBRARIES.items()}
    return {"bdsvd-dask": __version__, "Python": platform.python_version(), **libraries}


def _programs(broad: Findings | None) -> Iterator[str]:
    if not (broad and broad.programs):
        return
    setting = broad.programs._setting
    yield (
        f"We obtained {counted(broad.programs.n_programs, 'program')} by a varimax rotation of as "
        "many leading singular vectors. Their number "
        + (
            f"was a setting ({setting})."
            if setting
            else "was that of the vectors clearly above noise."
        )
    )
    yield (
        "A program's members are the variables whose loadings stood out from the rest and were "
        f"significant at a false discovery rate of {FALSE_DISCOVERY_RATE:.0%}, and its score is "
        "the sum of their values, weighted by those loadings."
    )


def _preprocessing(result: Result) -> Iterator[str]:
    fitted, options = result.preprocessing, result.options
    if np.isnan(fitted.mean).all() and fitted.scale.any():
        yield "The input was their covariance or correlation matrix, without the samples' values."
    if fitted.transform:
        yield f"Values were transformed ({fitted.transform})."
    for selection in result._provenance.selections:
        yield f"We {selection}."
    unusable = "empty or incomplete" if fitted._counts else "incomplete"
    if dropped := len(fitted.dropped_samples):
        yield f"We had first dropped {counted(dropped, f'{unusable} sample')}."
    if left_out := np.count_nonzero(fitted.scale == 0):
        rare = ", very few counts" if fitted._counts else ""
        yield (
            f"We left {counted(left_out, 'variable')} with missing values{rare} or no variance "
            "out of the search, each as a block of its own."
        )
    if imputed := fitted.imputed.sum():
        yield f"We replaced {counted(imputed, 'missing value')} by the variable's mean."
    if fitted._counts:
        scale = (
            "put on a scale between Pearson residuals, which suit shallow counts, and logarithms, "
            "which suit deep ones"
            if fitted._counts.reliability > LEAST_RELIABILITY
            else "turned into Pearson residuals"
        )
        yield (
            f"Raw counts were {scale}, and extreme counts were capped. Each sample's depth was "
            "estimated by weighted least squares and regressed out."
        )
    if options["correlation"] == "spearman":
        yield "Each variable was replaced by its ranks (Spearman correlation)."
    removed = [f"the covariates ({', '.join(fitted.covariates)})"] if fitted.covariates else []
    if options["remove_components"]:
        removed.append(counted(options["remove_components"], "leading principal component"))
    if removed:
        yield f"We regressed out {' and then '.join(removed)}."
    scaled = Options(**options).scaled
    yield f"Variables were centred {'and scaled to unit variance' if scaled else 'but not scaled'}."


def _verified(result: Result) -> Iterator[str]:
    options = result.options
    source = "" if result.hierarchy else "from sparse singular vectors "
    yield (
        f"Modules were found {source}by the package's verified method, an extension of BD-SVD "
        f"(Bauer 2025), with the seed {options['random_state']}."
    )
    if result.n_searched < result.n_samples:
        yield f"The search began in {result.n_searched:,} of the samples, and the tests used all."
    if has_tree(result):
        yield from _module_tree(result)
    yield from _blocks(result)
    yield _outcome(result)


def _blocks(result: Result) -> Iterator[str]:
    options, needed = result.options, result.detectable_correlation
    pairs = "Two variables, or a variable" if options["check_pairs"] else "A variable"
    yield (
        f"{pairs} and a module's score{',' * options['check_pairs']} were linked if their "
        f"correlation exceeded {_tolerance(result)} in absolute value and was significant at a "
        f"family-wise level of {options['alpha']:g}."
    )
    if not options["check_pairs"]:
        yield "Pairs of single variables were not compared."
    elif needed and round(needed, 2) > options["tolerance"]:
        where = "in the smallest cohort" if result.cohorts else "with this number of samples"
        yield f"For two variables, that took a correlation of at least {needed:.2f} {where}."
    across = " in any cohort" * bool(result.cohorts)
    yield f"Blocks are the sets of variables that links connect{across}; each module lies in one."
    if attached := np.count_nonzero(result.notes == ATTACHED):
        yield (
            f"On weaker evidence, {counted(attached, 'variable')} without a link "
            f"{'was' if attached == 1 else 'were'} attached to the block of a module."
        )


def _tolerance(result: Result) -> str:
    """Counting noise lowers the tolerance, in each cohort by its own factor."""
    parts = result.cohorts.values() or [result]
    factors = sorted(part.preprocessing._attenuation for part in parts)
    ends = (f"{result.options['tolerance'] * factor:.3g}" for factor in (factors[0], factors[-1]))
    return " to ".join(dict.fromkeys(ends))


def _module_tree(result: Result) -> Iterator[str]:
    options, by_one_cut = result.options, result.version == "0.3.0"
    if result.cohorts:
        yield "The cohorts' correlations were pooled to grow one module tree."
    if by_one_cut:
        yield (
            "Within each block, variables were described by their loadings on up to 100 principal "
            "components, weighted almost equally."
        )
    else:
        yield (
            "Each variable was divided by the size of its own noise, and described by its loadings "
            f"on {_vectors(result)}, weighted almost equally so that weak patterns count too."
        )
    yield (
        "Each description was averaged with those of the most similar variables, and the variables "
        "were joined into a tree by average linkage on the absolute cosine."
    )
    if count := options.get("n_modules"):
        yield (
            f"The tree was cut into {counted(count, 'module')}, with small branches added to the "
            "nearest; these modules were not tested."
        )
    else:
        if by_one_cut:
            yield "The tree was cut at a height that adapts to the data."
        else:
            yield (
                "A branch was kept whole if it stayed separate over a longer stretch of the tree "
                "than its sub-branches did. The remaining variables were searched for large groups "
                "with the strong vectors alone."
            )
        yield "Branches that followed one factor were joined."
        if (level := cut_level(result)) != OWN_CUT:
            yield (
                f"In place of these branches (resolution {OWN_CUT:g}), we took those at resolution "
                f"{level:g} (higher is finer)."
            )
        tight = "" if by_one_cut else " or in the similarity of its members"
        yield (
            "A branch became a module if it was tighter than the best group of its size among "
            f"independent variables, in the variance of its score{tight} (family-wise level "
            f"{options['alpha']:g}), and if at least half of its members passed a test that is "
            "robust to extreme values. Members that did not follow the others were left out."
        )
        table = result.module_table()
        if result.cohorts:
            yield (
                "Modules, members and joins were removed if a cohort failed to show them and had "
                "them significantly weaker than another cohort."
            )
        elif (table["size"] == np.bincount(result.labels)[table["block"]]).any():
            yield "A block in which no two modules could be told apart was taken as one module."
    if is_estimated(result):
        yield (
            "For modules that the default cut does not have, weights, memberships and variances "
            "were estimated from the saved components, and the robust test was not repeated."
        )


def _vectors(result: Result) -> str:
    if result._program_basis and (count := result._program_basis.n_vectors):
        return counted(count, "singular vector")
    return (
        f"the leading singular vectors (at most {TreeSettings.most_vectors}, and at most "
        f"{TreeSettings.vectors_per_sample:g} for each sample)"
    )


def _published(result: Result) -> Iterator[str]:
    options = result.options
    search = {
        "exact": "among all sizes",
        "fast": "by a coarse-to-fine search",
        "auto": "among all sizes, or from coarse to fine in sets of over 1,000 variables",
    }[options["search"]]
    limit = ""
    if options["support_range"]:
        limit = ", within a range of {:,} to {:,}".format(*options["support_range"])
    yield (
        "Blocks were found by BD-SVD (Bauer 2025), which splits the variables repeatedly along a "
        "sparse first singular vector. The size of its support was chosen by the high-dimensional "
        f"BIC (penalty “{options['penalty']}”) {search}{limit}. Blocks were taken as modules."
    )
    yield _outcome(result)


def _outcome(result: Result) -> str:
    singles = ", counting single variables," if np.bincount(result.labels)[-1] == 1 else ""
    return (
        f"This gave {counted(result.n_blocks, 'block')}{singles} and "
        f"{counted(result.n_modules, 'module')} of at least "
        f"{result.options['min_module_size']:,} variables."
    )


def _follow_up(findings: Findings, broad: Findings | None) -> Iterator[str]:
    tested = {"programs": broad} if broad else {}
    if findings.result.n_modules:
        tested = {"modules": findings} | tested
        yield (
            "A module's score is its first principal component, and its hubs are the variables "
            "most correlated with that score when left out of it."
        )
    # What was done alike is said once.
    accounts = {tuple(_tests(own, " and ".join(tested))) for own in tested.values()}
    if len(accounts) == 1:
        yield from accounts.pop()
    else:
        for name, own in tested.items():
            yield from _tests(own, name)
    if "modules" in tested:
        yield from _differential(findings)


def _tests(findings: Findings, tested: str) -> Iterator[str]:
    if findings.traits is not None and len(findings.traits):
        tests = origin(findings.traits)
        kind = f" ({tests['correlation'].capitalize()})" if "correlation" in tests else ""
        held = f", adjusting for {', '.join(names)}" if (names := tests.get("adjusted_for")) else ""
        yield (
            f"Scores of {tested} were correlated{kind} with each numeric trait and with each level "
            f"of a categorical one against the others{held}, with t tests and the "
            "Benjamini-Hochberg adjustment."
        )
        if tests.get("donors"):
            yield (
                "The donor was the unit: traits of the donor were tested on the donors' mean "
                "scores, and others by a t test of the donors' own contrasts."
            )
    if findings.survival is not None:
        tests = origin(findings.survival)
        held = f", adjusting for {', '.join(names)}" if (names := tests.get("adjusted_for")) else ""
        mean = "The donors' mean scores" if tests.get("donors") else "Scores"
        yield (
            f"{mean} of {tested} were related to survival by Cox regression{held}, with Efron's "
            "rule for ties, Wald tests and the Benjamini-Hochberg adjustment."
        )
    if findings.enrichment is not None:
        annotated = origin(findings.enrichment).get("background") == "annotated"
        among = ", among the genes that are in any set," * annotated
        yield (
            f"{tested.capitalize()} were tested for over-representation of gene sets{among} with "
            "the hypergeometric test and the Benjamini-Hochberg adjustment."
        )


def _differential(findings: Findings) -> Iterator[str]:
    if findings.differential is not None:
        names = origin(findings.differential).get("adjusted_for")
        held = f", adjusted for {', '.join(names)}" if names else ""
        yield (
            "A module's coherence, the mean signed rank correlation of its members within a group "
            f"of samples{held}, was compared {findings.between_groups()} by Welch's test on "
            "Fisher's scale, with the Benjamini-Hochberg adjustment."
        )
        if origin(findings.differential).get("thinned"):
            yield "For this, counts were thinned to the depth of the shallowest group."
        if origin(findings.differential).get("donors"):
            yield "The p-value was raised to that of a test with the donor as the unit, if larger."
