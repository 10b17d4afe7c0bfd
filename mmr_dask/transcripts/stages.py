"""From an input to regions: ranges of whole loci, each with its fragments in the scratch store."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from mmr_conversion.bam.header import Header
from mmr_conversion.compiled.arrays import Array, group_by
from mmr_dask.abundance.constants import USUAL_FRAGMENT
from mmr_dask.abundance.fragments import MAX_MATE_DISTANCE
from mmr_dask.abundance.lengths import Evidence, Lengths, learn_lengths
from mmr_dask.alignments.rows import NO_STRAND, alignments_of
from mmr_dask.candidates.finding import CandidateParams
from mmr_dask.candidates.params import candidate_params
from mmr_dask.coverage_kernels.intervals import merge_ranges
from mmr_dask.features.fitting import Features
from mmr_dask.options import Resolving
from mmr_dask.reading.inputs import Input, is_resolved
from mmr_dask.reading.sources import RecordSource
from mmr_dask.runtime.context import Context
from mmr_dask.runtime.progress import log
from mmr_dask.runtime.scratch import Scratch
from mmr_dask.runtime.shuffle import ShuffleInput, ShuffleOutput, discard, divide_at, loads_by_key, send
from mmr_dask.scanning.library_type import check_library_type, infer_library_type
from mmr_dask.scanning.read_rows import read_rows
from mmr_dask.scanning.read_sample import gather_sample
from mmr_dask.transcripts.chains import CHOSEN, CONTIG_SHIFT, ON_CONTIG, Chains, chains_of, placements_of
from mmr_dask.transcripts.evidence import gather_evidence
from mmr_dask.transcripts.models import Models
from mmr_dask.transcripts.options import Library

# Memory that a task needs for each block, at most.
_BYTES_TO_COLLAPSE = 120
_BYTES_TO_ASSEMBLE = 300
_BLOCKS_AT_ONCE = 1 << 21
_MOST_SLICES = 256  # of one task's fragments; the client sees each


class Region(NamedTuple):
    """A range of whole loci, which one task assembles or quantifies."""

    received: ShuffleInput
    models: Models  # the annotated transcripts in it
    numbers: Array  # theirs in the annotation


class Gathered(NamedTuple):
    """One sample's fragments by region, and what was learnt about its library."""

    regions: list[Region]
    lengths: Lengths
    fragments: float  # their summed weight
    has_strands: bool  # whether most spliced reads tell theirs
    is_stranded: bool  # by the library type
    outputs: list[ShuffleOutput]  # which hold the regions' fragments, until they are discarded


def read_fragments(received: ShuffleInput) -> Chains:
    """Return the fragments that a shuffle has sent to a task."""
    return Chains(received.read("blocks"), received.read("sizes"), received.read("weights"))


def gather(
    context: Context,
    given: Input,
    source: RecordSource[Any],
    features: Features | None,
    models: Models,
    library: Library,
    margin: int,
) -> Gathered:
    """Return the fragments of `source` by region; nothing comes within `margin` of a fragment of another region.

    `models` are those of the `features`.
    """
    context = context.for_input(source.size)
    as_aligned = infer_library_type(context, source, options_as_aligned(library), features)
    rows = read_rows(context, source, as_aligned, holds_back=False)
    check_library_type(context, source, rows, lambda: gather_sample(context, rows), as_aligned, features)
    policy = policy_for(given, source.header, library.multimappers) or "primary"
    params = candidate_params(as_aligned, None, source.header)
    shared = _PairShared(context.scratch, params, policy, source.header, library)
    placed = context.map("Pairing", _pair, shared, rows.partitions(context))
    discard(rows.outputs)
    bins = context.shuffle(placed, blocks=_BYTES_TO_COLLAPSE)
    outputs, reaches = zip(*context.map("Collapsing", _collapse, (context.scratch, margin), bins))
    discard(placed)

    regions = _regions(context, outputs, np.concatenate(reaches), models, margin)
    by_region, splices = zip(*context.map("Measuring fragments", _measure, None, regions))
    with_strand, without_strand = np.sum(splices, 0)
    evidence = Evidence(*(np.sum(each, 0) for each in zip(*by_region)))
    lengths = learn_lengths(evidence, library.fragment_length, library.fragment_sd)
    total = float(evidence.totals[0])
    warn_of_scarcity(given, lengths, total)
    return Gathered(regions, lengths, total, bool(with_strand > without_strand), as_aligned.is_stranded, list(outputs))


def options_as_aligned(library: Library) -> Resolving:
    """Return the options under which a read's candidates are all that the aligner lists."""
    return Resolving(
        pre_filter_off=True,
        strand_specific=True,
        library_type=library.library_type,
        max_fragment_size=MAX_MATE_DISTANCE,
        original_rules=True,
        allow_alt=True,
    )


def warn_of_scarcity(given: Input, lengths: Lengths, fragments: float) -> None:
    """Warn if a sample has no fragments, or too few to show their length."""
    if lengths.is_guess:
        advice = f"so it is taken to be {USUAL_FRAGMENT}; give --fragment-length"
        log.warning("%s: too few pairs to learn the fragment length from, %s", given.subject, advice)
    if not fragments:
        log.warning("%s: sample %r has no aligned reads to use", given.label, given.sample)


def policy_for(source: Input, header: Header, given: str | None) -> str | None:
    """Return how multimappers count. Resolving makes the chosen alignment the primary, so only that one does."""
    if not is_resolved(source, header):
        return given
    if given not in (None, "primary"):
        log.warning("%s: --multimappers has no effect, since sample %r is resolved", source.label, source.sample)
    return CHOSEN


class _PairShared(NamedTuple):
    scratch: Scratch
    params: CandidateParams
    multimappers: str
    header: Header
    library: Library


def _send_fragments(scratch: Scratch, keys: Array, fragments: Chains, offsets: Array) -> ShuffleOutput:
    blocks = (fragments.blocks, fragments.offsets[offsets])
    return send(scratch, keys, blocks=blocks, sizes=(fragments.sizes, offsets), weights=(fragments.weights, offsets))


def _pair(shared: _PairShared, received: ShuffleInput) -> ShuffleOutput:
    alignments = alignments_of(received.read("rows"), received.read("cigars"))
    contig_starts = shared.header.contig_starts
    fragments = chains_of(placements_of(alignments, shared.params, shared.multimappers, contig_starts), contig_starts)
    starts = fragments.starts
    genome_positions = contig_starts[starts >> CONTIG_SHIFT] + (starts & ON_CONTIG)
    order, bins, offsets = group_by(genome_positions // shared.library.bin_size)
    return _send_fragments(shared.scratch, bins, fragments.take(order), offsets)


def _collapse(shared: tuple[Scratch, int], received: ShuffleInput) -> tuple[ShuffleOutput, Array]:
    """Send the bins' distinct fragments in slices that are keyed by their start; also return each slice's end."""
    scratch, margin = shared
    fragments = read_fragments(received.part(0, 0))
    # A few senders at a time, since a deep bin holds far fewer different fragments than reads.
    *_, senders = group_by(np.cumsum(received.counts("blocks")) // _BLOCKS_AT_ONCE)
    for first, stop in zip(senders, senders[1:]):
        fragments = Chains.join([fragments, read_fragments(received.part(first, stop))]).collapsed()
    starts = fragments.starts
    reaches = np.maximum.accumulate(fragments.ends)
    gaps = np.flatnonzero(starts > np.append(-margin - 1, reaches)[:-1] + margin)
    firsts = gaps[np.diff(gaps * _MOST_SLICES // max(len(starts), 1), prepend=-1) > 0]
    offsets = np.append(firsts, len(starts))
    return _send_fragments(scratch, starts[firsts], fragments, offsets), reaches[offsets[1:] - 1]


def _regions(
    context: Context, outputs: Sequence[ShuffleOutput], reaches: Array, models: Models, margin: int
) -> list[Region]:
    """Return even regions. Slices and transcripts that overlap stay together, whichever bins they came from."""
    starts, loads = loads_by_key(outputs, "blocks")
    loci, _ = merge_ranges(np.append(starts, models.starts), np.append(reaches, models.ends), margin)
    loads = np.bincount(np.searchsorted(loci, starts, "right") - 1, loads, len(loci)) + 1
    cuts = context.sizes.cuts(loci, loads * _BYTES_TO_ASSEMBLE)
    cuts[-1] = np.iinfo(np.int64).max
    model_regions = np.searchsorted(cuts, models.starts, "right") - 1
    numbers = [np.flatnonzero(model_regions == region) for region in range(len(cuts) - 1)]
    return [Region(received, models.take(own), own) for received, own in zip(divide_at(outputs, cuts), numbers)]


def _measure(_: None, region: Region) -> tuple[Evidence, tuple[float, float]]:
    """Also return the weight of the splices with a strand, and of those without."""
    fragments = read_fragments(region.received)
    weights = fragments.block_weights * fragments.blocks["spliced"]
    has_strand = fragments.blocks["strand"] != NO_STRAND
    evidence = gather_evidence(fragments, np.concatenate(region.models.introns[:2]))
    return evidence, (weights[has_strand].sum(), weights[~has_strand].sum())
