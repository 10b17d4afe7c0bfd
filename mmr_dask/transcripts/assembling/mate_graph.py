"""Candidate transcripts for a locus: the best-supported paths of its mate graph, and a minimum cover by chains.

A locus is cut into segments, numbered from the left. A fragment or a transcript is a *path*: an integer with a bit
for each of its segments. Sets of segments and of vertices are bits too.
"""

from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from itertools import filterfalse, pairwise


def first_of(bits: int) -> int:
    """Return the number of the lowest bit that is set."""
    return (bits & -bits).bit_length() - 1


def last_of(bits: int) -> int:
    """Return the number of the highest bit that is set."""
    return bits.bit_length() - 1


def members(bits: int) -> Iterator[int]:
    """Yield the numbers of the bits that are set, from the lowest."""
    while bits:
        yield first_of(bits)
        bits &= bits - 1


def span_of(path: int) -> int:
    """Return all segments from the path's first to its last."""
    return (1 << path.bit_length()) - (path & -path)


def irredundant(paths: Sequence[int]) -> list[int]:
    """Return the paths that lie on no other, in the order of their first segments."""
    kept: list[int] = []
    reaching: list[int] = []
    for path in sorted(paths, key=lambda path: (path & -path, -path)):
        span = span_of(path)
        lowest = path & -path
        reaching = [other for other in reaching if other >= lowest]
        if not any(other & span == path for other in reaching):
            kept.append(path)
            reaching.append(path)
    return kept


def minimum_chain_cover(later: Sequence[int], seeds: Sequence[Sequence[int]]) -> list[list[int]]:
    """Return the fewest chains that hold all the vertices of a partial order.

    later[v] are the vertices after v, and `seeds` are disjoint chains to start from.

    A vertex is matched to the next in its chain, so a maximum matching leaves the fewest chains (Dilworth). Each
    search is breadth-first, and so changes the seeds as little as it can.
    """
    following = {one: other for chain in seeds for one, other in pairwise(chain)}
    preceding = {other: one for one, other in following.items()}
    unmatched = sum(1 << vertex for vertex in range(len(later)) if vertex not in preceding)
    seen = 0
    for start in [vertex for vertex in range(len(later)) if vertex not in following]:
        queue = [start]
        reached_from: dict[int, int] = {}
        before = seen
        for vertex in queue:
            free = later[vertex] & unmatched
            if free:
                target = first_of(free)
                unmatched ^= 1 << target
                while vertex != start:
                    released = following[vertex]
                    preceding[target] = vertex
                    following[vertex] = target
                    target = released
                    vertex = reached_from[target]
                preceding[target] = start
                following[start] = target
                seen = before  # what a failed search saw stays useless, but what this one saw does not
                break
            for other in members(later[vertex] & ~seen):
                reached_from[other] = vertex
                queue.append(preceding[other])
            seen |= later[vertex]
    chains = [[vertex] for vertex in members(unmatched)]
    for chain in chains:
        while chain[-1] in following:
            chain.append(following[chain[-1]])
    return chains


class MateGraph:
    """The paths of one locus's fragments, and which of them can follow each other in a transcript."""

    def __init__(self, weights: Mapping[int, float], unknown: Sequence[int]) -> None:
        """`weights` has each path's reads, and `unknown` each segment's bases that no read covers."""
        self.weights = weights
        self._unknown = unknown
        # The paths that take each step, with their spans and weights.
        self._users: dict[tuple[int, int], list[tuple[int, int, float]]] = defaultdict(list)
        self._right: dict[int, list[int]] = defaultdict(list)
        self._left: dict[int, list[int]] = defaultdict(list)
        self._around = [0] * len(unknown)  # the spans of the paths through each segment
        self._choices: dict[tuple[int, ...], int] = {}
        for path in sorted(weights):
            span = span_of(path)
            for segment in members(path):
                self._around[segment] |= span
            for one, other in pairwise(members(path)):
                users = self._users[one, other]
                if not users:
                    self._right[one].append(other)
                    self._left[other].append(one)
                users.append((path, span, weights[path]))
        self._reach = [1 << segment for segment in range(len(unknown))]
        for segment in sorted(self._right, reverse=True):
            for other in self._right[segment]:
                self._reach[segment] |= self._reach[other]
        self.vertices = irredundant(list(weights))

    def order(self) -> list[int]:
        """Return, for each vertex, those that can follow it in a transcript: the graph's transitive closure."""
        vertices = self.vertices
        onward = [0] * len(self._unknown)  # the vertices that start at a segment, or at one that it leads to
        for number, path in enumerate(vertices):
            onward[first_of(path)] |= 1 << number
        for segment in sorted(self._right, reverse=True):
            for other in self._right[segment]:
                onward[segment] |= onward[other]
        later = []
        for number, path in enumerate(vertices):
            found = 0
            span = span_of(path)
            for segment in self._right.get(last_of(path), ()):
                found |= onward[segment]
            for after in range(number + 1, len(vertices)):
                shared = vertices[after] & span
                if not shared:
                    break
                if path & -(shared & -shared) == shared and vertices[after] > span:
                    found |= 1 << after
            later.append(found)
        return later

    def candidates(self) -> list[int]:
        """Return the best-supported path through each vertex, by falling reads, and then those of a minimum cover.

        The former keep rare splicing events apart, and the latter join them. Their abundances decide between the two.
        """
        waiting = sorted(range(len(self.vertices)), key=lambda vertex: -self.weights[self.vertices[vertex]])
        spans = [span_of(path) for path in self.vertices]
        paths = []
        seeds = []
        while waiting:
            path = self.extend([waiting[0]])
            on_path = {vertex for vertex in waiting if path & spans[vertex] == self.vertices[vertex]}
            paths.append(path)
            seeds.append(sorted(on_path))
            waiting = list(filterfalse(on_path.__contains__, waiting))
        if len(paths) > 1:
            # Many covers are minimal. Starting from these paths keeps a gene's main isoform in one piece.
            paths += map(self.extend, minimum_chain_cover(self.order(), seeds))
        return list(dict.fromkeys(paths))

    def extend(self, chain: Sequence[int]) -> int:
        """Return a path through the chain's vertices that cannot be continued at either end."""
        path = self.vertices[chain[0]]
        for vertex in chain[1:]:
            goal = first_of(self.vertices[vertex])
            end = last_of(path)
            while end < goal:
                path = self._step(path, end, [each for each in self._right[end] if self._reach[each] >> goal & 1])
                end = last_of(path)
            path |= self.vertices[vertex]
        end = last_of(path)
        while end in self._right:
            path = self._step(path, end, self._right[end])
            end = last_of(path)
        end = first_of(path)
        while end in self._left:
            path = self._step(path, end, self._left[end])
            end = first_of(path)
        return path

    def _step(self, path: int, end: int, candidates: list[int]) -> int:
        """Take the segment with the least unknown sequence; of several, the one with most reads that agree."""
        if len(candidates) == 1:
            return path | 1 << candidates[0]
        # Only the path's nearest segments bear on the choice, and most paths soon run alike.
        near = path & self._around[end]
        span = span_of(path) & self._around[end]
        key = (end, near >> first_of(span), first_of(span), last_of(span), *candidates)
        if key not in self._choices:
            self._choices[key] = min(
                candidates, key=lambda each: (self._unknown[each], -self._support(near, span, end, each))
            )
        return path | 1 << self._choices[key]

    def _support(self, path: int, span: int, end: int, segment: int) -> float:
        """A step's reads, times the share of its longer users that have the path's introns wherever both reach."""
        step = 1 << end | 1 << segment
        path = path | 1 << segment
        span = span_of(span | 1 << segment)
        agreeing = phased = 1.0
        for user, user_span, weight in self._users[min(end, segment), max(end, segment)]:
            if user != step:
                phased += weight
                if not (path ^ user) & span & user_span:
                    agreeing += weight
        return self.weights.get(step, phased) * agreeing / phased
