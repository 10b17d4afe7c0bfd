"""Alignments with a known truth: a real genome, real genes, simulated reads and real aligners.

The genome is the first 70 Mb of human chrX (GRCh37), from Debian's smalt-examples, and the genes are RefSeq's, from
subread-data. A read's name is `serial:source:start1:start2`, with the true 0-based leftmost positions of its mates.
Only the benchmarks look at those names.

Needs: apt-get install samtools rna-star bowtie bwa
"""

import functools
import gzip
import subprocess
from collections import defaultdict
from collections.abc import Iterator, Sequence
from pathlib import Path

import numpy as np

GENOME = "debs/usr/share/doc/smalt/test/data/hs37chrXtrunc.fa.gz"
EXONS = "debs/usr/share/doc/subread/examples/annotation/hg19_RefSeq_exon.txt.gz"
DUPLICATED_REGION = slice(48_000_000, 53_000_000)
BASES = np.frombuffer(b"ACGT", np.uint8)
COMPLEMENT = np.arange(256, dtype=np.uint8)
COMPLEMENT[BASES] = BASES[::-1]
# By the share of the 50-mers within PEAK_REACH of the summit that occur elsewhere too.
PEAK_KINDS = {"unique": (0, 0), "repeat": (0.5, 0.95), "identical": (1, 1)}
PEAK_REACH = 300
PEAKS_OF_A_KIND = 60

BOWTIE = (
    "([ -f region.1.ebwt ] || bowtie-build -q region.fa region >/dev/null)"
    " && bowtie -S -v %d -a -m 50 --best --strata -x region {reads} 2>/dev/null"
)
BWA = "([ -f region.fa.bwt ] || bwa index region.fa) 2>/dev/null && bwa mem -t 2 -h 20 region.fa {reads} 2>/dev/null"
STAR = (
    "([ -f star/SA ] || STAR --runMode genomeGenerate --runThreadN 2 --genomeDir star --genomeFastaFiles chrX.fa"
    " --genomeSAindexNbases 12 --outFileNamePrefix star. >/dev/null)"
    " && STAR --runThreadN 2 --genomeDir star --readFilesIn {reads} --outFilterMultimapNmax 100"
    " --winAnchorMultimapNmax 200 --outSAMattributes NH HI AS nM NM MD"
    " --outSAMunmapped Within --outStd SAM --outFileNamePrefix {stem}.star."
)


def shell(command: str, folder: Path) -> None:
    subprocess.run(["bash", "-o", "pipefail", "-c", command], cwd=folder, check=True)


@functools.cache
def load_genome(folder: Path) -> np.ndarray:
    if not (folder / GENOME).exists():
        (folder / "debs").mkdir(parents=True, exist_ok=True)
        shell("apt-get download smalt-examples subread-data; for d in *.deb; do dpkg -x $d .; done", folder / "debs")
    with gzip.open(folder / GENOME, "rb") as lines:
        genome = np.frombuffer(b"".join(line.strip().upper() for line in lines if line[:1] != b">"), np.uint8)
    for name, sequence in (("chrX", genome), ("region", genome[DUPLICATED_REGION])):
        if not (folder / f"{name}.fa").exists():
            rows = (sequence[at : at + 80].tobytes() + b"\n" for at in range(0, len(sequence), 80))
            (folder / f"{name}.fa").write_bytes(f">{name}\n".encode() + b"".join(rows))
    return genome


def gtf_lines(gene: str, transcript: str, exons: list[tuple[int, int]]) -> str:
    strand = "+" if gene.endswith("p") else "-"
    names = f'gene_id "{gene}"; transcript_id "{transcript}";'
    return "".join(f"chrX\tRefSeq\texon\t{start + 1}\t{end}\t.\t{strand}\t.\t{names}\n" for start, end in exons)


@functools.cache
def load_genes(folder: Path) -> dict[str, list[tuple[int, int]]]:
    """One transcript for each gene and locus. Also writes genes.gtf."""
    exons = defaultdict(list)
    length = len(load_genome(folder))
    with gzip.open(folder / EXONS, "rt") as lines:
        for gene, contig, start, end, strand in map(str.split, lines):
            if contig == "chrX" and int(end) < length:
                exons[f"g{gene}{'p' if strand == '+' else 'm'}"].append((int(start) - 1, int(end)))
    genes = {}
    for name, blocks in exons.items():
        blocks.sort()
        if max(np.diff([s for s, _ in blocks]), default=0) <= 400_000 and sum(e - s for s, e in blocks) >= 400:
            genes[name] = blocks
    if not (folder / "genes.gtf").exists():
        (folder / "genes.gtf").write_text("".join(gtf_lines(name, f"{name}.1", genes[name]) for name in genes))
    return genes


def positions_of(exons: list[tuple[int, int]]) -> np.ndarray:
    return np.unique(np.concatenate([np.arange(start, end) for start, end in exons]))


class Sequencer:
    """Writes a read or a pair for each fragment, then aligns them to STEM.bam."""

    def __init__(self, folder: Path, stem: str, random: np.random.Generator, length: int, error: float, paired: bool):
        self.folder = folder
        self.stem = stem
        self.random = random
        self.length = length
        self.error = error
        self.names = [f"{stem}.{mate}.fq" for mate in ((1, 2) if paired else (1,))]
        self.files = [(folder / name).open("wb") for name in self.names]
        self.serial = 0
        self.reverse_share = 0.5  # of the fragments whose first read is on the genome's reverse strand

    def sequence(self, genome: np.ndarray, source: str, positions: np.ndarray, starts: np.ndarray, sizes: np.ndarray):
        """`positions` maps the source onto the genome."""
        left = positions[starts[:, None] + np.arange(self.length)]
        right = positions[(starts + sizes - self.length)[:, None] + np.arange(self.length)]
        flip = self.random.random(len(starts)) < self.reverse_share
        forward = genome[left]
        reverse = COMPLEMENT[genome[right]][:, ::-1]
        mates = np.where(flip[:, None], reverse, forward), np.where(flip[:, None], forward, reverse)
        truth = np.where(flip, right[:, 0], left[:, 0]).tolist(), np.where(flip, left[:, 0], right[:, 0]).tolist()
        self.write(source, mates, truth)

    def write(self, source: str, mates: Sequence[np.ndarray], truth: Sequence[list[int]]) -> None:
        """Add errors to each mate's rows of bases, and name them by both mates' true positions."""
        for file, bases in zip(self.files, mates):
            wrong = self.random.random(bases.shape) < self.error
            bases[wrong] = self.random.choice(BASES, wrong.sum())
            quals = self.random.choice(np.frombuffer(b"F:,#", np.uint8), bases.shape, p=[0.88, 0.07, 0.04, 0.01])
            file.writelines(
                b"@%d:%s:%d:%d\n%s\n+\n%s\n"
                % (self.serial + i, source.encode(), first, second, bases[i].tobytes(), quals[i].tobytes())
                for i, (first, second) in enumerate(zip(*truth))
            )
        self.serial += len(truth[0])

    def align(self, aligner: str, shuffle: bool = False) -> None:
        for file, name in zip(self.files, self.names):
            file.close()
            if shuffle:  # the same order for both mates
                mixed = f"paste - - - - < {name} | shuf --random-source={GENOME} | tr '\\t' '\\n' > {name}.tmp"
                shell(f"{mixed} && mv {name}.tmp {name}", self.folder)
        command = aligner.format(reads=" ".join(self.names), stem=self.stem)
        shell(f"{command} | samtools view -b -o {self.stem}.tmp && mv {self.stem}.tmp {self.stem}.bam", self.folder)
        for name in self.names:
            (self.folder / name).unlink()


def expressed(random: np.random.Generator, sources: dict[str, np.ndarray], fragments: int, sigma: float) -> dict:
    """Each source's number of fragments, for log-normal levels."""
    weights = random.lognormal(0, sigma, len(sources)) * [len(positions) for positions in sources.values()]
    return dict(zip(sources, random.multinomial(fragments, weights / weights.sum())))


def sequence_transcript(sequencer: Sequencer, genome: np.ndarray, name: str, positions: np.ndarray, count: int) -> None:
    """With a start bias at each base and a slow drift along the transcript."""
    random = sequencer.random
    length = sequencer.length
    paired = len(sequencer.files) == 2
    room = len(positions) - (300 if paired else length) + 1
    drift = np.interp(np.arange(room), np.arange(0, room + 300, 300), random.normal(0, 0.3, (room + 599) // 300))
    bias = np.exp(drift + random.normal(0, 0.5, room))
    starts = random.choice(room, count, p=bias / bias.sum())
    sizes = random.normal(220, 30, count).clip(length, 300).astype(int) if paired else np.full(count, length)
    sequencer.sequence(genome, name, positions, starts, sizes)


def rna(folder, stem, random, fragments, length, paired, transcripts=None) -> None:
    genome = load_genome(folder)
    sequencer = Sequencer(folder, stem, random, length, 0.012, paired)
    sources = {name: positions_of(exons) for name, exons in (transcripts or load_genes(folder)).items()}
    for name, count in expressed(random, sources, fragments, 1.8).items():
        sequence_transcript(sequencer, genome, name, sources[name], count)
    sequencer.align(STAR + " --outSAMstrandField intronMotif", shuffle=True)


def clean_starts(region: np.ndarray) -> np.ndarray:
    return np.flatnonzero(np.convolve(region == ord("N"), np.ones(50, int), "valid") == 0)


def sequence_region(folder, stem, random, starts, error, aligner) -> None:
    region = load_genome(folder)[DUPLICATED_REGION]
    sequencer = Sequencer(folder, stem, random, 50, error, False)
    for at in range(0, len(starts), 200_000):
        part = starts[at : at + 200_000]
        sequencer.sequence(region, "region", np.arange(len(region)), part, np.full(len(part), 50))
    sequencer.align(aligner)


def dna(folder, stem, random, depth, aligner) -> None:
    """Reads from 5 Mb rich in segmental duplications: every 50-mer once, or at random to `depth`."""
    clean = clean_starts(load_genome(folder)[DUPLICATED_REGION])
    starts = random.choice(clean, int(depth * len(clean) / 50)) if depth else random.permutation(clean)
    sequence_region(folder, stem, random, starts, 0.005 if depth else 0, aligner)


@functools.cache
def repeated_shares(folder: Path) -> np.ndarray:
    """Around each position of the region, the share of 50-mers found more than once on either strand; NaN near gaps."""
    region = load_genome(folder)[DUPLICATED_REGION]
    hashes = []
    for strand in (region, COMPLEMENT[region][::-1]):
        hashes.append(np.zeros(len(region) - 49, np.uint64))
        for offset in range(50):
            hashes[-1] *= np.uint64(0x9E3779B97F4A7C15)
            hashes[-1] += strand[offset : offset + len(region) - 49]
    _, kinds, counts = np.unique(np.minimum(hashes[0], hashes[1][::-1]), return_inverse=True, return_counts=True)
    repeated = np.full(len(kinds), np.nan)
    clean = clean_starts(region)
    repeated[clean] = counts[kinds[clean]] > 1
    sums = np.convolve(repeated, np.ones(2 * PEAK_REACH), "valid")
    return np.r_[np.full(PEAK_REACH, np.nan), sums / (2 * PEAK_REACH)]


def peaks(folder: Path, random: np.random.Generator) -> Iterator[tuple[str, int]]:
    """The kind and the summit of each peak."""
    shares = repeated_shares(folder).copy()
    for kind, (least, most) in PEAK_KINDS.items():
        summits = np.flatnonzero((least <= shares) & (shares <= most))
        for _ in range(PEAKS_OF_A_KIND):
            summit = random.choice(summits[~np.isnan(shares[summits])])
            shares[max(summit - 2000, 0) : summit + 2000] = np.nan  # keeps peaks apart
            yield kind, summit


def chip(folder, stem, random, scale) -> None:
    """A background of depth 1, and peaks of log-normal height. A peak's reads have the source KIND@SUMMIT."""
    region = load_genome(folder)[DUPLICATED_REGION]
    sequencer = Sequencer(folder, stem, random, 50, 0.005, False)
    positions = np.arange(len(region))
    starts = random.choice(clean_starts(region), int(100_000 * scale))
    sequencer.sequence(region, "background", positions, starts, np.full(len(starts), 50))
    for kind, summit in peaks(folder, random):
        sizes = random.normal(200, 30, int(scale * random.lognormal(5, 0.7))).clip(50, PEAK_REACH).astype(int)
        sequencer.sequence(region, f"{kind}@{summit}", positions, summit - random.integers(sizes), sizes)
    sequencer.align(BOWTIE % 2, shuffle=True)


RECIPES = {
    "rna_se51": lambda *where, scale: rna(*where, int(3e6 * scale), 51, False),
    "rna_pe76": lambda *where, scale: rna(*where, int(1.5e6 * scale), 76, True),
    "tile50": lambda *where, scale: dna(*where, 0, BOWTIE % 0),
    "dna_se50": lambda *where, scale: dna(*where, 20 * scale, BOWTIE % 2),
    "dna_bwa": lambda *where, scale: dna(*where, 10 * scale, BWA),
    "chip50": chip,
}


def stem_of(name: str, seed: int, scale: float) -> str:
    return name + f".seed{seed}" * (seed != 1) + f".x{scale:g}" * (scale != 1)


def dataset(folder: Path, name: str, seed: int = 1, scale: float = 1.0, recipes: dict = RECIPES) -> Path:
    """The BAM, which is made if it is not there yet."""
    stem = stem_of(name, seed, scale)
    if not (folder / f"{stem}.bam").exists():
        folder.mkdir(parents=True, exist_ok=True)
        recipes[name](folder, stem, np.random.default_rng(seed), scale=scale)
    return folder / f"{stem}.bam"
