"""Compatibility, lengths and the EM against slow definitions."""

import math

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from mmr_dask.abundance.grouping import components, distinct_lists
from mmr_dask.abundance.lengths import learn_lengths
from mmr_dask.transcripts import compatibility
from mmr_dask.transcripts.abundance import estimate_counts
from mmr_dask.transcripts.evidence import gather_evidence
from mmr_dask.transcripts.models import Model, Models
from transcripts.transcript_cases import bases_of, blocks_under, make_fragments

NO_SITES = np.empty(0, np.int64)
PIECES = [(100, 130), (130, 135), (150, 154), (170, 200), (200, 225), (260, 300)]
shapes = st.sets(st.sampled_from(PIECES), min_size=1).map(lambda pieces: bases_of(sorted(pieces)))


@st.composite
def experiments(draw):
    transcripts = draw(st.lists(st.tuples(shapes, st.integers(0, 2)), min_size=1, max_size=4))
    fragments = []
    for _ in range(draw(st.integers(1, 12))):
        bases = draw(st.one_of(st.sampled_from([bases for bases, _ in transcripts]), shapes))
        starts = sorted(draw(st.lists(st.integers(0, len(bases) - 1), min_size=1, max_size=2)))
        reads = [bases[start : start + draw(st.integers(1, 40))] for start in starts]
        fragments.append((reads, draw(st.integers(1, 30)), draw(st.sampled_from([0, 0, 1, 2]))))
    return transcripts, fragments


def chance(reads, strand, transcript, probabilities):
    bases, own_strand = transcript
    if {strand, own_strand} == {1, 2}:
        return 0
    edges = []
    factor = 1
    for read in reads:
        for slack, price in ((0, 1), (min(8, (len(read) - 1) // 2), 0.1)):
            core = read[slack : len(read) - slack]
            if core[0] in bases and bases[(at := bases.index(core[0])) : at + len(core)] == core:
                edges = [*edges, at - slack, at - slack + len(read)]
                factor = factor * price
                break
        else:
            return 0
    places = sum(probabilities[size] * (len(bases) - size + 1) for size in range(1, len(bases) + 1))
    fits = sum(probabilities[: len(bases) + 1])
    return factor * (probabilities[max(edges) - min(edges)] if len(reads) == 2 else fits) / places


def set_up(transcripts, fragments):
    reads, weights, strands = zip(*fragments)
    packed = make_fragments(reads, weights, strands)
    lengths = learn_lengths(gather_evidence(packed, NO_SITES), 40, 25)
    models = Models.of([Model(tuple(blocks_under(bases)), strand) for bases, strand in transcripts])
    chances = [[chance(r, s, each, lengths.probabilities) for each in transcripts] for r, _, s in fragments]
    fitting = [(np.array(row), weight) for row, weight in zip(chances, weights) if any(row)]
    return (packed, models, lengths), fitting


@settings(max_examples=200)
@given(experiments())
def test_each_step_is_the_papers_and_the_likelihood_never_falls(experiment):
    problem, fitting = set_up(*experiment)
    counts = np.ones(problem[1].total)
    likelihood = -math.inf
    for iterations in range(1, 7):
        expected = sum((weight * counts * row / (counts @ row) for row, weight in fitting), np.zeros(len(counts)))
        counts = estimate_counts(*problem, iterations)
        assert counts == pytest.approx(expected, abs=1e-3)
        before = likelihood
        likelihood = sum(w * math.log(counts @ row / counts.sum()) for row, w in fitting)
        assert likelihood >= before - 1e-9


@settings(max_examples=100)
@given(experiments())
def test_counts_add_up_to_the_compatible_fragments_and_are_a_maximum(experiment):
    problem, fitting = set_up(*experiment)
    counts = estimate_counts(*problem)
    assert counts.sum() == pytest.approx(sum(weight for _, weight in fitting))
    slopes = sum((weight * row / (counts @ row) for row, weight in fitting), np.zeros(len(counts)))
    assert slopes.max() < 1.01
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(compatibility, "_BATCH_ENTRIES", 1)
        assert estimate_counts(*problem).tolist() == counts.tolist()


def test_short_exons_do_not_shorten_the_learnt_fragments():
    random = np.random.default_rng(1)
    bases = bases_of([(1000 * i, 1000 * i + 200 + 9 * i) for i in range(20)])
    sizes = random.normal(200, 40, 4000).clip(60).astype(int)
    ends = [(at, at + size) for at, size in zip(random.integers(len(bases) - 400, size=len(sizes)), sizes)]
    fragments = make_fragments([[bases[a : a + 30], bases[b - 30 : b]] for a, b in ends])
    evidence = gather_evidence(fragments, NO_SITES)
    assert np.average(np.arange(len(evidence.measured)), weights=evidence.measured) < 190
    assert learn_lengths(evidence).mean == pytest.approx(200, abs=3)


@given(st.lists(st.lists(st.integers(-1, 1), max_size=3)))
def test_equal_lists_are_found(lists):
    words = np.array([word for each in lists for word in each], np.int64)
    firsts, _, kinds = distinct_lists(words, np.cumsum([0, *map(len, lists)]))
    assert firsts[kinds].tolist() == [lists.index(each) for each in lists]


@given(st.lists(st.tuples(st.integers(0, 9), st.integers(0, 9)), max_size=10))
def test_components_are_named_by_their_lowest_member(links):
    lowest = list(range(10))
    for one, other in links * 10:
        lowest[one] = lowest[other] = min(lowest[one], lowest[other])
    assert components(10, *np.array(links, np.int64).reshape(-1, 2).T).tolist() == lowest
