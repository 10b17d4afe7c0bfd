"""The sum of the variance of coverage over sliding windows, written as a sum over the edges of blocks.

The genome is cut into pieces at boundaries, and no window crosses one. A piece shorter than the window is one window.
An edge at position p is crossed by the windows that have `left` of their tiles before p, for a range of `left`.
Values are in units of 1 / (window * (window - 1)), which makes them whole numbers outside short pieces.
"""

from typing import NamedTuple

from mmr_conversion.compiled.arrays import Array, last_at_most
from mmr_conversion.compiled.jit import inner_kernel, kernel
from mmr_dask.coverage_kernels.intervals import IN_LAYER
from mmr_dask.coverage_kernels.steps import Steps


class Crossing(NamedTuple):
    """The windows over an edge: their size, and the least and most tiles they have before it."""

    size: int
    least: int
    most: int


@inner_kernel
def rooms_at(boundaries: Array, position: int, window: int) -> tuple[int, int]:
    """Return how many tiles of its piece lie before and after an edge, up to `window`."""
    piece = last_at_most(boundaries, position)
    after = boundaries[piece + 1] - position if piece + 1 < len(boundaries) else 0
    return min(position - boundaries[piece], window), min(after, window)


@inner_kernel
def crossing(before: int, after: int, window: int) -> Crossing:
    """Return the windows over an edge that has so many tiles of its piece before and after it."""
    size = min(before + after, window)
    return Crossing(size, max(size - after, 1), min(before, size - 1))


@inner_kernel
def _scale(size: int, window: int) -> float:
    return window * (window - 1) / (size * (size - 1))


@inner_kernel
def _sum_to(n: int) -> int:
    return n * (n + 1) // 2


@inner_kernel
def coupling(windows: Crossing, distance: int, window: int) -> float:
    """Return what an edge and another `distance` after it contribute for each unit of their heights."""
    low = windows.least - 1
    high = min(windows.most, windows.size - distance - 1)
    if high <= low:
        return 0.0
    squares = (high * (high + 1) * (2 * high + 1) - low * (low + 1) * (2 * low + 1)) // 6
    return ((windows.size - distance) * (_sum_to(high) - _sum_to(low)) - squares) * _scale(windows.size, window)


@inner_kernel
def slope_near_boundary(tiles: Array, edge: int, windows: Crossing, window: int) -> float:
    """Return the sum, over the windows, of each tile after the edge less each tile before it."""
    size, least, most = windows
    if most < least:
        return 0.0
    total = 0
    for j in range(size - least):
        total += tiles[edge + j] * (_sum_to(min(most, size - 1 - j)) - _sum_to(least - 1))
    for j in range(most):
        total -= tiles[edge - 1 - j] * (_sum_to(size - max(least, j + 1)) - _sum_to(size - most - 1))
    return total * _scale(size, window)


@kernel
def total_variance(steps: Steps, boundaries: Array, couplings: Array, start: int, end: int) -> float:
    """Return the sum over the windows that begin in start:end. `couplings` is `coupling` far from boundaries."""
    keys = steps.keys
    rises = steps.rises
    window = len(couplings)
    total = 0.0
    safe_from = safe_to = 0
    for i in range(len(keys)):
        position = keys[i] & IN_LAYER
        if not safe_from <= position < safe_to:
            piece = last_at_most(boundaries, position)
            safe_from = max(boundaries[piece], start) + window
            safe_to = min(boundaries[min(piece + 1, len(boundaries) - 1)], end) - window
        j = i + 1
        if safe_from <= position < safe_to:
            pull = 0
            while j < len(keys) and keys[j] - keys[i] < window:
                pull += rises[j] * couplings[keys[j] - keys[i]]
                j += 1
            total += rises[i] * (2.0 * pull + rises[i] * couplings[0])
            continue
        before, after = rooms_at(boundaries, position, window)
        size, least, most = crossing(before, after, window)
        windows = Crossing(size, max(least, position - end + 1), min(most, position - start))
        total += rises[i] * (rises[i] * coupling(windows, 0, window))
        while j < len(keys) and keys[j] - keys[i] < window:
            total += 2.0 * rises[i] * rises[j] * coupling(windows, keys[j] - keys[i], window)
            j += 1
    return total
