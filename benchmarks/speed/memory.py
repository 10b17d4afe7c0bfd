"""Peak memory against --memory, on inputs of awkward shape and size.

    python -m benchmarks.speed.memory DATA_DIR [--only NAME ...]

Each run has a hard cap of 1.25 times --memory, or times the floor if that is more. The cap is the limit of a new cgroup
within this process's own. Where none can be made, the peak is only compared with it. The exit status is 1 if any run
went past its cap.
"""

import argparse
import contextlib
import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path

from benchmarks.data import stress_sets
from benchmarks.data.datasets import dataset
from benchmarks.measuring import MMR_DASK, print_table

FLOOR_MB = 512
WHOLE_STEP = ("--preset", "rna", "--sort", "--table", "table", "--coverage", "track.bw")
# What makes each input, the further flags, and the values of --memory in MB.
CASES = {
    "long_reads": (stress_sets.long_reads, (), (256, 1000)),
    "xa_pairs": (stress_sets.xa_pairs, (), (256, 2000)),
    "long_lists": (lambda data: stress_sets.long_lists(data, 10_000), (), (1000, 3000)),
    "lent_bases": (stress_sets.lent_bases, ("--chunk-size", "4kB"), (512,)),
    "all_outputs": (lambda data: dataset(data, "rna_se51"), WHOLE_STEP, (512,)),
    "ten_copies": (lambda data: stress_sets.copies(data, 10), ("--sort",), (1000,)),
}


@contextlib.contextmanager
def capped(megabytes: float) -> Iterator[list[str]]:
    """Gives the words that run a command in a cgroup with this limit, or none if no cgroup can be made."""
    own = dict(line.split(":", 2)[1:] for line in Path("/proc/self/cgroup").read_text().splitlines())
    is_unified = "memory" not in own
    controller = "" if is_unified else "memory"
    group = Path("/sys/fs/cgroup", controller, own[controller].lstrip("/"), f"mmr-dask-benchmark-{os.getpid()}")
    with contextlib.ExitStack() as stack:
        words = []
        with contextlib.suppress(OSError):
            group.mkdir()
            stack.callback(group.rmdir)
            (group / ("memory.max" if is_unified else "memory.limit_in_bytes")).write_text(str(int(megabytes * 1e6)))
            words = ["sh", "-c", 'echo $$ > "$0" && exec "$@"', str(group / "cgroup.procs")]
        yield words


def run_case(bam: Path, flags: tuple[str, ...], megabytes: int) -> tuple[list[str], bool]:
    """Returns the cells of a row, and whether the run kept its promise."""
    cap = 1.25 * max(megabytes, FLOOR_MB)
    with tempfile.TemporaryDirectory(dir=bam.parent) as folder, capped(cap) as in_group:
        timed = ["/usr/bin/time", "-q", "-f", "%M", "-o", "peak"]
        command = [*in_group, *timed, MMR_DASK, "resolve", bam, "-b", "-o", "out.bam", "-q", *flags]
        started = time.perf_counter()
        ended = subprocess.run([*command, "--memory", f"{megabytes}MB"], cwd=folder, capture_output=True, text=True)
        seconds = time.perf_counter() - started
        peak = int(Path(folder, "peak").read_text()) * 1024 / 1e6
    is_refused = ended.returncode == 1 and "raise --memory" in ended.stderr
    outcome = "done" if ended.returncode == 0 else ended.stderr.strip().partition(f"{bam.name}: ")[2]
    kept = peak <= cap and (is_refused or ended.returncode == 0)
    kind = "cgroup" if in_group else "none"
    return [str(megabytes), f"{peak:.0f}", f"{seconds:.0f}", kind, outcome or f"FAILED: {ended.stderr[-200:]}"], kept


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("data", type=lambda path: Path(path).resolve())
    parser.add_argument("--only", nargs="+", choices=CASES, default=list(CASES))
    arguments = parser.parse_args()
    subprocess.run([MMR_DASK, "precompile", "-q"], check=True)
    verdicts = []

    def rows() -> Iterator[list[str]]:
        for name in arguments.only:
            make, flags, sizes = CASES[name]
            for megabytes in sizes:
                cells, kept = run_case(make(arguments.data), flags, megabytes)
                verdicts.append(kept)
                yield [name, *cells]

    print_table(["input", "--memory, MB", "peak, MB", "seconds", "cap", "outcome"], rows())
    sys.exit(not all(verdicts))


if __name__ == "__main__":
    main()
