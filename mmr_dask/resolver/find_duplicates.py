"""The stages that bring the duplicates of each molecule together, and tell each partition which of its reads follow."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from mmr_conversion.compiled.arrays import Array, group_by, take
from mmr_dask.alignments.rows import alignments_of
from mmr_dask.candidates.finding import CandidateParams, find_candidates
from mmr_dask.candidates.molecules import NO_TEMPLATE, leaders_of, members_of
from mmr_dask.candidates.reads import sort_reads
from mmr_dask.resolver.survey import Survey
from mmr_dask.runtime.context import Context
from mmr_dask.runtime.progress import log
from mmr_dask.runtime.scratch import Scratch
from mmr_dask.runtime.shuffle import ShuffleInput, ShuffleOutput, discard, divide_at, send
from mmr_dask.scanning.molecule_tags import UMI
from mmr_dask.scanning.read_rows import molecule_tags_in

# A duplicate, as its own partition learns of it. The fields are those of a MEMBER.
DUPLICATE = np.dtype([("name", "i8"), ("read", "i8")])
# A template that follows, as its leader's partition learns of it.
LINK = np.dtype([("leader", "i8"), ("partition", "i4"), ("template", "i4")])

_BYTES_A_MEMBER = 200
_BITS_COMPARED = 24
_FEWEST_TO_JUDGE = 20
_FEW_OTHERS = 0.05


class Duplicates(NamedTuple):
    """For each partition, its `duplicates` and the `links` to the followers of its leaders."""

    outputs: list[ShuffleOutput]
    duplicates: list[ShuffleInput]
    links: list[ShuffleInput]


NO_DUPLICATES = Duplicates([], [], [])


class _MemberShared(NamedTuple):
    scratch: Scratch
    params: CandidateParams
    bucket_bits: int
    only_choices: bool


def find_duplicates(
    context: Context,
    surveyed: Survey[Any],
    partitions: Sequence[ShuffleInput],
    params: CandidateParams,
    only_choices: bool = False,
) -> Duplicates:
    """Return the duplicates in these partitions. With `only_choices`, reads are compared where they lie."""
    shared = _MemberShared(context.scratch, params, surveyed.rows.bucket_bits, only_choices)
    members, bits = zip(*context.map("Finding molecules", _send_members, shared, list(enumerate(partitions))))
    _warn_if_alike(surveyed.source.label, np.sum(bits, axis=0))
    by_key = context.shuffle(members, members=_BYTES_A_MEMBER)
    duplicates, links = zip(*context.map("Finding copies", _find_leaders, context.scratch, by_key))
    discard(members)
    each_partition = np.arange(len(partitions) + 1)
    return Duplicates([*duplicates, *links], divide_at(duplicates, each_partition), divide_at(links, each_partition))


def _warn_if_alike(label: str, bits: Array) -> None:
    """If nearly all records have one UMI, they nearly all agree in each bit of its hash. The lowest is always set."""
    if bits[0] >= _FEWEST_TO_JUDGE and np.minimum(bits, bits[0] - bits).max() <= _FEW_OTHERS * bits[0]:
        advice = "check --umi-tag, or say with --umi-field where in the name it is"
        log.warning("%s: nearly all reads have the same UMI, so it may be a sample's index; %s", label, advice)


def _send_members(shared: _MemberShared, item: tuple[int, ShuffleInput]) -> tuple[ShuffleOutput, Array]:
    """Also return how many records have each of the low bits set in the hash of their UMI."""
    number, received = item
    reads = sort_reads(alignments_of(received.read("rows"), received.read("cigars")))
    found = find_candidates(reads.complex_reads, shared.params)
    tags = molecule_tags_in(received)
    assert tags is not None
    members = members_of(reads, found, tags, shared.only_choices)
    members["partition"] = number
    bits = np.array([np.count_nonzero(tags[:, UMI] & 1 << bit) for bit in range(_BITS_COMPARED)])
    return _send_by(shared.scratch, members["key"] >> 64 - shared.bucket_bits, "members", members), bits


def _find_leaders(scratch: Scratch, received: ShuffleInput) -> tuple[ShuffleOutput, ShuffleOutput]:
    members = received.read("members")
    leader_indices = leaders_of(members)
    further = np.flatnonzero(leader_indices != np.arange(len(members)))
    followers = take(members, further)
    leaders = take(members, leader_indices[further])
    duplicates = np.empty(len(followers), DUPLICATE)
    duplicates["name"] = followers["name"]
    duplicates["read"] = followers["read"]
    links = np.empty(len(followers), LINK)
    links["leader"] = leaders["template"]
    links["partition"] = followers["partition"]
    links["template"] = followers["template"]
    # If either is a simple read, the molecule has only one place.
    may_move = (leaders["template"] != NO_TEMPLATE) & (followers["template"] != NO_TEMPLATE)
    return (
        _send_by(scratch, followers["partition"], "duplicates", duplicates),
        _send_by(scratch, leaders["partition"][may_move], "links", links[may_move]),
    )


def _send_by(scratch: Scratch, destinations: Array, name: str, array: Array) -> ShuffleOutput:
    order, keys, offsets = group_by(destinations)
    return send(scratch, keys, **{name: (take(array, order), offsets)})
