"""Each fragment is shared among its features, and the evidence for each row of a table is added up."""

from typing import NamedTuple

import numpy as np

from mmr_conversion.compiled.arrays import Array, sums_by
from mmr_dask.abundance.sums import PAIR_SHIFT, SECOND, Sums
from mmr_dask.alignments.placements import WHOLE, Placements
from mmr_dask.runtime.scratch import ArrayHandle, Scratch
from mmr_dask.tallies.counting.hits import Lookup, hits_of

FEATURES, SUBFAMILIES = "features", "subfamilies"
_FINE = 1 << 30  # shares are added up as whole multiples of its inverse
_FAINT = 1e-3  # a smaller share makes no link to a rival
_LEAST_RATE = 1e-12


class Sharing(NamedTuple):
    """What every task needs."""

    lookup: Lookup
    active: Array  # the sorted features that have a rate, and last the number of all
    rates: Array  # which divide a placement among the features that tie for it
    subfamilies: Array  # of each copy
    has_posteriors: bool


class Evidence(NamedTuple):
    """The stored sums of one task."""

    rows: dict[str, ArrayHandle]  # for each kind of table
    links: dict[str, ArrayHandle]  # likewise, by a row and its strongest rival for a fragment
    depths: ArrayHandle


def share_out(sharing: Sharing, scratch: Scratch, placed: Placements) -> Evidence:
    """Return the evidence of a task's fragments. The row for the places outside all features is their number."""
    lookup = sharing.lookup
    hits, depths = hits_of(lookup, placed)
    features = hits["feature"].astype(np.int64)
    fragments = np.cumsum(hits["opens_fragment"]) - 1
    places = np.searchsorted(sharing.active, features)
    rates = np.where(sharing.active[places] == features, sharing.rates[places], 0) + _LEAST_RATE
    within = _normalised(np.cumsum(hits["opens_placement"]) - 1, rates)
    shares = hits["share"] / WHOLE * within
    # A bare choice says nothing of how close the other candidates came.
    chances = shares if sharing.has_posteriors else within / hits["candidates"]
    levels = {FEATURES: features}
    if len(sharing.subfamilies):
        is_copy = (features >= lookup.genes) & (features < lookup.total)
        levels[SUBFAMILIES] = features.copy()
        levels[SUBFAMILIES][is_copy] = sharing.subfamilies[features[is_copy] - lookup.genes].astype(int) + lookup.genes
    evidence = Evidence({}, {}, depths.store(scratch))
    for level, rows in levels.items():
        sums, links = _evidence(hits, fragments, rows, shares, chances)
        evidence.rows[level] = sums.store(scratch)
        evidence.links[level] = links.store(scratch)
    return evidence


def _normalised(groups: Array, weights: Array) -> Array:
    """The weights are scaled to integers first, since the order of a fragment's candidates follows the file's."""
    firsts = np.flatnonzero(np.diff(groups, prepend=-1))
    whole = np.rint(weights / np.maximum.reduceat(weights, firsts)[groups] * _FINE)
    return whole / sums_by(groups, whole, len(firsts))[groups]


def _evidence(hits: Array, fragments: Array, rows: Array, shares: Array, chances: Array) -> tuple[Sums, Sums]:
    is_tied = hits["ties"] > 1
    merged = Sums.of(
        fragments << PAIR_SHIFT | rows,
        share=shares * _FINE,
        chance=chances * _FINE,
        unique=~is_tied * (hits["is_unique"] != 0) * shares * _FINE,
    )
    of_each = {name: column / _FINE for name, column in merged.columns.items()}
    owners = merged.keys >> PAIR_SHIFT
    rows = merged.keys & SECOND
    heads = hits[hits["opens_fragment"] != 0][owners]
    amounts = heads["amount"]
    chances = np.minimum(of_each["chance"], 1)
    is_sole = np.bincount(owners)[owners] == 1
    sums = Sums.of(
        rows,
        count=amounts * of_each["share"],
        unique=amounts * of_each["unique"],
        sole=amounts * is_sole,
        possible=amounts,
        doubtful=amounts * of_each["share"] * heads["doubt"],
        expected=amounts * chances,
        variance=amounts * chances * (1 - chances),
        multimappers=amounts * of_each["share"] * (heads["is_unique"] == 0),
    )
    return sums, _links(owners, rows, chances, amounts)


def _links(owners: Array, rows: Array, chances: Array, amounts: Array) -> Sums:
    """Link each row of a fragment to the likeliest of its other rows."""
    live = np.flatnonzero((chances >= _FAINT) & (chances < 1))
    live = live[np.bincount(owners[live])[owners[live]] > 1]
    live = live[np.lexsort((-chances[live], owners[live]))]
    is_best = np.diff(owners[live], prepend=-1) != 0
    rivals = live[np.flatnonzero(is_best)[np.cumsum(is_best) - 1] + is_best]
    return Sums.of(
        rows[live] << PAIR_SHIFT | rows[rivals],
        variance=amounts[live] * chances[live] * (1 - chances[live]),
        of_rival=amounts[live] * chances[rivals],
    )
