"""Every table and plot of the accuracy benchmark. The tables go to the standard output, as Markdown.

Makes the data if it is missing. Each peer runs once on each input, and its output stays beside that input. Scores are
kept in DATA_DIR/accuracy, with a folder for each version of the product's code. Delete DATA_DIR/accuracy to score
everything again.

Needs: apt-get install samtools rna-star bowtie subread time; and for their rows, salmon, and macs3 from PyPI
"""

import argparse
import functools
import itertools
import sys
from pathlib import Path

import numpy as np

from benchmarks import peers
from benchmarks.accuracy import calibration as accuracy_calibration
from benchmarks.accuracy import chip, peak_calls, scoring
from benchmarks.accuracy import counts as accuracy_counts
from benchmarks.accuracy import real as accuracy_real
from benchmarks.accuracy.calibration import placement_scores
from benchmarks.accuracy.plots import COLOURS, panels, save
from benchmarks.accuracy.runs import (
    ALIGNER,
    BEST,
    DRAW,
    HELD_OUT_SEEDS,
    PICKS,
    REPEAT_SETS,
    RNA_SETS,
    UNIFORM,
    VARIANCE,
    Bench,
    annotated,
    both_picks,
    outcome,
    product_digest,
    scale_of,
)
from benchmarks.data import cut_reads
from benchmarks.data.datasets import load_genes
from benchmarks.measuring import print_table

PEERS = (peers.MMR, peers.ALLO)
METHODS = (ALIGNER, *PEERS, VARIANCE, DRAW, BEST, UNIFORM)
SHOWN = (
    ("rna_se51", "misplaced"),
    ("rna_pe76", "misplaced"),
    ("dna_se50", "misplaced"),
    ("rna_se51", "placed"),
    ("rna_pe76", "placed"),
    ("tile50", "at_50"),
)


@functools.cache
def outcomes(bench: Bench, name: str) -> dict[int, dict[str, dict]]:
    """By seed and method. The peers are slow here, so they run on one sample."""
    ours = (VARIANCE, DRAW, BEST) if name in RNA_SETS else (VARIANCE, UNIFORM)
    judge = scoring.with_coverage if name == "tile50" else placement_scores
    seeds = tuple(bench.given_seeds or (1, *HELD_OUT_SEEDS))
    if name == "tile50":
        seeds = (1,) if 1 in seeds else ()
    found = {}
    for seed, bam in bench.samples(name, seeds).items():
        others = bench.peers_for(bam, *PEERS) if (name, seed) == ("rna_se51", 1) else []
        found[seed] = {method: outcome(bam, method, judge) for method in (ALIGNER, *others, *ours)}
    return found


def held_out_means(found: dict[int, dict[str, dict]], measure: str) -> list[str]:
    """A cell for each of METHODS."""
    samples = [methods for seed, methods in found.items() if seed != 1]
    return [
        f"{np.mean([methods[method][measure] for methods in samples]):.3f}" if samples and method in samples[0] else ""
        for method in METHODS
    ]


def placement(bench: Bench) -> None:
    figure, every = panels(3, 2, height=5)
    rows = []
    for axes, (name, measure) in zip(every, SHOWN):
        found = outcomes(bench, name)
        for column, (seed, methods) in enumerate(found.items()):
            scores = {method: methods[method][measure] for method in METHODS if method in methods}
            cells = [f"{scores[method]:.3f}" if method in scores else "" for method in METHODS]
            rows.append([f"`{name}`, {measure}" if column == 0 else "", seed, *cells])
            for offset, (method, score) in enumerate(scores.items()):
                middle = column + (offset - (len(scores) - 1) / 2) / 7
                axes.bar(middle, score, 1 / 7, color=COLOURS[method], label=method)
        if any(means := held_out_means(found, measure)):
            rows.append(["", "mean without seed 1", *means])
        axes.set(title=f"{name}, {measure}", xlim=(-0.6, len(found) - 0.4))
        axes.set_xticks(range(len(found)), [f"seed {seed}" for seed in found])
    save(figure, bench.images, "placement")
    print_table(["data, measure", "seed", *METHODS], rows)
    rows = [
        [name, seed, scale_of(name, seed), f"{found[ALIGNER]['multimappers']:,}", f"{found[ALIGNER]['reachable']:.3f}"]
        for name in (*RNA_SETS, "dna_se50")
        for seed, found in outcomes(bench, name).items()
    ]
    print_table(["data", "seed", "scale", "multimappers", "reachable"], rows)
    if dna := outcomes(bench, "dna_se50"):
        rows = [[seed, *(f"{scores['placed']:.3f}" for scores in methods.values())] for seed, methods in dna.items()]
        print_table(["dna_se50, placed", "aligner", VARIANCE, UNIFORM], rows)


def most_genes(data: Path) -> Path:
    """An annotation that lacks every fifth gene."""
    path = data / "most_genes.gtf"
    if not path.exists():
        load_genes(data)
        lines = (data / "genes.gtf").read_text().splitlines(keepends=True)
        genes = [list(exons) for _, exons in itertools.groupby(lines, lambda line: line.split("\t")[8])]
        path.write_text("".join("".join(exons) for number, exons in enumerate(genes) if number % 5))
    return path


def annotation(bench: Bench) -> None:
    """With no annotation, with a fifth of the genes missing, and with all the genes that the reads came from."""
    rows = []
    for name in RNA_SETS:
        for method in PICKS:
            for seed, bam in bench.samples(name).items():
                found = (
                    outcome(bam, method, placement_scores),
                    outcome(bam, method, placement_scores, most_genes(bench.data)),
                    accuracy_counts.gene_outcome(bam, method),
                )
                cells = [f"{scores[measure]:.3f}" for measure in ("placed", "misplaced") for scores in found]
                rows.append([f"`{name}`", PICKS[method], seed, *cells])
    columns = [
        f"{measure}: {genes}" for measure in ("placed", "misplaced") for genes in ("none", "a fifth missing", "all")
    ]
    print_table(["data", "pick", "seed", *columns], rows)


def tiling(bench: Bench) -> None:
    found = outcomes(bench, "tile50").get(1)
    if not found:
        return
    rows = []
    figure, every = panels(len(found), height=2.6, sharex=True, sharey=True)
    for axes, (method, scores) in zip(every, found.items()):
        shares = np.array(scores["depths"]) / sum(scores["depths"])
        axes.bar(range(len(shares)), scores["depths"], 1, color=COLOURS[method], log=True)
        axes.set(title=method, xlabel="coverage", xlim=(0, 100))
        rows.append(
            [method, *(f"{part.sum():.4f}" for part in (shares[50:51], shares[48:53], shares[:40], shares[61:]))]
        )
    every[0].set(ylabel="positions")
    save(figure, bench.images, "tiling")
    print_table(["tile50", "at 50", "48 to 52", "under 40", "over 60"], rows)


def convergence(bench: Bench) -> None:
    objectives = {"variance": VARIANCE, "likelihood": DRAW, "uniform": UNIFORM}
    colours = dict(zip((*RNA_SETS, "tile50", "dna_se50"), ("#0072B2", "#56B4E9", "#009E73", "#E69F00")))
    figure, every = panels(len(objectives), sharey=True)
    for axes, (objective, method) in zip(every, objectives.items()):
        for name, colour in colours.items():
            for methods in outcomes(bench, name).values():
                if method in methods:
                    above_last = np.array(methods[method]["objectives"]) - methods[method]["objectives"][-1]
                    left = above_last / np.abs(above_last).max()
                    axes.plot(left, marker="o", markersize=3, linewidth=1, color=colour, label=name)
        axes.set(title=objective, xlabel="iteration")
        axes.xaxis.get_major_locator().set_params(integer=True)
    every[0].set(ylabel="objective less its last value, scaled")
    save(figure, bench.images, "iterations")


def rna_outcomes(bam: Path) -> dict[str, dict]:
    with_genes = {annotated(method): accuracy_counts.gene_outcome(bam, method) for method in PICKS}
    return both_picks(bam, placement_scores) | with_genes


def calibration(bench: Bench) -> None:
    """The seeds of a set are pooled."""
    found = {name: [rna_outcomes(bam) for bam in bench.samples(name).values()] for name in RNA_SETS}
    found["chip50"] = [both_picks(bam, chip.peak_scores) for bam in bench.samples("chip50").values()]
    for name in REPEAT_SETS:
        found[name] = [accuracy_counts.repeat_outcomes(bam) for bam in bench.samples(name).values()]
    for name in cut_reads.CUT_SETS:
        found[name] = [accuracy_real.our_outcomes(bench, name)]
    samples = {
        name: {method: [sample[method] for sample in each] for method in each[0]}
        for name, each in found.items()
        if any(each)
    }
    if samples:
        accuracy_calibration.report(samples, bench.images)


SECTIONS = {
    "real": accuracy_real.report,
    "repeats": accuracy_counts.repeats,
    "genes": accuracy_counts.genes,
    "placement": placement,
    "annotation": annotation,
    "tiling": tiling,
    "chip": chip.report,
    "peaks": peak_calls.report,
    "calibration": calibration,
    "convergence": convergence,
}


def absolute(path: str) -> Path:
    return Path(path).resolve()


def parse_arguments() -> argparse.Namespace:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("data", type=absolute, metavar="DATA_DIR")
    parser.add_argument("--only", nargs="+", choices=SECTIONS, default=list(SECTIONS), help="the sections to print")
    parser.add_argument(
        "--seeds", nargs="+", type=int, help="the default is 2 3 4, and also 1 for placement and tiling"
    )
    parser.add_argument("--no-new-data", action="store_true", help="leave out the sets that DATA_DIR lacks")
    parser.add_argument("--images", type=Path, default=Path(__file__).parents[2] / "docs" / "images")
    parser.add_argument("--product", type=absolute, help="another checkout, to measure in place of this one")
    parser.add_argument("--fly-chip", type=absolute, help="a folder with genome.fa and *.fastq.gz")
    parser.add_argument("--arabidopsis", type=absolute, help="a folder with genome.fa, genes.gtf and *_1.fastq.gz")
    parser.add_argument("--repeats", type=absolute, help="a BED file of L1 and SVA copies on GRCh37's chrX")
    peers.add_arguments(parser)
    parser.add_argument("--csem", type=Path, help="CSEM's run-csem")
    parser.add_argument("--telescope", type=Path, help="Telescope's program")
    arguments = parser.parse_args()
    if arguments.product and not (arguments.product / "mmr_dask").is_dir():
        parser.error(f"{arguments.product} is not a checkout of mmr-dask")
    return arguments


def main() -> None:
    arguments = parse_arguments()
    if arguments.product:
        sys.path[:0] = [str(arguments.product), str(arguments.product / "conversion")]
    bench = Bench(
        data=arguments.data,
        images=arguments.images,
        given_seeds=arguments.seeds,
        makes_data=not arguments.no_new_data,
        repeats=arguments.repeats,
        real_folders={"fly22": arguments.fly_chip, "arabidopsis16": arguments.arabidopsis},
        programs=peers.programs(arguments),
    )
    print(f"# Accuracy of the code with digest {product_digest()}")
    for name in arguments.only:
        print(f"\n## {name.capitalize()}")
        SECTIONS[name](bench)


if __name__ == "__main__":
    main()
