"""Telling the introns of alignments apart."""

import numpy as np

from mmr_conversion.compiled.arrays import Array

_SCATTER = np.uint64(0x9E3779B97F4A7C15)


def junction_hashes(starts: Array, ends: Array) -> Array:
    """Return a hash of each intron, given in genome positions. The high bits are the best mixed."""
    return (starts.astype(np.uint64) * _SCATTER + ends.astype(np.uint64)) * _SCATTER


def junctions_in(blocks: Array) -> tuple[Array, Array]:
    """Return the indices of the blocks that follow an intron, and those introns' hashes."""
    spliced = np.flatnonzero(blocks["spliced"])
    starts = blocks["start"]
    lengths = blocks["length"]
    return spliced, junction_hashes(starts[spliced - 1] + lengths[spliced - 1], starts[spliced])
