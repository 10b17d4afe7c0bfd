"""Assembly of real reads beside StringTie, judged by gffcompare against an annotation that neither program sees.

    python -m benchmarks.tools.real_assembly --set SORTED_BAM ANNOTATION [--set ...]

Prints a Markdown table. transcripts.md says where the public reads come from.

Needs: apt-get install stringtie, and gffcompare on the PATH
"""

import argparse
import re
import subprocess
import tempfile
from collections.abc import Iterator
from pathlib import Path

from benchmarks.measuring import MMR_DASK, print_table

PROGRAMS = {
    "mmr-dask": [MMR_DASK, "assemble", "-q"],
    "StringTie": ["stringtie"],
    "StringTie `-c 3`": ["stringtie", "-c", "3"],
}
HEADING = ["Data", "Program", "Right chains", "Spliced transcripts", "Recall", "Precision", "F", "F of bases"]


def harmonic_mean(recall: float, precision: float) -> float:
    return 2 * recall * precision / (recall + precision) if recall else 0


def scores(assembled: Path, annotation: Path) -> list[str]:
    prefix = assembled.with_name("compared")
    subprocess.run(["gffcompare", "-T", "-r", annotation, "-o", prefix, assembled], check=True, capture_output=True)
    text = next(path for path in (prefix.with_suffix(".stats"), prefix) if path.exists()).read_text()
    chains, bases = (
        [float(share) for share in re.search(rf"{level} level: *([\d.]+) *\| *([\d.]+)", text).groups()]
        for level in ("Intron chain", "Base")
    )
    right = re.search(r"Matching intron chains: *(\d+)", text)[1]
    spliced = re.search(r"\((\d+) multi-exon transcripts", text)[1]
    return [right, spliced, *(f"{share:.1f}%" for share in (*chains, harmonic_mean(*chains), harmonic_mean(*bases)))]


def rows_of(bam: Path, annotation: Path) -> Iterator[list[str]]:
    for program, command in PROGRAMS.items():
        with tempfile.TemporaryDirectory() as scratch:
            assembled = Path(scratch, "new.gtf")
            subprocess.run([*command, bam, "-o", assembled], check=True)
            yield [bam.stem, program, *scores(assembled, annotation)]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--set", nargs=2, type=Path, action="append", required=True, metavar=("BAM", "ANNOTATION"))
    print_table(HEADING, (row for bam, annotation in parser.parse_args().set for row in rows_of(bam, annotation)))


if __name__ == "__main__":
    main()
