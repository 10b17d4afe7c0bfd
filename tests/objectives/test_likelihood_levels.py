"""The likelihood's tiles, levels and pools against their definitions."""

from collections import Counter
from itertools import accumulate, pairwise

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from mmr_conversion.compiled.arrays import offsets_of
from mmr_dask.alignments.blocks import BLOCK
from mmr_dask.coverage_kernels.intervals import LAYER_SHIFT
from mmr_dask.coverage_kernels.steps import steps_of_spans, tiles_of_steps
from mmr_dask.features.axis import Axis
from mmr_dask.features.exons import Exons
from mmr_dask.features.pools import NO_POOL, Pools, Segments, introns_of
from mmr_dask.objectives.likelihood.levels import levels_without_own, with_own_parts
from mmr_dask.objectives.likelihood.tiles import (
    FAR_LAYER,
    FAR_REACHES,
    FAR_TILE,
    ONE_READ,
    OUTER_REACH,
    STRANDS,
    TILE,
    Grid,
    _mass_spans,
)
from objectives.slow_likelihood import Block, far_level, near_level, profiles

NEAR_SPAN = OUTER_REACH * TILE
CONTIG_LENGTHS = [3 * NEAR_SPAN + 5, 2 * FAR_TILE, 0, 1, TILE + 3, 5 * FAR_TILE + 7, 3 * FAR_REACHES[-1] * FAR_TILE]


@st.composite
def scenes(draw):
    """The starts of some contigs, and reads, each with a list of blocks for each candidate."""
    lengths = draw(st.lists(st.sampled_from(CONTIG_LENGTHS), min_size=1, max_size=4).filter(any))
    contig_starts = list(accumulate(lengths, initial=0))
    contigs = [range(start, end) for start, end in pairwise(contig_starts) if end > start]
    strands = draw(st.sampled_from([1, STRANDS]))

    def block():
        contig = draw(st.sampled_from(contigs))
        offset = draw(st.integers(0, NEAR_SPAN) | st.integers(0, len(contig))) % len(contig)
        start = contig[draw(st.sampled_from([offset, -1 - offset]))]
        length = min(draw(st.integers(1, 150)), contig.stop - start)
        return Block(contig, start, length, draw(st.integers(0, 1)), draw(st.integers(0, strands - 1)))

    shapes = draw(st.lists(st.lists(st.integers(1, 2), min_size=1, max_size=3), min_size=2, max_size=5))
    return np.array(contig_starts), [[[block() for _ in range(count)] for count in read] for read in shapes]


def block_array(blocks):
    return np.array([(block.start, block.length, block.strand, block.reverse, 0, 0) for block in blocks], BLOCK)


def tiles_under(intervals, spans):
    """A halo's intervals are in no order, so each is filled alone."""
    steps = steps_of_spans(spans)
    singles = [intervals._make(field[i : i + 1] for field in intervals) for i in range(len(intervals.starts))]
    return np.concatenate([tiles_of_steps(single, steps, np.dtype(np.int64)) for single in singles])


@settings(max_examples=150)
@given(scenes(), profiles, st.integers(1, 2))
def test_a_level_is_the_weighed_coverage_by_the_other_reads(scene, profile, home_bins):
    contig_starts, reads = scene
    candidates = [(number, blocks) for number, read in enumerate(reads) for blocks in read]
    owned = [(number, index, block) for index, (number, blocks) in enumerate(candidates) for block in blocks]
    numbers, indices, blocks = zip(*owned)
    grid = Grid.of(contig_starts, None)
    halo = grid.halo(block_array(blocks), np.array(numbers) % home_bins)
    tiles = tiles_under(halo.intervals, grid.footprint(block_array(blocks)))
    read_offsets = offsets_of(np.bincount(numbers))
    windows = with_own_parts(halo.windows, halo.twin_offsets, read_offsets, np.array(indices), profile)
    levels, pools = np.empty((2, len(blocks)))
    levels_without_own(windows, offsets_of(np.append(tiles, 0)), profile, ONE_READ, levels, pools)
    for (number, index, block), level in zip(owned, levels / ONE_READ):
        of_other_reads = [(other, 1) for other_number, _, other in owned if other_number != number]
        of_other_candidates = [(other, 1) for _, other_index, other in owned if other_index != index]
        expected = near_level(block, of_other_reads, profile) + far_level(block, of_other_candidates, profile)
        assert level == pytest.approx(expected, abs=1e-4)


masses = st.integers(1, 5) | st.integers((1 << 31) // ONE_READ - 2, 1 << 24) | st.just((1 << 32) // ONE_READ)


@given(st.lists(st.tuples(st.integers(0, STRANDS - 1), st.sampled_from([0, 1, 1 << 30]), masses), max_size=12))
def test_masses_add_up_past_32_bits(rows):
    expected = Counter()
    for strand, tile, mass in rows:
        expected[(FAR_LAYER + strand << LAYER_SHIFT) + tile, 1] += mass * ONE_READ
    strands, tiles, amounts = np.array(rows, np.int64).reshape(-1, 3).T
    found = Counter()
    for key, length, weight in _mass_spans(
        FAR_LAYER, strands.astype(np.int8), tiles, amounts.astype(np.int32)
    ).tolist():
        found[key, length] += weight
    assert found == expected


ANNOTATED = 80
exon_lists = st.lists(st.integers(0, ANNOTATED), min_size=2, max_size=6, unique=True).map(
    lambda edges: list(zip(sorted(edges)[::2], sorted(edges)[1::2]))
)
transcript_lists = st.lists(st.tuples(st.integers(0, 2), exon_lists), min_size=1, max_size=7)


def pools_of(transcripts):
    starts, ends = np.array([exon for _, exons in transcripts for exon in exons]).T.copy()
    offsets = offsets_of(np.array([len(exons) for _, exons in transcripts]))
    genes = np.array([gene for gene, _ in transcripts])
    exons = Exons(0 * genes, 0 * genes, offsets, starts, ends)
    segments, _ = Segments.of(exons, genes)
    zero = np.zeros(1, np.int64)
    return Pools(segments, introns_of(exons), Axis(zero, zero), zero, len(segments.lengths))


def blocks_at(starts, length):
    return block_array([Block(range(0), start, length) for start in starts])


def loci_of(transcripts):
    """The exons of each set of transcripts of one gene that overlap."""
    loci = []
    for gene, exons in sorted(transcripts):
        if loci and loci[-1][0] == gene and exons[0][0] < max(end for _, end in loci[-1][1]):
            loci[-1][1].extend(exons)
        else:
            loci.append((gene, list(exons)))
    return [exons for _, exons in loci]


@given(transcript_lists)
def test_each_base_belongs_to_the_shortest_locus_over_it(transcripts):
    pools = pools_of(transcripts)
    loci = loci_of(transcripts)
    labels = pools.of_blocks(blocks_at(range(ANNOTATED + 5), 1)).tolist()
    possible_loci = {}
    for base, label in enumerate(labels):
        over = [number for number, exons in enumerate(loci) if any(start <= base < end for start, end in exons)]
        sizes = {number: sum(end - start for start, end in loci[number]) for number in over}
        assert (label == NO_POOL) == (not over)
        if over:
            shortest = {number for number in over if sizes[number] == min(sizes.values())}
            possible_loci[label] = possible_loci.get(label, shortest) & shortest
    assert all(possible_loci.values())
    assert pools.segments.lengths.tolist() == [labels.count(label) for label in range(len(loci))]


@given(transcript_lists, st.randoms(use_true_random=False))
def test_pools_are_the_same_for_any_order_of_transcripts(transcripts, random):
    shuffled = random.sample(transcripts, len(transcripts))
    for field, other in zip(pools_of(shuffled).segments, pools_of(transcripts).segments):
        assert field.tolist() == other.tolist()


@given(transcript_lists, st.integers(1, 40))
def test_bases_outside_are_those_in_no_exon(transcripts, length):
    exonic = {base for _, exons in transcripts for exon in exons for base in range(*exon)}
    starts = range(ANNOTATED + 5)
    expected = [len(set(range(start, start + length)) - exonic) for start in starts]
    assert pools_of(transcripts).bases_outside(blocks_at(starts, length)).tolist() == expected


@given(transcript_lists)
def test_pools_know_the_introns_of_transcripts_and_no_others(transcripts):
    introns = {(before[1], after[0]) for _, exons in transcripts for before, after in pairwise(exons)}
    starts, ends = np.indices((ANNOTATED + 1, ANNOTATED + 1)).reshape(2, -1)
    blocks = np.zeros((len(starts), 2), block_array([]).dtype)
    blocks["length"][:, 0] = starts
    blocks["start"][:, 1] = ends
    blocks["spliced"][:, 1] = 1
    _, known = pools_of(transcripts).junctions_in(blocks.reshape(-1))
    assert set(zip(starts[known].tolist(), ends[known].tolist())) == introns
