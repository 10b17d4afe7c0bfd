"""Reading an input into rows. Simple reads stay where they were read, and the others go to buckets by name.

A chunk can only guess that a read is simple. It sends the hash of the read's name, and if another chunk has that hash
too, it is read again.
"""

import itertools
import re
from collections.abc import Sequence
from typing import Generic, NamedTuple

import numpy as np

from mmr_conversion.bam.header import Header
from mmr_conversion.compiled.arrays import Array, group_by
from mmr_dask.alignments.counts import ReadCounts
from mmr_dask.alignments.simple_reads import StoredReads
from mmr_dask.options import Resolving
from mmr_dask.reading.chunks import read_again
from mmr_dask.reading.input_layout import InputLayout
from mmr_dask.reading.sources import InputFacts, Layout, RecordSource, bucket_bits
from mmr_dask.runtime.context import Context
from mmr_dask.runtime.scratch import Scratch
from mmr_dask.runtime.shuffle import ShuffleInput, ShuffleOutput, discard, divide_at, send
from mmr_dask.scanning.guessing import HELD_BACK
from mmr_dask.scanning.mate_names import SuffixCounts
from mmr_dask.scanning.params import molecule_tags, scan_params
from mmr_dask.scanning.scan_chunks import (
    TAGS_A_ROW,
    HoldingBack,
    ScannedChunk,
    ScanShared,
    highest_sampled,
    scan_chunk,
)
from mmr_dask.scanning.xa_hits import contig_lookup

SAMPLED_ROWS = 200_000

# Memory that a task needs, at most.
BYTES_A_ROW = 320
_BYTES_AN_OPERATION = 16
_BYTES_A_TAG = 64
_BYTES_A_NAME = 32
_BYTES_A_STORED_BYTE = 10

_ALT_NAME = re.compile(r"HLA-.*|.*_(alt|fix)", re.IGNORECASE)


class InputRows(NamedTuple, Generic[Layout]):
    """A row for each record and XA hit of an input, in the scratch store, and what was noticed on the way."""

    layout: Layout
    outputs: list[ShuffleOutput]  # with the arrays `rows` and `cigars`, and `tags` if any of molecules was named
    bucket_bits: int
    held_back: list[StoredReads]  # the aligned simple reads that are not among those
    unaligned: int  # and the number of the unaligned ones
    facts: InputFacts
    sample: StoredReads | None  # of the simple reads, if a table had it
    sent_bases: int  # under the rows of `outputs`

    @property
    def counts(self) -> ReadCounts:
        """What reading alone has counted."""
        return self.facts.counts + ReadCounts(unmapped=self.unaligned, simple_unmapped=self.unaligned)

    @property
    def highest_sampled(self) -> int:
        """The reads up to this hash make the sample from which the library is measured. None is held back."""
        return highest_sampled(SAMPLED_ROWS, self.facts.rows)

    def partitions(self, context: Context) -> list[ShuffleInput]:
        """Return the rows divided among tasks, with all those of a read in the same one."""
        tags = {"tags": _BYTES_A_TAG} if "tags" in self.outputs[0].offsets else {}
        return context.shuffle(self.outputs, rows=BYTES_A_ROW, cigars=_BYTES_AN_OPERATION, **tags)


def share_out(context: Context, stored: Sequence[StoredReads]) -> list[Sequence[StoredReads]]:
    """Return simple reads divided among even tasks."""
    stored = [each for each in stored if each.size]
    if not stored:
        return []
    cuts = context.sizes.cuts(np.arange(len(stored)), _BYTES_A_STORED_BYTE * np.array([each.size for each in stored]))
    return [stored[first:last] for first, last in itertools.pairwise(cuts.tolist())]


def molecule_tags_in(partition: ShuffleInput) -> Array | None:
    """Return a line of molecule tags for each of a partition's rows, or None if no such tag was named."""
    return partition.read("tags").reshape(-1, TAGS_A_ROW) if "tags" in partition.slices else None


def read_rows(
    context: Context, source: RecordSource[Layout], options: Resolving, holds_back: bool = True
) -> InputRows[Layout]:
    """Read an input into rows; and read it again if the names of its mates turn out to differ in a suffix."""
    header = source.header
    stored = source.stored_reads
    holding_back = None
    # The copies of a molecule have different names, so a read's own records do not tell what it weighs.
    if holds_back and stored is None and source.least_chunks(context) and molecule_tags(options) is None:
        is_sorted = header.order_field("SO") == "coordinate"
        holding_back = HoldingBack(SAMPLED_ROWS, source.least_chunks(context), is_sorted)
    shared = ScanShared(
        scratch=context.scratch,
        params=scan_params(options),
        contig_starts=header.contig_starts,
        lookup=contig_lookup(header),
        alt_contigs=np.empty(0, np.int64) if options.allow_alt else _alt_contigs(header),
        bucket_bits=bucket_bits(context),
        molecule_tags=molecule_tags(options),
        holding_back=holding_back,
        suffixed_runs=frozenset(stored.facts.suffixed_runs if stored else ()),
    )
    layout, chunks = source.read(context, scan_chunk, shared, with_qualities=False)
    if stored:
        outputs = [chunk.output for chunk in chunks]
        bases = sum(chunk.bases for chunk in chunks)
        return InputRows(
            layout, outputs, shared.bucket_bits, stored.reads, stored.unaligned, stored.facts, stored.sample, bases
        )
    suffixed_runs = _suffixed_runs(chunks)
    if suffixed_runs and not options.trim_id:
        _discard_chunks(chunks)
        shared = shared._replace(suffixed_runs=suffixed_runs)
        layout, chunks = source.read(context, scan_chunk, shared, with_qualities=False)
    if holding_back:
        assert isinstance(layout, InputLayout)
        chunks = _with_right_guesses(context.for_input(source.size), layout, shared, chunks)
    facts = InputFacts(
        rows=sum(chunk.rows for chunk in chunks),
        positions=np.concatenate([chunk.positions for chunk in chunks]),
        first_hit=0 if any(chunk.hits_start_at_zero for chunk in chunks) else 1,
        has_strands=any(chunk.has_strands for chunk in chunks),
        has_seq=any(chunk.has_seq for chunk in chunks),
        has_pairs=any(chunk.suffixes.paired for chunk in chunks),
        suffixed_runs=sorted(shared.suffixed_runs),
        counts=sum((chunk.counts for chunk in chunks), ReadCounts()),
    )
    held_back = [chunk.held_back for chunk in chunks if chunk.held_back]
    return InputRows(
        layout=layout,
        outputs=[chunk.output for chunk in chunks],
        bucket_bits=shared.bucket_bits,
        held_back=[each.reads for each in held_back],
        unaligned=sum(each.unaligned for each in held_back),
        facts=facts,
        sample=None,
        sent_bases=sum(chunk.bases for chunk in chunks),
    )


def _with_right_guesses(
    context: Context, layout: InputLayout, shared: ScanShared, chunks: list[ScannedChunk]
) -> list[ScannedChunk]:
    """Read again each chunk that held back a read with records elsewhere, or one that the sample needs."""
    assert shared.holding_back is not None
    guesses = [chunk.held_back for chunk in chunks if chunk.held_back]
    names = [guess.names for guess in guesses]
    highest = highest_sampled(SAMPLED_ROWS, sum(chunk.rows for chunk in chunks))
    recalled: Sequence[ShuffleInput | None] = [None] * len(chunks)
    outputs = []
    if len(chunks) > 1 and any(guess.reads.size or guess.unaligned for guess in guesses):
        outputs = context.map("Checking names", _recall, context.scratch, context.shuffle(names, names=_BYTES_A_NAME))
        recalled = [own if len(own.senders) else None for own in divide_at(outputs, np.arange(len(chunks) + 1))]
    wrong = {
        number: shared._replace(holding_back=shared.holding_back._replace(highest_sampled=highest, recalled=own))
        for number, (guess, own) in enumerate(zip(guesses, recalled))
        if own is not None or guess.highest_sent < highest
    }
    _discard_chunks([chunks[number] for number in wrong])
    again = dict(zip(wrong, read_again(context, layout, scan_chunk, wrong)))
    chunks = [again.get(number, chunk) for number, chunk in enumerate(chunks)]
    discard([*outputs, *(chunk.held_back.names for chunk in chunks if chunk.held_back)])
    return chunks


def _recall(scratch: Scratch, received: ShuffleInput) -> ShuffleOutput:
    """Send back to its chunk each name that was held back, and that another chunk has too."""
    names = received.read("names")
    ordered = np.sort(names | HELD_BACK)
    repeated = ordered[1:][ordered[1:] == ordered[:-1]]
    wrong = np.flatnonzero(np.isin(names, repeated))
    senders = received.senders[np.searchsorted(np.cumsum(received.counts("names")), wrong, "right")]
    order, chunks, offsets = group_by(senders)
    return send(scratch, chunks, names=(names[wrong[order]], offsets))


def _discard_chunks(chunks: Sequence[ScannedChunk]) -> None:
    guesses = [chunk.held_back for chunk in chunks if chunk.held_back]
    discard([*(chunk.output for chunk in chunks), *(each.reads for each in guesses), *(each.names for each in guesses)])


def _alt_contigs(header: Header) -> Array:
    """Return the numbers of the contigs that are other versions of a part of the primary assembly."""
    lines = re.findall(r"^@SQ\b[^\n]*\tAH:[^\n]*", header.text, re.MULTILINE)
    marked = {name for line in lines for name in re.findall(r"\tSN:([^\t\r]*)", line)}
    numbers = [number for number, name in enumerate(header.names) if name in marked or _ALT_NAME.fullmatch(name)]
    return np.array(numbers, np.int64)


def _suffixed_runs(chunks: Sequence[ScannedChunk]) -> frozenset[int]:
    totals: dict[int, SuffixCounts] = {}
    for chunk in chunks:
        totals[chunk.run] = totals.get(chunk.run, SuffixCounts()).plus(chunk.suffixes)
    return frozenset(run for run, total in totals.items() if total.name_the_mates)
