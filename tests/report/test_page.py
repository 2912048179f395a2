"""The report, in a real browser."""

import numpy as np
import pandas as pd
import pytest

from bdsvd_dask import analysis
from bdsvd_dask.results.notebook import to_html
from tests.report.results import HOSTILE, KINDS, associations, enormous, example, shuffled_frame


def column(page, section, number):
    return page.locator(f"#{section} tbody td:nth-child({number})").all_text_contents()


def status(page, section):
    return page.inner_text(f"#{section} [role=status]")


def sort_by(page, section, title):
    page.locator(f"#{section} thead").get_by_role("button", name=title).click()


def fits_its_window(page):
    return page.evaluate("document.documentElement.scrollWidth <= innerWidth")


@pytest.mark.parametrize("kind", KINDS)
def test_every_kind_of_result_gets_a_whole_page(visit, kind):
    result = example(kind)
    page = visit(result)
    assert f"{result.n_features} variable" in page.inner_text("h1")
    assert ("No structure" in page.inner_text("h1")) == (result.n_modules == 0)
    assert len(column(page, "modules", 1)) == result.n_modules
    assert page.locator("#warnings li").count() == len(result.warnings)
    assert result.explanation in page.inner_text("header")
    assert f"bdsvd-dask {result.version}" in page.inner_text("#methods")
    assert page.evaluate("[...document.images].every((image) => image.naturalWidth > 1)")
    assert page.evaluate("[...document.links].every((a) => document.querySelector(a.hash))")


def test_the_table_of_modules_agrees_with_the_result_and_sorts(visit):
    result = example("verified")
    page, table = visit(result), result.module_table()
    assert page.inner_text("h1") == "3 modules among 29 variables"
    assert "3 blocks hold 5 to 12 variables each, 25 in all" in page.inner_text("header")
    assert column(page, "modules", 3) == ["12", "8", "5"]
    assert column(page, "modules", 4) == [f"{share:.0%}" for share in table["variance_explained"]]
    hubs = analysis.hubs(result, top=5).groupby("module")["feature"].agg(", ".join)
    assert column(page, "modules", 5) == hubs.tolist()
    sort_by(page, "modules", "Size")
    assert column(page, "modules", 3) == ["12", "8", "5"]
    sort_by(page, "modules", "Size")
    assert column(page, "modules", 3) == ["5", "8", "12"]
    assert page.inner_text("#modules [aria-sort=ascending]") == "Size"


def test_every_variable_is_listed_where_the_result_has_it(visit):
    result = example("verified")
    page, expected = visit(result), result.to_frame().iloc[result.order]
    page.click("#variables .more")
    assert column(page, "variables", 1) == expected["feature"].tolist()
    assert column(page, "variables", 2) == [str(block) for block in expected["block"]]
    assert column(page, "variables", 3) == [
        str(m) if m >= 0 else "none" for m in expected["module"]
    ]
    shown = [float(text or "nan") for text in column(page, "variables", 4)]
    np.testing.assert_allclose(shown, expected["membership"], atol=0.005)


def test_search_takes_part_of_a_name_or_a_list(visit):
    page = visit(example("verified"))
    page.fill("#query", "a1")
    first, *others = column(page, "variables", 1)
    assert (first, sorted(others)) == ("A1", ["A10", "A11"])
    page.fill("#query", "c20, B12 nobody")
    assert column(page, "variables", 1) == ["B12", "C20"]
    assert status(page, "variables") == "2 variables. Not found: nobody."
    page.fill("#query", ".*")
    assert status(page, "variables") == "No variable matches."


def test_the_keyboard_alone_lists_and_copies_a_module(visit):
    result = example("verified")
    page = visit(result)
    page.context.grant_permissions(["clipboard-read", "clipboard-write"])
    for _ in range(20):
        page.keyboard.press("Tab")
        if page.evaluate("document.activeElement.dataset.module") == "1":
            break
    for key in ("Enter", "Tab", "Enter"):
        page.keyboard.press(key)
    page.get_by_text("Copied").wait_for()
    copied = page.evaluate("navigator.clipboard.readText()").splitlines()
    assert sorted(copied) == sorted(result.feature_names[result.modules == 1])


def test_a_square_of_the_heat_map_lists_its_module(visit):
    page = visit(example("verified"))
    page.click("rect[data-module='2']")
    assert sorted(column(page, "variables", 1)) == ["C20", "C21", "C22", "C23", "C24"]


def test_traits_and_gene_sets_appear_with_their_modules(visit):
    result, frame = example("verified"), shuffled_frame()
    traits = pd.DataFrame({"dose": -frame["B12"], "arm": np.where(frame["C20"] > 0, "hi", "lo")})
    found = analysis.trait_associations(analysis.module_scores(result, frame), traits)
    sets = analysis.enrichment(result, {"the Cs": [f"C{j}" for j in range(20, 25)]})
    page = visit(result, traits=found, enrichment=sets)
    assert page.locator("#traits .leaf").all_inner_texts() == ["dose", "hi", "lo"]
    expected = found[found["test"] != "overall"]
    cells = page.locator("#traits td").all_inner_texts()
    shown = [float(cell.rstrip("*").replace("\N{MINUS SIGN}", "-")) for cell in cells]
    np.testing.assert_allclose(shown, expected["correlation"], atol=0.005)
    assert [cell.endswith("*") for cell in cells] == (expected["fdr"] < 0.05).tolist()
    assert "most clearly module 1 with “dose” (correlation -0." in page.inner_text("header")
    assert column(page, "modules", 6)[1].startswith("dose")
    assert column(page, "modules", 6)[2].startswith("arm: hi r = 0.")
    assert column(page, "modules", 7)[2].startswith("the Cs 5 shared")


def test_hostile_names_stay_text_and_fit_a_phone(visit):
    sets = pd.DataFrame(
        {"module": [0, 1], "gene_set": HOSTILE[:2], "overlap": 3, "p_value": 0.0, "fdr": 0.0}
    )
    traits = associations(2, [(HOSTILE[7], ""), (HOSTILE[0], HOSTILE[1])])
    page = visit(example("hostile"), traits=traits, enrichment=sets)
    assert page.evaluate("window.attacked") is None
    assert page.locator("script").count() == page.locator("img").count() == 2
    assert set(column(page, "variables", 1)) >= set(HOSTILE) - {HOSTILE[6]}
    assert page.inner_text("#traits .group") == HOSTILE[0]
    assert "'<b>constant</b>'" in page.inner_text("#warnings")
    assert "\u202e" not in page.inner_text("header")
    page.set_viewport_size({"width": 320, "height": 600})
    assert fits_its_window(page)


#: The page's own choice, the wide font of a bare Linux, and one wider than any that is installed.
FONTS = ["", "font-family: 'DejaVu Sans'", "font-family: monospace; letter-spacing: 0.3em"]


@pytest.mark.parametrize("levels", [10, 30])
def test_print_keeps_the_findings_and_drops_the_controls(visit, levels):
    many = [("site", f"clinic {number}") for number in range(levels)]
    page = visit(example("verified"), traits=associations(3, many))
    page.emulate_media(media="print")
    page.set_viewport_size({"width": 700, "height": 1000})
    assert all(map(page.is_visible, ["#correlations", "#modules table", "#traits", "#methods"]))
    assert not any(map(page.is_visible, ["nav", "#query", "#copy-methods"]))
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
    assert status(page, "modules") == "20 of 12,000 modules."
    assert "40 of 12,000 modules" in page.inner_text("#traits")
    sort_by(page, "modules", "Explained")
    assert result.variance_explained[int(column(page, "modules", 1)[0])] > 0.799
    page.fill("#query", "ensg00000199999")
    assert column(page, "variables", 1) == [result.feature_names[-1]]
    assert column(page, "variables", 2) == [str(result.n_blocks - 1)]


def test_a_notebook_shows_the_summary_with_names_as_text(browser):
    result, page = example("hostile"), browser.new_page()
    page.set_content(to_html(result))
    assert page.locator("tbody td:nth-child(3)").all_inner_texts() == ["4", "4"]
    assert page.locator("tbody td:last-child").first.inner_text() == result.module_table()["hub"][0]
    assert "'<b>constant</b>'" in page.inner_text("div")
    assert page.locator("script, img").count() == 0
