"""The further hooks that the page on adding an objective lists, which no objective of our own uses."""

import numpy as np

import mmr_dask
from abundance.made_up_samples import Hit, lines_of
from mmr_dask.coverage_kernels.intervals import Intervals, make_spans
from mmr_dask.objectives.registry import OBJECTIVES, Entry
from mmr_dask.objectives.variance import Variance
from support import read_records, write_bam


class Learning(Variance):
    gives_posteriors = True

    def unique_footprint(self, blocks):
        return make_spans(blocks["start"], blocks["length"], 10)

    def fitted_to_coverage(self, coverage):
        reads = coverage.unique_reads()
        (tiles,) = coverage.tiles([Intervals(reads.blocks["start"][:1], np.array([1]))])
        self.learnt = {"reads": len(reads.bases), "depth": int(tiles[0])}
        return self

    def describe(self):
        return self.learnt

    def first_state(self, multimappers, sweep_data):
        posteriors = np.full(len(multimappers.candidates), 0.25, np.float32)
        return super().first_state(multimappers, sweep_data) | {"posteriors": posteriors}


def test_an_objective_learns_from_the_coverage_and_gives_posteriors(tmp_path, monkeypatch):
    monkeypatch.setitem(OBJECTIVES, "learning", Entry(f"{__name__}:Learning", "is a toy"))
    source = write_bam(tmp_path / "in.bam", lines_of([[Hit("one", 900), Hit("two", 900)], *[[Hit("one", 100)]] * 3]))
    stats = mmr_dask.resolve(source, tmp_path / "out.bam", objective="learning", best_only=True)
    assert stats["learnt"] == {"reads": 3, "depth": 33}
    assert read_records(tmp_path / "out.bam")[0].get_tag("zp") == 0.25
