"""The table as an output: tasks send their records to bins, and each bin is then sorted and written."""

import dataclasses
import functools
import itertools
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from mmr_conversion import storage
from mmr_conversion.bam.header import Header
from mmr_conversion.bam.layout import Records
from mmr_conversion.bam.sort_order import UNPLACED_BIN, furthest_end, genome_positions, sort_keys
from mmr_conversion.compiled.arrays import Array, group_by, sorting_order
from mmr_conversion.errors import DataError
from mmr_conversion.table.manifest import FIXED_ENDING, Manifest, StoredResults, TableFile
from mmr_conversion.table.publish import keep_files, publish_sample
from mmr_conversion.table.samples import sample_folder
from mmr_dask.options import DEFAULT_BIN_SIZE, Binning, Resolving
from mmr_dask.outputs.targets import TableOutput
from mmr_dask.reading.input_layout import InputLayout, input_ids
from mmr_dask.reading.sources import SimpleReadSet
from mmr_dask.records.batches import BatchSender, Collector, RecordBatch, receive_batch
from mmr_dask.records.outcomes import COLUMNS, OF_COMPLEX_READ
from mmr_dask.runtime.context import Context
from mmr_dask.runtime.scratch import Scratch
from mmr_dask.runtime.shuffle import ShuffleInput, ShuffleOutput, discard, divide_at, loads_by_key
from mmr_dask.writing.sinks import Finished, Sink

MAX_BINS = 100_000
_FIXED = 1
# In bytes of records.
_SMALL_FILE = 32 << 20
_LARGE_FILE = 256 << 20


class BinParams(NamedTuple):
    """How a table is divided, and which tags get a column."""

    contig_starts: Array
    bin_size: int
    tags: dict[str, str | None]  # None where the values decide the column's type

    @classmethod
    def of(cls, header: Header, binning: Binning, earlier: Manifest | None = None) -> "BinParams":
        """Return what the options say, and where they are silent, what an input table has."""
        bin_size = DEFAULT_BIN_SIZE if earlier is None else earlier.bin_size
        tags = binning.tags()
        if earlier is not None and binning.tag_columns is None:
            tags = dict(earlier.tag_columns)
        return cls(header.contig_starts, binning.bin_size or bin_size, tags)

    def bins_of(self, keys: Array) -> Array:
        """Return the bin of each sort key."""
        positions = genome_positions(keys, self.contig_starts)
        return np.where(positions < 0, UNPLACED_BIN, positions // self.bin_size)


class BinnedRecords(NamedTuple):
    """One task's records by bin, and the types of value that it saw in each tag."""

    output: ShuffleOutput
    tag_kinds: dict[str, set[str]]


class BinSorter(Collector[BinnedRecords]):
    """Sends records to their bins. A key is twice the bin, plus _FIXED for the simple reads of a resolved sample."""

    def __init__(self, params: BinParams, is_resolved: bool = False, keeps_simple: bool = True) -> None:
        self._params = params
        self._is_resolved = is_resolved
        self._keeps_simple = keeps_simple
        self._sender = BatchSender()
        self._tag_kinds: dict[str, set[str]] = {tag: set() for tag, kind in params.tags.items() if kind is None}

    def add(self, batch: RecordBatch) -> None:
        """Sort a batch into bins."""
        if not self._keeps_simple and _are_simple(batch).any():
            batch = batch.where(~_are_simple(batch))
        bins = self._params.bins_of(sort_keys(batch.records))
        self._sender.add(batch, 2 * bins + _FIXED * (self._is_resolved & _are_simple(batch)))
        for tag, kinds in self._tag_kinds.items():
            from mmr_conversion.table.tag_columns import kinds_present

            kinds |= kinds_present(batch.records, tag)

    def finish(self, scratch: Scratch) -> BinnedRecords:
        """Store the records for the tasks that write the bins."""
        return BinnedRecords(self._sender.send(scratch), self._tag_kinds)


def _are_simple(batch: RecordBatch) -> Array:
    return batch.outcomes["state"] & OF_COMPLEX_READ == 0


class EarlierSample(NamedTuple):
    """A resolved sample whose files of simple reads still hold."""

    folder: str
    manifest: Manifest


class Resolved(NamedTuple):
    """What a resolved sample keeps beside its records."""

    options: Resolving
    has_posteriors: bool
    simple_reads: SimpleReadSet | None  # None if those of `earlier` were used, and so still hold
    earlier: EarlierSample | None


class _TableShared(NamedTuple):
    folder: str
    header: Header
    params: BinParams
    tag_columns: dict[str, str]
    record_starts: Array | None  # to number the records of an unresolved sample, whose ids still name their chunks
    is_resolved: bool
    token: str


@dataclasses.dataclass
class TableSink(Sink[BinnedRecords]):
    """One sample of a table, with every record of the input."""

    output: TableOutput
    layout: InputLayout
    params: BinParams
    resolved: Resolved | None = None

    needs_losers = True
    needs_undo = True

    def collector_factory(self) -> Callable[[], BinSorter]:
        """Return what makes each task's sorter."""
        keeps_simple = self.resolved is None or self.resolved.earlier is None
        return functools.partial(BinSorter, self.params, self.resolved is not None, keeps_simple)

    def finish(self, context: Context, parts: Sequence[BinnedRecords]) -> Finished:
        """Write the sample's files aside."""
        manifest = self._write_rows(context, parts)
        keys = None
        if self.resolved is not None:
            manifest, keys = self._add_simple_reads(context, manifest, self.resolved)

        def publish(results: StoredResults | None) -> None:
            results = None if results is None else results._replace(simple_reads=keys)
            publish_sample(self.output.folder, self.output.path, dataclasses.replace(manifest, results=results))

        return Finished(publish)

    def _add_simple_reads(
        self, context: Context, manifest: Manifest, resolved: Resolved
    ) -> tuple[Manifest, dict[str, Any]]:
        """Return the manifest with the files that are kept or attached, and the keys of its simple reads."""
        from mmr_dask.scanning import table_simple_reads

        output = self.output
        earlier = resolved.earlier
        kept = [] if earlier is None else [file for file in earlier.manifest.files if file.is_fixed]
        kept_paths = [file.path for file in kept]
        if resolved.simple_reads is None:
            keys = table_simple_reads.keys_of(earlier.manifest if earlier else None)
            assert keys is not None
            kept_paths += table_simple_reads.paths_in(keys)
        else:
            target = table_simple_reads.AttachedTo(output.folder, manifest.tag_columns, self.params.contig_starts)
            keys = table_simple_reads.write_simple_reads(context, target, resolved.simple_reads, resolved.options)
            keys["has_posteriors"] = resolved.has_posteriors
        if earlier is not None:
            keep_files(kept_paths, earlier.folder, output.folder, sample_folder(output.path, output.sample))
        files = _in_order([*manifest.files, *kept])
        _check_bins(len({file.bin for file in files}), self.layout.label)
        return dataclasses.replace(manifest, files=files, attached=table_simple_reads.paths_in(keys)), keys

    def _write_rows(self, context: Context, parts: Sequence[BinnedRecords]) -> Manifest:
        layout = self.layout
        label = layout.label
        for name in {"*", "="}.intersection(layout.header.names):
            raise DataError(f"{label}: a table cannot hold a contig named {name!r}, which SAM reserves")
        tag_columns = {tag: kind or _column_kind(tag, parts, label) for tag, kind in self.params.tags.items()}
        shared = _TableShared(
            self.output.folder,
            layout.header.without_text(),
            self.params,
            tag_columns,
            layout.record_starts if self.resolved is None else None,
            self.resolved is not None,
            storage.unique_token(),
        )
        outputs = [part.output for part in parts]
        files = context.map("Writing the table", _write_bins, shared, list(enumerate(_divide(context, outputs, label))))
        discard(outputs)
        return Manifest(
            sample=self.output.sample,
            header=layout.header,
            bin_size=self.params.bin_size,
            records=layout.order.records,
            coordinate_sorted=layout.order.coordinate_sorted,
            tag_columns=tag_columns,
            files=_in_order(itertools.chain(*files)),
            split_points=layout.order.split_points,
        )


def _in_order(files: Iterable[TableFile]) -> list[TableFile]:
    return sorted(files, key=lambda file: (file.bin, file.path))


def _check_bins(count: int, label: str) -> None:
    if count > MAX_BINS:
        raise DataError(f"{label}: its records fill {count:,} bins, and the limit is {MAX_BINS:,}: raise --bin-size")


def _column_kind(tag: str, parts: Sequence[BinnedRecords], label: str) -> str:
    kinds = set().union(*(part.tag_kinds[tag] for part in parts))
    if len(kinds) > 1 or "?" in kinds:
        raise DataError(f"{label}: the values of tag {tag} fit no one column; choose with {tag}:Z, {tag}:i or {tag}:f")
    return kinds.pop() if kinds else "Z"


def _divide(context: Context, outputs: Sequence[ShuffleOutput], label: str) -> list[ShuffleInput]:
    """Small bins share a task, and a large one is split by the chunks that its records come from."""
    bins, sizes = loads_by_key(outputs, "data")
    _check_bins(len(np.unique(bins >> 1)), label)
    limit = max(sizes.sum() // (4 * context.engine.slots), _SMALL_FILE)
    limit = min(limit, _LARGE_FILE, context.sizes.task_memory // 3)
    cuts = []
    filled = limit
    for number, size in zip(bins.tolist(), sizes.tolist()):
        if filled + size > limit:
            cuts.append(number)
            filled = 0
        filled += size
    tasks = []
    for received in divide_at(outputs, np.array([*cuts, bins.max(initial=0) + 1])):
        ends = np.cumsum(received.counts("data"))
        count = -(-ends[-1] // limit)
        edges = np.unique([0, *np.searchsorted(ends, ends[-1] * np.arange(1, count) / count, "right"), len(ends)])
        tasks += [received.part(first, last) for first, last in itertools.pairwise(edges)]
    return tasks


def _write_bins(shared: _TableShared, item: tuple[int, ShuffleInput]) -> list[TableFile]:
    from mmr_conversion.table import parquet
    from mmr_conversion.table.from_bam import contig_labels

    number, received = item
    batch = receive_batch(received)
    labels = contig_labels(shared.header)
    contig_starts = shared.params.contig_starts
    keys = sort_keys(batch.records)
    order = sorting_order(keys)
    groups = 2 * shared.params.bins_of(keys) + _FIXED * (shared.is_resolved & _are_simple(batch))
    by_group, group_keys, group_offsets = group_by(groups[order])
    order = order[by_group]
    keys = keys[order]
    sizes = batch.records.sizes[order]

    def row_groups(members: Array, ends: list[int]) -> Iterator[dict[str, Any]]:
        for indices in _slices(batch.records, members, parquet.ROW_GROUP_ROWS, parquet.ROW_GROUP_BYTES):
            row_group = batch.take(indices)
            ends.append(furthest_end(row_group.records, contig_starts))
            yield _columns(shared, row_group, labels)

    files = []
    for key, (first, last) in zip(group_keys.tolist(), itertools.pairwise(group_offsets.tolist())):
        ending = FIXED_ENDING if key & _FIXED else ".parquet"
        path = f"bin={key >> 1}/part-{number:05}-{shared.token}{ending}"
        ends = [-1]
        columns = row_groups(order[first:last], ends)
        checksum = parquet.write_file(storage.join(shared.folder, path), shared.tag_columns, columns)
        start = int(genome_positions(keys[first : first + 1], contig_starts)[0])
        size = int(sizes[first:last].sum())
        files.append(TableFile(path, key >> 1, last - first, size, start, max(ends), checksum))
    return files


def _slices(records: Records, members: Array, most_rows: int, most_bytes: int) -> Iterator[Array]:
    ends = np.cumsum(records.offsets[members + 1] - records.offsets[members])
    first = 0
    while first < len(members):
        last = min(int(np.searchsorted(ends, ends[first] + most_bytes, "right")), first + most_rows)
        yield members[first:last]
        first = last


def _columns(shared: _TableShared, batch: RecordBatch, labels: Any) -> dict[str, Any]:
    import pyarrow as pa

    from mmr_conversion.table.from_bam import Text, arrow_numbers, arrow_text, decode_records
    from mmr_conversion.table.tag_columns import tag_column

    outcomes = batch.outcomes
    columns = decode_records(batch.records, labels)
    ids = outcomes["record_id"]
    columns["record_id"] = arrow_numbers(ids if shared.record_starts is None else input_ids(ids, shared.record_starts))
    columns |= {tag: tag_column(batch.records, tag, kind) for tag, kind in shared.tag_columns.items()}
    if shared.is_resolved:
        columns["candidates"] = arrow_numbers(outcomes["candidates"])
        columns["posterior"] = arrow_numbers(outcomes["posterior"], ~np.isnan(outcomes["posterior"]))
        columns["undo"] = arrow_text(Text(batch.undo.offsets, batch.undo.data), pa.binary())
        columns |= {name: arrow_numbers(outcomes["state"] & bit != 0) for name, bit in COLUMNS.items()}
    return columns
