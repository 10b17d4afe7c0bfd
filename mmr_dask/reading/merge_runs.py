"""One header for the several sequencing runs of a sample."""

import dataclasses
import re
from collections.abc import Sequence

from mmr_conversion.bam.header import Header
from mmr_conversion.bam.reader import BamFile
from mmr_conversion.errors import DataError
from mmr_dask.runtime.progress import log


def merge_headers(files: Sequence[BamFile]) -> Header:
    """Return a header with the first run's lines, and those of the other runs that it lacks."""
    first, *others = files
    if not others:
        return first.header
    lines = _lines(first.header)
    for number, file in enumerate(others, 2):
        if file.header.without_text() != first.header.without_text():
            cause = f"its contigs are not those of {first.source.label}; runs of a sample need the same reference"
            raise DataError(f"{file.source.label}: {cause}")
        lines += _new_lines(lines, file, number)
    header = dataclasses.replace(first.header, text="".join(line + "\n" for line in lines))
    all_sorted = all(file.header.order_field("SO") == "coordinate" for file in files)
    return header if all_sorted else header.with_sort_order("unsorted")


def _new_lines(earlier: list[str], file: BamFile, number: int) -> list[str]:
    """A program whose ID is taken is renamed; a read group keeps its first description."""
    known = set(earlier)
    taken = set(map(_identity, earlier))
    new = [line for line in _lines(file.header) if line not in known and line[:3] not in ("@HD", "@SQ")]
    clashes = {identity for identity in map(_identity, new) if identity[1] and identity in taken}
    kept = []
    for line in new:
        if line.startswith("@RG") and _identity(line) in clashes:
            cause = "is described otherwise in an earlier run, whose description is kept"
            log.warning("%s: read group %r %s", file.source.label, _identity(line)[1], cause)
            continue
        for kind, name in clashes:
            if line.startswith(kind) and kind == "@PG":
                line = re.sub(rf"(\t(?:ID|PP):{re.escape(name)})(?=\t|$)", rf"\1-run{number}", line)
        kept.append(line)
    return kept


def _lines(header: Header) -> list[str]:
    return re.findall(r"[^\r\n]+", header.text)


def _identity(line: str) -> tuple[str, str]:
    found = re.search(r"\tID:([^\t]*)", line) if line.startswith(("@RG", "@PG")) else None
    return line[:3], found[1] if found else ""
