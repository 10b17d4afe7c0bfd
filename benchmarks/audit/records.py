"""What resolving did to a file, judged with pysam alone; a flaw that the input already had is no fault."""

from collections import Counter
from collections.abc import Iterator
from contextlib import nullcontext
from dataclasses import dataclass, field
from pathlib import Path
from statistics import median
from typing import NamedTuple

import pysam
from pysam import AlignedSegment as Record

from benchmarks.audit import pairs as audit_pairs
from benchmarks.audit import reads as audit_reads
from benchmarks.audit import tags as audit_tags
from benchmarks.audit.reads import FIRST, LAST, Library, Mate, Read, aligned_range, place_of, tag

EXAMPLES = 3


class Move(NamedTuple):
    """The old and the new primary of a mate that moved."""

    old: Record
    new: Record


class Drop(NamedTuple):
    """How far moves lower a measure; the medians and maxima are over the moves that lower it."""

    compared: int = 0
    share: float = 0
    median: float = 0
    maximum: float = 0
    median_relative: float = 0
    maximum_relative: float = 0

    @classmethod
    def of(cls, changes: list[tuple[float, float]]) -> "Drop":
        drops = [old - new for old, new in changes if new < old]
        if not drops:
            return cls(len(changes))
        # Bowtie 2's best score is 0, of which there is no share.
        relative = [(old - new) / abs(old) for old, new in changes if new < old and old] or [0]
        return cls(len(changes), len(drops) / len(changes), median(drops), max(drops), median(relative), max(relative))


@dataclass
class Audit:
    """`faults` counts reads by the kind of fault, and `examples` names a few of each."""

    library: Library
    reads: int = 0
    moved: int = 0
    faults: Counter[str] = field(default_factory=Counter)
    examples: dict[str, list[str]] = field(default_factory=dict)
    moves: list[Move] = field(default_factory=list, repr=False)

    @property
    def score_drop(self) -> Drop:
        """Of AS, over the moved mates that have it in both places; an XA hit has none."""
        scores = [(tag(old, "AS"), tag(new, "AS")) for old, new in self.moves]
        return Drop.of([pair for pair in scores if None not in pair])

    @property
    def length_drop(self) -> Drop:
        """Of the number of the read's bases that are aligned."""
        return Drop.of([(aligned_length(old), aligned_length(new)) for old, new in self.moves])


def aligned_length(record: Record) -> int:
    return len(aligned_range(place_of(record)))


def are_different_reads(one: Record, other: Record) -> bool:
    if not one.query_length or not other.query_length:
        return False
    return audit_tags.read_length(one) != audit_tags.read_length(other) or not audit_tags.agree(one, other, "SEQ")


def has_namesakes(mate: Mate) -> bool:
    holders = [record for record in mate.primaries if record.query_length]
    return any(are_different_reads(holders[0], other) for other in holders[1:])


def has_untouched_copies(mate: Mate) -> bool:
    """Whether one record was written several times, as in a file merged with itself, and still is."""
    if len(mate.before) < 2 or len(mate.after) != len(mate.before) or mate.hits:
        return False
    return all(record == mate.before[0] for record in mate.before + mate.after)


def check_each_stays(mate: Mate) -> Iterator[str]:
    """For records that share a name but are not one read, so that nothing says which belong together."""
    kept = {audit_tags.forward(record, "SEQ") for record in mate.winners}
    for old in mate.primaries:
        if audit_tags.forward(old, "SEQ") in kept:
            continue
        if all(are_different_reads(old, new) for new in mate.winners):
            yield "read with a shared name lost"
    if len(mate.winners) > max(len(mate.primaries), 1):
        yield "primary gained"


def check_lone(mate: Mate, best_only: bool) -> Iterator[str]:
    """A record with nothing to resolve stays as it was."""

    def fields(record: Record) -> list[str]:
        removable = ("XA:",) if mate.parts else ("XA:i:",)
        return [text for text in record.to_string().split("\t") if not (best_only and text.startswith(removable))]

    if mate.before != mate.after and list(map(fields, mate.before)) != list(map(fields, mate.after)):
        yield "lone record changed"


def check_counts(mate: Mate, best_only: bool) -> Iterator[str]:
    """The mate has its one primary, and no record comes from nowhere or, without -b, goes."""
    due = min(len(mate.candidates), 1)
    if len(mate.winners) < due:
        yield "primary lost"
    elif len(mate.winners) > due:
        yield "primary gained" if due else "part promoted"
    before = Counter(map(place_of, mate.before))
    after = Counter(map(place_of, mate.after))
    if before - after and not best_only:
        yield "record lost"
    if after - before - Counter(place for place in map(place_of, mate.winners) if place in mate.hits):
        yield "record gained"


def check_move(mate: Mate, alt_contigs: set[str]) -> Iterator[str]:
    """The winner was a candidate, and the read was free to go there."""
    place = place_of(mate.winner)
    if place not in mate.places and place in map(place_of, mate.parts):
        yield "part promoted"
    if not mate.is_promoted or not mate.primaries:
        return
    # Cell Ranger 3 writes its mark in capitals.
    if any(1 in (tag(old, "mm"), tag(old, "MM")) for old in mate.primaries):
        yield "rescued read moved"
    if place.contig in alt_contigs and all(old.reference_name not in alt_contigs for old in mate.primaries):
        yield "moved to an ALT contig"


def check_hit_counts(mates: list[Mate], best_only: bool, alt_contigs: set[str]) -> Iterator[str]:
    """With -b a resolved read looks unique; any other keeps its NH."""
    has_rivals = any(sum(place.contig not in alt_contigs for place in mate.places) > 1 for mate in mates)
    has_list = any(len(mate.candidates) > 1 or mate.hits for mate in mates)
    for mate in mates:
        origins = mate.origins(mate.winner)
        if best_only and has_rivals:
            if tag(mate.winner, "NH", 1) > 1 or mate.winner.has_tag("XA"):
                yield "NH or XA left on a resolved read"
        elif origins and not (best_only and has_list):
            counts = {tag(old, "NH") for old in origins + mate.primaries}
            if tag(mate.winner, "NH") not in counts:
                yield "NH changed"


@dataclass
class _Auditor:
    result: Audit
    best_only: bool
    alt_contigs: set[str]
    genome: pysam.FastaFile | None

    def check_read(self, name: str, before: Read, after: Read) -> Iterator[str]:
        if not before or not after:
            yield "read lost" if before else "read gained"
            return
        if before.keys() != after.keys():
            yield "mate lost" if before.keys() - after.keys() else "mate gained"
            return
        mates = {bits: Mate(before[bits], after[bits]) for bits in before}
        if name == "*" or FIRST | LAST in mates or any(map(has_namesakes, mates.values())):
            for mate in mates.values():
                yield from check_each_stays(mate)
        elif all(len(mate.before) == 1 and (mate.primaries or mate.parts) and not mate.hits for mate in mates.values()):
            for mate in mates.values():
                yield from check_lone(mate, self.best_only)
        elif not all(map(has_untouched_copies, mates.values())):
            yield from self.check_resolved(mates)

    def check_resolved(self, mates: dict[int, Mate]) -> Iterator[str]:
        for mate in mates.values():
            yield from check_counts(mate, self.best_only)
            yield from audit_pairs.check_parts(mate, self.best_only)
            for record in mate.after:
                yield from audit_tags.check_record(record, mate)
        placed = {bits: mate for bits, mate in mates.items() if len(mate.winners) == 1}
        for mate in placed.values():
            yield from check_move(mate, self.alt_contigs)
            yield from audit_tags.check_bases(mate)
            yield from audit_tags.check_winner_tags(mate)
            if self.genome:
                yield from audit_tags.check_against_genome(mate, self.genome)
        yield from check_hit_counts(list(placed.values()), self.best_only, self.alt_contigs)
        if FIRST in placed and LAST in placed:
            yield from audit_pairs.check_pair(placed[FIRST], placed[LAST], self.result.library)
        moved = [mate for mate in placed.values() if mate.has_moved]
        self.result.moved += bool(moved)
        self.result.moves += [Move(mate.primaries[0], mate.winner) for mate in moved if mate.primaries]


def _load(path: str | Path, reference: str | None) -> tuple[pysam.AlignmentHeader, list[Record]]:
    with pysam.AlignmentFile(str(path), check_sq=False, reference_filename=reference) as file:
        return file.header, list(file.fetch(until_eof=True))


def audit(source: str | Path, resolved: str | Path, best_only: bool, reference: str | Path | None = None) -> Audit:
    """Compare a file with its resolved output, holding both in memory; `reference` adds checks of NM and MD."""
    fasta = str(reference) if reference else None
    header, records = _load(source, fasta)
    suffixes = audit_reads.mate_suffixes(records)
    before = audit_reads.group_reads(records, suffixes)
    after = audit_reads.group_reads(_load(resolved, fasta)[1], suffixes)
    result = Audit(audit_reads.learn_library(before.values()), reads=len(before))
    with pysam.FastaFile(fasta) if fasta else nullcontext() as genome:
        auditor = _Auditor(result, best_only, audit_reads.alt_contigs(header), genome)
        for key in before | after:
            name = key[0]
            for kind in sorted(set(auditor.check_read(name, before.get(key, {}), after.get(key, {})))):
                result.faults[kind] += 1
                if result.faults[kind] <= EXAMPLES:
                    result.examples.setdefault(kind, []).append(name)
    return result
