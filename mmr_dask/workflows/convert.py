"""The whole of `convert`: one file of alignments becomes a sample of a table."""

from mmr_conversion.storage import PathLike
from mmr_dask.options import Binning, Execution, Reference
from mmr_dask.outputs.targets import Outputs
from mmr_dask.reading.inputs import inspect_input, open_alignments
from mmr_dask.reading.sources import Batches
from mmr_dask.records.batches import unresolved_batch
from mmr_dask.runtime.scratch import Scratch
from mmr_dask.session import open_session, reference_path
from mmr_dask.writing.table import BinnedRecords, BinParams, BinSorter, TableSink


def convert(
    path: PathLike, sample: str | None, to: PathLike, binning: Binning, genome: Reference, execution: Execution
) -> int:
    """Store the alignments at `path` in the table `to`, and return the number of records."""
    given = inspect_input(path, sample, tables=False)
    reference = reference_path(genome.reference)
    binning.tags()  # a wrong tag is refused before any work
    with Outputs([path]) as outputs:
        table = outputs.table(to, given.sample)
        with open_session(outputs, execution) as context, open_alignments(context, given, reference) as source:
            params = BinParams.of(source.header, binning)
            layout, parts = source.read(context.for_input(source.size), _sort_into_bins, (context.scratch, params))
            TableSink(table, layout, params).finish(context.for_input(source.size), parts).publish(None)
    return layout.order.records


def _sort_into_bins(shared: tuple[Scratch, BinParams], run: int, batches: Batches) -> BinnedRecords:
    scratch, params = shared
    sorter = BinSorter(params)
    for first_id, records in batches:
        sorter.add(unresolved_batch(records, first_id))
    return sorter.finish(scratch)
