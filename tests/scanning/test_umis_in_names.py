"""UMIs where trimmers and aligners leave them in a read's name."""

import itertools

import pytest

import mmr_dask
from support import write_bam

UMIS = ["".join(bases) for bases in itertools.product("ACGT", repeat=3)][:40]


def molecules(folder, pattern, **options):
    names = [pattern.format(number=number, umi=umi) for number, umi in enumerate(UMIS * 2)]
    bam = write_bam(folder / "in.bam", [f"{name} 0 one 1101 60 50M * 0 0 * * NM:i:0" for name in names])
    return mmr_dask.resolve(bam, folder / "out.bam", umi_tag="name", **options)["counts"]["total_weight"]


@pytest.mark.parametrize(
    ("pattern", "options"),
    [
        ("M:1:F:1:11:{number}:9_{umi}_1:N:0:ACGTAC", {}),
        ("M:1:F:1:11:{number}:9:{umi}_2:Y:18:ACGT+TTGA", {}),
        ("M:1:F:1:11:{number}:9:{umi}_ACG", {}),
        ("M:1:F:1:11:{number}:9:UMI_{umi}_ACG", {}),
        ("r{number}|{umi}#ACGT_x", {"umi_field": 3}),
        ("r{number}_{umi}_ACGT_x", {"umi_field": 2, "cell_tag": "name"}),
    ],
)
def test_each_molecule_counts_once(tmp_path, pattern, options):
    assert molecules(tmp_path, pattern, **options) == len(UMIS)


@pytest.mark.parametrize(("options", "expected"), [({}, 1), ({"umi_field": 2}, len(UMIS))])
def test_umis_that_are_all_alike_get_a_warning(tmp_path, caplog, options, expected):
    assert molecules(tmp_path, "r{number}_{umi}_ACGTAC", **options) == expected
    assert ("in.bam: nearly all reads have the same UMI" in caplog.text) == (expected == 1)
