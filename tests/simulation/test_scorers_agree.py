"""The benchmarks score placements without the product's code. Both scorers must give the same figures."""

import csv

import pysam
import pytest

from benchmarks.accuracy import scoring
from mmr_dask.simulation import score
from support import needs, read_records

_CONTIG_STEP = 1_000_000  # a whole number of the scorers' bins


@needs("samtools")
def test_the_two_scorers_agree(single_reads, tmp_path):
    with open(single_reads.truth) as lines:
        truth = {row["read"]: row for row in csv.DictReader(lines, delimiter="\t")}
    # The benchmarks' files have one contig, and the truth in each read's name.
    joined = tmp_path / "joined.bam"
    with pysam.AlignmentFile(str(joined), "wb", reference_names=["all"], reference_lengths=[10**8]) as out:
        for record in read_records(single_reads.alignments):
            if record.is_unmapped:
                continue
            origin = truth[record.query_name]
            position = record.header.get_tid(origin["contig"]) * _CONTIG_STEP + int(origin["pos"]) - 1
            copy = pysam.AlignedSegment(out.header)
            copy.query_name = f"{int(record.query_name[1:])}:gene:{position}:{position}"
            copy.flag = record.flag
            copy.reference_id = 0
            copy.reference_start = record.reference_id * _CONTIG_STEP + record.reference_start
            copy.cigarstring = record.cigarstring
            out.write(copy)
    ours = score(single_reads.alignments.parent, single_reads.alignments)
    theirs = scoring.placement(joined, scoring.primaries(joined, joined))
    assert theirs == pytest.approx({name: getattr(ours, name) for name in theirs})
