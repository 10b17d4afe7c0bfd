"""Measuring the library on a sample of reads that their names choose, so that their order has no bearing."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from mmr_conversion.compiled.arrays import Array
from mmr_dask.alignments.blocks import blocks_of
from mmr_dask.alignments.defects import defects_of
from mmr_dask.alignments.fragment_lengths import FragmentLengths, learn_fragment_lengths
from mmr_dask.alignments.fragments import measure_unique_pairs
from mmr_dask.alignments.multimappers import UniqueReads
from mmr_dask.alignments.placements import tell_of_other_hits
from mmr_dask.alignments.simple_reads import SimpleReads, StoredReads
from mmr_dask.runtime.context import Context
from mmr_dask.runtime.shuffle import ShuffleInput
from mmr_dask.scanning.read_rows import InputRows
from mmr_dask.scanning.read_sample import gather_sample


class ReadSample:
    """The simple reads with the lowest name hashes. They are gathered when they are first needed."""

    def __init__(self, context: Context, rows: InputRows[Any]) -> None:
        self._context = context
        self._rows = rows
        self._stored: StoredReads | None = None

    def gather(self) -> StoredReads:
        """Return the reads in order of hash, with those hashes as `names` unless they come from a table."""
        if self._stored is None:
            self._stored = gather_sample(self._context, self._rows)
        return self._stored

    def fragments(self) -> FragmentLengths | None:
        """Return their fragment lengths, or None if there are too few pairs."""
        if not self._rows.facts.has_pairs:
            return None
        (learnt,) = self._context.map("Measuring fragments", _measure_fragments, None, [self.gather()])
        return learnt

    def unique_reads(self, contig_starts: Array, duplicates: Sequence[ShuffleInput] = ()) -> UniqueReads:
        """Return their blocks and defects, in order of hash, without duplicates."""
        shared = (self._rows.highest_sampled, contig_starts, duplicates)
        (reads,) = self._context.map("Sampling reads", _unique_reads, shared, [self.gather()])
        return reads


def _measure_fragments(_: None, stored: StoredReads) -> FragmentLengths | None:
    alignments, lines = SimpleReads.load([stored])
    lengths, orientations = np.empty((2, len(lines)), np.int64)
    count, spliced = measure_unique_pairs(alignments, lines, lengths, orientations)
    return learn_fragment_lengths(lengths[:count], orientations[:count], spliced)


def _names_of_duplicates(highest: int, duplicates: Sequence[ShuffleInput]) -> Array:
    """Take each partition's duplicates, and return the name hashes of at least those in the sample."""
    names = [np.empty(0, np.int64)]
    for partition in duplicates:
        names.append(partition.read("duplicates")["name"])
        if np.any(names[-1] > highest):  # partitions are in order of hash
            break
    return np.concatenate(names)


def _unique_reads(shared: tuple[int, Array, Sequence[ShuffleInput]], stored: StoredReads) -> UniqueReads:
    highest, contig_starts, duplicates = shared
    alignments, lines = SimpleReads.load([stored])
    if duplicates:
        lines = lines[~np.isin(stored.load()["names"], _names_of_duplicates(highest, duplicates))]
    lines = lines[~tell_of_other_hits(alignments.rows, lines)]
    blocks, block_counts = blocks_of(alignments, lines, contig_starts)
    is_covering = block_counts > 0
    return UniqueReads(blocks, block_counts[is_covering], defects_of(alignments, lines[is_covering]))
