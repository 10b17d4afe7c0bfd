"""Chains: the blocks of placements along spaced positions, with equal ones added up. Their weights add up exactly."""

import dataclasses
import functools
from collections.abc import Sequence

import numpy as np

from mmr_conversion.bam.layout import LAST, PAIRED, SECONDARY, SUPPLEMENTARY
from mmr_conversion.compiled.arrays import (
    Array,
    concatenate,
    expand_ranges,
    group_by,
    offsets_of,
    sorting_order,
    sums_by,
    take,
    take_slices,
)
from mmr_dask.abundance.fragments import Placed
from mmr_dask.abundance.grouping import distinct_lists
from mmr_dask.abundance.sums import UNIT
from mmr_dask.alignments.blocks import BLOCK
from mmr_dask.alignments.group_by_read import group_reads
from mmr_dask.alignments.placements import WHOLE, Placements, fixed_placements
from mmr_dask.alignments.rows import Alignments
from mmr_dask.candidates.finding import (
    AMBIGUOUS,
    CandidateParams,
    find_candidates,
)
from mmr_dask.candidates.placing import complex_placements
from mmr_dask.candidates.reads import sort_reads
from mmr_dask.coverage_kernels.lookup import pieces_at

# A spaced position has its contig's number above this many bits. Contigs thus lie far apart, and nothing joins two.
CONTIG_SHIFT = 32
ON_CONTIG = (1 << CONTIG_SHIFT) - 1
CHOSEN = "chosen"  # stands for --multimappers on resolved input
_WORDS_A_BLOCK = BLOCK.itemsize // 8


@dataclasses.dataclass(frozen=True)
class Chains:
    """Chain i has the next sizes[i] blocks, the left mate's first. A block that is not spliced opens a read."""

    blocks: Array
    sizes: Array
    weights: Array

    @classmethod
    def join(cls, parts: Sequence["Chains"]) -> "Chains":
        """Return the fragments of all the parts, in order."""
        sizes = np.concatenate([p.sizes for p in parts])
        weights = np.concatenate([p.weights for p in parts])
        return cls(concatenate([part.blocks for part in parts], BLOCK), sizes, weights)

    @functools.cached_property
    def offsets(self) -> Array:
        """The offsets of the fragments among the blocks."""
        return offsets_of(self.sizes)

    @functools.cached_property
    def block_starts(self) -> Array:
        """The first position of each block."""
        return np.ascontiguousarray(self.blocks["start"])

    @functools.cached_property
    def block_ends(self) -> Array:
        """The position after each block."""
        return self.block_starts + self.blocks["length"]

    @functools.cached_property
    def block_weights(self) -> Array:
        """For each block, the weight of its fragment."""
        return np.repeat(self.weights, self.sizes)

    @functools.cached_property
    def read_offsets(self) -> Array:
        """The offsets of the reads among the blocks."""
        return np.append(np.flatnonzero(self.blocks["spliced"] == 0), len(self.blocks))

    @functools.cached_property
    def read_lengths(self) -> Array:
        """The aligned bases of each read."""
        return np.diff(offsets_of(self.blocks["length"])[self.read_offsets])

    @functools.cached_property
    def right_mates(self) -> Array:
        """The numbers of the reads that are the second of their fragment."""
        opens = np.zeros(len(self.blocks), bool)
        opens[self.offsets[:-1]] = True
        return np.flatnonzero(~opens[self.read_offsets[:-1]])

    @property
    def starts(self) -> Array:
        """The first position of each fragment."""
        return self.block_starts[self.offsets[:-1]]

    @property
    def ends(self) -> Array:
        """The position after each fragment."""
        return np.maximum.reduceat(self.block_ends, self.offsets[:-1])

    def take(self, indices: Array) -> "Chains":
        """Return the fragments with these indices."""
        sizes = self.sizes[indices]
        return Chains(take_slices(self.blocks, self.offsets[indices], sizes), sizes, self.weights[indices])

    def collapsed(self) -> "Chains":
        """Return these fragments with equal ones added up, by start, in an order that depends only on the set."""
        firsts, hashes, groups = distinct_lists(self.blocks.view(np.int64), self.offsets * _WORDS_A_BLOCK)
        order = sorting_order(hashes)
        order = order[sorting_order(self.starts[firsts[order]])]
        return dataclasses.replace(self.take(firsts[order]), weights=sums_by(groups, self.weights, len(firsts))[order])


def placements_of(
    alignments: Alignments, params: CandidateParams, multimappers: str, contig_starts: Array
) -> Placements:
    """Return the fragments of `alignments`, which hold all the records of their reads.

    `multimappers` says which alignments of a multimapper count.
    """
    if multimappers in ("primary", CHOSEN):  # even where the two primaries are no pair that the aligner reported
        alignments = alignments.take(np.flatnonzero(alignments.rows["flag"] & (SECONDARY | SUPPLEMENTARY) == 0))
    if multimappers == CHOSEN:
        repeated = group_reads(alignments).complex_reads
        if len(repeated):
            _rename_namesakes(alignments.rows, repeated)
    reads = sort_reads(alignments)
    complex_reads = reads.complex_reads
    found = find_candidates(complex_reads, params)
    others = complex_placements(complex_reads, found, found.choice_sets["choice"], None, contig_starts)
    counts = others.fragments["count"].astype(np.int64)
    if multimappers == "drop":
        others.fragments["weight"][np.flatnonzero(found.choice_sets["state"] & AMBIGUOUS)] = 0
    elif multimappers == "uniform":
        ranks = expand_ranges(np.zeros_like(counts), counts)
        among = np.repeat(counts, counts)
        others.placements["share"] = (ranks + 1) * WHOLE // among - ranks * WHOLE // among
    return Placements.join([fixed_placements(alignments, reads.simple, contig_starts), others])


def _rename_namesakes(rows: Array, complex_reads: Array) -> None:
    """Resolving leaves one primary a mate, so further ones are other reads, from sequencing runs that were merged.

    Mates are told by pointing at each other. The nth first mate at one pair of loci goes with the nth last.
    """
    own = take(rows, complex_reads)
    is_paired = rows["flag"][complex_reads] & PAIRED != 0
    here = (own["contig"].astype(np.int64) << CONTIG_SHIFT) + own["position"]
    there = (own["mate_contig"].astype(np.int64) << CONTIG_SHIFT) + own["mate_position"]
    keys = [own["name_high"], own["name_low"], is_paired, np.minimum(here, there), np.maximum(here, there)]
    _, _, templates = distinct_lists(np.stack(keys, axis=1).ravel(), len(keys) * np.arange(len(own) + 1))
    order, _, offsets = group_by(2 * templates + (is_paired & (own["flag"] & LAST != 0)))
    ranks = expand_ranges(np.zeros(len(offsets) - 1, np.int64), np.diff(offsets))
    rows["name_high"][complex_reads[order]] += (templates[order] << 32) + ranks


def chains_of(placements: Placements, contig_starts: Array) -> Chains:
    """Return a chain for each placement that has a share, or one for each mate if they lie far apart."""
    placed = Placed.of(placements, contig_starts)
    blocks = placed.blocks
    contigs = pieces_at(contig_starts[:-1], blocks["start"])
    blocks["start"] += (contigs << CONTIG_SHIFT) - contig_starts[contigs]
    blocks["reverse"] = 0  # so that chains that differ only in it are added up

    reads = np.flatnonzero(blocks["spliced"] == 0)
    lasts = np.flatnonzero(np.diff(np.repeat(np.arange(len(placed.sizes)), placed.sizes)[reads], prepend=-1) == 0)
    swapped = lasts[blocks["start"][reads[lasts]] < blocks["start"][reads[lasts - 1]]]
    order = np.arange(len(reads))
    order[swapped] -= 1
    order[swapped - 1] += 1
    sizes = np.diff(reads, append=len(blocks))[order]
    blocks = take_slices(blocks, reads[order], sizes)
    blocks["mate"] = np.repeat(np.isin(np.arange(len(reads)), lasts), sizes)
    return Chains(blocks, placed.sizes, placed.amounts / UNIT)
