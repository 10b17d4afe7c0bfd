"""From fragments to the classes of EM, and to what is known of each source whatever EM finds."""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from mmr_conversion.compiled.arrays import Array, expand_ranges, offsets_of, sorting_order, take_slices
from mmr_conversion.compiled.jit import kernel
from mmr_dask.abundance.constants import UNALIGNED_BASE, WINDOW
from mmr_dask.abundance.em import Classes
from mmr_dask.abundance.fits import BACKGROUND
from mmr_dask.abundance.fragments import Placed
from mmr_dask.abundance.model import Model
from mmr_dask.abundance.sources import COPY, KIND_SHIFT
from mmr_dask.abundance.sums import UNIT, Sums
from mmr_dask.abundance.windows import block_starts, window_sums, window_weights
from mmr_dask.alignments.hashing import mix
from mmr_dask.alignments.multimappers import Multimappers

_STEPS_A_FOLD = 4  # factors are rounded to these steps of their logarithm, so that more fragments are alike
_FAINT_STEPS = 9 * _STEPS_A_FOLD  # a placed fragment's terms below its best by more are dropped
_LEAST_FACTOR = 1e-30


class Terms(NamedTuple):
    """Classes whose `sources` are keys, and whose `sizes` are in UNIT."""

    classes: Classes
    hashes: Array
    places: Array  # of each term, the number of its candidate within the class

    @classmethod
    def join(cls, parts: Iterable["Terms"]) -> "Terms":
        """Return the classes of all the parts, in order."""
        classes, hashes, places = zip(*parts)
        joined = Classes(*map(np.concatenate, zip(*classes)))._replace(
            term_offsets=offsets_of(np.concatenate([np.diff(own.term_offsets) for own in classes])),
            link_offsets=offsets_of(np.concatenate([np.diff(own.link_offsets) for own in classes])),
        )
        return cls(joined, np.concatenate(hashes), np.concatenate(places))

    def collapsed(self) -> tuple["Terms", Array]:
        """Add up equal classes, in an order that depends only on the set. Also return where each went."""
        own = self.classes
        order = sorting_order(self.hashes)
        # In order of their sources, neighbours use the same rates, which stay in the processor's cache.
        order = order[sorting_order(np.append(own.sources, 0)[own.link_offsets[own.term_offsets[order]]])]
        is_new = np.diff(self.hashes[order], prepend=~self.hashes[order[:1]]) != 0
        numbers = np.empty(len(order), np.int64)
        numbers[order] = np.cumsum(is_new) - 1
        leaders = self.take(order[is_new])
        sizes = np.add.reduceat(own.sizes[order], np.flatnonzero(is_new))
        return leaders._replace(classes=leaders.classes._replace(sizes=sizes)), numbers

    def take(self, numbers: Array) -> "Terms":
        """Return the classes with these numbers."""
        own = self.classes
        term_counts = np.diff(own.term_offsets)[numbers]
        terms = expand_ranges(own.term_offsets[numbers], term_counts)
        links = (own.link_offsets[terms], np.diff(own.link_offsets)[terms])
        classes = Classes(
            sizes=own.sizes[numbers],
            term_offsets=offsets_of(term_counts),
            factors=own.factors[terms],
            link_offsets=offsets_of(links[1]),
            sources=take_slices(own.sources, *links),
            weights=take_slices(own.weights, *links),
        )
        return Terms(classes, self.hashes[numbers], self.places[terms])


class Known(NamedTuple):
    """What fragments whose places are known add up to."""

    sources: Sums  # the `amount` that is certain to be each source's
    terms: Terms  # of the fragments that several sources may have made
    starts: Sums  # the `fragments` that start in each stretch of a window's width


def terms_of_placed(model: Model, placed: Placed) -> Known:
    """A fragment outside all exons counts in full for the background or its copy, and for any unspliced RNA too.

    Shared between them, each such fragment would be a class of its own, and the cost would follow the genome.
    """
    placed = placed.take(sorting_order(placed.starts))
    starts = Sums.of(placed.starts // WINDOW, fragments=-(-placed.amounts // UNIT))
    known = []
    terms = _single_links(np.empty(0, np.int64), np.empty(0), np.zeros(1, np.int64), np.empty(0, np.int64))
    if model.catalogue is not None:
        fits, factors = model.fits(placed.blocks, placed.offsets, np.minimum(placed.amounts / UNIT, 1))
        keys = np.ascontiguousarray(fits["source"])
        places = np.ascontiguousarray(fits["place"])
        kept = np.flatnonzero((keys != BACKGROUND) & (keys >> KIND_SHIFT != COPY))
        in_copies = keys >> KIND_SHIFT == COPY
        known.append(Sums.of(keys[in_copies], amount=placed.amounts[places[in_copies]]))
        firsts = np.flatnonzero(np.diff(places[kept], prepend=-1))
        steps = _steps_below_best(factors[kept], np.append(firsts, len(kept)))
        is_strong = steps <= _FAINT_STEPS
        offsets = offsets_of(is_strong)[np.append(firsts, len(kept))]
        terms = _single_links(keys[kept[is_strong]], steps[is_strong], offsets, placed.amounts[places[kept[firsts]]])
        placed = placed.take(places[keys == BACKGROUND])
    offsets = placed.offsets
    lengths = placed.blocks["length"]
    amounts = np.repeat(placed.amounts / np.diff(offsets_of(lengths)[offsets]), placed.sizes)
    known.append(window_sums(block_starts(placed.blocks, offsets, model.contig_starts), lengths, amounts))
    return Known(Sums.join(known), terms.collapsed()[0], starts)


def terms_of_multimappers(model: Model, reads: Multimappers) -> Terms:
    """Return a class for each read."""
    candidates = reads.candidates
    amounts = amounts_of(reads)
    block_offsets = reads.block_offsets
    fits, factors = model.fits(reads.blocks, block_offsets, intron_support(reads))
    places = np.ascontiguousarray(fits["place"])
    # An edit is one of three wrong bases.
    logs = candidates["edits"] * np.log(model.edit_rate / 3 / (1 - model.edit_rate))
    logs += candidates["unaligned"] * np.log(UNALIGNED_BASE)
    logs = logs[places]

    is_background = fits["source"] == BACKGROUND
    sizes = candidates["blocks"][places[is_background]]
    blocks = take_slices(reads.blocks, block_offsets[places[is_background]], sizes)
    offsets = offsets_of(sizes)
    starts = block_starts(blocks, offsets, model.contig_starts)
    among = (starts, blocks["length"], offsets)
    keys, weights, offsets = window_weights(*among)
    logs[is_background] += model.profile.log_gains(among, (keys, weights, offsets))
    logs[is_background] -= model.handicap
    term_offsets = np.searchsorted(places, reads.candidate_offsets)
    steps = _steps_below_best(factors, term_offsets, logs)
    link_counts = np.ones(len(fits), np.int64)
    link_counts[is_background] = np.diff(offsets)
    is_window = np.repeat(is_background, link_counts)
    links = np.repeat(fits["source"], link_counts)
    links[is_window] = keys
    all_weights = np.ones(len(links), np.float32)
    all_weights[is_window] = weights
    factors = _factors_of(steps)
    factors[link_counts == 0] = _LEAST_FACTOR  # a place that covers nothing
    classes = Classes(amounts, term_offsets, factors, offsets_of(link_counts), links, all_weights)
    within = places - np.repeat(reads.candidate_offsets[:-1], np.diff(term_offsets))
    return _hashed(classes, within.astype(np.int32), np.minimum(amounts, UNIT))


def amounts_of(reads: Multimappers) -> Array:
    """Return what each read counts for, in UNIT."""
    return reads.choice_sets["weight"].astype(np.int64) * UNIT >> reads.choice_sets["is_half"]


def intron_support(reads: Multimappers) -> Array:
    """Return the fragments that each candidate adds to its introns' support, for one of the reads it stands for.

    In a tandem array, a read also fits with longer introns that join two copies. Those get next to nothing.
    """
    counts = reads.choice_sets["count"]
    spliced = np.flatnonzero(reads.blocks["spliced"])
    gaps = np.zeros(len(reads.blocks), np.int64)
    gaps[spliced] = reads.blocks["start"][spliced] - (reads.blocks["start"] + reads.blocks["length"])[spliced - 1]
    skipped = np.diff(offsets_of(gaps)[reads.block_offsets]).astype(np.float64)
    skipped[skipped == 0] = np.inf
    least = np.repeat(np.minimum.reduceat(skipped, reads.candidate_offsets[:-1]), counts)
    shortness = np.divide(least, skipped, out=np.zeros(len(least)), where=np.isfinite(skipped))
    return np.repeat(np.minimum(amounts_of(reads) / UNIT, 1) / counts, counts) * shortness**2


def _steps_below_best(factors: Array, offsets: Array, logs: Array | float = 0.0) -> Array:
    logs = logs + np.log(np.maximum(factors, _LEAST_FACTOR).astype(np.float32))
    best = np.repeat(np.maximum.reduceat(logs, offsets[:-1]), np.diff(offsets))
    return np.rint((best - logs) * _STEPS_A_FOLD)


def _factors_of(steps: Array) -> Array:
    return np.maximum(np.exp(-steps.astype(np.float32) / _STEPS_A_FOLD), _LEAST_FACTOR)


def _single_links(keys: Array, steps: Array, offsets: Array, amounts: Array) -> Terms:
    classes = Classes(
        amounts, offsets, _factors_of(steps), np.arange(len(keys) + 1), keys, np.ones(len(keys), np.float32)
    )
    return _hashed(classes, np.zeros(len(keys), np.int32), np.zeros_like(amounts))


def _hashed(classes: Classes, places: Array, salts: Array) -> Terms:
    hashes = salts.copy()
    _hash(classes, classes.factors.view(np.int32), classes.weights.view(np.int32), places, hashes)
    return Terms(classes, hashes, places)


@kernel
def _hash(classes: Classes, factors: Array, weights: Array, places: Array, hashes: Array) -> None:
    for number in range(len(hashes)):
        hashed = hashes[number]
        for term in range(classes.term_offsets[number], classes.term_offsets[number + 1]):
            hashed = mix(hashed, np.int64(factors[term]) << 32 | places[term])
            for link in range(classes.link_offsets[term], classes.link_offsets[term + 1]):
                hashed = mix(hashed, classes.sources[link] ^ np.int64(weights[link]) << 32)
        hashes[number] = hashed
