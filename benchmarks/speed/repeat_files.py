"""The time and memory that it takes to load a file of repeats as large as a mammal's, and to count with it.

python -m benchmarks.speed.repeat_files DATA_DIR [--copies N] [--formats out gtf ...] [--gzip]
"""

import argparse
import sys
import tempfile
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from benchmarks.measuring import MMR_DASK, hardware, measure, print_table

CONTIGS = 25
SPACING = 600
SUBFAMILIES = 1500
BATCH = 100_000
READS = 10_000
LINES = {
    "out": " 1253  21.1  2.3 11.0  {contig}     {first} {end} (41699420) +  {name}          LTR/ERV1    "
    "           (8)  895    772 {serial}",
    "rmsk": "585\t1253\t211\t23\t110\t{contig}\t{start}\t{end}\t-41699420\t+\t{name}\tLTR\tERV1\t772\t895\t-8\t2",
    "gtf": '{contig}\trmsk\texon\t{first}\t{end}\t1253\t+\t.\tgene_id "{name}"; transcript_id "{name}_dup{serial}"; '
    'family_id "ERV1"; class_id "LTR"; gene_name "{name}:TE";',
    "telescope": '{contig}\trmsk\texon\t{first}\t{end}\t1253\t+\t.\tgene_id "HML2_{locus}"; transcript_id '
    '"HML2_{locus}"; locus "HML2_{locus}"; repName "{name}"; geneRegion "ltr"; repClass "LTR"; repFamily "ERVK";',
    "gff": "{contig}\tRepeatMasker\tdispersed_repeat\t{first}\t{end}\t21.1\t+\t.\t"
    'ID={serial};Target "Motif:{name}" 7 95',
    "edta": "{contig}\tEDTA\tGypsy_LTR_retrotransposon\t{first}\t{end}\t1253\t+\t.\tID=TE_homo_{serial};Name={name};"
    "Classification=LTR/Gypsy;Sequence_ontology=SO:0002265;Identity=0.991;Method=homology",
    "bed": "{contig}\t{start}\t{end}\t{name}\t1253\t+",
}
LOAD = """
import sys
from mmr_dask.features.loading import load_features
assert load_features(None, sys.argv[1], may_cache=False).index.copies.exons.total == {copies}
"""


def write_file(path: Path, line: str, copies: int, in_two_pieces: bool) -> int:
    """Write the copies evenly along the contigs, and return the length of a contig."""
    random = np.random.default_rng(1)
    # One copy in ten has a second piece.
    count = copies + copies // 10 * in_two_pieces
    per_contig = -(-count // (11 * CONTIGS)) * 11
    with pa.output_stream(path) as file:
        for first in range(0, count, BATCH):
            serials = np.arange(first, min(first + BATCH, count))
            starts = serials % per_contig * SPACING
            values = {
                "serial": serials,
                "locus": serials - (serials + 1) // 11,
                "contig": np.char.add("chr", (serials // per_contig).astype(str)),
                "name": np.char.add("MER", random.integers(SUBFAMILIES, size=len(serials)).astype(str)),
                "start": starts,
                "first": starts + 1,
                "end": starts + random.integers(20, SPACING, len(serials)),
            }
            parts = (line + "\n").replace("}", "{").split("{")
            parts[1::2] = [pa.array(values[name]).cast(pa.string()) for name in parts[1::2]]
            file.write("".join(pc.binary_join_element_wise(*parts, "").to_pylist()).encode())
    return per_contig * SPACING


def write_reads(path: Path, length: int) -> None:
    """Write a small SAM file on the same contigs, in which every fourth read has two places."""
    random = np.random.default_rng(2)
    lines = [f"@SQ\tSN:chr{contig}\tLN:{length}\n" for contig in range(CONTIGS)]
    for read in range(READS):
        hits = 1 if read % 4 else 2
        for hit in range(hits):
            place = f"chr{random.integers(CONTIGS)}\t{random.integers(1, length - 50)}"
            lines.append(f"r{read}\t{256 * hit}\t{place}\t30\t50M\t*\t0\t0\t*\t*\tNM:i:0\tNH:i:{hits}\n")
    path.write_text("".join(lines))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data_dir", type=Path)
    parser.add_argument("--copies", type=int, default=5_000_000)
    parser.add_argument("--formats", nargs="+", choices=LINES, default=list(LINES))
    parser.add_argument("--gzip", action="store_true")
    arguments = parser.parse_args()
    rows = []
    for name in arguments.formats:
        with tempfile.TemporaryDirectory(dir=arguments.data_dir) as folder:
            path = Path(folder, name + ".gz" * arguments.gzip)
            length = write_file(path, LINES[name], arguments.copies, name == "telescope")
            row = [name, f"{path.stat().st_size / 1e6:.0f}"]
            reads = Path(folder, "reads.sam")
            write_reads(reads, length)
            script = LOAD.format(contigs=CONTIGS, length=length, copies=arguments.copies)
            load = [sys.executable, "-c", script, path]
            count = [MMR_DASK, "count", reads, "--repeats", path, "-o", Path(folder, "counts")]
            for command in (load, count):
                cost = measure(command)
                row += [f"{cost.wall:.1f}", f"{cost.cpu:.1f}", f"{cost.memory / 1e9:.2f}"]
            rows.append(row)
    print(f"{arguments.copies:,} copies; {hardware()}")
    print_table(["Format", "MB", "Wall s", "CPU s", "Peak GB", "Whole count: wall s", "CPU s", "Peak GB"], rows)


if __name__ == "__main__":
    main()
