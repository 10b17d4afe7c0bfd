"""`--sort` against samtools, and the sort across tasks against Python's."""

import subprocess
from random import Random

import numpy as np
import pysam
import pytest
from hypothesis import given
from hypothesis import strategies as st

import mmr_dask
from mmr_conversion.bam.layout import Records
from mmr_dask.options import Execution
from mmr_dask.records.sorting import Order, RunMaker, Sorting, cut_runs, merged
from mmr_dask.runtime.context import Context
from mmr_dask.runtime.engine import Engine
from mmr_dask.runtime.scratch import Budget, Scratch
from resolver.awkward_cases import CROWDED_CONTIGS, by_coordinate, crowded_lines
from support import header_text, needs, read_header, read_lines, write_bam

HEAD = np.dtype(
    {"names": ["contig", "position", "flag"], "formats": ["i4", "i4", "u2"], "offsets": [4, 8, 18], "itemsize": 36}
)
PLACES = st.tuples(st.integers(-1, 2), st.sampled_from([-1, 0, 1, 2**31 - 2]), st.sampled_from([0, 16]))
DEFINITIONS = {
    Order.INPUT: lambda contig, position, flag: 0,
    Order.POSITION: lambda contig, position, flag: (3, 0) if contig < 0 else (contig, position),
    Order.SAMTOOLS: lambda contig, position, flag: (contig % 4, position, flag),
}


@given(st.lists(PLACES, max_size=60), st.integers(1, 4), st.integers(1, 9), st.sampled_from(Order), st.randoms())
def test_runs_cut_and_merged_are_in_order(places, senders, tasks, order, random):
    engine = Engine(threads=tasks)
    context = Context(engine, Scratch("", Budget(1 << 30)), Execution(chunk_size=1)).for_input(tasks)
    ranks = random.sample(range(len(places)), len(places))
    runs = []
    for sender in range(senders):
        heads = np.array(places[sender::senders], HEAD)
        maker = RunMaker(Sorting(order, 3))
        records = Records(heads.view(np.uint8), 36 * np.arange(len(heads) + 1))
        maker.add(records, np.array(ranks[sender::senders], np.int64))
        runs.append(maker.finish(context.scratch))
    ranges = [merged(received) for received in cut_runs(context, runs)]
    found = [pair for records, own in ranges for pair in zip(records.data.view(HEAD).tolist(), own.tolist())]
    assert found == sorted(zip(places, ranks), key=lambda pair: (DEFINITIONS[order](*pair[0]), pair[1]))
    assert max(records.total for records, _ in ranges) <= len(places) / tasks + 2


@pytest.fixture(scope="module", params=["shuffled", "sorted"])
def source(request, tmp_path_factory):
    lines = crowded_lines("mixed", 600) + [f"u{number} 4 * 0 0 * * 0 0 ACGT IIII" for number in range(200)]
    lines = ["\t".join(line.split()) for line in Random(1).sample(lines, len(lines))]
    first_line = "@HD\tVN:1.6\tSO:unsorted\tGO:none\n"
    if request.param == "sorted":
        lines = by_coordinate(lines, CROWDED_CONTIGS)
        first_line = "@HD\tVN:1.6\tSO:coordinate\n"
    return write_bam(tmp_path_factory.mktemp("sort") / "in.bam", lines, header=header_text(CROWDED_CONTIGS, first_line))


def assert_as_by_samtools(path, unsorted):
    expected = unsorted.with_name("samtools.bam")
    subprocess.run(["samtools", "sort", "--write-index", "-o", expected, unsorted], check=True)
    assert read_lines(path) == read_lines(expected)
    assert read_header(path).startswith("@HD\tVN:1.6\tSO:coordinate\n")
    assert pysam.idxstats(str(path)) == pysam.idxstats(str(expected))
    with pysam.AlignmentFile(path) as ours, pysam.AlignmentFile(expected) as theirs:
        for contig in CROWDED_CONTIGS:
            assert list(ours.fetch(contig, 30, 60)) == list(theirs.fetch(contig, 30, 60))


@needs("samtools")
@pytest.mark.parametrize("best_only", [False, True])
def test_resolve_export_and_batch_give_samtools_order(source, tmp_path, best_only):
    options = {"best_only": best_only, "chunk_size": 3000, "threads": 3}
    plain = tmp_path / "plain.bam"
    table = tmp_path / "table"
    mmr_dask.resolve(source, plain, **options)
    mmr_dask.resolve(source, tmp_path / "resolved.bam", table=table, sort=True, **options)
    mmr_dask.export(table, tmp_path / "exported.bam", sort=True, **options)
    mmr_dask.resolve(table, tmp_path / "again.bam", sort=True, **options)
    (tmp_path / "sheet.csv").write_text(f"sample,bam\ns,{source}\n")
    mmr_dask.batch(tmp_path / "sheet.csv", tmp_path, sort=True, **options)
    for name in ("resolved.bam", "exported.bam", "again.bam", "bam/s.bam"):
        assert_as_by_samtools(tmp_path / name, plain)
    mmr_dask.export(table, tmp_path / "as_it_came.bam", sample="in", best_only=best_only)
    assert read_lines(tmp_path / "as_it_came.bam") == read_lines(plain)


def test_a_file_without_records(tmp_path):
    mmr_dask.resolve(write_bam(tmp_path / "in.bam", []), tmp_path / "out.bam", sort=True)
    assert pysam.idxstats(str(tmp_path / "out.bam")).count("\t0\t0\n") == 3
