"""The whole of `resolve` for one sample: lock the outputs, choose, write to the sinks, and publish."""

import contextlib
import dataclasses
import json
import shlex
from typing import TYPE_CHECKING, Any

from mmr_conversion.bam.header import Header
from mmr_conversion.errors import UsageError
from mmr_conversion.free_memory import return_free_memory
from mmr_conversion.storage import PathLike
from mmr_conversion.table.manifest import StoredResults
from mmr_dask.objectives.registry import sweeping_objective
from mmr_dask.options import DEFAULT_BIN_SIZE, Binning, Execution
from mmr_dask.outputs.targets import Outputs
from mmr_dask.outputs.texts import Texts, staged_texts, write_texts
from mmr_dask.reading.input_layout import InputLayout
from mmr_dask.reading.inputs import Input, inspect_input, open_alignments
from mmr_dask.reading.sources import RecordSource, SimpleReadSet
from mmr_dask.reporting.changed_regions import changed_regions
from mmr_dask.reporting.statistics import Provenance, Statistics
from mmr_dask.resolver.choosing import choose
from mmr_dask.resolver.make_patches import make_patches
from mmr_dask.resolver.survey import survey
from mmr_dask.run_warnings import RunWarnings, kept_warnings
from mmr_dask.runtime.context import Context
from mmr_dask.runtime.progress import log
from mmr_dask.scanning.library_type import infer_library_type
from mmr_dask.session import open_features, open_session, reference_path
from mmr_dask.tallies.tallying import tally_all
from mmr_dask.version import __version__
from mmr_dask.workflows.options import ResolveOptions
from mmr_dask.workflows.targets import Destinations, Targets, earlier_sample, lock_targets, sinks_of, tallies_of
from mmr_dask.workflows.warnings import warnings_of_input
from mmr_dask.writing.apply_patches import write_to_sinks
from mmr_dask.writing.table import BinParams

if TYPE_CHECKING:
    from mmr_dask.features.fitting import Features
    from mmr_dask.features.loading import FeatureFiles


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
        files = open_features(options.resolving, options.resolving.annotation, options.resolving.repeats)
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


def features_for(files: "FeatureFiles | None", header: Header) -> "Features | None":
    """Return any genes and repeats on the contigs of a sample."""
    if files is None:
        return None
    from mmr_dask.features.fitting import Features

    return Features.of(files, header)


def open_input(
    context: Context, given: Input, targets: Targets, options: ResolveOptions
) -> contextlib.AbstractContextManager[RecordSource[InputLayout]]:
    """Open an input in its order. Of a table, no more is read than these targets and options need."""
    manifest = given.manifest
    if manifest is None:
        return open_alignments(context, given, reference_path(options.reference.reference))
    from mmr_dask.reading.tables import RestoredSource

    stored = stored_reads_of(given, options) if not targets.table or earlier_sample(given, options) else None
    # What turns a resolved record back may lie anywhere in it.
    with_qualities = bool(targets.table or targets.alignments or manifest.results)
    rows = given.table_rows(lambda file: not (stored and file.is_fixed), with_qualities)
    return contextlib.nullcontext(RestoredSource(context, rows, manifest, given.subject, stored))


def stored_reads_of(given: Input, options: ResolveOptions) -> SimpleReadSet | None:
    """Return the simple reads that a table keeps beside its rows, if these options can use them."""
    from mmr_dask.scanning.table_simple_reads import open_simple_reads

    return open_simple_reads(given.folder, given.manifest, options.resolving) if given.manifest else None


def with_library_type(
    context: Context, given: Input, source: RecordSource[Any], options: ResolveOptions, features: "Features | None"
) -> ResolveOptions:
    """Return the options with `--library-type auto` settled, and have a table's stored reads take that type."""
    options = options._replace(resolving=infer_library_type(context, source, options.resolving, features))
    source.stored_reads = source.stored_reads and stored_reads_of(given, options)
    return options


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
    header = source.header
    features = features_for(files, header)
    options = with_library_type(context, given, source, options, features)
    resolving = options.resolving
    bin_size = BinParams.of(header, options.binning, given.manifest).bin_size
    tallies = tallies_of(targets, header, options, features)
    objective = sweeping_objective(resolving, header, features)

    surveyed = survey(context, source, resolving, features)
    rows = surveyed.rows
    context = context.for_input(source.size)
    if targets.table or targets.counts:
        surveyed.sample.gather()  # choosing frees the rows that it comes from
    if objective is None:
        from mmr_dask.resolver.by_likelihood import choose_by_likelihood

        choices = choose_by_likelihood(context, surveyed, resolving, features)
    else:
        choices = choose(context, surveyed, objective, resolving, bin_size)
    patches = make_patches(context, surveyed, choices, resolving)
    regions = changed_regions(context, header, choices, features) if with_regions else None
    tallied = tally_all(context, surveyed, choices, tallies)
    choices.discard()
    return_free_memory()

    header = rows.layout.truthful_header().with_program("mmr-dask", __version__, _command(given, options, bin_size))
    sinks = sinks_of(targets, given, surveyed, choices, header, options)
    finished = write_to_sinks(
        context, rows.layout, patches, sinks, choices.has_posteriors, resolving.further_place_tags
    )

    counts = sum((partition.counts for partition in patches), choices.counts)
    if not rows.facts.has_seq:  # as with optical maps: no promoted record misses its bases
        counts = dataclasses.replace(counts, without_bases=0)
    records_written = sum(output.records_written for output in finished)
    for warning in warnings_of_input(surveyed, counts, resolving):
        log.warning("%s: %s", given.subject, warning)
    statistics = Statistics(
        sample=given.sample,
        options=resolving,
        bin_size=bin_size,
        surveyed=surveyed,
        choices=choices._replace(counts=counts),
        summaries={name: output.summary for name, output in tallied.items()},
        regions=regions,
        records_written=records_written,
        seconds=context.seconds,
        provenance=Provenance(given.label, arguments, warnings.as_json()),
        annotation=None if features is None else features.account,
    )
    results = StoredResults(header.text, rows.facts.first_hit, statistics.as_stored(), rows.layout.order.run_starts)
    # Writing the texts is the last step that could fill the disk; only renames follow.
    with staged_texts(_texts(targets, statistics)):
        for output in finished:
            output.publish(results)
        for tally in tallied.values():
            tally.publish()
    return statistics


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
