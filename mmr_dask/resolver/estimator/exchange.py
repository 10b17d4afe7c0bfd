"""The halo exchange between bundles. Shards keep the sources that several bundles hold, and pass on what changes."""

import numpy as np

from mmr_conversion.compiled.arrays import Array, group_by, numbered, offsets_of, sums_by
from mmr_dask.abundance.sources import NUMBER
from mmr_dask.abundance.sums import PAIR_SHIFT, SECOND, Sums
from mmr_dask.runtime.scratch import ArrayHandle, Arrays, Scratch
from mmr_dask.runtime.shuffle import ShuffleInput, ShuffleOutput, send

_SHARD_BITS = 10  # neighbouring sources go to one shard
_NOT_HELD = -1


def first_state(known: Array, told: Array) -> Arrays:
    """Return what a bundle remembers of each of its sources."""
    return {
        "known": known,  # the fragments that are certain to be the source's
        "parts": told[:0],  # of the bundle's classes, once it is solved
        "told": told.astype(np.float32),  # the parts as the other bundles know them
        "halo": np.zeros(len(known), np.float32),  # their parts
        "holders": np.ones(len(known), np.int32),  # the bundles that hold the source
        "slots": np.full(len(known), _NOT_HELD),  # if those are several: its shard, above its place there
    }


def send_sources(
    scratch: Scratch, shards: int, keys: Array, known: Array, parts: Array, certain: Sums
) -> ShuffleOutput:
    """Tell the shards of the sources that a bundle holds, and of the others to which it adds `certain` fragments."""
    if not shards:
        return _send(scratch, keys[:0], sources=keys[:0])
    is_other = np.ones(len(certain.keys), bool)
    is_other[np.searchsorted(certain.keys, keys[known > 0])] = False
    others = np.count_nonzero(is_other)
    every = np.append(keys, certain.keys[is_other])
    return _send(
        scratch,
        ((every & NUMBER) >> _SHARD_BITS) % shards,
        sources=every,
        known=np.append(known, certain.fragments("amount")[is_other]).astype(np.float32),
        parts=np.append(parts, np.zeros(others)).astype(np.float32),
        numbers=np.append(np.arange(len(keys)), np.full(others, _NOT_HELD)).astype(np.int32),
    )


def _send(scratch: Scratch, shards: Array, **columns: Array) -> ShuffleOutput:
    order, keys, offsets = group_by(shards)
    return send(scratch, keys, **{name: (column[order], offsets) for name, column in columns.items()})


def open_shard(scratch: Scratch, item: tuple[int, ShuffleInput]) -> tuple[ArrayHandle, ShuffleOutput]:
    """Return a shard's slots, and tell each bundle what the others have of its sources."""
    shard, received = item
    keys, sources = numbered(received.read("sources"))
    numbers = received.read("numbers")
    holders = sums_by(sources, numbers >= 0, len(keys)).astype(np.int32)[sources]
    is_shared = (holders > 1) & (numbers >= 0)
    answers = {name: _of_others(sources, received.read(name)) for name in ("known", "parts")}
    is_wanted = is_shared | (numbers >= 0) & (answers["known"] > 0)
    slots = np.where(is_shared, shard << PAIR_SHIFT | np.cumsum(is_shared) - 1, _NOT_HELD)
    answers |= {"numbers": numbers, "holders": holders, "slots": slots}
    offsets = offsets_of(received.counts("sources"))
    kept = {
        "sources": numbered(sources[is_shared])[1].astype(np.int32),
        "numbers": numbers[is_shared],
        "bundles": received.senders,
        "offsets": offsets_of(is_shared)[offsets],
    }
    return scratch.put(kept), _answer(scratch, received.senders, offsets, is_wanted, answers)


def pass_on(scratch: Scratch, item: tuple[ArrayHandle, ShuffleInput]) -> ShuffleOutput:
    """Tell each bundle by how much the others have changed its sources."""
    kept = item[0].load()
    changes = np.zeros(len(kept["numbers"]), np.float32)
    changes[item[1].read("slots")] = item[1].read("parts")
    answers = {"numbers": kept["numbers"], "parts": _of_others(kept["sources"], changes)}
    return _answer(scratch, kept["bundles"], kept["offsets"], answers["parts"] != 0, answers)


def _of_others(sources: Array, own: Array) -> Array:
    return (np.bincount(sources, own)[sources] - own).astype(np.float32)


def _answer(scratch: Scratch, bundles: Array, offsets: Array, is_wanted: Array, answers: Arrays) -> ShuffleOutput:
    offsets = offsets_of(is_wanted)[offsets]
    return send(scratch, bundles, **{name: (column[is_wanted], offsets) for name, column in answers.items()})


def take_in(halo: ShuffleInput, state: Arrays) -> None:
    """Add what the shards say to a bundle's state."""
    numbers = halo.read("numbers")
    state["halo"][numbers] = np.maximum(state["halo"][numbers] + halo.read("parts"), 0)
    if "known" in halo.slices:
        state["known"][numbers] += halo.read("known")
        for name in ("holders", "slots"):
            state[name][numbers] = halo.read(name)


def send_changes(scratch: Scratch, state: Arrays, least: Array) -> ShuffleOutput:
    """Send the shards the changes in the parts that exceed `least`, and note in the state that they are told."""
    changes = (state["parts"] - state["told"]).astype(np.float32)
    changed = np.flatnonzero((state["slots"] != _NOT_HELD) & (np.abs(changes) > least))
    state["told"][changed] += changes[changed]
    slots = state["slots"][changed]
    return _send(scratch, slots >> PAIR_SHIFT, slots=(slots & SECOND).astype(np.int32), parts=changes[changed])
