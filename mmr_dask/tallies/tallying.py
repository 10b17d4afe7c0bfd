"""The stage that hands all fragments, with the shares of their candidates, to the tallies."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

from mmr_conversion.compiled.arrays import Array
from mmr_dask.alignments.placements import Placements, fixed_placements
from mmr_dask.alignments.simple_reads import SimpleReads, StoredReads
from mmr_dask.resolver.choosing import Choices
from mmr_dask.resolver.decided import DecidedPartition
from mmr_dask.resolver.survey import Survey
from mmr_dask.runtime.context import Context
from mmr_dask.runtime.scratch import Scratch
from mmr_dask.scanning.read_rows import share_out
from mmr_dask.tallies.base import Tallied, Tally


class _TallyShared(NamedTuple):
    scratch: Scratch
    tasks: list[Callable[[Scratch, Placements], Any]]
    contig_starts: Array


def tally_all(
    context: Context, surveyed: Survey[Any], choices: Choices, tallies: Sequence[Tally[Any]]
) -> dict[str, Tallied]:
    """Give every tally the fragments, and return the finished outputs by the tallies' names."""
    if not tallies:
        return {}
    tallies = [tally.fitted_to(context, surveyed, choices) for tally in tallies]
    shared = _TallyShared(context.scratch, [tally.task() for tally in tallies], surveyed.source.header.contig_starts)
    items: list[Any] = [*choices.partitions, *share_out(context, choices.held_back)]
    parts = context.map("Tallying", _tally, shared, items)
    return {tally.name: tally.finish(context, own, choices.counts) for tally, own in zip(tallies, zip(*parts))}


def _tally(shared: _TallyShared, reads: DecidedPartition | Sequence[StoredReads]) -> list[Any]:
    if isinstance(reads, DecidedPartition):
        placements = reads.placements(shared.contig_starts)
    else:
        placements = fixed_placements(*SimpleReads.load(reads), shared.contig_starts)
    return [task(shared.scratch, placements) for task in shared.tasks]
