"""Accuracy and calibration on STAR's alignments of genes with processed pseudogenes. The bounds have some slack."""

import pytest

from benchmarks.accuracy import pseudogenes
from benchmarks.data import pseudogene_set
from support import needs


@needs("STAR", "samtools", "featureCounts")
@pytest.mark.parametrize(("seed", "is_degraded"), [(2, False), (3, True)])
def test_reads_go_to_the_gene_that_made_them(tmp_path, seed, is_degraded):
    scores = pseudogenes.scores(pseudogene_set.make(tmp_path, seed, 50, is_degraded))
    assert scores["misplaced by the aligner"] > 0.12
    assert scores["misplaced"] < 0.04
    assert scores["misplaced with -a"] < 0.03
    assert scores["gene error of mature"] < 0.025 < 0.1 < scores["the same with -M --fraction"]
    assert scores["share in silent genes"] < 0.005
    assert scores["worst band of MAPQ"] < 1.5
