"""Resolve any BAM or SAM files with and without -b, and audit each output against its input."""

import argparse
import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path
from random import Random

import pysam

from benchmarks.audit.reads import FIRST, LAST, mate_of, tag
from benchmarks.audit.records import Audit, Drop, aligned_length, audit

COLUMNS = ("File", "Run", "Reads", "Moved", "Lower AS", "AS drop", "Shorter", "Bases lost", "Faults")
LEGEND = "Lower AS and Shorter are shares of the moved mates. Drops are median / maximum, over the mates with a drop."
_LONGEST_CIGAR = 30


def drop_cells(drop: Drop) -> list[str]:
    if not drop.compared:
        return ["", ""]
    sizes = f"{drop.median:g} / {drop.maximum:g} ({drop.median_relative:.1%} / {drop.maximum_relative:.1%})"
    return [f"{drop.share:.1%} of {drop.compared:,}", sizes if drop.share else ""]


def table_row(source: Path, run: str, result: Audit) -> str:
    cells = [source.name, run, f"{result.reads:,}", f"{result.moved:,}"]
    cells += drop_cells(result.score_drop) + drop_cells(result.length_drop)
    return f"| {' | '.join(cells)} | {result.faults.total():,} |"


def describe(record: pysam.AlignedSegment) -> str:
    cigar = record.cigarstring or "*"
    if len(cigar) > _LONGEST_CIGAR:
        cigar = f"{aligned_length(record)} of {record.infer_read_length()} bases"
    place = f"{record.reference_name}:{record.reference_start + 1}{'-' if record.is_reverse else '+'}"
    words = [place, cigar, f"flag={record.flag}", f"MAPQ={record.mapping_quality}"]
    if record.is_paired:
        words.append(f"TLEN={record.template_length}")
    words += [f"{name}={tag(record, name)}" for name in ("AS", "NM", "nM") if record.has_tag(name)]
    return " ".join(words)


def details(result: Audit, moves_shown: int) -> Iterator[str]:
    for kind, count in result.faults.most_common():
        yield f"- {kind}: {count:,} ({', '.join(result.examples[kind])})"
    for old, new in Random(1).sample(result.moves, min(moves_shown, len(result.moves))):
        mate = {FIRST: ", first mate", LAST: ", last mate"}.get(mate_of(old), "")
        yield f"    {old.query_name}{mate}\n      old {describe(old)}\n      new {describe(new)}"


def was_best_only(resolved: Path) -> bool:
    """Without -b the losers stay, as secondaries that are no split parts."""
    with pysam.AlignmentFile(str(resolved), check_sq=False) as file:
        has_lone_losers = any(record.is_secondary and not record.has_tag("SA") for record in file.fetch(until_eof=True))
    return not has_lone_losers


def runs(source: Path, options: argparse.Namespace) -> Iterator[tuple[str, Audit]]:
    if options.resolved:
        best_only = was_best_only(options.resolved) if options.best_only is None else options.best_only
        yield "-b" if best_only else "all", audit(source, options.resolved, best_only, options.reference)
        return
    # Imported late, so that an output can be audited where the product is not installed.
    import mmr_dask

    preset = {"preset": options.preset} if options.preset else {}
    for best_only in (True, False):
        with tempfile.TemporaryDirectory() as folder:
            resolved = Path(folder) / "resolved.bam"
            mmr_dask.resolve(source, resolved, best_only=best_only, **preset)
            run = f"{options.preset or ''} {'-b' if best_only else 'all'}".strip()
            yield run, audit(source, resolved, best_only, options.reference)


def main(arguments: list[str] | None = None) -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("sources", nargs="+", type=Path, metavar="IN.bam")
    parser.add_argument("--preset", metavar="NAME", help="Resolve with this preset.")
    parser.add_argument("--resolved", type=Path, metavar="OUT.bam", help="Audit this output instead of resolving.")
    parser.add_argument(
        "--best-only",
        action=argparse.BooleanOptionalAction,
        help="Whether --resolved was written with -b. By default it was, if it has no secondary without SA.",
    )
    parser.add_argument("--reference", type=Path, metavar="FASTA", help="Check NM and MD against this genome.")
    parser.add_argument("--show", type=int, default=0, metavar="N", help="Print a random sample of N moves.")
    options = parser.parse_args(arguments)
    if options.resolved and (len(options.sources) > 1 or options.preset):
        parser.error("--resolved goes with one input and no --preset")

    print(f"| {' | '.join(COLUMNS)} |\n|{' --- |' * len(COLUMNS)}")
    notes = [LEGEND]
    faults = 0
    for source in options.sources:
        for run, result in runs(source, options):
            print(table_row(source, run, result), flush=True)
            faults += result.faults.total()
            if lines := list(details(result, options.show)):
                notes += [f"\n{source.name}, {run}:\n", *lines]
    print("", *notes, sep="\n")
    return 1 if faults else 0


if __name__ == "__main__":
    sys.exit(main())
