"""The report of `evaluate`, from what evaluation.json holds."""

from collections import Counter
from collections.abc import Sequence
from typing import Any

from mmr_dask.reporting.charts import Chart, line_chart
from mmr_dask.reporting.page import NOT_APPLICABLE, UNKNOWN, Cell, Section, Table, count, percent, render
from mmr_dask.reporting.run_section import options_text
from mmr_dask.reporting.series import SPREAD_NOTE, Series, are_many, styled
from mmr_dask.reporting.warnings_section import group_warnings, warnings_section
from mmr_dask.run_warnings import RunWarning
from mmr_dask.wording import counted

Entry = dict[str, Any]

_SCORES = ("precision", "recall", "f_score")
_SCORE_NAMES = ("Precision", "Recall", "F-score")
_MOST_COLUMNS = 12  # so many fit on a printed page
_MOST_NAMES = 6
_NO_MISMATCHES = "Unknown: no record has MD or =/X, and no reference tells them. Give --reference."
_BY_EDITS = "Edits (mismatched, inserted and deleted bases)"
# The title, the x axis and the meaning of each score.
_COMPARISONS = {
    "per_stratum": (
        "Equally good places",
        _BY_EDITS,
        "A read's alignments are grouped by their number of edits. This is the share of each group that the input has "
        "with as many edits.",
    ),
    "per_list": (
        "Best places",
        "Number of best alignments considered",
        "The share of a read's best alignments that the input has, going from the very best to all of them.",
    ),
    "weighted": (
        "Exact alignments",
        _BY_EDITS,
        "The share that the input has base for base, with more weight on those with few edits. For the other two "
        "scores, an overlap of 90% is enough.",
    ),
}


def evaluation_page(results: Entry) -> str:
    """Return the report as HTML, from what evaluation.json holds."""
    entries = results["inputs"]
    sections = [_run(results), _warnings(results), _overview(results)]
    sections += [_along_reads(entries), _introns(results), _multimappers(results)]
    if len(entries) > 1:
        sections.append(_agreement(results))
    if results["options"]["assemble"]:
        sections.append(_assemblies(entries))
    sections.append(_inputs(entries))
    names = ", ".join(entry["name"] for entry in entries) if len(entries) <= _MOST_NAMES else f"{len(entries)} inputs"
    return render("Evaluation of alignments", names, sections)


def _run(results: Entry) -> Section:
    rows = [
        ["Options", options_text(results["provenance"]["arguments"])],
        ["Version", f"mmr-dask {results['version']}"],
    ]
    return Section("Run", [], [Table("", (), rows, 2)])


def _inputs(entries: Sequence[Entry]) -> Section:
    return Section("Inputs", [], [Table("", ("Input", "File"), [[each["name"], each["path"]] for each in entries], 2)])


def _warnings(results: Entry) -> Section:
    entries = results["inputs"]
    stored = results["provenance"]["warnings"]
    uses = Counter(entry["path"] for entry in entries)
    names = {entry["path"]: entry["name"] for entry in entries if uses[entry["path"]] == 1}
    names |= {entry["name"]: entry["name"] for entry in entries}
    warnings = [(names.get(each["about"]), RunWarning(**each)) for each in stored or []]
    unknown = [entry["name"] for entry in entries] if stored is None else []
    return warnings_section(group_warnings(warnings, len(entries) > 1), len(entries), "Inputs", unknown)


def _overview(results: Entry) -> Section:
    entries = results["inputs"]
    columns = ("primary", "secondary", "unmapped", "spliced")
    kinds = "All" if results["options"]["count_secondary"] else "Primary and supplementary"
    notes = [f"{kinds} alignments count towards the statistics and the introns. Each mate is a read of its own."]
    heading = ("Input", "Records", "Primary", "Secondary", "Unmapped", "Spliced", "Mismatches", "Error rate")
    rows = [
        [
            entry["name"],
            *(count(entry["counts"][name]) for name in ("records", *columns, "mismatches")),
            percent(entry["error_rate"], UNKNOWN, 3),
            *(count(entry["counts"][name]) for name in ("insertions", "deletions", "clipped_bases")),
        ]
        for entry in entries
    ]
    return Section("Overview", notes, [Table("", (*heading, "Insertions", "Deletions", "Clipped bases"), rows)])


def _along_reads(entries: Sequence[Entry]) -> Section:
    def chart(title: str, column: str, y_label: str, instead: str = "No alignments.", by: str = "position") -> Chart:
        series = [Series(each["name"], each[f"by_{by}"][by], each[f"by_{by}"][column]) for each in entries]
        x_label = "Position in the read" if by == "position" else "Base quality"
        return line_chart(title, x_label, y_label, styled(series), column.endswith("_rate"), instead)

    # The row after the last position holds all later ones, and would dwarf the counts.
    is_long = any(len(each["by_position"]["position"]) > 1000 for each in entries)
    entries = [each | {"by_position": {k: v[:1000] for k, v in each["by_position"].items()}} for each in entries]
    no_qualities = "Unknown: no alignment has base qualities."
    has_mismatches = any(each["error_rate"] is not None for each in entries)
    charts = [
        chart("Error rate by position", "error_rate", "Bases mismatched", _NO_MISMATCHES),
        chart(
            "Error rate by quality",
            "error_rate",
            "Bases mismatched",
            no_qualities if has_mismatches else _NO_MISMATCHES,
            "quality",
        ),
        chart("Mean quality", "mean_quality", "Base quality", no_qualities),
        chart("Insertions", "insertion_rate", "Bases inserted"),
        chart("Deletions", "deletion_rate", "Deleted bases per read base"),
        chart("Splice junctions", "splits", "Alignments spliced here"),
    ]
    note = "Positions count in the order of sequencing."
    if is_long:
        note += " Only the first 1,000 are shown."
    if are_many(entries):
        note += f" {SPREAD_NOTE}"
    return Section("Along the reads", [note], charts=charts)


def _introns(results: Entry) -> Section:
    entries = results["inputs"]
    annotated = results["annotated_introns"]
    if not annotated:
        note = "The annotation has no introns." if annotated == 0 else "Give an annotation with -a to score them."
        rows = [[entry["name"], count(entry["introns"]["found"])] for entry in entries]
        return Section("Introns", [note], [Table("", ("Input", "Introns"), rows)])

    def row(entry: Entry, which: str, *settings: str) -> list[str | Cell]:
        scores = entry["introns"][which]
        numbers = (count(scores[name]) for name in ("predicted", "correct"))
        return [
            entry["name"],
            *numbers,
            *_shaded(scores[name] for name in _SCORES),
            *("any" if scores[name] is None else str(scores[name]) for name in settings),
        ]

    heading = ("Input", "Introns", "In the annotation", *_SCORE_NAMES)
    best = [row(entry, "best_filter", "min_segment", "max_edits", "min_support") for entry in entries]
    limits = ("Min. bases in each exon", "Max. edits in an alignment", "Min. alignments per intron")
    tables = [
        Table("Unfiltered", heading, [row(entry, "unfiltered") for entry in entries]),
        Table("With the filter that gives the highest F-score", (*heading, *limits), best),
    ]
    note = (
        f"The annotation has {counted(annotated, 'intron')}. "
        "Precision is the share of an input's introns that are annotated, recall the share of the annotated ones that "
        "it has, and the F-score their harmonic mean. Genes that are not expressed lower every input's recall. "
        "Edits are mismatched, inserted and deleted bases."
    )
    return Section("Introns", [note], tables)


def _multimappers(results: Entry) -> Section:
    entries = results["inputs"]
    reads = results["reads"]
    verb = "has" if reads["multimappers"] == 1 else "have"
    found = f"{reads['multimappers']:,} of {counted(reads['in_any'], 'aligned read')} {verb} more than one location"
    if len(entries) == 1:
        return Section("Multimappers", [f"{found}. Give several inputs to compare them."])
    if not reads["multimappers"]:
        return Section("Multimappers", [f"{found}."])
    note = (
        f"{found} in all inputs taken together. A score is the share of those alignments that an input lists too. "
        "It measures sensitivity, not correctness: an input that keeps one place for each read scores low."
    )
    rows = [
        [entry["name"], *_shaded(entry["multimappers"][name]["score"] for name in _COMPARISONS)] for entry in entries
    ]
    charts = []
    for name, (title, x_label, _) in _COMPARISONS.items():
        curves = [(entry["name"], entry["multimappers"][name]) for entry in entries]
        series = styled([Series(own, curve["steps"], curve["scores"]) for own, curve in curves])
        charts.append(line_chart(title, x_label, "Alignments that the input has", series, True))
    heading = ("Input", *(title for title, _, _ in _COMPARISONS.values()))
    meanings = [f"{title}: {meaning}" for title, _, meaning in _COMPARISONS.values()]
    return Section("Multimappers", [note, *meanings], [Table("", heading, rows)], charts)


def _agreement(results: Entry) -> Section:
    names = [entry["name"] for entry in results["inputs"]]
    matrices = results["agreement"]
    rows = names[:_MOST_COLUMNS]
    columns = rows
    notes = []
    if len(names) > _MOST_NAMES:  # long names would push the columns off the page
        columns = [str(number) for number in range(1, len(rows) + 1)]
        rows = [f"{number}. {name}" for number, name in zip(columns, rows)]
        notes.append("The columns have the numbers of the rows.")
    if len(names) > _MOST_COLUMNS:
        notes.append(f"The tables show the first {_MOST_COLUMNS} inputs; agreement.parquet has all.")

    def table(title: str, key: str) -> Table:
        return Table(
            title, ("", *columns), [[name, *_shaded(row[: len(rows)])] for name, row in zip(rows, matrices[key])]
        )

    tables = [
        table("Introns that both inputs have, as a share of those that either has (Jaccard index)", "jaccard"),
        table("Introns of the row's input that the column's input has too", "share_in_common"),
    ]
    series = styled([Series(name, range(len(names)), row) for name, row in zip(names, matrices["share_in_k_others"])])
    x_label = "Other inputs that have the intron too"
    chart = line_chart(
        "How widely introns are shared", x_label, "Share of an input's introns", series, True, "No introns."
    )
    return Section("Agreement on introns", notes, tables, [chart])


def _assemblies(entries: Sequence[Entry]) -> Section:
    def table(level: str) -> Table:
        rows = []
        for entry in entries:
            scores = entry["assembly"][level]
            shares = _shaded(scores[key] for key in _SCORES)
            rows.append([entry["name"], count(scores["predicted"]), count(scores["annotated"]), *shares])
        return Table(level.capitalize(), ("Input", "Assembled", "Annotated", *_SCORE_NAMES), rows)

    note = "Each input's assembly against the annotation. Splice sites must be exact; the ends of transcripts need not."
    return Section("Assembled transcripts", [note], [table(level) for level in ("exons", "introns", "transcripts")])


def _shaded(values: Any) -> list[Cell]:
    return [Cell(percent(value, NOT_APPLICABLE), value or 0) for value in values]
