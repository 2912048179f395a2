"""Tests in which the donor is the unit: against statsmodels, and under nulls with donor effects."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from scipy import sparse
from statsmodels.stats.anova import AnovaRM

from bdsvd_dask import InputError, analysis, bdsvd
from bdsvd_dask.analysis import differential, pseudobulk, stability, trait_associations
from tests.support import planted

pytestmark = pytest.mark.filterwarnings("error")


def cells(n_donors, typical, k, seed=0):
    """Scores with donor effects, and responses that differ between donors and average 0."""
    rng = np.random.default_rng(seed)
    donor = np.arange(n_donors).repeat(4 + rng.lognormal(np.log(typical), 1, n_donors).astype(int))
    n = len(donor)
    treated = rng.random(n) < rng.uniform(0.2, 0.8, n_donors)[donor]
    treated[first := np.unique(donor, return_index=True)[1]], treated[first + 1] = True, False
    kind = rng.choice(3, n, p=[0.7, 0.25, 0.05])
    scores = rng.normal(size=(n, k)) + 0.6 * rng.normal(size=(n_donors, k))[donor]
    for within in (treated.astype(int), kind):
        scores += 0.4 * rng.normal(size=(n_donors, 3, k))[donor, within]
    traits = {
        "who": [f"D{number}" for number in donor],
        "age": rng.normal(size=n_donors)[donor],
        "site": np.array([*"abc"])[donor % 3],
        "treated": treated,
        "kind": np.array([*"xyz"])[kind],
    }
    return pd.DataFrame(scores), pd.DataFrame(traits)


def test_a_trait_of_the_donor_is_least_squares_on_the_donors_means():
    scores, traits = cells(15, 20, 3)
    weight = traits.groupby("who")["age"].transform(lambda age: np.cos(9 * age)).rename("weight")
    table = trait_associations(
        scores, traits[["who", "age", "site"]], donors="who", covariates=weight
    )
    assert (set(table["n"]), set(table["compared"])) == ({15}, {"between donors"})
    donors = traits.join(weight).groupby("who").first()
    for module, score in scores.groupby(traits["who"]).mean().items():
        fits = {
            terms: sm.OLS.from_formula(f"y ~ weight {terms}", donors.assign(y=score)).fit()
            for terms in ("", "+ age", "+ site")
        }
        expected = fits["+ age"].pvalues["age"], fits["+ site"].compare_f_test(fits[""])[1]
        assert_allclose(table.query(f"module == {module} and test != 'level'")["p_value"], expected)


def test_a_trait_within_donors_is_repeated_measures_anova_of_the_means():
    scores, traits = cells(8, 30, 2)
    scores[0] += 2 * traits["treated"]
    table = trait_associations(scores, traits[["treated"]], donors=traits["who"])
    assert (set(table["n"]), set(table["compared"])) == ({8}, {"within donors"})
    for module, score in scores.items():
        model = AnovaRM(traits.assign(y=score), "y", "who", ["treated"], aggregate_func="mean")
        assert_allclose(table["p_value"][module], model.fit().anova_table["Pr > F"].iloc[0])
    assert table["correlation"][0] > 0.9


@pytest.mark.parametrize(("n_donors", "typical", "draws"), [(6, 30, 4), (40, 10, 2), (500, 2, 1)])
@pytest.mark.parametrize("correlation", ["pearson", "spearman"])
def test_under_the_null_one_p_value_in_twenty_is_small(n_donors, typical, draws, correlation):
    tables = []
    for seed in range(draws):
        scores, traits = cells(n_donors, typical, 1600 // draws, seed)
        tables.append(trait_associations(scores, traits, donors="who", correlation=correlation))
    small = pd.concat(tables).eval("small = p_value < 0.05").groupby(["trait", "test"])["small"]
    assert small.ngroups == 6
    assert small.mean().between(0.025, 0.07).all()


@pytest.mark.parametrize("controls", [9, 40])
@pytest.mark.parametrize("kind", [bool, str])
def test_a_small_group_with_few_cells_is_not_called_different(controls, kind):
    rng, cases = np.random.default_rng(0), controls // 3
    donor = np.arange(cases + controls).repeat([8] * cases + [80] * controls)
    scores = rng.normal(size=(len(donor), 1000)) + 0.2 * rng.normal(size=(99, 1000))[donor]
    table = trait_associations(scores, (donor < cases).astype(kind), donors=donor)
    assert 0.02 < np.mean(table["p_value"] < 0.05) < 0.07


def test_a_covariate_of_the_cells_explains_a_difference_in_their_mix():
    scores, traits = cells(6, 200, 1)
    rng, is_case = np.random.default_rng(1), traits["who"].isin(["D0", "D2", "D4"])
    is_large = rng.random(len(traits)) < np.where(is_case, 0.7, 0.3)
    size = pd.DataFrame({"size": np.where(is_large, "large", "small")})
    expected = trait_associations(scores, is_case, donors=traits["who"])["correlation"][0]
    scores[0] -= 30 * np.sign(expected) * is_large
    tested = pd.DataFrame({"case": is_case, "large": is_large})
    plain = trait_associations(scores, tested, donors=traits["who"])
    with pytest.warns(UserWarning, match="alike after the covariates, to test 1 trait: 'large'"):
        held = trait_associations(scores, tested, donors=traits["who"], covariates=size)
    assert plain["correlation"][0] * expected < -0.5
    assert held["correlation"][0] == pytest.approx(expected, abs=0.02)


def test_one_donor_with_both_values_does_not_make_a_paired_design():
    scores, traits = cells(12, 10, 1)
    traits.loc[0, "site"] = "b"
    table = trait_associations(scores, traits[["site"]], donors=traits["who"])
    assert (set(table["n"]), set(table["compared"])) == ({11}, {"between donors"})


def test_with_a_sample_for_each_donor_nothing_changes():
    scores, traits = cells(6, 5, 2)
    traits = traits.drop(columns="who")
    table = trait_associations(scores, traits, donors=np.arange(len(traits)))
    pd.testing.assert_frame_equal(
        table.drop(columns="compared"), trait_associations(scores, traits)
    )


@pytest.mark.parametrize("name", ["who", "Patient ID", "orig.ident", "mouse"])
def test_without_the_option_the_column_is_named(name):
    scores, traits = cells(6, 20, 1)
    with pytest.warns(UserWarning, match=f"share 6 values of {name!r}"):
        trait_associations(scores, traits.rename(columns={"who": name}))


@pytest.mark.parametrize("name", ["leiden", "pT", "cell_type"])
def test_finer_kinds_within_coarser_ones_are_no_donors(name):
    scores, traits = cells(6, 20, 1)
    table = pd.DataFrame(
        {name: traits["who"], "lineage": traits["site"], "donor_age": traits["age"]}
    )
    assert len(trait_associations(scores, table))


def test_too_few_donors_and_unknown_ones_are_reported():
    scores, traits = cells(2, 20, 1)
    with pytest.warns(UserWarning, match="too few to test 2 traits: 'age', 'site'"):
        trait_associations(scores, traits, donors="who")
    with pytest.raises(InputError, match="of 1 donor"):
        trait_associations(scores, traits, donors=np.zeros(len(traits)))
    with pytest.raises(InputError, match="name one of 'who'"):
        trait_associations(scores, traits, donors="patient")
    with pytest.warns(UserWarning, match="for want of a donor: 1 sample"):
        trait_associations(
            scores, traits[["treated"]], donors=traits["who"].mask(traits.index == 3)
        )


def test_scores_without_the_donors_differences_are_noticed():
    donors = pd.DataFrame({"donor": np.arange(10).repeat(6)}, dtype="category")
    X, traits = planted(60, (10, 10), loading=0.9)[0], pd.DataFrame({"case": np.arange(60) < 30})
    scores = analysis.module_scores(bdsvd(X, covariates=donors), X, covariates=donors)
    with pytest.warns(UserWarning, match="keep_covariates='donor'"):
        table = trait_associations(scores, traits, covariates=donors, donors="donor")
    assert table["p_value"].isna().all()
    table = trait_associations(scores, np.arange(60) % 2, covariates=donors, donors="donor")
    assert table["p_value"].notna().all()


def test_a_table_may_have_one_row_for_each_donor():
    scores, traits = cells(9, 5, 2)
    sheet = traits.groupby("who")[["age", "site"]].first()[::-1]
    expected = trait_associations(scores, traits[["age", "site"]], donors=traits["who"])
    pd.testing.assert_frame_equal(trait_associations(scores, sheet, donors=traits["who"]), expected)


def test_programs_are_called_programs():
    scores, traits = cells(6, 5, 2)
    scores = scores.set_axis(pd.Index(["p", "q"], name="program"), axis=1)
    table = trait_associations(scores, traits[["who", "age"]], donors="who")
    assert (table.columns[0], table["program"].tolist()) == ("program", ["p", "q"])


@pytest.fixture(scope="module")
def forty_modules():
    return bdsvd(planted(400, [8] * 40, loading=0.8)[0])


@pytest.mark.parametrize(("n_donors", "typical"), [(6, 100), (20, 3), (500, 2)])
@pytest.mark.parametrize("paired", [False, True])
def test_coherence_that_varies_by_donor_is_no_difference(forty_modules, n_donors, typical, paired):
    rng, null, real = np.random.default_rng(n_donors), [], []
    for _ in range(5):
        sizes = 2 + rng.lognormal(np.log(typical), 0.8, n_donors).astype(int)
        donor = np.arange(n_donors).repeat(sizes)
        group = rng.integers(0, 2, len(donor)) if paired else donor % 2
        loading = (0.7 + 0.12 * rng.normal(size=(n_donors, 2, 40))[donor, group]).clip(0, 0.95)
        loading[group == 1, :4] = 0
        factors = rng.normal(size=loading.shape) + 0.7 * rng.normal(size=(n_donors, 40))[donor]
        noise = np.sqrt(1 - loading**2).repeat(8, axis=1) * rng.normal(size=(len(donor), 320))
        X = (loading * factors).repeat(8, axis=1) + noise
        p_values = differential(forty_modules, X, group, donors=donor)["p_value"].to_numpy()
        real += [*p_values[forty_modules.modules[:32:8]]]
        null += [*p_values[forty_modules.modules[32::8]]]
    assert np.mean(np.array(null) < 0.05) < 0.09  # of 180, so 5% is 9 +- 3
    assert np.mean(np.array(real) < 0.05) > 0.7


def test_a_module_of_one_donor_is_unstable():
    X, donor = planted(360, (12, 12), alone=12)[0], np.arange(6).repeat(60)
    X[donor == 0, 24:] += 4 * np.random.default_rng(1).normal(size=(60, 1))
    result = bdsvd(X)
    by_cell, by_donor = (
        stability(result, X, n_resamples=6, fraction=0.5, donors=donors).modules["min_jaccard"]
        for donors in (None, donor)
    )
    assert by_cell.min() > 0.9
    assert by_donor[result.modules[24]] < 0.3 < 0.9 < by_donor[result.modules[0]]


@pytest.mark.parametrize("form", [np.asarray, sparse.csr_array])
@pytest.mark.parametrize("limit", [None, "100kB"])
def test_pseudobulk_is_the_sum_of_each_group(form, limit):
    rng = np.random.default_rng(0)
    X = rng.poisson(90, (300, 200)).astype(np.uint8)  # whose sums would overflow
    groups = pd.DataFrame({"donor": rng.integers(1, 13, 300), "type": rng.choice([*"BT"], 300)})
    groups.loc[7, "type"] = None
    with pytest.warns(UserWarning, match="for want of a group: 1 sample"):
        sums = pseudobulk(form(X), groups, memory_limit=limit)
    expected = pd.DataFrame(X.astype(int)).groupby([groups["donor"], groups["type"]]).sum()
    assert_allclose(sums.data.compute(), expected)
    assert list(sums.sample_names) == [f"{donor}_{kind}" for donor, kind in expected.index]
    assert sums.sample_table()["n_cells"].sum() == 299


def test_pseudobulk_is_ready_for_a_fit_and_is_not_made_of_logarithms():
    rng, donor = np.random.default_rng(0), np.arange(60).repeat(12)
    rates = np.full((60, 100), 3.0)
    rates[:, :15] *= rng.lognormal(0, 0.5, (60, 1))
    X = rng.poisson(rates[donor])
    assert np.flatnonzero(bdsvd(pseudobulk(X, donor), counts=True).modules == 0).tolist() == [
        *range(15)
    ]
    with pytest.warns(UserWarning, match="look normalised"):
        pseudobulk(np.log1p(X), donor)


def test_the_interferon_response_stands_out_within_donors(shared_data):
    kang = np.load(shared_data / "human" / "kang_pbmc.npz")
    counts, genes = kang["X"][::4], kang["features"]
    common = np.argsort(-np.count_nonzero(counts, axis=0))[:500]
    X = pd.DataFrame(counts[:, common], columns=genes[common])
    traits = pd.DataFrame({name: kang[name][::4] for name in ("donor", "condition")})
    result = bdsvd(X, counts=True)
    table = trait_associations(analysis.module_scores(result, X), traits, donors="donor")
    best = table.query("level == 'stimulated'").nlargest(2, "correlation")
    assert result.modules[X.columns.get_loc("ISG15")] in best["module"].tolist()
    assert (set(table["n"]), best["fdr"].max() < 1e-3) == ({8}, True)
