"""How much each read weighs: nothing if it is a duplicate of a molecule, and otherwise what its tag says."""

from typing import NamedTuple

import numpy as np

from mmr_conversion.compiled.arrays import Array
from mmr_conversion.errors import DataError
from mmr_dask.alignments.counts import ReadCounts
from mmr_dask.candidates import notes
from mmr_dask.candidates.finding import NO_CHOICE_SET, Candidates, primaries_left_whole
from mmr_dask.candidates.reads import SortedReads
from mmr_dask.scanning.molecule_tags import ABSENT, CELL, MAX_TOTAL_WEIGHT, OF_PRIMARY, UMI, UNUSABLE, WEIGHT


class ComplexWeights(NamedTuple):
    """The weight of each choice set, and of each primary of the reads that are left whole."""

    of_choice_sets: Array
    of_left_whole: Array


def tags_of_reads(reads: SortedReads, found: Candidates, of_rows: Array) -> Array:
    """Take the molecule tags of each row, and return those of each simple read and then of each template."""
    first, last = reads.simple.T
    simple = np.maximum(of_rows[first], of_rows[np.maximum(first, last)])
    templates = np.maximum.reduceat(of_rows[reads.complex_rows], found.templates["start"], axis=0)
    return np.concatenate([simple, templates]) & OF_PRIMARY - 1


def weights_in(tags: Array) -> Array:
    """Return the weight in each line of molecule tags, or 1 if it has none that can be used."""
    return np.maximum((tags[:, WEIGHT] & OF_PRIMARY - 1) >> 1, 1)


def weigh_reads(
    reads: SortedReads, found: Candidates, of_rows: Array, duplicates: Array
) -> tuple[Array, ComplexWeights, ReadCounts]:
    """Return the weights of the simple reads and of the others, and their counts for --stats.

    `duplicates` are the duplicates, as indices into the result of `tags_of_reads`.
    """
    tags = tags_of_reads(reads, found, of_rows)
    weights = weights_in(tags)
    weights[duplicates] = 0
    simple, of_templates = np.split(weights, [len(reads.simple)])
    of_choice_sets = np.empty(len(found.choice_sets), np.int64)
    is_placed = np.zeros(len(of_templates), bool)
    for side in ("first_set", "last_set"):
        has_set = found.templates[side] != NO_CHOICE_SET
        of_choice_sets[found.templates[side][has_set]] = of_templates[has_set]
        is_placed |= has_set
    # These may be different reads with one name, so each has the weight of its own record.
    left_whole = primaries_left_whole(reads.complex_reads, found, notes.LEFT_WHOLE)[:, 0]
    of_left_whole = weights_in(of_rows[reads.complex_rows[left_whole]])

    placed = tags[np.append(np.ones(len(simple), bool), is_placed)]
    counts = ReadCounts(
        copies=len(duplicates),
        total_weight=int(simple.sum() + of_templates[is_placed].sum() + of_left_whole.sum()),
        without_umi=int(np.count_nonzero(placed[:, UMI] == ABSENT)),
        without_cell=int(np.count_nonzero(placed[:, CELL] == ABSENT)),
        without_weight=int(np.count_nonzero(placed[:, WEIGHT] == ABSENT)),
        bad_weights=int(np.count_nonzero(placed[:, WEIGHT] == UNUSABLE)),
    )
    return simple, ComplexWeights(of_choice_sets, of_left_whole), counts


def check_total_weight(counts: ReadCounts, label: str) -> None:
    """Refuse the input with this label if its reads weigh more than coverage can hold."""
    if counts.total_weight > max(MAX_TOTAL_WEIGHT, counts.reads):
        raise DataError(
            f"{label}: the values of --weight-tag add up to more than {MAX_TOTAL_WEIGHT:,}, which is the limit for a "
            "sample; check that the tag is a number of reads"
        )
