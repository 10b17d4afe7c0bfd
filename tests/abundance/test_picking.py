"""Drawing candidates by their shares, and evening the draws out."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from mmr_dask.abundance.constants import TIED
from mmr_dask.abundance.picking import pick
from mmr_dask.alignments.blocks import BLOCK
from mmr_dask.alignments.multimappers import MULTIMAPPER_CANDIDATE, MULTIMAPPER_SET, Multimappers

# A read is the weight and the start of each candidate.
candidates = st.lists(st.tuples(st.integers(0, 5), st.integers(0, 2000)), min_size=1, max_size=4)
read_lists = st.lists(candidates.filter(lambda own: any(weight for weight, _ in own)), min_size=1, max_size=30)


def picked(read_list, is_best=False, seed=0):
    choice_sets = np.zeros(len(read_list), MULTIMAPPER_SET)
    choice_sets["count"] = [len(read) for read in read_list]
    choice_sets["weight"] = 1
    choice_sets["seed"] = np.random.default_rng(seed).integers(1 << 62, size=len(read_list))
    blocks = np.zeros(choice_sets["count"].sum(), BLOCK)
    blocks["start"] = [start for read in read_list for _, start in read]
    shares = np.array([weight / sum(other for other, _ in read) for read in read_list for weight, _ in read])
    return pick(Multimappers(choice_sets, np.ones(len(blocks), MULTIMAPPER_CANDIDATE), blocks), shares, is_best)


@given(read_lists, st.booleans())
def test_a_pick_has_a_share_and_the_best_is_the_highest_or_tied_with_it(read_list, is_best):
    for read, choice in zip(read_list, picked(read_list, is_best)):
        assert read[choice][0] * TIED >= max(read)[0] if is_best else read[choice][0] > 0


def test_the_draws_among_places_that_start_alike_follow_the_shares():
    choices = picked([[(weight, 0) for weight in (0, 1, 0, 3, 6, 0)]] * 5000)
    assert np.bincount(choices, minlength=6) / 5000 == pytest.approx([0, 0.1, 0, 0.3, 0.6, 0], abs=0.02)


@pytest.mark.parametrize("seed", range(5))
def test_places_apart_get_their_expected_reads_without_sampling_noise(seed):
    assert np.bincount(picked([[(1, 0), (3, 5000)]] * 400, seed=seed)) == pytest.approx([100, 300], abs=1)
