"""Which reads are duplicates of one molecule, which of them leads, and where the others follow it to.

A candidate's place is the unclipped 5' position and the strand of each of its mates. Duplicates have the same cell, the
same UMI and the same set of places.
"""

from typing import NamedTuple

import numpy as np

from mmr_conversion.bam import layout
from mmr_conversion.compiled.arrays import Array, offsets_of, sorting_order, take
from mmr_conversion.compiled.jit import inner_kernel, kernel
from mmr_dask.alignments.group_by_read import NO_MATE, shape_of
from mmr_dask.alignments.hashing import mix
from mmr_dask.alignments.rows import WAS_RESOLVED, Alignments, Row, end_of, read_part, segment_of
from mmr_dask.candidates.filtering import UNALIGNED_BASES_AN_EDIT
from mmr_dask.candidates.finding import AMBIGUOUS, NO_CHOICE_SET, Candidates
from mmr_dask.candidates.reads import SortedReads
from mmr_dask.candidates.weights import tags_of_reads, weights_in
from mmr_dask.scanning.molecule_tags import ABSENT, CELL, UMI

NO_TEMPLATE = -1

# `place` and `shape` are hashes, the second of the CIGARs. `fit` is the aligned bases, less a price for each edit.
SITE = np.dtype([("place", "i8"), ("shape", "i8"), ("fit", "i4"), ("has_other_hits", "i4")])
# A read that has a UMI. Duplicates agree in `key` and `places`, and the fields up to `name` decide which of them leads.
# `read` is its index among the simple reads and then the templates of its partition.
MEMBER = np.dtype(
    [(name, "i8") for name in ("key", "places", "shapes", "name")]
    + [(name, "i4") for name in ("weight", "has_other_hits", "fit", "partition", "read", "template")]
)
# A candidate of a leader, as its followers learn of it.
LEAD = np.dtype([("place", "i8"), ("shape", "i8"), ("posterior", "f4"), ("is_chosen", "i4")])


class Followed(NamedTuple):
    """For each candidate of some followers, what it gets from their leaders."""

    is_chosen: Array
    posteriors: Array


def sites_of(alignments: Alignments, pairs: Array) -> Array:
    """Return the SITE of each line of `pairs`."""
    sites = np.zeros(len(pairs), SITE)
    _describe(alignments, pairs, sites)
    return sites


def choice_set_offsets(found: Candidates) -> Array:
    """Return the offsets of each template's choice sets."""
    first = found.templates["first_set"]
    last = found.templates["last_set"]
    return offsets_of((first != NO_CHOICE_SET).astype(np.int64) + ((last != NO_CHOICE_SET) & (last != first)))


def members_of(reads: SortedReads, found: Candidates, tags_of_rows: Array, only_choices: bool) -> Array:
    """Return a MEMBER for each placed read with a UMI and a cell. With `only_choices`, only first choices count."""
    choice_sets = found.choice_sets
    pairs = found.pairs
    counts = choice_sets["count"]
    if only_choices:
        pairs = np.take(pairs, choice_sets["first"] + choice_sets["choice"], axis=0)
        counts = np.ones_like(counts)
    sites = sites_of(reads.complex_reads, pairs)
    sites["has_other_hits"] |= np.repeat(choice_sets["state"] & AMBIGUOUS != 0, counts)
    sizes = np.diff(offsets_of(counts)[choice_set_offsets(found)])
    owners = np.repeat(np.arange(len(sizes)), sizes)
    sites = np.concatenate(
        [sites_of(reads.alignments, reads.simple), take(sites, np.lexsort((sites["place"], owners)))]
    )
    sizes = np.append(np.ones(len(reads.simple), np.int64), sizes)

    members = np.zeros(len(sizes), MEMBER)
    _sum_up(sites, offsets_of(sizes), members)
    tags = tags_of_reads(reads, found, tags_of_rows)
    members["key"] = members["places"] ^ tags[:, UMI] ^ tags[:, CELL] << 3
    members["weight"] = weights_in(tags)
    members["name"] = reads.alignments.rows["name_high"][
        np.append(reads.simple[:, 0], reads.complex_rows[found.templates["start"]])
    ]
    members["read"] = np.arange(len(members))
    members["template"] = np.maximum(members["read"] - len(reads.simple), NO_TEMPLATE)
    return take(members, np.flatnonzero((sizes > 0) & (tags[:, UMI] != ABSENT) & (tags[:, CELL] != ABSENT)))


def leaders_of(members: Array) -> Array:
    """Return for each member the index of the one that leads its molecule."""
    leaders = np.arange(len(members))
    _lead(members, sorting_order(np.ascontiguousarray(members["key"])), leaders)
    return leaders


def follow(sites: Array, site_offsets: Array, leads: Array, lead_offsets: Array) -> Followed:
    """Take each follower's candidates and its leader's, and pass on the choices and the posteriors place by place."""
    followed = Followed(np.zeros(len(sites), bool), np.zeros(len(sites), np.float32))
    _follow(sites, site_offsets, leads, lead_offsets, followed)
    return followed


@kernel
def _describe(alignments: Alignments, pairs: Array, sites: Array) -> None:
    for line in range(len(pairs)):
        site = sites[line]
        for mate in range(1 if pairs[line, 1] == NO_MATE else 2):
            i = pairs[line, mate]
            row = alignments.rows[i]
            low, high, _ = read_part(alignments, i, False)
            is_reverse = row.flag & layout.REVERSE != 0
            five_prime = end_of(alignments, i) + low if is_reverse else row.position - low
            site.place = mix(mix(mix(site.place, row.contig), five_prime), 2 * segment_of(row) + is_reverse)
            site.shape = mix(site.shape, shape_of(alignments, i))
            site.fit += high - low - UNALIGNED_BASES_AN_EDIT * max(row.edits, 0)
            site.has_other_hits |= row.hits > 1 or row.row_flags & WAS_RESOLVED != 0


@kernel
def _sum_up(sites: Array, offsets: Array, members: Array) -> None:
    """Describe each member by its sites, which are in order of place."""
    for number in range(len(members)):
        member = members[number]
        first = offsets[number]
        for i in range(first, offsets[number + 1]):
            if i == first or sites[i].place != sites[i - 1].place:
                member.places = mix(member.places, sites[i].place)
            member.shapes ^= mix(sites[i].place, sites[i].shape)
            member.fit = sites[i].fit if i == first else max(member.fit, sites[i].fit)
            member.has_other_hits |= sites[i].has_other_hits


@inner_kernel
def _rank(member: Row) -> tuple[int, int, int, int, int]:
    # Shapes come before names, since the hash of a record named * follows the input's order.
    return -member.weight, member.has_other_hits, -member.fit, member.shapes, member.name


@kernel
def _lead(members: Array, order: Array, leaders: Array) -> None:
    start = 0
    while start < len(order):
        leader = order[start]
        end = start + 1
        while end < len(order) and members[order[end]].key == members[leader].key:
            if _rank(members[order[end]]) < _rank(members[leader]):
                leader = order[end]
            end += 1
        for i in order[start:end]:
            if members[i].places == members[leader].places:
                leaders[i] = leader
        start = end


@inner_kernel
def _match(sites: Array, first: int, end: int, likely: int, lead: Row) -> int:
    """Return the site at the lead's place that has its shape, or else the one there that fits best."""
    if likely < end and sites[likely].place == lead.place and sites[likely].shape == lead.shape:
        return likely
    best = first
    for i in range(first, end):
        if sites[i].place == lead.place:
            if sites[i].shape == lead.shape:
                return i
            if sites[best].place != lead.place or sites[i].fit > sites[best].fit:
                best = i
    return best


@kernel
def _follow(sites: Array, site_offsets: Array, leads: Array, lead_offsets: Array, followed: Followed) -> None:
    for follower in range(len(site_offsets) - 1):
        first = site_offsets[follower]
        for rank in range(lead_offsets[follower + 1] - lead_offsets[follower]):
            lead = leads[lead_offsets[follower] + rank]
            site = _match(sites, first, site_offsets[follower + 1], first + rank, lead)
            followed.posteriors[site] = min(followed.posteriors[site] + lead.posterior, 1)
            followed.is_chosen[site] |= lead.is_chosen != 0
