"""Sorting rows into simple reads, which have one primary a mate and nothing else, and complex reads."""

from typing import NamedTuple

import numpy as np

from mmr_conversion.compiled.arrays import Array
from mmr_dask.alignments.group_by_read import group_reads
from mmr_dask.alignments.rows import Alignments
from mmr_dask.alignments.split_reads import mark_alternatives
from mmr_dask.candidates.namesakes import mark_namesakes


class SortedReads(NamedTuple):
    """Rows divided into simple reads and complex reads, which need a search for candidates."""

    alignments: Alignments
    simple: Array  # a line for each simple read that is aligned: its one or two rows
    unaligned: int
    complex_reads: Alignments  # their rows, by name hash, mate, role and position
    namesakes: int  # the names that different reads share
    complex_rows: Array  # where the rows of `complex_reads` lie in `alignments`


def sort_reads(alignments: Alignments) -> SortedReads:
    """Return all the rows of some reads sorted into simple and complex reads, with namesakes told apart."""
    reads = group_reads(alignments)
    complex_reads = alignments.take(reads.complex_reads)
    marks = np.zeros(len(complex_reads.rows), np.int64)
    namesakes = mark_namesakes(complex_reads, marks)
    members = reads.complex_reads
    # Namesakes stay complex even with one record a mate, so that a table keeps them together.
    if marks.any():
        complex_reads.rows["name_high"] ^= marks
        complex_reads, members = _in_order(complex_reads, members)
    if mark_alternatives(complex_reads):  # a row's role decides its place in the order
        complex_reads, members = _in_order(complex_reads, members)
    return SortedReads(alignments, reads.simple, reads.unaligned, complex_reads, namesakes, members)


def _in_order(complex_reads: Alignments, members: Array) -> tuple[Alignments, Array]:
    order = group_reads(complex_reads, finds_simple=False).complex_reads
    return complex_reads.take(order), members[order]
