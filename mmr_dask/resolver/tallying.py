"""The stage that hands each partition's fragments, with the shares of their candidates, to the tallies."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

from mmr_conversion.compiled.arrays import Array
from mmr_dask.alignments.counts import ReadCounts
from mmr_dask.alignments.placements import Placements, fixed_placements
from mmr_dask.alignments.simple_reads import SimpleReads, StoredReads
from mmr_dask.candidates.counting import count_simple_reads
from mmr_dask.candidates.placing import complex_placements
from mmr_dask.candidates.weights import ComplexWeights
from mmr_dask.resolver.find_candidates import ComplexReads, StoredPartition
from mmr_dask.resolver.make_patches import DecidedPartition
from mmr_dask.runtime.context import Context
from mmr_dask.runtime.scratch import ArrayHandle, Scratch
from mmr_dask.tallies.base import Tally

TallyTask = Callable[[Scratch, Placements], Any]


class _TallyShared(NamedTuple):
    scratch: Scratch
    tasks: list[TallyTask]
    contig_starts: Array
    has_posteriors: bool


def tally_partitions(
    context: Context,
    tallies: Sequence[Tally[Any]],
    contig_starts: Array,
    has_posteriors: bool,
    partitions: Sequence[tuple[StoredPartition, DecidedPartition]],
) -> list[list[Any]]:
    """Take what each partition stored and its choices, and return for each its part of each tally."""
    shared = _TallyShared(context.scratch, [tally.task() for tally in tallies], contig_starts, has_posteriors)
    items = [(stored.simple_reads, stored.weights, decided) for stored, decided in partitions]
    return context.map("Tallying", _tally_partition, shared, items)


def tally_simple_reads(
    context: Context, tallies: Sequence[Tally[Any]], contig_starts: Array, shares: Sequence[Sequence[StoredReads]]
) -> list[tuple[ReadCounts, list[Any]]]:
    """Return for each share of the reads that were set aside its counts, and its part of each tally."""
    shared = _TallyShared(context.scratch, [tally.task() for tally in tallies], contig_starts, False)
    return context.map("Tallying", _tally_simple_reads, shared, shares)


def _tally_partition(
    shared: _TallyShared, item: tuple[ArrayHandle | None, ArrayHandle | None, DecidedPartition]
) -> list[Any]:
    simple, stored_weights, decided = item
    assert simple is not None
    weights = None if stored_weights is None else ComplexWeights(**stored_weights.load())
    of_simple = 1 if weights is None else simple.load("weights")["weights"]
    alignments, found = ComplexReads.load(decided.complex_reads)
    posteriors = decided.posteriors(found) if shared.has_posteriors else None
    others = complex_placements(alignments, found, decided.choices(found), posteriors, shared.contig_starts, weights)
    fixed = fixed_placements(*SimpleReads.load([simple]), shared.contig_starts, of_simple)
    placements = Placements.join([fixed, others])
    return [task(shared.scratch, placements) for task in shared.tasks]


def _tally_simple_reads(shared: _TallyShared, stored: Sequence[StoredReads]) -> tuple[ReadCounts, list[Any]]:
    alignments, lines = SimpleReads.load(stored)
    placements = fixed_placements(alignments, lines, shared.contig_starts)
    return count_simple_reads(alignments.rows, lines), [task(shared.scratch, placements) for task in shared.tasks]
