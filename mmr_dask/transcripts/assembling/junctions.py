"""The junctions that have enough support."""

from typing import NamedTuple

import numpy as np

from mmr_conversion.compiled.arrays import Array, offsets_of, sorting_order, sums_by
from mmr_dask.abundance.grouping import distinct_lists
from mmr_dask.alignments.rows import MINUS, NO_STRAND, PLUS
from mmr_dask.coverage_kernels.intervals import merge_ranges
from mmr_dask.transcripts.assembling.coverage import Coverage
from mmr_dask.transcripts.chains import Chains
from mmr_dask.transcripts.models import Models
from mmr_dask.transcripts.options import Assembling

MIN_INTRON = 20
# The further an aligner looks, the more often it finds a locus for part of a read by chance.
LONG_INTRON = 50_000
MIN_READS_IF_LONG = 2
LONE_READ_FACTOR = 3  # on --min-junction-fraction, where a single read would make an unspliced gene spliced
MIN_SHARE_IN_INTRON = 0.15
MIN_READS_WITHOUT_MOTIF = 5
MIN_SHARE_WITHOUT_MOTIF = 0.25
_INTO_THE_EXON = np.array([[0], [30], [60], [90]])  # coverage thins out towards a transcript's end


class Junctions(NamedTuple):
    """Introns, each with its strand and the weight of the reads that are spliced over it."""

    starts: Array  # of the intron
    ends: Array
    strands: Array
    support: Array
    is_doubtful: Array  # it lies in another intron, and has few of the reads around it

    def take(self, chosen: Array) -> "Junctions":
        """Return the junctions that these indices or this mask select."""
        return Junctions(*(column[chosen] for column in self))


def find_junctions(
    fragments: Chains, coverage: Coverage, guides: Models, has_strands: bool, options: Assembling
) -> tuple[Junctions, Array]:
    """Return the accepted junctions, which include the guides', and for each spliced block its junction or -1."""
    spliced = np.flatnonzero(fragments.blocks["spliced"])
    guide_starts, guide_ends, owners = guides.introns
    starts = np.append(fragments.block_ends[spliced - 1], guide_starts)
    ends = np.append(fragments.block_starts[spliced], guide_ends)
    firsts, _, groups = distinct_lists(np.stack([starts, ends], axis=1).ravel(), 2 * np.arange(len(starts) + 1))
    guided = groups[len(spliced) :]
    groups = groups[: len(spliced)]
    ends = ends[firsts]
    starts = starts[firsts]

    weights = fragments.block_weights[spliced]
    signs = fragments.blocks["strand"][spliced]
    support = sums_by(groups, weights, len(firsts))
    plus = sums_by(groups, weights * (signs == PLUS), len(firsts))
    minus = sums_by(groups, weights * (signs == MINUS), len(firsts))
    strands = np.select([plus > minus, minus > plus], [PLUS, MINUS], NO_STRAND)
    strands[guided] = guides.strands[owners]
    strands[guided[strands[guided] != guides.strands[owners]]] = NO_STRAND  # each guide's graph needs its introns

    reads = np.searchsorted(fragments.read_offsets, spliced, "right") - 1
    offsets = offsets_of(fragments.blocks["length"])
    before = offsets[spliced] - offsets[fragments.read_offsets[reads]]
    anchors = np.zeros(len(firsts), np.int64)
    np.maximum.at(anchors, groups, np.minimum(before, fragments.read_lengths[reads] - before))

    flanks = flanking_depths(coverage, starts, ends)
    rivals = np.maximum(flanks.max(axis=0), _strongest_within(starts, ends, strands, support))
    reads_needed = options.min_junction_reads * np.where(ends - starts > LONG_INTRON, MIN_READS_IF_LONG, 1)
    needed = np.maximum(reads_needed, options.min_junction_fraction * rivals)
    if has_strands:  # an aligner gives no strand where it finds no splice motif
        without_motif = np.maximum(MIN_READS_WITHOUT_MOTIF, MIN_SHARE_WITHOUT_MOTIF * rivals)
        needed = np.maximum(needed, without_motif * (plus + minus == 0))
    accepted = (anchors >= options.min_anchor) & (support >= needed) & (ends - starts >= MIN_INTRON)
    is_thin = (support <= 1) & (support < LONE_READ_FACTOR * options.min_junction_fraction * rivals)
    islands, _ = merge_ranges(*coverage.intervals(), options.max_gap)
    accepted[accepted] = ~(is_thin[accepted] & _stand_alone(islands, starts[accepted], ends[accepted]))
    accepted[guided] = True
    numbers = np.where(accepted, np.cumsum(accepted) - 1, -1)
    spliced_over = Coverage(starts, ends, support).depth_at(np.stack([np.maximum(starts - 1, 0), ends]))
    is_nascent = flanks < options.min_intron_fraction * spliced_over
    is_doubtful = support < MIN_SHARE_IN_INTRON * (flanks * is_nascent).max(axis=0)
    return Junctions(starts, ends, strands, support, is_doubtful).take(accepted), numbers[groups]


def flanking_depths(coverage: Coverage, starts: Array, ends: Array) -> Array:
    """Return two rows: the depth of the exon before each of these introns, and that of the exon after it."""
    sides = np.stack([np.maximum(starts - 1 - _INTO_THE_EXON, 0), ends + _INTO_THE_EXON])
    return coverage.depth_at(sides).max(axis=1)


def _stand_alone(island_starts: Array, starts: Array, ends: Array) -> Array:
    """Mark the junctions that share neither of their islands of coverage with another."""
    before, after = np.searchsorted(island_starts, [starts - 1, ends], "right")
    users = np.bincount(np.append(before, after[after != before]))
    return (users[before] == 1) & (users[after] == 1)


def _strongest_within(starts: Array, ends: Array, strands: Array, support: Array) -> Array:
    """Return, for each junction, the most reads of any on its strand that starts in its intron."""
    strongest = support.copy()
    for strand in (PLUS, MINUS):
        own = np.flatnonzero(strands == strand)
        own = own[sorting_order(starts[own])]
        ranges = np.searchsorted(starts[own], np.stack([starts[own], ends[own]], axis=1).ravel())
        strongest[own] = np.maximum.reduceat(np.append(support[own], 0), ranges)[::2]
    return strongest
