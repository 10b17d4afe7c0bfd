"""Choosing, among candidate transcripts, those that the fragments need."""

from itertools import count
from typing import NamedTuple

import numpy as np

from mmr_conversion.compiled.arrays import Array, sorting_order
from mmr_dask.abundance.grouping import components
from mmr_dask.abundance.lengths import Lengths
from mmr_dask.alignments.rows import MINUS, NO_STRAND, PLUS
from mmr_dask.transcripts.abundance import Competition
from mmr_dask.transcripts.assembling.junctions import Junctions
from mmr_dask.transcripts.chains import Chains
from mmr_dask.transcripts.models import Models
from mmr_dask.transcripts.options import Assembling

MIN_COUNT = 0.1
_HOPELESS = 0.3  # of the coverage needed; candidates below it go all at once
_CAREFUL_ROUNDS = 20


class _Introns(NamedTuple):
    """The introns of all candidates, each with its candidate and the number of its junction."""

    owners: Array
    numbers: Array
    junctions: Junctions
    candidates: int

    @classmethod
    def of(cls, models: Models, junctions: Junctions) -> "_Introns":
        starts, ends, owners = models.introns
        known = {pair: number for number, pair in enumerate(zip(junctions.starts.tolist(), junctions.ends.tolist()))}
        numbers = np.array([known[pair] for pair in zip(starts.tolist(), ends.tolist())], np.int64)
        return cls(owners, numbers, junctions, models.total)

    def has_sure_one(self) -> Array:
        """Return, for each candidate, whether any of its junctions is beyond doubt."""
        return np.bincount(self.owners[~self.junctions.is_doubtful[self.numbers]], minlength=self.candidates) > 0

    def rarest_outside(self, transcripts: Array) -> Array:
        """Return, for each candidate, the fewest reads of any junction that these transcripts lack, or infinity."""
        outside = ~np.isin(self.numbers, self.numbers[np.isin(self.owners, transcripts)])
        rarest = np.full(self.candidates, np.inf)
        np.minimum.at(rarest, self.owners[outside], self.junctions.support[self.numbers[outside]])
        return rarest


def genes_of(models: Models) -> Array:
    """Return a gene's number for each transcript. Transcripts whose exons overlap on one strand are one gene."""
    order = sorting_order(models.exon_starts)
    strands = models.strands[models.owners[order]]
    links = []
    for strand in (NO_STRAND, PLUS, MINUS):
        exons = order[strands == strand]
        joined = models.exon_starts[exons[1:]] < np.maximum.accumulate(models.exon_ends[exons])[:-1]
        links.append(models.owners[np.stack([exons[:-1][joined], exons[1:][joined]])])
    return components(models.total, *np.concatenate(links, axis=1))


def select(
    fragments: Chains,
    candidates: Models,
    is_guide: Array,
    junctions: Junctions,
    lengths: Lengths,
    options: Assembling,
) -> tuple[Array, Array]:
    """Return the candidates that are long and abundant enough, and the expected number of each one's fragments.

    A gene loses its weakest candidate in each round. The others gain its reads, which may be all that they lacked.
    """
    to_coverage = lengths.bases / candidates.lengths
    is_spliced = np.diff(candidates.offsets) > 1
    least = np.where(is_spliced, options.min_coverage, options.min_unspliced_coverage) * ~is_guide
    least = np.maximum(least, MIN_COUNT * to_coverage)
    introns = _Introns.of(candidates, junctions)
    # Otherwise one stray junction would make a gene out of the unspliced RNA in another's intron.
    is_credible = (introns.has_sure_one() | ~is_spliced) & (candidates.lengths >= options.min_length)
    competition = Competition(fragments, candidates, lengths, is_guide | is_credible)
    for round_number in count():
        kept = np.flatnonzero(competition.is_in)
        genes = genes_of(candidates.take(kept))
        coverage = competition.counts[kept] * to_coverage[kept]
        strongest = np.zeros(len(kept))
        np.maximum.at(strongest, genes, coverage)
        # Uneven coverage can lend a rare isoform far more reads than its own junctions have.
        own_reads = introns.rarest_outside(kept[coverage == strongest[genes]])
        coverage = np.where(is_guide[kept], coverage, np.minimum(coverage, own_reads[kept]))
        merits = coverage / np.maximum(least[kept], options.min_isoform_fraction * strongest[genes])
        fails = merits < 1
        if not fails.any():
            break
        if round_number < _CAREFUL_ROUNDS:
            fails &= (merits < _HOPELESS) | _is_weakest(merits, genes)
        competition.remove(kept[fails])
    return kept, competition.counts[kept]


def _is_weakest(merits: Array, genes: Array) -> Array:
    """Mark one transcript of each gene, even among equals."""
    order = np.lexsort((merits, genes))
    marks = np.zeros(len(genes), bool)
    marks[order[np.diff(genes[order], prepend=-1) > 0]] = True
    return marks
