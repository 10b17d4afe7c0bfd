"""What the fragments of a region show of their lengths, where no transcripts are known yet."""

import numpy as np

from mmr_conversion.compiled.arrays import Array, distinct_numbers
from mmr_dask.abundance.lengths import MAX_FRAGMENT_LENGTH, Evidence, histogram
from mmr_dask.transcripts.chains import Chains


def gather_evidence(fragments: Chains, known_sites: Array) -> Evidence:
    """Return the histograms of these fragments, given the annotated splice sites."""
    starts = fragments.block_starts
    ends = fragments.block_ends
    offsets = fragments.read_offsets
    spliced = np.flatnonzero(fragments.blocks["spliced"])
    right = fragments.right_mates
    sites = distinct_numbers(known_sites, ends[spliced - 1], starts[spliced], np.array([np.iinfo(np.int64).max]))
    lefts = starts[offsets[right - 1]]
    weights = fragments.block_weights[offsets[:-1]]
    spans = np.maximum(ends[offsets[right] - 1], ends[offsets[right + 1] - 1]) - lefts
    room = sites[np.searchsorted(sites, lefts, "right")] - lefts
    usable = np.minimum(spans, room) < MAX_FRAGMENT_LENGTH
    return Evidence(
        histogram(fragments.read_lengths, weights),
        histogram(spans, weights[right] * (usable & (spans <= room))),
        histogram(room, weights[right] * (usable & (spans > room))),
        np.array([fragments.weights.sum(), weights[right].sum(), (fragments.read_lengths * weights).sum()]),
    )
