"""A table is as good as its BAM: as a source for `export`, and as an input to resolve again."""

import random

import pysam
import pytest

import mmr_dask
from conversion import raw_bam
from support import header_text, read_header, read_lines, write_bam

CONTIGS = {"one": 3000, "two": 3000}


def awkward_lines(seed):
    """Secondaries with no bases or hard clips, and XA hits: what makes resolving change sizes and add records."""
    rng = random.Random(seed)
    lines = []

    def place():
        return rng.choice(list(CONTIGS)), rng.randint(1, 600)

    for number in range(400):
        bases = "".join(rng.choices("ACGT", k=21))
        scores = "".join(rng.choices("#5AI", k=21))
        primary = "r{} 0 {} {} 3 21M * 0 0 {} {} NM:i:0".format(number, *place(), bases, scores)
        kind = number % 4
        lines.append(primary + (" XA:Z:{},-{},20M1S,0;".format(*place()) if kind == 1 else ""))
        if kind > 1:
            rest = "21M * 0 0 * *" if kind == 2 else f"3H18M * 0 0 {bases[3:]} {scores[3:]}"
            lines.append("r{} {} {} {} 255 {} NM:i:0".format(number, 272 if kind == 2 else 256, *place(), rest))
    return lines


@pytest.fixture(scope="module", params=["pairs", "pairs sorted", "awkward", "awkward sorted"])
def bam(request, tmp_path_factory):
    folder = tmp_path_factory.mktemp("input")
    if request.param.startswith("pairs"):
        path = mmr_dask.simulate(folder / "simulated", reads=1500, paired=True).alignments
    else:
        path = write_bam(folder / "awkward.bam", awkward_lines(1), header=header_text(CONTIGS))
    if request.param.endswith("sorted"):
        pysam.sort("-o", str(folder / "sorted.bam"), str(path))
        return folder / "sorted.bam"
    return path


def content(path):
    """All but the command line in our @PG, which names the input."""
    header = [line.partition("\tCL:mmr-dask resolve")[0] for line in read_header(path).splitlines()]
    return header, read_lines(path), path.with_suffix(".bam.bai").exists()


@pytest.mark.parametrize("stored_with", [{}, {"best_only": True}], ids=str)
def test_export_equals_resolving_to_a_bam(bam, tmp_path, stored_with):
    table, direct, exported = (tmp_path / name for name in ("table", "direct.bam", "exported.bam"))
    mmr_dask.resolve(bam, table=table, chunk_size=8000, **stored_with)
    for options in ({}, {"best_only": True}, {"best_only": True, "drop_unmapped": True}):
        written = mmr_dask.resolve(bam, direct, **options)["counts"]["records_written"]
        assert mmr_dask.export(table, exported, chunk_size=1000, **options) == written
        assert content(exported) == content(direct)
        assert read_lines(exported) != read_lines(bam)


def test_resolving_a_table_starts_from_its_input_each_time(bam, tmp_path):
    table, direct, out = (tmp_path / name for name in ("table", "direct.bam", "out.bam"))
    mmr_dask.convert(bam, table)
    for options in ({}, {"init": "random", "iterations": 1, "mapq": 40}, {"iterations": 0}, {}):
        expected = mmr_dask.resolve(bam, direct, **options)
        found = mmr_dask.resolve(table, out, table=table, **options)
        assert (content(out), found["counts"]) == (content(direct), expected["counts"])
        mmr_dask.export(table, out)
        assert content(out) == content(direct)


def test_padding_after_the_last_base_does_not_spoil_the_way_back(tmp_path):
    donor = bytearray(raw_bam.record(b"m", 0, 0, 5000, "3M", "ACG", b"\1\2\3", b"NMC\0"))
    donor[-8] |= 15  # the specification only recommends zero
    records = [bytes(donor), raw_bam.record(b"m", 256, 0, 103, "3M", tags=b"NMC\0")]
    records += [raw_bam.record(b"left", 0, 0, 100, "3M"), raw_bam.record(b"right", 0, 0, 106, "3M")]
    records += [raw_bam.record(b"pile%d" % i, 0, 0, 5000, "3M") for i in range(9)]
    path = raw_bam.write(tmp_path / "in.bam", records)
    mmr_dask.resolve(path, tmp_path / "direct.bam", table=tmp_path / "table")
    assert read_lines(tmp_path / "direct.bam")[1].split("\t")[9] == "ACG"
    mmr_dask.resolve(tmp_path / "table", tmp_path / "out.bam")
    assert read_lines(tmp_path / "out.bam") == read_lines(tmp_path / "direct.bam")


def test_a_header_only_table(tmp_path):
    mmr_dask.resolve(write_bam(tmp_path / "in.bam", []), tmp_path / "direct.bam", table=tmp_path / "table")
    mmr_dask.resolve(tmp_path / "table")
    assert mmr_dask.export(tmp_path / "table", tmp_path / "out.bam", best_only=True) == 0
    assert content(tmp_path / "out.bam") == content(tmp_path / "direct.bam")
