"""The audit's checks of how records refer to one another: the two mates, and the parts of a split read."""

from collections import Counter
from collections.abc import Iterator
from itertools import product

from pysam import AlignedSegment as Record

from benchmarks.audit.reads import (
    Library,
    Mate,
    cover_other_bases,
    is_primary,
    on_one_contig,
    place_of,
    points_at,
    sa_entries,
    sa_summary,
    span,
    tag,
)
from benchmarks.audit.tags import PAIR_TAGS


def parts_due(mate: Mate) -> list[Record]:
    """The input's parts that belong with the winner."""
    current = [part for part in mate.parts if not (part.is_secondary and part.is_supplementary)]
    if not mate.winners or (len(mate.primaries) == 1 and not mate.has_moved):
        return current
    for origin in mate.origins(mate.winner)[:1]:
        listed = {entry[:3] for entry in sa_entries(origin)}
        own = [part for part in mate.parts if place_of(part)[:3] in listed and tag(part, "HI") == tag(origin, "HI")]
        if own:
            return own
    return [part for part in current if cover_other_bases(part, mate.winner)]


def parts_kept(mate: Mate) -> list[Record]:
    """The output's parts; those of `bwa mem -M` look like any secondary, so they are known by their place."""
    flagged_secondary = {place_of(part) for part in parts_due(mate) if not part.is_supplementary}
    kept = []
    for record in mate.after:
        if record.is_supplementary:
            if not record.is_secondary:
                kept.append(record)
        elif record.is_secondary and record.has_tag("SA") and place_of(record) in flagged_secondary:
            kept.append(record)
    return kept


def summary_of(record: Record) -> tuple:
    return sa_summary(place_of(record), record.mapping_quality)


def check_parts(mate: Mate, best_only: bool) -> Iterator[str]:
    """The right parts stay, and each one's SA lists the others."""
    kept = parts_kept(mate)
    due = Counter(map(place_of, parts_due(mate)))
    found = Counter(map(place_of, kept))
    if due - found:
        yield "part lost"
    if found - due:
        yield "part of another alignment kept"
    if not mate.winners:
        return
    if best_only and len(mate.after) > 1 + len(kept):
        yield "loser kept"
    # Entries for records that are not in the input, as in a file cut to a region, were false already.
    false_before = {entry for old in mate.before for entry in sa_entries(old)} - set(map(summary_of, mate.before))
    chain = [mate.winner, *kept]
    for record in chain:
        if not mate.is_promoted and any(tag(old, "SA") == tag(record, "SA") for old in mate.origins(record)):
            continue
        others = {summary_of(other) for other in chain if other is not record}
        entries = set(sa_entries(record))
        unlisted = {other[:3] for other in others} - {entry[:3] for entry in entries}
        if unlisted or entries - others - false_before:
            yield "SA wrong"


def template_lengths(one: Record, other: Record) -> set[int]:
    """The values of TLEN that aligners would give `one`: by the outermost bases, or by the 5' ends."""
    if not on_one_contig(one, other):
        return {0}
    ends = [record.reference_end if record.is_reverse else record.reference_start for record in (one, other)]
    lengths = {ends[1] - ends[0]}
    if one.reference_start <= other.reference_start:
        lengths.add(span(one, other))
    if one.reference_start >= other.reference_start:
        lengths.add(-span(one, other))
    return lengths


def disagreements(record: Record, mate: Record) -> set[str]:
    """What the record says falsely of its mate."""
    is_unplaced = mate.is_unmapped and record.next_reference_id < 0
    wrong = {
        "mate position wrong": not points_at(record, mate) and not is_unplaced,
        "mate strand wrong": mate.is_mapped and record.mate_is_reverse != mate.is_reverse,
        "mate-unmapped flag wrong": record.mate_is_unmapped != mate.is_unmapped,
        "MC wrong": record.has_tag("MC") and tag(record, "MC") != (mate.cigarstring or "*"),
        "MQ wrong": record.has_tag("MQ") and tag(record, "MQ") != mate.mapping_quality,
    }
    if not record.is_supplementary and not (record.is_secondary and record.has_tag("SA")):
        is_mirrored = record.template_length == -mate.template_length
        wrong["TLEN wrong"] = not is_mirrored or record.template_length not in template_lengths(record, mate)
        wrong["proper flags differ"] = record.is_proper_pair != mate.is_proper_pair
    return {kind for kind, is_wrong in wrong.items() if is_wrong}


def check_mate_fields(own: Mate, other: Mate) -> Iterator[str]:
    """The winner and its parts describe the other mate's winner."""
    for record in (own.winner, *parts_kept(own)):
        faults = disagreements(record, other.winner)
        for origin in own.origins(record) if faults else []:
            partners = [old for old in other.origins(other.winner) if points_at(origin, old) and points_at(old, origin)]
            if len(other.primaries) == 1 and (is_primary(origin) or origin in own.parts):
                partners += other.primaries
            faults = faults.difference(*(disagreements(origin, partner) for partner in partners))
        yield from faults
    if own.winner.is_unmapped and len(own.primaries) == len(other.primaries) == 1:
        was_beside = position_of(own.primaries[0]) == position_of(other.primaries[0])
        if was_beside and position_of(own.winner) != position_of(other.winner):
            yield "unmapped mate left behind"


def position_of(record: Record) -> tuple[int, int]:
    return record.reference_id, record.reference_start


def are_linked(one: Record, other: Record) -> bool:
    """Whether the aligner reported them as a pair."""
    share_index = one.has_tag("HI") and tag(one, "HI") == tag(other, "HI")
    return share_index or (points_at(one, other) and points_at(other, one))


def check_pair(first: Mate, last: Mate, library: Library) -> Iterator[str]:
    """The mates agree, and a pair that moved claims no more than the aligner or the library supports."""
    yield from check_mate_fields(first, last)
    yield from check_mate_fields(last, first)
    winners = (first.winner, last.winner)
    pairs = product(first.origins(first.winner), last.origins(last.winner))
    reported = [pair for pair in pairs if are_linked(*pair)]
    was_reported_proper = any(one.is_proper_pair and other.is_proper_pair for one, other in reported)
    is_proper = any(winner.is_proper_pair for winner in winners)
    old = first.primaries + last.primaries or first.candidates + last.candidates
    if is_proper and not was_reported_proper and not any(record.is_proper_pair for record in old):
        yield "made proper"
    was_primary_pair = any(is_primary(one) and is_primary(other) for one, other in reported)
    if was_primary_pair or not (first.has_moved or last.has_moved):
        return
    # Where too few pairs tell the library's range, the aligner's word stands.
    if is_proper and (library.is_learnt or not was_reported_proper) and not library.allows(*winners):
        yield "proper pair outside the library's range"
    if not reported and all(winner.is_mapped for winner in winners):
        for winner, name in product(winners, PAIR_TAGS):
            # Bowtie 2's YT:Z:UP says that the mates were aligned apart, which stays true.
            if winner.has_tag(name) and (is_proper or tag(winner, name) != "UP"):
                yield f"{name} of another pair"
