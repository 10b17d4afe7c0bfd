"""Finding equal lists and connected components."""

import numpy as np

from mmr_conversion.compiled.arrays import Array
from mmr_conversion.compiled.jit import inner_kernel, kernel
from mmr_dask.alignments.hashing import mix


def distinct_lists(words: Array, offsets: Array) -> tuple[Array, Array, Array]:
    """Group the equal ones among the lists words[offsets[i] : offsets[i + 1]].

    Return the first list of each group, the hash of each group, and the group of each list.
    """
    count = len(offsets) - 1
    table = np.full(1 << (2 * count).bit_length(), -1, np.int32)
    firsts, hashes, groups = np.empty((3, count), np.int64)
    found = _distinct(words, offsets, table, firsts, hashes, groups)
    return firsts[:found], hashes[:found], groups


def components(count: int, left: Array, right: Array) -> Array:
    """Return, for each of `count` vertices, the lowest that the links from left[i] to right[i] connect it to."""
    roots = np.arange(count)
    _connect(np.ascontiguousarray(left, np.int64), np.ascontiguousarray(right, np.int64), roots)
    return roots


@inner_kernel
def _are_equal(words: Array, offsets: Array, one: int, other: int) -> bool:
    size = offsets[one + 1] - offsets[one]
    if size != offsets[other + 1] - offsets[other]:
        return False
    for i in range(size):
        if words[offsets[one] + i] != words[offsets[other] + i]:
            return False
    return True


@kernel
def _distinct(words: Array, offsets: Array, table: Array, firsts: Array, hashes: Array, groups: Array) -> int:
    found = 0
    mask = len(table) - 1
    for i in range(len(groups)):
        hashed = 0
        for at in range(offsets[i], offsets[i + 1]):
            hashed = mix(hashed, words[at])
        slot = hashed & mask
        while table[slot] >= 0:
            if hashes[table[slot]] == hashed and _are_equal(words, offsets, i, firsts[table[slot]]):
                break
            slot = (slot + 1) & mask
        if table[slot] < 0:
            table[slot] = found
            firsts[found] = i
            hashes[found] = hashed
            found += 1
        groups[i] = table[slot]
    return found


@inner_kernel
def _root(roots: Array, i: int) -> int:
    while roots[i] != i:
        roots[i] = roots[roots[i]]
        i = roots[i]
    return i


@kernel
def _connect(left: Array, right: Array, roots: Array) -> None:
    for i in range(len(left)):
        one = _root(roots, left[i])
        other = _root(roots, right[i])
        roots[max(one, other)] = min(one, other)
    for i in range(len(roots)):
        roots[i] = roots[roots[i]]


@kernel
def join_within(left: Array, right: Array, loads: Array, most: int, roots: Array) -> None:
    """Follow the links in order, as `components` does, but skip those that would join more than `most` load."""
    for i in range(len(left)):
        one = _root(roots, left[i])
        other = _root(roots, right[i])
        if one != other and loads[one] + loads[other] <= most:
            roots[max(one, other)] = min(one, other)
            loads[min(one, other)] = loads[one] + loads[other]
    for i in range(len(roots)):
        roots[i] = roots[roots[i]]
