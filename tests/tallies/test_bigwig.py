"""Other programs read a bigWig as its bedGraph says: libBigWig through pyBigWig, and UCSC's library through pybbi."""

import bbi
import numpy as np
import pyBigWig
import pytest

import mmr_dask


def both_tracks(folder, lengths, reads):
    lines = [f"@SQ\tSN:{name}\tLN:{length}" for name, length in lengths.items()]
    lines += [f"r{i}\t0\t{at[0]}\t{at[1] + 1}\t60\t{at[2]}M\t*\t0\t0\t*\t*" for i, at in enumerate(reads)]
    (folder / "in.sam").write_text("\n".join(lines) + "\n")
    for name in ("out.bw", "out.bg"):
        mmr_dask.coverage(folder / "in.sam", folder / name)
    bases = {}
    for line in (folder / "out.bg").read_text().splitlines():
        contig, start, end, value = line.split()
        if contig not in bases:
            bases[contig] = np.zeros(lengths[contig])
        bases[contig][int(start) : int(end)] = float(value)
    return str(folder / "out.bw"), bases


def test_summaries_agree_with_the_bases(tmp_path):
    random = np.random.default_rng(1)
    lengths = {"long": 9 << 20, "empty": 500, "chrM": 1 << 14}
    reads = [("long", start, length) for start, length in random.integers(1, [9_000_000, 3000], (30_000, 2))]
    reads += [("chrM", start, 100) for start in random.integers(0, 16_000, 1500)]
    path, bases = both_tracks(tmp_path, lengths, reads)
    file = pyBigWig.open(path)
    assert file.header()["nLevels"] > 1
    assert file.header()["nBasesCovered"] == sum(map(np.count_nonzero, bases.values()))
    assert bbi.info(path)["summary"]["sum"] == pytest.approx(sum(map(np.sum, bases.values())))
    for contig, values in bases.items():
        assert np.array_equal(np.nan_to_num(file.values(contig, 0, len(values), numpy=True)), values)
        assert np.array_equal(bbi.fetch(path, contig, 0, len(values)), values)
        for width in (1 << 10, 1 << 14):  # each reads another zoom level
            bins = np.ma.masked_equal(values.reshape(-1, width), 0)
            for kind in ("mean", "min", "max"):
                expected = pytest.approx(getattr(bins, kind)(axis=1).filled(0), rel=1e-5)
                assert np.nan_to_num(np.array(file.stats(contig, type=kind, nBins=len(bins)), float)) == expected
                assert bbi.fetch(path, contig, 0, len(values), bins=len(bins), summary=kind) == expected


def test_each_of_many_contigs_is_found(tmp_path):
    lengths = {f"scaffold_{number}": 1000 for number in range(70_000)}  # the tree of names has three levels
    path, bases = both_tracks(tmp_path, lengths, [(name, 10, 50) for name in list(lengths)[::99]])
    file = pyBigWig.open(path)
    assert file.chroms() == lengths
    assert len(bases) == 708
    with bbi.open(path) as other:
        for contig in list(bases)[::7]:
            assert np.array_equal(other.fetch(contig, 0, 1000), bases[contig])
    assert all(file.intervals(contig) == ((10, 60, 1.0),) for contig in bases)
