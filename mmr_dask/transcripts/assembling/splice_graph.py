"""The splice graph of one strand: covered segments between splice sites, and the steps from one to another."""

from typing import NamedTuple

import numpy as np

from mmr_conversion.compiled.arrays import Array, distinct_numbers, range_sums, sums_by
from mmr_dask.abundance.lengths import Lengths
from mmr_dask.alignments.rows import MINUS, PLUS
from mmr_dask.coverage_kernels.intervals import merge_ranges
from mmr_dask.transcripts.assembling.coverage import Coverage, change_points
from mmr_dask.transcripts.assembling.junctions import Junctions
from mmr_dask.transcripts.chains import Chains
from mmr_dask.transcripts.models import Models
from mmr_dask.transcripts.options import Assembling

MIN_LOOSE_END = 100  # bases by which an exon must run past a splice site to end a transcript of its own
MAX_UNKNOWN_IN_INTRON = 0.1
MAX_STRAY_SHARE = 0.05  # stranded protocols put a few percent of their reads on the wrong strand
MIN_CLIFF = 5  # the factor by which the depth falls where a transcript ends
MAX_PILE_UP = 500  # a narrower peak is a repeat or a small RNA, and ends no transcript
MAX_FAINT_EXTENSION = 300  # bases by which a rare splice site may lengthen an exon


class StrandEvidence(NamedTuple):
    """What one strand is assembled from."""

    strand: int
    fragments: Chains
    junctions: Junctions
    guides: Models
    total_coverage: Coverage  # of all strands
    hosts: Junctions  # the introns that its unspliced reads may come from


class SpliceGraph(NamedTuple):
    """Segments of the genome, and the steps that reads take from a tail segment to a head segment."""

    starts: Array  # of each segment
    ends: Array
    depths: Array
    unknown: Array  # bases that no read covers
    tails: Array  # of each step: a junction, or two segments that touch
    heads: Array
    support: Array

    def segment_at(self, positions: Array) -> Array:
        """Return the segment that holds each position, or -1."""
        segments = np.searchsorted(self.starts, positions, "right") - 1
        return np.where(positions < np.append(self.ends, 0)[segments], segments, -1)


def covered_islands(
    fragments: Chains, coverage: Coverage, guides: Models, longest: int, max_gap: int
) -> tuple[Array, Array]:
    """Return the starts and the ends of what reads or guides cover.

    Gaps of up to `max_gap` bases are closed, and so are those between the mates of a fragment of up to `longest`.
    """
    right = fragments.right_mates
    lengths = fragments.read_lengths
    blocks = fragments.read_offsets[right]
    starts = fragments.block_ends[blocks - 1]
    ends = fragments.block_starts[blocks]
    near = (starts < ends) & (ends - starts + lengths[right - 1] + lengths[right] <= longest)
    covered_starts, covered_ends = coverage.intervals()
    near &= covered_ends[np.searchsorted(covered_ends, starts)] < ends  # the others would close nothing
    return merge_ranges(
        np.concatenate([covered_starts, starts[near], guides.exon_starts]),
        np.concatenate([covered_ends, ends[near], guides.exon_ends]),
        max_gap,
    )


def splice_graph(evidence: StrandEvidence, lengths: Lengths, options: Assembling) -> SpliceGraph:
    """Return the splice graph of one strand's fragments, junctions and guides, without segments that are noise."""
    fragments = evidence.fragments
    junctions = evidence.junctions
    coverage = Coverage(fragments.block_starts, fragments.block_ends, fragments.block_weights)
    islands = covered_islands(fragments, coverage, evidence.guides, lengths.plausible[1], options.max_gap)
    sites = distinct_numbers(*islands, junctions.starts, junctions.ends)
    is_covered = _under(sites, *islands)
    points = change_points(coverage, sites[:-1][is_covered], sites[1:][is_covered], lengths)
    # A junction may lead to where this strand has no reads.
    cuts = np.concatenate([[-1], distinct_numbers(sites, points), sites[-1:] + 1])
    pieces = _Pieces(
        cuts,
        coverage.depths_between(cuts),
        coverage.uncovered_between(cuts),
        _under(cuts, *islands),
        np.isin(cuts[1:-1], points),
    )
    kept, joined = _without_noise(pieces, evidence, options)

    stops = np.searchsorted(cuts, fragments.block_ends)
    ending = sums_by(stops, fragments.block_weights * (cuts[stops] == fragments.block_ends), len(cuts))
    crossing = (coverage.depth_at(cuts - 1) - ending)[1:-1]
    # Where one exon ends just as another starts, only a read or a guide can join them.
    abutting = np.isin(cuts[1:-1], np.intersect1d(junctions.starts, junctions.ends)) & (crossing == 0)
    touching = np.flatnonzero(joined & ~abutting)
    tails = np.searchsorted(cuts, junctions.starts) - 1
    heads = np.searchsorted(cuts, junctions.ends)
    numbers = np.cumsum(kept) - 1
    usable = kept[tails] & kept[heads]
    return SpliceGraph(
        cuts[:-1][kept],
        cuts[1:][kept],
        pieces.depths[kept],
        pieces.unknown[kept],
        numbers[np.append(tails[usable], touching)],
        numbers[np.append(heads[usable], touching + 1)],
        np.append(junctions.support[usable], crossing[touching]),
    )


class _Pieces(NamedTuple):
    """The ranges from each cut to the next, of which some become segments."""

    cuts: Array
    depths: Array
    unknown: Array
    in_island: Array
    is_change: Array  # of each border between two pieces: whether it is a change point


def _without_noise(pieces: _Pieces, evidence: StrandEvidence, options: Assembling) -> tuple[Array, Array]:
    """Return which pieces are exonic, and over which borders between two pieces an exon may go on."""
    cuts = pieces.cuts
    widths = np.diff(cuts)
    guided = _under(cuts, evidence.guides.exon_starts, evidence.guides.exon_ends)
    intron_starts = np.isin(cuts[1:-1], evidence.junctions.starts)
    intron_ends = np.isin(cuts[1:-1], evidence.junctions.ends)
    # A piece that no junction enters or leaves has only its coverage to speak for it.
    unattached = ~guided & ~_before(intron_starts) & ~_after(intron_ends)

    hosts = Coverage(evidence.hosts.starts, evidence.hosts.ends, evidence.hosts.support)
    spliced_over = np.minimum(hosts.depth_at(cuts[:-1]), hosts.depth_at(cuts[1:] - 1))
    faint = pieces.depths < options.min_intron_fraction * spliced_over
    stray = pieces.depths < MAX_STRAY_SHARE * evidence.total_coverage.depths_between(cuts)
    enclosed = _after(pieces.in_island[:-1]) & _before(pieces.in_island[1:])
    patchy = enclosed & (pieces.unknown > MAX_UNKNOWN_IN_INTRON * widths)
    drops, rises = _cliffs(pieces)
    # A poly(A) library of degraded RNA is far deeper at the 3' end of a last exon than at its start.
    if evidence.strand == PLUS:
        rises &= ~_in_last_exon(pieces.is_change, intron_ends, intron_starts)
    elif evidence.strand == MINUS:
        drops &= ~_in_last_exon(pieces.is_change[::-1], intron_starts[::-1], intron_ends[::-1])[::-1]
    kept = pieces.in_island & ~(unattached & (faint | stray | patchy | _after(drops) | _before(rises)))

    long_and_faint = faint & (widths > MAX_FAINT_EXTENSION)
    ends_exon = drops | rises | (intron_starts & long_and_faint[1:]) | (intron_ends & long_and_faint[:-1])
    joined = kept[:-1] & kept[1:] & (~ends_exon | (guided[:-1] & guided[1:]))
    dangles = _after(joined) != _before(joined)
    past_site = _after(joined & ~pieces.is_change) | _before(joined & ~pieces.is_change)
    kept &= ~(unattached & dangles & past_site & (widths < MIN_LOOSE_END))
    return kept, joined & kept[:-1] & kept[1:]


def _cliffs(pieces: _Pieces) -> tuple[Array, Array]:
    """Return the borders at which the depth drops, and those at which it rises, as at a transcript's end."""
    drops = pieces.is_change & (pieces.depths[:-1] >= MIN_CLIFF * pieces.depths[1:])
    rises = pieces.is_change & (pieces.depths[1:] >= MIN_CLIFF * pieces.depths[:-1])
    is_pile_up = _after(rises) & _before(drops) & (np.diff(pieces.cuts) < MAX_PILE_UP)
    return drops & ~is_pile_up[:-1], rises & ~is_pile_up[1:]


def _in_last_exon(is_change: Array, acceptors: Array, donors: Array) -> Array:
    """Mark the change points that follow an acceptor, with no further splice site in their island."""
    sites = np.flatnonzero(~is_change)
    passed = np.cumsum(~is_change)
    follows_acceptor = _after(acceptors[sites])[passed]
    precedes_splice_site = _before((acceptors | donors)[sites])[passed]
    return is_change & follows_acceptor & ~precedes_splice_site


def _before(borders: Array) -> Array:
    """Mark the piece before each marked border."""
    return np.append(borders, False)


def _after(borders: Array) -> Array:
    """Mark the piece after each marked border."""
    return np.append(False, borders)


def _under(cuts: Array, starts: Array, ends: Array) -> Array:
    """Mark the pieces that any of these ranges overlaps."""
    firsts = np.searchsorted(cuts, starts, "right") - 1
    return range_sums(len(cuts) - 1, firsts, np.searchsorted(cuts, ends), np.ones(len(starts))) > 0
