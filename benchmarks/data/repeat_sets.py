"""RNA-seq from real L1 and SVA copies on chrX. Reads are named as in benchmarks.data.datasets."""

import functools
from pathlib import Path

import numpy as np

from benchmarks.data import datasets

ACTIVE_COPIES = 100
FRAGMENTS = 60_000  # from the copies, and as many from genes
_SHORTEST_ACTIVE = 600
# A quarter of the new bases equal the old, which leaves one difference in a thousand, as between people.
_BASES_A_VARIANT = 750


def load_copies(folder: Path, bed: Path) -> dict[str, np.ndarray]:
    """The positions of each copy. Also writes repeats.gtf."""
    copies = {}
    lines = []
    for number, (contig, start, end, name, _, strand) in enumerate(map(str.split, bed.read_text().splitlines())):
        locus = f"{name}_dup{number}"
        family = "L1" if name.startswith("L") else "SVA"
        kind = "LINE" if family == "L1" else "Retroposon"
        copies[locus] = np.arange(int(start), int(end))
        names = f'gene_id "{name}"; transcript_id "{locus}"; family_id "{family}"; class_id "{kind}"; locus "{locus}";'
        lines.append(f"{contig}\trmsk\texon\t{int(start) + 1}\t{end}\t.\t{strand}\t.\t{names}\n")
    if not (folder / "repeats.gtf").exists():
        (folder / "repeats.gtf").write_text("".join(lines))
    return copies


def repeat_rna(folder, stem, random, scale, bed, length, paired) -> None:
    genes = {name: datasets.positions_of(exons) for name, exons in datasets.load_genes(folder).items()}
    copies = load_copies(folder, bed)
    donor = datasets.load_genome(folder).copy()
    variants = random.choice(len(donor), len(donor) // _BASES_A_VARIANT)
    donor[variants] = random.choice(datasets.BASES, len(variants))
    long_enough = [name for name, positions in copies.items() if len(positions) >= _SHORTEST_ACTIVE]
    active = {name: copies[name] for name in random.choice(long_enough, ACTIVE_COPIES, replace=False)}
    counts = datasets.expressed(random, active, int(FRAGMENTS * scale), 1.5)
    counts |= datasets.expressed(random, genes, int(FRAGMENTS * scale), 1.5)
    sequencer = datasets.Sequencer(folder, stem, random, length, 0.004, paired)
    for name, positions in (active | genes).items():
        datasets.sequence_transcript(sequencer, donor, name, positions, counts[name])
    sequencer.align(datasets.STAR + " --outFilterMultimapScoreRange 3")


def recipes(bed: Path) -> dict:
    return {
        "te_se50": functools.partial(repeat_rna, bed=bed, length=50, paired=False),
        "te_pe76": functools.partial(repeat_rna, bed=bed, length=76, paired=True),
    }
