"""Which task decides which multimappers and in which phase, and which task keeps which range of coverage.

A multimapper's home bin is the bin of its leftmost candidate. The first bins of a genome are leftmost for most reads
in dispersed repeats, so a crowded bin is divided into several home bins, by stripes of positions.
"""

import itertools
import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from mmr_conversion.compiled.arrays import Array, concatenate
from mmr_dask.alignments.multimappers import Multimappers
from mmr_dask.coverage_kernels.intervals import IN_LAYER
from mmr_dask.runtime.context import Context
from mmr_dask.runtime.shuffle import ShuffleInput, ShuffleOutput, divide_at, loads_by_key, memory_by_key
from mmr_dask.scanning.read_rows import InputRows

# These three have a bearing on the choices, so none may depend on the machine.
PHASES = 4
MAX_HOME_BIN_BLOCKS = 6_000_000
STRIPE = 4096

# Memory that a sweep task needs. A block's share allows for the tiles of a short read, which others overlap.
BYTES_A_BLOCK = 160
_TILES_A_BLOCK = 150
_BYTES_A_TILE = 16
# Memory that a coverage shard needs. Each phase visits every shard, so they are large and few.
SHARD_BYTES_A_ROW = 100
SHARD_BYTES = 256 << 20

_PHASE_SHIFT = 56


class SweepInput(NamedTuple):
    """One task's multimappers: those of several home bins, or the stripes `part` modulo `parts` of one."""

    received: ShuffleInput
    part: int = 0
    parts: int = 1
    memory: int = 0
    bins: Array = np.empty(0, np.int64)  # their keys

    def divided(self, outputs: Sequence[ShuffleOutput], count: int) -> list["SweepInput"]:
        """Take all that was sent to home bins, and return this input as so many tasks, or as one for each bin."""
        groups = np.array_split(self.bins, min(count, len(self.bins)))
        cuts = np.array([*(group[0] for group in groups), self.bins[-1] + 1])
        memory = self.memory // len(groups)
        return [SweepInput(own, memory=memory, bins=group) for own, group in zip(divide_at(outputs, cuts), groups)]

    def load(self) -> Multimappers:
        """Read them from the scratch store."""
        if self.parts == 1:
            return _read(self.received)
        senders = range(len(self.received.senders))
        own = [self._in_own_stripes(_read(self.received.part(sender, sender + 1))) for sender in senders]
        return Multimappers(*(concatenate(arrays, arrays[0].dtype) for arrays in zip(*own)))

    def _in_own_stripes(self, multimappers: Multimappers) -> Multimappers:
        offsets = multimappers.block_offsets[multimappers.candidate_offsets]
        return multimappers.take(np.flatnonzero(_stripes(multimappers.blocks, offsets) % self.parts == self.part))


def home_bin_keys(bins: Array) -> Array:
    """Return keys that sort bins by phase. Neighbours, which share the most halo, are in different phases."""
    return (bins % PHASES) << _PHASE_SHIFT | bins


def memory_for_long_blocks(blocks: Array, tiles: Array) -> Array:
    """Return the memory beyond BYTES_A_BLOCK that so many blocks need if they cover so many tiles."""
    return _BYTES_A_TILE * np.maximum(tiles - _TILES_A_BLOCK * blocks, 0)


def plan_sweeps(context: Context, outputs: Sequence[ShuffleOutput]) -> list[list[SweepInput]]:
    """Take what was sent to home bins, and return the tasks' inputs for each phase that has any; or one empty one."""
    keys, blocks = loads_by_key(outputs, "blocks")
    if len(keys) == 0:
        return [[SweepInput(divide_at(outputs, np.array([0, 1]))[0])]]
    _, memory = memory_by_key(outputs, blocks=BYTES_A_BLOCK)
    phases = keys >> _PHASE_SHIFT
    is_crowded = blocks > MAX_HOME_BIN_BLOCKS
    cuts = {*keys[is_crowded].tolist(), *(keys[is_crowded] + 1).tolist()}
    for phase in np.unique(phases[~is_crowded]):
        own = (phases == phase) & ~is_crowded
        cuts.update(context.sizes.cuts(keys[own], memory[own]).tolist())
    edges = np.array(sorted(cuts))
    by_phase: list[list[SweepInput]] = [[] for _ in range(PHASES)]
    key_ranges = itertools.pairwise(np.searchsorted(keys, edges).tolist())
    for received, (first, last) in zip(divide_at(outputs, edges), key_ranges):
        if first == last:
            continue
        shares = np.ones(1)
        if is_crowded[first]:
            parts = math.ceil(blocks[first] / MAX_HOME_BIN_BLOCKS)
            senders = [received.part(sender, sender + 1) for sender in range(len(received.senders))]
            shares = np.sum(context.engine.map(_blocks_by_part, parts, senders), axis=0) / blocks[first]
        needs = shares * memory[first:last].sum()
        fullest = int(keys[first + memory[first:last].argmax()]) & (1 << _PHASE_SHIFT) - 1
        context.engine.memory.check_task(needs.max(), f"the multimappers of bin {fullest:,}")
        for part, need in enumerate(needs):
            own = SweepInput(received, part, len(needs), int(need), keys[first:last])
            by_phase[(phases[first] + part) % PHASES].append(own)
    return [phase for phase in by_phase if phase]


def shard_cuts(context: Context, rows: InputRows[Any], tile_size: int) -> Array:
    """Return the tiles at which the genome is cut into coverage shards with about equally many alignments."""
    memory = rows.facts.rows * SHARD_BYTES_A_ROW
    if len(rows.facts.positions):  # the tiles under short reads are among the bytes of their rows
        long_bases = max(rows.sent_bases - _TILES_A_BLOCK * rows.facts.rows, 0)
        memory += _BYTES_A_TILE * min(long_bases, int(np.ptp(rows.facts.positions))) // tile_size
    count = context.sizes.task_count(memory, SHARD_BYTES)
    positions = np.sort(rows.facts.positions) // tile_size
    if len(positions):
        positions = positions[len(positions) * np.arange(1, count) // count]
    return np.unique([0, *positions, IN_LAYER])


def _stripes(blocks: Array, offsets: Array) -> Array:
    """Take the offsets of each choice set's blocks, and return the stripe of its first."""
    return np.where(np.diff(offsets) > 0, np.append(blocks["start"], 0)[offsets[:-1]], 0) // STRIPE


def _blocks_by_part(parts: int, received: ShuffleInput) -> Array:
    multimappers = _read(received)
    offsets = multimappers.block_offsets[multimappers.candidate_offsets]
    return np.bincount(_stripes(multimappers.blocks, offsets) % parts, np.diff(offsets), parts)


def _read(received: ShuffleInput) -> Multimappers:
    return Multimappers(*map(received.read, Multimappers._fields))
