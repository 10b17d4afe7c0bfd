"""Loci worked out by hand."""

import gzip
import os

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import mmr_dask
from support import write_bam
from transcripts.transcript_cases import (
    bases_of,
    blocks_under,
    introns_of,
    read_gtf,
    sam_line,
    shapes,
    tiled,
    write_gtf,
)

A = (1000, 1400)
B = (2000, 2100)
C = (3000, 3100)
D = (4000, 4100)
E = (5000, 5400)
UNFILTERED = dict.fromkeys(("min_junction_fraction", "min_intron_fraction", "min_isoform_fraction", "min_coverage"), 0)
UNFILTERED |= {"min_unspliced_coverage": 0, "min_length": 1, "min_anchor": 1}


@pytest.mark.parametrize("fragments", [(None, None), (200, 200), (None, 200)])
def test_a_skipped_exon_from_single_reads_pairs_and_both(assemble, fragments):
    lines = tiled("a", [A, B, E], 2, fragments[0], strand="-") + tiled("b", [A, E], 10, fragments[1], strand="-")
    found = assemble(lines)
    assert shapes(found) == [[A, B, E], [A, E]]
    assert [(each["transcript_id"], each["strand"]) for each in found] == [("MMR.1.1", "-"), ("MMR.1.2", "-")]
    assert sum(float(each["count"]) for each in found) == pytest.approx(len({line.split()[0] for line in lines}))
    assert sum(float(each["TPM"]) for each in found) == pytest.approx(1e6)


def test_pairs_phase_what_coverage_would_get_wrong(assemble):
    isoforms = [[A, B, C, D, E], [A, B, C, E], [A, C, D, E]]
    lines = [line for i, exons in enumerate(isoforms) for line in tiled(f"t{i}_", exons, 2, 220)]
    assert sorted(shapes(assemble(lines))) == isoforms


@settings(max_examples=25)
@given(st.lists(st.sets(st.sampled_from([B, (2100, 2130), C, D, (4100, 4160)])), min_size=1, max_size=4))
def test_without_filters_every_read_lies_on_a_transcript(tmp_path_factory, middles):
    folder = tmp_path_factory.mktemp("locus")
    isoforms = [[A, *sorted(middle), E] for middle in middles]
    lines = [line for i, exons in enumerate(isoforms) for line in tiled(f"t{i}_", exons, 10, length=150)]
    found = mmr_dask.assemble(write_bam(folder / "in.bam", lines), folder / "out.gtf", **UNFILTERED)
    assert found["compatible"] == pytest.approx(len(lines))
    assembled = {intron for each in read_gtf(folder / "out.gtf") for intron in introns_of(each["exons"])}
    assert assembled == {intron for exons in isoforms for intron in introns_of(blocks_under(bases_of(exons)))}


@pytest.mark.parametrize(
    ("noise", "option"),
    [
        ([sam_line("j", bases_of([(1200, 1225), (5100, 5125)]))], "min_junction_fraction"),
        ([sam_line(f"j{i}", bases_of([(1200, 1245), (5100, 5105)])) for i in range(20)], "min_anchor"),
        (tiled("i", [(1350, 2050)], 10), "min_intron_fraction"),
    ],
)
def test_noise_is_filtered_unless_its_option_allows_it(assemble, noise, option):
    lines = tiled("a", [A, B, E], 1) + noise
    assert shapes(assemble(lines, min_isoform_fraction=0)) == [[A, B, E]]
    assert len(assemble(lines, min_isoform_fraction=0, min_coverage=0, **{option: UNFILTERED[option]})) == 2


def test_a_minor_isoform_is_left_out(assemble):
    lines = tiled("a", [A, B, E], 1) + tiled("b", [A, E], 7)
    assert [len(assemble(lines, min_isoform_fraction=share)) for share in (0.05, 0.3)] == [2, 1]


def test_reads_that_overhang_an_intron_make_no_isoform_and_still_count(assemble):
    lines = tiled("a", [A, B], 5) + [sam_line(f"o{i}", bases_of([(1355, 1405)])) for i in range(30)]
    (found,) = assemble(lines)
    assert (found["exons"], float(found["count"])) == ([A, B], len(lines))


def test_gaps_are_closed_if_short_or_between_mates(assemble):
    lines = tiled("a", [(1000, 1300)]) + tiled("b", [(1390, 1700)])
    assert shapes(assemble(lines, max_gap=89)) == [[(1000, 1300)], [(1390, 1700)]]
    assert shapes(assemble(lines, max_gap=90)) == [[(1000, 1700)]]
    pair = tiled("p", [(1250, 1440)], fragment=190)
    assert shapes(assemble(lines + pair, max_gap=0, fragment_length=200)) == [[(1000, 1700)]]
    assert len(assemble(lines + pair, max_gap=0, fragment_length=100)) == 2


def test_genes_that_overlap_on_opposite_strands_stay_apart(assemble):
    lines = tiled("a", [A, (2000, 2400)]) + tiled("b", [(2300, 2700), E], strand="-")
    found = {(each["gene_id"], each["strand"], introns_of(each["exons"])) for each in assemble(lines)}
    assert found == {("MMR.1", "+", ((1400, 2000),)), ("MMR.2", "-", ((2700, 5000),))}


def test_a_stranded_library_parts_unspliced_genes(assemble):
    lines = tiled("a", [(1000, 1500)]) + tiled("b", [(1300, 1900)], flag=16)
    assert [(each["strand"], each["exons"]) for each in assemble(lines)] == [(".", [(1000, 1900)])]
    found = [(each["strand"], each["exons"]) for each in assemble(lines, library_type="reverse")]
    assert found == [("-", [(1000, 1500)]), ("+", [(1300, 1900)])]


def test_junctions_without_a_strand_are_assembled_with_a_warning(assemble, caplog):
    assert [(each["strand"], each["exons"]) for each in assemble(tiled("a", [A, B], strand=""))] == [(".", [A, B])]
    assert "XS:A" in caplog.text


def test_nothing_joins_two_contigs(assemble):
    lines = tiled("a", [(0, 600)]) + tiled("b", [(0, 600)], contig="two")
    found = assemble(lines, {"one": 500, "two": 600})
    assert [(each["contig"], each["exons"]) for each in found] == [("one", [(0, 500)]), ("two", [(0, 600)])]


def test_a_guide_fills_in_for_reads_and_leaves_room_for_news(assemble, tmp_path):
    guides = {"g.1": [A, B, C, D, E], "silent.1": [(9000, 9900)], "plain.1": [(20_000, 20_900)]}
    lines = tiled("a", [A, B], 10) + tiled("d", [D], 10) + tiled("n", [C, E], 5) + tiled("p", [(20_100, 21_000)])
    found = assemble(lines, annotation=write_gtf(tmp_path / "guide.gtf", guides))
    by_guide = {each.get("reference_id"): each["exons"] for each in found}
    assert len(found) == 3
    assert by_guide == {"g.1": guides["g.1"], None: [A, B, C, E], "plain.1": guides["plain.1"]}


@pytest.mark.parametrize("limit", [{"max_locus_fragments": 3}, {"max_isoforms": 2}])
def test_past_a_limit_the_rarest_isoform_goes_with_a_warning(assemble, caplog, limit):
    lines = tiled("a", [A, B], 1) + tiled("b", [A, C], 2) + tiled("c", [A, D], 3) + tiled("d", [A, E], 4)
    assert len(assemble(lines)) == 4 and not caplog.text
    assert shapes(assemble(lines, **limit)) == [[A, B], [A, C], [A, D]][: max(limit.values())]
    assert "one:1,001" in caplog.text


def test_segments_expect_the_summed_coverage(assemble, tmp_path):
    lines = tiled("a", [A, B], 2) + tiled("b", [(1000, 1200), B], 5)
    long, short = (float(each["cov"]) for each in assemble(lines, segments=tmp_path / "segments"))
    rows = [line.split("\t") for line in (tmp_path / "segments").read_text().splitlines()[1:]]
    expected = {"s 1000 1199": long + short, "s 1200 1399": long, "s 2000 2099": long + short}
    expected |= {"i 1199 2000": short, "i 1399 2000": long}
    assert {f"{kind} {a} {b}": float(value) for kind, _, _, a, b, value in rows} == pytest.approx(expected, abs=1e-3)


@pytest.mark.parametrize("lines", [[], ["u 4 * 0 0 * * 0 0 ACGT *"], ["lone 0 one 5 60 30M * 0 0 * *"]])
def test_input_with_nothing_to_assemble_gives_no_transcripts(assemble, tmp_path, lines):
    assert assemble(lines, segments=tmp_path / "segments") == []


@pytest.mark.parametrize(
    ("genome", "cause"),
    [
        (">two\nACGT\n", "no contig 'one'"),
        (">one\nACGT\n", "has 4 bases, and 3,000"),
        ("ACGT\n", "line 1: expected FASTA"),
        (">one\nAC7T\n", "'7' is not a base .at 3 in 'one'"),
    ],
)
def test_a_wrong_genome_leaves_no_output(assemble, tmp_path, genome, cause):
    (tmp_path / "genome.fa").write_text(genome)
    with pytest.raises(mmr_dask.DataError, match=f"genome.fa: .*{cause}"):
        assemble(tiled("a", [A, B]), {"one": 3000}, reference=tmp_path / "genome.fa")
    assert sorted(os.listdir(tmp_path)) == ["genome.fa", "in.bam"]


def test_a_wrong_genome_leaves_standard_output_empty(tmp_path, capsys):
    source = write_bam(tmp_path / "in.bam", tiled("a", [A, B]), {"one": 3000})
    (tmp_path / "genome.fa").write_text(">two\nACGT\n")
    with pytest.raises(mmr_dask.DataError, match="no contig 'one'"):
        mmr_dask.assemble(source, "-", reference=tmp_path / "genome.fa", fasta=tmp_path / "t.fa", **UNFILTERED)
    assert capsys.readouterr().out == ""


def test_a_genome_may_be_gzipped_and_in_any_case(assemble, tmp_path):
    genome = ">ONE the first\r\n" + "a" * 1400 + "\r\n" + "C" * 1600 + "\r\n"
    (tmp_path / "genome").write_bytes(gzip.compress(genome.encode()))
    assemble(tiled("a", [A, B], strand="-"), {"one": 3000}, reference=tmp_path / "genome", fasta=tmp_path / "t.fa.gz")
    title, *lines = gzip.decompress((tmp_path / "t.fa.gz").read_bytes()).decode().splitlines()
    assert (title, "".join(lines)) == (">MMR.1.1 gene=MMR.1", "G" * 100 + "T" * 400)


@pytest.mark.parametrize("order", [1, -1])
@pytest.mark.parametrize("other", ["-", "."])
def test_guides_on_different_strands_may_share_an_intron(assemble, tmp_path, order, other):
    first = (1000, 1970)  # so near B that only the junction keeps them apart
    guides = {"+": [first, B, C], other: [first, B, D]}
    texts = [write_gtf(tmp_path / "g.gtf", {f"g{s}": exons}, strand=s).read_text() for s, exons in guides.items()]
    (tmp_path / "g.gtf").write_text("".join(texts[::order]))
    lines = tiled("a", guides["+"]) + tiled("b", guides[other], strand=other.strip("."))
    found = assemble(lines, annotation=tmp_path / "g.gtf")
    assert sorted((each["strand"], each["exons"]) for each in found) == sorted(guides.items())
