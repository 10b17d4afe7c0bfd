"""The section of a report that lists the warnings. Those that differ only in their numbers share a row."""

import re
from collections import defaultdict
from collections.abc import Iterable, Sequence
from typing import NamedTuple

from mmr_dask.reporting.page import Section, Table, some_of
from mmr_dask.run_warnings import RunWarning

# What varies between the samples: a number that is no part of a word or a path, or a quoted name.
_VARYING = re.compile(r"((?<![^\s(])\d+(?:,\d{3})*(?:\.\d+)?(?=%|[,;:)]?(?:\s|$))|(?<!\w)'[^']*'(?!\w))")
_PLURAL = re.compile(r"s\b")


class WarningGroup(NamedTuple):
    """One kind of warning, and the names of the samples that have it."""

    text: str
    names: list[str]  # none if it is about the whole run


def group_warnings(warnings: Iterable[tuple[str | None, RunWarning]], merges: bool) -> list[WarningGroup]:
    """Take each warning with its sample's name, if it has one. Unless `merges`, each warning stays as it is."""
    kinds = defaultdict(list)
    for name, warning in warnings:
        wording = _PLURAL.sub("", _VARYING.sub("\0", warning.text))  # "1 read" is like "2 reads"
        kinds[wording if merges and name is not None else warning].append((name, warning))
    groups = []
    for members in kinds.values():
        text = _merged_text([warning.text for _, warning in members])
        about, *others = {warning.about for _, warning in members}
        if about and not others:
            text = f"{about}: {text}"
        groups.append(WarningGroup(text, list(dict.fromkeys(name for name, _ in members if name is not None))))
    return groups


def warnings_section(groups: Sequence[WarningGroup], total: int, noun: str, unknown: Sequence[str] = ()) -> Section:
    """Return a numbered row for each group. There are `total` samples, and the warnings of `unknown` were not kept."""
    notes = []
    if unknown:
        notes.append(f"The warnings of {some_of(unknown)} were not recorded.")
    if not groups:
        if len(unknown) < total:
            notes.append("The others had no warnings." if unknown else "There were no warnings.")
        return Section("Warnings", notes)
    rows = []
    for number, (text, names) in enumerate(groups, 1):
        rows.append([str(number), text])
        if total > 1:
            rows[-1].append(f"all {total:,}" if len(names) == total > 2 else some_of(names) or "the run as a whole")
    heading = ("No.", "Warning", noun)[: len(rows[0])]
    return Section("Warnings", notes, [Table("", heading, rows, len(heading))])


def _merged_text(texts: list[str]) -> str:
    """Return the common wording, with the range of each number that varies."""
    pieces = []
    for position, variants in enumerate(zip(*map(_VARYING.split, texts))):
        if position % 2 == 0 or len(set(variants)) == 1:
            pieces.append(max(variants, key=len))  # the plural, if there is one
        elif any(variant.startswith("'") for variant in variants):
            pieces.append(f"{variants[0]} (or another)")
        else:
            ordered = sorted(variants, key=lambda number: float(number.replace(",", "")))
            pieces.append(f"{ordered[0]} to {ordered[-1]}")
    return "".join(pieces)
