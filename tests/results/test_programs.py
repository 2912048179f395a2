"""Programs: what is found, what is not, and what a saved result keeps of them."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from bdsvd_dask import InputError, analysis, bdsvd, consensus, load, read
from bdsvd_dask.results.text import number_of_programs

DATA = Path(__file__).parents[1] / "data"
#: Each shares a third of its 60 genes with the next.
PLANTED = [set(range(start, start + 60)) for start in (0, 40, 80, 120)]


def study(seed=0, n=300, p=500, strengths=(1.3, 1.1, 0.9, 0.7)):
    """Return a table with the planted programs, and their activities."""
    rng = np.random.default_rng(seed)
    X, activity = rng.normal(size=(n, p)), rng.normal(size=(n, 4))
    for genes, own, strength in zip(PLANTED, activity.T, strengths, strict=True):
        X[:, sorted(genes)] += strength * own[:, None]
    return pd.DataFrame(X).rename(index="s{}".format, columns="g{}".format), activity


def members(programs):
    groups = programs.to_frame().groupby("program")["feature"]
    return [{int(name[1:]) for name in names} for _, names in groups]


@pytest.fixture(scope="module")
def fitted():
    X, activity = study()
    return bdsvd(X), X, activity


def test_programs_that_share_genes_are_found_in_order_of_strength(fitted):
    programs = fitted[0].programs()
    for found, planted in zip(members(programs), PLANTED, strict=True):
        assert len(found & planted) / len(found | planted) > 0.9
    assert programs.loadings.shape == (500, 4)
    assert programs.loadings[:40, [0]].mean() == pytest.approx(1.3 / np.hypot(1.3, 1), abs=0.05)
    assert not any(programs.notes)


def test_programs_are_found_in_few_samples_of_many_genes():
    assert bdsvd(study(n=80, p=1500, strengths=(1, 1, 1, 1))[0]).programs().n_programs == 4


def test_members_that_go_against_a_program_are_negative_and_in_no_gene_set(fitted, tmp_path):
    X = fitted[1].copy()
    X.iloc[:, :10] *= -1
    programs = bdsvd(X).programs()
    assert programs.table().loc[0, ["size", "against"]].tolist() == [50, 10]
    analysis.write_gmt(programs, tmp_path / "programs.gmt")
    assert set(analysis.read_gmt(tmp_path / "programs.gmt")["program0"]) == set(X.columns[10:60])


def test_seed_and_column_order_change_nothing(fitted):
    result, X, _ = fitted
    order = np.random.default_rng(1).permutation(X.shape[1])
    again = bdsvd(X.iloc[:, order], random_state=7).programs().loadings.toarray()
    np.testing.assert_allclose(again, result.programs().loadings.toarray()[order], atol=1e-3)


@pytest.mark.parametrize("shape", [(60, 600), (1500, 150)])
@pytest.mark.parametrize("kind", ["normal", "lognormal", "counts", "uneven"])
def test_noise_has_none(kind, shape):
    rng = np.random.default_rng(2)
    rates = np.outer(rng.lognormal(0, 0.4, shape[0]), rng.lognormal(-2, 1, shape[1]))
    X = {
        "normal": rng.normal(size=shape),
        "lognormal": rng.lognormal(size=shape),
        "counts": rng.poisson(rates),
        "uneven": rng.normal(size=shape) / np.sqrt(rng.chisquare(6, (shape[0], 1))),
    }[kind]
    result = bdsvd(X, counts=kind == "counts")
    assert result.programs().to_frame().empty
    assert result.programs().table().empty
    assert analysis.program_scores(result, X).shape == (shape[0], 0)


def test_a_program_of_one_wild_sample_names_it_also_when_saved(tmp_path):
    X, _ = study()
    X.iloc[17, 300:400] += 15
    bdsvd(X).save(tmp_path / "result.npz")
    for count in (None, 6):
        table = load(tmp_path / "result.npz").programs(count).table()
        (top,) = table.loc[table["note"] == "rests on one sample, s17", "top"]
        assert top.startswith("g3")


def test_the_sample_that_a_program_rests_on_is_a_suspect():
    X, _ = study()
    X.iloc[17, 300:380] += 15  # in too few genes for an outlier
    suspects = bdsvd(X).suspect_samples
    assert suspects.query("reason == 'carries a program'")["sample"].tolist() == ["s17"]


def test_a_number_of_programs_that_a_setting_decided_is_no_finding(fitted):
    assert "a setting" not in fitted[0].summary()
    assert "a setting (as asked for)" in number_of_programs(fitted[0].programs(2))
    expression = bdsvd(read(DATA.parents[1] / "examples/data/ecoli.npz", top_variable=1500))
    assert expression.programs().n_programs == expression.n_samples // 10
    words = " ".join(expression.summary().split())
    assert "a setting (at most one for every ten samples)" in words
    assert words.index("programs:") < words.index("modules with") < words.index("block")


def test_a_saved_result_gives_the_same_programs_and_other_numbers(fitted, tmp_path):
    fitted[0].save(tmp_path / "result.npz")
    saved = load(tmp_path / "result.npz")
    pd.testing.assert_frame_equal(saved.programs().to_frame(), fitted[0].programs().to_frame())
    assert saved.programs(n_programs=2).n_programs == 2
    with pytest.raises(InputError, match=r"at most, not 400\. Ask for \d+ or fewer") as error:
        saved.programs(400)
    most = int(str(error.value).split()[-3])
    assert saved.programs(most).n_programs == most
    with pytest.raises(InputError, match="n_programs"):
        saved.programs(0)


@pytest.mark.parametrize("options", [{"method": "published"}, {"resolution": "broad"}])
def test_a_result_without_vectors_says_to_run_again(fitted, options):
    with pytest.raises(InputError, match=r"no programs, since .* Run again"):
        bdsvd(fitted[1].iloc[:, :12], **options).programs()


def test_results_of_earlier_releases():
    files = [*DATA.glob("release-0.[23].0/**/*.npz")]
    results = [load(path) for path in files if "document" in np.load(path)]
    with_tree = [result for result in results if result.hierarchy]
    assert max(result.programs().n_programs for result in with_tree) > 1
    with pytest.raises(InputError, match="Run again on the data"):
        next(result for result in results if result.version == "0.2.0").programs()


def test_scores_of_new_samples_follow_the_activities_and_can_be_tested(fitted):
    X, activity = study(seed=5)
    scores = analysis.program_scores(fitted[0], X.iloc[:, ::-1])
    assert np.diag(np.corrcoef(scores.T, activity.T)[:4, 4:]).min() > 0.85
    tests = analysis.trait_associations(scores, pd.DataFrame({"dose": activity[:, 2]}, X.index))
    assert tests.loc[tests["p_value"].idxmin(), "program"] == 2
    assert analysis.program_scores(fitted[0], X, n_programs=3).shape == (300, 3)


def test_enrichment(fitted):
    sets = {f"set{k}": [f"g{gene}" for gene in genes] for k, genes in enumerate(PLANTED)}
    best = analysis.enrichment(fitted[0].programs(), sets).groupby("program")["gene_set"].first()
    assert best.tolist() == list(sets)


def test_a_consensus_shows_which_cohort_lacks_a_program():
    cohorts = {"all": study()[0], "three": study(seed=1, strengths=(1.3, 1.1, 0.9, 0))[0]}
    table = consensus(cohorts).programs().table()
    assert len(table) == 4
    assert table["coherence_all"].min() > 0.25
    assert table["coherence_three"][:3].min() > 0.25
    assert table["coherence_three"][3] < 0.1
