"""The stages of `export --for-assemblers`: scan the records, fix and shuffle them by position, sort and write."""

from typing import NamedTuple

import numpy as np

from mmr_conversion.bam.reader import BamFile, Chunk
from mmr_conversion.compiled.arrays import Array, concatenate, take
from mmr_dask.assembler_export.fix_records import TRIM, WITHOUT_STRAND, FixParams, find_trims, fixed_records
from mmr_dask.reading.chunks import BamSource, batches_of
from mmr_dask.reading.reference import GenomeFile, read_genome
from mmr_dask.reading.sources import Batches
from mmr_dask.reading.stored_chunks import StoredChunk
from mmr_dask.records.batches import unresolved_batch
from mmr_dask.records.best_only import Selection
from mmr_dask.records.bgzf_parts import PartParams, SelectionSorter, StoredPart, compress_in_order
from mmr_dask.records.sorting import Order, SortedRun, Sorting
from mmr_dask.runtime.context import Context
from mmr_dask.runtime.progress import log
from mmr_dask.runtime.scratch import ArrayHandle, Scratch
from mmr_dask.runtime.shuffle import discard
from mmr_dask.version import __version__
from mmr_dask.wording import counted
from mmr_dask.writing.alignments import AlignmentOutput, AlignmentSink


class _Scanned(NamedTuple):
    trims: ArrayHandle
    highest_mapq: int


class _FixShared(NamedTuple):
    scratch: Scratch
    genome: GenomeFile
    trims: ArrayHandle
    replaces_mapq: bool
    sorting: Sorting
    selection: Selection


def write_for_assemblers(context: Context, file: BamFile, output: AlignmentOutput) -> int:
    """Write the file's records to `output`, fixed and sorted by position, and return their number."""
    header = file.header.with_sort_order("coordinate")
    header = header.with_program("mmr-dask", __version__, "mmr-dask export --for-assemblers")
    sink = AlignmentSink(output, header, coordinate_sorted=True)
    params = sink.params._replace(selection=Selection(False, sink.params.selection.drop_unmapped, 0))
    source = BamSource([file])
    finished = sink.finish(context, _sorted_parts(context.for_input(source.size), source, output, params))
    finished.publish(None)
    return finished.records_written


def _sorted_parts(context: Context, source: BamSource, output: AlignmentOutput, params: PartParams) -> list[StoredPart]:
    fasta = output.reference
    genome = read_genome(context, fasta, source.header)
    layout, scanned = source.read(context, _scan, context.scratch)
    (trims,) = context.engine.map(_join_trims, context.scratch, [[chunk.trims for chunk in scanned]])
    all_zero = max(chunk.highest_mapq for chunk in scanned) == 0
    sorting = Sorting(Order.SAMTOOLS if output.writing.sort else Order.POSITION, len(source.header.names))
    shared = _FixShared(context.scratch, genome, trims, all_zero, sorting, params.selection)
    runs, counts = zip(*context.map("Mending", _fix_chunk, shared, layout.chunks))
    parts = compress_in_order(context, "Sorting", runs, params)
    discard([trims, *(chunk.trims for chunk in scanned)])

    clipped, added, without = np.sum(counts, axis=0).tolist()
    done = f"Clipped indels off {counted(clipped, 'record')} and added XS to {added:,}"
    log.info(f"{done}; MAPQ is now 255" if all_zero else done)
    if without:
        cause = "their introns' ends in the reference tell no strand" if fasta else "give --reference to infer it"
        log.warning("%s: no XS on %s: %s", source.label, counted(without, "spliced record"), cause)
    return parts


def _scan(scratch: Scratch, run: int, batches: Batches) -> _Scanned:
    trims = []
    highest = -1
    for _, batch in batches:
        found, mapq = find_trims(batch)
        trims.append(found)
        highest = max(highest, mapq)
    return _Scanned(scratch.put({"trims": concatenate(trims, TRIM)}), highest)


def _join_trims(scratch: Scratch, parts: list[ArrayHandle]) -> ArrayHandle:
    trims = concatenate([part.load()["trims"] for part in parts], TRIM)
    trims = take(trims, np.argsort(trims["key"], kind="stable"))
    return scratch.put({"trims": trims, "keys": trims["key"].copy()})


def _fix_chunk(shared: _FixShared, chunk: Chunk | StoredChunk) -> tuple[SortedRun, Array]:
    trims = shared.trims.load()
    sorter = SelectionSorter(shared.selection, shared.sorting)
    counts = np.zeros(WITHOUT_STRAND + 1, np.int64)
    params = FixParams(shared.genome.load(), trims["trims"], trims["keys"], shared.replaces_mapq)
    for first_id, batch in batches_of(chunk):
        sorter.add(unresolved_batch(fixed_records(batch, params, counts), first_id))
    return sorter.finish(shared.scratch), counts
