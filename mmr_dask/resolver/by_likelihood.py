"""Choosing by the likelihood, and its abundances for choices that were made otherwise."""

import functools
import itertools
from collections import Counter
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from mmr_conversion.compiled.arrays import Array
from mmr_dask.abundance.abundances import Abundances
from mmr_dask.abundance.fragments import Placed
from mmr_dask.abundance.sums import UNIT
from mmr_dask.alignments.blocks import blocks_of
from mmr_dask.alignments.counts import ReadCounts
from mmr_dask.alignments.multimappers import Multimappers
from mmr_dask.alignments.rows import CHUNK_SHIFT
from mmr_dask.alignments.simple_reads import SimpleReads, StoredReads
from mmr_dask.candidates.counting import count_simple_reads
from mmr_dask.candidates.finding import BY_PRIMARY, CandidateParams
from mmr_dask.candidates.multimappers import multimappers_of, naming_vast_candidates, open_choice_sets
from mmr_dask.candidates.placing import complex_placements
from mmr_dask.candidates.weights import ComplexWeights, check_total_weight
from mmr_dask.options import Resolving
from mmr_dask.resolver.choosing import Choices, with_choices
from mmr_dask.resolver.decided import ComplexReads, DecidedPartition
from mmr_dask.resolver.estimator.stages import Fragments, estimate
from mmr_dask.resolver.find_candidates import sort_out
from mmr_dask.resolver.find_duplicates import NO_DUPLICATES, find_duplicates
from mmr_dask.resolver.survey import Survey
from mmr_dask.runtime.context import Context
from mmr_dask.runtime.scratch import Scratch
from mmr_dask.runtime.shuffle import ShuffleInput, discard
from mmr_dask.scanning.read_rows import share_out

if TYPE_CHECKING:
    from mmr_dask.features.fitting import Features

_GENOMIC_PRESETS = ("chip", "dna", "hic")  # whose reads come from no transcripts


class _Open(NamedTuple):
    """A partition whose multimappers are yet to be placed."""

    number: int
    reads: DecidedPartition
    params: CandidateParams
    memory: int


def choose_by_likelihood(
    context: Context,
    surveyed: Survey[Any],
    options: Resolving,
    features: "Features | None",
    given_length: tuple[float | None, float | None] = (None, None),
) -> Choices:
    """Choose a place for each multimapper."""
    source, rows, sample, _, _, params = surveyed
    contig_starts = source.header.contig_starts
    if options.iterations > 0:  # the result must not depend on --init
        params = params._replace(first_choice=BY_PRIMARY)
    if options.preset in _GENOMIC_PRESETS:
        features = None
    received = rows.partitions(context)
    molecules = find_duplicates(context, surveyed, received, params) if options.umi_tag else NO_DUPLICATES
    items = list(itertools.zip_longest(received, molecules.duplicates))
    shared = (context.scratch, params, contig_starts)
    partitions, counts, candidate_counts = zip(*context.map("Finding candidates", _sort_out, shared, items))
    shares = share_out(context, rows.held_back)
    total = sum((*counts, *context.map("Finding candidates", _count, None, shares)), rows.counts)
    check_total_weight(total, source.label)
    unique = sample.unique_reads(contig_starts, molecules.duplicates)
    discard(rows.outputs)

    parts = [*(_Open(number, own, params, own.memory) for number, own in enumerate(partitions)), *shares]
    fragments = Fragments(functools.partial(load_fragments, contig_starts), parts, unique, contig_starts, given_length)
    with naming_vast_candidates(source.header, source.label):
        found = estimate(context, fragments, features, options.iterations, options.pick == "best")
    decided, outputs = with_choices(context, partitions, found.choices, molecules, True)
    return Choices(
        decided,
        rows.held_back,
        found.learnt,
        True,
        found.iterations,
        total,
        sum(candidate_counts, Counter[int]()),
        outputs,
        found.abundances if features and options.iterations else None,
    )


def abundances_of(context: Context, surveyed: Survey[Any], choices: Choices, features: "Features") -> Abundances:
    """Return the abundances that go with the choices."""
    if choices.abundances is not None:
        return choices.abundances
    contig_starts = surveyed.source.header.contig_starts
    parts = [*choices.partitions, *share_out(context, choices.held_back)]
    unique = surveyed.sample.unique_reads(contig_starts)
    found = estimate(
        context,
        Fragments(functools.partial(load_fragments, contig_starts), parts, unique, contig_starts),
        features,
        Resolving().iterations,
    )
    discard(found.choices)
    return found.abundances


def _sort_out(
    shared: tuple[Scratch, CandidateParams, Array], item: tuple[ShuffleInput, ShuffleInput | None]
) -> tuple[DecidedPartition, ReadCounts, Counter[int]]:
    scratch, params, contig_starts = shared
    partition = sort_out(item[0], params, contig_starts, item[1])
    return partition.store(scratch), partition.counts, partition.candidate_counts


def _count(_: None, stored: Sequence[StoredReads]) -> ReadCounts:
    alignments, lines = SimpleReads.load(stored)
    return count_simple_reads(alignments.rows, lines)


def load_fragments(
    contig_starts: Array, part: _Open | DecidedPartition | Sequence[StoredReads]
) -> tuple[Placed, Multimappers]:
    """Return the fragments of a partition, or of some simple reads."""
    if isinstance(part, DecidedPartition):
        return Placed.of(part.placements(contig_starts), contig_starts), Multimappers.none()
    if not isinstance(part, _Open):
        return _simple(part, 1, contig_starts), Multimappers.none()
    reads = part.reads
    weights = None if reads.weights is None else ComplexWeights(**reads.weights.load())
    alignments, found = ComplexReads.load(reads.complex_reads)
    indices = open_choice_sets(found, weights, True)
    multimappers = multimappers_of(alignments, found, weights, indices, part.params, contig_starts, True)
    multimappers.choice_sets["origin"] += part.number << CHUNK_SHIFT
    others = complex_placements(alignments, found, found.choice_sets["choice"], None, contig_starts, weights)
    others.fragments["weight"][indices] = 0
    of_simple = 1 if weights is None else reads.simple_reads.load("weights")["weights"]
    return Placed.join(
        [_simple([reads.simple_reads], of_simple, contig_starts), Placed.of(others, contig_starts)]
    ), multimappers


def _simple(stored: Sequence[StoredReads], weights: Array | int, contig_starts: Array) -> Placed:
    blocks, sizes = blocks_of(*SimpleReads.load(stored), contig_starts)
    return Placed.of_blocks(blocks, sizes, np.full(len(sizes), UNIT) * weights, contig_starts)
