"""Gathering and grouping of arrays, without the GIL. NumPy copies structured rows field by field, which is slow."""

import itertools
from collections.abc import Sequence

import numpy as np

from mmr_conversion.compiled.intrinsics import LOOK_AHEAD, copy_bytes, load_i64, prefetch, store_64
from mmr_conversion.compiled.jit import inner_kernel, kernel

Array = np.ndarray


def as_bytes(array: Array) -> Array:
    """Return an array's memory as bytes, copying it only if it is not contiguous."""
    return np.ascontiguousarray(array).view(np.uint8)


def offsets_of(lengths: Array) -> Array:
    """Return where each of consecutive slices of these lengths starts, and where the last one ends."""
    offsets = np.zeros(len(lengths) + 1, np.int64)
    np.cumsum(lengths, dtype=np.int64, out=offsets[1:])
    return offsets


def concatenate(parts: Sequence[Array], dtype: np.dtype) -> Array:
    """Return the arrays joined into one of this dtype. A single array is returned as it is, not copied."""
    if not parts:
        return np.empty(0, dtype)
    if len(parts) == 1:
        return parts[0]
    return np.concatenate([as_bytes(part) for part in parts]).view(dtype)


def take(array: Array, indices: Array) -> Array:
    """Return array[indices], for indices that are not negative."""
    if array.itemsize % 8:
        return np.take(array.view(f"V{array.itemsize}"), indices).view(array.dtype)
    out = np.empty(len(indices), array.dtype)
    if not _take(as_bytes(array), np.ascontiguousarray(indices, np.int64), array.itemsize, as_bytes(out)):
        raise IndexError("index out of range")
    return out


def take_slices(array: Array, starts: Array, lengths: Array) -> Array:
    """Return the slices array[start : start + length], joined."""
    lengths = np.ascontiguousarray(lengths, np.int64)
    out = np.empty(int(lengths.sum()), array.dtype)
    _take_slices(as_bytes(array), np.ascontiguousarray(starts, np.int64), lengths, array.itemsize, as_bytes(out))
    return out


def expand_ranges(starts: Array, lengths: Array) -> Array:
    """Return the ranges start, start + 1, ... of the given lengths, joined."""
    offsets = offsets_of(lengths)
    return np.repeat(starts - offsets[:-1], lengths) + np.arange(offsets[-1])


def slices_by_size(offsets: Array, size: int) -> list[tuple[int, int]]:
    """Take the offsets of some items, and return the first and the end of consecutive slices of about `size`."""
    firsts = np.searchsorted(offsets[:-1], np.arange(offsets[0], offsets[-1], max(size, 1)))
    return list(itertools.pairwise(np.unique([*firsts, len(offsets) - 1]).tolist()))


def sorting_order(keys: Array) -> Array:
    """Return the stable argsort of integer keys.

    Sorting keys and indices packed into one number is several times faster than NumPy's argsort.
    """
    if len(keys) == 0:
        return np.empty(0, np.int64)
    lowest = int(keys.min())
    index_bits = len(keys).bit_length()
    dropped_bits = max((int(keys.max()) - lowest).bit_length() + index_bits - 62, 0)
    order = np.empty(len(keys), np.int64)
    keys = np.ascontiguousarray(keys, np.int64)
    _pack_keys(keys, lowest, dropped_bits, index_bits, order)
    order.sort()
    order &= (1 << index_bits) - 1
    if dropped_bits and not _finish_sorting(keys, order):
        return np.argsort(keys, kind="stable")
    return order


def group_by(keys: Array) -> tuple[Array, Array, Array]:
    """Return the order that sorts `keys` stably, the distinct keys, and the offsets of their slices of that order."""
    keys = np.ascontiguousarray(keys, np.int64)
    if len(keys) == 0:
        return keys, keys, np.zeros(1, np.int64)
    lowest = int(keys.min())
    highest = int(keys.max())
    if highest - lowest > max(len(keys), 1 << 16):
        distinct, ranks = np.unique(keys, return_inverse=True)
        order, _, offsets = group_by(ranks)
        return order, distinct, offsets
    order = np.empty(len(keys), np.int64)
    counts = np.zeros(highest - lowest + 1, np.int64)
    _counting_sort(keys, lowest, counts, np.empty_like(counts), order)
    used = np.flatnonzero(counts)
    return order, used + lowest, offsets_of(counts[used])


@kernel
def _take(source: Array, indices: Array, size: int, out: Array) -> bool:
    for i in range(len(indices)):
        if i + LOOK_AHEAD < len(indices):
            prefetch(source, indices[i + LOOK_AHEAD] * size)
            prefetch(source, indices[i + LOOK_AHEAD] * size + size - 1)
        start = indices[i] * size
        at = 0
        if not 0 <= start < len(source):
            return False
        while at < size:
            store_64(out, i * size + at, load_i64(source, start + at))
            at += 8
    return True


@kernel
def _pack_keys(keys: Array, lowest: int, dropped_bits: int, index_bits: int, packed: Array) -> None:
    for i in range(len(keys)):
        packed[i] = (keys[i] >> dropped_bits) - (lowest >> dropped_bits) << index_bits | i


@kernel
def _finish_sorting(keys: Array, order: Array) -> bool:
    """Sort by insertion what differs only in the dropped bits, unless that turns out to be much."""
    allowance = len(order)
    for i in range(1, len(order)):
        if i + LOOK_AHEAD < len(order):
            prefetch(keys, order[i + LOOK_AHEAD])
        moving = order[i]
        j = i
        while j and keys[order[j - 1]] > keys[moving]:
            order[j] = order[j - 1]
            j -= 1
        order[j] = moving
        allowance -= i - j
        if allowance < 0:
            return False
    return True


@kernel
def _take_slices(source: Array, starts: Array, lengths: Array, item_size: int, out: Array) -> None:
    to = 0
    for i in range(len(starts)):
        if i + LOOK_AHEAD < len(starts):
            prefetch(source, starts[i + LOOK_AHEAD] * item_size)
        to = copy_bytes(out, to, source, starts[i] * item_size, lengths[i] * item_size)


@kernel
def _counting_sort(keys: Array, lowest: int, counts: Array, cursors: Array, order: Array) -> None:
    for i in range(len(keys)):
        counts[keys[i] - lowest] += 1
    total = 0
    for key in range(len(counts)):
        cursors[key] = total
        total += counts[key]
    for i in range(len(keys)):
        key = keys[i] - lowest
        order[cursors[key]] = i
        cursors[key] += 1


@inner_kernel
def last_at_most(values: Array, value: int) -> int:
    """Return the index of the last of the sorted values that is not above `value`, or 0 if all are."""
    low = 0
    size = len(values)
    while size > 1:
        half = size >> 1
        low += half if values[low + half] <= value else 0
        size -= half
    return low


def distinct_numbers(*arrays: Array) -> Array:
    """Return the distinct integers of the arrays, sorted. np.unique hashes, and is several times slower."""
    numbers = np.sort(np.concatenate(arrays))
    return numbers[np.diff(numbers, prepend=numbers[:1] - 1) != 0]


def numbered(keys: Array) -> tuple[Array, Array]:
    """Return the distinct integers, sorted, and the index of each key among them. np.unique is several times slower."""
    order = sorting_order(keys)
    keys = keys[order]
    is_new = np.diff(keys, prepend=keys[:1] - 1) != 0
    numbers = np.empty(len(keys), np.int64)
    numbers[order] = np.cumsum(is_new) - 1
    return keys[is_new], numbers


def sums_by(groups: Array, weights: Array, count: int) -> Array:
    """Return the summed weight of each of `count` groups, as floats. np.bincount gives integers for empty input."""
    return np.bincount(groups, weights, count).astype(np.float64, copy=False)


def range_sums(count: int, firsts: Array, stops: Array, weights: Array) -> Array:
    """Return for each index below `count` the summed weight of the ranges first:stop that hold it."""
    return np.cumsum(sums_by(firsts, weights, count + 1) - sums_by(stops, weights, count + 1))[:count]
