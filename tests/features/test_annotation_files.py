import fsspec
import pytest
from hypothesis import given
from hypothesis import strategies as st

from mmr_conversion.bam.header import Header
from mmr_dask import DataError
from mmr_dask.features.annotation import Annotation
from support import features_of

HEADER = Header("", ("chr1", "chr2"), (1000, 500))
IDS = 'gene_id "g"; transcript_id "t";'
SPLICED = [("t", "g", "chr1", 1, [(10, 20), (30, 40)])]


def line(kind, start, end, attributes=IDS, contig="chr1", strand="+"):
    return f"{contig}\tsome source\t{kind}\t{start}\t{end}\t.\t{strand}\t.\t{attributes}"


def read(*lines, header=HEADER):
    fsspec.filesystem("memory").pipe("genes", "\n".join(lines).encode())
    return Annotation.of(features_of(header, "memory://genes"))


def listed(found):
    exons = list(zip(found.exons.starts, found.exons.ends))
    bounds = found.exons.offsets
    columns = found.transcript_ids, found.gene_ids, found.exons.contigs, found.exons.strands, bounds[:-1], bounds[1:]
    return [(t, g, found.contigs[c], s, exons[first:last]) for t, g, c, s, first, last in zip(*columns, strict=True)]


DIALECTS = {
    "Ensembl GTF": [
        "#!genome-build made-up",
        line("gene", 11, 40, 'gene_id "g"; gene_version "2";'),
        line("exon", 31, 40, 'gene_id "g"; gene_version "2"; transcript_id "t";'),
        line("CDS", 15, 20),
        line("exon", 11, 20),
    ],
    "Ensembl GFF3, children first": [
        line("exon", 11, 20, "Parent=transcript:t;Name=e1"),
        line("exon", 31, 40, "Name=e2;Parent=transcript:t"),
        line("CDS", 15, 20, "ID=CDS:p;Parent=transcript:t"),
        line("lnc_RNA", 11, 40, "ID=transcript:t;Parent=gene:g"),
        line("ncRNA_gene", 11, 40, "ID=gene:g"),
    ],
    "NCBI GFF3": [
        line("gene", 11, 40, "ID=gene-g;gbkey=Gene"),
        line("tRNA", 11, 40, "ID=rna-t;Parent=gene-g;gbkey=tRNA"),
        line("exon", 11, 20, "ID=exon-t-1;Parent=rna-t"),
        line("exon", 31, 40, "ID=exon-t-2;Parent=rna-t"),
    ],
    "NCBI GTF with no exons": [
        line("gene", 11, 40, 'gene_id "g"; transcript_id "";'),
        line("CDS", 11, 20),
        line("start_codon", 11, 13),
        line("CDS", 31, 37),
        line("stop_codon", 38, 40),
    ],
    "a CDS on a protein, and one on the gene": [
        line("mRNA", 11, 40, "ID=t;Parent=g"),
        line("protein", 15, 20, "ID=p;Derives_from=t"),
        line("CDS", 15, 20, "Parent=t,p;"),
        line("CDS", 15, 20, "Parent=g"),
        line("exon", 11, 20, "Parent=t"),
        line("exon", 31, 40, "Parent=t"),
    ],
    "track lines, quotes and no gene": [
        "browser position chr1:1-100",
        'track name="a b"',
        line("exon", 11, 20, 'note "x; transcript_id y"; transcript_id t; gene_id g'),
        line("exon", 31, 40, 'transcript_id "t"'),
    ],
    "sequences between two files": [line("exon", 11, 20), "##FASTA", ">chr1", "ACGT", line("exon", 31, 40)],
    "spaces and capitals": [f"CHR1 x Exon 11 20 . + . {IDS}", f" CHR1  x exon. 31 40 . + . {IDS} "],
    "a spreadsheet": [
        "seqname,source,feature,start,end,score,strand,frame,attributes",
        'chr1,x,exon,11,20,.,+,.,"gene_id ""g""; transcript_id ""t"";"',
        ",,,,,,,,",
        line("exon", "31.0", "4.0E+01", '"gene_id ""g""; transcript_id ""t"";"'),
    ],
    "tabs in the attributes": [line("exon", 11, 20), 'chr1\t\texon\t31\t40\t.\t+\t.\tgene_id "g";\ttranscript_id "t";'],
}


@pytest.mark.parametrize("dialect", DIALECTS)
def test_dialects(dialect, caplog):
    assert listed(read(*DIALECTS[dialect])) == SPLICED
    assert not caplog.text


def test_several_parents_escapes_and_a_cycle():
    found = read(
        line("exon", 1, 5, "Parent=a%2Cb,c"),
        line("mRNA", 1, 5, "ID=a%2Cb;Parent=g%3B"),
        line("x", 1, 5, "ID=c;Parent=c"),
    )
    assert listed(found) == [("a,b", "g;", "chr1", 1, [(0, 5)]), ("c", "c", "chr1", 1, [(0, 5)])]


def test_bacterial_genes():
    found = read(
        line("gene", 1, 9, "ID=gene-a;gbkey=Gene"),
        line("CDS", 1, 9, "ID=cds-p;Parent=gene-a"),
        line("CDS", 11, 19, "ID=b"),
        line("tRNA", 21, 29, "ID=c"),
        line("CDS", 31, 39, 'gene_id "d"; transcript_id "";'),
    )
    assert listed(found) == [
        (n, n, "chr1", 1, [(10 * i, 10 * i + 9)]) for i, n in sorted(enumerate("abcd"), key=lambda pair: pair[1] == "c")
    ]


def test_one_id_in_several_places(caplog):
    places = [("chrUn", "+"), ("chr1", "+"), ("chr2", "+"), ("chr2", "-")]
    found = read(*(line("exon", 1, 5, IDS, *place) for place in places), line("exon", 1, 5, "transcript_id t_dup1"))
    assert found.transcript_ids == ["t", "t_dup2", "t_dup3", "t_dup1"]
    assert (found.exons.contigs.tolist(), found.exons.strands.tolist()) == ([0, 1, 1, 0], [1, 1, 2, 1])
    assert "not in the alignments: 1 of 3 ('chrUn'); transcripts left out: 1 of 5" in caplog.messages[1]
    assert "renamed" in caplog.messages[0]


def test_clipping(caplog):
    lines = (
        line("exon", 491, 510, IDS, "chr2"),
        line("exon", 601, 610, IDS, "chr2"),
        line("exon", 1001, 1002, "Parent=u"),
    )
    found = read(*lines)
    assert listed(found) == [("t", "g", "chr2", 1, [(490, 500)])]
    assert "clipped or left out: 3" in caplog.text
    whole = read(*lines, header=Header("", ("chr1", "chr2"), (9000, 9000)))
    assert whole.exons.ends.tolist() == [510, 610, 1002]


@given(st.lists(st.tuples(st.sampled_from("ab"), st.integers(1, 30), st.integers(0, 6)), min_size=1, max_size=12))
def test_only_exons_that_overlap_are_joined(exons):
    expected = {name: [] for name, _, _ in exons}
    for name, first, more in sorted(exons):
        start = first - 1
        end = first + more
        done = expected[name]
        if done and start < done[-1][1]:
            start = done[-1][0]
            end = max(end, done.pop()[1])
        done.append((start, end))
    found = read(*(line("exon", first, first + more, f"Parent={name}") for name, first, more in exons))
    assert {name: ranges for name, *_, ranges in listed(found)} == expected


@pytest.mark.parametrize(
    "bad, cause",
    [
        (line("exon", 1, 5, IDS, "2"), "none of its contigs is in the alignments: it has '2' where they have 'chr2'"),
        (line("enhancer", 1, 5), "no exons"),
        (line("exon", 2000, 2001), "every exon lies past the end"),
        (line("exon", 0, 5), "line 2: the range is 0 to 5"),
        (line("exon", 6, 5), "line 2: the range is 6 to 5"),
        (line("exon", 1, "9" * 5000), "line 2: the end is .* the limit"),
        (line("exon", "1.000", 2000), "line 2: the start is '1.000'"),
        (line("exon", 1, "1.23E+08"), "line 2: the end is '1.23E"),
        (line("exon", 1, 5, strand="plus"), "line 2: the strand is 'plus'"),
        (line("exon", 1, 5, "."), "line 2: this exon has no transcript_id"),
        (line("exon", 1, 5, IDS[:-2]), "line 2: a quote is not closed"),
        ("chr1\texon\t5\tname", "line 2: expected the 9 tab-separated columns"),
    ],
    ids=lambda value: value[:30],
)
def test_refusals(bad, cause):
    with pytest.raises(DataError, match=f"^memory://genes: {cause}"):
        read("# made up", bad)


def test_both_spellings_of_an_accent_are_one_id():
    found = read(line("exon", 11, 20, "Parent=\xe9"), line("exon", 31, 40, "Parent=e\u0301"))
    assert found.transcript_ids == ["\xe9"]


BED12 = "chr1\t10\t40\tt\t0\t+\t12\t38\t255,0,0\t2\t10,10,\t0,20,"


@pytest.mark.parametrize("bed", [BED12, BED12.replace("\t", " "), BED12.replace("\t2\t", "\t2.0\t"), BED12 + "\tmore"])
def test_bed12(bed):
    assert listed(read("track name=genes", bed)) == [("t", "t", "chr1", 1, [(10, 20), (30, 40)])]


def test_bed_lines_with_one_name_are_one_gene():
    assert listed(read("chr1\t0\t5\tg", "chr1\t2\t9\tg", "chr2\t0\t5\t.")) == [
        ("g", "g", "chr1", 0, [(0, 5)]),
        ("g_dup1", "g", "chr1", 0, [(2, 9)]),
        ("chr2:1-5", "chr2:1-5", "chr2", 0, [(0, 5)]),
    ]


@pytest.mark.parametrize(
    "old, new, cause",
    [
        ("\t2\t", "\t3\t", "the block count is 3, but the sizes number 2"),
        ("0,20,", "0,2", "the blocks do not reach from 10 to 40"),
        ("0,20,", "10,30,", "the blocks do not reach"),
        ("10,10,", "0,10,", "a block has the size 0"),
        ("10,10,", "10,x", "the column of the block sizes has '10,x'"),
    ],
)
def test_bad_blocks(old, new, cause):
    with pytest.raises(DataError, match=f"line 2: {cause}"):
        read(BED12, BED12.replace(old, new))


def test_a_table_of_repeats_is_no_annotation():
    with pytest.raises(DataError, match="give it to --repeats"):
        read("465 11.5 0.0 0.0 chr1 101 400 (600) + AluY SINE/Alu 1 300 (11) 1")


def test_a_shared_scaffold_does_not_hide_other_names(caplog):
    ensembl = Header("", ("1", "GL000220.1", "M"), (1000, 100, 50))
    scaffold = line("exon", 1, 5, contig="GL000220.1")
    with pytest.raises(DataError, match="it has 'chr1' where they have '1'"):
        read(scaffold, line("exon", 1, 5), header=ensembl)
    read(scaffold, line("exon", 1, 5, contig="chrM"), header=ensembl)
    assert "not in the alignments: 1 of 2 ('chrM')" in caplog.text
