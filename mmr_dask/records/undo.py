"""The table's `undo` column, which turns a resolved record back into the input's.

It is the input's bytes XOR the resolved record's, without trailing zeros: empty for most records, and a few bytes
for the others. The first four bytes give back the input's size, which is zero for a record that was added.
"""

import numpy as np

from mmr_conversion.bam.layout import Records
from mmr_conversion.compiled.arrays import Array, offsets_of
from mmr_conversion.compiled.intrinsics import copy_bytes, load_i64, load_u8, store_8
from mmr_conversion.compiled.jit import inner_kernel, kernel
from mmr_dask.records.outcomes import ADDED


def undo_bytes(before: Records, after: Records, outcomes: Array, first_id: int) -> Records:
    """Return for each record of `after` the bytes that lead back to its record of `before`, laid out like records."""
    undo = Records(np.empty(len(before.content) + 4 * after.total, np.uint8), np.zeros(after.total + 1, np.int64))
    _differences(before, after, outcomes, first_id, undo)
    return Records(undo.content.copy(), undo.offsets)


def original_sizes(records: Records, undo: Records) -> Array:
    """Return the size that each resolved record had in the input, which is 0 for one that was added."""
    sizes = np.empty(records.total, np.int64)
    _original_sizes(records, undo, sizes)
    return sizes


def undone(records: Records, undo: Records) -> tuple[Records, Array]:
    """Return the input's records, and the index of the resolved record that each comes from."""
    sizes = original_sizes(records, undo)
    out = Records(np.empty(int(sizes.sum()), np.uint8), offsets_of(sizes))
    _restore(records, undo, out)
    kept = np.flatnonzero(sizes)
    return Records(out.data, offsets_of(sizes[kept])), kept


@inner_kernel
def _byte(records: Records, i: int, at: int) -> int:
    start = records.offsets[i]
    return load_u8(records.data, start + at) if start + at < records.offsets[i + 1] else 0


@kernel
def _differences(before: Records, after: Records, outcomes: Array, first_id: int, undo: Records) -> None:
    to = 0
    for i in range(len(outcomes)):
        source = outcomes[i].record_id - first_id
        is_added = outcomes[i].state & ADDED
        old = before.offsets[source]
        new = after.offsets[i]
        size = 4 if is_added else before.offsets[source + 1] - old
        if not is_added and size <= after.offsets[i + 1] - new:
            while size >= 8 and load_i64(before.data, old + size - 8) == load_i64(after.data, new + size - 8):
                size -= 8
            while size and load_u8(before.data, old + size - 1) == load_u8(after.data, new + size - 1):
                size -= 1
        for at in range(size):
            store_8(undo.data, to + at, _byte(after, i, at) ^ (0 if is_added else load_u8(before.data, old + at)))
        to += size
        undo.offsets[i + 1] = to


@kernel
def _original_sizes(records: Records, undo: Records, sizes: Array) -> None:
    for i in range(len(sizes)):
        size = 0
        for at in range(4):
            size |= (_byte(records, i, at) ^ _byte(undo, i, at)) << 8 * at
        most = max(records.offsets[i + 1] - records.offsets[i], undo.offsets[i + 1] - undo.offsets[i])
        sizes[i] = min(size + 4, most) if size else 0


@kernel
def _restore(records: Records, undo: Records, out: Records) -> None:
    for i in range(len(out.offsets) - 1):
        to = out.offsets[i]
        size = out.offsets[i + 1] - to
        copied = min(size, records.offsets[i + 1] - records.offsets[i])
        copy_bytes(out.data, to, records.data, records.offsets[i], copied)
        for at in range(copied, size):
            store_8(out.data, to + at, 0)
        for at in range(min(size, undo.offsets[i + 1] - undo.offsets[i])):
            store_8(out.data, to + at, load_u8(out.data, to + at) ^ load_u8(undo.data, undo.offsets[i] + at))
