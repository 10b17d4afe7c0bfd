"""How the likelihood divides reads among copies, with and without an annotation."""

from random import Random

import numpy as np
import pytest

import mmr_dask
from abundance.made_up_samples import Hit, resolve_reads, scattered
from mmr_dask.simulation import score

CONTIGS = {"one": 100_000, "two": 100_000, "rest": 1_000_000}
BOTH = ("one", "two")
OTHER_GENES = [[("rest", start, start + 3000)] for start in range(10_000, 990_000, 20_000)]


def reads_of_genes(genes, count=30):
    random = Random(7)
    return [read for ((contig, start, end),) in genes for read in scattered(random, count, start, end - 50, [contig])]


@pytest.mark.parametrize(("pick", "to_one"), [("draw", pytest.approx(150, abs=4)), ("best", 200)])
def test_draws_follow_the_unique_reads_and_best_takes_the_mode(tmp_path, pick, to_one):
    reads = [[Hit("two", 450), Hit("one", 450)]] * 200 + [[Hit("one", 520)]] * 300 + [[Hit("two", 520)]] * 100
    assert resolve_reads(tmp_path, reads, pick=pick).contigs_of(range(200))["one"] == to_one


def test_the_seed_decides_the_draws(tmp_path):
    reads = [[Hit("two", 450), Hit("one", 450)]] * 40
    first, again, other = (
        resolve_reads(tmp_path / str(i), reads, seed=seed).choices for i, seed in enumerate((1, 1, 2))
    )
    assert first == again != other


@pytest.mark.parametrize(
    ("shift", "cigar", "other_genes"),
    [
        (0, "50M", []),
        *((shift, "50M", OTHER_GENES) for shift in (5, 8, 11)),
        (5, "50M", []),
        (8, "100M", OTHER_GENES),
    ],
)
def test_identical_copies_stay_even_wherever_the_tiles_fall(tmp_path, shift, cigar, other_genes):
    reads = [[Hit("one", 20_000 + at, cigar), Hit("two", 20_000 + shift + at, cigar)] for at in range(0, 90, 7)] * 20
    outcome = resolve_reads(tmp_path, reads + reads_of_genes(other_genes), contigs=CONTIGS)
    assert outcome.shares_on("one", range(260)) == pytest.approx([0.5] * 260, abs=0.05)


@pytest.mark.parametrize(
    ("count", "strays", "is_annotated"), [(1000, 0, False), (1000, 0, True), (3000, 1, False), (1000, 1, False)]
)
def test_best_splits_a_gene_between_identical_copies(tmp_path, count, strays, is_annotated):
    reads = scattered(Random(1), count, 20_000, 21_000, BOTH) + [[Hit("one", 20_500)]] * strays
    genes = OTHER_GENES + [[(contig, 20_000, 21_050)] for contig in BOTH] if is_annotated else []
    outcome = resolve_reads(tmp_path, reads + reads_of_genes(OTHER_GENES), genes, CONTIGS, pick="best")
    assert np.mean(outcome.shares_on("one", range(count))) == pytest.approx(0.5, abs=0.1)
    assert outcome.contigs_of(range(count))["one"] / count == pytest.approx(0.5, abs=0.15)


def test_evidence_at_one_end_of_an_annotated_copy_reaches_the_other(tmp_path):
    reads = scattered(Random(1), 100, 58_000, 59_950, BOTH) + scattered(Random(2), 60, 20_000, 21_000)
    reads += reads_of_genes(OTHER_GENES)
    genes = OTHER_GENES + [[(contig, 20_000, 60_000)] for contig in BOTH]
    alone = resolve_reads(tmp_path / "alone", reads, [], CONTIGS)
    pooled = resolve_reads(tmp_path / "pooled", reads, genes, CONTIGS)
    assert np.mean(alone.shares_on("one", range(100))) == pytest.approx(0.5, abs=0.05)
    assert min(pooled.shares_on("one", range(100))) > 0.9


def test_a_complete_annotation_decides_between_copies_without_unique_reads(tmp_path):
    reads = scattered(Random(1), 200, 20_000, 20_950, BOTH) + reads_of_genes(OTHER_GENES)
    outcome = resolve_reads(tmp_path, reads, [*OTHER_GENES, [("one", 20_000, 21_000)]], CONTIGS)
    assert outcome.contigs_of(range(200))["two"] <= 4


@pytest.mark.parametrize("missing", [0, 10])
def test_a_gene_that_the_annotation_lacks_keeps_its_reads_by_its_unique_ones(tmp_path, missing):
    reads = scattered(Random(1), 200, 20_000, 21_500, BOTH) + scattered(Random(2), 60, 21_500, 21_950, ["two"])
    genes = [*OTHER_GENES[missing:], [("one", 20_000, 22_000)]]
    outcome = resolve_reads(tmp_path, reads + reads_of_genes(OTHER_GENES), genes, CONTIGS)
    assert outcome.contigs_of(range(200))["two"] >= 190


def test_a_junction_that_other_reads_share_beats_one_in_deeper_coverage(tmp_path):
    spliced = "20M500N20M"
    reads = [[Hit("one", 100, spliced), Hit("two", 100, spliced)]]
    reads += [[Hit("one", 100)], [Hit("one", 600)]] * 50 + [[Hit("two", 100, spliced)]] * 5
    assert resolve_reads(tmp_path, reads, pick="best").choices[0] == ("two", 100)


def test_likelihood_beats_the_variance_on_simulated_reads(single_reads, tmp_path):
    scores = []
    for objective in ("variance", "likelihood"):
        mmr_dask.resolve(single_reads.alignments, tmp_path / "out.bam", objective=objective)
        scores.append(score(single_reads.alignments.parent, tmp_path / "out.bam"))
    assert scores[1].misplaced < scores[0].misplaced
    assert scores[1].placed > scores[0].placed
