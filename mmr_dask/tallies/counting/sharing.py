"""The second pass: each fragment is shared among its features, and the evidence for each row is added up."""

from typing import NamedTuple

import numpy as np

from mmr_conversion.compiled.arrays import Array, sums_by
from mmr_dask.alignments.placements import WHOLE
from mmr_dask.runtime.scratch import ArrayHandle, Scratch
from mmr_dask.tallies.counting.sums import PAIR_SHIFT, SECOND, Sums
from mmr_dask.tallies.counting.weights import Weights

_FINE = 1 << 30  # shares are added up as whole multiples of its inverse
_FAINT = 1e-3  # a smaller share makes no link to a rival


class Sharing(NamedTuple):
    """What every task of the second pass needs."""

    scratch: Scratch
    weights: ArrayHandle  # the fields of Weights
    levels: ArrayHandle  # for each kind of table, the row of each feature of the weights
    has_posteriors: bool


class Evidence(NamedTuple):
    """The stored sums of one task for one kind of table."""

    rows: ArrayHandle
    links: ArrayHandle  # by a row and its strongest rival for a fragment


def share_out(sharing: Sharing, stored: ArrayHandle) -> dict[str, Evidence]:
    """Return the evidence of a task's hits for each kind of table."""
    hits = stored.load()["hits"]
    weights = Weights(**sharing.weights.load())
    features = np.searchsorted(weights.features, hits["feature"])
    fragments = np.cumsum(hits["opens_fragment"]) - 1
    placements = np.cumsum(hits["opens_placement"]) - 1
    within = _normalised(placements, weights.densities[features])
    shares = _normalised(fragments, hits["share"] / WHOLE * within * weights.trust[features])
    belief = weights.belief[features]
    # A bare choice says nothing of how close the other candidates came.
    chances = shares if sharing.has_posteriors else within / hits["candidates"]
    evidence = {}
    for level, rows in sharing.levels.load().items():
        sums = _evidence(hits, fragments, rows[features], shares, belief, chances)
        evidence[level] = Evidence(*(each.store(sharing.scratch) for each in sums))
    return evidence


def _normalised(groups: Array, weights: Array) -> Array:
    """The weights are scaled to integers first, since the order of a fragment's candidates follows the file's."""
    firsts = np.flatnonzero(np.diff(groups, prepend=-1))
    whole = np.rint(weights / np.maximum.reduceat(weights, firsts)[groups] * _FINE)
    return whole / sums_by(groups, whole, len(firsts))[groups]


def _evidence(
    hits: Array, fragments: Array, rows: Array, shares: Array, belief: Array, chances: Array
) -> tuple[Sums, Sums]:
    is_tied = hits["ties"] > 1
    merged = Sums.of(
        fragments << PAIR_SHIFT | rows,
        share=shares * _FINE,
        counted=shares * np.where(hits["is_unique"], 1, belief) * _FINE,
        believed=shares * belief * _FINE,
        chance=chances * _FINE,
        tied=is_tied * hits["share"].astype(np.int64) * (_FINE // WHOLE),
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
        count=amounts * of_each["counted"],
        doubted=amounts * (of_each["share"] - of_each["counted"]),
        unique=amounts * of_each["unique"],
        sole=amounts * is_sole * of_each["counted"],
        possible=amounts,
        tied=amounts * ~is_sole * np.minimum(of_each["tied"], 1),
        expected=amounts * chances,
        variance=amounts * chances * (1 - chances),
        believed=amounts * of_each["believed"],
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
