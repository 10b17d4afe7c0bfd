"""One way to pass over an input's records in parallel, whether they lie in BAM files, in a stream or in a table."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from typing import Generic, NamedTuple, TypeVar

from mmr_conversion.bam.header import Header
from mmr_conversion.bam.layout import Records
from mmr_conversion.compiled.arrays import Array
from mmr_dask.alignments.counts import ReadCounts
from mmr_dask.alignments.simple_reads import StoredReads
from mmr_dask.runtime.context import Context
from mmr_dask.runtime.engine import Result, Shared

Layout = TypeVar("Layout")
Batches = Iterator[tuple[int, Records]]  # each batch, after the id of its first record
ChunkTask = Callable[[Shared, int, Batches], Result]  # the number is that of the sequencing run

RECORD_BYTES_A_BAM_BYTE = 5
_INPUT_BYTES_A_BUCKET = 2 << 20
_FEWEST_BUCKETS = 255  # a small file of XA hits can make millions of pairs
_MOST_BUCKET_BITS = 12


class InputFacts(NamedTuple):
    """What only a pass over all the records of an input can tell."""

    rows: int
    positions: Array  # a sample of where alignments lie along the genome
    first_hit: int  # what HI starts at in this input
    has_strands: bool
    has_seq: bool
    has_pairs: bool
    suffixed_runs: list[int]  # those whose mates are named apart
    counts: ReadCounts  # those that count records


class SimpleReadSet(NamedTuple):
    """All the simple reads of a sample, and what else must be known so that their records need not be read."""

    reads: list[StoredReads]  # the aligned ones
    unaligned: int
    sample: StoredReads  # those with the lowest name hashes, in order of hash
    facts: InputFacts


class RecordSource(ABC, Generic[Layout]):
    """The records of one sample."""

    header: Header
    label: str  # its name in messages
    size: int  # in bytes of BAM; a guess until a stream has been read
    stored_reads: SimpleReadSet | None = None  # if there are any, `read` leaves their records out

    @abstractmethod
    def read(
        self, context: Context, task: ChunkTask[Shared, Result], shared: Shared, with_qualities: bool = True
    ) -> tuple[Layout, list[Result]]:
        """Run the task on each chunk of records. Return how the input is laid out, and the task's results.

        A task that can do without the qualities may get none, where that is faster.
        """

    def least_chunks(self, context: Context) -> int:
        """Return a number of chunks that `read` will reach, or 0 if its layout lets no chunk be read again."""
        return 0


def bucket_bits(context: Context) -> int:
    """Return how many bits of a read name's hash choose its bucket, for an input of the context's size."""
    buckets = max(context.input_size // _INPUT_BYTES_A_BUCKET, 4 * context.engine.slots, _FEWEST_BUCKETS)
    return min(buckets.bit_length(), _MOST_BUCKET_BITS)
