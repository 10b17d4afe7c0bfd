"""The tasks on the two sides of the halo exchange: those that sweep, and the shards that keep the coverage."""

from typing import NamedTuple

import numpy as np

from mmr_conversion.compiled.arrays import Array, offsets_of, take_slices
from mmr_conversion.errors import DataError
from mmr_dask.coverage_kernels.intervals import Intervals, make_spans, merge_intervals
from mmr_dask.coverage_kernels.routing import add_into, put_into, route
from mmr_dask.coverage_kernels.steps import steps_of_spans, steps_of_tiles, tiles_of_steps
from mmr_dask.objectives.base import Objective
from mmr_dask.resolver.decided import send_choices
from mmr_dask.resolver.partitioning import SweepInput
from mmr_dask.runtime.scratch import ArrayHandle, Scratch
from mmr_dask.runtime.shuffle import ShuffleInput, ShuffleOutput, send

_MAX_TILES = (1 << 31) - 1
_COPIES_OF_TILES = 4


class HaloShared(NamedTuple):
    """What every task of the exchange needs."""

    scratch: Scratch
    objective: Objective
    shard_cuts: Array


class SweepTask(NamedTuple):
    """The multimappers of a few home bins, between two sweeps."""

    sweep_data: ArrayHandle
    plan: ArrayHandle  # where the tiles of a halo go, and where the choice sets came from
    state: ArrayHandle
    requests: ShuffleOutput  # the tiles that it needs of each shard
    memory: int  # that a sweep needs


class Swept(NamedTuple):
    """The result of one sweep."""

    state: ArrayHandle
    changes: ShuffleOutput
    moves: int


class Shard(NamedTuple):
    """The coverage of one range of the genome, wherever a halo lies."""

    number: int
    plan: ArrayHandle  # its intervals of tiles, and the sweep tasks' requests among them
    tiles: ArrayHandle
    constant: float  # the part of the objective that no move can change
    value: float

    @property
    def memory(self) -> int:
        """The bytes that a visit needs."""
        return _COPIES_OF_TILES * self.tiles.size + self.plan.size


class ShardVisit(NamedTuple):
    """The sweep tasks whose changes come in, those whose halos go out, and whether to measure the objective."""

    swept: range
    waiting: range
    measures: bool


def prepare_sweep_task(shared: HaloShared, sweep_input: SweepInput) -> SweepTask:
    """Have the objective prepare a task's multimappers, and ask the shards for the tiles that they touch."""
    multimappers = sweep_input.load()
    sweep_data, intervals = shared.objective.prepare(multimappers)
    first_tiles = offsets_of(intervals.lengths)
    if first_tiles[-1] > _MAX_TILES:
        raise DataError(f"the multimappers of one bin touch {first_tiles[-1]:,} positions: choose a smaller --bin-size")
    numbered = make_spans(intervals.starts, intervals.lengths, np.arange(len(intervals.starts)))
    requests, offsets = route(numbered, shared.shard_cuts, shared.objective.overlap)
    numbers = requests["weight"]
    lengths = requests["length"].astype(np.int64)
    plan = {
        "starts": first_tiles[numbers] + requests["start"] - intervals.starts[numbers],
        "lengths": lengths,
        "shard_offsets": offsets_of(lengths)[offsets],
        "size": first_tiles[-1:],
        "origins": multimappers.choice_sets["origin"],
        "counts": multimappers.choice_sets["count"],
    }
    stored = shared.scratch.put(sweep_data)
    state = shared.scratch.put(shared.objective.first_state(multimappers, sweep_data))
    bytes_a_tile = _COPIES_OF_TILES * shared.objective.dtype.itemsize
    return SweepTask(
        sweep_data=stored,
        plan=shared.scratch.put(plan),
        state=state,
        requests=send(shared.scratch, np.arange(len(offsets) - 1), requests=(requests, offsets)),
        memory=stored.size + 2 * state.size + bytes_a_tile * int(first_tiles[-1]),
    )


def prepare_shard(shared: HaloShared, item: tuple[int, ShuffleInput, ShuffleInput]) -> Shard:
    """Take a shard's number, the footprints in its range and the tasks' requests, and add up the requested tiles."""
    number, footprints, asked = item
    requests = asked.read("requests")
    own_range = shared.shard_cuts[number : number + 2].tolist()
    starts = np.ascontiguousarray(requests["start"])
    lengths = requests["length"].astype(np.int64)
    intervals, first_tiles = merge_intervals(starts, starts + lengths)
    steps = steps_of_spans(footprints.read("spans"))
    tiles = tiles_of_steps(intervals, steps, shared.objective.dtype)
    value = shared.objective.measure(steps, *own_range)
    constant = value - shared.objective.measure(steps_of_tiles(intervals, tiles), *own_range)
    plan = {
        "interval_starts": intervals.starts,
        "interval_lengths": intervals.lengths,
        "starts": first_tiles,
        "lengths": lengths,
        "tasks": asked.senders,
        "task_offsets": offsets_of(asked.counts("requests")),
    }
    return Shard(number, shared.scratch.put(plan), shared.scratch.put({"tiles": tiles}), constant, value)


def update_shard(
    shared: HaloShared, item: tuple[Shard, ShuffleInput | None, ShardVisit]
) -> tuple[Shard, ShuffleOutput]:
    """Add one phase's changes to a shard. Return the changed shard, and its part of the next phase's halos."""
    shard, changes, visit = item
    plan = shard.plan.load()
    tiles = shard.tiles.load()["tiles"].copy()

    def requests_of(tasks: range) -> tuple[Array, Array, Array]:
        """Return their first tiles and lengths, and the offsets of each task's."""
        offsets = plan["task_offsets"][np.searchsorted(plan["tasks"], np.arange(tasks.start, tasks.stop + 1))]
        own = slice(offsets[0], offsets[-1])
        return plan["starts"][own], plan["lengths"][own], offsets - offsets[0]

    if changes is not None:
        starts, lengths, _ = requests_of(visit.swept)
        add_into(tiles, starts, lengths, changes.read("changes"))
    if visit.measures:
        steps = steps_of_tiles(Intervals(plan["interval_starts"], plan["interval_lengths"]), tiles)
        own_range = shared.shard_cuts[shard.number : shard.number + 2].tolist()
        shard = shard._replace(value=shard.constant + shared.objective.measure(steps, *own_range))
    starts, lengths, offsets = requests_of(visit.waiting)
    halo = (take_slices(tiles, starts, lengths), offsets_of(lengths)[offsets])
    halos = send(shared.scratch, np.array(visit.waiting), halo=halo)
    return shard._replace(tiles=shared.scratch.put({"tiles": tiles})), halos


def sweep(shared: HaloShared, item: tuple[SweepTask, ShuffleInput, int]) -> Swept:
    """Take a task, its halo and the iteration's number, sweep once, and send the changes to the shards."""
    task, received, iteration = item
    plan = task.plan.load("starts", "lengths", "shard_offsets", "size")
    halo = received.read("halo")
    tiles = np.empty(plan["size"][0], halo.dtype)
    put_into(tiles, plan["starts"], plan["lengths"], halo)
    state = {name: array.copy() for name, array in task.state.load().items()}
    moves = shared.objective.sweep(task.sweep_data.load(), tiles, state, iteration)
    changes = take_slices(tiles, plan["starts"], plan["lengths"])
    changes -= halo
    offsets = plan["shard_offsets"]
    output = send(shared.scratch, np.arange(len(offsets) - 1), changes=(changes, offsets))
    return Swept(shared.scratch.put(state), output, moves)


def send_final_choices(shared: HaloShared, task: SweepTask) -> ShuffleOutput:
    """Send a task's final choices, and any posteriors, to the partitions that its multimappers came from."""
    plan = task.plan.load("origins", "counts")
    state = task.state.load()
    posteriors = state["posteriors"] if shared.objective.gives_posteriors else None
    return send_choices(shared.scratch, plan["origins"], state["choices"], plan["counts"], posteriors)
