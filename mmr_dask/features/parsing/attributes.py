"""The ninth column of GTF and GFF, for many lines at once."""

from collections.abc import Mapping, Sequence
from urllib.parse import unquote

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from mmr_conversion.compiled.arrays import Array
from mmr_conversion.compiled.jit import inner_kernel, kernel
from mmr_dask.features.parsing.columns import Rows, flags, rewritten, tidy
from mmr_dask.formats.text import shown

_PLAIN_SIGNS = str.maketrans("\xa0“”", ' ""')
_SPACE, _QUOTE, _PERCENT, _SEMICOLON, _EQUALS, _CAPITAL_A, _CAPITAL_Z = b' "%;=AZ'
_TO_LOWER = 32
_VALUE = np.dtype([("start", "i4"), ("end", "i4"), ("is_escaped", "?")])


def read_attributes(rows: Rows, wanted: Mapping[str, Sequence[str]]) -> dict[str, pa.StringArray]:
    """Return for each name in `wanted` the rows' values for the first of its lower-case keys that has one, or "".

    A pair is `key "value"` or `key=value`. RepeatMasker mixes the two in one line.
    """
    column = rows.raw("attributes")
    # Text from a web page or a word processor has other spaces and quotes.
    column = rewritten(column, ~flags(pc.string_is_ascii(column)), lambda text: text.translate(_PLAIN_SIGNS))
    offsets = np.frombuffer(column.buffers()[1], np.int32, len(column) + 1)
    letters = column.buffers()[2]
    keys = [key for choices in wanted.values() for key in choices]
    key_letters = np.array(keys, bytes).view(np.uint8).reshape(len(keys), -1)
    values = np.zeros((len(keys), len(column)), _VALUE)
    is_open = np.zeros(len(column), bool)
    _find_values(np.frombuffer(letters, np.uint8), offsets, key_letters, np.array([*map(len, keys)]), values, is_open)
    rows.refuse(is_open, lambda row: f"a quote is not closed in {shown(column[row].as_py())}; is the file cut short?")
    found = {}
    for name, choices in wanted.items():
        first = keys.index(choices[0])
        found[name] = _first_given(letters, offsets, values[first : first + len(choices)])
    return found


def _first_given(letters: pa.Buffer, offsets: Array, choices: Array) -> pa.StringArray:
    count = len(offsets) - 1
    if not choices["end"].any():
        return pa.repeat("", count)
    # Cut at the values' ends, the same bytes are values and the text between them in turn.
    cuts = np.repeat(offsets[:-1], 2)
    is_escaped = np.zeros(count, bool)
    for values in choices[::-1]:
        is_given = values["end"] > 0
        np.copyto(cuts[0::2], values["start"], where=is_given)
        np.copyto(cuts[1::2], values["end"], where=is_given)
        np.copyto(is_escaped, values["is_escaped"], where=is_given)
    texts = pa.StringArray.from_buffers(len(cuts) - 1, pa.py_buffer(cuts), letters).take(np.arange(0, len(cuts), 2))
    return tidy(rewritten(texts, is_escaped, unquote))


@kernel
def _find_values(text: Array, offsets: Array, keys: Array, key_lengths: Array, values: Array, is_open: Array) -> None:
    """Fill in where each row has the first value of each key, and which rows leave a quote open."""
    for row in range(len(offsets) - 1):
        at = np.int64(offsets[row])
        stop = np.int64(offsets[row + 1])
        while at < stop:
            while at < stop and (text[at] <= _SPACE or text[at] == _SEMICOLON):
                at += 1
            key_start = at
            while at < stop and text[at] > _SPACE and text[at] != _EQUALS and text[at] != _SEMICOLON:
                at += 1
            key = _key_number(text, key_start, at - key_start, keys, key_lengths)
            is_gff3 = False
            while at < stop and (text[at] <= _SPACE or (text[at] == _EQUALS and not is_gff3)):
                is_gff3 |= text[at] == _EQUALS
                at += 1
            closer = _SEMICOLON
            if at < stop and text[at] == _QUOTE:
                closer = _QUOTE
                at += 1
            start = at
            has_percent = False
            while at < stop and text[at] != closer:
                has_percent |= text[at] == _PERCENT
                at += 1
            is_open[row] |= at == stop and closer == _QUOTE
            if key >= 0 and at > start and values[key, row].end == 0:
                values[key, row].start = start
                values[key, row].end = at
                values[key, row].is_escaped = is_gff3 and has_percent
            at += 1


@inner_kernel
def _key_number(text: Array, start: int | np.int64, length: int | np.int64, keys: Array, key_lengths: Array) -> int:
    for key in range(len(keys)):
        if key_lengths[key] == length:
            same = 0
            while same < length:
                letter = text[start + same]
                if letter + _TO_LOWER * (_CAPITAL_A <= letter <= _CAPITAL_Z) != keys[key, same]:
                    break
                same += 1
            if same == length:
                return key
    return -1
