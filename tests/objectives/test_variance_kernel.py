"""The variance kernels against the variance of each window, computed one by one."""

from itertools import pairwise

import numba
import numpy as np
import pytest
from hypothesis import given, settings

import definitions
from definitions import Group, coverage_of, windowed_variance
from mmr_dask.coverage_kernels.routing import route
from mmr_dask.coverage_kernels.steps import steps_of_spans
from mmr_dask.objectives.variance import SweepData, Variance, added_variance
from resolver.awkward_cases import Scene, block_array, keys_of, multimappers_of, scenes, tiles_at


@numba.njit
def cost_of(sweep_data, tiles, candidate):
    return added_variance(sweep_data, tiles, candidate)


def prepared(scene, coverage):
    objective, multimappers = (
        Variance(scene.window, scene.boundaries),
        multimappers_of(scene.choice_sets, [0] * len(scene.choice_sets)),
    )
    sweep_data, intervals = objective.prepare(multimappers)
    return (
        objective,
        sweep_data,
        tiles_at(coverage, keys_of(*intervals)),
        objective.first_state(multimappers, sweep_data),
        keys_of(*intervals),
    )


def check_costs(scene, coverage):
    _, sweep_data, tiles, _, _ = prepared(scene, coverage)
    before = windowed_variance(coverage, scene.boundaries, scene.window)
    for number, blocks in enumerate(blocks for choice_set in scene.choice_sets for blocks in choice_set.candidates):
        after = windowed_variance(coverage + coverage_of(blocks, coverage.shape[1]), scene.boundaries, scene.window)
        expected = float((after - before) * scene.window * (scene.window - 1))
        assert cost_of(SweepData(**sweep_data), tiles, number) == pytest.approx(expected, rel=0, abs=2e-4)


def test_the_definition_is_the_sum_of_sample_variances():
    coverage = np.array([[1, 4, 0, 2, 7, 3]])
    expected = sum(np.var(window, ddof=1) for window in ([1, 4, 0], [4, 0, 2], [7, 3]))
    assert float(windowed_variance(coverage, [0, 4, 6], 3)) == pytest.approx(expected)


@settings(max_examples=150)
@given(scenes())
def test_cost_is_the_change_in_the_objective(scene):
    check_costs(scene, scene.coverage)


@pytest.mark.parametrize(("window", "depth"), [(20, 3_000_000), (2000, 2000)])
def test_cost_is_exact_for_deep_coverage_and_wide_windows(window, depth):
    candidates = [[(0, window, window + 9)], [(0, 1, 7), (0, 9, window)], [(0, 2 * window, 2 * window + 30)]]
    scene = Scene(window, np.array([0, 2 * window + 30]), [], [Group(0, 0, candidates, 0)], None)
    check_costs(scene, depth * coverage_of([(0, 3, window)], scene.boundaries[-1]))


@settings(max_examples=150)
@given(scenes())
def test_a_sweep_makes_the_moves_of_the_definition(scene):
    coverage = scene.coverage
    objective, sweep_data, tiles, state, keys = prepared(scene, coverage)
    moves = objective.sweep(sweep_data, tiles, state, 0)
    assert moves == definitions.sweep(scene.choice_sets, coverage, scene.boundaries, scene.window)
    assert state["choices"].tolist() == [choice_set.choice for choice_set in scene.choice_sets]
    assert tiles.tolist() == tiles_at(coverage, keys).tolist()


@pytest.mark.parametrize("length", [7, 12, 19])
def test_ties_in_a_piece_shorter_than_the_window_move_nothing(length):
    """There costs are fractions, so equal ones must not come apart by rounding."""
    blocks = [(0, start, end) for end in range(length + 1) for start in range(end)]
    background, boundaries = [(0, 0, 3), (0, 2, 6), (0, 5, 6)], np.array([0, length])
    by_cost = {}
    for block in blocks:
        cost = windowed_variance(coverage_of([*background, block], length), boundaries, 20)
        by_cost.setdefault(cost, []).append([block])
    ties = [(tied, choice) for tied in by_cost.values() for choice in range(len(tied)) if len(tied) > 1]
    assert ties
    for tied, choice in ties:
        scene = Scene(20, boundaries, background, [Group(1, 0, tied, choice)], None)
        objective, sweep_data, tiles, state, _ = prepared(scene, scene.coverage)
        assert objective.sweep(sweep_data, tiles, state, 0) == 0


@settings(max_examples=150)
@given(scenes())
def test_each_shard_measures_the_windows_that_begin_in_its_range(scene):
    objective, shares = Variance(scene.window, scene.boundaries), []
    pieces, bounds = route(objective.footprint(block_array(scene.placed)), scene.shard_cuts, objective.overlap)
    for own_range, (low, high) in zip(pairwise(scene.shard_cuts.tolist()), pairwise(bounds)):
        shares.append(objective.measure(steps_of_spans(pieces[low:high]), *own_range))
        expected = windowed_variance(scene.coverage, scene.boundaries, scene.window, own_range)
        assert shares[-1] == pytest.approx(float(expected), abs=1e-9)
    assert sum(shares) == pytest.approx(float(windowed_variance(scene.coverage, scene.boundaries, scene.window)))
