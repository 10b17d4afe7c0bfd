"""The transcripts of a GTF, GFF3, BED or SAF file, as arrays."""

from collections import Counter
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from mmr_conversion.compiled.arrays import Array, offsets_of
from mmr_dask.features.exons import Exons, narrowed
from mmr_dask.features.parsing.bed import bed_transcripts, saf_transcripts
from mmr_dask.features.parsing.gff import Transcript, gather_transcripts
from mmr_dask.features.parsing.layouts import Format, recognise
from mmr_dask.formats.text import file_error, lines_of, shown, warn
from mmr_dask.options.naming import Naming

_TYPES_SHOWN = 5


class Transcripts(NamedTuple):
    """The transcripts in the order of their first lines, on the file's own contigs."""

    contig_names: pa.StringArray
    exons: Exons
    names: pa.StringArray  # as the file gives them, so some may recur
    genes: Array  # numbered in order of first appearance
    gene_ids: pa.StringArray  # one for each gene
    gene_names: pa.StringArray  # one for each transcript; the gene's id where the file gives no name

    @classmethod
    def none(cls) -> "Transcripts":
        """Return the transcripts of a run without an annotation."""
        texts = pa.array([], pa.string())
        return cls(texts, Exons.none(), texts, np.empty(0, np.int32), texts, texts)


def read_transcripts(naming: Naming, path: str, ignored: Counter[str]) -> Transcripts:
    """Return the transcripts of a GTF, GFF3, BED or SAF file. `ignored` gains the unused lines by their type."""
    transcripts = _parsed(path, naming, ignored)
    if not transcripts:
        cause = f"no exons: no line has {naming.feature_type or 'exon or CDS'} in its third column"
        types = ", ".join(shown(kind) for kind, _ in ignored.most_common(_TYPES_SHOWN))
        raise file_error(path, f"{cause}; it has {types}, and --feature-type picks among those" if types else cause)
    owners, starts, ends = _sorted_exons(path, transcripts)
    names = [transcript.name for transcript in transcripts]
    renamed = [new for new, name in zip(distinct_ids(names), names) if new != name]
    if renamed:
        warn(
            path,
            "transcripts renamed because their id is also used on another contig, strand or gene: "
            f"{len(renamed):,} (the first to {shown(renamed[0])})",
        )
    contigs = pa.array([transcript.contig for transcript in transcripts]).dictionary_encode()
    genes = pa.array([transcript.gene for transcript in transcripts]).dictionary_encode()
    strands = np.array([transcript.strand for transcript in transcripts], np.int8)
    offsets = offsets_of(np.bincount(owners))
    return Transcripts(
        contig_names=contigs.dictionary,
        exons=Exons(contigs.indices.to_numpy(), strands, offsets, *narrowed(starts, ends)),
        names=pa.array(names),
        genes=genes.indices.to_numpy(),
        gene_ids=genes.dictionary,
        gene_names=pa.array([transcript.gene_name or transcript.gene for transcript in transcripts]),
    )


def distinct_ids(names: list[str]) -> list[str]:
    """Return the names, with _dup1 and so on after any that recur."""
    ids = list(names)
    taken = set(ids)
    copies: Counter[str] = Counter()
    for i, name in enumerate(names):
        if name in copies:
            while ids[i] in taken:
                ids[i] = f"{name}_dup{copies[name]}"
                copies[name] += 1
            taken.add(ids[i])
        else:
            copies[name] = 1
    return ids


def _parsed(path: str, naming: Naming, ignored: Counter[str]) -> list[Transcript]:
    layout, texts = recognise(path)
    if layout is None or layout.format is Format.GFF:
        return gather_transcripts(path, lines_of(texts), naming, ignored)
    if naming != Naming():
        warn(path, f"it is {layout.format.value}, so --feature-type and the options for attributes have no effect")
    if layout.format is Format.SAF:
        return saf_transcripts(path, layout, texts)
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
