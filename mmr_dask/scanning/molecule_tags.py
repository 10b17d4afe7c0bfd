"""What a record says of its molecule: the UMI, the cell, and how many reads it stands for."""

from typing import NamedTuple

import numpy as np

from mmr_conversion.bam import layout
from mmr_conversion.bam.layout import Records, tags_offset
from mmr_conversion.bam.tags import TEXT, TYPE, VALUE, find_tag, integer_value, tag_end
from mmr_conversion.compiled.arrays import Array
from mmr_conversion.compiled.intrinsics import load_u8, load_u16
from mmr_conversion.compiled.jit import inner_kernel, kernel
from mmr_dask.alignments.hashing import hash_text, mix

# The columns of an array with a line for each row. The first two are hashes, and the last is twice the weight.
UMI, CELL, WEIGHT = range(3)
ABSENT = 0
UNUSABLE = 1  # a weight that is not a positive integer
# Set in a primary's values, so that the greatest value among a read's rows is the one to believe.
OF_PRIMARY = 1 << 61

# Two overlapping mates of so many reads still fit a 32-bit cell of coverage.
MAX_TOTAL_WEIGHT = 1_000_000_000

# In place of a tag's code.
NOT_ASKED = -1
IN_NAME = -2

_NO_INTEGER = -(1 << 40)
_DASH = ord("-")
_SEPARATORS = _UNDERSCORE, _COLON = tuple(b"_:")
_BETWEEN_FIELDS = tuple(b"_:#|")
_FILTER_FLAGS = tuple(b"NY")
_FASTP_PREFIX = tuple(b"UMI_")
_BEFORE_MATE_NUMBER = tuple(b"/.")
_MATE_NUMBERS = tuple(b"12")
# Illumina joins two UMIs with a plus, and puts an r before one that it has reversed.
_IS_IN_BARCODE = np.isin(np.arange(256), list(b"ACGTNacgtn+-r"))


class MoleculeTags(NamedTuple):
    """The codes of the tags to read, and how many characters to ignore at the end of a name."""

    umi: int
    cell: int
    weight: int
    trim_id: int
    umi_field: int  # of the name, counted from its end; or 0 to look for the UMI


def scan_molecule_tags(records: Records, wanted: MoleculeTags) -> Array:
    """Return a line for each record. What was not asked for is the same in all, and a weight is then 1."""
    values = np.empty((records.total, 3), np.int64)
    _scan(records, wanted, values)
    return values


@inner_kernel
def _text_value(data: Array, start: int, end: int, column: int) -> int:
    # STARsolo writes a dash for a barcode that it rejects.
    if start == end or (start + 1 == end and load_u8(data, start) == _DASH):
        return ABSENT
    return hash_text(data, start, end, column, 0)[0] & OF_PRIMARY - 1 | 1


@inner_kernel
def _barcode_start(data: Array, name: int, end: int) -> int:
    """Return the start of the bases that lie between a separator and `end`, or `end` if there are none."""
    start = end
    while start > name and _IS_IN_BARCODE[load_u8(data, start - 1)]:
        start -= 1
    return start if start > name and load_u8(data, start - 1) in _SEPARATORS else end


@inner_kernel
def _field_start(data: Array, name: int, end: int) -> int:
    while end > name and load_u8(data, end - 1) not in _BETWEEN_FIELDS:
        end -= 1
    return end


@inner_kernel
def _before_comment(data: Array, name: int, end: int) -> int:
    """Return where the name ends without a FASTQ comment such as _1:N:0:ACGTAC, which Bismark leaves on it."""
    control = _field_start(data, name, _field_start(data, name, end) - 1)
    if control - 5 <= name or load_u8(data, control - 5) != _UNDERSCORE or load_u8(data, control - 3) != _COLON:
        return end
    return control - 5 if load_u8(data, control - 2) in _FILTER_FLAGS else end


@inner_kernel
def _with_first_half(data: Array, name: int, start: int) -> int:
    """fastp writes the UMIs of two mates as :AAC_ACG or :UMI_AAC_ACG. UMI-tools' cell follows an underscore."""
    first = _barcode_start(data, name, start - 1)
    if load_u8(data, start - 1) != _UNDERSCORE or first == start - 1:
        return start
    has_prefix = first - len(_FASTP_PREFIX) > name
    for i in range(len(_FASTP_PREFIX)):
        has_prefix = has_prefix and load_u8(data, first - len(_FASTP_PREFIX) + i) == _FASTP_PREFIX[i]
    return first if has_prefix or load_u8(data, first - 1) == _COLON else start


@inner_kernel
def _name_value(data: Array, record: int, wanted: MoleculeTags, column: int) -> int:
    name = record + layout.NAME
    end = name + load_u8(data, record + layout.NAME_LENGTH) - 1
    if end - name > wanted.trim_id:
        end -= wanted.trim_id
    if end - name > 2 and load_u8(data, end - 2) in _BEFORE_MATE_NUMBER and load_u8(data, end - 1) in _MATE_NUMBERS:
        end -= 2
    if wanted.umi_field:
        start = _field_start(data, name, end)
        for _ in range(wanted.umi_field - (column == UMI)):  # the cell stands before the UMI
            end = max(start - 1, name)
            start = _field_start(data, name, end)
        return _text_value(data, start, end, column)
    end = _before_comment(data, name, end)
    start = _barcode_start(data, name, end)
    if column == UMI and wanted.cell != IN_NAME and start < end:
        start = _with_first_half(data, name, start)
    if column == CELL and wanted.umi == IN_NAME and start < end:  # UMI-tools writes NAME_CELL_UMI
        end = start - 1
        start = _barcode_start(data, name, end)
    return _text_value(data, start, end, column)


@inner_kernel
def _barcode_value(data: Array, record: int, end: int, wanted: MoleculeTags, column: int) -> int:
    code = wanted.cell if column == CELL else wanted.umi
    if code == NOT_ASKED:
        return 1
    if code == IN_NAME:
        return _name_value(data, record, wanted, column)
    tag = find_tag(data, tags_offset(data, record), end, code)
    if tag >= 0 and load_u8(data, tag + TYPE) == TEXT:
        return _text_value(data, tag + VALUE, tag_end(data, tag, end) - 1, column)
    number = integer_value(data, tag, _NO_INTEGER)
    return ABSENT if number == _NO_INTEGER else mix(column, number) & OF_PRIMARY - 1 | 1


@inner_kernel
def _weight_value(data: Array, record: int, end: int, code: int) -> int:
    if code == NOT_ASKED:
        return 2
    tag = find_tag(data, tags_offset(data, record), end, code)
    if tag < 0:
        return ABSENT
    weight = integer_value(data, tag, 0)
    return 2 * min(weight, MAX_TOTAL_WEIGHT + 1) if weight > 0 else UNUSABLE


@kernel
def _scan(records: Records, wanted: MoleculeTags, values: Array) -> None:
    data = records.data
    for i in range(len(values)):
        record = records.offsets[i]
        end = records.offsets[i + 1]
        for column in range(WEIGHT):
            values[i, column] = _barcode_value(data, record, end, wanted, column)
        values[i, WEIGHT] = _weight_value(data, record, end, wanted.weight)
        if not load_u16(data, record + layout.FLAG) & (layout.SECONDARY | layout.SUPPLEMENTARY):
            for column in range(WEIGHT + 1):
                if values[i, column] > UNUSABLE:
                    values[i, column] |= OF_PRIMARY
