"""Placement of real reads that were cut short, beside CSEM and Allo."""

import functools
from pathlib import Path

from benchmarks import peers
from benchmarks.accuracy import calibration as accuracy_calibration
from benchmarks.accuracy.runs import ALIGNER, Bench, both_picks, outcome
from benchmarks.data import cut_reads
from benchmarks.measuring import print_table

PEERS = (peers.CSEM_DRAW, peers.CSEM_BEST, peers.ALLO, peers.ALLO_NETWORK)


def cut_scores(source: Path, bam: Path) -> dict:
    rows = cut_reads.chosen(source, bam)
    scores = cut_reads.placement(source, rows)
    if rows.posterior.notna().any():
        reads = rows[rows.is_multimapper].set_index("read")
        reachable = cut_reads.candidates(source).groupby("read").right.any()
        scores["calibration"] = accuracy_calibration.tallies_of(reads.assign(reachable=reachable))
    return scores


@functools.cache
def our_outcomes(bench: Bench, name: str) -> dict[str, dict]:
    """Also with `-a`, if the set's folder has a genes.gtf."""
    bam = bench.cut_sample(name)
    folder = bench.real_folders[name]
    genes = folder / "genes.gtf" if folder and (folder / "genes.gtf").exists() else None
    return both_picks(bam, cut_scores, genes) if bam else {}


def report(bench: Bench) -> None:
    for name in cut_reads.CUT_SETS:
        bam = bench.cut_sample(name)
        if not bam:
            continue
        found = {method: outcome(bam, method, cut_scores) for method in (ALIGNER, *bench.peers_for(bam, *PEERS))}
        found |= our_outcomes(bench, name)
        title = f"`{name}`: {found[ALIGNER]['scored']:,} scored reads, {found[ALIGNER]['reachable']:.3f} reachable"
        rows = [[method, f"{scores['placed']:.4f}", f"{scores['misplaced']:.4f}"] for method, scores in found.items()]
        print_table([title, "placed", "misplaced"], rows)
