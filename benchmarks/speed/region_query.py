"""A region query over ten copies of rna_se51, timed as a whole process.

python -m benchmarks.speed.region_query DATA_DIR [--region chrX:49000001-50000000] [--repeats 5]
"""

import argparse
import shutil
import subprocess
import tempfile
from pathlib import Path

from benchmarks.data.datasets import dataset
from benchmarks.measuring import MMR_DASK, hardware, measure, median_cost, print_table

COPIES = 10
SQL = "SELECT sample, count(*), count(*) FILTER (moved) FROM alignments GROUP BY ALL"


def copied_table(bam: Path, table: Path) -> None:
    measure([MMR_DASK, "resolve", bam, "--table", table, "--sample", "copy0"])
    for number in range(1, COPIES):
        shutil.copytree(table / "sample=copy0", table / f"sample=copy{number}")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path)
    parser.add_argument("--region", default="chrX:49000001-50000000")
    parser.add_argument("--repeats", type=int, default=5)
    arguments = parser.parse_args()
    rows = []
    print(hardware())
    with tempfile.TemporaryDirectory() as scratch:
        copied_table(dataset(arguments.data, "rna_se51"), Path(scratch))
        for label, flags in ((arguments.region, ["--region", arguments.region]), ("all", [])):
            command = [MMR_DASK, "query", scratch, SQL, *flags]
            lines = subprocess.run(command, check=True, capture_output=True, text=True).stdout.splitlines()
            records = sum(int(line.split("\t")[1]) for line in lines[1:])
            cost = median_cost(measure(command) for _ in range(arguments.repeats))
            rows.append((label, f"{records:,}", f"{cost.wall:.2f}", f"{cost.cpu:.2f}", f"{cost.memory / 1e6:.0f}"))
    print_table(("Region", "Records", "Wall s", "CPU s", "Peak MB"), rows)


if __name__ == "__main__":
    main()
