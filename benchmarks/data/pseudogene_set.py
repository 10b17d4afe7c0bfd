"""Stranded RNA-seq pairs from a made-up genome that has what misleads a model of multimappers.

Half of the genes have a processed copy, which is silent or not, and annotated or not. Some genes and isoforms are
missing from the annotation, a part of the RNA is unspliced, and the coverage is uneven and falls away from the 3' end.
A read's source is its gene, or `nascent`.

Needs: apt-get install samtools rna-star
"""

from pathlib import Path

import numpy as np

from benchmarks.data.datasets import BASES, Sequencer, gtf_lines, positions_of

FRAGMENTS_A_GENE = 600
NASCENT = 0.15
_STAR = (
    "STAR --runMode genomeGenerate --genomeDir {stem}.star --genomeFastaFiles {stem}.fa --genomeSAindexNbases 9"
    " --sjdbGTFfile {stem}.gtf --sjdbOverhang 75 --outFileNamePrefix {stem}.star. >/dev/null"
    " && STAR --runThreadN 2 --genomeDir {stem}.star --readFilesIn {reads}"
    " --outFilterMultimapScoreRange 3 --outSAMattributes NH HI AS NM --outSAMunmapped Within --outStd SAM"
    " --alignIntronMax 10000 --alignMatesGapMax 10000 --outFileNamePrefix {stem}.star."
)


def _add_gene(random: np.random.Generator, genome: list[np.ndarray]) -> list[tuple[int, int]]:
    exons = []
    genome.append(random.choice(BASES, 12_000))
    for number in range(random.integers(4, 8)):
        if number:
            genome.append(random.choice(BASES, random.integers(300, 2500)))
            genome[-1][[0, 1, -2, -1]] = list(b"GTAG")
        start = sum(map(len, genome))
        genome.append(random.choice(BASES, random.integers(110, 500)))
        exons.append((start, start + len(genome[-1])))
    return exons


def _add_copy(random: np.random.Generator, genome: list[np.ndarray], exons: list) -> list[tuple[int, int]]:
    copy = np.concatenate(genome)[positions_of(exons)]
    changed = random.random(len(copy)) < random.uniform(0.003, 0.03)
    copy[changed] = random.choice(BASES, changed.sum())
    genome += [random.choice(BASES, 12_000), copy]
    end = sum(map(len, genome))
    return [(end - len(copy), end)]


def _sequence(sequencer: Sequencer, genome: np.ndarray, name: str, exons: list, count: int, decay: float) -> None:
    random = sequencer.random
    positions = positions_of(exons)
    sizes = random.normal(220, 30, count).clip(100, 300).astype(int)
    ends = np.arange(300, len(positions) + 1)
    drift = np.interp(ends, np.arange(0, ends[-1] + 300, 300), random.normal(0, 0.2, (ends[-1] + 599) // 300))
    bias = np.exp(drift + (ends - len(positions)) / decay)
    sequencer.sequence(genome, name, positions, random.choice(ends, count, p=bias / bias.sum()) - sizes, sizes)


def make(folder: Path, seed: int, genes: int = 200, is_degraded: bool = False) -> Path:
    """Return the BAM, beside which lies the annotation with the suffix `.gtf`. The library's type is `forward`."""
    stem = f"{'degraded' if is_degraded else 'pseudogenes'}{genes}.seed{seed}"
    if (folder / f"{stem}.bam").exists():
        return folder / f"{stem}.bam"
    random = np.random.default_rng(seed)
    pieces = []
    sources = []  # each with its name, its exons, its level and the distance over which its coverage falls
    annotation = []
    decay = 500 if is_degraded else 3000
    for number in range(genes):
        name = f"gene{number}p"
        exons = _add_gene(random, pieces)
        level = random.lognormal(0, 1)
        isoforms = [exons, exons[:2] + exons[3:]]
        sources += [(name, own, level * share, decay) for own, share in zip(isoforms, random.dirichlet([2, 1]))]
        sources.append(("nascent", [(exons[0][0], exons[-1][1])], level * NASCENT, np.inf))
        known = random.choice([0, 1, 2], p=[0.1, 0.15, 0.75])
        annotation += [gtf_lines(name, f"{name}.{i}", own) for i, own in enumerate(isoforms[:known])]
        if number % 2:
            name = f"copy{number}p"
            copy = _add_copy(random, pieces, exons)
            sources.append((name, copy, random.lognormal(-0.5, 1) * (random.random() < 0.3), decay))
            annotation += [gtf_lines(name, f"{name}.0", copy)] * (random.random() < 0.75)
    genome = np.concatenate([*pieces, random.choice(BASES, 1000)])
    folder.mkdir(parents=True, exist_ok=True)
    (folder / f"{stem}.fa").write_bytes(b">chrX\n" + genome.tobytes() + b"\n")
    (folder / f"{stem}.gtf").write_text("".join(annotation))

    sequencer = Sequencer(folder, stem, random, 76, 0.005, True)
    sequencer.reverse_share = 0
    levels = np.array([level for _, _, level, _ in sources])
    counts = random.multinomial(genes * FRAGMENTS_A_GENE, levels / levels.sum())
    for (name, exons, _, own_decay), count in zip(sources, counts):
        _sequence(sequencer, genome, name, exons, count, own_decay)
    sequencer.align(_STAR)
    return folder / f"{stem}.bam"
