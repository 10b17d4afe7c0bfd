"""The audit is silent on outputs that were resolved by hand, and names each fault that is planted in them."""

from typing import NamedTuple

import pytest

from benchmarks.audit.records import audit
from support import write_bam

CONTIGS = {"one": 100_000, "two": 100_000, "one_alt": 1_000, "known": 10}
GENOME = ">known\nAACCGATTTT\n"


class Case(NamedTuple):
    given: str
    right: str
    best_only: bool = True


SECONDARY = """
    m 0 one 11 1 6M * 0 0 AACCGT ABCDEF NH:i:2 RX:Z:AC GX:Z:g1 MM:Z:C+m,0,0; ML:B:C,9,7 MN:i:6 tp:A:P
    m 272 two 11 1 1H5M * 0 0 CGGTT EDCBA NH:i:2 AS:i:5 MN:i:5 tp:A:S
"""
PROMOTED = "m 16 two 11 1 1S5M * 0 0 ACGGTT FEDCBA NH:i:{} AS:i:5 RX:Z:AC MM:Z:C+m,0,0; ML:B:C,9,7 MN:i:6 tp:A:P\n"
DEMOTED = "m 256 one 11 1 6M * 0 0 AACCGT ABCDEF NH:i:2 RX:Z:AC GX:Z:g1 MM:Z:C+m,0,0; ML:B:C,9,7 MN:i:6 tp:A:S\n"
LONE = "u 0 one 11 0 6M * 0 0 AACCGT ABCDEF NH:i:9\n"
NAMESAKE = "u 0 two 11 0 6M * 0 0 GGGGGG ABCDEF\n"
PART = "m 2048 one 901 60 4H2M * 0 0 GT EF NM:i:0 SA:Z:{},11,+,4M2S,1,0;\n"
LONE_PART = "m 256 one 901 60 4H2M * 0 0 GT EF SA:Z:one,11,+,4M2S,1,0;\n"
PAIR = """
    m/1 99 one 11 9 6M = 101 96 AACCGT * MC:Z:6M MQ:i:9 YS:i:0 XA:Z:two,+11,6M,0;
    m/2 147 one 101 9 6M = 11 -96 GGGGGG * MC:Z:6M MQ:i:9 XA:Z:two,-201,1S5M,0;two,-9001,6M,0;
"""
NEW_FIRST = "m/1 99 two 11 3 6M = 201 195 AACCGT * MC:Z:1S5M MQ:i:3 NM:i:0\n"
NEW_LAST = "m/2 147 two 201 3 1S5M = 11 -195 GGGGGG * MC:Z:6M MQ:i:3 NM:i:0\n"
FAR_PAIR = """
    m/1 99 two 11 3 6M = 9001 8996 AACCGT * MC:Z:6M MQ:i:3 NM:i:0
    m/2 147 two 9001 3 6M = 11 -8996 GGGGGG * MC:Z:6M MQ:i:3 NM:i:0
"""
REPORTED_FAR_PAIR = """
    m 99 one 11 3 6M = 101 96 * *
    m 147 one 101 3 6M = 11 -96 * *
    m 355 two 11 3 6M = 9001 8996 * *
    m 403 two 9001 3 6M = 11 -8996 * *
"""
PROPER_FAR_PAIR = "m 99 two 11 3 6M = 9001 8996 * *\nm 147 two 9001 3 6M = 11 -8996 * *\n"
IMPROPER_FAR_PAIR = "m 97 two 11 3 6M = 9001 8996 * *\nm 145 two 9001 3 6M = 11 -8996 * *\n"
LONG_FRAGMENTS = "".join(
    f"{n}/1 99 one 1 9 6M = 5001 5006 * *\n{n}/2 147 one 5001 9 6M = 1 -5006 * *\n" for n in range(20)
)
SHORT_FRAGMENTS = "".join(f"{n} 99 one 1 9 6M = 91 96 * *\n{n} 147 one 91 9 6M = 1 -96 * *\n" for n in range(20))
CASES = {
    "secondary": Case(SECONDARY, PROMOTED.format(1)),
    "losers": Case(SECONDARY, PROMOTED.format(2) + DEMOTED, best_only=False),
    "xa": Case(
        "m 0 one 11 25 6M * 0 0 AACCGT ABCDEF NM:i:0 UQ:i:7 OQ:Z:abcdef XA:Z:two,-11,6M,1;one_alt,-11,6M,1;",
        "m 16 two 11 3 6M * 0 0 ACGGTT FEDCBA NM:i:1 OQ:Z:fedcba",
    ),
    "genome": Case(
        "m 0 one 11 0 6M * 0 0 AACCGT *\nm 256 known 1 0 6M * 0 0 * * NM:i:1 MD:Z:5A0",
        "m 0 known 1 0 6M * 0 0 AACCGT * NM:i:1 MD:Z:5A0",
    ),
    "rescued": Case(
        "m 0 one 11 0 6M * 0 0 * * mm:i:1\nm 256 two 11 0 6M * 0 0 * *",
        "m 0 one 11 0 6M * 0 0 * * mm:i:1",
    ),
    "rescued by Cell Ranger 3": Case(
        "m 0 one 11 0 6M * 0 0 * * MM:i:1\nm 256 two 11 0 6M * 0 0 * *",
        "m 0 one 11 0 6M * 0 0 * * MM:i:1",
    ),
    "lone": Case(LONE, LONE),
    "copies": Case(LONE * 2, LONE * 2),
    "lone part": Case(LONE_PART, LONE_PART),
    "two parts": Case(LONE_PART + PART.format("one"), LONE_PART + PART.format("one")),
    "namesakes": Case(LONE + NAMESAKE, LONE + NAMESAKE),
    "split": Case(
        "m 0 one 11 1 4M2S * 0 0 AACCGT ABCDEF SA:Z:one,901,+,4S2M,60,0; XA:Z:two,+11,4M2S,0;\n" + PART.format("one"),
        "m 0 two 11 1 4M2S * 0 0 AACCGT ABCDEF NM:i:0 SA:Z:one,901,+,4S2M,60,0;\n" + PART.format("two"),
    ),
    "chimeric": Case(
        """
        m 0 one 11 3 4M2S * 0 0 * * HI:i:1 SA:Z:one,901,+,4S2M,3,0;
        m 2048 one 901 3 4H2M * 0 0 * * HI:i:1 SA:Z:one,11,+,4M2S,3,0;
        m 256 two 11 3 4M2S * 0 0 * * HI:i:2 SA:Z:two,901,+,4S2M,3,0;
        m 2304 two 901 3 4H2M * 0 0 * * HI:i:2 SA:Z:two,11,+,4M2S,3,0;
        """,
        """
        m 0 two 11 3 4M2S * 0 0 * * HI:i:1 SA:Z:two,901,+,4S2M,3,0;
        m 2048 two 901 3 4H2M * 0 0 * * HI:i:1 SA:Z:two,11,+,4M2S,3,0;
        """,
    ),
    "pair": Case(PAIR, NEW_FIRST + NEW_LAST),
    "long fragments": Case(LONG_FRAGMENTS + PAIR, LONG_FRAGMENTS + FAR_PAIR),
    "aligner's far pair": Case(REPORTED_FAR_PAIR + SHORT_FRAGMENTS, IMPROPER_FAR_PAIR + SHORT_FRAGMENTS),
    "aligner's far pair without a library": Case(REPORTED_FAR_PAIR, PROPER_FAR_PAIR),
    "discordant": Case(
        "m 97 one 11 0 6M two 101 0 * * XA:Z:two,+11,6M,0;\nm 145 two 101 0 6M one 11 0 * * YT:Z:UP",
        "m 97 two 11 0 6M = 101 96 * * NM:i:0\nm 145 two 101 0 6M = 11 -96 * * YT:Z:UP",
    ),
    "unmapped mate": Case(
        "m 73 one 11 0 6M = 11 0 * * XA:Z:two,+51,6M,0;\nm 133 one 11 0 * = 11 0 GGGGGG *",
        "m 73 two 51 0 6M = 51 0 * * NM:i:0\nm 133 two 51 0 * = 51 0 GGGGGG *",
    ),
    "flawed input": Case(
        "m 0 one 11 0 6M * 0 0 AACCGT * OQ:Z:abc SA:Z:two,901,+,4S2M,60,0;\nm 256 two 11 0 6M * 0 0 * *",
        "m 0 one 11 0 6M * 0 0 AACCGT * OQ:Z:abc SA:Z:two,901,+,4S2M,60,0;",
    ),
}
# The case, a text in its right output, what takes the place of that text, and the fault that this makes.
FAULTS = [
    ("lone", LONE, "", "read lost"),
    ("lone", LONE, LONE + DEMOTED, "read gained"),
    ("lone", "NH:i:9", "NH:i:1", "lone record changed"),
    ("lone part", "m 256", "m 0", "lone record changed"),
    ("two parts", "m 256", "m 0", "part promoted"),
    ("namesakes", NAMESAKE, "", "read with a shared name lost"),
    ("namesakes", NAMESAKE, NAMESAKE * 2, "primary gained"),
    ("losers", "m 16", "m 272", "primary lost"),
    ("losers", "m 256", "m 0", "primary gained"),
    ("losers", DEMOTED, "", "record lost"),
    ("losers", "NH:i:2 AS", "NH:i:1 AS", "NH changed"),
    ("losers", "AACCGT", "AACCGA", "SEQ changed"),
    ("losers", "GX:Z:g1 ", "", "GX lost"),
    ("losers", "RX:Z:AC GX", "RX:Z:TT GX", "RX changed"),
    ("losers", "tp:A:S", "tp:A:P", "tp wrong"),
    ("secondary", "tp:A:P\n", "tp:A:P\n" + DEMOTED, "loser kept"),
    ("secondary", "NH:i:1", "NH:i:2", "NH or XA left on a resolved read"),
    ("secondary", "1S5M * 0 0 ACGGTT FEDCBA", "1H5M * 0 0 CGGTT EDCBA", "SEQ lost"),
    ("secondary", "FEDCBA", "*", "QUAL lost"),
    ("secondary", "MN:i:6", "MN:i:5", "MN does not fit SEQ"),
    ("secondary", "C,9,7", "C,7,9", "modified bases changed"),
    ("secondary", "RX:Z:AC ", "", "RX lost"),
    ("secondary", "AS:i:5", "AS:i:5 GX:Z:g1", "GX of another place"),
    ("secondary", "11 1 1S", "11 2 1S", "MAPQ raised"),
    ("secondary", "tp:A:P", "tp:A:S", "tp wrong"),
    ("xa", "two 11", "two 12", "record gained"),
    ("xa", "two", "one_alt", "moved to an ALT contig"),
    ("xa", "ACGGTT", "AACCGT", "SEQ changed"),
    ("xa", "FEDCBA", "ABCDEF", "QUAL changed"),
    ("xa", "fedcba", "abcdef", "OQ changed"),
    ("xa", "fedcba", "fedcb", "OQ does not fit SEQ"),
    ("xa", " OQ:Z:fedcba", "", "OQ lost"),
    ("xa", "NM:i:1", "NM:i:0", "NM of another place"),
    ("xa", "NM:i:1 ", "", "NM lost"),
    ("xa", "NM:i:1", "NM:i:1 UQ:i:7", "UQ of another place"),
    ("xa", "NM:i:1", "NM:i:1 XA:Z:one,+11,6M,0;", "NH or XA left on a resolved read"),
    ("xa", "11 3", "11 4", "MAPQ of another place"),
    ("genome", "NM:i:1", "NM:i:0", "NM false of the genome"),
    ("genome", "5A0", "6", "MD false of the genome"),
    ("rescued", "one", "two", "rescued read moved"),
    ("rescued by Cell Ranger 3", "one", "two", "rescued read moved"),
    ("split", PART.format("two"), "", "part lost"),
    ("split", "SA:Z:two", "SA:Z:one", "SA wrong"),
    ("split", "4S2M,60", "4S2M,59", "SA wrong"),
    ("split", "m 0 two 11 1 4M2S", "m 0 one 901 1 4S2M", "part promoted"),
    ("chimeric", "2048 two", "2048 one", "part of another alignment kept"),
    ("pair", NEW_LAST, "", "mate lost"),
    ("pair", NEW_LAST, NEW_LAST + DEMOTED, "mate gained"),
    ("pair", "m/1", "m", "name changed"),
    ("pair", "= 201", "= 101", "mate position wrong"),
    ("pair", " 99 ", " 67 ", "mate strand wrong"),
    ("pair", " 99 ", " 107 ", "mate-unmapped flag wrong"),
    ("pair", " 99 ", " 97 ", "proper flags differ"),
    ("pair", "195", "196", "TLEN wrong"),
    ("pair", "MC:Z:1S5M", "MC:Z:6M", "MC wrong"),
    ("pair", "MQ:i:3", "MQ:i:9", "MQ wrong"),
    ("pair", "MC:Z:1S5M", "MC:Z:1S5M YS:i:0", "YS of another pair"),
    ("pair", NEW_FIRST + NEW_LAST, FAR_PAIR, "proper pair outside the library's range"),
    ("aligner's far pair", IMPROPER_FAR_PAIR, PROPER_FAR_PAIR, "proper pair outside the library's range"),
    ("discordant", "YT:Z:UP", "YT:Z:DP", "YT of another pair"),
    ("discordant", "m 97", "m 99", "made proper"),
    ("unmapped mate", "133 two 51", "133 one 11", "unmapped mate left behind"),
]


def audit_texts(folder, case, output):
    paths = []
    for name, text in (("in.bam", case.given), ("out.bam", output)):
        lines = [line for line in text.splitlines() if line.strip()]
        paths.append(write_bam(folder / name, lines, CONTIGS))
    genome = folder / "genome.fa"
    genome.write_text(GENOME)
    return audit(*paths, case.best_only, genome)


@pytest.mark.parametrize("name", CASES)
def test_a_right_output_has_no_fault(tmp_path, name):
    assert audit_texts(tmp_path, CASES[name], CASES[name].right).examples == {}


@pytest.mark.parametrize(("name", "right", "wrong", "fault"), FAULTS, ids=[f"{row[0]}: {row[3]}" for row in FAULTS])
def test_a_planted_fault_is_named(tmp_path, name, right, wrong, fault):
    case = CASES[name]
    assert fault in audit_texts(tmp_path, case, case.right.replace(right, wrong)).faults


def test_moves_are_counted_and_measured(tmp_path):
    result = audit_texts(tmp_path, CASES["pair"], CASES["pair"].right)
    assert (result.reads, result.moved, len(result.moves)) == (1, 1, 2)
    assert (result.length_drop.share, result.length_drop.maximum) == (0.5, 1)
