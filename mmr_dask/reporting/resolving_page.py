"""The report of `resolve` and `batch`, from each sample's statistics."""

from collections.abc import Iterable, Mapping, Sequence

from mmr_dask.reporting.charts import Chart, line_chart
from mmr_dask.reporting.counts_section import counts_section
from mmr_dask.reporting.learnt_section import learnt_section
from mmr_dask.reporting.page import NOT_APPLICABLE, Bar, Section, Stats, Table, count, percent, render, some_of
from mmr_dask.reporting.region_ranking import LISTED, RegionRanking, size_of_change
from mmr_dask.reporting.run_section import NOT_RECORDED, inputs_section, run_section
from mmr_dask.reporting.series import COLOURS, GREY, SPREAD_NOTE, Series, are_many, styled
from mmr_dask.reporting.warnings_section import WarningGroup, group_warnings, warnings_section
from mmr_dask.run_warnings import RunWarning

OUTCOMES = {
    "Unique": GREY,
    "Kept in place": COLOURS[0],
    "Moved": COLOURS[1],
    "Not resolved": COLOURS[4],
    "Unmapped": "#333",
}
_DRAWN = 3
_MOST_NAMES = 3  # of genes, and of repeats
_MOST_CANDIDATES = 20


class Digest:
    """What a report shows of the samples' statistics. Of all their regions, only the top ones stay in memory."""

    def __init__(self, samples: Iterable[Stats]) -> None:
        self.samples: list[Stats] = []
        self.regions = {"gained": RegionRanking(), "lost": RegionRanking()}
        for stats in samples:
            self.samples.append({key: value for key, value in stats.items() if key != "regions"})
            for direction, regions in stats.get("regions", {}).items():
                self.regions[direction].add(stats["sample"], regions)


def resolving_page(digest: Digest, failures: Mapping[str, str], warnings: Iterable[RunWarning] = ()) -> str:
    """Return the report as HTML. `failures` has the cause for each sample that has no statistics."""
    samples = digest.samples
    is_cohort = len(samples) != 1 or bool(failures)
    groups = _warning_groups(samples, warnings)
    unknown = [stats["sample"] for stats in samples if _warnings_of(stats) is None]
    sections = [warnings_section(groups, len(samples), "Samples", unknown)] if samples or groups else []
    if samples:
        sections = [run_section(samples), *sections, *_results(digest, is_cohort)]
    if len(samples) > 1:
        sections.append(inputs_section(samples, groups))
    subtitle = f"Samples: {len(samples):,} resolved" if is_cohort else samples[0]["sample"]
    if failures:
        table = Table("", ("Sample", "Cause"), [list(failure) for failure in failures.items()], 2)
        sections.insert(0, Section("Failed samples", [], [table]))
        subtitle += f", {len(failures):,} failed"
    return render("Resolved multimappers", subtitle, sections)


def outcomes_of(stats: Stats) -> dict[str, int]:
    """Return the number of a sample's reads with each of OUTCOMES. These add up to all its reads."""
    counts = stats["counts"]
    moved = min(counts["moved"], counts["multimappers"])  # an orphan with one record moves, but is no multimapper
    untouched = counts["multimappers"] - moved
    over_limit = min(counts["over_list_limit"], untouched)  # the filter or --init may have moved even these
    numbers = (counts["unique"], untouched - over_limit, moved, over_limit + counts["left_whole"])
    return dict(zip(OUTCOMES, (*numbers, counts["unmapped"])))


def coverage_chart(title: str, region: Stats) -> Chart:
    """Return a chart of a region's coverage before and after resolving."""
    step = region["coverage"]["step"]
    coverage = region["coverage"]
    positions = range(region["pos"], region["pos"] + step * len(coverage["before"]), step)
    before = Series("Before", positions, coverage["before"], GREY, is_area=True)
    return line_chart(title, "Position", "Coverage", [before, Series("After", positions, coverage["after"])])


def _warnings_of(stats: Stats) -> list[RunWarning] | None:
    stored = stats.get("provenance", {}).get("warnings")
    return None if stored is None else [RunWarning(each["about"], each["text"]) for each in stored]


def _warning_groups(samples: Sequence[Stats], of_run: Iterable[RunWarning]) -> list[WarningGroup]:
    own = [(stats["sample"], warning) for stats in samples for warning in _warnings_of(stats) or []]
    known = {warning for _, warning in own}
    return group_warnings([*own, *((None, warning) for warning in of_run if warning not in known)], len(samples) > 1)


def _results(digest: Digest, is_cohort: bool) -> list[Section]:
    samples = digest.samples
    sections = [_outcomes(samples)]
    counted = [stats for stats in samples if "features" in stats]
    if counted:
        sections.append(counts_section(counted))
    sections += [learnt_section(samples), _convergence(samples)]
    return sections + [
        _regions(direction, ranking.listed(), is_cohort) for direction, ranking in digest.regions.items()
    ]


def _objectives(stats: Stats) -> list[float | None]:
    """Return the objective's changes relative to its first value, or to its range if that is larger."""
    values = [stats["initial_objective"], *(step["objective"] for step in stats["iterations"])]
    size = max(abs(values[0]), max(values) - min(values))
    return [(value - values[0]) / size if size else None for value in values]


def _outcomes(samples: Sequence[Stats]) -> Section:
    rows: list[list[str | Bar]] = []
    for stats in samples:
        outcomes = outcomes_of(stats)
        reads = stats["counts"]["reads"]
        change = _objectives(stats)[-1]
        bar = Bar([(name, OUTCOMES[name], number / reads) for name, number in outcomes.items() if number])
        share = percent(stats["counts"]["multimappers"] / reads if reads else None)
        rows.append([stats["sample"], bar, count(reads), *map(count, outcomes.values()), share, percent(change)])
    note = (
        "A pair counts as one read. A multimapper, a read with several alignments, was kept at the aligner's primary "
        "place or moved to another. Reads with more places than --max-list-length allows, or with more than two "
        "segments, are not resolved. The objective is the score that resolving lowers."
    )
    heading = ("Sample", "", "Reads", *OUTCOMES, "Multimappers", "Change in objective")
    return Section("Fate of reads", [note], [Table("", heading, rows, key=list(OUTCOMES.items()))])


def _convergence(samples: Sequence[Stats]) -> Section:
    candidates = []
    objectives = []
    moves = []
    # A sample that has finished stays as it is. Leaving it out would make the spread of many samples jump.
    least_steps = max(len(stats["iterations"]) for stats in samples) if are_many(samples) else 0
    for stats in samples:
        name = stats["sample"]
        steps = stats["iterations"]
        multimappers = stats["counts"]["multimappers"]
        reads = [0] * _MOST_CANDIDATES
        for size, number in stats["candidates_per_read"].items():
            reads[min(int(size), _MOST_CANDIDATES) - 1] += number
        shares = [number / multimappers if multimappers else None for number in reads]
        candidates.append(Series(name, range(1, _MOST_CANDIDATES + 1), shares))
        further = max(least_steps - len(steps), 0)
        changes = _objectives(stats)
        changes += changes[-1:] * further
        objectives.append(Series(name, range(len(changes)), changes))
        moves.append(Series(name, range(1, len(changes)), [step["moves"] for step in steps] + [0] * further))
    x_label = f"Candidate places ({_MOST_CANDIDATES} stands for {_MOST_CANDIDATES} or more)"
    from_zero = "The objective starts at 0, so it has no relative change."
    charts = [
        line_chart("Places per multimapper", x_label, "Multimappers", styled(candidates), True, "No multimappers."),
        line_chart("Objective by iteration", "Iteration", "Change from the start", styled(objectives), True, from_zero),
        line_chart("Reads moved in each iteration", "Iteration", "Reads", styled(moves), instead="No iterations."),
    ]
    notes = [
        "A read's candidate places are its alignments that fit about as well as its best. An iteration is one pass "
        "over all multimappers, in which each may move to the place that the objective prefers."
    ]
    if are_many(samples):
        notes.append(SPREAD_NOTE)
    if len(samples) == 1 and samples[0]["iterations"]:
        initial = samples[0]["initial_objective"]
        final = samples[0]["iterations"][-1]["objective"]
        notes.append(f"The objective went from {initial:z,.0f} to {final:z,.0f}; lower is better.")
    return Section("Course of resolving", notes, charts=charts)


def _regions(direction: str, regions: Sequence[Stats], is_cohort: bool) -> Section:
    title = f"Regions that {direction} most"
    if not regions:
        return Section(title, [f"No region {direction} alignments."])
    kinds = [kind for kind in ("genes", "repeats") if any(kind in region for region in regions)]
    rows = []
    for region in sorted(regions, key=size_of_change, reverse=True):
        names = [_names_in(region, kind) for kind in kinds]
        numbers = [count(region["before"]), count(region["after"]), f"{region['after'] - region['before']:+,}"]
        row = [_coordinates(region), *names, *numbers]
        rows.append([region["sample"], *row, count(region["samples"])] if is_cohort else row)
    texts = ["Region", *map(str.capitalize, kinds)]
    heading = [*texts, "Before", "After", "Change"]
    note = "Alignments that start in the region, one for each mate: the aligner's primary before, the chosen one after."
    if is_cohort:
        heading = ["Sample", *heading, f"Samples with it in their top {LISTED}"]
        note += " The samples take turns, and each adds its largest change that is not listed yet."
    drawn = [region for region in regions if "coverage" in region][:_DRAWN]
    charts = [coverage_chart(_caption(region, is_cohort), region) for region in drawn]
    return Section(title, [note], [Table("", heading, rows, len(texts) + is_cohort)], charts)


def _names_in(region: Stats, kind: str) -> str:
    if kind not in region:
        return NOT_RECORDED
    return some_of(region[kind], _MOST_NAMES) or NOT_APPLICABLE


def _coordinates(region: Stats) -> str:
    return f"{region['rname']}:{region['pos']:,}-{region['end_pos']:,}"


def _caption(region: Stats, is_cohort: bool) -> str:
    caption = f"{region['sample']}, {_coordinates(region)}" if is_cohort else _coordinates(region)
    names = [*region.get("genes", [])[:1], *region.get("repeats", [])[:1]]
    return f"{caption} ({', '.join(names)})" if names else caption
