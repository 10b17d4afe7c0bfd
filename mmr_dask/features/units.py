"""Transcription units: the transcripts of one gene that overlap, which share their unspliced RNA."""

from typing import NamedTuple

import numpy as np

from mmr_conversion.compiled.arrays import Array, distinct_numbers, sums_by
from mmr_dask.features.exons import Exons


class Units(NamedTuple):
    """Unit i has `sizes[i]` of the `transcripts`, from `firsts[i]` on."""

    starts: Array  # on the index's axis
    ends: Array
    genes: Array
    exonic: Array  # the bases in the union of its exons
    firsts: Array
    sizes: Array
    transcripts: Array

    @classmethod
    def of(cls, exons: Exons, genes: Array, numbers: Array, before: int) -> "Units":
        """Take transcripts along the axis, their genes and numbers, and how many transcripts earlier units have."""
        order, firsts = overlapping_runs(exons.firsts, exons.lasts, genes)
        sizes = np.diff(firsts, append=len(order))
        own = exons.take(order)
        owners = np.repeat(np.repeat(np.arange(len(firsts)), sizes), own.sizes)
        by_start, opens = overlapping_runs(own.starts, own.ends, owners)
        bases = np.maximum.reduceat(own.ends[by_start], opens) - own.starts[by_start[opens]]
        exonic = sums_by(owners[by_start[opens]], bases, len(firsts))
        ends = np.maximum.reduceat(own.lasts, firsts)
        return cls(own.firsts[firsts], ends, genes[order[firsts]], exonic, firsts + before, sizes, numbers[order])


def overlapping_runs(starts: Array, ends: Array, owners: Array) -> tuple[Array, Array]:
    """Return the order of ranges by owner and start, and where each run of one owner's overlapping ranges opens."""
    order = np.lexsort((starts, owners))
    # With the owners far apart along one axis, a running maximum does not reach from one into the next.
    ranks = distinct_numbers(starts, ends)
    shifts = owners[order] * len(ranks)
    reached = np.maximum.accumulate(shifts + np.searchsorted(ranks, ends[order]))
    return order, np.flatnonzero(shifts + np.searchsorted(ranks, starts[order]) >= np.append(-1, reached)[:-1])
