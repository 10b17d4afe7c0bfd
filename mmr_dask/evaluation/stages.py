"""The stages of evaluating: one pass over each input, then alignments shuffled by read and introns by position."""

import functools
from collections import Counter
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from mmr_conversion.bam import layout
from mmr_conversion.bam.header import Header
from mmr_conversion.bam.reader import BamFile
from mmr_conversion.compiled.arrays import Array, concatenate, group_by, offsets_of, take, take_slices
from mmr_dask.alignments.blocks import BLOCK, blocks_of
from mmr_dask.alignments.group_by_read import NO_MATE
from mmr_dask.alignments.rows import IS_SPLIT, NAMELESS, Alignments, alignments_of
from mmr_dask.evaluation import introns
from mmr_dask.evaluation.alignment_union import PLACE, name_reads, places_of, unite
from mmr_dask.evaluation.base_counts import count_bases, new_tally
from mmr_dask.evaluation.error_profiles import Profile, add_profiles, profile_of
from mmr_dask.evaluation.introns import JUNCTION, IntronCounts
from mmr_dask.evaluation.strata import StrataSums, score_strata
from mmr_dask.reading.chunks import BamSource
from mmr_dask.reading.reference import GenomeFile
from mmr_dask.reading.sources import Batches, bucket_bits
from mmr_dask.runtime.context import Context
from mmr_dask.runtime.scratch import ArrayHandle, Scratch
from mmr_dask.runtime.shuffle import ShuffleInput, ShuffleOutput, discard, send
from mmr_dask.scanning.mate_names import SuffixCounts
from mmr_dask.scanning.scan import IGNORE_STRAND, ScanParams, scan_records
from mmr_dask.scanning.xa_hits import ContigLookup, contig_lookup, xa_rows

# Memory that a task needs for each, at most.
_BYTES_A_PLACE = 200
_BYTES_A_BLOCK = 40
_BYTES_A_JUNCTION = 200
_RANGE_BITS = 12  # of the key by which introns are shuffled


class Measures(NamedTuple):
    """All that is measured of the inputs."""

    profiles: list[Profile]
    introns: IntronCounts
    supports: list[ArrayHandle]  # along the genome
    strata: StrataSums
    reads: list[int]  # that each input aligns; then that any does, and that all do


class _ScanShared(NamedTuple):
    scratch: Scratch
    input: int
    count_secondary: bool
    contigs: Array  # the united header's number for each of this input's
    contig_starts: Array  # of the united header
    lookup: ContigLookup
    genome: GenomeFile
    bucket_bits: int
    strips_suffixes: bool = False


class _Scanned(NamedTuple):
    profile: Profile
    places: ShuffleOutput
    junctions: ShuffleOutput
    suffixes: SuffixCounts


def measure(
    context: Context,
    files: Sequence[BamFile],
    header: Header,
    genome: GenomeFile,
    annotated: Array,
    count_secondary: bool,
) -> Measures:
    """Read each input once, and return all that is measured of them. `annotated` holds the known introns."""
    context = context.for_input(sum(file.source.size for file in files))
    bits = bucket_bits(context)
    profiles = []
    by_read: list[ShuffleOutput] = []
    by_position: list[ShuffleOutput] = []
    for number, file in enumerate(files):
        contigs = np.array([header.contig_ids[name] for name in file.header.names], np.int64)
        scan_shared = _ScanShared(
            scratch=context.scratch,
            input=number,
            count_secondary=count_secondary,
            contigs=contigs,
            contig_starts=header.contig_starts,
            lookup=contig_lookup(file.header),
            genome=genome.of_contigs(contigs),
            bucket_bits=bits,
        )
        scanned = _scan(context, BamSource([file]), scan_shared)
        profiles.append(add_profiles([part.profile for part in scanned]))
        by_read += [part.places for part in scanned]
        by_position += [part.junctions for part in scanned]

    partitions = context.shuffle(by_read, places=_BYTES_A_PLACE, blocks=_BYTES_A_BLOCK)
    strata, reads = zip(*context.map("Comparing multimappers", _score_reads, len(files), partitions))
    discard(by_read)

    ranges = context.shuffle(by_position, junctions=_BYTES_A_JUNCTION)
    shared = (context.scratch, annotated, len(files))
    counts, supports = zip(*context.map("Comparing introns", _count_introns, shared, ranges))
    discard(by_position)
    return Measures(
        profiles,
        IntronCounts(*map(_total, zip(*counts))),
        list(supports),
        StrataSums(*map(_total, zip(*strata))),
        _total(reads).tolist(),
    )


def _total(parts: Sequence[Array]) -> Array:
    return sum(parts[1:], parts[0])


def _scan(context: Context, source: BamSource, shared: _ScanShared) -> list[_Scanned]:
    context = context.for_input(source.size)
    _, scanned = source.read(context, _scan_chunk, shared)
    if functools.reduce(SuffixCounts.plus, (part.suffixes for part in scanned)).name_the_mates:
        discard(output for part in scanned for output in (part.places, part.junctions))
        _, scanned = source.read(context, _scan_chunk, shared._replace(strips_suffixes=True))
    return scanned


def _scan_chunk(shared: _ScanShared, run: int, batches: Batches) -> _Scanned:
    genome = shared.genome.load()
    tally = new_tally()
    counts: Counter[str] = Counter()
    place_parts = []
    block_parts = []
    junction_parts = []
    suffixes = SuffixCounts()

    def add_places(alignments: Alignments, wanted: Array) -> None:
        chosen = np.flatnonzero(wanted & (alignments.rows["name_low"] != NAMELESS))
        chosen, blocks, sizes = _blocks(shared, alignments, chosen)
        place_parts.append(places_of(alignments.rows, chosen, blocks, sizes, shared.input))
        block_parts.append(blocks)

    for first_id, batch in batches:
        scanned = scan_records(batch, first_id, ScanParams(0, False, IGNORE_STRAND))
        rows, cigars, xa_offsets = scanned[:3]
        suffixes = suffixes.plus(scanned.suffixes)
        alignments = alignments_of(rows, cigars)
        kinds = _kinds(rows)
        counted = kinds["primary"] | kinds["supplementary"] | (kinds["secondary"] & shared.count_secondary)
        name_reads(batch, rows, shared.strips_suffixes)
        count_bases(batch, rows, counted, genome, tally)
        kinds |= {"alignments": counted, "without_edits": ~kinds["unmapped"] & (rows["edits"] < 0)}
        counts.update({name: int(np.count_nonzero(mask)) for name, mask in kinds.items()}, records=len(rows))
        if xa_offsets.any():
            hits, hit_cigars, unreadable = xa_rows(batch.data, alignments, xa_offsets, shared.lookup)
            hits["contig"] = shared.contigs[hits["contig"]]
            add_places(alignments_of(hits, hit_cigars), np.ones(len(hits), bool))
            counts["unreadable_hits"] += unreadable

        rows["contig"] = np.append(shared.contigs, -1)[rows["contig"]]
        add_places(alignments, kinds["primary"] | kinds["secondary"])
        chosen, blocks, sizes = _blocks(shared, alignments, np.flatnonzero(counted & (rows["operations"] > 2)))
        junction_parts.append(introns.junctions_of(blocks, sizes, rows["edits"][chosen], shared.input))
        counts["spliced"] += int(np.count_nonzero(sizes > 1))

    junctions = introns.merged(concatenate(junction_parts, JUNCTION))
    shift = max(int(shared.contig_starts[-1]).bit_length() - _RANGE_BITS, 0)
    _, ranges, offsets = group_by(junctions["start"] >> shift)
    return _Scanned(
        profile_of(tally, counts),
        _send_places(shared, concatenate(place_parts, PLACE), concatenate(block_parts, BLOCK)),
        send(shared.scratch, ranges, junctions=(junctions, offsets)),
        suffixes,
    )


def _kinds(rows: Array) -> dict[str, Array]:
    """Return a mask for each kind of record. BWA's -M marks supplementary alignments as secondary."""
    flags = rows["flag"].copy()
    aligned = (flags & layout.UNMAPPED == 0) & (rows["contig"] >= 0) & (rows["position"] >= 0)
    secondary = flags & layout.SECONDARY != 0
    is_supplementary = (flags & layout.SUPPLEMENTARY != 0) | (secondary & (rows["row_flags"] & IS_SPLIT != 0))
    return {
        "primary": aligned & ~is_supplementary & ~secondary,
        "secondary": aligned & ~is_supplementary & secondary,
        "supplementary": aligned & is_supplementary,
        "unmapped": ~aligned,
    }


def _blocks(shared: _ScanShared, alignments: Alignments, chosen: Array) -> tuple[Array, Array, Array]:
    """Return those of the chosen rows that cover anything, their blocks, and how many each has."""
    singles = np.stack([chosen, np.full(len(chosen), NO_MATE)], axis=1)
    blocks, sizes = blocks_of(alignments, singles, shared.contig_starts)
    if sizes.all():
        return chosen, blocks, sizes
    return chosen[sizes > 0], blocks, sizes[sizes > 0]


def _send_places(shared: _ScanShared, places: Array, blocks: Array) -> ShuffleOutput:
    order, buckets, offsets = group_by(places["name_high"] >> 64 - shared.bucket_bits)
    block_starts = offsets_of(places["blocks"])[order]
    places = take(places, order)
    blocks = take_slices(blocks, block_starts, places["blocks"])
    return send(
        shared.scratch, buckets, places=(places, offsets), blocks=(blocks, offsets_of(places["blocks"])[offsets])
    )


def _score_reads(inputs: int, received: ShuffleInput) -> tuple[StrataSums, Array]:
    union, listings, reads = unite(received.read("places"), received.read("blocks"), inputs)
    return score_strata(union, listings, inputs), reads


def _count_introns(shared: tuple[Scratch, Array, int], received: ShuffleInput) -> tuple[IntronCounts, ArrayHandle]:
    scratch, annotated, inputs = shared
    counts, supports = introns.count_introns(received.read("junctions"), annotated, inputs)
    return counts, scratch.put({"supports": supports})
