"""Inputs of awkward size and shape, most of them derived from rna_se51."""

from pathlib import Path

from benchmarks.data.datasets import dataset, shell

COPIES = 10


def _made(folder: Path, name: str, command: str) -> Path:
    """`command` writes the BAM to standard output."""
    if not (folder / name).exists():
        shell(f"({command}) > {name}.tmp && mv {name}.tmp {name}", folder)
    return folder / name


def _header(contigs: dict[str, int]) -> str:
    return "printf '" + "".join(f"@SQ\\tSN:{name}\\tLN:{length}\\n" for name, length in contigs.items()) + "'"


def _edited(source: Path, contigs: dict[str, int], program: str) -> str:
    records = f"samtools view {source.name} | awk -F'\\t' -v OFS='\\t' '{program}'"
    return f"({_header(contigs)}; {records}) | samtools view -@2 -b"


def by_coordinate(folder: Path, name: str) -> Path:
    return _made(folder, f"{name}.sorted.bam", f"samtools sort -@2 -m 2G {dataset(folder, name).name}")


def copies(folder: Path, count: int) -> Path:
    """Copies of rna_se51 under new names, each on a contig of its own."""
    source = dataset(folder, "rna_se51")
    contigs = {f"copy{number}": 70_000_000 for number in range(COPIES)}
    programs = (f'{{$1 = "{number}." $1; if ($3 != "*") $3 = "copy{number}"; print}}' for number in range(count))
    parts = [_made(folder, f"copy{n}.bam", _edited(source, contigs, program)) for n, program in enumerate(programs)]
    return _made(folder, f"copies{count}.bam", "samtools cat " + " ".join(part.name for part in parts))


def human_header(folder: Path) -> Path:
    """68,599 records, spread over 25 contigs of 3.1 Gb in all."""
    program = 'NR <= 68599 {if ($3 != "*") {$3 = "chr" int($4 / 1000) % 25; $4 += int($4 / 1.4)}; print}'
    contigs = {f"chr{number}": 124_000_000 for number in range(25)}
    return _made(folder, "human_header.bam", _edited(dataset(folder, "rna_se51"), contigs, program))


def one_deep_contig(folder: Path) -> Path:
    """rna_se51 with every third read, multimappers too, moved to a contig of 16 kb."""
    program = '$3 != "*" && int($1) % 3 == 0 {$3 = "chrM"; $4 = 1 + $4 % 16000; $6 = "51M"} {print}'
    contigs = {"chrX": 70_000_000, "chrM": 16_569}
    return _made(folder, "deep_contig.bam", _edited(dataset(folder, "rna_se51"), contigs, program))


def long_lists(folder: Path, reads: int) -> Path:
    """Each read has a place in every one of 1,000 copies of a repeat."""
    program = (
        f'BEGIN {{srand(1); for (read = 0; read < {reads}; read++) {{offset = int(rand() * 250); bases = "";'
        ' for (i = 0; i < 50; i++) bases = bases substr("ACGT", 1 + int(rand() * 4), 1);'
        " for (copy = 0; copy < 1000; copy++)"
        ' print "read" read, copy == read % 1000 ? 0 : 256, "chrX", 1 + copy * 60000 + offset, 0, "50M", "*", 0, 0,'
        ' bases, "*", "NH:i:1000", "NM:i:0"}}'
    )
    command = f"({_header({'chrX': 70_000_000})}; awk -v OFS='\\t' '{program}') | samtools view -@2 -b"
    return _made(folder, f"long_lists{reads}.bam", command)


def few_records(folder: Path) -> Path:
    """Enough to need every kernel, and too little to take any time."""
    return _made(folder, "few.bam", _edited(dataset(folder, "rna_se51"), {"chrX": 70_000_000}, "NR <= 1000"))


def _generated(folder: Path, name: str, length: int, program: str) -> Path:
    """`program` is the body of awk's BEGIN, which prints the records."""
    records = f"awk -v OFS='\\t' 'BEGIN {{srand(1); {program}}}'"
    return _made(folder, name, f"({_header({'chrX': length})}; {records}) | samtools view -@2 -b")


def long_reads(folder: Path) -> Path:
    """4,000 reads of 15 kb, each at two random places of 240 Mb."""
    program = (
        "for (read = 0; read < 4000; read++) for (flag = 0; flag <= 256; flag += 256)"
        ' print "read" read, flag, "chrX", 1 + int(rand() * 239e6), 0, "15000M", "*", 0, 0, "*", "*", "NM:i:0"'
    )
    return _generated(folder, "long_reads.bam", 240_000_000, program)


def xa_pairs(folder: Path) -> Path:
    """300 pairs with 99 XA hits for each mate, in a tandem array so short that any two can be a pair."""
    program = (
        "for (read = 0; read < 300; read++) for (mate = 0; mate < 2; mate++) {"
        ' at = 1000 + 30000 * read; hits = "";'
        ' for (hit = 1; hit < 100; hit++) hits = hits "chrX," (mate ? "-" : "+") (at + 250 * mate + hit) ",50M,0;";'
        ' print "read" read, mate ? 147 : 99, "chrX", at + 250 * mate, 0, "50M", "=", at + 250 * (1 - mate),'
        ' mate ? -300 : 300, "*", "*", "NM:i:0", "XA:Z:" hits}'
    )
    return _generated(folder, "xa_pairs.bam", 70_000_000, program)


def lent_bases(folder: Path) -> Path:
    """500,000 reads that each move to a secondary record without bases, which lies anywhere else in the file."""
    program = (
        'bases = "ACGTTGCAAGCTTAGCCGATACGTTGCAAGCTTAGCCGATACGTTGCAAG";'
        " for (read = 0; read < 500000; read++) {"
        ' print "read" read, 0, "chrX", 1 + int(rand() * 69e6), 0, "50M", "*", 0, 0, bases, "*", "NM:i:3";'
        ' print "read" read * 7919 % 500000, 256, "chrX", 1 + int(rand() * 69e6), 0, "50M", "*", 0, 0, "*", "*",'
        ' "NM:i:0"}'
    )
    return _generated(folder, "lent_bases.bam", 70_000_000, program)
