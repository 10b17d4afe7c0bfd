"""The shuffle: each sending task stores its arrays sorted by a key, and each receiving task reads a range of keys."""

import itertools
from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np

from mmr_conversion import storage
from mmr_conversion.compiled.arrays import Array, as_bytes, concatenate
from mmr_dask.runtime.scratch import END, START, ArrayHandle, Arrays, Scratch, read_slices


class ShuffleOutput(NamedTuple):
    """What one task sends to many: arrays sorted by the key of their destination."""

    handle: ArrayHandle
    keys: Array
    offsets: dict[str, Array]  # of each key's slice in each array
    extra_bytes: Array | None = None  # for each key, memory that its receiver needs and the arrays' lengths do not show


class ShuffleInput(NamedTuple):
    """What many tasks send to one. Only the senders that have something for it are listed."""

    senders: Array  # their places among the outputs
    sources: list[Arrays | str]  # of each sender: its arrays, or the path of their file
    slices: dict[str, tuple[np.dtype, Array]]  # a line of Section.slices for each sender
    memory: int = 0  # that its task needs, if that is known

    def read(self, name: str) -> Array:
        """Return the senders' slices of the named array, joined. Copy the result before changing it."""
        dtype, slices = self.slices[name]
        lines: list[Any] = [pair for pair in zip(self.sources, slices.tolist()) if pair[1][END] > pair[1][START]]
        if all(isinstance(source, dict) for source, _ in lines):
            return concatenate([source[name][line[START] : line[END]] for source, line in lines], dtype)
        joined = np.empty(int(self.counts(name).sum()), dtype)
        in_files = []
        filled = 0
        for source, line in lines:
            target = joined[filled : filled + line[END] - line[START]]
            filled += len(target)
            if isinstance(source, dict):
                as_bytes(target)[:] = as_bytes(source[name][line[START] : line[END]])
            else:
                in_files.append((source, line, target))
        read_slices(in_files)
        return joined

    def counts(self, name: str) -> Array:
        """Return how many elements of the named array each listed sender has."""
        _, slices = self.slices[name]
        return slices[:, END] - slices[:, START]

    def part(self, first: int, last: int) -> "ShuffleInput":
        """Return what the listed senders from `first` up to `last` send."""
        slices = {name: (dtype, lines[first:last]) for name, (dtype, lines) in self.slices.items()}
        return ShuffleInput(self.senders[first:last], self.sources[first:last], slices)


def send(scratch: Scratch, keys: Array, **arrays: tuple[Array, Array]) -> ShuffleOutput:
    """Store arrays for a shuffle. Each comes with the offsets of the slices that go to the sorted `keys`."""
    handle = scratch.put({name: array for name, (array, _) in arrays.items()}, is_read_in_slices=True)
    return ShuffleOutput(handle, keys, {name: offsets for name, (_, offsets) in arrays.items()})


def divide_at(outputs: Sequence[ShuffleOutput], cuts: Array) -> list[ShuffleInput]:
    """Take one output or more, and return for each i the input with the keys from cuts[i] up to cuts[i + 1]."""
    names = list(outputs[0].offsets)
    receivers_by_sender = []
    slices_by_sender = []
    for output in outputs:
        positions = np.searchsorted(output.keys, cuts)
        offsets = np.array([output.offsets[name][positions] for name in names]).T
        own = np.flatnonzero(np.diff(offsets, axis=0).any(axis=1))
        sections = [output.handle.sections[name] for name in names]
        lines = [section.slices(offsets[own, i], offsets[own + 1, i]) for i, section in enumerate(sections)]
        receivers_by_sender.append(own)
        slices_by_sender.append(np.stack(lines, axis=1))
    receivers = np.concatenate(receivers_by_sender)
    order = np.argsort(receivers, kind="stable")
    senders = np.repeat(np.arange(len(outputs)), [len(own) for own in receivers_by_sender])[order]
    slices = np.concatenate(slices_by_sender)[order]

    sources = [output.handle.arrays or str(output.handle.path) for output in outputs]
    dtypes = [outputs[0].handle.sections[name].dtype for name in names]
    inputs = []
    for first, last in itertools.pairwise(np.searchsorted(receivers[order], np.arange(len(cuts))).tolist()):
        own = senders[first:last]
        own_slices = {name: (dtypes[i], slices[first:last, i]) for i, name in enumerate(names)}
        inputs.append(ShuffleInput(own, [sources[sender] for sender in own.tolist()], own_slices))
    return inputs


def loads_by_key(outputs: Sequence[ShuffleOutput], name: str) -> tuple[Array, Array]:
    """Return the keys that occur, and how many elements of the named array go to each."""
    return _sum_by_key(outputs, [np.diff(output.offsets[name]) for output in outputs])


def memory_by_key(outputs: Sequence[ShuffleOutput], **bytes_each: int) -> tuple[Array, Array]:
    """Return the keys that occur and the memory for each, from the bytes that an element of each array needs."""
    amounts = []
    for output in outputs:
        amount = sum(size * np.diff(output.offsets[name]) for name, size in bytes_each.items())
        amounts.append(amount if output.extra_bytes is None else amount + output.extra_bytes)
    return _sum_by_key(outputs, amounts)


def _sum_by_key(outputs: Sequence[ShuffleOutput], amounts: list) -> tuple[Array, Array]:
    keys, ranks = np.unique(np.concatenate([output.keys for output in outputs]), return_inverse=True)
    return keys, np.bincount(ranks, np.concatenate(amounts), len(keys)).astype(np.int64)


def discard(items: Iterable[ArrayHandle | ShuffleOutput]) -> None:
    """Free the memory or the files of arrays that no later task needs."""
    paths = []
    for item in items:
        handle = item.handle if isinstance(item, ShuffleOutput) else item
        if handle.arrays is not None and handle.refund:
            handle.arrays.clear()
            handle.refund()
        elif handle.path is not None:
            paths.append(handle.path)
    storage.remove_files(paths)
