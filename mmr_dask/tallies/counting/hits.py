"""The first pass over the fragments: the features that their placements hit, and what the sample shows as a whole."""

from typing import NamedTuple

import numpy as np

from mmr_conversion.compiled.arrays import Array, distinct_numbers, offsets_of, take
from mmr_dask.abundance.classes import Classes
from mmr_dask.alignments.placements import WHOLE, Placements
from mmr_dask.features.axis import Axis
from mmr_dask.features.overlaps import COVER, Overlaps, best_features, covered_bases
from mmr_dask.runtime.scratch import ArrayHandle, Scratch
from mmr_dask.tallies.counting.sums import PAIR_SHIFT, SECOND, UNIT, Sums

_LONGEST_SPAN = 2000
SITE = 64  # bases, within which fragments start at the same site

# A placement on one feature. `feature` is the number of features if it overlaps none, and `ties` counts the placement's
# hits. `amount` is the whole fragment's, in UNIT, and `candidates` counts its placements.
HIT = np.dtype(
    [
        ("amount", "i8"),
        ("feature", "i4"),
        ("share", "i4"),
        ("ties", "i4"),
        ("candidates", "i4"),
        ("is_unique", "i4"),
        ("opens_fragment", "i2"),
        ("opens_placement", "i2"),
    ]
)


class Lookup(NamedTuple):
    """What a task needs to find the features under a placement."""

    overlaps: Overlaps
    axis: Axis
    genes: int
    total: int
    is_stranded: bool


class Surveyed(NamedTuple):
    """What one task found, in the scratch store."""

    hits: ArrayHandle
    features: ArrayHandle  # those that have any
    first_counts: ArrayHandle  # by feature: the shares of placements without a tie, and of unique ones among those
    ties: ArrayHandle  # the fields of Classes
    sites: ArrayHandle  # by copy and site: the shares that start there
    spans: ArrayHandle  # by length: the unique fragments without a junction
    depths: ArrayHandle  # by copy: the bases covered inside it, and in its flanks
    has_posteriors: bool


def survey(lookup: Lookup, scratch: Scratch, placed: Placements) -> Surveyed:
    """Find the hits of a task's fragments, and store them with their sums."""
    owners = np.repeat(np.arange(len(placed.fragments)), placed.fragments["count"])
    on_axis = placed._replace(blocks=lookup.axis.moved(placed.blocks))
    hits, placements = _hits(lookup, on_axis, owners)
    amounts = hits["amount"] // WHOLE * hits["share"]
    alone = hits["ties"] == 1
    first_counts = Sums.of(hits["feature"][alone], count=amounts[alone], unique=(amounts * hits["is_unique"])[alone])

    tied = ~alone & (amounts > 0)
    leaders = tied & (hits["opens_placement"] != 0)
    ties = Classes.of(hits["feature"][tied], offsets_of(hits["ties"][leaders]), amounts[leaders]).collapsed()

    on_copy = (hits["feature"] >= lookup.genes) & (hits["feature"] < lookup.total) & alone & (amounts > 0)
    starts = placed.blocks["start"][placed.block_offsets[placements[on_copy]]]
    keys = hits["feature"][on_copy].astype(np.int64) << PAIR_SHIFT | starts // SITE & SECOND
    shares = placed.placements["share"]
    return Surveyed(
        hits=scratch.put({"hits": _without_repetition(hits)}),
        features=scratch.put({"features": distinct_numbers(hits["feature"])}),
        first_counts=first_counts.store(scratch),
        ties=scratch.put(ties._asdict()),
        sites=Sums.of(keys, count=amounts[on_copy]).store(scratch),
        spans=_spans(placed, owners).store(scratch),
        depths=_depths(lookup, on_axis, owners).store(scratch),
        has_posteriors=bool(((shares > 0) & (shares < WHOLE)).any()),
    )


def _hits(lookup: Lookup, placed: Placements, owners: Array) -> tuple[Array, Array]:
    """Return the hits, and the placement of each."""
    overlaps, _, genes, total, is_stranded = lookup
    best, offsets = best_features(overlaps, genes, total, placed.blocks, placed.block_offsets, is_stranded)
    found = np.diff(offsets)
    sizes = np.maximum(found, 1)
    placements = np.repeat(np.arange(len(sizes)), sizes)
    fragments = take(placed.fragments, owners[placements])
    hits = np.zeros(len(placements), HIT)
    hits["amount"] = fragments["weight"].astype(np.int64) * np.where(fragments["is_half"], UNIT // 2, UNIT)
    hits["feature"] = total
    hits["feature"][found[placements] > 0] = best
    hits["share"] = placed.placements["share"][placements]
    hits["ties"] = sizes[placements]
    hits["candidates"] = fragments["count"]
    hits["is_unique"] = fragments["is_unique"]
    hits["opens_fragment"] = np.diff(owners[placements], prepend=-1) != 0
    hits["opens_placement"] = np.diff(placements, prepend=-1) != 0
    return hits, placements


def _without_repetition(hits: Array) -> Array:
    """Most fragments are unique and have one hit, and those of a feature can stand as one."""
    is_plain = (hits["candidates"] == 1) & (hits["ties"] == 1) & (hits["is_unique"] != 0)
    sums = Sums.of(hits["feature"][is_plain], amount=hits["amount"][is_plain])
    plain = np.ones(len(sums.keys), HIT)
    plain["amount"] = sums.columns["amount"]
    plain["feature"] = sums.keys
    plain["share"] = WHOLE
    return np.concatenate([plain, take(hits, np.flatnonzero(~is_plain & (hits["amount"] > 0)))])


def _spans(placed: Placements, owners: Array) -> Sums:
    filled = np.flatnonzero(placed.placements["blocks"])
    firsts = placed.block_offsets[filled]
    starts = placed.blocks["start"]
    spans = np.maximum.reduceat(starts + placed.blocks["length"], firsts) - np.minimum.reduceat(starts, firsts)
    amounts = placed.fragments["weight"][owners[filled]].astype(np.int64) * UNIT
    usable = (placed.fragments["count"][owners[filled]] == 1) & ~np.logical_or.reduceat(
        placed.blocks["spliced"], firsts
    )
    return Sums.of(np.minimum(spans[usable], _LONGEST_SPAN), count=amounts[usable])


def _depths(lookup: Lookup, placed: Placements, owners: Array) -> Sums:
    amounts = placed.fragments["weight"][owners].astype(np.int64) * placed.placements["share"] * (UNIT // WHOLE)
    of_blocks = np.repeat(amounts, placed.placements["blocks"])
    covers = np.empty(0, COVER)
    if lookup.total > lookup.genes:
        covers = covered_bases(lookup.overlaps, lookup.genes, placed.blocks, of_blocks, lookup.is_stranded)
    return Sums.of(covers["number"], inside=covers["inside"], flanks=covers["flanks"])
