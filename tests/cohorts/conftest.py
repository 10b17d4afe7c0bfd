import shutil
import uuid

import pysam
import pytest

import mmr_dask
from support import cohort_results, s3_server


@pytest.fixture(scope="session")
def small_bams(tmp_path_factory):
    """Three samples on one genome. They use the same read names."""
    folder = tmp_path_factory.mktemp("bams")
    for name, reads, paired in (("a", 900, False), ("b", 600, True), ("c", 1200, False)):
        made = mmr_dask.simulate(tmp_path_factory.mktemp("simulated"), reads=reads, paired=paired)
        pysam.sort("--no-PG", "-o", str(folder / f"{name}.bam"), str(made.alignments))
    (folder / "sheet.csv").write_text("sample,bam\na,a.bam\n001,b.bam\nboth,a.bam\nboth,c.bam\n")
    return folder


@pytest.fixture(scope="session")
def clean_results(small_bams, tmp_path_factory):
    out = tmp_path_factory.mktemp("clean")
    assert [row["status"] for row in mmr_dask.batch(small_bams / "sheet.csv", out, threads=1)] == ["done"] * 3
    return cohort_results(out)


@pytest.fixture
def sheet(small_bams, tmp_path):
    return shutil.copytree(small_bams, tmp_path / "in") / "sheet.csv"


@pytest.fixture(scope="module")
def s3():
    with s3_server() as system:
        yield system


@pytest.fixture
def bucket(s3, small_bams):
    """A new bucket, with the sheet and its files in in/."""
    name = f"bucket-{uuid.uuid4().hex}"
    s3.mkdir(name)
    s3.put(str(small_bams), f"{name}/in", recursive=True)
    return f"s3://{name}"
