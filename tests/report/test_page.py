"""The report, in a real browser."""

import re
import shlex
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

from bdsvd_dask import analysis, consensus, load
from bdsvd_dask.cli import main
from bdsvd_dask.results.notebook import to_html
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


def column(page, section, title):
    number = page.locator(f"#{section} thead th").all_text_contents().index(title) + 1
    return page.locator(f"#{section} tbody td:nth-child({number})").all_text_contents()


def under(page, heading, selector):
    """Return texts from the part of the panel that has this heading."""
    return page.locator(f"#panel h3:has-text('{heading}') + * {selector}").all_text_contents()


def numbers(texts):
    return [float(text.rstrip("*").replace("\N{MINUS SIGN}", "-") or "nan") for text in texts]


def title(page):
    return page.text_content("#panel h2")


def status(page, section):
    return page.inner_text(f"#{section} .below [role=status]")


def sort_by(page, section, title):
    page.locator(f"#{section} thead").get_by_role("button", name=title).click()


def fits_its_window(page):
    return page.evaluate(
        """[document.documentElement, document.querySelector("#panel .content")]
        .every((node) => node.scrollWidth <= node.clientWidth)"""
    )


def hubs_first(result, module):
    return result.feature_names[result.order[result.modules[result.order] == module]].tolist()


@pytest.mark.parametrize("kind", KINDS)
def test_every_kind_of_result_gets_a_whole_page(visit, kind):
    result = example(kind)
    page, linked = visit(result), result.n_blocks < result.n_features
    assert f"{result.n_features} variable" in page.inner_text("h1")
    assert ("No structure" in page.inner_text("h1")) != linked
    assert page.locator("#modules tbody tr").count() == result.n_modules
    assert page.is_visible("#tree svg") == (linked and result.hierarchy is not None)
    assert ("average linkage" in page.inner_text("#methods")) == page.is_visible("#tree svg")
    assert ("estimate" in page.inner_text("header")) == (kind == "by number")
    assert page.locator("#warnings li").count() == len(result.warnings)
    assert result.explanation in page.inner_text("header")
    assert f"bdsvd-dask {result.version}" in page.inner_text("#methods")
    assert page.evaluate("[...document.images].every((image) => image.naturalWidth > 1)")
    assert page.evaluate("[...document.links].every((a) => document.querySelector(a.hash))")
    page.fill("#query", name := result.feature_names[-1][:20])
    assert title(page).startswith(name)
    assert not re.search("undefined|NaN|null|false", page.inner_text("#panel"))


def test_the_table_of_modules_agrees_with_the_result_and_sorts(visit):
    result = example("verified")
    page, table = visit(result), result.module_table()
    assert page.inner_text("h1") == "3 programs and 3 modules among 29 variables"
    assert "3 blocks hold 5 to 12 variables each, 25 in all" in page.inner_text("header")
    assert column(page, "modules", "Size") == ["12", "8", "5"]
    assert column(page, "modules", "Explained") == [f"{x:.0%}" for x in table["variance_explained"]]
    hubs = analysis.hubs(result, top=5).groupby("module")["feature"].agg(", ".join)
    assert column(page, "modules", "Hubs") == hubs.tolist()
    sort_by(page, "modules", "Size")
    assert column(page, "modules", "Size") == ["12", "8", "5"]
    sort_by(page, "modules", "Size")
    assert column(page, "modules", "Size") == ["5", "8", "12"]
    assert page.inner_text("#modules [aria-sort=ascending]") == "Size"


def test_a_pasted_list_shows_each_variable_where_the_result_has_it(visit):
    result, _ = tissue()
    page, expected = visit(result), result.to_frame().set_index("feature")[:100]
    page.fill("#query", " ".join([*expected.index.str.lower(), "nobody"]))
    assert "Not found: nobody." in page.inner_text("#panel")
    page.click("#panel .scroll + .below .more")
    expected = expected.loc[column(page, "panel", "Variable")]
    assert (title(page), len(expected)) == ("100 variables", 100)
    modules = expected["module"].astype(str).replace("-1", "none")
    assert column(page, "panel", "Module") == modules.tolist()
    shown = numbers(column(page, "panel", "Membership"))
    np.testing.assert_allclose(shown, expected["membership"], atol=0.005)
    commonest = np.bincount(expected["module"] + 1)[1:].argmax()
    assert under(page, "Their modules", ".link")[0] == str(commonest)


def test_search_takes_part_of_a_name_and_back_undoes_it_at_once(visit):
    page = visit(example("verified"))
    page.type("#query", "a1")
    assert (title(page), sorted(under(page, "Other", ".name"))) == ("A1", ["A10", "A11"])
    page.fill("#query", "c2")
    assert title(page) == "5 variables"
    page.fill("#query", ".*")
    assert title(page) == "No variable matches"
    page.click("#back")
    assert (title(page), page.input_value("#query")) == ("Module 0", "")


def test_a_variable_shows_its_module_at_each_level_and_its_other_memberships(visit):
    result, _ = tissue()
    table = result.memberships()
    name = table["feature"].mode()[0]
    page, rows = visit(result), table[table["feature"] == name]
    page.fill("#query", name)
    further = under(page, "also belongs", ".link")
    assert further
    assert under(page, "Its module", ".link") + further == rows["module"].astype(str).tolist()
    levels = numbers(column(page, "panel", "Level"))
    assert len(levels) == 9
    place = list(result.feature_names).index(name)
    modules = [result.recut(resolution=level).modules[place] for level in levels]
    assert column(page, "panel", "Module") == [str(m) if m >= 0 else "none" for m in modules]


def test_another_level_is_what_the_command_on_the_page_gives(visit, tmp_path, monkeypatch):
    result, tables = tissue()
    page, hub = visit(result, **tables), result.order[0]
    page.fill("#level", "2")
    monkeypatch.chdir(tmp_path)
    result.save("result.npz")
    assert main([*shlex.split(page.text_content("#panel pre"))[1:], "--no-report"]) == 0
    cut = load("resolution-0.3")
    assert f"{cut.n_modules} modules with {(cut.modules >= 0).sum()}" in page.inner_text("#tree")
    assert numbers(column(page, "modules", "Size")) == cut.module_table()["size"][:15].tolist()
    module = cut.modules[hub]
    assert title(page) == f"Module {module} at resolution 0.3"
    assert under(page, "estimated membership", ".name") == hubs_first(cut, module)[:24]
    held = np.bincount(result.modules[cut.modules == module] + 1)[1:]
    largest_first = np.argsort(-held, kind="stable")[: np.count_nonzero(held)]
    assert numbers(under(page, "Overlap", ".link")) == largest_first[:6].tolist()
    page.click("#own-level")
    assert title(page) == "Module 0"


def test_a_recut_result_opens_at_its_own_level_and_says_that_it_estimates(visit):
    page = visit(tissue()[0].recut(resolution=0.35))
    assert page.inner_text("#level-shown b") == "This result, resolution 0.35"
    assert page.locator("#tree .row .tick").all_text_contents()[2:5] == ["0.3", "0.35", "0.4"]
    for part in ("header", "#panel", "#methods"):
        assert "estimate" in page.inner_text(part)


def test_the_tree_opens_what_is_under_the_pointer_and_zooms_to_names(visit):
    result, _ = tissue()
    page = visit(result)
    number = page.locator("#tree .number", has_text=re.compile("^2$"))
    number.hover()
    assert hubs_first(result, 2)[0] in page.inner_text("#tree .tip")
    number.click()
    assert title(page) == "Module 2"
    page.click("#locate")
    assert set(page.locator("#tree .leaves text").all_text_contents()) > {
        name for name in hubs_first(result, 2) if len(name) <= 10
    }
    page.click("[data-move=all]")
    assert not page.locator("#tree .leaves").count()
    box = page.locator("#tree svg").bounding_box()
    page.mouse.move(box["x"] + 200, box["y"] + 50)
    page.mouse.down()
    page.mouse.move(box["x"] + 200 + (box["width"] - 45) / 10, box["y"] + 50)
    page.mouse.up()
    assert 49 <= page.locator("#tree .leaves text").count() <= 52


def test_the_keyboard_alone_walks_the_tree_and_copies_a_module(visit):
    result = example("verified")
    page = visit(result)
    page.context.grant_permissions(["clipboard-read", "clipboard-write"])

    def tab_to(selector):
        for _ in range(40):
            page.keyboard.press("Tab")
            if page.evaluate("(selector) => document.activeElement.matches(selector)", selector):
                return
        pytest.fail(f"Tab never reaches {selector}")

    tab_to("#tree svg")
    for key in ("ArrowRight", "ArrowRight", "ArrowUp"):
        page.keyboard.press(key)
    assert title(page) == "Module 2 at resolution 0.4"
    page.keyboard.press("ArrowDown")
    tab_to("[data-module='1']")
    for key in ("Enter", "Tab", "Enter"):
        page.keyboard.press(key)
    page.get_by_text("Copied").wait_for()
    assert page.evaluate("navigator.clipboard.readText()").splitlines() == hubs_first(result, 1)
    page.keyboard.press("Escape")
    assert page.evaluate("document.activeElement.dataset.module") == "1"
    page.keyboard.type("/B12")
    assert title(page) == "B12"


def test_a_square_of_the_heat_map_opens_its_module(visit):
    page = visit(example("verified"))
    page.click("rect[data-module='2']")
    assert sorted(under(page, "Variables", ".name")) == ["C20", "C21", "C22", "C23", "C24"]


def test_traits_and_gene_sets_appear_with_their_modules(visit):
    result, frame = example("verified"), shuffled_frame()
    traits = pd.DataFrame({"dose": -frame["B12"], "arm": np.where(frame["C20"] > 0, "hi", "lo")})
    found = analysis.trait_associations(analysis.module_scores(result, frame), traits)
    sets = analysis.enrichment(result, {"the Cs": [f"C{j}" for j in range(20, 25)]})
    page = visit(result, traits=found, enrichment=sets)
    assert page.locator("#traits .leaf").all_inner_texts() == ["dose", "hi", "lo"]
    expected = found[found["test"] != "overall"]
    cells = page.locator("#traits td").all_inner_texts()
    np.testing.assert_allclose(numbers(cells), expected["correlation"], atol=0.005)
    assert [cell.endswith("*") for cell in cells] == (expected["fdr"] < 0.05).tolist()
    assert "most clearly module 1 with “dose” (correlation -0." in page.inner_text("header")
    assert column(page, "modules", "Closest trait")[1].startswith("dose")
    assert column(page, "modules", "Closest trait")[2].startswith("arm: hi r = 0.")
    assert column(page, "modules", "Closest gene set")[2].startswith("the Cs 5 shared")
    page.fill("#query", "the cs")
    page.click("#panel .link")
    assert title(page) == "Module 2"
    assert under(page, "Traits", "bdi") == ["arm: hi", "arm: lo"]
    assert under(page, "Gene sets", "bdi") == ["the Cs"]


def test_modules_that_differ_between_groups_come_with_their_coherences(visit):
    result, tables = tissue()
    page, table = visit(result, **tables), tables["differential"]
    differing = table[table["q_value"] < 0.05].sort_values("p_value")
    sentence = f"{len(differing)} modules differ in coherence between the “tissue” groups."
    assert sentence in page.inner_text("header")
    assert numbers(column(page, "differential", "Module")) == differing["module"][:10].tolist()
    first = differing.iloc[0].filter(like="coherence_").sort_values(ascending=False)
    groups = first.index.str.removeprefix("coherence_").tolist()
    assert column(page, "differential", "Lowest")[0].startswith(groups[-1])
    dots = page.locator("#differential .dots").first.locator("i")
    places = dots.evaluate_all("(dots) => dots.map((dot) => parseFloat(dot.style.left) / 100)")
    np.testing.assert_allclose(sorted(places)[::-1], first.clip(0), atol=0.005)
    page.click("#differential .link")
    assert page.locator(".coherences bdi").all_text_contents() == groups


def test_a_consensus_shows_each_module_in_each_cohort(visit):
    frame, noise = shuffled_frame(), np.random.default_rng(1).normal(size=(100, 29))
    result = consensus({"clean": frame[:200], HOSTILE[0]: frame[200:] + 0.7 * noise})
    page, table = visit(result), result.module_table()
    assert page.inner_text("h1") == "3 programs and 3 consensus modules among 29 variables"
    for heading, name in (("Highest", "clean"), ("Lowest", HOSTILE[0])):
        expected = [f"{name} {value:.2f}" for value in table[f"coherence_{name}"]]
        assert column(page, "cohorts", heading) == expected
    assert under(page, "each cohort", "bdi") == list(result.cohorts)
    methods = page.inner_text("#methods")
    assert "The cohort “clean” had 200 samples" in methods
    assert "without the samples' values" not in methods


def test_suspect_samples_are_listed_by_reason(visit):
    result, _ = tissue()
    page, suspects = visit(result), result.suspect_samples
    assert len(suspects) > 10
    for reason, rows in suspects.groupby("reason"):
        part = page.locator("#suspects details", has_text=f"{reason} (")
        assert part.locator("bdi").all_text_contents() == rows["sample"].tolist()
        assert part.locator("table").is_visible() == (len(rows) <= 10)


def test_hostile_names_stay_text_and_fit_a_phone(visit):
    sets = pd.DataFrame(
        {"module": [0, 1], "gene_set": HOSTILE[:2], "overlap": 3, "p_value": 0.0, "fdr": 0.0}
    )
    traits = associations(2, [(HOSTILE[7], ""), (HOSTILE[0], HOSTILE[1])])
    groups = {f"coherence_{HOSTILE[k]}": [k / 10, np.nan] for k in (0, 1, 7)}
    groups = pd.DataFrame({"module": [0, 1], "p_value": 0, "q_value": [0, np.nan]} | groups)
    result = replace(example("hostile"), _suspects=((HOSTILE[0], "outlier", HOSTILE[7]),))
    page = visit(result, traits=traits, enrichment=sets, differential=groups)
    page.set_viewport_size({"width": 320, "height": 600})
    assert not page.is_visible("#panel h2")
    shown = set()
    for module in (0, 1):
        page.click(f"#modules [data-module='{module}']")
        shown.update(under(page, "Variables", ".name"))
        assert page.is_visible("#panel h2")
        assert fits_its_window(page)
        page.click("#close")
    assert shown >= set(HOSTILE) - {HOSTILE[6]}
    page.fill("#query", HOSTILE[7])
    assert title(page) == HOSTILE[7]
    assert fits_its_window(page)
    assert page.evaluate("window.attacked") is None
    assert page.locator("script").count() == page.locator("img").count() == 2
    assert page.inner_text("#traits .group") == page.inner_text("#suspects bdi") == HOSTILE[0]
    assert "'<b>constant</b>'" in page.inner_text("#warnings")
    assert "\u202e" not in "".join(page.locator(".lead, .help").all_inner_texts())


#: The page's own choice, the wide font of a bare Linux, and one wider than any that is installed.
FONTS = ["", "font-family: 'DejaVu Sans'", "font-family: monospace; letter-spacing: 0.3em"]


@pytest.mark.parametrize("levels", [10, 16, 30])
def test_print_keeps_the_findings_and_drops_the_controls(visit, levels):
    many = [("site", f"clinic {number}") for number in range(levels)]
    result, tables = tissue()
    page = visit(result, **tables | {"traits": associations(3, many)})
    page.emulate_media(media="print")
    page.set_viewport_size({"width": 700, "height": 1000})
    kept = ["#tree svg", "#correlations", "#modules table", "#traits", "#differential", "#methods"]
    assert all(map(page.is_visible, kept))
    assert not any(map(page.is_visible, ["nav", "#query", "#level", "#methods button"]))
    for font in FONTS:
        page.evaluate("(font) => (document.body.style = font)", font)
        assert fits_its_window(page), font


def test_without_scripts_the_page_says_what_is_missing(visit):
    page = visit(example("verified"), scripts=False)
    assert "need JavaScript" in page.inner_text("#unscripted")
    assert page.is_visible("#correlations")
    assert not page.is_visible("#query")


def test_200_000_variables_make_a_small_page_with_all_of_them(visit, tmp_path):
    result = enormous()
    page = visit(result, traits=associations(result.n_modules))
    assert (tmp_path / "report.html").stat().st_size < 5e6
    assert page.locator("*").count() < 3000
    assert status(page, "modules") == "15 of 12,000 modules."
    assert "40 of 12,000 modules" in page.inner_text("#traits")
    sort_by(page, "modules", "Explained")
    assert result.variance_explained[int(column(page, "modules", "Module")[0])] > 0.799
    page.fill("#query", "ensg00000199999")
    assert title(page) == result.feature_names[-1]
    assert f"In block {result.n_blocks - 1}, alone" in page.inner_text("#panel")


def test_a_deep_tree_of_200_000_variables_can_be_followed_to_one_leaf(visit, tmp_path):
    page = visit(chain())
    assert (tmp_path / "report.html").stat().st_size < 7e6
    assert page.locator("*").count() < 3000
    page.fill("#query", "ensg00000000999")
    assert column(page, "panel", "Size") == ["200,000", "100,000", "100,000"]
    page.click("#locate")
    assert chain().feature_names[999].endswith(page.text_content("#tree .marked")[1:])


def test_a_notebook_shows_the_summary_with_names_as_text(browser):
    result, page = example("hostile"), browser.new_page()
    page.set_content(to_html(result))
    assert page.locator("tbody td:nth-child(3)").all_inner_texts() == ["4", "4"]
    assert page.locator("tbody td:last-child").first.inner_text() == result.module_table()["hub"][0]
    assert "'<b>constant</b>'" in page.inner_text("div")
    assert page.locator("script, img").count() == 0
