"""Applying patches to a chunk's records."""

from typing import NamedTuple

import numpy as np

from mmr_conversion.bam import layout
from mmr_conversion.bam.cigar import (
    CG,
    INTRON,
    MAX_IN_PLACE,
    MAX_TEXT_PER_OPERATION,
    ON_REFERENCE,
    SOFT_CLIP,
    total_length,
)
from mmr_conversion.bam.layout import Records, cigar_offset, seq_offset, tags_offset
from mmr_conversion.bam.sort_order import set_index_bin
from mmr_conversion.bam.tags import FLOAT, LIST, UINT32, begin_tag, tag_code
from mmr_conversion.compiled.arrays import Array, as_bytes, offsets_of
from mmr_conversion.compiled.intrinsics import copy_bytes, load_i32, load_u8, load_u16, store_8, store_16, store_32
from mmr_conversion.compiled.jit import inner_kernel, kernel
from mmr_dask.alignments.rows import IN_CHUNK, Row
from mmr_dask.records.outcomes import ADDED, MULTIMAPPER, OF_COMPLEX_READ, OUTCOME, REPOSITIONED, SELECTED
from mmr_dask.resolver.patches.format import DONATES, DONATES_SEQ, DONATES_TAGS, INHERITS_TAGS, PATCH, RECEIVES_SEQ
from mmr_dask.resolver.patches.write_tags import Sources, Tags, put_tags, tags_of

_POSTERIOR = tag_code("zp")
_TAG_GROWTH = 48
_PATCH_SIZE = PATCH.itemsize
_POSTERIOR_AT = PATCH.fields["posterior"][1]  # type: ignore[index]
_COMPLEMENTS = np.array([int(f"{code:04b}"[::-1], 2) for code in range(16)], np.int64)


class Patches(NamedTuple):
    """A chunk's patches, and the donor records whose SEQ or tags they need."""

    table: Array
    raw: Array
    cigar_starts: Array
    cigars: Array
    donors: Records
    # Each of these four has an index, or -1, for each record.
    own: Array
    added: Array
    seq_donor: Array
    tag_donor: Array
    growth_starts: Array
    tag_kinds: Array


def index_patches(
    records: int, table: Array, cigars: Array, donors: Records, terms: Array, tag_kinds: Array
) -> Patches:
    """Return the patches and donors of a chunk of this many records, indexed by record.

    `terms` has an outcome for each donor, with the recipient's id, and the donor's actions as its state.
    """
    own, added, seq_donor, tag_donor = np.full((4, records), -1, np.int32)
    recipients = terms["record_id"] & IN_CHUNK
    for donor_of, action in ((seq_donor, DONATES_SEQ), (tag_donor, DONATES_TAGS)):
        given = np.flatnonzero(terms["state"] & action)
        donor_of[recipients[given]] = given
    growth = np.full(records, _TAG_GROWTH, np.int64)
    np.add.at(growth, recipients, np.diff(donors.offsets))
    _index(table, own, added, growth)
    cigar_starts = 4 * offsets_of(table["operations"].astype(np.int64) + table["extra_words"])
    indices = (own, added, seq_donor, tag_donor)
    return Patches(
        table, as_bytes(table), cigar_starts, as_bytes(cigars), donors, *indices, offsets_of(growth), tag_kinds
    )


def apply_patches(
    records: Records, first: int, first_id: int, patches: Patches, unique_posterior: float, keep_losers: bool
) -> tuple[Records, Array]:
    """Return the patched records and their outcomes.

    `first` counts the chunk's earlier records, and `unique_posterior` is the posterior of a unique read.
    """
    growth = patches.growth_starts[first + records.total] - patches.growth_starts[first]
    out = Records(np.empty(2 * len(records.content) + growth, np.uint8), np.zeros(2 * records.total + 1, np.int64))
    outcomes = np.empty(2 * records.total, OUTCOME)
    count = _apply(records, first, first_id, patches, unique_posterior, keep_losers, out, outcomes)
    return Records(out.data, out.offsets[: count + 1]), outcomes[:count]


@kernel
def _index(table: Array, own: Array, added: Array, growth: Array) -> None:
    for i in range(len(table)):
        patch = table[i]
        index = patch.record & IN_CHUNK
        if patch.state & ADDED:
            added[index] = i
        else:
            own[index] = i
        growth[index] += _TAG_GROWTH + MAX_TEXT_PER_OPERATION * (patch.operations + patch.extra_words)


@inner_kernel
def _put_seq(data: Array, donor: int, flag: int, out: Array, to: int) -> int:
    """Write the donor's SEQ and QUAL for a record with this flag."""
    at = seq_offset(data, donor)
    count = load_i32(data, donor + layout.SEQ_LENGTH)
    packed = (count + 1) >> 1
    if not (load_u16(data, donor + layout.FLAG) ^ flag) & layout.REVERSE:
        return copy_bytes(out, to, data, at, packed + count)
    for i in range(count):
        source = count - 1 - i
        code = _COMPLEMENTS[load_u8(data, at + (source >> 1)) >> (0 if source & 1 else 4) & 15]
        store_8(out, to + (i >> 1), load_u8(out, to + (i >> 1)) | code if i & 1 else code << 4)
        store_8(out, to + packed + i, load_u8(data, at + packed + source))
    return to + packed + count


@inner_kernel
def _put_alignment(
    data: Array, record: int, patches: Patches, index: int, seq_donor: int, out: Array, start: int
) -> int:
    """Write the record up to its tags, with the patch's CIGAR and the donor's SEQ."""
    patch = patches.table[index]
    cigar = patches.cigar_starts[index]
    to = copy_bytes(out, start, data, record, cigar_offset(data, record) - record)
    if seq_donor >= 0:
        source = patches.donors.data
        donor = patches.donors.offsets[seq_donor]
    else:
        source = data
        donor = record
    bases = load_i32(source, donor + layout.SEQ_LENGTH) if patch.actions & RECEIVES_SEQ else 0
    store_32(out, start + layout.SEQ_LENGTH, bases)
    if patch.operations > MAX_IN_PLACE:
        store_16(out, start + layout.CIGAR_LENGTH, 2)
        store_32(out, to, bases << 4 | SOFT_CLIP)
        store_32(out, to + 4, total_length(patches.cigars, cigar, patch.operations, ON_REFERENCE) << 4 | INTRON)
        to += 8
    else:
        store_16(out, start + layout.CIGAR_LENGTH, patch.operations)
        to = copy_bytes(out, to, patches.cigars, cigar, 4 * patch.operations)
    return _put_seq(source, donor, patch.flag, out, to) if bases else to


@inner_kernel
def _put_tags(own: Tags, patches: Patches, index: int, seq_donor: int, tag_donor: int, out: Array, to: int) -> int:
    """Write the record's tags. `seq_donor` and `tag_donor` are indices among the donors, or -1."""
    patch = patches.table[index]
    cigar = patches.cigar_starts[index]
    donors = patches.donors
    donor = tags_of(donors.data, donors.offsets[seq_donor]) if seq_donor >= 0 else own
    old_primary = Tags(own.data, 0, 0, 0, 0)
    if patch.actions & INHERITS_TAGS:
        old_primary = tags_of(donors.data, donors.offsets[tag_donor])
    sources = Sources(own, donor, old_primary, patches.tag_kinds, patches.cigars, cigar + 4 * patch.operations)
    to = put_tags(sources, patch, seq_donor >= 0, out, to)
    if _shows_posterior(patch):
        to = begin_tag(out, to, _POSTERIOR, FLOAT)
        to = copy_bytes(out, to, patches.raw, index * _PATCH_SIZE + _POSTERIOR_AT, 4)
    if patch.operations > MAX_IN_PLACE:
        to = begin_tag(out, to, CG, LIST)
        store_8(out, to, UINT32)
        store_32(out, to + 1, patch.operations)
        to = copy_bytes(out, to + 5, patches.cigars, cigar, 4 * patch.operations)
    return to


@inner_kernel
def _shows_posterior(patch: Row) -> bool:
    wanted = SELECTED | MULTIMAPPER
    is_primary = patch.flag & (layout.SECONDARY | layout.SUPPLEMENTARY) == 0
    return is_primary and patch.state & wanted == wanted and patch.posterior == patch.posterior


@inner_kernel
def _put_patched(
    data: Array, record: int, end: int, patches: Patches, index: int, number: int, out: Array, start: int
) -> int:
    """Write a record as patch `index` changes it, and return where it ends. `number` is the record's in its chunk."""
    patch = patches.table[index]
    tags = tags_offset(data, record)
    seq_donor = patches.seq_donor[number] if patch.actions & RECEIVES_SEQ else -1
    if patch.operations:
        to = _put_alignment(data, record, patches, index, seq_donor, out, start)
    else:
        to = copy_bytes(out, start, data, record, tags - record)
    has_posterior = patch.posterior == patch.posterior  # not NaN
    if patch.operations or patch.actions & ~DONATES or has_posterior:
        to = _put_tags(tags_of(data, record), patches, index, seq_donor, patches.tag_donor[number], out, to)
    else:
        to = copy_bytes(out, to, data, tags, end - tags)
    store_32(out, start, to - start - 4)
    store_16(out, start + layout.FLAG, patch.flag)
    store_8(out, start + layout.MAPQ, patch.mapq)
    store_32(out, start + layout.MATE_CONTIG, patch.mate_contig)
    store_32(out, start + layout.MATE_POSITION, patch.mate_position)
    store_32(out, start + layout.TEMPLATE_LENGTH, patch.template_length)
    if patch.state & REPOSITIONED:
        store_32(out, start + layout.CONTIG, patch.contig)
        store_32(out, start + layout.POSITION, patch.position)
        set_index_bin(out, start)
    return to


@kernel
def _apply(
    records: Records,
    first: int,
    first_id: int,
    patches: Patches,
    unique_posterior: float,
    keep_losers: bool,
    out: Records,
    outcomes: Array,
) -> int:
    data = records.data
    count = 0
    to = 0
    for i in range(len(records.offsets) - 1):
        record = records.offsets[i]
        end = records.offsets[i + 1]
        for index in (patches.own[first + i], patches.added[first + i]):
            outcome = outcomes[count]
            outcome.record_id = first_id + i
            if index >= 0:
                patch = patches.table[index]
                if not (keep_losers or patch.state & SELECTED):
                    continue
                outcome.candidates = patch.candidates
                outcome.posterior = patch.posterior
                outcome.state = patch.state | OF_COMPLEX_READ
                to = _put_patched(data, record, end, patches, index, first + i, out.data, to)
            elif patches.own[first + i] < 0:
                flag = load_u16(data, record + layout.FLAG)
                if flag & layout.UNMAPPED:
                    outcome.candidates = 0
                    outcome.posterior = np.nan
                else:
                    outcome.candidates = 1
                    outcome.posterior = unique_posterior
                outcome.state = 0 if flag & layout.SECONDARY else SELECTED
                to = copy_bytes(out.data, to, data, record, end - record)
            else:
                continue
            count += 1
            out.offsets[count] = to
            if index < 0:
                break
    return count
