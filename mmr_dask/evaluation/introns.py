"""Introns: how they agree with an annotation under each of 700 filters, and between inputs."""

import itertools
from typing import Any, NamedTuple

import numpy as np

from mmr_conversion.compiled.arrays import Array, offsets_of, take
from mmr_conversion.compiled.jit import kernel
from mmr_dask.evaluation.error_profiles import ratio, ratios
from mmr_dask.features.annotation import Annotation

SEGMENTS = (2, 4, 6, 8, 10, 12, 15, 20, 25, 30)
EDITS = range(7)
SUPPORTS = range(1, 11)
# So many alignments of one input have this intron. `segment` is the number of SEGMENTS that their shortest reaches,
# and `edits` stops at one above the most that a filter allows.
JUNCTION = np.dtype(
    [("start", "i8"), ("length", "i4"), ("input", "i2"), ("segment", "i1"), ("edits", "i1"), ("count", "i8")]
)
SUPPORT = np.dtype([("start", "i8"), ("length", "i4"), ("input", "i2"), ("annotated", "i2"), ("count", "i8")])
_INTRONS_AT_ONCE = 1 << 14


class IntronCounts(NamedTuple):
    """Counts of introns, which add up over ranges of the genome. Each array's first axis is the input."""

    found: Array  # by whether annotated
    passing: Array  # by whether annotated, shortest segment, most edits, and the support left, up to the highest
    common: Array  # by other input
    shared: Array  # by the number of other inputs


def intron_keys(starts: Array, ends: Array) -> Array:
    """Return a key for each intron. Complex numbers sort as pairs, and hold any genome position exactly."""
    return starts + 1j * ends


def annotated_introns(genes: Annotation, contig_starts: Array) -> Array:
    """Return the sorted keys of an annotation's distinct introns."""
    transcripts = np.repeat(np.arange(len(genes.transcript_ids)), genes.exons.sizes)
    exon_starts, exon_ends = genes.exons.along(contig_starts)
    starts = exon_ends[:-1]
    ends = exon_starts[1:]
    return np.unique(intron_keys(starts, ends)[(transcripts[:-1] == transcripts[1:]) & (starts < ends)])


def junctions_of(blocks: Array, counts: Array, edits: Array, input: int) -> Array:
    """Return a JUNCTION for each intron of one input's alignments, which have `counts` blocks, at least one each."""
    junctions = np.empty(len(blocks), JUNCTION)
    if len(blocks) == 0:
        return junctions
    starts = blocks["start"]
    lengths = blocks["length"]
    shortest = np.minimum.reduceat(lengths, offsets_of(counts)[:-1])
    junctions["start"] = starts + lengths
    junctions["input"] = input
    junctions["count"] = 1
    junctions["length"][:-1] = np.where(blocks["spliced"][1:], starts[1:] - junctions["start"][:-1], 0)
    junctions["length"][-1] = 0
    junctions["segment"] = np.repeat(np.searchsorted(SEGMENTS, shortest, "right"), counts)
    junctions["edits"] = np.repeat(np.clip(edits, 0, len(EDITS)), counts)
    return take(junctions, np.flatnonzero(junctions["length"] > 0))


def merged(junctions: Array) -> Array:
    """Return the junctions sorted, and with equal ones added up."""
    fields = ("start", "length", "input", "segment", "edits")
    junctions = take(junctions, np.lexsort([junctions[name] for name in reversed(fields)]))
    firsts = np.flatnonzero(_changes(junctions, *fields))
    distinct = take(junctions, firsts)
    distinct["count"] = np.add.reduceat(junctions["count"], firsts)
    return distinct


def count_introns(junctions: Array, annotated: Array, inputs: int) -> tuple[IntronCounts, Array]:
    """Take all the junctions of some introns, and return their counts and a SUPPORT row for each intron and input."""
    junctions = merged(junctions)
    firsts = np.flatnonzero(_changes(junctions, "start", "length", "input"))
    supports = np.empty(len(firsts), SUPPORT)
    for name in ("start", "length", "input"):
        supports[name] = junctions[name][firsts]
    keys = intron_keys(supports["start"], supports["start"] + supports["length"])
    supports["annotated"] = np.searchsorted(annotated, keys, "right") - np.searchsorted(annotated, keys)
    supports["count"] = np.add.reduceat(junctions["count"], firsts)

    found = np.zeros((inputs, 2), np.int64)
    common = np.zeros((inputs, inputs), np.int64)
    np.add.at(found, (supports["input"], supports["annotated"]), 1)
    passing = np.zeros((inputs, 2, len(SEGMENTS), len(EDITS), len(SUPPORTS) + 1), np.int64)
    work = np.empty((len(SEGMENTS) + 1, len(EDITS) + 1), np.int64)
    _apply_filters(junctions, np.append(firsts, len(junctions)), supports, work, passing)

    introns = np.cumsum(_changes(supports, "start", "length")) - 1
    shared = np.zeros_like(common)
    np.add.at(shared, (supports["input"], np.bincount(introns)[introns] - 1), 1)
    for first in range(0, int(introns.max(initial=-1)) + 1, _INTRONS_AT_ONCE):
        part = slice(*np.searchsorted(introns, [first, first + _INTRONS_AT_ONCE]))
        has = np.zeros((_INTRONS_AT_ONCE, inputs), np.float32)
        has[introns[part] - first, supports["input"][part]] = 1
        common += (has.T @ has).astype(np.int64)
    return IntronCounts(found, passing, common, shared), supports


def accuracy(predicted: int, correct: int, annotated: int) -> dict[str, Any]:
    """Return the precision, the recall and the F-score that follow from these numbers of introns."""
    return {
        "predicted": predicted,
        "correct": correct,
        "precision": ratio(correct, predicted),
        "recall": ratio(correct, annotated),
        "f_score": ratio(2 * correct, predicted + annotated),
    }


def filter_rows(counts: IntronCounts, input: int, annotated: int) -> list[dict[str, Any]]:
    """Return the accuracy of one input under each of the 700 filters, with the looser ones first."""
    at_least = np.cumsum(counts.passing[input][..., ::-1], axis=-1)[..., ::-1]
    predicted = at_least.sum(axis=0).tolist()
    correct = at_least[1].tolist()
    return [
        {"min_segment": segment, "max_edits": edits, "min_support": support}
        | accuracy(predicted[i][edits][support], correct[i][edits][support], annotated)
        for support, (i, segment), edits in itertools.product(SUPPORTS, enumerate(SEGMENTS), reversed(EDITS))
    ]


def best_filter(rows: list[dict[str, Any]], unfiltered: dict[str, Any], annotated: int) -> dict[str, Any]:
    """Return the first of the rows that have the highest F-score, or no filter if that is better than all."""
    no_filter = {"min_segment": 0, "max_edits": None, "min_support": 1} | unfiltered
    return max([*rows, no_filter], key=lambda row: row["correct"] / max(row["predicted"] + annotated, 1))


def agreement(counts: IntronCounts) -> dict[str, Any]:
    """Return how many introns the inputs share, as matrices with a row for each input."""
    own = np.broadcast_to(counts.found.sum(axis=1)[:, None], counts.common.shape)
    return {
        "common": counts.common.tolist(),
        "jaccard": list(map(ratios, counts.common, own + own.T - counts.common)),
        "share_in_common": list(map(ratios, counts.common, own)),
        "share_in_k_others": list(map(ratios, counts.shared, own)),
    }


def _changes(rows: Array, *fields: str) -> Array:
    """Return whether each row differs from the one before in any of the fields."""
    changes = np.arange(len(rows)) == 0
    for name in fields:
        changes[1:] |= rows[name][1:] != rows[name][:-1]
    return changes


@kernel
def _apply_filters(junctions: Array, offsets: Array, supports: Array, work: Array, passing: Array) -> None:
    segments = work.shape[0] - 1
    most_edits = work.shape[1] - 1
    for intron in range(len(supports)):
        for segment in range(segments + 1):
            for edits in range(most_edits + 1):
                work[segment, edits] = 0
        for i in range(offsets[intron], offsets[intron + 1]):
            work[junctions[i].segment, junctions[i].edits] = junctions[i].count
        own = supports[intron]
        for segment in range(segments, 0, -1):
            left = 0
            for edits in range(most_edits):
                left += work[segment, edits]
                work[segment - 1, edits] += work[segment, edits]
                passing[own.input, own.annotated, segment - 1, edits, min(left, passing.shape[4] - 1)] += 1
