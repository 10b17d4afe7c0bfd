"""Dividing the likelihood's work into bundles, and the exchange between them."""

import csv

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import mmr_dask
from mmr_dask.abundance.grouping import join_within
from mmr_dask.resolver.estimator import bundles
from support import files_under, read_lines


@given(
    st.lists(st.integers(0, 9), min_size=8, max_size=8),
    st.lists(st.tuples(st.integers(0, 7), st.integers(0, 7)), max_size=12),
    st.integers(0, 40),
)
def test_links_are_followed_in_order_while_the_load_allows(loads, links, most):
    groups = [{vertex} for vertex in range(8)]
    for one, other in links:
        joined = groups[one] | groups[other]
        if sum(loads[vertex] for vertex in joined) <= most:
            groups = [joined if vertex in joined else group for vertex, group in enumerate(groups)]
    roots = np.arange(8)
    join_within(*np.array(links, np.int64).reshape(-1, 2).T.copy(), np.array(loads), most, roots)
    assert roots.tolist() == [min(group) for group in groups]


def counts_in(folder):
    with open(folder / "genes.tsv") as file:
        return np.array([float(row["count"]) for row in csv.DictReader(file, delimiter="\t")])


@pytest.mark.parametrize("most_load", [2000, 8000])
def test_small_bundles_reach_the_counts_of_one_on_any_workers(
    paired_reads, tmp_path, monkeypatch, cluster_address, most_load
):
    def resolve(name, **options):
        options |= {"preset": "rna", "annotation": paired_reads.genes, "counts": tmp_path / name}
        return mmr_dask.resolve(paired_reads.alignments, tmp_path / f"{name}.bam", **options)

    assert len(resolve("whole")["iterations"]) == 1
    monkeypatch.setattr(bundles, "MOST_LOAD", most_load)
    assert len(resolve("threads", threads=1)["iterations"]) > 1
    resolve("cluster", scheduler=cluster_address, chunk_size="30kB")
    assert read_lines(tmp_path / "cluster.bam") == read_lines(tmp_path / "threads.bam")
    assert files_under(tmp_path / "cluster") == files_under(tmp_path / "threads")
    whole = counts_in(tmp_path / "whole")
    assert np.abs(counts_in(tmp_path / "threads") - whole).sum() < 0.02 * whole.sum()
