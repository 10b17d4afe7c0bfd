"""The sources that a place fits, against lists of bases."""

import fsspec
import numpy as np
from hypothesis import given, settings
from hypothesis import strategies as st

from mmr_conversion.bam.header import Header
from mmr_conversion.compiled.arrays import offsets_of
from mmr_dask.abundance import sources
from mmr_dask.abundance.constants import OVERHANG
from mmr_dask.abundance.fits import BACKGROUND, Catalogue, Shapes, fits_of
from mmr_dask.abundance.introns import Introns, introns_in
from mmr_dask.alignments.blocks import BLOCK
from support import features_of

STEP = 20
SPAN = (0, 12 * STEP)  # of the gene, which its first transcript covers from end to end
HEADER = Header("", ("one",), (20 * STEP,))


@st.composite
def exon_lists(draw):
    cuts = sorted(draw(st.sets(st.integers(0, 12), min_size=2, max_size=6)))
    return [(start * STEP, end * STEP) for start, end in zip(cuts[::2], cuts[1::2])]


def bases_of(ranges):
    return [base for start, end in ranges for base in range(start, end)]


@st.composite
def scenes(draw):
    """Transcripts of one gene, and places whose reads are cut from them or from the genome."""
    transcripts = [[(0, STEP), (SPAN[1] - STEP, SPAN[1])], *draw(st.lists(exon_lists(), max_size=3))]

    def read():
        bases = bases_of(draw(st.sampled_from([*transcripts, [(0, 18 * STEP)]])))
        start = draw(st.integers(0, len(bases) - 18))
        return bases[start : start + draw(st.integers(18, 50))]

    return transcripts, [[read() for _ in range(draw(st.integers(1, 2)))] for _ in range(8)]


def blocks_of(place):
    rows = []
    for mate, read in enumerate(place):
        for number, run in enumerate(np.split(read, np.flatnonzero(np.diff(read) > 1) + 1)):
            rows.append({"start": run[0], "length": len(run), "spliced": number > 0, "mate": mate})
    return [tuple(row.get(name, 0) for name in BLOCK.names) for row in rows]


def range_on(bases, read, slack):
    """Where the read lies along a transcript, if all of it but `slack` bases at each end is there."""
    core = read[slack : len(read) - slack]
    if core[0] in bases and bases[(at := bases.index(core[0])) : at + len(core)] == core:
        return at - slack, at - slack + len(read)
    return None


def slow_fits(transcripts, place):
    """The kind, the number, the distance to the 3' end and the pair's length of each."""
    fits = set()
    every = [bases_of(exons) for exons in transcripts]
    for number, bases in enumerate(every):
        ranges = [range_on(bases, read, 0) or range_on(bases, read, OVERHANG) for read in place]
        if all(ranges):
            low, high = np.min(ranges), np.max(ranges)
            fits.add((sources.TRANSCRIPT, number, max(len(bases) - high, 0), (high - low) * (len(place) - 1)))
    under = {base for read in place for base in read}
    if not any(under & set(bases) for bases in every):
        fits.add(BACKGROUND)
    elif not any(all(range_on(bases, read, 0) for read in place) for bases in every):
        fits.add((sources.OTHER_ISOFORMS, 0, 0, 0))
    has_intron = len(set().union(*every)) < SPAN[1]
    if has_intron and max(under) < SPAN[1] and len(blocks_of(place)) == len(place):
        fits.add((sources.NASCENT, 0, 0, 0))
    return fits


@settings(max_examples=150)
@given(scenes())
def test_a_place_fits_the_transcripts_that_hold_its_reads(scene):
    transcripts, places = scene
    lines = [
        f'one\t.\texon\t{start + 1}\t{end}\t.\t+\t.\tgene_id "g"; transcript_id "t{number}";\n'
        for number, exons in enumerate(transcripts)
        for start, end in exons
    ]
    fsspec.filesystem("memory").pipe("fits.gtf", "".join(lines).encode())
    catalogue = Catalogue.of(features_of(HEADER, "memory://fits.gtf"))
    blocks = np.array([block for place in places for block in blocks_of(place)], BLOCK)
    offsets = offsets_of(np.array([len(blocks_of(place)) for place in places]))
    _, keys = introns_in(blocks)
    shapes = Shapes(Introns.of(keys, np.ones(len(keys)), keys[:0]), np.full(2001, 0.001))
    found = [set() for _ in places]
    for source, _, place, tail, length in fits_of(catalogue, shapes, blocks, offsets, np.ones(len(places))).tolist():
        fit = (source >> sources.KIND_SHIFT, source & sources.NUMBER, tail, length)
        found[place].add(BACKGROUND if source == BACKGROUND else fit)
    assert found == [slow_fits(transcripts, place) for place in places]
