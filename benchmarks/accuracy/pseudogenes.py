"""Placements, counts and calibration on RNA-seq with processed pseudogenes, beside plain baselines.

    python -m benchmarks.accuracy.pseudogenes DATA_DIR [--seeds 2 3 4]

Needs: apt-get install samtools rna-star subread
"""

import argparse
import tempfile
from pathlib import Path

import pandas as pd

from benchmarks.accuracy import calibration, scoring
from benchmarks.accuracy.counting import count_scores, feature_counts, true_counts
from benchmarks.accuracy.runs import HELD_OUT_SEEDS, product
from benchmarks.data import pseudogene_set
from benchmarks.measuring import print_table

OPTIONS = {"preset": "rna", "library_type": "forward", "best_only": True, "mapq": "posterior", "compression_level": 0}


def worst_band(outcome: dict) -> float:
    """The highest ratio of observed to stated errors, among the bands of MAPQ that should have 10 errors or more."""
    counts = calibration.pooled([outcome])
    counts["stated"] = counts.reads * 10 ** (-counts.mapq / 10)
    bands = pd.DataFrame(counts[counts.mapq.between(*limits)].sum() for limits in calibration.MAPQ_BANDS.values())
    return ((bands.reads - bands.right) / bands.stated.clip(lower=10)).max()


def scores(bam: Path) -> dict[str, float]:
    genes = bam.with_suffix(".gtf")
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        product().resolve(bam, folder / "plain.bam", **OPTIONS)
        product().resolve(bam, folder / "annotated.bam", annotation=genes, counts=folder / "counts", **OPTIONS)
        plain, annotated = (calibration.placement_scores(bam, folder / f"{own}.bam") for own in ("plain", "annotated"))
        table = pd.read_csv(folder / "counts" / "genes.tsv", sep="\t", index_col="id")
    truth = true_counts(bam, list(table.index))["truth"]
    flags = ["-p", "--countReadPairs", "-s1"]
    mature = count_scores(truth, table.mature)
    return {
        "misplaced by the aligner": scoring.placement(bam, scoring.chosen(bam, bam))["misplaced"],
        "misplaced": plain["misplaced"],
        "misplaced with -a": annotated["misplaced"],
        "gene error of featureCounts": count_scores(truth, feature_counts(bam, genes, *flags).reads)["error"],
        "the same with -M --fraction": count_scores(
            truth, feature_counts(bam, genes, *flags, "-M", "--fraction").reads
        )["error"],
        "gene error of mature": mature["error"],
        "share in silent genes": table.mature[pd.Series(truth) == 0].sum() / table.mature.sum(),
        "worst band of MAPQ": max(worst_band(plain), worst_band(annotated)),
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("data", type=lambda path: Path(path).resolve(), metavar="DATA_DIR")
    parser.add_argument("--seeds", nargs="+", type=int, default=HELD_OUT_SEEDS)
    arguments = parser.parse_args()
    libraries = [
        [scores(pseudogene_set.make(arguments.data, seed, is_degraded=is_degraded)) for seed in arguments.seeds]
        for is_degraded in (False, True)
    ]
    rows = [[name, *(", ".join(f"{own[name]:.3f}" for own in each) for each in libraries)] for name in libraries[0][0]]
    print_table(["Score", "Intact", "Degraded"], rows)


if __name__ == "__main__":
    main()
