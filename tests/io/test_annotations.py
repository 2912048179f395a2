"""What AnnData says of itself, and the names of genes."""

import gzip

import anndata
import numpy as np
import pandas as pd
import pytest

from bdsvd_dask import InputError, analysis, bdsvd, consensus, read, read_sample_table, tl
from bdsvd_dask.io.labels.matching import match_names
from tests.support import planted

IDS = [f"ENSG{number:011d}" for number in range(1, 5)]


@pytest.fixture
def cells():
    obs = {
        "donor": pd.Categorical(["b", "a", None, "b"]),
        "age": pd.array([31, None, 50, 9], "Int64"),
        "ill": [True, False, True, True],
        "note": [*"wxyz"],
    }
    var = {"feature_types": ["Gene Expression"] * 2 + ["Peaks"], "entrez": [7001, np.nan, 12]}
    adata = anndata.AnnData(
        np.arange(12.0).reshape(4, 3), pd.DataFrame(obs, [*"stuv"]), pd.DataFrame(var, [*"ABC"])
    )
    adata.raw = adata
    return adata


@pytest.mark.parametrize("ending", ["h5ad", "zarr"])
@pytest.mark.filterwarnings("ignore:Writing zarr")
def test_obs_and_feature_types_are_read(cells, tmp_path, ending):
    getattr(cells, f"write_{ending}")(path := tmp_path / f"cells.{ending}")
    pd.testing.assert_frame_equal(read_sample_table(path), cells.obs)
    kept = read(path, drop_samples=["t"]).sample_table(["age", "donor"])
    pd.testing.assert_frame_equal(kept, cells.obs.loc[[*"suv"], ["age", "donor"]])
    names = {None: "AB", "raw": "AB", "Peaks": "C", "all": "ABC", "raw/all": "ABC"}
    assert {key: "".join(read(path, key=key).feature_names) for key in names} == names
    assert list(read(path, name_column="entrez").feature_names) == ["7001", "B"]
    with pytest.raises(InputError, match="one of 'Gene Expression', 'Peaks'"):
        read(path, key="Antibody Capture")


def test_an_object_with_two_assays_keeps_its_shape():
    adata = anndata.AnnData(planted(100, (10, 10, 10))[0])
    adata.var["feature_types"] = ["Gene Expression"] * 20 + ["Antibody Capture"] * 10
    assert "several types" in bdsvd(adata).warnings[0]
    assert tl.bdsvd(adata, return_result=True).warnings == ()
    assert adata.var["bdsvd_module"].tolist() == [0] * 10 + [1] * 10 + [-1] * 10


def test_versions_count_only_where_they_tell_variables_apart():
    wanted = [
        f"{IDS[0]}.3",
        IDS[1],
        f"{IDS[1]}.2_PAR_Y",
        "AL627309.1",
        f"{IDS[2]}.1",
        f"{IDS[2]}.2",
    ]
    given = [f"{IDS[2]}.2", "AL627309.2", f"{IDS[1]}.9_PAR_Y", f"{IDS[1]}.9", f"{IDS[0]}.4"]
    assert match_names(np.array(wanted), np.array(given))[0].tolist() == [4, 3, 2, -1, -1, 0]


def gtf(attributes):
    lines = (f"chr1\tHAVANA\tgene\t1\t9\t.\t+\t.\t{attributes % pair}\n" for pair in PAIRS)
    return "##format: gtf\n" + "".join(lines)


PAIRS = [("ENSG00000000099", "TP53"), (f"{IDS[0]}.7", "TP53"), (IDS[1], "Y_RNA"), (IDS[2], "Y_RNA")]


@pytest.mark.parametrize(
    "text",
    [
        gtf('gene_id "%s"; gene_type "lncRNA"; gene_name "%s"; havana_gene "OTT1";'),
        gtf("ID=x;gene_id=%s;gene_name=%s;level=2"),
        "".join(f"{gene}\t{symbol}\n" for gene, symbol in PAIRS),
        "".join(f"{symbol},{gene}\n" for gene, symbol in PAIRS),
        "Gene stable ID;Chromosome;Gene name\n" + "".join(f"{g};1;{s}\n" for g, s in PAIRS),
        "chrom\tsymbol\n" + "".join(f"{g}\t1\t{s}\n" for g, s in [*PAIRS, (IDS[3], "NA")]),
    ],
)
def test_genes_are_named_from_a_gtf_file_or_a_table(tmp_path, text):
    (names := tmp_path / "genes.gz").write_bytes(gzip.compress(text.encode()))
    table = pd.DataFrame(np.eye(4), [f"{gene}.5" for gene in IDS], [*"abcd"]).rename_axis("gene")
    table.to_csv(path := tmp_path / "counts.csv")
    expected = ["TP53", "Y_RNA", f"Y_RNA_{IDS[2]}", f"{IDS[3]}.5"]
    assert list(read(path, gene_names=names).feature_names) == expected
    assert list(read(path, keep_variables=IDS[:1]).feature_names) == [f"{IDS[0]}.5"]
    table.rename(index="other {}".format).to_csv(path)
    with pytest.raises(InputError, match="names none of the variables"):
        read(path, gene_names=names)


def test_a_table_without_symbols_is_refused(tmp_path):
    (tmp_path / "genes.csv").write_text("gene_id,chrom\n" + "".join(f"{g},chr1\n" for g in IDS))
    pd.DataFrame(np.eye(4), IDS, [*"abcd"]).to_csv(tmp_path / "counts.csv")
    with pytest.raises(InputError, match="Head that one 'symbol'"):
        read(tmp_path / "counts.csv", gene_names=tmp_path / "genes.csv")


def test_numbered_variables_are_paired_only_if_nothing_speaks_against_it():
    X, symbols = planted(100, (10, 10))[0], np.array([f"g{number}" for number in range(20)])
    first, second = anndata.AnnData(X), anndata.AnnData(X[::-1].copy())
    first.var["features"] = second.var["features"] = symbols
    result = consensus([first, second])
    assert (result.n_modules, "matched by position" in result.warnings[0]) == (2, True)
    second.var["features"] = symbols[::-1]
    with pytest.raises(InputError, match="--name-column features"):
        consensus([first, second])
    with pytest.raises(InputError, match="only count the rows"):
        analysis.module_scores(bdsvd(pd.DataFrame(X)), pd.DataFrame(X[:, 1:]))
