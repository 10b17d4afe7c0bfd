"""A truth for real reads: cut them short, and see whether they go back to where the whole read lies.

A read has a truth if Bowtie finds one best place for the whole of it. It is scored if its first bases have several.
All other reads stay in the file, since they shape the coverage. A name is `serial:contig:position`, with the true 5'
end, or just `serial`. Only the benchmarks look at those names.
"""

import functools
import subprocess
import tempfile
from collections.abc import Iterable
from pathlib import Path
from typing import NamedTuple

import pandas as pd
import pysam

from benchmarks.accuracy import scoring


class CutSet(NamedTuple):
    reads: str  # a pattern for the FASTQ files in the folder
    length: int


CUT_SETS = {"fly22": CutSet("*.fastq.gz", 22), "arabidopsis16": CutSet("*_1.fastq.gz", 16)}


def whole_reads(bam: Path) -> Path:
    """The alignments that gave `bam` its truth."""
    return bam.with_suffix(".whole.bam")


def five_prime(record: pysam.AlignedSegment) -> int:
    return record.reference_end if record.is_reverse else record.reference_start


def align(scratch: Path, names: Iterable, reads: list[tuple[str, str]], length: int | None, flags: str) -> Path:
    with (scratch / "reads.fq").open("w") as fastq:
        for name, (bases, qualities) in zip(names, reads):
            fastq.write(f"@{name}\n{bases[:length]}\n+\n{qualities[:length]}\n")
    command = f"bowtie -S --best --strata {flags} -x index reads.fq | samtools view -b -o hits.bam"
    subprocess.run(["bash", "-o", "pipefail", "-c", command], cwd=scratch, check=True, capture_output=True)
    return scratch / "hits.bam"


def make(source: Path, recipe: CutSet, bam: Path) -> None:
    """`source` is a folder with genome.fa and the reads."""
    reads = [
        (read.sequence, read.quality)
        for path in sorted(source.glob(recipe.reads))
        for read in pysam.FastxFile(str(path))
        if len(read.sequence) > recipe.length
    ]
    if not reads:
        raise SystemExit(f"{source} has no reads in {recipe.reads}")
    bam.parent.mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryDirectory(dir=bam.parent) as folder:
        scratch = Path(folder)
        subprocess.run(["bowtie-build", source / "genome.fa", scratch / "index"], check=True, capture_output=True)
        align(scratch, range(len(reads)), reads, None, "-v 2 -m 1").rename(whole_reads(bam))
        names = list(map(str, range(len(reads))))
        for place in places(whole_reads(bam)).itertuples():
            names[place.read] += f":{place.contig}:{place.five_prime}"
        align(scratch, names, reads, recipe.length, "-v 1 -a -m 100").rename(bam)


def places(bam: Path) -> pd.DataFrame:
    """One row for each aligned record."""
    with pysam.AlignmentFile(bam) as records:
        rows = [
            (
                int(record.query_name.partition(":")[0]),
                record.reference_name,
                record.reference_start,
                five_prime(record),
                record.flag,
                record.mapping_quality,
                record.get_tag("zp") if record.has_tag("zp") else float("nan"),
            )
            for record in records
            if not record.is_unmapped
        ]
    return pd.DataFrame(rows, columns=["read", "contig", "position", "five_prime", "flag", "mapq", "posterior"])


@functools.lru_cache(maxsize=1)
def truth(source: Path) -> pd.DataFrame:
    return places(whole_reads(source)).set_index("read")


def with_truth(source: Path, rows: pd.DataFrame) -> pd.DataFrame:
    """The rows of the reads that have a truth, with that truth."""
    rows = rows.join(truth(source)[["contig", "five_prime"]].add_prefix("true_"), on="read", how="inner")
    return rows.assign(right=(rows.contig == rows.true_contig) & (rows.five_prime == rows.true_five_prime))


@functools.lru_cache(maxsize=1)
def candidates(source: Path) -> pd.DataFrame:
    """Every place of each cut read that has a truth."""
    rows = with_truth(source, places(source))
    return rows.assign(is_multimapper=rows.read.duplicated(keep=False))


def chosen(source: Path, bam: Path) -> pd.DataFrame:
    """The chosen place of each read that has a truth. In Bowtie's own file, that is the first."""
    if bam == source:
        return candidates(source).drop_duplicates("read")
    rows = with_truth(source, places(bam))
    if not scoring.is_allos(source, bam):
        rows = rows[rows.flag & scoring.SECONDARY == 0]
    listed = candidates(source)
    return rows.assign(is_multimapper=rows.read.isin(listed.read[listed.is_multimapper]))


def placement(source: Path, rows: pd.DataFrame) -> dict[str, float]:
    """A scored read that `rows` lacks counts as misplaced."""
    listed = candidates(source).query("is_multimapper").groupby("read").right
    rows = rows[rows.is_multimapper]
    found = rows.groupby([rows.contig, rows.five_prime // scoring.BIN]).size()
    true = rows.groupby([rows.true_contig, rows.true_five_prime // scoring.BIN]).size()
    surplus = found.sub(true.rename_axis(found.index.names), fill_value=0)
    scored = listed.ngroups
    return {
        "scored": scored,
        "reachable": float(listed.any().mean()),
        "placed": float(rows.right.sum() / scored),
        "misplaced": float((surplus.abs().sum() / 2 + scored - len(rows)) / scored),
    }
