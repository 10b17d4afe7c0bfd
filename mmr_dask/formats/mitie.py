"""The segment file and the loss file of the MiTie objective."""

import re
from collections.abc import Callable, Iterator
from typing import NamedTuple, TypeVar

import numpy as np

from mmr_conversion.bam.header import Header
from mmr_conversion.compiled.arrays import Array
from mmr_dask.formats.contigs import ABSENT, match_contigs
from mmr_dask.formats.fields import BadLine, is_empty_row, parse_number, parse_position, parse_strand, split_fields
from mmr_dask.formats.text import file_error, line_error, numbered_lines, shown, warn

Row = TypeVar("Row")

_SEGMENT_COLUMNS = ("s or i", "contig", "strand", "start", "end", "expectation")
_LOSS_COLUMNS = ("count", "left quadratic term", "left linear term", "right quadratic term", "right linear term")
_COMMENT = re.compile(r'^\s*"?#|\s#')  # within a word, # may be part of a contig's name
_NUMERIC = re.compile(r"[^a-z]*[0-9].*|[+-]?(nan?|inf|infinity)|", re.IGNORECASE)


class Segments(NamedTuple):
    """Half-open ranges along the joined contigs: an exonic segment's bases, or an intron's own."""

    is_intron: Array
    strands: Array
    starts: Array
    ends: Array
    expectations: Array


class _SegmentRow(NamedTuple):
    contig: str
    is_intron: bool
    strand: int
    start: int  # 0-based and half-open, on the contig
    end: int
    expectation: float


def read_segments(path: str, header: Header) -> Segments:
    """Return the segments of a segment file in genome positions, in the file's order."""
    rows = [row for _, row in _read_rows(path, _SEGMENT_COLUMNS, _parse_segment)]
    names, *columns = zip(*rows)
    found = Segments(*map(np.array, columns, (bool, np.int8, np.int64, np.int64, np.float64)))
    contigs = match_contigs(path, names, header, "segments")
    lengths = np.array(header.lengths)[contigs]
    offsets = header.contig_starts[contigs]
    present = contigs != ABSENT
    # A read spliced over an intron needs a base beyond it.
    beyond = present & (found.ends + found.is_intron > lengths)
    kept = present & ~(beyond & (found.is_intron | (found.starts >= lengths)))
    if not kept.any():
        raise file_error(path, "every segment lies past the end of its contig; is it for another assembly?")
    if beyond.any():
        warn(
            path,
            f"segments that run past the end of their contig, and are clipped or left out: {beyond.sum():,} "
            f"(the first on {shown(names[beyond.argmax()])}); is the file for another assembly?",
        )
    found = found._replace(starts=offsets + found.starts, ends=offsets + np.minimum(found.ends, lengths))
    return Segments(*(column[kept] for column in found))


def read_loss(path: str) -> Array:
    """Return the rows of a loss file, each a count and its four terms, sorted by count."""
    rows: dict[float, tuple[int, list[float]]] = {}
    for number, row in _read_rows(path, _LOSS_COLUMNS, _parse_loss):
        if row[0] in rows:
            raise line_error(path, number, f"the count {row[0]:g} is also on line {rows[row[0]][0]}; keep one of them")
        rows[row[0]] = number, row
    return np.array(sorted(row for _, row in rows.values()), np.float64)


def _read_rows(path: str, columns: tuple[str, ...], parse: Callable[[list[str]], Row]) -> Iterator[tuple[int, Row]]:
    has_rows = False
    for number, line in numbered_lines(path):
        if "#" in line:
            line = _COMMENT.split(line, 1)[0]
        if is_empty_row(line):
            continue
        try:
            fields = split_fields(line, len(columns))
            if not has_rows and not any(map(_NUMERIC.fullmatch, fields)):
                continue  # a title, or the columns' names
            if len(fields) != len(columns):
                raise BadLine(
                    f"expected {len(columns)} tab-separated columns ({', '.join(columns)}) but found {len(fields)} "
                    f"in {shown(line)}; start the line with # if it is a comment"
                )
            yield number, parse([*fields[:-1], fields[-1].partition("#")[0]])
        except BadLine as error:
            raise line_error(path, number, str(error)) from None
        has_rows = True
    if not has_rows:
        raise file_error(path, f"no rows; expected the columns {', '.join(columns)}")


def _parse_segment(fields: list[str]) -> _SegmentRow:
    kind = fields[0].lower()
    contig = fields[1]
    if kind not in ("s", "i"):
        raise BadLine(f"the first column is {shown(fields[0])}; write s for an exonic segment or i for an intron")
    if not contig:
        raise BadLine("the contig is missing")
    strand = parse_strand(fields[2])
    expectation = parse_number(fields[5], "the expectation")
    first = parse_position(fields[3], "the start")
    last = parse_position(fields[4], "the end")
    if last < first:
        raise BadLine(f"the end {last} lies before the start {first}; write the smaller first, on either strand")
    if expectation < 0:
        raise BadLine(f"the expectation is {shown(fields[5])}; it must not be negative")
    if kind == "s":
        return _SegmentRow(contig, False, strand, first, last + 1, expectation)
    if last - first < 2:
        raise BadLine(f"no base lies between {first} and {last}; give the exon bases on either side of the intron")
    return _SegmentRow(contig, True, strand, first + 1, last, expectation)


def _parse_loss(fields: list[str]) -> list[float]:
    row = [parse_number(field, f"the {name}") for field, name in zip(fields, _LOSS_COLUMNS)]
    if row[0] < 0:
        raise BadLine(f"the count is {shown(fields[0])}; it must not be negative")
    return row
