"""Counts of genes or repeat copies, and their scores against the truth in the reads' names.

error        the sum of |count - truth| over the features, as a share of the true total
false loci   silent features with a count of 10 or more
missed loci  features with 20 or more true fragments that got under half of them
"""

import subprocess
import tempfile
from pathlib import Path

import pandas as pd

from benchmarks.accuracy import scoring

CEILING = "ceiling"


def feature_counts(bam: Path, annotation: Path, *flags: str) -> pd.DataFrame:
    with tempfile.TemporaryDirectory() as scratch:
        command = ["featureCounts", *flags, "-a", annotation, "-o", "counts", bam]
        subprocess.run(command, cwd=scratch, check=True, capture_output=True)
        table = pd.read_csv(Path(scratch) / "counts", sep="\t", skiprows=1, index_col=0)
    return table.rename(columns={str(bam): "reads"})


def fragment_counts(bam: Path, annotation: Path, attribute: str) -> dict[str, int]:
    """Of the reads or pairs with one place, for each value of the annotation's `attribute`."""
    first_record = subprocess.check_output(["samtools", "head", "-h", "0", "-n", "1", bam], text=True)
    is_paired = int(first_record.split("\t")[1]) & scoring.PAIRED
    flags = ["-p", "--countReadPairs"] if is_paired else []
    return feature_counts(bam, annotation, "-g", attribute, *flags).reads.to_dict()


def true_counts(source: Path, features: list[str]) -> dict[str, dict[str, int]]:
    """Of all the fragments, and of those that the aligner placed anywhere."""
    rows = scoring.records(source, scoring.SECONDARY | scoring.SUPPLEMENTARY)
    kinds = {"truth": rows, CEILING: rows[rows.flag & scoring.UNMAPPED == 0]}
    return {
        kind: reads.drop_duplicates("read").source.value_counts().reindex(features, fill_value=0).to_dict()
        for kind, reads in kinds.items()
    }


def count_scores(truth: dict[str, int], counts: dict[str, float] | pd.Series) -> dict[str, float]:
    true = pd.Series(truth)
    found = pd.Series(counts).reindex(true.index, fill_value=0)
    return {
        "error": (found - true).abs().sum() / true.sum(),
        "false loci": ((true == 0) & (found >= 10)).sum(),
        "missed loci": ((true >= 20) & (found < true / 2)).sum(),
    }
