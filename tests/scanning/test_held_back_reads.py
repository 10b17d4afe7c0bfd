"""Chunks guess which reads are simple. Right or wrong, that changes no result."""

from random import Random

import pytest

import mmr_dask
from mmr_dask.runtime.scratch import Scratch
from mmr_dask.scanning import read_rows
from resolver.awkward_cases import CROWDED_CONTIGS, by_coordinate, crowded_lines
from support import header_text, read_lines, write_bam

ORDERS = {
    "by read": lambda lines: (lines, "unsorted"),
    "sorted": lambda lines: (by_coordinate(lines, CROWDED_CONTIGS), "coordinate"),
    "shuffled": lambda lines: (Random(1).sample(lines, len(lines)), "unsorted"),
}


def outcome(source, folder, **options):
    genes = folder / "genes.bed"
    genes.write_text(f"{next(iter(CROWDED_CONTIGS))}\t10\t90\tg\t0\t+\t10\t90\t0\t1\t80\t0\n")
    outputs = {"counts": folder / "counts", "coverage": folder / "track.bg", "report": folder / "report.html"}
    stats = mmr_dask.resolve(source, folder / "out.bam", annotation=genes, **outputs, **options)
    stages = stats.pop("seconds")
    del stats["provenance"]
    texts = [(folder / name).read_text() for name in ("counts/genes.tsv", "counts/summary.tsv", "track.bg")]
    return (read_lines(folder / "out.bam"), stats, texts), stages


@pytest.mark.parametrize("order", ORDERS)
@pytest.mark.parametrize(("kind", "objective"), [("single", "variance"), ("mixed", "likelihood")])
def test_the_result_is_that_of_sending_every_row(tmp_path, monkeypatch, order, kind, objective):
    monkeypatch.setattr(read_rows, "SAMPLED_ROWS", 150)
    lines, claim = ORDERS[order](crowded_lines(kind, 1200))
    source = write_bam(tmp_path / "in.bam", lines, header=header_text(CROWDED_CONTIGS, f"@HD\tVN:1.6\tSO:{claim}\n"))
    found, stages = outcome(source, tmp_path, objective=objective, chunk_size=4000)
    assert "Checking names" in stages or order == "sorted"
    assert "Reading again" in stages or order != "shuffled"
    monkeypatch.setattr("mmr_dask.reading.chunks.BamSource.least_chunks", lambda self, context: 0)
    expected, stages = outcome(source, tmp_path, objective=objective, chunk_size=4000)
    assert "Checking names" not in stages
    assert found == expected
    assert found[1]["counts"]["moved"] > 50


def test_unique_reads_send_no_row(tmp_path, monkeypatch):
    monkeypatch.setattr(read_rows, "SAMPLED_ROWS", 100)
    lines = [f"r{number} 0 one {1 + number} 60 20M * 0 0 * * NH:i:1" for number in range(20_000)]
    whole_rows = []
    put = Scratch.put

    def counted(scratch, arrays, **options):
        if "rows" in arrays and "name_high" in arrays["rows"].dtype.names:
            whole_rows.append(len(arrays["rows"]))
        return put(scratch, arrays, **options)

    monkeypatch.setattr(Scratch, "put", counted)
    stats = mmr_dask.resolve(write_bam(tmp_path / "in.bam", lines), tmp_path / "out.bam", chunk_size=30_000)
    assert stats["counts"]["unique"] == 20_000
    assert "Reading again" not in stats["seconds"]
    assert 100 < sum(whole_rows) < 400
