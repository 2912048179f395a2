import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from statsmodels.duration.hazard_regression import PHReg

from bdsvd_dask import InputError
from bdsvd_dask.analysis import survival, trait_associations

pytestmark = pytest.mark.filterwarnings("error")


def trial(seed=0, n=120):
    rng, names = np.random.default_rng(seed), [f"p{i}" for i in range(n)]
    scores = pd.DataFrame(rng.normal(size=(n, 3)) * [1, 5, 0.1], names)
    table = pd.DataFrame({"age": rng.normal(60, 9, n), "arm": rng.choice([*"abc"], n)}, names)
    death = rng.exponential(20 * np.exp(-0.6 * scores[0] - 0.04 * (table["age"] - 60)))
    end = rng.uniform(1, 40, n)
    return scores, table.assign(time=np.ceil(np.minimum(death, end)), event=1 * (death < end))


@pytest.mark.parametrize("held", [[], ["age", "arm"]])
@pytest.mark.parametrize("seed", range(3))
def test_agrees_with_statsmodels_despite_ties_gaps_and_order(seed, held):
    scores, table = trial(seed)
    scores.iloc[3, 1] = table.loc["p5", "time"] = np.nan
    table = table.sample(frac=1, random_state=0)
    found = survival(
        scores, table["time"], table["event"], covariates=table[held] if held else None
    )
    for row in found.itertuples():
        own = table.assign(score=scores[row.module]).dropna()
        terms = pd.get_dummies(own[["score", *held]], drop_first=True, dtype=float)
        fit, spread = (
            PHReg(own["time"], terms, own["event"], ties="efron").fit(),
            own["score"].std(),
        )
        assert (row.n, row.events) == (len(own), own["event"].sum())
        assert_allclose((row.coefficient, row.p_value), (fit.params[0], fit.pvalues[0]), 1e-4)
        ratios = np.exp(spread * np.r_[fit.params[0], fit.conf_int()[0]])
        assert_allclose((row.hazard_ratio, row.lower, row.upper), ratios, 1e-4)


def test_each_donor_counts_once():
    scores, table = trial()
    rows = np.arange(120).repeat(np.arange(120) % 5 + 1)
    many = scores.iloc[rows].reset_index(drop=True) + np.sin(np.arange(len(rows)))[:, None]
    visits = table.iloc[rows].reset_index(names="patient")
    found = survival(
        many, visits["time"], visits["event"], covariates=visits[["age"]], donors=visits["patient"]
    )
    means = many.groupby(visits["patient"]).mean()
    expected = survival(means, table["time"], table["event"], covariates=table[["age"]])
    pd.testing.assert_frame_equal(found, expected, rtol=1e-4)
    with pytest.raises(InputError, match="differ in their time or event"):
        survival(many, np.arange(len(rows)), visits["event"], donors=visits["patient"])


@pytest.mark.parametrize("words", [("Alive", "Dead"), ("0:LIVING", "1:DECEASED"), (False, True)])
def test_events_as_registries_write_them(words):
    scores, table = trial()
    found = survival(scores, table["time"], table["event"].map(dict(enumerate(words))))
    pd.testing.assert_frame_equal(found, survival(scores, table["time"], table["event"]))


def test_doubtful_events_and_times_are_not_taken_in_silence():
    scores, table = trial()
    time, event = table["time"], table["event"]
    with pytest.warns(UserWarning, match="1 was taken as censored"):
        found = survival(scores, time, event + 1)
    pd.testing.assert_frame_equal(found, survival(scores, time, event))
    with pytest.warns(UserWarning, match="give the opposite"):
        survival(scores, time, event.rename("censored"))
    for arguments, message in [
        ((event, time), "time first"),
        ((-time, event), "durations of 0 or more"),
        ((time, table["arm"]), "The events hold"),
        ((time, 0 * event), "0 events"),
    ]:
        with pytest.raises(InputError, match=message):
            survival(scores, *arguments)


def test_a_perfect_predictor_is_significant_and_a_constant_is_not_tested():
    time = np.arange(1.0, 31)
    found = survival(np.c_[-time, np.ones(30)], time, np.ones(30))
    assert found["p_value"][0] < 1e-6
    assert found["hazard_ratio"][0] > 1e6
    assert found.iloc[1, 3:].isna().all()


@pytest.mark.parametrize(
    ("time", "event"),
    [
        ("OS_MONTHS", "OS_STATUS"),
        ("futime", "fustat"),
        ("days_to_last_follow_up", "vital_status"),
        ("time", "status"),
        ("PFI.time", "PFI"),
        ("Survival (years)", "died"),
    ],
)
def test_a_censored_time_is_not_correlated_in_silence(time, event):
    scores, table = trial()
    with pytest.warns(UserWarning, match="analysis.survival"):
        trait_associations(scores, table.rename(columns={"time": time, "event": event}))
    trait_associations(scores, table.rename(columns={"time": "age_years", "event": event}))
    trait_associations(scores, table.rename(columns={"time": time, "event": "smoking_status"}))
