"""Names that say what a row, a column or a dimension is."""

from __future__ import annotations

import os
import re
from collections.abc import Sequence

from bdsvd_dask.io.matrix import Names

_GENE_ID = re.compile(
    r"""(?x)(?:gene:|transcript:)?(?:
      (?i:ENS[A-Z]{0,7}[GTPE]R?)\d{10,11} | [NX][MRP]_\d{6,} | (?:HGNC|MGI):\d+ | LOC\d{5,}
    | FB(?:gn|tr)\d{7} | WBGene\d{8} | A[Tt][1-5CM][Gg]\d{5} | Y[A-P][LR]\d{3}[WC]
    | Os\d\dg\d{7} | Zm\d{5}[a-z]+\d{6} | Solyc\d\dg\d{6} | Glyma\.\d\dG\d{6} | TRINITY_DN\d+
    | MSTRG\.\d+
    | \S+_at | AFFX-\S+ | TC\d{8,}\.[a-z]{2} | ILMN_\d+ | A_\d\d_P\d+ | MMT\d{8} | ERCC-\d{5}
    | cg\d{8} | rs\d{3,} | chr\w{1,2}[:_-]\d{3,} | (?:[a-z]{3}-)?(?:mi[Rr]|let)-\d+ | MIMAT\d{7}
    | (?:sp\||tr\|)?[OQ]\d[A-Z\d]{3}\d | OID\d{5} | seq\.\d+\.\d+ | HMDB\d{5,}
    | (?i:gene|probe|transcript|protein|feature)[ _.-]?\d+
    )(?![A-Za-z\d])"""
)
#: Large families and well-known genes. They are a good part of any list of gene symbols.
_GENE_SYMBOL = re.compile(
    r"""(?xi)(?:
      (?:ZNF|ZFP|ZBTB|TMEM|CCDC|FAM|LINC|MIR|SNOR[AD]|RP[LS]|MRP[LS]|KRT|CYP|IL|CCL|CXCL|CCR|CXCR
        |RAB|USP|TRIM|DDX|KIF|RNF|WDR|GPR|LRRC|ANKRD|ARHGAP|ARHGEF|MMP|ADAM|ADAMTS|ATP|COX|EIF|UBE
        |PPP|MAPK|CDK|CDKN|CDH|CASP|STAT|SOX|GATA|WNT|FGF|FGFR|BMP|TLR|IRF|IFIT?|MYH|MYL|MYO|BCL
        |TNFRSF|TNFSF|KIAA|OLFR|RBM|PTPN|DUSP|SMAD|KLF|ALDH|IGF|IGFBP|TGFB|NOTCH|BRCA|ERBB|AKT|JAK
      )\d{1,5}(?:[A-Z]{1,2}\d{0,2})?
    | (?:SLC|COL|S)\d{1,3}(?<!S\d)(?<!S\d\d)A\d{1,2} | C(?:\d\d?|X)orf\d+ | OR\d\d?[A-Z]\d\d?
    | (?:HOX|FOX|ABC|KCN|ITG|PSM|NDUF|SERPIN|HSP|DNAJ|CCN|GST|TUB|APO|PCDH|ANX)[A-Z]\d{1,2}[A-Z]?
    | CD\d{1,3}[A-Z] | CD(?:2|4|14|19|34|36|44|68|74|163|274) | HLA-[A-Z]+\d? | MT-[A-Z]+\d?
    | \d{7}[A-Z]\d\dRik | (?-i:Gm)\d{3,5} | A[CLP]\d{6}\.\d+ | RP\d{1,2}-\d+[A-Z]\d+\.\d+ | \w+-AS\d
    | A1BG|A1CF|A2M|AAAS|AACS|TP53|TRP53|GAPDH|ACTB|B2M|EGFR|MYC|PTEN|KRAS|NRAS|BRAF|ESR1|PGR|TNF
    | IFNG|VEGFA|MKI67|XIST|MALAT1|NEAT1|ALB|APOE|HBB|VIM|FN1|FOS|JUN|LYZ|PTPRC|EPCAM|RB1|PIK3CA
    | TSPAN6|TNMD|DPM1|SCYL3|SAMD11|NOC2L|ISG15|XKR4|HPRT1|MS4A1|NKG7|GNLY|GZMB|MTOR|CTNNB1
    )(?:\|\d+)?$"""
)
_SAMPLE_ID = re.compile(
    r"""(?x) GSM\d{3,} | [SED]R[RXS]\d{5,} | SAM[NED][A-Z]?\d{5,} | (?:TCGA|GTEX|TARGET)[-.]\w+[-.]
    | (?:HG|NA)\d{5}$ | (?:\S*[_:-])?[ACGT]{12,}(?:[-_.]\w+)?$ | .*\.(?i:bam|sam|cram|cel)(?:\.gz)?$
    | (?i:sample|patient|subject|donor|cell)[ _.-]?\d+$"""
)
_VARIABLE_LABEL = re.compile(
    r"""(?x) (?:ensembl|entrez|hgnc|mgi|ncbi|external|official|hugo)?
      (?:gene|transcript|probe|probeset|protein|feature|variable|var|metabolite|analyte|assay
        |symbol|genesymbol|otu|asv|mirna|cpg|snp|peptide|phenotype)s?(?:ids?|names?|stableid)?
    | (?:ensembl|entrez|uniprot|refseq|olink|target|tracking|ilmn)(?:id)? | idref | ensg"""
)
_SAMPLE_LABEL = re.compile(
    r"""(?x) (?:sample|subject|patient|participant|individual|respondent|donor|cell|barcode|mouse
        |mice|obs|observation)s?(?:ids?|names?|no|number|barcode)? | iid | eid"""
)
_NEUTRAL_LABEL = re.compile(r"|ids?|names?|index|rows?|rownames?|rowid|unnamed\d+(?:level\d)?")
_ROW_NUMBER_LABEL = re.compile(r"x|v1|no|nr|1")
#: What describes a gene or a probe, and often is a number.
_ANNOTATION_LABEL = re.compile(
    r"""(?x) (?:gene|tx|transcript|exon|probe|chrom|chromosome|cds|eff|effective|feature)?
      (?:start|end|stop|tss|length|len|width|strand|pos|position|type|biotype|version)
      (?:pos|position|bp|kb)?
    | cm|chr|chrom|chromosome(?:name|scaffoldname)?|seqnames?|mapinfo|band|cytoband|cytogeneticloc
    | locus|(?:percent|percentage|pct)?(?:gene)?gc(?:content|percent)?|description|gweight|score
    | (?:entrez|locuslink|proteome|unigene|ncbi|hgnc|mgi|omim|tax|refseq|go)(?:gene)?(?:id)?
    | basemean|aveexpr|log2?fc|log2foldchange|logcpm|lfcse|pvalue|pval|padj|adjpval|fdr|qvalue
    | (?:row|grand)?(?:total|sum|mean|average|median)s?"""
)
_SUMMARY_LABEL = re.compile(r"(?:col|column|grand)?(?:totals?|sums?|mean|average|median)")
#: Words for how well something was measured, and for what was measured.
_QUALITY = """pval pvalue pvalues pvals qval qvalue detection detect call calls flag flags stderr
    stdev sd se err error beads nbeads narrays lod confidence conf peptides psms coverage length
    variability"""
_QUANTITY = """signal intensity intensities lfq maxlfq ibaq abundance abundances area height
    quantity count counts reads numreads tpm fpkm rpkm cpm rpm raw norm normalized normalised scaled
    estimate expression expr beta methylated unmethylated ratio log zscore npx cq rfu mean median
    avg value values cov meth unmeth corrected baf lrr background foreground"""
_QUALITY_WORDS = frozenset(_QUALITY.split())
_MEASURE_WORDS = _QUALITY_WORDS | frozenset(_QUANTITY.split())


def measure_words(label: str) -> frozenset[str]:
    """Return the words of a label that name a measure, as opposed to a sample or a group."""
    label = re.sub(r"(?i)(?<![a-z])([pq])[\W_]val", r"\1val", label)
    words = re.findall(r"[a-z]+", f"{label} {re.sub('(?<=[a-z])(?=[A-Z])', ' ', label)}".lower())
    return _MEASURE_WORDS.intersection(words)


def rates_quality(label: str) -> bool:
    """Whether a measure with this name, such as a p-value, only says how good another is."""
    words = measure_words(label)
    return bool(words & _QUALITY_WORDS) and not words & {"intensity", "normalized", "normalised"}


def squeezed(label: str) -> str:
    """Return a label in lower case, with its letters and digits only."""
    return re.sub(r"[\W_]", "", label.casefold())


def shared_start(names: list[str]) -> str:
    """Return the text with which all names begin."""
    return os.path.commonprefix(names)  # noqa: RUF071 (by character is what is meant)


def labels_variables(label: str) -> bool:
    """Whether a column or dimension with this name lists genes or other variables."""
    return bool(_VARIABLE_LABEL.fullmatch(squeezed(label)))


def labels_samples(label: str) -> bool:
    """Whether a column or dimension with this name lists samples."""
    return bool(_SAMPLE_LABEL.fullmatch(squeezed(label)))


def labels_names(label: str) -> bool:
    """Whether a column with this name lists names of any kind."""
    neutral = _NEUTRAL_LABEL.fullmatch(squeezed(label))
    return bool(neutral) or labels_variables(label) or labels_samples(label)


def labels_identifier(label: str) -> bool:
    """Whether whole numbers under this name identify something, wherever the column is."""
    return bool(re.search(r"(?:[\W_](?i:id)|..ID|[a-z]Id)$|^(?i:id$|entrez|unnamed)", label))


def may_label_row_numbers(label: str) -> bool:
    """Whether programs give this name to a column of row numbers."""
    return labels_names(label) or bool(_ROW_NUMBER_LABEL.fullmatch(squeezed(label)))


def labels_annotation(label: str) -> bool:
    """Whether a column with this name describes the genes in the rows, and is no sample."""
    return bool(_ANNOTATION_LABEL.fullmatch(squeezed(label)))


def labels_summary(label: str) -> bool:
    """Whether a row with this name sums up the others."""
    return bool(_SUMMARY_LABEL.fullmatch(squeezed(label)))


def is_gene_id(name: str) -> bool:
    """Whether a name has the form of a gene's or a probe's id."""
    return bool(_GENE_ID.match(name))


def is_gene_symbol(name: str) -> bool:
    """Whether a name is among the well-known symbols, which most symbols are not."""
    return bool(_GENE_SYMBOL.match(name))


def gene_example(names: Sequence[str] | Names) -> str | None:
    """Return one of the names if together they are recognisably genes or probes."""
    names = _spread(names)
    ids = [name for name in names if _GENE_ID.match(name)]
    if 2 * len(ids) > len(names):
        return ids[0]
    symbols = [name for name in names if _GENE_SYMBOL.match(name)]
    # Samples can be called IL1, IL2, ..., but not after several families at once.
    families = {re.split(r"[\d-]", name.upper())[0] for name in symbols}
    return symbols[0] if len(families) >= 3 and 20 * len(symbols) >= len(names) else None


def sample_example(names: Sequence[str] | Names) -> str | None:
    """Return one of the names if together they are recognisably samples or cells."""
    names = _spread(names)
    ids = [name for name in names if _SAMPLE_ID.match(name)]
    return ids[0] if 2 * len(ids) > len(names) else None


def _spread(names: Sequence[str] | Names) -> list[str]:
    return [name.strip()[-200:] for name in names[:: len(names) // 1000 + 1]]
