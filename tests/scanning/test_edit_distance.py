"""The resolver's rows and the table count edits in separate kernels, for speed. They must agree."""

import pytest

from mmr_conversion.bam.reader import ChunkReader, open_bam
from mmr_conversion.table.from_bam import contig_labels, decode_records
from mmr_dask.alignments.rows import MISSING
from mmr_dask.scanning.scan import IGNORE_STRAND, ScanParams, scan_records
from support import write_bam


@pytest.mark.parametrize(
    ("tags", "edits"),
    [
        ("nM:i:1 MD:Z:9 NM:i:7", 7),
        ("nM:i:1 MD:Z:1A1^GT2C0", 2 + 2 + 1),
        ("NM:Z:x MD:i:3 nM:i:1", 1),
        ("AS:i:9", None),
    ],
)
def test_both_take_nm_then_md_then_the_mismatches_of_star(tmp_path, tags, edits):
    file = open_bam(str(write_bam(tmp_path / "in.bam", [f"r 0 one 1 1 3M2D1I3M * 0 0 * * {tags}"])))
    records = next(iter(ChunkReader(file.split(file.source.size)[0])))
    assert decode_records(records, contig_labels(file.header))["edits"].to_pylist() == [edits]
    rows = scan_records(records, 0, ScanParams(0, False, IGNORE_STRAND)).rows
    assert rows["edits"].tolist() == [MISSING if edits is None else edits]
