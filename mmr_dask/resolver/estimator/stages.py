"""The order of the stages that lead from a sample's fragments to the likelihood's rates."""

from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from mmr_conversion.compiled.arrays import Array, group_by, offsets_of
from mmr_dask.abundance import em
from mmr_dask.abundance.abundances import Abundances, background_rate, crowded_share, describe
from mmr_dask.abundance.constants import BACKGROUND_PRIOR, WINDOW
from mmr_dask.abundance.fits import Catalogue
from mmr_dask.abundance.fragments import Placed
from mmr_dask.abundance.introns import Introns, intron_keys, introns_in
from mmr_dask.abundance.model import Model, learn_model
from mmr_dask.abundance.sums import UNIT, Sums
from mmr_dask.abundance.terms import amounts_of, intron_support
from mmr_dask.alignments.multimappers import Multimappers, UniqueReads
from mmr_dask.resolver.decided import Iteration
from mmr_dask.resolver.estimator import exchange, tasks
from mmr_dask.resolver.estimator.bundles import BYTES_A_LOAD, Bundles, loads_and_links
from mmr_dask.runtime.context import Context
from mmr_dask.runtime.progress import Advance
from mmr_dask.runtime.scratch import ArrayHandle, Scratch
from mmr_dask.runtime.shuffle import ShuffleOutput, discard, divide_at, send

if TYPE_CHECKING:
    from mmr_dask.features.fitting import Features

_BUNDLES_A_SHARD = 2


class Fragments(NamedTuple):
    """A sample's fragments, in parts that tasks can load."""

    load: Callable[[Any], tuple[Placed, Multimappers]]
    parts: Sequence[Any]
    unique: UniqueReads  # a sample of them
    contig_starts: Array
    given_length: tuple[float | None, float | None] = (None, None)  # the mean and the deviation


class Estimate(NamedTuple):
    """What the likelihood makes of a sample."""

    abundances: Abundances
    learnt: dict[str, Any]
    iterations: list[Iteration]
    choices: list[ShuffleOutput]  # of the multimappers, by partition


def estimate(
    context: Context, fragments: Fragments, features: "Features | None", iterations: int, is_best: bool = False
) -> Estimate:
    """Learn the model, find the rates in at most so many exchanges between the bundles, and place the reads."""
    model, bundles, total = _learn(context, fragments, features)
    sent = context.map("Learning", _send_to_bundles, (context.scratch, fragments.load, bundles), fragments.parts)
    count = len(bundles.loads)
    solving = tasks.Solving(context.scratch, model, -(-count // _BUNDLES_A_SHARD) if count > 1 else 0, is_best=is_best)
    received = divide_at(sent, np.arange(count + 1))
    received = [own._replace(memory=int(load) * BYTES_A_LOAD) for own, load in zip(received, bundles.loads)]
    prepared = context.map("Building coverage", tasks.prepare, solving, received)
    discard(sent)
    crowds = np.zeros(max(len(bundle.crowds) for bundle in prepared), np.int64)
    for bundle in prepared:
        crowds[: len(bundle.crowds)] += bundle.crowds
    background = background_rate(crowds, int(fragments.contig_starts[-1]))
    prior = BACKGROUND_PRIOR * background * WINDOW
    solving = solving._replace(
        empty_window=prior, crowded=crowded_share(crowds), steps=em.MOST_STEPS if iterations else 0
    )

    prepared = [bundle._replace(crowds=crowds[:0]) for bundle in prepared]
    with context.stage("Resolving", iterations + 1) as advance:
        visits, objectives, kept = _converge(context, solving, prepared, max(iterations, 1), advance)
        choices, totals, lasts = zip(*context.engine.map(tasks.finish, solving, visits))
    abundances = Abundances(Sums.gather(totals), model, total, background)
    discard([*totals, *kept, *(handle for visit in visits for handle in visit.bundle[:4])])
    history = [Iteration(0, objective) for objective in objectives]
    if iterations:
        history.append(Iteration(*map(sum, zip(*lasts))))
    return Estimate(abundances, describe(abundances, crowds, features), history, list(choices))


def _converge(
    context: Context, solving: tasks.Solving, bundles: list[tasks.Bundle], iterations: int, advance: Advance
) -> tuple[list[tasks.Visit], list[float], list[ArrayHandle | ShuffleOutput]]:
    """Return the bundles with their last halos, the objective before each iteration, and what is left to discard."""
    each_shard = np.arange(solving.shards + 1)
    received = divide_at([bundle.sent for bundle in bundles], each_shard)
    opened = context.engine.map(exchange.open_shard, context.scratch, list(enumerate(received)))
    shards = [shard for shard, _ in opened]
    answers = [answer for _, answer in opened]
    objectives: list[float] = []
    while True:
        discard(bundle.sent for bundle in bundles)
        halos = divide_at(answers, np.arange(len(bundles) + 1)) if answers else [None]
        visits = [tasks.Visit(bundle, halo, bundle.memory) for bundle, halo in zip(bundles, halos)]
        if len(objectives) == iterations or all(bundle.is_settled for bundle in bundles):
            return visits, objectives, [*shards, *answers]
        bundles = context.engine.map(tasks.solve, solving, visits)
        discard([*answers, *(visit.bundle.state for visit in visits)])
        objectives.append(sum(bundle.objective for bundle in bundles))
        received = divide_at([bundle.sent for bundle in bundles], each_shard)
        answers = context.engine.map(exchange.pass_on, context.scratch, list(zip(shards, received)))
        advance()


def _learn(context: Context, fragments: Fragments, features: "Features | None") -> tuple[Model, Bundles, float]:
    found, amounts = zip(*context.map("Learning", _survey, (context.scratch, fragments.load), fragments.parts))
    with context.stage("Learning", 1):
        introns, loads, links = map(Sums.gather, zip(*found))
        discard(handle for own in found for handle in own)
        annotated = units = (np.empty(0, np.int64), np.empty(0, np.int64))
        if features is not None:
            annotated = features.on_genome(*features.index.introns)
            units = features.on_genome(features.index.units.starts, features.index.units.ends)
        supported = Introns.of(introns.keys, introns.fragments("amount"), intron_keys(*annotated))
        catalogue = None if features is None else Catalogue.of(features)
        model = learn_model(fragments.unique, supported, catalogue, fragments.contig_starts, fragments.given_length)
        return model, Bundles.of(loads, links, *units), sum(amounts) / UNIT


def _survey(
    shared: tuple[Scratch, Callable[[Any], tuple[Placed, Multimappers]]], part: Any
) -> tuple[list[ArrayHandle], int]:
    """Return the Sums of the introns' reads, and those of `loads_and_links`; and the amount of all fragments."""
    scratch, load = shared
    placed, reads = load(part)
    of_candidates = np.rint(intron_support(reads) * UNIT) * reads.candidate_weights
    introns = []
    for blocks, amounts in (
        (placed.blocks, np.repeat(placed.amounts, placed.sizes)),
        (reads.blocks, np.repeat(of_candidates, reads.candidates["blocks"])),
    ):
        spliced, keys = introns_in(blocks)
        introns.append(Sums.of(keys, amount=amounts[spliced]))
    stored = [sums.store(scratch) for sums in (Sums.join(introns), *loads_and_links(placed, reads))]
    return stored, int(placed.amounts.sum() + amounts_of(reads).sum())


def _send_to_bundles(
    shared: tuple[Scratch, Callable[[Any], tuple[Placed, Multimappers]], Bundles], part: Any
) -> ShuffleOutput:
    scratch, load, bundles = shared
    placed, reads = load(part)
    every = np.arange(len(bundles.loads) + 1)

    def in_order(owners: Array) -> tuple[Array, Array]:
        return group_by(owners)[0], offsets_of(np.bincount(owners, minlength=len(every) - 1))

    order, fragments = in_order(bundles.of_placed(placed))
    placed = placed.take(order)
    order, choice_sets = in_order(bundles.of_multimappers(reads))
    reads = reads.take(order)
    candidates = reads.candidate_offsets[choice_sets]
    return send(
        scratch,
        every[:-1],
        placed_blocks=(placed.blocks, placed.offsets[fragments]),
        placed_sizes=(placed.sizes, fragments),
        placed_amounts=(placed.amounts, fragments),
        choice_sets=(reads.choice_sets, choice_sets),
        candidates=(reads.candidates, candidates),
        blocks=(reads.blocks, reads.block_offsets[candidates]),
    )
