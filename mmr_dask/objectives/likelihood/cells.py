"""The likelihood's coverage cells: their tracks, what a read adds to them, and the windows around a block."""

from typing import NamedTuple

import numpy as np

from mmr_conversion.compiled.arrays import Array, concatenate, offsets_of, take
from mmr_dask.coverage_kernels.intervals import SPAN, TRACK_SHIFT, Intervals, make_spans, merge_intervals
from mmr_dask.coverage_kernels.lookup import pieces_at
from mmr_dask.features.junctions import junction_hashes, junctions_in
from mmr_dask.features.pools import NO_POOL, Pools

ONE_READ = 1 << 16  # cells are whole multiples of its inverse, so that they add up the same in any order

# A near cell has the coverage of TILE bases. A near window is a block and so many cells on either side.
TILE = 16
INNER_REACH = 4
OUTER_REACH = 16
# A far cell has the mass of the blocks whose middles lie in it. A block's mass is its number of near cells.
FAR_CELL = 512
FAR_REACHES = (2, 16)

# Each kind of cell has a track for each strand of the transcript: unknown, plus and minus. The near cells of
# alignments on the forward strand come first.
STRANDS = 3
REVERSE_TRACK = 3
FAR_TRACK = 6
POOL_TRACK = 9
# These two have only the unique reads: the far cells of those outside the annotation, and the pools of the others.
OUTSIDE_TRACK = 12
UNIQUE_POOL_TRACK = 15
# A junction's reads are counted in one cell: where its second block starts, in a track that its hash picks.
_FIRST_JUNCTION_TRACK = 16
_JUNCTION_BITS = 14

NO_CELL = -1
_MASS_BITS = 25  # enough for the longest block that a CIGAR can have
_HEAVIEST_SPAN = 1 << 30

# A block among a halo's cells. `start` indexes the forward track, and the rooms end at the ends of the contig.
WINDOW = np.dtype(
    [
        ("start", "i4"),
        ("cells", "i4"),
        ("far", "i4"),
        ("far_fraction", "f4"),  # how far into that cell the block's middle lies
        ("junction", "i4"),  # the cell of the intron before the block, or NO_CELL
        ("pool", "i4"),  # likewise
        ("pool_length", "f4"),  # in near cells
        ("scale", "f4"),  # makes up for the part of the near window that lies past the contig's end
        ("room_before", "i1"),
        ("room_after", "i1"),
        ("far_room_before", "i1"),
        ("far_room_after", "i1"),
        ("reverse", "i4"),
    ]
)


class Halo(NamedTuple):
    """The windows of some blocks, and the cells that they need."""

    windows: Array
    intervals: Intervals
    # From a near cell to its twin on the reverse track, and from a far cell to its twin on the outside track.
    twin_offsets: Array


class Grid(NamedTuple):
    """How a genome's positions map to cells."""

    contig_starts: Array
    far_starts: Array  # each contig's first far cell; no far cell spans two
    pools: Pools | None

    @classmethod
    def of(cls, contig_starts: Array, pools: Pools | None) -> "Grid":
        """Return the grid for these contigs and the pools of any annotation."""
        return cls(contig_starts, offsets_of(-(-np.diff(contig_starts) // FAR_CELL)), pools)

    def footprint(self, blocks: Array) -> Array:
        """Return the spans that whole reads with these blocks add to the cells."""
        starts, counts = tiles_of(blocks)
        tracks = blocks["strand"] + blocks["reverse"] * np.int8(REVERSE_TRACK)
        parts = [
            make_spans(starts + _keys_of(tracks), counts, ONE_READ),
            make_spans(_junction_keys(blocks)[1], 1, ONE_READ),
            _mass_spans(FAR_TRACK, blocks["strand"], self._middles(blocks) // FAR_CELL, counts),
        ]
        if self.pools is not None:
            pools = self.pools.of_blocks(blocks)
            inside = pools != NO_POOL
            parts.append(_mass_spans(POOL_TRACK, blocks["strand"][inside], pools[inside], counts[inside]))
        return concatenate(parts, SPAN)

    def unique_footprint(self, blocks: Array) -> Array:
        """Return the spans that unique reads with these blocks add to the tracks that only they have."""
        if self.pools is None:
            return np.empty(0, SPAN)
        _, counts = tiles_of(blocks)
        pools = self.pools.of_blocks(blocks)
        inside = pools != NO_POOL
        outside = blocks[~inside]
        parts = [
            _mass_spans(OUTSIDE_TRACK, outside["strand"], self._middles(outside) // FAR_CELL, counts[~inside]),
            _mass_spans(UNIQUE_POOL_TRACK, np.zeros(inside.sum(), np.int8), pools[inside], counts[inside]),
        ]
        return concatenate(parts, SPAN)

    def halo(self, blocks: Array, home_bins: Array) -> Halo:
        """Return a window for each block, and the cells under the windows, which each home bin has of its own."""
        windows = np.empty(len(blocks), WINDOW)
        windows["reverse"] = blocks["reverse"]
        strands = _keys_of(blocks["strand"])
        contigs = self._contigs(blocks)

        starts, counts = tiles_of(blocks)
        before = np.clip(starts - self.contig_starts[contigs] // TILE, 0, OUTER_REACH)
        after = np.clip(-(-self.contig_starts[contigs + 1] // TILE) - starts - counts, 0, OUTER_REACH)
        near, firsts = merge_intervals(strands + starts - before, strands + starts + counts + after, home_bins)
        windows["start"] = firsts + before
        windows["cells"] = counts
        windows["room_before"] = before
        windows["room_after"] = after
        near_size = int(near.lengths.sum())
        parts = [near, _on_track(near, REVERSE_TRACK)]

        cells, within = np.divmod(self._middles(blocks), FAR_CELL)
        before = np.clip(cells - self.far_starts[contigs], 0, FAR_REACHES[-1])
        after = np.clip(self.far_starts[contigs + 1] - cells - 1, 0, FAR_REACHES[-1])
        far, firsts = merge_intervals(strands + cells - before, strands + cells + 1 + after, home_bins)
        windows["far"] = 2 * near_size + firsts + before
        windows["far_fraction"] = within / FAR_CELL
        windows["far_room_before"] = before
        windows["far_room_after"] = after
        parts.append(_on_track(far, FAR_TRACK))

        def add_single_cells(field: str, owners: Array, keys: Array) -> None:
            intervals, indices = merge_intervals(keys, keys + 1, home_bins[owners])
            windows[field][owners] = sum(int(part.lengths.sum()) for part in parts) + indices
            parts.append(intervals)

        windows["junction"] = NO_CELL
        windows["pool"] = NO_CELL
        windows["pool_length"] = 1
        if self.pools is not None:
            parts.append(_on_track(far, OUTSIDE_TRACK))
            pools = self.pools.of_blocks(blocks)
            inside = np.flatnonzero(pools != NO_POOL)
            add_single_cells("pool", inside, (POOL_TRACK << TRACK_SHIFT) + strands[inside] + pools[inside])
            windows["pool_length"][inside] = self.pools.lengths_at(take(blocks, inside)) / TILE
        add_single_cells("junction", *_junction_keys(blocks))
        intervals = Intervals(*map(np.concatenate, zip(*parts)))
        return Halo(windows, intervals, np.array([near_size, far.lengths.sum()]))

    def block_keys(self, blocks: Array) -> Array:
        """Return a hash of each block that is the same for blocks with the same cells."""
        starts, counts = tiles_of(blocks)
        tracks = blocks["strand"] + blocks["reverse"] * np.int8(REVERSE_TRACK)
        hashes = junction_hashes(starts + _keys_of(tracks), counts)
        spliced, keys = _junction_keys(blocks)
        hashes[spliced] = junction_hashes(hashes[spliced], keys)
        cells = self._middles(blocks) // FAR_CELL
        if self.pools is not None:
            cells ^= self.pools.of_blocks(blocks) << 32
        return junction_hashes(hashes, cells).view(np.int64)

    def _contigs(self, blocks: Array) -> Array:
        return pieces_at(self.contig_starts, blocks["start"])

    def _middles(self, blocks: Array) -> Array:
        """Return the middles of the blocks' near cells, in a genome whose contigs each start a far cell."""
        starts, counts = tiles_of(blocks)
        contigs = self._contigs(blocks)
        middles = np.maximum((2 * starts + counts) * (TILE // 2) - self.contig_starts[contigs], 0)
        return np.minimum(
            middles + (self.far_starts * FAR_CELL)[contigs], (self.far_starts[1:] * FAR_CELL - 1)[contigs]
        )


def tiles_of(blocks: Array) -> tuple[Array, Array]:
    """Return the first of the near cells around each block's middle, and their number.

    Their number follows from the length alone. If it hung on the position too, EM would blow the difference up into
    certainty about one of two identical copies.
    """
    counts = np.maximum((blocks["length"] + TILE // 2) // TILE, 1)
    starts = np.maximum((2 * blocks["start"] + blocks["length"] - (counts - 1) * TILE) // (2 * TILE), 0)
    return starts, counts


def _keys_of(tracks: Array) -> Array:
    return tracks.astype(np.int64) << TRACK_SHIFT


def _on_track(intervals: Intervals, track: int) -> Intervals:
    return intervals._replace(starts=intervals.starts + (track << TRACK_SHIFT))


def _junction_keys(blocks: Array) -> tuple[Array, Array]:
    """Return the indices of the blocks that follow an intron, and the keys of those introns' cells."""
    spliced, hashes = junctions_in(blocks)
    tracks = _keys_of(hashes >> np.uint64(64 - _JUNCTION_BITS)) + (_FIRST_JUNCTION_TRACK << TRACK_SHIFT)
    return spliced, tracks + blocks["start"][spliced] // TILE


def _mass_spans(track: int, strands: Array, cells: Array, masses: Array) -> Array:
    """Return spans that add each mass to one cell. Many fall in the same cell, so they are added up first."""
    packed = np.sort((cells << 2 | strands) << _MASS_BITS | masses)
    places = packed >> _MASS_BITS
    firsts = np.flatnonzero(np.diff(places, prepend=-1))
    totals = np.diff(offsets_of(packed & (1 << _MASS_BITS) - 1)[np.append(firsts, len(packed))]) * ONE_READ
    keys = _keys_of(track + (places[firsts] & 3)) + (places[firsts] >> 2)
    # A span's weight has 32 bits.
    heavy, rests = np.divmod(totals, _HEAVIEST_SPAN)
    return concatenate([make_spans(keys, 1, rests), make_spans(np.repeat(keys, heavy), 1, _HEAVIEST_SPAN)], SPAN)
