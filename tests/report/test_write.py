"""What the report says and holds, as far as that needs no browser."""

import base64
import io
import re
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
from PIL import Image

from bdsvd_dask import InputError, bdsvd, report, structure
from tests.report.results import associations, example, shuffled_frame, tissue
from tests.support import planted


@pytest.fixture
def html_of(tmp_path):
    def write(result, **tables):
        report.write(result, tmp_path / "page.html", **tables)
        return (tmp_path / "page.html").read_text("utf-8")

    return write


def darkness(html):
    files = [io.BytesIO(base64.b64decode(png)) for png in re.findall(r'base64,([^"]+)', html)]
    return [1 - np.asarray(Image.open(file).convert("L")) / 255 for file in files]


def test_the_maps_show_the_blocks_scattered_and_then_gathered(html_of):
    result = example("verified")
    before, after = darkness(html_of(result))
    for image, labels in ((before, result.labels), (after, np.sort(result.labels))):
        np.testing.assert_array_equal(image > 0.45, labels == labels[:, None])


def test_blocks_lost_among_single_variables_get_a_close_up(html_of):
    html = html_of(bdsvd(planted(300, sizes=(6, 4), alone=90, loading=0.8)[0]))
    assert [image.shape[0] for image in darkness(html)] == [100, 100, 10]


def test_many_modules_get_a_close_up_of_the_largest(html_of):
    result, _ = tissue()
    sizes = result.module_table()["size"]
    assert [len(image) for image in darkness(html_of(result))] == [500, sizes[:15].sum()]


def test_groups_that_do_not_differ_are_said_not_to(html_of):
    result, tables = tissue()
    html = html_of(result, differential=tables["differential"].assign(q_value=0.06))
    assert html.count("No module differs") == 2
    assert "by Welch&#39;s test" in html


def test_the_methods_paragraph_tells_what_was_done(html_of):
    frame = shuffled_frame()
    frame.iloc[:2, 0] = np.nan
    age = pd.DataFrame({"age": np.arange(len(frame))}, frame.index)
    options = {"missing": "mean", "correlation": "spearman", "remove_components": 1}
    html = html_of(bdsvd(frame, covariates=age, tolerance=0.2, check_pairs=False, **options))
    for words in (
        "29 variables in 300 samples",
        "replaced 2 missing values",
        "Spearman",
        "the covariates (age) and then 1 leading principal component",
        "exceeded 0.2",
        "were not compared",
    ):
        assert words in html
    assert "penalty" not in html


def test_the_methods_paragraph_gives_the_numbers_that_applied(html_of):
    result, _ = tissue()
    html = html_of(result)
    assert 10 < int(re.search(r"on (\d+) singular vectors", html)[1]) <= 0.8 * result.n_samples
    assert f"a correlation of at least {result.detectable_correlation:.2f}" in html


def test_the_methods_paragraph_gives_the_tolerance_that_counts_were_held_to(html_of):
    rates = np.exp(planted(400, sizes=(8, 8), alone=30, loading=0.8)[0] / 2)
    result = bdsvd(np.random.default_rng(0).poisson(rates), counts=True)
    html = html_of(result)
    assert html.count("Pearson residuals") == 1
    assert 0.01 <= float(re.search(r"exceeded ([\d.]+)", html)[1]) < 0.05


@pytest.mark.parametrize(("mean", "logged"), [(0.05, False), (500, True)])
def test_the_methods_paragraph_tells_deep_counts_from_shallow_ones(html_of, mean, logged):
    rates = mean * np.exp(planted(1000, sizes=(8, 8), alone=30, loading=0.8)[0] / 2)
    html = html_of(bdsvd(np.random.default_rng(0).poisson(rates), counts=True))
    assert ("and logarithms" in html, "into Pearson residuals" in html) == (logged, not logged)


def test_the_published_method_is_not_said_to_have_verified_anything(html_of):
    result = bdsvd(shuffled_frame(), method="published", standardize=False, support_range=(1, 20))
    html = html_of(result)
    for words in ("penalty “paper”", "but not scaled", "range of 1 to 20"):
        assert words in html
    for words in ("tolerance", "family-wise", "no detected tie"):
        assert words not in html


def test_a_result_from_a_covariance_matrix_says_so(html_of):
    covariance = np.cov(planted(sizes=(9, 4))[0].T)
    html = html_of(structure.detect_from_covariance(covariance, 200))
    assert "Two blocks hold 9 and 4 variables" in html
    assert "covariance or correlation matrix" in html
    assert "covariance or correlation matrix" not in html_of(example("verified"))


def test_traits_without_a_significant_association_are_not_oversold(html_of):
    html = html_of(example("verified"), traits=associations(3).assign(fdr=0.2))
    assert "No module is associated with a trait" in html
    assert "most clearly" not in html


@pytest.mark.parametrize(
    ("tables", "message"),
    [
        ({"traits": pd.DataFrame({"age": [1]})}, "trait_associations"),
        ({"traits": "traits.csv"}, "trait_associations"),
        ({"traits": associations(5)}, "modules '3', '4', and the result has 3"),
        ({"enrichment": associations(3)}, "analysis.enrichment"),
        ({"differential": associations(3)}, "analysis.differential"),
        ({"differential": associations(3).assign(q_value=1)}, "a coherence column"),
    ],
)
def test_a_wrong_table_is_refused_and_the_old_page_kept(tmp_path, tables, message):
    (path := tmp_path / "page.html").write_text("earlier")
    with pytest.raises(InputError, match=message):
        report.write(example("verified"), path, **tables)
    assert [file.read_text() for file in tmp_path.iterdir()] == ["earlier"]


def test_the_command_writes_the_page_without_slow_imports(tmp_path):
    np.save(tmp_path / "x.npy", planted()[0])
    script = (
        "import sys; from bdsvd_dask.cli import main; main(['detect', 'x.npy', '-o', '.', '-q']);"
        "print({'matplotlib', 'scipy.stats', 'sklearn'} & set(sys.modules))"
    )
    run = subprocess.run([sys.executable, "-c", script], cwd=tmp_path, capture_output=True)
    assert run.stdout.strip() == b"set()"
    assert (tmp_path / "report.html").exists()
