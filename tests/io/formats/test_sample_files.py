"""Folders with a file for each sample."""

import gzip

import numpy as np
import pytest

from bdsvd_dask import InputError, read
from tests.io import study
from tests.io.study import GENES, SYMBOLS, check_read, saved, tabbed

SAMPLES, COUNTS = ["KO_1", "KO_2", "WT.a", "WT.b"], study.COUNTS[:4]
TALLIES = ["N_unmapped", "N_multimapping", "N_noFeature", "N_ambiguous"]


def star(counts, header=False):
    total = np.r_[[5000] * 4, counts]
    columns = {"gene_id": TALLIES + GENES} | ({"gene_name": [""] * 4 + SYMBOLS} if header else {})
    strands = {"unstranded": total, "stranded_first": total // 9, "stranded_second": total - 1}
    return "# gene-model: v36\n" * header + tabbed(columns | strands, header)


def salmon(counts, names=GENES):
    lengths = {"Name": names, "Length": 1500, "EffectiveLength": 1300.5}
    return tabbed(lengths | {"TPM": counts / 8, "NumReads": counts})


def rsem(counts, first="gene_id"):
    return tabbed({first: GENES, "length": 9, "expected_count": counts, "FPKM": counts / 3})


LAYOUTS = {
    "STAR": lambda s, c: {
        f"{s}_ReadsPerGene.out.tab": star(c),
        f"{s}_SJ.out.tab": tabbed({"chr": "chr1", "from": c, "to": c + 9}, False),
        f"{s}_Log.final.out": "Started job on |\tJan 1\n",
    },
    "GDC": lambda s, c: {
        f"id-{s}-7/{s}.rna_seq.augmented_star_gene_counts.tsv": star(c, header=True),
        "MANIFEST.txt": "id\tsize\na\t1\nb\t2\n",
    },
    "salmon": lambda s, c: {
        f"{s}/quant.sf": salmon(c),
        f"{s}/aux_info/ambig_info.tsv": tabbed({"UniqueCount": c % 3, "AmbigCount": c}),
        f"{s}/cmd_info.json": "{}",
    },
    "kallisto": lambda s, c: {
        f"run/{s}/abundance.tsv": tabbed(
            {"target_id": GENES, "length": 9, "eff_length": 8, "est_counts": c, "tpm": c / 7}
        )
    },
    "featureCounts": lambda s, c: {
        f"{s}.featureCounts.txt": "# Program\n"
        + tabbed({"Geneid": GENES, "Chr": 1, "Start": 5, "End": 9, "Length": 4, f"{s}.bam": c}),
        f"{s}.featureCounts.txt.summary": f"Status\t{s}.bam\nAssigned\t5\nUnassigned\t2\n",
    },
    "two columns, in any order": lambda s, c: {
        f"{s}.csv": tabbed(
            {"gene": np.roll(GENES, k := SAMPLES.index(s)), "n": np.roll(c, k)}
        ).replace("\t", ",")
    },
}


def folder(path, layout):
    for sample, counts in zip(SAMPLES, COUNTS, strict=True):
        for name, text in layout(sample, counts).items():
            saved(path, text, name)
    return path


@pytest.mark.parametrize("name", LAYOUTS)
def test_the_counts_are_read_and_named_by_sample(tmp_path, name):
    check_read(folder(tmp_path, LAYOUTS[name]), COUNTS, SAMPLES)


def test_another_measure_and_other_names(tmp_path):
    path = folder(tmp_path / "star", LAYOUTS["STAR"])
    check_read(path, COUNTS - 1, SAMPLES, measure="stranded_second")
    path = folder(tmp_path / "gdc", LAYOUTS["GDC"])
    check_read(path, COUNTS, SAMPLES, SYMBOLS, name_column="gene_name")


@pytest.mark.parametrize(
    ("layout", "key"),
    [
        (
            lambda s, c: {
                f"{s}.genes.results": rsem(c),
                f"{s}.isoforms.results": rsem(c + 1, "transcript_id"),
            },
            ".genes.results",
        ),
        (
            lambda s, c: {f"{s}/quant.sf": salmon(c + 1), f"{s}/quant.genes.sf": salmon(c)},
            "quant.genes.sf",
        ),
    ],
)
def test_of_several_kinds_of_file_the_key_chooses(tmp_path, layout, key):
    with pytest.raises(InputError, match=r"several kinds of table.*--key"):
        read(folder(tmp_path, layout))
    check_read(tmp_path, COUNTS, SAMPLES, key=key)


def test_measures_that_are_no_counts_need_the_option(tmp_path):
    folder(tmp_path, lambda s, c: {f"{s}.txt": tabbed({"id": GENES, "FPKM": c / 2, "TPM": c})})
    with pytest.raises(InputError, match=r"'FPKM', 'TPM'.*--measure"):
        read(tmp_path)
    saved(tmp_path, "What we did\n", "README.txt")
    check_read(tmp_path, COUNTS, SAMPLES, warning="left out: 'README.txt'", measure="TPM")


@pytest.mark.parametrize("damage", ["", salmon(COUNTS[0])[:900], salmon(COUNTS[0], SYMBOLS)])
def test_no_sample_is_passed_over(tmp_path, damage):
    saved(folder(tmp_path, LAYOUTS["salmon"]), damage, "X/quant.sf")
    with pytest.raises(InputError, match=r"X/quant\.sf"):
        read(tmp_path)


def test_compressed_files_among_others(tmp_path):
    last = folder(tmp_path, LAYOUTS["salmon"]) / "WT.b" / "quant.sf"
    last.with_suffix(".sf.gz").write_bytes(gzip.compress(last.read_bytes()))
    last.unlink()
    check_read(tmp_path, COUNTS, SAMPLES)
