"""Sample tables as they come: their ids, their codes for gaps, their spellings and dates."""

import io
import unicodedata
import warnings
from contextlib import redirect_stdout

import numpy as np
import pandas as pd
import pytest

from bdsvd_dask import InputError, bdsvd, load, read_sample_table
from bdsvd_dask.analysis import module_scores, trait_associations
from bdsvd_dask.cli import main
from bdsvd_dask.io.arrays import as_matrix
from bdsvd_dask.pipeline.covariates import checked_covariates
from tests.io.study import (
    AGE,
    BARCODES,
    BASE,
    FACTORS,
    SAMPLES,
    STATUS,
    genes_in_rows,
    saved,
    tabbed,
)

SCORE = FACTORS[:, 0] + FACTORS[:, 1]
GROUP = np.where(STATUS == 2, "tumour", "normal").astype(object)
PATIENTS = [f"P{i}" for i in range(60)]
DAYS = pd.Timestamp("2021-01-01") + pd.to_timedelta(7 * AGE + np.arange(60), "D")


def associated(traits, samples=SAMPLES):
    """Return n and r squared of each trait against one score, and all warnings as one text."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        table = trait_associations(pd.DataFrame(SCORE, samples), traits)
    rows = table.query("test != 'level'").itertuples()
    found = {row.trait: (row.n, pytest.approx(row.r_squared)) for row in rows}
    return found, " ".join(str(warning.message) for warning in caught)


def expected(values, kept=slice(None)):
    return len(SCORE[kept]), np.corrcoef(SCORE[kept], values[kept])[0, 1] ** 2


def backwards(columns):
    return pd.DataFrame(columns)[::-1].reset_index(drop=True)


@pytest.mark.parametrize("as_file", [True, False])
@pytest.mark.parametrize(
    "frame",
    [
        backwards({"PATIENT_ID": PATIENTS, "SAMPLE_ID": SAMPLES, "age": AGE}),
        backwards({"Run": [f"SRR{9000000 + i}" for i in range(60)], "age": AGE, "x": SAMPLES}),
        backwards({"age": AGE, "who": SAMPLES}),
        backwards({"FID": 0, "IID": SAMPLES, "age": AGE}),
        pd.DataFrame([AGE], ["age"], SAMPLES).iloc[:, ::-1].reset_index(),
    ],
)
def test_the_ids_are_found_wherever_they_are(tmp_path, frame, as_file):
    path = saved(tmp_path, "#Patient,Sample\n#STRING,STRING\n" + frame.to_csv(index=False))
    assert associated(path if as_file else frame) == ({"age": expected(AGE)}, "")
    assert associated(frame.set_index(frame.columns[0]))[0] == {"age": expected(AGE)}


def test_a_transposed_table_keeps_its_kinds(tmp_path):
    frame = pd.DataFrame({"age": AGE, "group": GROUP}, SAMPLES).T
    for traits in (frame, saved(tmp_path, frame.to_csv())):
        assert associated(traits) == ({"age": expected(AGE), "group": expected(STATUS)}, "")


def test_rows_of_types_and_a_missing_header(tmp_path):
    body = tabbed({"a": SAMPLES, "b": AGE}, header=False)
    assert associated(saved(tmp_path, f"id\tage\n#q2:types\tnumeric\n{body}"))[0][
        "age"
    ] == expected(AGE)
    path = saved(tmp_path, tabbed({"a": SAMPLES, "b": SAMPLES, "c": AGE}, header=False))
    assert associated(path) == ({"column 3": expected(AGE)}, "")


def test_numbered_samples_are_not_matched_with_row_numbers_or_traits(tmp_path):
    numbers = np.arange(1, 61)
    path = saved(tmp_path, tabbed({"No": numbers, "sample": numbers[::-1], "age": AGE[::-1]}))
    assert associated(path, numbers.astype(str))[0]["age"] == expected(AGE)
    with pytest.raises(InputError, match=r"lack 60 samples.*--sample-column"):
        associated(saved(tmp_path, tabbed({"id": PATIENTS, "age": AGE})), numbers.astype(str))


def test_rival_id_columns_need_the_option(tmp_path):
    path = saved(
        tmp_path, tabbed({"id": PATIENTS, "age": AGE, "donor": SAMPLES, "subject": SAMPLES[::-1]})
    )
    with pytest.raises(InputError, match=r"'donor', 'subject'.*--sample-column"):
        associated(path)
    assert associated(read_sample_table(path, sample_column="donor"))[0] == {"age": expected(AGE)}


@pytest.mark.parametrize(
    ("ours", "theirs"),
    [
        ([name.replace("-", ".") for name in BARCODES], BARCODES),
        (BARCODES, [name.replace("-", "_").lower() for name in BARCODES]),
        ([f"X{100 + i}" for i in range(60)], [f"{100 + i}" for i in range(60)]),
        ([f"{i + 1:03d}" for i in range(60)], [f"{i + 1}.0" for i in range(60)]),
        (
            [*SAMPLES[:30], *(f"KO.{i}" for i in range(30))],
            [*SAMPLES[:30], *(f"KO-{i}" for i in range(30))],
        ),
        ([f"/data/run1/{name}.sorted.bam" for name in SAMPLES], SAMPLES),
        ([f"é {i}" for i in range(60)], [f"e\u0301\u00a0{i}" for i in range(60)]),
    ],
)
def test_respelled_ids_are_matched_and_pointed_out(tmp_path, ours, theirs):
    frame = backwards({"sample": theirs, "age": AGE})
    found, said = associated(saved(tmp_path, frame.to_csv(index=False)), ours)
    assert found == {"age": expected(AGE)}
    assert "matched one to one" in said
    covariates = frame.set_index("sample")
    result = bdsvd(pd.DataFrame(BASE, ours), covariates=covariates)
    np.testing.assert_array_equal(result.weights, bdsvd(BASE, covariates=AGE).weights)


@pytest.mark.parametrize(
    ("ours", "theirs"), [(["a.1", "b"], ["a-1", "a 1"]), (["CD4+", "b"], ["CD4-", "c"])]
)
def test_ids_that_are_not_one_to_one_stay_unmatched(ours, theirs):
    frame = pd.DataFrame({"age": AGE}, [*theirs, *SAMPLES[2:]])
    assert associated(frame, [*ours, *SAMPLES[2:]])[0] == {"age": expected(AGE, slice(2, None))}


@pytest.mark.parametrize(
    ("values", "code"),
    [(STATUS, -9), (STATUS, 9), (STATUS, 99), (AGE, -999), (AGE, 999), (AGE, -1), (AGE, 0)],
)
def test_a_numeric_code_is_named_and_can_be_declared(tmp_path, values, code):
    path = saved(tmp_path, tabbed({"id": SAMPLES, "x": np.r_[[code] * 6, values[6:]]}))
    assert f"'x', {code} occurs 6 times" in associated(path)[1]
    for codes in ([code], {"x": [f"{code}.0"]}):
        frame = read_sample_table(path, missing_values=codes)
        assert associated(frame) == ({"x": expected(values, slice(6, None))}, "")


@pytest.mark.parametrize("as_file", [True, False])
@pytest.mark.parametrize(("cells", "values"), [(AGE, AGE), (GROUP, STATUS)])
def test_words_that_can_only_mean_missing_are_gaps(tmp_path, cells, values, as_file):
    codes = ["[Not Available]", "'--", "--", "not reported", "#DIV/0!"]
    frame = pd.DataFrame({"x": [*codes, *map(str, cells[5:])]}, SAMPLES)
    found, said = associated(saved(tmp_path, frame.to_csv()) if as_file else frame)
    assert found == {"x": expected(values, slice(5, None))}
    assert "'[Not Available]'" in said


def test_words_that_may_be_groups_stay_so(tmp_path):
    columns = {"x": ["Unknown"] * 5 + [*GROUP[5:]], "stain": ["--", "-", "+", "++"] * 15}
    path = saved(tmp_path, tabbed({"id": SAMPLES} | columns))
    found, said = associated(path)
    assert (found["x"][0], found["stain"][0]) == (60, 60)
    assert "'Unknown' counted as a group" in said
    found, _ = associated(read_sample_table(path, missing_values=["unknown"]))
    assert found["x"] == expected(STATUS, slice(5, None))


@pytest.mark.parametrize(
    "other", ["Tumé", "tumé.", unicodedata.normalize("NFD", "tumé"), "\uff54\uff55\uff4dé"]
)
def test_spellings_of_a_group_are_one_group(other):
    labels = np.where(STATUS == 2, ["tumé", "tumé", other] * 20, "normal")
    found, said = associated(frame := pd.DataFrame({"x": labels}, SAMPLES))
    assert found == {"x": expected(STATUS)}
    assert "counted as one group" in said
    assert "kept apart" in associated(frame.astype("category"))[1]


def test_genotypes_differ_by_case():
    frame = pd.DataFrame({"x": ["AA", "Aa", "aa", "none"] * 15}, SAMPLES)
    with pytest.warns(UserWarning, match="kept apart"):
        table = trait_associations(pd.DataFrame(SCORE, SAMPLES), frame)
    assert set(table["level"]) == {"", "AA", "Aa", "aa", "none"}


def test_a_new_cohort_takes_the_spellings_dates_and_flags_of_the_fit():
    X = pd.DataFrame(BASE, SAMPLES)
    clean = pd.DataFrame({"site": GROUP, "day": DAYS, "ill": np.arange(60) % 3 == 0}, SAMPLES)
    given = clean.assign(day=DAYS.strftime("%d.%m.%Y"), ill=clean["ill"].astype(object))
    given.loc["S1", ["site", "ill"]] = "Tumour.", None
    result = bdsvd(X, covariates=given, missing="drop-samples")
    np.testing.assert_allclose(result.weights, bdsvd(X[1:], covariates=clean).weights, atol=1e-9)
    with pytest.warns(UserWarning, match="NaN for 1 sample"):
        scores = module_scores(result, X, covariates=given.assign(site=given["site"].str.upper()))
    np.testing.assert_allclose(scores[1:], module_scores(result, X, covariates=clean)[1:])


@pytest.mark.parametrize(
    "form",
    ["%d/%m/%Y", "%m/%d/%y", "%d.%m.%Y %H:%M", "%d-%b-%y", "%B %d, %Y", "%Y/%m/%d", "%Y年%m月%d日"],
)
def test_dates_in_any_clear_form(tmp_path, form):
    path = saved(tmp_path, tabbed({"id": SAMPLES, "day": DAYS.strftime(form)}))
    assert associated(path) == ({"day": expected(DAYS.astype("int64").to_numpy())}, "")


def test_unclear_dates_need_their_format(tmp_path):
    days = pd.to_datetime(
        {"year": 2020 + AGE % 3, "month": 1 + AGE % 12, "day": 1 + np.arange(60) % 11}
    )
    path = saved(tmp_path, tabbed({"id": SAMPLES, "day": days.dt.strftime("%d/%m/%Y")}))
    assert "--date-format" in associated(path)[1]
    found, _ = associated(read_sample_table(path, date_format="%d/%m/%Y"))
    assert found == {"day": expected(days.astype("int64").to_numpy())}


def test_the_flags_and_a_name_that_the_locale_cannot_show(tmp_path):
    matrix = saved(tmp_path, genes_in_rows(Gène=[f"Gène{j}" for j in range(100)]), "matrix")
    columns = {"âge": np.r_[[999] * 6, AGE[6:]], "id": SAMPLES[::-1], "who": SAMPLES}
    (traits := tmp_path / "traits").write_bytes(tabbed(columns).encode("mac_roman"))
    arguments = ["detect", matrix, "-o", tmp_path / "out", "--no-report", "--variables", "rows"]
    arguments += ["--traits", traits, "--sample-column", "who", "--sample-encoding", "mac_roman"]
    arguments += ["--sample-missing-values", "-9", "\udcc3\udca2ge=999", "--drop-samples", "S60"]
    with redirect_stdout(terminal := io.TextIOWrapper(io.BytesIO(), "ascii")):
        assert main(list(map(str, arguments))) == 0
    assert rb"G\xe8ne" in terminal.buffer.getvalue()
    row = pd.read_csv(tmp_path / "out" / "traits.csv").iloc[0]
    assert (row["trait"], row["n"], round(row["correlation"], 2)) == ("âge", 53, 0.98)
    assert load(tmp_path / "out").warnings == ()


def test_covariates_keep_the_digest_that_checkpoints_of_release_0_2_hold():
    flags = [None, True, False, *[True, False, False] * 19]
    table = pd.DataFrame({"ill": flags, "site": [*"abc"] * 20, "age": np.arange(60)})
    covariates = checked_covariates(table, as_matrix(BASE), drops_samples=True)
    assert covariates.frame["ill"].dtype == "boolean"
    assert covariates.digest == "2570f3262b3ba0f0d7922a62df35bcd2"
