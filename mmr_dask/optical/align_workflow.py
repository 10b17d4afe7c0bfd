"""Aligning molecules in batches, a Dask task for each."""

import dataclasses
import functools
import itertools
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from mmr_conversion import storage
from mmr_conversion.bam.header import Header
from mmr_conversion.bam.layout import Records
from mmr_conversion.bam.sort_order import set_index_bins
from mmr_conversion.compiled.arrays import Array, offsets_of
from mmr_conversion.errors import UsageError
from mmr_conversion.storage import PathLike
from mmr_dask.formats.text import file_error
from mmr_dask.optical.error_model.model import Model, load_model, model_path
from mmr_dask.optical.formats import bam, xmap
from mmr_dask.optical.formats.read_maps import read_maps, read_queries
from mmr_dask.optical.formats.write_maps import named_format
from mmr_dask.optical.maps import Map
from mmr_dask.optical.methods.aligner import MIN_PAIRS, Aligner
from mmr_dask.optical.methods.registry import ALIGNERS
from mmr_dask.optical.options import Aligning
from mmr_dask.optical.placements import Variant
from mmr_dask.options import Execution, Writing, parse_size
from mmr_dask.outputs.targets import Outputs
from mmr_dask.outputs.texts import staged_texts, write_texts
from mmr_dask.outputs.tsv import columns_of, tsv_lines
from mmr_dask.records.batches import unresolved_batch
from mmr_dask.records.bgzf_parts import PartMaker, PartParams, StoredPart
from mmr_dask.runtime.scratch import ArrayHandle, Scratch
from mmr_dask.session import open_session
from mmr_dask.writing.alignments import AlignmentOutput, AlignmentSink

_BATCH_BYTES = 32_000  # of positions: about 150 molecules
_COUNTS = ("molecules", "unique", "multimappers", "unplaced")


class _BamFormat(NamedTuple):
    """What a task needs to write its placements as a BGZF part."""

    header: Header
    params: PartParams


@dataclasses.dataclass
class _AlignShared:
    scratch: Scratch
    maps: Sequence[Map]
    model: Model | None
    options: Aligning
    bam_format: _BamFormat | None  # None for XMAP

    @functools.cached_property
    def aligner(self) -> Aligner:
        """Return the aligner. It is built where it is used, since an index is many times the size of the maps."""
        return ALIGNERS[self.options.method](self.maps, self.model, self.options)


class _BatchResult(NamedTuple):
    counts: Counter[str]
    text: ArrayHandle
    variants: list[tuple[object, ...]]
    part: StoredPart | None


def align(
    reference: PathLike,
    query: PathLike,
    output: PathLike,
    variants: PathLike | None,
    options: Aligning,
    execution: Execution,
) -> dict[str, int]:
    """Write the placements of the molecules in `query` on `reference`, and return the counts of molecules."""
    if variants is not None and options.method != "omblast":
        raise UsageError("--variants needs --method omblast: the others align a molecule as a whole")
    reference = storage.locate(reference)
    query = storage.locate(query)
    with Outputs([reference, query, model_path(options.model)]) as outputs:
        target = outputs.file(output)
        variant_target = None if variants is None else outputs.file(variants)
        kind = options.output_format or named_format(target)
        if kind == "cram":
            raise UsageError(f"{target.label}: maps have no bases for CRAM; write XMAP, BAM or SAM")
        model = None if options.model is None else load_model(options.model)
        maps = list(read_maps(reference))
        if max(len(each.positions) for each in maps) < MIN_PAIRS:
            raise file_error(reference, f"no map has the {MIN_PAIRS} sites that an alignment needs")
        sink = None
        bam_format = None
        if kind in ("bam", "sam"):
            header = bam.header(reference, maps, " ".join(["mmr-dask optical align", *options.as_arguments()]))
            file = AlignmentOutput.of(target, Writing(output_format=kind), None)
            sink = AlignmentSink(file, header, coordinate_sorted=False)
            bam_format = _BamFormat(header, sink.params)
        with open_session(outputs, execution) as context:
            size = parse_size(execution.chunk_size or _BATCH_BYTES, "--chunk-size")
            with context.stage("Reading", 1):
                maps_read = _batches(query, options.method, size, sink is not None)
                batches = [_store(context.scratch, batch) for batch in maps_read]
            shared = _AlignShared(context.scratch, maps, model, options, bam_format)
            results = context.map("Aligning", _align_batch, shared, batches)
            variant_lines = tsv_lines(columns_of(("molecule", *Variant._fields), each.variants) for each in results)
            with staged_texts([(variant_target, variant_lines)]):
                if sink:
                    sink.finish(context, [each.part for each in results if each.part]).publish(None)
                else:
                    rows = (f"{number}\t{row}" for number, row in enumerate(_lines(results), 1))
                    write_texts([(target, itertools.chain([xmap.header(reference, query)], rows))])
    return {name: sum(each.counts[name] for each in results) for name in _COUNTS}


def _batches(path: str, method: str, size: int, for_bam: bool) -> Iterator[list[Map]]:
    batch = []
    filled = 0
    for molecule in read_queries(path, method):
        if for_bam:
            bam.check_name(path, molecule)
        batch.append(molecule)
        filled += molecule.positions.nbytes + 8
        if filled >= size:
            yield batch
            batch = []
            filled = 0
    if batch:
        yield batch


def _encode_lines(lines: Iterable[str]) -> Array:
    return np.frombuffer("".join(lines).encode(), np.uint8)


def _decode_lines(text: Array) -> list[str]:
    return text.tobytes().decode().split("\n")[:-1]


def _lines(results: Sequence[_BatchResult]) -> Iterator[str]:
    return (line + "\n" for each in results for line in _decode_lines(each.text.load()["rows"]))


def _store(scratch: Scratch, batch: Sequence[Map]) -> ArrayHandle:
    return scratch.put(
        {
            "ids": _encode_lines(each.id + "\n" for each in batch),
            "lengths": np.array([each.length for each in batch]),
            "offsets": offsets_of(np.array([len(each.positions) for each in batch])),
            "positions": np.concatenate([each.positions for each in batch]),
        }
    )


def _align_batch(shared: _AlignShared, batch: ArrayHandle) -> _BatchResult:
    arrays = batch.load()
    positions = np.split(arrays["positions"], arrays["offsets"][1:-1])
    counts: Counter[str] = Counter()
    rows: list[str] = []
    variants: list[tuple[object, ...]] = []
    records: list[bytes] = []
    for molecule in map(Map, _decode_lines(arrays["ids"]), arrays["lengths"].tolist(), positions):
        placements = shared.aligner.place(molecule)
        counts["molecules"] += 1
        if placements:
            counts["unique" if len(placements) == 1 else "multimappers"] += 1
            variants += [(molecule.id, *variant) for variant in placements[0].variants]
        else:
            counts["unplaced"] += 1
        if shared.bam_format:
            records += bam.records(molecule, placements, shared.bam_format.header.contig_ids)
        else:
            rows += [xmap.row(molecule, part, each.confidence) for each in placements for part in each.parts]
    bgzf_part = _compressed(shared.scratch, records, shared.bam_format.params) if shared.bam_format else None
    text = shared.scratch.put({"rows": _encode_lines(rows)})
    return _BatchResult(counts, text, variants, bgzf_part)


def _compressed(scratch: Scratch, encoded: Sequence[bytes], params: PartParams) -> StoredPart:
    sizes = np.array([len(record) for record in encoded])
    records = Records(np.frombuffer(bytearray().join(encoded), np.uint8), offsets_of(sizes))
    set_index_bins(records.data, records.offsets)
    maker = PartMaker(params)
    maker.add(unresolved_batch(records, 0))
    return maker.finish(scratch)
