"""The whole of `resolve` for one sample: lock the outputs, choose, write to the sinks, and publish."""

import contextlib
import json
import math
import shlex
from typing import TYPE_CHECKING, Any, NamedTuple

from mmr_conversion.bam.header import Header
from mmr_conversion.errors import UsageError
from mmr_conversion.free_memory import return_free_memory
from mmr_conversion.storage import PathLike
from mmr_conversion.table.manifest import StoredResults
from mmr_dask.objectives.registry import objective_class
from mmr_dask.options import DEFAULT_BIN_SIZE, Binning, Drawing, Execution, Reference, Resolving, Writing
from mmr_dask.outputs.targets import FileOutput, Outputs, TableOutput
from mmr_dask.outputs.texts import Texts, staged_texts, write_texts
from mmr_dask.reading.input_layout import InputLayout
from mmr_dask.reading.inputs import Input, inspect_input, open_alignments
from mmr_dask.reading.sources import RecordSource
from mmr_dask.records.sorting import Order, SortedRun, Sorting
from mmr_dask.resolver.apply_patches import write_to_sinks
from mmr_dask.resolver.stages import Choices, choose
from mmr_dask.resolver.statistics import Provenance, Statistics
from mmr_dask.run_warnings import RunWarnings, kept_warnings
from mmr_dask.runtime.context import Context
from mmr_dask.runtime.progress import log
from mmr_dask.scanning.library_type import infer_library_type
from mmr_dask.session import open_features, open_session, reference_path
from mmr_dask.tallies.base import Tally
from mmr_dask.version import __version__
from mmr_dask.workflows.warnings import idle_options, warnings_of_input
from mmr_dask.writing.alignments import AlignmentOutput, AlignmentSink, SortingSink
from mmr_dask.writing.sinks import Sink
from mmr_dask.writing.table import BinParams, EarlierSample, Resolved, TableSink

if TYPE_CHECKING:
    from mmr_dask.features.fitting import Features
    from mmr_dask.features.loading import FeatureFiles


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


class ResolveOptions(NamedTuple):
    """All the options that have a bearing on a sample's results."""

    resolving: Resolving
    writing: Writing
    binning: Binning
    reference: Reference
    drawing: Drawing

    @classmethod
    def take_from(cls, given: dict[str, Any]) -> "ResolveOptions":
        """Build and check the options from their keywords, and remove those from `given`."""
        options = cls(
            Resolving.take_from(given),
            Writing.take_from(given),
            Binning.take_from(given),
            Reference.take_from(given),
            Drawing.take_from(given),
        )
        objective_class(options.resolving)
        options.binning.tags()
        return options

    def as_arguments(self) -> list[str]:
        """Return the command-line words for what a preset sets or is not at its default."""
        binning = self.binning
        if not isinstance(binning.tag_columns, str | None):
            binning = Binning(binning.bin_size, ",".join(binning.tag_columns) or None)
        return [word for group in self._replace(binning=binning) for word in group.as_arguments()]

    def warn_of_idle(self, kinds_of_output: set[str], names_genes: bool) -> None:
        """Log a warning for the options that had no effect on these kinds of output: table, bam, sam or cram."""
        for warning in idle_options(self.resolving, self.writing, self.binning, kinds_of_output, names_genes):
            log.warning("%s", warning)


def resolve(
    path: PathLike, sample: str | None, to: Destinations, options: ResolveOptions, execution: Execution
) -> Statistics:
    """Resolve the alignments or the table at `path` into the destinations, and return the statistics."""
    given = inspect_input(path, sample)
    reference = reference_path(options.reference.reference)
    if to.alignments is None and to.table is None and given.manifest:
        to = to._replace(table=path)
    if all(destination is None for destination in to):
        raise UsageError("nothing to write: give -o, --table, --counts, --coverage, --stats or --report")
    with kept_warnings() as warnings, Outputs([path, reference], options.resolving.input_files) as outputs:
        targets = lock_targets(outputs, to, given.sample, options)
        files = open_features(options.resolving.annotation, options.resolving.repeats)
        with open_session(outputs, execution, files) as context, open_input(context, given, targets, options) as source:
            options.warn_of_idle(targets.kinds, names_genes=bool(targets.counts or targets.reports))
            statistics = resolve_source(
                context, given, source, targets, options, files, warnings, bool(targets.reports)
            )
        # Publishing a table and closing a stream can still warn, after the texts were written.
        if warnings.as_json() != statistics.provenance.warnings:
            statistics = statistics.with_warnings(warnings)
            write_texts([(file, lines) for file, lines in _texts(targets, statistics) if file and file.folder])
    return statistics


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


def features_for(files: "FeatureFiles | None", header: Header) -> "Features | None":
    """Return any genes and repeats on the contigs of a sample."""
    if files is None:
        return None
    from mmr_dask.features.fitting import Features

    return Features.of(files, header)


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


def open_input(
    context: Context, given: Input, targets: Targets, options: ResolveOptions
) -> contextlib.AbstractContextManager[RecordSource[InputLayout]]:
    """Open an input in its order. Of a table, no more is read than these targets and options need."""
    manifest = given.manifest
    if manifest is None:
        return open_alignments(context, given, reference_path(options.reference.reference))
    from mmr_dask.reading.tables import RestoredSource, TableRows
    from mmr_dask.scanning.table_simple_reads import open_simple_reads

    stored = None
    if not targets.table or _earlier_sample(given, options):
        stored = open_simple_reads(given.folder, manifest, options.resolving)
    files = [file for file in manifest.files if not (stored and file.is_fixed)]
    # What turns a resolved record back may lie anywhere in it.
    with_qualities = bool(targets.table or targets.alignments or manifest.results)
    rows = TableRows(given.folder, manifest.header, files, with_qualities=with_qualities)
    return contextlib.nullcontext(RestoredSource(context, rows, manifest, given.subject, stored))


def with_library_type(
    context: Context, given: Input, source: RecordSource[Any], options: ResolveOptions, features: "Features | None"
) -> ResolveOptions:
    """Return the options with `--library-type auto` settled, and have a table's stored reads take that type."""
    resolving = infer_library_type(context, source, options.resolving, features)
    if resolving is not options.resolving and given.manifest and source.stored_reads:
        from mmr_dask.scanning.table_simple_reads import open_simple_reads

        source.stored_reads = open_simple_reads(given.folder, given.manifest, resolving)
    return options._replace(resolving=resolving)


def _earlier_sample(given: Input, options: ResolveOptions) -> EarlierSample | None:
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


def resolve_source(
    context: Context,
    given: Input,
    source: RecordSource[InputLayout],
    targets: Targets,
    options: ResolveOptions,
    files: "FeatureFiles | None",
    warnings: RunWarnings,
    with_regions: bool,
) -> Statistics:
    """Resolve an opened input into locked targets, which appear together at the end, and return the statistics."""
    arguments = options.as_arguments()
    features = features_for(files, source.header)
    options = with_library_type(context, given, source, options, features)
    bins = BinParams.of(source.header, options.binning, given.manifest)
    tallies = tallies_of(targets, source.header, options, features)
    choices = choose(
        context, source, options.resolving, features, bins.bin_size, with_regions, tallies, bool(targets.table)
    )
    context = context.for_input(source.size)
    if features:
        return_free_memory()

    header = choices.layout.truthful_header()
    header = header.with_program("mmr-dask", __version__, _command(given, options, bins.bin_size))
    sinks: list[Sink[Any]] = []
    if targets.table:
        has_posteriors = not math.isnan(choices.unique_posterior)
        resolved = Resolved(options.resolving, has_posteriors, choices.simple_reads, _earlier_sample(given, options))
        sinks.append(TableSink(targets.table, choices.layout, bins, resolved))
    if targets.alignments:
        sinks.append(_alignment_sink(given, source, choices, header, targets.alignments, options.resolving))
    finished = write_to_sinks(context, choices, sinks, options.resolving.further_place_tags)

    records_written = sum(output.records_written for output in finished)
    for warning in warnings_of_input(choices, options.resolving):
        log.warning("%s: %s", given.subject, warning)
    provenance = Provenance(given.label, arguments, warnings.as_json())
    statistics = Statistics(
        given.sample, options.resolving, bins.bin_size, choices, records_written, context.seconds, provenance
    )
    results = StoredResults(header.text, choices.first_hit, statistics.as_stored(), choices.layout.order.run_starts)
    # Writing the texts is the last step that could fill the disk; only renames follow.
    with staged_texts(_texts(targets, statistics)):
        for output in finished:
            output.publish(results)
        for tallied in choices.tallied.values():
            tallied.publish()
    return statistics


def _alignment_sink(
    given: Input,
    source: RecordSource[InputLayout],
    choices: Choices,
    header: Header,
    output: AlignmentOutput,
    resolving: Resolving,
) -> Sink[Any]:
    """The records are compressed as they come, unless they come in another order than the output's."""
    whole = choices.layout.order
    order = Order.POSITION if whole.coordinate_sorted else Order.INPUT
    if output.writing.sort:
        order = Order.SAMTOOLS
        header = header.with_sort_order("coordinate")
    sink = AlignmentSink(output, header, order is not Order.INPUT, choices.first_hit, bool(resolving.drop_orphans))
    merges_runs = whole.coordinate_sorted and whole.run_starts
    if not (output.writing.sort or merges_runs or source.stored_reads):
        return sink

    def unread_records(context: Context) -> list[SortedRun]:
        if given.manifest is None or source.stored_reads is None:
            return []
        from mmr_dask.reading.tables import TableRows, sorted_runs

        rows = TableRows(given.folder, header, [file for file in given.manifest.files if file.is_fixed])
        return sorted_runs(context, rows, sink.params.selection, order)

    return SortingSink(sink, Sorting(order, len(header.names)), unread_records)


def _lock_reports(outputs: Outputs, report: PathLike) -> list[FileOutput]:
    from mmr_dask.reporting.files import multiqc_name

    page = outputs.file(report)
    return [page, outputs.file(multiqc_name(str(report)))] if page.folder else [page]


def _texts(targets: Targets, statistics: Statistics) -> Texts:
    stats = statistics.as_json()
    texts = [(targets.stats, [json.dumps(stats, indent=2), "\n"])]
    if targets.reports:
        from mmr_dask.reporting.files import report_texts

        texts += [(file, [text]) for file, text in zip(targets.reports, report_texts([stats], {}))]
    return texts


def _command(given: Input, options: ResolveOptions, bin_size: int) -> str:
    """For @PG. It leaves out where the work ran, so that the output is the same everywhere."""
    words = ["mmr-dask resolve", shlex.quote(given.label)]
    words += options.resolving.as_arguments()
    words += options.writing.as_arguments()
    if bin_size != DEFAULT_BIN_SIZE:
        words += Binning(bin_size).as_arguments()
    return " ".join(words)
