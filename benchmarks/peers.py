"""Running other people's programs, which you install yourself. Each output is kept beside its input."""

import argparse
import itertools
import os
import shutil
import subprocess
import sys
import tempfile
from collections.abc import Callable
from pathlib import Path

import numpy as np
import pandas as pd
import pysam

from benchmarks.data.datasets import load_genes, load_genome, positions_of, shell
from benchmarks.measuring import Cost, measure

MMR = "MMR"
ALLO = "Allo"
ALLO_NETWORK = "Allo, network"
CSEM_DRAW = "CSEM, draw"
CSEM_BEST = "CSEM, best"
TELESCOPE = "Telescope"
SALMON = "Salmon"
FRAGMENT_LENGTH = 200
_ALLO_MODES = {ALLO: "--readcount", ALLO_NETWORK: "--mixed"}
_ONE_THREAD = dict.fromkeys(
    ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "TF_NUM_INTRAOP_THREADS", "TF_NUM_INTEROP_THREADS"), "1"
)


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--mmr", type=Path, help="the original MMR's program")
    parser.add_argument("--allo", type=Path, help="Allo's program")


def given(arguments: argparse.Namespace) -> dict[str, Path]:
    return {name: path.resolve() for name, path in ((MMR, arguments.mmr), (ALLO, arguments.allo)) if path}


def output_of(name: str, bam: Path) -> Path:
    """A BAM, or a table from a peer that only counts."""
    extension = "tsv" if name in (TELESCOPE, SALMON) else "bam"
    return bam.with_suffix(f".{name.replace(', ', '-')}.{extension}")


def execute(command: list, cwd: Path | str) -> None:
    """With numerical libraries held to one thread."""
    words = list(map(str, command))
    ended = subprocess.run(words, cwd=cwd, env=os.environ | _ONE_THREAD, capture_output=True, text=True)
    if ended.returncode:
        raise SystemExit(f"{' '.join(words)} failed:\n{ended.stderr[-2000:]}")


def run(name: str, program: Path, bam: Path, threads: int = 2, runner: Callable = measure) -> Cost | None:
    """Resolve single reads that are grouped by name, with MMR or Allo. Making a BAM is outside the timing."""
    with tempfile.TemporaryDirectory(dir=bam.parent) as scratch:
        out = Path(scratch) / ("out.bam" if name == MMR else "out.sam")
        if name == MMR:
            command = [program, "-b", "--no-sort-check", "-o", out, bam]
        else:
            command = [program, bam, "-seq", "se", _ALLO_MODES[name], "--ignore", "-p", threads, "-o", out]
        cost = runner(command, cwd=scratch)
        shell(f"samtools view -1 -o whole.bam {out.name}", Path(scratch))
        (Path(scratch) / "whole.bam").rename(output_of(name, bam))
    return cost


def run_csem(program: Path, bam: Path, scratch: Path) -> None:
    """CSEM only weights the places, in `ZW`. Both ways of choosing among them are ours."""
    execute([program, "--bam", "--no-sort", bam, FRAGMENT_LENGTH, "weighted"], cwd=scratch)
    random = np.random.default_rng(1)
    with (
        pysam.AlignmentFile(scratch / "weighted.bam") as weighted,
        pysam.AlignmentFile(scratch / "draw.bam", "wb", template=weighted) as drawn,
        pysam.AlignmentFile(scratch / "best.bam", "wb", template=weighted) as best,
    ):
        aligned = (record for record in weighted if not record.is_unmapped)
        for _, group in itertools.groupby(aligned, lambda record: record.query_name):
            places = list(group)
            if len(places) == 1:
                drawn.write(places[0])
                best.write(places[0])
                continue
            weights = np.array([place.get_tag("ZW") for place in places])
            drawn.write(places[random.choice(len(places), p=weights / weights.sum())])
            best.write(places[random.choice(np.flatnonzero(weights == weights.max()))])
    (scratch / "draw.bam").rename(output_of(CSEM_DRAW, bam))
    (scratch / "best.bam").rename(output_of(CSEM_BEST, bam))


def run_telescope(program: Path, bam: Path, scratch: Path) -> None:
    execute([program, "assign", bam, bam.with_name("repeats.gtf")], cwd=scratch)
    (scratch / "telescope-TE_counts.tsv").rename(output_of(TELESCOPE, bam))


def salmon_index(program: Path, folder: Path, scratch: Path) -> Path:
    """Of the transcripts that the reads came from. Strands do not matter, since the reads have none."""
    if not (folder / "salmon").exists():
        genome = load_genome(folder)
        with (scratch / "genes.fa").open("wb") as fasta:
            for name, exons in load_genes(folder).items():
                fasta.write(b">%s\n%s\n" % (name.encode(), genome[positions_of(exons)].tobytes()))
        flags = ["-k", 23, "--keepDuplicates", "-p", 1]
        execute([program, "--no-version-check", "index", *flags, "-t", "genes.fa", "-i", "index"], cwd=scratch)
        (scratch / "index").rename(folder / "salmon")
    return folder / "salmon"


def run_salmon(program: Path, bam: Path, scratch: Path) -> None:
    """On all the reads, aligned or not."""
    index = salmon_index(program, bam.parent, scratch)
    extract = ["samtools", "fastq", "-0", "single.fq", "-1", "first.fq", "-2", "second.fq", bam]
    execute(extract, cwd=scratch)
    if (scratch / "single.fq").stat().st_size:
        reads = ["-l", "U", "-r", "single.fq"]
    else:
        reads = ["-l", "IU", "-1", "first.fq", "-2", "second.fq"]
    execute([program, "--no-version-check", "quant", "-p", 1, "-i", index, *reads, "-o", "out"], cwd=scratch)
    (scratch / "out" / "quant.sf").rename(output_of(SALMON, bam))


def counts_of(name: str, bam: Path) -> pd.Series:
    table = pd.read_csv(output_of(name, bam), sep="\t", index_col=0)
    return table["NumReads" if name == SALMON else "count"]


_RUNNERS: dict[str, Callable[[Path, Path, Path], None]] = {
    CSEM_DRAW: run_csem,
    CSEM_BEST: run_csem,
    TELESCOPE: run_telescope,
    SALMON: run_salmon,
}


def programs(arguments: argparse.Namespace) -> dict[str, Path]:
    """The program of each peer that was named, or that is on the PATH."""
    allo = arguments.allo or shutil.which("allo")
    csem = arguments.csem or shutil.which("run-csem")
    found = {
        MMR: arguments.mmr,
        ALLO: allo,
        ALLO_NETWORK: allo,
        CSEM_DRAW: csem,
        CSEM_BEST: csem,
        TELESCOPE: arguments.telescope or shutil.which("telescope"),
        SALMON: shutil.which("salmon"),
    }
    return {name: Path(path).absolute() for name, path in found.items() if path}


def is_kept(name: str, bam: Path) -> bool:
    out = output_of(name, bam)
    return out.exists() and out.stat().st_mtime >= bam.stat().st_mtime


def with_output(names: tuple[str, ...], bam: Path, installed: dict[str, Path]) -> list[str]:
    """Those of `names` that have an output for `bam`, once the installed ones that lacked it have run."""
    for name in names:
        if name not in installed or is_kept(name, bam):
            continue
        print(f"{bam.stem}: running {name}", file=sys.stderr)
        if name in _RUNNERS:
            with tempfile.TemporaryDirectory(dir=bam.parent) as scratch:
                _RUNNERS[name](installed[name], bam, Path(scratch))
        else:
            run(name, installed[name], bam, threads=1, runner=execute)
    return [name for name in names if is_kept(name, bam)]
