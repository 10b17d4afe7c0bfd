"""A copy without introns gains nothing from the introns of its parent."""

from random import Random

import pytest

import mmr_dask
from support import read_records, write_bam

EXON = 300
INTRON = 5000


def read_at(contig, start):
    """The position and the CIGAR of 50 bases of the transcript, whose gene on `one` has one intron."""
    before = EXON - start
    if contig == "two" or before >= 50:
        return 1001 + start, "50M"
    return (1001 + start, f"{before}M{INTRON}N{50 - before}M") if before > 0 else (1001 + INTRON + start, "50M")


def pair(name, start, length, contigs):
    lines = []
    for hit, contig in enumerate(contigs):
        ends = [read_at(contig, start), read_at(contig, start + length - 50)]
        for flag, (position, cigar), (mate, _) in zip((99, 147), ends, ends[::-1]):
            tags = f"NM:i:0 NH:i:{len(contigs)} HI:i:{hit + 1}"
            lines.append(f"{name} {flag + 256 * hit} {contig} {position} 1 {cigar} = {mate} 0 * * {tags}")
    return lines


@pytest.mark.parametrize("is_annotated", [False, True])
def test_a_silent_processed_pseudogene_gets_no_pairs(tmp_path, is_annotated):
    random = Random(1)
    lines = []
    for number in range(3000):
        length = round(random.gauss(200, 20))
        contigs = ["one"] if random.random() < 0.4 else ["two", "one"]
        lines += pair(f"r{number}", random.randrange(2 * EXON - length), length, contigs)
    exons = [("one", 1000, "gene"), ("one", 1000 + EXON + INTRON, "gene"), ("two", 1000, "copy")]
    (tmp_path / "genes.gtf").write_text(
        "".join(
            f'{contig}\t.\texon\t{at + 1}\t{at + EXON * (1 + (name == "copy"))}\t.\t+\t.\tgene_id "{name}";\n'
            for contig, at, name in exons
        )
    )
    annotation = tmp_path / "genes.gtf" if is_annotated else None
    source = write_bam(tmp_path / "in.bam", lines)
    mmr_dask.resolve(source, tmp_path / "out.bam", preset="rna", best_only=True, annotation=annotation)
    assert sum(record.reference_name == "two" for record in read_records(tmp_path / "out.bam")) < 0.02 * 6000
