"""Annotations as their providers write them, from the file to the counts."""

import csv

import pytest

import mmr_dask
from mmr_dask import DataError
from support import run, write_bam

STACKS = {1201: 5, 3201: 7, 5201: 3, 7201: 4}


def gff(*lines):
    """Each line is a type, a start, an end and the attributes, and may have a strand after those."""
    return [
        f"c\tx\t{kind}\t{start}\t{end}\t.\t{''.join(strand) or '+'}\t.\t{text}"
        for kind, start, end, text, *strand in lines
    ]


def table(path):
    with open(path, newline="") as file:
        return list(csv.DictReader(file, delimiter="\t"))


def stacks(folder, contig="c"):
    lines = [
        f"r{at}.{i} 0 {contig} {at + i} 60 30M * 0 0 * * NM:i:0" for at, count in STACKS.items() for i in range(count)
    ]
    return write_bam(folder / "in.bam", lines, {contig: 9000})


def counted(folder, lines, option="annotation", contig="c", name="features", end="\n", encoding="utf-8", **options):
    (folder / name).write_bytes(end.join(lines).encode(encoding))
    mmr_dask.count(stacks(folder, contig), folder / "out", **{option: folder / name}, **options)
    return table(folder / "out" / ("genes.tsv" if option == "annotation" else "repeats.tsv"))


def by_id(rows):
    return {row["id"]: float(row["count"]) for row in rows}


PLACEHOLDER = 'transcript_id "unknown_transcript_1";'
MIRNAS = gff(
    ("miRNA_primary_transcript", 1150, 1260, "ID=pre1;Name=mir-1"),
    ("miRNA", 1201, 1222, "ID=m1;Name=miR-1;Derives_from=pre1"),
    ("miRNA_primary_transcript", 3150, 3260, "ID=pre2;Name=mir-2"),
    ("miRNA", 3211, 3232, "ID=m2;Name=miR-2;Derives_from=pre2"),
)
NAMED = gff(
    ("gene", 1001, 3500, "ID=g;Name=ABC"),
    ("mRNA", 1001, 3500, "ID=t;Parent=g"),
    ("exon", 1001, 1500, "Parent=t"),
    ("exon", 3001, 3500, "Parent=t"),
    ("CDS", 3101, 3400, "Parent=t"),
    ("enhancer", 5001, 5500, "ID=e"),
)
GENES = {
    "RefSeq's lines without a gene": (
        gff(
            ("CDS", 1001, 1900, f'gene_id "ND1"; {PLACEHOLDER}'),
            ("exon", 3201, 3270, f'gene_id ""; {PLACEHOLDER}'),
            ("exon", 7001, 8000, f'gene_id ""; {PLACEHOLDER}'),
        ),
        {},
        {"ND1": 5, "c:3201-3270": 7, "c:7001-8000": 4},
    ),
    "exons without their parents": (
        gff(
            ("exon", 1001, 1500, "Parent=a;gene_id=G"),
            ("exon", 3001, 3500, "Parent=a;gene_id=G"),
            ("exon", 1001, 1500, "Parent=b;gene_id=G"),
        ),
        {},
        {"G": 12},
    ),
    "the gene only on the transcripts": (
        gff(
            ("exon", 1001, 1500, 'transcript_id "a";'),
            ("exon", 3001, 3500, 'transcript_id "b";'),
            ("transcript", 1001, 1500, 'transcript_id "a"; gene_id "G";'),
            ("transcript", 3001, 3500, 'transcript_id "b"; gene_id "G";'),
        ),
        {},
        {"G": 12},
    ),
    "genes without exons": (
        gff(
            ("gene", 1001, 1500, "ID=coding"),
            ("CDS", 1001, 1500, "Parent=coding"),
            ("gene", 3001, 5500, "ID=small"),
            ("snoRNA", 3001, 3300, "ID=s;Parent=small"),
            ("rRNA", 5001, 6500, "product=16S"),
            ("pseudogene", 7001, 7300, "ID=bare"),
        ),
        {},
        {"coding": 5, "small": 7, "c:5001-6500": 3, "bare": 4},
    ),
    "a GTF of genes alone": (
        gff(("gene", 1001, 1500, 'gene_id "a";'), ("gene", 3001, 3500, 'gene_id "b"; transcript_id "";')),
        {},
        {"a": 5, "b": 7},
    ),
    "genes of an operon": (
        gff(
            ("operon", 1001, 3500, "ID=o"),
            ("gene", 1001, 1500, "ID=a;Parent=o"),
            ("CDS", 1001, 1500, "Parent=a"),
            ("gene", 3001, 3500, "ID=b;Parent=o"),
            ("CDS", 3001, 3500, "Parent=b"),
        ),
        {},
        {"a": 5, "b": 7},
    ),
    "a gene over the origin": (
        gff(("CDS", 7001, 10_500, "Parent=P"), ("region", 1, 9000, "ID=c;Is_circular=true")),
        {},
        {"P": 9},
    ),
    "escapes in a contig's name": (["c%7C1\tx\texon\t1001\t1500\t.\t+\t.\tID=a"], {"contig": "c|1"}, {"a": 5}),
    "miRBase": (MIRNAS, {}, {"m1": 5, "m2": 7}),
    "miRBase by name": (MIRNAS, {"feature_type": "MIRNA", "gene_attribute": "Name"}, {"miR-1": 5, "miR-2": 7}),
    "miRBase's precursors": (MIRNAS, {"feature_type": "miRNA_primary_transcript"}, {"pre1": 5, "pre2": 7}),
    "only the CDS": (NAMED, {"feature_type": "CDS"}, {"g": 7}),
    "two types": (NAMED, {"feature_type": "CDS,enhancer"}, {"g": 7, "e": 3}),
    "an attribute of the gene's line": (NAMED, {"gene_attribute": "Name"}, {"ABC": 12}),
    "one ID for two genes": (
        gff(("gene", 1001, 1500, "ID=speB;locus_tag=a"), ("gene", 3001, 3500, "ID=speB;locus_tag=b")),
        {"feature_type": "gene", "gene_attribute": "locus_tag"},
        {"a": 5, "b": 7},
    ),
    "an attribute of every line": (
        gff(
            ("gene", 1001, 3500, "ID=gene-g;gbkey=Gene;gene=ABC"),
            ("mRNA", 1001, 3500, "ID=rna-t;Parent=gene-g;gbkey=mRNA;gene=ABC"),
            ("exon", 1001, 1500, "Parent=rna-t;gbkey=mRNA;gene=ABC"),
        ),
        {"gene_attribute": "gene"},
        {"ABC": 5},
    ),
    "other attributes alone": (
        gff(("exon", 1001, 1500, 'symbol "S"; form "1";'), ("exon", 3001, 3500, 'symbol "S"; form "2";')),
        {"gene_attribute": "symbol", "transcript_attribute": "form"},
        {"S": 12},
    ),
    "SAF": (["GeneID\tChr\tStart\tEnd\tStrand", "a\tc\t1001\t1500\t+", "a\tc\t3001\t3500\t+"], {}, {"a": 12}),
    "SAF without a heading": (["a\tc\t1001\t1500\t.", "b\tc\t3001\t3500\t-"], {}, {"a": 5, "b": 7}),
    "SAF of numbers": (["1\t2\t1001\t1500\t+", "2\t2\t3001\t3500\t-"], {"contig": "2"}, {"1": 5, "2": 7}),
    "SAF of numbers, by its name": (["1\t2\t1001\t1500\t."], {"contig": "2", "name": "a.SAF"}, {"1": 5}),
    "SAF from a spreadsheet": (
        ["GeneID,Chr,Start,End,Strand", "a,c,1001,1500,+", "b,c,3001,3500,-", ""],
        {"end": "\r\n", "encoding": "utf-8-sig"},
        {"a": 5, "b": 7},
    ),
    "SAF as Unicode text": (["a\tc\t1001\t1500\t+", ""], {"end": "\r\n", "encoding": "utf-16"}, {"a": 5}),
    "SEACR's peaks": (
        ["c\t1000\t1500\t9.5\t3\tc:1100-1200", "c\t3000\t3500\t9.5\t2\tc:3100-3150"],
        {},
        {"c:1001-1500": 5, "c:3001-3500": 7},
    ),
}


@pytest.mark.parametrize(("lines", "options", "expected"), GENES.values(), ids=GENES)
def test_genes_get_their_reads(tmp_path, lines, options, expected):
    assert by_id(counted(tmp_path, lines, **options)) == expected


def four_copies(extra):
    return gff(
        ("LINE/L2", 1001, 1500, f"ID=fam-7{extra}"),
        ("DNA/hAT", 3001, 3500, f"ID=fam-9{extra}"),
        ("LINE/L2", 5001, 5500, f"ID=fam-7{extra}", "-"),
        ("LINE/L2", 7001, 7500, f"ID=fam-7{extra}", "-"),
    )


L2 = ("fam-7", "L2", "LINE")
HAT = ("fam-9", "hAT", "DNA")
REPEATS = {
    "Earl Grey, with the subfamily for the ID": (four_copies(";TSTART=1"), [(*L2, 5), (*HAT, 7), (*L2, 3), (*L2, 4)]),
    "the same from another program": (four_copies(""), [(*L2, 5), (*HAT, 7), (*L2, 3), (*L2, 4)]),
    "pieces of one copy": (four_copies("")[2:], [("", "L2", "LINE", 7)]),
    "RepeatCraft's groups": (four_copies(";Tstart=1;TEgroup=c|fam-7|1")[2:], [(*L2, 7)]),
    "Earl Grey, with names": (gff(("DNA/hAT", 1001, 1500, "ID=fam-9_1;NAME=fam-9;TSTART=1")), [(*HAT, 5)]),
    "Phytozome": (gff(("similarity", 1001, 1500, "ID=r;Name=fam-9;class=DNA/hAT")), [(*HAT, 5)]),
    "SQuIRE": (["c\t1000\t1500\tc|1000|1500|fam-7:L2:LINE|12|+\t12\t+"], [(*L2, 5)]),
    "TAIR, with genes": (
        gff(
            ("exon", 1001, 1500, "Parent=t"),
            ("mRNA", 1001, 4000, "ID=t;Parent=g"),
            ("protein", 1001, 4000, "ID=p;Derives_from=t"),
            ("transposable_element", 5001, 5500, "ID=TE1;Name=TE1;Alias=COPIA"),
            ("transposon_fragment", 5001, 5500, "Parent=TE1"),
        ),
        [("COPIA", "", "", 3)],
    ),
    "a start before the contig": (
        gff(("repeat_region", -2, 1500, "ID=r;Name=fam-9;Classification=DNA/hAT")),
        [(*HAT, 5)],
    ),
}


@pytest.mark.parametrize(("lines", "expected"), REPEATS.values(), ids=REPEATS)
def test_copies_get_their_reads_and_kinds(tmp_path, lines, expected):
    rows = counted(tmp_path, lines, "repeats")
    assert [(row["subfamily"], row["family"], row["class"], float(row["count"])) for row in rows] == expected


def test_the_statistics_and_the_report_account_for_each_line(tmp_path):
    (tmp_path / "genes.gff3").write_text("\n".join([*NAMED, "other\tx\texon\t1\t9\t.\t+\t.\tID=far"]))
    for _ in range(2):  # the second time from the cache
        stats = mmr_dask.resolve(stacks(tmp_path), annotation=tmp_path / "genes.gff3", report=tmp_path / "r.html")
        assert stats["annotation"] == {
            "genes": 2,
            "transcripts": 2,
            "copies": 0,
            "absent_transcripts": 1,
            "absent_copies": 0,
            "ignored_lines": {"annotation": {"enhancer": 1}, "repeats": {}},
        }
    assert "Lines ignored" in (tmp_path / "r.html").read_text()


def test_a_refusal_names_the_option_that_reads_the_file(tmp_path):
    (tmp_path / "peaks.gff3").write_text(NAMED[-1])
    arguments = ("count", stacks(tmp_path), "-a", tmp_path / "peaks.gff3", "-o", tmp_path / "out")
    assert "it has 'enhancer', and --feature-type picks" in run(*arguments).stderr
    assert run(*arguments, "--feature-type", "enhancer").returncode == 0
    assert by_id(table(tmp_path / "out" / "genes.tsv")) == {"e": 3}


def test_one_shared_contig_does_not_make_two_assemblies_match(tmp_path):
    lines = [f"NC_1\t{start}\t{start + 50}\tg{start}" for start in range(0, 5000, 100)] + ["MT\t0\t50\tm"]
    (tmp_path / "genes.bed").write_text("\n".join(lines))
    bam = write_bam(tmp_path / "in.bam", [], {"1": 1_000_000, "MT": 16_000})
    with pytest.raises(DataError, match="main contigs are not in the alignments: it has 'NC_1' where they have '1'"):
        mmr_dask.count(bam, tmp_path / "out", annotation=tmp_path / "genes.bed")


@pytest.mark.parametrize(("mapq", "tags", "unique"), [(1, "XS:i:0", "0"), (1, "NH:i:2", "0"), (40, "XS:i:-9", "30")])
def test_a_read_with_an_unlisted_tie_is_not_unique(tmp_path, mapq, tags, unique):
    lines = [f"r{i} 0 one {1001 + i} {mapq} 50M * 0 0 * * AS:i:0 NM:i:0 {tags}" for i in range(30)]
    (tmp_path / "genes.bed").write_text("one\t1000\t1500\tg\n")
    mmr_dask.count(write_bam(tmp_path / "in.bam", lines), tmp_path / "out", annotation=tmp_path / "genes.bed")
    (row,) = table(tmp_path / "out" / "genes.tsv")
    assert (row["unique"], row["count"], row["high"]) == (unique, "30", "30")
    assert float(row["low"]) == pytest.approx(float(unique), abs=1)
