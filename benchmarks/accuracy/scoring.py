"""Scores of a BAM against the truth in its read names. samtools does the reading: nothing here uses the product.

    python -m benchmarks.accuracy.scoring INPUT.bam RESOLVED.bam

placed     share of multimappers whose primary alignment starts within 20 bp of the truth, on every mate
misplaced  share of multimappers that would have to move for counts in 500 bp bins to be right
reachable  share of multimappers that have a right place among their records; no method can place more
at_50      share of covered positions whose coverage is exactly 50

For the sets of benchmarks.data.datasets that have one contig and a record for each place (no `XA` lists).
"""

import functools
import json
import re
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import pandas as pd
from pyarrow import csv

from benchmarks import peers

TOLERANCE = 20
BIN = 500
PAIRED = 0x1
UNMAPPED = 0x4
REVERSE = 0x10
SECOND_MATE = 0x80
SECONDARY = 0x100
SUPPLEMENTARY = 0x800
_TYPES = {"read": "int32", "source": "string", "truth": "int32", "mate_truth": "int32", "flag": "int32"}
_TYPES |= {"position": "int32", "mapq": "int32", "cigar": "string", "posterior": "float64"}


def records(bam: Path, without: int, named_in: Path | None = None) -> pd.DataFrame:
    """One row for each record that has none of the flags `without`. Positions are 0-based."""
    view = ["samtools", "view", "-F", str(without), "--keep-tag", "zp", *(["-N", named_in] if named_in else []), bam]
    # With colons between the fields, the name falls apart into its own four.
    awk = ["awk", "-F\t", "-vOFS=:", "{print $1, $2, $4 - 1, $5, $6, substr($12, 6)}"]
    with (
        subprocess.Popen(view, stdout=subprocess.PIPE) as sam,
        subprocess.Popen(awk, stdin=sam.stdout, stdout=subprocess.PIPE) as fields,
    ):
        sam.stdout.close()
        options = csv.ReadOptions(column_names=list(_TYPES)), csv.ParseOptions(delimiter=":")
        rows = csv.read_csv(fields.stdout, *options, csv.ConvertOptions(column_types=_TYPES)).to_pandas()
    if sam.returncode or fields.returncode:
        raise SystemExit(f"{bam} could not be read to its end")
    second = rows.flag & SECOND_MATE != 0
    return rows.assign(mate=second.astype("int8"), origin=rows.truth.where(~second, rows.mate_truth))


def is_right(rows: pd.DataFrame) -> pd.Series:
    return (rows.position - rows.origin).abs() <= TOLERANCE


@functools.lru_cache(maxsize=1)
def multimappers(source: Path) -> pd.DataFrame:
    """Every placement of the reads that have several. Kept in a file beside `source`."""
    kept = source.with_suffix(".multimappers.parquet")
    if not kept.exists() or kept.stat().st_mtime < source.stat().st_mtime:
        rows = records(source, UNMAPPED | SUPPLEMENTARY)
        places = np.bincount(2 * rows.read + rows.mate, minlength=2 * (rows.read.max() + 1)).reshape(-1, 2)
        rows[places.max(axis=1)[rows.read] > 1].to_parquet(kept.with_suffix(".tmp"), index=False)
        kept.with_suffix(".tmp").rename(kept)
    return pd.read_parquet(kept)


def right_places(source: Path) -> pd.Series:
    """How many of each multimapper's places count as right. STAR writes both mates' places in the same order."""
    rows = multimappers(source)
    place = rows.groupby(["read", "mate"]).cumcount()
    return is_right(rows).groupby([rows.read, place]).all().groupby("read").sum()


def is_allos(source: Path, bam: Path) -> bool:
    return bam in (peers.output_of(peers.ALLO, source), peers.output_of(peers.ALLO_NETWORK, source))


def primaries(source: Path, bam: Path, named_in: Path | None = None) -> pd.DataFrame:
    """The chosen record of each read or mate.

    Bowtie marks no record as secondary, so in the aligner's own file the first counts. Allo writes only its choice,
    but leaves the secondary flag on it.
    """
    secondary = 0 if is_allos(source, bam) else SECONDARY
    rows = records(bam, UNMAPPED | SUPPLEMENTARY | secondary, named_in)
    return rows.drop_duplicates(["read", "mate"]) if bam == source else rows


def chosen(source: Path, bam: Path) -> pd.DataFrame:
    """The primary records in `bam` of the multimappers in `source`."""
    reads = multimappers(source).drop_duplicates("read")[["read", "source", "truth", "mate_truth"]]
    with tempfile.NamedTemporaryFile() as names:
        reads.to_csv(names.name, sep="\t", header=False, index=False)
        Path(names.name).write_bytes(Path(names.name).read_bytes().replace(b"\t", b":"))
        return primaries(source, bam, Path(names.name))


def placement(source: Path, rows: pd.DataFrame) -> dict[str, float]:
    """`rows` are primary records; those of unique reads are ignored."""
    reads = multimappers(source).read.unique()
    rows = rows[rows.read.isin(reads)]
    surplus = (rows.position // BIN).value_counts().sub((rows.origin // BIN).value_counts(), fill_value=0)
    return {
        "multimappers": len(reads),
        "placed": float(is_right(rows).groupby(rows.read).all().sum() / len(reads)),
        "misplaced": float(surplus.abs().sum() / 2 / len(rows)),
    }


def reachable(source: Path) -> float:
    return float((right_places(source) > 0).mean())


def covered(cigar: str) -> Iterator[tuple[int, int]]:
    """Blocks of reference, from the alignment's start. A deletion counts as covered, an intron does not."""
    start = end = 0
    for length, operation in re.findall(r"(\d+)([MDN=X])", cigar):
        if operation == "N":
            yield start, end
            start = end + int(length)
        end += int(length)
    yield start, end


def depths(rows: pd.DataFrame) -> list[int]:
    """How many positions have each coverage, with none counted for 0."""
    starts = []
    ends = []
    for cigar, positions in rows.position.groupby(rows.cigar):
        for start, end in covered(cigar):
            starts.append(positions.to_numpy() + start)
            ends.append(positions.to_numpy() + end)
    falls = np.bincount(np.concatenate(ends))
    coverage = np.cumsum(np.bincount(np.concatenate(starts), minlength=len(falls)) - falls)
    return np.bincount(coverage[coverage > 0], minlength=51).tolist()


def with_coverage(source: Path, bam: Path) -> dict:
    rows = primaries(source, bam)
    histogram = depths(rows)
    return placement(source, rows) | {"at_50": histogram[50] / sum(histogram), "depths": histogram}


def main() -> None:
    if len(sys.argv) != 3:
        raise SystemExit(__doc__)
    source, bam = (Path(name).resolve() for name in sys.argv[1:])
    scores = with_coverage(source, bam) | {"reachable": reachable(source)}
    print(json.dumps({name: round(score, 4) for name, score in scores.items() if name != "depths"}))


if __name__ == "__main__":
    main()
