"""The section of a report that says what was run: the inputs, the method, the options and the version."""

import dataclasses
import shlex
from collections import defaultdict
from collections.abc import Sequence
from typing import NamedTuple

from mmr_dask.options import DEFAULT_BIN_SIZE, Binning, Resolving, flags_of
from mmr_dask.reporting.page import Section, Stats, Table, some_of
from mmr_dask.reporting.warnings_section import WarningGroup

NOT_RECORDED = "not recorded"
_DIFFERENT = "The samples were not all resolved in the same way."
_PERHAPS_DIFFERENT = "The samples differ in their settings, or in which of them were recorded."
_OTHER_OPTIONS = (
    "Options that are not listed were at their defaults, or only say where the work ran and the files went."
)
_EARLIER_VERSION = (
    "An earlier version of mmr-dask stored no input, no warnings and no options for writing, such as -b, "
    f"so these are {NOT_RECORDED} for the samples that it resolved."
)


class _Settings(NamedTuple):
    preset: str
    objective: str
    options: str
    version: str


_HEADING = tuple(name.capitalize() for name in _Settings._fields)


def options_text(arguments: Sequence[str]) -> str:
    """Return command-line words as a report shows them."""
    return " ".join(arguments) or "all at their defaults"


def run_section(samples: Sequence[Stats]) -> Section:
    """Return the input and the settings of one sample, or each set of settings that a cohort's samples have."""
    notes = [_OTHER_OPTIONS]
    is_recorded = all("provenance" in stats for stats in samples)
    if not is_recorded:
        notes.append(_EARLIER_VERSION)
    groups = _by_settings(samples)
    if len(groups) > 1:
        rows = [[str(number), some_of(names), *each] for number, (each, names) in enumerate(groups.items(), 1)]
        notes.insert(0, _DIFFERENT if is_recorded else _PERHAPS_DIFFERENT)
        return Section("Run", notes, [Table("", ("Settings", "Samples", *_HEADING), rows, 6)])
    inputs = _input_of(samples[0]) if len(samples) == 1 else "one for each sample, as listed at the end"
    rows = [["Input", inputs], *map(list, zip(_HEADING, *groups))]
    return Section("Run", notes, [Table("", (), rows, 2)])


def inputs_section(samples: Sequence[Stats], warnings: Sequence[WarningGroup]) -> Section:
    """Return a row for each sample of a cohort, with its input and the numbers of its settings and its warnings."""
    groups = _by_settings(samples)
    settings = {name: str(number) for number, names in enumerate(groups.values(), 1) for name in names}
    numbers = defaultdict(list)
    for number, group in enumerate(warnings, 1):
        for name in group.names:
            numbers[name].append(str(number))
    rows = []
    for stats in samples:
        name = stats["sample"]
        is_known = stats.get("provenance", {}).get("warnings") is not None
        rows.append([name, _input_of(stats), ", ".join(numbers[name]) or ("none" if is_known else NOT_RECORDED)])
        if len(groups) > 1:
            rows[-1].append(settings[name])
    heading = ("Sample", "Input", "Warnings", "Settings")[: len(rows[0])]
    note = "Each row tells of the run that resolved the sample. The numbers are those at the top of the page."
    return Section("Inputs", [note], [Table("", heading, rows, len(heading))])


def _input_of(stats: Stats) -> str:
    return stats.get("provenance", {}).get("input", NOT_RECORDED)


def _by_settings(samples: Sequence[Stats]) -> dict[_Settings, list[str]]:
    groups = defaultdict(list)
    for stats in samples:
        options = stats["options"]
        arguments = stats["provenance"]["arguments"] if "provenance" in stats else _arguments_of(options)
        settings = _Settings(
            preset=options.get("preset") or "none",
            objective="MiTie" if options["mitie_objective"] else options["objective"],
            options=options_text(arguments),
            version=f"mmr-dask {stats['version']}",
        )
        groups[settings].append(stats["sample"])
    return groups


def _arguments_of(options: Stats) -> list[str]:
    """Return the words for an earlier version's stored options, as far as they differ from today's defaults."""
    words = []
    for field in (*dataclasses.fields(Resolving), *dataclasses.fields(Binning)):
        default = DEFAULT_BIN_SIZE if field.name == "bin_size" else field.default
        value = options.get(field.name, default)
        if value != default:
            words.append(flags_of(field)[-1])
            if value is not True:
                words.append(shlex.quote(str(value)))
    return words
