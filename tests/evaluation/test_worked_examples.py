"""Each measure on a case small enough to work out on paper."""

import numpy as np
import pyarrow.parquet as pq
import pytest

import mmr_dask
from evaluation.slow_measures import write_fasta, write_gtf
from mmr_conversion.bam.header import Header
from mmr_dask.evaluation import assemblies
from mmr_dask.evaluation.introns import best_filter
from mmr_dask.features.annotation import Annotation
from support import features_of, write_bam


def evaluate(folder, *inputs, **options):
    bams = [write_bam(folder / f"{name}.bam", lines) for name, lines in zip("abc", inputs)]
    return mmr_dask.evaluate(bams, folder / "out", **options)


def placed(name, position, cigar, edits=0, flag=0, tags=""):
    return f"{name} {flag} one {position} 9 {cigar} * 0 0 * * NM:i:{edits} {tags}"


def near(values):
    return pytest.approx(values, rel=1e-5)


def test_positions_are_in_sequencing_order(tmp_path):
    lines = [
        "f 0 one 1 9 2M1I1M2D2M * 0 0 AAAAAA +5???? MD:Z:1C1^GG2",  # qualities 10, 20, 30, ...
        "r 16 one 1 9 1H1S1M50N3M * 0 0 AAAAA +++5? MD:Z:3C0",  # sequenced from the right: 30, 20, 10, 10, 10
        "u 4 * 0 0 * * 0 0 AAAAAAAAA IIIIIIIII",
        "f 256 one 500 9 6M * 0 0 * * MD:Z:0C5",
    ]
    (entry,) = evaluate(tmp_path, lines)["inputs"]
    table = entry["by_position"]
    assert table["bases"] == [2, 2, 2, 2, 2, 1]
    assert table["mismatches"] == [1, 1, 0, 0, 0, 0]
    assert table["error_rate"] == [0.5, 0.5, 0, 0, 0, 0]
    assert table["insertion_rate"] == [0, 0, 0.5, 0, 0, 0]
    assert table["deletion_rate"] == [0, 0, 0, 1, 0, 0]
    assert table["splits"] == [0, 0, 1, 0, 0, 0]
    assert table["clipped_bases"] == [0, 0, 0, 0, 1, 0]
    assert table["mean_quality"] == [20, 20, 20, 20, 20, 30]
    assert entry["by_quality"]["quality"] == [10, 20, 30]
    assert entry["by_quality"]["error_rate"] == [0, 1 / 2, 1 / 4]
    assert entry["error_rate"] == near(2 / 9)
    kinds = ("records", "primary", "secondary", "unmapped", "spliced", "insertions", "deletions", "deleted_bases")
    assert [entry["counts"][name] for name in kinds] == [4, 2, 1, 1, 1, 1, 1, 2]
    (entry,) = evaluate(tmp_path, lines, count_secondary=True)["inputs"]
    assert entry["by_position"]["mismatches"] == [2, 1, 0, 0, 0, 0]
    assert entry["by_position"]["mean_quality"] == [20, 20, 20, 20, 20, 30]


@pytest.mark.parametrize("tags", ["NM:i:1", "MD:Z:7", "MD:Z:2", "MD:Z:99999999999999999999999", "MD:i:4"])
def test_mismatches_that_nothing_tells_are_unknown_not_zero(tmp_path, caplog, tags):
    lines = [f"r 0 one 1 9 4M * 0 0 ACCT IIII {tags}"]
    (entry,) = evaluate(tmp_path, lines)["inputs"]
    assert entry["error_rate"] is entry["counts"]["mismatches"] is None
    assert entry["by_position"]["mismatches"] == entry["by_position"]["error_rate"] == [None] * 4
    assert pq.read_table(tmp_path / "out/by_position.parquet")["mismatches"].null_count == 4
    assert "Unknown: no record has MD" in (tmp_path / "out/report.html").read_text()
    assert "alignments with unknown mismatches" in caplog.text
    assert ("does not fit their CIGAR" in caplog.text) == tags.startswith("MD:Z")
    fasta = write_fasta(tmp_path / "g.fa", {"one": "acgt" * 25_000})
    assert evaluate(tmp_path, lines, reference=fasta)["inputs"][0]["by_position"]["mismatches"] == [0, 0, 1, 0]


def test_the_error_rate_leaves_out_bases_that_were_not_compared(tmp_path):
    lines = ["a 0 one 1 9 4M * 0 0 ACCT IIII MD:Z:2G1", "b 0 one 1 9 4M * 0 0 ACCT IIII"]
    assert evaluate(tmp_path, lines)["inputs"][0]["error_rate"] == 0.25


@pytest.mark.parametrize("flag", [0, 16])
@pytest.mark.parametrize("bases", ["* *", "A" * 1500 + " " + "I" * 1500])
def test_positions_past_the_limit_share_one_row(tmp_path, flag, bases):
    (entry,) = evaluate(tmp_path, [f"r {flag} one 1 9 100=1300X100= * 0 0 {bases}"])["inputs"]
    assert entry["by_position"]["bases"] == [1] * 1000 + [500]
    assert entry["by_position"]["mismatches"] == [0] * 100 + [1] * 900 + [400]


def test_introns_and_the_best_filter(tmp_path):
    genes = write_gtf(tmp_path / "g.gtf", [("one", [(0, 100), (200, 300), (400, 500), (600, 700), (800, 900)])])
    lines = [placed(f"t{i}", 81, "20M100N20M") for i in range(3)]
    lines += [placed(f"u{i}", 291, "10M100N30M", edits=2) for i in range(2)]
    lines += [placed(f"short{i}", 1001, "5M100N35M") for i in range(3)]
    lines += [placed(f"poor{i}", 2001, "20M100N20M", edits=4) for i in range(3)]
    lines += [placed("lone", 3001, "20M100N20M")]
    introns = evaluate(tmp_path, lines, annotation=genes)["inputs"][0]["introns"]
    assert introns["unfiltered"] == near(
        {"predicted": 5, "correct": 2, "precision": 0.4, "recall": 0.5, "f_score": 4 / 9}
    )
    best = {"min_segment": 6, "max_edits": 3, "min_support": 2}
    assert introns["best_filter"] == near(
        best | {"predicted": 2, "correct": 2, "precision": 1, "recall": 0.5, "f_score": 2 / 3}
    )
    first, *_, last = pq.read_table(tmp_path / "out/introns.parquet").to_pylist()
    assert first == {"input": "a", "rname": "one", "pos": 101, "end_pos": 200, "support": 3, "annotated": True}
    assert last == {"input": "a", "rname": "one", "pos": 3021, "end_pos": 3120, "support": 1, "annotated": False}


def test_three_comparisons_of_strata(tmp_path):
    """Level 0 has the places 100, 102 and 500; level 1 has 101 and 900. At 102, 18 of 20 bases are those of 100."""
    a = [placed("r", 100, "20M"), placed("r", 900, "20M", 1, 256)]
    b = [placed("r", 102, "20M"), placed("r", 500, "20M", 0, 256), placed("r", 101, "20M", 1, 256)]
    one_location = [placed("s", 100, "20M")], [placed("s", 119, "20M")]
    results = evaluate(tmp_path, a + one_location[0], b + one_location[1])
    assert results["reads"] == {"in_any": 2, "in_all": 2, "multimappers": 1}
    first, second = (entry["multimappers"] for entry in results["inputs"])
    assert first["per_stratum"]["scores"] == near([2 / 3, 1 / 2])
    assert first["per_stratum"]["score"] == near(7 / 12)
    assert (first["per_list"]["steps"], first["per_list"]["scores"]) == ([3, 5], near([2 / 3, 4 / 5]))
    assert first["weighted"]["score"] == near((1 / 3 + 1 / 2 / 2) / 1.5)
    assert second["per_stratum"]["scores"] == near([1, 1 / 2])
    assert second["per_list"]["score"] == near((1 + 4 / 5) / 2)
    assert second["weighted"]["score"] == near((2 / 3 + 1 / 2 / 2) / 1.5)


@pytest.mark.parametrize(("shift", "score"), [(10, 2 / 3), (11, 1 / 3)])
def test_ninety_percent_overlap_explains_and_less_does_not(tmp_path, shift, score):
    results = evaluate(
        tmp_path, [placed("r", 100, "100M")], [placed("r", 100 + shift, "100M"), placed("r", 900, "100M")]
    )
    assert results["inputs"][0]["multimappers"]["per_stratum"]["score"] == near(score)


def test_an_alignment_inside_anothers_intron_is_another_location(tmp_path):
    assert evaluate(tmp_path, [placed("r", 100, "10M500N10M")], [placed("r", 300, "20M")])["reads"]["multimappers"] == 1


def test_reads_match_across_dialects(tmp_path):
    listed = ["r/1 0 one 100 9 20M * 0 0 * * NM:i:0 RG:Z:bwa XA:Z:two,-500,20M,1;", placed("r/2", 7000, "20M")]
    apart = ["r 0 one 100 9 20M * 0 0 * * nM:i:0 RG:Z:star", "r 272 two 500 9 20M * 0 0 * * nM:i:1 RG:Z:star"]
    nameless = [placed("*", 100, "20M"), placed("*", 900, "20M"), placed("r", 9000, "20M", flag=2048)]
    bams = (
        write_bam(tmp_path / "a.bam", listed + nameless),
        write_bam(tmp_path / "b.bam", apart, {"two": 10**5, "one": 10**5}),
    )
    results = mmr_dask.evaluate(bams, tmp_path / "out")
    assert results["reads"] == {"in_any": 2, "in_all": 1, "multimappers": 1}
    for entry in results["inputs"]:
        assert entry["multimappers"]["weighted"] == {"score": 1, "steps": [0, 1], "strata": [1, 1], "scores": [1, 1]}


def test_pairwise_agreement(tmp_path):
    inputs = [[placed(f"r{n}", 1000 * n, "9M90N9M") for n in own] for own in ((1, 2, 3, 4), (1, 2, 5), (1,))]
    agreement = evaluate(tmp_path, *inputs)["agreement"]
    assert agreement["jaccard"][0] == near([1, 2 / 5, 1 / 4])
    assert agreement["share_in_common"][1] == near([2 / 3, 1, 1 / 3])
    assert agreement["share_in_common"][2] == [1, 1, 1]
    assert agreement["share_in_k_others"] == [[0.5, 0.25, 0.25], near([1 / 3] * 3), [0, 0, 1]]


def test_accuracy_of_an_assembly(tmp_path):
    annotated = [[(0, 100), (200, 300), (400, 500)], [(1000, 1100), (1200, 1300)], [(2000, 2100)], [(3000, 3100)]]
    assembled = [[(20, 100), (200, 300), (400, 470)], [(1000, 1100), (1210, 1300)], [(1975, 2100)], [(3021, 3100)]]
    assembled.append([(50, 100), (400, 500)])
    header = Header("", ("one",), (9000,))
    features = [
        assemblies.features_of(
            Annotation.of(features_of(header, write_gtf(tmp_path / "t.gtf", [("one", t) for t in each]))), np.array([0])
        )
        for each in (assembled, annotated)
    ]
    scores = assemblies.compare(*features)
    assert list(scores["exons"].values()) == near([7, 7, 5 / 7, 5 / 7, 5 / 7])
    assert list(scores["introns"].values()) == near([4, 3, 2 / 4, 2 / 3, 4 / 7])
    assert list(scores["transcripts"].values()) == near([5, 4, 2 / 5, 2 / 4, 4 / 9])
    nothing = assemblies.compare(assemblies.features_of(None, np.array([0])), features[1])
    assert list(nothing["transcripts"].values()) == [0, 4, None, 0, 0]


def test_the_best_filter_is_none_if_every_filter_loses():
    filtered = {"min_segment": 2, "max_edits": 6, "min_support": 1, "predicted": 1, "correct": 1}
    assert best_filter([filtered], {"predicted": 2, "correct": 2}, 2)["max_edits"] is None
    assert best_filter([filtered], {"predicted": 1, "correct": 1}, 2) == filtered
