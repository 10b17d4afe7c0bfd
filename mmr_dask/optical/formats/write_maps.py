"""Writing maps as CMAP and BNX."""

from collections.abc import Iterable, Iterator, Sequence

from mmr_dask.optical.maps import Map
from mmr_dask.outputs.targets import FileOutput

_BNX_HEADER = (
    "# BNX File Version:\t1.0\n# Label Channels:\t1\n# Nickase Recognition Site 1:\tunknown\n"
    "#0h LabelChannel\tMoleculeID\tLength\tAvgIntensity\tSNR\tNumberofLabels\n#0f int\tint\tfloat\tfloat\tfloat\tint\n"
    "#1h LabelChannel\tLabelPositions[N]\n#1f int\tfloat\n"
)


def tab_line(*fields: object) -> str:
    """Return the fields as one line, separated by tabs."""
    return "\t".join(map(str, fields)) + "\n"


def bnx_lines(maps: Iterable[Map]) -> Iterator[str]:
    """Yield the text of a BNX file that holds these maps."""
    yield _BNX_HEADER
    for each in maps:
        yield tab_line(0, each.id, f"{each.length:.1f}", 0.0, 0.0, len(each.positions))
        yield tab_line(1, *(f"{position:.1f}" for position in (*each.positions, each.length)))


def cmap_lines(maps: Iterable[Map], count: int, motif: str = "unknown", titled: Sequence[Map] = ()) -> Iterator[str]:
    """Yield the text of a CMAP file that holds these `count` maps, with a comment that names each of `titled`."""
    yield f"# CMAP File Version:\t0.1\n# Label Channels:\t1\n# Nickase Recognition Site 1:\t{motif}\n"
    yield f"# Number of Consensus Maps:\t{count}\n"
    yield from (f"# Name of map {each.id}:\t{each.title}\n" for each in titled)
    yield "#h CMapId\tContigLength\tNumSites\tSiteID\tLabelChannel\tPosition\tStdDev\tCoverage\tOccurrence\n"
    yield "#f int\tfloat\tint\tint\tint\tfloat\tfloat\tint\tint\n"
    for each in maps:
        sites = len(each.positions)
        for number, position in enumerate([*each.positions.tolist(), each.length], 1):
            channel = int(number <= sites)
            yield tab_line(each.id, f"{each.length:.1f}", sites, number, channel, f"{position:.1f}", 0.0, 1, channel)


def named_format(target: FileOutput) -> str:
    """Return the extension of an output's name in lower case, ignoring .gz."""
    return target.label.lower().removesuffix(".gz").rpartition(".")[2]
