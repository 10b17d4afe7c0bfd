"""The background's windows, which overlap so much that a rate hardly depends on where their grid lies.

A window weighs the bases around it by a cubic B-spline. With hard edges, EM would blow a difference in the grid up
into certainty about one of two identical copies.
"""

import numpy as np

from mmr_conversion.compiled.arrays import Array, offsets_of, sorting_order
from mmr_conversion.compiled.jit import kernel
from mmr_dask.abundance.constants import USUAL_FRAGMENT, WINDOW
from mmr_dask.abundance.sources import KIND_SHIFT
from mmr_dask.abundance.sums import Sums
from mmr_dask.coverage_kernels.lookup import pieces_at

REACH = 4  # windows over each base
_SPAN = REACH * WINDOW
_CONTIG_GAP = 2 * _SPAN  # so that no window has bases of two contigs
_BITS_A_BASE = WINDOW.bit_length() - 1


def _summed_weights() -> Array:
    spline = np.ones(1)
    for _ in range(REACH):
        spline = np.convolve(spline, np.full(WINDOW, 1 / WINDOW))
    return np.cumsum(np.pad(spline, (REACH // 2, REACH // 2))) * WINDOW


WEIGHT_BEFORE = _summed_weights()  # each base of a window, in all


def among_windows(positions: Array, contig_starts: Array) -> Array:
    """Return where genome positions lie among the windows, in bases."""
    return positions + (pieces_at(contig_starts, positions) + 1) * _CONTIG_GAP


def block_starts(blocks: Array, offsets: Array, contig_starts: Array) -> Array:
    """Return where the blocks of places start among the windows, in bases, with their strand's layer above.

    A single read stands at the middle of its fragment, where the two strands of a ChIP peak meet.
    """
    sizes = np.diff(offsets)
    bases = np.diff(offsets_of(blocks["length"])[offsets])
    is_single = np.diff(offsets_of(blocks["mate"])[offsets]) == 0
    shifts = np.repeat(is_single * np.maximum(USUAL_FRAGMENT - bases, 0) // 2, sizes)
    starts = among_windows(blocks["start"], contig_starts)
    starts += np.where(blocks["reverse"], -shifts, shifts)
    return starts + (blocks["strand"].astype(np.int64) << KIND_SHIFT + _BITS_A_BASE)


def window_sums(starts: Array, lengths: Array, amounts: Array) -> Sums:
    """Return what blocks add to the windows, given the amount that each has for each of its bases."""
    order = sorting_order(starts)
    lengths = lengths[order].astype(np.int64)
    keys, sums = np.empty((2, int((lengths // WINDOW + REACH + 1).sum())), np.int64)
    count = _add_up(starts[order], lengths, amounts[order], WEIGHT_BEFORE, keys, sums)
    return Sums(keys[:count].copy(), {"amount": sums[:count].copy()})


def window_weights(starts: Array, lengths: Array, offsets: Array) -> tuple[Array, Array, Array]:
    """Return the windows of each place, their weights, which add up to 1, and the offsets of each place's."""
    keys = np.empty(int((lengths // WINDOW + REACH + 1).sum()), np.int64)
    weights = np.empty(len(keys), np.float32)
    key_offsets = np.zeros(len(offsets), np.int64)
    _weigh(starts, lengths.astype(np.int64), offsets, WEIGHT_BEFORE, keys, weights, key_offsets)
    return keys[: key_offsets[-1]], weights[: key_offsets[-1]], key_offsets


@kernel
def _add_up(starts: Array, lengths: Array, amounts: Array, before: Array, keys: Array, sums: Array) -> int:
    count = 0
    for i in range(len(starts)):
        end = starts[i] + lengths[i]
        for key in range(starts[i] // WINDOW - REACH + 1, (end - 1) // WINDOW + 1):
            if count == 0 or key > keys[count - 1]:
                keys[count] = key
                sums[count] = 0
                count += 1
            weight = before[min(end - key * WINDOW, _SPAN)] - before[max(starts[i] - key * WINDOW, 0)]
            # The blocks come in order, so the windows from this one to the latest have no gap.
            sums[count - 1 - (keys[count - 1] - key)] += int(weight * amounts[i] + 0.5)
    return count


@kernel
def _weigh(
    starts: Array, lengths: Array, offsets: Array, before: Array, keys: Array, weights: Array, key_offsets: Array
) -> None:
    count = 0
    for place in range(len(offsets) - 1):
        bases = 0
        for i in range(offsets[place], offsets[place + 1]):
            bases += lengths[i]
        for i in range(offsets[place], offsets[place + 1]):
            end = starts[i] + lengths[i]
            recent = max(count - 2 * REACH, key_offsets[place])
            earlier = count
            for key in range(starts[i] // WINDOW - REACH + 1, (end - 1) // WINDOW + 1):
                at = recent
                while at < earlier and keys[at] != key:
                    at += 1
                if at == earlier:
                    at = count
                    keys[at] = key
                    weights[at] = 0
                    count += 1
                weights[at] += (
                    before[min(end - key * WINDOW, _SPAN)] - before[max(starts[i] - key * WINDOW, 0)]
                ) / bases
        key_offsets[place + 1] = count
