"""A BAM, SAM or CRAM file as an output, with its index."""

import functools
import sys
from collections.abc import Callable, Sequence
from typing import IO, NamedTuple

from mmr_conversion import storage
from mmr_conversion.bam import htslib, index
from mmr_conversion.bam.header import Header
from mmr_conversion.bam.writer import DEFAULT_LEVEL, FASTEST_LEVEL, SORTED_LEVEL, write_bam
from mmr_conversion.errors import DataError, UsageError
from mmr_conversion.storage import STANDARD_STREAM
from mmr_dask.options import Writing
from mmr_dask.outputs.targets import FileOutput, index_paths, refuse_inputs
from mmr_dask.records.best_only import Selection
from mmr_dask.records.bgzf_parts import (
    PartMaker,
    PartParams,
    SelectionSorter,
    StoredPart,
    compress_in_order,
    load_parts,
)
from mmr_dask.records.sorting import SortedRun, Sorting
from mmr_dask.runtime.context import Context
from mmr_dask.runtime.progress import log
from mmr_dask.writing.sinks import Finished, Sink

_MOST_HTSLIB_THREADS = 4


class AlignmentOutput(NamedTuple):
    """Where alignments go, and in which format."""

    target: FileOutput
    kind: str  # `bam`, `sam`, `sam.gz` or `cram`
    writing: Writing
    reference: str | None

    @classmethod
    def of(cls, target: FileOutput, writing: Writing, reference: str | None) -> "AlignmentOutput":
        """Choose the format from the options or the name, and refuse an output that could not be written."""
        suffix = target.label.rpartition(".")[2].lower()
        is_zipped = target.label.lower().endswith((".sam.gz", ".sam.bgz"))
        if writing.output_format:
            kind = writing.output_format
        elif is_zipped:
            kind = "sam"
        else:
            kind = suffix if suffix in ("sam", "cram") else "bam"
        if kind == "cram" and reference is None:
            raise UsageError(f"{target.label}: writing CRAM needs the genome's FASTA: give --reference")
        if kind != "sam" and target.path == STANDARD_STREAM and sys.stdout.isatty():
            cause = f"will not write {kind.upper()} to a terminal; redirect it, or give -O sam"
            raise UsageError(f"standard output: {cause}")
        if reference:
            refuse_inputs(target.path, target.label, [reference])
        if target.folder:
            for path in filter(storage.is_folder, index_paths(target.path)):
                raise DataError(storage.redact(f"{path}: cannot write the index: this is a folder"))
        return cls(target, "sam.gz" if is_zipped and kind == "sam" else kind, writing, reference)


class _Joining(NamedTuple):
    output: AlignmentOutput
    header: Header
    coordinate_sorted: bool
    threads: int


class _Joined(NamedTuple):
    files: dict[str, str]  # by the suffix that each adds to the output's name
    warnings: list[str]


class AlignmentSink(Sink[StoredPart]):
    """Tasks compress their records, and one task joins the parts."""

    def __init__(
        self,
        output: AlignmentOutput,
        header: Header,
        coordinate_sorted: bool,
        first_hit: int = 1,
        drop_orphans: bool = False,
    ) -> None:
        self._output = output
        self._header = header
        self._coordinate_sorted = coordinate_sorted
        self.needs_sorting = coordinate_sorted
        self.needs_losers = not output.writing.best_only
        selection = Selection(not self.needs_losers, bool(output.writing.drop_unmapped), first_hit, drop_orphans)
        is_indexed = coordinate_sorted and output.kind == "bam" and output.target.folder is not None
        self.params = PartParams(selection, self._level(), index.depth_for(header) if is_indexed else None)

    def _level(self) -> int:
        if self._output.kind != "bam":
            return FASTEST_LEVEL
        if self._output.writing.compression_level is not None:
            return self._output.writing.compression_level
        return SORTED_LEVEL if self._coordinate_sorted else DEFAULT_LEVEL

    def collector_factory(self) -> Callable[[], PartMaker]:
        """Return what makes each task's compressor."""
        return functools.partial(PartMaker, self.params)

    def finish(self, context: Context, parts: Sequence[StoredPart]) -> Finished:
        """Join the parts and their index entries. A stream is written now, since it cannot be built aside."""
        target = self._output.target
        threads = min(context.engine.slots, _MOST_HTSLIB_THREADS)
        joining = _Joining(self._output, self._header, self._coordinate_sorted, threads)
        with context.stage("Joining", 1):
            if target.folder is None:  # only this process can write to its own pipes
                joined = _join(joining, parts)
            else:
                (joined,) = context.engine.map(_join, joining, [parts])
        for warning in joined.warnings:
            log.warning("%s: %s", target.label, warning)
        return Finished(lambda _: _publish(target, joined.files), sum(part.records for part in parts))


class SortingSink(Sink[SortedRun]):
    """Puts the records in an order before they are compressed for an AlignmentSink."""

    def __init__(self, sink: AlignmentSink, sorting: Sorting, further: Callable[[Context], list[SortedRun]]) -> None:
        """`further` gives the runs of any records that no task hands to this sink."""
        self._sink = sink
        self._sorting = sorting
        self._further = further
        self.needs_losers = sink.needs_losers

    def collector_factory(self) -> Callable[[], SelectionSorter]:
        """Return what makes each task's sorter."""
        return functools.partial(SelectionSorter, self._sink.params.selection, self._sorting)

    def finish(self, context: Context, parts: Sequence[SortedRun]) -> Finished:
        """Merge the runs, and compress and join them."""
        runs = [*parts, *self._further(context)]
        return self._sink.finish(context, compress_in_order(context, "Sorting", runs, self._sink.params))


def _publish(target: FileOutput, files: dict[str, str]) -> None:
    if not files:
        return
    # An index of an earlier file would give wrong answers for this one.
    stale = {*index_paths(target.path), *index_paths(target.link or target.path)}
    storage.remove_files([path for path in stale if storage.exists(path) and not storage.is_folder(path)])
    for suffix, staged in files.items():
        storage.move(staged, target.path + suffix)


def _join(joining: _Joining, parts: Sequence[StoredPart]) -> _Joined:
    path, label, folder, _ = joining.output.target
    if path == STANDARD_STREAM:
        with storage.reporting(label, "write"):
            _, warnings = _write(joining, parts, sys.stdout.buffer)
            sys.stdout.buffer.flush()
        return _Joined({}, warnings)
    staged = storage.join(folder, storage.unique_token()) if folder else path
    with storage.writing(staged, label) as file:
        entries, warnings = _write(joining, parts, file)
    if not folder:
        return _Joined({}, warnings)
    files = {"": staged}
    if joining.coordinate_sorted and entries is not None:
        depth = index.depth_for(joining.header)
        files[index.SUFFIXES[depth]] = staged + ".index"
        with storage.writing(staged + ".index", label) as file:
            file.write(index.index_bytes(entries, len(joining.header.names), depth))
    elif joining.coordinate_sorted and joining.output.kind == "cram":
        files[".crai"] = staged + ".index"
        with storage.open_file(staged) as cram, storage.writing(staged + ".index", label) as file:
            file.write(htslib.cram_index(cram, label))
    return _Joined(files, warnings)


def _write(joining: _Joining, parts: Sequence[StoredPart], file: IO[bytes]) -> tuple[index.Entries | None, list[str]]:
    """Return a BAM's index entries, and htslib's warnings."""
    output = joining.output

    def write_as_bam(stream: IO[bytes]) -> index.Entries:
        return write_bam(stream, joining.header, load_parts(parts))

    if output.kind == "bam":
        return write_as_bam(file), []
    label = output.target.label
    return None, htslib.from_bam(write_as_bam, file, output.kind, label, output.reference, joining.threads)
