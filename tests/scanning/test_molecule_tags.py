"""Reading a record's UMI, cell and weight."""

import pytest

from mmr_conversion.bam.reader import ChunkReader, open_bam
from mmr_dask.candidates.weights import weights_in
from mmr_dask.options import Resolving
from mmr_dask.scanning.molecule_tags import ABSENT, CELL, OF_PRIMARY, UMI, UNUSABLE, WEIGHT, scan_molecule_tags
from mmr_dask.scanning.params import molecule_tags
from support import write_bam


def scanned(folder, name, tags="", **options):
    file = open_bam(str(write_bam(folder / "in.bam", [f"{name} 0 one 1 1 9M * 0 0 * * NM:i:0 {tags}"])))
    records = next(iter(ChunkReader(file.split(file.source.size)[0])))
    return scan_molecule_tags(records, molecule_tags(Resolving(**options))) & OF_PRIMARY - 1


@pytest.mark.parametrize(
    ("name", "umi"),
    [
        ("SRR2057595.665063_CGCCG", "CGCCG"),
        ("r_AAAACCCC_ACGNT", "ACGNT"),
        ("A00228:279:HFWFVDMXX:2:1202:23773:6151:ACGTAC+rTTGACA", "ACGTAC+rTTGACA"),
        ("r_ACGT/1", "ACGT"),
        ("r_ACGT.2", "ACGT"),
        ("A00228:279:HFWFVDMXX:2:1202:23773:6151", None),
        ("read_12A", None),
        ("read_", None),
        ("ACGT", None),
        ("*", None),
    ],
)
def test_a_umi_in_the_name_is_the_bases_after_the_last_separator(tmp_path, name, umi):
    expected = ABSENT if umi is None else scanned(tmp_path, "r", f"RX:Z:{umi}", umi_tag="RX")[0, UMI]
    assert (expected == ABSENT) == (umi is None)
    assert scanned(tmp_path, name, umi_tag="name")[0, UMI] == expected


def test_the_cell_in_a_name_comes_before_a_umi_there(tmp_path):
    tagged = scanned(tmp_path, "r", "CB:Z:AACC UB:Z:GT", umi_tag="UB", cell_tag="CB").tolist()
    assert scanned(tmp_path, "r_AACC_GT", umi_tag="name", cell_tag="name").tolist() == tagged
    assert scanned(tmp_path, "r_AACC_GT#x", umi_tag="name", cell_tag="name", trim_id=2).tolist() == tagged
    assert scanned(tmp_path, "r_AACC", "UB:Z:GT", umi_tag="UB", cell_tag="name").tolist() == tagged
    assert scanned(tmp_path, "r_GT", umi_tag="name", cell_tag="name")[0, CELL] == ABSENT


@pytest.mark.parametrize("tags", ["", "UB:Z:-", "UB:Z:", "UB:f:1.5", "UB:B:C,1,2"])
def test_what_is_no_umi(tmp_path, tags):
    assert scanned(tmp_path, "r", tags, umi_tag="UB")[0, UMI] == ABSENT


def test_numbers_and_long_texts_are_told_apart(tmp_path):
    values = ["i:0", "i:1", "i:-1", "i:70000", "Z:ACGTACGTACGTA", "Z:ACGTACGTACGTC", "Z:CCGTACGTACGTA"]
    hashes = {scanned(tmp_path, "r", f"MI:{value}", umi_tag="MI")[0, UMI] for value in values}
    assert len(hashes - {ABSENT}) == len(values)


@pytest.mark.parametrize("weight", [1, 255, 256, 70_000, 1_000_000_000])
def test_weights_of_each_width(tmp_path, weight):
    assert weights_in(scanned(tmp_path, "r", f"XW:i:{weight}", weight_tag="XW")).tolist() == [weight]


@pytest.mark.parametrize("value", ["i:0", "i:-4", "f:2.5", "Z:7"])
def test_a_bad_weight_is_marked_and_counts_once(tmp_path, value):
    tags = scanned(tmp_path, "r", f"XW:{value}", weight_tag="XW")
    assert tags[0, WEIGHT] == UNUSABLE
    assert weights_in(tags).tolist() == [1]
