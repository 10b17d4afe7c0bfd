"""How many bytes of a BAM file one task can read within its memory."""

import contextlib
import math
from collections.abc import Sequence

import numpy as np

from mmr_conversion.bam.cram import reader_of
from mmr_conversion.bam.reader import BamFile
from mmr_conversion.errors import DataError
from mmr_dask.reading.sources import bucket_bits
from mmr_dask.runtime.context import Context
from mmr_dask.runtime.task_sizes import USUAL_EXPANSION, TaskSizes

_SAMPLES = 4
_SAMPLE_BYTES = 1 << 16
_MOST_EXPANSION = 1000
# The memory of a task: for each record or XA hit when it scans them, and for each byte when it sorts them.
_BYTES_A_ROW = 260
_COPIES = 3
# The memory of the main process: for each bucket of each chunk, and for each slice between two tasks.
_BYTES_A_BUCKET = 40
_BYTES_A_SLICE = 100


def plan_chunk_size(context: Context, files: Sequence[BamFile]) -> int:
    """Return the size of the chunks, or raise TooLittleMemory if the main process could not keep track of them."""
    sizes = context.sizes
    if context.execution.chunk_size or context.input_size * _MOST_EXPANSION < sizes.task_memory:
        return sizes.chunk_size
    expansion = max(USUAL_EXPANSION, *map(_expansion, files))
    sizes = TaskSizes.of(context.engine, context.execution, context.input_size, context.jobs_at_once, expansion)
    chunks = math.ceil(context.input_size / sizes.chunk_size)
    bookkeeping = chunks * ((_BYTES_A_BUCKET << bucket_bits(context)) + _BYTES_A_SLICE * chunks // 2)
    memory = context.engine.memory
    if bookkeeping > memory.bookkeeping:
        # More memory also makes the chunks fewer.
        factor = math.sqrt(bookkeeping / memory.bookkeeping)
        cause = f"it would be cut into {chunks:,} chunks, whose lists alone need {bookkeeping / 1e6:,.0f} MB"
        raise memory.shortage(cause, factor)
    return sizes.chunk_size


def _expansion(file: BamFile) -> float:
    """Return the most memory for each byte of BAM that a few samples of it need."""
    size = file.source.size
    highest = 0.0
    sample_bytes = max(_SAMPLE_BYTES, file.least_chunk)
    for begin in range(size // (2 * _SAMPLES), size, size // _SAMPLES + 1):
        rows = 0
        inflated = 0
        with contextlib.suppress(DataError):  # reading the whole file will say what is wrong, if anything is
            for batch in reader_of(file.chunk(begin, begin + sample_bytes)):
                rows += batch.total + int(np.count_nonzero(batch.content == ord(";")))  # which ends each XA hit
                inflated += len(batch.content)
        highest = max(highest, max(_BYTES_A_ROW * rows, _COPIES * inflated) / sample_bytes / file.density)
    return highest
