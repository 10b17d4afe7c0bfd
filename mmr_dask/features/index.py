"""The index: the transcripts and the copies of a run's files, with what it takes to find them by position.

It knows no sample. Its positions lie on an axis of its own, which gives each of the files' contigs 2^32 places.
"""

from typing import NamedTuple

import numpy as np
import pyarrow as pa

from mmr_conversion.compiled.arrays import Array, offsets_of, slices_by_size, sums_by
from mmr_dask.alignments.blocks import BLOCK
from mmr_dask.features.array_files import ArrayFiles
from mmr_dask.features.exons import Exons
from mmr_dask.features.overlaps import BOTH_STRANDS, Overlaps, best_features
from mmr_dask.features.repeat_copies import Copies, batches_below
from mmr_dask.features.transcripts import Transcripts
from mmr_dask.features.units import Units, overlapping_runs

CONTIG_BITS = 32
NO_HOST = -1
_FEATURES_AT_ONCE = 1 << 17  # or those of one contig


class Contigs(NamedTuple):
    """For each contig that a file names."""

    places: Array  # its number on the axis
    counts: Array  # of its features
    reaches: Array  # the furthest end among them


class GeneBases(NamedTuple):
    """The bases in the union of each gene's exons on each contig."""

    genes: Array
    places: Array
    bases: Array


class AnnotatedIntrons(NamedTuple):
    """The distinct introns of the transcripts."""

    starts: Array
    ends: Array


class FeatureIndex(NamedTuple):
    """All that is known of the files. A feature's number counts the genes first, and then the copies."""

    transcripts: Transcripts
    copies: Copies
    gene_contigs: Contigs
    copy_contigs: Contigs
    overlaps: Overlaps
    gene_bases: GeneBases
    hosts: Array  # of each copy: the gene that overlaps most of it, the shortest if several do, or NO_HOST
    units: Units
    unit_spans: Overlaps
    exonic_before: Array  # for each exon of the transcripts, the bases in all before it
    introns: AnnotatedIntrons


class _Ranges(NamedTuple):
    starts: Array
    ends: Array
    features: Array
    strands: Array  # as bits


def places_by_name(transcripts: Transcripts, copies: Copies) -> tuple[Array, Array]:
    """Return the numbers on the axis of each file's contigs, of which those with the same name are one."""
    places = pa.concat_arrays([transcripts.contig_names, copies.contig_names]).dictionary_encode().indices.to_numpy()
    return places[: len(transcripts.contig_names)], places[len(transcripts.contig_names) :]


def add_lookups(files: ArrayFiles, gene_places: Array, copy_places: Array) -> None:
    """Complete an index of which `files` has the `transcripts` and the `copies`, a few contigs at a time."""
    transcripts = files.read("transcripts", Transcripts)
    copies = files.read("copies", Copies).exons
    loads = np.zeros(np.concatenate([gene_places, copy_places]).max() + 1)
    for name, exons, places in (("gene", transcripts.exons, gene_places), ("copy", copies, copy_places)):
        contigs = _contigs_of(exons, places)
        files.append(f"{name}_contigs", contigs)
        loads += sums_by(places, contigs.counts, len(loads))

    gene_count = len(transcripts.gene_ids)
    hosts = np.full(copies.total, NO_HOST, np.int32)
    unit_count = transcript_count = 0
    for first, stop in slices_by_size(offsets_of(loads), _FEATURES_AT_ONCE):
        if not loads[first:stop].any():
            continue
        numbers, own = _on_axis(transcripts.exons, gene_places, first, stop)
        copy_numbers, own_copies = _on_axis(copies, copy_places, first, stop)
        genes = transcripts.genes[numbers].astype(np.int64)
        of_genes = _merged(_ranges(own, genes))
        of_copies = _ranges(own_copies, gene_count + copy_numbers)
        starts, ends, features, strands = map(np.concatenate, zip(of_genes, of_copies))
        files.append("overlaps", Overlaps.of(starts, ends, features, strands, gene_count))
        files.append("gene_bases", _gene_bases(of_genes))
        hosts[copy_numbers] = _hosts(_merged(_Ranges(own.firsts, own.lasts, genes, _as_bits(own))), own_copies)

        units = Units.of(own, genes, numbers, transcript_count)
        files.append("units", units)
        every = unit_count + np.arange(len(units.starts))
        unit_count += len(every)
        transcript_count += len(numbers)
        files.append("unit_spans", Overlaps.of(units.starts, units.ends, every, np.zeros_like(every), unit_count))
        files.append("introns", _introns(own))
    files.append("hosts", hosts)
    files.append("exonic_before", offsets_of(transcripts.exons.ends - transcripts.exons.starts))


def _contigs_of(exons: Exons, places: Array) -> Contigs:
    counts = np.zeros(len(places), np.int64)
    reaches = np.zeros(len(places), np.int64)
    for some in map(exons.take, batches_below(exons.total)):
        counts += np.bincount(some.contigs, minlength=len(places))
        np.maximum.at(reaches, some.contigs, some.lasts)
    return Contigs(places.astype(np.int64), counts, reaches)


def _on_axis(exons: Exons, places: Array, first: int, stop: int) -> tuple[Array, Exons]:
    """Return the features on the axis' contigs from `first` up to `stop`, and their exons in its positions."""
    numbers = np.flatnonzero(((places >= first) & (places < stop))[exons.contigs])
    own = exons.take(numbers)
    starts, ends = own.along(places.astype(np.int64) << CONTIG_BITS)
    return numbers, own._replace(starts=starts, ends=ends)


def _introns(exons: Exons) -> AnnotatedIntrons:
    later = np.delete(np.arange(len(exons.starts)), exons.offsets[:-1])
    return AnnotatedIntrons(*np.unique([exons.ends[later - 1], exons.starts[later]], axis=1))


def _as_bits(exons: Exons) -> Array:
    return np.where(exons.strands == 0, BOTH_STRANDS, exons.strands).astype(np.int8)


def _ranges(exons: Exons, features: Array) -> _Ranges:
    return _Ranges(exons.starts, exons.ends, np.repeat(features, exons.sizes), np.repeat(_as_bits(exons), exons.sizes))


def _merged(ranges: _Ranges) -> _Ranges:
    """Return the union of each feature's ranges, in order of feature."""
    order, opens = overlapping_runs(ranges.starts, ranges.ends, ranges.features)
    starts, ends, features, strands = (column[order] for column in ranges)
    ends = np.maximum.reduceat(ends, opens)
    return _Ranges(starts[opens], ends, features[opens], np.bitwise_or.reduceat(strands, opens))


def _gene_bases(merged: _Ranges) -> GeneBases:
    keys, owners = np.unique(merged.features << CONTIG_BITS | merged.starts >> CONTIG_BITS, return_inverse=True)
    return GeneBases(*np.divmod(keys, 1 << CONTIG_BITS), sums_by(owners, merged.ends - merged.starts, len(keys)))


def _hosts(spans: _Ranges, copies: Exons) -> Array:
    """Take the union of each gene's transcripts with their introns, and return each copy's host."""
    # A gene's length on another contig has no bearing, so each contig's part stands for itself.
    parts = _gene_bases(spans)
    opens = np.diff(spans.features << CONTIG_BITS | spans.starts >> CONTIG_BITS, prepend=-1) != 0
    count = len(parts.genes)
    overlaps = Overlaps.of(spans.starts, spans.ends, np.cumsum(opens) - 1, spans.strands, count)
    blocks = np.zeros(len(copies.starts), BLOCK)
    blocks["start"] = copies.starts
    blocks["length"] = np.minimum(copies.ends - copies.starts, np.iinfo(np.int32).max)
    best, offsets = best_features(overlaps, count, count, blocks, copies.offsets, False)
    by_length = np.argsort(parts.bases, kind="stable")
    hosts = np.full(copies.total, NO_HOST)
    housed = np.flatnonzero(np.diff(offsets))
    hosts[housed] = parts.genes[by_length[np.minimum.reduceat(np.argsort(by_length)[best], offsets[housed])]]
    return hosts
