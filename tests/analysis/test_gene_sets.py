import gzip
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import stats

from bdsvd_dask import InputError, bdsvd
from bdsvd_dask.analysis import enrichment, read_gmt, write_gmt
from tests.support import planted

NAMES = [f"g{j}" for j in range(39)]
GMT = "première\tsynthetic, set\tg0\tg1\tg2\nsecond\t\tg3\tg4\n"


@pytest.fixture(scope="module")
def result():
    X, _ = planted(200, (12, 10, 8), alone=10)
    X[:, 38] = 1
    return bdsvd(pd.DataFrame(X, columns=[*NAMES, "g0"]))


@settings(max_examples=10)
@given(st.integers(0, 1000), st.sampled_from(["analysed", "annotated"]))
def test_agrees_with_fishers_exact_test(result, seed, background):
    rng = np.random.default_rng(seed)
    sets = {f"set{size}": rng.choice([*NAMES, "other"], size).tolist() for size in (2, 5, 9, 20)}
    sets["true"] = NAMES[12:20]
    genes = set(NAMES[:38])
    if background == "annotated":
        genes &= set().union(*sets.values())
    rows = []
    for module in range(3):
        ours = set(result.feature_names[result.modules == module]) & genes
        for name, listed in sets.items():
            if ours and len(theirs := set(listed) & genes) >= 3:
                parts = ours & theirs, ours - theirs, theirs - ours, genes - ours - theirs
                counts = np.reshape([len(part) for part in parts], (2, 2))
                p_value = stats.fisher_exact(counts, alternative="greater").pvalue
                fold = counts[0, 0] / stats.contingency.expected_freq(counts)[0, 0]
                rows.append((module, name, ours & theirs, fold, p_value))
    expected = pd.DataFrame(rows, columns=["module", "gene_set", "genes", "fold", "p_value"])
    expected["fdr"] = stats.false_discovery_control(expected["p_value"])
    expected = expected[expected["fold"] > 0].set_index(["module", "gene_set"]).sort_index()
    found = enrichment(result, sets, background=background, min_size=3)
    found = found.set_index(["module", "gene_set"]).sort_index()
    assert [set(text.split("; ")) for text in found["features"]] == list(expected["genes"])
    assert_allclose(found[["fold", "p_value", "fdr"]], expected[["fold", "p_value", "fdr"]])


def test_modules_are_enriched_in_their_own_export(result, tmp_path):
    write_gmt(result, tmp_path / "modules.gmt")
    sets = read_gmt(tmp_path / "modules.gmt")
    assert [genes[0] for genes in sets.values()] == list(result.module_table()["hub"])
    table = enrichment(result, tmp_path / "modules.gmt")
    assert list(table["gene_set"]) == ["module0", "module1", "module2"]
    assert list(table["overlap"]) == [12, 10, 8]


def test_awkward_names_stay_text_and_come_back(result, tmp_path):
    awkward = ["=1+1", "-x", '"a" b', "5'-end", "'tis", "β", "two\tcells", "two\nlines"]
    names = np.array([*awkward, *result.feature_names[8:]], object)
    write_gmt(replace(result, feature_names=names), path := tmp_path / "modules.gmt")
    assert "\t'=1+1" in path.read_text("utf-8")
    assert set(read_gmt(path)["module0"]) == {*awkward[:6], "two cells", "two lines", *NAMES[8:12]}


@pytest.mark.parametrize(
    "content",
    [
        GMT.encode("utf-8-sig"),
        GMT.encode("utf-16"),
        gzip.compress(GMT.encode()),
        GMT.replace("\n", "\r").encode(),
        GMT.replace("\n", "\t\t\r\n\t\t\r\n").encode(),
        GMT.replace("synthetic, set", '"synthetic, set"').replace("g1", '"g1"').encode(),
        GMT.replace("synthetic, set", '"open').encode(),
        ("# a remark\nA title\t\t\n" + GMT.replace("g1", " g1\xa0\tg0") + GMT).encode(),
    ],
    ids=["bom", "utf16", "gzip", "cr", "padded", "quoted", "stray quote", "untidy"],
)
def test_files_as_people_save_them(content, tmp_path):
    (path := tmp_path / "sets.gmt").write_bytes(content)
    assert read_gmt(path) == {"première": ["g0", "g1", "g2"], "second": ["g3", "g4"]}


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (GMT.replace("\t", ";"), "Line 1 .* separated by tabs"),
        (GMT + "second\t\tg9\n", "Line 3 .* 'second' to a second set"),
        (GMT + "\t\tg9\n", "Line 3"),
        ("", "holds no genes"),
    ],
)
def test_other_files_are_refused(content, message, tmp_path):
    (path := tmp_path / "sets.gmt").write_text(content, "utf-8")
    with pytest.raises(InputError, match=message):
        read_gmt(path)


@pytest.mark.parametrize(
    ("sets", "message"),
    [
        ({"a": ["G0", "G1"]}, "same case"),
        ({"a": ["g0", "g1"]}, "2 to 2 genes"),
        ({"a": "g0"}, "a dict such as"),
        ("nowhere.gmt", "nowhere.gmt"),
    ],
)
def test_sets_that_cannot_be_tested_are_refused(result, sets, message):
    with pytest.raises(InputError, match=message):
        enrichment(result, sets)


def test_a_code_page_is_named_or_warned_of(tmp_path):
    (path := tmp_path / "sets.gmt").write_bytes(GMT.encode("cp1252"))
    with pytest.warns(UserWarning, match="Windows-1252"):
        assert list(read_gmt(path)) == ["première", "second"]
    path.write_bytes("β set\t\tg0\n".encode("cp1253"))
    assert read_gmt(path, encoding="cp1253") == {"β set": ["g0"]}


def test_odd_names_are_written_as_they_are_and_come_back(result, tmp_path):
    names = result.feature_names.copy()
    names[:5] = ['a"b', "'=1", "=1", '"q"', "'tis"]
    write_gmt(replace(result, feature_names=names), path := tmp_path / "modules.gmt")
    assert set(read_gmt(path)["module0"]) == set(names[:12])
    assert {'a"b', "'tis", "'=1", "''=1"} < set(path.read_text().splitlines()[0].split("\t"))


def test_top_drops_only_rows_that_are_not_significant(result):
    rng = np.random.default_rng(0)
    sets = {str(k): rng.choice(NAMES, 6, replace=False) for k in range(200)}
    sets |= {f"true{k}": NAMES[k:12] for k in range(4)}
    whole = enrichment(result, sets)
    kept = (whole.groupby("module").cumcount() < 2) | (whole["fdr"] < 0.05)
    assert kept.sum() == 8
    pd.testing.assert_frame_equal(
        enrichment(result, sets, top=2), whole[kept].reset_index(drop=True)
    )


def test_ids_match_across_versions_or_through_their_symbols(result):
    ids = np.array([f"ENSG{j:011d}.{j % 3 + 1}" for j in range(40)], object)
    by_id, bare = replace(result, feature_names=ids), [name[:15] for name in ids]
    assert enrichment(by_id, {"A": bare[:12]})["overlap"].tolist() == [12]
    table = enrichment(by_id, {"A": NAMES[:6]}, gene_names=dict(zip(bare, NAMES, strict=False)))
    assert table["features"].tolist() == ["; ".join(NAMES[:6])]
    symbols = dict(zip(bare, NAMES, strict=False))
    for own in (result, by_id):
        found = enrichment(own, {"A": bare[:6]}, gene_names=symbols)
        assert found["features"].tolist() == table["features"].tolist()


def test_a_description_that_is_one_of_the_set_s_genes_stays_a_description(tmp_path):
    (path := tmp_path / "targets.gmt").write_text("a\tMYC\tTP53\tMYC\nTP53\tTP53\tMYC\tEGFR\n")
    assert read_gmt(path) == {"a": ["TP53", "MYC"], "TP53": ["MYC", "EGFR"]}
