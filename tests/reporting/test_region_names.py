"""Regions are named after the genes and the repeats in them."""

import os

import pytest

import mmr_dask
from mmr_conversion.bam.header import Header
from mmr_dask.reporting.files import report_texts
from mmr_dask.reporting.region_names import names_within
from reporting.pages import Page, one_move
from support import features_of

HEADER = Header("", ("one", "two"), (9000, 9000))


def gff(kind, attributes, start=2101, end=2200, contig="one"):
    return f"{contig}\tx\t{kind}\t{start}\t{end}\t.\t+\t.\t{attributes}\n"


def names_in(tmp_path, **texts):
    for option, text in texts.items():
        (tmp_path / option).write_text(text)
    return names_within(features_of(HEADER, **{option: tmp_path / option for option in texts}), 0, 2000, 4000)


IDS = 'gene_id "G1"; transcript_id "T1";'
GFF3_PARTS = gff("mRNA", "ID=T1;Parent=G1;Name=Abc-201") + gff("exon", "Parent=T1;Name=E1")
GENES = {
    "GTF": (gff("exon", f'{IDS} transcript_name "Abc-201"; gene_name "Abc";'), "Abc"),
    "GTF without names": (gff("exon", f'{IDS} name "E1";'), "G1"),
    "GTF with gene lines": (gff("exon", IDS) + gff("gene", 'gene_id "G1"; gene_name "Abc";'), "Abc"),
    "NCBI's GTF": (gff("CDS", f'{IDS} gene "Abc"; gene_biotype "x";'), "Abc"),
    "FlyBase's GTF": (gff("exon", 'gene_id "G1"; gene_symbol "a;b"; transcript_id "T1";'), "a;b"),
    "GFF3": (GFF3_PARTS + gff("gene", "ID=G1;Name=A%2Cb"), "A,b"),
    "GFF3 without names": (gff("gene", "ID=G1") + GFF3_PARTS, "G1"),
    "gffread's GFF3": (gff("mRNA", "ID=T1;geneID=G1;gene_name=Abc") + gff("exon", "Parent=T1"), "Abc"),
    "BED": ("one\t2100\t2200\tAbc\n", "Abc"),
}
REPEATS = {
    "RepeatMasker": "300 6.4 0.0 0.0 one 2101 2200 (6800) + AluY SINE/Alu 1 100 (0) 1\n",
    "rmsk": "585\t300\t64\t0\t0\tone\t2100\t2200\t-6800\t+\tAluY\tSINE\tAlu\t1\t100\t0\t1\n",
    "GTF": gff("exon", 'gene_id "AluY"; transcript_id "AluY_dup7"; family_id "Alu";'),
    "GFF3": gff("dispersed_repeat", "ID=7;Name=AluY"),
    "BED": "one\t2100\t2200\tAluY\n",
}


@pytest.mark.parametrize("kind", GENES)
def test_a_gene_has_its_name_or_else_its_id(tmp_path, kind):
    text, name = GENES[kind]
    assert names_in(tmp_path, annotation=text) == {"genes": [name]}


@pytest.mark.parametrize("kind", REPEATS)
def test_a_repeat_has_the_name_of_its_subfamily(tmp_path, kind):
    assert names_in(tmp_path, repeats=REPEATS[kind]) == {"repeats": ["AluY"]}


def test_names_are_of_what_overlaps_and_the_largest_comes_first(tmp_path):
    features = [("around", 1, 10), ("around", 8001, 8010), ("before", 1001, 2000), ("edge", 1001, 2001)]
    features += [("large", 2501, 3500), ("after", 4001, 5000), ("elsewhere", 2001, 4000, "two")]
    text = "".join(gff("exon", f'gene_id "{name}"; transcript_id "{name}.1";', *place) for name, *place in features)
    found = names_in(tmp_path, annotation=text, repeats=text)
    assert found == {"genes": ["large", "edge", "around"], "repeats": ["large", "edge"]}


def test_a_piped_annotation_serves_objective_counts_and_report_and_stays_text(tmp_path):
    name = "<img src=x>"
    reading, writing = os.pipe()
    os.write(writing, gff("exon", f'{IDS} gene_name "{name}";').encode())
    os.close(writing)
    outputs = {"report": tmp_path / "r.html", "counts": tmp_path / "counts"}
    try:
        mmr_dask.resolve(one_move(tmp_path / "s.bam"), annotation=f"/dev/fd/{reading}", **outputs)
    finally:
        os.close(reading)
    page = Page(outputs["report"].read_text())
    page.check_inert()
    assert page.row("one:2,001-2,202") == [name, "4", "5", "+1"]


def test_a_region_whose_names_were_not_looked_up_is_not_shown_as_empty(tmp_path):
    (tmp_path / "genes.bed").write_text("one\t2100\t2200\tAbc\n")
    (tmp_path / "other.bed").write_text("two\t1000\t1100\tDef\n")
    samples = [
        mmr_dask.resolve(one_move(tmp_path / f"{contig}.bam", contig), report=tmp_path / "r.html", annotation=genes)
        for contig, genes in (("one", tmp_path / "genes.bed"), ("two", tmp_path / "other.bed"), ("three", None))
    ]
    page = Page(report_texts(samples, {})[0])
    assert [row[2] for row in page.rows if row[1].endswith(":2,001-2,202")] == ["Abc", "–", "not recorded"]
