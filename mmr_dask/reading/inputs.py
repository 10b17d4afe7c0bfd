"""Finding out what an input is, and opening it. In some cases, SAM or CRAM becomes a BAM file first."""

import contextlib
import re
import shutil
import sys
from collections.abc import Callable, Iterator, Sequence
from typing import IO, TYPE_CHECKING, Any, NamedTuple

from mmr_conversion import storage
from mmr_conversion.bam import htslib
from mmr_conversion.bam.header import Header
from mmr_conversion.bam.reader import BamFile, open_bam
from mmr_conversion.bam.writer import FASTEST_LEVEL, write_bam
from mmr_conversion.errors import DataError, UsageError
from mmr_conversion.storage import STANDARD_INPUT, STANDARD_STREAM
from mmr_conversion.table.manifest import Manifest, TableFile, read_manifest
from mmr_conversion.table.samples import choose_sample, require_samples, sample_folder
from mmr_dask.reading.chunks import BamSource
from mmr_dask.reading.cram_input import open_in_containers
from mmr_dask.reading.input_layout import InputLayout
from mmr_dask.reading.sam_stream import open_sam
from mmr_dask.reading.sources import RECORD_BYTES_A_BAM_BYTE, RecordSource, SimpleReadSet
from mmr_dask.records.best_only import EVERY_RECORD
from mmr_dask.records.bgzf_parts import PartParams, StoredPart, compress_in_order, load_parts
from mmr_dask.runtime.context import Context
from mmr_dask.runtime.progress import log
from mmr_dask.runtime.scratch import Scratch
from mmr_dask.runtime.shuffle import discard

if TYPE_CHECKING:
    from mmr_dask.reading.tables import TableRows


class Input(NamedTuple):
    """An input that was looked at, but not read yet."""

    path: str
    label: str
    kind: str  # `bam`, `sam`, `cram`, `stream` or `table`
    sample: str
    manifest: Manifest | None = None
    is_chosen: bool = False  # whether a table's sample was asked for by name

    @property
    def subject(self) -> str:
        """What a warning about the reads calls the input. The samples of a table share its label."""
        return f"{self.label}, sample {self.sample!r}" if self.is_chosen else self.label

    @property
    def folder(self) -> str:
        """The folder of a table's sample."""
        return sample_folder(self.path, self.sample)

    def table_rows(self, is_wanted: Callable[[TableFile], bool] = bool, with_qualities: bool = True) -> "TableRows":
        """Return the rows in the wanted files of a table's sample. This is the one way into a table's records."""
        from mmr_dask.reading.tables import TableRows  # late, since it imports Arrow

        assert self.manifest is not None
        files = [file for file in self.manifest.files if is_wanted(file)]
        return TableRows(self.folder, self.manifest.header, files, with_qualities=with_qualities)


class _Conversion(NamedTuple):
    scratch: Scratch
    reference: str | None
    threads: int


def inspect_input(given: storage.PathLike, sample: str | None, tables: bool = True) -> Input:
    """Return what an input is. This is cheap, so that a wrong one is refused before any work starts."""
    if str(given) in STANDARD_INPUT:
        if sys.stdin is None or sys.stdin.isatty():
            raise UsageError("standard input: it is a terminal or closed; pipe alignments in, or name a file")
        return Input(STANDARD_STREAM, "standard input", "stream", "stdin" if sample is None else sample)
    path = storage.locate(given)
    label = storage.redact(str(given))
    stem = re.sub(r"(?i)(?<=.)\.(bam|cram|sam(\.b?gz)?)$", "", storage.split(storage.redact(path))[1])
    name = stem if sample is None else sample
    if storage.is_stream(path):
        return Input(path, label, "stream", name)
    if storage.is_folder(path):
        if not tables:
            raise DataError(f"{label}: this is a folder, not a BAM, SAM or CRAM file")
        return inspect_table(given, sample)
    start = storage.read_range(path, 0, min(storage.size(path), htslib.SNIFF_BYTES))
    return Input(path, label, htslib.detect_format(start, label), name)


def inspect_table(given: storage.PathLike, sample: str | None) -> Input:
    """Return a sample of a table, which need not be named if it is the only one."""
    path = storage.locate(given)
    manifest = read_manifest(path, choose_sample(path, sample))
    return Input(path, storage.redact(str(given)), "table", manifest.sample, manifest, sample is not None)


def samples_in(given: storage.PathLike, sample: str | None) -> Sequence[str | None]:
    """Return the samples to open of an input: all of a table's, unless one is named."""
    is_table = str(given) not in STANDARD_INPUT and storage.is_folder(storage.locate(given))
    return require_samples(storage.locate(given)) if is_table and sample is None else [sample]


def is_resolved(given: Input, header: Header) -> bool:
    """Return whether an input with this header is the output of `resolve`, so that its primaries are the choices."""
    return bool(given.manifest and given.manifest.results) or header.has_command("mmr-dask resolve ")


def open_source(
    context: Context, given: Input, reference: str | None, stored: SimpleReadSet | None = None
) -> RecordSource[Any]:
    """Return an input's records for work that needs no order and no qualities, so that a table is read as it lies."""
    if given.manifest is None:
        return BamSource([open_as_bam(context, given, reference)])
    from mmr_dask.reading.tables import TableSource

    rows = given.table_rows(lambda file: not (stored and file.is_fixed), with_qualities=False)
    return TableSource(rows, given.subject, stored)


@contextlib.contextmanager
def open_alignments(context: Context, given: Input, reference: str | None) -> Iterator[RecordSource[InputLayout]]:
    """Give the block the records of a file or a stream, in their order."""
    if given.kind != "stream" and not (given.kind == "sam" and context.engine.shares_memory):
        yield BamSource([open_as_bam(context, given, reference)])
        return
    with _opened(given) as stream:
        start = stream.read(htslib.SNIFF_BYTES)
        if htslib.detect_format(start, given.label) != "sam":
            with context.stage("Converting to BAM", 1):
                converted = _store_as_bam(_conversion(context, reference), given.label, start, stream)
            yield BamSource([_open_converted(given, *converted)])
            return
        size = storage.size(given.path) // RECORD_BYTES_A_BAM_BYTE + 1 if given.kind == "sam" else None
        with open_sam(context, start, stream, given.label, reference, size) as source:
            yield source


def open_as_bam(context: Context, given: Input, reference: str | None) -> BamFile:
    """Return any input as one file that can be read in chunks. A resolved table gives its resolved records."""
    if given.kind == "bam":
        return open_bam(given.path, given.label)
    if given.manifest is not None:
        return _table_as_bam(context, given, given.manifest)
    if given.kind == "cram" and (file := open_in_containers(context, given.path, given.label, reference)):
        return file
    with context.stage("Converting to BAM", 1):
        if given.kind == "stream":  # only this process can read its own pipes
            converted = _convert(_conversion(context, reference), given)
        else:
            (converted,) = context.engine.map(_convert, _conversion(context, reference), [given])
    return _open_converted(given, *converted)


def open_parts(context: Context, header: Header, parts: Sequence[StoredPart], label: str) -> BamFile:
    """Join stored parts into a BAM file in the scratch folder, and open it."""
    (path,) = context.engine.map(_join, (context.scratch, header), [parts])
    discard(part.handle for part in parts)
    return open_bam(path, label)


def _table_as_bam(context: Context, given: Input, manifest: Manifest) -> BamFile:
    from mmr_dask.reading.tables import order_of, sorted_runs

    rows = given.table_rows()
    context = context.for_input(rows.bam_size)
    runs = sorted_runs(context, rows, EVERY_RECORD, order_of(manifest))
    parts = compress_in_order(context, "Restoring the order", runs, PartParams())
    return open_parts(context, manifest.output_header, parts, given.label)


def _join(shared: tuple[Scratch, Header], parts: Sequence[StoredPart]) -> str:
    scratch, header = shared
    path = scratch.new_path(".bam")
    with storage.writing(path) as file:
        write_bam(file, header, load_parts(parts))
    return path


def _conversion(context: Context, reference: str | None) -> _Conversion:
    return _Conversion(context.scratch, reference, min(context.engine.slots, 4))


def _convert(conversion: _Conversion, given: Input) -> tuple[str, list[str]]:
    with _opened(given) as stream:
        return _store_as_bam(conversion, given.label, stream.read(htslib.SNIFF_BYTES), stream)


def _store_as_bam(conversion: _Conversion, label: str, start: bytes, rest: IO[bytes]) -> tuple[str, list[str]]:
    """Return the path of a BAM with the stream that begins with `start`, and htslib's warnings."""
    scratch, reference, threads = conversion
    path = scratch.new_path(".bam")
    warnings: list[str] = []
    with storage.writing(path) as file:
        if htslib.detect_format(start, label) == "bam":
            file.write(start)
            shutil.copyfileobj(rest, file, 1 << 20)
        else:
            converted = htslib.to_bam(start, rest, label, reference, FASTEST_LEVEL, threads, warnings)
            with contextlib.closing(converted):
                for piece in converted:
                    file.write(piece)
    return path, warnings


def _open_converted(given: Input, path: str, warnings: list[str]) -> BamFile:
    for warning in warnings:
        log.warning("%s: %s", given.label, warning)
    return open_bam(path, given.label)


def _opened(given: Input) -> contextlib.AbstractContextManager[IO[bytes]]:
    if given.path == STANDARD_STREAM:
        return contextlib.nullcontext(sys.stdin.buffer)
    return storage.open_file(given.path)
