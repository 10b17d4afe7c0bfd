import pytest

import mmr_dask
from support import write_bam
from transcripts.transcript_cases import read_gtf


@pytest.fixture
def assemble(tmp_path):
    def run(lines, contigs=None, **options):
        mmr_dask.assemble(write_bam(tmp_path / "in.bam", lines, contigs), tmp_path / "out.gtf", **options)
        return read_gtf(tmp_path / "out.gtf")

    return run
