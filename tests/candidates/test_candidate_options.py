"""Which places a read may take, where it starts, and how it is counted."""

from collections import Counter

import pytest

import mmr_dask
from support import read_records, write_bam


def single(position, tags="", flag=256, name="read", mapq=3, cigar="10M"):
    return f"{name} {flag} one {position} {mapq} {cigar} * 0 0 * * {tags}"


def pair(first, last, tags="", last_tags=None, secondary=256):
    span = last + 10 - first
    return [
        f"read {99 + secondary} one {first} 3 10M = {last} {span} * * {tags}",
        f"read {147 + secondary} one {last} 3 10M = {first} {-span} * * {tags if last_tags is None else last_tags}",
    ]


def gap_at(*positions, depth=1):
    """Unique reads on either side of each position, so that a read of 10 bases fits best there."""
    starts = [start for position in positions for start in (position - 30, position + 10)]
    return [single(start, flag=0, name=f"u{start}.{copy}", cigar="30M") for start in starts for copy in range(depth)]


@pytest.fixture
def resolve(tmp_path):
    """Gives the chosen positions of `read`, its number of candidates, and the counts."""

    def run(lines, **options):
        source = write_bam(tmp_path / "in.bam", lines)
        stats = mmr_dask.resolve(source, tmp_path / "out.bam", best_only=True, **options)
        records = [record for record in read_records(tmp_path / "out.bam") if record.query_name.startswith("read")]
        records.sort(key=lambda record: record.is_read2)
        candidates = [record.get_tag("zn") if record.has_tag("zn") else None for record in records]
        return [record.reference_start + 1 for record in records], candidates, stats["counts"]

    return run


@pytest.mark.parametrize(
    ("at_first", "at_gap", "options", "is_candidate"),
    [
        ("NM:i:0", "NM:i:1", {}, True),
        ("NM:i:0", "NM:i:2", {}, False),
        ("NM:i:3", "NM:i:4", {}, True),
        ("NM:i:0", "NM:i:1", {"filter_dist": 0}, False),
        ("NM:i:0", "NM:i:2", {"filter_dist": 2}, True),
        ("NM:i:0", "NM:i:70000", {"pre_filter_off": True}, True),
        ("MD:Z:10", "MD:Z:4A5", {}, True),
        ("MD:Z:10", "MD:Z:4A0C4", {}, False),
        ("nM:i:0", "nM:i:1", {}, True),
        ("nM:i:0", "nM:i:2", {}, False),
        ("NM:i:0 MD:Z:10 nM:i:0", "MD:Z:4A0C4 nM:i:5 NM:i:1", {}, True),
        ("MD:Z:10 nM:i:0", "nM:i:5 MD:Z:4A5", {}, True),
        ("MD:Z:10 nM:i:0", "MD:Z:4A0C4 nM:i:0", {}, False),
        ("", "", {"filter_dist": 0}, True),
        ("", "NM:i:9", {"filter_dist": 0}, True),
        ("NM:i:0 XM:i:0 XG:i:0", "NM:i:0 XM:i:1 XG:i:1", {}, True),
        ("NM:i:0 XM:i:0 XG:i:0", "NM:i:0 XM:i:1 XG:i:1", {"use_variants": True}, False),
        ("NM:i:0 XM:i:0 XG:i:0", "NM:i:5 XM:i:1 XG:i:0", {"use_variants": True}, True),
        ("NM:i:0", "NM:i:2", {"use_variants": True}, False),
    ],
)
def test_edit_filter(resolve, at_first, at_gap, options, is_candidate):
    lines = [single(100, at_first, flag=0), single(500, at_gap), *gap_at(500)]
    places, candidates, counts = resolve(lines, **options)
    assert (places, candidates) == (([500], [2]) if is_candidate else ([100], [1]))
    assert (counts["resolved"], counts["filtered_to_one"]) == (is_candidate, not is_candidate)


@pytest.mark.parametrize(("cigar", "md"), [("4M2I6M", "10"), ("4M2D4M", "4^AC4"), ("4M1I6M", "2T7")])
def test_indels_count_when_edits_come_from_md(resolve, cigar, md):
    lines = [single(100, "MD:Z:10", flag=0), single(500, f"MD:Z:{md}", cigar=cigar), *gap_at(500)]
    assert resolve(lines)[0] == [100]
    assert resolve(lines, filter_dist=2)[0] == [500]


def test_a_primary_that_fails_the_filter_is_replaced(resolve):
    places, candidates, counts = resolve([single(500, "NM:i:2", flag=0), single(100, "NM:i:0"), *gap_at(500)])
    assert (places, candidates, counts["moved"]) == ([100], [1], 1)


@pytest.mark.parametrize(
    ("first", "last", "is_candidate"),
    [("NM:i:1", "NM:i:0", True), ("NM:i:1", "NM:i:1", False), ("nM:i:1", "nM:i:1", True), ("nM:i:2", "nM:i:2", False)],
)
def test_a_pairs_edits_are_the_sum_of_its_mates_but_stars_count_once(resolve, first, last, is_candidate):
    lines = pair(100, 300, first[:-1] + "0", secondary=0) + pair(1100, 1300, first, last) + gap_at(1100, 1300)
    assert resolve(lines)[0] == ([1100, 1300] if is_candidate else [100, 300])


def test_list_limit_counts_places_after_the_filter(resolve):
    lines = [single(100, "NM:i:0", flag=0), single(300, "NM:i:0"), single(500, "NM:i:0"), single(700, "NM:i:5")]
    assert resolve(lines + gap_at(500), max_list_length=3)[:2] == ([500], [3])
    places, candidates, counts = resolve(lines + gap_at(500), max_list_length=2)
    assert (places, candidates, counts["over_list_limit"], counts["resolved"]) == ([100], [3], 1, 0)


def test_list_limit_applies_to_each_mates_places(resolve):
    lines = pair(100, 700, secondary=0) + pair(100, 900) + pair(300, 700) + pair(300, 900) + gap_at(300, 900)
    assert resolve(lines, max_list_length=2)[:2] == ([300, 900], [4, 4])
    assert resolve(lines, max_list_length=1)[:2] == ([100, 700], [4, 4])


@pytest.mark.parametrize(("first_index", "second_index"), [("HI:i:1", "HI:i:2"), ("", "")])
@pytest.mark.parametrize(
    ("options", "expected", "over_limit"),
    [
        ({}, [1100, 1300], 0),
        ({"max_fragment_size": 20}, [1100, 1300], 0),
        ({"max_pair_list_length": 2}, [1100, 1300], 0),
        ({"max_pair_list_length": 1}, [100, 1300], 1),
        ({"max_pair_list_length": 0}, [100, 1300], 1),
        ({"no_pairs": True}, [100, 1300], 0),
    ],
    ids=str,
)
def test_reported_pairs_move_together_unless_told_otherwise(
    resolve, first_index, second_index, options, expected, over_limit
):
    lines = pair(100, 300, first_index, secondary=0) + pair(1100, 1300, second_index)
    places, _, counts = resolve(lines + gap_at(100) + gap_at(1300, depth=2), **options)
    assert (places, counts["over_pair_limit"], counts["multimappers"]) == (expected, over_limit, 1)


@pytest.mark.parametrize(("longest", "pairs"), [(1210, 4), (1209, 3), (810, 3), (809, 2), (210, 2), (209, 0)])
def test_fragment_size_limits_the_pairs_that_are_built(resolve, longest, pairs):
    lines = [single(100, flag=65), single(1100, flag=321), single(300, flag=145), single(1300, flag=401)]
    _, candidates, counts = resolve(lines, max_fragment_size=longest)
    assert (candidates, counts["without_valid_pair"]) == ([pairs or 2] * 2, not pairs)


@pytest.mark.parametrize(
    "last",
    [single(300, flag=385), single(300, flag=401).replace("one", "two"), single(5100, flag=401)],
    ids=["same strand", "other contig", "inside the intron"],
)
def test_implausible_pairs_are_not_built(resolve, last):
    lines = [single(5000, flag=65, cigar="5M400N5M"), single(5600, flag=145), last]
    assert resolve(lines)[:2] == ([5000, 5600], [1, 1])


def test_more_pairs_than_records(resolve):
    lines = [single(1000 + 100 * i, flag=65 + 256 * (i > 0)) for i in range(40)]
    lines += [single(9000 + 100 * i, flag=145 + 256 * (i > 0)) for i in range(40)]
    lines += gap_at(2000, 9900)
    assert resolve(lines, max_fragment_size=20_000)[:2] == ([2000, 9900], [1600, 1600])
    assert resolve(lines, max_fragment_size=20_000, max_pair_list_length=1599)[:2] == ([2000, 9900], [40, 40])


def test_trimmed_names_are_grouped(resolve):
    lines = [single(100, flag=0, name="read.a"), single(500, flag=0, name="read.b")]
    lines += [line.replace(" ", ".x ", 1) for line in gap_at(500)]
    assert resolve(lines)[0] == [100, 500]
    assert resolve(lines, trim_id=1)[:2] == resolve(lines, trim_id=2)[:2] == ([500], [2])
    assert resolve(lines, trim_id=6)[0] == [100, 500]  # nothing would be left of the names


def test_read_groups_keep_equal_names_apart(resolve):
    assert resolve([single(100, "RG:Z:a", flag=0), single(500, "RG:Z:b", flag=0)])[:2] == ([100, 500], [None, None])


@pytest.mark.parametrize(
    ("options", "expected"),
    [({}, 300), ({"init": "input"}, 900), ({"init": "score"}, 500), ({"init_secondary": True}, 700)],
    ids=str,
)
def test_first_choice(resolve, options, expected):
    lines = [
        single(900, "AS:i:-9"),
        single(100, "AS:i:-9", mapq=255),
        single(300, "AS:i:-5", flag=0),
        single(500, "AS:i:-2"),
        single(700, "AS:i:-9", mapq=30),
    ]
    assert resolve(lines, iterations=0, **options)[0] == [expected]
    assert resolve(lines, **options)[0] == [expected]  # every place costs the same


def test_first_choice_by_score_falls_back_on_edits(resolve):
    assert resolve([single(100, "NM:i:1", flag=0), single(500, "NM:i:0")], init="score")[0] == [500]


def test_first_choice_by_input_is_the_first_record_even_if_its_place_comes_again(resolve):
    assert resolve([single(500), single(100), single(500, flag=0)], init="input")[0] == [500]
    assert resolve(pair(500, 700) + pair(100, 300) + pair(500, 700, secondary=0), init="input")[0] == [500, 700]


def test_random_first_choices_are_even_and_follow_the_seed(resolve):
    lines = [single(at, flag=256 * (at > 100), name=f"read{i}") for i in range(600) for at in (100, 300, 500)]
    first, again, other = (resolve(lines, init="random", iterations=0, seed=seed)[0] for seed in (1, 1, 2))
    assert first == again != other
    assert all(160 < Counter(first)[at] < 240 for at in (100, 300, 500))


@pytest.mark.parametrize(("others", "expected"), [([], 0), (["other 0 two 5 3 4M * 0 0 ACGT *"], 1)])
def test_missing_bases_are_reported_only_if_the_input_has_some(resolve, caplog, others, expected):
    chosen, _, counts = resolve([*gap_at(500), single(100, flag=0), single(500), *others])
    assert chosen == [500]
    assert counts["without_bases"] == caplog.text.count("without bases") == expected


def test_statistics(tmp_path):
    lines = [*gap_at(500), "lost 4 * 0 0 * * 0 0 * *", *pair(7000, 7200, secondary=0)]
    lines += [single(100, flag=0, name="moves"), single(500, name="moves")]
    lines += [single(1000, flag=0, name="stays"), single(1200, name="stays")]
    lines += [single(2000, "NM:i:0", flag=0, name="filtered"), single(2200, "NM:i:3", name="filtered")]
    lines += [single(at, flag=256 * (at > 3000), name="many") for at in (3000, 3200, 3400)]
    stats = mmr_dask.resolve(write_bam(tmp_path / "in.bam", lines), tmp_path / "out.bam", max_list_length=2)
    expected = {"records": 14, "records_written": 14, "reads": 8, "unmapped": 1, "unique": 3, "multimappers": 4}
    expected |= {"resolved": 2, "filtered_to_one": 1, "over_list_limit": 1, "moved": 1, "without_edits": 3}
    assert {name: count for name, count in stats["counts"].items() if count} == expected
    assert stats["schema_version"] == 1
    assert stats["candidates_per_read"] == {"1": 1, "2": 2, "3": 1}
    assert [step["moves"] for step in stats["iterations"]] == [1, 0]
