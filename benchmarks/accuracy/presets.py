"""How well each preset, or each setting that it could have, places the multimappers of its assay.

    python -m benchmarks.accuracy.presets DATA_DIR [--assays NAME ...] [--sets NAME ...] [--seeds 2 3] [--grid]

A multimapper has several records, or an `XA` list. The scores are those of scoring.py, in percent and averaged
over the seeds; the scoring uses nothing of the product.

placed     share of multimappers whose primary alignment starts within 20 bp of the truth, on every mate. A Hi-C mate
           counts on its own. A long read needs either end within 100 bp: overlap alone would accept the next copy of
           a tandem repeat.
misplaced  share of multimappers that would have to move for counts in 500 bp bins to be right
"""

import argparse
import itertools
import tempfile
from collections import Counter
from collections.abc import Iterable
from pathlib import Path
from statistics import fmean
from typing import Any, NamedTuple

import pandas as pd
import pysam

import mmr_dask
from benchmarks.accuracy import scoring
from benchmarks.data.assay_sets import ASSAYS, HELD_OUT_SEEDS, TUNING_SEEDS, dataset

LONG_READ_TOLERANCE = 100
GRID = {"objective": ("variance", "uniform", "likelihood"), "filter_dist": (0, 1, 2)}
GRID_OF_ASSAY = {"hic": {"no_pairs": (False, True)}, "long": {"filter_rate": (0, 0.002, 0.01, 0.03)}}

Options = dict[str, Any]


class Score(NamedTuple):
    placed: float
    misplaced: float


def multimapping_mates(source: Path) -> list[tuple[str, int]]:
    """The name and the mate (0 or 1) of each read that has several places."""
    places: Counter[tuple[str, int]] = Counter()
    with pysam.AlignmentFile(str(source)) as records:
        for record in records:
            if not record.flag & (scoring.UNMAPPED | scoring.SUPPLEMENTARY):
                # Bowtie's XA is a number, not a list of places.
                listed = str(record.get_tag("XA")).count(";") if record.has_tag("XA") else 0
                places[record.query_name, int(record.is_read2)] += 1 + listed
    return [mate for mate, count in places.items() if count > 1]


def has_a_right_end(rows: pd.DataFrame) -> pd.Series:
    """Whether each long read starts or ends at the truth; the other end may be clipped or lack a short exon."""
    spans = rows.cigar.map(lambda cigar: max(end for _, end in scoring.covered(cigar)))
    starts_right = (rows.position - rows.truth).abs() <= LONG_READ_TOLERANCE
    ends_right = (rows.position + spans - 1 - rows.mate_truth).abs() <= LONG_READ_TOLERANCE
    return starts_right | ends_right


class Judge:
    """Finds the multimappers of one input once, and scores any number of its outputs."""

    def __init__(self, source: Path, assay: str) -> None:
        self.source = source
        self.assay = assay
        mates = multimapping_mates(source)
        self.names = {name for name, _ in mates}
        self.mates = {(int(name.partition(":")[0]), mate) for name, mate in mates}
        self.multimappers = len(self.mates if assay == "hic" else self.names)

    def primaries(self, bam: Path) -> pd.DataFrame:
        with tempfile.TemporaryDirectory() as scratch:
            names = Path(scratch) / "names"
            names.write_text("".join(f"{name}\n" for name in self.names))
            rows = scoring.primaries(self.source, bam, names)
        if self.assay == "hic":
            return rows[[mate in self.mates for mate in zip(rows.read, rows.mate)]]
        return rows

    def score(self, bam: Path) -> Score:
        rows = self.primaries(bam)
        right = scoring.is_right(rows)
        positions = rows.position
        if self.assay == "long":
            right = has_a_right_end(rows)
            positions = positions.where(~right, rows.origin)  # a ragged start is no change of place
        placed = right.groupby([rows.read, rows.mate] if self.assay == "hic" else rows.read).all().sum()
        true_counts = (rows.origin // scoring.BIN).value_counts()
        surplus = (positions // scoring.BIN).value_counts().sub(true_counts, fill_value=0)
        return Score(placed / self.multimappers, surplus.abs().sum() / 2 / len(rows))


def outcome(judge: Judge, options: Options | None) -> Score:
    """The score after resolving with `options`, or for None that of the aligner's own primaries."""
    if options is None:
        return judge.score(judge.source)
    with tempfile.TemporaryDirectory(dir=judge.source.parent) as scratch:
        out = Path(scratch) / "out.bam"
        mmr_dask.resolve(judge.source, out, best_only=True, compression_level=0, threads=1, **options)
        return judge.score(out)


def methods(assay: str, grid: bool) -> dict[str, Options | None]:
    """The label and the options of each row of an assay's table."""
    if not grid:
        return {"aligner": None, "defaults": {}, f"preset={assay}": {"preset": assay}}
    axes = GRID | GRID_OF_ASSAY.get(assay, {})
    rows: dict[str, Options | None] = {"aligner": None}
    for values in itertools.product(*axes.values()):
        options = dict(zip(axes, values))
        rows[" ".join(f"{name}={value}" for name, value in options.items())] = options
    return rows


def print_row(cells: Iterable[str]) -> None:
    print("| " + " | ".join(cells) + " |", flush=True)


def print_table(folder: Path, assay: str, sets: list[str], seeds: list[int], grid: bool) -> None:
    judges = {name: [Judge(dataset(folder, name, seed, ASSAYS[assay][name]), assay) for seed in seeds] for name in sets}
    print(f"\n## {assay}, seeds {', '.join(map(str, seeds))}\n\nMultimappers of each seed:\n")
    for name, replicates in judges.items():
        print(f"- {name}: " + "; ".join(f"{judge.multimappers:,}" for judge in replicates))
    print()
    columns = [f"{name} {measure}" for name in judges for measure in Score._fields]
    print_row(["method", *columns])
    print_row(["---", *["---:"] * len(columns)])
    for label, options in methods(assay, grid).items():
        cells = [label]
        for replicates in judges.values():
            scores = [outcome(judge, options) for judge in replicates]
            cells += [f"{fmean(values):.2%}" for values in zip(*scores)]
        print_row(cells)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("folder", type=Path, metavar="DATA_DIR", help="sets that it lacks are made")
    parser.add_argument("--assays", nargs="+", choices=ASSAYS, default=list(ASSAYS))
    every_set = [name for sets in ASSAYS.values() for name in sets]
    parser.add_argument("--sets", nargs="+", choices=every_set, default=every_set, help="Score only these sets.")
    parser.add_argument("--seeds", nargs="+", type=int, help="default: the held-out seeds; for --grid, the tuning seed")
    parser.add_argument("--grid", action="store_true", help="try each objective, filter and pairing")
    arguments = parser.parse_args()
    seeds = arguments.seeds or list(TUNING_SEEDS if arguments.grid else HELD_OUT_SEEDS)
    for assay in arguments.assays:
        if sets := [name for name in ASSAYS[assay] if name in arguments.sets]:
            print_table(arguments.folder.resolve(), assay, sets, seeds, arguments.grid)


if __name__ == "__main__":
    main()
