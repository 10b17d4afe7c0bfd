"""The audit's own reading of SAM: which records are one read, where they lie, and the library's range."""

import re
from collections import Counter, defaultdict
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any, NamedTuple

import pysam
from pysam import AlignedSegment as Record

FIRST = pysam.FREAD1
LAST = pysam.FREAD2
FEWEST_LIBRARY_PAIRS = 20
DEFAULT_LONGEST_SPAN = 1000
_CIGAR = r"(?:\d+[MIDNSHP=X])+"
_XA_HIT = re.compile(rf"(.+),([+-])(\d+),({_CIGAR}),(\d+)")
_SA_ENTRY = re.compile(rf"(.+),(\d+),([+-]),({_CIGAR}),(\d+),-?\d+")
_SUFFIX = re.compile(r".+([/._:]\d)")

# The records of each mate, by its FIRST and LAST bits; a single read has neither.
Read = dict[int, list[Record]]


class Place(NamedTuple):
    """Where an alignment lies; its hard clips are written as soft, since a winner may regain those bases."""

    contig: str
    start: int
    reverse: bool
    cigar: str


NOWHERE = Place("*", -1, False, "*")


def tag(record: Record, name: str, default: Any = None) -> Any:
    return record.get_tag(name) if record.has_tag(name) else default


def is_primary(record: Record) -> bool:
    return not record.flag & (pysam.FSECONDARY | pysam.FSUPPLEMENTARY)


def operations(cigar: str) -> list[tuple[int, str]]:
    return [(int(length), kind) for length, kind in re.findall(r"(\d+)(\D)", cigar)]


def length_of(cigar: str, kinds: str) -> int:
    return sum(length for length, kind in operations(cigar) if kind in kinds)


def softened(cigar: str) -> str:
    return re.sub(r"(?:\d+[SH])+", lambda clips: f"{length_of(clips[0], 'SH')}S", cigar)


def place_of(record: Record) -> Place:
    if record.is_unmapped:
        return NOWHERE
    return Place(record.reference_name, record.reference_start, record.is_reverse, softened(record.cigarstring or "*"))


def aligned_range(place: Place) -> range:
    """The aligned bases, counted from the start of the read as it was sequenced."""
    steps = operations(place.cigar)
    if not steps:
        return range(0)
    length, kind = steps[-1] if place.reverse else steps[0]
    start = length if kind == "S" else 0
    return range(start, start + length_of(place.cigar, "MI=X"))


def cover_other_bases(one: Record, other: Record) -> bool:
    ours = aligned_range(place_of(one))
    theirs = aligned_range(place_of(other))
    overlap = min(ours.stop, theirs.stop) - max(ours.start, theirs.start)
    return 2 * overlap < min(len(ours), len(theirs))


def is_part(record: Record, primaries: list[Record]) -> bool:
    """Whether it is a piece of a split read: supplementary, or a secondary as `bwa mem -M` writes them."""
    if record.is_supplementary:
        return True
    if not record.is_secondary or not record.has_tag("SA"):
        return False
    return all(cover_other_bases(record, own) and tag(record, "HI") == tag(own, "HI") for own in primaries)


def xa_hits(record: Record) -> dict[Place, int]:
    """The edit distance of each readable hit in XA."""
    listed = tag(record, "XA")
    hits = {}
    for match in map(_XA_HIT.fullmatch, listed.split(";") if isinstance(listed, str) else []):
        if not match or record.header.get_tid(match[1]) < 0:
            continue
        place = Place(match[1], int(match[3]) - 1, match[2] == "-", softened(match[4]))
        room = record.header.get_reference_length(place.contig) - length_of(place.cigar, "MDN=X")
        if 0 <= place.start <= room and length_of(place.cigar, "MIS=X") == record.infer_read_length():
            hits[place] = int(match[5])
    return hits


def sa_summary(place: Place, mapq: int) -> tuple:
    """What an SA entry must get right; minimap2 sums up the CIGAR, so only its clips and span count."""
    return place.contig, place.start, place.reverse, mapq, aligned_range(place), length_of(place.cigar, "MDN=X")


def sa_entries(record: Record) -> list[tuple]:
    entries = []
    for text in filter(None, str(tag(record, "SA", "")).split(";")):
        if match := _SA_ENTRY.fullmatch(text):
            place = Place(match[1], int(match[2]) - 1, match[3] == "-", softened(match[4]))
            entries.append(sa_summary(place, int(match[5])))
        else:
            entries.append((text,))
    return entries


def points_at(record: Record, mate: Record) -> bool:
    return (record.next_reference_id, record.next_reference_start) == (mate.reference_id, mate.reference_start)


def mate_of(record: Record) -> int:
    return record.flag & (FIRST | LAST) if record.is_paired else 0


def mate_suffixes(records: list[Record]) -> dict[int, str]:
    """The ending of each mate's names, such as /1 and /2, if most paired records have it."""
    paired = [record for record in records if mate_of(record) in (FIRST, LAST)]
    endings: dict[int, Counter[str]] = {FIRST: Counter(), LAST: Counter()}
    for record in paired:
        if match := _SUFFIX.fullmatch(record.query_name):
            endings[mate_of(record)][match[1]] += 1
    if not all(endings.values()):
        return {}
    suffixes = {mate: counts.most_common(1)[0][0] for mate, counts in endings.items()}
    carriers = sum(endings[mate][suffix] for mate, suffix in suffixes.items())
    return suffixes if suffixes[FIRST] != suffixes[LAST] and 2 * carriers > len(paired) else {}


def group_reads(records: list[Record], suffixes: dict[int, str]) -> dict[tuple[str, str], Read]:
    """The reads, by name and read group."""
    reads: dict[tuple[str, str], Read] = defaultdict(dict)
    for record in records:
        mate = mate_of(record)
        name = record.query_name.removesuffix(suffixes.get(mate, ""))
        reads[name, str(tag(record, "RG", ""))].setdefault(mate, []).append(record)
    return dict(reads)


def alt_contigs(header: pysam.AlignmentHeader) -> set[str]:
    marked = {line["SN"] for line in header.to_dict().get("SQ", []) if "AH" in line}
    return marked | {name for name in header.references if name.endswith(("_alt", "_fix")) or name.startswith("HLA-")}


def orientation(one: Record, other: Record) -> str:
    if one.is_reverse == other.is_reverse:
        return "tandem"
    forward, reverse = sorted((one, other), key=lambda record: record.is_reverse)
    return "inward" if forward.reference_start < reverse.reference_end else "outward"


def span(one: Record, other: Record) -> int:
    return max(one.reference_end, other.reference_end) - min(one.reference_start, other.reference_start)


def on_one_contig(one: Record, other: Record) -> bool:
    return bool(one.reference_end and other.reference_end) and one.reference_id == other.reference_id


@dataclass(frozen=True)
class Library:
    """The orientations and the longest span that a proper pair may have."""

    orientations: frozenset[str] = frozenset({"inward"})
    longest_span: int = DEFAULT_LONGEST_SPAN
    is_learnt: bool = False

    def allows(self, one: Record, other: Record) -> bool:
        if not on_one_contig(one, other) or orientation(one, other) not in self.orientations:
            return False
        # The mates' own introns are no part of the fragment.
        introns = length_of(one.cigarstring, "N") + length_of(other.cigarstring, "N")
        return span(one, other) - introns <= self.longest_span


def learn_library(reads: Iterable[Read]) -> Library:
    """A range so generous that any fair estimate from the unique proper pairs lies inside it."""
    spans = []
    orientations: Counter[str] = Counter()
    for read in reads:
        pair = read.get(FIRST, []) + read.get(LAST, [])
        if len(pair) != 2 or mate_of(pair[0]) == mate_of(pair[1]) or not on_one_contig(*pair):
            continue
        if all(is_primary(own) and own.is_proper_pair and tag(own, "NH", 1) == 1 and not xa_hits(own) for own in pair):
            spans.append(span(*pair))
            orientations[orientation(*pair)] += 1
    if len(spans) < FEWEST_LIBRARY_PAIRS:
        return Library()
    usual = frozenset(kind for kind, count in orientations.items() if count >= len(spans) / 100)
    return Library(usual, 2 * sorted(spans)[int(0.999 * len(spans))], is_learnt=True)


class Mate:
    """One mate of a read, or a single read, before and after resolving."""

    def __init__(self, before: list[Record], after: list[Record]) -> None:
        self.before = before
        self.after = after
        self.primaries = [record for record in before if is_primary(record)]
        self.parts = [record for record in before if is_part(record, self.primaries)]
        self.candidates = [record for record in before if not is_part(record, self.primaries)]
        self.hits = {place: edits for record in self.candidates for place, edits in xa_hits(record).items()}
        self.winners = [record for record in after if is_primary(record)]
        self._at: dict[Place, list[Record]] = defaultdict(list)
        for record in before:
            self._at[place_of(record)].append(record)

    @property
    def winner(self) -> Record:
        return self.winners[0]

    @property
    def places(self) -> set[Place]:
        """All that the aligner listed."""
        return {*map(place_of, self.candidates), *self.hits} - {NOWHERE}

    @property
    def is_promoted(self) -> bool:
        """Whether the winner lies where no primary of the input did."""
        return bool(self.winners) and not any(map(is_primary, self.origins(self.winner)))

    @property
    def has_moved(self) -> bool:
        """Among several primaries, as Bowtie writes them, the first counts as the old place."""
        return bool(self.winners) and (not self.primaries or place_of(self.winner) != place_of(self.primaries[0]))

    def origins(self, record: Record) -> list[Record]:
        """The input records that an output record may have been, the likeliest first; none for an XA hit."""

        def likeness(old: Record) -> tuple[bool, ...]:
            same_role = is_part(old, self.primaries) != is_primary(record)
            same_mate = old.next_reference_start == record.next_reference_start
            return same_role, same_mate, tag(old, "HI") == tag(record, "HI"), old.flag == record.flag

        return sorted(self._at.get(place_of(record), []), key=likeness, reverse=True)
