"""What was noticed of a read while its candidates were found: the bits of a template's `state`."""

from typing import Final

MANY_SEGMENTS: Final = 1  # more than two, or of unknown order
WITHOUT_PAIR: Final = 2
OVER_PAIR_LIMIT: Final = 4
NAMESAKES: Final = 8  # whose records cannot be sorted out
ORPHAN: Final = 16  # a mate has secondaries, but no primary
ONLY_PARTS: Final = 32  # a mate has supplementary alignments, but no primary
ALT_HITS: Final = 64  # it has hits both on ALT contigs and on the primary assembly
RESCUED: Final = 128
WITHOUT_MATE: Final = 256  # its mate is said to be aligned, but is not in the file
UNLISTED_HITS: Final = 512  # NH counts more hits than the file has
TIES: Final = 1024  # XS or X0 tells of another hit as good
WITHOUT_EDITS: Final = 2048

LEFT_WHOLE: Final = MANY_SEGMENTS | NAMESAKES
