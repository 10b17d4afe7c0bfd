"""A sample of an input's simple reads that their names choose, so that their order has no bearing."""

from typing import Any

import numpy as np

from mmr_conversion.compiled.arrays import sorting_order
from mmr_dask.alignments.group_by_read import group_reads
from mmr_dask.alignments.rows import NAMELESS, alignments_of
from mmr_dask.alignments.simple_reads import SimpleReads, StoredReads
from mmr_dask.runtime.context import Context
from mmr_dask.runtime.scratch import Scratch
from mmr_dask.runtime.shuffle import ShuffleInput, divide_at
from mmr_dask.scanning.read_rows import InputRows
from mmr_dask.scanning.scan_chunks import LOWEST_HASH


def gather_sample(context: Context, rows: InputRows[Any]) -> StoredReads:
    """Return the simple reads with the lowest name hashes, in order of hash.

    They have those hashes as `names`, unless they come from a table.
    """
    if rows.sample is not None:
        return rows.sample
    shift = 64 - rows.bucket_bits
    inputs = divide_at(rows.outputs, np.array([LOWEST_HASH >> shift, (rows.highest_sampled >> shift) + 1]))
    (stored,) = context.map("Sampling reads", _gather, (context.scratch, rows.highest_sampled), inputs)
    return stored


def _gather(shared: tuple[Scratch, int], received: ShuffleInput) -> StoredReads:
    scratch, highest = shared
    alignments = alignments_of(received.read("rows"), received.read("cigars"))
    alignments = alignments.take(np.flatnonzero(alignments.rows["name_high"] <= highest))
    rows = alignments.rows
    lines = group_reads(alignments).simple
    lines = lines[rows["name_low"][lines[:, 0]] != NAMELESS]  # their hashes follow their order
    # Runs may share a name, and so may a single read and a pair.
    firsts = lines[:, 0]
    lines = lines[sorting_order(rows["name_low"][firsts] ^ rows["flag"][firsts])]
    lines = lines[sorting_order(rows["name_high"][lines[:, 0]])]
    return scratch.put(SimpleReads(alignments, lines).shortened() | {"names": rows["name_high"][lines[:, 0]]})
