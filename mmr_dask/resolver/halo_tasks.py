"""The tasks on the two sides of the halo exchange: those that sweep, and the shards that keep the coverage."""

from typing import NamedTuple

import numpy as np

from mmr_conversion.compiled.arrays import Array, offsets_of
from mmr_conversion.errors import DataError
from mmr_dask.coverage_kernels.intervals import IN_LAYER, Intervals, make_spans, merge_intervals
from mmr_dask.coverage_kernels.routing import add_spans, route
from mmr_dask.coverage_kernels.steps import Steps, add_steps, spans_of_tiles, spans_within, steps_of_spans
from mmr_dask.objectives.base import Objective
from mmr_dask.resolver.decided import send_choices
from mmr_dask.resolver.partitioning import SweepInput
from mmr_dask.runtime.scratch import ArrayHandle, Arrays, Scratch
from mmr_dask.runtime.shuffle import ShuffleInput, ShuffleOutput, send

_MAX_TILES = (1 << 31) - 1
_COPIES_OF_TILES = 2
_COPIES_OF_STEPS = 6


class HaloShared(NamedTuple):
    """What every task of the exchange needs."""

    scratch: Scratch
    objective: Objective
    shard_cuts: Array


class SweepTask(NamedTuple):
    """The multimappers of a few home bins, between two sweeps."""

    sweep_data: ArrayHandle
    plan: ArrayHandle  # its intervals of tiles, and where the choice sets came from
    state: ArrayHandle
    requests: ShuffleOutput  # the tiles that it needs of each shard
    memory: int  # that a sweep needs
    ground: ShuffleInput | None = None  # the spans that its tiles had before any read moved


class Swept(NamedTuple):
    """The result of one sweep."""

    state: ArrayHandle
    changes: ShuffleOutput
    moves: int


class Shard(NamedTuple):
    """The coverage of one range of the genome, wherever a halo lies."""

    number: int
    plan: ArrayHandle  # the sweep tasks' requests, and the Steps under them before any read moved
    moved: ArrayHandle  # the Steps of all the changes since
    constant: float  # the part of the objective that no move can change
    value: float

    @property
    def memory(self) -> int:
        """The bytes that a visit needs."""
        return _COPIES_OF_STEPS * (self.moved.size + self.plan.size)


class ShardVisit(NamedTuple):
    """The sweep tasks whose halos go out, and whether to measure the objective."""

    waiting: range
    measures: bool


def prepare_sweep_task(shared: HaloShared, sweep_input: SweepInput) -> SweepTask:
    """Have the objective prepare a task's multimappers, and ask the shards for the tiles that they touch."""
    multimappers = sweep_input.load()
    sweep_data, intervals = shared.objective.prepare(multimappers)
    first_tiles = offsets_of(intervals.lengths)
    if first_tiles[-1] > _MAX_TILES:
        raise DataError(f"the multimappers of one bin touch {first_tiles[-1]:,} positions: choose a smaller --bin-size")
    requests, offsets = route(
        make_spans(*intervals, np.arange(len(intervals.starts))), shared.shard_cuts, shared.objective.overlap
    )
    numbers = requests["weight"].copy()
    requests["weight"] = first_tiles[numbers] + requests["start"] - intervals.starts[numbers]
    plan = intervals._asdict() | {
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


def prepare_shard(shared: HaloShared, item: tuple[int, ShuffleInput, ShuffleInput]) -> tuple[Shard, ShuffleOutput]:
    """Take a shard's number, the footprints in its range and the tasks' requests. Also return the tasks' ground."""
    number, footprints, asked = item
    requests = asked.read("requests")
    own_range = shared.shard_cuts[number : number + 2].tolist()
    starts = np.ascontiguousarray(requests["start"])
    intervals, _ = merge_intervals(starts, starts + requests["length"])
    steps = steps_of_spans(footprints.read("spans"))
    value = shared.objective.measure(steps, *own_range)
    steps = steps_of_spans(spans_within(intervals, steps)[0])
    constant = value - shared.objective.measure(steps, *own_range)
    plan = steps._asdict() | {
        "starts": starts,
        "lengths": np.clip(own_range[1] - (starts & IN_LAYER), 0, requests["length"]),  # the overlap is the next one's
        "tiles": requests["weight"],
        "tasks": asked.senders,
        "task_offsets": offsets_of(asked.counts("requests")),
    }
    unmoved = Steps(*np.empty((2, 0), np.int64))
    shard = Shard(number, shared.scratch.put(plan), shared.scratch.put(unmoved._asdict()), constant, value)
    return shard, _send_halos(shared.scratch, plan, steps, range(int(asked.senders.max(initial=0)) + 1))


def _send_halos(scratch: Scratch, plan: Arrays, steps: Steps, tasks: range) -> ShuffleOutput:
    """Send these tasks what the steps add to their tiles."""
    offsets = plan["task_offsets"][np.searchsorted(plan["tasks"], np.arange(tasks.start, tasks.stop + 1))]
    own = slice(offsets[0], offsets[-1])
    spans, span_offsets = spans_within(Intervals(plan["starts"][own], plan["lengths"][own]), steps)
    spans["start"] += np.repeat(plan["tiles"][own] - plan["starts"][own], np.diff(span_offsets))
    return send(scratch, np.array(tasks), halo=(spans, span_offsets[offsets - offsets[0]]))


def update_shard(
    shared: HaloShared, item: tuple[Shard, ShuffleInput | None, ShardVisit]
) -> tuple[Shard, ShuffleOutput]:
    """Add one phase's changes to a shard. Return the changed shard, and what has changed in the next phase's halos."""
    shard, changes, visit = item
    moved = Steps(**shard.moved.load())
    if changes is not None:
        moved = add_steps(moved, steps_of_spans(changes.read("changes")))
    if visit.measures:
        steps = add_steps(Steps(**shard.plan.load(*Steps._fields)), moved)
        own_range = shared.shard_cuts[shard.number : shard.number + 2].tolist()
        shard = shard._replace(value=shard.constant + shared.objective.measure(steps, *own_range))
    plan = shard.plan.load("starts", "lengths", "tiles", "tasks", "task_offsets")
    halos = _send_halos(shared.scratch, plan, moved, visit.waiting)
    return shard._replace(moved=shared.scratch.put(moved._asdict())), halos


def sweep(shared: HaloShared, item: tuple[SweepTask, ShuffleInput, int]) -> Swept:
    """Take a task, its halo and the iteration's number, sweep once, and send the changes to the shards."""
    task, received, iteration = item
    assert task.ground is not None
    intervals = Intervals(**task.plan.load(*Intervals._fields))
    tiles = np.zeros(int(intervals.lengths.sum()), shared.objective.dtype)
    before = (task.ground.read("halo"), received.read("halo"))
    for spans in before:
        add_spans(tiles, spans, 1)
    state = {name: array.copy() for name, array in task.state.load().items()}
    moves = shared.objective.sweep(task.sweep_data.load(), tiles, state, iteration)
    for spans in before:
        add_spans(tiles, spans, -1)
    changes, offsets = route(spans_of_tiles(intervals, tiles), shared.shard_cuts, shared.objective.overlap)
    output = send(shared.scratch, np.arange(len(offsets) - 1), changes=(changes, offsets))
    return Swept(shared.scratch.put(state), output, moves)


def send_final_choices(shared: HaloShared, task: SweepTask) -> ShuffleOutput:
    """Send a task's final choices, and any posteriors, to the partitions that its multimappers came from."""
    plan = task.plan.load("origins", "counts")
    state = task.state.load()
    posteriors = state["posteriors"] if shared.objective.gives_posteriors else None
    return send_choices(shared.scratch, plan["origins"], state["choices"], plan["counts"], posteriors)
