"""The outputs of one sample: as the user named them, once they are locked, and as sinks and tallies."""

from typing import TYPE_CHECKING, Any, NamedTuple

from mmr_conversion.bam.header import Header
from mmr_conversion.storage import PathLike
from mmr_dask.objectives.registry import objective_class
from mmr_dask.options import Resolving
from mmr_dask.outputs.targets import FileOutput, Outputs, TableOutput
from mmr_dask.reading.input_layout import InputLayout
from mmr_dask.reading.inputs import Input
from mmr_dask.reading.sources import SimpleReadSet
from mmr_dask.records.sorting import Order, SortedRun, Sorting
from mmr_dask.resolver.choosing import Choices
from mmr_dask.resolver.survey import Survey
from mmr_dask.runtime.context import Context
from mmr_dask.session import reference_path
from mmr_dask.tallies.base import Tally
from mmr_dask.workflows.options import ResolveOptions
from mmr_dask.writing.alignments import AlignmentOutput, AlignmentSink, SortingSink
from mmr_dask.writing.sinks import Sink
from mmr_dask.writing.table import BinParams, EarlierSample, Resolved, TableSink

if TYPE_CHECKING:
    from mmr_dask.features.fitting import Features


class Destinations(NamedTuple):
    """The outputs as the user named them."""

    alignments: PathLike | None = None
    table: PathLike | None = None
    stats: PathLike | None = None
    report: PathLike | None = None
    counts: PathLike | None = None
    coverage: PathLike | None = None


class Targets(NamedTuple):
    """The outputs, once they are locked."""

    alignments: AlignmentOutput | None
    table: TableOutput | None
    stats: FileOutput | None
    reports: list[FileOutput]  # the page, then the section for MultiQC
    counts: dict[str, FileOutput]  # by the name of the table
    tracks: list[FileOutput]  # one, or one for each strand

    @property
    def kinds(self) -> set[str]:
        """The forms in which the records are written: table, bam, sam or cram."""
        kinds = {"table"} if self.table else set()
        return kinds | {self.alignments.kind} if self.alignments else kinds


def lock_targets(outputs: Outputs, to: Destinations, sample: str, options: ResolveOptions) -> Targets:
    """Lock each destination, so that one that cannot be written is refused before any work."""
    alignments = None
    if to.alignments is not None:
        reference = reference_path(options.reference.reference)
        alignments = AlignmentOutput.of(outputs.file(to.alignments), options.writing, reference)
    counts = {}
    if to.counts is not None:
        from mmr_dask.tallies.counting.tally import lock_tables

        counts = lock_tables(outputs, to.counts, options.resolving)
    tracks = []
    if to.coverage is not None:
        from mmr_dask.tallies.tracks.tally import lock_tracks

        tracks = lock_tracks(outputs, to.coverage, options.drawing)
    return Targets(
        alignments=alignments,
        table=None if to.table is None else outputs.table(to.table, sample),
        stats=None if to.stats is None else outputs.file(to.stats),
        reports=[] if to.report is None else _lock_reports(outputs, to.report),
        counts=counts,
        tracks=tracks,
    )


def tallies_of(
    targets: Targets, header: Header, options: ResolveOptions, features: "Features | None"
) -> list[Tally[Any]]:
    """Return a tally for the counts and one for the coverage, as far as they were asked for."""
    tallies: list[Tally[Any]] = []
    if targets.counts and features:
        from mmr_dask.tallies.counting.tally import CountTally

        tallies.append(CountTally(targets.counts, features, options.resolving.is_stranded))
    if targets.tracks:
        from mmr_dask.tallies.tracks.tally import TrackTally

        tallies.append(TrackTally.of(targets.tracks, header, options.drawing, options.resolving))
    return tallies


def earlier_sample(given: Input, options: ResolveOptions) -> EarlierSample | None:
    """Return a table's sample if these options would write the files of its simple reads as they are."""
    manifest = given.manifest
    if manifest is None or manifest.results is None:
        return None
    from mmr_dask.scanning.table_simple_reads import has_same_simple_reads

    bins = BinParams.of(manifest.header, options.binning, manifest)
    if (bins.bin_size, bins.tags) != (manifest.bin_size, manifest.tag_columns):
        return None
    if not has_same_simple_reads(manifest, options.resolving, objective_class(options.resolving).gives_posteriors):
        return None
    return EarlierSample(given.folder, manifest)


def _lock_reports(outputs: Outputs, report: PathLike) -> list[FileOutput]:
    from mmr_dask.reporting.files import multiqc_name

    page = outputs.file(report)
    return [page, outputs.file(multiqc_name(str(report)))] if page.folder else [page]


def sinks_of(
    targets: Targets,
    given: Input,
    surveyed: Survey[InputLayout],
    choices: Choices,
    header: Header,
    options: ResolveOptions,
) -> list[Sink[Any]]:
    """Return a sink for the table and one for the alignments, as far as they were asked for."""
    source, rows, sample, *_ = surveyed
    sinks: list[Sink[Any]] = []
    if targets.table:
        simple_reads = None
        if source.stored_reads is None:
            simple_reads = SimpleReadSet(
                choices.simple_reads, choices.counts.simple_unmapped, sample.gather(), rows.facts
            )
        resolved = Resolved(options.resolving, choices.has_posteriors, simple_reads, earlier_sample(given, options))
        bins = BinParams.of(source.header, options.binning, given.manifest)
        sinks.append(TableSink(targets.table, rows.layout, bins, resolved))
    if targets.alignments:
        sinks.append(_alignment_sink(given, surveyed, header, targets.alignments, options.resolving))
    return sinks


def _alignment_sink(
    given: Input, surveyed: Survey[InputLayout], header: Header, output: AlignmentOutput, resolving: Resolving
) -> Sink[Any]:
    """The records are compressed as they come, unless they come in another order than the output's."""
    source, rows, *_ = surveyed
    whole = rows.layout.order
    order = Order.POSITION if whole.coordinate_sorted else Order.INPUT
    if output.writing.sort:
        order = Order.SAMTOOLS
        header = header.with_sort_order("coordinate")
    sink = AlignmentSink(output, header, order is not Order.INPUT, rows.facts.first_hit, bool(resolving.drop_orphans))
    merges_runs = whole.coordinate_sorted and whole.run_starts
    if not (output.writing.sort or merges_runs or source.stored_reads):
        return sink

    def unread_records(context: Context) -> list[SortedRun]:
        if given.manifest is None or source.stored_reads is None:
            return []
        from mmr_dask.reading.tables import sorted_runs

        return sorted_runs(context, given.table_rows(lambda file: file.is_fixed), sink.params.selection, order)

    return SortingSink(sink, Sorting(order, len(header.names)), unread_records)
