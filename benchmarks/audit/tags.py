"""The audit's checks of what a record says: its bases, its tags and its MAPQ."""

import re
from collections.abc import Iterator
from typing import Any

import pysam
from pysam import AlignedSegment as Record

from benchmarks.audit.reads import Mate, aligned_range, is_primary, operations, place_of, tag

HIGHEST_BORROWED_MAPQ = 3
PER_BASE_TAGS = ("OQ", "E2", "U2", "BI", "BD")
PAIR_TAGS = ("YS", "YT", "PQ", "AM")
PLACE_TAGS = {
    *("AS", "MD", "NM", "UQ", "BQ", "TS", "SM", "CC", "CP"),  # the SAM tags specification
    *("XS", "XA", "XO", "XG", "XT", "XM", "YD", "Zs", "nM", "jM", "jI", "ch"),  # short-read aligners
    *("cs", "de", "dv", "s1", "s2", "cm", "nn", "ts", "zd"),  # minimap2
    *("GX", "GN", "GE", "GS", "XF", "gn", "gs", "gf", "TX", "AN", "RE"),  # gene assignments
}
# Each has a check of its own, or is the resolver's own.
_REWRITTEN_TAGS = {"NH", "HI", "SA", "MC", "MQ", "MM", "ML", "MN", "tp", "zn", "zp", *PER_BASE_TAGS, *PAIR_TAGS}
# Programs differ on these, or they describe the list of hits, so they may travel or not.
_UNDECIDED_TAGS = {"X0", "X1", "H0", "H1", "H2", "IH", "XN", "ZS", "YC", "xf", "rl", "pa", "ms"}
_COMPLEMENT = str.maketrans("ACGTMRWSYKVHDBN", "TGCAKYWSRMBDHVN")


def reverse_complement(bases: str) -> str:
    return bases.translate(_COMPLEMENT)[::-1]


def is_place_tag(name: str, value: Any, record: Record) -> bool:
    if name == "XM" and isinstance(value, str):
        # Bismark's methylation calls come with XG; Drop-seq's XM is the UMI.
        return record.has_tag("XG")
    if name == "XT":
        # Picard's XT:i marks an adapter in the read.
        return isinstance(value, str)
    return name in PLACE_TAGS


def forward(record: Record, field: str) -> tuple[range, str]:
    """The bases of the read that SEQ, QUAL or a per-base tag holds, and its values in the order of sequencing."""
    if field == "SEQ":
        values = record.query_sequence or ""
    elif field == "QUAL":
        values = record.query_qualities_str or ""
    else:
        values = str(tag(record, field, ""))
    steps = record.cigartuples or [(pysam.CMATCH, 0)]
    kind, length = steps[-1] if record.is_reverse else steps[0]
    start = length if kind == pysam.CHARD_CLIP else 0
    if record.is_reverse:
        values = reverse_complement(values) if field in ("SEQ", "E2") else values[::-1]
    return range(start, start + len(values)), values


def agree(one: Record, other: Record, field: str) -> bool:
    """Whether they have the same values for the bases that both hold."""
    ours, our_values = forward(one, field)
    theirs, their_values = forward(other, field)
    start = max(ours.start, theirs.start)
    length = max(min(ours.stop, theirs.stop) - start, 0)
    return our_values[start - ours.start :][:length] == their_values[start - theirs.start :][:length]


def contains(outer: range, inner: range) -> bool:
    return outer.start <= inner.start and inner.stop <= outer.stop


def read_length(record: Record) -> int:
    return record.infer_read_length() or record.query_length


def misfits(record: Record) -> set[str]:
    """The fields whose length is not that of SEQ."""
    length = record.query_length
    found = set()
    if length and record.cigartuples and record.infer_query_length() != length:
        found.add("CIGAR does not fit SEQ")
    if length and tag(record, "MN", length) != length:
        found.add("MN does not fit SEQ")
    for name in (*PER_BASE_TAGS, "BQ"):
        if length and isinstance(tag(record, name), str) and len(tag(record, name)) != length:
            found.add(f"{name} does not fit SEQ")
    return found


def modified_bases(record: Record) -> dict[tuple, list]:
    """Sorted, since pysam lists them in the order of the reference."""
    return {kind: sorted(calls) for kind, calls in (record.modified_bases_forward or {}).items()}


def check_bases(mate: Mate) -> Iterator[str]:
    """The winner holds what the old primary held, or else what the fullest record did."""
    winner = mate.winner
    origins = mate.origins(winner)
    holder = max(mate.primaries + mate.before, key=lambda record: record.query_length)
    if read_length(holder) != read_length(winner) and origins:
        holder = origins[0]
    for field in ("SEQ", "QUAL", *PER_BASE_TAGS):
        held, _ = forward(holder, field)
        if not held or len(held) != holder.query_length:
            continue
        kept, _ = forward(winner, field)
        is_its_own = any(forward(old, field) == forward(winner, field) for old in origins)
        if not is_its_own and not agree(winner, holder, field):
            yield f"{field} changed"
        is_owed = field in ("SEQ", "QUAL") or is_primary(holder)
        if is_owed and contains(held, aligned_range(place_of(winner))) and len(kept) < len(held):
            yield f"{field} lost"
    if is_primary(holder) and isinstance(tag(holder, "MM"), str) and not misfits(holder):
        calls = modified_bases(holder)
        if calls and modified_bases(winner) != calls:
            yield "modified bases changed"


def check_record(record: Record, mate: Mate) -> Iterator[str]:
    """Any record keeps its own bases and tags, and gains no tag of another place."""
    origins = mate.origins(record)
    flawed = origins + mate.primaries if is_primary(record) else origins
    yield from misfits(record).difference(*map(misfits, flawed))
    if all(old.query_name != record.query_name for old in mate.before):
        yield "name changed"
    if origins and not is_primary(record):
        for field in ("SEQ", "QUAL"):
            if not any(agree(record, old, field) for old in origins):
                yield f"{field} changed"
    tags = dict(record.get_tags())
    for name, value in tags.items():
        if not is_place_tag(name, value, record) or any(tag(old, name) == value for old in origins):
            continue
        if origins or name != "NM" or value != mate.hits.get(place_of(record)):
            yield f"{name} of another place"
    for name, value in origins[0].get_tags() if origins else []:
        # BQ cannot be extended over regained bases, and -b removes the lists of other hits.
        if name in _REWRITTEN_TAGS or name in ("BQ", "XA", "CC", "CP"):
            continue
        if name not in tags and all(old.has_tag(name) for old in origins):
            yield f"{name} lost"
        is_new = name in tags and all(tag(old, name) != tags[name] for old in origins + mate.primaries)
        if is_new and not is_place_tag(name, value, record):
            yield f"{name} changed"


def check_winner_tags(mate: Mate) -> Iterator[str]:
    """The tags of the read arrive, and neither MAPQ nor tp speaks for another place."""
    winner = mate.winner
    origins = mate.origins(winner)
    if origins and winner.mapping_quality > max(old.mapping_quality for old in origins):
        yield "MAPQ raised"
    if not mate.is_promoted or not mate.primaries:
        return
    primary = mate.primaries[0]
    for name, value in primary.get_tags():
        if name in _REWRITTEN_TAGS or name in _UNDECIDED_TAGS or is_place_tag(name, value, primary):
            continue
        if not winner.has_tag(name):
            yield f"{name} lost"
        elif all(tag(old, name) != tag(winner, name) for old in origins + mate.primaries):
            yield f"{name} changed"
    if not origins and not (winner.has_tag("NM") or winner.is_unmapped):
        yield "NM lost"
    is_borrowed = all(old.mapping_quality in (255, primary.mapping_quality) for old in origins)
    if is_borrowed and winner.mapping_quality > HIGHEST_BORROWED_MAPQ:
        yield "MAPQ of another place"
    demoted = [record for record in mate.after if place_of(record) == place_of(primary)]
    if tag(winner, "tp") == "S" or any(tag(record, "tp") == "P" for record in demoted):
        yield "tp wrong"


def edits_against(genome: pysam.FastaFile, record: Record, bases: str) -> dict[str, Any]:
    """NM and MD of the record's alignment, if these were its bases."""
    reference = genome.fetch(record.reference_name, record.reference_start, record.reference_end).upper()
    edits = 0
    marks = []
    for length, kind in operations(record.cigarstring):
        if kind in "M=X":
            pairs = zip(bases[:length], reference[:length])
            marks += ["=" if base in (expected, "=") and base != "N" else expected for base, expected in pairs]
        elif kind == "D":
            marks.append(f"^{reference[:length]}")
        if kind in "ID":
            edits += length
        if kind in "MIS=X":
            bases = bases[length:]
        if kind in "MDN=X":
            reference = reference[length:]
    edits += sum(mark != "=" and mark[0] != "^" for mark in marks)
    text = "".join(mark if mark == "=" else f"|{mark}|" for mark in marks)
    pieces = re.split(r"\|([^|]+)\|", text)
    return {"NM": edits, "MD": "".join(piece if index % 2 else str(len(piece)) for index, piece in enumerate(pieces))}


def check_against_genome(mate: Mate, genome: pysam.FastaFile) -> Iterator[str]:
    """NM and MD of the winner are true, unless the aligner's were already false of the input's bases."""
    winner = mate.winner
    if winner.is_unmapped or not winner.query_length or not winner.cigarstring or winner.reference_name not in genome:
        return
    origins = mate.origins(winner)
    has_input_bases = any(old.query_length and agree(winner, old, "SEQ") for old in mate.before)
    for name, true in edits_against(genome, winner, winner.query_sequence).items():
        claims = [tag(old, name) for old in origins] or [mate.hits.get(place_of(winner))]
        if tag(winner, name, true) != true and not (has_input_bases and tag(winner, name) in claims):
            yield f"{name} false of the genome"
