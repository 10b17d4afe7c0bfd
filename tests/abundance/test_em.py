"""EM and the final shares against the likelihood as the manual writes it."""

import math

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from mmr_conversion.compiled.arrays import offsets_of
from mmr_dask.abundance import em
from mmr_dask.abundance.posteriors import share_finally

SOURCES = 6
POWER = 0.99


@st.composite
def terms(draw):
    """A factor, and the weight of each source."""
    weights = draw(st.dictionaries(st.integers(0, SOURCES - 1), st.integers(1, 4), min_size=1, max_size=3))
    factor = draw(st.sampled_from([1, 0.5, 0.01]))
    return factor, {source: weight / sum(weights.values()) for source, weight in weights.items()}


def per_source(*values):
    return st.lists(st.sampled_from(values), min_size=SOURCES, max_size=SOURCES).map(np.array)


class_lists = st.lists(st.tuples(st.sampled_from([1, 3, 500]), st.lists(terms(), min_size=1, max_size=3)), min_size=1)


@st.composite
def source_sets(draw):
    share, power = draw(st.sampled_from([(1.0, 1.0), (1.0, POWER), (0.5, POWER)]))
    known = draw(per_source(0.05, 1.0, 40.0))
    return em.Sources(known, np.full(SOURCES, share), np.full(SOURCES, power), np.log(draw(per_source(1, 128, 3000))))


def classes_of(class_list):
    flat = [term for _, own in class_list for term in own]
    return em.Classes(
        sizes=np.array([size for size, _ in class_list], float),
        term_offsets=offsets_of(np.array([len(own) for _, own in class_list])),
        factors=np.array([factor for factor, _ in flat], np.float32),
        link_offsets=offsets_of(np.array([len(weights) for _, weights in flat])),
        sources=np.array([source for _, weights in flat for source in weights], np.int32),
        weights=np.array([weight for _, weights in flat for weight in weights.values()], np.float32),
    )


def worths(own, sources, counts):
    rates = counts**sources.powers / np.exp(sources.log_extents)
    return np.array([factor * math.prod(rates[i] ** weight for i, weight in links.items()) for factor, links in own])


def parts_of(own, sources, counts):
    parts = np.zeros(SOURCES)
    values = worths(own, sources, counts)
    for value, (_, links) in zip(values, own):
        parts[list(links)] += value / values.sum() * np.array(list(links.values()))
    return parts


def all_parts(class_list, sources, counts):
    return sum(size * parts_of(own, sources, counts) for size, own in class_list)


def rounding_of(class_list, sources, parts):
    """The kernels take logarithms in single precision."""
    return 2e-5 * (sum(size for size, _ in class_list) + parts.sum() + sources.known.sum())


def objective(class_list, sources, counts):
    of_classes = sum(size * math.log(worths(own, sources, counts).sum()) for size, own in class_list)
    return of_classes + (sources.powers / sources.shares * (sources.known * np.log(counts) - counts)).sum()


@given(class_lists, source_sets(), per_source(0.1, 2.0, 300.0))
def test_each_class_is_shared_by_the_worth_of_its_terms(class_list, sources, counts):
    parts, _ = em.expected_parts(classes_of(class_list), sources, counts)
    assert parts == pytest.approx(all_parts(class_list, sources, counts), rel=1e-4)


@given(class_lists, source_sets(), per_source(0.0, 2.0, 300.0))
def test_each_step_raises_the_objective(class_list, sources, parts):
    class_list += [(1, [(1, {source: 1})]) for source in range(SOURCES)]
    rounding = rounding_of(class_list, sources, parts)
    first = objective(class_list, sources, sources.known + sources.shares * parts)
    for steps in (1, 2, 15, em.MOST_STEPS):
        counts, bouts = em.maximise(classes_of(class_list), sources, parts, steps, settled=-1)
        values = [*np.concatenate(bouts), objective(class_list, sources, counts)]
        assert values[0] == pytest.approx(first, abs=rounding) and len(values) == steps + 1
        assert (np.diff(values) >= -rounding).all()


@given(class_lists, source_sets(), per_source(0.0, 2.0, 300.0))
def test_the_objective_rises_too_where_settled_classes_are_left_alone(class_list, sources, parts):
    rounding = rounding_of(class_list, sources, parts)
    counts, bouts = em.maximise(classes_of(class_list), sources, parts)
    assert all((np.diff(bout) >= -rounding).all() for bout in bouts)
    first = sources.known + sources.shares * parts
    assert objective(class_list, sources, counts) >= objective(class_list, sources, first) - rounding


@given(class_lists, source_sets())
def test_em_ends_where_a_further_step_changes_nothing(class_list, sources):
    counts, _ = em.maximise(classes_of(class_list), sources, np.ones(SOURCES), 3000, 1e-6)
    again = sources.known + sources.shares * all_parts(class_list, sources, counts)
    assert counts == pytest.approx(again, rel=0.01, abs=0.01)


@given(class_lists, source_sets())
def test_a_multimapper_is_judged_without_itself(class_list, sources):
    counts = sources.known + sources.shares * all_parts(class_list, sources, sources.known)
    expected = []
    for _, own in class_list:
        others = np.maximum(counts - sources.shares * parts_of(own, sources, counts), sources.known)
        expected += list(worths(own, sources, others) / worths(own, sources, others).sum())
    shared = share_finally(classes_of(class_list), sources, counts, np.ones(len(class_list)))
    assert shared.shares == pytest.approx(expected, abs=1e-4)
    assert shared.parts.sum() == pytest.approx(sum(size for size, _ in class_list))
