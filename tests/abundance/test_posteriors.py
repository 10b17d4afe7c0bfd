"""The posteriors leave room for a place that is not listed, and MAPQ follows them."""

import math
from random import Random

import pytest

import mmr_dask
from abundance.made_up_samples import Hit, lines_of, resolve_reads, scattered
from support import read_records, write_bam

SPLICED = "25M300N25M"
PROBES = {
    "plain": Hit("one", 10_500),
    "many edits": Hit("one", 10_500, edits=6),
    "empty locus": Hit("one", 60_000),
    "supported junction": Hit("one", 11_975, SPLICED),
    "unsupported junction": Hit("one", 10_500, SPLICED),
    "trailing clip": Hit("one", 10_500, "45M5S"),
    "leading clip": Hit("one", 10_500, "5S45M"),
}


def posteriors_of_probes(folder, reads):
    """The sum of each probe's posteriors. Its second hit lies where nothing else does."""
    probes = [[hit, hit._replace(contig="two", start=10_000 * (i + 1))] for i, hit in enumerate(PROBES.values())]
    outcome = resolve_reads(folder, probes + reads)
    return {name: sum(outcome.posteriors[number].values()) for number, name in enumerate(PROBES)}


@pytest.fixture(scope="module")
def in_spliced_library(tmp_path_factory):
    """The aligner clips an overhang of under 10 bases rather than splice it."""
    reads = scattered(Random(1), 600, 10_000, 11_950) + scattered(Random(2), 600, 12_300, 14_250)
    for overhang in list(range(1, 50)) * 4:
        spliced = Hit("one", 12_000 - overhang, f"{overhang}M300N{50 - overhang}M")
        clipped = Hit("one", 12_300, f"{overhang}S{50 - overhang}M")
        reads.append([clipped if overhang < 10 else spliced])
    return posteriors_of_probes(tmp_path_factory.mktemp("spliced"), reads)


@pytest.mark.parametrize("probe", ["plain", "supported junction"])
def test_a_sound_read_is_nearly_but_not_quite_sure_to_be_listed(in_spliced_library, probe):
    assert 0.99 < in_spliced_library[probe] < 1


@pytest.mark.parametrize(
    "probe", ["many edits", "empty locus", "unsupported junction", "leading clip", "trailing clip"]
)
def test_a_suspect_read_has_ten_times_the_doubt(in_spliced_library, probe):
    assert 10 * (1 - in_spliced_library["plain"]) < 1 - in_spliced_library[probe] < 1


def test_a_clip_raises_no_doubt_in_a_library_without_introns(tmp_path):
    found = posteriors_of_probes(tmp_path, scattered(Random(1), 600, 10_000, 11_950))
    assert found["leading clip"] == pytest.approx(found["plain"], abs=0.001)


def resolve_lines(folder, lines):
    options = {"objective": "likelihood", "pick": "best", "mapq": "posterior", "best_only": True}
    mmr_dask.resolve(write_bam(folder / "in.bam", lines), folder / "out.bam", **options)
    return [record for record in read_records(folder / "out.bam") if record.has_tag("zp")]


def test_mapq_is_the_posterior_on_the_phred_scale(tmp_path):
    reads = [[Hit("two", 450), Hit("one", 450)]] + [[Hit("one", 520)]] * 200 + [[Hit("two", 520)]] * 10
    (record,) = resolve_lines(tmp_path, lines_of(reads))
    assert record.get_tag("zp") == pytest.approx(200 / 210, abs=0.02)
    assert record.mapping_quality == round(-10 * math.log10(1 - record.get_tag("zp")))


def test_both_mates_get_one_mapq_although_only_one_is_in_doubt(tmp_path):
    lines = ["p 99 one 1001 1 50M = 1201 250 * * HI:i:1", "p 147 one 1201 1 50M = 1001 -250 * * HI:i:1"]
    lines += ["p 355 one 1001 1 50M = 1301 350 * * HI:i:2", "p 403 one 1301 1 50M = 1001 -350 * * HI:i:2"]
    first, last = resolve_lines(tmp_path, lines)
    assert 3 < first.mapping_quality == last.mapping_quality < 10


def test_mates_far_apart_are_unlikely_where_there_is_no_library_to_learn(tmp_path):
    lines = ["p 99 one 1001 1 50M = 2001 1050 * *", "p 147 one 2001 1 50M = 1001 -1050 * *"]
    lines += ["p 355 two 1001 1 50M = 1201 250 * *", "p 403 two 1201 1 50M = 1001 -250 * *"]
    assert [record.reference_name for record in resolve_lines(tmp_path, lines)] == ["two"] * 2


def test_a_lone_pair_that_the_aligner_calls_tied_is_as_likely_wrong(tmp_path):
    """BWA lists no XA hits for a mate that has very many."""
    lines = lines_of(scattered(Random(1), 300, 900, 1400))
    for name, mapq in ("tied", 0), ("sure", 40):
        lines += [f"{name} 99 one 1001 {mapq} 50M = 1151 200 * * NM:i:0 AS:i:50 XS:i:50 XA:Z:two,+9001,50M,0;"]
        lines += [f"{name} 147 one 1151 {mapq} 50M = 1001 -200 * * NM:i:0 AS:i:50 XS:i:50"]
    mapq = {record.query_name: record.mapping_quality for record in resolve_lines(tmp_path, lines)}
    assert mapq["tied"] == 3 and mapq["sure"] > 10


@pytest.mark.parametrize("options", [{"pick": "best"}, {"mapq": "posterior"}])
def test_a_posterior_needs_the_likelihood(single_reads, tmp_path, options):
    with pytest.raises(mmr_dask.UsageError, match="--objective likelihood"):
        mmr_dask.resolve(single_reads.alignments, tmp_path / "out.bam", **options)
