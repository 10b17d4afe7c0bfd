"""Rows for the alternative hits that BWA lists as `XA:Z:contig,±position,CIGAR,NM;`."""

from typing import NamedTuple

import numpy as np

from mmr_conversion.bam import layout
from mmr_conversion.bam.cigar import HARD_CLIP, ON_READ, parse_cigar, total_length
from mmr_conversion.bam.header import Header, encode_text
from mmr_conversion.compiled.arrays import Array, offsets_of
from mmr_conversion.compiled.intrinsics import load_u8
from mmr_conversion.compiled.jit import inner_kernel, kernel
from mmr_dask.alignments.hashing import hash_text
from mmr_dask.alignments.rows import (
    EDITS_COVER_PAIR,
    FROM_XA,
    IS_RESCUED,
    IS_SPLIT,
    MISSING,
    OPERATION,
    PLACEMENT,
    ROW,
    STRAND,
    Alignments,
    read_part,
    role_of,
)

_COMMA, _SEMICOLON, _PLUS, _MINUS, _ZERO, _NINE = b",;+-09"
_OWN_ROW_FLAGS = IS_SPLIT | EDITS_COVER_PAIR | IS_RESCUED
_OF_THE_READ = ON_READ | 1 << HARD_CLIP
_LARGEST = (1 << 31) - 1


class ContigLookup(NamedTuple):
    """Contigs in the order of their names' hashes."""

    hashes: Array
    contigs: Array
    lengths: Array


def contig_lookup(header: Header) -> ContigLookup:
    """Return the table by which kernels find a header's contigs from their names."""
    names = [bytes(8), *map(encode_text, header.names)]
    hashes = np.empty(len(header.names), np.int64)
    data = np.frombuffer(bytearray().join(names), np.uint8)
    _hash_names(data, offsets_of(np.array([len(name) for name in names]))[1:], hashes)
    order = np.argsort(hashes)
    return ContigLookup(hashes[order], order, np.diff(header.contig_starts)[order])


def xa_rows(data: Array, scanned: Alignments, xa_offsets: Array, lookup: ContigLookup) -> tuple[Array, Array, int]:
    """Return rows for the XA hits of the scanned records, their CIGARs, and the number of hits that were unreadable."""
    xa_parents = np.flatnonzero(xa_offsets)
    size = _text_size(data, xa_offsets[xa_parents])
    hits = np.empty(size // len("c,+1,1M,0") + 1, ROW)
    cigars = np.empty(2 * size, np.uint8)
    count, filled, unreadable = _parse(data, scanned, xa_parents, xa_offsets, lookup, hits, cigars)
    return hits[:count].copy(), cigars[:filled].copy().view(OPERATION), unreadable


@kernel
def _hash_names(data: Array, offsets: Array, hashes: Array) -> None:
    for i in range(len(hashes)):
        hashes[i] = hash_text(data, offsets[i], offsets[i + 1], 0, 0)[0]


@inner_kernel
def _until(data: Array, at: int, letter: int) -> int:
    while load_u8(data, at) and load_u8(data, at) != letter:
        at += 1
    return at


@kernel
def _text_size(data: Array, starts: Array) -> int:
    size = 0
    for i in range(len(starts)):
        size += _until(data, starts[i], 0) - starts[i]
    return size


@inner_kernel
def _number(data: Array, at: int) -> tuple[int, int]:
    """Return the number at `at`, or -1, and where it ends."""
    value = -1
    while _ZERO <= load_u8(data, at) <= _NINE and value <= _LARGEST:
        value = (0 if value < 0 else 10 * value) + load_u8(data, at) - _ZERO
        at += 1
    return value if value <= _LARGEST else -1, at


@inner_kernel
def _find_contig(lookup: ContigLookup, hashed: int) -> int:
    low = 0
    high = len(lookup.hashes)
    while low < high:
        middle = (low + high) >> 1
        if lookup.hashes[middle] == hashed:
            return middle
        if lookup.hashes[middle] < hashed:
            low = middle + 1
        else:
            high = middle
    return -1


@kernel
def _parse(
    data: Array,
    scanned: Alignments,
    xa_parents: Array,
    xa_offsets: Array,
    lookup: ContigLookup,
    hits: Array,
    cigars: Array,
) -> tuple[int, int, int]:
    count = 0
    filled = 0
    unreadable = 0
    for i in xa_parents:
        row = scanned.rows[i]
        at = xa_offsets[i]
        if role_of(row) != PLACEMENT:  # the hits of a supplementary alignment are no loci for the read
            continue
        read_length = read_part(scanned, i, True)[2]
        while load_u8(data, at):
            name_end = _until(data, at, _COMMA)  # a name may hold a semicolon, but no comma
            entry = _find_contig(lookup, hash_text(data, at, name_end, 0, 0)[0])
            end = _until(data, name_end, _SEMICOLON)
            at = end + 1 if load_u8(data, end) else end
            unreadable += 1  # taken back below if the hit is sound
            sign = load_u8(data, name_end + 1) if name_end < end else 0
            if entry < 0 or (sign != _PLUS and sign != _MINUS):
                continue
            position, cigar = _number(data, name_end + 2)
            if not 1 <= position <= lookup.lengths[entry] or load_u8(data, cigar) != _COMMA:
                continue
            cigar_end = _until(data, cigar + 1, _COMMA)
            operations = parse_cigar(data, cigar + 1, cigar_end, cigars, filled) if cigar_end < end else 0
            edits = _number(data, cigar_end + 1)[0] if operations > 0 else -1
            # The read's SEQ would not fit a hit of another length.
            if edits < 0 or total_length(cigars, filled, operations, _OF_THE_READ) != read_length:
                continue

            hits[count] = row
            hit = hits[count]
            row_flags = row.row_flags & ~_OWN_ROW_FLAGS | FROM_XA
            hit.flag = row.flag & ~layout.REVERSE | layout.SECONDARY | (layout.REVERSE if sign == _MINUS else 0)
            if (hit.flag ^ row.flag) & layout.REVERSE and row_flags & STRAND:
                row_flags ^= STRAND
            hit.contig = lookup.contigs[entry]
            hit.position = position - 1
            hit.operations = operations
            hit.hit = MISSING
            hit.score = MISSING
            hit.edits = edits
            hit.row_flags = row_flags
            count += 1
            filled += 4 * operations
            unreadable -= 1
    return count, filled, unreadable
