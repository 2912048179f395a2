"""Accuracy of both methods: ``python -m benchmarks.accuracy [--data DIR] [--quick]``.

Rows on real data are left out without DIR, whose files benchmarks/README.md lists.
"""

from __future__ import annotations

import argparse
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from bdsvd_dask import Result, bdsvd, read
from bdsvd_dask.study import decouple, simulate, strays
from benchmarks.harness import ari, print_header, print_row

METHODS = ("verified", "published")
_BOTH = "{:.3f} / {:.3f}"
TISSUE = Path(__file__).parents[1] / "examples" / "data" / "tissue_189x500.npz"


class Row(NamedTuple):
    name: str
    #: The figures of one run, from a method and a seed.
    measure: Callable[[str, int], tuple[float, ...]]
    layout: str = "{:.3f}"
    #: In place of the usual number of seeds, and of their median.
    runs: int | None = None
    pool: Callable[..., Any] = np.median


def module_labels(result: Result) -> np.ndarray:
    """Return the modules, with a label of its own for each variable that is in none."""
    return np.where(result.modules < 0, -1 - np.arange(result.n_features), result.modules)


def planted(design: str, n: int, p: int, options: Any = None, **more: Any) -> Row:
    def measure(method: str, seed: int) -> tuple[float, float]:
        X, truth = simulate(design, n, p, seed=seed, **more)
        result = bdsvd(X, method=method, **options or {})
        return ari(truth, result.labels), ari(truth, module_labels(result))

    details = "".join(f", {key}={value}" for key, value in (more | (options or {})).items())
    return Row(f"{design} {n:,} x {p:,}{details}: blocks / modules", measure, _BOTH)


def noise(design: str, n: int, p: int, **more: Any) -> Row:
    def measure(method: str, seed: int) -> tuple[float]:
        return (bdsvd(simulate(design, n, p, seed=seed, **more)[0], method=method).n_blocks,)

    name = f"noise {design} {n:,} x {p}{', tails=3' * bool(more)}: blocks"
    return Row(name, measure, "{:.0f}")


def false_links(kind: str, runs: int) -> Row:
    def measure(method: str, seed: int) -> tuple[float]:
        rng = np.random.default_rng(seed)
        draw = partial(rng.poisson, 0.05) if kind == "sparse Poisson" else getattr(rng, kind)
        return (bdsvd(draw(size=(200, 100)), method=method).n_blocks < 100,)

    name = f"{kind} noise 200 x 100: share of {runs} runs with a link"
    return Row(name, measure, "{:.1%}", runs, np.mean)


def shared_covariate(method: str, seed: int) -> tuple[float]:
    X, truth = simulate("modules", 2000, 500, seed=seed)
    factor = np.random.default_rng([seed, 1]).normal(size=(2000, 1))
    return (ari(truth, bdsvd(X + factor, method=method, covariates=factor).labels),)


def simulated_rows(quick: bool) -> Iterator[Row]:
    for design, n, p in (("a", 65, 500), ("b", 250, 500), ("a", 100_000, 100)):
        yield from (noise(design, n, p), noise(design, n, p, tails=3))
    for kind in ("normal", "lognormal", "sparse Poisson"):
        yield false_links(kind, 20 if quick else 200)
    yield from (
        planted("c", 60, 500),
        planted("d", 65, 500),
        planted("c", 125, 500),
    )
    for n, p in ((250, 500), (500, 500), (500, 2500), (500, 5000))[: 2 if quick else 4]:
        yield from (planted("c", n, p), planted("d", n, p))
    yield planted("tied", 20_000, 500)
    yield from (planted(name, 2000, 500) for name in ("chain", "three_factor", "modules"))
    yield planted("modules", 2000, 1000, n_blocks=40)
    yield planted("c", 2000, 500, tails=3)
    yield planted("modules", 2000, 500, {"remove_components": 1}, shared=1)
    if not quick:
        yield planted("tied", 5000, 3000, n_blocks=300, shared=0.5)
    yield Row("modules 2,000 x 500, shared=1, given as a covariate", shared_covariate)


def grouped_rows(name: str, path: Path) -> Iterator[Row]:
    X, groups = (np.load(path)[key] for key in ("X", "groups"))

    def modules(method: str, seed: int) -> tuple[float, float]:
        result = bdsvd(X, method=method, random_state=seed)
        told = result.recut(n_modules=len(set(groups))) if result.hierarchy else result
        return ari(groups, module_labels(result)), ari(groups, module_labels(told))

    def decoupled(method: str, seed: int) -> tuple[float]:
        return (ari(groups, bdsvd(decouple(X, groups, seed=seed), method=method).labels),)

    yield Row(f"{name}: modules / recut into as many as it has groups", modules, _BOTH)
    yield Row(f"{name}, groups decoupled", decoupled)


def expression_rows(name: str, path: Path) -> Iterator[Row]:
    X = read(path).data.compute()
    X = X.toarray() if hasattr(X, "toarray") else X
    X = X[:, np.ptp(X, axis=0) > 0]
    p = X.shape[1]

    def quarters(correlation: str, method: str, seed: int) -> tuple[float, float]:
        groups = np.random.default_rng(seed).permutation(p) % 4
        labels = bdsvd(
            decouple(X, groups, seed=seed), method=method, correlation=correlation
        ).labels
        return strays(groups, labels), ari(groups, labels)

    def shuffled(correlation: str, method: str, seed: int) -> tuple[float]:
        alone = decouple(X, np.arange(p), seed=seed)
        return (bdsvd(alone, method=method, correlation=correlation).n_blocks,)

    for kind in ("pearson", "spearman"):
        label = f"{name}, {kind.title()}"
        yield Row(
            f"{label}, four groups: strays / ARI",
            partial(quarters, kind),
            "{:.2%} / {:.3f}",
        )
        yield Row(f"{label}, all shuffled: blocks", partial(shuffled, kind), "{:.0f}")


def real_rows(folder: Path | None) -> Iterator[Row]:
    yield from expression_rows("tissue", TISSUE)
    if folder is None:
        return
    yield from expression_rows("lung", folder / "lung_203x1543.npz")
    yield from expression_rows("10x", folder / "formats" / "10x_chr21")
    yield from grouped_rows("Big Five", folder / "big5.npz")
    stocks = folder / "sp500_2018_2023.npz"
    yield from grouped_rows("S&P 500", stocks)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", type=Path, help="the folder of the real data sets")
    parser.add_argument("--quick", action="store_true", help="one seed, and no large matrices")
    parser.add_argument("--first-seed", type=int, default=100)
    parser.add_argument("--methods", nargs="+", choices=METHODS, default=METHODS)
    arguments = parser.parse_args()
    seeds = 1 if arguments.quick else 5
    print(f"ARI of the blocks unless stated; median over {seeds} seeds.\n")
    print_header("Data", *arguments.methods)
    for row in (*simulated_rows(arguments.quick), *real_rows(arguments.data)):
        runs = range(arguments.first_seed, arguments.first_seed + (row.runs or seeds))
        pooled = (
            row.pool([row.measure(m, seed) for seed in runs], axis=0) for m in arguments.methods
        )
        print_row(row.name, *(row.layout.format(*figures) for figures in pooled))


if __name__ == "__main__":
    main()
