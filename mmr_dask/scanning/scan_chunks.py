"""The task that turns a chunk's records into rows, holds its simple reads back, and sends the rest by name."""

from typing import NamedTuple

import numpy as np

from mmr_conversion.bam import layout
from mmr_conversion.bam.cigar import INTRON, ON_REFERENCE
from mmr_conversion.compiled.arrays import Array, concatenate, group_by, offsets_of
from mmr_dask.alignments.counts import ReadCounts
from mmr_dask.alignments.rows import (
    CHUNK_SHIFT,
    FROM_XA,
    HAS_SEQ,
    NAMELESS,
    ON_ALT,
    OPERATION,
    ROW,
    STRAND,
    Alignments,
    alignments_of,
)
from mmr_dask.alignments.simple_reads import SimpleReads
from mmr_dask.reading.sources import Batches
from mmr_dask.runtime.scratch import ArrayHandle, Scratch
from mmr_dask.runtime.shuffle import ShuffleInput, ShuffleOutput, send
from mmr_dask.scanning.guessing import HELD_BACK, Guess, guess_simple_reads, lacks_signs_of_others
from mmr_dask.scanning.mate_names import SuffixCounts
from mmr_dask.scanning.molecule_tags import MoleculeTags, scan_molecule_tags
from mmr_dask.scanning.scan import ScanParams, scan_records
from mmr_dask.scanning.xa_hits import ContigLookup, xa_rows

TAGS_A_ROW = 3
LOWEST_HASH = -(1 << 63)
HIGHEST_HASH = (1 << 63) - 1

_BYTES_A_PAIR = 320
_SAMPLED_POSITIONS = 128
_UNEVEN_CHUNKS = 1.5  # how many times the mean number of rows a chunk may have before it must be read again


class HoldingBack(NamedTuple):
    """Which of a chunk's simple reads must be sent whole all the same."""

    sampled_rows: int  # the reads with the lowest hashes make a sample of so many
    chunks: int  # the input has at least so many
    is_sorted: bool
    highest_sampled: int | None = None  # known once all chunks are read
    recalled: ShuffleInput | None = None  # the `names` that other chunks have too


class ScanShared(NamedTuple):
    """What every task of this stage needs."""

    scratch: Scratch
    params: ScanParams
    contig_starts: Array
    lookup: ContigLookup
    alt_contigs: Array
    bucket_bits: int
    molecule_tags: MoleculeTags | None
    holding_back: HoldingBack | None
    suffixed_runs: frozenset[int] = frozenset()  # those whose mates are named apart


class HeldBack(NamedTuple):
    """The reads that a chunk took for simple."""

    reads: ArrayHandle  # the aligned ones
    unaligned: int
    names: ShuffleOutput  # of all its reads, to check that guess
    highest_sent: int  # no read up to this hash is among them


class ScannedChunk(NamedTuple):
    """What a chunk sent and held back, and what was noticed in it."""

    output: ShuffleOutput
    held_back: HeldBack | None
    rows: int
    bases: int  # under the rows that it sent
    positions: Array
    hits_start_at_zero: bool
    has_strands: bool
    has_seq: bool
    run: int
    suffixes: SuffixCounts
    counts: ReadCounts


class _Rows(NamedTuple):
    alignments: Alignments
    tags: Array
    suffixes: SuffixCounts
    counts: ReadCounts
    has_xa_hits: bool


def highest_sampled(sampled_rows: int, rows: int) -> int:
    """Return the hash up to which the reads of an input with so many rows make a sample of `sampled_rows`."""
    return LOWEST_HASH + (HIGHEST_HASH - LOWEST_HASH) * sampled_rows // max(rows, sampled_rows)


def scan_chunk(shared: ScanShared, run: int, batches: Batches) -> ScannedChunk:
    """Take a chunk's records and the number of its sequencing run, and put its rows in the scratch store."""
    alignments, tags, suffixes, counts, has_xa_hits = _rows_of(shared, run, batches)
    rows = alignments.rows
    shift = 64 - shared.bucket_bits
    held_back = None
    # Buckets rise with the hash, so that reads come in order of hash however buckets are shared out.
    if shared.holding_back is None:
        order, buckets, offsets = group_by(rows["name_high"] >> shift)
    else:
        highest_sent, guess = _guess(shared.holding_back, rows)
        order = guess.others
        buckets, offsets = _buckets_of(rows["name_high"][order], shared.bucket_bits)
        name_buckets, name_offsets = _buckets_of(guess.names, shared.bucket_bits)
        simple = SimpleReads(alignments, guess.lines).by_position(shared.contig_starts)
        names = send(shared.scratch, name_buckets, names=(guess.names.copy(), name_offsets))
        held_back = HeldBack(shared.scratch.put(simple.shortened()), guess.unaligned, names, highest_sent)

    sent, cigar_starts, cigars = alignments.take(order)
    if len(shared.alt_contigs):
        sent["row_flags"][np.isin(sent["contig"], shared.alt_contigs)] |= ON_ALT
    arrays = {"rows": (sent, offsets), "cigars": (cigars, cigar_starts[offsets])}
    if shared.molecule_tags:
        arrays["tags"] = (tags[order].reshape(-1), TAGS_A_ROW * offsets)
    output = send(shared.scratch, buckets, **arrays)
    if has_xa_hits:
        output = output._replace(extra_bytes=_BYTES_A_PAIR * _possible_pairs(sent, offsets))

    sample = rows[:: max(len(rows) // _SAMPLED_POSITIONS, 1)]
    sample = sample[sample["contig"] >= 0]
    return ScannedChunk(
        output=output,
        held_back=held_back,
        rows=len(rows),
        bases=_covered_bases(cigars),
        positions=shared.contig_starts[sample["contig"]] + np.maximum(sample["position"], 0),
        hits_start_at_zero=not np.all(rows["flag"][rows["hit"] == 0] & layout.UNMAPPED),
        has_strands=bool(shared.params.strand_rule and np.any(rows["row_flags"] & STRAND)),
        has_seq=bool(np.any(sample["row_flags"] & HAS_SEQ) or np.any(rows["row_flags"] & HAS_SEQ)),
        run=run,
        suffixes=suffixes,
        counts=counts,
    )


def _rows_of(shared: ScanShared, run: int, batches: Batches) -> _Rows:
    params = shared.params._replace(strips_suffixes=run in shared.suffixed_runs)
    row_parts = []
    cigar_parts = []
    tag_parts = [np.empty((0, TAGS_A_ROW), np.int64)]
    suffixes = SuffixCounts()
    counts = ReadCounts()
    has_xa_hits = False
    for first_id, batch in batches:
        scanned = scan_records(batch, first_id, params)
        rows = scanned.rows
        if run:  # runs may use the same names for different reads
            rows["name_low"] += run * (rows["name_low"] != NAMELESS)
        row_parts.append(rows)
        cigar_parts.append(scanned.cigars)
        suffixes = suffixes.plus(scanned.suffixes)
        counts += ReadCounts(
            nameless=scanned.nameless,
            with_variants=scanned.with_variants,
            with_ub=scanned.with_ub,
            with_xw=scanned.with_xw,
            with_strand=scanned.with_strand,
            with_forward_strand=scanned.with_forward_strand,
        )
        if shared.molecule_tags:
            tag_parts.append(scan_molecule_tags(batch, shared.molecule_tags))
        if scanned.xa_offsets.any():
            xa_parents = alignments_of(rows, scanned.cigars)
            hits, hit_cigars, unreadable = xa_rows(batch.data, xa_parents, scanned.xa_offsets, shared.lookup)
            row_parts.append(hits)
            cigar_parts.append(hit_cigars)
            if shared.molecule_tags:
                tag_parts.append(tag_parts[-1][hits["record"] - first_id])
            counts += ReadCounts(unreadable_hits=unreadable)
            has_xa_hits = True
    alignments = alignments_of(concatenate(row_parts, ROW), concatenate(cigar_parts, OPERATION))
    return _Rows(alignments, np.concatenate(tag_parts), suffixes, counts, has_xa_hits)


def _guess(setting: HoldingBack, rows: Array) -> tuple[int, Guess]:
    """Return the hash up to which all reads are sent, and the guess at the simple ones above it."""
    highest = setting.highest_sampled
    if highest is None:
        chunks = max(setting.chunks, int(rows["record"][:1].sum() >> CHUNK_SHIFT) + 1)
        highest = highest_sampled(setting.sampled_rows, int(len(rows) * chunks / _UNEVEN_CHUNKS))
    is_allowed = lacks_signs_of_others(rows, setting.is_sorted) & (rows["name_high"] > highest)
    if setting.recalled is not None:
        is_allowed &= ~np.isin(rows["name_high"] | HELD_BACK, setting.recalled.read("names"))
    return highest, guess_simple_reads(rows, is_allowed)


def _buckets_of(hashes: Array, bits: int) -> tuple[Array, Array]:
    """Take sorted hashes, and return the buckets that have any, and the offsets of their slices."""
    buckets = hashes >> 64 - bits
    firsts = np.flatnonzero(np.diff(buckets, prepend=buckets[:1] - 1))
    return buckets[firsts], np.append(firsts, len(hashes))


def _covered_bases(cigars: Array) -> int:
    words = cigars.view(np.uint32)
    return int(np.sum(words >> 4, where=(ON_REFERENCE & ~(1 << INTRON)) >> (words & 15) & 1 != 0, dtype=np.int64))


def _possible_pairs(rows: Array, offsets: Array) -> Array:
    """Return how many pairs the XA hits of each bucket may make, if the mates have as many hits as they do."""
    hits = np.flatnonzero((rows["row_flags"] & FROM_XA != 0) & (rows["flag"] & layout.PAIRED != 0))
    _, parents, hits_of_parent = np.unique(rows["record"][hits], return_inverse=True, return_counts=True)
    # Each pair is counted from both of its mates.
    return np.diff(offsets_of(hits_of_parent[parents])[np.searchsorted(hits, offsets)]) // 2
