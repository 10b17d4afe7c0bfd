"""Inferring a sample's library type from the strands of its reads, and checking a given type against them."""

import dataclasses
from collections.abc import Callable
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from mmr_conversion.bam.layout import LAST, PAIRED, REVERSE
from mmr_conversion.compiled.arrays import Array, distinct_numbers, range_sums
from mmr_dask.alignments.rows import MINUS, PLUS
from mmr_dask.alignments.simple_reads import SimpleReads, StoredReads
from mmr_dask.options import AUTO, LIBRARY_TYPES, Resolving
from mmr_dask.reading.sources import RecordSource
from mmr_dask.runtime.context import Context
from mmr_dask.runtime.progress import log
from mmr_dask.runtime.scratch import ArrayHandle
from mmr_dask.runtime.shuffle import discard
from mmr_dask.scanning.read_rows import InputRows, read_rows
from mmr_dask.scanning.read_sample import gather_sample

if TYPE_CHECKING:
    from mmr_dask.features.fitting import Features

MIN_READS = 50
MIN_STRANDED_SHARE = 0.8

ANNOTATION = "annotation"
TAGS = "tags"
_READS_BY_BASIS = {ANNOTATION: "reads in annotated exons", TAGS: "records with XS:A"}


class Strandedness(NamedTuple):
    """How a sample's reads lie to the transcripts whose strand is known."""

    basis: str  # ANNOTATION or TAGS
    reads: int
    sense: int  # those that fit the forward type

    @property
    def fitting_type(self) -> str | None:
        """The library type that fits, or None if there are too few reads to tell."""
        if self.reads < MIN_READS:
            return None
        if max(self.sense, self.reads - self.sense) < MIN_STRANDED_SHARE * self.reads:
            return "unstranded"
        return "forward" if 2 * self.sense > self.reads else "reverse"

    @property
    def in_words(self) -> str:
        """The grounds for the fitting type."""
        share = self.sense / self.reads
        return f"of {self.reads:,} {_READS_BY_BASIS[self.basis]}, {share:.0%} fit forward and {1 - share:.0%} reverse"

    def as_json(self) -> dict[str, Any]:
        """Return the keys of `library` in the statistics."""
        share = round(self.sense / self.reads, 4) if self.reads else None
        basis = self.basis if self.reads else None
        return {"fitting_type": self.fitting_type, "basis": basis, "reads": self.reads, "forward_share": share}


class _ExonStrands(NamedTuple):
    """strands[i] has a bit for each strand with an exon from cuts[i] to cuts[i + 1], along the joined contigs."""

    contig_starts: Array
    cuts: Array
    strands: Array


def infer_library_type(
    context: Context, source: RecordSource[Any], options: Resolving, features: "Features | None"
) -> Resolving:
    """Return the options with the type that fits in place of `auto`. That takes a pass over the input."""
    if options.library_type != AUTO:
        return options
    rows = read_rows(context.for_input(source.size), source, options)
    context = context.for_input(source.size)  # that of a stream is known only now
    found = _measure(context, rows, lambda: gather_sample(context, rows), features)
    discard(rows.outputs)
    discard(reads for reads in rows.held_back if isinstance(reads, ArrayHandle))  # and not a table's own
    if found.fitting_type is None:
        cause = f"fewer than {MIN_READS} reads have XS:A or lie in annotated exons"
        advice = "name the type" if features and features.genes else "give -a, or name the type"
        log.warning("%s: --library-type auto takes it as unstranded, since %s; %s", source.label, cause, advice)
    else:
        log.info("%s: the library type is %s: %s", source.label, found.fitting_type, found.in_words)
    return dataclasses.replace(options, library_type=found.fitting_type or "unstranded")


def check_library_type(
    context: Context,
    source: RecordSource[Any],
    rows: InputRows[Any],
    sample: Callable[[], StoredReads],
    options: Resolving,
    features: "Features | None",
) -> Strandedness | None:
    """Warn if the options name a type that the reads do not fit. Return what was measured, or None with no type."""
    if options.library_type is None:
        return None
    found = _measure(context, rows, sample, features)
    if found.fitting_type and LIBRARY_TYPES[found.fitting_type] != LIBRARY_TYPES[options.library_type]:
        cause = f"--library-type {options.library_type} does not fit: {found.in_words}"
        log.warning("%s: %s; give --library-type %s", source.label, cause, found.fitting_type)
    return found


def _measure(
    context: Context, rows: InputRows[Any], sample: Callable[[], StoredReads], features: "Features | None"
) -> Strandedness:
    """The annotation comes first, since an aligner that was told a library type writes XS:A to match it."""
    by_tags = Strandedness(TAGS, rows.facts.counts.with_strand, rows.facts.counts.with_forward_strand)
    if not (features and features.genes):
        return by_tags
    exons = _exon_strands(features)
    (by_exons,) = context.map("Checking strands", _compare_with_exons, exons, [sample()])
    return by_exons if by_exons.reads >= min(MIN_READS, by_tags.reads) else by_tags


def _exon_strands(features: "Features") -> _ExonStrands:
    contig_starts = features.header.contig_starts
    _, exons = features.transcripts()
    starts, ends = exons.along(contig_starts)
    exon_strands = np.repeat(exons.strands, exons.sizes)
    cuts = distinct_numbers(starts, ends, np.array([-1]))
    firsts = np.searchsorted(cuts, starts)
    stops = np.searchsorted(cuts, ends)
    strands = np.zeros(len(cuts), np.int8)
    for strand in (PLUS, MINUS):
        strands[range_sums(len(cuts), firsts, stops, (exon_strands == strand).astype(float)) > 0] |= strand
    return _ExonStrands(contig_starts, cuts, strands)


def _compare_with_exons(exons: _ExonStrands, stored: StoredReads) -> Strandedness:
    """A read counts if it starts in an exon, and in none of the other strand."""
    alignments, lines = SimpleReads.load([stored])
    rows = alignments.rows[lines[:, 0]]
    is_last = rows["flag"] & (PAIRED | LAST) == PAIRED | LAST
    if_forward = np.where((rows["flag"] & REVERSE != 0) ^ is_last, MINUS, PLUS)
    positions = exons.contig_starts[rows["contig"]] + rows["position"]
    annotated = exons.strands[np.searchsorted(exons.cuts, positions, "right") - 1]
    reads = np.count_nonzero((annotated == PLUS) | (annotated == MINUS))
    return Strandedness(ANNOTATION, int(reads), int(np.count_nonzero(annotated == if_forward)))
