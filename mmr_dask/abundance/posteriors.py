"""From the sources' counts to each read's posteriors, and to what each source is left with."""

from typing import NamedTuple

import numpy as np

from mmr_conversion.compiled.arrays import Array
from mmr_conversion.compiled.jit import inlined_kernel, kernel
from mmr_dask.abundance.constants import PRIOR_FRAGMENTS
from mmr_dask.abundance.em import Classes, Sources
from mmr_dask.abundance.model import Model
from mmr_dask.abundance.terms import intron_support
from mmr_dask.alignments.multimappers import Multimappers

_FAINT = 1e-9


class Shared(NamedTuple):
    """How the classes are shared out in the end."""

    shares: Array  # of each term; those of a class add up to 1
    neighbours: Array  # for each class, the other fragments that its terms' sources have, by their shares
    parts: Array  # of each source


def share_finally(classes: Classes, sources: Sources, counts: Array, members: Array) -> Shared:
    """Judge each multimapper by the other reads alone. `members` has what one read of each class counts for.

    That is 0 for fragments whose place is known. A source with next to nothing gets none of those.
    """
    shared = Shared(np.empty(len(classes.factors)), np.zeros(len(members)), np.zeros(len(counts)))
    _share(classes, sources, counts, members, np.zeros(len(counts)), shared)
    return shared


def with_doubts(model: Model, reads: Multimappers, shares: Array, company: Array) -> Array:
    """Return the candidates' posteriors, which leave room for a place that is not listed."""
    counts = reads.choice_sets["count"]
    shapes = model.shapes.relative(reads.blocks, reads.block_offsets, intron_support(reads))
    shapes = np.add.reduceat(shapes * shares, reads.candidate_offsets[:-1])
    listed = 1 / (1 + model.doubts.unlisted_odds(reads, shapes, company))
    return (shares * np.repeat(listed, counts) * model.doubts.right_ends(reads)).astype(np.float32)


@inlined_kernel
def _weigh(
    classes: Classes, sources: Sources, counts: Array, own: Array, number: int, shared: Shared, least: float
) -> None:
    terms = range(classes.term_offsets[number], classes.term_offsets[number + 1])
    total = 0.0
    neighbours = 0.0
    for term in terms:
        log_rate = 0.0
        others = 0.0
        for link in range(classes.link_offsets[term], classes.link_offsets[term + 1]):
            i = classes.sources[link]
            count = max(counts[i] - sources.shares[i] * own[i], sources.known[i])
            count *= _FAINT if count < least else 1.0
            log_rate += classes.weights[link] * (sources.powers[i] * np.log(np.float32(count)) - sources.log_extents[i])
            others += classes.weights[link] * count
        shared.shares[term] = classes.factors[term] * np.exp(log_rate)
        total += shared.shares[term]
        neighbours += shared.shares[term] * others
    for term in terms:
        shared.shares[term] /= total
    shared.neighbours[number] = neighbours / total


@inlined_kernel
def _add(classes: Classes, number: int, shares: Array, amount: float, sums: Array) -> None:
    for term in range(classes.term_offsets[number], classes.term_offsets[number + 1]):
        for link in range(classes.link_offsets[term], classes.link_offsets[term + 1]):
            sums[classes.sources[link]] += amount * shares[term] * classes.weights[link]


@kernel
def _share(classes: Classes, sources: Sources, counts: Array, members: Array, own: Array, shared: Shared) -> None:
    for number in range(len(members)):
        _weigh(classes, sources, counts, own, number, shared, 0.0 if members[number] else 2 * PRIOR_FRAGMENTS)
        if members[number]:
            first = classes.link_offsets[classes.term_offsets[number]]
            linked = classes.sources[first : classes.link_offsets[classes.term_offsets[number + 1]]]
            _add(classes, number, shared.shares, members[number], own)
            _weigh(classes, sources, counts, own, number, shared, 0.0)
            for source in linked:
                own[source] = 0
        _add(classes, number, shared.shares, classes.sizes[number], shared.parts)
