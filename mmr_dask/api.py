"""The functions behind the commands. Options are keywords named like the flags; see mmr_dask.options."""

from typing import Any

from mmr_conversion.storage import PathLike
from mmr_dask.options import Binning, Execution, IgnoredFlags, OriginalSwitches, Reference, Writing, reject_unknown
from mmr_dask.runtime.progress import log

_PRESET_ADVICE = (
    "Give --preset rna, chip, dna, long or hic to suit the assay: on most RNA samples the default objective places "
    "fewer pairs right than the aligner did"
)


def resolve(
    input: PathLike,
    output: PathLike | None = None,
    *,
    table: PathLike | None = None,
    stats: PathLike | None = None,
    report: PathLike | None = None,
    counts: PathLike | None = None,
    coverage: PathLike | None = None,
    sample: str | None = None,
    **options: Any,
) -> dict[str, Any]:
    """Give each multimapper in `input` one place, and write alignments to `output`, a table to `table`, or both.

    `input` is a BAM, SAM or CRAM file, "-" or a table; a table with no other destination is updated in place.
    `counts` and `coverage` get what the functions `count` and `coverage` write.
    Returns the statistics that `stats` would hold.
    """
    from mmr_dask.workflows import resolve as workflow
    from mmr_dask.workflows.options import ResolveOptions
    from mmr_dask.workflows.targets import Destinations

    needs_advice = _names_no_method(options)
    groups = ResolveOptions.take_from(options)
    execution = Execution.take_from(options)
    OriginalSwitches.take_from(options)
    IgnoredFlags.take_from(options)
    reject_unknown("resolve", options)
    destinations = Destinations(output, table, stats, report, counts, coverage)
    statistics = workflow.resolve(input, sample, destinations, groups, execution)
    if needs_advice:
        log.info(_PRESET_ADVICE)
    return statistics.as_json()


def count(input: PathLike, output: PathLike, *, sample: str | None = None, **options: Any) -> dict[str, Any]:
    """Count the fragments of the genes of `annotation` and the copies of `repeats` into the folder `output`.

    Unresolved input is resolved on the way, by default with the preset `rna`. Returns what became of the fragments.
    """
    if _names_no_method(options):
        options["preset"] = "rna"
    return _tally("count", input, sample, {"counts": output}, options)["features"]


def coverage(input: PathLike, output: PathLike, *, sample: str | None = None, **options: Any) -> dict[str, Any]:
    """Write the coverage to `output`, a bigWig or bedGraph file.

    Unresolved input is resolved on the way, by default with the likelihood. Returns the totals of the track.
    """
    if _names_no_method(options):
        options["objective"] = "likelihood"
    return _tally("coverage", input, sample, {"coverage": output}, options)["coverage"]


def _tally(
    function: str, input: PathLike, sample: str | None, to: dict[str, PathLike], options: dict[str, Any]
) -> dict[str, dict[str, Any]]:
    from mmr_dask.workflows.options import ResolveOptions
    from mmr_dask.workflows.tally import tally
    from mmr_dask.workflows.targets import Destinations

    groups = ResolveOptions.take_from(options)
    execution = Execution.take_from(options)
    reject_unknown(function, options)
    return tally(input, sample, Destinations(**to), groups, execution)


def _names_no_method(options: dict[str, Any]) -> bool:
    return not any(options.get(name) for name in ("preset", "objective", "mitie_objective", "original_rules"))


def batch(
    sheet: PathLike,
    out: PathLike,
    *,
    in_flight: int | None = None,
    counts: PathLike | None = None,
    coverage: PathLike | None = None,
    no_alignments: bool = False,
    **options: Any,
) -> list[dict[str, Any]]:
    """Resolve each sample of `sheet`, which may be a table, into the folder `out`, unless that has its results.

    `counts` names a folder in `out` for the matrices of counts, and `coverage` the ending of each sample's track.
    Returns the rows of summary.tsv. A bad sample raises nothing: its "status" is "failed".
    """
    from mmr_dask.cohorts import batch as workflow
    from mmr_dask.workflows.options import ResolveOptions

    needs_advice = _names_no_method(options)
    groups = ResolveOptions.take_from(options)
    execution = Execution.take_from(options)
    reject_unknown("batch", options)
    rows = workflow.batch(sheet, out, in_flight, groups, execution, counts, coverage, not no_alignments)
    if needs_advice:
        log.info(_PRESET_ADVICE)
    return [row._asdict() for row in rows]


def convert(input: PathLike, table: PathLike, *, sample: str | None = None, **options: Any) -> int:
    """Add a BAM, SAM or CRAM file to `table` as one sample, replacing any of that name. Returns its records."""
    from mmr_dask.workflows import convert as workflow

    groups = Binning.take_from(options), Reference.take_from(options), Execution.take_from(options)
    reject_unknown("convert", options)
    return workflow.convert(input, sample, table, *groups)


def export(
    table: PathLike,
    output: PathLike,
    *,
    sample: str | None = None,
    region: str | None = None,
    for_assemblers: bool = False,
    **options: Any,
) -> int:
    """Write one sample of `table` as BAM, SAM or CRAM, sorted or in its input's order. Returns the records written.

    With `for_assemblers` they are sorted and mended instead, and `table` may also be a file of alignments.
    """
    from mmr_dask.workflows import export as workflow

    groups = Writing.take_from(options), Reference.take_from(options), Execution.take_from(options)
    reject_unknown("export", options)
    return workflow.export(table, sample, region, output, *groups, for_assemblers)
