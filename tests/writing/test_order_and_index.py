"""The output's sort order is true, and its index finds what a linear scan finds."""

import random
import subprocess

import pysam
import pytest

import mmr_dask
from conversion import raw_bam
from support import header_text, needs, read_header, read_records, write_bam


@pytest.fixture(scope="module", params=[(3_000_000, ".bai"), (2**29 - 1, ".bai"), (2**31 - 1, ".csi")], ids=str)
def indexed(request, tmp_path_factory):
    length, suffix = request.param
    folder = tmp_path_factory.mktemp("index")
    rng = random.Random(5)
    contigs = {"empty": 1000, "long": length, "gap": 10, "short": 40_000, "last": 5}
    rows = []
    crowds = [0, 16_384, 131_072, length // 2, length - 1, *(rng.randrange(length) for _ in range(20))]
    for _ in range(4000):
        contig, size, near = (1, length, rng.choice(crowds)) if rng.random() < 0.8 else (3, 40_000, 20_000)
        pos = min(max(near + rng.randint(-20_000, 20_000), 0), size - 41)
        gap = min(rng.choice([0, 0, 0, 300, 20_000, 2_000_000]), size - pos - 41)
        rows.append((contig, pos, rng.choice([0, 0, 0, 16, 4]), f"20M{gap}N20M"))
    filler = raw_bam.byte_list(bytes(200))
    records = [
        raw_bam.record(b"r%d" % i, f, c, p, cigar, tags=filler) for i, (c, p, f, cigar) in enumerate(sorted(rows))
    ]
    records += [raw_bam.record(b"u%d" % i, 4, -1, -1) for i in range(7)]
    text = header_text(contigs, "@HD\tVN:1.6\tSO:coordinate\n").encode()
    path = raw_bam.write(folder / "in.bam", records, raw_bam.header(contigs, text))
    mmr_dask.resolve(path, folder / "resolved.bam", table=folder / "table", chunk_size=9000, bin_size=10**8)
    mmr_dask.export(folder / "table", folder / "exported.bam")
    return folder, suffix, contigs, crowds


@pytest.mark.parametrize("name", ["resolved.bam", "exported.bam"])
def test_region_queries_equal_a_scan(indexed, name):
    folder, suffix, contigs, crowds = indexed
    rng = random.Random(6)
    assert [path.name for path in folder.glob(name + ".*")] == [name + suffix]
    spans = [
        (r.query_name, r.reference_name, r.reference_start, r.reference_end or r.reference_start + 1)
        for r in read_records(folder / name)
    ]
    with pysam.AlignmentFile(folder / name) as bam:
        for _ in range(150):
            contig = rng.choice(["long"] * 6 + list(contigs))
            start = (rng.choice(crowds) + rng.randint(-40_000, 40_000)) % contigs[contig]
            end = min(start + rng.choice([1, 100, 20_000, 5_000_000]), contigs[contig])
            expected = [read for read, on, first, last in spans if on == contig and first < end and last > start]
            assert [r.query_name for r in bam.fetch(contig, start, end)] == expected
        assert [r.query_name for r in bam.fetch("*")] == [f"u{i}" for i in range(7)]


@needs("samtools")
def test_idxstats_agrees(indexed):
    folder, _, contigs, _ = indexed
    kinds = [(r.reference_name or "*", r.is_unmapped) for r in read_records(folder / "in.bam")]
    expected = [f"{n}\t{size}\t{kinds.count((n, False))}\t{kinds.count((n, True))}" for n, size in contigs.items()]
    done = subprocess.run(["samtools", "idxstats", folder / "resolved.bam"], capture_output=True, text=True)
    assert (done.stdout.splitlines(), done.stderr) == ([*expected, "*\t0\t0\t7"], "")


@pytest.mark.parametrize("chunk_size", [60, None])
@pytest.mark.parametrize(
    "claimed, names, positions, order, has_index",
    [
        ("coordinate", "c b a", [1, 1, 5], "coordinate", True),
        ("coordinate", "a b c", [1, 9, 5], "unsorted", False),
        ("coordinate", "a b c", [1, -1, 5], "unsorted", False),
        ("queryname", "r2 r10 r010x s", [1, 2, 3, 4], "queryname", False),
        ("queryname", "r10 r2 r2 r3", [4, 3, 2, 1], "queryname", False),
        ("queryname", "r2 r10 r3", [1, 2, 3], "unsorted", False),
        ("queryname", "r01b r1a r2 r10", [1, 2, 3, 4], "queryname", False),
        ("queryname", "r1a r01b r2 r10", [1, 2, 3, 4], "queryname", False),
        ("queryname", "r1b r01a r2 r10", [1, 2, 3, 4], "unsorted", False),
        ("queryname", "ab a", [1, 2], "unsorted", False),
        ("unknown", "b a", [1, 2], "unknown", True),
        ("unsorted", "b a", [2, 1], "unsorted", False),
    ],
)
def test_sort_order_is_true(tmp_path, claimed, names, positions, order, has_index, chunk_size):
    records = [
        raw_bam.record(name.encode(), 4 * (pos < 0), min(pos, 0), pos, "4M", "ACGT")
        for name, pos in zip(names.split(), positions)
    ]
    head = raw_bam.header(text=header_text(raw_bam.CONTIGS, f"@HD\tVN:1.6\tSO:{claimed}\n").encode())
    path = raw_bam.write(tmp_path / "in.bam", records, head, block_size=40)
    mmr_dask.resolve(path, tmp_path / "out.bam", chunk_size=chunk_size)
    assert read_header(tmp_path / "out.bam").startswith(f"@HD\tVN:1.6\tSO:{order}\n")
    assert (tmp_path / "out.bam.bai").exists() == has_index


@needs("samtools")
@pytest.mark.parametrize("flag", ["-n", "-N"])
def test_both_name_orders_of_samtools_are_believed(tmp_path, flag):
    rng = random.Random(2)
    names = sorted({"".join(rng.choices("0019a:_Z", k=rng.randint(1, 6))) for _ in range(2000)})
    lines = [f"{name} 4 * 0 0 * * 0 0 * *" for name in names]
    path = write_bam(tmp_path / "in.bam", lines, header="@HD\tVN:1.6\tSO:queryname\n")  # in order of bytes already
    if flag == "-n":
        subprocess.run(["samtools", "sort", "-n", "-o", tmp_path / "natural.bam", path], check=True)
        path = tmp_path / "natural.bam"
    mmr_dask.resolve(path, tmp_path / "out.bam")
    assert "SO:queryname" in read_header(tmp_path / "out.bam")


@pytest.mark.parametrize("name", ["out.bam", "link.bam"])
def test_indexes_of_an_earlier_output_go(tmp_path, name):
    path = write_bam(tmp_path / "in.bam", ["a 0 one 9 9 4M * 0 0 * *", "b 0 one 1 9 4M * 0 0 * *"])
    (tmp_path / "link.bam").symlink_to("out.bam")
    for stale in {"out.bam.bai", "out.bam.csi", "out.bai", name + ".bai"}:
        (tmp_path / stale).write_text("stale")
    mmr_dask.resolve(path, tmp_path / name)
    assert sorted(each.name for each in tmp_path.iterdir()) == ["in.bam", "link.bam", "out.bam"]
    assert (tmp_path / "link.bam").is_symlink()


def test_no_index_of_an_earlier_file_stays_under_any_name(single_reads, tmp_path):
    for name in ("out.csi", "out.bai", "out.bam.csi", "out.crai"):
        (tmp_path / name).write_text("old")
    mmr_dask.resolve(single_reads.alignments, tmp_path / "out.bam", sort=True)
    assert sorted(path.name for path in tmp_path.iterdir()) == ["out.bam", "out.bam.bai", "out.crai"]
