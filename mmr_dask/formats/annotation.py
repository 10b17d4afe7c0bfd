"""Transcripts and their exons from GTF, GFF3 or BED, as arrays that fit the alignments' contigs."""

import dataclasses
from collections import Counter

import numpy as np

from mmr_conversion.bam.header import Header
from mmr_conversion.compiled.arrays import Array, offsets_of
from mmr_dask.formats.bed import bed_transcripts
from mmr_dask.formats.contigs import ABSENT, match_contigs, warn
from mmr_dask.formats.features import Transcript, gather_transcripts
from mmr_dask.formats.layouts import Format, recognise
from mmr_dask.formats.read_once import ReadOnce
from mmr_dask.formats.text import file_error, lines_of, shown


@dataclasses.dataclass(frozen=True)
class Annotation:
    """Transcript i has the exons exon_offsets[i] to exon_offsets[i + 1]: at least one, sorted, not overlapping."""

    contigs: tuple[str, ...]
    transcript_ids: list[str]  # all different
    gene_ids: list[str]
    gene_names: list[str]  # the id where the file gives no name
    transcript_contigs: Array
    strands: Array  # 0 unknown, 1 plus, 2 minus
    exon_offsets: Array
    exon_starts: Array  # 0-based and half-open, on the contig
    exon_ends: Array
    absent_transcripts: list[tuple[str, str]]  # the transcript and gene ids of those left out

    def exons_along(self, contig_starts: Array) -> tuple[Array, Array]:
        """Return the starts and the ends of the exons, along contigs that begin at `contig_starts`."""
        offsets = np.repeat(contig_starts[self.transcript_contigs], np.diff(self.exon_offsets))
        return offsets + self.exon_starts, offsets + self.exon_ends


def read_annotation(path: str, header: Header | None) -> Annotation:
    """Return the transcripts of a GTF, GFF3 or BED file, fitted to the contigs of `header`.

    Without a header, the contigs are the file's own and nothing is clipped or left out.
    """
    return _read_annotation(path, None) if header is None else _read_annotation_once(path, header)


def _read_annotation(path: str, header: Header | None) -> Annotation:
    transcripts = _read_transcripts(path)
    if not transcripts:
        raise file_error(path, "no exons: no line has exon or CDS in its third column")
    names = [transcript.contig for transcript in transcripts]
    owners, starts, ends = _sorted_exons(path, transcripts)
    if header is None:
        numbers = {name: number for number, name in enumerate(dict.fromkeys(names))}
        contig_names = tuple(numbers)
        contigs = np.array([numbers[name] for name in names], np.int64)
    else:
        contig_names = header.names
        contigs = match_contigs(path, names, header, "transcripts")
        present = contigs[owners] != ABSENT
        lengths = np.where(present, np.array(header.lengths, np.int64)[contigs[owners]], 0)
        beyond = present & (ends > lengths)
        inside = starts < lengths
        if not inside.any():
            raise file_error(path, "every exon lies past the end of its contig; is it for another assembly?")
        if beyond.any():
            warn(
                path,
                f"exons that run past the end of their contig, and are clipped or left out: {beyond.sum():,} (the "
                f"first of {shown(transcripts[owners[beyond.argmax()]].name)}); is the file for another assembly?",
            )
        owners = owners[inside]
        starts = starts[inside]
        ends = np.minimum(ends, lengths)[inside]
    counts = np.bincount(owners, minlength=len(transcripts))
    kept = np.flatnonzero(counts)
    ordered = [transcripts[i] for i in np.argsort(counts == 0, kind="stable").tolist()]
    ids = _distinct_ids(path, ordered)
    genes = [transcript.gene for transcript in ordered]
    return Annotation(
        contigs=contig_names,
        transcript_ids=ids[: len(kept)],
        gene_ids=genes[: len(kept)],
        gene_names=[transcript.gene_name or transcript.gene for transcript in ordered[: len(kept)]],
        transcript_contigs=contigs[kept],
        strands=np.array([transcript.strand for transcript in transcripts], np.int8)[kept],
        exon_offsets=offsets_of(counts[kept]),
        exon_starts=starts,
        exon_ends=ends,
        absent_transcripts=list(zip(ids[len(kept) :], genes[len(kept) :])),
    )


_read_annotation_once = ReadOnce(_read_annotation)


def _read_transcripts(path: str) -> list[Transcript]:
    layout, texts = recognise(path)
    if layout is None or layout.format is Format.GFF:
        return gather_transcripts(path, lines_of(texts))
    if layout.format is not Format.BED:
        raise file_error(path, f"it is {layout.format.value}, which has repeats and no genes; give it to --repeats")
    return bed_transcripts(path, layout, texts)


def _sorted_exons(path: str, transcripts: list[Transcript]) -> tuple[Array, Array, Array]:
    """Return each exon's transcript, start and end. Exons that overlap become one, as do a CDS and its codons."""
    owners = np.repeat(np.arange(len(transcripts)), [len(transcript.ranges) // 2 for transcript in transcripts])
    starts, ends = np.frombuffer(b"".join(each.ranges for each in transcripts), np.int64).reshape(-1, 2).T
    # Sorted apart, starts and ends still give the same union.
    starts = starts[np.lexsort((starts, owners))]
    ends = ends[np.lexsort((ends, owners))]
    is_exon = np.array([transcript.has_exons for transcript in transcripts])[owners[1:]]
    joined = (owners[1:] == owners[:-1]) & (starts[1:] + is_exon <= ends[:-1])
    overlapping = joined & is_exon
    if overlapping.any():
        example = shown(transcripts[owners[overlapping.argmax()]].name)
        warn(path, f"exons joined to another that they overlap: {overlapping.sum():,} (the first of {example})")
    opens = np.append(True, ~joined)
    closes = np.append(~joined, True)
    return owners[opens], starts[opens], ends[closes]


def _distinct_ids(path: str, transcripts: list[Transcript]) -> list[str]:
    ids = [transcript.name for transcript in transcripts]
    taken = set(ids)
    renamed = []
    copies: Counter[str] = Counter()
    for i, transcript in enumerate(transcripts):
        if transcript.name in copies:
            while ids[i] in taken:
                ids[i] = f"{transcript.name}_dup{copies[transcript.name]}"
                copies[transcript.name] += 1
            taken.add(ids[i])
            renamed.append(ids[i])
        else:
            copies[transcript.name] = 1
    if renamed:
        warn(
            path,
            "transcripts renamed because their id is also used on another contig, strand or gene: "
            f"{len(renamed):,} (the first to {shown(renamed[0])})",
        )
    return ids
