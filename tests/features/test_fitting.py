"""The index, which knows no header, against the features written out for one header alone."""

import fsspec
import numpy as np
from hypothesis import assume, given
from hypothesis import strategies as st

from mmr_conversion.bam.header import Header
from mmr_dask.alignments.blocks import BLOCK
from mmr_dask.features import index
from mmr_dask.features.overlaps import best_features
from support import features_of

NAMES = ("a", "b", "c", "d")
RANGES = st.lists(st.tuples(st.sampled_from(NAMES), st.integers(0, 30), st.integers(1, 15)), min_size=1, max_size=8)
CONTIGS = st.lists(st.tuples(st.sampled_from([*NAMES, "e"]), st.integers(5, 50)), min_size=1, unique_by=lambda c: c[0])


def saved(name, ranges, spell):
    lines = [f"{spell(contig)}\t{start}\t{start + size}\t{name}{i}" for i, (contig, start, size) in enumerate(ranges)]
    fsspec.filesystem("memory").pipe(name, "\n".join(lines).encode())
    return f"memory://{name}"


@given(RANGES, RANGES, CONTIGS, st.sampled_from([str, str.upper]), st.sampled_from([1, 100]))
def test_each_base_has_its_features_whatever_the_header(genes, copies, contigs, spell, at_once):
    lengths = dict(contigs)
    assume(all(any(start < lengths.get(name, 0) for name, start, _ in own) for own in (genes, copies)))
    header = Header("", tuple(lengths), tuple(lengths.values()))
    usual, index._FEATURES_AT_ONCE = index._FEATURES_AT_ONCE, at_once
    try:
        features = features_of(header, saved("gene", genes, str), saved("copy", copies, spell))
    finally:
        index._FEATURES_AT_ONCE = usual

    bases = [(name, position) for name, length in contigs for position in range(length)]
    under = [{(name, at) for at in range(start, start + size)} & set(bases) for name, start, size in genes + copies]
    blocks = np.zeros(len(bases), BLOCK)
    blocks["start"] = np.arange(len(bases))
    blocks["length"] = 1
    arguments = features.genes, features.total, features.axis.moved(blocks), np.arange(len(bases) + 1), False
    best, offsets = best_features(features.index.overlaps, *arguments)
    for base, found in zip(bases, np.split(best, offsets[1:-1])):
        over = [number for number, own in enumerate(under) if base in own]
        assert found.tolist() == ([number for number in over if number < len(genes)] or over)

    present = np.flatnonzero([len(own) for own in under])
    assert features.lengths(present).tolist() == [len(own) for own in under if own]
    assert features.absent_copies == sum(name not in lengths for name, *_ in copies)
    for copy in features.present_copies(np.arange(len(copies))):
        shared = [
            (-len(own & under[len(genes) + copy]), len(own), gene) for gene, own in enumerate(under[: len(genes)])
        ]
        assert features.index.hosts[copy] == (min(shared)[2] if min(shared)[0] else index.NO_HOST)
