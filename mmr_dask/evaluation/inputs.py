"""What is evaluated: the inputs and their names, their contigs taken together, and the reference."""

import os
from collections import Counter
from collections.abc import Sequence

from mmr_conversion import storage
from mmr_conversion.bam.header import Header
from mmr_conversion.bam.reader import BamFile
from mmr_conversion.errors import DataError, UsageError
from mmr_conversion.storage import STANDARD_INPUT
from mmr_dask.evaluation.options import MAX_INPUTS, Evaluating
from mmr_dask.reading.inputs import Input, inspect_input, samples_in
from mmr_dask.runtime.progress import log
from mmr_dask.wording import counted


def inspect_inputs(given: Sequence[storage.PathLike], options: Evaluating) -> dict[str, Input]:
    """Return the inputs by the names that they have in the results. Each sample of a table is one input."""
    if not given:
        raise UsageError("nothing to evaluate: name at least one input")
    if sum(str(path) in STANDARD_INPUT for path in given) > 1:
        raise UsageError("standard input can be only one of the inputs")
    wanted: list[tuple[storage.PathLike, str | None]] = []
    for path in given:
        sample = options.sample if storage.is_folder(storage.locate(path)) else None
        wanted += [(path, name) for name in samples_in(path, sample)]
        if len(wanted) > MAX_INPUTS:
            raise UsageError(f"too many inputs: the limit is {MAX_INPUTS}, and each sample of a table is one")
    sources = [inspect_input(path, sample) for path, sample in wanted]
    if options.sample is not None and not any(source.manifest for source in sources):
        raise UsageError("--sample chooses among a table's samples, and no input is a table; to name files use --names")
    names = _distinct_names(sources) if options.names is None else options.name_list
    if len(names) != len(sources):
        raise UsageError(f"--names has {counted(len(names), 'name')} for {counted(len(sources), 'input')}")
    return dict(zip(names, sources))


def _distinct_names(sources: Sequence[Input]) -> list[str]:
    """Aligners give every run's output the same name, so the folder tells them apart; failing that, a number."""
    names = [source.sample for source in sources]
    repeats = Counter(names)
    for i, source in enumerate(sources):
        if repeats[names[i]] > 1:
            path = storage.redact(source.path)
            names[i] = f"{os.path.basename(path if source.manifest else os.path.dirname(path))}/{names[i]}"
    if len(set(names)) < len(names):
        return [f"{number}: {source.sample}" for number, source in enumerate(sources, 1)]
    return names


def unite_headers(files: Sequence[BamFile]) -> Header:
    """Return a header with the contigs of all the files.

    Contigs are matched by name, since aligners' indexes may list them in different orders.
    """
    lengths: dict[str, int] = {}
    for file in files:
        header = file.header
        label = file.source.label
        new = [name for name in header.names if name not in lengths]
        if lengths and new:
            if len(new) == len(header.names):
                raise DataError(
                    f"{label}: it shares no contig with the inputs before it: it has {new[0]!r} where they have "
                    f"{next(iter(lengths))!r}; align all to one reference"
                )
            log.warning("%s: the inputs before it lack %s of its contigs (first %r)", label, f"{len(new):,}", new[0])
        for name, length in zip(header.names, header.lengths):
            if lengths.setdefault(name, length) != length:
                raise DataError(
                    f"{label}: contig {name!r} has {counted(length, 'base')} here and {lengths[name]:,} in an input "
                    "before it; align all to one reference"
                )
    return Header("", tuple(lengths), tuple(lengths.values()))
