import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import stats

from bdsvd_dask import InputError
from bdsvd_dask.analysis import trait_associations

pytestmark = pytest.mark.filterwarnings("error")


def study(seed=0, n=60):
    rng = np.random.default_rng(seed)
    names = [f"s{i}" for i in range(n)]
    scores = pd.DataFrame(rng.normal(size=(n, 3)), names)
    traits = pd.DataFrame({"age": scores[0] + rng.normal(size=n), "site": rng.choice([*"abc"], n)})
    return scores.mask(rng.random((n, 3)) < 0.05), traits.mask(rng.random((n, 2)) < 0.1)


@settings(max_examples=10)
@given(st.integers(0, 1000), st.sampled_from(["pearson", "spearman"]))
def test_agrees_with_scipy_on_shuffled_rows_with_gaps(seed, correlation):
    scores, traits = study(seed)
    traits = traits.sample(frac=0.9, random_state=seed)
    table = trait_associations(scores, traits, correlation=correlation)
    assert len(table) == 3 * (1 + 1 + 3)
    for row in table.itertuples():
        both = pd.concat([scores[row.module], traits[row.trait]], axis=1).dropna()
        score, trait = both[row.module], both[row.trait]
        if row.test == "overall":
            score = score.rank() if correlation == "spearman" else score
            expected = np.nan, stats.f_oneway(*(part for _, part in score.groupby(trait))).pvalue
        else:
            trait = trait if row.test == "numeric" else (trait == row.level) * 1.0
            expected = tuple(getattr(stats, f"{correlation}r")(score, trait))
        assert row.n == len(both)
        assert_allclose((row.correlation, row.p_value), expected, atol=1e-9)
    for _, family in table.groupby(table["test"] == "level"):
        assert_allclose(family["fdr"], stats.false_discovery_control(family["p_value"]))


def test_names_in_a_column_or_a_file_are_matched(tmp_path):
    scores, traits = study()
    expected = trait_associations(scores, traits)
    shuffled = traits.sample(frac=1, random_state=0).reset_index(names="id")
    shuffled.to_csv(tmp_path / "traits.csv", index=False)
    for form in (shuffled, tmp_path / "traits.csv"):
        pd.testing.assert_frame_equal(trait_associations(scores, form), expected)
    numbered = shuffled.assign(id=("10" + shuffled["id"].str[1:]).astype(int))
    found = trait_associations(scores.rename(index=lambda name: f"10{name[1:]}"), numbered)
    pd.testing.assert_frame_equal(found, expected)
    with pytest.raises(InputError, match="lack 60 samples"):
        trait_associations(scores, traits.rename(index="other {}".format))
    with pytest.raises(InputError, match="traits second"):
        trait_associations(traits, scores)


def test_dates_flags_and_numbered_categories():
    scores, days = study()[0].fillna(0), np.arange(60)
    traits = pd.DataFrame(
        {
            "day": pd.Timestamp("2020-01-01") + pd.to_timedelta(days, "D"),
            "ill": pd.array([None, *(days[1:] > 30)], "boolean"),
            "batch": pd.Categorical(days % 2, [1, 0, 7]),
        },
        scores.index,
    )
    first = trait_associations(scores, traits).query("module == 0")
    assert list(first["level"]) == ["", "", "", "1", "0"]
    assert list(first["n"]) == [60, 59, 60, 60, 60]
    assert_allclose(first["correlation"].iloc[0], np.corrcoef(days, scores[0])[0, 1])


@pytest.mark.parametrize(
    ("values", "reason"),
    [
        ([1.0] * 60, "fewer than two"),
        ([None] * 60, "fewer than two"),
        ([f"person {i}" for i in range(60)], "as names do"),
        (["<5", *(str(i % 20) for i in range(59))], "mixes numbers with '<5'"),
    ],
)
def test_an_untestable_trait_is_left_out_with_its_reason(values, reason):
    scores, traits = study()
    with pytest.warns(UserWarning, match=reason):
        table = trait_associations(scores, traits.assign(odd=values))
    pd.testing.assert_frame_equal(table, trait_associations(scores, traits))


def test_modules_without_scores_get_no_p_value_and_do_not_count_as_tests():
    scores, traits = study()
    expected = trait_associations(scores, traits)
    scores[3], scores[4] = np.nan, 1.0
    table = trait_associations(scores, traits)
    assert table.query("module >= 3")[["correlation", "p_value", "fdr"]].isna().all(axis=None)
    assert_allclose(table.query("module < 3")["fdr"], expected["fdr"])
    assert list(trait_associations(scores[[]], traits)) == list(expected)


def test_a_word_among_decimal_commas_does_not_make_categories(tmp_path):
    scores = study()[0]
    doses = pd.Series(np.arange(60) % 12 + 0.5, scores.index).astype(str).str.replace(".", ",")
    doses.iloc[0] = "<0,5"
    doses.to_csv(tmp_path / "traits.csv", sep=";", header=["dose"], index_label="sample")
    with pytest.warns(UserWarning, match="mixes numbers with '<0,5'"):
        assert trait_associations(scores, tmp_path / "traits.csv").empty


def test_an_infinite_value_is_reported_and_left_out():
    scores, traits = study()
    traits.iloc[0, 0] = np.nan
    expected = trait_associations(scores, traits)
    traits.iloc[0, 0] = -np.inf
    with pytest.warns(UserWarning, match="'age' is infinite in 1 sample"):
        pd.testing.assert_frame_equal(trait_associations(scores, traits), expected)


def test_numbers_are_doubted_if_they_act_as_labels_and_not_if_they_act_as_a_scale():
    number = pd.Series(np.arange(200) % 5, name="q7")
    noise = np.random.default_rng(0).normal(size=200)
    trait_associations(noise + number, number)
    with pytest.warns(UserWarning, match="'q7' holds whole numbers"):
        trait_associations(noise + 3 * (number == 2), number)
