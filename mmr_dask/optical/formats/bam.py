"""Placements as BAM records without SEQ."""

import itertools
import re
import struct
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence

import numpy as np

from mmr_conversion.bam import layout
from mmr_conversion.bam.cigar import MAX_OPERATION_LENGTH
from mmr_conversion.bam.header import Header
from mmr_conversion.compiled.arrays import Array
from mmr_dask.formats.text import file_error, shown
from mmr_dask.optical.maps import Map
from mmr_dask.optical.placements import Alignment, Placement
from mmr_dask.version import __version__

_READ_NAME = re.compile(r"[!-?A-~]{1,254}")
_CONTIG_NAME = re.compile(r"[0-9A-Za-z!#$%&+./:;?@^_|~-][0-9A-Za-z!#$%&*+./:;=?@^_|~-]*")
_OPERATIONS = "MIDNS"
# A pair takes two CIGAR operations, and a record holds 65,535. The CG tag holds more, but spans only 268 Mb.
_MOST_PAIRS = 30_000
_MOST_MAPQ = 60
_LEAST_SKIP = 10_000  # a D counts as covered, which would fill a copy that the sample has lost

Cigar = list[tuple[int, str]]


def header(path: str, maps: Sequence[Map], command: str) -> Header:
    """Return a BAM header with a contig for each of the maps from `path`, and `command` in its @PG line."""
    lengths: dict[str, int] = {}
    for each in maps:
        if each.name in lengths or not _CONTIG_NAME.fullmatch(each.name):
            raise file_error(path, f"{shown(each.name)} cannot name a contig in BAM; rename the map, or write XMAP")
        lengths[each.name] = round(each.length)
    text = "@HD\tVN:1.6\tSO:unsorted\tGO:query\n" + "".join(f"@SQ\tSN:{n}\tLN:{size}\n" for n, size in lengths.items())
    return Header(text, tuple(lengths), tuple(lengths.values())).with_program("mmr-dask", __version__, command)


def check_name(path: str, molecule: Map) -> None:
    """Raise an error that names `path` unless the molecule's ID is a valid read name in BAM."""
    if molecule.id == "*" or not _READ_NAME.fullmatch(molecule.id):
        raise file_error(path, f"{shown(molecule.id)} cannot name a read in BAM; rename the map, or write XMAP")


def _bases(positions: Array, length: float) -> Array:
    """Return the bases, counted from 0, that these positions name."""
    return np.clip(np.round(positions), 1, round(length)).astype(np.int64) - 1


def _shape(molecule: Map, part: Alignment) -> tuple[int, Cigar]:
    """Return an alignment's position and CIGAR. Each sizing error is an indel in the middle of its fragment."""
    length = round(molecule.length)
    sites = _bases(part.reference.positions[part.sites], part.reference.length)
    labels = _bases(molecule.positions[part.labels], molecule.length)
    labels = length - 1 - labels if part.reverse else labels
    steps = [(int(labels[0]), "S"), (1, "M")]
    for true, seen in zip(np.diff(sites).tolist(), np.diff(labels).tolist()):
        shared = min(true, seen)
        if true - seen >= _LEAST_SKIP:
            gap = "N"
        elif true > seen:
            gap = "D"
        else:
            gap = "I"
        steps += [(shared // 2, "M"), (abs(true - seen), gap), (shared - shared // 2, "M")]
    cigar: Cigar = []
    for size, operation in [*steps, (length - 1 - int(labels[-1]), "S")]:
        if cigar and cigar[-1][1] == operation:
            size += cigar.pop()[0]
        cigar += _operations(size, operation)
    return int(sites[0]), cigar


def _operations(size: int, operation: str) -> Cigar:
    """Return as many operations of one kind as BAM needs for this many bases."""
    full, rest = divmod(size, MAX_OPERATION_LENGTH)
    return [(each, operation) for each in [*[MAX_OPERATION_LENGTH] * full, rest] if each]


def _outline(cigar: Cigar) -> Cigar:
    """Return a CIGAR with the same clips and the same lengths on both maps, and at most one indel."""
    sizes: Counter[str] = Counter()
    for size, operation in cigar:
        sizes[operation] += size
    leading = sum(size for size, _ in itertools.takewhile(lambda each: each[1] == "S", cigar))
    seen = sizes["M"] + sizes["I"]
    true = sizes["M"] + sizes["D"] + sizes["N"]
    shared = min(seen, true)
    steps = [(leading, "S"), (shared, "M"), (seen - shared, "I"), (true - shared, "D"), (sizes["S"] - leading, "S")]
    return [each for step in steps for each in _operations(*step)]


def _pieces(part: Alignment) -> Iterator[Alignment]:
    """Yield an alignment in pieces that each fit in a record. A piece starts with the last pair of the one before."""
    for start in range(0, max(len(part.sites) - 1, 1), _MOST_PAIRS):
        pairs = slice(start, start + _MOST_PAIRS + 1)
        yield part._replace(sites=part.sites[pairs], labels=part.labels[pairs])


def _record(name: str, flag: int, contig: int, start: int, mapq: int, cigar: Cigar, tags: bytes) -> bytes:
    """Return one encoded record. The index bin is left 0, to be set once the records are joined."""
    fixed = struct.pack("<iiBBHHHiiii", contig, start, len(name) + 1, mapq, 0, len(cigar), flag, 0, -1, -1, 0)
    codes = struct.pack(f"<{len(cigar)}I", *(size << 4 | _OPERATIONS.index(operation) for size, operation in cigar))
    body = fixed + name.encode() + b"\0" + codes + tags
    return struct.pack("<i", len(body)) + body


def records(molecule: Map, placements: Sequence[Placement], contig_ids: Mapping[str, int]) -> Iterator[bytes]:
    """Yield an encoded BAM record for each alignment of a molecule's placements, or one unmapped record."""
    if not placements:
        yield _record(molecule.id, layout.UNMAPPED, -1, -1, 0, [], b"")
    lead = placements[0].confidence - placements[1].confidence if len(placements) > 1 else _MOST_MAPQ
    for rank, placement in enumerate(placements):
        mapq = 0 if rank else min(int(10 * lead), _MOST_MAPQ)
        score = round(100 * placement.confidence)
        parts = [piece for part in placement.parts for piece in _pieces(part)]
        edits = [placement.edits] + [0] * (len(parts) - 1)  # a reader adds up those of a split alignment
        shapes = [_shape(molecule, part) for part in parts]
        links = []  # each part's entry in the SA tags of the others
        for part, (start, cigar), own_edits in zip(parts, shapes, edits):
            strand = "-" if part.reverse else "+"
            # In full, each of a contig's many records would repeat the CIGARs of all.
            linked = _outline(cigar) if molecule.is_contig else cigar
            cigar_text = "".join(f"{size}{operation}" for size, operation in linked)
            links.append(f"{part.reference.name},{start + 1},{strand},{cigar_text},{mapq},{own_edits};")
        for number, (part, (start, cigar)) in enumerate(zip(parts, shapes)):
            flag = layout.REVERSE if part.reverse else 0
            if rank > 0:
                flag |= layout.SECONDARY
            if number > 0:
                flag |= layout.SUPPLEMENTARY
            others = "".join(links[:number] + links[number + 1 :])
            numbers = {b"NH": len(placements), b"HI": rank + 1, b"NM": edits[number], b"AS": score}
            tags = b"".join(tag + b"i" + struct.pack("<i", value) for tag, value in numbers.items())
            tags += f"SAZ{others}\0".encode() if others else b""
            yield _record(molecule.id, flag, contig_ids[part.reference.name], start, mapq, cigar, tags)
