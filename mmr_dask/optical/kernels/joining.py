"""Joining partial alignments by the heaviest path through their pairs."""

import math
from typing import NamedTuple

import numpy as np

from mmr_conversion.compiled.arrays import Array
from mmr_conversion.compiled.jit import inner_kernel, kernel

# The pairs of all partial alignments, sorted by label. `previous` is the pair before it in its own alignment, or -1;
# `gain` is the weight of the edge from there, and `entry` what it costs to start a path at the pair. `position` is the
# site's on the reference, and `offset` the label's on the molecule.
VERTEX = np.dtype(
    [(name, "i8") for name in ("partial", "label", "site", "reverse", "previous")]
    + [(name, "f8") for name in ("position", "offset", "scale", "gain", "entry")]
)
_RIVALS = 2048  # the heaviest vertices so far, from which a path may jump; a molecule seldom has half as many in all


class Jumps(NamedTuple):
    """What an edge from one partial alignment to another costs."""

    indel: float
    inversion: float
    duplication: float
    translocation: float
    near: float  # bases by which any but a translocation may span more of the reference than of the molecule
    short: float  # beyond this many bases, the cost grows with the log of the span: there are more places to land
    scale_sd: float  # between two parts of one molecule


def linked(vertices: Array) -> Array:
    """Return the vertices sorted by label, each pointing to the one before it in its partial alignment."""
    vertices = vertices[np.argsort(vertices["label"], kind="stable")]
    order = np.argsort(vertices["partial"], kind="stable")
    follows = np.diff(vertices["partial"][order], prepend=-1) == 0
    vertices["previous"][order] = np.where(follows, np.roll(order, 1), -1)
    return vertices


def pair_codes(vertices: Array) -> Array:
    """Return a number for each vertex, which is equal where site, label and strand are."""
    return (vertices["site"] << 32 | vertices["label"]) << 1 | vertices["reverse"]


def apart_from(vertices: Array, path: Array) -> Array:
    """Return the vertices of the partial alignments that share no pair with the path."""
    used = vertices["partial"][np.isin(pair_codes(vertices), pair_codes(path))]
    return linked(vertices[~np.isin(vertices["partial"], used)])


def heaviest_path(vertices: Array, jumps: Jumps, rivals: int = _RIVALS) -> tuple[Array, Array]:
    """Return the vertices of the heaviest path, and its weight up to each."""
    weights = np.empty(len(vertices))
    parents = np.empty(len(vertices), np.int64)
    _weigh_paths(vertices, jumps, np.empty(rivals, np.int64), weights, parents)
    path = [int(np.argmax(weights))]
    while parents[path[-1]] >= 0:
        path.append(parents[path[-1]])
    return vertices[path[::-1]], weights[path[::-1]]


@inner_kernel
def _jump(distance: float, seen: float, was_reverse: int, is_reverse: int, jumps: Jumps) -> float:
    advance = -distance if is_reverse else distance
    if abs(distance) > seen + jumps.near:
        return jumps.translocation
    places = math.log1p(abs(distance) / jumps.short)
    if was_reverse == is_reverse and advance > 0:
        # Where each map has a stretch that the other lacks, only a change of length adds places to land.
        cost = jumps.indel + min(places, 2 * math.log1p(abs(advance - seen) / jumps.short))
    else:
        # Twice, or any inserted range would pass for some distant one, reversed or repeated.
        cost = (jumps.duplication if was_reverse == is_reverse else jumps.inversion) + 2 * places
    # Skipping far along the molecule costs too, or chance alignments would add up along a foreign contig.
    return min(cost + 2 * math.log(max(seen / jumps.short, 1.0)), jumps.translocation)


@inner_kernel
def _enlist(vertex: int, weights: Array, rivals: Array, count: int) -> int:
    """Add a vertex to the first `count` rivals, which ascend by weight, and return their new number.

    If they are too many, the lighter half is dropped. That keeps the time linear where nothing aligns.
    """
    if count == len(rivals):
        count //= 2
        for at in range(count):
            rivals[at] = rivals[len(rivals) - count + at]
    at = count
    while at > 0 and weights[rivals[at - 1]] >= weights[vertex]:
        rivals[at] = rivals[at - 1]
        at -= 1
    rivals[at] = vertex
    return count + 1


@kernel
def _weigh_paths(vertices: Array, jumps: Jumps, rivals: Array, weights: Array, parents: Array) -> None:
    """Fill in the weight of the heaviest path that ends at each vertex, and the vertex before it there, or -1."""
    cheapest_jump = min(jumps.indel, jumps.inversion, jumps.duplication, jumps.translocation)
    count = 0
    for number, vertex in enumerate(vertices):
        weight = -vertex.entry
        parent = -1
        if vertex.previous >= 0 and weights[vertex.previous] + vertex.gain > weight:
            weight = weights[vertex.previous] + vertex.gain
            parent = vertex.previous
        for at in range(count - 1, -1, -1):
            earlier = rivals[at]
            if weights[earlier] - cheapest_jump <= weight:
                break
            other = vertices[earlier]
            if other.label < vertex.label and other.partial != vertex.partial:
                seen = vertex.offset - other.offset
                jump = _jump(vertex.position - other.position, seen, other.reverse, vertex.reverse, jumps)
                joined = weights[earlier] - jump - ((vertex.scale - other.scale) / jumps.scale_sd) ** 2 / 2
                if joined > weight:
                    weight = joined
                    parent = earlier
        weights[number] = weight
        parents[number] = parent
        count = _enlist(number, weights, rivals, count)
