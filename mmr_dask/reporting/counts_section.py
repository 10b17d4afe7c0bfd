"""The section of a report that says what became of the fragments that were counted."""

from collections.abc import Sequence

from mmr_dask.reporting.page import Bar, Section, Stats, Table, count, percent
from mmr_dask.reporting.series import COLOURS, GREY

# By their keys in the statistics.
_KINDS = {
    "genes": ("In genes", COLOURS[0]),
    "repeats": ("In repeats", COLOURS[1]),
    "piled_up": ("Set aside", COLOURS[4]),
    "no_feature": ("In neither", GREY),
    "unmapped": ("Unmapped", "#333"),
}
_NOTE = (
    "A fragment is a read or a pair. Each counts once, and a multimapper is shared among its places. Fragments that "
    "pile up at a few sites of a repeat copy that has no other reads are set aside, since they probably come from a "
    "copy that the aligner did not list."
)


def counts_section(samples: Sequence[Stats]) -> Section:
    """Return a row for each of the samples' statistics, which must have the summary of the counts."""
    rows: list[list[str | Bar]] = []
    for stats in samples:
        summary = stats["features"]
        total = summary["fragments"]
        bar = Bar([(name, colour, summary[key] / total) for key, (name, colour) in _KINDS.items() if summary[key]])
        numbers = [count(round(summary[key])) for key in ("fragments", *_KINDS)]
        rows.append([stats["sample"], bar, *numbers, percent(summary["assigned"] / total if total else None)])
    heading = ("Sample", "", "Fragments", *(name for name, _ in _KINDS.values()), "Counted")
    return Section("Counts of genes and repeats", [_NOTE], [Table("", heading, rows, key=list(_KINDS.values()))])
