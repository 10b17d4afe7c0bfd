"""Which transcripts, transcription units and repeat copies a fragment at each place may come from."""

from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from mmr_conversion.compiled.arrays import Array, last_at_most
from mmr_conversion.compiled.jit import inlined_kernel, kernel
from mmr_dask.abundance.constants import OVERHANG
from mmr_dask.abundance.introns import Introns, density_at, last_mate_at, shape_of, shapes_of
from mmr_dask.abundance.sources import COPY, KIND_SHIFT, NASCENT, OTHER_ISOFORMS, TRANSCRIPT
from mmr_dask.features.axis import Axis
from mmr_dask.features.exons import Exons
from mmr_dask.features.overlaps import LONGEST_RANGE, Overlaps
from mmr_dask.features.units import Units

if TYPE_CHECKING:
    from mmr_dask.features.fitting import Features

# A place's fit to a source. `chance` is that of the fragment's shape there, and `tail` its distance from a
# transcript's 3' end. `length` is a pair's on a transcript, or 0.
FIT = np.dtype([("source", "i8"), ("chance", "f4"), ("place", "i4"), ("tail", "i4"), ("length", "i4")])
BACKGROUND = -1  # stands for the windows, which are the source where no exon or copy is
_NO_FIT = -(1 << 62)
_ON_CONTIG = (1 << 32) - 1


class Catalogue(NamedTuple):
    """The arrays of the index that fitting needs."""

    axis: Axis
    units: Units
    spans: Overlaps
    exons: Exons
    exonic_before: Array
    overlaps: Overlaps
    genes: int
    copies: Exons

    @classmethod
    def of(cls, features: "Features") -> "Catalogue":
        """Return the catalogue of a sample's features."""
        index = features.index
        of_genes = (index.units, index.unit_spans, index.transcripts.exons, index.exonic_before)
        return cls(features.axis, *of_genes, index.overlaps, features.genes, index.copies.exons)

    def transcript_lengths(self, numbers: Array) -> Array:
        """Return the bases in the exons of these transcripts."""
        offsets = self.exons.offsets
        return self.exonic_before[offsets[numbers + 1]] - self.exonic_before[offsets[numbers]]


class Shapes(NamedTuple):
    """What the shape of a place is judged by."""

    introns: Introns
    densities: Array  # of a fragment's length

    def relative(self, blocks: Array, offsets: Array, own: Array) -> Array:
        """Return the chance of each place's shape, as a share of the likeliest shape's."""
        chances, lengths = shapes_of(blocks, offsets, *self, own)
        return np.where(lengths > 0, chances / self.densities.max(), chances)


def fits_of(catalogue: Catalogue | None, shapes: Shapes, blocks: Array, offsets: Array, own: Array) -> Array:
    """Return at least one FIT for each place, in order. `own` is as for `shape_of`."""
    if catalogue is None:
        fits = np.zeros(len(offsets) - 1, FIT)
        fits["source"] = BACKGROUND
        fits["chance"] = shapes_of(blocks, offsets, *shapes, own)[0]
        fits["place"] = np.arange(len(fits))
        return fits
    on_axis = catalogue.axis.moved(blocks)
    fits = np.empty(4 * len(offsets), FIT)
    done = filled = 0
    while True:
        done, filled = _fit(catalogue, shapes, blocks, on_axis, offsets, own, fits, done, filled)
        if done == len(offsets) - 1:
            return fits[:filled]
        fits = np.concatenate([fits.view(np.int64)] * 2).view(FIT)


@inlined_kernel
def _add(fits: Array, at: int, source: int, chance: float, place: int, tail: int, length: int) -> int:
    if at < len(fits):
        fit = fits[at]
        fit.source = source
        fit.chance = chance
        fit.place = place
        fit.tail = tail
        fit.length = length
    return at + 1


@inlined_kernel
def _exon_at(exons: Exons, transcript: int, position: int) -> int:
    """Return the last exon that starts at or before a position, or the first."""
    low = np.int64(exons.offsets[transcript])
    size = exons.offsets[transcript + 1] - low
    while size > 1:
        half = size >> 1
        low += half if exons.starts[low + half] <= position else 0
        size -= half
    return int(low)


@inlined_kernel
def _touches(exons: Exons, transcript: int, blocks: Array, first: int, stop: int) -> bool:
    for i in range(first, stop):
        start = blocks[i].start & _ON_CONTIG
        exon = _exon_at(exons, transcript, start + blocks[i].length - 1)
        if exons.starts[exon] < start + blocks[i].length and exons.ends[exon] > start:
            return True
    return False


@inlined_kernel
def _offset(catalogue: Catalogue, transcript: int, blocks: Array, block: int, bases: int, slack: int) -> int:
    """Return where a read starts along all exons, if it fits the transcript without `slack` bases at each end."""
    exons = catalogue.exons
    position = slack
    while position >= blocks[block].length:
        position -= blocks[block].length
        block += 1
    position += blocks[block].start & _ON_CONTIG
    exon = _exon_at(exons, transcript, position)
    if not exons.starts[exon] <= position < exons.ends[exon]:
        return _NO_FIT
    offset = catalogue.exonic_before[exon] + position - exons.starts[exon] - slack
    left = bases - 2 * slack
    while True:
        block_end = (blocks[block].start & _ON_CONTIG) + blocks[block].length
        end = min(block_end, exons.ends[exon])
        left -= end - position
        if left <= 0:
            return offset
        position = end
        if end == block_end:
            block += 1
            position = blocks[block].start & _ON_CONTIG
        # Exons may touch, and then a block runs on from one into the next.
        if end != exons.ends[exon] or exon + 1 == exons.offsets[transcript + 1] or position != exons.starts[exon + 1]:
            return _NO_FIT
        exon += 1


@inlined_kernel
def _on_transcript(catalogue: Catalogue, transcript: int, blocks: Array, cuts: tuple[int, ...]) -> tuple[int, int, int]:
    """Return where a place starts and ends along all exons, and how many of its reads overhang; or _NO_FIT."""
    low = -_NO_FIT
    high = _NO_FIT
    overhangs = 0
    for read in range(1 + (cuts[1] < cuts[2])):
        bases = 0
        for i in range(cuts[read], cuts[read + 1]):
            bases += blocks[i].length
        offset = _offset(catalogue, transcript, blocks, cuts[read], bases, 0)
        if offset == _NO_FIT:
            offset = _offset(catalogue, transcript, blocks, cuts[read], bases, min(OVERHANG, (bases - 1) // 2))
            overhangs += 1
        if offset == _NO_FIT:
            return _NO_FIT, 0, 0
        low = min(low, offset)
        high = max(high, offset + bases)
    return low, high, overhangs


@inlined_kernel
def _fit_unit(
    catalogue: Catalogue,
    densities: Array,
    unit: int,
    blocks: Array,
    cuts: tuple[int, ...],
    fits: Array,
    at: int,
    place: int,
) -> tuple[int, bool, bool, bool]:
    """Add the fits to a unit's transcripts. Also return whether any has the strand, is touched, and fits exactly."""
    units = catalogue.units
    exons = catalogue.exons
    strand = blocks[cuts[0]].strand
    has_strand = is_touched = is_exact = False
    for transcript in units.transcripts[units.firsts[unit] : units.firsts[unit] + units.sizes[unit]]:
        if strand and exons.strands[transcript] and strand != exons.strands[transcript]:
            continue
        has_strand = True
        low, high, overhangs = _on_transcript(catalogue, transcript, blocks, cuts)
        if low == _NO_FIT:
            is_touched = is_touched or _touches(exons, transcript, blocks, cuts[0], cuts[2])
            continue
        is_touched = True
        is_exact |= overhangs == 0
        length = high - low if cuts[1] < cuts[2] else 0
        chance = density_at(densities, length) if length else 1.0
        tail = catalogue.exonic_before[exons.offsets[transcript + 1]] - high
        if exons.strands[transcript] == 2:
            tail = low - catalogue.exonic_before[exons.offsets[transcript]]
        at = _add(fits, at, TRANSCRIPT << KIND_SHIFT | transcript, chance, place, max(tail, 0), length)
    return at, has_strand, is_touched, is_exact


@inlined_kernel
def _holds(copies: Exons, copy: int, start: int, end: int) -> bool:
    return (
        copies.starts[copies.offsets[copy]] - OVERHANG <= start
        and end <= copies.ends[copies.offsets[copy + 1] - 1] + OVERHANG
    )


@kernel
def _fit(
    catalogue: Catalogue,
    shapes: Shapes,
    blocks: Array,
    on_axis: Array,
    offsets: Array,
    own: Array,
    fits: Array,
    done: int,
    filled: int,
) -> tuple[int, int]:
    """Fit the places from `done` on, as far as there is room. Return how many are done then, and their fits."""
    units = catalogue.units
    spans = catalogue.spans
    overlaps = catalogue.overlaps
    for place in range(done, len(offsets) - 1):
        first = offsets[place]
        stop = offsets[place + 1]
        cuts = (first, last_mate_at(blocks, first, stop), stop)
        at = filled
        is_exonic = is_in_copy = False
        chance = 0.0  # worked out only where needed, since it takes time
        if first < stop:
            low = min(on_axis[first].start, on_axis[min(cuts[1], stop - 1)].start)
            high = max(
                on_axis[cuts[1] - 1].start + on_axis[cuts[1] - 1].length,
                on_axis[stop - 1].start + on_axis[stop - 1].length,
            )
            high = min(high, low | _ON_CONTIG)
            is_pair = cuts[1] < stop
            is_on_one_contig = on_axis[first].start >> 32 == on_axis[stop - 1].start >> 32
            span = last_at_most(spans.starts, low - LONGEST_RANGE)
            while is_on_one_contig and span < len(spans.starts) and spans.starts[span] < high:
                unit = spans.features[span]
                # A unit has many pieces, of which the first that overlaps stands for it.
                is_first = spans.starts[span] <= max(low, units.starts[unit]) < spans.starts[span] + spans.lengths[span]
                span += 1
                if not is_first:
                    continue
                at, has_strand, is_touched, is_exact = _fit_unit(
                    catalogue, shapes.densities, unit, on_axis, cuts, fits, at, place
                )
                is_exonic |= is_touched
                if is_touched and not is_exact:
                    chance = shape_of(blocks, first, stop, shapes.introns, shapes.densities, own[place])[0]
                    at = _add(fits, at, OTHER_ISOFORMS << KIND_SHIFT | unit, chance, place, 0, 0)
                is_within = has_strand and units.starts[unit] <= low and high <= units.ends[unit]
                if (
                    is_within
                    and stop - first == 1 + is_pair
                    and units.exonic[unit] < units.ends[unit] - units.starts[unit]
                ):
                    unspliced = density_at(shapes.densities, high - low) if is_pair else 1.0
                    at = _add(fits, at, NASCENT << KIND_SHIFT | unit, unspliced, place, 0, 0)
            if not is_exonic:
                chance = shape_of(blocks, first, stop, shapes.introns, shapes.densities, own[place])[0]
            if not is_exonic and is_on_one_contig and len(catalogue.copies.contigs):
                middle = on_axis[first].start + on_axis[first].length // 2
                piece = last_at_most(overlaps.starts, middle - LONGEST_RANGE)
                while piece < len(overlaps.starts) and overlaps.starts[piece] <= middle:
                    copy = overlaps.features[piece] - catalogue.genes
                    has_strand = overlaps.marks[piece] & (on_axis[first].strand or 3) != 0
                    is_there = copy >= 0 and has_strand and middle < overlaps.starts[piece] + overlaps.lengths[piece]
                    if is_there and _holds(catalogue.copies, copy, low & _ON_CONTIG, high & _ON_CONTIG):
                        at = _add(fits, at, COPY << KIND_SHIFT | copy, chance, place, 0, 0)
                        is_in_copy = True
                    piece += 1
        if not (is_exonic or is_in_copy):
            at = _add(fits, at, BACKGROUND, chance, place, 0, 0)
        if at > len(fits):
            return place, filled
        filled = at
    return len(offsets) - 1, filled
