"""The features that the fragments' placements hit."""

from typing import NamedTuple

import numpy as np

from mmr_conversion.compiled.arrays import Array, take
from mmr_dask.abundance.sums import UNIT, Sums
from mmr_dask.alignments.placements import WHOLE, Placements
from mmr_dask.features.axis import Axis
from mmr_dask.features.overlaps import COVER, Overlaps, best_features, covered_bases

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
        ("doubt", "f4"),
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


def hits_of(lookup: Lookup, placed: Placements) -> tuple[Array, Sums]:
    """Return the hits; and by copy, the bases covered inside it and in its flanks."""
    owners = np.repeat(np.arange(len(placed.fragments)), placed.fragments["count"])
    placed = placed._replace(blocks=lookup.axis.moved(placed.blocks))
    return _without_repetition(_hits(lookup, placed, owners)), _depths(lookup, placed, owners)


def _hits(lookup: Lookup, placed: Placements, owners: Array) -> Array:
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
    hits["doubt"] = fragments["doubt"]
    hits["opens_fragment"] = np.diff(owners[placements], prepend=-1) != 0
    hits["opens_placement"] = np.diff(placements, prepend=-1) != 0
    return hits


def _without_repetition(hits: Array) -> Array:
    """Most fragments are unique and have one hit, and those of a feature can stand as one."""
    is_plain = (hits["candidates"] == 1) & (hits["ties"] == 1) & (hits["is_unique"] != 0)
    sums = Sums.of(hits["feature"][is_plain], amount=hits["amount"][is_plain])
    plain = np.ones(len(sums.keys), HIT)
    plain["amount"] = sums.columns["amount"]
    plain["feature"] = sums.keys
    plain["share"] = WHOLE
    plain["doubt"] = 0
    return np.concatenate([plain, take(hits, np.flatnonzero(~is_plain & (hits["amount"] > 0)))])


def _depths(lookup: Lookup, placed: Placements, owners: Array) -> Sums:
    amounts = placed.fragments["weight"][owners].astype(np.int64) * placed.placements["share"] * (UNIT // WHOLE)
    of_blocks = np.repeat(amounts, placed.placements["blocks"])
    covers = np.empty(0, COVER)
    if lookup.total > lookup.genes:
        covers = covered_bases(lookup.overlaps, lookup.genes, placed.blocks, of_blocks, lookup.is_stranded)
    return Sums.of(covers["number"], inside=covers["inside"], flanks=covers["flanks"])
