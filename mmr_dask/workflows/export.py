"""The whole of `export`: one sample of a table, or for assemblers any file, is written as alignments."""

from mmr_conversion import storage
from mmr_conversion.bam.writer import FASTEST_LEVEL
from mmr_conversion.errors import DataError, UsageError
from mmr_conversion.storage import PathLike
from mmr_conversion.table.manifest import Manifest
from mmr_conversion.table.regions import files_in, parse_region
from mmr_dask.options import Execution, Reference, Writing
from mmr_dask.outputs.targets import Outputs
from mmr_dask.reading.inputs import inspect_input, inspect_table, open_as_bam, open_parts
from mmr_dask.reading.tables import order_of, sorted_runs
from mmr_dask.records.bgzf_parts import compress_in_order
from mmr_dask.records.sorting import Order
from mmr_dask.session import open_session, reference_path
from mmr_dask.writing.alignments import AlignmentOutput, AlignmentSink


def export(
    path: PathLike,
    sample: str | None,
    region: str | None,
    to: PathLike,
    writing: Writing,
    genome: Reference,
    execution: Execution,
    for_assemblers: bool = False,
) -> int:
    """Write a sample of the table at `path`, or what overlaps `region`, to `to`. Return the number of records."""
    table = storage.locate(path)
    label = storage.redact(str(path))
    if for_assemblers and not storage.is_folder(table):
        if sample is not None or region is not None or writing.best_only:
            raise UsageError(f"{label}: --sample, --region and -b need a table, and this is none")
        return _export_file(path, to, writing, reference_path(genome.reference), execution)
    given = inspect_table(path, sample)
    manifest = given.manifest
    assert manifest is not None
    rows = given.table_rows()
    if region is not None:
        parsed = parse_region(region, [manifest.header], label)
        rows = rows._replace(files=files_in(manifest, parsed), region=parsed)
    if writing.best_only and manifest.results is None:
        raise DataError(f"{label}: sample {manifest.sample!r} has no choices for -b yet: resolve it first")
    with Outputs([path]) as outputs:
        output = AlignmentOutput.of(outputs.file(to), writing, reference_path(genome.reference))
        sink = _sink_for(output, manifest)
        with open_session(outputs, execution) as context:
            context = context.for_input(rows.bam_size)
            order = Order.SAMTOOLS if writing.sort else order_of(manifest)
            runs = sorted_runs(context, rows, sink.params.selection, order)
            params = sink.params._replace(level=FASTEST_LEVEL, index_depth=None) if for_assemblers else sink.params
            parts = compress_in_order(context, "Restoring the order", runs, params)
            if for_assemblers:
                from mmr_dask.assembler_export.stages import write_for_assemblers

                return write_for_assemblers(context, open_parts(context, manifest.output_header, parts, label), output)
            finished = sink.finish(context, parts)
            finished.publish(None)
    return finished.records_written


def _sink_for(output: AlignmentOutput, manifest: Manifest) -> AlignmentSink:
    header = manifest.output_header
    if output.writing.sort:
        header = header.with_sort_order("coordinate")
    is_sorted = output.writing.sort or manifest.coordinate_sorted
    results = manifest.results
    if results is None:
        return AlignmentSink(output, header, is_sorted)
    return AlignmentSink(
        output, header, is_sorted, results.first_hit, bool(results.stats["options"].get("drop_orphans"))
    )


def _export_file(path: PathLike, to: PathLike, writing: Writing, reference: str | None, execution: Execution) -> int:
    from mmr_dask.assembler_export.stages import write_for_assemblers

    given = inspect_input(path, None)
    with Outputs([path, reference]) as outputs:
        output = AlignmentOutput.of(outputs.file(to), writing, reference)
        with open_session(outputs, execution) as context:
            return write_for_assemblers(context, open_as_bam(context, given, reference), output)
