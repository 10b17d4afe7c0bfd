"""Mates whose names differ in a suffix, such as X/1 and X/2, X.1 and X.2, or X_R1 and X_R2."""

from typing import NamedTuple

from mmr_conversion.bam import layout
from mmr_conversion.compiled.arrays import Array
from mmr_conversion.compiled.intrinsics import load_u8
from mmr_conversion.compiled.jit import inner_kernel

_SEPARATORS = tuple(b"/._:-#")
_ONE, _THREE, _READ = b"13R"
_LEAST_SHARE_WITH_SUFFIX = 0.1
_MOST_CONTRADICTIONS = 0.01


class SuffixCounts(NamedTuple):
    """Paired records, and those whose name ends in the number of their own mate or of the other."""

    paired: int = 0
    own: int = 0
    other: int = 0

    def plus(self, more: "SuffixCounts") -> "SuffixCounts":
        """Return the sum of these counts and `more`."""
        return SuffixCounts(self.paired + more.paired, self.own + more.own, self.other + more.other)

    @property
    def name_the_mates(self) -> bool:
        """Return whether the suffixes stand for the mates.

        Only a whole file can tell, since SRR1.1 and SRR1.2 are often two whole pairs.
        """
        is_common = self.own > _LEAST_SHARE_WITH_SUFFIX * self.paired
        return is_common and self.other <= _MOST_CONTRADICTIONS * self.own


@inner_kernel
def mate_suffix(data: Array, name: int, end: int, flag: int) -> int:
    """Return the length of the suffix of a paired record's name: 0 for none, negative if it names the other mate."""
    digit = load_u8(data, end - 1)
    if end - name < 3 or not _ONE <= digit <= _THREE:  # the last mate is read 3 where the index is read 2
        return 0
    length = 3 if load_u8(data, end - 2) == _READ and end - name > 3 else 2
    if load_u8(data, end - length) not in _SEPARATORS:
        return 0
    is_first = flag & layout.LAST == 0
    return length if is_first == (digit == _ONE) else -length
