"""Equivalence classes: the choice sets of one home bin whose candidates have the same tiles and priors."""

from typing import NamedTuple

import numpy as np

from mmr_conversion.compiled.arrays import Array, expand_ranges, offsets_of, sorting_order, take
from mmr_conversion.compiled.jit import kernel
from mmr_dask.alignments.hashing import mix
from mmr_dask.coverage_kernels.intervals import Intervals
from mmr_dask.features.pools import Pools
from mmr_dask.objectives.base import Multimappers
from mmr_dask.objectives.likelihood.levels import Windows, with_own_parts
from mmr_dask.objectives.likelihood.model import Model
from mmr_dask.objectives.likelihood.priors import STEP
from mmr_dask.objectives.likelihood.tiles import NO_TILE, TILE, Grid, tiles_of

OUTSIDE = -1
_OVERHANG = 8  # bases; aligners run so far into an intron rather than splice
# An incomplete annotation has inexact ends, and EM would blow a small difference in length up into certainty.
_ALIKE_LENGTHS = 1.15


class EquivalenceClasses(NamedTuple):
    """EM treats each class once. A class has the candidates of any one of its members."""

    member_offsets: Array
    members: Array  # in an order that the seed decides
    read_weights: Array  # of each choice set
    sizes: Array  # the summed weight of each class's members
    candidate_offsets: Array
    priors: Array
    novel_junctions: Array  # of each candidate; OUTSIDE if it does not lie in the annotation's features
    window_offsets: Array


def classes_of(
    multimappers: Multimappers, priors: Array, grid: Grid, model: Model
) -> tuple[EquivalenceClasses, Windows, Intervals]:
    """Return the classes of the multimappers, the windows of the classes' candidates, and the tiles under those."""
    candidate_offsets = multimappers.candidate_offsets
    block_offsets = multimappers.block_offsets
    novel = _novel_junctions(multimappers.blocks, block_offsets, grid.pools)
    labels = np.rint(priors / STEP).astype(np.int64) << 32 | novel - OUTSIDE
    hashes = np.empty(len(multimappers.choice_sets), np.int64)
    block_keys = grid.block_keys(multimappers.blocks)
    _hash_choice_sets(multimappers.choice_sets, candidate_offsets, labels, block_offsets, block_keys, hashes)
    members = sorting_order(multimappers.choice_sets["seed"])
    members = members[sorting_order(hashes[members])]
    # In order of position, neighbouring classes use the same tiles, which stay in the processor's cache.
    members = members[sorting_order(_first_tiles(multimappers)[members])]
    firsts = np.flatnonzero(np.diff(hashes[members], prepend=~hashes[members[:1]]))
    leaders = take(multimappers.choice_sets, members[firsts])

    candidates = expand_ranges(candidate_offsets[members[firsts]], leaders["count"])
    block_counts = multimappers.candidates["blocks"][candidates]
    blocks = take(multimappers.blocks, expand_ranges(block_offsets[candidates], block_counts))
    class_offsets = offsets_of(leaders["count"])
    window_offsets = offsets_of(block_counts)
    class_windows = window_offsets[class_offsets]
    halo = grid.halo(blocks, np.repeat(leaders["home_bin"], np.diff(class_windows)))
    if model.annotation is not None:
        if model.annotation.outside_factor == 1:
            _even_out_lengths(halo.windows, class_windows)
        lengths = halo.windows["pool_length"]
        lengths[:] = np.maximum(lengths - model.fragment_length / TILE, lengths / 2)  # the places where one can start
    owners = np.repeat(np.arange(len(candidates)), block_counts)
    windows = with_own_parts(halo.windows, halo.twin_offsets, class_windows, owners, model.profile)
    member_offsets = np.append(firsts, len(members))
    read_weights = np.ascontiguousarray(multimappers.choice_sets["weight"])
    classes = EquivalenceClasses(
        member_offsets=member_offsets,
        members=members,
        read_weights=read_weights,
        sizes=np.diff(offsets_of(read_weights[members])[member_offsets]),
        candidate_offsets=class_offsets,
        priors=priors[candidates],
        novel_junctions=novel[candidates],
        window_offsets=window_offsets,
    )
    return classes, windows, halo.intervals


def _first_tiles(multimappers: Multimappers) -> Array:
    """Return the near tile of each choice set's first block, which is the same throughout a class; or 0."""
    offsets = multimappers.block_offsets[multimappers.candidate_offsets]
    has_blocks = np.diff(offsets) > 0
    tiles = np.zeros(len(has_blocks), np.int64)
    tiles[has_blocks] = tiles_of(take(multimappers.blocks, offsets[:-1][has_blocks]))[0]
    return tiles


def _novel_junctions(blocks: Array, block_offsets: Array, pools: Pools | None) -> Array:
    if pools is None:
        return np.full(len(block_offsets) - 1, OUTSIDE, np.int32)
    spliced, is_known = pools.junctions_in(blocks)
    novel = np.diff(np.searchsorted(spliced[~is_known], block_offsets))
    outside = np.diff(offsets_of(pools.bases_outside(blocks))[block_offsets])
    covered = np.diff(offsets_of(blocks["length"])[block_offsets])
    return np.where((outside <= _OVERHANG) & (2 * outside < covered), novel, OUTSIDE).astype(np.int32)


def _even_out_lengths(windows: Array, class_offsets: Array) -> None:
    """Give each window the length of the longest pool of its class that is about as long."""
    pooled = np.flatnonzero(windows["pool"] != NO_TILE)
    lengths = np.rint(windows["pool_length"][pooled] * TILE).astype(np.int64)
    classes = np.searchsorted(class_offsets, pooled, "right") << 33
    ranked = np.sort(classes + lengths)
    lengths = ranked[np.searchsorted(ranked, classes + (lengths * _ALIKE_LENGTHS).astype(np.int64), "right") - 1]
    windows["pool_length"][pooled] = (lengths - classes) / TILE


@kernel
def _hash_choice_sets(
    choice_sets: Array, candidate_offsets: Array, labels: Array, block_offsets: Array, block_keys: Array, hashes: Array
) -> None:
    for choice_set in range(len(choice_sets)):
        hashed = mix(0, choice_sets[choice_set].home_bin)
        for candidate in range(candidate_offsets[choice_set], candidate_offsets[choice_set + 1]):
            hashed = mix(hashed, labels[candidate] - 2)
            for i in range(block_offsets[candidate], block_offsets[candidate + 1]):
                hashed = mix(hashed, block_keys[i])
        hashes[choice_set] = hashed
