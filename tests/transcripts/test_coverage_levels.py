"""Coverage, its change points and the strands' claims against slow definitions."""

import math
from collections import Counter

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from mmr_dask.abundance.lengths import Lengths
from mmr_dask.alignments.rows import MINUS, PLUS
from mmr_dask.transcripts.assembling import coverage as levels
from mmr_dask.transcripts.assembling.coverage import Coverage, change_points
from mmr_dask.transcripts.assembling.junctions import Junctions
from mmr_dask.transcripts.assembling.splice_graph import _in_last_exon
from mmr_dask.transcripts.assembling.strands import CLAIM_DECAY, lead_of_plus

READS_OF_50 = Lengths(1.0 * (np.arange(2001) == 50), 50.0)


def coverage_of(blocks):
    starts, sizes, weights = np.array(blocks).T
    depths = Counter(at for start, size, weight in blocks for at in [*range(start, start + size)] * weight)
    return Coverage(starts, starts + sizes, weights.astype(float)), depths


@given(st.lists(st.tuples(st.integers(0, 30), st.integers(1, 9), st.integers(1, 3)), min_size=1))
def test_coverage_is_that_of_counting_each_base(blocks):
    coverage, depths = coverage_of(blocks)
    cuts = np.arange(0, 43, 7)
    assert coverage.depth_at(np.arange(42)).tolist() == [depths[at] for at in range(42)]
    assert coverage.depths_between(cuts).tolist() == [sum(depths[at + i] for i in range(7)) / 7 for at in cuts[:-1]]
    assert coverage.uncovered_between(cuts).tolist() == [sum(not depths[at + i] for i in range(7)) for at in cuts[:-1]]


def slow_change_points(depths, edges, start, end):
    def mean(first, stop):
        return sum(depths[at] for at in range(first, stop)) / (stop - first)

    def fit(first, stop):
        return mean(first, stop) * (stop - first) * math.log(mean(first, stop) or 1)

    gains = {}
    for point in sorted(edges):
        if min(point - start, end - point) >= levels.MIN_HIGH_PIECE:
            (low, width), (high, _) = sorted([(mean(start, point), point - start), (mean(point, end), end - point)])
            if high >= levels.MIN_CHANGE * low - 1e-9 and width >= levels.MIN_LOW_PIECE:
                gains[point] = round(fit(start, point) + fit(point, end) - fit(start, end), 6)
    best = max(gains, key=gains.get, default=None)
    if best is None or gains[best] < levels.MIN_GAIN * READS_OF_50.bases:
        return []
    return [*slow_change_points(depths, edges, start, best), best, *slow_change_points(depths, edges, best, end)]


@settings(max_examples=60)
@given(st.lists(st.tuples(st.integers(0, 900), st.integers(20, 400), st.sampled_from([1, 2, 9, 40])), min_size=1))
def test_change_points_are_those_of_trying_every_split(blocks):
    coverage, depths = coverage_of(blocks)
    edges = {edge for start, size, _ in blocks for edge in (start, start + size)}
    expected = slow_change_points(depths, edges, 0, 601) + slow_change_points(depths, edges, 601, 1103)
    assert change_points(coverage, np.array([0, 601]), np.array([601, 1103]), READS_OF_50).tolist() == expected


@given(
    st.lists(
        st.tuples(st.integers(1, 5000), st.integers(20, 2000), st.sampled_from([PLUS, MINUS]), st.integers(0, 99))
    ),
    st.integers(0, 7000),
    st.integers(1, 500),
)
def test_the_strongest_near_junction_that_faces_a_read_in_its_island_claims_it(junctions, start, depth):
    def claim(strand):
        claims = [-math.inf]
        for first, size, own, reads in junctions:
            for site, end, distance in (
                (first - 1, start, first - 1 - start),
                (first + size, last, last - first - size),
            ):
                if own == strand and distance >= 0 and site // 3000 == end // 3000 and reads >= 0.1 * depth:
                    claims.append(CLAIM_DECAY * math.log(reads + 0.5) - distance)
        return max(claims)

    last = start + 49
    starts, sizes, strands, support = np.array(junctions, np.int64).reshape(-1, 4).T
    found = Junctions(starts, starts + sizes, strands, support.astype(float), support < 0)
    level = Coverage(np.array([0]), np.array([8000]), np.array([float(depth)]))
    (lead,) = lead_of_plus(np.array([start]), np.array([last + 1]), found, level, np.array([0, 3000, 6000]))
    expected = 0 if claim(PLUS) == claim(MINUS) else claim(PLUS) - claim(MINUS)
    assert np.clip(lead, -1e5, 1e5) == pytest.approx(np.clip(expected, -1e5, 1e5), abs=1)


@given(st.text("cade", min_size=1))
def test_a_change_point_is_in_a_last_exon_between_an_acceptor_and_an_islands_edge(borders):
    """The letters stand for change points, acceptors, donors and edges."""
    expected = [
        kind == "c" and borders[:at].rstrip("c").endswith("a") and borders[at:].lstrip("c")[:1] in ("e", "")
        for at, kind in enumerate(borders)
    ]
    assert _in_last_exon(*(np.array(list(borders)) == kind for kind in "cad")).tolist() == expected
