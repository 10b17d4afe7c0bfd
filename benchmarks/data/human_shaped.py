"""Human-shaped data without an aligner: contigs like GRCh38's, genes like GENCODE's, repeats like UCSC's table, and
unsorted pairs like STAR's. It has the size and the skew of real data, but no biology, so it suits timing only.
"""

import functools
import subprocess
from pathlib import Path

import numpy as np

CHROMOSOMES = [
    248956422, 242193529, 198295559, 190214555, 181538259, 170805979, 159345973, 145138636, 138394717, 133797422,
    135086622, 133275309, 114364328, 107043718, 101991189, 90338345, 83257441, 80373285, 58617616, 64444167,
    46709983, 50818468, 156040895, 57227415, 16569,
]  # fmt: skip
SCAFFOLDS = 3341
SUBFAMILIES = 1300
SEED = 1
MITO, RRNA = 13, 6  # the last genes: those of chrM, then the copies of the 45S rRNA
READ, LONGEST_FRAGMENT, MOST_PLACES, BATCH = 100, 280, 20, 100_000
SHARES = {
    "gene": 0.55,
    "chrM": 0.08,
    "intron": 0.19,
    "intergenic": 0.06,
    "paralogue": 0.05,
    "rRNA": 0.03,
    "repeat": 0.04,
}
CLASSES = [("SINE", "Alu"), ("LINE", "L1"), ("SINE", "MIR"), ("LTR", "ERVL"), ("DNA", "hAT-Charlie"), ("LINE", "L2")]


class Genome:
    """Contigs, genes and repeats. Positions count along the contigs laid end to end."""

    def __init__(self, genes=60_000, copies=5_000_000):
        rng = np.random.default_rng([SEED, 0])
        self.genes = genes
        self.coding = genes // 3
        self.copies = copies
        self.names = [f"chr{name}" for name in [*range(1, 23), "X", "Y", "M"]]
        self.names += [f"chrUn_JTFH0100{number:04}v1" for number in range(SCAFFOLDS)]
        scaffolds = np.clip(rng.lognormal(8, 1.5, SCAFFOLDS), 1000, 400_000).astype(int)
        scaffolds[:3] = 160_000
        self.lengths = np.append(CHROMOSOMES, scaffolds)
        self.starts = np.cumsum(self.lengths) - self.lengths
        self._add_genes(rng)
        self._add_repeats(rng)
        # Reads are cut from one axis, which has the exons of each gene in turn and then every whole contig.
        self.piece_start = np.append(self.exon_start, self.starts)
        self.axis = np.append(0, np.cumsum(np.append(self.exon_length, self.lengths)))
        self.unspliced = self.axis[len(self.exon_start)]
        self.origin = self.axis[self.first_exon]
        self.bases = rng.choice(np.frombuffer(b"ACGT", np.uint8), 1 << 24).tobytes().decode()

    def contig_of(self, positions):
        return np.searchsorted(self.starts, positions, "right") - 1

    def anywhere(self, rng, count, room):
        """Return positions on the nuclear chromosomes that have `room` bases after them."""
        contig = rng.choice(24, count, p=self.lengths[:24] / self.lengths[:24].sum())
        return self.starts[contig] + rng.integers(self.lengths[contig] - room)

    def _add_genes(self, rng):
        number = np.arange(self.genes)
        self.exons = np.where(
            number < self.coding, 1 + rng.negative_binomial(3, 0.21, self.genes), rng.geometric(0.45, self.genes)
        )
        self.exons[-MITO - RRNA :] = 1
        self.first_exon = np.append(0, np.cumsum(self.exons))
        firsts, lasts = self.first_exon[:-1], self.first_exon[1:] - 1
        self.exon_length = 30 + rng.lognormal(4.6, 0.5, self.exons.sum()).astype(int)
        self.exon_length[lasts] = 300 + rng.lognormal(6.2, 0.9, self.genes)
        self.exon_length[-MITO - RRNA :] = [1100] * MITO + [13_000] * RRNA
        step = self.exon_length + 70 + np.minimum(rng.lognormal(7.3, 1.4, len(self.exon_length)), 2e5).astype(int)
        offset = np.cumsum(step) - step
        offset -= np.repeat(offset[firsts], self.exons)
        self.span = offset[lasts] + self.exon_length[lasts]
        self.gene_start = self.anywhere(rng, self.genes, self.span)
        self.gene_start[-MITO - RRNA : -RRNA] = self.starts[24] + 600 + 1200 * np.arange(MITO)
        self.gene_start[-RRNA:] = [
            *(self.starts[20] + [8_205_000, 8_389_000, 8_433_000]),
            *(self.starts[25:28] + 105_000),
        ]
        self.exon_start = np.repeat(self.gene_start, self.exons) + offset
        self.is_minus = rng.random(self.genes) < 0.5
        self.level = rng.lognormal(0, 2.2, self.genes) * np.where(number < self.coding, 1, 0.02)
        self.level[-MITO - RRNA :] = 0
        self.paralogues = rng.integers(self.coding // 2, self.genes - MITO - RRNA, (self.genes, MOST_PLACES))
        self.has_paralogues = rng.random(self.genes) < 0.15

    def _add_repeats(self, rng):
        self.copy_start = np.sort(self.anywhere(rng, self.copies, 7000))
        wanted = np.clip(rng.lognormal(5.9, 0.9, self.copies), 20, 6500).astype(int)
        self.copy_length = np.minimum(wanted, np.maximum(np.diff(self.copy_start, append=1 << 40), 12))
        weights = 1 / np.arange(3, SUBFAMILIES + 3)
        self.subfamily = rng.choice(SUBFAMILIES, self.copies, p=weights / weights.sum())
        young = np.flatnonzero((self.subfamily < 4) & (self.copy_length >= LONGEST_FRAGMENT))
        young = rng.permutation(young)
        self.young = young[np.argsort(self.subfamily[young], kind="stable")]  # neighbours here are near copies
        self.young_level = rng.lognormal(0, 2, len(young))


def write_genes(path, genome):
    rng = np.random.default_rng([SEED, 1])
    contigs = genome.contig_of(genome.gene_start)
    transcript = 0
    with open(path, "w") as out:
        out.write("##description: made-up annotation of a human-shaped genome\n##format: gtf\n")
        for gene in np.argsort(genome.gene_start).tolist():
            own = slice(genome.first_exon[gene], genome.first_exon[gene + 1])
            starts = genome.exon_start[own] - genome.starts[contigs[gene]]
            exons = list(zip((starts + 1).tolist(), (starts + genome.exon_length[own]).tolist()))
            name, strand = genome.names[contigs[gene]], "+-"[int(genome.is_minus[gene])]
            kind = "protein_coding" if gene < genome.coding else "lncRNA" if len(exons) > 1 else "processed_pseudogene"

            def line(feature, start, end, text, name=name, strand=strand):
                out.write(f"{name}\tHAVANA\t{feature}\t{start}\t{end}\t.\t{strand}\t.\t{text}\n")

            gene_id, about = f'gene_id "ENSG{gene:011}.{gene % 9 + 1}";', f'gene_type "{kind}"; gene_name "GENE{gene}";'
            havana = f'hgnc_id "HGNC:{gene}"; havana_gene "OTTHUMG{gene:011}.2";'
            line("gene", exons[0][0], exons[-1][1], f"{gene_id} {about} level 2; {havana}")
            for isoform in range(rng.geometric(1 / 8.5 if gene < genome.coding else 1 / 2)):
                transcript += 1
                kept = [exon for exon in exons if not isoform or rng.random() < 0.66] or exons
                head = f'{gene_id} transcript_id "ENST{transcript:011}.1"; {about} transcript_type "{kind}"; '
                head += f'transcript_name "GENE{gene}-{201 + isoform}";'
                tail = f'level 2; transcript_support_level "1"; tag "basic"; {havana} '
                tail += f'havana_transcript "OTTHUMT{transcript:011}.1";'
                line("transcript", kept[0][0], kept[-1][1], f"{head} {tail}")
                for number, (start, end) in enumerate(kept[:: -1 if strand == "-" else 1], 1):
                    text = f'{head} exon_number {number}; exon_id "ENSE{start:011}.1"; {tail}'
                    line("exon", start, end, text)
                    if gene < genome.coding and isoform % 2 == 0:
                        line("CDS", start, end, text)


def write_repeats(path, genome):
    rng = np.random.default_rng([SEED, 2])
    contigs = genome.contig_of(genome.copy_start)
    starts = genome.copy_start - genome.starts[contigs]
    rows = np.column_stack(
        [contigs, starts, genome.copy_length, genome.subfamily, rng.integers(350, size=genome.copies)]
    )
    with open(path, "w") as out:
        for first in range(0, genome.copies, BATCH):
            for contig, start, length, subfamily, diverged in rows[first : first + BATCH].tolist():
                kind, family = CLASSES[subfamily % len(CLASSES)]
                end = start + length
                out.write(
                    f"{585 + (start >> 17)}\t{length * 7}\t{diverged}\t{diverged % 41}\t{diverged % 29}\t"
                    f"{genome.names[contig]}\t{start}\t{end}\t{end - CHROMOSOMES[contig]}\t{'+-'[diverged % 2]}\t"
                    f"{family}{subfamily}\t{kind}\t{family}\t1\t{length}\t{-diverged}\t{start % 9 + 1}\n"
                )


def draw_fragments(genome, level, rng, count):
    """Return for each fragment its places on the axis (the true one first), how many of them count, and its strand."""

    def pick(weights):
        return rng.choice(len(weights), count, p=weights / weights.sum())

    kind = np.array(list(SHARES))[pick(np.array(list(SHARES.values())))]
    place = np.arange(MOST_PLACES)
    gene = np.where(kind == "paralogue", pick(level * genome.has_paralogues), pick(level))
    gene = np.where(kind == "chrM", genome.genes - RRNA - 1 - rng.integers(MITO, size=count), gene)
    genes = np.column_stack([gene, genome.paralogues[gene, 1:]])
    genes[kind == "rRNA"] = genome.genes - RRNA + place % RRNA
    room = np.diff(genome.origin)[genes] - LONGEST_FRAGMENT
    places = genome.origin[genes] + rng.integers(room[:, :1]) % room
    young = (pick(genome.young_level)[:, None] + place * rng.integers(1, 4, (count, 1))) % len(genome.young)
    room = genome.copy_length[genome.young[young]] - LONGEST_FRAGMENT + 1
    for name, positions in {
        "intron": genome.gene_start[gene, None] + rng.integers(genome.span[gene, None] - LONGEST_FRAGMENT),
        "intergenic": genome.anywhere(rng, count, LONGEST_FRAGMENT)[:, None],
        "repeat": genome.copy_start[genome.young[young]] + rng.integers(room[:, :1]) % room,
    }.items():
        places[kind == name] = genome.unspliced + positions[kind == name]
    several = [1 + rng.geometric(0.55, count), rng.integers(3, RRNA + 1, count), 1 + rng.geometric(0.2, count)]
    hits = np.select([kind == "paralogue", kind == "rRNA", kind == "repeat"], several, 1)
    return places, np.minimum(hits, MOST_PLACES), genome.is_minus[gene]


def align(genome, starts):
    """Return the first position, the end and the CIGAR of reads that start at these points of the axis."""
    first, last = (np.searchsorted(genome.axis, at, "right") - 1 for at in (starts, starts + READ - 1))
    shift = genome.piece_start - genome.axis[:-1]
    cigars = [f"{READ}M"] * len(starts)
    for read in np.flatnonzero(first != last).tolist():
        at, cigar = starts[read], ""
        for piece in range(first[read], last[read]):
            cigar += f"{genome.axis[piece + 1] - at}M{shift[piece + 1] - shift[piece]}N"
            at = genome.axis[piece + 1]
        cigars[read] = f"{cigar}{starts[read] + READ - at}M"
    return starts + shift[first], starts + READ + shift[last], cigars


def sam_lines(genome, level, rng, first, count):
    places, hits, is_minus = draw_fragments(genome, level, rng, count)
    read, rank = np.nonzero(np.arange(MOST_PLACES) < hits[:, None])
    gap = np.clip(rng.normal(200, 40, count), READ, LONGEST_FRAGMENT).astype(int) - READ
    left, _, left_cigars = align(genome, places[read, rank])
    right, end, right_cigars = align(genome, places[read, rank] + gap[read])
    contigs = genome.contig_of(left)
    extra = (rank > 0) & (rng.random(len(read)) < 0.3)
    primary = np.where(np.bincount(read, extra) > 0, 0, rng.integers(hits))
    columns = [
        read,
        hits[read],
        (rank - primary[read]) % hits[read] + 1,
        rng.poisson(0.5, count)[read] + extra,
        contigs,
    ]
    columns += [left - genome.starts[contigs] + 1, right - genome.starts[contigs] + 1, end - left, is_minus[read]]
    columns += [places[read, 0] % (len(genome.bases) - LONGEST_FRAGMENT), gap[read]]
    scores = 41 - np.minimum(rng.geometric(0.55, (2 * count, READ)) - 1, 9) * 4
    qualities = (scores + 33).astype(np.uint8).tobytes().decode()
    for row, left_cigar, right_cigar in zip(np.column_stack(columns).tolist(), left_cigars, right_cigars):
        own, nh, hi, edits, contig, pos, mate_pos, length, minus, base, shift = row
        number = first + own
        name = (
            f"A00123:45:HXXYZDSXX:{number % 4 + 1}:{1101 + number // 40_000}:{number * 7919 % 32_003}:{number % 40_000}"
        )
        tags = f"NH:i:{nh}\tHI:i:{hi}\tAS:i:{2 * READ - 2 - 2 * edits}\tnM:i:{edits}"
        mapq = 255 if nh == 1 else 3 if nh == 2 else 1 if nh < 5 else 0
        for mate, flag, cigar, here, there, signed in (
            (0, 99 if minus else 163, left_cigar, pos, mate_pos, length),
            (1, 147 if minus else 83, right_cigar, mate_pos, pos, -length),
        ):
            at, start = (2 * own + mate) * READ, base + mate * shift
            yield (
                f"{name}\t{flag + 256 * (hi > 1)}\t{genome.names[contig]}\t{here}\t{mapq}\t{cigar}\t=\t"
                f"{there}\t{signed}\t{genome.bases[start : start + READ]}\t{qualities[at : at + READ]}\t{tags}\n"
            )


def write_sample(path, genome, pairs, number=0):
    rng = np.random.default_rng([SEED, 3, number])
    level = genome.level * rng.lognormal(0, 0.5, genome.genes)
    command = ["samtools", "view", "--no-PG", "-1", "-o", path, "-"]
    with subprocess.Popen(command, stdin=subprocess.PIPE, text=True) as samtools:
        samtools.stdin.write("@HD\tVN:1.4\n")
        samtools.stdin.writelines(
            f"@SQ\tSN:{name}\tLN:{length}\n" for name, length in zip(genome.names, genome.lengths)
        )
        samtools.stdin.write("@PG\tID:STAR\tPN:STAR\tVN:2.7.10b\n")
        for first in range(0, pairs, BATCH):
            samtools.stdin.writelines(sam_lines(genome, level, rng, first, min(BATCH, pairs - first)))
    if samtools.returncode:
        raise SystemExit(f"samtools could not write {path}")


class HumanShaped:
    """The files in a folder, each of which is written when it is first asked for."""

    def __init__(self, folder: Path, **sizes):
        self.folder = folder
        self._genome = functools.cache(lambda: Genome(**sizes))

    def _file(self, name, write, *arguments) -> Path:
        if not (self.folder / name).exists():
            self.folder.mkdir(parents=True, exist_ok=True)
            write(self.folder / "partial", self._genome(), *arguments)
            (self.folder / "partial").rename(self.folder / name)
        return self.folder / name

    def genes(self) -> Path:
        return self._file("genes.gtf", write_genes)

    def repeats(self) -> Path:
        return self._file("rmsk.txt", write_repeats)

    def sample(self, pairs: int, number: int = 0) -> Path:
        return self._file(f"{pairs}-{number}.bam", write_sample, pairs, number)
