"""Peaks that MACS3 calls on each method's reads, against those that it calls on the reads' true places."""

import functools
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd
import pysam

from benchmarks import peers
from benchmarks.accuracy import scoring
from benchmarks.accuracy.runs import ALIGNER, PICKS, UNIQUE, Bench, outcome
from benchmarks.data import cut_reads
from benchmarks.measuring import print_table

TRUTH = "true places"
# A peak is in a repeat if multimappers have at least this share of the places that the aligner lists in it.
REPEAT_SHARE = 0.2
COLUMNS = ("true in repeats", "false in repeats", "true elsewhere", "false elsewhere")
_SIMULATED_LENGTH = 50


class Reads(NamedTuple):
    """Each has the columns contig, five_prime and flag. All but `true` also have is_multimapper."""

    true: pd.DataFrame
    listed: pd.DataFrame


def with_ends(rows: pd.DataFrame) -> pd.DataFrame:
    is_reverse = rows.flag & scoring.REVERSE != 0
    return rows.assign(contig="region", five_prime=rows.position + is_reverse * _SIMULATED_LENGTH)


def simulated_reads(source: Path) -> Reads:
    rows = scoring.records(source, 0)
    # Names lack the strand. The record at the true place has it, and otherwise the order of the fragment's ends does.
    flags = rows[rows.position == rows.origin].drop_duplicates("read").set_index("read").flag
    true = rows.drop_duplicates("read").set_index("read")
    flags = flags.reindex(true.index).fillna((true.truth > true.mate_truth) * scoring.REVERSE).astype(int)
    listed = rows[rows.flag & scoring.UNMAPPED == 0]
    return Reads(
        with_ends(true.assign(position=true.origin, flag=flags)),
        with_ends(listed.assign(is_multimapper=listed.read.duplicated(keep=False))),
    )


def is_real(source: Path) -> bool:
    return source.stem in cut_reads.CUT_SETS


def call_peaks(source: Path, reads: pd.DataFrame) -> pd.DataFrame:
    """MACS3 looks only at 5' ends, so each read is written as one base."""
    with pysam.AlignmentFile(source) as bam:
        genome_size = sum(bam.lengths)
    is_reverse = reads.flag & scoring.REVERSE != 0
    starts = reads.five_prime - is_reverse
    columns = {"contig": reads.contig, "start": starts, "end": starts + 1, "name": ".", "score": 0}
    bed = pd.DataFrame(columns).assign(strand=np.where(is_reverse, "-", "+"))
    with tempfile.TemporaryDirectory() as scratch:
        bed.to_csv(Path(scratch) / "reads.bed", sep="\t", header=False, index=False)
        # The read length is also the widest gap that MACS3 bridges within a peak.
        length = cut_reads.CUT_SETS[source.stem].length if is_real(source) else _SIMULATED_LENGTH
        flags = f"-f BED -g {genome_size} -s {length} --nomodel --extsize {peers.FRAGMENT_LENGTH} -n called"
        command = ["macs3", "callpeak", "-t", "reads.bed", *flags.split()]
        subprocess.run(command, cwd=scratch, check=True, capture_output=True)
        lines = (Path(scratch) / "called_peaks.narrowPeak").read_text().splitlines()
    rows = [(contig, int(start), int(end)) for contig, start, end, *_ in map(str.split, lines)]
    return pd.DataFrame(rows, columns=["contig", "start", "end"])


def peaks_of(source: Path, bam: Path) -> dict:
    """The aligner's file also gives the peaks of the true places and of the unique reads."""
    if bam != source:
        chosen = cut_reads.chosen(source, bam) if is_real(source) else with_ends(scoring.primaries(source, bam))
        return {"peaks": call_peaks(source, chosen).to_dict("list")}
    reads = reads_of(source)
    kinds = {
        TRUTH: reads.true,
        UNIQUE: reads.listed[~reads.listed.is_multimapper],
        "peaks": reads.listed.drop_duplicates("read"),
    }
    return {kind: call_peaks(source, rows).to_dict("list") for kind, rows in kinds.items()}


@functools.lru_cache(maxsize=1)
def reads_of(source: Path) -> Reads:
    if is_real(source):
        return Reads(cut_reads.truth(source), cut_reads.candidates(source))
    return simulated_reads(source)


def overlap(peaks: pd.DataFrame, others: pd.DataFrame) -> np.ndarray:
    """Whether each of `peaks` shares a base with any of `others`."""
    same_contig = peaks.contig.to_numpy()[:, None] == others.contig.to_numpy()
    starts_before = peaks.start.to_numpy()[:, None] < others.end.to_numpy()
    ends_after = peaks.end.to_numpy()[:, None] > others.start.to_numpy()
    return (same_contig & starts_before & ends_after).any(axis=1)


def in_repeats(peaks: pd.DataFrame, listed: pd.DataFrame) -> np.ndarray:
    """A peak with no listed place is in a repeat too: the aligner drops reads that have too many."""
    found = np.zeros(len(peaks), bool)
    for contig, own in peaks.groupby("contig"):
        places = listed[listed.contig == contig].sort_values("five_prime")
        multimappers = np.r_[0, places.is_multimapper.cumsum()]
        first = places.five_prime.searchsorted(own.start)
        last = places.five_prime.searchsorted(own.end)
        found[own.index] = multimappers[last] - multimappers[first] >= REPEAT_SHARE * (last - first)
    return found


def tally(called: pd.DataFrame, true: pd.DataFrame, listed: pd.DataFrame) -> list[int]:
    """In the order of COLUMNS. A true peak counts once, however many called peaks overlap it."""
    is_found = overlap(true, called)
    is_false = ~overlap(called, true)
    true_in_repeat = in_repeats(true, listed)
    called_in_repeat = in_repeats(called, listed)
    kinds = (
        is_found & true_in_repeat,
        is_false & called_in_repeat,
        is_found & ~true_in_repeat,
        is_false & ~called_in_repeat,
    )
    return [int(kind.sum()) for kind in kinds]


def tallies(bench: Bench, bam: Path) -> dict[str, list[int]]:
    aligned = outcome(bam, ALIGNER, peaks_of)
    called = {TRUTH: aligned[TRUTH], UNIQUE: aligned[UNIQUE], ALIGNER: aligned["peaks"]}
    for method in (*bench.peers_for(bam, peers.ALLO, peers.ALLO_NETWORK), *PICKS):
        called[method] = outcome(bam, method, peaks_of)["peaks"]
    true = pd.DataFrame(called[TRUTH])
    return {method: tally(pd.DataFrame(peaks), true, reads_of(bam).listed) for method, peaks in called.items()}


def report(bench: Bench) -> None:
    if not shutil.which("macs3"):
        print("peaks: left out, since macs3 is not installed", file=sys.stderr)
        return
    simulated = bench.samples("chip50")
    sets = {
        f"`chip50`, seeds {', '.join(map(str, simulated))}": simulated.values(),
        "`fly22`": [bench.cut_sample("fly22")],
    }
    for title, bams in sets.items():
        samples = [tallies(bench, bam) for bam in bams if bam]
        if not samples:
            continue
        rows = []
        for method in samples[0]:
            by_column = zip(*(sample.get(method, ["-"] * len(COLUMNS)) for sample in samples))
            rows.append([method, *(", ".join(map(str, counts)) for counts in by_column)])
        print_table([f"{title}: peaks", *COLUMNS], rows)
