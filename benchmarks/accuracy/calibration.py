"""Whether `zp` and `--mapq posterior` mean what they say: of reads given a probability, that share should be right."""

from pathlib import Path

import numpy as np
import pandas as pd

from benchmarks.accuracy import scoring
from benchmarks.accuracy.plots import COLOURS, panels, save
from benchmarks.accuracy.runs import BEST, PICKS, annotated
from benchmarks.measuring import print_table

POSTERIOR_EDGES = [0.1, 0.2, 0.3, 0.4, 0.5, 0.6, 0.7, 0.8, 0.9, 0.99]
MAPQ_BANDS = {
    "0 to 3": (0, 3),
    "4 to 9": (4, 9),
    "10 to 19": (10, 19),
    "20 to 29": (20, 29),
    "30 and over": (30, 255),
    "20 and over": (20, 255),
}
_FEWEST_TO_PLOT = 200

Samples = dict[str, dict[str, list[dict]]]  # outcomes by data set and method


def tallies_of(reads: pd.DataFrame) -> dict[str, list]:
    """Multimappers that have a posterior, counted by all that the report tells apart."""
    reads = reads[["posterior", "mapq", "right", "reachable"]].dropna()
    reads = reads.assign(band=np.digitize(reads.posterior, POSTERIOR_EDGES), reads=1)
    return reads.groupby(["band", "mapq", "reachable"]).sum().reset_index().to_dict("list")


def tallies(source: Path, chosen: pd.DataFrame) -> dict[str, list]:
    """For simulated reads."""
    reads = chosen.assign(right=scoring.is_right(chosen)).groupby("read")
    reads = reads.agg({"posterior": "first", "mapq": "first", "right": "all"})
    return tallies_of(reads.assign(reachable=scoring.right_places(source) > 0))


def placement_scores(source: Path, bam: Path) -> dict:
    rows = scoring.chosen(source, bam)
    scores = scoring.placement(source, rows)
    if bam == source:
        scores["reachable"] = scoring.reachable(source)
    if rows.posterior.notna().any():
        scores["calibration"] = tallies(source, rows)
    return scores


def pooled(outcomes: list[dict]) -> pd.DataFrame:
    return pd.concat([pd.DataFrame(outcome["calibration"]) for outcome in outcomes], ignore_index=True)


def calibration_error(counts: pd.DataFrame) -> float:
    """The mean distance between the stated and the observed share, over reads."""
    bands = counts.groupby("band").sum()
    return (bands.posterior - bands.right).abs().sum() / bands.reads.sum()


def mapq_cell(counts: pd.DataFrame) -> str:
    reads = counts.reads.sum()
    if not reads:
        return ""
    stated = (counts.reads * 10 ** (-counts.mapq / 10)).sum() / reads
    return f"{reads:,}: {stated:.4f}, {1 - counts.right.sum() / reads:.4f}"


def plot(samples: Samples, images: Path) -> None:
    columns = min(len(samples), 4)
    rows = -(-len(samples) // columns)
    figure, every = panels(columns, rows, height=0.7 + 2.6 * rows, sharey=True)
    for axes, (name, methods) in zip(every, samples.items()):
        axes.plot([0, 1], [0, 1], color="black", linewidth=0.6)
        for method in PICKS:
            bands = pooled(methods[method]).groupby("band").sum().query(f"reads >= {_FEWEST_TO_PLOT}")
            stated = bands.posterior / bands.reads
            observed = bands.right / bands.reads
            axes.plot(stated, observed, marker="o", markersize=4, color=COLOURS[method], label=method)
        axes.set(title=name, xlabel="mean zp")
    for axes in every[::columns]:
        axes.set(ylabel="share placed")
    for axes in every[len(samples) :]:
        axes.set_visible(False)
    save(figure, images, "calibration")


def report(samples: Samples, images: Path) -> None:
    plot(samples, images)
    for method in (*PICKS, *map(annotated, PICKS)):
        counts = {f"`{name}`": pooled(methods[method]) for name, methods in samples.items() if method in methods}
        rows = [
            [band, *(mapq_cell(each[each.mapq.between(*limits)]) for each in counts.values())]
            for band, limits in MAPQ_BANDS.items()
        ]
        if counts:
            print_table([f"{method}: MAPQ (reads: stated error, observed error)", *counts], rows)
    rows = []
    for name, methods in samples.items():
        counts = pooled(methods[BEST])
        sure = counts[counts.mapq >= 20]
        wrong = sure.reads - sure.right
        unreachable = wrong[~sure.reachable].sum() / max(wrong.sum(), 1)
        rows.append([f"`{name}`", f"{calibration_error(counts):.3f}", f"{unreachable:.0%}"])
    print_table([BEST, "calibration error", "errors at MAPQ 20 and over that had no right place"], rows)
