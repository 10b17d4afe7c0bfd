"""Accuracy and speed of the optical map aligners. Prints the tables of optical.md.

    python -m benchmarks.tools.optical methods DIR       each method at each error level, on E. coli 536 and on chrX
    python -m benchmarks.tools.optical variants DIR      structural variants, and molecules from another genome
    python -m benchmarks.tools.optical fit DIR           the false cuts of the BioNano model, estimated from alignments
    python -m benchmarks.tools.optical duplication DIR   coverage of a segmental duplication, before and after `resolve`
    python -m benchmarks.tools.optical others DIR --omtools EXAMPLE --coma DATA

DIR keeps the genomes, which come from Debian's bowtie-examples and smalt-examples. EXAMPLE is `example/` of
github.com/TF-Chan-Lab/OMTools, and DATA is `data/NA12878_BSPQI/` of github.com/mikoar/coma.
"""

import argparse
import csv
import sys
import time
from collections import defaultdict
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pysam

import mmr_dask
from benchmarks.data.datasets import load_genome, shell
from benchmarks.measuring import hardware, print_table
from mmr_dask import optical
from mmr_dask.optical.error_model.model import MODELS
from mmr_dask.optical.formats.read_maps import Table, read_maps
from mmr_dask.optical.formats.write_maps import cmap_lines
from mmr_dask.optical.maps import Map
from mmr_dask.optical.options import METHODS
from mmr_dask.optical.simulation import VARIANTS

LEVELS = ("none", "low", "medium", "high")
E_COLI = "debs/usr/share/doc/bowtie/examples/genomes/NC_008253.fna.gz"


class Place(NamedTuple):
    map: str
    start: float
    end: float
    strand: str

    def agrees_with(self, other: "Place") -> bool:
        """The same map and strand, and an overlap of at least half the shorter."""
        overlap = min(self.end, other.end) - max(self.start, other.start)
        shorter = min(self.end - self.start, other.end - other.start)
        return (self.map, self.strand) == (other.map, other.strand) and overlap >= shorter / 2


def reference(folder: Path, genome: str) -> Path:
    path = folder / f"{genome}.cmap"
    if not path.exists():
        fasta = folder / (E_COLI if genome == "ecoli" else "chrX.fa")
        if not fasta.exists() and genome == "ecoli":
            shell("mkdir -p debs; cd debs; apt-get download bowtie-examples; dpkg -x bowtie-examples*.deb .", folder)
        elif not fasta.exists():
            load_genome(folder)
        optical.digest(fasta, path, enzyme="BspQI")
    return path


def align(reference: Path, query: Path, output: Path, **options: Any) -> dict[str, int]:
    """On one thread, and without the exact step, which would make up for a method's misses."""
    return optical.align(reference, query, output, exact_step=False, threads=1, **options)


def rows_of(path: Path) -> list[dict[str, str]]:
    with open(path) as file:
        return list(csv.DictReader(file, delimiter="\t"))


def true_places(path: Path) -> dict[str, Place]:
    return {r["molecule"]: Place(r["map"], int(r["start"]), int(r["end"]), r["strand"]) for r in rows_of(path)}


def best_places(xmap: Path) -> dict[str, Place]:
    """Each molecule's most confident row; of equals, the first."""
    rows = sorted(Table(str(xmap)), key=lambda row: -float(row[8]))
    return {row[1]: Place(row[2], float(row[5]), float(row[6]), row[7]) for row in reversed(rows)}


def accuracy(xmap: Path, truth: dict[str, Place]) -> str:
    """Sensitivity and precision, in per cent."""
    placed = best_places(xmap)
    right = sum(place.agrees_with(truth[name]) for name, place in placed.items())
    return f"{100 * right / len(truth):.1f} / " + (f"{100 * right / len(placed):.1f}" if placed else "–")


def methods(folder: Path, options: argparse.Namespace) -> None:
    query = folder / "molecules.bnx"
    truth = folder / "truth.tsv"
    xmap = folder / "found.xmap"
    for genome in options.genomes:
        maps = reference(folder, genome)
        cells = defaultdict(list)
        optical.simulate(maps, query, molecules=2)
        for method in options.methods:  # loads the kernels
            align(maps, query, xmap, method=method)
        for level in options.levels:
            optical.simulate(maps, query, truth=truth, model=level, molecules=options.molecules, seed=options.seed)
            for method in options.methods:
                started = time.process_time()
                align(maps, query, xmap, method=method)
                speed = options.molecules / (time.process_time() - started)
                cells[method].append(f"{accuracy(xmap, true_places(truth))} / {speed:,.0f}")
                print(genome, level, method, cells[method][-1], file=sys.stderr)
        print_table([genome, *options.levels], [[f"`{method}`", *row] for method, row in cells.items()])


def variants(folder: Path, options: argparse.Namespace) -> None:
    query, truth, xmap, seen = (folder / name for name in ("molecules.bnx", "truth.tsv", "found.xmap", "seen.tsv"))
    maps = reference(folder, "chrX")
    drawing = {"model": "medium", "molecules": options.molecules, "seed": options.seed}
    optical.simulate(maps, query, truth=truth, variant_share=0.8, min_length=400_000, **drawing)
    align(maps, query, xmap, variants=seen)
    kinds = defaultdict(set)
    rows = []
    for row in rows_of(seen):
        kinds[row["molecule"]].add(row["kind"])
    for kind in (*VARIANTS, "."):
        found = [kinds[row["molecule"]] for row in rows_of(truth) if row["variant"] == kind]
        counts = sum(kind in each for each in found), sum(bool(each - {kind}) for each in found)
        rows.append([kind.strip(".") or "none", len(found), *counts])
    print_table(["Variant", "Molecules", "Reported as such", "Another kind reported"], rows)
    optical.simulate(reference(folder, "ecoli"), query, **drawing)
    unplaced = [align(maps, query, xmap, method=method)["unplaced"] for method in options.methods]
    print_table(["E. coli on chrX", *options.methods], [["placed", *(options.molecules - n for n in unplaced)]])


def fit(folder: Path, options: argparse.Namespace) -> None:
    query = folder / "molecules.bnx"
    xmap = folder / "found.xmap"
    true = MODELS["bionano"]
    keys = ("false_end_share", "false_end_sd", "false_mixture")

    def cells(values: dict) -> list[str]:
        return [", ".join(f"{number:.3f}" for number in np.atleast_1d(values[key])) for key in keys]

    rows = [["simulated", *cells(vars(true))]]
    for genome in options.genomes:
        maps = reference(folder, genome)
        optical.simulate(maps, query, model="bionano", molecules=options.molecules, seed=options.seed)
        align(maps, query, xmap, model="bionano")
        rows.append([genome, *cells(optical.fit(maps, query, xmap))])
    print_table(["", *(f"`{key}`" for key in keys)], rows)


def duplication(folder: Path, options: argparse.Namespace) -> None:
    """E. coli with 500 kb copied to a second place. The sample has both copies, or lacks the second."""
    source = next(read_maps(str(reference(folder, "ecoli"))))
    first = 1_000_000
    second = 3_000_000
    size = 500_000
    sites = source.positions
    copy = sites[(sites > first) & (sites <= first + size)] - first + second
    doubled = Map(
        "1", source.length + size, np.concatenate([sites[sites <= second], copy, sites[sites > second] + size])
    )
    maps = folder / "doubled.cmap"
    query = folder / "molecules.bnx"
    truth = folder / "truth.tsv"
    maps.write_text("".join(cmap_lines([doubled], 1)))

    def depths(spans: list[tuple[int, int]]) -> list[str]:
        depth = np.zeros(int(doubled.length), np.int32)
        for start, end in spans:
            depth[start:end] += 1
        copies = depth[first : first + size], depth[second : second + size]
        return [f"{each.mean():.1f} ± {each.std():.1f}" for each in (*copies, depth[2_000_000 : 2_000_000 + size])]

    def spans_in(name: str, skipped: int) -> list[tuple[int, int]]:
        with pysam.AlignmentFile(str(folder / name)) as bam:
            return [block for record in bam if not record.flag & skipped for block in record.get_blocks()]

    rows = []
    for sample, drawn_from in (("both copies", maps), ("first copy only", reference(folder, "ecoli"))):
        optical.simulate(drawn_from, query, truth=truth, model="medium", molecules=options.molecules, seed=options.seed)
        align(maps, query, folder / "all.bam")
        mmr_dask.resolve(folder / "all.bam", folder / "resolved.bam", best_only=True)
        mmr_dask.resolve(folder / "all.bam", folder / "likely.bam", best_only=True, objective="likelihood")
        spans = [(place.start, place.end) for place in true_places(truth).values()]
        if drawn_from != maps:  # to the doubled map's coordinates
            pieces = [[(a, min(b, second)), (max(a, second) + size, b + size)] for a, b in spans]
            spans = [span for both in pieces for span in both]
        rows += [
            [sample, "truth", *depths(spans)],
            ["", "before: all records", *depths(spans_in("all.bam", 0x4))],
            ["", "before: primary records", *depths(spans_in("all.bam", 0x104))],
            ["", "after `resolve -b`", *depths(spans_in("resolved.bam", 0x4))],
            ["", "with `--objective likelihood`", *depths(spans_in("likely.bam", 0x4))],
        ]
    print_table(["Sample", "Depth, mean ± SD", "First copy", "Second copy", "Unique stretch"], rows)


def pairs_of(xmap: Path) -> dict[str, set[str]]:
    """Of each molecule's first row."""
    return {row[1]: set(row[13].strip("()").split(")(")) for row in reversed(list(Table(str(xmap))))}


def others(folder: Path, options: argparse.Namespace) -> None:
    query = folder / "others.maps"
    xmap = folder / "found.xmap"
    rows = []
    for name in ("Ecoli_mid_1", "Ecoli_mid_2", "Ecoli_mid_3"):
        molecules = list(Table(str(options.omtools / f"{name}.sdata")))
        query.write_text("".join("\t".join([r[0], r[6], r[7], *r[8].split(";")]) + "\n" for r in molecules))
        truth = {r[0]: Place(r[1], float(r[3]), float(r[4]), r[2]) for r in molecules}
        align(options.omtools / "Ecoli.cmap", query, xmap)
        rows.append([f"`{name}`", len(truth), accuracy(options.omtools / f"{name}.xmap", truth), accuracy(xmap, truth)])
    print_table(["File", "Molecules", "OMBlast's XMAP", "`omblast`"], rows)
    maps, query, theirs = (options.coma / f"alignmolvref_contig24{end}" for end in ("_r.cmap", "_q.cmap", ".xmap"))
    expected = best_places(theirs)
    their_pairs = pairs_of(theirs)
    rows = []
    for method in options.methods:
        align(maps, query, xmap, method=method)
        placed = best_places(xmap)
        own_pairs = pairs_of(xmap)
        anywhere = set()
        same = [name for name, place in placed.items() if name in expected and place.agrees_with(expected[name])]
        for row in Table(str(xmap)):
            if row[1] in expected and Place(row[2], float(row[5]), float(row[6]), row[7]).agrees_with(expected[row[1]]):
                anywhere.add(row[1])
        shared = sum(len(own_pairs[name] & their_pairs[name]) for name in same)
        share = f"{shared / sum(len(own_pairs[name]) for name in same):.0%}" if same else "–"
        rows.append([f"`{method}`", len(placed), len(same), len(anywhere), share])
    print_table([f"Of {len(expected)}", "Placed", "Best place agrees", "Some place agrees", "Pairs shared"], rows)


def main() -> None:
    tables = {table.__name__: table for table in (methods, variants, fit, duplication, others)}
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("table", choices=tables)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--molecules", type=int, default=200)
    parser.add_argument("--seed", type=int, default=1)
    parser.add_argument("--genomes", nargs="+", choices=("ecoli", "chrX"), default=("ecoli", "chrX"))
    parser.add_argument("--methods", nargs="+", choices=METHODS, default=METHODS)
    parser.add_argument("--levels", nargs="+", choices=MODELS, default=LEVELS)
    parser.add_argument("--omtools", type=Path)
    parser.add_argument("--coma", type=Path)
    options = parser.parse_args()
    if options.table == "others" and not (options.omtools and options.coma):
        parser.error("others needs --omtools and --coma")
    options.folder.mkdir(parents=True, exist_ok=True)
    print(hardware())
    tables[options.table](options.folder, options)


if __name__ == "__main__":
    main()
