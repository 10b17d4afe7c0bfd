"""Which fragments one task solves together.

The genome is cut into stretches, and those that share most reads are joined into bundles. No machine changes them.
"""

from typing import NamedTuple

import numpy as np

from mmr_conversion.compiled.arrays import Array, expand_ranges, offsets_of, sorting_order
from mmr_dask.abundance.constants import WINDOW
from mmr_dask.abundance.fragments import Placed
from mmr_dask.abundance.grouping import join_within
from mmr_dask.abundance.sums import PAIR_SHIFT, SECOND, Sums
from mmr_dask.abundance.windows import REACH
from mmr_dask.alignments.multimappers import Multimappers

STRETCH_BITS = 16
MOST_LOAD = 1 << 21  # a load of 1 is one window of a multimapper's block, or one other fragment
BYTES_A_LOAD = 60


class Bundles(NamedTuple):
    """The bundle of each stretch that has reads. The multimappers of a crowded one are dealt out among several."""

    stretches: Array
    firsts: Array
    parts: Array
    loads: Array  # of each bundle

    @classmethod
    def of(cls, loads: Sums, links: Sums, unit_starts: Array, unit_ends: Array) -> "Bundles":
        """Take the results of `loads_and_links`, and where the transcription units lie, which should stay whole."""
        stretches = loads.keys
        firsts, lasts = (np.searchsorted(stretches, ends >> STRETCH_BITS) for ends in (unit_starts, unit_ends - 1))
        within = np.unique(expand_ranges(firsts, np.minimum(lasts, len(stretches) - 1).clip(firsts) - firsts))
        strongest = links.keys[sorting_order(-links.columns["reads"])]
        left = np.append(within, np.searchsorted(stretches, strongest >> PAIR_SHIFT))
        right = np.append(within + 1, np.searchsorted(stretches, strongest & SECOND))
        # The other fragments are added up as they come, so many in one stretch take no more room.
        sizes = loads.columns["open"] + np.minimum(loads.columns["placed"], MOST_LOAD // 4)
        roots = np.arange(len(stretches))
        join_within(left, right, sizes, MOST_LOAD, roots)
        bundles = np.empty(len(stretches), np.int64)
        parts = np.maximum(-(-sizes // MOST_LOAD), 1)
        filled = [0]
        for root in np.flatnonzero(roots == np.arange(len(roots))).tolist():
            if filled[-1] and filled[-1] + sizes[root] > MOST_LOAD:
                filled.append(0)
            bundles[root] = len(filled) - 1
            filled[-1] += min(sizes[root], MOST_LOAD)
            filled += [MOST_LOAD] * (parts[root] - 1)
        return cls(stretches, bundles[roots], parts[roots], np.array(filled))

    def of_placed(self, placed: Placed) -> Array:
        """Return the bundle of each fragment."""
        return self.firsts[np.searchsorted(self.stretches, placed.starts >> STRETCH_BITS)]

    def of_multimappers(self, reads: Multimappers) -> Array:
        """Return the bundle of each read."""
        homes = np.searchsorted(self.stretches, _stretches(reads)[0])
        return self.firsts[homes] + reads.choice_sets["seed"] % self.parts[homes]


def loads_and_links(placed: Placed, reads: Multimappers) -> tuple[Sums, Sums]:
    """Return the load of each stretch, and the multimappers that each two share."""
    homes, others = _stretches(reads)
    windows = offsets_of(reads.blocks["length"] // WINDOW + REACH + 1)[reads.block_offsets] + np.arange(len(others) + 1)
    none = np.zeros(len(placed.sizes) + len(others), np.int64)
    loads = Sums.of(
        np.concatenate([homes, placed.starts >> STRETCH_BITS, others]),
        open=np.append(np.diff(windows[reads.candidate_offsets]), none),
        placed=np.repeat([0, 1, 0], [len(homes), len(placed.sizes), len(others)]),
    )
    homes = np.repeat(homes, reads.choice_sets["count"])
    pairs = (homes << PAIR_SHIFT | others)[homes != others]
    return loads, Sums.of(pairs, reads=np.ones_like(pairs))


def _stretches(reads: Multimappers) -> tuple[Array, Array]:
    """Return each read's home, which is the leftmost stretch among its candidates, and each candidate's stretch."""
    stretches = np.where(reads.candidates["blocks"] > 0, reads.candidate_starts >> STRETCH_BITS, 0)
    return np.minimum.reduceat(stretches, reads.candidate_offsets[:-1]), stretches
