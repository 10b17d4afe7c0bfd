"""Compiling every kernel ahead of its use, by running each feature on a tiny sample."""

import contextlib
import logging
import tempfile
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

from mmr_conversion.compiled.jit import cache_root
from mmr_conversion.errors import DataError
from mmr_dask import api, optical
from mmr_dask.evaluation import evaluate
from mmr_dask.runtime.progress import Silence, current_progress, log
from mmr_dask.simulation import simulate
from mmr_dask.transcripts.api import assemble, quantify

# What the simulator does not make: XA hits, deletions, split reads, UMIs, and different reads with one name.
_ODD_RECORDS = """\
@HD VN:1.6 SO:queryname
@SQ SN:one LN:9000
a 0 one 101 0 4M1D4M * 0 0 ACGTACGT * NM:i:1 UB:Z:AC XA:Z:one,+2001,8M,1;
b 0 one 101 0 4M1D4M * 0 0 ACGTACGT * NM:i:1 UB:Z:AC XA:Z:one,+2001,8M,1;
c 0 one 301 0 4M4S * 0 0 ACGTACGT * NM:i:0 SA:Z:one,501,+,4S4M,0,0;
c 2048 one 501 0 4S4M * 0 0 ACGTACGT * NM:i:0 SA:Z:one,301,+,4M4S,0,0;
c 256 one 701 0 4M4S * 0 0 * * NM:i:0
d 0 one 901 0 8M * 0 0 ACGTACGT * NM:i:0
d 0 one 951 0 8M * 0 0 TTTTACGT * NM:i:0
""".replace(" ", "\t")
_ONE_THREAD: dict[str, Any] = {"threads": 1}


def precompile() -> str:
    """Compile all the machine code that any command needs, and return the folder that keeps it."""
    root = cache_root()
    if root is None:
        raise DataError("no folder can keep the machine code: set NUMBA_CACHE_DIR to one that you own")
    jobs: dict[str, Callable[[Path], None]] = {
        "resolving": _resolve,
        "tables": _use_tables,
        "counts and tracks": _tally,
        "transcripts and evaluation": _use_transcripts,
        "optical maps": _align_maps,
    }
    with tempfile.TemporaryDirectory(prefix="mmr-dask-") as name:
        folder = Path(name)
        simulate(folder, reads=1500, paired=True, isoforms=2)
        (folder / "odd.sam").write_text(_ODD_RECORDS)
        for subject, job in jobs.items():
            log.info("Compiling for %s", subject)
            with _silenced():
                job(folder)
    return root


@contextlib.contextmanager
def _silenced() -> Iterator[None]:
    """The warnings about so odd a sample are of no use to anyone."""
    level = log.level
    token = current_progress.set(Silence())
    log.setLevel(logging.ERROR)
    try:
        yield
    finally:
        log.setLevel(level)
        current_progress.reset(token)


def _resolve(folder: Path) -> None:
    sample = folder / "alignments.bam"
    out = folder / "out.bam"
    api.resolve(sample, out, best_only=True, chunk_size="20kB", report=folder / "report.html", **_ONE_THREAD)
    genome = folder / "genome.fa"
    api.resolve(sample, folder / "out.cram", preset="dna", reference=genome, **_ONE_THREAD)
    api.resolve(folder / "out.cram", out, reference=genome, chunk_size="20kB", **_ONE_THREAD)
    api.resolve(folder / "odd.sam", out, umi_tag="UB", preset="rna", **_ONE_THREAD)
    genes = folder / "genes.gtf"
    api.resolve(sample, folder / "sorted.bam", preset="rna", pick="best", annotation=genes, sort=True, **_ONE_THREAD)


def _use_tables(folder: Path) -> None:
    table = folder / "table"
    api.convert(folder / "alignments.bam", table, tag_columns="NH", **_ONE_THREAD)
    for _ in range(2):  # the second time, it has its unique reads apart
        api.resolve(table, preset="rna", **_ONE_THREAD)
    api.export(table, folder / "out.bam", best_only=True, **_ONE_THREAD)
    api.export(table, folder / "out.bam", for_assemblers=True, reference=folder / "genome.fa", **_ONE_THREAD)


def _tally(folder: Path) -> None:
    sample = folder / "alignments.bam"
    genes = folder / "genes.gtf"
    api.count(sample, folder / "counts", annotation=genes, repeats=genes, **_ONE_THREAD)
    api.coverage(sample, folder / "track.bw", extend=200, **_ONE_THREAD)
    api.coverage(folder / "odd.sam", folder / "track.bedgraph", **_ONE_THREAD)


def _use_transcripts(folder: Path) -> None:
    sample = folder / "alignments.bam"
    genes = folder / "genes.gtf"
    segments = folder / "segments.txt"
    assemble(sample, folder / "new.gtf", segments=segments, **_ONE_THREAD)
    api.resolve(sample, folder / "out.bam", mitie_objective=True, segment_file=segments, **_ONE_THREAD)
    quantify(sample, folder / "transcripts.tsv", annotation=genes, **_ONE_THREAD)
    evaluate([sample, folder / "sorted.bam"], folder / "evaluation", annotation=genes, **_ONE_THREAD)


def _align_maps(folder: Path) -> None:
    from mmr_dask.optical.methods.registry import ALIGNERS

    reference = folder / "reference.cmap"
    molecules = folder / "molecules.bnx"
    optical.digest(folder / "genome.fa", reference, motif="GCTCT")
    optical.simulate(reference, molecules, molecules=6, min_length=20_000, extra_length=5000)
    for method in ALIGNERS:
        optical.align(reference, molecules, folder / "maps.xmap", method=method, **_ONE_THREAD)
