"""Small reads in each aligner's manner, with what must become of them.

Unique reads leave gaps of 10 bases at two:500 and two:700, so a read that can go there does.
"""

from typing import NamedTuple

CONTIGS = {"one": 100_000, "two": 100_000, "odd;name": 1000}
FLANKS = [f"flank{at} 0 two {at} 60 30M * 0 0 {'A' * 30} *" for at in (710, 670, 510, 470)]
FORWARD, REVERSE = "AACCGGTTAC ABCDEFGHIJ", "GTAACCGGTT JIHGFEDCBA"
LONG = "AACCGGTTACGGGGGTTTTT ABCDEFGHIJKLMNOPQRST"
ODD, ODD_REVERSE = "AACCGNTRACG ABCDEFGHIJK", "CGTYANCGGTT KJIHGFEDCBA"
CHOSEN = "NH:i:1 zn:i:2"


class Case(NamedTuple):
    given: list
    every: list  # without -b: for each record its new flag or line, or a tuple of it and the record added after it
    best: list
    options: dict = {}

    @property
    def expected(self):
        lines = []
        for line, changes in zip(self.given, self.every, strict=True):
            name, _, rest = line.split(" ", 2)
            for change in changes if isinstance(changes, tuple) else [changes]:
                lines.append(f"{name} {change} {rest}" if isinstance(change, int) else change)
        return lines


def unchanged(given, best=None):
    return Case(given, given, given if best is None else best)


SPLIT = f"r 0 one 100 9 10M10S * 0 0 {LONG} NM:i:0 SA:Z:one,5000,+,10S10M,9,0;"
PART = "r {} one 5000 9 10H10M * 0 0 GGGGGTTTTT KLMNOPQRST NM:i:0 SA:Z:one,100,+,10M10S,9,0;"

SINGLE = {
    "STAR AllBestScore": Case(
        [
            f"r 0 one 100 3 10M * 0 0 {FORWARD} NH:i:2 HI:i:1 nM:i:0",
            f"r 0 two 500 3 10M * 0 0 {FORWARD} NH:i:2 HI:i:2 nM:i:0",
        ],
        [256, 0],
        [f"r 0 two 500 3 10M * 0 0 {FORWARD} NH:i:1 HI:i:1 nM:i:0 zn:i:2"],
    ),
    "TopHat2 counts from 0 and repeats records": Case(
        [
            f"r 0 one 100 1 10M * 0 0 {FORWARD} NH:i:3 CC:Z:two CP:i:500 HI:i:0",
            *[f"r 256 two 500 1 10M * 0 0 {FORWARD} NH:i:3 CC:Z:= CP:i:500 HI:i:1"] * 2,
        ],
        [256, 0, 256],
        [f"r 0 two 500 1 10M * 0 0 {FORWARD} NH:i:1 HI:i:0 zn:i:2"],
    ),
    "Bowtie 2 has a score in XS and no MAPQ on secondaries": Case(
        [f"r 0 one 100 1 10M * 0 0 {FORWARD} XS:i:43 NM:i:0", f"r 272 two 500 255 10M * 0 0 {REVERSE} XS:i:45 NM:i:0"],
        [256, f"r 16 two 500 1 10M * 0 0 {REVERSE} XS:i:45 NM:i:0"],
        [f"r 16 two 500 1 10M * 0 0 {REVERSE} XS:i:45 NM:i:0 {CHOSEN}"],
        {"strand_specific": True},
    ),
    "Bowtie 1 has a stratum in XA": Case(
        [f"r 0 one 100 255 10M * 0 0 {FORWARD} XA:i:0", f"r 0 two 500 255 10M * 0 0 {FORWARD} XA:i:1"],
        [256, 0],
        [f"r 0 two 500 255 10M * 0 0 {FORWARD} {CHOSEN}"],
    ),
    "Subread with --mapq": Case(
        [f"r 0 one 100 0 10M * 0 0 {FORWARD} HI:i:1 NH:i:2", f"r 256 two 500 0 10M * 0 0 {FORWARD} HI:i:2 NH:i:2"],
        [256, f"r 0 two 500 30 10M * 0 0 {FORWARD} HI:i:2 NH:i:2"],
        [f"r 0 two 500 30 10M * 0 0 {FORWARD} HI:i:1 {CHOSEN}"],
        {"mapq": 30},
    ),
    "XA hit is added": Case(
        [
            f"r 1024 one 100 0 10M * 0 0 {FORWARD} NM:i:0 MD:Z:10 AS:i:10 XS:i:9 CB:Z:x"
            " XA:Z:odd;name,+5,10M,0;two,-500,10M,1;"
        ],
        [(1280, f"r 1040 two 500 0 10M * 0 0 {REVERSE} NM:i:1 CB:Z:x")],
        [f"r 1040 two 500 0 10M * 0 0 {REVERSE} NM:i:1 CB:Z:x NH:i:1 zn:i:3"],
    ),
    "XA hit with clips, from a reversed lister that lies after it": Case(
        [f"r 16 two 9000 0 11M * 0 0 {ODD_REVERSE} NM:i:0 XA:Z:two,+500,1S10M,0"],
        [(272, f"r 0 two 500 0 1S10M * 0 0 {ODD} NM:i:0")],
        [f"r 0 two 500 0 1S10M * 0 0 {ODD} NM:i:0 {CHOSEN}"],
    ),
    "XA hit loses": unchanged(
        [f"r 0 two 500 0 10M * 0 0 {FORWARD} NM:i:0 XA:Z:one,+100,10M,0;"],
        [f"r 0 two 500 0 10M * 0 0 {FORWARD} NM:i:0 {CHOSEN}"],
    ),
    "XA hit has too many edits": unchanged(
        [f"r 0 one 100 9 10M * 0 0 {FORWARD} NM:i:0 XA:Z:two,+500,10M,2;"],
        [f"r 0 one 100 9 10M * 0 0 {FORWARD} NM:i:0 NH:i:1 zn:i:1"],
    ),
    "XA hit has a record already": Case(
        [f"r 0 one 100 0 10M * 0 0 {FORWARD} NM:i:0 XA:Z:two,+500,10M,0;", "r 256 two 500 0 10M * 0 0 * * NM:i:0"],
        [256, f"r 0 two 500 0 10M * 0 0 {FORWARD} NM:i:0"],
        [f"r 0 two 500 0 10M * 0 0 {FORWARD} NM:i:0 {CHOSEN}"],
    ),
    "XA hit borrows from a third record": Case(
        ["r 256 one 100 0 10M * 0 0 * * NM:i:0 XA:Z:two,+500,10M,0;", f"r 16 one 900 0 10M * 0 0 {REVERSE} NM:i:0"],
        [(256, f"r 0 two 500 0 10M * 0 0 {FORWARD} NM:i:0"), 272],
        [f"r 0 two 500 0 10M * 0 0 {FORWARD} NM:i:0 NH:i:1 zn:i:3"],
    ),
    "BWA -a has hard clips and no bases": Case(
        [f"r 0 one 100 0 11M * 0 0 {ODD}", "r 272 two 500 0 1H10M * 0 0 * *"],
        [256, f"r 16 two 500 0 1S10M * 0 0 {ODD_REVERSE}"],
        [f"r 16 two 500 0 1S10M * 0 0 {ODD_REVERSE} {CHOSEN}"],
    ),
    "minimap2 has soft clips and no bases": Case(
        [f"r 16 one 100 0 11M * 0 0 {ODD_REVERSE} tp:A:P", "r 256 two 500 0 10M1S * 0 0 * * tp:A:S"],
        [f"r 272 one 100 0 11M * 0 0 {ODD_REVERSE} tp:A:S", f"r 0 two 500 0 10M1S * 0 0 {ODD} tp:A:P"],
        [f"r 0 two 500 0 10M1S * 0 0 {ODD} tp:A:P {CHOSEN}"],
    ),
    "clips stay hard where no record has the bases": Case(
        [f"r 0 one 100 0 3H11M * 0 0 {ODD}", "r 272 two 500 0 1H10M3H * 0 0 * *"],
        [256, f"r 16 two 500 0 1S10M3H * 0 0 {ODD_REVERSE}"],
        [f"r 16 two 500 0 1S10M3H * 0 0 {ODD_REVERSE} {CHOSEN}"],
    ),
    "only the qualities are missing": Case(
        [f"r 0 one 100 0 10M * 0 0 {FORWARD}", "r 272 two 500 0 10M * 0 0 GTAACCGGTT *"],
        [256, f"r 16 two 500 0 10M * 0 0 {REVERSE}"],
        [f"r 16 two 500 0 10M * 0 0 {REVERSE} {CHOSEN}"],
    ),
    "no record has fitting bases": Case(
        ["r 0 one 100 0 2H8M * 0 0 CCGGTTAC CDEFGHIJ", "r 256 two 500 0 10M * 0 0 * *"],
        [256, 0],
        [f"r 0 two 500 0 10M * 0 0 * * {CHOSEN}"],
    ),
    "an unmoved primary holds less than another record": Case(
        ["r 0 two 500 0 10M1H * 0 0 AACCGNTRAC ABCDEFGHIJ", f"r 272 one 100 0 11M * 0 0 {ODD_REVERSE}"],
        [f"r 0 two 500 0 10M1S * 0 0 {ODD}", 272],
        [f"r 0 two 500 0 10M1S * 0 0 {ODD} {CHOSEN}"],
    ),
    "no primary": Case(
        [
            f"r 256 one 100 0 10M * 0 0 {FORWARD}",
            "r 256 two 500 0 10M * 0 0 * *",
            f"s 256 one 900 0 10M * 0 0 {FORWARD}",
        ],
        [256, f"r 0 two 500 0 10M * 0 0 {FORWARD}", 0],
        [f"r 0 two 500 0 10M * 0 0 {FORWARD} {CHOSEN}", f"s 0 one 900 0 10M * 0 0 {FORWARD}"],
    ),
    "equal names in two read groups": Case(
        [
            f"r 0 one 100 0 10M * 0 0 {FORWARD} RG:Z:a",
            f"r 0 one 900 0 10M * 0 0 {REVERSE} RG:Z:b",
            "r 256 two 500 0 10M * 0 0 * * RG:Z:b",
        ],
        [0, 256, f"r 0 two 500 0 10M * 0 0 {REVERSE} RG:Z:b"],
        [f"r 0 one 100 0 10M * 0 0 {FORWARD} RG:Z:a", f"r 0 two 500 0 10M * 0 0 {REVERSE} RG:Z:b {CHOSEN}"],
    ),
    "an alternative to another part is no candidate": unchanged(
        [SPLIT, PART.format(2048), "r 256 two 500 0 10H10M * 0 0 * * NM:i:0"], [SPLIT, PART.format(2048)]
    ),
}
for style, flag in {"supplementary": 2048, "BWA -M": 256}.items():
    at_gap = PART.format(flag).replace("one 5000", "two 500")
    SINGLE[f"{style} part is no candidate"] = unchanged([SPLIT, at_gap])
    SINGLE[f"{style} part's XA is no candidate"] = unchanged(
        [SPLIT, PART.format(flag) + " XA:Z:two,+500,10S10M,0;"], [SPLIT, PART.format(flag)]
    )
    part = PART.format(flag).replace("one,100,+,10M10S,9", "two,500,+,10M10S,0")
    moved = f"r 0 two 500 0 10M10S * 0 0 {LONG} NM:i:0 SA:Z:one,5000,+,10S10M,9,0;"
    SINGLE[f"{style} part stays when the primary moves"] = Case(
        [SPLIT, PART.format(flag), "r 256 two 500 0 10M10H * 0 0 * * NM:i:0"],
        [f"r 256 one 100 9 10M10S * 0 0 {LONG} NM:i:0", part, moved],
        [f"{part} {CHOSEN}", f"{moved} {CHOSEN}"],
    )
    SINGLE[f"{style} part stays with its alignment"] = unchanged(
        [SPLIT, PART.format(flag), "r 256 one 900 0 10M10H * 0 0 * * NM:i:0"],
        [f"{SPLIT} {CHOSEN}", f"{PART.format(flag)} {CHOSEN}"],
    )
