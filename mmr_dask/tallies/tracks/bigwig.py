"""Writing bigWig (Kent and others, 2010): tasks compress their runs and summaries, and one task indexes and joins them.

pyBigWig writes wrong summaries, holds them all in memory, and has no wheels for ARM. pybigtools takes no arrays, leaves
out the contigs without coverage, and raises no error when it fails. Neither can divide the work among tasks.
"""

import itertools
import struct
from collections.abc import Callable, Iterator, Sequence
from typing import IO, NamedTuple

import deflate
import numpy as np

from mmr_conversion.bam.header import Header
from mmr_conversion.compiled.arrays import Array, concatenate, offsets_of
from mmr_conversion.compiled.jit import kernel
from mmr_conversion.errors import DataError
from mmr_dask.runtime.scratch import ArrayHandle, Arrays
from mmr_dask.tallies.tracks.grid import Grid, Runs

_MAGIC = struct.pack("<I", 0x888FFC26)  # at both ends of a file
_NAMES_MAGIC = 0x78CA8C91
_INDEX_MAGIC = 0x2468ACE0
_VERSION = 4
_BEDGRAPH_SECTION = 1
_COMPRESSION_LEVEL = 1
_BLOCK_ITEMS = 1024
_NODE_ITEMS = 256
_FINEST_ZOOM = 512  # in bases, and at least 8 bins
_ZOOM_FACTOR = 4

_RUN = np.dtype([("start", "<u4"), ("end", "<u4"), ("value", "<f4")])
_PLACE = [("contig", "<u4"), ("start", "<u4"), ("end", "<u4")]
_SUMMARY = np.dtype([*_PLACE, ("bases", "<u4"), *((name, "<f4") for name in ("min", "max", "sum", "squares"))])
_BOUNDS = np.dtype([("first", "<u4", 2), ("last", "<u4", 2)])  # each is a contig and a position
_BLOCK = np.dtype([("key", _BOUNDS), ("offset", "<u8"), ("size", "<u8")])
_NODE_HEADING = struct.Struct("<?xH")  # whether it is a leaf, and its number of items


class _Block(NamedTuple):
    bounds: tuple[tuple[int, int], tuple[int, int]]
    content: bytes


def check_contigs(header: Header, label: str) -> None:
    """Raise a DataError unless a bigWig can hold these contigs."""
    if not any(header.lengths):
        raise DataError(f"{label}: the input's header names no contigs, which a bigWig needs; write a bedGraph")
    for name in header.names:
        if not name.isascii():
            raise DataError(
                f"{label}: the name of contig {name!a} is not ASCII, which a bigWig needs; write a bedGraph"
            )


def zoom_widths(grid: Grid) -> list[int]:
    """Return the bases that a summary spans at each zoom level. Summaries end with the ranges, so none is wider."""
    widths = [min(max(_FINEST_ZOOM, 8 * grid.bin_size), 1 << 31)]
    while widths[-1] * _ZOOM_FACTOR <= min(grid.range_size * grid.bin_size, 1 << 31) and len(widths) < 10:
        widths.append(widths[-1] * _ZOOM_FACTOR)
    return widths


def encode(runs: Runs, range_offsets: Array, widths: Sequence[int]) -> Arrays:
    """Return the compressed blocks of the runs (level 0) and of each zoom level, with a new block at each offset."""
    items = np.empty(len(runs.starts), _RUN)
    items["start"] = runs.starts
    items["end"] = runs.ends
    items["value"] = runs.values
    levels: list[list[_Block]] = [[] for _ in range(1 + len(widths))]
    coarsest = []
    for start, end in itertools.pairwise(range_offsets.tolist()):
        contigs = runs.contigs[start:end]
        own = items[start:end]
        levels[0].extend(_blocks_of_runs(contigs, own))
        room = np.empty(2 * len(own) + int((own["end"] - own["start"]).sum()) // widths[0], _SUMMARY)
        for blocks, width in zip(levels[1:], widths):
            summaries = room[: _summarise(contigs, own, width, room)]
            blocks.extend(_blocks_of_summaries(summaries))
        coarsest.append(summaries.copy())
    arrays = {"coarsest": concatenate(coarsest, _SUMMARY)}
    for level, blocks in enumerate(levels):
        packed = [deflate.zlib_compress(block.content, _COMPRESSION_LEVEL) for block in blocks]
        arrays[f"bytes{level}"] = np.frombuffer(bytearray().join(packed), np.uint8)
        arrays[f"blocks{level}"] = np.array([(one.bounds, 0, len(own)) for one, own in zip(blocks, packed)], _BLOCK)
        # The format counts the blocks of runs, but the single summaries.
        count = sum(len(block.content) for block in blocks) // _SUMMARY.itemsize if level else len(blocks)
        arrays[f"count{level}"] = np.array([count])
    return arrays


def _blocks_of_runs(contigs: Array, runs: Array) -> Iterator[_Block]:
    for start, end in itertools.pairwise([*np.flatnonzero(np.diff(contigs, prepend=-1)).tolist(), len(contigs)]):
        for at in range(start, end, _BLOCK_ITEMS):
            own = runs[at : min(at + _BLOCK_ITEMS, end)]
            first = (contigs[at], own["start"][0])
            last = (contigs[at], own["end"][-1])
            heading = struct.pack("<5IBxH", *first, last[1], 0, 0, _BEDGRAPH_SECTION, len(own))
            yield _Block((first, last), heading + own.tobytes())


def _blocks_of_summaries(summaries: Array) -> Iterator[_Block]:
    for at in range(0, len(summaries), _BLOCK_ITEMS):
        own = summaries[at : at + _BLOCK_ITEMS]
        yield _Block(((own["contig"][0], own["start"][0]), (own["contig"][-1], own["end"][-1])), own.tobytes())


@kernel
def _summarise(contigs: Array, runs: Array, width: int, summaries: Array) -> int:
    """Write a summary of the covered bases in each window of `width`, and return their number."""
    count = 0
    window_end = 0
    total = squares = 0.0
    for i in range(len(runs)):
        start: int = np.int64(runs[i].start).item()
        value: float = np.float64(runs[i].value)
        while start < runs[i].end:
            if count == 0 or contigs[i] != summaries[count - 1].contig or start >= window_end:
                window_end = (start // width + 1) * width
                total = squares = 0.0
                new = summaries[count]
                new.contig = contigs[i]
                new.start = start
                new.bases = 0
                new.min = new.max = value
                count += 1
            end = min(np.int64(runs[i].end).item(), window_end)
            total += value * (end - start)
            squares += value * value * (end - start)
            last = summaries[count - 1]
            last.end = end
            last.bases += end - start
            last.min = min(last.min, value)
            last.max = max(last.max, value)
            last.sum = total
            last.squares = squares
            start = end
    return count


def write_bigwig(file: IO[bytes], header: Header, widths: Sequence[int], pieces: Sequence[ArrayHandle]) -> None:
    """Join the pieces that `encode` made. Nothing is sought, so a stream will do."""
    if not pieces:  # some libraries cannot open a file without entries
        nothing = Runs(np.flatnonzero(header.lengths)[:1], np.array([0]), np.array([1]), np.array([0.0]))
        pieces = [ArrayHandle({}, None, encode(nothing, np.array([0, 1]), widths))]

    def gathered(name: str) -> Array:
        return np.concatenate([piece.load(name)[name] for piece in pieces])

    summary_offset = 64 + 24 * len(widths)
    summary = _total_summary(gathered("coarsest"))
    names_offset = summary_offset + len(summary)
    names = _names_tree(header, names_offset)
    at = names_offset + len(names)
    offsets = []
    frames = []
    for level in range(1 + len(widths)):
        count = struct.pack("<I" if level else "<Q", gathered(f"count{level}").sum())
        blocks = gathered(f"blocks{level}")
        starts = at + len(count) + offsets_of(blocks["size"].astype(np.int64))
        blocks["offset"] = starts[:-1]
        index = _index_tree(blocks, int(starts[-1]))
        offsets.append((at, int(starts[-1])))
        frames.append((count, index))
        at = int(starts[-1]) + len(index)

    largest_block = _BLOCK_ITEMS * _SUMMARY.itemsize
    fields = (_VERSION, len(widths), names_offset, *offsets[0], summary_offset, largest_block)
    file.write(_MAGIC + struct.pack("<HHQQQ12xQI8x", *fields))
    file.write(b"".join(struct.pack("<I4xQQ", width, *own) for width, own in zip(widths, offsets[1:])))
    file.write(summary + names)
    for level, (count, index) in enumerate(frames):
        file.write(count)
        for piece in pieces:
            file.write(piece.load(f"bytes{level}")[f"bytes{level}"].data)
        file.write(index)
    file.write(_MAGIC)


def _total_summary(summaries: Array) -> bytes:
    sums = (summaries[name].sum(dtype=np.float64) for name in ("sum", "squares"))
    return struct.pack("<Q4d", summaries["bases"].sum(), summaries["min"].min(), summaries["max"].max(), *sums)


def _names_tree(header: Header, offset: int) -> bytes:
    names = np.array(header.names, "S")
    leaves = np.empty(len(names), [("key", names.dtype), ("id", "<u4"), ("length", "<u4")])
    leaves["id"] = np.argsort(names)
    leaves["key"] = names[leaves["id"]]
    leaves["length"] = np.array(header.lengths)[leaves["id"]]
    heading = struct.pack("<4IQ8x", _NAMES_MAGIC, _NODE_ITEMS, names.itemsize, 8, len(names))
    return heading + _tree(leaves, offset + len(heading), lambda keys: keys[0])


def _index_tree(blocks: Array, offset: int) -> bytes:
    def bounds(keys: Array) -> Array:
        return np.array((keys["first"][0], keys["last"][-1]), _BOUNDS)

    whole = bounds(blocks["key"]).tobytes()
    heading = struct.pack("<IIQ16sQI4x", _INDEX_MAGIC, _NODE_ITEMS, len(blocks), whole, offset, _BLOCK_ITEMS)
    return heading + _tree(blocks, offset + len(heading), bounds)


def _tree(leaves: Array, offset: int, key_of: Callable[[Array], Array]) -> bytes:
    """Return the nodes from the root down, for a tree at `offset`. `key_of` makes a node's key from its items' keys."""

    def nodes_of(items: Array) -> list[Array]:
        return [items[at : at + _NODE_ITEMS] for at in range(0, len(items), _NODE_ITEMS)]

    rows = [leaves]
    while len(rows[0]) > _NODE_ITEMS:
        parents = [(key_of(node["key"]), 0) for node in nodes_of(rows[0])]
        rows.insert(0, np.array(parents, [("key", leaves.dtype["key"]), ("child", "<u8")]))
    written = []
    for row, below in itertools.zip_longest(rows, rows[1:]):
        offset += row.nbytes + _NODE_HEADING.size * len(nodes_of(row))
        if below is not None:
            row["child"] = offset + np.arange(len(row)) * (_NODE_HEADING.size + _NODE_ITEMS * below.itemsize)
        written += [_NODE_HEADING.pack(below is None, len(node)) + node.tobytes() for node in nodes_of(row)]
    return b"".join(written)
