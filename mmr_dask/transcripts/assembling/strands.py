"""Which fragments and junctions the assembly of each strand uses."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from mmr_conversion.compiled.arrays import Array, sums_by
from mmr_dask.abundance.lengths import Lengths
from mmr_dask.alignments.rows import MINUS, NO_STRAND, PLUS
from mmr_dask.transcripts.assembling.coverage import Coverage
from mmr_dask.transcripts.assembling.junctions import Junctions, flanking_depths
from mmr_dask.transcripts.assembling.splice_graph import MAX_STRAY_SHARE, StrandEvidence, covered_islands
from mmr_dask.transcripts.chains import Chains
from mmr_dask.transcripts.models import Models

CLAIM_DECAY = 1000  # bases over which a junction's claim on unspliced reads falls by a factor of e
CLEAR_CLAIM = 5  # the factor by which one strand's claim must exceed the other's
MIN_CLAIM_SHARE = 0.1  # of the coverage beside it, that a junction must have to be what those reads come from
_NO_CLAIM = -(1 << 24)  # a logarithm, in units of 1 / CLAIM_DECAY


class _Places(NamedTuple):
    """Where the fragments begin and end, with the islands moved so far apart that no claim reaches the next."""

    islands: Array
    firsts: Array
    lasts: Array


def by_strand(
    fragments: Chains,
    coverage: Coverage,
    junctions: Junctions,
    numbers: Array,
    guides: Models,
    lengths: Lengths,
    max_gap: int,
) -> Iterator[StrandEvidence]:
    """Yield the evidence for each strand that has any. `numbers` has each spliced block's junction, or -1.

    A fragment of unknown strand serves each strand that occurs in its island, unless the other clearly claims it.
    """
    spliced = np.flatnonzero(fragments.blocks["spliced"])
    owners = np.searchsorted(fragments.offsets, spliced, "right") - 1
    sound = np.ones(len(fragments.sizes), bool)
    sound[owners[numbers < 0]] = False
    strands = fragments.blocks["strand"][fragments.offsets[:-1]]
    strands[owners[numbers >= 0]] = junctions.strands[numbers[numbers >= 0]]
    strands[~sound] = NO_STRAND

    islands, _ = covered_islands(fragments, coverage, guides, lengths.plausible[1], max_gap)
    block_islands = np.searchsorted(islands, fragments.block_starts, "right")
    occurs = _strands_of_islands(fragments, strands, owners, block_islands, len(islands) + 1)
    occurs[guides.strands[guides.owners], np.searchsorted(islands, guides.exon_starts, "right")] = True
    occurs[NO_STRAND] = ~(occurs[PLUS] | occurs[MINUS])
    serves = np.logical_or.reduceat(occurs[:, block_islands], fragments.offsets[:-1], axis=1)

    disputed = np.flatnonzero(serves[PLUS] & serves[MINUS] & (strands == NO_STRAND))
    lead = lead_of_plus(fragments.starts[disputed], fragments.ends[disputed], junctions, coverage, islands)
    serves[PLUS, disputed] = lead >= -_logarithm(CLEAR_CLAIM)
    serves[MINUS, disputed] = lead <= _logarithm(CLEAR_CLAIM)

    for strand in (NO_STRAND, PLUS, MINUS):
        own = fragments.take(np.flatnonzero(sound & np.where(strands == NO_STRAND, serves[strand], strands == strand)))
        if len(own.sizes):
            fitting = (junctions.strands == strand) | (junctions.strands == NO_STRAND)
            yield StrandEvidence(
                strand,
                own,
                junctions.take(fitting),
                guides.take(np.flatnonzero(guides.strands == strand)),
                coverage,
                # An island without a strand has no junction of its own, but may lie in any strand's intron.
                junctions if strand == NO_STRAND else junctions.take(fitting),
            )


def _strands_of_islands(fragments: Chains, strands: Array, spliced: Array, islands: Array, count: int) -> Array:
    """Return, by strand and island, whether it has a spliced fragment there, or more unspliced ones than strays.

    `spliced` numbers the spliced fragments, and `islands` has each block's island.
    """
    block_strands = np.repeat(strands, fragments.sizes).astype(np.int64)
    weights = sums_by(block_strands * count + islands, fragments.block_weights, 3 * count).reshape(3, count)
    occurs = weights > MAX_STRAY_SHARE * weights.sum(axis=0)
    is_spliced = np.repeat(np.bincount(spliced, minlength=len(strands)) > 0, fragments.sizes)
    occurs[block_strands[is_spliced], islands[is_spliced]] = True
    return occurs


def lead_of_plus(starts: Array, ends: Array, junctions: Junctions, coverage: Coverage, islands: Array) -> Array:
    """Return, for each range, the logarithm of the plus strand's claim on it less that of the minus strand's.

    Each end of a junction claims what lies on its exon's side in the same island, by its reads and their nearness.
    """
    places = _Places(islands, _apart(starts, islands), _apart(ends - 1, islands))
    plus = _claims(places, junctions.take(junctions.strands == PLUS), coverage)
    return plus - _claims(places, junctions.take(junctions.strands == MINUS), coverage)


def _claims(places: _Places, junctions: Junctions, coverage: Coverage) -> Array:
    strengths = _logarithm(junctions.support + 0.5)  # a guide's junction may have no reads
    left, right = junctions.support >= MIN_CLAIM_SHARE * flanking_depths(coverage, junctions.starts, junctions.ends)
    from_left = _strongest_before(places.lasts, _apart(junctions.ends[right], places.islands), strengths[right])
    from_right = _strongest_before(-places.firsts, -_apart(junctions.starts[left] - 1, places.islands), strengths[left])
    return np.maximum(from_left, from_right)


def _strongest_before(positions: Array, sites: Array, strengths: Array) -> Array:
    """Return the highest strength less distance among the sites up to each position."""
    order = np.argsort(sites)
    reaches = np.maximum.accumulate(sites[order] + strengths[order])
    nearest = np.searchsorted(sites[order], positions, "right") - 1
    return np.where(nearest < 0, _NO_CLAIM, np.maximum(np.append(reaches, 0)[nearest] - positions, _NO_CLAIM))


def _apart(positions: Array, islands: Array) -> Array:
    return positions - 2 * _NO_CLAIM * np.searchsorted(islands, positions, "right")


def _logarithm(amounts: Array | float) -> Array:
    """Whole numbers keep the result the same however the genome is divided among tasks."""
    return np.rint(CLAIM_DECAY * np.log(amounts)).astype(np.int64)
