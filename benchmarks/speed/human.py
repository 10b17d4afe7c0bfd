"""Speed and memory on human-shaped input: on threads, on local workers and on a scheduler with two 3 GB workers.

    python -m benchmarks.speed.human DATA_DIR [--only NAME ...] [--runs N]

The jobs of a part take turns, and each figure is the median of the runs. Ends with status 1 if results that should be
the same differ. It needs samtools, featureCounts and 60 GB of disk.
"""

import argparse
import hashlib
import os
import shutil
import subprocess
import tempfile
from collections.abc import Callable, Iterator
from pathlib import Path

from benchmarks.cluster.cohort import Cluster
from benchmarks.data.human_shaped import HumanShaped
from benchmarks.measuring import MMR_DASK, Cost, hardware, measure, median_cost, print_table

PAIRS = 3_000_000
Jobs = dict[str, Callable[[Path], Cost]]  # each runs in an empty folder


def job(*words: object, **options) -> Callable[[Path], Cost]:
    return lambda folder: measure(words, cwd=folder, **options)


def resolving(source: Path, *flags: object) -> list[object]:
    return [MMR_DASK, "resolve", source, "-b", "--preset", "rna", "-o", "out.bam", "-q", *flags]


def whole_step(data: HumanShaped, source: Path, *flags: object) -> list[object]:
    features = ["-a", data.genes(), "--repeats", data.repeats()]
    return resolving(source, "--sort", *features, "--counts", "counts", "--coverage", "out.bw", *flags)


def peers(data: HumanShaped) -> Jobs:
    sample = data.sample(PAIRS)
    table = data.folder / "table"
    if not table.exists():
        subprocess.run([MMR_DASK, "resolve", sample, "--preset", "rna", "--table", table, "-q"], check=True)
    counting = ["-T2", "-p", "--countReadPairs", "-a", data.genes(), "-o", "counts", sample]
    return {
        "samtools view -@2 -b": job("samtools", "view", "-@2", "-b", "-o", "out.bam", sample),
        "resolve -b --preset rna": job(*resolving(sample)),
        "its table again": job(MMR_DASK, "resolve", table, "--preset", "rna", "-q"),
        "featureCounts -T2": job("featureCounts", *counting),
        "count -a": job(MMR_DASK, "count", sample, "-a", data.genes(), "-o", "counts", "-q"),
    }


def engines(data: HumanShaped) -> Jobs:
    sample = data.sample(PAIRS)
    cram = sample.with_suffix(".cram")
    if not cram.exists():  # the made-up reads have no genome
        subprocess.run(["samtools", "view", "-@2", "--no-PG", "-O", "cram,no_ref=1", "-o", cram, sample], check=True)

    def on_a_cluster(folder: Path) -> Cost:
        with tempfile.TemporaryDirectory() as own, Cluster(Path(own), "--memory-limit", "3GB") as cluster:
            cluster.fill()
            processes = [process.pid for process in (cluster.scheduler, *cluster.workers)]
            return measure(whole_step(data, sample, "--scheduler", cluster.address), processes, cwd=folder)

    return {
        "two threads": job(*whole_step(data, sample, "--memory", "2GB")),
        "--workers 2": job(*whole_step(data, sample, "--memory", "2GB", "--workers", 2)),
        "a scheduler with two 3 GB workers": on_a_cluster,
        "two threads, from CRAM": job(*whole_step(data, cram, "--memory", "2GB")),
    }


def index(data: HumanShaped) -> Jobs:
    sample = data.sample(PAIRS // 10)
    annotated = resolving(sample, "-a", data.genes(), "--repeats", data.repeats())
    return {
        "300,000 pairs": job(*resolving(sample)),
        "with -a --repeats": job(*annotated),
        "the same, the first time": job(*annotated, env=os.environ | {"MMR_DASK_CACHE_DIR": "cache"}),
    }


def cohort(data: HumanShaped) -> Jobs:
    jobs = {}
    for count in (2, 40):
        sheet = data.folder / f"{count}.csv"
        sheet.write_text("sample,bam\n" + "".join(f"s{i},{data.sample(PAIRS // 10, i)}\n" for i in range(count)))
        flags = ["--preset", "rna", "-b", "-a", data.genes(), "--counts", "counts", "--workers", 2, "--memory", "2GB"]
        jobs[f"batch of {count}"] = job(MMR_DASK, "batch", sheet, "--out", "out", "-q", *flags)
    return jobs


def depth(data: HumanShaped) -> Jobs:
    sizes = (PAIRS, 10 * PAIRS)
    return {f"{pairs:,} pairs": job(*whole_step(data, data.sample(pairs), "--memory", "4GB")) for pairs in sizes}


PARTS = {part.__name__: part for part in (peers, engines, index, cohort, depth)}


def digest(folder: Path) -> str:
    """The BAM's blocks follow the tasks, so its records count. The other files must be the same byte for byte."""
    hashes = []
    with subprocess.Popen(["samtools", "view", folder / "out.bam"], stdout=subprocess.PIPE) as view:
        hashes.append(hashlib.file_digest(view.stdout, "sha1").hexdigest())
    for path in (folder / "out.bw", *sorted(folder.glob("counts/*"))):
        with open(path, "rb") as file:
            hashes.append(hashlib.file_digest(file, "sha1").hexdigest())
    return " ".join(hashes)


def rows_of(name: str, data: HumanShaped, runs: int) -> Iterator[list[str]]:
    jobs = PARTS[name](data)
    costs = {label: [] for label in jobs}
    digests = set()
    for turn in range(runs):
        for label, run in jobs.items():
            folder = data.folder / "run"
            shutil.rmtree(folder, ignore_errors=True)
            folder.mkdir()
            costs[label].append(run(folder))
            if name == "engines" and turn == 0:
                digests.add(digest(folder))
            shutil.rmtree(folder)
    for label, own in costs.items():
        wall, cpu, memory, memory_once = median_cost(own)
        spread = f"{min(own).wall:.1f}–{max(own).wall:.1f}"
        yield [label, f"{wall:.1f}", spread, f"{cpu:.0f}", f"{memory / 1e9:.2f}", f"{memory_once / 1e9:.2f}"]
    if len(digests) > 1:
        raise SystemExit("The results differ.")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("data", type=lambda path: Path(path).resolve())
    parser.add_argument("--only", nargs="+", choices=PARTS, default=list(PARTS))
    parser.add_argument("--runs", type=int, default=3)
    arguments = parser.parse_args()
    data = HumanShaped(arguments.data / "human_shaped")
    subprocess.run([MMR_DASK, "precompile", "-q"], check=True)
    for features in (["-a", data.genes()], ["-a", data.genes(), "--repeats", data.repeats()]):  # so that they are known
        subprocess.run([MMR_DASK, "resolve", data.sample(1000), *features, "--stats", os.devnull, "-q"], check=True)
    print(hardware())
    for name in arguments.only:
        heading = [name, "Wall s", "Range", "CPU s", "Peak GB", "With shared pages once"]
        print_table(heading, rows_of(name, data, arguments.runs))


if __name__ == "__main__":
    main()
