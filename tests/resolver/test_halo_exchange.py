"""Shards and halos against coverage computed whole."""

import tempfile
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from definitions import PHASES, sweep_phase, windowed_variance
from mmr_conversion.compiled.arrays import group_by
from mmr_dask.coverage_kernels.routing import route
from mmr_dask.coverage_kernels.steps import Steps, add_steps
from mmr_dask.objectives.variance import Variance
from mmr_dask.options import Execution
from mmr_dask.resolver.halo_exchange import iterate, start_exchange
from mmr_dask.resolver.halo_tasks import HaloShared, send_final_choices
from mmr_dask.resolver.partitioning import home_bin_keys
from mmr_dask.runtime.context import Context
from mmr_dask.runtime.engine import Engine
from mmr_dask.runtime.scratch import Budget, Scratch
from mmr_dask.runtime.shuffle import discard, divide_at, send
from resolver.awkward_cases import block_array, keys_of, multimappers_of, scenes, tiles_at


class WatchedVariance(Variance):
    """Notes the tiles that each sweep starts from."""

    def __init__(self, window, boundaries):
        super().__init__(window, boundaries)
        self.halos = []

    def prepare(self, multimappers):
        sweep_data, intervals = super().prepare(multimappers)
        return sweep_data | {
            "keys": keys_of(*intervals),
            "phases": multimappers.choice_sets["home_bin"] % PHASES,
        }, intervals

    def sweep(self, sweep_data, tiles, state, iteration):
        (phase,) = set(sweep_data.pop("phases").tolist())
        self.halos.append((phase, sweep_data.pop("keys"), tiles.copy()))
        return super().sweep(sweep_data, tiles, state, iteration)


def exchange_of(scene, objective, scratch, tasks):
    """Returns what the tasks share, the exchange, and the choice sets in the order of their origins."""
    home_bins = home_bin_keys(np.array([choice_set.bin for choice_set in scene.choice_sets]))
    order, keys, bounds = group_by(home_bins)
    choice_sets = [scene.choice_sets[i] for i in order]
    multimappers = multimappers_of(choice_sets, home_bins[order])
    for_home_bins = send(
        scratch,
        keys,
        choice_sets=(multimappers.choice_sets, bounds),
        candidates=(multimappers.candidates, multimappers.candidate_offsets[bounds]),
        blocks=(multimappers.blocks, multimappers.block_offsets[multimappers.candidate_offsets[bounds]]),
    )
    pieces, bounds = route(objective.footprint(block_array(scene.placed)), scene.shard_cuts, objective.overlap)
    for_shards = send(scratch, np.arange(len(bounds) - 1), spans=(pieces, bounds))
    engine = Engine(threads=tasks)
    context = Context(engine, scratch, Execution(chunk_size=1)).for_input(tasks)
    shared = HaloShared(scratch, objective, scene.shard_cuts)
    return shared, start_exchange(context, shared, [for_home_bins], [for_shards]), choice_sets


def check_shards(exchange, scene):
    coverage = scene.coverage
    for shard in exchange.shards:
        plan = shard.plan.load()
        steps = add_steps(Steps(plan["keys"], plan["rises"]), Steps(**shard.moved.load()))
        keys = keys_of(plan["starts"], plan["lengths"])
        assert [steps.rises[steps.keys <= key].sum() for key in keys] == tiles_at(coverage, keys).tolist()
    whole = windowed_variance(coverage, scene.boundaries, scene.window)
    assert exchange.objective == pytest.approx(float(whole), abs=1e-9)


@settings(max_examples=60)
@given(scenes(), st.integers(1, 3), st.sampled_from([0, 3000, 1 << 30]))
def test_shards_and_halos_agree_with_whole_coverage_throughout(scene, tasks, memory):
    objective, coverage, budget = WatchedVariance(scene.window, scene.boundaries), scene.coverage, Budget(memory)
    with tempfile.TemporaryDirectory() as folder:
        shared, exchange, choice_sets = exchange_of(scene, objective, Scratch(folder, budget), tasks)
        check_shards(exchange, scene)
        for iteration in range(2):
            objective.halos.clear()
            moves, exchange = iterate(Engine(), shared, exchange, iteration)
            assert {phase for phase, _, _ in objective.halos} == {choice_set.bin % PHASES for choice_set in choice_sets}
            for phase in range(PHASES):
                for _, keys, tiles in (halo for halo in objective.halos if halo[0] == phase):
                    assert tiles.tolist() == tiles_at(coverage, keys).tolist()
                moves -= sweep_phase(choice_sets, coverage, scene.boundaries, scene.window, phase)
            assert moves == 0
            check_shards(exchange, scene)

        outputs = [send_final_choices(shared, task) for task in exchange.tasks]
        (decided,) = divide_at(outputs, np.array([0, 1]))
        choices = dict(zip(decided.read("origins").tolist(), decided.read("choices").tolist()))
        assert choices == {origin: choice_set.choice for origin, choice_set in enumerate(choice_sets)}
        discard([*outputs, *exchange.handles, *exchange.halos])
        assert not list(Path(folder).iterdir())
        assert budget.take(memory) and not budget.take(1)
