"""The whole of `count` and `coverage`: unresolved input is resolved on the way, and no alignments are written."""

import contextlib
from typing import Any

from mmr_conversion.storage import PathLike
from mmr_dask.options import Execution
from mmr_dask.outputs.targets import Outputs
from mmr_dask.reading.inputs import Input, inspect_input, is_resolved
from mmr_dask.reading.sources import RecordSource
from mmr_dask.resolver.as_resolved import tally_as_resolved
from mmr_dask.run_warnings import kept_warnings
from mmr_dask.runtime.context import Context
from mmr_dask.runtime.progress import log
from mmr_dask.session import open_features, open_session, reference_path
from mmr_dask.workflows.resolve import (
    Destinations,
    ResolveOptions,
    Targets,
    features_for,
    lock_targets,
    open_input,
    resolve_source,
    tallies_of,
    with_library_type,
)
from mmr_dask.workflows.warnings import warnings_of_molecules


def tally(
    path: PathLike, sample: str | None, to: Destinations, options: ResolveOptions, execution: Execution
) -> dict[str, dict[str, Any]]:
    """Write the counts or the track of the alignments or the table at `path`, and return the summary of each."""
    given = inspect_input(path, sample)
    reference = reference_path(options.reference.reference)
    with kept_warnings() as warnings, Outputs([path, reference], options.resolving.input_files) as outputs:
        targets = lock_targets(outputs, to, given.sample, options)
        files = open_features(options.resolving.annotation, options.resolving.repeats)
        with open_session(outputs, execution, files) as context, _open(context, given, targets, options) as source:
            if not is_resolved(given, source.header):
                return resolve_source(context, given, source, targets, options, files, warnings, False).summaries
            log.info("%s is resolved already, so each read counts at its chosen place", given.label)
            features = features_for(files, source.header)
            options = with_library_type(context, given, source, options, features)
            tallies = tallies_of(targets, source.header, options, features)
            finished, counts = tally_as_resolved(context, source, options.resolving, features, tallies)
            for output in finished:
                output.publish()
            for warning in warnings_of_molecules(counts, options.resolving):
                log.warning("%s: %s", given.subject, warning)
    return {tally.name: output.summary for tally, output in zip(tallies, finished)}


def _open(
    context: Context, given: Input, targets: Targets, options: ResolveOptions
) -> contextlib.AbstractContextManager[RecordSource[Any]]:
    """A resolved table is read as it lies, since its order has no bearing."""
    manifest = given.manifest
    if manifest is None or not is_resolved(given, manifest.header):
        return open_input(context, given, targets, options)
    from mmr_dask.reading.tables import TableRows, TableSource
    from mmr_dask.scanning.table_simple_reads import open_simple_reads

    stored = open_simple_reads(given.folder, manifest, options.resolving)
    files = [file for file in manifest.files if not (stored and file.is_fixed)]
    rows = TableRows(given.folder, manifest.header, files, with_qualities=False)
    return contextlib.nullcontext(TableSource(rows, given.subject, stored))
