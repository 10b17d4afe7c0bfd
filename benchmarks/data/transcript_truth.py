"""Reads from genes with isoforms, and scores against the truth for assemblies and abundances."""

import csv
import re
import subprocess
from collections import Counter, defaultdict
from itertools import pairwise
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd

from benchmarks.data.datasets import (
    STAR,
    Sequencer,
    expressed,
    gtf_lines,
    load_genes,
    load_genome,
    positions_of,
    rna,
    sequence_transcript,
)
from mmr_dask.coverage_kernels.intervals import merge_ranges

ISOFORM_PAIRS = 500_000
ISOFORM_SEED = 11
MATURE_PAIRS = 250_000
NASCENT_LEVEL = 0.03  # the median depth in an intron, as a share of its transcript's
STRAY_SHARE = 0.02


class Transcript(NamedTuple):
    exons: list[tuple[int, int]]
    attributes: dict[str, str]


def isoform_set(folder: Path) -> tuple[Path, Path]:
    """Pairs of 76 bases and their annotation. Each gene gains up to three variants, all expressed independently."""
    stem = f"isoforms_pe76.seed{ISOFORM_SEED}"
    if not (folder / f"{stem}.bam").exists():
        random = np.random.default_rng(ISOFORM_SEED)
        rna(folder, stem, random, ISOFORM_PAIRS, 76, True, draw_isoforms(folder, stem, random))
    return folder / f"{stem}.bam", folder / f"{stem}.gtf"


def nascent_set(folder: Path, seed: int) -> tuple[Path, Path]:
    """As the isoforms, but from a dUTP library of total RNA: it has unspliced RNA, and reads on the wrong strand."""
    stem = f"nascent_pe76.seed{seed}"
    if not (folder / f"{stem}.bam").exists():
        random = np.random.default_rng(seed)
        genome = load_genome(folder)
        transcripts = draw_isoforms(folder, stem, random)
        sources = {name: positions_of(exons) for name, exons in transcripts.items()}
        counts = expressed(random, sources, MATURE_PAIRS, 1.8)
        sequencer = Sequencer(folder, stem, random, 76, 0.005, True)
        for name, count in counts.items():
            is_plus = name.partition(".")[0].endswith("p")
            sequencer.reverse_share = 1 - STRAY_SHARE if is_plus else STRAY_SHARE
            sequence_transcript(sequencer, genome, name, sources[name], count)
            sequence_introns(sequencer, genome, transcripts[name], count / len(sources[name]))
        sequencer.align(STAR + " --outSAMstrandField intronMotif", shuffle=True)
    return folder / f"{stem}.bam", folder / f"{stem}.gtf"


def sequence_introns(sequencer: Sequencer, genome: np.ndarray, exons: list[tuple[int, int]], density: float) -> None:
    """Each intron lingers for a time of its own, and its fragments reach into the exons beside it."""
    random = sequencer.random
    level = density * random.lognormal(np.log(NASCENT_LEVEL), 0.8)
    for (_, start), (end, _) in pairwise(exons):
        positions = np.arange(start - 150, end + 150)
        count = random.poisson(level * random.lognormal(0, 0.6) * (end - start))
        if count and end - start > 1:
            sequence_transcript(sequencer, genome, "intron", positions, count)


def draw_isoforms(folder: Path, stem: str, random: np.random.Generator) -> dict[str, list[tuple[int, int]]]:
    """Each transcript's exons. Also writes STEM.gtf."""
    transcripts = {}
    for gene, exons in load_genes(folder).items():
        variants = [merged(exons)]
        for _ in range(random.integers(4) if len(variants[0]) > 2 else 0):
            variant = vary(random, variants[0], load_genome(folder))
            if variant not in variants and sum(end - start for start, end in variant) >= 400:
                variants.append(variant)
        transcripts |= {f"{gene}.{number}": variant for number, variant in enumerate(variants, 1)}
    lines = (gtf_lines(name.partition(".")[0], name, exons) for name, exons in transcripts.items())
    (folder / f"{stem}.gtf").write_text("".join(lines))
    return transcripts


def merged(exons: list[tuple[int, int]]) -> list[tuple[int, int]]:
    return list(zip(*(edges.tolist() for edges in merge_ranges(*np.array(exons).T))))


def vary(random: np.random.Generator, exons: list[tuple[int, int]], genome: np.ndarray) -> list[tuple[int, int]]:
    """Skip an exon (60%), move a splice site to the same motif inside it (30%), or keep the shortest intron."""
    draw = random.random()
    i = random.integers(1, len(exons) - 1)
    if draw < 0.6:
        return exons[:i] + exons[i + 1 :]
    if draw < 0.9:
        start, end = exons[i]
        site = genome[start : end - 10].tobytes().rfind(genome[end : end + 2].tobytes(), 30)
        return [*exons[:i], (start, start + site), *exons[i + 1 :]] if site >= 0 else exons
    width, i = min((after[0] - before[1], i) for i, (before, after) in enumerate(pairwise(exons)))
    return [*exons[:i], (exons[i][0], exons[i + 1][1]), *exons[i + 2 :]] if width < 2000 else exons


def read_gtf(path: Path) -> dict[str, Transcript]:
    found = defaultdict(lambda: Transcript([], {}))
    for fields in (line.split("\t") for line in path.read_text().splitlines() if not line.startswith("#")):
        attributes = dict(re.findall(r'(\w+) "([^"]*)"', fields[8]))
        if fields[2] == "exon":
            found[attributes["transcript_id"]].exons.append((int(fields[3]) - 1, int(fields[4])))
        else:
            found[attributes["transcript_id"]].attributes.update(attributes)
    return {name: each._replace(exons=merged(each.exons)) for name, each in found.items()}


def intron_chains(path: Path) -> list[tuple]:
    chains = (tuple((a[1], b[0]) for a, b in pairwise(each.exons)) for each in read_gtf(path).values())
    return [chain for chain in chains if chain]


def chain_scores(assembled: Path, truth: Path) -> tuple[float, float, float]:
    """Recall of all annotated chains, expressed or not; precision; and their harmonic mean."""
    found = intron_chains(assembled)
    true = set(intron_chains(truth))
    right = len(true.intersection(found))
    return right / len(true), right / len(found), 2 * right / (len(true) + len(found))


def true_levels(bam: Path, truth: Path) -> pd.Series:
    """Fragments per base of each transcript, from the reads' names, whether they aligned or not."""
    command = f"samtools view -F 0x980 {bam.name} | cut -d: -f2"
    names = subprocess.run(command, shell=True, cwd=bam.parent, check=True, capture_output=True, text=True).stdout
    counts = {name if "." in name else f"{name}.1": count for name, count in Counter(names.split()).items()}
    lengths = pd.Series({name: sum(b - a for a, b in each.exons) for name, each in read_gtf(truth).items()})
    return pd.Series(counts).reindex(lengths.index, fill_value=0) / lengths


def abundance_scores(estimate: Path, levels: pd.Series) -> tuple[float, float]:
    """Spearman's correlation of TPM, from our table or StringTie's GTF; and the share of transcripts twofold off."""
    if estimate.suffix == ".gtf":
        tpm = {name: float(each.attributes.get("TPM", 0)) for name, each in read_gtf(estimate).items()}
    else:
        rows = csv.DictReader(estimate.read_text().splitlines(), delimiter="\t")
        tpm = {row["transcript_id"]: float(row["tpm"]) for row in rows}
    found = pd.Series(tpm).reindex(levels.index, fill_value=0)
    ratios = (found / levels)[levels > 0]
    ratios /= ratios.median()
    return found.rank().corr(levels.rank()), float(((ratios < 0.5) | (ratios > 2)).mean())
