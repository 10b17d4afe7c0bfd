"""The stage that gives each duplicate of a molecule the choice and the posteriors of the read that leads."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from mmr_conversion.compiled.arrays import Array, expand_ranges, group_by, offsets_of, take
from mmr_dask.alignments.rows import CHUNK_SHIFT
from mmr_dask.candidates.finding import Candidates
from mmr_dask.candidates.molecules import LEAD, choice_set_offsets, follow, sites_of
from mmr_dask.resolver.decided import ComplexReads, DecidedPartition
from mmr_dask.runtime.context import Context
from mmr_dask.runtime.scratch import ArrayHandle, Scratch
from mmr_dask.runtime.shuffle import ShuffleInput, ShuffleOutput, discard, divide_at, send

_LABEL = "Moving copies"


class _FollowShared(NamedTuple):
    scratch: Scratch
    has_posteriors: bool


def follow_leaders(
    context: Context, decided: Sequence[DecidedPartition], links: Sequence[ShuffleInput], has_posteriors: bool
) -> list[ShuffleOutput]:
    """Take each partition's choices and links, and return the followers' choices in the form of the sweep tasks'."""
    shared = _FollowShared(context.scratch, has_posteriors)
    leads = context.map(_LABEL, _send_leads, shared, list(zip(decided, links)))
    received = divide_at(leads, np.arange(len(decided) + 1))
    items = [(number, partition.complex_reads, received[number]) for number, partition in enumerate(decided)]
    choices = context.map(_LABEL, _follow_leads, shared, items)
    discard(leads)
    return choices


def _candidates_of(found: Candidates, templates: Array) -> tuple[Array, Array]:
    """Return the indices of these templates' candidates, and how many each has."""
    offsets = offsets_of(found.choice_sets["count"])[choice_set_offsets(found)]
    counts = np.diff(offsets)[templates]
    return expand_ranges(offsets[templates], counts), counts


def _send_leads(shared: _FollowShared, item: tuple[DecidedPartition, ShuffleInput]) -> ShuffleOutput:
    decided, received = item
    alignments, found = ComplexReads.load(decided.complex_reads)
    links = received.read("links")
    order, partitions, offsets = group_by(links["partition"])
    links = take(links, order)
    candidates, counts = _candidates_of(found, links["leader"])
    sites = sites_of(alignments, np.take(found.pairs, candidates, axis=0))
    is_chosen = np.zeros(len(found.pairs), bool)
    is_chosen[found.choice_sets["first"] + decided.choices(found)] = True
    leads = np.zeros(len(candidates), LEAD)
    leads["place"] = sites["place"]
    leads["shape"] = sites["shape"]
    leads["is_chosen"] = is_chosen[candidates]
    if (posteriors := decided.posteriors(found)) is not None:
        leads["posterior"] = posteriors[candidates]
    return send(
        shared.scratch,
        partitions,
        templates=(links["template"].astype(np.int64), offsets),
        counts=(counts, offsets),
        leads=(leads, offsets_of(counts)[offsets]),
    )


def _follow_leads(shared: _FollowShared, item: tuple[int, ArrayHandle, ShuffleInput]) -> ShuffleOutput:
    number, complex_reads, received = item
    alignments, found = ComplexReads.load(complex_reads)
    templates = received.read("templates")
    candidates, counts = _candidates_of(found, templates)
    sites = sites_of(alignments, np.take(found.pairs, candidates, axis=0))
    followed = follow(sites, offsets_of(counts), received.read("leads"), offsets_of(received.read("counts")))

    set_offsets = choice_set_offsets(found)
    choice_sets = expand_ranges(set_offsets[templates], np.diff(set_offsets)[templates])
    choices = candidates[followed.is_chosen] - found.choice_sets["first"][choice_sets]
    arrays = {"origins": (number << CHUNK_SHIFT) + choice_sets, "choices": choices.astype(np.int32)}
    if shared.has_posteriors:
        arrays["posteriors"] = followed.posteriors
    whole = {name: (array, np.array([0, len(array)])) for name, array in arrays.items()}
    return send(shared.scratch, np.array([number]), **whole)
