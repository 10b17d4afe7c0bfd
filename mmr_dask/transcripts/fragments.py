"""Fragments: the aligned blocks of a single read, or of both mates of a pair, with a weight."""

import dataclasses
import functools
from collections.abc import Sequence

import numpy as np

from mmr_conversion.bam.layout import LAST, MATE_UNMAPPED, PAIRED, SECONDARY, SUPPLEMENTARY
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
from mmr_dask.abundance.grouping import distinct_lists
from mmr_dask.alignments.blocks import BLOCK, blocks_of
from mmr_dask.alignments.group_by_read import NO_MATE, group_reads
from mmr_dask.alignments.rows import Alignments
from mmr_dask.candidates import notes
from mmr_dask.candidates.finding import (
    AMBIGUOUS,
    NO_CHOICE_SET,
    CandidateParams,
    find_candidates,
    primaries_left_whole,
)
from mmr_dask.candidates.reads import sort_reads

# A spaced position has its contig's number above this many bits. Contigs thus lie far apart, and nothing joins two.
CONTIG_SHIFT = 32
ON_CONTIG = (1 << CONTIG_SHIFT) - 1
MAX_MATE_DISTANCE = 1_000_000
CHOSEN = "chosen"  # stands for --multimappers on resolved input
# Weights are whole multiples of 1 / _GRAIN, so their sums are exact, and the same in any order.
_GRAIN = 1 << 16
_WORDS_A_BLOCK = BLOCK.itemsize // 8


@dataclasses.dataclass(frozen=True)
class Fragments:
    """Fragment i has the next sizes[i] blocks, the left mate's first. A block that is not spliced opens a read."""

    blocks: Array
    sizes: Array
    weights: Array

    @classmethod
    def join(cls, parts: Sequence["Fragments"]) -> "Fragments":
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

    def take(self, indices: Array) -> "Fragments":
        """Return the fragments with these indices."""
        sizes = self.sizes[indices]
        return Fragments(take_slices(self.blocks, self.offsets[indices], sizes), sizes, self.weights[indices])

    def collapsed(self) -> "Fragments":
        """Return these fragments with equal ones added up, by start, in an order that depends only on the set."""
        firsts, hashes, groups = distinct_lists(self.blocks.view(np.int64), self.offsets * _WORDS_A_BLOCK)
        order = sorting_order(hashes)
        order = order[sorting_order(self.starts[firsts[order]])]
        return dataclasses.replace(self.take(firsts[order]), weights=sums_by(groups, self.weights, len(firsts))[order])


def fragments_of(alignments: Alignments, params: CandidateParams, multimappers: str, contig_starts: Array) -> Fragments:
    """Return the fragments of `alignments`, which hold all the records of their reads.

    `multimappers` says which alignments of a multimapper count. The weights of one read or pair add up to 1.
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
    namesakes = primaries_left_whole(complex_reads, found, notes.NAMESAKES)
    namesake_weights = np.where(
        complex_reads.rows["flag"][namesakes[:, 0]] & (PAIRED | MATE_UNMAPPED) == PAIRED, 0.5, 1
    )
    choice_sets = found.choice_sets
    first = found.templates["first_set"]
    last = found.templates["last_set"]
    counts = np.ones(len(choice_sets), np.int64)
    lines = choice_sets["first"] + choice_sets["choice"]
    shares = np.ones(len(choice_sets))
    apart = (first != last) & (first != NO_CHOICE_SET) & (last != NO_CHOICE_SET)  # mates that form no pair
    shares[first[apart]] = shares[last[apart]] = 0.5
    if multimappers == "drop":
        counts[choice_sets["state"] & AMBIGUOUS != 0] = 0
    elif multimappers == "uniform":
        counts = choice_sets["count"].astype(np.int64)
        lines = choice_sets["first"]
    ranks = expand_ranges(np.zeros_like(counts), counts)
    among = np.repeat(counts, counts)
    weights = np.repeat(shares, counts) * ((ranks + 1) * _GRAIN // among - ranks * _GRAIN // among) / _GRAIN
    return Fragments.join(
        [
            _from_pairs(alignments, reads.simple, np.ones(len(reads.simple)), contig_starts),
            _from_pairs(complex_reads, namesakes, namesake_weights, contig_starts),
            _from_pairs(complex_reads, found.pairs[expand_ranges(lines, counts)], weights, contig_starts),
        ]
    )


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


def _from_pairs(alignments: Alignments, pairs: Array, weights: Array, contig_starts: Array) -> Fragments:
    contigs = alignments.rows["contig"].astype(np.int64)
    positions = alignments.rows["position"]
    spaced_positions = (contigs << CONTIG_SHIFT) + positions
    left, right = pairs.T.astype(np.int64)
    distances = np.where(right == NO_MATE, 0, spaced_positions[right] - spaced_positions[left])
    left, right = np.where(distances < 0, [right, left], [left, right])
    split = np.abs(distances) > MAX_MATE_DISTANCE
    left = np.append(left, right[split])
    right = np.append(np.where(split, NO_MATE, right), np.full(np.count_nonzero(split), NO_MATE))
    weights = np.append(np.where(split, weights / 2, weights), weights[split] / 2)

    blocks, sizes = blocks_of(alignments, np.stack([left, right], axis=1), contig_starts)
    blocks["start"] += np.repeat((contigs[left] << CONTIG_SHIFT) - contig_starts[contigs[left]], sizes)
    blocks["reverse"] = 0  # so that fragments that differ only in it are added up
    fragments = Fragments(blocks, sizes, weights)
    usable = (sizes > 0) & (weights > 0)
    return fragments if usable.all() else fragments.take(np.flatnonzero(usable))
