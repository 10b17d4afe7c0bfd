"""The result does not depend on the order of the input or on how the work is divided."""

from random import Random

import pytest

import mmr_dask
from support import read_lines, read_records, write_bam


@pytest.fixture(scope="module")
def shuffled(paired_reads, tmp_path_factory):
    records = read_records(paired_reads.alignments)
    lines = Random(1).sample([record.to_string() for record in records], len(records))
    return write_bam(tmp_path_factory.mktemp("shuffled") / "in.bam", lines, header=str(records[0].header))


@pytest.mark.parametrize(
    ("options", "is_annotated", "on_cluster"),
    [
        ({"objective": "uniform"}, False, True),
        ({"objective": "likelihood"}, False, False),
        ({"objective": "likelihood", "pick": "best"}, True, False),
        ({"objective": "likelihood", "library_type": "reverse", "mapq": "posterior"}, True, True),
    ],
)
def test_the_same_records_and_model_for_any_order_and_any_workers(
    paired_reads, shuffled, tmp_path, options, is_annotated, on_cluster, cluster_address
):
    execution = {"scheduler": cluster_address} if on_cluster else {"threads": 2}
    options = options | {"bin_size": 20_000, "annotation": paired_reads.genes if is_annotated else None}
    stats = mmr_dask.resolve(paired_reads.alignments, tmp_path / "first.bam", threads=1, **options)
    assert stats["counts"]["moved"] > 100
    assert stats["iterations"][-1]["objective"] < stats["initial_objective"]
    expected = sorted(read_lines(tmp_path / "first.bam"))
    for division in ({"threads": 4, "chunk_size": 9000}, execution | {"chunk_size": 30_000}):
        again = mmr_dask.resolve(shuffled, tmp_path / "again.bam", **options, **division)
        assert again.get("learnt") == stats.get("learnt")
        assert sorted(read_lines(tmp_path / "again.bam")) == expected
