"""Print how well each BAM places the multimappers of a simulation."""

import argparse
import sys

from mmr_conversion.errors import DataError
from mmr_dask.simulation.scoring import BIN_SIZE, TOLERANCE, score


def main() -> None:
    """Print a table of the scores of the BAM files on the command line, and what the scores mean."""
    parser = argparse.ArgumentParser(prog="python -m mmr_dask.simulation", description=__doc__)
    parser.add_argument("directory", metavar="DIR", help="The folder that `mmr-dask simulate` wrote.")
    parser.add_argument("bams", metavar="BAM", nargs="+", help="The alignments of its reads to score.")
    parser.add_argument(
        "--source",
        metavar="BAM",
        help="Take the multimappers from this unresolved BAM. The default is DIR/alignments.bam.",
    )
    arguments = parser.parse_args()
    try:
        scores = [score(arguments.directory, bam, source=arguments.source) for bam in arguments.bams]
    except DataError as error:
        sys.exit(f"error: {error}")

    width = max(map(len, ["BAM", *arguments.bams]))
    print(f"{'BAM':<{width}}  multimappers  placed  misplaced")
    for bam, result in zip(arguments.bams, scores):
        print(f"{bam:<{width}}  {result.multimappers:>12,}  {result.placed:>6.1%}  {result.misplaced:>9.1%}")
    print(file=sys.stderr)
    print(
        f"placed: the share of multimappers within {TOLERANCE} bases of their true origin. More is better.",
        file=sys.stderr,
    )
    print(
        f"misplaced: the share that must move for counts in {BIN_SIZE}-base bins to be right. Less is better.",
        file=sys.stderr,
    )


if __name__ == "__main__":
    main()
