"""The tasks that prepare a bundle, solve it, and place its reads."""

from typing import NamedTuple

import numpy as np

from mmr_conversion.compiled.arrays import Array, expand_ranges, group_by, numbered, sorting_order, sums_by
from mmr_dask.abundance import em
from mmr_dask.abundance.fragments import Placed
from mmr_dask.abundance.model import Model
from mmr_dask.abundance.picking import pick
from mmr_dask.abundance.posteriors import share_finally, with_doubts
from mmr_dask.abundance.sources import FIRST_FEATURE
from mmr_dask.abundance.sums import UNIT, Sums
from mmr_dask.abundance.terms import Known, Terms, amounts_of, terms_of_multimappers, terms_of_placed
from mmr_dask.alignments.multimappers import Multimappers
from mmr_dask.resolver.decided import Iteration, send_choices
from mmr_dask.resolver.estimator.exchange import first_state, send_changes, send_sources, take_in
from mmr_dask.runtime.scratch import ArrayHandle, Arrays, Scratch
from mmr_dask.runtime.shuffle import ShuffleInput, ShuffleOutput

_BLOCKS_AT_ONCE = 1 << 18
_MOST_NEIGHBOURS = 1 << 12


class Solving(NamedTuple):
    """What every task needs."""

    scratch: Scratch
    model: Model
    shards: int
    empty_window: float = 0.0  # its prior count
    crowded: float = 0.0  # the share of the placed fragments that are not alone in their window
    steps: int = em.MOST_STEPS
    is_best: bool = False


class Bundle(NamedTuple):
    """A bundle between two stages."""

    problem: ArrayHandle  # the fields of em.Classes, and its sources' `keys`
    reads: ArrayHandle  # the fields of Multimappers, and what leads from the classes to them
    certain: ArrayHandle  # the Sums of the features, whatever EM finds
    state: ArrayHandle  # as `first_state` makes it
    sent: ShuffleOutput
    memory: int
    objective: float = 0.0  # its share, before it was last solved
    is_settled: bool = False
    crowds: Array = np.empty(0, np.int64)  # for each number of fragments, how many windows have so many starts


class Visit(NamedTuple):
    """A bundle, and what the shards have for it."""

    bundle: Bundle
    halo: ShuffleInput | None
    memory: int


def prepare(solving: Solving, received: ShuffleInput) -> Bundle:
    """Make a bundle's classes, and tell the shards what it has of each source."""
    model = solving.model
    known = _add_up(model, received)
    reads = Multimappers(*map(received.read, Multimappers._fields))
    order = sorting_order(reads.choice_sets["seed"])
    starts = reads.candidate_starts[reads.candidate_offsets[:-1]]
    has_blocks = reads.candidates["blocks"][reads.candidate_offsets[:-1]] > 0
    reads = reads.take(order[sorting_order((starts * has_blocks)[order])])
    of_reads, numbers = terms_of_multimappers(model, reads).collapsed()

    placed = known.terms.classes
    is_certain = np.diff(placed.term_offsets) == 1
    certain = Sums.of(placed.sources[placed.term_offsets[:-1][is_certain]], amount=placed.sizes[is_certain])
    certain = Sums.join([known.sources, certain])
    terms = Terms.join([of_reads, known.terms.take(np.flatnonzero(~is_certain))])
    keys, sources = numbered(terms.classes.sources)
    classes = terms.classes._replace(sizes=terms.classes.sizes / UNIT, sources=sources.astype(np.int32))
    members = np.zeros(len(classes.sizes))
    members[numbers] = np.minimum(amounts_of(reads) / UNIT, 1)
    own = certain.at(keys, "amount")
    # Other bundles first hear only of the fragments whose place is known, and so start from no guess.
    parts, _ = em.expected_parts(
        classes._replace(sizes=classes.sizes * (members == 0)), _sources(solving, keys, own), None
    )

    sent = send_sources(solving.scratch, solving.shards, keys, own, parts, certain)
    features = certain.keys >= FIRST_FEATURE
    places = terms.places[: len(of_reads.places)]
    return Bundle(
        problem=solving.scratch.put(classes._asdict() | {"keys": keys, "members": members}),
        reads=solving.scratch.put(reads._asdict() | {"classes": numbers, "places": places}),
        certain=Sums(certain.keys[features], {"amount": certain.columns["amount"][features]}).store(solving.scratch),
        state=solving.scratch.put(first_state(own, parts)),
        sent=sent,
        memory=received.memory,
        crowds=np.bincount(np.minimum(known.starts.columns["fragments"], _MOST_NEIGHBOURS), minlength=2),
    )


def _add_up(model: Model, received: ShuffleInput) -> Known:
    """Take a few senders at a time, since a deep gene has far fewer classes than fragments."""

    def known_of(part: ShuffleInput) -> Known:
        return terms_of_placed(model, Placed(*(part.read(f"placed_{name}") for name in Placed._fields)))

    *_, senders = group_by(np.cumsum(received.counts("placed_blocks")) // _BLOCKS_AT_ONCE)
    parts = [known_of(received.part(first, stop)) for first, stop in zip(senders, senders[1:])] or [known_of(received)]
    sources, terms, starts = zip(*parts)
    return Known(Sums.join(sources), Terms.join(terms).collapsed()[0], Sums.join(starts))


def _sources(solving: Solving, keys: Array, known: Array) -> em.Sources:
    return solving.model.sources(keys, known, solving.empty_window)


def _load(solving: Solving, bundle: Bundle, halo: ShuffleInput | None) -> tuple[em.Classes, em.Sources, Arrays]:
    """Return the classes, the sources with what other bundles have of them as known, and the state."""
    problem = bundle.problem.load()
    state = {name: array.copy() for name, array in bundle.state.load().items()}
    if halo is not None:
        take_in(halo, state)
    sources = _sources(solving, problem["keys"], state["known"])
    sources = sources._replace(known=sources.known + sources.shares * state["halo"])
    return em.Classes(*(problem[name] for name in em.Classes._fields)), sources, state


def solve(solving: Solving, visit: Visit) -> Bundle:
    """Run EM with the other bundles' parts held fixed, and tell them of its own that have changed."""
    classes, sources, state = _load(solving, visit.bundle, visit.halo)
    earlier = state["parts"] if len(state["parts"]) else em.expected_parts(classes, sources, None)[0]
    counts, objectives = em.maximise(classes, sources, earlier, max(solving.steps, 1))
    state["parts"] = np.maximum(counts - sources.known, 0) / sources.shares if solving.steps else earlier
    sent = send_changes(solving.scratch, state, em.SETTLED * np.sqrt(counts))
    return visit.bundle._replace(
        state=solving.scratch.put(state),
        sent=sent,
        objective=_own_objective(objectives[0][0] if objectives else 0.0, sources, earlier, state),
        is_settled=not len(sent.keys),
    )


def _own_objective(whole: float, sources: em.Sources, parts: Array, arrays: Arrays) -> float:
    """Return minus the bundle's share of the objective, given EM's, which has the shared sources in full."""
    counts = sources.known + sources.shares * parts
    logs = np.log(counts)
    of_others = sources.shares * arrays["halo"] * logs
    of_others += (1 - 1 / arrays["holders"]) * (sources.known * logs - of_others - counts)
    return float((of_others * sources.powers / sources.shares).sum() - whole)


def finish(solving: Solving, visit: Visit) -> tuple[ShuffleOutput, ArrayHandle, Iteration]:
    """Return the reads' choices and posteriors by partition, the Sums of the features, and the last state."""
    bundle, halo, _ = visit
    classes, sources, state = _load(solving, bundle, halo)
    arrays = bundle.problem.load("keys", "members") | state
    found = sources.known + sources.shares * arrays["parts"]
    objective = _own_objective(em.expected_parts(classes, sources, found)[1], sources, arrays["parts"], arrays)
    shared = share_finally(classes, sources, found, arrays["members"])
    stored = bundle.reads.load()
    reads = Multimappers(*(stored[name] for name in Multimappers._fields))
    counts = reads.choice_sets["count"]
    sizes = np.diff(classes.term_offsets)[stored["classes"]]
    terms = expand_ranges(classes.term_offsets[stored["classes"]], sizes)
    candidates = np.repeat(reads.candidate_offsets[:-1], sizes) + stored["places"][terms]
    shares = sums_by(candidates, shared.shares[terms], len(reads.candidates))
    first_choices = reads.choice_sets["choice"]
    choices = pick(reads, shares, solving.is_best) if solving.steps else first_choices
    company = (shared.neighbours[stored["classes"]] + solving.empty_window) / (solving.crowded + solving.empty_window)
    posteriors = with_doubts(solving.model, reads, shares, company)

    features = arrays["keys"] >= FIRST_FEATURE
    totals = Sums.of(arrays["keys"][features], amount=shared.parts[features] * UNIT)
    totals = Sums.join([Sums.gather([bundle.certain]), totals])
    sent = send_choices(solving.scratch, reads.choice_sets["origin"], choices, counts, posteriors)
    return sent, totals.store(solving.scratch), Iteration(int(np.count_nonzero(choices != first_choices)), objective)
