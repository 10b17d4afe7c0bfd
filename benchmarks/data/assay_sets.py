"""Alignments with a known truth for each assay that has a preset.

    python -m benchmarks.data.assay_sets DATA_DIR [--assays rna chip dna long hic] [--seeds 11 2 3]

The recipes here draw from the duplicated region of datasets.py, and name reads as it does. A long read has no
mate, so the two numbers in its name are the true 0-based positions of its leftmost and rightmost base.

Needs: apt-get install samtools rna-star bowtie bwa minimap2
"""

import argparse
import fcntl
from functools import partial
from pathlib import Path

import numpy as np

from benchmarks.data import datasets
from benchmarks.data.datasets import BASES, COMPLEMENT, DUPLICATED_REGION, PEAK_REACH, Sequencer

# The recipes of each assay, with their scales. A name that ends in _all is aligned with `bwa mem -a`; those reads are
# single, since that flag lists no other hits for a proper pair.
ASSAYS = {
    "rna": {"rna_se51": 0.2, "rna_pe76": 0.2},
    "chip": {"chip50": 1.0, "chip_pe50": 1.0, "chip_se50_all": 0.3},
    "dna": {"dna_pe100": 1.0, "dna_se50": 0.25, "dna_se100_all": 0.4},
    "long": {"long_dna": 1.0, "long_rna": 1.0},
    "hic": {"hic_pe75": 1.0},
}
TUNING_SEEDS = (11,)
HELD_OUT_SEEDS = (2, 3)

VARIANT_RATE = 0.001
SHORT_READ_ERROR = 0.005
LONG_READ_ERRORS = {"mismatch": 0.025, "insertion": 0.015, "deletion": 0.02}
SHORTEST_LONG_READ = 300
HIC_READ_LENGTH = 75
SITE_REACH = 400
SHORTEST_CONTACT = 1000

BWA = "([ -f region.fa.bwt ] || bwa index region.fa) 2>/dev/null && bwa mem %s region.fa {reads} 2>/dev/null"
MINIMAP2 = "minimap2 -t 1 -a -x %s -N 20 region.fa {reads} 2>/dev/null"


def load_region(folder: Path) -> np.ndarray:
    return datasets.load_genome(folder)[DUPLICATED_REGION]


def substitute(bases: np.ndarray, rate: float, random: np.random.Generator) -> np.ndarray:
    """A copy in which a share `rate` of the known bases have become another base."""
    changed = np.flatnonzero((random.random(len(bases)) < rate) & np.isin(bases, BASES))
    copy = bases.copy()
    copy[changed] = BASES[(np.searchsorted(BASES, bases[changed]) + random.integers(1, 4, len(changed))) % 4]
    return copy


def is_clean(region: np.ndarray, starts: np.ndarray, sizes: np.ndarray | int) -> np.ndarray:
    """Whether each fragment lies within the region and clear of the assembly's gaps."""
    gaps = np.flatnonzero(region == ord("N"))
    ends = starts + sizes
    return (starts >= 0) & (ends <= len(region)) & (np.searchsorted(gaps, starts) == np.searchsorted(gaps, ends))


def scatter(region: np.ndarray, sizes: np.ndarray, random: np.random.Generator) -> np.ndarray:
    """A random clean start for a fragment of each size."""
    starts = np.full(len(sizes), -1)
    while (unplaced := ~is_clean(region, starts, sizes)).any():
        starts[unplaced] = random.integers(len(region), size=unplaced.sum())
    return starts


def sequence_anywhere(sequencer: Sequencer, region: np.ndarray, source: str, sizes: np.ndarray) -> None:
    """Write an inward pair from a random place for each fragment size."""
    sizes = sizes.clip(sequencer.length).astype(int)
    sequencer.sequence(region, source, np.arange(len(region)), scatter(region, sizes, sequencer.random), sizes)


def dna_fragments(folder: Path, stem: str, random: np.random.Generator, scale: float, paired: bool, flags: str) -> None:
    """Whole-genome fragments of a donor, to depth 6 if both ends are read, aligned by `bwa mem` with these flags."""
    donor = substitute(load_region(folder), VARIANT_RATE, random)
    sequencer = Sequencer(folder, stem, random, 100, SHORT_READ_ERROR, paired)
    pairs = int(6 * scale * np.isin(donor, BASES).sum() / (2 * sequencer.length))
    sequence_anywhere(sequencer, donor, "region", random.normal(450, 90, pairs))
    sequencer.align(BWA % flags)


def chip_fragments(
    folder: Path, stem: str, random: np.random.Generator, scale: float, paired: bool, flags: str
) -> None:
    """As many fragments in the background and the peaks as chip50 has, aligned by `bwa mem` with these flags."""
    region = load_region(folder)
    positions = np.arange(len(region))
    sequencer = Sequencer(folder, stem, random, 50, SHORT_READ_ERROR, paired)
    sequence_anywhere(sequencer, region, "background", random.normal(200, 40, int(100_000 * scale)))
    for kind, summit in datasets.peaks(folder, random):
        height = int(scale * random.lognormal(5, 0.7))
        sizes = random.normal(200, 40, height).clip(sequencer.length, PEAK_REACH).astype(int)
        sequencer.sequence(region, f"{kind}@{summit}", positions, summit - random.integers(sizes), sizes)
    sequencer.align(BWA % flags, shuffle=True)


def with_long_read_errors(bases: np.ndarray, random: np.random.Generator) -> np.ndarray:
    bases = substitute(bases, LONG_READ_ERRORS["mismatch"], random)
    bases = bases[random.random(len(bases)) >= LONG_READ_ERRORS["deletion"]]
    insertions = np.flatnonzero(random.random(len(bases)) < LONG_READ_ERRORS["insertion"])
    return np.insert(bases, insertions, random.choice(BASES, len(insertions)))


class LongReadSequencer(Sequencer):
    """Reads whole molecules from either strand, with errors like Nanopore's."""

    def __init__(self, folder: Path, stem: str, random: np.random.Generator) -> None:
        super().__init__(folder, stem, random, length=0, error=0, paired=False)

    def sequence_molecule(self, genome: np.ndarray, source: str, positions: np.ndarray) -> None:
        bases = with_long_read_errors(genome[positions], self.random)
        if self.random.random() < 0.5:
            bases = COMPLEMENT[bases][::-1]
        name = f"{self.serial}:{source}:{positions[0]}:{positions[-1]}"
        quality = b"-" * len(bases)  # Phred 12 is 6% errors
        self.files[0].write(b"@%s\n%s\n+\n%s\n" % (name.encode(), bases.tobytes(), quality))
        self.serial += 1


def long_dna(folder: Path, stem: str, random: np.random.Generator, scale: float) -> None:
    """Reads of a donor with a median length of 4 kb, to depth 8."""
    donor = substitute(load_region(folder), VARIANT_RATE, random)
    sequencer = LongReadSequencer(folder, stem, random)
    median = 4000
    sigma = 0.6
    reads = int(8 * scale * np.isin(donor, BASES).sum() / (median * np.exp(sigma**2 / 2)))
    sizes = random.lognormal(np.log(median), sigma, reads).clip(SHORTEST_LONG_READ, 50_000).astype(int)
    for start, size in zip(scatter(donor, sizes, random), sizes):
        sequencer.sequence_molecule(donor, "region", np.arange(start, start + size))
    sequencer.align(MINIMAP2 % "map-ont")


def region_transcripts(folder: Path) -> dict[str, np.ndarray]:
    """The positions in the region of each gene that lies wholly within it."""
    genes = {name: datasets.positions_of(exons) for name, exons in datasets.load_genes(folder).items()}
    return {
        name: positions - DUPLICATED_REGION.start
        for name, positions in genes.items()
        if positions[0] >= DUPLICATED_REGION.start and positions[-1] < DUPLICATED_REGION.stop
    }


def long_rna(folder: Path, stem: str, random: np.random.Generator, scale: float) -> None:
    """Reads of cDNA with log-normal expression, which lack the 5' end where reverse transcription stopped early."""
    region = load_region(folder)
    transcripts = region_transcripts(folder)
    sequencer = LongReadSequencer(folder, stem, random)
    expression = random.lognormal(0, 1.8, len(transcripts))
    counts = random.multinomial(int(15_000 * scale), expression / expression.sum())
    for (name, positions), count in zip(transcripts.items(), counts):
        on_plus_strand = name.endswith("p")
        for size in random.lognormal(np.log(1000), 0.6, count).clip(SHORTEST_LONG_READ).astype(int):
            sequencer.sequence_molecule(region, name, positions[-size:] if on_plus_strand else positions[:size])
    sequencer.align(MINIMAP2 % "splice", shuffle=True)


def restriction_sites(region: np.ndarray) -> np.ndarray:
    """The middle of each GATC that has room for a mate on both sides."""
    words = np.lib.stride_tricks.sliding_window_view(region, 4)
    sites = np.flatnonzero((words == np.frombuffer(b"GATC", np.uint8)).all(axis=1)) + 2
    return sites[is_clean(region, sites - SITE_REACH, 2 * SITE_REACH)]


def contacts(region: np.ndarray, count: int, random: np.random.Generator) -> np.ndarray:
    """A row of two ligated sites for each contact, whose frequency falls as 1 / distance."""
    sites = restriction_sites(region)
    visibility = random.lognormal(0, 0.7, len(sites))
    # Propose many more than are needed, so that the visibility of both ends can choose among them.
    left = random.integers(len(sites), size=10 * count)
    distances = np.exp(random.uniform(np.log(SHORTEST_CONTACT), np.log(len(region)), len(left)))
    targets = sites[left] + distances.astype(int)
    proposals = np.column_stack([left, np.searchsorted(sites, targets)])
    proposals = proposals[is_clean(region, targets, 1) & (targets <= sites[-1])]
    weights = visibility[proposals].prod(axis=1)
    return random.permuted(sites[random.choice(proposals, count, p=weights / weights.sum())], axis=1)


def reads_towards(region: np.ndarray, sites: np.ndarray, random: np.random.Generator) -> tuple[np.ndarray, list[int]]:
    """The bases and the leftmost positions of reads that point at `sites` and stop short of the ligation junction."""
    distances = random.integers(HIC_READ_LENGTH, SITE_REACH, len(sites))
    reverse = random.random(len(sites)) < 0.5
    starts = np.where(reverse, sites + distances - HIC_READ_LENGTH, sites - distances)
    bases = region[starts[:, None] + np.arange(HIC_READ_LENGTH)]
    return np.where(reverse[:, None], COMPLEMENT[bases][:, ::-1], bases), starts.tolist()


def hic(folder: Path, stem: str, random: np.random.Generator, scale: float) -> None:
    """Contacts between restriction sites, and a tenth of ordinary pairs from fragments that were never ligated."""
    region = load_region(folder)
    sequencer = Sequencer(folder, stem, random, HIC_READ_LENGTH, SHORT_READ_ERROR, paired=True)
    ends = contacts(region, int(135_000 * scale), random)
    mates, truth = zip(*(reads_towards(region, sites, random) for sites in ends.T))
    sequencer.write("contact", mates, truth)
    sequence_anywhere(sequencer, region, "unligated", random.normal(350, 70, int(15_000 * scale)))
    sequencer.align(BWA % "-5SP -h 20", shuffle=True)


RECIPES = datasets.RECIPES | {
    "chip_pe50": partial(chip_fragments, paired=True, flags="-h 20"),
    "chip_se50_all": partial(chip_fragments, paired=False, flags="-a"),
    "dna_pe100": partial(dna_fragments, paired=True, flags="-h 20"),
    "dna_se100_all": partial(dna_fragments, paired=False, flags="-a"),
    "long_dna": long_dna,
    "long_rna": long_rna,
    "hic_pe75": hic,
}


def dataset(folder: Path, name: str, seed: int = 1, scale: float = 1.0) -> Path:
    """The BAM, which is made if it is not there yet."""
    locks = folder / "locks"
    locks.mkdir(parents=True, exist_ok=True)
    # A benchmark may ask for a set that another process is still making.
    with (locks / f"{name}.{seed}.{scale:g}").open("w") as lock:
        fcntl.flock(lock, fcntl.LOCK_EX)
        return datasets.dataset(folder, name, seed, scale, RECIPES)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("folder", type=Path, metavar="DATA_DIR")
    parser.add_argument("--assays", nargs="+", choices=ASSAYS, default=list(ASSAYS))
    parser.add_argument("--seeds", nargs="+", type=int, default=[*TUNING_SEEDS, *HELD_OUT_SEEDS])
    arguments = parser.parse_args()
    for seed in arguments.seeds:
        for assay in arguments.assays:
            for name, scale in ASSAYS[assay].items():
                print(dataset(arguments.folder.resolve(), name, seed, scale), flush=True)


if __name__ == "__main__":
    main()
