"""Random but well-formed reads in the dialects of many aligners. Each dialect gives the records of one name."""

from dataclasses import dataclass, field, replace
from random import Random

from pysam import (
    FMREVERSE,
    FMUNMAP,
    FPAIRED,
    FPROPER_PAIR,
    FREAD1,
    FREAD2,
    FREVERSE,
    FSECONDARY,
    FSUPPLEMENTARY,
    FUNMAP,
)

from benchmarks.audit.tags import reverse_complement
from support import header_text

HEADER = header_text({"one": 100_000, "two": 100_000, "one_KI1v1_alt": 100_000}) + "@SQ\tSN:marked\tLN:100000\tAH:*\n"
ALT_CONTIGS = ("one_KI1v1_alt", "marked")
# Few, so that reads compete, and so far apart that a pair across two of them is outside any library's range.
SITES = [(contig, position) for contig in ("one", "two") for position in (1_000, 20_000, 50_000, 90_000)]
LENGTH = 50
LONG_LENGTH = 400


@dataclass
class Line:
    """A record. Its bases, its qualities and `aligned` are in the order of sequencing, whatever the strand."""

    bases: str
    qualities: str
    contig: str
    position: int
    reverse: bool
    aligned: range
    flag: int = 0
    mapq: int = 0
    clip: str = "S"
    intron: int = 0
    has_bases: bool = True
    has_old_qualities: bool = False
    tags: dict[str, object] = field(default_factory=dict)
    mate: "Line | None" = field(default=None, repr=False, compare=False)

    @property
    def end(self):
        return self.position + len(self.aligned) + self.intron

    @property
    def strand(self):
        return "-" if self.reverse else "+"

    def cigar(self, clip=None):
        if self.flag & FUNMAP:
            return "*"
        clip = clip or self.clip
        matches = len(self.aligned)
        middle = f"10M{self.intron}N{matches - 10}M" if self.intron else f"{matches}M"
        clips = [f"{size}{clip}" if size else "" for size in (self.aligned.start, len(self.bases) - self.aligned.stop)]
        return middle.join(clips[::-1] if self.reverse else clips)

    def stored(self, values):
        if self.clip == "H":
            values = values[self.aligned.start : self.aligned.stop]
        return values[::-1] if self.reverse else values

    def template_length(self):
        mate = self.mate
        if mate.contig != self.contig or (self.flag | mate.flag) & FUNMAP:
            return 0
        span = max(self.end, mate.end) - min(self.position, mate.position)
        return span if (self.position, self.flag & FREAD2) < (mate.position, mate.flag & FREAD2) else -span

    def text(self, name):
        flag = self.flag | FREVERSE * self.reverse
        mate_fields = ["*", 0, 0]
        if self.mate:
            flag |= FMREVERSE * self.mate.reverse | FMUNMAP * bool(self.mate.flag & FUNMAP)
            mate_fields = [self.mate.contig, self.mate.position, self.template_length()]
        bases = reverse_complement(self.bases)[::-1] if self.reverse else self.bases
        content = [self.stored(bases), self.stored(self.qualities)] if self.has_bases else ["*", "*"]
        tags = [f"{key}:{value}" for key, value in self.tags.items()]
        if self.has_old_qualities and self.has_bases:
            tags.append(f"OQ:Z:{self.stored(self.qualities.lower())}")
        fields = [name, flag, self.contig, self.position, self.mapq, self.cigar(), *mate_fields, *content, *tags]
        return "\t".join(map(str, fields))


def near(random, site, offset=0):
    contig, position = site
    return {"contig": contig, "position": position + offset + random.randrange(60), "reverse": random.random() < 0.5}


def hits(random, count, length=LENGTH, aligned=None):
    """Alignments of the same bases of a new read, each at its own site; all but the first are secondary."""
    bases = "".join(random.choices("ACGT", k=length))
    qualities = "".join(random.choices("ABCDEFGHIJ", k=length))
    aligned = aligned or range(length)
    lines = []
    for site in random.sample(SITES, count):
        start = aligned.start + random.choice([0, 0, 0, 0, 1])
        stop = aligned.stop - random.choice([0, 0, 0, 0, 2])
        edits = random.choice([0, 0, 0, 1])
        line = Line(bases, qualities, **near(random, site), aligned=range(start, stop))
        line.flag = FSECONDARY if lines else 0
        line.tags = {"NM:i": edits, "AS:i": stop - start - 5 * edits}
        lines.append(line)
    return lines


def several(random, **options):
    return hits(random, random.randint(2, 4), **options)


def place_opposite(random, line, mate):
    """Puts the mate where the library would."""
    distance = random.randint(100, 200)
    mate.contig = line.contig
    mate.position = line.position - distance if line.reverse else line.position + distance
    mate.reverse = not line.reverse


def pair_up(random, firsts, lasts, is_proper):
    """Each record points at the first record of the other mate."""
    mate_tags = random.choice([[], ["MC:Z"], ["MC:Z", "MQ:i"]])
    for lines, end, mate in ((firsts, FREAD1, lasts[0]), (lasts, FREAD2, firsts[0])):
        values = {"MC:Z": mate.cigar(), "MQ:i": mate.mapq}
        for line in lines:
            line.mate = mate
            line.flag |= FPAIRED | end
            if not mate.flag & FUNMAP:
                line.tags |= {key: values[key] for key in mate_tags}
        lines[0].flag |= FPROPER_PAIR * is_proper
    return firsts + lasts


def as_star(random, lines):
    for index, line in enumerate(lines, 1):
        line.mapq = {1: 255, 2: 3}.get(len(lines), 1)
        line.tags |= {"NH:i": len(lines), "HI:i": index, "CB:Z": "ACGT-1", "GX:Z": f"gene_{line.position}"}
        if random.random() < 0.2:
            line.intron = 40
            line.tags["XS:A"] = line.strand
    return lines


def as_xa(random, lines):
    """Only the primary is written; it lists the others."""
    primary, *others = lines
    primary.mapq = random.choice([0, 0, 25])
    primary.has_old_qualities = random.random() < 0.5
    primary.tags |= {"XS:i": 45, "UQ:i": 30, "YD:A": "f", "XF:Z": "CODING", "RX:Z": "ACGT"}
    if others:
        listed = (f"{hit.contig},{hit.strand}{hit.position},{hit.cigar()},{hit.tags['NM:i']};" for hit in others)
        primary.tags["XA:Z"] = "".join(listed)
    return [primary]


def as_bwa_all(random, lines):
    """As `bwa mem -a` writes them."""
    lines[0].mapq = random.choice([0, 0, 25])
    lines[0].has_old_qualities = random.random() < 0.5
    lines[0].tags["RX:Z"] = "ACGT"
    for line in lines[1:]:
        line.has_bases = False
        line.clip = random.choice("SH")
    return lines


def as_bwa(random, lines):
    return random.choice([as_xa, as_bwa_all])(random, lines)


def part_of(random, line, aligned, flag):
    """Another piece of the read, away from every site."""
    place = near(random, random.choice(SITES), 5_000)
    clip = random.choice("HHS")
    return replace(line, **place, aligned=aligned, flag=flag, mapq=60, clip=clip, intron=0, tags={"NM:i": 0})


def chain(*lines):
    for line in lines:
        others = [other for other in lines if other is not line]
        entries = (f"{o.contig},{o.position},{o.strand},{o.cigar('S')},{o.mapq},{o.tags['NM:i']};" for o in others)
        line.tags["SA:Z"] = "".join(entries)


def unique(random):
    return hits(random, 1)


def unique_pair(random):
    firsts = unique(random)
    lasts = unique(random)
    firsts[0].mapq = lasts[0].mapq = 60
    place_opposite(random, firsts[0], lasts[0])
    return pair_up(random, firsts, lasts, is_proper=True)


def star(random):
    return as_star(random, several(random))


def star_pair(random):
    firsts = as_star(random, several(random))
    lasts = as_star(random, hits(random, len(firsts)))
    if random.random() < 0.3:
        # STAR repeats a mate that has one place for each place of the other.
        firsts[1] = replace(firsts[0], flag=FSECONDARY, tags=firsts[0].tags | {"HI:i": 2})
    for index, (first, last) in enumerate(zip(firsts, lasts)):
        place_opposite(random, first, last)
        if index and last.position == lasts[0].position:
            last.position += 1
        pair_up(random, [first], [last], is_proper=True)
    return firsts + lasts


def star_chimeric(random):
    lines = as_star(random, several(random, aligned=range(30)))
    shared = part_of(random, lines[0], range(30, LENGTH), 0)
    parts = []
    for line in lines:
        part = random.choice([shared, part_of(random, line, range(30, LENGTH), 0)])
        line.tags["ch:A"] = 1
        tags = {key: line.tags[key] for key in ("NH:i", "HI:i", "NM:i", "ch:A")}
        parts.append(replace(part, flag=line.flag | FSUPPLEMENTARY, mapq=line.mapq, tags=tags))
        chain(line, parts[-1])
    return lines + parts


def bwa_xa(random):
    return as_xa(random, several(random))


def bwa_all(random):
    return as_bwa_all(random, several(random))


def bwa_pair(random):
    """A proper pair; of the other hits, some face a hit of the mate and some lie far from any."""
    firsts = several(random)
    lasts = hits(random, random.randint(1, 4))
    place_opposite(random, firsts[0], lasts[0])
    for first, last in zip(firsts[1:], lasts[1:]):
        if random.random() < 0.7:
            place_opposite(random, first, last)
    write = random.choice([as_xa, as_bwa_all])
    mates = [write(random, firsts), write(random, lasts)]
    random.shuffle(mates)
    return pair_up(random, *mates, is_proper=True)


def split(random, flag=FSUPPLEMENTARY):
    lines = as_bwa(random, several(random, aligned=range(30)))
    part = part_of(random, lines[0], range(30, LENGTH), flag)
    if random.random() < 0.3:
        part.tags["XA:Z"] = f"two,{part.strand}70001,{part.cigar('S')},0;"
    chain(lines[0], part)
    return [*lines, part]


def bwa_m_split(random):
    return split(random, FSECONDARY)


def split_pair(random):
    firsts = random.choice([split, bwa_m_split])(random)
    lasts = as_bwa(random, hits(random, random.randint(1, 2)))
    is_proper = random.random() < 0.5
    if is_proper:
        place_opposite(random, firsts[0], lasts[0])
    return pair_up(random, firsts, lasts, is_proper)


def discordant_pair(random):
    firsts = as_bwa(random, several(random))
    lasts = as_bwa(random, hits(random, random.randint(1, 3)))
    lasts[0].position += 3_000
    return pair_up(random, firsts, lasts, is_proper=False)


def unmapped(random):
    return [replace(unique(random)[0], contig="*", position=0, reverse=False, flag=FUNMAP, tags={})]


def unmapped_mate(random):
    lines = random.choice([star, bwa_xa, bwa_all])(random)
    mate = unmapped(random)[0]
    # BWA puts it beside its mate; STAR puts it nowhere.
    if "NH:i" not in lines[0].tags:
        mate.contig = lines[0].contig
        mate.position = lines[0].position
    mates = [lines, [mate]]
    random.shuffle(mates)
    return pair_up(random, *mates, is_proper=False)


def long_read(random):
    """From minimap2, with methylation calls. A secondary may cover fewer bases, or hold only those it covers."""
    is_split = random.random() < 0.4
    lines = several(random, length=LONG_LENGTH, aligned=range(250 if is_split else LONG_LENGTH))
    primary = lines[0]
    primary.mapq = random.choice([0, 1, 20])
    skips = f"{random.randrange(5)},{random.randrange(20)}"
    primary.tags |= {"tp:A": "P", "s2:i": 90, "MM:Z": f"C+m?,{skips};", "ML:B": "C,250,10", "MN:i": LONG_LENGTH}
    for line in lines[1:]:
        line.tags["tp:A"] = "S"
        line.has_bases = random.random() < 0.5
        line.clip = "H" if line.has_bases else "S"
        if random.random() < 0.2:
            line.aligned = range(40, 220)
            line.tags["AS:i"] = len(line.aligned)
        if line.has_bases and random.random() < 0.5:
            line.tags["MN:i"] = len(line.aligned)
    if is_split:
        lines.append(part_of(random, primary, range(250, LONG_LENGTH), FSUPPLEMENTARY))
        lines[-1].tags["tp:A"] = "P"
        chain(primary, lines[-1])
    return lines


def alt_hit(random):
    lines = several(random)
    lines[1].contig = random.choice(ALT_CONTIGS)
    return as_bwa(random, lines)


def unique_on_alt(random):
    """Coverage that would draw reads to the ALT contigs."""
    return [replace(unique(random)[0], contig=random.choice(ALT_CONTIGS))]


def rescued(random):
    lines = star(random)
    for line in lines:
        line.mapq = 0
    lines[0].mapq = 255
    lines[0].tags["mm:i"] = 1
    return lines


def namesakes(random):
    dialect = random.choice([unique, unique_pair, star, bwa_xa])
    return dialect(random) + dialect(random)


def orphans(random):
    """What deduplication leaves of a multimapper."""
    return [line for line in random.choice([star, star_pair])(random) if line.flag & FSECONDARY]


def orphan_part(random):
    return random.choice([split, bwa_m_split])(random)[-1:]


def lone_nh(random):
    return [line for line in random.choice([star, star_pair])(random) if not line.flag & FSECONDARY]


MOVABLE = (
    *(star, star_pair, star_chimeric, bwa_xa, bwa_all, bwa_pair),
    *(split, bwa_m_split, split_pair, discordant_pair, unmapped_mate, long_read, alt_hit),
)
OTHERS = (rescued, namesakes, orphans, orphan_part, lone_nh, unmapped)
DIALECTS = {dialect.__name__: dialect for dialect in MOVABLE + OTHERS}


def mixed_sam(seed, dialects, library_pairs, suffixes, order):
    """The text of a file with a few reads of each dialect. A read's name is its dialect, a dash and a number."""
    random = Random(seed)
    counts = {unique: 20, unique_on_alt: 10, unique_pair: library_pairs} | {DIALECTS[name]: 8 for name in dialects}
    ending = {0: "", FREAD1: suffixes[0], FREAD2: suffixes[1]}
    records = []
    for dialect, count in counts.items():
        for number in range(count):
            for line in dialect(random):
                name = f"{dialect.__name__}-{number}{ending[line.flag & (FREAD1 | FREAD2)]}"
                records.append((line, line.text(name)))
    if order == "shuffled":
        random.shuffle(records)
    elif order == "coordinate":
        contigs = ["one", "two", *ALT_CONTIGS, "*"]
        records.sort(key=lambda record: (contigs.index(record[0].contig), record[0].position))
    return HEADER + "".join(f"{text}\n" for _, text in records)
