"""Each kernel against a slow, obvious definition."""

import itertools
import math

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from mmr_dask.optical.kernels import dynamic_programming, seeds
from mmr_dask.optical.kernels.dynamic_programming import ANCHOR, FIT, Scoring, Steps, workspace
from mmr_dask.optical.kernels.fm_index import fm_index, search_backwards
from mmr_dask.optical.kernels.joining import VERTEX, Jumps, heaviest_path, linked
from mmr_dask.optical.maps import Map, MergedRanges, pair_off
from mmr_dask.optical.methods.glocal import m_scores
from mmr_dask.optical.methods.optima import composite_seeds, significance, wilson_hilferty
from mmr_dask.optical.methods.reference import Reference
from mmr_dask.optical.methods.registry import ALIGNERS
from mmr_dask.optical.methods.windows import stitched, windows
from mmr_dask.optical.options import Aligning


def positions(least, most, longest=6000):
    sizes = st.lists(st.integers(2, longest // 100), min_size=least, max_size=most)
    return sizes.map(lambda each: np.cumsum(each) * 100.0)


def strands_of(labels):
    return np.stack([labels, labels[-1] - labels[::-1]])


@st.composite
def problems(draw):
    labels = draw(positions(2, 5))
    sites = draw(positions(2, 7))
    reach = draw(st.integers(1, 4))
    random = np.random.default_rng(draw(st.integers(0, 1000)))
    precision = 1 / np.sort(random.uniform(300, 2000, (len(sites), reach)))
    toll = np.where(random.random(precision.shape) < 0.1, np.inf, random.uniform(0, 4, precision.shape))
    end, limit, knee = (draw(st.sampled_from(each)) for each in ((0.0, 4.0), (2.0, 50.0), (1.0, math.inf)))
    scoring = Scoring(draw(st.integers(0, 3)), 3.0, 5.0, 1e-4, end, limit, knee, math.inf)
    return labels, Steps(sites, precision, toll), scoring


def cost_of(pairs, labels, steps, scoring):
    cost = scoring.end * (pairs[0][0] + len(labels) - 1 - pairs[-1][0])
    for (label, site), (next_label, next_site) in itertools.pairwise(pairs):
        extra = next_label - label - 1
        missed = next_site - site - 1
        size = labels[next_label] - labels[label]
        if extra > scoring.max_extra or missed >= steps.toll.shape[1]:
            return math.inf
        error = abs(size - (steps.sites[next_site] - steps.sites[site])) * steps.precision[site, missed]
        if error > scoring.limit:
            return math.inf
        cost += error**2 - max(error - scoring.knee, 0) ** 2 + steps.toll[site, missed]
        cost += scoring.extra * extra - scoring.per_label * (extra + 1) - scoring.per_base * size
    return cost


def every_alignment(labels, steps, scoring):
    for count in range(1, len(labels) + 1):
        choices = (itertools.combinations(range(len(each)), count) for each in (labels, steps.sites))
        for chosen in itertools.product(*choices):
            pairs = list(zip(*chosen))
            yield cost_of(pairs, labels, steps, scoring), pairs


@given(problems(), st.lists(st.sampled_from([-1, -1, 0, 1, 6]), min_size=7, max_size=7))
def test_the_scan_equals_an_exhaustive_search(problem, starts):
    labels, steps, scoring = problem
    ring = (scoring.max_extra + 2, len(steps.sites))
    ends = np.zeros((3, len(steps.sites)))
    dynamic_programming.scan(labels, steps, scoring, np.array(starts), np.empty(ring), np.empty(ring, np.int64), ends)
    allowed = [(cost, pairs) for cost, pairs in every_alignment(*problem) if starts[pairs[0][1]] >> pairs[0][0] & 1]
    for site, (cost, label, origin) in enumerate(ends.T):
        assert cost == pytest.approx(min((c for c, pairs in allowed if pairs[-1][1] == site), default=math.inf))
        if cost < math.inf:
            outermost = (divmod(origin, dynamic_programming.FIRST_LABELS)[::-1], (label, site))
            assert cost == pytest.approx(min(c for c, pairs in allowed if (pairs[0], pairs[-1]) == outermost))


@given(problems())
def test_extension_equals_an_exhaustive_search(problem):
    labels, steps, scoring = problem
    pairs = list(itertools.product(range(len(labels)), range(len(steps.sites))))
    anchors = np.array([(0, *pair) for pair in pairs], ANCHOR)
    shape = (len(pairs), len(labels))
    chains = np.empty(shape, np.int64)
    step_costs = np.empty(shape)
    fits = np.empty(len(pairs), FIT)
    work = workspace(len(labels), len(steps.sites))
    costs = np.empty(len(pairs))
    dynamic_programming.extend_anchors(strands_of(labels), steps, scoring, anchors, work, chains[0], costs)
    dynamic_programming.refine(strands_of(labels), steps, steps, scoring, 0, anchors, work, chains, step_costs, fits)
    everything = list(every_alignment(*problem))
    for anchor, cost, fit, chain, parts in zip(pairs, costs, fits, chains, step_costs):
        found = [(label, site) for label, site in enumerate(chain) if site >= 0]
        best = pytest.approx(min(each for each, alignment in everything if anchor in alignment))
        assert anchor in found and fit["steps"] == len(found) - 1
        assert (cost, fit["cost"], cost_of(found, *problem)) == (best, best, best)
        assert parts.sum() + scoring.end * (found[0][0] + len(labels) - 1 - found[-1][0]) == best


@pytest.mark.parametrize(
    ("method", "expected"),
    [
        ("optima", 600**2 / (2 * 400**2 + 80**2 + 120**2) + 4),  # the variances of the two fragments add up
        ("maligner", 600**2 / (400**2 + 200**2) + 4),  # the least deviation applies
    ],
)
def test_a_step_costs_what_the_paper_says(method, expected):
    aligner = ALIGNERS[method]([Map("1", 20_000, np.array([1000.0, 5000, 11_000, 19_000]))], None, Aligning())
    plain = aligner.scoring._replace(per_label=0.0)
    assert cost_of([(0, 0), (1, 2)], [0, 10_600], aligner.fine, plain) == pytest.approx(expected)


def test_the_statistics_of_significance():
    assert m_scores(np.array([0.0, 10, 12, 14, 18])).tolist() == [-6, -1, 0, 1, 3]
    # Tabulated: with 10 degrees of freedom, the median is 9.342 and the 95th percentile 18.307.
    assert wilson_hilferty(np.array([9.342, 18.307]), np.array([10, 10])) == pytest.approx([0, 1.645], abs=0.01)
    # The first two stand for chance, so each feature's Z-scores there are -1 and 1, and their sum's deviation is 3.
    matches, cut_errors, chi_square = np.array([[10.0, 8, 13], [2, 4, 0], [5, 20, 5]])
    normal = wilson_hilferty(chi_square, matches)
    third = (-4 - 3 + (2 * normal[2] - normal[0] - normal[1]) / (normal[1] - normal[0])) / 3
    assert significance(matches, cut_errors, chi_square, np.array([True, True, False])) == pytest.approx([-1, 1, third])


@given(positions(4, 8, 20_000), positions(1, 60, 20_000) | positions(4, 30, 200_000), st.sampled_from([0.0, 0.1, 0.3]))
def test_binned_seeds_equal_a_linear_scan(labels, sites, scaling):
    labels = np.concatenate([labels, labels[-1] + sites[:5]])
    wanted = np.tile(np.delete(np.arange(len(labels) - 3), 1), (2, 1))
    index = seeds.bin_index(sites)
    found = seeds.collect(seeds.search_bins, strands_of(labels), wanted, sites, index, scaling, 1550.0)
    expected = [
        (reverse, label, site)
        for reverse, sizes in enumerate(np.diff(strands_of(labels)))
        for label, site in itertools.product(wanted[reverse], range(len(sites) - 3))
        if all(abs(q - r) <= scaling * r + 1550 for q, r in zip(sizes[label : label + 3], np.diff(sites[site:])))
    ]
    assert sorted(found.tolist()) == expected


@given(positions(3, 7), positions(3, 25), positions(1, 5))
def test_composite_seeds_equal_a_linear_scan(labels, one, two):
    reference = Reference([Map("1", 1e6, one), Map("2", 1e6, two)], 0)
    sizes, within = reference.step_sizes()
    wanted = np.tile(np.arange(len(labels) - 2), (2, 1))
    index = composite_seeds(sizes, 450 + sizes / 8, within)
    expected = [
        (reverse, label, offset + site)
        for reverse, seen in enumerate(np.diff(strands_of(labels)))
        for offset, sites in ((0, one), (len(one), two))
        for label, (middle, end) in itertools.product(wanted[0], ((1, 2), (2, 3), (1, 3)))
        for site in range(len(sites) - end)
        if all(
            abs(q - r) <= 450 + r / 8 for q, r in zip(seen[label:], np.diff(sites[[site, site + middle, site + end]]))
        )
    ]
    assert sorted(seeds.collect(seeds.search_ranges, strands_of(labels), index, wanted).tolist()) == sorted(expected)


@given(positions(2, 5, 2500), positions(1, 80, 2500) | positions(1, 9, 900_000), st.sampled_from([0.0, 300.0, 1200.0]))
def test_the_fm_index_equals_a_linear_scan(labels, sites, slack):
    for sizes in filter(len, (np.diff(labels), np.diff(sites)[-3:])):
        arguments = (sizes, np.full(len(sizes), slack), 0, sites, fm_index(sites), np.empty((len(sizes), 3), np.int64))
        starts = range(len(sites) - len(sizes))
        expected = [at for at in starts if (np.abs(np.diff(sites)[at : at + len(sizes)] - sizes) <= slack).all()]
        assert sorted(seeds.collect(search_backwards, *arguments)["site"]) == expected


def test_no_seed_is_lost_when_there_are_many():
    sites = np.arange(10_003) * 5000.0
    arguments = (strands_of(sites[:4]), np.zeros((2, 1), np.int64), sites, seeds.bin_index(sites), 0.1, 1.0)
    assert len(seeds.collect(seeds.search_bins, *arguments)) == 20_000


def test_greedy_extension_counts_matches_and_errors():
    sites = np.array([0.0, 9, 14, 30, 37, 49, 55, 75, 83]) * 1000
    labels = np.array([0.0, 9, 14, 30, 37, 43, 49, 75, 83]) * 1100  # stretched, with 43 extra and 55 missed
    weights, names = np.empty((2, 2), np.int64)
    anchors = np.array([(0, 0, 0), (0, 1, 1)], ANCHOR)
    seeds.extend_greedily(strands_of(labels), sites, anchors, 0.01, 100.0, weights, names)
    assert weights.tolist() == [8 * 5 - 2 - 2] * 2 and names[0] == names[1]


@given(st.integers(0, 10_000))
def test_the_heaviest_path_equals_an_exhaustive_search(seed):
    random = np.random.default_rng(seed)
    jumps = Jumps(1.0, 2.0, 3.0, 6.0, 30.0, 20.0, 0.1)
    vertices = np.zeros(8, VERTEX)
    cells = np.sort(random.choice(15, 8, replace=False))
    vertices["label"], vertices["partial"] = np.divmod(cells, 3)
    vertices["offset"] = 7 * vertices["label"]
    vertices["reverse"] = random.integers(0, 2, 3)[vertices["partial"]]
    vertices["scale"] = random.uniform(0.9, 1.1, 3)[vertices["partial"]]
    vertices["position"], vertices["gain"], vertices["entry"] = random.uniform((0, -2, 0), (60, 6, 1), (8, 3)).T
    for number, vertex in enumerate(vertices):
        vertex["previous"] = max(np.flatnonzero(vertices["partial"][:number] == vertex["partial"]), default=-1)

    def edge(one, two):
        distance = (two["position"] - one["position"]) * (-1 if two["reverse"] else 1)
        if one["partial"] == two["partial"]:
            return two["gain"] if two["previous"] >= 0 and vertices[two["previous"]] == one else -math.inf
        if one["label"] == two["label"]:
            return -math.inf
        seen = two["offset"] - one["offset"]
        if abs(distance) > seen + 30:
            cost = 6
        elif one["reverse"] != two["reverse"]:
            cost = 2 + 2 * math.log(1 + abs(distance) / 20)
        elif distance <= 0:
            cost = 3 + 2 * math.log(1 - distance / 20)
        else:
            cost = 1 + min(math.log(1 + distance / 20), 2 * math.log(1 + abs(distance - seen) / 20))
        return -min(cost + 2 * math.log(max(seen / 20, 1)), 6) - 50 * (one["scale"] - two["scale"]) ** 2

    def weigh(path):
        return sum(edge(*pair) for pair in itertools.pairwise(path)) - path[0]["entry"]

    path, weights = heaviest_path(vertices, jumps)
    best = max(weigh(each) for count in range(1, 6) for each in itertools.combinations(vertices, count))
    assert (weights[-1], weigh(path)) == pytest.approx((best, best))


def partial_alignment(number, labels, diagonal, gain):
    vertices = np.zeros(len(labels), VERTEX)
    vertices["partial"] = number
    vertices["label"] = labels
    vertices["site"] = vertices["label"] + diagonal
    vertices["offset"] = vertices["label"]
    vertices["position"] = vertices["site"]
    vertices["gain"][1:] = gain
    return vertices


def test_a_path_outlasts_more_light_vertices_than_there_are_rivals():
    chance = [partial_alignment(label, [label], 1000, 0) for label in range(10, 90)]
    ends = [partial_alignment(0, range(10), 0, 2.0), partial_alignment(1, range(90, 100), 0, 2.0)]
    jumps = Jumps(1.0, 2.0, 3.0, 4.0, 30.0, 100.0, 0.1)
    path, weights = heaviest_path(linked(np.concatenate(ends + chance)), jumps, rivals=8)
    assert (path["site"].tolist(), weights[-1]) == ([*range(10), *range(90, 100)], 2 * 18 - 1)


@given(st.integers(0, 100), st.integers(151, 2000))
def test_windows_cover_the_labels_and_overlap_only_their_neighbours(first, labels):
    pieces = windows(first, first + labels)
    assert (pieces[0].start, pieces[-1].stop) == (first, first + labels)
    assert max(each.stop - each.start for each in pieces) <= 100
    assert {one.stop - two.start for one, two in itertools.pairwise(pieces)} == {25}
    assert all(one.stop <= three.start for one, three in zip(pieces, pieces[2:]))


def test_alignments_of_two_windows_join_at_the_shared_pair_that_gains_most():
    left = [partial_alignment(0, [0, 1, 2, 3, 4, 5], 0, [1, 1, 1, 5, -9]), partial_alignment(1, [4, 5], 50, 1)]
    right = [partial_alignment(0, [2, 3, 4, 6, 7], 0, 2), partial_alignment(1, [4, 5], 70, 1)]
    vertices = stitched(linked(np.concatenate(each)) for each in (left, right))
    found = [vertices[vertices["partial"] == each][["site", "gain"]].tolist() for each in set(vertices["partial"])]
    joined = [(0, 0), (1, 1), (2, 1), (3, 1), (4, 5), (6, 2), (7, 2)]
    assert sorted(found) == [joined, [(54, 0), (55, 1)], [(74, 0), (75, 1)]]


@pytest.mark.parametrize(("label", "site"), [(5100, 1), (5500, 2), (5900, 3)])
def test_one_label_for_merged_sites_gets_the_nearest(label, site):
    sites = MergedRanges(np.array([0.0, 5000, 5500, 6000, 20_000]), [[0, 1], [1, 4], [4, 5]])
    labels = MergedRanges(700 + 1.1 * np.array([0.0, label, 20_000]), [[0, 1], [1, 2], [2, 3]])
    assert pair_off(sites, labels, 2000)[0].tolist() == [0, site, 4]
