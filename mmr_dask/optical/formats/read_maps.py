"""Reading maps from BNX, CMAP and Maligner's format."""

import csv
import itertools
import re
from collections.abc import Iterator

import numpy as np

from mmr_conversion.bam.header import MAX_CONTIG
from mmr_dask.formats.fields import BadLine, is_empty_row, parse_number, parse_position
from mmr_dask.formats.text import file_error, line_error, numbered_lines, shown
from mmr_dask.optical.maps import Map
from mmr_dask.optical.options import MAX_LABELS, MAX_WHOLE_LABELS
from mmr_dask.wording import counted

_CMAP_COLUMNS = ("CMapId", "ContigLength", "NumSites", "SiteID", "LabelChannel", "Position")
_TITLE = re.compile(r"#\s*Name of map (\S+):\s+(\S+)")
_ONE_CHANNEL = "only one label channel is supported; keep one, as channel 1"
_ROUNDING = 1.0  # bases by which two figures for one length may differ


class Table:
    """A text file's leading comments, then its rows. Within `with`, a BadLine gets the file and the current line."""

    def __init__(self, path: str) -> None:
        self.path = path
        self.number = 0
        self.comments: list[str] = []
        self._lines = numbered_lines(path)
        for number, line in self._lines:
            if _is_row(line):
                self._lines = itertools.chain([(number, line)], self._lines)
                break
            self.comments.append(line.strip().lstrip('"'))

    def __enter__(self) -> "Table":
        return self

    def __exit__(self, kind: object, error: BaseException | None, trace: object) -> None:
        if isinstance(error, BadLine | csv.Error):
            raise line_error(self.path, self.number, str(error)) from None

    def __iter__(self) -> Iterator[list[str]]:
        for number, line in self._lines:
            if _is_row(line):
                self.number = number
                yield _split(line)

    def heading(self, mark: str) -> list[str]:
        """Return the names of the columns in the comment that starts with `mark`, in lower case."""
        lines = (line[len(mark) :] for line in self.comments if line.lower().startswith(mark))
        return re.findall(r"\w+", next(lines, "").lower())

    def columns(self, names: tuple[str, ...]) -> list[int]:
        """Return the index of each of these columns, all of which the #h line must name."""
        heading = self.heading("#h")
        for name in names:
            if name.lower() not in heading:
                raise file_error(self.path, f"no #h line names the column {name}")
        return [heading.index(name.lower()) for name in names]


def _is_row(line: str) -> bool:
    return not line.lstrip(' \t"').startswith("#") and not is_empty_row(line)


def _separator(line: str) -> str | None:
    """Return what divides the fields of a line, or None for white space."""
    for separator in "\t;":
        if separator in line:
            return separator
    return "," if re.match(r"\s*[^\s,]+,", line) else None


def _split(line: str) -> list[str]:
    separator = _separator(line)
    fields = next(csv.reader([line], delimiter=separator)) if separator and '"' in line else line.split(separator)
    while fields and not fields[-1].strip():
        fields.pop()
    return [field.strip() for field in fields]


def pick(fields: list[str], columns: list[int]) -> list[str]:
    """Return the fields at these indices, or raise BadLine if the row is too short."""
    if len(fields) <= max(columns):
        raise BadLine(f"expected at least {max(columns) + 1} columns, found {len(fields)}")
    return [fields[column] for column in columns]


def read_maps(path: str, most_labels: int = MAX_CONTIG, advice: str = "") -> Iterator[Map]:
    """Yield the maps of a BNX, CMAP or Maligner file. One with too many labels is refused with the `advice`.

    The format is known by the header, or failing that by the file's name.
    """
    seen = set()
    with Table(path) as table:
        header = "\n".join(table.comments).lower()
        name = path.lower().removesuffix(".gz")
        if re.search(r"^#\s*xmap file|^#h\W+xmapentryid", header, re.MULTILINE):
            raise file_error(path, "an XMAP holds alignments, not maps")
        is_cmap = re.search(r"^#\s*cmap file|^#h\b", header, re.MULTILINE)
        is_bnx = re.search(r"^#\s*bnx file|^#0h", header, re.MULTILINE) or (not is_cmap and name.endswith(".bnx"))
        if is_bnx:
            maps = _bnx(table)
        elif is_cmap or name.endswith(".cmap"):
            maps = _cmap(table)
        else:
            maps = _maligner(table)
        for each in maps:
            if not each.id:
                raise BadLine("the map has no ID")
            if each.id in seen:
                raise BadLine(f"a second map has the ID {shown(each.id)}")
            if not 1 <= each.length <= MAX_CONTIG:
                raise BadLine(f"map {shown(each.id)} has {_bases(each.length)}; it may have from 1 to {MAX_CONTIG:,}")
            if len(each.positions) > most_labels:
                labels = f"{len(each.positions):,} labels"
                raise BadLine(f"map {shown(each.id)} has {labels}; the limit is {most_labels:,}{advice}")
            seen.add(each.id)
            yield each
    if not seen:
        raise file_error(path, "the file has no maps")


def read_queries(path: str, method: str) -> Iterator[Map]:
    """Yield the maps of a file, checking that this method of alignment takes as many labels as each has."""
    if method == "omblast":
        return read_maps(path, MAX_LABELS)
    return read_maps(path, MAX_WHOLE_LABELS, f" with --method {method}, so use --method omblast")


def _bases(length: float) -> str:
    """Return a length in words, to the nearest base. It may be infinite."""
    number = f"{length:,.0f}"
    return "1 base" if number == "1" else f"{number} bases"


def _add_position(positions: list[float], text: str, length: float) -> None:
    position = parse_number(text, "a label's position")
    if not 0 <= position <= length + _ROUNDING:
        raise BadLine(f"the label at {shown(text)} lies outside the map, which has {_bases(length)}")
    if positions and min(position, length) < positions[-1]:
        raise BadLine(f"the label at {shown(text)} lies before the previous one; positions must ascend")
    positions.append(min(position, length))


def _bnx(table: Table) -> Iterator[Map]:
    heading = table.heading("#0h")
    count_column = heading.index("numberoflabels") if "numberoflabels" in heading else None
    id = None
    previous = None
    length = 0.0
    count = None
    has_ends = count_column is not None  # OMTools writes neither the count nor the length after the labels
    for fields in table:
        if fields[0] == "0" and id is None:
            id, size = pick(fields, [1, 2])
            length = parse_number(size, "the length")
            if count_column is not None:
                count = parse_position(pick(fields, [count_column])[0], "the number of labels")
        elif fields[0] == "1" and id is not None:
            positions: list[float] = []
            for text in fields[1:]:
                _add_position(positions, text, length)
            if positions and positions[-1] >= length - _ROUNDING:
                positions.pop()
                has_ends = has_ends or previous is None
            elif has_ends:
                raise BadLine(f"the labels must end with the molecule's length, {length:,.0f}; is the line cut short?")
            if count is not None and count != len(positions):
                expected = counted(count, "label")
                raise BadLine(f"molecule {shown(id)} should have {expected}, and has {len(positions):,}")
            yield Map(id, length, np.array(positions))
            previous = id
            id = None
        elif fields[0] == "2":
            if len(fields) > 2:
                raise BadLine(_ONE_CHANNEL)
        elif not fields[0].upper().startswith("Q"):
            wanted = "0, for a molecule" if id is None else f"1, for the labels of molecule {shown(id)}"
            raise BadLine(f"the line starts with {shown(fields[0])}; expected {wanted}")
    if id is not None:
        raise BadLine(f"the file ends before the labels of molecule {shown(id)}")


def _cmap(table: Table) -> Iterator[Map]:
    columns = table.columns(_CMAP_COLUMNS) if table.heading("#h") else list(range(len(_CMAP_COLUMNS)))
    titles = {found[1]: found[2] for found in map(_TITLE.match, table.comments) if found}
    rows = (pick(fields, columns) for fields in table)
    for first in rows:
        id = first[0]
        length = parse_number(first[1], "the length")
        count = parse_position(first[2], "the number of sites")
        positions: list[float] = []
        for row in itertools.chain([first], rows):
            if row[0] != id:
                raise BadLine(f"map {shown(id)} has not ended: its last row must have the channel 0")
            channel = parse_position(row[4], "the channel")
            if channel == 0:
                break
            if channel != 1:
                raise BadLine(_ONE_CHANNEL)
            if parse_position(row[3], "the site's ID") != len(positions) + 1:
                raise BadLine(f"the site's ID is {shown(row[3])}; expected {len(positions) + 1}")
            _add_position(positions, row[5], length)
        else:
            raise BadLine(f"the file ends inside map {shown(id)}: its last row must have the channel 0")
        if count != len(positions):
            raise BadLine(f"map {shown(id)} should have {counted(count, 'site')}, and has {len(positions):,}")
        yield Map(id, length, np.array(positions), titles.get(id, ""))


def _maligner(table: Table) -> Iterator[Map]:
    for fields in table:
        if fields[0].startswith(">"):
            raise BadLine("this is FASTA; make maps of it with `mmr-dask optical digest`")
        if len(fields) < 4:
            raise BadLine("not BNX, CMAP or Maligner's maps, which have a name, a length, a count and the fragments")
        length = parse_number(fields[1], "the length")
        count = parse_position(fields[2], "the number of fragments")
        sizes = np.array([parse_number(text, "a fragment's size") for text in fields[3:]])
        if count != len(sizes):
            raise BadLine(f"map {shown(fields[0])} should have {counted(count, 'fragment')}, and has {len(sizes):,}")
        if sizes.min() < 0:
            raise BadLine("a fragment's size is negative")
        if abs(sizes.sum() - length) > _ROUNDING * count:
            raise BadLine(f"the fragments add up to {_bases(sizes.sum())}, but the length is {length:,.0f}")
        yield Map(fields[0], length, np.minimum(np.cumsum(sizes[:-1]), length))
