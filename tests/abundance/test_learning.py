"""What the likelihood learns from samples in which it was planted."""

import json
import math
from random import Random

import pytest

from abundance.made_up_samples import Hit, lines_of, resolve_reads, scattered
from mmr_dask.abundance.constants import LEAST_EDIT_RATE, WINDOW
from support import run, write_bam

CONTIGS = {"one": 2_000_000, "two": 2_000_000}
SITES = range(5000, 1_995_000, 5000)


def test_reads_that_face_a_place_from_the_other_strand_vouch_for_it(tmp_path):
    reads = [[Hit("two", 1150, reverse=1)], [Hit("two", 50_000 - 150, reverse=1)]] * 5
    reads.append([Hit("two", 50_000), Hit("two", 1000)])
    assert resolve_reads(tmp_path, reads, contigs=CONTIGS).shares_on_start(10, 1000) > 0.9


def test_an_even_background_is_learnt(tmp_path):
    learnt = resolve_reads(tmp_path, scattered(Random(1), 3000, 0, 1_999_000), contigs=CONTIGS).learnt
    assert learnt["window_weights"]["genome"] == pytest.approx(math.exp(-3000 * WINDOW / 2_000_000), abs=0.03)
    assert sum(learnt["window_weights"].values()) == pytest.approx(1)


@pytest.mark.parametrize("unevenness", [0, 0.5])
def test_uneven_coverage_is_learnt(tmp_path, unevenness):
    random = Random(1)
    genes = [[("one", site, site + 2000)] for site in SITES[:60]]
    reads = []
    for site in SITES[:60]:
        for start in range(site, site + 1950, 650):
            reads += scattered(random, round(50 * (1 + random.choice([-1, 1]) * unevenness)), start, start + 650)
    learnt = resolve_reads(tmp_path, reads, genes, CONTIGS).learnt
    assert learnt["unevenness"] == pytest.approx(0.7 * unevenness, abs=0.1)


def test_the_bias_to_the_end_of_transcripts_is_learnt_and_decides(tmp_path):
    """Two genes have equal reads. A read fits the end of one and the start of the other."""
    genes = [[("one", site, site + 3000)] for site in SITES[:30]]
    random = Random(1)
    reads = [[Hit("one", site + 2950 - min(int(random.expovariate(1 / 600)), 2950))] for site in [*SITES[:30]] * 100]
    reads.append([Hit("one", SITES[0] + 500), Hit("one", SITES[1] + 2800)])
    assert resolve_reads(tmp_path, reads, genes, CONTIGS).shares_on_start(3000, SITES[1] + 2800) > 0.9


def test_reads_that_are_all_copies_of_one_molecule_with_many_exons_leave_a_usable_model(tmp_path):
    spliced = "50M400N" * 14 + "50M"
    reads = [[Hit("one", 1000, spliced)]] * 5000 + [[Hit("two", 1000, spliced), Hit("one", 1000, spliced)]]
    outcome = resolve_reads(tmp_path, reads, contigs=CONTIGS)
    assert outcome.posteriors[5000]["one", 1000] > 0.5


@pytest.mark.parametrize(("edits", "rate"), [((0,), LEAST_EDIT_RATE), ((0, 1), 0.01), ((2, 3, 4), 0.06)])
def test_the_edit_rate_is_learnt_and_prices_an_edit(tmp_path, edits, rate):
    random = Random(2)
    reads = [[hit._replace(edits=random.choice(edits))] for (hit,) in scattered(random, 3000, 0, 50_000)]
    reads.append([Hit("two", 30_000), Hit("two", 70_000, edits=1)])
    outcome = resolve_reads(tmp_path, reads, pre_filter_off=True)
    assert outcome.learnt["edit_rate"] == pytest.approx(rate, rel=0.1)
    posteriors = outcome.posteriors[3000]
    assert posteriors["two", 70_000] / posteriors["two", 30_000] == pytest.approx(rate / 3, rel=0.3)


def test_without_unique_reads_the_prior_stands(tmp_path):
    learnt = resolve_reads(tmp_path, [[Hit("one", 500), Hit("two", 500)]] * 20).learnt
    assert learnt["unique_reads"] == 0
    assert learnt["edit_rate"] == 0.01


def test_the_fit_of_an_annotation_is_learnt(tmp_path):
    genes = [[("one", site, site + 1000)] for site in SITES]
    inside = [[Hit("one", site + offset)] for site in SITES[::2] for offset in (0, 450, 900)]
    outside = [[Hit("two", site)] for site in SITES[::2]]
    fit = resolve_reads(tmp_path, inside + outside, genes, CONTIGS).learnt["annotation"]
    assert fit["unannotated"] == pytest.approx(0.25, abs=0.01)
    assert fit["silent"] == pytest.approx(0.5, abs=0.1)


def test_the_command_writes_what_was_learnt_to_its_stats(tmp_path):
    source = write_bam(tmp_path / "in.bam", lines_of([[Hit("one", site)] for site in SITES]), CONTIGS)
    options = ["--objective", "likelihood", "--stats", tmp_path / "stats.json"]
    finished = run("resolve", source, "-o", tmp_path / "out.bam", *options)
    assert finished.returncode == 0, finished.stderr
    learnt = json.loads((tmp_path / "stats.json").read_text())["learnt"]
    assert (learnt["unique_reads"], learnt["spliced"], learnt["annotation"]) == (len(SITES), False, None)
