"""Expectation maximisation of the sources' rates. docs/how-it-works/likelihood.md states the objective."""

from typing import NamedTuple

import numpy as np

from mmr_conversion.compiled.arrays import Array
from mmr_conversion.compiled.jit import inlined_kernel, kernel

# These say how far EM goes, and not where to.
MOST_STEPS = 100
_BOUT = 9  # steps, after which the classes that have settled are left alone
_MOST_MOMENTUM = 0.9
SETTLED = 0.03  # of a count's standard deviation, in one step


class Classes(NamedTuple):
    """Fragments with the same terms, as one. A term is one way in which they may have come about.

    A term is worth its factor times the rate of its source, or times a weighted geometric mean of windows' rates.
    """

    sizes: Array  # in fragments
    term_offsets: Array
    factors: Array
    link_offsets: Array  # of each term's sources
    sources: Array
    weights: Array


class Sources(NamedTuple):
    """A source's count is known + share × its part of the classes. Its rate is count ** power / extent."""

    known: Array
    shares: Array
    powers: Array
    log_extents: Array


class _Work(NamedTuple):
    log_rates: Array
    rates: Array
    stands_alone: Array  # in some term, which then needs its rate
    parts: Array  # of the classes
    terms: Array  # of one class


def expected_parts(classes: Classes, sources: Sources, counts: Array | None) -> tuple[Array, float]:
    """Return each source's part of the classes under these counts or under equal rates, and the objective."""
    work = _work(classes, sources)
    every = np.arange(len(sources.known))
    of_sources = 0.0 if counts is None else _set_rates(sources, every, np.log(counts), work)
    return work.parts, of_sources + _expect(classes, np.arange(len(classes.sizes)), work)


def maximise(
    classes: Classes, sources: Sources, parts: Array, steps: int = MOST_STEPS, settled: float = SETTLED
) -> tuple[Array, list[Array]]:
    """Go on from these parts. Return the sources' counts, and for each bout the objective after each of its steps.

    A bout's objective leaves out what does not change during it.
    """
    work = _work(classes, sources)
    logs = np.log(sources.known + sources.shares * parts)
    earlier = logs.copy()
    ahead = np.empty_like(logs)
    sources = sources._replace(known=sources.known.copy())
    moving = np.arange(len(classes.sizes))
    live = np.arange(len(logs))
    is_unsettled = np.zeros(len(logs), bool)
    history = []
    done = 0
    while done < steps and len(moving):
        objectives = np.empty(min(_BOUT, steps - done) if done else 1)
        _climb(classes, sources, moving, live, work, (logs, earlier, ahead), done, objectives)
        history.append(objectives)
        done += len(objectives)
        now = np.exp(logs[live])
        is_unsettled[live] = np.abs(now - np.exp(earlier[live])) > settled * np.sqrt(now)
        is_live = np.zeros(len(logs), bool)
        is_moving = np.zeros(len(moving), bool)
        _find_moving(classes, moving, is_unsettled, is_moving, is_live)
        _set_rates(sources, live, logs, work)
        _expect(classes, moving[~is_moving], work)
        sources.known[live] += sources.shares[live] * work.parts[live]
        moving = moving[is_moving]
        live = live[is_live[live]]
    return np.exp(logs), history


def _work(classes: Classes, sources: Sources) -> _Work:
    count = len(sources.known)
    terms = np.empty(np.diff(classes.term_offsets).max(initial=0))
    stands_alone = np.zeros(count, bool)
    stands_alone[classes.sources[classes.link_offsets[:-1][np.diff(classes.link_offsets) == 1]]] = True
    return _Work(np.zeros(count, np.float32), np.ones(count, np.float32), stands_alone, np.zeros(count), terms)


@kernel
def _set_rates(sources: Sources, live: Array, logs: Array, work: _Work) -> float:
    """Take the logarithms of the counts, clear the parts, and return the sources' share of the objective."""
    objective = 0.0
    for i in live:
        count = np.exp(np.float32(logs[i]))
        work.log_rates[i] = sources.powers[i] * logs[i] - sources.log_extents[i]
        if work.stands_alone[i]:
            work.rates[i] = np.exp(work.log_rates[i])
        work.parts[i] = 0
        objective += sources.powers[i] / sources.shares[i] * (sources.known[i] * logs[i] - count)
    return objective


@inlined_kernel
def _worth(classes: Classes, term: int, work: _Work) -> float:
    first = classes.link_offsets[term]
    stop = classes.link_offsets[term + 1]
    if stop - first == 1:
        return classes.factors[term] * float(work.rates[classes.sources[first]])
    log_rate = np.float32(0)
    for link in range(first, stop):
        log_rate += classes.weights[link] * work.log_rates[classes.sources[link]]
    return classes.factors[term] * float(np.exp(log_rate))


@kernel
def _expect(classes: Classes, numbers: Array, work: _Work) -> float:
    """Add these classes to the parts, and return their log-likelihood."""
    objective = 0.0
    for number in numbers:
        first = classes.term_offsets[number]
        stop = classes.term_offsets[number + 1]
        total = 0.0
        for term in range(first, stop):
            work.terms[term - first] = _worth(classes, term, work)
            total += work.terms[term - first]
        objective += classes.sizes[number] * np.log(total)
        scale = classes.sizes[number] / total
        for term in range(first, stop):
            part = work.terms[term - first] * scale
            for link in range(classes.link_offsets[term], classes.link_offsets[term + 1]):
                work.parts[classes.sources[link]] += part * classes.weights[link]
    return objective


@kernel
def _climb(
    classes: Classes,
    sources: Sources,
    moving: Array,
    live: Array,
    work: _Work,
    points: tuple[Array, Array, Array],
    done: int,
    objectives: Array,
) -> None:
    """Take steps with Nesterov's momentum. Where that would lower the objective, take a plain one, which cannot."""
    logs, earlier, ahead = points
    for step in range(len(objectives)):
        momentum = min((done + step - 1) / (done + step + 2), _MOST_MOMENTUM) if step else 0.0
        while True:
            for i in live:
                ahead[i] = logs[i] + momentum * (logs[i] - earlier[i])
            objectives[step] = _set_rates(sources, live, ahead, work) + _expect(classes, moving, work)
            if momentum == 0 or objectives[step] >= objectives[step - 1]:
                break
            momentum = 0.0
        for i in live:
            # The plain step that opens a bout keeps the speed that earlier ones have gathered.
            before = logs[i] if step or not done else earlier[i]
            logs[i] = np.log(np.float32(sources.known[i] + sources.shares[i] * work.parts[i]))
            earlier[i] = before


@kernel
def _find_moving(classes: Classes, moving: Array, is_unsettled: Array, is_moving: Array, is_live: Array) -> None:
    for i in range(len(moving)):
        terms = classes.term_offsets[moving[i] : moving[i] + 2]
        own = classes.sources[classes.link_offsets[terms[0]] : classes.link_offsets[terms[1]]]
        for source in own:
            is_moving[i] |= is_unsettled[source]
        for source in own:
            is_live[source] |= is_moving[i]
