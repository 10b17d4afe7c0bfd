"""Speed and memory, side by side with samtools and, when given their paths, the original MMR and Allo.

    python -m benchmarks.speed.small_genome DATA_DIR [--only SECTION ...] [--repeats 3] [--mmr PATH] [--allo PATH]

Makes the data if it is missing. Prints Markdown tables of medians, and keeps them in DATA_DIR/speed.json. Commands
that are compared take turns, so that a change in the machine's load falls on all of them.
"""

import argparse
import json
import os
import shutil
import statistics
import subprocess
import tempfile
from collections.abc import Sequence
from pathlib import Path

from benchmarks import peers
from benchmarks.data import stress_sets
from benchmarks.data.datasets import dataset
from benchmarks.measuring import MMR_DASK, Cost, hardware, measure, median_cost, print_table
from mmr_conversion.bam.writer import DEFAULT_LEVEL, SORTED_LEVEL

SETS = ("rna_se51", "rna_se51.sorted", "rna_pe76", "rna_pe76.sorted", "dna_se50", "tile50")


class Bench:
    def __init__(self, arguments: argparse.Namespace, scratch: Path) -> None:
        self.arguments = arguments
        self.data = arguments.data
        self.scratch = scratch
        self.out = scratch / "out.bam"
        self.table = scratch / "table"
        self.stats = scratch / "stats.json"
        self.record = self.data / "speed.json"
        self.results = json.loads(self.record.read_text()) if self.record.exists() else {}

    def resolve(self, bam: Path, *flags: object) -> list[object]:
        return [MMR_DASK, "resolve", bam, "-b", "-o", self.out, "--stats", self.stats, *flags]

    def copy(self, bam: Path, level: int | None = None) -> list[object]:
        flags = ["-b"] if level is None else ["--output-fmt", f"bam,level={level}"]
        return ["samtools", "view", "-@2", *flags, "-o", self.out, bam]

    def compare(self, commands: dict[str, Sequence[object]], repeats: int | None = None) -> list[dict]:
        """For each command: its median cost, and for ours the stages and the sizes of input and outputs."""
        costs, stages, sizes = ({name: [] for name in commands} for _ in range(3))
        for _ in range(repeats or self.arguments.repeats):
            for name, command in commands.items():
                shutil.rmtree(self.scratch)
                self.scratch.mkdir()
                costs[name].append(measure(command))
                stats = json.loads(self.stats.read_text()) if self.stats.exists() else {}
                stages[name].append(stats.get("seconds", {}))
                sizes[name] = {
                    "records": stats.get("counts", {}).get("records"),
                    "output": self.out.stat().st_size if self.out.exists() else 0,
                    "table": sum(file.stat().st_size for file in self.table.rglob("*.parquet")),
                }
        for name in commands:
            medians = {stage: statistics.median(run[stage] for run in stages[name]) for stage in stages[name][0]}
            self.results[name] = median_cost(costs[name])._asdict() | sizes[name] | {"stages": medians}
        self.record.write_text(json.dumps(self.results, indent=1))
        return [self.results[name] for name in commands]

    def size_ratio(self, latest: dict) -> float:
        """The size of the latest output over that of the same records as samtools compresses them."""
        subprocess.run(["samtools", "view", "-@2", "-b", "-o", self.scratch / "again.bam", self.out], check=True)
        return latest["output"] / (self.scratch / "again.bam").stat().st_size

    def main_sets(self) -> dict[str, Path]:
        sets = {}
        for name in self.arguments.sets:
            base, _, order = name.partition(".")
            sets[name] = stress_sets.by_coordinate(self.data, base) if order else dataset(self.data, name)
        return sets

    def rna_sets(self) -> dict[str, Path]:
        return {name: dataset(self.data, name) for name in ("rna_se51", "rna_pe76") if name in self.arguments.sets}


COST = ("wall s", "CPU s", "peak MB")


def cost_cells(result: dict) -> list[str]:
    return [f"{result['wall']:.1f}", f"{result['cpu']:.1f}", f"{result['memory'] / 1e6:.0f}"]


def print_stages(results: dict[str, dict]) -> None:
    names = list(dict.fromkeys(stage for result in results.values() for stage in result["stages"]))
    rows = [
        [
            label,
            f"{result['wall'] - sum(result['stages'].values()):.2f}",
            *(f"{result['stages'].get(name, 0):.2f}" for name in names),
        ]
        for label, result in results.items()
    ]
    print_table(["seconds", "start and exit", *names], rows)


def against_copying(bench: Bench) -> None:
    rows = []
    table_rows = []
    stages = {}
    for name, bam in bench.main_sets().items():
        commands = {
            "samtools": bench.copy(bam),
            "samtools at our level": bench.copy(bam, SORTED_LEVEL if name.endswith("sorted") else DEFAULT_LEVEL),
            "--table": bench.resolve(bam, "--table", bench.table),
            "-b": bench.resolve(bam),
        }
        copy, alike, table, ours = bench.compare({f"{name} {label}": command for label, command in commands.items()})
        size = bench.size_ratio(ours)
        ratio, table_ratio = (f"{result['wall'] / copy['wall']:.2f}" for result in (ours, table))
        rows.append(
            [name, f"{ours['records'] / 1e6:.1f}", f"{copy['wall']:.1f}", *cost_cells(ours), ratio, f"{size:.3f}"]
        )
        rows[-1].append(f"{ours['wall'] / alike['wall']:.2f}")
        table_rows.append([name, *cost_cells(table), table_ratio, f"{table['table'] / bam.stat().st_size:.2f}"])
        stages[name] = ours
    print_table(
        ["-b", "M records", "samtools s", *COST, "time / samtools", "size / samtools", "time / samtools at our level"],
        rows,
    )
    print_table(["-b --table", *COST, "time / samtools", "table / input"], table_rows)
    print_stages(stages)


def whole_step(bench: Bench) -> None:
    """Resolving, sorting, indexing, counting and drawing, against sorting and indexing alone."""
    rows = []
    stages = {}
    further = ("-a", bench.data / "genes.gtf", "--counts", bench.scratch / "counts")
    further += ("--coverage", bench.scratch / "coverage.bw")
    for name, bam in bench.rna_sets().items():
        commands = {
            f"{name} samtools sort": ["samtools", "sort", "-@2", "--write-index", "-o", bench.out, bam],
            f"{name} --sort": bench.resolve(bam, "--preset", "rna", "--sort"),
            f"{name} whole step": bench.resolve(bam, "--preset", "rna", "--sort", *further),
        }
        samtools, only_sorted, ours = bench.compare(commands)
        ratios = (ours["wall"] / samtools["wall"], only_sorted["wall"] / samtools["wall"], bench.size_ratio(ours))
        rows.append([name, f"{samtools['wall']:.1f}", *cost_cells(ours), *(f"{ratio:.2f}" for ratio in ratios)])
        stages[name] = ours
    ratio_names = ("time / samtools", "without -a, counts and track", "size / samtools")
    print_table(["whole step", "samtools sort s", *COST, *ratio_names], rows)
    print_stages(stages)


def resolving_again(bench: Bench) -> None:
    """A table that was resolved with the likelihood is resolved in place, with another seed."""
    rows = []
    stages = {}
    for name, bam in bench.rna_sets().items():
        with tempfile.TemporaryDirectory(dir=bench.data) as folder:
            table = Path(folder) / "table"
            measure([MMR_DASK, "resolve", bam, "--table", table, "--preset", "rna"])
            before = set(table.rglob("part-*.parquet")) | set(table.rglob("attached-*.parquet"))
            again = [MMR_DASK, "resolve", table, "--preset", "rna", "--seed", 1, "--stats", bench.stats]
            copy, ours = bench.compare({f"{name} samtools": bench.copy(bam), f"{name} again": again})
            sizes = {file: file.stat().st_size for file in table.rglob("*.parquet")}
        written = sum(size for file, size in sizes.items() if file not in before) / sum(sizes.values())
        rows.append([name, f"{copy['wall']:.1f}", *cost_cells(ours), f"{ours['wall'] / copy['wall']:.2f}"])
        rows[-1].append(f"{written:.0%}")
        stages[name] = ours
    print_table(["resolving a table again", "samtools s", *COST, "time / samtools", "bytes written"], rows)
    print_stages(stages)


def sam_input(bench: Bench) -> None:
    """Both programs read the same SAM text from a pipe."""
    rows = []
    for name, bam in bench.rna_sets().items():
        with tempfile.NamedTemporaryFile(dir=bench.data, suffix=".sam") as sam:
            subprocess.run(["samtools", "view", "-@2", "-h", "-o", sam.name, bam], check=True)
            piped = ["sh", "-c", 'cat "$0" | "$@"', sam.name]
            commands = {"samtools": bench.copy(Path("-")), "-b": bench.resolve(Path("-"))}
            copy, ours = bench.compare({f"{name} SAM {label}": [*piped, *each] for label, each in commands.items()})
        rows.append([name, f"{copy['wall']:.1f}", *cost_cells(ours), f"{ours['wall'] / copy['wall']:.2f}"])
    print_table(["-b from SAM", "samtools s", *COST, "time / samtools"], rows)


def repeat_rich(bench: Bench) -> None:
    """Needs the repeat sets of seed 2, which benchmarks.accuracy.report makes."""
    bam = bench.data / "te_se50.seed2.bam"
    commands = {f"te_se50 -t {count}": bench.resolve(bam, "--objective", "likelihood", "-t", count) for count in (1, 2)}
    copy, one, two = bench.compare({"te_se50 samtools": bench.copy(bam)} | commands)
    cells = (copy["wall"], one["wall"], two["wall"], one["wall"] / two["wall"], two["wall"] / copy["wall"])
    heading = ["likelihood", "samtools s", "1 thread, s", "2 threads, s", "speed-up", "time / samtools"]
    print_table(heading, [["te_se50", *(f"{cell:.2f}" for cell in cells)]])
    print_stages({"1 thread": one, "2 threads": two})
    if bench.arguments.telescope:
        bam = bench.data / "te_pe76.seed2.bam"
        copies = bench.data / "repeats.gtf"
        commands = {
            "te_pe76 Telescope": [bench.arguments.telescope, "assign", "--outdir", bench.scratch, bam, copies],
            "te_pe76 count": [MMR_DASK, "count", bam, "--repeats", copies, "-o", bench.scratch / "counts"],
        }
        rows = [[name, *cost_cells(result)] for name, result in zip(commands, bench.compare(commands, repeats=1))]
        print_table(["counting repeat copies", *COST], rows)


def scaling(bench: Bench) -> None:
    rows = []
    tiny = stress_sets.few_records(bench.data)
    for flag in ("--threads", "--workers"):
        inputs = {"rna_se51": dataset(bench.data, "rna_se51"), "start-up": tiny}
        commands = {
            f"{n} {flag} {count}": bench.resolve(bam, flag, count) for n, bam in inputs.items() for count in (1, 2)
        }
        one, two, start_one, start_two = (result["wall"] for result in bench.compare(commands))
        cells = (one, two, one / two, start_one, start_two, (one - start_one) / (two - start_two))
        rows.append([flag, *(f"{cell:.2f}" for cell in cells)])
    print_table(["rna_se51", "1: s", "2: s", "speed-up", "start-up of 1", "start-up of 2", "speed-up without"], rows)


def objectives(bench: Bench) -> None:
    suited = {"rna_se51": "likelihood", "rna_pe76": "likelihood", "dna_se50": "uniform", "tile50": "uniform"}
    rows = []
    for name, objective in (*suited.items(), ("dna_se50", "likelihood")):
        if name not in bench.arguments.sets:
            continue
        bam = dataset(bench.data, name)
        default, other = bench.compare(
            {f"{name} {o}": bench.resolve(bam, "--objective", o) for o in ("variance", objective)}
        )
        rows.append(
            [name, objective, f"{default['wall']:.1f}", *cost_cells(other), f"{other['wall'] / default['wall']:.2f}"]
        )
    print_table(["input", "objective", "variance s", *COST, "time / variance"], rows)


def growth(bench: Bench) -> None:
    flags = ("--sort", "--memory", "2GB", "--work-dir", bench.scratch / "work")
    commands = {f"{n} x rna_se51": bench.resolve(stress_sets.copies(bench.data, n), *flags) for n in (1, 10)}
    results = dict(zip(commands, bench.compare(commands)))
    base = results["1 x rna_se51"]["wall"]
    rows = [[name, *cost_cells(result), f"{result['wall'] / base:.1f}"] for name, result in results.items()]
    print_table(["--sort --memory 2GB", *COST, "time / one copy"], rows)
    print_stages(results)


def shapes(bench: Bench) -> None:
    inputs = {
        "3.1 Gb header": stress_sets.human_header(bench.data),
        "a third on 16 kb": stress_sets.one_deep_contig(bench.data),
        "1,000 reads x 1,000 places": stress_sets.long_lists(bench.data, 1000),
        "10,000 reads x 1,000 places": stress_sets.long_lists(bench.data, 10_000),
    }
    results = bench.compare({name: bench.resolve(bam) for name, bam in inputs.items()})
    print_table(
        ["input", "records", *COST], [[n, f"{r['records']:,}", *cost_cells(r)] for n, r in zip(inputs, results)]
    )


def start_up(bench: Bench) -> None:
    command = bench.resolve(stress_sets.few_records(bench.data))
    shown, warm = bench.compare({"--help": [MMR_DASK, "--help"], "warm": command}, repeats=9)
    cold: list[Cost] = []
    for _ in range(bench.arguments.repeats):
        with tempfile.TemporaryDirectory() as cache:
            cold.append(measure(command, env=os.environ | {"NUMBA_CACHE_DIR": cache}))
    cells = (shown["wall"], warm["wall"], median_cost(cold).wall)
    print_table(["--help, s", "1,000 records, s", "the same with compilation, s"], [[f"{cell:.2f}" for cell in cells]])


def against_peers(bench: Bench) -> None:
    """Once each, as they take minutes. Their outputs stay, for benchmarks.accuracy.report to score."""
    bam = dataset(bench.data, "rna_se51")
    rows = []
    for name, program in peers.given(bench.arguments).items():
        rows.append([name, *cost_cells(peers.run(name, program, bam)._asdict())])
    if rows:
        print_table(["rna_se51", *COST], rows)


SECTIONS = {
    job.__name__: job
    for job in (
        against_copying,
        whole_step,
        resolving_again,
        sam_input,
        repeat_rich,
        scaling,
        objectives,
        growth,
        shapes,
        start_up,
        against_peers,
    )
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("data", type=lambda path: Path(path).resolve())
    parser.add_argument("--only", nargs="+", choices=SECTIONS, default=list(SECTIONS))
    parser.add_argument("--sets", nargs="+", choices=SETS, default=SETS, help="for the sections that use several")
    parser.add_argument("--telescope", type=Path, help="Telescope's program")
    parser.add_argument("--repeats", type=int, default=3)
    peers.add_arguments(parser)
    arguments = parser.parse_args()
    few = stress_sets.few_records(arguments.data)
    print(hardware())
    with tempfile.TemporaryDirectory(dir=arguments.data) as scratch:
        bench = Bench(arguments, Path(scratch))
        measure(bench.resolve(few, "--table", bench.table))  # compiles
        for name in arguments.only:
            SECTIONS[name](bench)


if __name__ == "__main__":
    main()
