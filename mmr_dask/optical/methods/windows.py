"""A contig as overlapping windows, each the size of a molecule, so that time and memory grow with its labels."""

import itertools
import math
from collections.abc import Iterable

import numpy as np

from mmr_conversion.compiled.arrays import Array
from mmr_dask.optical.kernels.joining import VERTEX, pair_codes
from mmr_dask.optical.maps import MOLECULE_LABELS

_WINDOW = 100  # labels, at most
_OVERLAP = 25
_SAMPLES = 4
_SAMPLE = 36  # labels
_SURE_PAIRS = 20
_MARGIN = 8  # labels, since an alignment may run on by chance past its true end
_LEAST_RUN = 5  # labels that might align alone


def windows(first: int, end: int) -> list[slice]:
    """Return windows of equal size that cover the labels from `first` up to `end`. A molecule is one window."""
    labels = end - first
    if labels <= MOLECULE_LABELS:
        return [slice(first, end)]
    count = math.ceil((labels - _OVERLAP) / (_WINDOW - _OVERLAP))
    starts = [first + number * (labels - _OVERLAP) // count for number in range(count + 1)]
    return [slice(start, following + _OVERLAP) for start, following in itertools.pairwise(starts)]


def samples(labels: int) -> list[slice]:
    """Return a few short windows, spread evenly over a contig with this many labels."""
    middles = np.arange(1, 2 * _SAMPLES, 2) * labels // (2 * _SAMPLES)
    return [slice(middle - _SAMPLE // 2, middle + _SAMPLE // 2) for middle in middles.tolist()]


def doubtful(path: Array, labels: int) -> list[tuple[int, int]]:
    """Return the runs of labels that a path leaves out or aligns only in short pieces, with a margin."""
    pieces = np.cumsum(np.diff(path["partial"], prepend=-1) != 0)
    sure = path["label"][np.bincount(pieces)[pieces] >= _SURE_PAIRS]
    bounds = np.concatenate([[0], sure, [labels - 1]])
    gaps = np.flatnonzero(np.diff(bounds) > _LEAST_RUN).tolist()
    return [(max(int(bounds[at]) - _MARGIN, 0), min(int(bounds[at + 1]) + _MARGIN + 1, labels)) for at in gaps]


def strands_in(strands: Array, window: slice) -> Array:
    """Return the labels of a window as read from either end."""
    return np.stack([strands[0, window], strands[1, ::-1][window][::-1]])


def stitched(vertices_of_windows: Iterable[Array], partials: int = 0) -> Array:
    """Return the vertices of consecutive windows, with partial alignments that share a pair made into one.

    Each window's vertices must ascend by label, and number their partial alignments from 0. They are numbered
    again from `partials`.
    """
    done = [np.empty(0, VERTEX)]
    for vertices in vertices_of_windows:
        count = int(vertices["partial"].max(initial=-1)) + 1
        vertices["partial"] += partials
        partials += count
        done[-1], vertices = _spliced(done[-1], vertices)
        done.append(vertices)
    return np.concatenate(done)


def _spliced(left: Array, right: Array) -> tuple[Array, Array]:
    """Return two windows' vertices, each alignment passing into the next at the shared pair that gains most."""
    _, in_left, in_right = np.intersect1d(pair_codes(left), pair_codes(right), return_indices=True)
    after = (_gains_so_far(right[::-1])[::-1] - right["gain"])[in_right]
    order = np.argsort(-(_gains_so_far(left)[in_left] + after), kind="stable")
    keep_left = np.ones(len(left), bool)
    keep_right = np.ones(len(right), bool)
    names = right["partial"].copy()
    taken: set[int] = set()
    shared = left[in_left[order]]
    for one, other, label in zip(shared["partial"].tolist(), names[in_right[order]].tolist(), shared["label"].tolist()):
        if taken.isdisjoint((one, other)):
            taken.update((one, other))
            keep_left &= (left["partial"] != one) | (left["label"] <= label)
            keep_right &= (names != other) | (right["label"] > label)
            right["partial"][names == other] = one
    return left[keep_left], right[keep_right]


def _gains_so_far(vertices: Array) -> Array:
    """Return the sum of the gains in each vertex's partial alignment, up to that vertex."""
    order = np.argsort(vertices["partial"], kind="stable")
    partials = vertices["partial"][order]
    sums = np.append(0, np.cumsum(vertices["gain"][order]))
    gains = np.empty(len(vertices))
    gains[order] = sums[1:] - sums[np.searchsorted(partials, partials)]
    return gains
