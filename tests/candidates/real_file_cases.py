"""Like dialect_cases, for what real files hold: split reads, tags of reads and places, ALT contigs and namesakes."""

from candidates.dialect_cases import CHOSEN, FORWARD, LONG, PART, REVERSE, SPLIT, Case, unchanged
from candidates.paired_dialect_cases import pair

TO_THE_GAP = "XA:Z:two,-500,10M,0;"
OTHER_READ = "TTTTTCCCCC ABCDEFGHIJ"
_CHIMERIC_PART = "one 5000 3 10H10M * 0 0 GGGGGTTTTT KLMNOPQRST NH:i:{} HI:i:{} SA:Z:{},+,10M10S,3,0;"
_CHIMERIC_WHOLE = f"3 10M10S * 0 0 {LONG} NH:i:{{}} HI:i:{{}} SA:Z:one,5000,+,10H10M,3,0;"


def moves_by_xa(tags, new_tags, old_mapq=0, new_mapq=0, **options):
    moved = f"r 16 two 500 {new_mapq} 10M * 0 0 {REVERSE} NM:i:0 {new_tags}".strip()
    given = f"r 0 one 100 {old_mapq} 10M * 0 0 {FORWARD} NM:i:0 {tags} {TO_THE_GAP}".replace("  ", " ")
    return Case([given], [(256, moved)], [f"{moved} {CHOSEN}"], options)


def moves_to_secondary(tags, secondary, moved):
    return Case([f"r 0 one 100 1 11M * 0 0 {tags}", secondary], [256, moved], [f"{moved} {CHOSEN}"])


REAL = {
    "tags of the place stay behind": moves_by_xa(
        "GX:Z:g XF:Z:g YD:Z:f UQ:i:3 BQ:Z:@@@@@@@@@@ TS:A:+ XT:A:R X0:i:2 XM:Z:..z..Z.... RX:Z:ACGT", "RX:Z:ACGT"
    ),
    "tags with two meanings go by their type": moves_by_xa(
        "XM:Z:ACGT XT:i:7 ts:i:10 ch:i:3 pa:f:0.9", "XM:Z:ACGT XT:i:7 ts:i:10 ch:i:3"
    ),
    "unknown tags travel, unless the user says otherwise": moves_by_xa(
        "ZA:Z:read ZG:Z:gene", "ZA:Z:read", place_tags="ZG"
    ),
    "tags for each base follow the strand": moves_by_xa(
        "OQ:Z:0123456789 E2:Z:AAAAACCCCN tp:B:c,0,0,0,0,0,0,0,0,1,-1",
        "OQ:Z:9876543210 E2:Z:NGGGGTTTTT tp:B:c,-1,1,0,0,0,0,0,0,0,0",
    ),
    "MAPQ does not vouch for another place": moves_by_xa("", "", old_mapq=25, new_mapq=3),
    "--mapq wins over the lowering": moves_by_xa("", "", old_mapq=25, new_mapq=30, mapq=30),
    "modifications and the read's tags reach a secondary without bases": moves_to_secondary(
        "AACCGGTTACC ABCDEFGHIJK MM:Z:C+m?,0,1; ML:B:C,250,10 MN:i:11 RX:Z:TT AS:i:11 OQ:Z:0123456789:",
        "r 272 two 500 0 1H10M * 0 0 * * AS:i:10",
        "r 16 two 500 0 1S10M * 0 0 GGTAACCGGTT KJIHGFEDCBA AS:i:10 MM:Z:C+m?,0,1; ML:B:C,250,10 MN:i:11"
        " OQ:Z::9876543210 RX:Z:TT",
    ),
    "a hard-clipped winner gets the tags of its new bases": moves_to_secondary(
        "CACCGGTTACC ABCDEFGHIJK MM:Z:C+m?,1; ML:B:C,9 MN:i:11 OQ:Z:0123456789:",
        "r 256 two 500 0 1H10M * 0 0 ACCGGTTACC BCDEFGHIJK OQ:Z:123456789: BQ:Z:@@@@@@@@@@ "
        "MM:Z:C+m?,0; ML:B:C,9 MN:i:10",
        "r 0 two 500 0 1S10M * 0 0 CACCGGTTACC ABCDEFGHIJK OQ:Z:0123456789: MM:Z:C+m?,1; ML:B:C,9 MN:i:11",
    ),
    "a secondary with bases of its own still gets the read's tags": Case(
        [f"r 0 one 100 1 10M * 0 0 {FORWARD} CB:Z:A UB:Z:C GX:Z:g", f"r 272 two 500 0 10M * 0 0 {REVERSE} CB:Z:A"],
        [256, f"r 16 two 500 0 10M * 0 0 {REVERSE} CB:Z:A UB:Z:C"],
        [f"r 16 two 500 0 10M * 0 0 {REVERSE} CB:Z:A UB:Z:C {CHOSEN}"],
    ),
    "a rescued read stays": unchanged(
        [f"r 0 one 100 255 10M * 0 0 {FORWARD} GX:Z:g mm:i:1", f"r 256 two 500 0 10M * 0 0 {FORWARD}"],
        [f"r 0 one 100 255 10M * 0 0 {FORWARD} GX:Z:g mm:i:1 NH:i:1 zn:i:1"],
    ),
    "a lone hit keeps its NH": unchanged([f"r 0 one 100 0 10M * 0 0 {FORWARD} NH:i:9 HI:i:4 CC:Z:two CP:i:5"]),
    "hits on contigs that the header lacks stay listed": unchanged(
        [f"r 0 one 100 0 10M * 0 0 {FORWARD} XA:Z:rtwo,-500,10M,0;"]
    ),
    "a part without its primary is not promoted": unchanged([PART.format(256)]),
    "namesakes both stay": unchanged([f"r 0 one 100 9 10M * 0 0 {FORWARD}", f"r 0 two 500 9 10M * 0 0 {OTHER_READ}"]),
    "namesakes are resolved apart": Case(
        [
            f"r 0 one 100 1 10M * 0 0 {FORWARD}",
            f"r 0 one 900 1 10M * 0 0 {OTHER_READ}",
            f"r 272 two 500 1 10M * 0 0 {REVERSE}",
        ],
        [256, 0, 16],
        [f"r 0 one 900 1 10M * 0 0 {OTHER_READ}", f"r 16 two 500 1 10M * 0 0 {REVERSE} {CHOSEN}"],
    ),
    "namesakes whose secondary could be of either are left alone": unchanged(
        [
            f"r 0 one 100 1 10M * 0 0 {FORWARD}",
            f"r 0 one 900 1 10M * 0 0 {OTHER_READ}",
            "r 256 two 500 1 10M * 0 0 * *",
        ],
        [f"r 0 one 100 1 10M * 0 0 {FORWARD}", f"r 0 one 900 1 10M * 0 0 {OTHER_READ}"],
    ),
    "namesake pairs that differ in one mate both stay": unchanged(
        pair("one", 100, 300) + [line.replace(REVERSE, OTHER_READ) for line in pair("two", 500, 700)]
    ),
    "an unmapped namesake stays": unchanged([f"r 0 one 100 9 10M * 0 0 {FORWARD}", f"r 4 * 0 0 * * 0 0 {OTHER_READ}"]),
    "a chimeric alternative is a candidate, with its own part": Case(
        [
            f"r 0 one 100 {_CHIMERIC_WHOLE.format(2, 1)}",
            f"r 2048 {_CHIMERIC_PART.format(2, 1, 'one,100')}",
            f"r 256 two 500 {_CHIMERIC_WHOLE.format(2, 2)}",
            f"r 2304 {_CHIMERIC_PART.format(2, 2, 'two,500')}",
        ],
        [256, 2304, 0, 2048],
        [
            f"r 0 two 500 {_CHIMERIC_WHOLE.format(1, 1)} zn:i:2",
            f"r 2048 {_CHIMERIC_PART.format(1, 1, 'two,500')} zn:i:2",
        ],
    ),
    "a part that the new primary covers goes": Case(
        [SPLIT, PART.format(2048), "r 256 two 500 0 5M10I5M * 0 0 * * NM:i:0"],
        [256, 2304, f"r 0 two 500 0 5M10I5M * 0 0 {LONG} NM:i:0"],
        [f"r 0 two 500 0 5M10I5M * 0 0 {LONG} NM:i:0 {CHOSEN}"],
    ),
    "a secondary for other bases of the read is no candidate": unchanged(
        [f"r 0 one 100 9 10M10S * 0 0 {LONG}", "r 256 two 500 0 10H10M * 0 0 * *"],
        [f"r 0 one 100 9 10M10S * 0 0 {LONG}"],
    ),
    "a read stays near a mate that is not in the file": unchanged(
        [pair("one", 100, 300, 0, f"NM:i:0 {TO_THE_GAP}")[0]], [pair("one", 100, 300, 0, "NM:i:0 NH:i:1 zn:i:1")[0]]
    ),
    "a built pair loses what the aligner said of the old one": Case(
        pair("two", 300, 900, 0, "YS:i:0 YT:Z:CP", "YS:i:0 YT:Z:CP XA:Z:two,-700,10M,0;"),
        [pair("two", 300, 700)[0], (403, pair("two", 300, 700)[1])],
        pair("two", 300, 700, 0, CHOSEN),
    ),
}
