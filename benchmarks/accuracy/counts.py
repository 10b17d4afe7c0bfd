"""How close the counts of repeat copies and of genes come to the truth, beside Telescope's and Salmon's."""

import functools
import json
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd

from benchmarks import peers
from benchmarks.accuracy.calibration import placement_scores
from benchmarks.accuracy.counting import CEILING, count_scores, fragment_counts, true_counts
from benchmarks.accuracy.runs import (
    ALIGNER,
    PICKS,
    REPEAT_SETS,
    RNA_SETS,
    UNIQUE,
    Bench,
    annotated,
    both_picks,
    outcome,
    product,
    product_digest,
    stamp,
)
from benchmarks.measuring import print_table

COUNT = "`count`"


def counted(source: Path, bam: Path, annotation: Path, attribute: str) -> dict:
    """The aligner's file gives the unique reads' counts and the truth."""
    counts = fragment_counts(bam, annotation, attribute)
    if bam == source:
        return {"counts": counts} | true_counts(source, list(counts))
    return {"counts": counts} | placement_scores(source, bam)


def copy_scores(source: Path, bam: Path) -> dict:
    return counted(source, bam, source.with_name("repeats.gtf"), "locus")


def gene_scores(source: Path, bam: Path) -> dict:
    genes = source.with_name("genes.gtf")
    scores = counted(source, bam, genes, "gene_id")
    if bam != source:
        table = bam.with_name("genes.tsv")
        product().quantify(bam, bam.with_name("transcripts.tsv"), annotation=genes, genes=table)
        scores["quantified"] = pd.read_csv(table, sep="\t", index_col="gene_id")["count"].to_dict()
    return scores


@functools.cache
def repeat_outcomes(bam: Path) -> dict[str, dict]:
    return both_picks(bam, copy_scores, bam.with_name("repeats.gtf"))


def gene_outcome(bam: Path, method: str) -> dict:
    """With the annotation that the reads came from."""
    return outcome(bam, method, gene_scores, bam.with_name("genes.gtf"))


def count_table(bam: Path, name: str, **annotations: Path) -> pd.DataFrame:
    """One of the tables of `count`, which is run once for each state of the product and of its inputs."""
    record = bam.parent / "accuracy" / product_digest() / f"{bam.stem}.count.{name}.json"
    key = [stamp(path) for path in (bam, *annotations.values())]
    if not record.exists() or json.loads(record.read_text())["key"] != key:
        record.parent.mkdir(parents=True, exist_ok=True)
        with tempfile.TemporaryDirectory(dir=record.parent) as folder:
            product().count(bam, folder, **annotations)
            table = pd.read_csv(Path(folder) / f"{name}.tsv", sep="\t", index_col="id")
        record.write_text(json.dumps({"key": key, "columns": table[["count", "low", "high"]].to_dict()}))
    return pd.DataFrame(json.loads(record.read_text())["columns"])


def range_scores(truth: dict[str, int], table: pd.DataFrame) -> dict[str, float]:
    """Of the features with any true fragment: the share whose range holds the truth, and the median width over it."""
    true = pd.Series(truth)
    true = true[true > 0]
    rows = table.loc[true.index]
    return {"covered": true.between(rows.low, rows.high).mean(), "width": ((rows.high - rows.low) / true).median()}


def print_ranges(name: str, by_seed: dict[int, dict[str, float]]) -> None:
    if by_seed:
        cells = [f"{scores['covered']:.1%}, {scores['width']:.2f}" for scores in by_seed.values()]
        title = f"`{name}`: truth within the range, median relative width"
        print_table([title, *(f"seed {seed}" for seed in by_seed)], [[COUNT, *cells]])


def repeat_cells(samples: list[dict[str, float]]) -> list[str]:
    cells = [f"{scores['error']:.3f}, {scores['false loci']}, {scores['missed loci']}" for scores in samples]
    return [*cells, f"{np.mean([scores['error'] for scores in samples]):.3f}"]


def print_by_seed(title: str, by_seed: dict[int, dict[str, dict]], cells_of) -> None:
    """A row for each method that every seed has."""
    if not by_seed:
        return
    samples = list(by_seed.values())
    methods = [method for method in samples[0] if all(method in sample for sample in samples)]
    rows = [[method, *cells_of([sample[method] for sample in samples])] for method in methods]
    print_table([title, *(f"seed {seed}" for seed in by_seed), "mean error"], rows)


def repeats(bench: Bench) -> None:
    for name in REPEAT_SETS:
        by_seed = {}
        ranges = {}
        for seed, bam in bench.samples(name).items():
            aligned = outcome(bam, ALIGNER, copy_scores)
            counts = {CEILING: aligned[CEILING], UNIQUE: aligned["counts"]}
            counts |= {peer: peers.counts_of(peer, bam) for peer in bench.peers_for(bam, peers.TELESCOPE)}
            counts |= {method: scores["counts"] for method, scores in repeat_outcomes(bam).items()}
            table = count_table(bam, "repeats", repeats=bam.with_name("repeats.gtf"))
            counts[COUNT] = table["count"]
            ranges[seed] = range_scores(aligned["truth"], table)
            by_seed[seed] = {method: count_scores(aligned["truth"], each) for method, each in counts.items()}
        print_by_seed(f"`{name}`: error, false loci, missed loci", by_seed, repeat_cells)
        print_ranges(name, ranges)


def gene_cells(samples: list[dict[str, float]]) -> list[str]:
    errors = [scores["error"] for scores in samples]
    return [f"{error:.4f}" for error in (*errors, np.mean(errors))]


def genes(bench: Bench) -> None:
    for name in RNA_SETS:
        by_seed = {}
        ranges = {}
        for seed, bam in bench.samples(name).items():
            aligned = outcome(bam, ALIGNER, gene_scores)
            counts = {CEILING: aligned[CEILING], UNIQUE: aligned["counts"]}
            counts |= {peer: peers.counts_of(peer, bam) for peer in bench.peers_for(bam, peers.SALMON)}
            for method in PICKS:
                scores = gene_outcome(bam, method)
                counts[f"{annotated(method)}, then featureCounts"] = scores["counts"]
                counts[f"{annotated(method)}, then `quantify`"] = scores["quantified"]
            table = count_table(bam, "genes", annotation=bam.with_name("genes.gtf"))
            counts[COUNT] = table["count"]
            ranges[seed] = range_scores(aligned["truth"], table)
            by_seed[seed] = {method: count_scores(aligned["truth"], each) for method, each in counts.items()}
        print_by_seed(f"`{name}`: gene count error", by_seed, gene_cells)
        print_ranges(name, ranges)
