"""Choosing the records to write, and making the survivors of `-b` look unique to read counters."""

from typing import NamedTuple

import numpy as np

from mmr_conversion.bam import layout
from mmr_conversion.bam.layout import Records, tags_offset
from mmr_conversion.bam.tags import TEXT, TYPE, integer_value, put_integer, tag_code, tag_end
from mmr_conversion.compiled.arrays import Array
from mmr_conversion.compiled.intrinsics import copy_bytes, load_u8, load_u16, store_32
from mmr_conversion.compiled.jit import inner_kernel, kernel
from mmr_dask.alignments.rows import Row
from mmr_dask.records.outcomes import MULTIMAPPER, SELECTED

_NH, _HI, _XA, _CC, _CP = map(tag_code, ("NH", "HI", "XA", "CC", "CP"))
_CANDIDATES = tag_code("zn")
_TAG_GROWTH = 16


class Selection(NamedTuple):
    """Which records an output keeps."""

    best_only: bool
    drop_unmapped: bool
    first_hit: int  # what HI starts at in this file
    drop_orphans: bool = False


EVERY_RECORD = Selection(False, False, 0)


def select_records(records: Records, outcomes: Array, selection: Selection) -> tuple[Records, Array]:
    """Return the records to write, with their tags as `-b` leaves them, and the index of each among `records`."""
    kept = np.arange(records.total)
    if not (selection.best_only or selection.drop_unmapped or selection.drop_orphans):
        return records, kept
    room = len(records.content) + _TAG_GROWTH * records.total
    out = Records(np.empty(room, np.uint8), np.zeros(records.total + 1, np.int64))
    count = _select(records, outcomes, selection, out, kept)
    return Records(out.data, out.offsets[: count + 1]), kept[:count]


@inner_kernel
def _put_as_unique(data: Array, record: int, end: int, outcome: Row, first_hit: int, out: Array, start: int) -> int:
    """Write a selected record with the tags of a unique read, and return where it ends.

    A read with nothing to resolve keeps its NH and its list of hits, which tell that it is not unique.
    """
    is_multimapper = outcome.state & MULTIMAPPER != 0
    is_primary = load_u16(data, record + layout.FLAG) & (layout.SECONDARY | layout.SUPPLEMENTARY) == 0
    tag = tags_offset(data, record)
    copied = record
    to = start
    has_hits = False
    while tag < end:
        code = load_u16(data, tag)
        after = tag_end(data, tag, end)
        value = -1
        goes = code == _XA and (is_multimapper or not is_primary or load_u8(data, tag + TYPE) != TEXT)
        if is_multimapper:
            has_hits |= code == _NH
            goes |= code in (_CC, _CP, _CANDIDATES)
            if code == _NH and integer_value(data, tag, 0) > 1:
                value = 1
            elif code == _HI and integer_value(data, tag, 0) > first_hit:
                value = first_hit
        if value >= 0 or goes:
            to = copy_bytes(out, to, data, copied, tag - copied)
            copied = after
            if value >= 0:
                to = put_integer(out, to, code, value)
        tag = after
    to = copy_bytes(out, to, data, copied, end - copied)
    if is_multimapper and not has_hits:
        to = put_integer(out, to, _NH, 1)
    if is_multimapper:
        to = put_integer(out, to, _CANDIDATES, outcome.candidates)
    store_32(out, start, to - start - 4)
    return to


@kernel
def _select(records: Records, outcomes: Array, selection: Selection, out: Records, kept: Array) -> int:
    data = records.data
    count = 0
    to = 0
    for i in range(len(outcomes)):
        record = records.offsets[i]
        end = records.offsets[i + 1]
        is_unmapped = load_u16(data, record + layout.FLAG) & layout.UNMAPPED != 0
        is_orphan = not is_unmapped and outcomes[i].candidates == 0 and not outcomes[i].state & SELECTED
        if (selection.drop_unmapped and is_unmapped) or (selection.drop_orphans and is_orphan):
            continue
        if not selection.best_only:
            to = copy_bytes(out.data, to, data, record, end - record)
        elif outcomes[i].state & SELECTED:
            to = _put_as_unique(data, record, end, outcomes[i], selection.first_hit, out.data, to)
        else:
            continue
        kept[count] = i
        count += 1
        out.offsets[count] = to
    return count
