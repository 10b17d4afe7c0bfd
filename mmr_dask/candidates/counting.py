"""Counting the reads of a partition by what was done with them, and by what was noticed."""

from collections import Counter

import numpy as np

from mmr_conversion.compiled.arrays import Array
from mmr_conversion.compiled.jit import kernel
from mmr_dask.alignments.counts import ReadCounts
from mmr_dask.alignments.group_by_read import NO_MATE
from mmr_dask.alignments.rows import HAS_TIES
from mmr_dask.candidates import notes
from mmr_dask.candidates.finding import AMBIGUOUS, NO_CHOICE_SET, OVER_LIMIT, Candidates, is_left_to_objective
from mmr_dask.candidates.reads import SortedReads

_MORE_THAN_ANY_RUNS = 1 << 32


def count_reads(reads: SortedReads, found: Candidates) -> tuple[ReadCounts, Counter[int]]:
    """Return the counts of --stats that finding candidates decides, and the multimappers by their candidates."""
    choice_sets = found.choice_sets
    first = found.templates["first_set"]
    last = found.templates["last_set"]
    state = found.templates["state"].copy()

    def of_either_mate(values: Array) -> Array:
        padded = np.append(values, values.dtype.type(0))  # where NO_CHOICE_SET points
        return np.maximum(padded[first], padded[last])

    def noted(note: int) -> Array:
        return state & note != 0

    ambiguous = of_either_mate(choice_sets["state"] & AMBIGUOUS != 0)
    opened = of_either_mate(is_left_to_objective(choice_sets))
    over_limit = of_either_mate(choice_sets["state"] & OVER_LIMIT != 0) & ~opened
    placed = (first != NO_CHOICE_SET) | (last != NO_CHOICE_SET)
    left_whole = ~placed & noted(notes.LEFT_WHOLE | notes.ONLY_PARTS | notes.ORPHAN)
    masks = {
        "unmapped": ~placed & ~left_whole,
        "unique": placed & ~ambiguous,
        "left_whole": left_whole,
        "multimappers": ambiguous,
        "resolved": opened,
        "filtered_to_one": ambiguous & ~opened & ~over_limit,
        "over_list_limit": over_limit,
        "without_valid_pair": ambiguous & noted(notes.WITHOUT_PAIR),
        "over_pair_limit": ambiguous & noted(notes.OVER_PAIR_LIMIT),
        "without_mate": ambiguous & noted(notes.WITHOUT_MATE),
        "without_edits": ambiguous & noted(notes.WITHOUT_EDITS),
        "partly_listed": ambiguous & noted(notes.UNLISTED_HITS),
        "rescued": noted(notes.RESCUED),
        "with_alt_hits": noted(notes.ALT_HITS),
        "orphans": noted(notes.ORPHAN),
        "parts_without_primary": noted(notes.ONLY_PARTS),
        "many_segments": noted(notes.MANY_SEGMENTS),
        "lone_hits": placed & ~ambiguous & noted(notes.UNLISTED_HITS) & ~noted(notes.ORPHAN),
        "unlisted_ties": ~ambiguous & noted(notes.TIES) & ~noted(notes.UNLISTED_HITS | notes.ALT_HITS),
    }
    counts = ReadCounts(**{name: int(np.count_nonzero(mask)) for name, mask in masks.items()})
    counts += count_simple_reads(reads.alignments.rows, reads.simple)
    counts += ReadCounts(
        unmapped=reads.unaligned,
        simple_unmapped=reads.unaligned,
        namesakes=reads.namesakes,
        shared_names=_shared_names(reads.complex_reads.rows),
    )
    sizes, tally = np.unique(of_either_mate(choice_sets["count"])[ambiguous], return_counts=True)
    return counts, Counter(dict(zip(sizes.tolist(), tally.tolist())))


def count_simple_reads(rows: Array, lines: Array) -> ReadCounts:
    """Return the counts of the aligned simple reads on these lines."""
    lone_hits, unlisted_ties = _count_simple(rows, lines)
    return ReadCounts(unique=len(lines), lone_hits=lone_hits, unlisted_ties=unlisted_ties)


def _shared_names(rows: Array) -> int:
    """Return the number of reads named like one in an earlier sequencing run.

    The rows are in order of hash, whose low half has the run's number added.
    """
    steps = np.diff(rows["name_low"])[np.diff(rows["name_high"]) == 0]
    return int(np.count_nonzero((steps > 0) & (steps < _MORE_THAN_ANY_RUNS)))


@kernel
def _count_simple(rows: Array, simple: Array) -> tuple[int, int]:
    """Return how many reads have one record a mate, but further hits by NH; and how many by XS or X0."""
    lone_hits = 0
    unlisted_ties = 0
    for line in range(len(simple)):
        a = rows[simple[line, 0]]
        b = a if simple[line, 1] == NO_MATE else rows[simple[line, 1]]
        if max(a.hits, b.hits) > 1:
            lone_hits += 1
        elif (a.row_flags | b.row_flags) & HAS_TIES:
            unlisted_ties += 1
    return lone_hits, unlisted_ties
