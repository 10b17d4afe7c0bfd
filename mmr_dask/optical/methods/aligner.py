"""What all methods do with a molecule: merge close labels, try scales, and turn chains into placements."""

import hashlib
import math
from collections import defaultdict
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from mmr_conversion.compiled.arrays import Array
from mmr_dask.optical.error_model.model import Model
from mmr_dask.optical.kernels.dynamic_programming import (
    FIT,
    UNMATCHED,
    Scoring,
    Steps,
    mark_distinct,
    refine,
    workspace,
)
from mmr_dask.optical.maps import Blurred, Map, MergedRanges, blur, pair_off
from mmr_dask.optical.methods.exact import ExactIndex
from mmr_dask.optical.methods.reference import Reference, expected_errors
from mmr_dask.optical.options import Aligning
from mmr_dask.optical.placements import Alignment, Placement, Variant

MIN_PAIRS = 4
MOST_PLACES = 100
SCALING = 0.04  # the doubt in a molecule's scale, as a standard deviation, before it is fitted
_SCALE_STEP = 1.1
SURE = 3.0  # with this much confidence to spare, no other scale is tried
_ROUNDS = 2  # of fitting the scale
_EXACT_CONFIDENCE = 3.0
_ALIKE = 64  # anchors that may be expected to have one name


class Chain(NamedTuple):
    """Pairs of merged labels and merged sites, in the molecule's order."""

    reverse: bool
    labels: Array
    sites: Array


class Jump(NamedTuple):
    """A Variant between two merged sites."""

    kind: str
    site: int
    next_site: int
    size: int | str


class Candidate(NamedTuple):
    """A placement as a method finds it, in merged labels and merged sites."""

    confidence: float
    chains: Sequence[Chain]
    jumps: Sequence[Jump] = ()


class Refined(NamedTuple):
    """Alignments that share no pair, the cheapest first. Columns are labels along each one's strand."""

    reverse: Array
    sites: Array
    step_costs: Array
    fits: Array

    def chain(self, number: int) -> Chain:
        """Return the pairs of alignment `number`, in the molecule's order."""
        reverse = bool(self.reverse[number])
        sites = self.sites[number, ::-1] if reverse else self.sites[number]
        labels = np.flatnonzero(sites != UNMATCHED)
        return Chain(reverse, labels, sites[labels])


def refined(strands: Array, rough: Steps, fine: Steps, scoring: Scoring, anchors: Array) -> Refined:
    """Return the distinct alignments through these anchors, each at the scale that fits it best."""
    shape = (len(anchors), strands.shape[1])
    chains = np.empty(shape, np.int64)
    step_costs = np.empty(shape)
    fits = np.empty(len(anchors), FIT)
    work = workspace(strands.shape[1], len(fine.sites))
    refine(strands, rough, fine, scoring, _ROUNDS, anchors, work, chains, step_costs, fits)
    order = np.argsort(fits["cost"], kind="stable")
    kept = np.empty(len(anchors), bool)
    reverse = anchors["reverse"].copy()
    mark_distinct(chains, reverse, order, kept)
    order = order[kept]
    return Refined(reverse[order], chains[order], step_costs[order], fits[order])


def least_of_each(costs: Array, names: Array, count: int) -> Array:
    """Return the indices of the `count` lowest costs, with only one for each name."""
    order = _cheapest(costs, _ALIKE * count)
    return order[np.sort(np.unique(names[order], return_index=True)[1])[:count]]


def _cheapest(costs: Array, count: int) -> Array:
    """Return the indices of at least the `count` lowest costs, in order, without sorting them all."""
    limit = np.partition(costs, count)[count] if len(costs) > count else np.inf
    within = np.flatnonzero(costs <= limit)
    return within[np.argsort(costs[within], kind="stable")]


def _ranked(molecule: Map, placements: Sequence[Placement]) -> list[Placement]:
    def rank(each: Placement) -> tuple[float, bytes]:
        # Ties go by hash: going by position would favour the leftmost copy of a repeat.
        locus = f"{molecule.id} {each.parts[0].reference.id} {each.parts[0].sites[0]}"
        return -each.confidence, hashlib.sha256(locus.encode()).digest()

    return sorted(placements, key=rank)


def _matched_positions(parts: Sequence[Alignment]) -> dict[str, Array]:
    """Return the positions of the matched sites on each map, in order."""
    by_map = defaultdict(list)
    for part in parts:
        by_map[part.reference.id].append(part.reference.positions[part.sites])
    return {map_id: np.sort(np.concatenate(positions)) for map_id, positions in by_map.items()}


class Aligner:
    """Places molecules on the reference's maps. Each method supplies `prepare` and `search`."""

    default_confidence: float
    least_sites = 0  # a smaller reference is padded with random ones

    def __init__(self, maps: Sequence[Map], model: Model | None, options: Aligning) -> None:
        self.errors = expected_errors(model)
        self.reference = Reference(maps, self.errors.resolution, self.least_sites)
        self.threshold = self.default_confidence if options.min_confidence is None else options.min_confidence
        self._exact = ExactIndex(maps) if options.exact_step else None
        self._exact_threshold = _EXACT_CONFIDENCE if options.min_confidence is None else options.min_confidence
        powers = sorted(range(-8, 9), key=abs)
        self._scales = [_SCALE_STEP**k for k in powers if abs(_SCALE_STEP**k - 1) <= options.max_scaling]
        self.prepare()

    def prepare(self) -> None:
        """Build the method's index and tables of costs, as the last step of construction."""
        raise NotImplementedError

    def search(self, strands: Array, scale: float) -> list[Candidate]:
        """Return the candidates that reach the threshold.

        `strands` has the labels as read from either end, divided by `scale`.
        """
        raise NotImplementedError

    def scales(self, strands: Array) -> list[float]:
        """Return the scales at which to search, one after another until a placement is sure."""
        return self._scales

    def best_candidates(self, strands: Array) -> list[Candidate]:
        """Return the candidates that the method finds at the best scale."""
        best: list[Candidate] = []
        most = -math.inf
        for scale in self.scales(strands):
            found = [each for each in self.search(strands / scale, scale) if self._is_real(each)]
            confidence = max((each.confidence for each in found), default=-math.inf)
            if confidence > most:
                best = found
                most = confidence
            if most >= self.threshold + SURE:
                break
        return best

    def place(self, molecule: Map) -> list[Placement]:
        """Return a molecule's significant placements, the best first.

        Exact matches lead if the method's best is not one of them.
        """
        if len(molecule.positions) < MIN_PAIRS:
            return []
        confidence, exact = self._exact_matches(molecule)
        placements = _ranked(molecule, self._searched(molecule))
        if not exact or (placements and placements[0].parts[0].pairs in (each.pairs for each in exact)):
            return placements
        confidence = max([round(confidence, 2), *(each.confidence for each in placements)])
        leading = _ranked(molecule, [Placement(confidence, [each], 0, []) for each in exact])[:MOST_PLACES]
        taken = {pair for each in leading for pair in each.parts[0].pairs}
        return leading + [each for each in placements if taken.isdisjoint(each.parts[0].pairs)]

    def _exact_matches(self, molecule: Map) -> tuple[float, list[Alignment]]:
        """Return the confidence of an exact match, and those that the first step finds, unless it is turned off."""
        if self._exact is None:
            return 0.0, []
        confidence = self._exact.confidence(molecule)
        return confidence, self._exact.matches(molecule) if confidence >= self._exact_threshold else []

    def _searched(self, molecule: Map) -> list[Placement]:
        """Return the placements that the method finds."""
        blurred = blur(molecule.positions, self.errors.resolution)
        if len(blurred.spots) < MIN_PAIRS:
            return []
        strands = np.stack([blurred.spots, molecule.length - blurred.spots[::-1]])
        return [self._placement(molecule, blurred, each) for each in self.best_candidates(strands)]

    def _is_real(self, candidate: Candidate) -> bool:
        pairs = sum(len(chain.sites) for chain in candidate.chains)
        return pairs >= MIN_PAIRS and candidate.chains[0].sites[0] < self.reference.real_sites

    def _placement(self, molecule: Map, blurred: Blurred, candidate: Candidate) -> Placement:
        chains = sorted(candidate.chains, key=lambda chain: -len(chain.sites))
        spanned = sum(abs(int(chain.sites[-1] - chain.sites[0])) + 1 for chain in chains)
        edits = len(blurred.spots) + spanned - 2 * sum(len(chain.sites) for chain in chains)
        parts = [self._unmerged(molecule, blurred, chain) for chain in chains]
        matched = _matched_positions(parts) if candidate.jumps else {}
        variants = [
            Variant(jump.kind, *self._locus(jump.site, matched), *self._locus(jump.next_site, matched), jump.size)
            for jump in candidate.jumps
        ]
        return Placement(round(candidate.confidence, 2), parts, edits, variants)

    def _locus(self, site: int, matched: dict[str, Array]) -> tuple[str, int]:
        """Return the map of a merged site, and the matched site that is nearest to it."""
        number = self.reference.map_of(site)
        map_id = self.reference.maps[number].id
        merged = self.reference.blurred[number].spots[site - self.reference.starts[number]]
        after = int(np.searchsorted(matched[map_id], merged))
        around = matched[map_id][max(after - 1, 0) : after + 1]
        return map_id, round(around[np.abs(around - merged).argmin()])

    def _unmerged(self, molecule: Map, blurred: Blurred, chain: Chain) -> Alignment:
        number = self.reference.map_of(chain.sites[0])
        way = -1 if chain.reverse else 1
        source = self.reference.maps[number]
        count = len(molecule.positions)
        site_numbers = chain.sites[::way] - self.reference.starts[number]
        site_ranges = self.reference.blurred[number].offsets[site_numbers[:, None] + [0, 1]]
        label_ranges = blurred.offsets[chain.labels[:, None] + [0, 1]]
        if chain.reverse:
            label_ranges = count - label_ranges[::-1, ::-1]
        sites, labels = pair_off(
            MergedRanges(source.positions, site_ranges.tolist()),
            MergedRanges(molecule.positions[::way], label_ranges.tolist()),
            self.errors.resolution + 2 * self.errors.fixed,
        )
        return Alignment(source, chain.reverse, sites, count - 1 - labels if chain.reverse else labels)
