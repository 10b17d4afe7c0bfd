"""The cover against brute force."""

from itertools import combinations, pairwise

from hypothesis import given, settings
from hypothesis import strategies as st

from mmr_dask.transcripts.assembling.mate_graph import MateGraph, members, minimum_chain_cover

SEGMENTS = 9
runs = st.builds(
    lambda first, rest: tuple(first + step for step in sorted({0, *rest}) if first + step < SEGMENTS),
    st.integers(0, SEGMENTS - 2),
    st.sets(st.integers(1, 4), max_size=3),
)
loci = st.dictionaries(runs, st.integers(1, 50), min_size=1, max_size=11)


def path_of(*segments):
    return sum(1 << segment for segment in segments)


def lies_on(run, walk):
    return any(walk[at : at + len(run)] == run for at in range(len(walk)))


def all_walks(fragments):
    steps = {step for run in fragments for step in pairwise(run)}
    walks = [(segment,) for segment in range(SEGMENTS)]
    for walk in walks:
        walks += [(*walk, head) for tail, head in steps if tail == walk[-1]]
    return walks


def largest_antichain(things, comparable):
    sets = (each for size in range(len(things), 0, -1) for each in combinations(things, size))
    return len(next(each for each in sets if not any(comparable(a, b) for a, b in combinations(each, 2))))


@settings(max_examples=300)
@given(loci, st.lists(st.integers(0, 2), min_size=SEGMENTS, max_size=SEGMENTS))
def test_the_cover_is_as_small_as_the_largest_antichain_and_the_candidates_hold_every_fragment(fragments, unknown):
    graph = MateGraph({path_of(*run): weight for run, weight in fragments.items()}, unknown)
    walks = all_walks(fragments)
    chains = minimum_chain_cover(graph.order(), [])
    transcripts = [tuple(members(path)) for path in graph.candidates()]
    homes = {run: {walk for walk in walks if lies_on(run, walk)} for run in fragments}
    assert len(transcripts) >= len(chains) == largest_antichain(list(fragments), lambda a, b: homes[a] & homes[b])
    assert all(homes[run].intersection(transcripts) for run in fragments)
    assert all([walk for walk in walks if lies_on(each, walk)] == [each] for each in transcripts)
    maximal = [run for run in fragments if sum(lies_on(run, other) for other in fragments) == 1]
    assert sorted(graph.vertices) == sorted(path_of(*run) for run in maximal)


@settings(max_examples=200)
@given(st.sets(st.tuples(st.integers(0, 9), st.integers(0, 9)), min_size=8, max_size=40))
def test_matching_gives_a_minimum_partition_of_any_order(links):
    later = [set() for _ in range(10)]
    for one, other in sorted((link for link in links if link[0] < link[1]), reverse=True):
        later[one] |= {other} | later[other]
    chains = minimum_chain_cover([path_of(*each) for each in later], [])
    assert sorted(vertex for chain in chains for vertex in chain) == list(range(10))
    assert all(other in later[one] for chain in chains for one, other in pairwise(chain))
    assert len(chains) == largest_antichain(range(10), lambda a, b: b in later[a])


def test_distant_rare_events_are_offered_apart_and_then_together():
    major = [(0, 2), (2, 3), (3, 4), (4, 5)]
    minor = [(0, 1), (1, 2), (3, 5)]
    graph = MateGraph({path_of(*run): 90 for run in major} | {path_of(*run): 10 for run in minor}, [0] * 6)
    apart = [path_of(0, 1, 2, 3, 4, 5), path_of(0, 2, 3, 5)]
    assert graph.candidates() == [path_of(0, 2, 3, 4, 5), *apart, path_of(0, 1, 2, 3, 5)]


def test_a_chain_is_extended_by_the_least_unknown_sequence():
    weights = {path_of(0, 1): 5, path_of(1, 2): 9, path_of(1, 3): 1}
    assert MateGraph(weights, [0, 0, 0, 0]).extend([0]) == path_of(0, 1, 2)
    assert MateGraph(weights, [0, 0, 30, 4]).extend([0]) == path_of(0, 1, 3)


def test_the_way_out_of_a_fork_follows_the_way_in():
    weights = {path_of(0, 2): 9, path_of(1, 3): 9, path_of(2, 4, 5): 9, path_of(3, 4, 6): 9}
    graph = MateGraph(weights | {path_of(4, 5): 9, path_of(4, 6): 9}, [0] * 7)
    assert [graph.extend([0]), graph.extend([1])] == [path_of(0, 2, 4, 5), path_of(1, 3, 4, 6)]


@settings(max_examples=300)
@given(loci)
def test_an_extension_does_not_depend_on_earlier_ones(fragments):
    weights = {path_of(*run): weight for run, weight in fragments.items()}
    used = MateGraph(weights, [0] * SEGMENTS)
    for chain in [*minimum_chain_cover(used.order(), []), *([vertex] for vertex in range(len(used.vertices)))]:
        assert used.extend(chain) == MateGraph(weights, [0] * SEGMENTS).extend(chain)
