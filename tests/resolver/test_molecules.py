"""The copies of a molecule move together and count once."""

import re
from collections import Counter
from random import Random
from typing import NamedTuple

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import mmr_dask
import mmr_dask.workflows.tally  # imported while its neighbour is patched, it would keep the stand-in
from mmr_conversion.errors import UsageError
from mmr_dask.alignments.placements import Placements
from mmr_dask.tallies.base import Tallied, Tally
from resolver.awkward_cases import CROWDED_CONTIGS, crowded_lines
from support import choices_in, read_lines, read_records, run, write_bam

TAGS = {"umi_tag": "UB", "cell_tag": "CB", "weight_tag": "XW"}
CONTIG_STARTS = {"one": 0, "two": 100_000}


class Read(NamedTuple):
    places: list  # contig, unclipped 5' position and whether it is reversed
    length: int
    clip: int
    umi: str | None
    cell: str | None
    weight: int | None
    in_xa: bool

    def hit(self, place):
        contig, five_prime, reverse = place
        clip = f"{self.clip}S" if self.clip else ""
        if reverse:
            return contig, five_prime - self.clip - self.length, f"{self.length}M{clip}"
        return contig, five_prime + self.clip, f"{clip}{self.length}M"

    def lines(self, name):
        """Only the primary has the tags."""
        values = {"UB:Z": self.umi, "CB:Z": self.cell, "XW:i": self.weight}
        tags = " ".join(f"{tag}:{value}" for tag, value in values.items() if value)
        lines = []
        others = ""
        for index, place in enumerate(self.places):
            contig, start, cigar = self.hit(place)
            lines.append(f"{name} {256 * (index > 0) + 16 * place[2]} {contig} {start + 1} 1 {cigar} * 0 0 * * NM:i:0")
            others += f"{contig},{'+-'[place[2]]}{start + 1},{cigar},0;" if index else ""
        if self.in_xa and others:
            return [f"{lines[0]} {tags} XA:Z:{others}"]
        return [f"{lines[0]} {tags}", *lines[1:]]


# With bins of 1,000 bases, reversed copies of different lengths at 1,025 have different home bins.
PLACES = [("one", 1025, 1), ("one", 1025, 0), ("one", 1026, 1), ("two", 1025, 1)]
reads = st.builds(
    Read,
    st.sampled_from([PLACES[:1], PLACES[1:2], PLACES[::3], PLACES[2:], PLACES]).flatmap(st.permutations),
    st.sampled_from([20, 30]),
    st.sampled_from([0, 3]),
    st.sampled_from(["AC", "AC", "AG", None]),
    st.sampled_from(["x", "x", "y", None]),
    st.sampled_from([None, 1, 7]),
    st.booleans(),
)


class Collector(Tally):
    name = "coverage"

    def task(self):
        return lambda scratch, placements: placements

    def finish(self, context, parts, counts):
        return Tallied(lambda: None, {"placements": Placements.join(parts)})


def tallied(source, **options):
    """The number of fragments, and the summed weight of those chosen at each place."""
    with pytest.MonkeyPatch.context() as patch:
        for module in ("resolve", "tally"):
            patch.setattr(f"mmr_dask.workflows.{module}.tallies_of", lambda *_: [Collector()])
        patch.setattr("mmr_dask.workflows.resolve._texts", lambda *_: [])
        placements = mmr_dask.coverage(source, None, **options)["placements"]
    chosen = placements.placement_offsets[:-1] + placements.fragments["choice"]
    blocks = placements.blocks[placements.block_offsets[chosen]]
    weights = Counter()
    for block, weight in zip(blocks[["start", "length", "reverse"]].tolist(), placements.fragments["weight"].tolist()):
        weights[block] += weight
    return len(chosen), +weights


def leaders(sample, chosen, places_of):
    """The same summed weights by the definition, and the molecules."""
    molecules = {}
    for number, read in enumerate(sample):
        key = (read.umi, read.cell, frozenset(places_of(number))) if read.umi and read.cell else number
        molecules.setdefault(key, []).append(number)
    weights = Counter()
    for members in molecules.values():
        number = max(members, key=lambda i: (sample[i].weight or 1, len(sample[i].places) == 1, sample[i].length))
        weights[sample[number].length, chosen[number][0], chosen[number][2]] += sample[number].weight or 1
    return weights, list(molecules.values())


def by_length_and_strand(weights):
    """Which of two equally good copies leads is left open, and their clips may differ."""
    totals = Counter()
    for (start, length, reverse), weight in weights.items():
        totals[length, "two" if start >= CONTIG_STARTS["two"] else "one", reverse] += weight
    return totals


@settings(max_examples=25)
@given(st.lists(reads, min_size=8, max_size=25), st.sampled_from(["variance", "likelihood"]))
def test_molecules_are_those_of_the_definition(tmp_path_factory, sample, objective):
    folder = tmp_path_factory.mktemp("case")
    lines = [line for number, read in enumerate(sample) for line in read.lines(f"r{number}")]
    source = write_bam(folder / "in.bam", lines)
    options = TAGS | {"objective": objective, "threads": 2, "chunk_size": 100, "bin_size": 1000}
    counts = mmr_dask.resolve(source, folder / "out.bam", **options)["counts"]
    # A hit of XA that is chosen without any SEQ has hard clips.
    hits = {read: (*place, cigar.replace("H", "S")) for read, (*place, cigar) in choices_in(folder / "out.bam").items()}
    chosen = [next(p for p in read.places if read.hit(p) == hits[f"r{i}", 0]) for i, read in enumerate(sample)]

    weights, molecules = leaders(sample, chosen, lambda number: sample[number].places)
    assert all(len({chosen[number] for number in members}) == 1 for members in molecules)
    assert counts["copies"] == len(sample) - len(molecules)
    assert counts["total_weight"] == weights.total()
    for name in ("umi", "cell", "weight"):
        assert counts[f"without_{name}"] == sum(getattr(read, name) is None for read in sample)
    fragments, found = tallied(source, **options)
    assert (fragments, by_length_and_strand(found)) == (len(sample), weights)

    weights, _ = leaders(sample, chosen, lambda number: [chosen[number]])
    fragments, found = tallied(folder / "out.bam", **options)
    assert (fragments, by_length_and_strand(found)) == (len(sample), weights)


def with_copies(lines):
    """Each read gets a UMI of its own and up to three copies, which have one more edit and so never lead."""
    tagged = []
    copies = []
    for line in lines:
        name, rest = line.split(" ", 1)
        tagged.append(f"{line} UB:Z:{name}")
        rest = re.sub(r"NM:i:(\d)", lambda found: f"NM:i:{int(found[1]) + 1}", rest)
        copies += [f"{name}c{copy} {rest} UB:Z:{name}" for copy in range(int(name[4:]) % 4)]
    return tagged, copies


def outcome(folder, lines, **options):
    source = write_bam(folder / "in.bam", lines, CROWDED_CONTIGS)
    stats = mmr_dask.resolve(source, folder / "out.bam", **{"bin_size": 40, "threads": 1} | options)
    del stats["seconds"], stats["provenance"]
    primaries = [record for record in read_records(folder / "out.bam") if not record.flag & 0x904]
    places = {
        (r.query_name, r.flag & 0xC0): (r.reference_name, r.pos, r.cigarstring, dict(r.tags).get("zp"))
        for r in primaries
    }
    return places, stats


@pytest.mark.parametrize(
    ("kind", "options"),
    [
        ("mixed", {"objective": "variance", "max_fragment_size": 200}),
        ("paired", {"objective": "variance", "no_pairs": True}),
        ("mixed", {"objective": "uniform", "max_fragment_size": 200}),
        ("single", {"objective": "likelihood"}),
        ("single", {"mitie_objective": True, "mitie_variance": True, "zero_expect_unpred": True}),
    ],
)
def test_copies_follow_their_leader_and_change_nothing_else(tmp_path, kind, options):
    if "mitie_objective" in options:
        (tmp_path / "segments.tsv").write_text(f"s\t{next(iter(CROWDED_CONTIGS))}\t.\t20\t90\t9\n")
        options = options | {"segment_file": tmp_path / "segments.tsv"}
    originals, copies = with_copies(crowded_lines(kind, 400, share_places=kind == "mixed"))
    alone, stats_alone = outcome(tmp_path, originals, **options)
    places, stats = outcome(tmp_path, originals + copies, umi_tag="UB", **options)
    assert stats_alone["counts"]["moved"] > 30
    assert places == {(name, mate): alone[name.split("c")[0], mate] for name, mate in places}
    assert stats["iterations"] == stats_alone["iterations"]
    assert stats["counts"]["copies"] == len({name for name, _ in places if "c" in name})


def test_neither_order_nor_division_matters(tmp_path, cluster_address):
    random = Random(0)
    lines = crowded_lines("mixed", 300, share_places=True)
    lines = [f"c{copy}{line} UB:Z:A XW:i:{1 + int(line[4:9]) % 5}" for line in lines for copy in range(3)]
    options = {"objective": "likelihood", "umi_tag": "UB", "weight_tag": "XW"}
    expected = outcome(tmp_path, lines, **options)
    random.shuffle(lines)
    assert outcome(tmp_path, lines, **options, threads=3, chunk_size=2000) == expected
    assert outcome(tmp_path, lines, **options, threads=None, scheduler=cluster_address, chunk_size=9000) == expected


def test_pairs_are_copies_only_if_both_mates_agree(tmp_path):
    lines = []
    for name, first, last in (("a", 100, 300), ("b", 100, 300), ("c", 100, 301)):
        lines.append(f"{name} 99 one {first} 60 50M = {last} 250 * *")
        lines.append(f"{name} 147 one {last} 60 50M = {first} -250 * * UB:Z:AC")
    # This one was sequenced from the other strand.
    lines += ["d 163 one 100 60 50M = 300 250 * * UB:Z:AC", "d 83 one 300 60 50M = 100 -250 * * UB:Z:AC"]
    counts = mmr_dask.resolve(write_bam(tmp_path / "in.bam", lines), tmp_path / "out.bam", umi_tag="UB")["counts"]
    assert (counts["copies"], counts["total_weight"], counts["without_umi"]) == (1, 3, 0)


def test_a_shorter_copy_gets_the_summed_posterior_of_its_place(tmp_path):
    lines = [f"u{number} 0 one {960 + 7 * number} 60 40M * 0 0 * * NM:i:0 UB:Z:A" for number in range(20)]
    for name, hits in {
        "long": ["two 1001 1 40M", "one 1001 1 40M", "one 1001 1 39M2D1M"],
        "short": ["two 1001 1 25M", "one 1001 1 25M"],
    }.items():
        lines += [f"{name} {256 * (index > 0)} {hit} * 0 0 * * NM:i:0 UB:Z:C" for index, hit in enumerate(hits)]
    source = write_bam(tmp_path / "in.bam", lines)
    mmr_dask.resolve(source, tmp_path / "out.bam", umi_tag="UB", objective="likelihood", pick="best")
    chosen = {record.query_name: record for record in read_records(tmp_path / "out.bam") if record.has_tag("zp")}
    assert (chosen["short"].reference_name, chosen["long"].reference_name) == ("one", "one")
    assert chosen["short"].get_tag("zp") > 0.9


def test_the_primarys_tags_are_believed_before_a_secondarys(tmp_path):
    lines = []
    for number in range(8):
        lines.append(f"r{number} 0 one 100 1 50M * 0 0 * * UB:Z:AC XW:i:2")
        lines.append(f"r{number} 256 two 100 1 50M * 0 0 * * UB:Z:G{number} XW:i:9")
    source = write_bam(tmp_path / "in.bam", lines)
    counts = mmr_dask.resolve(source, tmp_path / "out.bam", umi_tag="UB", weight_tag="XW")["counts"]
    assert (counts["copies"], counts["total_weight"]) == (7, 2)


@pytest.mark.parametrize("lines", [[], ["r 4 * 0 0 * * 0 0 * * UB:Z:A"], ["r 0 one 1 1 9M * 0 0 * *"]])
def test_inputs_without_a_molecule(tmp_path, lines):
    source = write_bam(tmp_path / "in.bam", lines)
    counts = mmr_dask.resolve(source, tmp_path / "out.bam", objective="likelihood", **TAGS)["counts"]
    assert counts["copies"] == 0
    assert read_lines(tmp_path / "out.bam") == read_lines(source)


@pytest.mark.parametrize(("objective", "contig"), [("likelihood", "one"), ("variance", "two")])
def test_a_heavy_read_stays_at_a_tall_stack_or_a_warning_says_why_not(tmp_path, caplog, objective, contig):
    lines = ["stack 0 one 1001 60 50M * 0 0 * * NM:i:0 XW:i:5000"]
    lines += [f"r{start} 0 two {start} 60 50M * 0 0 * * NM:i:0 XW:i:1" for start in range(999, 1020, 4)]
    lines += [f"heavy {place} 1003 3 50M * 0 0 * * NM:i:0 XW:i:300" for place in ("0 one", "256 two")]
    source = write_bam(tmp_path / "in.bam", lines)
    mmr_dask.resolve(source, tmp_path / "out.bam", best_only=True, objective=objective, weight_tag="XW")
    places = [record.reference_name for record in read_records(tmp_path / "out.bam") if record.query_name == "heavy"]
    assert places == [contig]
    assert ("give --objective likelihood" in caplog.text) == (objective == "variance")


def test_hints_and_warnings(tmp_path):
    tags = ["UB:Z:AC CB:Z:x XW:i:3", "CB:Z:x XW:i:0", "UB:Z:- XW:f:0.5", "UB:Z:AC CB:Z:x"]
    source = write_bam(tmp_path / "in.bam", [f"r{i} 0 one 1 1 9M * 0 0 * * {own}" for i, own in enumerate(tags)])
    untold = run("resolve", source, "-o", tmp_path / "out.bam").stderr
    assert untold.count("give --umi-tag UB") == untold.count("give --weight-tag XW") == 1
    told = run("resolve", source, "-o", tmp_path / "out.bam", "--umi-tag=UB", "--cell-tag=CB", "--weight-tag=XW").stderr
    assert "records have" not in told
    assert "2 reads without a UMI in UB" in told
    assert "1 read without a cell barcode in CB" in told
    assert "1 read without XW" in told
    assert "2 reads whose XW is not a positive integer" in told


@pytest.mark.parametrize("options", [{"umi_tag": "UMI"}, {"umi_tag": ""}, {"weight_tag": "name"}, {"cell_tag": "CB"}])
def test_bad_options_are_refused(tmp_path, options):
    with pytest.raises(UsageError, match=next(iter(options)).replace("_", "-")):
        mmr_dask.resolve(tmp_path / "in.bam", tmp_path / "out.bam", **options)
