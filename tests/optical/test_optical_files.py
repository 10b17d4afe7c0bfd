import itertools
import os
import re

import pytest
from hypothesis import given
from hypothesis import strategies as st

from mmr_dask import DataError, UsageError, optical
from mmr_dask.optical.digestion import find_sites
from mmr_dask.optical.error_model.model import load_model
from mmr_dask.optical.formats.read_maps import read_maps
from support import SAVED_FORMS

BNX = """# BNX File Version:\t1.2
#0h LabelChannel\tMoleculeID\tLength\tAvgIntensity\tSNR\tNumberofLabels
0\t7\t900.0\t0.1\t9\t2
1\t100.5\t400.0\t900.0
QX11\t1.0\t2.0
0\t8\t50.0\t0.1\t9\t0
1\t50.0
"""
CMAP = """# CMAP File Version:\t0.1
#h CMapId\tContigLength\tNumSites\tSiteID\tLabelChannel\tPosition\tStdDev
7\t900.0\t2\t1\t1\t100.5\t0.0
7\t900.0\t2\t2\t1\t400.0\t0.0
7\t900.0\t2\t3\t0\t900.0\t0.0
8\t50.0\t0\t1\t0\t50.0\t0.0
"""
BARE_BNX = "#0h\tLabelChannel\tMapID\tLength\n0\t7\t900.0\n1\t100.5\t400.0\n0\t8\t50.0\n1\n"
MAPS = "7\t900\t3\t100.5\t299.5\t500\n8\t50\t1\t50\n"
FORMS = SAVED_FORMS | {
    "spaces": lambda text: text.replace("\t", "  ").replace("\n", " \n\n").encode(),
    "commas": lambda text: text.replace("\t", ",").lower().encode(),
}


@pytest.mark.parametrize(("text", "form"), list(itertools.product((BNX, BARE_BNX, CMAP, MAPS), FORMS)))
def test_every_format_in_every_form_gives_the_same_maps(tmp_path, text, form):
    (tmp_path / "maps").write_bytes(FORMS[form](text))
    found = [(each.id, each.length, each.positions.tolist()) for each in read_maps(str(tmp_path / "maps"))]
    assert found == [("7", 900, [100.5, 400]), ("8", 50, [])]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (BNX.replace("400.0", "4OO"), "line 4: a label's position is '4OO'"),
        (BNX.replace("400.0", "40.0"), "line 4: the label at '40.0' lies before"),
        (BNX.replace("400.0\t900.0", "400.0"), "line 4: the labels must end with the molecule's length"),
        (BNX.replace("\t400.0", ""), "line 4: molecule '7' should have 2 labels, and has 1"),
        (BARE_BNX.replace("400.0", "400.0\t900.0"), "line 5: the labels must end with the molecule's length"),
        (BNX.replace("QX11", "2"), "line 5: only one label channel"),
        (BNX.replace("0\t8", "0\t7"), "line 7: a second map has the ID '7'"),
        (BNX.removesuffix("1\t50.0\n"), "line 6: the file ends before the labels of molecule '8'"),
        (CMAP.replace("400.0", "nan"), "line 4: a label's position is 'nan'"),
        (CMAP.replace("100.5", "100,5"), "line 3: a label's position is '100,5'"),
        (CMAP.replace("400.0", "999"), "line 4: the label at '999' lies outside"),
        (CMAP.replace("7\t900.0\t2\t3\t0\t900.0\t0.0\n", ""), "line 5: map '7' has not ended"),
        (CMAP[: CMAP.index("7\t900.0\t2\t3")], "line 4: the file ends inside map '7'"),
        (CMAP.replace("\t2\t2\t1\t400.0\t0.0", ""), "line 4: expected at least 6 columns, found 2"),
        (CMAP.replace("Position", "Place"), "no #h line names the column Position"),
        (CMAP[: CMAP.index("7\t900")], "the file has no maps"),
        (MAPS.replace("\t3\t", "\t4\t"), "line 1: map '7' should have 4 fragments, and has 3"),
        (MAPS.replace("500", "5"), "line 1: the fragments add up to 405 bases"),
        ("big 3e9 1 3e9", "line 1: map 'big' has 3,000,000,000 bases"),
        (">chr1\nACGT\n", "line 1: this is FASTA"),
    ],
    ids=lambda value: value[:25],
)
def test_an_error_names_the_line(tmp_path, text, message):
    (tmp_path / "maps").write_text(text)
    with pytest.raises(DataError, match=re.escape(f"maps: {message}")):
        list(read_maps(str(tmp_path / "maps")))


@given(st.text("ACGTN", max_size=300), st.sampled_from(["ACA", "AT", "RNY", "AAC", "GW"]), st.integers(1, 300))
def test_sites_equal_a_scan_of_both_strands(sequence, motif, size):
    meanings = {"R": "AG", "Y": "CT", "W": "AT", "N": "ACGT"}
    words = {"".join(word) for word in itertools.product(*(meanings.get(code, code) for code in motif))}
    words |= {word[::-1].translate(str.maketrans("ACGT", "TGCA")) for word in words}
    expected = [at + 1 for at in range(len(sequence)) if sequence[at : at + len(motif)] in words]
    sites, length = find_sites((sequence[at : at + size].encode() for at in range(0, len(sequence), size)), motif)
    assert (sites.tolist(), length) == (expected, len(sequence))


def test_digest_keeps_names_and_sees_sites_across_lines(tmp_path):
    (tmp_path / "in.fa").write_bytes(b"\xef\xbb\xbf>one first\r\nAAgctc\r\nttcNNGAAGAGC\r\n>two\r\nACGT")
    assert optical.digest(tmp_path / "in.fa", tmp_path / "out.cmap", enzyme="nt.bspqi") == 2
    found = [(m.id, m.name, m.length, m.positions.tolist()) for m in read_maps(str(tmp_path / "out.cmap"))]
    assert found == [("1", "one", 18, [3, 12]), ("2", "two", 4, [])]


@pytest.mark.parametrize(
    ("fasta", "options", "error", "message"),
    [
        (">a\nACGT\n>a\nAC\n", {"motif": "ACGT"}, DataError, "line 3: a second sequence is named 'a'"),
        (">a\n>b\nAC\n", {"motif": "ACGT"}, DataError, "line 1: sequence 'a' has no bases"),
        (">a\nAC\nAC1T\n", {"motif": "ACGT"}, DataError, "line 3: '1' is not a base"),
        ("@read\nACGT\n", {"motif": "ACGT"}, DataError, "line 1: expected FASTA"),
        (">a\nACGT\n", {"motif": "AC.T"}, UsageError, "--motif must be"),
        (">a\nACGT\n", {"enzyme": "trypsin"}, UsageError, "--enzyme must be one of"),
        (">a\nACGT\n", {}, UsageError, "either --enzyme or --motif"),
    ],
)
def test_digest_refuses_bad_input_and_writes_nothing(tmp_path, fasta, options, error, message):
    (tmp_path / "in.fa").write_text(fasta)
    with pytest.raises(error, match=message):
        optical.digest(tmp_path / "in.fa", tmp_path / "out.cmap", **options)
    assert os.listdir(tmp_path) == ["in.fa"]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ('{\n"sigma": }', "line 2: not JSON"),
        ('{"sigmaa": 1}', "'sigmaa' is not one of the parameters"),
        ('{"sigma": NaN}', "sigma must be a number from 0 to 100"),
        ('{"cut_cubic": [1, 0]}', "cut_cubic must be 4 numbers"),
        ('{"false_mixture": [0, 0, 0]}', "must add up to 1"),
    ],
)
def test_a_bad_model_is_refused(tmp_path, text, message):
    (tmp_path / "model.json").write_text(text)
    with pytest.raises(DataError, match=message):
        load_model(tmp_path / "model.json")
