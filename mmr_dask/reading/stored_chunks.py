"""Chunks of records that wait in the scratch store, since their input cannot be read twice or is in another order."""

from typing import NamedTuple

import numpy as np

from mmr_conversion.bam.layout import Records
from mmr_conversion.bam.reader import BATCH_BYTES
from mmr_conversion.compiled.arrays import Array, offsets_of, slices_by_size
from mmr_dask.alignments.rows import CHUNK_SHIFT
from mmr_dask.reading.sources import Batches
from mmr_dask.runtime.scratch import ArrayHandle, Scratch


class StoredChunk(NamedTuple):
    """Records in the order of the input."""

    number: int
    handle: ArrayHandle

    @classmethod
    def of(cls, scratch: Scratch, number: int, records: Records, ids: Array | None = None) -> "StoredChunk":
        """Store the records. `ids` are their numbers in the input, and are needed if some are left out."""
        arrays = {"data": records.content, "sizes": records.sizes.astype(np.int32)}
        return cls(number, scratch.put(arrays if ids is None else arrays | {"ids": ids}))

    def batches(self) -> Batches:
        """Yield the records in batches that fit the processor's cache."""
        arrays = self.handle.load("data", "sizes")
        records = Records(arrays["data"], offsets_of(arrays["sizes"]))
        for first, last in slices_by_size(records.offsets, BATCH_BYTES):
            yield (self.number << CHUNK_SHIFT) + first, records.part(first, last)

    def ids(self) -> Array | None:
        """Return the records' numbers in the input, or None if they follow those of the chunk before."""
        return self.handle.load("ids")["ids"] if "ids" in self.handle.sections else None
