"""The parts of the likelihood that are learnt from a sample's unique reads before EM starts."""

from typing import NamedTuple

import numpy as np

from mmr_conversion.compiled.arrays import Array, offsets_of, sums_by
from mmr_dask.abundance import sources
from mmr_dask.abundance.constants import (
    GENOMIC_SHARE,
    IMAGINED_READS,
    INCOMPLETE,
    LEAST_EDIT_RATE,
    MISFIT,
    PRIOR_FRAGMENTS,
    STRAY_LENGTH,
    WINDOW,
)
from mmr_dask.abundance.doubts import Doubts
from mmr_dask.abundance.em import Sources
from mmr_dask.abundance.fits import BACKGROUND, Catalogue, Shapes, fits_of
from mmr_dask.abundance.introns import Introns, shapes_of
from mmr_dask.abundance.lengths import Evidence, Lengths, histogram, learn_lengths
from mmr_dask.abundance.profile import Profile
from mmr_dask.alignments.defects import UNKNOWN_EDITS
from mmr_dask.alignments.fragment_lengths import RARE
from mmr_dask.alignments.multimappers import UniqueReads

# The bias along transcripts is constant between these distances from the 3' end.
_TAILS = np.rint(200 * (2 ** (np.arange(16) / 2) - 1))
_BIAS_STEPS = 30


class Model(NamedTuple):
    """P(read | place), and how each source spreads its fragments."""

    catalogue: Catalogue | None
    contig_starts: Array
    shapes: Shapes
    profile: Profile
    lengths: Lengths
    bias: Array  # for each of _TAILS
    unevenness: float  # the coefficient of variation of the coverage along a transcript, beyond the bias and chance
    handicap: float  # on the log scale, of the windows, which can follow that unevenness while a transcript cannot
    edit_rate: float
    is_spliced: bool
    read_bases: float
    reads: int  # that it was learnt from
    doubts: Doubts

    def fits(self, blocks: Array, offsets: Array, own: Array) -> tuple[Array, Array]:
        """Return the FITs of places, and for each the chance of such a fragment at a source's rate of 1."""
        fits = fits_of(self.catalogue, self.shapes, blocks, offsets, own)
        factors = fits["chance"].astype(np.float64)
        if self.catalogue is not None:
            on_transcripts = np.flatnonzero(fits["source"] >> sources.KIND_SHIFT == sources.TRANSCRIPT)
            factors[on_transcripts] *= self.bias[_steps_of(fits["tail"][on_transcripts])]
            # A short transcript makes only the fragments that fit into it.
            pairs = np.flatnonzero(fits["length"])
            sizes = self.catalogue.transcript_lengths(fits["source"][pairs] & sources.NUMBER)
            factors[pairs] /= np.cumsum(self.shapes.densities)[np.minimum(sizes, len(self.shapes.densities) - 1)]
        return fits, factors

    def sources(self, keys: Array, known: Array, empty_window: float) -> Sources:
        """Take sorted keys, the fragments that are known to be theirs, and the prior count of a window."""
        is_window = keys < sources.FIRST_FEATURE
        return Sources(
            known=known + np.where(is_window, empty_window, PRIOR_FRAGMENTS),
            shares=np.where(is_window & (not self.is_spliced and self.catalogue is None), GENOMIC_SHARE, 1.0),
            powers=np.where(is_window, max(1 / (1 + MISFIT[0] * self.read_bases), 1 - MISFIT[1]), 1.0),
            log_extents=np.log(self.extents(keys)),
        )

    def extents(self, keys: Array) -> Array:
        """Return for each of these sorted sources the number of places where a fragment can start, with their bias."""
        extents = np.full(len(keys), float(WINDOW))
        if self.catalogue is None:
            return extents
        numbers = keys & sources.NUMBER
        units = self.catalogue.units
        kinds = (sources.TRANSCRIPT, sources.NASCENT, sources.OTHER_ISOFORMS, sources.COPY)
        transcripts, nascent, others, copies = (sources.of_kind(keys, kind) for kind in kinds)
        starts = self.lengths.effective(self.catalogue.transcript_lengths(numbers[transcripts]))
        extents[transcripts] = _widths(starts) @ self.bias
        extents[nascent] = self.lengths.effective(units.ends[numbers[nascent]] - units.starts[numbers[nascent]])
        extents[others] = units.exonic[numbers[others]]
        pieces = self.catalogue.copies.take(numbers[copies])
        extents[copies] = self.lengths.effective(pieces.lasts - pieces.firsts)
        return extents


def learn_model(
    reads: UniqueReads,
    introns: Introns,
    catalogue: Catalogue | None,
    contig_starts: Array,
    given_length: tuple[float | None, float | None],
) -> Model:
    """Return the model that the unique reads teach. `given_length` has any mean and deviation of the fragments."""
    bases = reads.bases
    known = reads.defects["edits"] != UNKNOWN_EDITS
    # Without reads, an edit is taken to be as rare as one in each read.
    edit_rate = (reads.defects["edits"][known].sum() + IMAGINED_READS) / (bases[known].sum() + IMAGINED_READS * 100)
    lengths = _learn_lengths(reads, introns, given_length)
    shapes = _shapes(introns, lengths)
    model = Model(
        catalogue=catalogue,
        contig_starts=contig_starts,
        shapes=shapes,
        profile=Profile.of(introns, contig_starts),
        lengths=lengths,
        bias=np.ones(len(_TAILS)),
        unevenness=0.0,
        handicap=0.0,
        edit_rate=float(np.clip(edit_rate, LEAST_EDIT_RATE, 0.5)),
        is_spliced=bool(np.count_nonzero(reads.blocks["spliced"]) > RARE * len(bases)),
        read_bases=float(bases.mean()) if len(bases) else 0.0,
        reads=len(bases),
        doubts=Doubts.of(reads, shapes.relative(reads.blocks, reads.offsets, np.ones(len(bases)))),
    )
    return model if catalogue is None else _with_bias(model, catalogue, reads)


def _shapes(introns: Introns, lengths: Lengths) -> Shapes:
    densities = lengths.probabilities + STRAY_LENGTH
    densities[-1] = STRAY_LENGTH + lengths.probabilities[-1] / len(densities)  # it stands for all longer ones
    return Shapes(introns, densities)


def _learn_lengths(reads: UniqueReads, introns: Introns, given: tuple[float | None, float | None]) -> Lengths:
    """Which introns lie between two mates depends on the lengths, so these are measured twice."""
    offsets = reads.offsets
    bases = reads.bases
    of_reads = histogram(bases, np.ones(len(bases)))
    lengths = Lengths(np.ones(len(of_reads)), 0.0)
    for _ in range(2):
        _, measured = shapes_of(reads.blocks, offsets, *_shapes(introns, lengths), np.ones(len(bases)))
        totals = np.array([len(bases), np.count_nonzero(measured), bases.sum()])
        evidence = Evidence(of_reads, histogram(measured, measured > 0), np.zeros_like(of_reads), totals)
        lengths = learn_lengths(evidence, *given)
    return lengths


def _steps_of(tails: Array) -> Array:
    return np.searchsorted(_TAILS, tails, "right") - 1


def _widths(starts: Array) -> Array:
    """Take each transcript's number of starts, and return how many of them lie in each step of the bias."""
    return np.clip(starts[:, None] - _TAILS, 0, np.diff(_TAILS, append=np.inf))


def _with_bias(model: Model, catalogue: Catalogue, reads: UniqueReads) -> Model:
    """Fit the bias and the transcripts' rates in turn. A deep transcript has no more say than one with some reads."""
    fits, factors = model.fits(reads.blocks, reads.offsets, np.ones(model.reads))
    # Of a spliced library, the other reads outside the genes are mostly unspliced RNA and DNA.
    tells = np.diff(offsets_of(reads.blocks["spliced"])[reads.offsets]) >= model.is_spliced
    missing = (np.count_nonzero(tells[fits["place"][fits["source"] == BACKGROUND]]) + 1) / (tells.sum() + 1)
    on_transcripts = fits["source"] >> sources.KIND_SHIFT == sources.TRANSCRIPT
    fits = fits[on_transcripts]
    factors = factors[on_transcripts]
    numbers, transcripts = np.unique(fits["source"] & sources.NUMBER, return_inverse=True)
    widths = _widths(model.lengths.effective(catalogue.transcript_lengths(numbers)))
    steps = _steps_of(fits["tail"])
    places = np.ascontiguousarray(fits["place"], np.int64)
    bias = model.bias
    rates = np.ones(len(numbers))
    for _ in range(_BIAS_STEPS):
        shares = factors * rates[transcripts] * bias[steps]
        shares /= np.bincount(places, shares)[places]
        counts = sums_by(transcripts, shares, len(numbers))
        rates = (counts + PRIOR_FRAGMENTS) / (widths * bias).sum(axis=1)
        says = 1 / (1 + counts / (5 * IMAGINED_READS))
        found = sums_by(steps, shares * says[transcripts], len(bias))
        bias = (found + IMAGINED_READS) / ((widths * (rates * says)[:, None]).sum(axis=0) + IMAGINED_READS)
    expected = widths * bias * rates[:, None]
    found = sums_by(transcripts * len(bias) + steps, shares, expected.size).reshape(expected.shape)
    excess = (((found - expected) ** 2 - found) * says[:, None] ** 2).sum()
    unevenness = np.sqrt(max(excess, 0) / (((expected * says[:, None]) ** 2).sum() + IMAGINED_READS**2))
    handicap = unevenness * max(1 - missing / INCOMPLETE, 0)
    return model._replace(bias=bias, unevenness=float(unevenness), handicap=float(handicap))
