"""The fields and the attributes of one line of GTF or GFF3."""

import functools
import re
import unicodedata
from urllib.parse import unquote

from mmr_dask.formats.fields import MAX_POSITION, BadLine, parse_position, parse_strand, split_fields
from mmr_dask.formats.text import shown

IS_GFF3 = re.compile(r'[\s;]*[^\s=;"]+\s*=')
_GTF_ATTRIBUTE = re.compile(r"""([^\s;"]+)\s+(?:"([^"]*)"|([^\s;]+))""")


def gff_fields(line: str) -> list[str]:
    """Return the nine fields of a line that is not plainly separated by tabs."""
    fields = split_fields(line, 9)
    if len(fields) == 9 and (line.count("\t") == 8 or fields[3].lower() == "start"):
        return fields
    # The attributes may hold the separator, or be missing.
    for attempt in (fields, line.split("\t", 8), line.split(None, 8), [*line.split(), "."]):
        if len(attempt) == 9 and attempt[3][:1].isdigit() and attempt[4][:1].isdigit() and not attempt[2].isdigit():
            return attempt
    raise BadLine(
        f"expected the 9 tab-separated columns of GTF or GFF3 but found {shown(line)}; "
        "start the line with # if it is a comment"
    )


@functools.lru_cache(1024)
def kind_of(column: str) -> str:
    """Return a line's type in lower case."""
    return unicodedata.normalize("NFKC", column).strip().strip("\"'.,;").lower()


@functools.lru_cache(1024)
def contig_and_strand(contig: str, strand: str) -> tuple[str, int]:
    """Return the contig's name without GFF3's escapes, and the strand's number."""
    name = unquote(contig.strip().strip('"'))
    if not name:
        raise BadLine("the contig is missing")
    return name, parse_strand(strand.strip('"'))


def range_of(fields: list[str]) -> tuple[int, int]:
    """Return a line's start and end, 0-based and half-open."""
    first = fields[3]
    last = fields[4]
    if first.isdecimal() and last.isdecimal() and len(first) + len(last) < 24:
        start = int(first)
        end = int(last)
    else:
        start = parse_position(first, "the start")
        end = parse_position(last, "the end")
    if not 1 <= start <= end <= MAX_POSITION:
        raise BadLine(f"the range is {start} to {end}; positions count from 1, and the smaller comes first")
    return start - 1, end


def values_of(attributes: str) -> dict[str, str]:
    """Return the first value of each attribute, by its name in lower case. Those of GFF3 are still escaped."""
    if IS_GFF3.match(attributes):
        pairs = (pair.partition("=") for pair in reversed(attributes.split(";")))
        return {key.strip().lower(): value.strip().strip('"') for key, _, value in pairs}
    found = _GTF_ATTRIBUTE.findall(attributes)
    if any(bare.startswith('"') for _, _, bare in found):
        raise BadLine(f"a quote is not closed in {shown(attributes)}; is the file cut short?")
    return {key.lower(): quoted.strip() or bare.strip("'“”") for key, quoted, bare in reversed(found)}
