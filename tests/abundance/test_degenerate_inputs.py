"""Inputs with next to nothing to weigh or to learn from. Worth running with NUMBA_BOUNDSCHECK=1 too."""

import json

import pysam
import pytest

import mmr_dask
from abundance.made_up_samples import Hit, lines_of, write_genes
from support import header_text, read_records

CONTIGS = {"first": 0, "one": 1024, "empty": 0, "dot": 1, "tiny": 9, "two": 700, "last": 0}
AT_THE_ENDS = [Hit("one", 0, "1M"), Hit("one", 1023, "1M"), Hit("two", 0, "9M"), Hit("two", 691, "9M", reverse=1)]
ON_TINY_CONTIGS = [Hit("dot", 0, "1M"), Hit("tiny", 0, "9M", reverse=1), Hit("tiny", 8, "1M")]
PAST_THE_ENDS = [Hit("one", 1000), Hit("two", 690, reverse=1), Hit("two", 650, "20M500N30M"), Hit("dot", 0)]
NOWHERE = [Hit("two", 5000), Hit("first", 0), Hit("empty", 3), Hit("last", 0)]
COVERING_NOTHING = [Hit("one", 4, "50S"), Hit("two", 4, "50I"), Hit("two", 90, "25S10N25I")]


def write_reads(path, reads):
    """htslib parses no SAM under a header with an empty contig, but writes BAM under one."""
    parsable = pysam.AlignmentHeader.from_text(header_text(dict.fromkeys(CONTIGS, 10_000)))
    with pysam.AlignmentFile(str(path), "wb", header=pysam.AlignmentHeader.from_text(header_text(CONTIGS))) as bam:
        for line in lines_of(reads):
            bam.write(pysam.AlignedSegment.fromstring(line.replace(" ", "\t"), parsable))
    return path


def alone_and_together(hits):
    return [[hit] for hit in hits] + [hits] * 3


SAMPLES = {
    "no reads": [],
    "one unique read": [[Hit("one", 4)]],
    "no unique reads": [[Hit("one", 4), Hit("two", 4)]],
    "no covering blocks": alone_and_together(COVERING_NOTHING),
    "one candidate without blocks": [[Hit("one", 4, "50I"), Hit("two", 4)]] * 3,
    "at the ends": alone_and_together(AT_THE_ENDS),
    "tiny contigs": alone_and_together(ON_TINY_CONTIGS),
    "past the ends": alone_and_together(PAST_THE_ENDS),
    "wholly past the ends": alone_and_together(NOWHERE),
    "all at once": alone_and_together(AT_THE_ENDS + ON_TINY_CONTIGS + PAST_THE_ENDS + NOWHERE + COVERING_NOTHING),
}


@pytest.mark.filterwarnings("error::RuntimeWarning")
@pytest.mark.parametrize(
    ("options", "genes"),
    [
        ({}, []),
        ({"iterations": 0}, []),
        ({"pick": "best", "bin_size": 100}, [[("one", 0, 1024)], [("dot", 0, 1)], [("two", 600, 700)]]),
    ],
    ids=["plain", "no sweeps", "annotated"],
)
@pytest.mark.parametrize("reads", SAMPLES.values(), ids=SAMPLES)
def test_each_read_gets_one_place_with_a_posterior(tmp_path, reads, options, genes):
    source = write_reads(tmp_path / "in.bam", reads)
    options = options | {"objective": "likelihood", "best_only": True, "pre_filter_off": True, "mapq": "posterior"}
    annotation = write_genes(tmp_path / "genes.gtf", genes) if genes else None
    stats = mmr_dask.resolve(source, tmp_path / "out.bam", annotation=annotation, **options)
    records = read_records(tmp_path / "out.bam")
    assert [record.query_name for record in records] == [f"r{number}" for number in range(len(reads))]
    assert all(0 < record.get_tag("zp") < 1 for record, read in zip(records, reads) if len(read) > 1)
    assert "NaN" not in json.dumps(stats)


@pytest.mark.parametrize("sample", ["no reads", "one unique read", "no covering blocks"])
def test_the_uniform_objective_needs_nothing_to_weigh_either(tmp_path, sample):
    source = write_reads(tmp_path / "in.bam", SAMPLES[sample])
    mmr_dask.resolve(source, tmp_path / "out.bam", objective="uniform", best_only=True)
    assert len(read_records(tmp_path / "out.bam")) == len(SAMPLES[sample])
