"""The one writer of tab-separated tables, which may have millions of rows."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import Any, TypeAlias

import pyarrow as pa
import pyarrow.compute as pc

from mmr_conversion.bam.header import encode_text
from mmr_conversion.compiled.arrays import Array

Column: TypeAlias = Array | pa.Array | list  # numbers, names, or Python's values, of which None is empty

# What a spreadsheet would evaluate. A lone sign is a strand, and no formula. A name that looks marked already is marked
# again, so that different names stay different.
FORMULA = r"^'*(?:[=@\t\r]|[+-][\s\S]|[ \n]+[=@+-])"
FORMULA_STARTS = "'=@\t\r+- \n"  # all that a match can start with
TEXT_MARK = "'"
_QUOTED = '\t"\r\n'
_ROWS_AT_ONCE = 1 << 16


def names_of(names: Iterable[str]) -> pa.Array:
    """Return a column of names. It holds bytes, since a contig's name need not be UTF-8."""
    return pa.array(map(encode_text, names), pa.binary())


def escaped(names: pa.Array) -> pa.Array:
    """Return names as fields: never a formula, and in quotes if they hold a tab, quote or line break."""
    if pa.types.is_dictionary(names.type) and len(names.dictionary) < len(names):
        return escaped(names.dictionary).take(names.indices).fill_null(b"")
    names = names.cast(pa.binary()).fill_null(b"")
    if _are_plain(names):
        return names
    names = _with_start_replaced(names, 0, TEXT_MARK, pc.match_substring_regex(names, FORMULA))
    quoted = pc.binary_join_element_wise(b'"', pc.replace_substring(names, '"', '""'), b'"', b"")
    return pc.if_else(pc.match_substring_regex(names, f"[{_QUOTED}]"), quoted, names)


def unmarked(names: pa.Array) -> pa.Array:
    """Return names that were read from a table without the apostrophes that `escaped` gave them."""
    is_marked = pc.and_(pc.starts_with(names, TEXT_MARK), pc.match_substring_regex(names, FORMULA))
    return _with_start_replaced(names, len(TEXT_MARK), "", is_marked)


def columns_of(heading: Sequence[str], rows: Sequence[Sequence[object]]) -> dict[str, Column]:
    """Return rows of Python's values as columns."""
    return {name: [row[number] for row in rows] for number, name in enumerate(heading)}


def tsv_lines(parts: Iterable[Mapping[Any, Column]], decimals: int = 3, heading: Sequence[str] = ()) -> Iterator[str]:
    """Yield the heading, then the text of each part of a table. Numbers are rounded, and NaN is NA."""
    for number, columns in enumerate(parts):
        if number == 0:
            yield _text(escaped(names_of(heading or columns)), b"\t")
        for first in range(0, len(next(iter(columns.values()))), _ROWS_AT_ONCE):
            fields = [_fields(column[first : first + _ROWS_AT_ONCE], decimals) for column in columns.values()]
            yield _text(pc.binary_join_element_wise(*fields, b"\t"), b"\n")


def _are_plain(names: pa.Array) -> bool:
    """Return True only if no name needs escaping. Few ever do, and this is several times as fast as the patterns."""
    starts = pc.unique(pc.binary_slice(names, 0, 1)).to_pylist()
    if not set(b"".join(starts)).isdisjoint(FORMULA_STARTS.encode()):
        return False
    text = _joined(names, b"")
    return not any(byte in text for byte in _QUOTED.encode())


def _with_start_replaced(names: pa.Array, length: int, start: str, where: pa.Array) -> pa.Array:
    if not where.true_count:
        return names
    return pc.if_else(where, pc.binary_replace_slice(names, 0, length, start), names)


def _fields(column: Column, decimals: int) -> pa.Array:
    if isinstance(column, pa.Array):
        return escaped(column)
    if isinstance(column, list):
        texts = names_of("" if value is None else str(value) for value in column)
        return pc.if_else([isinstance(value, str) for value in column], escaped(texts), texts)
    numbers = pa.array(column.round(decimals), from_pandas=True)
    return numbers.cast(pa.string()).fill_null("NA").cast(pa.binary())


def _text(parts: pa.Array, separator: bytes) -> str:
    return _joined(parts, separator).decode("utf-8", "surrogateescape") + "\n"


def _joined(parts: pa.Array, separator: bytes) -> bytes:
    return pc.binary_join(pa.ListArray.from_arrays([0, len(parts)], parts), separator)[0].as_py()
