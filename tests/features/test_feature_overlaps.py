"""The kernels and the weighted counts against definitions on sets of positions."""

from collections import Counter

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from mmr_dask.abundance.sums import Sums
from mmr_dask.alignments.blocks import BLOCK
from mmr_dask.alignments.placements import FRAGMENT, PLACEMENT, WHOLE, Placements
from mmr_dask.features.axis import Axis
from mmr_dask.features.overlaps import FLANK, Overlaps, best_features, covered_bases
from mmr_dask.runtime.scratch import Budget, Scratch
from mmr_dask.tallies.counting.hits import Lookup
from mmr_dask.tallies.counting.sharing import FEATURES as OF_FEATURES
from mmr_dask.tallies.counting.sharing import Sharing, share_out

STEP = 150  # coarse positions make ties common, and some ranges long enough to be cut up
CONTIG_STARTS = np.array([0, 32, 40]) * STEP
AXIS = Axis(CONTIG_STARTS[:-1], np.array([1 << 32, 0]))  # which has the contigs in the other order


CONTIGS = st.sampled_from([(0, 32), (32, 40)])


@st.composite
def ranges(draw, contig=None):
    low, high = contig or draw(CONTIGS)
    cuts = sorted(draw(st.sets(st.integers(low, high), min_size=2, max_size=6)))
    return [(start * STEP, end * STEP) for start, end in zip(cuts[::2], cuts[1::2])]


FEATURES = st.lists(st.tuples(ranges(), st.integers(1, 3)), min_size=1, max_size=6)
PLACES = st.tuples(CONTIGS.flatmap(lambda contig: st.lists(ranges(contig), max_size=2)), st.integers(0, 2))
FRAGMENTS = st.tuples(
    st.lists(st.tuples(PLACES, st.integers(1, 4)), min_size=1, max_size=3), st.integers(1, 3), st.booleans()
)


def positions(pieces):
    return {position for start, end in pieces for position in range(start, end)}


def index_of(features, genes):
    rows = [(*piece, number, strands) for number, (pieces, strands) in enumerate(features) for piece in pieces]
    starts, ends, numbers, strands = np.array(rows).T
    shifts = AXIS.shifts[(starts >= CONTIG_STARTS[1]).astype(int)]
    return Overlaps.of(starts + shifts, ends + shifts, numbers, strands, genes)


def placements_of(places):
    blocks = [
        (start, end - start, strand, 0, 0, mate)
        for mates, strand in places
        for mate, pieces in enumerate(mates)
        for start, end in pieces
    ]
    placements = [(sum(map(len, mates)), WHOLE) for mates, _ in places]
    return Placements(np.empty(0, FRAGMENT), np.array(placements, PLACEMENT), np.array(blocks, BLOCK))


def slow_best(features, genes, place, is_stranded):
    mates, strand = place
    under = positions(sum(mates, []))
    overlaps = {
        number: len(under & positions(pieces))
        for number, (pieces, strands) in enumerate(features)
        if under & positions(pieces) and (not is_stranded or not strand or strand & strands)
    }
    overlaps = {number: bases for number, bases in overlaps.items() if number < genes} or overlaps
    return [number for number, bases in overlaps.items() if bases == max(overlaps.values())]


@given(FEATURES, st.integers(0, 6), st.lists(PLACES, max_size=5), st.booleans())
def test_a_placement_goes_to_the_features_that_it_overlaps_most(features, genes, places, is_stranded):
    genes = min(genes, len(features))
    placed = placements_of(places)
    index = index_of(features, genes)
    best, offsets = best_features(
        index, genes, len(features), AXIS.moved(placed.blocks), placed.block_offsets, is_stranded
    )
    found = [best[first:stop].tolist() for first, stop in zip(offsets, offsets[1:])]
    assert found == [slow_best(features, genes, place, is_stranded) for place in places]


@given(FEATURES, st.integers(0, 1), st.lists(PLACES, max_size=4), st.booleans())
def test_the_bases_in_and_beside_each_copy_are_added_up(features, genes, places, is_stranded):
    blocks = placements_of(places).blocks
    amounts = np.arange(len(blocks)) + 1
    expected = []
    for pieces, strands in features[genes:]:
        first = pieces[0][0]
        last = pieces[-1][1]
        contig = positions([CONTIG_STARTS[:2] if first < CONTIG_STARTS[1] else CONTIG_STARTS[1:]])
        depths = Counter()
        for (start, length, strand, *_), amount in zip(blocks.tolist(), amounts.tolist()):
            if not is_stranded or not strand or strand & strands:
                depths.update(dict.fromkeys(range(start, start + length), amount))
        parts = [pieces, [(first - FLANK, first), (last, last + FLANK)]]
        expected.append([sum(depths[position] for position in positions(part) & contig) for part in parts])
    found = np.zeros((len(expected), 2), int)
    for copy, *bases in covered_bases(index_of(features, genes), genes, AXIS.moved(blocks), amounts, is_stranded):
        found[copy] += bases
    assert found.tolist() == expected


@given(FEATURES, st.lists(FRAGMENTS, max_size=6), st.integers(0, 6))
def test_fragments_are_shared_by_posterior_and_rate(features, fragments, cut):
    rows = len(features) + 1
    rates = np.arange(rows) + 1.0
    expected = np.zeros(rows)
    for candidates, weight, is_half in fragments:
        own = np.zeros(rows)
        for place, share in candidates:
            best = slow_best(features, 1, place, True) or [len(features)]
            own[best] += share * rates[best] / rates[best].sum()
        expected += own / own.sum() * weight / (1 + is_half)

    scratch = Scratch("", Budget(1 << 30))
    lookup = Lookup(index_of(features, 1), AXIS, 1, len(features), True)
    sharing = Sharing(lookup, np.arange(rows), rates, np.empty(0), True)
    stored = []
    for part in (fragments[:cut], fragments[cut:]):
        placed = placements_of([place for candidates, *_ in part for place, _ in candidates])
        heads = np.array([(len(each), 0, weight, 0, len(each) == 1, half, 0) for each, weight, half in part], FRAGMENT)
        placed.placements["share"] = [
            share * WHOLE // sum(other for _, other in candidates) for candidates, *_ in part for _, share in candidates
        ]
        stored.append(share_out(sharing, scratch, placed._replace(fragments=heads)).rows[OF_FEATURES])
    assert Sums.gather(stored).at(np.arange(rows), "count") == pytest.approx(expected, abs=1e-3)
