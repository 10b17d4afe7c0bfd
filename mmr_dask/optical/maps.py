"""A map, and what becomes of it when labels are too close to tell apart."""

from typing import NamedTuple

import numpy as np

from mmr_conversion.compiled.arrays import Array

MOLECULE_LABELS = 150  # a map with more is treated as a contig


class Map(NamedTuple):
    """A molecule with its labels, or a reference sequence with its sites."""

    id: str
    length: float
    positions: Array  # of its labels or sites, ascending, in bases from its start
    title: str = ""  # the sequence's name, which CMAP has no column for

    @property
    def is_contig(self) -> bool:
        """Return whether the map has more labels than a molecule."""
        return len(self.positions) > MOLECULE_LABELS

    @property
    def name(self) -> str:
        """Return the sequence's name if it is known, and otherwise the map's ID."""
        return self.title or self.id


class Blurred(NamedTuple):
    """Positions after merging: spot i is the mean of those from offsets[i] up to offsets[i + 1]."""

    spots: Array
    offsets: Array


def blur(positions: Array, resolution: float) -> Blurred:
    """Return the positions with neighbours that lie less than `resolution` apart merged into one spot."""
    firsts = np.flatnonzero(np.diff(positions, prepend=-np.inf) >= resolution)
    offsets = np.append(firsts, len(positions))
    return Blurred(np.add.reduceat(positions, firsts) / np.diff(offsets), offsets)


class MergedRanges(NamedTuple):
    """One side of an alignment of merged positions: for each pair, the first of its positions and one past the last."""

    positions: Array
    ranges: list[list[int]]

    def size(self, pair: int) -> int:
        """Return how many positions are merged in this pair."""
        start, end = self.ranges[pair]
        return end - start

    def shares(self, pair: int) -> Array:
        """Return how far each of the pair's positions lies along the way from the pair before to the pair after."""
        before, own, after = (self.positions[slice(*each)] for each in self.ranges[pair - 1 : pair + 2])
        return (own - before.mean()) / (after.mean() - before.mean())

    def widened(self, pair: int, reach: float) -> list[int] | None:
        """Return the pair's range with its nearer free neighbour taken in, or None if none is within `reach`."""
        start, end = self.ranges[pair]
        low = self.ranges[pair - 1][1] if pair else 0
        high = self.ranges[pair + 1][0] if pair + 1 < len(self.ranges) else len(self.positions)
        before = abs(self.positions[start] - self.positions[start - 1]) if start > low else np.inf
        after = abs(self.positions[end] - self.positions[end - 1]) if end < high else np.inf
        if min(before, after) >= reach:
            return None
        return [start - 1, end] if before < after else [start, end + 1]


def pair_off(sites: MergedRanges, labels: MergedRanges, reach: float) -> tuple[Array, Array]:
    """Return the site and the label of each pair of single positions, given pairs of merged ones.

    What merged on one side may just have escaped that on the other, so the shorter range is first widened, in place.
    """
    pairs: list[tuple[int, int]] = []
    for pair in range(len(sites.ranges)):
        while sites.size(pair) != labels.size(pair):
            shorter = labels if sites.size(pair) > labels.size(pair) else sites
            wider = shorter.widened(pair, reach)
            if wider is None:
                break
            shorter.ranges[pair] = wider
        spare = sites.size(pair) - labels.size(pair)
        # The outermost are paired from the inside, since a molecule may end within a range.
        if pair == 0 or not spare:
            skipped = abs(spare)
        elif pair + 1 == len(sites.ranges):
            skipped = 0
        else:
            skipped = _best_shift(sites, labels, pair) if spare > 0 else _best_shift(labels, sites, pair)
        site_range = range(*sites.ranges[pair])
        label_range = range(*labels.ranges[pair])
        if spare > 0:
            pairs += zip(site_range[skipped:], label_range)
        else:
            pairs += zip(site_range, label_range[skipped:])
    return np.array([site for site, _ in pairs]), np.array([label for _, label in pairs])


def _best_shift(longer: MergedRanges, shorter: MergedRanges, pair: int) -> int:
    """Return how many positions of the longer range to skip, so that the rest lie nearest to those of the shorter."""
    runs = np.lib.stride_tricks.sliding_window_view(longer.shares(pair), shorter.size(pair))
    return int(np.argmin(np.abs(runs - shorter.shares(pair)).sum(axis=1)))
