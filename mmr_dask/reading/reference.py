"""The reference's bases in BAM's codes, as one flat file that tasks map into memory."""

import functools
import shutil
import tempfile
from typing import IO, NamedTuple

import numpy as np

from mmr_conversion import storage
from mmr_conversion.bam.header import Header
from mmr_conversion.compiled.arrays import Array
from mmr_dask.formats.contigs import ABSENT, match_contigs
from mmr_dask.formats.fasta import read_fasta
from mmr_dask.formats.text import file_error, shown, warn
from mmr_dask.runtime.context import Context
from mmr_dask.runtime.scratch import Scratch
from mmr_dask.wording import counted

_LETTERS = "=ACMGRSVTWYHKDBN"
SAME_BASE, A, C, G, T, N = map(_LETTERS.index, "=ACGTN")
_CODE_OF = {letter: code for code, letter in enumerate(_LETTERS) if code} | {"U": T}
_CODES = bytes(_CODE_OF.get(chr(byte), N) for byte in range(256))


class Genome(NamedTuple):
    """Contig i of the alignments is bases[starts[i] : starts[i] + lengths[i]]. One that is missing has no length."""

    bases: Array
    starts: Array
    lengths: Array


class GenomeFile(NamedTuple):
    """A Genome as it is sent to tasks: the path of the flat file, if there is one, in place of its bases."""

    path: str | None
    starts: Array
    lengths: Array

    def load(self) -> Genome:
        """Return the genome with its bases mapped into memory, from a local copy if the file is remote."""
        if self.path is None or not self.lengths.any():
            nothing = np.zeros(0, np.uint8)
            nothing.flags.writeable = False  # like the mapped file, or kernels would be compiled for each
            return Genome(nothing, self.starts, self.lengths)
        file = _local_copy(self.path) if storage.is_url(self.path) else self.path
        return Genome(np.asarray(np.memmap(file, np.uint8, "r")), self.starts, self.lengths)

    def of_contigs(self, contigs: Array) -> "GenomeFile":
        """Return the same genome with only these contigs, numbered in this order."""
        return GenomeFile(self.path, self.starts[contigs], self.lengths[contigs])


def no_genome(header: Header) -> GenomeFile:
    """Return a genome in which every contig of the header is missing."""
    count = len(header.names)
    return GenomeFile(None, starts=np.zeros(count, np.int64), lengths=np.zeros(count, np.int64))


def flatten(fasta: str, target: str) -> dict[str, int]:
    """Write the sequences of a FASTA file end to end to `target`, and return their lengths by name."""
    with storage.writing(target) as file:
        return {
            record.name: sum(file.write(chunk.translate(_CODES)) for chunk in record.pieces)
            for record in read_fasta(fasta)
        }


def fit_to(header: Header, fasta: str, flat: str, found: dict[str, int]) -> GenomeFile:
    """Return the genome in the file `flat` by the header's contigs, given the lengths that `flatten` found.

    A contig of another length is an error, and a missing one gets a warning.
    """
    _, starts, lengths = no_genome(header)
    offset = 0
    contigs = match_contigs(fasta, list(found), header, "sequences")
    for (name, length), contig in zip(found.items(), contigs.tolist()):
        if contig != ABSENT:
            if length != header.lengths[contig]:
                here = counted(length, "base")
                cause = f"{shown(name)} has {here} here and {header.lengths[contig]:,} in the alignments"
                raise file_error(fasta, f"{cause}; is it another assembly?")
            starts[contig] = offset
            lengths[contig] = length
        offset += length
    missing = np.flatnonzero(lengths != header.lengths)
    if len(missing):
        warn(fasta, f"it lacks {len(missing):,} of the alignments' contigs (first {shown(header.names[missing[0]])})")
    return GenomeFile(flat, starts, lengths)


@functools.lru_cache(1)
def _local_copy(url: str) -> IO[bytes]:
    copy = tempfile.TemporaryFile()  # noqa: SIM115 (it stays for this worker's later tasks)
    with storage.reporting(url, "read"), storage.open_file(url) as file:
        shutil.copyfileobj(file, copy, 1 << 22)
    copy.flush()
    return copy


def read_genome(context: Context, fasta: str | None, header: Header) -> GenomeFile:
    """Flatten a FASTA file into the scratch store and return it by the header's contigs, or no genome without one."""
    if fasta is None or not header.names:
        return no_genome(header)
    ((flat, lengths),) = context.map("Reading the reference", _flatten, context.scratch, [fasta])
    return fit_to(header, fasta, flat, lengths)


def _flatten(scratch: Scratch, fasta: str) -> tuple[str, dict[str, int]]:
    path = scratch.new_path(".bases")
    return path, flatten(fasta, path)
