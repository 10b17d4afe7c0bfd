"""The likelihood's coverage tiles: their layers, what a read adds to them, and the windows around a block."""

from typing import NamedTuple

import numpy as np

from mmr_conversion.compiled.arrays import Array, concatenate, offsets_of, take
from mmr_dask.coverage_kernels.intervals import LAYER_SHIFT, SPAN, Intervals, make_spans, merge_intervals
from mmr_dask.coverage_kernels.lookup import pieces_at
from mmr_dask.features.junctions import junction_hashes, junctions_in
from mmr_dask.features.pools import NO_POOL, Pools

ONE_READ = 1 << 16  # tiles are whole multiples of its inverse, so that they add up the same in any order

# A near tile has the coverage of TILE bases. A near window is a block and so many tiles on either side.
TILE = 16
INNER_REACH = 4
OUTER_REACH = 16
# A far tile has the mass of the blocks whose middles lie in it. A block's mass is its number of near tiles.
FAR_TILE = 512
FAR_REACHES = (2, 16)

# Each kind of tile has a layer for each strand of the transcript: unknown, plus and minus. The near tiles of
# alignments on the forward strand come first.
STRANDS = 3
REVERSE_LAYER = 3
FAR_LAYER = 6
POOL_LAYER = 9
# These two have only the unique reads: the far tiles of those outside the annotation, and the pools of the others.
OUTSIDE_LAYER = 12
UNIQUE_POOL_LAYER = 15
# A junction's reads are counted in one tile: where its second block starts, in a layer that its hash picks.
_FIRST_JUNCTION_LAYER = 16
_JUNCTION_BITS = 14

NO_TILE = -1
_MASS_BITS = 25  # enough for the longest block that a CIGAR can have
_HEAVIEST_SPAN = 1 << 30

# A block among a halo's tiles. `start` indexes the forward layer, and the rooms end at the ends of the contig.
WINDOW = np.dtype(
    [
        ("start", "i4"),
        ("tiles", "i4"),
        ("far", "i4"),
        ("far_fraction", "f4"),  # how far into that tile the block's middle lies
        ("junction", "i4"),  # the tile of the intron before the block, or NO_TILE
        ("pool", "i4"),  # likewise
        ("pool_length", "f4"),  # in near tiles
        ("scale", "f4"),  # makes up for the part of the near window that lies past the contig's end
        ("room_before", "i1"),
        ("room_after", "i1"),
        ("far_room_before", "i1"),
        ("far_room_after", "i1"),
        ("reverse", "i4"),
    ]
)


class Halo(NamedTuple):
    """The windows of some blocks, and the tiles that they need."""

    windows: Array
    intervals: Intervals
    # From a near tile to its twin on the reverse layer, and from a far tile to its twin on the outside layer.
    twin_offsets: Array


class Grid(NamedTuple):
    """How a genome's positions map to tiles."""

    contig_starts: Array
    far_starts: Array  # each contig's first far tile; no far tile spans two
    pools: Pools | None

    @classmethod
    def of(cls, contig_starts: Array, pools: Pools | None) -> "Grid":
        """Return the grid for these contigs and the pools of any annotation."""
        return cls(contig_starts, offsets_of(-(-np.diff(contig_starts) // FAR_TILE)), pools)

    def footprint(self, blocks: Array) -> Array:
        """Return the spans that whole reads with these blocks add to the tiles."""
        starts, counts = tiles_of(blocks)
        layers = blocks["strand"] + blocks["reverse"] * np.int8(REVERSE_LAYER)
        parts = [
            make_spans(starts + _keys_of(layers), counts, ONE_READ),
            make_spans(_junction_keys(blocks)[1], 1, ONE_READ),
            _mass_spans(FAR_LAYER, blocks["strand"], self._middles(blocks) // FAR_TILE, counts),
        ]
        if self.pools is not None:
            pools = self.pools.of_blocks(blocks)
            inside = pools != NO_POOL
            parts.append(_mass_spans(POOL_LAYER, blocks["strand"][inside], pools[inside], counts[inside]))
        return concatenate(parts, SPAN)

    def unique_footprint(self, blocks: Array) -> Array:
        """Return the spans that unique reads with these blocks add to the layers that only they have."""
        if self.pools is None:
            return np.empty(0, SPAN)
        _, counts = tiles_of(blocks)
        pools = self.pools.of_blocks(blocks)
        inside = pools != NO_POOL
        outside = blocks[~inside]
        parts = [
            _mass_spans(OUTSIDE_LAYER, outside["strand"], self._middles(outside) // FAR_TILE, counts[~inside]),
            _mass_spans(UNIQUE_POOL_LAYER, np.zeros(inside.sum(), np.int8), pools[inside], counts[inside]),
        ]
        return concatenate(parts, SPAN)

    def halo(self, blocks: Array, home_bins: Array) -> Halo:
        """Return a window for each block, and the tiles under the windows, which each home bin has of its own."""
        windows = np.empty(len(blocks), WINDOW)
        windows["reverse"] = blocks["reverse"]
        strands = _keys_of(blocks["strand"])
        contigs = self._contigs(blocks)

        starts, counts = tiles_of(blocks)
        before = np.clip(starts - self.contig_starts[contigs] // TILE, 0, OUTER_REACH)
        after = np.clip(-(-self.contig_starts[contigs + 1] // TILE) - starts - counts, 0, OUTER_REACH)
        near, firsts = merge_intervals(strands + starts - before, strands + starts + counts + after, home_bins)
        windows["start"] = firsts + before
        windows["tiles"] = counts
        windows["room_before"] = before
        windows["room_after"] = after
        near_size = int(near.lengths.sum())
        parts = [near, _on_layer(near, REVERSE_LAYER)]

        tiles, within = np.divmod(self._middles(blocks), FAR_TILE)
        before = np.clip(tiles - self.far_starts[contigs], 0, FAR_REACHES[-1])
        after = np.clip(self.far_starts[contigs + 1] - tiles - 1, 0, FAR_REACHES[-1])
        far, firsts = merge_intervals(strands + tiles - before, strands + tiles + 1 + after, home_bins)
        windows["far"] = 2 * near_size + firsts + before
        windows["far_fraction"] = within / FAR_TILE
        windows["far_room_before"] = before
        windows["far_room_after"] = after
        parts.append(_on_layer(far, FAR_LAYER))

        def add_single_tiles(field: str, owners: Array, keys: Array) -> None:
            intervals, indices = merge_intervals(keys, keys + 1, home_bins[owners])
            windows[field][owners] = sum(int(part.lengths.sum()) for part in parts) + indices
            parts.append(intervals)

        windows["junction"] = NO_TILE
        windows["pool"] = NO_TILE
        windows["pool_length"] = 1
        if self.pools is not None:
            parts.append(_on_layer(far, OUTSIDE_LAYER))
            pools = self.pools.of_blocks(blocks)
            inside = np.flatnonzero(pools != NO_POOL)
            add_single_tiles("pool", inside, (POOL_LAYER << LAYER_SHIFT) + strands[inside] + pools[inside])
            windows["pool_length"][inside] = self.pools.lengths_at(take(blocks, inside)) / TILE
        add_single_tiles("junction", *_junction_keys(blocks))
        intervals = Intervals(*map(np.concatenate, zip(*parts)))
        return Halo(windows, intervals, np.array([near_size, far.lengths.sum()]))

    def block_keys(self, blocks: Array) -> Array:
        """Return a hash of each block that is the same for blocks with the same tiles."""
        starts, counts = tiles_of(blocks)
        layers = blocks["strand"] + blocks["reverse"] * np.int8(REVERSE_LAYER)
        hashes = junction_hashes(starts + _keys_of(layers), counts)
        spliced, keys = _junction_keys(blocks)
        hashes[spliced] = junction_hashes(hashes[spliced], keys)
        tiles = self._middles(blocks) // FAR_TILE
        if self.pools is not None:
            tiles ^= self.pools.of_blocks(blocks) << 32
        return junction_hashes(hashes, tiles).view(np.int64)

    def _contigs(self, blocks: Array) -> Array:
        return pieces_at(self.contig_starts, blocks["start"])

    def _middles(self, blocks: Array) -> Array:
        """Return the middles of the blocks' near tiles, in a genome whose contigs each start a far tile."""
        starts, counts = tiles_of(blocks)
        contigs = self._contigs(blocks)
        middles = np.maximum((2 * starts + counts) * (TILE // 2) - self.contig_starts[contigs], 0)
        return np.minimum(
            middles + (self.far_starts * FAR_TILE)[contigs], (self.far_starts[1:] * FAR_TILE - 1)[contigs]
        )


def tiles_of(blocks: Array) -> tuple[Array, Array]:
    """Return the first of the near tiles around each block's middle, and their number.

    Their number follows from the length alone. If it hung on the position too, EM would blow the difference up into
    certainty about one of two identical copies.
    """
    counts = np.maximum((blocks["length"] + TILE // 2) // TILE, 1)
    starts = np.maximum((2 * blocks["start"] + blocks["length"] - (counts - 1) * TILE) // (2 * TILE), 0)
    return starts, counts


def _keys_of(layers: Array) -> Array:
    return layers.astype(np.int64) << LAYER_SHIFT


def _on_layer(intervals: Intervals, layer: int) -> Intervals:
    return intervals._replace(starts=intervals.starts + (layer << LAYER_SHIFT))


def _junction_keys(blocks: Array) -> tuple[Array, Array]:
    """Return the indices of the blocks that follow an intron, and the keys of those introns' tiles."""
    spliced, hashes = junctions_in(blocks)
    layers = _keys_of(hashes >> np.uint64(64 - _JUNCTION_BITS)) + (_FIRST_JUNCTION_LAYER << LAYER_SHIFT)
    return spliced, layers + blocks["start"][spliced] // TILE


def _mass_spans(layer: int, strands: Array, tiles: Array, masses: Array) -> Array:
    """Return spans that add each mass to one tile. Many fall in the same tile, so they are added up first."""
    packed = np.sort((tiles << 2 | strands) << _MASS_BITS | masses)
    places = packed >> _MASS_BITS
    firsts = np.flatnonzero(np.diff(places, prepend=-1))
    totals = np.diff(offsets_of(packed & (1 << _MASS_BITS) - 1)[np.append(firsts, len(packed))]) * ONE_READ
    keys = _keys_of(layer + (places[firsts] & 3)) + (places[firsts] >> 2)
    # A span's weight has 32 bits.
    heavy, rests = np.divmod(totals, _HEAVIEST_SPAN)
    return concatenate([make_spans(keys, 1, rests), make_spans(np.repeat(keys, heavy), 1, _HEAVIEST_SPAN)], SPAN)
