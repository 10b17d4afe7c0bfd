"""Drawing candidates by their shares, and evening the draws out."""

from itertools import pairwise

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from mmr_conversion.compiled.arrays import offsets_of
from mmr_dask.objectives.likelihood import picking
from mmr_dask.objectives.likelihood.classes import EquivalenceClasses
from mmr_dask.objectives.likelihood.tiles import OUTER_REACH, WINDOW

TILES = 4 * OUTER_REACH

# A class is its number of reads, and the weight and the tile of each candidate.
candidates = st.lists(st.tuples(st.integers(0, 5), st.integers(0, TILES - 1)), min_size=1, max_size=4)
weighted_candidates = candidates.filter(lambda found: any(weight for weight, _ in found))
class_lists = st.lists(st.tuples(st.integers(1, 12), weighted_candidates), min_size=1, max_size=10)
seeds = st.integers(0, 1000)


class Drawing:
    def __init__(self, class_list, seed, heaviest=1):
        random = np.random.default_rng(seed)
        member_offsets = offsets_of(np.array([reads for reads, _ in class_list]))
        self.tiles = np.array([tile for _, found in class_list for _, tile in found])
        self.shares = np.concatenate([np.array(found)[:, 0] / np.array(found)[:, 0].sum() for _, found in class_list])
        members = random.permutation(member_offsets[-1])
        weights = random.integers(1, heaviest + 1, len(members), np.int32)
        self.classes = EquivalenceClasses(
            member_offsets=member_offsets,
            members=members,
            read_weights=weights,
            sizes=np.diff(offsets_of(weights[members])[member_offsets]),
            candidate_offsets=offsets_of(np.array([len(found) for _, found in class_list])),
            priors=np.zeros(len(self.tiles)),
            novel_junctions=np.zeros(len(self.tiles), np.int32),
            window_offsets=np.arange(len(self.tiles) + 1),
        )
        self.expected = self.shares * np.repeat(self.classes.sizes, np.diff(self.classes.candidate_offsets))
        self.choices = np.full(member_offsets[-1], -1, np.int32)
        picking.draw(self.classes, random.integers(1 << 62, size=len(self.choices)), self.shares, self.choices)

    def counts(self):
        firsts = np.repeat(self.classes.candidate_offsets[:-1], np.diff(self.classes.member_offsets))
        members = self.classes.members
        return np.bincount(firsts + self.choices[members], self.classes.read_weights[members], len(self.shares))

    def even_out(self, share_in_reads):
        windows = np.zeros(len(self.tiles), WINDOW)
        windows["start"] = self.tiles
        windows["room_before"] = np.minimum(self.tiles, OUTER_REACH)
        windows["room_after"] = np.minimum(TILES - 1 - self.tiles, OUTER_REACH)
        drawn = np.zeros(len(self.tiles), np.int32)
        picking.even_out(self.classes, windows, self.shares, share_in_reads, self.choices, drawn, np.zeros(TILES + 1))

    def cost(self, share_in_reads):
        counts = self.counts()
        surplus = counts - self.expected
        closeness = np.maximum(1 - abs(self.tiles[:, None] - self.tiles) / OUTER_REACH, 0)
        taken = counts > 0
        return surplus @ closeness @ surplus / 2 - share_in_reads * counts[taken] @ np.log(self.shares[taken])


@given(class_lists, seeds)
def test_a_candidate_gets_its_share_of_the_class_to_within_a_read(class_list, seed):
    drawing = Drawing(class_list, seed)
    assert np.all(abs(drawing.counts() - drawing.expected) < 1)


def test_the_draws_of_lone_reads_follow_the_shares():
    drawing = Drawing([(1, [(0, 0), (1, 0), (0, 0), (3, 0), (6, 0), (0, 0)])] * 5000, seed=0)
    assert np.bincount(drawing.choices, minlength=6) / 5000 == pytest.approx([0, 0.1, 0, 0.3, 0.6, 0], abs=0.02)


@given(class_lists, seeds, st.sampled_from([0.01, *picking.SHARE_IN_READS.values()]), st.sampled_from([1, 30]))
def test_evening_out_never_raises_its_cost(class_list, seed, share_in_reads, heaviest):
    drawing = Drawing(class_list, seed, heaviest)
    before = drawing.cost(share_in_reads)
    drawing.even_out(share_in_reads)
    assert drawing.cost(share_in_reads) <= before + 1e-4
    assert not drawing.counts()[drawing.shares == 0].any()


@pytest.mark.parametrize("seed", range(5))
def test_evening_out_halves_lone_reads_between_two_places(seed):
    drawing = Drawing([(1, [(1, 0), (1, TILES - 1)])] * 400, seed)
    drawing.even_out(picking.SHARE_IN_READS["draw"])
    assert np.bincount(drawing.choices).tolist() == [200, 200]


@given(class_lists, seeds)
def test_best_keeps_the_highest_share_and_its_ties(class_list, seed):
    drawing = Drawing(class_list, seed)
    shares = drawing.shares.copy()
    picking.keep_the_best(drawing.classes, shares)
    for first, end in pairwise(drawing.classes.candidate_offsets):
        own = drawing.shares[first:end]
        kept = np.where(own * picking.TIED > own.max(), own, 0)
        assert shares[first:end] == pytest.approx(kept / kept.sum())
