"""Coverage tracks as a tally of the fragments."""

import dataclasses
import functools
import os
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from mmr_conversion import storage
from mmr_conversion.bam.header import Header
from mmr_conversion.compiled.arrays import take
from mmr_conversion.storage import STANDARD_STREAM
from mmr_dask.alignments.counts import ReadCounts
from mmr_dask.alignments.placements import WHOLE, Placements
from mmr_dask.options import LIBRARY_TYPES, Drawing, Resolving
from mmr_dask.outputs.targets import FileOutput, Outputs
from mmr_dask.runtime.context import Context
from mmr_dask.runtime.scratch import Scratch
from mmr_dask.runtime.shuffle import ShuffleOutput
from mmr_dask.tallies.base import Tallied, Tally
from mmr_dask.tallies.tracks.bigwig import check_contigs
from mmr_dask.tallies.tracks.grid import Grid
from mmr_dask.tallies.tracks.names import Format, format_of, strand_names
from mmr_dask.tallies.tracks.spans import spans_of
from mmr_dask.tallies.tracks.stages import Track, draw_track, send_steps


class TrackPart(NamedTuple):
    """What one task adds to the tracks."""

    steps: list[ShuffleOutput]  # for each track
    halves: int  # twice its fragments
    area: int  # the bases that they cover, in units of 1 / WHOLE


def lock_tracks(outputs: Outputs, path: storage.PathLike, drawing: Drawing) -> list[FileOutput]:
    """Lock the track, or those of the plus and the minus strand. A name of no known format is refused."""
    name = os.fspath(path)
    format_of(name)
    return [outputs.file(each) for each in (strand_names(name) if drawing.by_strand else [name])]


@dataclasses.dataclass(frozen=True)
class TrackTally(Tally[TrackPart]):
    """Tasks send the steps of their coverage to ranges of the genome, where they are added up and drawn."""

    name = "coverage"

    tracks: list[Track]
    grid: Grid
    drawing: Drawing
    first_mate_is_antisense: bool

    @classmethod
    def of(cls, tracks: Sequence[FileOutput], header: Header, drawing: Drawing, resolving: Resolving) -> "TrackTally":
        """Return the tally that writes the outputs of `lock_tracks`."""
        first = tracks[0]
        format = format_of(first.path if first.path == STANDARD_STREAM else first.link or first.label)
        if format is Format.BIGWIG:
            check_contigs(header, first.label)
        return cls(
            tracks=[Track(target, format, header.without_text()) for target in tracks],
            grid=Grid.of(header, drawing.track_bin_size),
            drawing=drawing,
            first_mate_is_antisense=LIBRARY_TYPES[resolving.library_type or "unstranded"] is False,
        )

    def task(self) -> Callable[[Scratch, Placements], TrackPart]:
        """Return what turns a task's fragments into steps."""
        return functools.partial(_tally, self.grid, self.drawing, self.first_mate_is_antisense)

    def finish(self, context: Context, parts: Sequence[TrackPart], counts: ReadCounts) -> Tallied:
        """Write each track aside. A stream is written now, since it cannot be built aside."""
        fragments = sum(part.halves for part in parts) / 2
        unit = fragments / 1e6 if self.drawing.per_million and fragments else 1.0
        staged = [
            draw_track(context, track, self.grid, [part.steps[number] for part in parts], WHOLE * unit)
            for number, track in enumerate(self.tracks)
        ]

        def publish() -> None:
            for path, track in zip(staged, self.tracks):
                if path is not None:
                    storage.move(path, track.target.path)

        bases = sum(part.area for part in parts) / WHOLE
        return Tallied(publish, {"fragments": fragments, "bases": bases, "scale": 1 / unit})


def _tally(grid: Grid, drawing: Drawing, is_antisense: bool, scratch: Scratch, placements: Placements) -> TrackPart:
    spans = spans_of(placements, grid.contig_starts, drawing.chosen_only, drawing.extend)
    of_tracks = [spans]
    if drawing.by_strand:
        is_plus = spans["minus"] == is_antisense
        of_tracks = [take(spans, np.flatnonzero(is_own)) for is_own in (is_plus, ~is_plus)]
    fragments = placements.fragments
    return TrackPart(
        steps=[send_steps(scratch, grid, grid.steps(own)) for own in of_tracks],
        halves=int((fragments["weight"] * np.where(fragments["is_half"], 1, 2)).sum()),
        area=int((spans["weight"] * spans["length"]).sum()),
    )
