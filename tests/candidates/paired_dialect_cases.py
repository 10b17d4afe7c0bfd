"""Like dialect_cases, for reads of more than one segment."""

from candidates.dialect_cases import CHOSEN, FORWARD, LONG, ODD, REVERSE, Case, unchanged


def pair(contig, first, last, secondary=0, tags="", last_tags=None, mapq=1):
    span = last + 10 - first
    return [
        f"r {99 + secondary} {contig} {first} {mapq} 10M = {last} {span} {FORWARD} {tags}".strip(),
        f"r {147 + secondary} {contig} {last} {mapq} 10M = {first} {-span} {REVERSE} {last_tags or tags}".strip(),
    ]


SEGMENTS = [
    f"r 65 one 100 1 10M = 200 0 {FORWARD}",
    f"r 193 one 200 1 10M = 300 0 {FORWARD}",
    f"r 193 one 300 1 10M = 400 0 {FORWARD}",
    f"r 129 one 400 1 10M = 100 0 {FORWARD}",
]

PAIRED = {
    "HISAT2 has one position in several pairs": Case(
        pair("two", 500, 3000, 0, "NH:i:2") + pair("two", 500, 700, 256, "NH:i:2"),
        [355, 403, 99, 147],
        pair("two", 500, 700, 0, CHOSEN),
    ),
    "Bowtie 2 pairs take the old MAPQ": Case(
        pair("one", 100, 300, 0, "MQ:i:1") + pair("two", 500, 700, 256, "MQ:i:255", mapq=255),
        [355, 403, *pair("two", 500, 700, 0, "MQ:i:1")],
        pair("two", 500, 700, 0, f"MQ:i:1 {CHOSEN}"),
    ),
    "TopHat2 numbers each mate's hits apart": Case(
        pair("one", 100, 300, 0, "HI:i:0", "HI:i:1") + pair("two", 500, 700, 256, "HI:i:1", "HI:i:0"),
        [355, 403, 99, 147],
        pair("two", 500, 700, 0, f"HI:i:0 {CHOSEN}"),
    ),
    "several primary pairs": Case(
        pair("one", 100, 300) + pair("two", 500, 700), [355, 403, 99, 147], pair("two", 500, 700, 0, CHOSEN)
    ),
    "no primary pair": Case(
        pair("one", 100, 300, 256) + pair("two", 500, 700, 256), [355, 403, 99, 147], pair("two", 500, 700, 0, CHOSEN)
    ),
    "--mapq reaches MQ of an unmoved pair": Case(
        pair("two", 500, 700, 0, "MQ:i:1") + pair("one", 100, 300, 256, "MQ:i:1"),
        [*pair("two", 500, 700, 0, "MQ:i:30", mapq=30), 355, 403],
        pair("two", 500, 700, 0, f"MQ:i:30 {CHOSEN}", mapq=30),
        {"mapq": 30},
    ),
    "--mapq reaches a mate with one place": Case(
        [
            f"r 65 one 100 1 10M = 300 0 {FORWARD}",
            f"r 129 one 300 1 10M = 100 0 {FORWARD}",
            "r 385 two 500 1 10M * 0 0 * *",
        ],
        [f"r 65 one 100 30 10M two 500 0 {FORWARD}", 385, f"r 129 two 500 30 10M one 100 0 {FORWARD}"],
        [f"r 65 one 100 30 10M two 500 0 {FORWARD}", f"r 129 two 500 30 10M one 100 0 {FORWARD} {CHOSEN}"],
        {"mapq": 30, "no_pairs": True},
    ),
    "XA hits of both mates": Case(
        pair("one", 100, 300, 0, "NM:i:0 MC:Z:10M XA:Z:two,-700,10M,0;", "NM:i:0 MC:Z:10M XA:Z:two,+500,5M1D5M,1;"),
        [
            (355, f"r 83 two 700 1 10M = 500 -210 {REVERSE} NM:i:0 MC:Z:5M1D5M"),
            (403, f"r 163 two 500 1 5M1D5M = 700 210 {FORWARD} NM:i:1 MC:Z:10M"),
        ],
        [
            f"r 83 two 700 1 10M = 500 -210 {REVERSE} NM:i:0 MC:Z:5M1D5M {CHOSEN}",
            f"r 163 two 500 1 5M1D5M = 700 210 {FORWARD} NM:i:1 MC:Z:10M {CHOSEN}",
        ],
    ),
    "XA hit of one mate": Case(
        pair("two", 300, 900, 0, "NM:i:0", "NM:i:0 XA:Z:two,-700,10M,0;one,-700,10M,0;"),
        [pair("two", 300, 700, 0, "NM:i:0")[0], (403, pair("two", 300, 700, 0, "NM:i:0")[1])],
        pair("two", 300, 700, 0, f"NM:i:0 {CHOSEN}"),
    ),
    "BWA -a points every secondary at the mate's primary": Case(
        [
            *pair("one", 100, 300, 0, "MC:Z:10M MQ:i:1"),
            "r 353 two 500 0 10M one 300 0 * * MC:Z:10M MQ:i:1",
            "r 401 two 700 0 9M1H one 100 0 * * MC:Z:10M MQ:i:1",
        ],
        [
            355,
            403,
            f"r 99 two 500 0 10M = 700 209 {FORWARD} MC:Z:9M1S MQ:i:0",
            f"r 147 two 700 0 9M1S = 500 -209 {REVERSE} MC:Z:10M MQ:i:0",
        ],
        [
            f"r 99 two 500 0 10M = 700 209 {FORWARD} MC:Z:9M1S MQ:i:0 {CHOSEN}",
            f"r 147 two 700 0 9M1S = 500 -209 {REVERSE} MC:Z:10M MQ:i:0 {CHOSEN}",
        ],
    ),
    "restored clips reach the mate's MC": Case(
        [
            "r 99 two 500 1 10M1H = 700 210 AACCGNTRAC ABCDEFGHIJ MC:Z:10M",
            f"r 147 two 700 1 10M = 500 -210 {REVERSE} MC:Z:10M1H",
            f"r 353 one 100 1 11M two 700 0 {ODD}",
        ],
        [f"r 99 two 500 1 10M1S = 700 210 {ODD} MC:Z:10M", f"r 147 two 700 1 10M = 500 -210 {REVERSE} MC:Z:10M1S", 353],
        [
            f"r 99 two 500 1 10M1S = 700 210 {ODD} MC:Z:10M NH:i:1 zn:i:1",
            f"r 147 two 700 1 10M = 500 -210 {REVERSE} MC:Z:10M1S NH:i:1 zn:i:1",
        ],
    ),
    "a placed unmapped mate moves along": Case(
        [
            f"r 73 one 100 0 10M = 100 0 {FORWARD} XA:Z:two,-500,9M1S,0;",
            f"r 133 one 100 0 * = 100 0 {FORWARD} MC:Z:10M",
        ],
        [(329, f"r 89 two 500 0 9M1S = 500 0 {REVERSE}"), f"r 165 two 500 0 * = 500 0 {FORWARD} MC:Z:9M1S"],
        [f"r 89 two 500 0 9M1S = 500 0 {REVERSE} {CHOSEN}", f"r 165 two 500 0 * = 500 0 {FORWARD} MC:Z:9M1S"],
    ),
    "an unplaced unmapped mate learns the new place": Case(
        [
            f"r 137 one 100 3 10M * 0 0 {FORWARD}",
            f"r 409 two 500 3 10M * 0 0 {REVERSE}",
            f"r 69 * 0 0 * one 100 0 {FORWARD}",
        ],
        [393, 153, f"r 101 * 0 0 * two 500 0 {FORWARD}"],
        [f"r 153 two 500 3 10M * 0 0 {REVERSE} {CHOSEN}", f"r 101 * 0 0 * two 500 0 {FORWARD}"],
    ),
    "STAR KeepPairs": Case(
        [
            f"r 73 one 100 3 10M * 0 0 {FORWARD} NH:i:2 HI:i:1",
            f"r 133 * 0 0 * one 100 0 {FORWARD} NH:i:0 HI:i:0",
            f"r 345 two 500 3 10M * 0 0 {REVERSE} NH:i:2 HI:i:2",
            f"r 421 * 0 0 * two 500 0 {FORWARD} NH:i:0 HI:i:0",
        ],
        [329, 389, 89, 165],
        [
            f"r 89 two 500 3 10M * 0 0 {REVERSE} NH:i:1 HI:i:1 zn:i:2",
            f"r 165 * 0 0 * two 500 0 {FORWARD} NH:i:0 HI:i:0",
        ],
    ),
    "the mate is not in the file": Case(
        [pair("one", 100, 300)[0], pair("two", 500, 700, 256)[0]], [355, 99], pair("two", 500, 700, 0, CHOSEN)[:1]
    ),
    "a part learns where the mate went": Case(
        [
            f"r 99 two 300 9 10M10S = 900 610 {LONG} MC:Z:10M SA:Z:two,5000,+,10S10M,9,0;",
            "r 2147 two 5000 9 10H10M = 900 -4092 GGGGGTTTTT KLMNOPQRST MC:Z:10M SA:Z:two,300,+,10M10S,9,0;",
            f"r 147 two 900 1 10M = 300 -610 {REVERSE} XA:Z:two,-700,9M1S,0;",
        ],
        [
            f"r 99 two 300 9 10M10S = 700 409 {LONG} MC:Z:9M1S SA:Z:two,5000,+,10S10M,9,0;",
            "r 2147 two 5000 9 10H10M = 700 0 GGGGGTTTTT KLMNOPQRST MC:Z:9M1S SA:Z:two,300,+,10M10S,9,0;",
            (403, f"r 147 two 700 1 9M1S = 300 -409 {REVERSE}"),
        ],
        [
            f"r 99 two 300 9 10M10S = 700 409 {LONG} MC:Z:9M1S SA:Z:two,5000,+,10S10M,9,0; {CHOSEN}",
            f"r 2147 two 5000 9 10H10M = 700 0 GGGGGTTTTT KLMNOPQRST MC:Z:9M1S SA:Z:two,300,+,10M10S,9,0; {CHOSEN}",
            f"r 147 two 700 1 9M1S = 300 -409 {REVERSE} {CHOSEN}",
        ],
    ),
    "more than two segments": unchanged([*SEGMENTS, f"r 321 two 500 1 10M one 200 0 {FORWARD}"], SEGMENTS),
}
