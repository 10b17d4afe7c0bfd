"""The bins of a track, numbered along the genome, and coverage as steps and runs over them."""

from typing import NamedTuple

import numpy as np

from mmr_conversion.bam.header import Header
from mmr_conversion.compiled.arrays import Array, as_bytes, offsets_of, sorting_order
from mmr_dask.coverage_kernels.lookup import pieces_at
from mmr_dask.coverage_kernels.steps import Steps, steps_of_spans

_MOST_RANGES = 4096
_LEAST_RANGE_SIZE = 1024


class Runs(NamedTuple):
    """Ranges of contigs, in order, each with its mean coverage, which is not zero."""

    contigs: Array
    starts: Array
    ends: Array
    values: Array


class Grid(NamedTuple):
    """An empty bin follows each contig, so that no run of one level reaches into the next."""

    bin_size: int
    contig_starts: Array
    first_bins: Array  # of each contig, and then the number of all bins

    @classmethod
    def of(cls, header: Header, bin_size: int) -> "Grid":
        """Return the grid whose bins start at the first base of each contig."""
        lengths = np.diff(header.contig_starts)
        return cls(bin_size, header.contig_starts, offsets_of(-(-lengths // bin_size) + 1))

    @property
    def range_size(self) -> int:
        """The bins in a range, which is the unit of the shuffle and of compression. No machine changes it."""
        return max(int(self.first_bins[-1]) // _MOST_RANGES + 1, _LEAST_RANGE_SIZE)

    def steps(self, spans: Array) -> Steps:
        """Return the steps of the bins' levels. A level is the sum of the spans' weights over a bin's bases."""
        shifts = self.first_bins * self.bin_size - self.contig_starts
        shifted = as_bytes(spans).copy().view(spans.dtype)
        shifted["start"] += shifts[pieces_at(self.contig_starts, spans["start"])]
        steps = steps_of_spans(shifted)
        if self.bin_size == 1:
            return steps
        # A step within a bin raises that bin for the bases that follow it, and the next bins in full.
        bins, before = np.divmod(steps.keys, self.bin_size)
        rises = np.concatenate([steps.rises * (self.bin_size - before), steps.rises * before])
        return summed_steps(np.concatenate([bins, bins + 1]), rises)

    def runs(self, keys: Array, levels: Array, divisor: float) -> tuple[Array, Runs]:
        """Take the level from each key up to the next, and return the first bin of each run, and the runs."""
        covered = np.flatnonzero(levels)
        bins = keys[covered]
        contigs = np.searchsorted(self.first_bins, bins, "right") - 1
        lengths = self.contig_starts[contigs + 1] - self.contig_starts[contigs]
        starts = (bins - self.first_bins[contigs]) * self.bin_size
        ends = np.minimum((keys[covered + 1] - self.first_bins[contigs]) * self.bin_size, lengths)

        # A contig's last bin may be short, and then the same level stands for a higher mean.
        last_starts = lengths - lengths % self.bin_size
        is_split = (starts < last_starts) & (last_starts < ends)
        order = np.repeat(np.arange(len(bins)), 1 + is_split)
        seconds = np.flatnonzero(is_split) + np.arange(1, np.count_nonzero(is_split) + 1)
        starts = starts[order]
        ends = ends[order]
        starts[seconds] = last_starts[is_split]
        ends[seconds - 1] = last_starts[is_split]
        values = levels[covered][order] / np.minimum(ends - starts, self.bin_size) / divisor
        return bins[order], Runs(contigs[order], starts, ends, values)


def summed_steps(keys: Array, rises: Array) -> Steps:
    """Take steps in any order, and return them sorted, with one for each key and none that is flat."""
    order = sorting_order(keys)
    keys = keys[order]
    firsts = np.flatnonzero(np.diff(keys, prepend=-1))
    sums = np.add.reduceat(rises[order], firsts)
    return Steps(keys[firsts[sums != 0]], sums[sums != 0])
