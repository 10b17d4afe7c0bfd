"""The figures of `evaluate` in evaluation.md, and the README's picture.

    python -m benchmarks.tools.evaluation DATA speed       `evaluate` beside `samtools stats`: time, memory and counts
    python -m benchmarks.tools.evaluation DATA aligners    STAR, HISAT2 and resolved STAR on the same reads
    python -m benchmarks.tools.evaluation DATA picture     docs/coverage.svg

Needs: apt-get install samtools rna-star hisat2
"""

import argparse
import json
import subprocess
import tempfile
from pathlib import Path

import numpy as np

import mmr_dask
from benchmarks.data import datasets
from benchmarks.measuring import MMR_DASK, hardware, measure, median_cost, print_table
from mmr_dask.reporting.charts import COLOURS, GREY, HEIGHT, WIDTH
from mmr_dask.reporting.page import count, draw, percent
from mmr_dask.reporting.resolving_page import coverage_chart

READS = 300_000
READ_LENGTH = 76
RUNS = 3
# On the 5 Mb region, which keeps the name chrX.
STAR = datasets.STAR.replace("--genomeSAindexNbases 12", "--genomeSAindexNbases 10")
HISAT2 = "hisat2-build -q chrX.fa index >/dev/null 2>&1 && hisat2 -p 2 --reorder -k 100 -x index -U {reads} 2>/dev/null"


def speed(data: Path, work: Path) -> None:
    bam = datasets.dataset(data, "rna_se51")
    commands = {
        "mmr-dask evaluate -a": [MMR_DASK, "evaluate", bam, "-a", data / "genes.gtf", "-o", work],
        "samtools stats": ["samtools", "stats", bam],
    }
    rounds = [[measure(command) for command in commands.values()] for _ in range(RUNS)]
    costs = zip(commands, map(median_cost, zip(*rounds)))
    rows = [(f"`{name}`", f"{c.wall:.1f} s", f"{c.cpu:.1f} s", f"{c.memory / 1e6:,.0f} MB") for name, c in costs]
    print(hardware())
    print_table(("Command", "Wall", "CPU", "Memory"), rows)
    check_counts(bam, json.loads((work / "evaluation.json").read_text())["inputs"][0])


def check_counts(bam: Path, entry: dict) -> None:
    def statistics(*options: str) -> list[list[str]]:
        text = subprocess.run(["samtools", "stats", *options, bam], check=True, capture_output=True, text=True).stdout
        return [line.split("\t") for line in text.splitlines()]

    lines = statistics()
    ours = entry["counts"]
    summary = {line[1].rstrip(":"): int(float(line[2])) for line in lines if line[0] == "SN"}
    lengths, insertions, deletions = np.array([line[1:] for line in lines if line[0] == "ID"], int).T
    pairs = {
        "reads mapped": ours["primary"],
        "reads unmapped": ours["unmapped"],
        "non-primary alignments": ours["secondary"],
        "bases mapped (cigar)": ours["aligned_bases"] + ours["inserted_bases"],
        "mismatches": ours["mismatches"] + ours["inserted_bases"] + ours["deleted_bases"],
    }
    rows = [(name, summary[name], value) for name, value in pairs.items()]
    rows += [("insertions", insertions.sum(), ours["insertions"]), ("deletions", deletions.sum(), ours["deletions"])]
    rows += [("inserted bases", lengths @ insertions, ours["inserted_bases"])]
    rows += [("deleted bases", lengths @ deletions, ours["deleted_bases"])]
    print_table(("Count", "samtools", "evaluate"), [(name, f"{a:,}", f"{b:,}") for name, a, b in rows])
    qualities = np.array([line[2:] for line in statistics("-F", "4") if line[0] == "FFQ"], int)
    means = qualities @ np.arange(qualities.shape[1]) / qualities.sum(axis=1)
    gap = np.abs(means - entry["by_position"]["mean_quality"]).max()
    print(f"\nMean quality by position differs by at most {gap:.1g}")
    if gap > 1e-4 or any(theirs != own for _, theirs, own in rows):
        raise SystemExit("the counts differ")


def aligners(data: Path, work: Path) -> None:
    low = datasets.DUPLICATED_REGION.start
    high = datasets.DUPLICATED_REGION.stop
    genome = datasets.load_genome(data)[low:high]
    genes = {
        name: [(start - low, end - low) for start, end in exons]
        for name, exons in datasets.load_genes(data).items()
        if low <= exons[0][0] and exons[-1][1] <= high
    }
    (work / "chrX.fa").write_bytes(b">chrX\n" + genome.tobytes() + b"\n")
    (work / "genes.gtf").write_text("".join(datasets.gtf_lines(name, f"{name}.1", genes[name]) for name in genes))
    for stem, command in (("STAR", STAR), ("HISAT2", HISAT2)):
        if (work / f"{stem}.bam").exists():
            continue
        random = np.random.default_rng(1)  # so both get the same reads
        sequencer = datasets.Sequencer(work, stem, random, READ_LENGTH, 0.012, False)
        sources = {name: datasets.positions_of(exons) for name, exons in genes.items()}
        weights = random.lognormal(0, 1.8, len(sources)) * [len(positions) for positions in sources.values()]
        for (name, positions), reads in zip(sources.items(), random.multinomial(READS, weights / weights.sum())):
            starts = random.integers(0, len(positions) - READ_LENGTH + 1, reads)
            sequencer.sequence(genome, name, positions, starts, np.full(reads, READ_LENGTH))
        sequencer.align(command)
    inputs = [work / "STAR.bam", work / "HISAT2.bam"]
    for objective in ("variance", "likelihood"):
        inputs.append(work / f"STAR, {objective}.bam")
        mmr_dask.resolve(inputs[0], inputs[-1], best_only=True, objective=objective)
    results = mmr_dask.evaluate(inputs, work / "evaluation", annotation=work / "genes.gtf", assemble=True)
    print(f"{len(genes)} genes, {results['annotated_introns']:,} introns, reads: {results['reads']}")
    columns = [_column(entry, jaccard[0]) for entry, jaccard in zip(results["inputs"], results["agreement"]["jaccard"])]
    print_table(("", *(path.stem for path in inputs)), [(name, *(c[name] for c in columns)) for name in columns[0]])


def _column(entry: dict, jaccard: float) -> dict[str, str]:
    plain = entry["introns"]["unfiltered"]
    best = entry["introns"]["best_filter"]
    return {
        "Reads aligned": count(entry["aligned_reads"]),
        "Secondary alignments": count(entry["counts"]["secondary"]),
        "Error rate": percent(entry["error_rate"], digits=3),
        "Introns": count(plain["predicted"]),
        "Intron precision, recall": f"{percent(plain['precision'])}, {percent(plain['recall'])}",
        "Intron F-score": percent(plain["f_score"]),
        "With the best filter": percent(best["f_score"]),
        "Its segment, edits, support": "{min_segment}, {max_edits}, {min_support}".format(**best),
        "Jaccard index with STAR": percent(jaccard),
        **{f"Multimappers, `{name}`": percent(own["score"]) for name, own in entry["multimappers"].items()},
        **{
            f"Assembled {level}, F-score": percent(entry["assembly"][level]["f_score"])
            for level in ("exons", "introns", "transcripts")
        },
    }


def picture(data: Path, work: Path) -> None:
    regions = mmr_dask.resolve(datasets.dataset(data, "rna_se51"), report=work / "report.html")["regions"]
    parts = [f'<rect width="{2 * WIDTH}" height="{HEIGHT + 56}" fill="#fff"/>']
    for x, direction in ((0, "lost"), (WIDTH, "gained")):
        title = f"The region that {direction} most ({regions[direction][0]['rname']})"
        chart = draw(coverage_chart(title, regions[direction][0]))
        parts.append(f'<text x="{x + 76}" y="20" font-weight="600">{title}</text>')
        parts.append(f'<svg x="{x}" y="26" width="{WIDTH}" height="{HEIGHT}">{chart}</svg>')
    for x, name, colour, width in ((-130, "aligner's primaries", GREY, 10), (50, "resolved", COLOURS[0], 2)):
        parts.append(f'<path d="M{WIDTH + x},{HEIGHT + 42}h24" stroke="{colour}" stroke-width="{width}"/>')
        parts.append(f'<text x="{WIDTH + x + 30}" y="{HEIGHT + 47}">{name}</text>')
    frame = f'viewBox="0 0 {2 * WIDTH} {HEIGHT + 56}" font-family="system-ui, sans-serif" font-size="14"'
    text = "\n".join([f'<svg xmlns="http://www.w3.org/2000/svg" {frame}>', *parts, "</svg>\n"])
    (Path(__file__).parents[2] / "docs/coverage.svg").write_text(text)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("data", type=Path, help="folder of the data sets, which are made if missing")
    parser.add_argument("part", choices=("speed", "aligners", "picture"))
    parser.add_argument("--keep", type=Path, help="an existing folder to work in, which keeps alignments and reports")
    arguments = parser.parse_args()
    with tempfile.TemporaryDirectory() as temporary:
        globals()[arguments.part](arguments.data.resolve(), (arguments.keep or Path(temporary)).resolve())
