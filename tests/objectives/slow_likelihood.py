"""The likelihood's levels and EM, a read at a time in plain Python."""

import math
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from hypothesis import strategies as st

from mmr_dask.objectives.likelihood import classes, doubts, em, objective, priors
from mmr_dask.objectives.likelihood.levels import BLOCK_RING, RINGS, Profile
from mmr_dask.objectives.likelihood.tiles import FAR_REACHES, FAR_TILE, INNER_REACH, OUTER_REACH, TILE


def weights(count):
    return st.lists(st.sampled_from([0.0, 0.02, 0.1, 0.3]), min_size=count, max_size=count).map(np.array)


profiles = st.builds(Profile.of, weights(RINGS), weights(RINGS), weights(len(FAR_REACHES)), st.integers(1, 5))


class Block(NamedTuple):
    contig: range  # this and the start are in genome positions
    start: int
    length: int
    reverse: int = 0
    strand: int = 0
    intron: tuple[int, int] | None = None  # the one before it

    @property
    def bases(self):
        return range(self.start, self.start + self.length)

    @property
    def tiles(self):
        count = max(math.floor(self.length / TILE + 0.5), 1)
        first = max(math.floor((self.start + self.length / 2) / TILE - count / 2 + 0.5), 0)
        return range(first, first + count)

    @property
    def far_position(self):
        """In far tiles from the start of the contig."""
        middle = (self.tiles.start + self.tiles.stop) / 2 * TILE - self.contig.start
        return min(max(middle, 0), far_tiles_of(self.contig) * FAR_TILE - 1) / FAR_TILE


def far_tiles_of(contig):
    return math.ceil(len(contig) / FAR_TILE)


def near_level(block, placed, profile):
    """`placed` has the blocks that count, each with its amount."""
    start = block.tiles.start
    stop = block.tiles.stop
    rings = list(
        pairwise([start - OUTER_REACH, start - INNER_REACH, start, stop, stop + INNER_REACH, stop + OUTER_REACH])
    )
    lowest = min(block.contig.start // TILE, start)
    highest = max(math.ceil(block.contig.stop / TILE), stop)
    same, opposite = profile.rings[0]
    total = 0.0
    weight_inside = 0.0
    for ring, (low, high) in enumerate(reversed(rings) if block.reverse else rings):
        inside = set(range(max(low, lowest), min(high, highest)))
        width = profile.block_width if ring == BLOCK_RING else high - low
        weight_inside += (same[ring] + opposite[ring]) * len(inside) / width
        for other, amount in placed:
            if other.strand == block.strand:
                weight = same[ring] if other.reverse == block.reverse else opposite[ring]
                total += weight * amount * len(inside.intersection(other.tiles)) / width
    return 2 * total * (same.sum() + opposite.sum()) / weight_inside if weight_inside else 0.0


def far_window(block, reach):
    return max(block.far_position - reach, 0), min(block.far_position + reach, far_tiles_of(block.contig))


def far_mass(block, placed, reach):
    low, high = far_window(block, reach)
    mass = 0.0
    for other, amount in placed:
        if (other.contig, other.strand) == (block.contig, block.strand):
            tile = math.floor(other.far_position)
            mass += amount * len(other.tiles) * max(min(high, tile + 1) - max(low, tile), 0)
    return mass


def far_level(block, placed, profile):
    level = 0.0
    for weight, reach in zip(profile.far, FAR_REACHES):
        low, high = far_window(block, reach)
        level += weight * far_mass(block, placed, reach) / ((high - low) * FAR_TILE / TILE)
    return level


def softmax(logs):
    return np.exp(logs - np.logaddexp.reduce(logs))


class Candidate(NamedTuple):
    blocks: tuple[Block, ...]
    edits: int


class Weight(NamedTuple):
    log: float
    pooled_log: float
    log_level: float
    thin_junctions: float


class SlowEM:
    """Takes each read's candidates, and the exons of genes that do not overlap, as ranges of genome positions."""

    def __init__(self, reads, genes, model, params):
        self.reads = reads
        self.model = model
        self.params = params
        self.gene_at = {base: number for number, exons in enumerate(genes) for exon in exons for base in exon}
        self.gene_lengths = [sum(map(len, exons)) for exons in genes]
        self.introns = {(before.stop, after.start) for exons in genes for before, after in pairwise(exons)}

    def posteriors(self, steps):
        """By the number of each multimapper."""
        numbers = [number for number, read in enumerate(self.reads) if len(read) > 1]
        logs = {number: self.first_logs(self.reads[number]) for number in numbers}
        pushed = dict(logs)
        for step in range(steps):
            momentum = min(max(step - 1, 0) / (step + 2), objective.MOST_MOMENTUM)
            shares = self.shares(pushed)
            for number in numbers:
                wanted, _ = self.weigh_read(number, shares, silence=0)
                latest = pushed[number] + objective.STRIDE * (wanted - pushed[number])
                pushed[number] = latest + momentum * (latest - logs[number])
                logs[number] = latest
        return {number: self.posteriors_of(number, self.shares(pushed)) for number in numbers}

    def shares(self, logs):
        return [softmax(logs.get(number, np.zeros(1))) for number in range(len(self.reads))]

    def posteriors_of(self, number, shares):
        model = self.model
        silence = objective.MOST_SILENCE * model.annotation.silent**2 if model.annotation else 0
        logs, weighed = self.weigh_read(number, shares, silence)
        _, _, log_levels, thin_junctions = np.array(weighed).T
        listed = softmax(logs + model.genome_weight * log_levels)
        odds = doubts.UNLISTED * math.sqrt(len(listed) / 2) * (1 + model.typical_level / (listed @ np.exp(log_levels)))
        return listed / (1 + odds + doubts.UNLISTED_JUNCTION * thin_junctions)

    def log_priors(self, read):
        def prior(candidate):
            bases = sum(block.length for block in candidate.blocks)
            introns = candidate.blocks[-1].bases.stop - candidate.blocks[0].start - bases
            odds_of_edit = self.model.edit_rate / 3 / (1 - self.model.edit_rate)
            excess = max(introns - priors.INTRON_ALLOWANCE, 0) / priors.INTRON_SCALE
            return odds_of_edit**candidate.edits / priors.UNALIGNED_BASE**bases / (1 + excess)

        logs = np.log([prior(candidate) for candidate in read])
        return np.round((logs - logs.max()) / priors.STEP) * priors.STEP

    def first_logs(self, read):
        return self.log_priors(read) + np.log([1 if self.is_inside(one) else self.params.outside for one in read])

    def is_inside(self, candidate):
        outside = [base not in self.gene_at for block in candidate.blocks for base in block.bases]
        return sum(outside) <= classes._OVERHANG and 2 * sum(outside) < len(outside)

    def gene_of(self, block):
        return self.gene_at.get(block.start + block.length // 2)

    def pool_length(self, read, gene):
        genes = {self.gene_of(block) for candidate in read for block in candidate.blocks} - {None}
        lengths = [self.gene_lengths[other] for other in genes]
        alike = classes._ALIKE_LENGTHS if self.model.annotation.outside_factor == 1 else 1
        longest = max(length for length in lengths if length <= self.gene_lengths[gene] * alike)
        return max(longest - self.model.fragment_length, longest / 2) / TILE

    def weigh_read(self, number, shares, silence):
        read = self.reads[number]
        weighed = [self.weigh_candidate(number, index, shares, silence) for index in range(len(read))]
        logs = self.log_priors(read) + [weight.log for weight in weighed]
        pooled_logs = self.log_priors(read) + [weight.pooled_log for weight in weighed]
        inside = np.array([self.is_inside(candidate) for candidate in read])
        if inside.any():
            logs[inside] = (
                pooled_logs[inside] - np.logaddexp.reduce(pooled_logs[inside]) + np.logaddexp.reduce(logs[inside])
            )
        return logs, weighed

    def weigh_candidate(self, number, index, shares, silence):
        params = self.params
        read = self.reads[number]
        candidate = read[index]
        shared = params.shared_weight / em.FULL_WEIGHT
        others = [
            (block, share, len(other) == 1)
            for other_number, other in enumerate(self.reads)
            for place, share in zip(other, shares[other_number])
            for block in place.blocks
            if other_number != number
        ]
        in_windows = [(block, share if is_unique else share * shared) for block, share, is_unique in others]
        # The read's own shares at its other candidates stay in the far windows, and in a pool if they are not near.
        rivals = [(block, shares[number][i]) for i in range(len(read)) if i != index for block in read[i].blocks]
        in_far_windows = in_windows + [(block, share * shared) for block, share in rivals]
        levels = [
            near_level(block, in_windows, params.profile)
            + far_level(block, in_far_windows, params.profile)
            + params.background
            for block in candidate.blocks
        ]
        log_level = np.log(levels).mean()
        log = params.trust * log_level
        thin_junctions = 0.0
        for block, (before, after) in zip(candidate.blocks[1:], pairwise(levels)):
            spliced = sum(amount for other, amount in in_windows if other.intron == block.intron)
            found = spliced / em.JUNCTION_SHARE + em.JUNCTION_PSEUDOCOUNT
            log += math.log(min(found / (math.sqrt(before * after) + em.JUNCTION_PSEUDOCOUNT), 1))
            thin_junctions += max(before, after) / (spliced + em.JUNCTION_SHARE)

        if not self.is_inside(candidate):
            strays = [(block, 1) for block, _, is_unique in others if is_unique and self.gene_of(block) is None]
            mass = max(far_mass(block, strays, FAR_REACHES[-1]) for block in candidate.blocks)
            log += math.log(np.clip(mass * em.LEVEL_OF_OUTSIDE_MASS / math.exp(log_level), params.outside, 1))
            return Weight(log, log, log_level, thin_junctions)

        pool_logs = []
        for block in candidate.blocks:
            gene = self.gene_of(block)
            if gene is None:
                continue
            counted = [other[:2] for other in others] + [rival for rival in rivals if not are_near(rival[0], block)]
            mass = sum(share * len(other.tiles) for other, share in counted if self.gene_of(other) == gene)
            mass += em.POOL_PSEUDOCOUNT * params.read_mass
            activity = -em.SPARSITY * math.log(1 + silence * params.read_mass / mass)
            density = mass / self.pool_length(read, gene)
            pool_logs.append(params.pooling * math.log(density) - params.replaced * log_level + activity)
        novel = sum(block.intron not in self.introns for block in candidate.blocks[1:])
        pooled_log = log + (np.mean(pool_logs) if pool_logs else 0) + novel * params.log_novel_junction
        return Weight(log, pooled_log, log_level, thin_junctions)


def are_near(one, other):
    return abs(one.tiles.start - other.tiles.start) < OUTER_REACH + max(len(one.tiles), len(other.tiles))
