"""What the name of a track says of its format, and the names of the two strands' tracks."""

import enum
import re

from mmr_conversion.errors import UsageError
from mmr_conversion.storage import STANDARD_OUTPUT, redact

_SUFFIX = re.compile(r"\.(?:(?P<bigwig>bw|bigwig)|(?:bedgraph|bg)(?P<gzip>\.gz)?)\Z", re.IGNORECASE)


class Format(enum.Enum):
    """The kinds of file that a track can be."""

    BIGWIG = enum.auto()
    BEDGRAPH = enum.auto()
    BEDGRAPH_GZIP = enum.auto()


def format_of(name: str) -> Format:
    """Return the format that the suffix names. Standard output gets bedGraph."""
    if name in STANDARD_OUTPUT:
        return Format.BEDGRAPH
    suffix = _suffix_of(name)
    if suffix["bigwig"]:
        return Format.BIGWIG
    return Format.BEDGRAPH_GZIP if suffix["gzip"] else Format.BEDGRAPH


def strand_names(name: str) -> list[str]:
    """Return the names of the plus strand's track and the minus strand's."""
    if name in STANDARD_OUTPUT:
        raise UsageError("--by-strand writes two files, so it cannot write to standard output")
    suffix = _suffix_of(name)
    return [f"{name[: suffix.start()]}.{strand}{suffix[0]}" for strand in ("plus", "minus")]


def _suffix_of(name: str) -> re.Match[str]:
    suffix = _SUFFIX.search(name)
    if suffix is None:
        known = ".bw, .bigwig, .bedgraph, .bg, .bedgraph.gz or .bg.gz"
        raise UsageError(f"{redact(name)}: the name of a track must end in {known}, or be - for standard output")
    return suffix
