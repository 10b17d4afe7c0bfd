"""What each tag describes, which decides what becomes of it when a read moves."""

from collections.abc import Iterable

import numpy as np

from mmr_conversion.bam.tags import CHARACTER, FLOAT, LIST, TEXT, TYPE, VALUE, tag_code
from mmr_conversion.compiled.arrays import Array
from mmr_conversion.compiled.intrinsics import load_u8, load_u16
from mmr_conversion.compiled.jit import inner_kernel

OF_READ = 0  # true wherever the read lies; every tag that is not listed below
OF_PLACE = 1  # true of one alignment only
OF_PAIR = 2  # true of one pair of alignments only
OF_MATE = 3  # written anew from the mate's record
PER_BASE = 4  # a value for each base of SEQ, in SEQ's direction
MODIFICATIONS = 5  # counted along SEQ in the direction of sequencing
_BY_TYPE = 6  # programs use the name for different things

_PLACE_TAGS = (
    "AS BQ CC CG CP CT H0 H1 H2 HI MD NM OA OC OP PT SA SM TS UQ",  # the SAM tags specification
    "X0 X1 XA XG XN XO XS YD ZS Zs jI jM nM vA vG vW",  # BWA, Bowtie, HISAT2, STAR and bwa-meth
    "cg cm cs de ds dv nn s1 s2 zd",  # minimap2
    "AN GE GN GS GX RE TX XF fx gf gn gs gx mm sF xf",  # gene assignments by Cell Ranger, Drop-seq, STARsolo and HTSeq
    "HP PC PS",  # haplotypes
    "zn zp",  # our own
)
_NAMES_BY_KIND = {
    OF_PLACE: " ".join(_PLACE_TAGS),
    OF_PAIR: "AM PQ YS YT",
    OF_MATE: "MC MQ",
    PER_BASE: "BD BI E2 OQ U2 t0",
    MODIFICATIONS: "ML MM MN Ml Mm",
    _BY_TYPE: "XM XT ch pa tp ts",
}

# The tags whose kind depends on their value.
_MM = tag_code("MM")
_XM = tag_code("XM")
_PA = tag_code("pa")
_TP = tag_code("tp")
_XT = tag_code("XT")

_DOT = ord(".")
_METHYLATION_CALLS = tuple(b"hHuUxXzZ")


def kinds_of_tags(place_tags: Iterable[str] = ()) -> Array:
    """Return the kind of each tag by its code, with `place_tags` added to those that describe one alignment."""
    kinds = np.full(1 << 16, OF_READ, np.uint8)
    for kind, names in _NAMES_BY_KIND.items():
        kinds[[tag_code(name) for name in names.split()]] = kind
    kinds[[tag_code(name) for name in place_tags]] = OF_PLACE
    return kinds


@inner_kernel
def kind_of(kinds: Array, data: Array, tag: int) -> int:
    """Return the kind of the tag at offset `tag`."""
    code = load_u16(data, tag)
    value_type = load_u8(data, tag + TYPE)
    if kinds[code] == MODIFICATIONS and code == _MM and value_type != TEXT:
        return OF_PLACE  # Cell Ranger 3 marks rescued reads with MM:i
    if kinds[code] != _BY_TYPE:
        return kinds[code]
    if code == _XM:
        # Bismark writes methylation calls here, and Drop-seq the UMI.
        letter = load_u8(data, tag + VALUE)
        is_of_place = value_type != TEXT or letter == _DOT or letter in _METHYLATION_CALLS
    elif code == _XT:
        is_of_place = value_type in (CHARACTER, TEXT)  # Picard's XT:i marks an adapter
    elif code == _PA:
        is_of_place = value_type == FLOAT  # Dorado's pa:B marks the poly(A) tail
    elif code == _TP and value_type == LIST:
        return PER_BASE  # Ultima's flow values
    else:
        is_of_place = value_type == CHARACTER  # Dorado's ch:i and ts:i are a channel and a trim
    return OF_PLACE if is_of_place else OF_READ
