import csv
import gzip
import io
import itertools
from urllib.parse import unquote

import fsspec
import numpy as np
import pyarrow as pa
import pytest
from hypothesis import given
from hypothesis import strategies as st

from mmr_conversion.bam.header import Header
from mmr_dask import DataError
from mmr_dask.features.parsing import columns
from mmr_dask.features.parsing.attributes import read_attributes
from mmr_dask.features.parsing.layouts import Format, Layout
from mmr_dask.features.repeat_copies import codes_of
from mmr_dask.formats import text
from support import features_of

HEADER = Header("", ("chr1", "chr2"), (5000, 500))
SERIALS = itertools.count()


def saved(content):
    path = f"memory://repeats{next(SERIALS)}"
    fsspec.filesystem("memory").pipe(path, content if isinstance(content, bytes) else "\n".join(content).encode())
    return path


def listed(content, header=HEADER):
    features = features_of(header, repeats=saved(content))
    copies = features.index.copies
    numbers, found = features.copies(np.arange(copies.exons.total))
    pieces = list(zip(found.starts.tolist(), found.ends.tolist()))
    labels = [column.take(numbers) for column in (copies.subfamilies, copies.families, copies.classes)]
    texts = [column.to_pylist() for column in (copies.ids(numbers), *labels)]
    grouped = [pieces[first:stop] for first, stop in itertools.pairwise(found.offsets)]
    return list(zip(*texts, found.contigs.tolist(), found.strands.tolist(), grouped, strict=True))


def gff(start, end, attributes, kind="exon", contig="chr1", strand="+"):
    return f"{contig}\tsource\t{kind}\t{start}\t{end}\t 6.4\t{strand}\t.\t{attributes}"


def both(first, second, kind="exon"):
    return [gff(1001, 1300, first, kind), gff(21, 50, second, kind, "chr2", "-")]


def expected(ids=("AluY:chr1:1001-1300", "(TA)n:chr2:21-50"), is_classified=True):
    kinds = [("Alu", "SINE"), ("Simple_repeat", "Simple_repeat")] if is_classified else [("", "")] * 2
    return [(ids[0], "AluY", *kinds[0], 0, 1, [(1000, 1300)]), (ids[1], "(TA)n", *kinds[1], 1, 2, [(20, 50)])]


OUT = [
    "   SW  perc perc perc  query      position in query    matching   repeat    position in  repeat",
    "score  div. del. ins.  sequence    begin     end    (left)  repeat  class/family  begin  end (left)  ID",
    "",
    "  465  11.5  0.0  0.0  chr1     1001 1300 (3700) +  AluY        SINE/Alu             1   300   (11) 1",
    "12201  27.4  1.4  4.0  chr2       21   50  (450) C  (TA)n       Simple_repeat      (0)    30      1 1 *",
]
RMSK = [
    "#bin swScore milliDiv milliDel milliIns genoName genoStart genoEnd genoLeft strand repName repClass repFamily "
    "repStart repEnd repLeft id",
    "585 465 115 0 0 chr1 1000 1300 -3700 + AluY SINE Alu 1 300 -11 1",
    "585 201 274 14 40 chr2 20 50 -450 - (TA)n Simple_repeat Simple_repeat 0 30 1 2",
]
RMSK = [line.replace(" ", "\t") for line in RMSK]
BED = ["chr1\t1000\t1300\tAluY\t0\t+", "chr2\t20\t50\t(TA)n\t0\t-"]
FORMATS = {
    "out": (OUT, expected()),
    "out without IDs or header": ([OUT[3][:-2], OUT[4][:-4]], expected()),
    "joined outs": ([*OUT[:4], "There were no repetitive sequences detected in a.fa", *OUT[:3], OUT[4]], expected()),
    "out with row numbers": ([f"{row} {line}" for row, line in enumerate(OUT[3:])], expected()),
    "rmsk": (RMSK, expected()),
    "rmsk without header": (RMSK[1:], expected()),
    "rmsk without bin": ([line.partition("\t")[2] for line in RMSK], expected()),
    "rmsk without either": ([line.partition("\t")[2] for line in RMSK[1:]], expected()),
    "rmsk's chosen columns": (
        ["\t".join(line.split("\t")[column] for column in (10, 5, 6, 7, 9)) for line in RMSK],
        expected(is_classified=False),
    ),
    "GFF2": (
        ["##gff-version 2", *both('Target "Motif:AluY" 1 300', 'Target "Motif:(TA)n" 1 30', "similarity")],
        expected(is_classified=False),
    ),
    "GFF3": (
        both('ID=1;Target "Motif:AluY" 1 300', "ID=1;Target=%28TA)n 1 30", "dispersed_repeat"),
        expected(is_classified=False),
    ),
    "TEtranscripts": (
        both(
            'gene_id "AluY"; transcript_id "a"; family_id "Alu"; class_id "SINE"; gene_name "AluY:TE";',
            'class_id "Simple_repeat"; family_id "Simple_repeat"; transcript_id "b"; gene_id "(TA)n"',
        ),
        expected("ab"),
    ),
    "Telescope": (
        [
            "### K1 ###" + "\t" * 8,
            gff(101, 900, 'gene_id "K1"; transcript_id "K1"; locus "K1"; intModel "HERVK-int";', "gene"),
            gff(501, 900, 'gene_id "K1"; locus "K1"; repName "LTR5B"; geneRegion "ltr";'),
            gff(101, 200, 'locus "K1"; repName "HERVK-int"; geneRegion "internal"; repClass "LTR"; repFamily "ERVK";'),
        ],
        [("K1", "HERVK-int", "ERVK", "LTR", 0, 1, [(100, 200), (500, 900)])],
    ),
    "EDTA": (
        [
            gff(106, 200, "ID=lLTR_1;Parent=LTRRT_1;Name=TE_1", "long_terminal_repeat"),
            gff(101, 900, "ID=region_1;Name=TE_1;Classification=LTR/Gypsy", "repeat_region", strand="?"),
            gff(101, 105, "ID=lTSD_1;Parent=region_1", "target_site_duplication", strand="."),
            gff(106, 895, "ID=LTRRT_1;Parent=region_1;Name=TE_1", "Gypsy_LTR_retrotransposon"),
            "###",
            gff(301, 400, "ID=TE_homo_0;Name=TE_2;classification=DNA/Helitron", "helitron"),
        ],
        [
            ("region_1", "TE_1", "Gypsy", "LTR", 0, 0, [(100, 900)]),
            ("TE_homo_0", "TE_2", "Helitron", "DNA", 0, 1, [(300, 400)]),
        ],
    ),
    "BED with ids": (
        ["track name=x", "chrom\tstart\tend\tname\tscore\tstrand", *BED],
        expected(["AluY", "(TA)n"], False),
    ),
    "BED with subfamilies": (
        ["chr1\t0\t5\tL1HS#LINE/L1", "chr1\t7\t9\tL1HS#LINE/L1"],
        [
            ("L1HS:chr1:1-5", "L1HS", "L1", "LINE", 0, 0, [(0, 5)]),
            ("L1HS:chr1:8-9", "L1HS", "L1", "LINE", 0, 0, [(7, 9)]),
        ],
    ),
    "BED3": (["chr2\t0\t5"], [("repeat:chr2:1-5", "", "", "", 1, 0, [(0, 5)])]),
    "BED12": (
        ["chr1\t100\t700\tK1\t0\t-\t100\t700\t0\t2\t200,100,\t0,500,"],
        [("K1", "K1", "", "", 0, 2, [(100, 300), (600, 700)])],
    ),
}


def from_spreadsheet(lines, separator, quoting=csv.QUOTE_MINIMAL):
    file = io.StringIO()
    rows = (line.split("\t") if "\t" in line or "=" in line else line.split() for line in lines)
    csv.writer(file, delimiter=separator, quoting=quoting).writerows(rows)
    return file.getvalue().encode("utf-8-sig")


FORMS = {
    "plain": lambda lines: lines,
    "gzipped": lambda lines: gzip.compress("\n".join(lines).encode()),
    "UTF-16": lambda lines: "\r\n".join(lines).encode("utf-16"),
    "padded": lambda lines: ["", *(line + "\t " for line in lines), "\t\t"],
    "spaces": lambda lines: [line.replace("\t", "  ") for line in lines],
    "no-break spaces": lambda lines: [line.replace(" ", "\xa0") for line in lines],
    "commas": lambda lines: from_spreadsheet(lines, ","),
    "semicolons": lambda lines: from_spreadsheet(lines, ";"),
    "quoted": lambda lines: from_spreadsheet(lines, "\t", csv.QUOTE_ALL),
}


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("name", FORMATS)
def test_formats_in_every_saved_form(name, form, caplog):
    lines, copies = FORMATS[name]
    assert listed(FORMS[form](lines)) == copies
    assert not caplog.messages


@pytest.mark.parametrize("name", ["out", "rmsk", "rmsk without header"])
def test_lines_that_a_spreadsheet_saved_as_one_cell(name):
    lines, copies = FORMATS[name]
    assert listed(['"' + line.replace("\t", " ") + '"' for line in lines]) == copies


def test_sequences_after_gff3_are_skipped():
    lines, copies = FORMATS["GFF3"]
    assert listed([lines[0], "##FASTA", ">chr1", "ACGT", lines[1]]) == copies


@pytest.mark.parametrize("name", ["=1+1", "NA", "007", "a;b c", "100%25", "gène"])
def test_names_stay_text(name):
    assert listed([gff(1, 5, f'gene_id "{name}"; transcript_id "{name}";')])[0][:2] == (name, name)
    assert listed([f"chr1\t0\t5\t{name}"])[0][:2] == (name, name)


PIECES = st.tuples(st.sampled_from(["", "a", "b", "c"]), st.integers(0, 1), st.integers(0, 30), st.integers(1, 9))


@given(st.lists(PIECES, min_size=1, max_size=12), st.sampled_from([1, 150, 10_000]))
def test_copies_against_sets_of_bases(pieces, batch):
    bases = {}
    lines = []
    for number, (name, contig, start, length) in enumerate(pieces):
        bases.setdefault((name or number, contig), set()).update(range(start, start + length))
        lines.append(
            gff(start + 1, start + length, f'gene_id "s"; transcript_id "{name}";', contig=HEADER.names[contig])
        )
    runs = [
        (contig, list(zip(sorted(b for b in own if b - 1 not in own), sorted(b + 1 for b in own if b + 1 not in own))))
        for (_, contig), own in bases.items()
    ]
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(text, "_CHUNK", 16)
        patch.setattr(columns, "_BATCH", batch)
        copies = listed(lines)
    assert [(copy[4], copy[6]) for copy in copies] == runs
    assert len({copy[0] for copy in copies}) == len(copies)
    assert sorted(listed(lines[::-1])) == sorted(copies)


@given(st.lists(st.text("ab1é", max_size=3), min_size=1))
def test_only_equal_texts_share_a_code(texts):
    codes = codes_of(pa.array(texts)).tolist()
    assert len(set(zip(texts, codes))) == len(set(texts))
    assert set(codes) == set(range(len(set(texts))))


def test_a_new_id_is_never_one_of_the_files(caplog):
    lines = [gff(1, 5, "ID=a", contig="chr2"), gff(1, 5, "ID=a"), gff(7, 9, "ID=a_dup1")]
    assert [copy[0] for copy in listed(lines)] == ["a__dup1", "a", "a_dup1"]
    assert "copies renamed because another has their id: 1 " in caplog.text


def test_copies_outside_the_contigs_are_counted(caplog):
    lines = ["chrUn\t0\t5\ta", "chr2\t490\t510\tb", "chr2\t500\t510\tc", "chr2\t495\t500\td", "chrUn\t7\t9\te"]
    assert [(copy[0], copy[6]) for copy in listed(lines)] == [("b", [(490, 500)]), ("d", [(495, 500)])]
    assert "('chrUn'); copies left out: 2 of 5" in caplog.messages[0]
    assert "clipped or left out: 2 (the first is 'b')" in caplog.messages[1]
    assert features_of(HEADER, repeats=saved(lines)).absent_copies == 2


def test_a_subfamily_used_as_the_id_gets_a_warning(caplog):
    lines = [gff(1, 5, "ID=a"), gff(3_000_001, 3_000_005, "ID=AluY"), gff(5_000_001, 5_000_005, "ID=AluY")]
    listed(lines, Header("", ("chr1",), (6_000_000,)))
    assert "bases apart: 1 (the first is 'AluY')" in caplog.text


@pytest.mark.parametrize(
    "lines, cause",
    [
        (["# nothing"], "no repeats"),
        (OUT[:3], "no repeats"),
        (RMSK[:1], "no repeats"),
        (["", "My repeats", *BED], "line 2: expected a line of RepeatMasker's .out"),
        ([*OUT, OUT[3][:60]], "line 6: expected 14 to 16 columns"),
        ([*OUT, OUT[3].replace("1001", "0")], "line 6: the range is 0 to 1300; positions count from 1"),
        ([RMSK[1].replace("1000", "n/a")], "line 1: the start is 'n/a'"),
        ([BED[0].replace("1000", "1.000")], "line 1: the start is '1.000'"),
        ([BED[0].replace("1300", "#REF!")], "line 1: the end is '#REF!'"),
        ([*BED, BED[0].replace("1300", "9" * 30)], "line 3: the end is .* the limit"),
        ([*BED, "chr1\t5\t5\ta\t0\t+"], "line 3: the range is 5 to 5; positions count from 0"),
        ([*BED, "#", "chr1\t5\t9\ta\t0\tplus"], "line 4: the strand is 'plus'"),
        ([*BED, "\t5\t9\ta\t0\t+"], "line 3: the contig is missing"),
        ([*BED, "chr1\t5\t9"], "line 3: expected 6 columns"),
        ([gff(1, 5, "ID=a"), gff(1, 5, 'gene_id "a"; transcript_id "b')], "line 2: a quote is not closed"),
        ([gff(1, 5, "ID=a;Parent=b"), gff(1, 5, "ID=b;Parent=a")], "the Parent attributes form a cycle"),
        (["1\t0\t5"], "none of its contigs is in the alignments: it has '1' where they have 'chr1'"),
        (["chr2\t0\t5", "1\t0\t5"], "its main contigs are not in the alignments: it has '1' where they have 'chr1'"),
        (["chr2\t600\t700"], "every copy lies past the end"),
    ],
)
def test_refusals(lines, cause, monkeypatch):
    monkeypatch.setattr(text, "_CHUNK", 16)
    monkeypatch.setattr(columns, "_BATCH", 30)
    with pytest.raises(DataError, match=rf"^memory://repeats\d+: {cause}"):
        listed(lines)


PAIRS = st.tuples(
    st.sampled_from(["a", "A", "ab", "b", "c"]),
    st.sampled_from(['{} "{}"', "{}={}", '{} = "{}" 1 2']),
    st.text("x;= %3B"),
)


@given(st.lists(st.lists(PAIRS, max_size=4), min_size=1, max_size=4), st.sampled_from([";", "; "]))
def test_attributes_against_the_pairs_that_were_written(lines, separator):
    texts = []
    values = []
    for pairs in lines:
        pairs = [(key, form, value if '"' in form else value.replace(";", "").strip()) for key, form, value in pairs]
        texts.append(separator.join(form.format(key, value) for key, form, value in pairs))
        given = [
            unquote(value) if "=" in form else value
            for wanted in ("a", "b")
            for key, form, value in pairs
            if key.lower() == wanted and value
        ]
        values.append(given[0].strip() if given else "")
    numbers = np.arange(len(texts))
    rows = columns.Rows("", Layout(Format.GFF, {"attributes": 0}, range(1, 2), 1), numbers, pa.array(texts), numbers)
    assert read_attributes(rows, {"found": ("a", "b")})["found"].to_pylist() == values
