"""Runs, spans and steps against dense arrays."""

from itertools import pairwise

import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from definitions import LAYERS
from mmr_conversion.compiled.arrays import offsets_of
from mmr_dask.coverage_kernels.intervals import IN_LAYER, LAYER_SHIFT, SPAN, Intervals, make_spans, merge_intervals
from mmr_dask.coverage_kernels.routing import add_spans, route
from mmr_dask.coverage_kernels.steps import (
    add_steps,
    spans_of_tiles,
    spans_within,
    steps_of_spans,
    steps_of_tiles,
)
from resolver.awkward_cases import keys_of, tiles_at

LENGTH = 100


def span_arrays(weights):
    keys = st.builds(lambda layer, at: (layer << LAYER_SHIFT) + at, st.integers(0, LAYERS - 1), st.integers(0, 60))
    return st.lists(st.tuples(keys, st.integers(1, 30), weights), max_size=20).map(lambda rows: np.array(rows, SPAN))


any_spans = span_arrays(st.just(1)) | span_arrays(st.just(3)) | span_arrays(st.integers(-3, 3))


def dense(given_spans):
    values = np.zeros((LAYERS, LENGTH), np.int64)
    for key, length, weight in given_spans.tolist():
        values[key >> LAYER_SHIFT, key & IN_LAYER :][:length] += weight
    return values


def changes_in(values):
    rises = np.diff(values, prepend=0)
    return [((layer << LAYER_SHIFT) + at, rises[layer, at]) for layer, at in np.argwhere(rises).tolist()]


def ranges_of(given_spans):
    starts = np.ascontiguousarray(given_spans["start"])
    return starts, starts + given_spans["length"]


@given(any_spans)
def test_steps_are_the_changes_in_the_sum_of_spans(given_spans):
    assert list(zip(*steps_of_spans(given_spans))) == changes_in(dense(given_spans))


@given(
    st.integers(0, 1000),
    st.sampled_from([1, 65, 500]),
    st.sampled_from([0, 0.01, 0.5, 1]),
    st.sampled_from([1, LAYERS]),
)
def test_steps_of_many_spans_of_which_some_have_other_weights(seed, count, unusual_share, layers):
    random = np.random.default_rng(seed)
    keys = (random.integers(layers, size=count) << LAYER_SHIFT) + random.integers(60, size=count)
    weights = np.where(random.random(count) < unusual_share, random.integers(-(1 << 31), 1 << 31, count), 1 << 30)
    given_spans = make_spans(keys, random.integers(1, 30, count), weights)
    assert list(zip(*steps_of_spans(given_spans))) == changes_in(dense(given_spans))


@given(any_spans, any_spans)
def test_tiles_become_steps(given_spans, wanted):
    runs, _ = merge_intervals(*ranges_of(wanted))
    tiles = tiles_at(dense(given_spans), keys_of(*runs)).astype(np.int32)
    wanted["weight"] = 1
    assert list(zip(*steps_of_tiles(runs, tiles))) == changes_in(dense(given_spans) * (dense(wanted) > 0))


@given(span_arrays(st.integers(0, 2)))
def test_each_owner_gets_one_tile_for_each_key_of_its_ranges(wanted):
    starts, ends = ranges_of(wanted)
    home_bins = wanted["weight"].astype(np.int64) << 56
    runs, first_tiles = merge_intervals(starts, ends, home_bins)
    needs = [(owner, key) for owner, start, end in zip(home_bins, starts, ends) for key in range(start, end)]
    tiles = sorted(set(needs))
    assert keys_of(*runs).tolist() == [key for _, key in tiles]
    assert [tiles[tile] for tile in keys_of(first_tiles, ends - starts)] == needs


@given(any_spans, st.lists(st.integers(1, LENGTH), max_size=6), st.integers(0, 25))
def test_each_shard_gets_its_range_and_the_overlap(given_spans, inner, overlap):
    cuts = np.unique([0, *inner, IN_LAYER])
    pieces, bounds = route(given_spans, cuts, overlap)
    assert len(bounds) == len(cuts) and np.all(pieces["length"] > 0)
    for (start, end), (low, high) in zip(pairwise(cuts), pairwise(bounds)):
        held = (np.arange(LENGTH) >= start) & (np.arange(LENGTH) < end + overlap)
        assert np.array_equal(dense(pieces[low:high]), dense(given_spans) * held)


@given(any_spans, any_spans)
def test_the_coverage_within_intervals_becomes_spans_and_tiles_and_spans_again(given_spans, wanted):
    starts, ends = ranges_of(wanted)
    intervals = Intervals(starts, ends - starts)
    spans, offsets = spans_within(intervals, steps_of_spans(given_spans))
    spans["start"] += np.repeat(offsets_of(intervals.lengths)[:-1] - starts, np.diff(offsets))
    tiles = np.zeros(intervals.lengths.sum(), np.int32)
    add_spans(tiles, spans, 1)
    assert tiles.tolist() == tiles_at(dense(given_spans), keys_of(*intervals)).tolist()
    wanted["weight"] = 1
    assert np.array_equal(dense(spans_of_tiles(intervals, tiles)), dense(given_spans) * dense(wanted))


@given(any_spans, any_spans)
def test_steps_add_up(one, other):
    assert list(zip(*add_steps(steps_of_spans(one), steps_of_spans(other)))) == changes_in(dense(one) + dense(other))
