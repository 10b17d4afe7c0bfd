"""The columns of a large text file, many lines at a time. Only lines of an unusual form pass through Python."""

import dataclasses
import re
import unicodedata
from collections.abc import Callable, Iterator
from urllib.parse import unquote

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from mmr_conversion.compiled.arrays import Array
from mmr_dask.features.parsing.gff_lines import gff_fields
from mmr_dask.features.parsing.layouts import ONE_CELL, Format, Layout, Texts, is_heading
from mmr_dask.formats.fields import BadLine, parse_position, parse_strand, split_fields
from mmr_dask.formats.text import line_error, shown, warn

_BATCH = 1 << 21  # characters
_SAFE_DIGITS = 14  # no number of this length is above MAX_POSITION


@dataclasses.dataclass(frozen=True)
class Rows:
    """Some lines of a file. Row i is line numbers[i], and its fields start at fields[firsts[i]]."""

    path: str
    layout: Layout
    numbers: Array
    fields: pa.StringArray
    firsts: Array

    def where(self, is_kept: Array) -> "Rows":
        """Return some of the rows."""
        return dataclasses.replace(self, numbers=self.numbers[is_kept], firsts=self.firsts[is_kept])

    def raw(self, column: str) -> pa.StringArray:
        """Return a column as the file has it, or empty texts if the file has no such column."""
        if column not in self.layout.columns:
            return pa.repeat("", len(self.firsts))
        return self.fields.take(self.firsts + self.layout.columns[column])

    def text(self, column: str) -> pa.StringArray:
        """Return a column without the white space around its values."""
        return tidy(self.raw(column))

    def contigs(self) -> pa.StringArray:
        """Return the names of the contigs."""
        names = self.text("contig")
        self.refuse(lengths_of(names) == 0, lambda _: "the contig is missing")
        if self.layout.format is Format.GFF:
            return rewritten(names, flags(pc.match_substring(names, "%")), unquote)
        return names

    def ranges(self) -> tuple[Array, Array]:
        """Return the starts and the ends, 0-based and half-open."""
        origin = self.layout.origin
        starts = self.raw("start").cast(pa.int64()).to_numpy() - origin
        ends = self.raw("end").cast(pa.int64()).to_numpy()
        if self.layout.format is Format.GFF and (starts < 0).any():
            # EDTA puts the target site of an element at a contig's start before it. Elsewhere, 0 is a slip.
            is_early = (starts < 0) & (ends > 0) & ((starts < -1) | flags(pc.equal(self.text("source"), "EDTA")))
            if is_early.any():
                cause = f"lines that start before their contig, and are clipped: {is_early.sum():,}"
                warn(self.path, f"{cause} (the first is line {self.numbers[is_early.argmax()]:,})")
            starts = np.where(is_early, 0, starts)
        rule = "the smaller comes first" if origin else "the end is above the start"
        self.refuse(
            (starts < 0) | (starts >= ends),
            lambda row: (
                f"the range is {starts[row] + origin} to {ends[row]}; positions count from {origin}, and {rule}"
            ),
        )
        return starts, ends

    def strands(self) -> Array:
        """Return the strands: 0 if unknown, 1 for plus and 2 for minus."""
        coded = self.raw("strand").dictionary_encode()
        codes = coded.indices.to_numpy()
        strands = np.zeros(len(coded.dictionary), np.int8)
        for code, text in enumerate(coded.dictionary.to_pylist()):
            try:
                # RepeatMasker's C stands for complement, and R writes a star for no strand.
                strands[code] = parse_strand({"C": "-", "c": "-", "*": ".", "": "."}.get(text.strip(), text))
            except BadLine as error:
                raise line_error(self.path, self.numbers[np.argmax(codes == code)], str(error)) from None
        return strands[codes]

    def refuse(self, is_bad: Array, cause: Callable[[int], str]) -> None:
        """Raise an error at the first bad row, if there is one."""
        if is_bad.any():
            row = int(is_bad.argmax())
            raise line_error(self.path, self.numbers[row], cause(row))


def read_rows(path: str, layout: Layout, texts: Texts) -> Iterator[Rows]:
    """Yield the rows of a file in batches, without comments, headings and the sequences of GFF3."""
    in_fasta = False
    for first, text in _batches(texts):
        lines = pc.split_pattern(pa.array([text]), "\n").flatten()
        if pc.starts_with(lines, '"').true_count:
            lines = pc.replace_substring_regex(lines, ONE_CELL, r"\1")
        is_row = (lengths_of(lines) > 0) & ~flags(pc.starts_with(lines, "#"))
        if layout.format is Format.GFF:
            # Reading goes on after the sequences, since another file may have been appended.
            is_late = np.logical_or.accumulate(flags(pc.starts_with(lines, ">"))) | in_fasta
            in_fasta = bool(is_late[-1])
            if in_fasta:
                is_row &= ~is_late | flags(pc.match_substring(lines, "\t"))
        if is_row.any():
            rows = _split(path, layout, first + np.flatnonzero(is_row), lines if is_row.all() else lines.filter(is_row))
            if len(rows.numbers):
                yield rows


def flags(booleans: pa.BooleanArray) -> Array:
    """Return Arrow's booleans as NumPy's."""
    return booleans.to_numpy(zero_copy_only=False)


def lengths_of(texts: pa.StringArray) -> Array:
    """Return the number of bytes in each text."""
    return pc.binary_length(texts).to_numpy()


def tidy(texts: pa.StringArray) -> pa.StringArray:
    """Return texts without the white space around them, and with one spelling for each accent."""
    is_wide = ~flags(pc.string_is_ascii(texts))
    return rewritten(pc.ascii_trim_whitespace(texts), is_wide, lambda text: unicodedata.normalize("NFC", text).strip())


def rewritten(texts: pa.StringArray, is_chosen: Array, rewrite: Callable[[str], str]) -> pa.StringArray:
    """Return the texts, with the few that are chosen passed through `rewrite`."""
    if not is_chosen.any():
        return texts
    coded = texts.filter(is_chosen).dictionary_encode()
    new = pa.array(map(rewrite, coded.dictionary.to_pylist()), pa.string())
    return pc.replace_with_mask(texts, pa.array(is_chosen), new.take(coded.indices))


def _batches(texts: Texts) -> Texts:
    held: list[tuple[int, str]] = []
    size = 0
    for numbered in texts:
        held.append(numbered)
        size += len(numbered[1])
        if size >= _BATCH:
            yield held[0][0], "\n".join(text for _, text in held)
            held = []
            size = 0
    if held:
        yield held[0][0], "\n".join(text for _, text in held)


def _split(path: str, layout: Layout, numbers: Array, lines: pa.StringArray) -> Rows:
    if layout.is_spaced:
        split = pc.ascii_split_whitespace(pc.ascii_trim_whitespace(lines))
    else:
        split = pc.split_pattern(pc.ascii_rtrim_whitespace(lines), "\t")
    offsets = split.offsets.to_numpy().astype(np.int64)
    rows = Rows(path, layout, numbers, split.values, offsets[:-1].copy())
    is_kept = np.ones(len(lines), bool)
    unusual = np.flatnonzero(~_are_usual(rows, np.diff(offsets)))
    mended: list[str] = []
    for row, line in zip(unusual.tolist(), lines.take(unusual).to_pylist()):
        if is_heading(line):
            is_kept[row] = False
            continue
        rows.firsts[row] = len(rows.fields) + len(mended)
        try:
            mended += _unusual_fields(layout, line)
        except BadLine as error:
            raise line_error(path, numbers[row], str(error)) from None
    if mended:
        rows = dataclasses.replace(rows, fields=pa.concat_arrays([rows.fields, pa.array(mended)]))
    return rows.where(is_kept)


def _are_usual(rows: Rows, widths: Array) -> Array:
    """Return which rows have the right number of fields, plain positions and no field in a spreadsheet's quotes."""
    is_usual = (widths >= rows.layout.widths.start) & (widths < rows.layout.widths.stop)
    whole = rows.where(is_usual)
    is_plain = np.ones(len(whole.numbers), bool)
    for column in ("start", "end"):
        positions = whole.raw(column)
        is_plain &= flags(pc.ascii_is_decimal(positions)) & (lengths_of(positions) <= _SAFE_DIGITS)
    is_quoted = flags(pc.starts_with(rows.fields, '"'))
    for number in rows.layout.columns.values():
        is_plain &= ~is_quoted[whole.firsts + number]
    is_usual[is_usual] = is_plain
    return is_usual


def _unusual_fields(layout: Layout, line: str) -> list[str]:
    fields = gff_fields(line) if layout.format is Format.GFF else _table_fields(layout, line)
    for column in ("start", "end"):
        number = layout.columns[column]
        if not (layout.format is Format.GFF and re.fullmatch(r"-[0-9]{1,9}", fields[number])):
            fields[number] = str(parse_position(fields[number], f"the {column}"))
    return fields


def _table_fields(layout: Layout, line: str) -> list[str]:
    for width in layout.widths:
        fields = split_fields(line, width)
        if len(fields) == width:
            return fields
    widths = layout.widths
    expected = str(widths[0]) if len(widths) == 1 else f"{widths[0]} to {widths[-1]}"
    raise BadLine(
        f"expected {expected} columns, as in the rest of this file ({layout.format.value}), but found {shown(line)}; "
        "start the line with # if it is a comment"
    )
