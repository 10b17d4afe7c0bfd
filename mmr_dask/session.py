"""What every job starts with: an engine, a scratch folder and the reference."""

import contextlib
from collections.abc import Iterator
from typing import TYPE_CHECKING

from mmr_conversion import storage
from mmr_conversion.errors import DataError, UsageError
from mmr_dask.options import Execution
from mmr_dask.options.naming import Naming
from mmr_dask.outputs.targets import Outputs
from mmr_dask.runtime.context import Context
from mmr_dask.runtime.memory import TooLittleMemory
from mmr_dask.runtime.start import start_engine
from mmr_dask.runtime.task_sizes import memory_budget, scratch_in

if TYPE_CHECKING:
    from mmr_dask.features.loading import FeatureFiles


def open_features(
    naming: Naming, annotation: storage.PathLike | None, repeats: storage.PathLike | None = None
) -> "FeatureFiles | None":
    """Return the index of -a and --repeats, if either is given. Call this first: parsing needs the workers' memory."""
    if annotation is None and repeats is None:
        return None
    from mmr_dask.features.loading import load_features

    return load_features(annotation, repeats, naming=naming)


@contextlib.contextmanager
def open_session(outputs: Outputs, execution: Execution, files: "FeatureFiles | None" = None) -> Iterator[Context]:
    """Start an engine whose workers can reach the inputs and outputs, and give the block its context."""
    folder = outputs.scratch_folder(execution)
    with start_engine(execution, folder, files.size if files else 0) as engine:
        engine.check_storage([folder, *outputs.folders], outputs.input_files)
        try:
            yield Context(engine, scratch_in(folder, engine, memory_budget(engine)), execution)
        except TooLittleMemory as error:
            raise DataError(f"{outputs.input_label}: {error}") from None


def reference_path(given: storage.PathLike | None) -> str | None:
    """Return the path of --reference, if one was given, after checking that it can be read."""
    if given is None:
        return None
    path = storage.locate(given)
    if storage.is_url(path):
        raise UsageError(storage.redact(f"{path}: --reference must be a file that every worker has, not a URL"))
    storage.read_range(path, 0, 1)
    return path
