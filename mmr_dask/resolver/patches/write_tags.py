"""Writing the tags of a patched record, so that each is true of it."""

from typing import NamedTuple

import numpy as np

from mmr_conversion.bam import layout
from mmr_conversion.bam.cigar import CG, format_cigar
from mmr_conversion.bam.layout import record_end, tags_offset
from mmr_conversion.bam.tags import (
    CHARACTER,
    LIST,
    TEXT,
    TYPE,
    VALUE,
    begin_tag,
    find_tag,
    integer_value,
    put_integer,
    tag_code,
    tag_end,
)
from mmr_conversion.compiled.arrays import Array
from mmr_conversion.compiled.intrinsics import copy_bytes, load_i32, load_u8, load_u16, load_u32, store_8
from mmr_conversion.compiled.jit import inner_kernel
from mmr_dask.alignments.rows import Row
from mmr_dask.records import tag_kinds
from mmr_dask.records.outcomes import ADDED
from mmr_dask.records.tag_kinds import kind_of
from mmr_dask.resolver.patches.format import (
    INHERITS_TAGS,
    IS_BUILT_PAIR,
    RECEIVES_SEQ,
    SETS_MATE_CIGAR,
    SETS_MATE_MAPQ,
    SETS_SA,
    SETS_TYPE,
)

_MC, _MQ, _NM, _SA, _MM, _MN, _BQ = map(tag_code, ("MC", "MQ", "NM", "SA", "MM", "MN", "BQ"))
_TP = tag_code("tp")
_POSTERIOR = tag_code("zp")
_OLD_MM = tag_code("Mm")
_SECOND_CALLS = tag_code("E2")

_STAR, _PRIMARY, _SECONDARY = b"*PS"
_COMPLEMENTS = np.frombuffer(bytes.maketrans(b"ACGTMRYKVHDBacgt", b"TGCAKYRMBDHVtgca"), np.uint8)
_LIST_HEAD = VALUE + 5
_NO_SOURCE, _OWN, _DONOR, _OLD_PRIMARY = range(4)


class Tags(NamedTuple):
    """The tags of one record."""

    data: Array
    start: int
    end: int
    bases: int
    flag: int


class Sources(NamedTuple):
    """Where the tags of a new record come from."""

    own: Tags
    donor: Tags  # the record whose SEQ it now has, which may be its own
    old_primary: Tags  # empty unless it has tags that the record lacks
    kinds: Array
    extras: Array  # with `extras_start`, what build.py sent beside the patch
    extras_start: int


@inner_kernel
def tags_of(data: Array, record: int) -> Tags:
    """Return the tags of the record at offset `record`."""
    bases = load_i32(data, record + layout.SEQ_LENGTH)
    return Tags(data, tags_offset(data, record), record_end(data, record), bases, load_u16(data, record + layout.FLAG))


@inner_kernel
def _find(tags: Tags, code: int) -> int:
    return find_tag(tags.data, tags.start, tags.end, code)


@inner_kernel
def _copy(tags: Tags, tag: int, out: Array, to: int) -> int:
    return copy_bytes(out, to, tags.data, tag, tag_end(tags.data, tag, tags.end) - tag)


@inner_kernel
def _put_per_base(sources: Sources, code: int, flag: int, out: Array, to: int) -> int:
    """Write the first tag of this name that has one byte for each of the new bases, in their direction."""
    bases = sources.donor.bases
    for tags in (sources.donor, sources.old_primary, sources.own):
        tag = _find(tags, code)
        if tag < 0:
            continue
        size = tag_end(tags.data, tag, tags.end) - tag
        head = _LIST_HEAD if load_u8(tags.data, tag + TYPE) == LIST else VALUE
        is_text = load_u8(tags.data, tag + TYPE) == TEXT
        if size != head + bases + is_text:
            continue
        copy_bytes(out, to, tags.data, tag, size)
        if (tags.flag ^ flag) & layout.REVERSE:
            for i in range(bases):
                value = load_u8(tags.data, tag + head + bases - 1 - i)
                store_8(out, to + head + i, _COMPLEMENTS[value] if code == _SECOND_CALLS else value)
        return to + size
    return to


@inner_kernel
def _modifications_fit(tags: Tags, bases: int) -> bool:
    if _find(tags, _MM) < 0 and _find(tags, _OLD_MM) < 0:
        return False
    return integer_value(tags.data, _find(tags, _MN), tags.bases or bases) == bases


@inner_kernel
def _source_of_modifications(sources: Sources, has_new_seq: bool) -> int:
    """Return which record's base modifications fit the new SEQ, or _NO_SOURCE.

    MM counts along the read as sequenced, so it holds on either strand, but only for the same range of the read.
    """
    bases = sources.donor.bases
    if has_new_seq and _modifications_fit(sources.donor, bases):
        return _DONOR
    if _modifications_fit(sources.own, bases):
        return _OWN
    if _modifications_fit(sources.old_primary, bases):
        return _OLD_PRIMARY
    return _OWN if sources.own.bases == bases else _NO_SOURCE


@inner_kernel
def _put_mate_tag(sources: Sources, patch: Row, code: int, out: Array, to: int) -> int:
    if code == _MQ:
        return put_integer(out, to, _MQ, patch.mate_mapq)
    to = begin_tag(out, to, _MC, TEXT)
    count = load_u32(sources.extras, sources.extras_start)
    store_8(out, to, _STAR)
    to = format_cigar(sources.extras, sources.extras_start + 4, count, out, to) if count else to + 1
    store_8(out, to, 0)
    return to + 1


@inner_kernel
def _sets_mate_tag(patch: Row, code: int) -> bool:
    return patch.actions & (SETS_MATE_MAPQ if code == _MQ else SETS_MATE_CIGAR) != 0


@inner_kernel
def _put_sa(sources: Sources, out: Array, to: int) -> int:
    text = sources.extras_start + 4 + 4 * load_u32(sources.extras, sources.extras_start)
    size = 0
    while load_u8(sources.extras, text + size):
        size += 1
    return copy_bytes(out, begin_tag(out, to, _SA, TEXT), sources.extras, text, size + 1) if size else to


@inner_kernel
def _put_own_tag(sources: Sources, patch: Row, tag: int, modifications: int, out: Array, to: int) -> int:
    own = sources.own
    code = load_u16(own.data, tag)
    kind = kind_of(sources.kinds, own.data, tag)
    is_added = patch.state & ADDED != 0
    has_new_seq = patch.actions & RECEIVES_SEQ != 0
    # A tag that repeats is replaced only once, so that it cannot outgrow the buffer.
    if kind == tag_kinds.OF_MATE and _sets_mate_tag(patch, code):
        return _put_mate_tag(sources, patch, code, out, to) if _find(own, code) == tag else to
    if kind == tag_kinds.PER_BASE and has_new_seq:
        return _put_per_base(sources, code, patch.flag, out, to) if _find(own, code) == tag else to
    if code == _SA and patch.actions & SETS_SA:
        return _put_sa(sources, out, to) if _find(own, code) == tag else to
    if code == _NM and is_added:
        return put_integer(out, to, _NM, patch.edits) if _find(own, code) == tag else to
    if code == _TP and patch.actions & SETS_TYPE and load_u8(own.data, tag + TYPE) == CHARACTER:  # noqa: SIM102
        if load_u8(own.data, tag + VALUE) in (_PRIMARY, _SECONDARY):
            to = begin_tag(out, to, _TP, CHARACTER)
            store_8(out, to, _SECONDARY if patch.flag & layout.SECONDARY else _PRIMARY)
            return to + 1
    is_outdated = (
        (kind == tag_kinds.OF_PLACE and is_added and code != _TP)
        or (kind == tag_kinds.OF_PAIR and patch.actions & IS_BUILT_PAIR != 0)
        or (kind == tag_kinds.MODIFICATIONS and modifications != _OWN)
        or (code == _BQ and own.bases != sources.donor.bases)
        or (code == CG and patch.operations > 0)
        or (code == _POSTERIOR and patch.posterior == patch.posterior)
    )
    return to if is_outdated else _copy(own, tag, out, to)


@inner_kernel
def _put_donated_tags(sources: Sources, patch: Row, source: int, modifications: int, out: Array, to: int) -> int:
    """Append what the donor or the old primary knows of the read and the record does not."""
    tags = sources.donor if source == _DONOR else sources.old_primary
    tag = tags.start
    while tag < tags.end:
        code = load_u16(tags.data, tag)
        kind = kind_of(sources.kinds, tags.data, tag)
        is_new = _find(sources.own, code) < 0 and _find(tags, code) == tag
        if kind == tag_kinds.MODIFICATIONS and source == modifications:
            to = _copy(tags, tag, out, to)
        elif is_new and kind == tag_kinds.PER_BASE and (source == _DONOR or _find(sources.donor, code) < 0):
            to = _put_per_base(sources, code, patch.flag, out, to)
        elif is_new and source == _OLD_PRIMARY and kind == tag_kinds.OF_READ:
            to = _copy(tags, tag, out, to)
        elif is_new and source == _OLD_PRIMARY and kind == tag_kinds.OF_MATE and _sets_mate_tag(patch, code):
            to = _put_mate_tag(sources, patch, code, out, to)
        tag = tag_end(tags.data, tag, tags.end)
    return to


@inner_kernel
def put_tags(sources: Sources, patch: Row, has_donor: bool, out: Array, to: int) -> int:
    """Write the record's tags from `to` on, and return where they end. `has_donor` says whether it has a SEQ donor."""
    own = sources.own
    modifications = _OWN
    if has_donor or patch.actions & INHERITS_TAGS:
        modifications = _source_of_modifications(sources, has_donor)
    tag = own.start
    while tag < own.end:
        to = _put_own_tag(sources, patch, tag, modifications, out, to)
        tag = tag_end(own.data, tag, own.end)
    if has_donor:
        to = _put_donated_tags(sources, patch, _DONOR, modifications, out, to)
    to = _put_donated_tags(sources, patch, _OLD_PRIMARY, modifications, out, to)
    if patch.actions & SETS_SA and _find(own, _SA) < 0:
        to = _put_sa(sources, out, to)
    return to
