import io
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from matplotlib import pyplot
from matplotlib.figure import Figure
from scipy.cluster.hierarchy import cophenet
from scipy.spatial.distance import squareform

from bdsvd_dask import InputError, analysis, bdsvd, plot
from bdsvd_dask.plot.dendrogram import leaves_of, module_colours, module_places
from bdsvd_dask.results.record import Overview
from tests.report.results import (
    HOSTILE,
    KINDS,
    associations,
    chain,
    enormous,
    example,
    shuffled_frame,
    tissue,
)


@pytest.fixture
def ax():
    return Figure(figsize=(5, 4), dpi=50).subplots()


def drawn(ax):
    """Render the figure, and return the size of its SVG."""
    ax.figure.savefig(file := io.BytesIO(), format="svg")
    return file.tell()


def texts(labels):
    return [label.get_text() for label in labels]


@pytest.mark.parametrize("ordered", [True, False])
def test_blocks_shows_the_correlations_of_the_variables_it_names(ax, ordered):
    frame = shuffled_frame()
    frame.insert(3, "flat", 1.0)
    result = bdsvd(frame)
    assert plot.blocks(result, ax=ax, ordered=ordered) is ax
    names = texts(ax.get_yticklabels())
    expected = frame.columns[result.order] if ordered else frame.columns
    assert names == expected.drop("flat").tolist()
    np.testing.assert_allclose(ax.images[0].get_array(), frame[names].corr().abs(), atol=0.003)
    squares = [(patch.get_x(), patch.get_width()) for patch in ax.patches]
    assert squares == ([(0, 12), (12, 8), (20, 5)] if ordered else [])


def test_blocks_keeps_its_pixels_under_the_outlines_when_the_sample_is_uneven(ax):
    result = example("verified")
    sampled, strength = result._overview
    kept = (result.modules != 0) | (sampled % 3 == 0)
    uneven = replace(result, _overview=Overview(sampled[kept], strength[kept][:, kept]))
    pixels = plot.blocks(uneven, ax=ax).images[0].get_array()
    assert (pixels[0] > 0.4).mean() == pytest.approx(12 / 29, abs=0.05)


def test_blocks_can_show_the_largest_modules_alone(ax):
    plot.blocks(example("verified"), ax=ax, largest=2)
    assert [name[0] for name in texts(ax.get_yticklabels())] == ["A"] * 12 + ["B"] * 8


def test_the_levels_between_neighbouring_leaves_give_the_whole_tree():
    result, _ = tissue()
    variables, levels = leaves_of(result)
    assert sorted(variables) == list(range(500))
    heights = squareform(cophenet(result.hierarchy.to_linkage()))[variables][:, variables]
    levels = np.pad(levels, (0, 499 - len(levels)))
    for leaf in range(499):
        joined = np.minimum.accumulate(levels[leaf:])
        np.testing.assert_allclose(1 - joined, heights[leaf, leaf + 1 :])


def test_neighbouring_modules_differ_in_colour_and_keep_it_at_another_level():
    result, _ = tissue()
    variables = leaves_of(result).variables
    own, coarse = (cut.modules[variables] for cut in (result, result.recut(resolution=0.4)))
    for modules in (own, coarse):
        assert np.diff(module_colours(modules, own)[np.argsort(module_places(modules))]).all()
    first = module_places(own)[0]
    assert module_colours(coarse, own)[coarse[first]] == module_colours(own)[0]


def test_hierarchy_draws_each_join_over_the_colours_of_the_modules(ax):
    result = example("verified")
    assert plot.hierarchy(result, ax=ax) is ax
    tree, row = ax.collections
    drawn_levels = sorted(bracket[1, 1] for bracket in tree.get_segments())
    np.testing.assert_allclose(drawn_levels, np.sort(1 - result.hierarchy.to_linkage()[:24, 2]))
    assert "".join(name[0] for name in texts(ax.get_xticklabels())) == "A" * 12 + "B" * 8 + "C" * 5
    boxes = [path.get_extents() for path in row.get_paths()]
    assert [(box.x0, box.width) for box in boxes] == [(0, 12), (12, 8), (20, 5)]
    assert len(np.unique(row.get_facecolors(), axis=0)) == 3
    assert list(ax.lines[0].get_ydata()) == [0.5, 0.5]


def test_hierarchy_adds_a_row_for_each_resolution(ax):
    plot.hierarchy(tissue()[0].recut(n_modules=5), ax=ax, resolutions=[0.2, 0.7])
    assert texts(ax.get_yticklabels())[-3:] == ["Modules", "at 0.2", "at 0.7"]
    counts = [len(row.get_paths()) for row in ax.collections[1:]]
    assert counts[0] < min(counts[1:])
    assert len(set(counts)) == 3
    assert not ax.lines


def test_hierarchy_pools_a_deep_tree_of_200_000_variables(ax):
    assert drawn(plot.hierarchy(chain(), ax=ax)) < 500_000
    assert ax.get_xlim() == (0, 200_000)


def test_hbic_draws_the_nodes_curve_and_marks_the_split(ax):
    result = example("published")
    curve, lowest = plot.hbic(result, 2, ax=ax).lines
    np.testing.assert_array_equal(curve.get_xydata(), result.tree.curve(2).reset_index())
    assert lowest.get_xdata() == [8]
    assert ax.get_title() == "Node 2: 17 variables, split into 8 and 9"


def test_tree_hangs_each_block_from_its_split(ax):
    plot.tree(example("published"), ax=ax)
    boxes = [path.get_extents() for path in ax.collections[0].get_paths()]
    assert [(box.x0, box.width, box.y0) for box in boxes[:3]] == [
        (0, 12, 1),
        (12, 8, 2),
        (20, 5, 3),
    ]
    assert ax.patches[0].get_data().values[:25].tolist() == [1] * 12 + [2] * 8 + [3] * 5


def test_sizes_ranks_blocks_and_modules(ax):
    blocks, modules = plot.sizes(example("verified"), ax=ax).lines
    assert blocks.get_ydata().tolist() == [12, 8, 5, 1, 1, 1, 1]
    assert modules.get_xydata().tolist() == [[1, 12], [2, 8], [3, 5]]


def test_traits_maps_each_level_and_stars_the_significant(ax):
    result, frame = example("verified"), shuffled_frame()
    traits = pd.DataFrame({"dose": frame["B12"], "arm": np.where(frame["C20"] > 0, "hi", "lo")})
    found = analysis.trait_associations(analysis.module_scores(result, frame), traits)
    plot.traits(found, ax=ax)
    expected = found[found["test"] != "overall"]
    assert texts(ax.get_xticklabels()) == ["dose", "arm: hi", "arm: lo"]
    np.testing.assert_allclose(ax.images[0].get_array().ravel(), expected["correlation"])
    assert [text.endswith("*") for text in texts(ax.texts)] == (expected["fdr"] < 0.05).tolist()


@pytest.mark.parametrize("labels", [{2: "fur", 9: "absent"}, pd.Series([np.nan, "", "fur"])])
def test_traits_names_the_rows_that_have_a_label(ax, labels):
    plot.traits(associations(3), labels=labels, ax=ax)
    assert texts(ax.get_yticklabels()) == ["0", "1", "fur  2"]


def test_traits_keeps_the_most_associated_of_many_modules_and_says_so(ax):
    plot.traits(associations(5000), ax=ax)
    assert texts(ax.get_yticklabels()) == [str(module) for module in range(4999, 4959, -1)]
    assert "40 most associated of 5,000" in ax.get_ylabel()


def test_one_strong_trait_leaves_room_in_the_map_for_the_others(ax):
    table = associations(200)
    table.loc[(table["module"] == 7) & (table["trait"] == "age"), ["p_value", "fdr"]] = 0.01
    assert "7" in texts(plot.traits(table, ax=ax).get_yticklabels())


def test_traits_without_rows_says_so(ax):
    assert texts(plot.traits(associations(0), ax=ax).texts) == ["No associations"]


@pytest.mark.filterwarnings("ignore:Glyph")
@pytest.mark.parametrize("kind", KINDS)
def test_dull_and_odd_results_draw_something(kind):
    result = example(kind)
    pictures = [plot.blocks, plot.sizes] + [plot.tree] * (result.tree is not None)
    pictures += [plot.hierarchy] * (result.hierarchy is not None)
    figure = Figure(dpi=40)
    for picture, ax in zip(pictures, figure.subplots(len(pictures)), strict=True):
        assert picture(result, ax=ax).has_data() or ax.texts
    figure.savefig(io.BytesIO())


def test_names_are_not_read_as_mathtext(ax):
    plot.traits(associations(2, [(HOSTILE[2], "")]), ax=ax)
    assert drawn(ax)  # as mathtext this name is a syntax error
    assert texts(ax.get_xticklabels()) == [HOSTILE[2]]


@pytest.mark.parametrize("picture", [plot.blocks, plot.sizes, plot.tree])
def test_200_000_variables_and_a_tree_12_000_deep_pool_into_a_small_picture(ax, picture):
    assert drawn(picture(enormous(), ax=ax)) < 500_000
    assert max(ax.get_ylim()) > 12_000


def test_a_new_figure_is_made_only_without_axes(ax):
    pyplot.switch_backend("agg")
    before = set(pyplot.get_fignums())
    plot.sizes(example("verified"), ax=ax)
    figure = plot.sizes(example("verified")).figure
    assert set(pyplot.get_fignums()) - before == {figure.number}
    pyplot.close(figure)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: plot.hbic(example("verified")), 'method="published"'),
        (lambda: plot.tree(example("verified")), 'method="published"'),
        (lambda: plot.hierarchy(example("published")), "no module tree, since the published"),
        (lambda: plot.hierarchy(example("verified"), resolutions=[2]), "resolution"),
        (lambda: plot.blocks(example("verified"), largest=0), "largest is 0"),
        (lambda: plot.hbic(example("published"), 99), "node is 99, and the tree has"),
        (lambda: plot.hbic(example("published"), -1), "node is -1"),
        (lambda: plot.traits(example("verified")), "trait_associations"),
        (lambda: plot.traits(pd.concat([associations(2)] * 2)), "twice"),
    ],
)
def test_what_cannot_be_drawn_is_explained(call, message):
    with pytest.raises(InputError, match=message):
        call()
