"""Learning the likelihood's model from a sample's unique reads, whose places are known without any truth."""

from typing import NamedTuple

import numpy as np

from mmr_conversion.compiled.arrays import Array, offsets_of
from mmr_dask.alignments.defects import UNKNOWN_EDITS
from mmr_dask.alignments.fragment_lengths import FragmentLengths
from mmr_dask.coverage_kernels.intervals import LAYER_SHIFT, Intervals
from mmr_dask.features.junctions import junctions_in
from mmr_dask.features.pools import NO_POOL, Pools
from mmr_dask.objectives.base import FirstCoverage, UniqueReads
from mmr_dask.objectives.likelihood import doubts
from mmr_dask.objectives.likelihood.levels import BLOCK_RING, RINGS, Profile, levels_without_own, with_own_parts
from mmr_dask.objectives.likelihood.model import NEAR_WINDOWS, WINDOW_NAMES, AnnotationFit, Model
from mmr_dask.objectives.likelihood.tiles import (
    FAR_LAYER,
    FAR_REACHES,
    FAR_TILE,
    INNER_REACH,
    NO_TILE,
    ONE_READ,
    OUTER_REACH,
    STRANDS,
    TILE,
    UNIQUE_POOL_LAYER,
    Grid,
    Halo,
)

PROBES = 5000  # the unique reads whose surroundings are looked at
_PROBED_BASES = 4_000_000  # fewer if they are long
# The evidence that tells copies apart is a few reads, so the windows are judged on no more than so many.
THINNED_READS = 16
# What a sample starts from counts for so many reads, so that a tiny one learns nothing rash.
PRIOR_READS = 50
PRIOR_WINDOWS = (f"same_strand_{OUTER_REACH * TILE}", f"opposite_strand_{OUTER_REACH * TILE}")
PRIOR_POOLING = 0.5
PRIOR_EDIT_RATE = 0.03
LEAST_EDIT_RATE = 0.001  # an aligner may allow none, but two people differ by about so much
LEAST_LEVEL = 0.001
_PRIOR_BASES = 2000
_MIXTURE_STEPS = 100
_PROBED_STRETCHES = 2000
_PROBED_POOLS = 20_000
_FEWEST_JUNCTIONS = 20
_RARELY_SPLICED = 0.01


class Surroundings(NamedTuple):
    """The coverage by other reads around each block of the probes."""

    rings: Array  # by block, strand (same or opposite) and ring; upstream comes first
    ring_widths: Array  # by block and ring
    far: Array  # by block and reach
    pools: Array  # the mass in the block's pool, or NaN
    pool_lengths: Array


def learn_model(coverage: FirstCoverage, grid: Grid, fragments: FragmentLengths | None) -> Model:
    """Return the model under which the sample's unique reads are likeliest, each judged by the others."""
    reads = coverage.unique_reads()
    bases = reads.bases
    read_mass = float(bases.mean()) / TILE if len(bases) else 1.0
    count = min(PROBES, np.searchsorted(np.cumsum(bases), _PROBED_BASES))
    offsets = offsets_of(reads.block_counts[:count])
    halo = grid.halo(reads.blocks[: offsets[-1]], np.zeros(offsets[-1], np.int64))
    near_tiles, far_tiles, pool_tiles = coverage.tiles([halo.intervals, _even_stretches(grid), _some_pools(grid)])
    around = _surroundings(halo, offsets, near_tiles)
    mean_level = _mean_level(grid, far_tiles)
    silent = float(np.sum(pool_tiles < 2 * read_mass * ONE_READ) / (len(pool_tiles) + PRIOR_READS))

    random = np.random.default_rng(0)
    windows = _window_levels(around, mean_level, random)
    prior = np.isin(WINDOW_NAMES, PRIOR_WINDOWS) / len(PRIOR_WINDOWS)
    weights = fit_mixture(windows, prior)
    # Copies of one molecule have the same candidates, so a stack says nothing of its own place.
    used = weights[:-1] / weights[:-1].sum() if weights[:-1].any() else prior[:-1]
    levels = windows[:, :-1] @ used + LEAST_LEVEL
    annotation = None
    if grid.pools is not None:
        annotation = AnnotationFit(_pooling(around, levels), _unannotated_share(reads, grid.pools), silent)
    block_width = float(np.median(around.ring_widths[:, BLOCK_RING])) if len(levels) else 1.0
    is_spliced = bool(np.count_nonzero(reads.blocks["spliced"]) > _RARELY_SPLICED * len(bases))
    return Model(
        reads=len(bases),
        window_weights=weights,
        profile=_profile(used, block_width, is_spliced),
        genome_weight=float(used[-1]),
        background=float(used[-1] * mean_level + LEAST_LEVEL),
        typical_level=float(np.median(levels)) if len(levels) else 0.0,
        edit_rate=_edit_rate(reads),
        fragment_length=float(fragments.quartiles[1]) if fragments else read_mass * TILE,
        read_mass=read_mass,
        is_spliced=is_spliced,
        annotation=annotation,
        edit_rate_tail=doubts.learn_edit_rate_tail(reads),
        hidden_junctions=doubts.learn_hidden_junctions(reads),
    )


def fit_mixture(densities: Array, prior: Array) -> Array:
    """Take each component's density at each observation, a line for each, and return the components' weights by EM."""
    densities = np.ascontiguousarray(densities[densities.any(axis=1)].T)
    weights = np.full(len(prior), 1 / len(prior))
    for _ in range(_MIXTURE_STEPS):
        weighted = densities * weights[:, None]
        weights = (weighted / weighted.sum(axis=0)).sum(axis=1) + PRIOR_READS * prior
        weights /= weights.sum()
    # Rounded, they are the same wherever they are computed, and a window that says nothing costs no time.
    weights = np.round(weights, 3)
    return weights / weights.sum()


def _edit_rate(reads: UniqueReads) -> float:
    known = reads.defects["edits"] != UNKNOWN_EDITS
    edits = reads.defects["edits"][known].sum() + PRIOR_EDIT_RATE * _PRIOR_BASES
    return float(np.clip(edits / (reads.bases[known].sum() + _PRIOR_BASES), LEAST_EDIT_RATE, 0.5))


def _even_stretches(grid: Grid) -> Intervals:
    """Return stretches of far tiles that lie evenly along the genome, on each strand's layer in turn."""
    length = _stretch_length(grid)
    starts = np.arange(0, grid.far_starts[-1] - length + 1, max(length, grid.far_starts[-1] // _PROBED_STRETCHES))
    keys = (np.arange(FAR_LAYER, FAR_LAYER + STRANDS)[:, None] << LAYER_SHIFT) + starts
    return Intervals(keys.reshape(-1), np.full(keys.size, length))


def _stretch_length(grid: Grid) -> int:
    return int(np.clip(grid.far_starts[-1], 1, 2 * FAR_REACHES[-1]))


def _mean_level(grid: Grid, tiles: Array) -> float:
    """Take the tiles of the even stretches, and return the mean level of those with reads. The others may be gaps."""
    masses = tiles.reshape(-1, _stretch_length(grid)).sum(axis=1)
    covered = np.count_nonzero(masses) * _stretch_length(grid) * FAR_TILE // TILE
    return float(masses.sum() / ONE_READ / max(covered, 1))


def _some_pools(grid: Grid) -> Intervals:
    """Return the tiles with the unique reads of an even sample of the pools."""
    count = 0 if grid.pools is None else grid.pools.total
    keys = np.arange(0, count, count // _PROBED_POOLS + 1) + (UNIQUE_POOL_LAYER << LAYER_SHIFT)
    return Intervals(keys, np.ones_like(keys))


def _surroundings(halo: Halo, offsets: Array, tiles: Array) -> Surroundings:
    """Take the probes' halo, the offsets of each probe's windows and the halo's tiles."""
    sums = offsets_of(np.append(tiles, 0))
    owners = np.repeat(np.arange(len(offsets) - 1), np.diff(offsets))
    pools = np.empty(len(owners))

    def level_under(weights: Array) -> Array:
        profile = Profile.of(weights[:RINGS], weights[RINGS : 2 * RINGS], weights[2 * RINGS :])
        levels = np.empty(len(owners))
        windows = with_own_parts(halo.windows, halo.twin_offsets, offsets, owners, profile)
        levels_without_own(windows, sums, profile, ONE_READ, levels, pools)
        return np.where(levels > 1, levels / ONE_READ, 0)

    levels = np.stack([level_under(weights) for weights in np.eye(2 * RINGS + len(FAR_REACHES))], axis=1)
    return Surroundings(
        rings=levels[:, : 2 * RINGS].reshape(-1, 2, RINGS),
        ring_widths=_ring_widths(halo.windows["tiles"]),
        far=levels[:, 2 * RINGS :],
        pools=np.where(halo.windows["pool"] == NO_TILE, np.nan, np.maximum(pools, 0) / ONE_READ),
        pool_lengths=halo.windows["pool_length"],
    )


def _ring_widths(block_widths: Array) -> Array:
    widths = np.array([OUTER_REACH - INNER_REACH, INNER_REACH, 0.0, INNER_REACH, OUTER_REACH - INNER_REACH])
    return widths + np.outer(block_widths, np.arange(RINGS) == BLOCK_RING)


def _rings_of_windows() -> Array:
    """Return whether each of NEAR_WINDOWS has each ring, on the same and the opposite strand."""
    masks = np.zeros((len(NEAR_WINDOWS), 2, RINGS))
    for mask, (kind, reach) in zip(masks, NEAR_WINDOWS):
        rings = 1 if reach == INNER_REACH else 2
        first = BLOCK_RING if kind == "facing" else BLOCK_RING - rings
        mask[int(kind != "same_strand"), first : BLOCK_RING + rings + 1] = 1
    return masks


def _thinned(levels: Array, reads_a_level: Array, random: np.random.Generator, total_reads: Array) -> Array:
    """Return the levels as a sample of the reads would show them, where there are more than THINNED_READS."""
    kept = THINNED_READS / np.maximum(total_reads, THINNED_READS)
    return np.where(kept < 1, random.poisson(levels * reads_a_level * kept) / (reads_a_level * kept), levels)


def _window_levels(around: Surroundings, mean_level: float, random: np.random.Generator) -> Array:
    """Return each block's level in each of WINDOW_NAMES."""
    widths = around.ring_widths[:, None, :]
    reads_a_level = widths / widths[:, :, BLOCK_RING, None] / 2
    total_reads = (around.rings * reads_a_level).sum(axis=(1, 2), keepdims=True)
    rings = _thinned(around.rings, reads_a_level, random, total_reads)
    # The stack has the block's own ring to itself, or duplicates would vouch for every window that holds it.
    masks = _rings_of_windows()
    masks[:, 0, BLOCK_RING] = 0
    weighted = masks[None] * widths[:, None]
    near = (weighted * rings[:, None]).sum(axis=(2, 3)) / weighted.sum(axis=(2, 3))
    stacks = rings[:, 0, BLOCK_RING]
    return np.column_stack([near, around.far, np.full(len(stacks), mean_level), stacks])


def _profile(weights: Array, block_width: float, is_spliced: bool) -> Profile:
    """Spread each window's weight over its rings, by their widths."""
    near = weights[: len(NEAR_WINDOWS)]
    if is_spliced:
        # Copies of a transcript are alike for kilobases, and the evidence has to travel along them.
        inner, outer = near.reshape(2, -1)
        near = np.append(np.zeros_like(inner), inner + outer)
    shares = _rings_of_windows() * _ring_widths(np.array([block_width]))
    shares /= shares.sum(axis=(1, 2), keepdims=True)
    same, opposite = (shares * near[:, None, None]).sum(axis=0)
    return Profile.of(same, opposite, weights[len(NEAR_WINDOWS) : len(NEAR_WINDOWS) + len(FAR_REACHES)], block_width)


def _pooling(around: Surroundings, window_levels: Array) -> float:
    """Return the weight that the pools earn beside the windows."""
    inside = ~np.isnan(around.pools)
    densities = np.column_stack([around.pools[inside] / around.pool_lengths[inside], window_levels[inside]])
    return float(fit_mixture(densities, np.array([PRIOR_POOLING, 1 - PRIOR_POOLING]))[0])


def _unannotated_share(reads: UniqueReads, pools: Pools) -> float:
    """Return the share of the recurring junctions that the annotation lacks; or, with too few, of the blocks.

    Junctions are the better measure: they count genes, not reads, and ignore the reads from introns.
    """
    _, firsts, counts = np.unique(junctions_in(reads.blocks)[1], return_index=True, return_counts=True)
    recurring = firsts[counts > 1]
    if len(recurring) >= _FEWEST_JUNCTIONS:
        return float(1 - pools.junctions_in(reads.blocks)[1][recurring].mean())
    return float(np.sum(pools.of_blocks(reads.blocks) == NO_POOL) / (len(reads.blocks) + 1))
