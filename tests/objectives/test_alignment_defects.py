"""Edits and clips against their definitions."""

import re

import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from mmr_dask.alignments.defects import UNKNOWN_EDITS, defects_of
from mmr_dask.alignments.group_by_read import NO_MATE
from mmr_dask.alignments.rows import EDITS_COVER_PAIR, MISSING, OPERATION, ROW, alignments_of

MOST = np.iinfo(np.int32).max
CLIPS = {"": 0, "9M": 0, "9M4S": 4, "3S9M": 3, "5H9M2S": 5, "5H3S9M1S1H": 8, "2S1I9M": 2, "2S9M1S3H": 4, "7S": 7}

# A mate is its CIGAR, its edits, and whether those are of the whole pair.
mates = st.tuples(st.sampled_from(list(CLIPS)), st.sampled_from([0, 1, 4, -2, MISSING, MOST]), st.booleans())


def operations_of(cigar):
    return [int(length) << 4 | "MIDNSH".index(letter) for length, letter in re.findall(r"(\d+)(\D)", cigar)]


def expected_defects(read):
    cigars, edits, cover_pair = zip(*read)
    total = max(edits) if all(cover_pair) else sum(edits)
    return UNKNOWN_EDITS if MISSING in edits else min(max(total, 0), MOST), max(map(CLIPS.get, cigars))


@given(st.lists(st.lists(mates, min_size=1, max_size=2), max_size=6))
def test_defects_are_the_edits_of_both_mates_and_the_longest_clip(reads):
    flat = [mate for read in reads for mate in read]
    rows = np.zeros(len(flat), ROW)
    rows["operations"] = [len(operations_of(cigar)) for cigar, _, _ in flat]
    rows["edits"] = [edits for _, edits, _ in flat]
    rows["row_flags"] = [EDITS_COVER_PAIR * covers_pair for _, _, covers_pair in flat]
    cigars = np.array([operation for cigar, _, _ in flat for operation in operations_of(cigar)], OPERATION)
    indices = iter(range(len(flat)))
    pairs = [(next(indices), next(indices) if len(read) == 2 else NO_MATE) for read in reads]
    found = defects_of(alignments_of(rows, cigars), np.array(pairs, np.int64).reshape(-1, 2))
    assert found.tolist() == list(map(expected_defects, reads))
