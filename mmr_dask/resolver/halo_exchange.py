"""Sweeping in phases, with halo exchange.

Coverage lies with shards, each of which keeps one range of the genome. In a phase, each of that phase's home bins gets
its halo: a private copy of all the tiles that its multimappers touch, near or far. It sweeps against that copy, and
sends back what it changed. The first coverage travels once, and after that only the changes do. One sweep task serves
several home bins. Since home bins see nothing of each other within a phase, neither the tasks nor the shards have any
bearing on the choices.
"""

import dataclasses
import itertools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from mmr_dask.resolver.decided import Iteration
from mmr_dask.resolver.halo_tasks import (
    HaloShared,
    Shard,
    ShardVisit,
    SweepTask,
    prepare_shard,
    prepare_sweep_task,
    send_final_choices,
    sweep,
    update_shard,
)
from mmr_dask.resolver.partitioning import SweepInput, plan_sweeps
from mmr_dask.runtime.context import Context
from mmr_dask.runtime.engine import Engine
from mmr_dask.runtime.progress import Advance
from mmr_dask.runtime.scratch import ArrayHandle, Budget
from mmr_dask.runtime.shuffle import ShuffleOutput, discard, divide_at

# Each phase costs two round trips through a cluster's scheduler, which is longer than so few bytes take to sweep.
_FITS_ONE_TASK = 96 << 20


class Exchange(NamedTuple):
    """The state of the exchange between two phases."""

    phases: list[range]  # the numbers of each one's tasks
    tasks: list[SweepTask]
    shards: list[Shard]
    grounds: list[ShuffleOutput]
    halos: list[ShuffleOutput]  # for the next phase; none before the first

    @property
    def objective(self) -> float:
        """The objective when the shards last measured it."""
        return sum(shard.value for shard in self.shards)

    @property
    def handles(self) -> list[ArrayHandle]:
        """All that the tasks and shards have in the scratch store."""
        of_tasks = [handle for task in self.tasks for handle in (task.sweep_data, task.plan, task.state)]
        of_tasks += [ground.handle for ground in self.grounds]
        return of_tasks + [handle for shard in self.shards for handle in (shard.plan, shard.moved)]


def exchange_halos(
    context: Context,
    shared: HaloShared,
    for_home_bins: Sequence[ShuffleOutput],
    for_shards: Sequence[ShuffleOutput],
    most_iterations: int,
) -> tuple[list[Iteration], list[ShuffleOutput]]:
    """Sweep until nothing moves. Return the state before and after each iteration, and the choices by partition."""
    exchange = start_exchange(context, shared, for_home_bins, for_shards)
    with context.stage("Resolving", most_iterations) as advance:
        if not context.engine.shares_memory and sum(task.memory for task in exchange.tasks) < _FITS_ONE_TASK:
            ((history, choices),) = context.engine.map(_converge_alone, (shared, exchange), [most_iterations])
        else:
            history, exchange = converge(context.engine, shared, exchange, most_iterations, advance)
            choices = context.engine.map(send_final_choices, shared, exchange.tasks)
    discard([*exchange.handles, *exchange.halos])
    return history, choices


def start_exchange(
    context: Context, shared: HaloShared, for_home_bins: Sequence[ShuffleOutput], for_shards: Sequence[ShuffleOutput]
) -> Exchange:
    """Work out each sweep task's halo, and have the shards add up the coverage wherever a halo lies."""
    by_phase = plan_sweeps(context, for_home_bins)
    shard_count = len(shared.shard_cuts) - 1
    each_shard = np.arange(shard_count + 1)
    with context.stage("Building coverage", sum(map(len, by_phase)) + shard_count) as advance:
        inputs = [(phase, own) for phase, of_phase in enumerate(by_phase) for own in of_phase]
        prepared = _prepare(context, shared, for_home_bins, inputs, advance)
        prepared.sort(key=lambda pair: (pair[0], -pair[1].memory))  # the largest of a phase should start first
        discard(for_home_bins)
        tasks = [task for _, task in prepared]
        firsts = np.searchsorted([phase for phase, _ in prepared], np.arange(len(by_phase) + 1)).tolist()
        phases = [range(*ends) for ends in itertools.pairwise(firsts)]
        requests = [task.requests for task in tasks]
        context.engine.memory.check_task(max(task.memory for task in tasks), "the multimappers of one bin")
        items = zip(range(shard_count), divide_at(for_shards, each_shard), divide_at(requests, each_shard))
        shards, grounds = map(list, zip(*context.engine.map(prepare_shard, shared, list(items), advance)))
        discard([*for_shards, *requests])
    tasks = [task._replace(ground=own) for task, own in zip(tasks, divide_at(grounds, np.arange(len(tasks) + 1)))]
    return Exchange(phases, tasks, shards, grounds, [])


def _prepare(
    context: Context,
    shared: HaloShared,
    for_home_bins: Sequence[ShuffleOutput],
    inputs: list[tuple[int, SweepInput]],
    advance: Advance,
) -> list[tuple[int, SweepTask]]:
    """Prepare sweep tasks, each with its phase. Only then is a halo's size known, so one may have to be divided."""
    prepared = []
    again = []
    tasks = context.engine.map(prepare_sweep_task, shared, [own for _, own in inputs], advance)
    memory = context.engine.memory
    for (phase, own), task in zip(inputs, tasks):
        if task.memory <= memory.running or len(own.bins) < 2:
            prepared.append((phase, task))
        else:
            discard([task.sweep_data, task.plan, task.state, task.requests])
            again += [(phase, part) for part in own.divided(for_home_bins, task.memory // memory.task + 1)]
    return prepared + _prepare(context, shared, for_home_bins, again, lambda: None) if again else prepared


def converge(
    engine: Engine, shared: HaloShared, exchange: Exchange, most_iterations: int, advance: Advance
) -> tuple[list[Iteration], Exchange]:
    """Iterate until nothing moves. Return the state before and after each iteration, and the last exchange."""
    history = [Iteration(0, exchange.objective)]
    early_moves = 0
    if most_iterations and shared.objective.warms_up:
        early_moves, exchange = iterate(engine, shared, exchange, -1)
        if shared.objective.starts_afresh:
            history = [Iteration(0, exchange.objective)]
    for number in range(most_iterations):
        moves, exchange = iterate(engine, shared, exchange, number)
        history.append(Iteration(moves + early_moves, exchange.objective))
        early_moves = 0
        advance()
        if history[-1].moves == 0:
            break
    return history, exchange


def iterate(engine: Engine, shared: HaloShared, exchange: Exchange, iteration: int) -> tuple[int, Exchange]:
    """Run every phase once. Return the number of moves, and the exchange after them."""
    phases = exchange.phases
    if not exchange.halos:
        exchange = _visit_shards(engine, shared, exchange, [], ShardVisit(phases[0], measures=False))
    moves = 0
    for number, phase in enumerate(phases):
        tasks = list(exchange.tasks)
        halos = divide_at(exchange.halos, np.arange(phase.start, phase.stop + 1))
        items = [(tasks[index], halo, iteration) for index, halo in zip(phase, halos)]
        swept = engine.map(sweep, shared, items)
        discard([*exchange.halos, *(tasks[index].state for index in phase)])
        for index, result in zip(phase, swept):
            tasks[index] = tasks[index]._replace(state=result.state)
            moves += result.moves
        following = (number + 1) % len(phases)
        visit = ShardVisit(phases[following], measures=following == 0)
        changes = [result.changes for result in swept]
        exchange = _visit_shards(engine, shared, exchange._replace(tasks=tasks), changes, visit)
    return moves, exchange


def _visit_shards(
    engine: Engine, shared: HaloShared, exchange: Exchange, changes: list[ShuffleOutput], visit: ShardVisit
) -> Exchange:
    """The shards take in one phase's changes, and send out the next one's halos."""
    count = len(exchange.shards)
    incoming = divide_at(changes, np.arange(count + 1)) if changes else [None] * count
    visited = engine.map(update_shard, shared, [(*item, visit) for item in zip(exchange.shards, incoming)])
    discard([*changes, *(shard.moved for shard in exchange.shards)])
    return exchange._replace(shards=[shard for shard, _ in visited], halos=[halos for _, halos in visited])


def _converge_alone(
    start: tuple[HaloShared, Exchange], most_iterations: int
) -> tuple[list[Iteration], list[ShuffleOutput]]:
    """The same exchange inside one task, on copies, so that the task can be run again."""
    shared, exchange = start
    scratch = dataclasses.replace(shared.scratch, budget=Budget(4 * _FITS_ONE_TASK))

    def copy(handle: ArrayHandle) -> ArrayHandle:
        return scratch.put(handle.load())

    tasks = [
        task._replace(sweep_data=copy(task.sweep_data), plan=copy(task.plan), state=copy(task.state))
        for task in exchange.tasks
    ]
    shards = [shard._replace(plan=copy(shard.plan), moved=copy(shard.moved)) for shard in exchange.shards]
    exchange = exchange._replace(tasks=tasks, shards=shards)
    history, exchange = converge(Engine(), shared._replace(scratch=scratch), exchange, most_iterations, lambda: None)
    return history, [send_final_choices(shared, task) for task in exchange.tasks]
