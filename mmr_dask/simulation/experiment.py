"""Run a simulation from its options to its files."""

import contextlib
import os
import tempfile
from collections import Counter
from collections.abc import Iterator
from itertools import islice
from pathlib import Path
from random import Random

import pysam

from mmr_conversion import storage
from mmr_conversion.errors import DataError, UsageError
from mmr_dask.options import AUTO, LIBRARY_TYPES
from mmr_dask.simulation.aligner import Aligner
from mmr_dask.simulation.files import (
    TRUTH_HEADER,
    SimulatedFiles,
    expression_lines,
    fasta_lines,
    gtf_lines,
    truth_lines,
)
from mmr_dask.simulation.genome import build_genome
from mmr_dask.simulation.htslib import quiet_htslib
from mmr_dask.simulation.isoforms import with_isoforms
from mmr_dask.simulation.model import Genome
from mmr_dask.simulation.reads import Fragment, Protocol, qualities, sequence_fragments
from mmr_dask.simulation.sam import sam_header, sam_lines

READS_RANGE = (1, 1_000_000)
READ_LENGTH_RANGE = (30, 250)
ERROR_RATE_RANGE = (0, 0.05)
ISOFORMS_RANGE = (1, 4)
STRAY_SHARE_RANGE = (0, 0.5)
UNSPLICED_SHARE_RANGE = (0, 0.9)
BATCH_SIZE = 2000


def simulate(
    directory: storage.PathLike,
    *,
    reads: int = 40_000,
    read_length: int = 50,
    paired: bool = False,
    error_rate: float = 0.003,
    isoforms: int = 1,
    library_type: str = "unstranded",
    stray_share: float = 0.0,
    unspliced_share: float = 0.0,
    seed: int = 1,
) -> SimulatedFiles:
    """Write a genome, its genes, `reads` reads or pairs, their alignments and the truth, and return their paths.

    `directory` must be local. The genome depends only on `seed`. An earlier simulation in the folder is replaced.
    """
    _check_range("--reads", reads, *READS_RANGE)
    _check_range("--read-length", read_length, *READ_LENGTH_RANGE)
    _check_range("--error-rate", error_rate, *ERROR_RATE_RANGE)
    _check_range("--isoforms", isoforms, *ISOFORMS_RANGE)
    _check_range("--stray-share", stray_share, *STRAY_SHARE_RANGE)
    _check_range("--unspliced-share", unspliced_share, *UNSPLICED_SHARE_RANGE)
    first_mate_is_sense = _first_mate_is_sense(library_type)
    if stray_share and first_mate_is_sense is None:
        raise UsageError("--stray-share needs a stranded library: give --library-type forward or reverse")
    protocol = Protocol(read_length, paired, error_rate, first_mate_is_sense, stray_share, unspliced_share)
    folder = storage.locate_folder(directory)
    if storage.is_url(folder):
        raise UsageError(storage.redact(f"{folder}: a simulation needs a local folder"))

    with _staging(Path(folder), paired) as staged:
        # A stream for each stage, so that changing one stage leaves the others as they were.
        genome = with_isoforms(Random(f"isoforms {seed}"), build_genome(Random(f"genome {seed}")), isoforms)
        fragments = sequence_fragments(Random(f"reads {seed}"), genome, reads, protocol)
        aligner = Aligner(Random(f"primaries {seed}"), genome, read_length, unspliced_share > 0)
        counts = _write_library(staged, genome, fragments, aligner, qualities(read_length))
        staged.genome.write_text("".join(fasta_lines(genome)))
        staged.genes.write_text("".join(gtf_lines(genome)))
        staged.expression.write_text("".join(expression_lines(genome, counts)))
    return SimulatedFiles.within(Path(folder), paired)


def _check_range(option: str, value: float, lowest: float, highest: float) -> None:
    if not lowest <= value <= highest:
        raise UsageError(f"{option} must be between {lowest} and {highest}, not {value}")


def _first_mate_is_sense(library_type: str) -> bool | None:
    names = [name for name in LIBRARY_TYPES if name != AUTO]
    if str(library_type).lower() not in names:
        raise UsageError(f"--library-type must be one of {', '.join(names)}, not {library_type!r}")
    return LIBRARY_TYPES[library_type.lower()]


@contextlib.contextmanager
def _staging(folder: Path, paired: bool) -> Iterator[SimulatedFiles]:
    """Give files to write aside, and put them in `folder` once all are complete."""
    final = SimulatedFiles.within(folder, paired)
    other_layout = SimulatedFiles.within(folder, not paired)
    storage.make_folder(str(folder))
    with storage.reporting(str(folder), "write"):
        # Real data often goes by the names genome.fa and reads.fq.
        taken = [path for path in (*final.paths, *other_layout.reads) if path.exists()]
        if taken and not _is_truth_table(final.truth):
            raise DataError(f"{taken[0]}: exists and is not part of a simulation; choose another folder")
        with tempfile.TemporaryDirectory(prefix=".", suffix=".partial", dir=folder) as aside:
            staged = SimulatedFiles.within(Path(aside), paired)
            yield staged
            for source, target in zip(staged.paths, final.paths):
                storage.move(os.fspath(source), os.fspath(target))
        for stale in other_layout.reads:
            stale.unlink(missing_ok=True)


def _is_truth_table(path: Path) -> bool:
    return path.is_file() and storage.read_range(str(path), 0, len(TRUTH_HEADER)) == TRUTH_HEADER.encode()


def _write_library(
    files: SimulatedFiles, genome: Genome, fragments: Iterator[Fragment], aligner: Aligner, quality: str
) -> Counter[str]:
    """Write the reads, their alignments and their truth, and return the number of fragments of each transcript."""
    counts: Counter[str] = Counter()
    header = pysam.AlignmentHeader.from_text(sam_header(genome))
    with quiet_htslib(), contextlib.ExitStack() as stack:
        bam = stack.enter_context(pysam.AlignmentFile(str(files.alignments), "wb", header=header))
        truth = stack.enter_context(files.truth.open("w"))
        fastqs = [stack.enter_context(path.open("w")) for path in files.reads]
        truth.write(TRUTH_HEADER)
        while batch := list(islice(fragments, BATCH_SIZE)):
            counts.update(fragment.transcript.name for fragment in batch if fragment.transcript)
            for fragment, hits in zip(batch, aligner.align([fragment.reads for fragment in batch])):
                truth.writelines(truth_lines(fragment))
                for fastq, read in zip(fastqs, fragment.reads):
                    fastq.write(f"@{fragment.name}\n{read}\n+\n{quality}\n")
                for line in sam_lines(genome, fragment, hits, quality):
                    bam.write(pysam.AlignedSegment.fromstring(line, header))
    return counts
