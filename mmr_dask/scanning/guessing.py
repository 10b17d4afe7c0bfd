"""The guess, from one chunk alone, at which of its reads are simple."""

from typing import NamedTuple

import numpy as np

from mmr_conversion.bam import layout
from mmr_conversion.compiled.arrays import Array, sorting_order
from mmr_conversion.compiled.jit import kernel
from mmr_dask.alignments.group_by_read import NOT_SIMPLE, UNALIGNED_READ, simple_line
from mmr_dask.alignments.rows import IS_SPLIT

HELD_BACK = 1  # the lowest bit of a name's hash, in the list of a chunk's names


class Guess(NamedTuple):
    """A chunk's rows, divided by whether their reads seem to be simple."""

    names: Array  # the sorted hashes of all its reads, with HELD_BACK in the lowest bit of those that seem so
    lines: Array  # of those that seem so and are aligned
    unaligned: int
    others: Array  # the rows of the other reads, in order of hash


def guess_simple_reads(rows: Array, is_allowed: Array) -> Guess:
    """Return which reads look whole and simple among these rows, of those whose rows are all allowed."""
    order = sorting_order(np.ascontiguousarray(rows["name_high"]))
    room = Guess(np.empty_like(order), np.empty((len(order), 2), np.int64), 0, np.empty_like(order))
    names, lines, unaligned, others = _guess(rows, is_allowed, order, room)
    return Guess(room.names[:names], room.lines[:lines], unaligned, room.others[:others])


def lacks_signs_of_others(rows: Array, is_sorted: bool) -> Array:
    """Return for each row of a chunk whether nothing suggests that its mate has further records elsewhere."""
    is_plain = (rows["hits"] <= 1) & (rows["row_flags"] & IS_SPLIT == 0)
    if is_sorted:
        # Without NH, a sorted file that lists further places hides whose they are. Bowtie gives all of them 255.
        is_untold = (rows["hits"] == 0) & (rows["flag"] & layout.UNMAPPED == 0)
        if np.any(is_untold & ((rows["flag"] & layout.SECONDARY != 0) | (rows["mapq"] == layout.UNKNOWN_MAPQ))):
            is_plain &= ~is_untold
    if len(rows):
        # The records of the first and the last read may go on in the next chunks.
        for end in (rows["record"].argmin(), rows["record"].argmax()):
            is_plain &= rows["name_high"] != rows["name_high"][end]
    return is_plain


@kernel
def _guess(rows: Array, is_allowed: Array, order: Array, guess: Guess) -> tuple[int, int, int, int]:
    names = 0
    lines = 0
    unaligned = 0
    others = 0
    start = 0
    while start < len(order):
        name = rows[order[start]].name_high
        end = start + 1
        while end < len(order) and rows[order[end]].name_high == name:
            end += 1
        first, last = simple_line(rows, order[start], order[end - 1], end - start)
        lacks_mate = end - start == 1 and rows[order[start]].flag & layout.PAIRED != 0
        if first == NOT_SIMPLE or lacks_mate or not (is_allowed[order[start]] and is_allowed[order[end - 1]]):
            guess.names[names] = name & ~HELD_BACK
            for i in range(start, end):
                guess.others[others] = order[i]
                others += 1
        else:
            guess.names[names] = name | HELD_BACK
            if first == UNALIGNED_READ:
                unaligned += 1
            else:
                guess.lines[lines, 0] = first
                guess.lines[lines, 1] = last
                lines += 1
        names += 1
        start = end
    return names, lines, unaligned, others
