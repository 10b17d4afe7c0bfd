"""The features of an annotation as pools, over each of which the likelihood adds up the evidence."""

from typing import NamedTuple

import numpy as np

from mmr_conversion.compiled.arrays import Array, distinct_numbers, offsets_of
from mmr_conversion.compiled.jit import kernel
from mmr_dask.coverage_kernels.lookup import pieces_at
from mmr_dask.features.axis import Axis
from mmr_dask.features.exons import Exons
from mmr_dask.features.junctions import junction_hashes, junctions_in

NO_POOL = -1


class Segments(NamedTuple):
    """The axis cut into segments, each of which belongs to one pool or to none.

    A pool is a repeat copy, or the transcripts of a gene that overlap. Where two pools overlap, the shorter has it.
    """

    edges: Array  # where each segment starts; the last has no pool
    labels: Array
    exonic_before: Array  # the bases in pools before each edge
    lengths: Array  # of each pool

    @classmethod
    def of(cls, exons: Exons, genes: Array, origin: int = 0) -> tuple["Segments", Array]:
        """Take transcripts along the axis from `origin` on, and return their segments and the start of each pool."""
        loci, pool_starts = _loci(exons, genes)
        owners = np.repeat(loci, exons.sizes)
        edges = distinct_numbers(np.array([origin]), exons.starts, exons.ends)
        longest_first = np.lexsort((owners, -np.bincount(owners, exons.ends - exons.starts)[owners]))
        labels = np.full(len(edges), NO_POOL, np.int32)
        _paint(np.searchsorted(edges, exons.starts), np.searchsorted(edges, exons.ends), owners, longest_first, labels)
        widths = np.diff(edges) * (labels[:-1] != NO_POOL)
        lengths = np.bincount(labels[:-1] + 1, widths, len(pool_starts) + 1)[1:].astype(np.float32)
        return cls(edges, labels, offsets_of(widths), lengths), pool_starts


class Pools(NamedTuple):
    """The pools as one sample sees them."""

    segments: Segments
    introns: Array  # the sorted hashes of those that are annotated
    axis: Axis
    number_shifts: Array  # for each contig, from the numbers of its pools on the axis to those along the genome
    total: int

    def of_blocks(self, blocks: Array) -> Array:
        """Return the pool at each block's middle, or NO_POOL."""
        contigs, labels = self._at_middles(blocks)
        return np.where(labels == NO_POOL, NO_POOL, labels + self.number_shifts[contigs])

    def lengths_at(self, blocks: Array) -> Array:
        """Return the length of the pool at each block's middle, which must have one."""
        return self.segments.lengths[self._at_middles(blocks)[1]]

    def bases_outside(self, blocks: Array) -> Array:
        """Return how many bases of each block lie in no pool."""
        starts = self.axis.moved(blocks)["start"]
        return blocks["length"] - self._exonic_before(starts + blocks["length"]) + self._exonic_before(starts)

    def junctions_in(self, blocks: Array) -> tuple[Array, Array]:
        """Return the indices of the blocks that follow an intron, and whether each of those introns is annotated."""
        spliced, hashes = junctions_in(self.axis.moved(blocks))
        return spliced, np.searchsorted(self.introns, hashes, "right") > np.searchsorted(self.introns, hashes)

    def _at_middles(self, blocks: Array) -> tuple[Array, Array]:
        contigs = self.axis.contigs_of(blocks)
        middles = blocks["start"] + blocks["length"] // 2 + self.axis.shifts[contigs]
        return contigs, self.segments.labels[pieces_at(self.segments.edges, middles)]

    def _exonic_before(self, positions: Array) -> Array:
        edges, labels, exonic_before, _ = self.segments
        segments = pieces_at(edges, positions)
        return exonic_before[segments] + (positions - edges[segments]) * (labels[segments] != NO_POOL)


def introns_of(exons: Exons) -> Array:
    """Return the hashes of the introns between these exons."""
    later = np.delete(np.arange(len(exons.starts)), exons.offsets[:-1])
    return np.unique(junction_hashes(exons.ends[later - 1], exons.starts[later]))


def _loci(exons: Exons, genes: Array) -> tuple[Array, Array]:
    """Return a number for each transcript, which it shares with those of its gene that it overlaps; and their starts.

    An annotation of repeats names a whole subfamily as the gene, and its copies must stay apart.
    """
    starts = exons.firsts
    ends = exons.lasts
    by_start = np.lexsort((starts, genes))
    # With the genes far apart along one axis, a running maximum does not reach from one into the next.
    ranks = distinct_numbers(starts, ends)
    shifts = genes[by_start] * len(ranks)
    reached = np.maximum.accumulate(shifts + np.searchsorted(ranks, ends[by_start]))
    is_new = np.append(True, (shifts + np.searchsorted(ranks, starts[by_start]))[1:] >= reached[:-1])
    # Numbered along the genome, pools are the same for any order of the file's lines.
    along = np.lexsort((ends[by_start][is_new], starts[by_start][is_new]))
    loci = np.empty(len(starts), np.int64)
    loci[by_start] = np.argsort(along)[np.cumsum(is_new) - 1]
    return loci, starts[by_start][is_new][along]


@kernel
def _paint(firsts: Array, stops: Array, owners: Array, order: Array, labels: Array) -> None:
    for exon in order:
        for segment in range(firsts[exon], stops[exon]):
            labels[segment] = owners[exon]
