"""Each check of the samples, with its warning and its rows of `Result.suspect_samples`."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import sparse

from bdsvd_dask.base.protocols import Floats, Indices
from bdsvd_dask.base.wording import counted, first_few
from bdsvd_dask.engine.passes.projection import score_rows
from bdsvd_dask.io.labels.controls import control_variables
from bdsvd_dask.io.matrix import Matrix, Names, as_names
from bdsvd_dask.method.groups import NONE
from bdsvd_dask.method.samples import influence, similarity
from bdsvd_dask.pipeline.prepared import Prepared
from bdsvd_dask.pipeline.samples.absence import absence_warnings
from bdsvd_dask.pipeline.samples.excerpts import Excerpt
from bdsvd_dask.results.programs import ONE_SAMPLE
from bdsvd_dask.results.result import Result

#: In rarer variables, a single value makes two samples alike, or one of them extreme.
_SHARE_TO_COMPARE, _SHARE_TO_STAND_OUT = 0.1, 0.5
_MOST_COMPARED = 512
_EXAMPLES = 10
_MOST_SCORE_CELLS = 1 << 22
_AS_COUNTS, _BY_RANKS = "counts=True (--counts)", 'correlation="spearman" (--correlation spearman)'
_OR_RANKS = f", or use {_BY_RANKS}"
_TO_DROP = "with drop_samples in read (--drop-samples)"


class _Finding(NamedTuple):
    warning: str
    #: Sample, reason and evidence.
    suspects: list[tuple[str, str, str]]


def with_sample_checks(result: Result, prepared: Prepared, matrix: Matrix) -> Result:
    """Return the result with what the checks find."""
    if not prepared.excerpts:
        return result
    checks = _Checks(result, prepared, matrix)
    found = [*checks.outlying(), *checks.alike(), *checks.carrying(), *checks.depth()]
    in_modules, budget = result.modules != NONE, prepared.rows.data.budget
    absent = absence_warnings(matrix, prepared.excerpts[0], prepared.variables, in_modules, budget)
    codes = () if matrix._codes_checked else prepared.excerpts[0].warnings
    return replace(
        result,
        warnings=_with_one_remedy(
            *result.warnings,
            *codes,
            *_controls(result),
            *absent,
            *(finding.warning for finding in found),
        ),
        passes=prepared.rows.data.runtime.passes,
        _program_carriers=tuple(checks.program_carriers()),
        _suspects=(*(row for finding in found for row in finding.suspects), *checks.carrier_rows()),
    )


def _with_one_remedy(*warnings: str) -> tuple[str, ...]:
    """Ranks would keep the depth of counts, so they are not advised where counts=True is."""
    if not any(_AS_COUNTS in warning for warning in warnings):
        return warnings
    shortened = (warning.replace(_OR_RANKS, "") for warning in warnings)
    return tuple(warning for warning in shortened if _BY_RANKS not in warning)


def _controls(result: Result) -> Iterator[str]:
    """Spike-ins and control probes follow the handling of the samples, and not their biology."""
    is_control = control_variables(result.feature_names) & (result.modules != NONE)
    if is_control.sum() > 1:
        yield (
            f"By their names, {is_control.sum():,} variables in modules are controls of the assay: "
            f"{first_few(result.feature_names[is_control])}. Leave them out with drop_variables "
            "in read (--drop-variables)."
        )


class _Checks:
    """`outlying` goes first, and the other checks pass over what it has named.

    Modules go by their hubs here, since a recut keeps the warnings and changes the numbers.
    """

    def __init__(self, result: Result, prepared: Prepared, matrix: Matrix) -> None:
        self._result, self._rows, self._matrix = result, prepared.rows, matrix
        self._wide, self._tall = prepared.excerpts[0], prepared.excerpts[-1]
        is_plain = result.options["correlation"] == "pearson" and not result.preprocessing._counts
        self._or_ranks = _OR_RANKS * is_plain
        self._outliers: Indices = np.empty(0, np.intp)
        self._variables = prepared.variables
        self._samples = np.delete(np.arange(matrix.shape[0]), result.preprocessing.dropped_samples)
        self._hubs = result.module_table()["hub"].to_numpy()
        module_labels, weights = (
            result.modules[prepared.variables],
            result.weights[prepared.variables],
        )
        inside = np.flatnonzero(module_labels != NONE)
        shape = result.n_modules, len(module_labels)
        self._weights = sparse.csr_array((weights[inside], (module_labels[inside], inside)), shape)
        diagonal = self._rows.operator.diagonal
        totals = np.bincount(module_labels[inside], diagonal[inside], result.n_modules)
        self._variances = result.variance_explained * totals

    def alike(self) -> Iterator[_Finding]:
        # Outliers resemble each other, and so do samples that are nearly empty.
        usual = ~np.isin(self._wide.samples, self._outliers) & self._wide.informative()
        names = self._names(self._wide.samples[usual])
        values = self._wide.common(_SHARE_TO_COMPARE, _MOST_COMPARED)[usual]
        copies = similarity.near_copies(values)
        mostly_copies = 2 * len(copies.samples) > len(names)
        dependent = similarity.NO_MATCHES if mostly_copies else similarity.dependent_samples(values)
        # The fault is the whole cohort's, so a few examples will do.
        examples = np.flatnonzero(~np.isin(dependent.samples, copies.samples))[:_EXAMPLES]
        dependent = dependent.select(examples)
        suspects = [
            (names[sample], reason, f"r = {r:.2f} with {names[partner]!r}")
            for reason, matches in (("near copy", copies), ("not independent", dependent))
            for sample, partner, r in zip(*matches, strict=True)
        ]

        def example(matches: similarity.Matches) -> str:
            first, second = names[[matches.samples[0], matches.partners[0]]]
            return f"{first!r} and {second!r} (r = {matches.correlations[0]:.2f})"

        sentences = []
        if len(copies.samples):
            count = counted(len(copies.samples), "sample is a near copy", "samples are near copies")
            lead_in = ", such as" if len(copies.samples) > 2 else ":"
            sentences.append(
                f"{count} of others{self._among(self._wide)}{lead_in} {example(copies)}."
            )
        if len(dependent.samples):
            sentences.append(
                "The samples do not look independent: most share their noise with others, such as "
                f"{example(dependent)}, as after smoothing or in replicates, batches and series."
            )
        if sentences:
            advice = (
                "Such samples count as separate evidence, so they can make modules of noise. "
                "Average the replicates or keep one of each, and use values before any smoothing. "
                "Giving donors (--donors) corrects the tests of traits, but not the modules."
            )
            yield _Finding(" ".join([*sentences, advice]), suspects)

    def outlying(self) -> Iterator[_Finding]:
        values = self._tall.common(_SHARE_TO_STAND_OUT, _MOST_COMPARED)
        samples, distances = influence.outlying_samples(values)
        self._outliers = self._tall.samples[samples]
        if len(names := self._names(self._outliers)):
            yield _Finding(
                f"{counted(len(names), 'sample is an outlier', 'samples are outliers')} in many "
                f"variables{self._among(self._tall)}: {first_few(names)}. Outliers can join "
                f"modules or hide them. Leave out any that failed, {_TO_DROP}{self._or_ranks}.",
                [
                    (name, "outlier", f"{distance:.1f} times as far out as the median sample")
                    for name, distance in zip(names, distances, strict=True)
                ],
            )

    def carrying(self) -> Iterator[_Finding]:
        modules, scores, _, _ = self._extreme_scores
        samples = self._samples
        carried, evidence = [], defaultdict(list)
        for hub, score in zip(self._hubs[modules], scores.T, strict=True):
            rows, shares = influence.carriers(score)
            if len(rows) and samples[rows[shares.argmax()]] not in self._outliers:
                carried.append((hub, shares.sum(), self._names(samples[rows])))
                for sample, share in zip(samples[rows], shares, strict=True):
                    evidence[sample].append(f"{share:.0%} of the module of {hub!r}")
        if not carried:
            return
        hub, share, names = carried[0]
        named = zip(self._names(np.array(sorted(evidence))), sorted(evidence), strict=True)
        yield _Finding(
            f"{counted(len(carried), 'module rests', 'modules rest')} on a few samples: "
            f"{share:.0%} of the variance of the module of {hub!r} comes from "
            f"{first_few(names, 8)}. Unless such samples are known to be special, leave them out "
            f"{_TO_DROP}{self._or_ranks}.",
            [(name, "carries a module", "; ".join(evidence[sample])) for name, sample in named],
        )

    def program_carriers(self) -> Iterator[tuple[int, str, float]]:
        """Yield the programs that one sample makes most of, with its name and its share."""
        _, _, programs, scores = self._extreme_scores
        for program, score in zip(programs.tolist(), scores.T, strict=True):
            shares = score**2 / (score @ score)
            if shares[row := shares.argmax()] > ONE_SAMPLE:
                yield program, self._names(self._samples[[row]])[0], float(shares[row])

    def carrier_rows(self) -> list[tuple[str, str, str]]:
        """Return those samples as suspects. The programs' own notes take the place of a warning."""
        result, evidence = self._result, defaultdict(list)
        for program, sample, share in self.program_carriers():
            if sample not in self._names(self._outliers):
                top = result.programs().table()["top"][program].split("; ")[0]
                evidence[sample].append(f"{share:.0%} of the program of {top!r}")
        return [(sample, "carries a program", "; ".join(own)) for sample, own in evidence.items()]

    @cached_property
    def _extreme_scores(self) -> tuple[Indices, Floats, Indices, Floats]:
        """The modules that may rest on few samples and their scores, and the same for programs.

        Only those whose members have values extreme enough are scored, so storage is seldom read.
        """
        data, reach, n = self._rows.data, self._rows.max_abs, len(self._samples)
        bounds = (abs(self._weights) @ reach) ** 2 / self._variances
        modules = np.flatnonzero(influence.may_rest_on_few(bounds, n))
        modules = np.sort(modules[np.argsort(-bounds[modules])[: _MOST_SCORE_CELLS // n + 8]])
        weights, programs = self._weights[modules], modules[:0]
        if basis := self._result._program_basis:
            own = self._result.programs()._weights[self._variables].T.tocsr()
            variances = basis.programs(basis.natural_count).score_variances
            programs = np.flatnonzero((abs(own) @ reach) ** 2 > ONE_SAMPLE * variances)
            weights = sparse.vstack([weights, own[programs]], format="csr")
        scores, used = np.empty((n, 0)), np.unique(weights.indices)

        def compute() -> dict[str, Floats]:
            part, columns = data.select(columns=used), weights[:, used].T.tocsr()
            return {"scores": score_rows(part, columns, "Checking samples").scores}

        if len(used):
            scores = data.remember("carriers", [weights.indices, weights.data], compute)["scores"]
        return modules, scores[:, : len(modules)], programs, scores[:, len(modules) :]

    def depth(self) -> Iterator[_Finding]:
        wide, result = self._wide, self._result
        if not (result.n_modules and wide.values.size and wide.depths):
            return
        spreads = np.sqrt(self._rows.operator.diagonal[wide.columns])
        loadings = self._weights[:, wide.columns] * np.sqrt(self._variances)[:, None] / spreads
        sizes = np.diff(self._weights.indptr)
        normalised = result.preprocessing.transform == "log-cpm"
        following = {
            name: influence.following_depth(wide.values, depth, sparse.csr_array(loadings), sizes)
            for name, depth in wide.depths.items()
            if name == influence.DETECTED or not normalised
        }
        if not len(modules := np.flatnonzero(sum(following.values()))):
            return
        first = modules[0]
        measure = max(following, key=lambda name: round(following[name][first], 3))
        yield _Finding(
            f"{counted(len(modules), 'module follows', 'modules follow')} the samples' depth, or "
            f"totals: that of {self._hubs[first]!r} has r = {following[measure][first]:.2f} with "
            f"{measure}. Give raw counts with counts=True (--counts), or pass the logarithm of "
            "each sample's total as a covariate (--covariates).",
            [],
        )

    def _names(self, positions: Indices) -> Names:
        if self._matrix.has_sample_names:
            return self._matrix.sample_names[positions]
        return as_names(positions)  # as the matrix would number them, without naming them all

    def _among(self, excerpt: Excerpt) -> str:
        examined = len(excerpt.samples)
        return f", among the {examined:,} examined" * (examined < self._result.n_samples)
