"""The stages from the steps that tasks sent to a whole track: adding up, drawing and joining."""

import sys
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from mmr_conversion import storage
from mmr_conversion.bam.header import Header
from mmr_conversion.compiled.arrays import offsets_of
from mmr_conversion.storage import STANDARD_STREAM
from mmr_dask.coverage_kernels.steps import Steps
from mmr_dask.outputs.targets import FileOutput
from mmr_dask.runtime.context import Context
from mmr_dask.runtime.scratch import ArrayHandle, Scratch
from mmr_dask.runtime.shuffle import ShuffleInput, ShuffleOutput, discard, send
from mmr_dask.tallies.tracks import bedgraph, bigwig
from mmr_dask.tallies.tracks.grid import Grid, summed_steps
from mmr_dask.tallies.tracks.names import Format

_BYTES_PER_STEP = 200  # at the peak, when its line is formatted


class Track(NamedTuple):
    """A file to write, and how."""

    target: FileOutput
    format: Format
    header: Header


class _Shard(NamedTuple):
    """The summed steps of consecutive ranges of the genome."""

    steps: ArrayHandle
    first_key: int
    rise: int


class _DrawingShared(NamedTuple):
    scratch: Scratch
    grid: Grid
    divisor: float
    format: Format
    names: pa.Array


def send_steps(scratch: Scratch, grid: Grid, steps: Steps) -> ShuffleOutput:
    """Send each step to its range of the genome."""
    ranges = steps.keys // grid.range_size
    firsts = np.flatnonzero(np.diff(ranges, prepend=-1))
    offsets = np.append(firsts, len(ranges))
    # Copies, since the arrays are the start of longer ones, which would stay in memory.
    return send(scratch, ranges[firsts], bins=(steps.keys.copy(), offsets), rises=(steps.rises.copy(), offsets))


def draw_track(context: Context, track: Track, grid: Grid, sent: Sequence[ShuffleOutput], divisor: float) -> str | None:
    """Write the sum of the steps, over `divisor`. Return where the file lies aside, or None if it is a stream."""
    received = context.shuffle(sent, bins=_BYTES_PER_STEP) if sent else []
    shards = [shard for shard in context.map("Adding up the track", _add_up, context.scratch, received) if shard]
    discard(sent)
    # A shard starts at the level at which those before it end, and its last run lasts until the next one's first step.
    levels = offsets_of(np.array([shard.rise for shard in shards], np.int64)).tolist()
    stops = [*(shard.first_key for shard in shards[1:]), int(grid.first_bins[-1])]
    items = list(zip((shard.steps for shard in shards), levels, stops))
    shared = _DrawingShared(context.scratch, grid, divisor, track.format, bedgraph.contig_names(track.header))
    pieces = context.map("Drawing the track", _draw, shared, items)
    discard(shard.steps for shard in shards)
    with context.stage("Joining the track", 1):
        if track.target.folder is None:  # only this process can write to its own pipes
            staged = _join((track, grid), pieces)
        else:
            (staged,) = context.engine.map(_join, (track, grid), [pieces])
    discard(pieces)
    return staged


def _add_up(scratch: Scratch, received: ShuffleInput) -> _Shard | None:
    steps = summed_steps(received.read("bins"), received.read("rises"))
    if len(steps.keys) == 0:
        return None
    return _Shard(scratch.put(steps._asdict()), int(steps.keys[0]), int(steps.rises.sum()))


def _draw(shared: _DrawingShared, item: tuple[ArrayHandle, int, int]) -> ArrayHandle:
    handle, level, stop = item
    steps = Steps(**handle.load())
    bins, runs = shared.grid.runs(np.append(steps.keys, stop), level + np.cumsum(steps.rises), shared.divisor)
    # Blocks end with the ranges, so the bytes do not depend on which task has which.
    ranges = np.append(np.flatnonzero(np.diff(bins // shared.grid.range_size, prepend=-1)), len(bins))
    if shared.format is Format.BIGWIG:
        return shared.scratch.put(bigwig.encode(runs, ranges, bigwig.zoom_widths(shared.grid)))
    text, offsets = bedgraph.format_runs(runs, shared.names)
    if shared.format is Format.BEDGRAPH_GZIP:
        text = bedgraph.compress_pieces(text, offsets[ranges])
    return shared.scratch.put({"text": text})


def _join(shared: tuple[Track, Grid], pieces: Sequence[ArrayHandle]) -> str | None:
    track, grid = shared
    path, label, folder, _ = track.target
    if folder is not None:
        path = storage.join(folder, storage.unique_token())
    texts = (piece.load()["text"] for piece in pieces)
    if path == STANDARD_STREAM:
        with storage.reporting(label, "write"):
            bedgraph.write_bedgraph(sys.stdout.buffer, texts, is_compressed=False)
            sys.stdout.buffer.flush()
        return None
    with storage.writing(path, label) as file:
        if track.format is Format.BIGWIG:
            widths = bigwig.zoom_widths(grid)
            bigwig.write_bigwig(file, track.header, widths, pieces)
        else:
            bedgraph.write_bedgraph(file, texts, track.format is Format.BEDGRAPH_GZIP)
    return None if folder is None else path
