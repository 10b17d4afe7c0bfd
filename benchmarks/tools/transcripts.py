"""Assembly and abundances beside StringTie, and what resolving first does for them.

    python -m benchmarks.tools.transcripts DATA_DIR [--only speed peers resolving] [--sets NAME ...] [--repeats 3]

Makes the data if it is missing, and prints Markdown tables. Both programs get the same sorted BAM and two threads.

Needs: apt-get install stringtie gffread, and what datasets.py needs
"""

import argparse
import functools
import subprocess
import tempfile
from collections.abc import Iterator
from pathlib import Path

import mmr_dask
from benchmarks.data.datasets import dataset, shell
from benchmarks.data.transcript_truth import abundance_scores, chain_scores, isoform_set, nascent_set, true_levels
from benchmarks.measuring import MMR_DASK, hardware, measure, median_cost, print_table

READ_LENGTHS = {"rna_se51": 51, "rna_pe76": 76, "isoforms_pe76": 76, "nascent_pe76": 76}
NASCENT_SEED = 22  # seed 21 was used for tuning
PROGRAMS = ("mmr-dask", "StringTie")
POLICIES = ("primary", "drop", "uniform")
RESOLVERS = {
    "variance": "`resolve`",
    "likelihood": "`resolve --objective likelihood`",
    "mitie": "`resolve`, `assemble`, `resolve -m -z`",
}
SCORES = ["recall", "precision", "F", "Spearman", "twofold off"]


class Experiment:
    def __init__(self, data: Path, name: str, scratch: Path) -> None:
        self.name = name
        self.scratch = scratch
        if name == "isoforms_pe76":
            bam, self.genes = isoform_set(data)
        elif name == "nascent_pe76":
            bam, self.genes = nascent_set(data, NASCENT_SEED)
        else:
            bam = dataset(data, name)
            self.genes = data / "genes.gtf"
        self.bam = bam.with_suffix(".sorted.bam")
        if not self.bam.exists():
            shell(f"samtools sort -@2 -O bam -o {bam.stem}.tmp {bam.name} && mv {bam.stem}.tmp {self.bam.name}", data)

    @functools.cached_property
    def levels(self):
        return true_levels(self.bam, self.genes)

    def commands(self, program: str, bam: Path, *flags: str) -> tuple[list, list]:
        """To assemble, and to quantify. Each ends with its output."""
        if program == "StringTie":
            start = ["stringtie", bam, "-p", "2"]
            abundances = [*start, "-e", "-G", self.genes, "-o", self.scratch / "known.gtf"]
            return [*start, "-o", self.scratch / "new.gtf"], abundances
        rest = [bam, "-q", "-t", "2", *flags, "-o"]
        abundances = [MMR_DASK, "quantify", "-a", self.genes, *rest, self.scratch / "known.tsv"]
        return [MMR_DASK, "assemble", *rest, self.scratch / "new.gtf"], abundances

    def scores(self, program: str, bam: Path, *flags: str) -> list[str]:
        assemble, quantify = self.commands(program, bam, *flags)
        for command in (assemble, quantify, ["gffread", "-E", assemble[-1], "-o", self.scratch / "checked.gff"]):
            subprocess.run(command, check=True, capture_output=True)
        spearman, off = abundance_scores(quantify[-1], self.levels)
        return [*self.chains(assemble[-1]), f"{spearman:.4f}", f"{off:.1%}"]

    def chains(self, gtf: Path) -> list[str]:
        return [f"{share:.1%}" for share in chain_scores(gtf, self.genes)]

    def speed(self, repeats: int) -> Iterator[list]:
        ours, theirs = (self.commands(program, self.bam) for program in PROGRAMS)
        for job, pair in zip(("assemble", "quantify"), zip(ours, theirs)):
            turns = [[measure(command) for command in pair] for _ in range(repeats)]
            own, other = map(median_cost, zip(*turns))
            costs = (f"{cost.wall:.1f} s, {cost.cpu:.1f} s, {cost.memory / 1e6:.0f} MB" for cost in (own, other))
            yield [self.name, job, *costs, f"{own.wall / other.wall:.2f}"]

    def peers(self) -> Iterator[list]:
        for program in PROGRAMS:
            yield [self.name, program, *self.scores(program, self.bam)]
        # Precision rises with the least coverage that is reported, and StringTie's default is lower than ours.
        assemble, _ = self.commands("StringTie", self.bam)
        subprocess.run([*assemble, "-c", "3"], check=True)
        yield [self.name, "StringTie `-c 3`", *self.chains(assemble[-1]), "", ""]

    def resolving(self, way: str) -> Iterator[list]:
        if way in POLICIES:
            yield [self.name, f"`--multimappers {way}`", *self.scores("mmr-dask", self.bam, "--multimappers", way)]
            return
        resolved = self.scratch / "resolved.bam"
        segments = self.scratch / "segments.tsv"
        resolve = functools.partial(mmr_dask.resolve, self.bam, resolved, best_only=True, compression_level=1)
        resolve(objective="likelihood" if way == "likelihood" else "variance")
        if way == "mitie":
            mmr_dask.assemble(resolved, self.scratch / "new.gtf", segments=segments)
            length = READ_LENGTHS[self.name]
            resolve(mitie_objective=True, segment_file=segments, zero_expect_unpred=True, read_len=length)
        yield [self.name, RESOLVERS[way], *self.scores("mmr-dask", resolved)]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    sections = ["speed", "peers", "resolving"]
    parser.add_argument("data", type=Path)
    parser.add_argument("--only", nargs="+", choices=sections, default=sections)
    parser.add_argument("--sets", nargs="+", choices=READ_LENGTHS, default=list(READ_LENGTHS))
    parser.add_argument("--repeats", type=int, default=3)
    arguments = parser.parse_args()
    print(hardware())
    with tempfile.TemporaryDirectory() as scratch:
        sets = [Experiment(arguments.data.resolve(), name, Path(scratch)) for name in arguments.sets]
        if "speed" in arguments.only:
            rows = [row for each in sets for row in each.speed(arguments.repeats)]
            print_table(["Data", "Job", "mmr-dask: wall, CPU, memory", "StringTie", "Ratio of times"], rows)
        if "peers" in arguments.only:
            print_table(["Data", "Program", *SCORES], (row for each in sets for row in each.peers()))
        if "resolving" in arguments.only:
            rows = (row for each in sets for way in (*POLICIES, *RESOLVERS) for row in each.resolving(way))
            print_table(["Data", "Multimappers", *SCORES], rows)


if __name__ == "__main__":
    main()
