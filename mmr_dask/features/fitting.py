"""The index as one sample sees it: on the contigs of its header, and within their lengths."""

import dataclasses
from typing import Any

import numpy as np
import pyarrow as pa

from mmr_conversion.bam.header import Header
from mmr_conversion.compiled.arrays import Array, sums_by
from mmr_dask.features.axis import Axis
from mmr_dask.features.exons import Exons
from mmr_dask.features.index import CONTIG_BITS, Contigs, FeatureIndex
from mmr_dask.features.loading import FeatureFiles
from mmr_dask.features.repeat_copies import Copies
from mmr_dask.features.transcripts import Transcripts
from mmr_dask.formats.contigs import ABSENT, contig_numbers
from mmr_dask.formats.text import file_error, shown, warn

_NO_LIMIT = (1 << CONTIG_BITS) - 1


@dataclasses.dataclass(frozen=True)
class Features:
    """The genes and the copies for one sample. Those on contigs that its header lacks get no reads."""

    index: FeatureIndex
    header: Header
    gene_contigs: Array  # for each contig of the annotation: the header's number, or ABSENT
    copy_contigs: Array
    places: Array  # for each contig of the header: its number on the axis, which may be that of an empty one
    absent_copies: int
    account: dict[str, Any]  # of what was read and what was left out, for the statistics

    @classmethod
    def of(cls, files: FeatureFiles, header: Header) -> "Features":
        """Match the files' contigs with the header's, and warn of what does not fit or refuse it."""
        index = files.index
        transcripts = index.transcripts
        genes = _matched(files.annotation, transcripts.contig_names, index.gene_contigs, header, "transcripts")
        gene_limits = _limits(genes, index.gene_contigs, header)
        if any(gene_limits < _NO_LIMIT):
            _warn_of_exons_beyond(str(files.annotation), transcripts, gene_limits, genes)
        copies = _matched(files.repeats, index.copies.contig_names, index.copy_contigs, header, "copies")
        copy_limits = _limits(copies, index.copy_contigs, header)
        if any(copy_limits < _NO_LIMIT):
            _warn_of_copies_beyond(str(files.repeats), index.copies, copy_limits, copies)
        absent = int(index.copy_contigs.counts[copies == ABSENT].sum())
        account = {
            "genes": len(transcripts.gene_ids),
            "transcripts": transcripts.exons.total,
            "copies": index.copies.exons.total,
            "absent_transcripts": int(index.gene_contigs.counts[genes == ABSENT].sum()),
            "absent_copies": absent,
            "ignored_lines": dict(zip(("annotation", "repeats"), files.ignored)),
        }

        numbers = np.append(genes, copies)
        limits = np.append(gene_limits, copy_limits)
        pairs = set(zip(numbers.tolist(), np.append(index.gene_contigs.places, index.copy_contigs.places).tolist()))
        present = [number for number, _ in pairs if number != ABSENT]
        # The two files may spell a contig in different letter cases.
        is_one_to_one = len(set(present)) == len(present) and len({place for _, place in pairs}) == len(pairs)
        if any(limits < _NO_LIMIT) or not is_one_to_one:
            facts = [genes.tolist(), copies.tolist(), limits.tolist()]
            index = files.rebuilt(facts, lambda: _on_header(files.index, genes, copies, limits))
            genes = np.append(genes, ABSENT)
            copies = np.append(copies, ABSENT)
        empty = np.append(index.gene_contigs.places, index.copy_contigs.places).max() + 1
        places = np.full(len(header.names) + 1, empty)  # the last stands for ABSENT
        places[genes] = index.gene_contigs.places
        places[copies] = index.copy_contigs.places
        return cls(index, header, genes, copies, places[:-1], absent, account)

    @property
    def genes(self) -> int:
        """The number of genes, which is also the number of the first copy among the features."""
        return len(self.index.transcripts.gene_ids)

    @property
    def total(self) -> int:
        """The number of genes and copies."""
        return self.genes + self.index.copies.exons.total

    @property
    def axis(self) -> Axis:
        """The way from the sample's genome positions to those of the index."""
        starts = self.header.contig_starts[:-1]
        return Axis(starts, (self.places << CONTIG_BITS) - starts)

    def on_genome(self, starts: Array, ends: Array) -> tuple[Array, Array]:
        """Take ranges on the axis, and return those that the header's contigs have, in genome positions."""
        contigs = np.full(max(self.places.max(initial=0), starts.max(initial=0) >> CONTIG_BITS) + 1, ABSENT)
        contigs[self.places] = np.arange(len(self.places))
        contigs = contigs[starts >> CONTIG_BITS]
        present = contigs != ABSENT
        shifts = self.axis.shifts[contigs[present]]
        return starts[present] - shifts, ends[present] - shifts

    def transcripts(self) -> tuple[Array, Exons]:
        """Return the numbers of the transcripts that the header's contigs have, and their exons on those."""
        exons = self.index.transcripts.exons
        return _taken(exons, np.flatnonzero(self.gene_contigs[exons.contigs] != ABSENT), self.gene_contigs)

    def present_copies(self, numbers: Array) -> Array:
        """Return those of these copies that the header's contigs have."""
        return numbers[self.copy_contigs[self.index.copies.exons.contigs[numbers]] != ABSENT]

    def copies(self, numbers: Array) -> tuple[Array, Exons]:
        """Return those of these copies that the header's contigs have, and their pieces on those."""
        return _taken(self.index.copies.exons, self.present_copies(numbers), self.copy_contigs)

    def ids(self, numbers: Array) -> pa.StringArray:
        """Return the ids of features, whose numbers are sorted."""
        genes, copies = np.split(numbers, [np.searchsorted(numbers, self.genes)])
        of_genes = self.index.transcripts.gene_ids.take(genes)
        return pa.concat_arrays([of_genes, self.index.copies.ids(copies - self.genes)])

    def lengths(self, numbers: Array) -> Array:
        """Return the bases of features, whose numbers are sorted. Of a gene, the union of its exons counts."""
        genes, copies = np.split(numbers, [np.searchsorted(numbers, self.genes)])
        parts = self.index.gene_bases
        of_genes = sums_by(parts.genes, parts.bases * np.isin(parts.places, self.places), self.genes)
        return np.append(of_genes[genes], self.index.copies.exons.take(copies - self.genes).lengths)


def _taken(exons: Exons, numbers: Array, contigs: Array) -> tuple[Array, Exons]:
    own = exons.take(numbers)
    return numbers, own._replace(contigs=contigs[own.contigs])


def _matched(path: str | None, names: pa.StringArray, contigs: Contigs, header: Header, things: str) -> Array:
    counts = dict(zip(names.to_pylist(), contigs.counts.tolist()))
    numbers = {} if path is None else contig_numbers(path, counts, header, things)
    return np.array([numbers[name] for name in counts], np.int64)


def _limits(numbers: Array, contigs: Contigs, header: Header) -> Array:
    """Return the length of each contig that features run past, and _NO_LIMIT for the others."""
    lengths = np.append(header.lengths, _NO_LIMIT).astype(np.int64)[numbers]
    return np.where(contigs.reaches > lengths, lengths, _NO_LIMIT)


def _check_any_inside(path: str, exons: Exons, limits: Array, numbers: Array, thing: str) -> None:
    if not (exons.firsts < np.where(numbers == ABSENT, 0, limits).astype(np.uint32)[exons.contigs]).any():
        raise file_error(path, f"every {thing} lies past the end of its contig; is it for another assembly?")


def _warn_of_exons_beyond(path: str, transcripts: Transcripts, limits: Array, numbers: Array) -> None:
    exons = transcripts.exons
    _check_any_inside(path, exons, limits, numbers, "exon")
    beyond = np.flatnonzero(exons.ends > np.repeat(limits[exons.contigs], exons.sizes))
    example = shown(transcripts.names[np.searchsorted(exons.offsets, beyond[0], "right") - 1].as_py())
    cause = f"exons that run past the end of their contig, and are clipped or left out: {len(beyond):,}"
    warn(path, f"{cause} (the first of {example}); is the file for another assembly?")


def _warn_of_copies_beyond(path: str, copies: Copies, limits: Array, numbers: Array) -> None:
    _check_any_inside(path, copies.exons, limits, numbers, "copy")
    beyond = _beyond(copies.exons, limits)
    example = shown(copies.ids(beyond[:1])[0].as_py())
    cause = f"copies that run past the end of their contig, and are clipped or left out: {len(beyond):,}"
    warn(path, f"{cause} (the first is {example}); is the file for another assembly?")


def _beyond(exons: Exons, limits: Array) -> Array:
    return np.flatnonzero(exons.lasts > limits.astype(np.uint32)[exons.contigs])


def _on_header(
    index: FeatureIndex, genes: Array, copies: Array, limits: Array
) -> tuple[Transcripts, Copies, Array, Array]:
    """Return the features clipped to their contigs, and places on the axis that follow the header's contigs.

    Each file gets one more contig, for its features that lie wholly beyond the end of theirs.
    """
    gene_limits, copy_limits = np.split(limits, [len(genes)])
    transcripts = index.transcripts._replace(exons=index.transcripts.exons.clipped(gene_limits, len(genes)))
    beyond = _beyond(index.copies.exons, copy_limits)
    named = index.copies.with_ids(beyond, index.copies.ids(beyond))  # an id tells the place that the file gave
    numbers = np.concatenate([genes, [ABSENT], copies, [ABSENT]])
    places = np.unique(np.where(numbers == ABSENT, -1 - np.arange(len(numbers)), numbers), return_inverse=True)[1]
    named = named._replace(exons=named.exons.clipped(copy_limits, len(copies)))
    return transcripts, named, places[: len(genes) + 1], places[len(genes) + 1 :]
