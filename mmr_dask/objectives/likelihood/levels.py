"""The level of a block: the coverage around it, weighed by the sample's profile, without the read's own part."""

from typing import NamedTuple

import numpy as np

from mmr_conversion.compiled.arrays import Array
from mmr_conversion.compiled.jit import inlined_kernel, kernel
from mmr_dask.alignments.rows import Row
from mmr_dask.objectives.likelihood.tiles import FAR_REACHES, FAR_TILE, INNER_REACH, NO_TILE, OUTER_REACH, TILE

# A near window has five rings: two before the block, the block, and two after it.
RINGS = 5
BLOCK_RING = 2
_OUTER_WIDTH = OUTER_REACH - INNER_REACH
_TILES_A_FAR_TILE = FAR_TILE // TILE
_NEIGHBOURS = 48  # a read's blocks, in order of candidate, that are searched for those on either side of a window

# What one read at a candidate adds to a window of the same read: to its level, its pool and its junction.
OWN_PART = np.dtype([("candidate", "i4"), ("level", "f4"), ("pool", "f4"), ("junction", "f4")])


class Profile(NamedTuple):
    """How much the coverage at each distance and on each strand says of a read's place. The weights add up to 1."""

    rings: Array  # by whether the block is reversed, the layer (forward or reverse) and the ring
    far: Array  # one for each of FAR_REACHES
    block_width: float  # in tiles; a wider block's ring weighs more, so that a flat window stays flat

    @classmethod
    def of(cls, same: Array, opposite: Array, far: Array, block_width: float = 1.0) -> "Profile":
        """Take the weights of a forward block's rings on either strand, and mirror them for a reversed one."""
        rings = np.array([[same, opposite], [opposite[::-1], same[::-1]]], np.float64)
        return cls(rings, np.array(far, np.float64), float(block_width))


class Windows(NamedTuple):
    """Windows with the parts that their own read adds to them."""

    windows: Array
    own_offsets: Array
    own_parts: Array
    twin_offsets: Array


def with_own_parts(
    windows: Array, twin_offsets: Array, read_offsets: Array, candidates: Array, profile: Profile
) -> Windows:
    """Take the windows, the offsets of each read's and the candidate of each, and fit them to a profile."""
    offsets = np.zeros(len(windows) + 1, np.int64)
    parts = np.empty(len(windows) + len(windows) // 2, OWN_PART)
    _set_scales(windows, profile)
    while (count := _find_own_parts(windows, read_offsets, candidates, profile, offsets, parts)) > len(parts):
        parts = np.empty(count, OWN_PART)
    return Windows(windows, offsets, parts[:count], twin_offsets)


@inlined_kernel
def ring_edges(window: Row) -> tuple[int, int, int, int, int, int]:
    """Return the tiles at which the rings of a window start and end."""
    start = int(window.start)
    end = start + window.tiles
    inner_start = start - min(window.room_before, INNER_REACH)
    inner_end = end + min(window.room_after, INNER_REACH)
    return start - window.room_before, inner_start, start, end, inner_end, end + window.room_after


@inlined_kernel
def _weigh_rings(window: Row, profile: Profile, layer: int, sums: tuple[int, int, int, int, int, int]) -> float:
    """Take a layer's running sum at each edge of the rings, and return the weighted sum of the rings' means."""
    rings = profile.rings
    side = window.reverse
    outer = rings[side, layer, 0] * (sums[1] - sums[0]) + rings[side, layer, 4] * (sums[5] - sums[4])
    inner = rings[side, layer, 1] * (sums[2] - sums[1]) + rings[side, layer, 3] * (sums[4] - sums[3])
    block = rings[side, layer, BLOCK_RING] * (sums[3] - sums[2])
    return outer * (1 / _OUTER_WIDTH) + inner * (1 / INNER_REACH) + block * (1 / profile.block_width)


@inlined_kernel
def _far_range(window: Row, reach: int) -> tuple[float, float]:
    """Return the ends of a far window, counted from the start of the block's far tile."""
    return (
        max(window.far_fraction - reach, -window.far_room_before),
        min(window.far_fraction + reach, window.far_room_after + 1),
    )


@inlined_kernel
def _mass_between(sums: Array, origin: int, low: float, high: float) -> float:
    """Return the mass between two points of a far layer, taking it for even within a tile."""
    first = origin + int(np.floor(low))
    last = origin + int(np.floor(high))
    mass = (high - np.floor(high)) * (sums[last + 1] - sums[last]) + (sums[last] - sums[first])
    return mass - (low - np.floor(low)) * (sums[first + 1] - sums[first])


@inlined_kernel
def outside_mass(windows: Windows, window: Row, sums: Array) -> float:
    """Return the mass of the unique reads outside the annotation, in the widest window."""
    low, high = _far_range(window, FAR_REACHES[1])
    return _mass_between(sums, window.far + windows.twin_offsets[1], low, high)


@inlined_kernel
def gross_level(windows: Windows, window: Row, sums: Array, profile: Profile) -> float:
    """Return a window's level with the read's own part in it. sums[i] is the sum of the tiles before i."""
    a, b, c, d, e, f = ring_edges(window)
    twin = windows.twin_offsets[0]
    near = _weigh_rings(window, profile, 0, (sums[a], sums[b], sums[c], sums[d], sums[e], sums[f]))
    on_reverse = (sums[a + twin], sums[b + twin], sums[c + twin], sums[d + twin], sums[e + twin], sums[f + twin])
    level = (near + _weigh_rings(window, profile, 1, on_reverse)) * window.scale
    for k in range(len(FAR_REACHES)):
        if profile.far[k]:
            low, high = _far_range(window, FAR_REACHES[k])
            level += profile.far[k] * _mass_between(sums, window.far, low, high) / ((high - low) * _TILES_A_FAR_TILE)
    return level


@kernel
def _set_scales(windows: Array, profile: Profile) -> None:
    for window in windows:
        edges = ring_edges(window)
        inside = _weigh_rings(window, profile, 0, edges) + _weigh_rings(window, profile, 1, edges)
        whole = 0.0
        for ring in range(RINGS):
            whole += profile.rings[0, 0, ring] + profile.rings[0, 1, ring]
        # A layer has half of the reads.
        window.scale = 2 * whole / inside if inside > 0 else 0.0


@inlined_kernel
def _near_part(window: Row, other: Row, profile: Profile) -> float:
    a, b, c, d, e, f = ring_edges(window)
    start = int(other.start)
    end = start + other.tiles
    if end <= a or start >= f:
        return 0.0
    before = (min(max(a, start), end), min(max(b, start), end), min(max(c, start), end))
    after = (min(max(d, start), end), min(max(e, start), end), min(max(f, start), end))
    return _weigh_rings(window, profile, other.reverse, before + after) * window.scale


@inlined_kernel
def _far_part(window: Row, other: Row, profile: Profile) -> float:
    part = 0.0
    tile = other.far - window.far
    for k in range(len(FAR_REACHES)):
        low, high = _far_range(window, FAR_REACHES[k])
        inside = max(min(high, tile + 1) - max(low, tile), 0.0)
        part += profile.far[k] * inside * other.tiles / ((high - low) * _TILES_A_FAR_TILE)
    return part


@kernel
def _find_own_parts(
    windows: Array, read_offsets: Array, candidates: Array, profile: Profile, offsets: Array, parts: Array
) -> int:
    """Of the far tiles, only the window's own candidate counts: a tandem array would give each window hundreds."""
    count = 0
    for read in range(len(read_offsets) - 1):
        for i in range(read_offsets[read], read_offsets[read + 1]):
            window = windows[i]
            latest = -1
            for j in range(max(i - _NEIGHBOURS, read_offsets[read]), min(i + _NEIGHBOURS + 1, read_offsets[read + 1])):
                other = windows[j]
                is_own = candidates[j] == candidates[i]
                if not is_own and abs(other.start - window.start) >= OUTER_REACH + max(other.tiles, window.tiles):
                    continue
                is_new = candidates[j] != latest
                latest = candidates[j]
                count += is_new
                if count > len(parts):
                    continue
                part = parts[count - 1]
                if is_new:
                    part.candidate = latest
                    part.level = 0
                    part.pool = 0
                    part.junction = 0
                part.level += _near_part(window, other, profile) + (_far_part(window, other, profile) if is_own else 0)
                part.pool += other.tiles if other.pool == window.pool != NO_TILE else 0
                part.junction += other.junction == window.junction != NO_TILE
            offsets[i + 1] = count
    return count


@kernel
def levels_without_own(windows: Windows, sums: Array, profile: Profile, own: int, levels: Array, pools: Array) -> None:
    """Fill in the level and the pool's mass of each window, for reads that add `own` to the tiles."""
    for i in range(len(windows.windows)):
        window = windows.windows[i]
        levels[i] = gross_level(windows, window, sums, profile)
        pools[i] = 0 if window.pool == NO_TILE else sums[window.pool + 1] - sums[window.pool]
        for j in range(windows.own_offsets[i], windows.own_offsets[i + 1]):
            levels[i] -= own * windows.own_parts[j].level
            pools[i] -= own * windows.own_parts[j].pool
