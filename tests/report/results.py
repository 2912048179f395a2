"""Results to draw: real runs where they are quick, and enlarged copies where they are not."""

from dataclasses import replace
from functools import cache
from pathlib import Path

import numpy as np
import pandas as pd

from bdsvd_dask import analysis, bdsvd, load
from bdsvd_dask.method.hierarchy.embedding import Spectrum
from bdsvd_dask.method.hierarchy.linkage import Joins
from bdsvd_dask.method.published.tree import Node, build_tree
from bdsvd_dask.method.verified.modules import Modules
from bdsvd_dask.results.record import Overview
from tests.support import planted

TISSUE = Path(__file__).parents[2] / "examples" / "data" / "tissue_189x500.npz"
FORMAT_1 = Path(__file__).parents[1] / "data" / "results" / "v1-verified.npz"
HOSTILE = [
    "</script><script>window.attacked = 1</script>",
    '"><img src="missing.png" onerror="window.attacked = 1">',
    r"$\frac{1}{$",
    "{{ 7 * 7 }} &amp; <!--",
    "=SUM(A1)",
    "基因\u202e\x1b[31m",
    "lone\udc80surrogate",
    "long" * 100,
]


def shuffled_frame():
    """Three blocks of 12, 8 and 5 variables, named by block, and four single ones."""
    X, truth = planted(n=300, sizes=(12, 8, 5), alone=4, loading=0.8)
    names = [f"{'ABCDEFG'[block]}{j}" for j, block in enumerate(truth)]
    frame = pd.DataFrame(X, [f"s{i}" for i in range(len(X))], names)
    return frame.iloc[:, np.random.default_rng(0).permutation(len(names))]


@cache
def example(kind):
    rng = np.random.default_rng(0)
    match kind:
        case "verified" | "published":
            return bdsvd(shuffled_frame(), method=kind)
        case "broad":
            return bdsvd(shuffled_frame(), resolution="broad")
        case "format 1":
            return load(FORMAT_1)
        case "by number":
            return example("verified").recut(n_modules=3)
        case "no module":
            return bdsvd(shuffled_frame(), min_module_size=20)
        case "one block":
            return bdsvd(planted(sizes=(15,))[0])
        case "no structure":
            return bdsvd(rng.normal(size=(200, 30)))
        case "constant":
            return bdsvd(np.ones((20, 5)))
        case "constant, published":
            return bdsvd(np.ones((20, 5)), method="published")
        case "one variable":
            return bdsvd(rng.normal(size=(20, 1)))
        case "hostile":
            X = np.column_stack([planted(sizes=(4, 4), loading=0.9)[0], np.ones(200)])
            names = pd.Index([*HOSTILE, "<b>constant</b>"], dtype=object)
            return bdsvd(pd.DataFrame(X, columns=names))
    raise KeyError(kind)


KINDS = [
    "verified",
    "published",
    "broad",
    "format 1",
    "by number",
    "no module",
    "one block",
    "no structure",
    "constant",
    "constant, published",
    "one variable",
    "hostile",
]


@cache
def tissue():
    """A real result with dozens of modules, and the tables that its tissues give."""
    with np.load(TISSUE) as data:
        frame = pd.DataFrame(data["X"], data["samples"], data["features"])
        groups = pd.Series(data["tissue"], frame.index, name="tissue")
    result, large = bdsvd(frame), groups != "placenta"
    return result, {
        "traits": analysis.trait_associations(analysis.module_scores(result, frame), groups),
        "differential": analysis.differential(result, frame[large], groups[large]),
    }


@cache
def chain(size=100_000):
    """200,000 variables in two modules, whose branches grow by one variable at a time."""
    small, places = example("one block"), np.arange(p := enormous().n_features)
    modules, weights = places // size, np.full(p, size**-0.5)
    levels = np.where(places[1:] % size, 0.99, 0.4) - 0.2 * places[1:] / p
    tree = replace(
        small.hierarchy,
        _joins=Joins.concatenate([Joins(places[:-1], places[1:], levels)]),
        _spectra=[Spectrum(np.array([0.3 * p]), np.full((p, 1), p**-0.5, np.float32), 1, 0.7)],
        _measured=Modules(modules, weights),
        _cross=weights * (1 + 0.5 * (size - 1)),
        _robust=np.ones(p),
    )
    whole = {"labels": np.zeros(p, int), "tree": None, "options": small.options}
    return replace(enormous(), hierarchy=tree, **whole).recut(resolution="auto")


@cache
def enormous(p=200_000, n_modules=12_000):
    """Modules of falling size, each a block and each peeled off by one split of a deep tree."""
    small, rng = example("published"), np.random.default_rng(0)
    sizes = 2 + 15_000 // np.arange(1, n_modules + 1)
    starts, grouped = np.cumsum(sizes) - sizes, sizes.sum()
    labels = np.concatenate([np.repeat(np.arange(n_modules), sizes), np.arange(p - grouped)])
    labels[grouped:] += n_modules
    modules = np.where(labels < n_modules, labels, -1)
    picks = np.arange(1600) * p // 1600
    strength = rng.integers(0, 40, (1600, 1600)) + 120 * (labels[picks] == labels[picks, None])
    nodes, curve = [], (np.array([2, 1]), np.array([0.0, 1.0]))
    for depth, (start, size) in enumerate(zip(starts.tolist(), sizes.tolist(), strict=True)):
        nodes.append(Node(start, p - start, depth, size, *curve))
        nodes.append(Node(start, size, depth + 1, size, *curve))
    places = rng.integers(10**8, size=p)
    return replace(
        small,
        labels=labels,
        modules=modules,
        membership=np.where(modules < 0, np.nan, rng.uniform(0.3, 0.9, p)),
        weights=np.ones(p),
        notes=np.full(p, "", object),
        feature_names=np.array([f"ENSG{j:011}|chr7:{at}" for j, at in enumerate(places)], object),
        variance_explained=rng.uniform(0.2, 0.8, n_modules),
        tree=build_tree(np.arange(p), nodes),
        preprocessing=replace(small.preprocessing, scale=np.ones(p)),
        _overview=Overview(picks, strength.astype(np.uint8)),
    )


def associations(n_modules, columns=(("age", ""), ("site", "north"), ("site", "south"))):
    """Module k correlates with the last column the more, the higher k is."""
    rows = []
    for module in range(n_modules):
        for place, (trait, level) in enumerate(columns, 1):
            r = 0.9 * (module + 1) / n_modules if place == len(columns) else -0.02 * place
            p_value = 10 ** (-10 * abs(r))
            rows.append((module, trait, level, 300, r, p_value, min(1, 2 * p_value)))
    names = ["module", "trait", "level", "n", "correlation", "p_value", "fdr"]
    return pd.DataFrame(rows, columns=names)
