"""The background's windows and its profile against sums over single bases."""

from collections import Counter

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from mmr_conversion.compiled.arrays import offsets_of
from mmr_dask.abundance.constants import INTRON_LEVEL, INTRON_READS, WINDOW
from mmr_dask.abundance.introns import Introns, intron_keys
from mmr_dask.abundance.profile import Profile
from mmr_dask.abundance.sums import UNIT
from mmr_dask.abundance.windows import REACH, among_windows, window_sums, window_weights

CONTIG_STARTS = np.array([0, 4000])
blocks = st.tuples(st.integers(1500, 3000), st.integers(1, 300))
places = st.lists(st.lists(blocks, min_size=1, max_size=3), min_size=1, max_size=4)


def spline(x):
    """The cubic B-spline on 0 to 4."""
    x = abs(x - 2)
    return max(2 - x, 0) ** 3 / 6 - 4 * max(1 - x, 0) ** 3 / 6


def weight_of(key, base):
    return spline((base + 0.5) / WINDOW - key)


def slow_weights(place):
    weights = Counter()
    bases = [base for start, length in place for base in range(start, start + length)]
    for base in bases:
        for key in range(base // WINDOW - REACH + 1, base // WINDOW + 1):
            weights[key] += weight_of(key, base) / len(bases)
    return weights


def arrays_of(place_list):
    starts, lengths = np.array([block for place in place_list for block in place]).T.copy()
    return starts, lengths, offsets_of(np.array([len(place) for place in place_list]))


@given(places)
def test_a_place_has_the_mean_weights_of_its_bases(place_list):
    keys, weights, offsets = window_weights(*arrays_of(place_list))
    for place, first, stop in zip(place_list, offsets, offsets[1:]):
        found = Counter()
        for key, weight in zip(keys[first:stop].tolist(), weights[first:stop].tolist()):
            found[key] += weight
        assert found == pytest.approx(slow_weights(place), abs=0.003)
        assert weights[first:stop].sum() == pytest.approx(1)


@given(st.lists(blocks, max_size=8))
def test_placed_blocks_add_their_weights_to_the_windows(block_list):
    starts, lengths = np.array(block_list, np.int64).reshape(-1, 2).T.copy()
    sums = window_sums(starts, lengths, UNIT / lengths)
    expected = Counter()
    for block in block_list:
        expected.update(slow_weights([block]))
    assert dict(zip(sums.keys.tolist(), sums.fragments("amount"))) == pytest.approx(expected, abs=0.02)


@given(st.dictionaries(st.tuples(st.integers(400, 2000), st.integers(30, 900)), st.integers(1, 5), max_size=4), places)
def test_a_place_gains_what_its_windows_would_spread_over_the_innermost_introns(introns, place_list):
    starts, lengths = np.array(list(introns), np.int64).reshape(-1, 2).T
    supported = Introns.of(intron_keys(starts, starts + lengths), np.array(list(introns.values())), starts[:0])
    shift = int(among_windows(np.array([0]), CONTIG_STARTS)[0])
    recurring = [
        set(range(start + shift, start + shift + length))
        for (start, length), reads in introns.items()
        if reads >= INTRON_READS
    ]
    low = {base for own in recurring if not any(other < own for other in recurring) for base in own}

    def level(base):
        return INTRON_LEVEL if base in low else 1

    def mean_level(key):
        return sum(weight_of(key, base) * level(base) for base in range(key * WINDOW, (key + REACH) * WINDOW)) / WINDOW

    expected = [
        np.average([np.log(level(start + length // 2)) for start, length in place], weights=np.array(place)[:, 1])
        - sum(weight * np.log(mean_level(key)) for key, weight in slow_weights(place).items())
        for place in place_list
    ]
    arrays = arrays_of(place_list)
    gains = Profile.of(supported, CONTIG_STARTS).log_gains(arrays, window_weights(*arrays))
    assert gains == pytest.approx(expected, abs=0.02)
