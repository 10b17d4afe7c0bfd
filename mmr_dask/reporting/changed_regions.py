"""For a report: the regions that gained and lost most alignments, and their coverage before and after."""

from collections.abc import Iterator
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from mmr_conversion.bam import layout
from mmr_conversion.bam.header import Header
from mmr_conversion.compiled.arrays import Array, group_by
from mmr_dask.alignments.blocks import blocks_of
from mmr_dask.alignments.group_by_read import NO_MATE
from mmr_dask.alignments.rows import Alignments, alignments_of
from mmr_dask.alignments.simple_reads import StoredReads
from mmr_dask.reporting.region_names import names_within
from mmr_dask.resolver.choosing import Choices
from mmr_dask.resolver.decided import ComplexReads, DecidedPartition
from mmr_dask.runtime.context import Context
from mmr_dask.runtime.scratch import ArrayHandle, Scratch
from mmr_dask.runtime.shuffle import ShuffleInput, ShuffleOutput, discard, send

if TYPE_CHECKING:
    from mmr_dask.features.fitting import Features

REGION = 2000  # bases
LISTED = 10  # regions that gained, and as many that lost
DRAWN = 3  # of each of those two lists
STEP = 4  # bases whose coverage is averaged
_BUCKETS = 256
_BYTES_A_REGION = 160
_NOT_PRIMARY = layout.UNMAPPED | layout.SECONDARY | layout.SUPPLEMENTARY


class ChangedRegions(NamedTuple):
    """The entries of `regions` in the statistics, the largest change first."""

    gained: list[dict[str, Any]]
    lost: list[dict[str, Any]]


class _Regions(NamedTuple):
    header: Header
    keys: Array
    drawn: Array  # indices of keys

    def ranges(self) -> Iterator[tuple[int, int, int]]:
        """Yield the contig, start and end of each."""
        for key in self.keys.tolist():
            contig = key >> 32
            start = (key & 0xFFFFFFFF) * REGION
            yield contig, start, max(min(start + REGION, self.header.lengths[contig]), start + 1)


def changed_regions(context: Context, header: Header, choices: Choices, features: "Features | None") -> ChangedRegions:
    """Return the regions that the choices change most."""
    corrections, outputs = zip(*context.map("Finding what moved", _find_moves, context.scratch, choices.partitions))
    ranked = context.map("Ranking regions", _rank_regions, None, context.shuffle(outputs, regions=_BYTES_A_REGION))
    keys, changes = _extremes(*map(np.concatenate, zip(*ranked)))
    ranks = np.where(changes > 0, np.cumsum(changes > 0), np.cumsum(changes < 0))
    regions = _Regions(header.without_text(), keys, np.flatnonzero(ranks <= DRAWN))

    handles: list[StoredReads] = []
    if len(keys):
        handles = [*choices.simple_reads, *(partition.complex_reads for partition in choices.partitions), *corrections]
    tasks = min(context.sizes.task_count(sum(handle.size for handle in handles)), len(handles))
    parts = context.map("Measuring coverage", _measure_regions, regions, [handles[i::tasks] for i in range(tasks)])
    discard([*corrections, *outputs])
    counts = np.sum([counts for counts, _ in parts], axis=0)
    depths = np.sum([depths for _, depths in parts], axis=0)

    found = ChangedRegions([], [])
    for i, (contig, start, end) in enumerate(regions.ranges()):
        region = {"rname": header.names[contig], "pos": start + 1, "end_pos": end}
        region |= {"before": int(counts[0, i]), "after": int(counts[1, i])}
        region |= names_within(features, contig, start, end)
        if i in regions.drawn:
            widths = np.diff([*range(start, end, STEP), end])
            before, after = (depths[:, np.searchsorted(regions.drawn, i), : len(widths)] / widths).round(2).tolist()
            region["coverage"] = {"step": STEP, "before": before, "after": after}
        if changes[i] > 0:
            found.gained.append(region)
        else:
            found.lost.append(region)
    return found


def _is_primary(rows: Array) -> Array:
    return (rows["flag"] & _NOT_PRIMARY == 0) & (rows["contig"] >= 0) & (rows["position"] >= 0)


def _region_keys(rows: Array) -> Array:
    return rows["contig"].astype(np.int64) << 32 | rows["position"] // REGION


def _find_moves(scratch: Scratch, partition: DecidedPartition) -> tuple[ArrayHandle, ShuffleOutput]:
    """Rows with weights that turn the input's primaries into the state before and after; and each region's change."""
    alignments, found = ComplexReads.load(partition.complex_reads)
    rows = alignments.rows

    def is_chosen(choices: Array) -> Array:
        chosen = found.pairs[found.choice_sets["first"] + choices]
        marks = np.zeros(len(rows), bool)
        marks[chosen[chosen != NO_MATE]] = True
        return marks

    primary = _is_primary(rows)
    after = is_chosen(partition.choices(found))
    mate_starts = np.concatenate([found.templates["start"], found.templates["middle"]])
    mates = np.cumsum(np.bincount(mate_starts, minlength=len(rows)))[: len(rows)]
    is_decided = np.bincount(mates, after)[mates] > 0
    # Where all records are primary, as Bowtie writes them, the first choice is the one to move from.
    lacks_one_primary = is_decided & (np.bincount(mates, primary)[mates] != 1)
    before = np.where(lacks_one_primary, is_chosen(found.choice_sets["choice"]), primary)
    after = np.where(is_decided, after, primary)

    changed = np.flatnonzero((before != primary) | (after != primary))
    own = alignments.take(changed)
    before = before[changed].astype(np.int64) - primary[changed]
    after = after[changed].astype(np.int64) - primary[changed]
    keys, changes = _added_up(_region_keys(own.rows), after - before)
    order, buckets, offsets = group_by((keys + (keys >> 32)) % _BUCKETS)
    return (
        scratch.put({"rows": own.rows, "cigars": own.cigars, "before": before, "after": after}),
        send(scratch, buckets, regions=(keys[order], offsets), changes=(changes[order], offsets)),
    )


def _added_up(keys: Array, changes: Array) -> tuple[Array, Array]:
    keys, ranks = np.unique(keys, return_inverse=True)
    return keys, np.bincount(ranks, changes, len(keys)).astype(np.int64)


def _extremes(keys: Array, changes: Array) -> tuple[Array, Array]:
    order = np.lexsort((keys, -abs(changes)))
    order = np.append(order[changes[order] > 0][:LISTED], order[changes[order] < 0][:LISTED])
    return keys[order], changes[order]


def _rank_regions(_: None, received: ShuffleInput) -> tuple[Array, Array]:
    return _extremes(*_added_up(received.read("regions"), received.read("changes")))


def _measure_regions(regions: _Regions, handles: list[StoredReads]) -> tuple[Array, Array]:
    """Before and after: the alignments in each region, and the covered bases in each step of the drawn ones."""
    counts = np.zeros((2, len(regions.keys)), np.int64)
    rises = np.zeros((2, len(regions.drawn), REGION + 1), np.int64)
    for handle in handles:
        arrays = handle.load()
        alignments = alignments_of(arrays["rows"], arrays["cigars"])
        if "before" in arrays:
            weights = np.stack([arrays["before"], arrays["after"]])
        else:
            weights = np.broadcast_to(_is_primary(alignments.rows), (2, len(alignments.rows)))
        keys = _region_keys(alignments.rows)
        for i, key in enumerate(regions.keys):
            counts[:, i] += weights[:, np.flatnonzero(keys == key)].sum(axis=1)
        rises += _rises(regions, alignments, weights)
    return counts, np.cumsum(rises[..., :REGION], axis=2).reshape(2, -1, REGION // STEP, STEP).sum(axis=3)


def _rises(regions: _Regions, alignments: Alignments, weights: Array) -> Array:
    """Before and after: how much the coverage rises at each base of the drawn regions."""
    rises = np.zeros((2, len(regions.drawn), REGION + 1), np.int64)
    chosen = np.flatnonzero(weights.any(axis=0))
    ranges = list(regions.ranges())
    contig_starts = regions.header.contig_starts
    blocks, sizes = blocks_of(alignments, np.stack([chosen, np.full(len(chosen), NO_MATE)], axis=1), contig_starts)
    block_rows = np.repeat(chosen, sizes)
    starts = blocks["start"].copy()
    ends = blocks["start"] + blocks["length"]
    for slot, (contig, start, end) in enumerate(ranges[i] for i in regions.drawn):
        low = contig_starts[contig] + start
        high = contig_starts[contig] + end
        inside = np.flatnonzero((starts < high) & (ends > low))
        for state in range(2):
            own = weights[state, block_rows[inside]].astype(np.int64)
            np.add.at(rises[state, slot], np.maximum(starts[inside], low) - low, own)
            np.add.at(rises[state, slot], np.minimum(ends[inside], high) - low, -own)
    return rises
