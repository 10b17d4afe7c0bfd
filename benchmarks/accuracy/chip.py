"""A ChIP sample: how well each method gives back the heights of peaks in repeats, and whether it makes false ones."""

from pathlib import Path

import numpy as np
import pandas as pd

from benchmarks.accuracy import calibration as accuracy_calibration
from benchmarks.accuracy import scoring
from benchmarks.accuracy.plots import panels, save
from benchmarks.accuracy.runs import ALIGNER, BEST, DRAW, UNIQUE, VARIANCE, Bench, outcome
from benchmarks.data.datasets import PEAK_KINDS, PEAK_REACH
from benchmarks.measuring import print_table

# The background puts 10 reads in a bin.
FALSE_PEAK_READS = 30
_KIND_COLOURS = dict(zip(PEAK_KINDS, ("#777777", "#0072B2", "#D55E00")))


def reads_near(summits: np.ndarray, positions: pd.Series) -> list[int]:
    positions = np.sort(positions)
    return (positions.searchsorted(summits + PEAK_REACH) - positions.searchsorted(summits - PEAK_REACH)).tolist()


def peaks_found(everything: pd.DataFrame, rows: pd.DataFrame) -> dict:
    """`everything` has a row for each read that was sequenced, `rows` for each that a method placed."""
    peaks = everything.source.drop_duplicates().sort_values().str.extract(r"(?P<kind>\w+)@(?P<summit>\d+)").dropna()
    summits = peaks.summit.astype(int).to_numpy()
    bins = (rows.position // scoring.BIN).value_counts()
    in_peaks = everything.origin[everything.source.str.contains("@")] // scoring.BIN
    false = np.sort(bins.index[(bins >= FALSE_PEAK_READS) & ~bins.index.isin(in_peaks)])
    heights = {"true": reads_near(summits, everything.origin), "found": reads_near(summits, rows.position)}
    return {"peaks": {"kind": peaks.kind.tolist()} | heights, "false_peaks": len(false) - int(sum(np.diff(false) == 1))}


def peak_scores(source: Path, bam: Path) -> dict:
    everything = scoring.records(source, scoring.SECONDARY).drop_duplicates("read")
    rows = scoring.primaries(source, bam)
    ambiguous = rows.read.isin(scoring.multimappers(source).read)
    scores = peaks_found(everything, rows) | scoring.placement(source, rows)
    if bam == source:
        return scores | {UNIQUE: peaks_found(everything, rows[~ambiguous])}
    return scores | {"calibration": accuracy_calibration.tallies(source, rows[ambiguous])}


def outcomes(bench: Bench) -> dict[str, list[dict]]:
    bams = bench.samples("chip50").values()
    found = {method: [outcome(bam, method, peak_scores) for bam in bams] for method in (ALIGNER, VARIANCE, DRAW, BEST)}
    return {UNIQUE: [each[UNIQUE] for each in found[ALIGNER]]} | found


def spread(values: list[float], digits: int) -> str:
    return f"{np.mean(values):.{digits}f} ({min(values):.{digits}f}–{max(values):.{digits}f})"


def report(bench: Bench) -> None:
    found = outcomes(bench)
    if not found[ALIGNER]:
        return
    rows = []
    for method, samples in found.items():
        peaks = [pd.DataFrame(sample["peaks"]) for sample in samples]
        errors = [(each.found / each.true - 1).abs().groupby(each.kind).mean() for each in peaks]
        cells = [spread([error[kind] for error in errors], 2) for kind in PEAK_KINDS]
        placed = "" if method == UNIQUE else spread([sample["placed"] for sample in samples], 2)
        rows.append([method, *cells, spread([sample["false_peaks"] for sample in samples], 0), placed])
    print_table(["chip50", *(f"height error, {kind}" for kind in PEAK_KINDS), "false peaks", "placed"], rows)

    shown = (UNIQUE, ALIGNER, VARIANCE, DRAW)
    figure, every = panels(len(shown), height=2.9, sharex=True, sharey=True)
    for axes, method in zip(every, shown):
        peaks = pd.concat([pd.DataFrame(sample["peaks"]) for sample in found[method]])
        for kind, colour in reversed(_KIND_COLOURS.items()):
            own = peaks[peaks.kind == kind]
            axes.scatter(own.true, own.found.clip(lower=1), s=6, linewidths=0, color=colour, label=kind)
        axes.set(title=method, xlabel="true reads in the peak", xscale="log", yscale="log")
    every[0].set(ylabel="reads found (0 drawn as 1)")
    save(figure, bench.images, "chip")
