"""With many chunks, records that are lent or repositioned go through groups of chunks."""

import pytest

import mmr_dask
from mmr_dask.records import relay
from mmr_dask.writing import apply_patches
from support import read_lines, write_bam

BASES = "ACGTTGCAAGCTTAGCCGAT"


def scattered_lines(kind):
    """Each read moves to a place far away in the sorted file, beside a unique read."""
    lines = []
    for read in range(1500):
        here = 100 * read + 1
        there = 100 * (read * 617 % 1500) + 1
        padding = f"XP:Z:{hash((read, 1)):x}{hash((read, 2)):x}" + "." * 2000  # so that the file has many blocks
        lines.append(f"u{read} 0 two {there + 20} 9 20M * 0 0 {BASES} * NM:i:0 {padding}")
        if kind == "lent":
            lines.append(f"m{read} 0 one {here} 0 20M * 0 0 {BASES} * NM:i:0")
            lines.append(f"m{read} 256 two {there} 0 20M * 0 0 * * NM:i:0")
        else:
            lines.append(f"m{read} 0 one {here} 0 20M * 0 0 {BASES} * NM:i:0 XA:Z:two,+{there},20M,0; {padding}")
    return sorted(lines, key=lambda line: (line.split()[2], int(line.split()[3])))


@pytest.mark.parametrize("kind", ["lent", "repositioned"])
def test_groups_give_the_same_records_with_fewer_slices(tmp_path, monkeypatch, kind):
    header = "@HD\tVN:1.6\tSO:coordinate\n@SQ\tSN:one\tLN:200000\n@SQ\tSN:two\tLN:200000\n"
    source = write_bam(tmp_path / "in.bam", scattered_lines(kind), header=header)
    slices = []
    divide_at = apply_patches.divide_at

    def counted(outputs, cuts):
        inputs = divide_at(outputs, cuts)
        if "data" in outputs[0].offsets:
            slices.append(sum(len(received.senders) for received in inputs))
        return inputs

    monkeypatch.setattr(apply_patches, "divide_at", counted)
    for name, few in (("direct", 10**6), ("grouped", 1)):
        monkeypatch.setattr(relay, "FEW_CHUNKS", few)
        stats = mmr_dask.resolve(source, tmp_path / f"{name}.bam", best_only=True, chunk_size=2000, iterations=1)
        assert stats["counts"]["moved"] == 1500
    assert read_lines(tmp_path / "grouped.bam") == read_lines(tmp_path / "direct.bam")
    direct, grouped = slices
    assert grouped < 0.7 * direct
