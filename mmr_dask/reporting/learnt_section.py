"""The section of a report that says what the run learnt from each sample."""

from collections import defaultdict
from collections.abc import Sequence
from typing import Any

from mmr_dask.reporting.learnt_facts import FACTS, Fact
from mmr_dask.reporting.page import NOT_APPLICABLE, Section, Stats, Table, some_of

_MOST_COLUMNS = 4  # of samples


def learnt_section(samples: Sequence[Stats]) -> Section:
    """Return the facts with a column for each of a few samples, or with their median and extremes among many."""
    names = [stats["sample"] for stats in samples]
    is_summed_up = len(samples) > _MOST_COLUMNS
    columns = names if len(samples) > 1 else ["Value"]
    if is_summed_up:
        columns = ["Median or most common", "Range or exceptions"]
    tables = []
    for title, facts in FACTS.items():
        rows = []
        for fact in facts:
            values = [fact.value_in(stats) for stats in samples]
            known = {name: value for name, value in zip(names, values) if value is not None}
            if not known:
                continue
            cells = _summary(fact, known, len(samples)) if is_summed_up else [_shown(fact, value) for value in values]
            rows.append([fact.name, *cells, fact.meaning])
        if rows:
            tables.append(Table(title, ("", *columns, "Meaning"), rows, len(columns) + 2, is_full_width=True))
    return Section("Learnt from the samples" if len(samples) > 1 else "Learnt from the sample", _notes(samples), tables)


def _notes(samples: Sequence[Stats]) -> list[str]:
    notes = []
    recorded = [stats for stats in samples if "learnt" in stats]
    if len(recorded) < len(samples):
        earlier = [stats["sample"] for stats in samples if "learnt" not in stats]
        notes.append(f"An earlier version of mmr-dask resolved {some_of(earlier)}, and recorded none of this.")
    if recorded and not any(stats["fragment_lengths"] for stats in recorded):
        notes.append("No reads are paired, so there are no fragment lengths to learn.")
    if recorded and not any(stats["learnt"] for stats in recorded):
        notes.append("Only the likelihood objective learns the error rate and the shape of the coverage.")
    return notes


def _shown(fact: Fact, value: Any) -> str:
    return NOT_APPLICABLE if value is None else fact.show(value)


def _summary(fact: Fact, values: dict[str, Any], total: int) -> list[str]:
    """Return the typical value among the samples, and which of them differ."""
    if all(type(value) in (int, float) for value in values.values()):
        names = sorted(values, key=values.__getitem__)
        typical = fact.show(values[names[(len(names) - 1) // 2]])
        lowest = fact.show(values[names[0]])
        highest = fact.show(values[names[-1]])
        spread = "" if lowest == highest else f"{lowest} ({names[0]}) to {highest} ({names[-1]})"
    else:
        holders = defaultdict(list)
        for name, value in values.items():
            holders[fact.show(value)].append(name)
        typical, *others = sorted(holders, key=lambda shown: -len(holders[shown]))
        spread = "; ".join(f"{shown} ({some_of(holders[shown])})" for shown in others)
    if len(values) < total:
        typical += f" (known for {len(values):,} of {total:,})"
    return [typical, spread or "all the same"]
