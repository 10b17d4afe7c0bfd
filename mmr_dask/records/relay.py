"""Sending whole records from chunks to chunks.

Any chunk may have a record for any other, and the main process keeps a line for each such pair. With many chunks, the
records therefore go to a group of chunks first, where a further task sorts them out.
"""

import itertools
import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from mmr_conversion.compiled.arrays import Array, offsets_of, slices_by_size
from mmr_dask.records.batches import BatchSender, RecordBatch, receive_batch
from mmr_dask.runtime.context import Context
from mmr_dask.runtime.scratch import Scratch
from mmr_dask.runtime.shuffle import ShuffleInput, ShuffleOutput, discard, divide_at

FEW_CHUNKS = 100
_COPIES_IN_MEMORY = 5


class Relay(NamedTuple):
    """The way of records among so many chunks."""

    chunks: int
    destinations: Callable[[RecordBatch], Array]  # the chunk of each record

    @property
    def group(self) -> int:
        """The number of chunks that share a key."""
        return 1 if self.chunks <= FEW_CHUNKS else math.isqrt(self.chunks)

    def add(self, sender: BatchSender, batch: RecordBatch) -> None:
        """Give a sending task's records their keys."""
        sender.add(batch, self.destinations(batch) // self.group)

    def by_chunk(self, context: Context, label: str, sent: Sequence[ShuffleOutput]) -> list[ShuffleOutput]:
        """Return what the tasks sent with the chunks as its keys, after a stage with this label if need be."""
        if self.group == 1:
            return list(sent)
        most = context.sizes.task_memory // _COPIES_IN_MEMORY
        groups = divide_at(sent, np.arange(self.chunks // self.group + 2))
        parts = [_parts(received, most) for received in groups if len(received.senders)]
        if not parts:
            return list(sent)
        outputs = context.map(label, _sort_out, (context.scratch, self), list(itertools.chain(*parts)))
        discard(sent)
        return outputs


def _parts(received: ShuffleInput, most: int) -> list[ShuffleInput]:
    return [received.part(first, last) for first, last in slices_by_size(offsets_of(received.counts("data")), most)]


def _sort_out(shared: tuple[Scratch, Relay], received: ShuffleInput) -> ShuffleOutput:
    scratch, relay = shared
    batch = receive_batch(received)
    sender = BatchSender()
    sender.add(batch, relay.destinations(batch))
    return sender.send(scratch)
