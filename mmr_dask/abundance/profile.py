"""How the background falls inside the introns that the sample's reads skip.

A window that spread its fragments over an intron would rate a spliced gene below its copy without introns.
"""

from typing import NamedTuple

import numpy as np

from mmr_conversion.compiled.arrays import Array, last_at_most
from mmr_conversion.compiled.jit import inlined_kernel, kernel
from mmr_dask.abundance.constants import INTRON_LEVEL, WINDOW
from mmr_dask.abundance.introns import Introns
from mmr_dask.abundance.sources import KIND_SHIFT
from mmr_dask.abundance.sums import Sums
from mmr_dask.abundance.windows import WEIGHT_BEFORE, among_windows

_LAYER = WINDOW << KIND_SHIFT


class Profile(NamedTuple):
    """The level from each position among the windows up to the next. It is 1 outside introns."""

    positions: Array
    levels: Array

    @classmethod
    def of(cls, introns: Introns, contig_starts: Array) -> "Profile":
        """Take only the introns that hold no other, since the rest skip an exon or join two copies of a gene."""
        starts, ends = introns.recurring()
        starts, shortest = np.unique(starts, return_index=True)
        ends = ends[shortest]
        is_innermost = ends < np.append(np.minimum.accumulate(ends[::-1])[::-1], np.inf)[1:]
        starts = among_windows(starts[is_innermost], contig_starts)
        ends = among_windows(ends[is_innermost] - 1, contig_starts) + 1
        rises = np.repeat([0, 1, -1], [1, len(starts), len(ends)])
        steps = Sums.of(np.concatenate([[-1], starts, ends]), rise=rises)
        return cls(steps.keys, np.where(np.cumsum(steps.columns["rise"]) > 0, INTRON_LEVEL, 1.0))

    def log_gains(self, blocks: tuple[Array, Array, Array], windows: tuple[Array, Array, Array]) -> Array:
        """Take the arguments and the results of `window_weights`.

        Return for each place the logarithm of the level at its blocks, less that of the mean level under its windows.
        """
        gains = np.zeros(len(blocks[2]) - 1)
        if len(self.positions) > 1:
            _gains(self, blocks[0], blocks[1].astype(np.int64), blocks[2], *windows, WEIGHT_BEFORE, gains)
        return gains


@inlined_kernel
def _mean_level(profile: Profile, step: int, start: int, before: Array) -> float:
    total = profile.levels[step] * before[-1]
    while step + 1 < len(profile.positions) and profile.positions[step + 1] - start < len(before):
        step += 1
        total += (profile.levels[step] - profile.levels[step - 1]) * (
            before[-1] - before[profile.positions[step] - start]
        )
    return total / before[-1]


@kernel
def _gains(
    profile: Profile,
    starts: Array,
    lengths: Array,
    offsets: Array,
    keys: Array,
    weights: Array,
    key_offsets: Array,
    before: Array,
    gains: Array,
) -> None:
    positions = profile.positions
    for place in range(len(gains)):
        if offsets[place] == offsets[place + 1]:
            continue
        low = high = starts[offsets[place]] % _LAYER
        for i in range(offsets[place], offsets[place + 1]):
            low = min(low, starts[i] % _LAYER)
            high = max(high, starts[i] % _LAYER + lengths[i])
        step = last_at_most(positions, max(low - len(before), 0))
        if step + 1 == len(positions) or positions[step + 1] > high + len(before):
            continue  # an even level cancels out
        bases = 0
        for i in range(offsets[place], offsets[place + 1]):
            middle = (starts[i] + lengths[i] // 2) % _LAYER
            gains[place] += lengths[i] * np.log(profile.levels[last_at_most(positions, middle)])
            bases += lengths[i]
        gains[place] /= bases
        for i in range(key_offsets[place], key_offsets[place + 1]):
            start = keys[i] * WINDOW % _LAYER
            gains[place] -= weights[i] * np.log(_mean_level(profile, last_at_most(positions, start), start, before))
