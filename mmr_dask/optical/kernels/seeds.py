"""Finding seeds in sorted indexes. A search returns how many it found, and writes as many as there is room for."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from mmr_conversion.compiled.arrays import Array
from mmr_conversion.compiled.jit import inner_kernel, kernel
from mmr_dask.optical.kernels.dynamic_programming import ANCHOR

TUPLE = 3  # fragments in a binned seed
_BIN_WIDTH = 2000
_BINS = 64
# OMBlast's weights: for a match, an extra label and a missed site.
_MATCH = 5
_EXTRA = 2
_MISSED = 2
_MOST_ERRORS = 5  # in a row, in a greedy extension


def collect(search: Callable[..., int], *arguments: Any) -> Array:
    """Return all the anchors that search(*arguments, found) finds, calling it again if `found` was too small."""
    found = np.empty(1 << 14, ANCHOR)
    count = search(*arguments, found)
    while count > len(found):
        found = np.empty(count, ANCHOR)
        count = search(*arguments, found)
    return found[:count]


@inner_kernel
def lower_bound(values: Array, wanted: float, low: int, high: int) -> int:
    """Return the first index from `low` up to `high` whose value is at least `wanted`."""
    while low < high:
        middle = (low + high) >> 1
        if values[middle] < wanted:
            low = middle + 1
        else:
            high = middle
    return low


@inner_kernel
def record(found: Array, count: int, reverse: int, label: int, site: int) -> int:
    """Write an anchor to found[count] if there is room, and return the new count."""
    if count < len(found):
        found[count].reverse = reverse
        found[count].label = label
        found[count].site = site
    return count + 1


class RangeIndex(NamedTuple):
    """Seeds of one or more segments, each with the sizes that it admits, sorted by the first segment's least size."""

    sites: Array
    least: Array  # [segment, seed]
    most: Array
    most_so_far: Array  # of the first segment, over this seed and all before it


def range_index(sites: Array, sizes: Array, slack: Array) -> RangeIndex:
    """Return the index of seeds that start at `sites`, and whose segments admit `sizes` give or take `slack`."""
    order = np.argsort(sizes[0] - slack[0], kind="stable")
    least = np.ascontiguousarray((sizes - slack)[:, order])
    most = np.ascontiguousarray((sizes + slack)[:, order])
    return RangeIndex(sites[order], least, most, np.maximum.accumulate(most[0]))


@kernel
def search_ranges(strands: Array, index: RangeIndex, wanted: Array, found: Array) -> int:
    """Write to `found` the seeds that match the fragments from each label in wanted[strand], and return how many."""
    count = 0
    segments = len(index.least)
    for reverse in range(2):
        labels = strands[reverse]
        for label in wanted[reverse]:
            size = labels[label + 1] - labels[label]
            for seed in range(lower_bound(index.most_so_far, size, 0, len(index.sites)), len(index.sites)):
                if index.least[0, seed] > size:
                    break
                fits = True
                for segment in range(segments):
                    fragment = labels[label + segment + 1] - labels[label + segment]
                    fits &= (index.least[segment, seed] <= fragment) & (fragment <= index.most[segment, seed])
                if fits:
                    count = record(found, count, reverse, label, index.sites[seed])
    return count


class BinIndex(NamedTuple):
    """The first sites of all tuples, by the bins of their fragments' sizes."""

    sites: Array
    offsets: Array  # of each key's sites


def bin_index(sites: Array) -> BinIndex:
    """Return the index of every tuple of consecutive fragments between these sites."""
    bins = np.minimum(np.diff(sites) // _BIN_WIDTH, _BINS - 1).astype(np.int64)
    keys = (bins[:-2] * _BINS + bins[1:-1]) * _BINS + bins[2:]
    order = np.argsort(keys, kind="stable")
    return BinIndex(order, np.searchsorted(keys[order], np.arange(_BINS**TUPLE + 1)))


@inner_kernel
def _bins(size: float, scaling: float, measurement: float) -> tuple[int, int]:
    """Return the bins of the reference's fragments that may match this one: the first, and one past the last."""
    least = max(size - measurement, 0.0) / (1 + scaling)
    most = (size + measurement) / (1 - scaling)
    return min(int(least / _BIN_WIDTH), _BINS - 1), min(int(most / _BIN_WIDTH), _BINS - 1) + 1


@kernel
def search_bins(
    strands: Array, wanted: Array, sites: Array, index: BinIndex, scaling: float, measurement: float, found: Array
) -> int:
    """Write to `found` the tuples that match the fragments from each label in wanted[strand], and return how many.

    A fragment of q bases matches one of r in the reference if |q - r| <= scaling * r + measurement.
    """
    count = 0
    for reverse in range(2):
        labels = strands[reverse]
        for label in wanted[reverse]:
            firsts = _bins(labels[label + 1] - labels[label], scaling, measurement)
            seconds = _bins(labels[label + 2] - labels[label + 1], scaling, measurement)
            thirds = _bins(labels[label + 3] - labels[label + 2], scaling, measurement)
            for first in range(firsts[0], firsts[1]):
                for second in range(seconds[0], seconds[1]):
                    key = (first * _BINS + second) * _BINS
                    for entry in range(index.offsets[key + thirds[0]], index.offsets[key + thirds[1]]):
                        site = index.sites[entry]
                        fits = True
                        for step in range(TUPLE):
                            size = sites[site + step + 1] - sites[site + step]
                            error = abs(labels[label + step + 1] - labels[label + step] - size)
                            fits &= error <= scaling * size + measurement
                        if fits:
                            count = record(found, count, reverse, label, site)
    return count


@inner_kernel
def _walk(
    labels: Array, sites: Array, label: int, site: int, way: int, scale: float, relative: float, fixed: float
) -> tuple[int, int, int]:
    """Return the best weight and its pair on a walk from a pair that always passes the nearer of label and site."""
    next_label = label + way
    next_site = site + way
    weight = 0
    errors = 0
    best = (0, label, site)
    while 0 <= next_label < len(labels) and 0 <= next_site < len(sites) and errors <= _MOST_ERRORS:
        size = abs(sites[next_site] - sites[site])
        excess = abs(labels[next_label] - labels[label]) / scale - size
        if abs(excess) <= relative * size + fixed:
            label = next_label
            site = next_site
            weight += _MATCH
            errors = 0
            next_label = label + way
            next_site = site + way
            if weight > best[0]:
                best = (weight, label, site)
        elif excess < 0:
            next_label += way
            weight -= _EXTRA
            errors += 1
        else:
            next_site += way
            weight -= _MISSED
            errors += 1
    return best


@kernel
def extend_greedily(
    strands: Array, sites: Array, seeds: Array, relative: float, fixed: float, weights: Array, names: Array
) -> None:
    """Fill `weights` with each tuple's weight once it is extended at its own scale.

    `names` gets a number that is equal for extensions that start with the same pair.
    """
    for number, seed in enumerate(seeds):
        labels = strands[seed.reverse]
        label = seed.label
        site = seed.site
        scale = (labels[label + TUPLE] - labels[label]) / (sites[site + TUPLE] - sites[site])
        left, first_label, first_site = _walk(labels, sites, label, site, -1, scale, relative, fixed)
        right = _walk(labels, sites, label + TUPLE, site + TUPLE, 1, scale, relative, fixed)[0]
        weights[number] = left + right + _MATCH * (TUPLE + 1)
        names[number] = (first_site * len(labels) + first_label) * 2 + seed.reverse
