"""Telling from its first lines which format a file of genes or repeats is in, and which column holds what."""

import enum
import itertools
import re
from collections.abc import Iterator
from typing import NamedTuple

from mmr_dask.features.parsing.gff_lines import gff_fields
from mmr_dask.formats.fields import BadLine, is_remark, split_fields
from mmr_dask.formats.text import lines_of, numbered_texts

Texts = Iterator[tuple[int, str]]


class Format(enum.Enum):
    """The values are what messages call the formats."""

    GFF = "GTF or GFF"
    OUT = "RepeatMasker's .out"
    RMSK = "UCSC's rmsk table"
    BED = "BED"
    SAF = "SAF"


class Layout(NamedTuple):
    """The columns of a file."""

    format: Format
    columns: dict[str, int]
    widths: range  # how many columns a line may have
    origin: int  # the number of a contig's first base
    is_spaced: bool = False  # whether runs of white space separate the columns, and not single tabs


_GFF = Layout(
    Format.GFF,
    {"contig": 0, "source": 1, "type": 2, "start": 3, "end": 4, "strand": 6, "attributes": 8},
    range(9, 10),
    1,
)
# The ID is optional, and so is a star after it.
_OUT_COLUMNS = {"contig": 4, "start": 5, "end": 6, "strand": 8, "name": 9, "classification": 10}
_OUT = Layout(Format.OUT, _OUT_COLUMNS, range(14, 17), 1, is_spaced=True)
_RMSK_COLUMNS = {"contig": 4, "start": 5, "end": 6, "strand": 8, "name": 9, "class": 10, "family": 11}
_RMSK_NAMES = dict(
    zip(("genoname", "genostart", "genoend", "strand", "repname", "repclass", "repfamily"), _RMSK_COLUMNS)
)
_BED_COLUMNS = {"contig": 0, "start": 1, "end": 2, "name": 3, "strand": 5}
_SAF_COLUMNS = {"name": 0, "contig": 1, "start": 2, "end": 3, "strand": 4}
_BED_BLOCKS = {"block count": 9, "block sizes": 10, "block starts": 11}

_HEADING = re.compile(
    r"\W*(SW\W+perc|bit\W+perc|score\W+div|There\W+were\W+no\W+repetitive)"
    r"|.*\bgenoStart\b"
    r"|\W*gene_?id\W+chr\W+start\W+end\b"
    r"|\W*(chr|chrom|chromosome|contig|seqid|seqnames?)\W+((chrom.?)?start|source)\b",
    re.IGNORECASE,
)
# Loose, so that a damaged position is reported as that, and not as an unknown format.
_NUMERIC = re.compile(r"[-+]?\d[\d.,'’\s]*([eE]\+?\d+)?")
_SIGNS = {"+", "-", "−", "C"}
# A spreadsheet takes a line with spaces between its columns for one cell, and may save that in quotes.
ONE_CELL = r'^"([^"]*)"$'


def recognise(path: str) -> tuple[Layout | None, Texts]:
    """Return the layout of a file's first row, or None if it has no known one, and all of the file's text."""
    texts = numbered_texts(path)
    seen = []
    is_saf = re.search(r"\.saf(\.gz)?$", path, re.IGNORECASE) is not None
    for text in texts:
        seen.append(text)
        for _, line in lines_of([text]):
            line = re.sub(ONE_CELL, r"\1", line)
            layout = _named_rmsk_layout(line)
            if layout or not is_heading(line):
                return layout or _layout_of(line, is_saf), itertools.chain(seen, texts)
            is_saf |= re.match(r"\W*gene_?id\W+chr\b", line, re.IGNORECASE) is not None
    return None, iter(seen)


def is_heading(line: str) -> bool:
    """Return whether a line is a remark or names the columns. Files that were joined have these anywhere."""
    return is_remark(line) or _HEADING.match(line) is not None


def _named_rmsk_layout(line: str) -> Layout | None:
    """UCSC's Table Browser writes any choice of the columns, below their names."""
    names = [name.strip('#" ').lower().rpartition(".")[2] for name in re.split(r"\s*[,;|]\s*|\s+", line.strip("# \t"))]
    if not {"genoname", "genostart", "genoend"} <= set(names):
        return None
    while not names[-1]:
        names.pop()
    columns = {_RMSK_NAMES[name]: column for column, name in enumerate(names) if name in _RMSK_NAMES}
    return Layout(Format.RMSK, columns, range(len(names), len(names) + 1), 0)


def _layout_of(line: str, is_saf: bool) -> Layout | None:
    try:
        tabbed = split_fields(line, line.rstrip().count("\t") + 1) if "\t" in line.strip() else []
        attempts = [tabbed, line.split(), split_fields(line, 0)]
        for fields in attempts:
            if layout := _repeat_table_layout(fields):
                return layout
        for fields in attempts:
            is_spaced = not tabbed and fields == line.split()
            if _is_saf(fields, is_saf):
                return Layout(Format.SAF, _SAF_COLUMNS, range(len(fields), len(fields) + 1), 1, is_spaced)
            if _is_bed(fields):
                return _bed_layout(fields)._replace(is_spaced=is_spaced)
        gff_fields(line)
    except BadLine:
        return None
    return _GFF


def _repeat_table_layout(fields: list[str]) -> Layout | None:
    for shift in (0, 1):  # for UCSC's column bin, or for row numbers
        rest = fields[shift:]
        if len(rest) < 10 or rest[8] not in _SIGNS or not _count_numbers(rest[5:7]):
            continue
        # Where UCSC has the family, RepeatMasker has a position in the consensus.
        if rest[7].startswith("(") and all(_NUMERIC.fullmatch(each.strip("()")) for each in rest[11:12]):
            columns = {name: column + shift for name, column in _OUT_COLUMNS.items()}
            return _OUT._replace(columns=columns, widths=range(_OUT.widths.start + shift, _OUT.widths.stop + shift))
        if _count_numbers(rest[:4]) >= 3:
            columns = {name: column + shift for name, column in _RMSK_COLUMNS.items()}
            return Layout(Format.RMSK, columns, range(15 + shift, 17 + shift), 0)
    return None


def _is_saf(fields: list[str], is_called_so: bool) -> bool:
    """With numbers for ids and contigs, only a strand where BED has its score tells the two apart."""
    if len(fields) < 5 or _count_numbers(fields[2:4]) < 2 or fields[4] not in {*_SIGNS, ".", "*"}:
        return False
    if is_called_so or not _count_numbers(fields[1:2]):
        return True
    return fields[4] in _SIGNS and (len(fields[2]), fields[2]) <= (len(fields[3]), fields[3])


def _is_bed(fields: list[str]) -> bool:
    has_strand = len(fields) > 5 and fields[5] in _SIGNS
    return _count_numbers(fields[1:3]) + has_strand >= 2


def _bed_layout(fields: list[str]) -> Layout:
    columns = {name: column for name, column in _BED_COLUMNS.items() if column < len(fields)}
    if len(fields) == 6 and re.fullmatch(r".+:\d+-\d+", fields[5]):  # SEACR's peaks have signals and a summit
        del columns["name"], columns["strand"]
    # Other programs put columns of their own after the sixth.
    if len(fields) >= 12 and _count_numbers(fields[9:12]) == 3:
        columns |= _BED_BLOCKS
    return Layout(Format.BED, columns, range(len(fields), len(fields) + 1), 0)


def _count_numbers(fields: list[str]) -> int:
    return sum(_NUMERIC.fullmatch(field) is not None for field in fields)
