"""What the likelihood learns from samples in which it was planted."""

import json
from random import Random

import pytest

from mmr_dask.objectives.likelihood.learning import LEAST_EDIT_RATE, PRIOR_WINDOWS
from mmr_dask.objectives.likelihood.model import WINDOW_NAMES
from mmr_dask.objectives.likelihood.tiles import INNER_REACH, OUTER_REACH, TILE
from objectives.made_up_samples import Hit, lines_of, resolve_reads, scattered
from support import run, write_bam

CONTIGS = {"one": 2_000_000, "two": 2_000_000}
SITES = range(5000, 1_995_000, 5000)
SHIFT = (INNER_REACH + OUTER_REACH) * TILE // 2


def weight_of(learnt, *kinds):
    return sum(weight for name, weight in learnt["window_weights"].items() if name.startswith(kinds))


def shifted_reads():
    """At each site, a forward read and a reversed one further on."""
    return [[Hit("one", site + SHIFT * reverse, reverse=reverse)] for site in SITES for reverse in (0, 1)]


def test_a_strand_shift_is_learnt_and_decides(tmp_path):
    reads = shifted_reads() + [[Hit("two", 1000 + SHIFT, reverse=1)], [Hit("two", 50_000 - SHIFT, reverse=1)]] * 5
    reads.append([Hit("two", 50_000), Hit("two", 1000)])
    outcome = resolve_reads(tmp_path, reads, contigs=CONTIGS, pick="best")
    assert outcome.learnt["window_weights"][f"facing_{OUTER_REACH * TILE}"] > 0.8
    assert outcome.posteriors[len(reads) - 1]["two", 1000] > 0.8


def test_stacks_are_learnt_and_vouch_for_no_window(tmp_path):
    learnt = resolve_reads(tmp_path, [[Hit("one", site)] for site in SITES] * 3, contigs=CONTIGS).learnt
    assert weight_of(learnt, "stack") > 0.9


def test_an_even_background_is_learnt(tmp_path):
    learnt = resolve_reads(tmp_path, scattered(Random(1), 3000, 0, 1_999_000), contigs=CONTIGS).learnt
    assert weight_of(learnt, "genome", "both_strands") > 0.85
    assert learnt["typical_coverage"] == pytest.approx(3000 * 50 / 2_000_000, rel=0.2)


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
    assert weight_of(learnt, *PRIOR_WINDOWS) == pytest.approx(1)


def test_the_fit_of_an_annotation_is_learnt(tmp_path):
    genes = [[("one", site, site + 1000)] for site in SITES]
    inside = [[Hit("one", site + offset)] for site in SITES[::2] for offset in (0, 450, 900)]
    outside = [[Hit("two", site)] for site in SITES[::2]]
    fit = resolve_reads(tmp_path, inside + outside, genes, CONTIGS).learnt["annotation"]
    assert fit["unannotated"] == pytest.approx(0.25, abs=0.01)
    assert fit["silent"] == pytest.approx(0.5, abs=0.1)
    assert fit["pooling"] > 0.8


def test_the_command_writes_what_was_learnt_to_its_stats(tmp_path):
    source = write_bam(tmp_path / "in.bam", lines_of(shifted_reads()), CONTIGS)
    options = ["--objective", "likelihood", "--stats", tmp_path / "stats.json"]
    finished = run("resolve", source, "-o", tmp_path / "out.bam", *options)
    assert finished.returncode == 0, finished.stderr
    learnt = json.loads((tmp_path / "stats.json").read_text())["learnt"]
    assert list(learnt["window_weights"]) == list(WINDOW_NAMES)
    assert weight_of(learnt, "facing") > 0.8
    assert (learnt["unique_reads"], learnt["spliced"], learnt["annotation"]) == (2 * len(SITES), False, None)
