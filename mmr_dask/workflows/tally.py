"""The whole of `count` and `coverage`: unresolved input is resolved on the way, and no alignments are written."""

import contextlib
from typing import Any

from mmr_conversion.storage import PathLike
from mmr_dask.options import Execution
from mmr_dask.outputs.targets import Outputs
from mmr_dask.reading.inputs import Input, inspect_input, is_resolved, open_source
from mmr_dask.reading.sources import RecordSource
from mmr_dask.resolver.as_resolved import keep_choices
from mmr_dask.resolver.survey import survey
from mmr_dask.run_warnings import kept_warnings
from mmr_dask.runtime.context import Context
from mmr_dask.runtime.progress import log
from mmr_dask.session import open_features, open_session, reference_path
from mmr_dask.tallies.tallying import tally_all
from mmr_dask.workflows.options import ResolveOptions
from mmr_dask.workflows.resolve import features_for, open_input, resolve_source, stored_reads_of, with_library_type
from mmr_dask.workflows.targets import Destinations, Targets, lock_targets, tallies_of
from mmr_dask.workflows.warnings import warnings_of_molecules


def tally(
    path: PathLike, sample: str | None, to: Destinations, options: ResolveOptions, execution: Execution
) -> dict[str, dict[str, Any]]:
    """Write the counts or the track of the alignments or the table at `path`, and return the summary of each."""
    given = inspect_input(path, sample)
    reference = reference_path(options.reference.reference)
    with kept_warnings() as warnings, Outputs([path, reference], options.resolving.input_files) as outputs:
        targets = lock_targets(outputs, to, given.sample, options)
        files = open_features(options.resolving, options.resolving.annotation, options.resolving.repeats)
        with open_session(outputs, execution, files) as context, _open(context, given, targets, options) as source:
            if not is_resolved(given, source.header):
                return resolve_source(context, given, source, targets, options, files, warnings, False).summaries
            log.info("%s is resolved already, so each read counts at its chosen place", given.label)
            features = features_for(files, source.header)
            options = with_library_type(context, given, source, options, features)
            tallies = tallies_of(targets, source.header, options, features)
            surveyed = survey(context, source, options.resolving, features)
            context = context.for_input(source.size)
            surveyed.sample.gather()  # keeping the choices frees the rows that it comes from
            choices = keep_choices(context, surveyed, options.resolving)
            tallied = tally_all(context, surveyed, choices, tallies)
            for output in tallied.values():
                output.publish()
            for warning in warnings_of_molecules(choices.counts, options.resolving):
                log.warning("%s: %s", given.subject, warning)
    return {name: output.summary for name, output in tallied.items()}


def _open(
    context: Context, given: Input, targets: Targets, options: ResolveOptions
) -> contextlib.AbstractContextManager[RecordSource[Any]]:
    """A resolved table is read as it lies, since its order has no bearing."""
    manifest = given.manifest
    if manifest is None or not is_resolved(given, manifest.header):
        return open_input(context, given, targets, options)
    return contextlib.nullcontext(open_source(context, given, None, stored_reads_of(given, options)))
