"""The simple reads that a resolved sample keeps beside its rows, so that later runs need not read their files."""

import dataclasses
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa

from mmr_conversion.compiled.arrays import Array, as_bytes, slices_by_size
from mmr_conversion.compiled.jit import kernel
from mmr_conversion.table.attachments import Attachment, read_attachment, write_attachments
from mmr_conversion.table.from_bam import Text, arrow_numbers, arrow_text
from mmr_conversion.table.manifest import Manifest
from mmr_conversion.table.to_bam import numpy_numbers, numpy_text
from mmr_dask.alignments.counts import ReadCounts
from mmr_dask.alignments.rows import OPERATION, STRAND
from mmr_dask.alignments.simple_reads import SHORT_ROW, SimpleReads, StoredReads
from mmr_dask.options import Resolving
from mmr_dask.reading.sources import InputFacts, SimpleReadSet
from mmr_dask.runtime.context import Context
from mmr_dask.scanning.params import molecule_tags, scan_params
from mmr_dask.scanning.read_rows import share_out
from mmr_dask.scanning.scan import IGNORE_STRAND, STRAND_FROM_TAGS, strand_by_rule

# Raise it when a short row, the facts, the sample or the meaning of "simple" changes. Other versions are left unused.
VERSION = 2

_READS_A_PIECE = 1 << 17
_STORED_POSITIONS = 256
_NUMBERS = [name for name in SHORT_ROW.names or () if name != "operations"]


class AttachedTo(NamedTuple):
    """A sample that is being written."""

    folder: str
    tag_columns: dict[str, str]
    contig_starts: Array


class _Piece(NamedTuple):
    """A StoredReads in a table."""

    folder: str
    attachment: Attachment
    size: int
    strand_rule: int

    def load(self) -> dict[str, Array]:
        columns = read_attachment(self.folder, self.attachment)
        rows = np.empty(len(columns["cigar"]), SHORT_ROW)
        for name in _NUMBERS:
            rows[name] = numpy_numbers(columns[name])
        offsets, data = numpy_text(columns["cigar"])
        rows["operations"] = np.diff(offsets) // OPERATION.itemsize
        set_strands(rows, self.strand_rule)
        return {"rows": rows, "cigars": data[offsets[0] : offsets[-1]].copy().view(OPERATION)}


def keys_of(manifest: Manifest | None) -> dict[str, Any] | None:
    """Return what a manifest says of its simple reads, or None if it has none that this release can use."""
    keys = manifest.results.simple_reads if manifest and manifest.results else None
    return keys if keys and keys["version"] == VERSION else None


def has_same_simple_reads(manifest: Manifest, options: Resolving, has_posteriors: bool) -> bool:
    """Return whether a sample keeps its simple reads in files of their own, with the rows that a run would write."""
    keys = keys_of(manifest)
    return keys is not None and (keys["trim_id"], keys["has_posteriors"]) == (options.trim_id, has_posteriors)


def open_simple_reads(folder: str, manifest: Manifest, options: Resolving) -> SimpleReadSet | None:
    """Return a sample's simple reads as these options would read them, or None if that needs their records."""
    keys = keys_of(manifest)
    params = scan_params(options)
    if keys is None or keys["trim_id"] != params.trim_id or molecule_tags(options):
        return None
    if keys["use_variants"] != params.use_variants or params.strand_rule == STRAND_FROM_TAGS != keys["strand_rule"]:
        return None
    facts = InputFacts(**keys["facts"])
    facts = facts._replace(positions=np.array(facts.positions, np.int64), counts=ReadCounts(**keys["facts"]["counts"]))
    if params.strand_rule != STRAND_FROM_TAGS:
        facts = facts._replace(has_strands=params.strand_rule != IGNORE_STRAND and facts.rows > 0)
    sample, *reads = (_Piece(folder, Attachment(*where), size, params.strand_rule) for *where, size in keys["pieces"])
    return SimpleReadSet(list(reads), keys["unaligned"], sample, facts)


def write_simple_reads(
    context: Context, target: AttachedTo, simple: SimpleReadSet, options: Resolving
) -> dict[str, Any]:
    """Write the reads into a sample's folder, and return the keys for its manifest."""
    items = [([simple.sample], True), *((share, False) for share in share_out(context, simple.reads))]
    written = context.map("Storing the unique reads", _write_pieces, target, items)
    params = scan_params(options)
    positions = np.sort(simple.facts.positions)[:: len(simple.facts.positions) // _STORED_POSITIONS + 1]
    counts = {name: count for name, count in dataclasses.asdict(simple.facts.counts).items() if count}
    return {
        "version": VERSION,
        "trim_id": params.trim_id,
        "use_variants": params.use_variants,
        "strand_rule": params.strand_rule,
        "unaligned": simple.unaligned,
        "facts": simple.facts._asdict() | {"positions": positions.tolist(), "counts": counts},
        "pieces": [piece for pieces in written for piece in pieces],
    }


def paths_in(keys: dict[str, Any]) -> list[str]:
    """Return the files that hold the reads with these keys."""
    return sorted({path for path, *_ in keys["pieces"]})


def _write_pieces(target: AttachedTo, item: tuple[Sequence[StoredReads], bool]) -> list[list[Any]]:
    stored, is_sample = item
    reads = SimpleReads.load(stored)
    pieces = [reads]
    if not is_sample:
        reads = reads.by_position(target.contig_starts)
        slices = slices_by_size(np.arange(len(reads.lines) + 1), _READS_A_PIECE)
        pieces = [reads._replace(lines=reads.lines[first:last]) for first, last in slices]
    shortened = [piece.shortened() for piece in pieces]
    attachments = write_attachments(target.folder, target.tag_columns, map(_columns, shortened))
    sizes = [sum(array.nbytes for array in arrays.values()) for arrays in shortened]
    return [[*attachment, size] for attachment, size in zip(attachments, sizes)]


def _columns(arrays: dict[str, Array]) -> dict[str, pa.Array]:
    rows = arrays["rows"]
    offsets = OPERATION.itemsize * np.append(0, np.cumsum(rows["operations"]))
    columns = {name: arrow_numbers(rows[name].astype(np.int32)) for name in _NUMBERS}
    return columns | {"cigar": arrow_text(Text(offsets, as_bytes(arrays["cigars"])), pa.binary())}


@kernel
def set_strands(rows: Array, rule: int) -> None:
    """Give the rows the strands of a rule. One that goes by tags keeps those that they have."""
    for row in rows:
        row.row_flags = row.row_flags & ~STRAND | strand_by_rule(row.flag, rule, row.row_flags & STRAND)
