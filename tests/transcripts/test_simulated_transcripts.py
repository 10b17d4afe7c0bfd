"""Whole runs on simulated genes with isoforms."""

import subprocess

import numpy as np
import pysam
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import mmr_dask
from mmr_dask.simulation import score
from support import needs, read_header, read_lines, run, write_bam
from transcripts.transcript_cases import introns_of, read_gtf, read_table


@pytest.fixture(scope="module")
def files(tmp_path_factory):
    return mmr_dask.simulate(tmp_path_factory.mktemp("isoforms"), reads=15_000, paired=True, isoforms=2)


def outputs(source, files, folder, **options):
    mmr_dask.assemble(source, folder / "new.gtf", **options)
    mmr_dask.assemble(source, folder / "guided.gtf", annotation=files.genes, **options)
    mmr_dask.quantify(source, folder / "known.tsv", annotation=files.genes, **options)
    return [(folder / name).read_text() for name in ("new.gtf", "guided.gtf", "known.tsv")]


@pytest.fixture(scope="module")
def usual(files, tmp_path_factory):
    return outputs(files.alignments, files, tmp_path_factory.mktemp("usual"), multimappers="uniform")


def test_simulated_isoforms_differ_and_have_canonical_introns(files):
    transcripts = read_gtf(files.genes)
    genome = {each.name: each.sequence for each in pysam.FastxFile(files.genome)}
    assert len({(each["contig"], introns_of(each["exons"])) for each in transcripts}) == len(transcripts) > 35
    for each in transcripts:
        motifs = {
            genome[each["contig"]][a : a + 2] + genome[each["contig"]][b - 2 : b] for a, b in introns_of(each["exons"])
        }
        assert motifs == {"GTAG" if each["strand"] == "+" else "CTAC"}


def test_expressed_isoforms_are_found_and_counted(files, tmp_path):
    outputs(files.alignments, files, tmp_path, multimappers="primary")
    truth = read_table(files.expression)
    mmr_dask.quantify(files.alignments, tmp_path / "known.tsv", annotation=files.genes)
    estimates = read_table(tmp_path / "known.tsv")
    true = {(each["contig"], each["strand"], introns_of(each["exons"])): each for each in read_gtf(files.genes)}
    found = {(each["contig"], each["strand"], introns_of(each["exons"])) for each in read_gtf(tmp_path / "new.gtf")}
    expressed = {chain for chain, each in true.items() if int(truth[each["transcript_id"]]["count"]) > 150}
    assert len(expressed) > 20 and len(expressed & found) >= 0.9 * len(expressed)
    assert len(found & set(true)) >= 0.75 * len(found)
    errors = [abs(float(estimates[name]["count"]) - int(row["count"])) for name, row in truth.items()]
    assert np.sum(errors) < 0.12 * 15_000


@settings(max_examples=6)
@given(st.sampled_from([1, 300, 4999, 70_000]), st.integers(1, 7), st.sampled_from(["20kB", "150kB"]))
def test_results_do_not_depend_on_bins_or_tasks(files, usual, tmp_path_factory, bin_size, threads, chunk_size):
    options = {"bin_size": bin_size, "threads": threads, "chunk_size": chunk_size, "multimappers": "uniform"}
    assert outputs(files.alignments, files, tmp_path_factory.mktemp("bins"), **options) == usual


def test_results_do_not_depend_on_the_order_or_the_scheduler(files, usual, tmp_path, cluster_address):
    bam = write_bam(
        tmp_path / "in.bam", sorted(read_lines(files.alignments))[::-1], header=read_header(files.alignments)
    )
    mmr_dask.assemble(
        bam, tmp_path / "new.gtf", multimappers="uniform", scheduler=cluster_address, chunk_size="100kB", bin_size=9000
    )
    assert (tmp_path / "new.gtf").read_text() == usual[0]


def test_every_form_of_resolved_input_gives_its_choices(files, tmp_path, caplog):
    mmr_dask.resolve(files.alignments, tmp_path / "all.bam", table=tmp_path / "table", bin_size=20_000)
    mmr_dask.resolve(files.alignments, tmp_path / "best.bam", best_only=True, bin_size=20_000)
    chosen = outputs(tmp_path / "best.bam", files, tmp_path)
    (tmp_path / "known.tsv").rename(tmp_path / "best.tsv")
    assert chosen[2] != outputs(files.alignments, files, tmp_path)[2]
    for name in ("all.bam", "table"):
        expected = [float(row["count"]) for row in read_table(tmp_path / "best.tsv").values()]
        assert outputs(tmp_path / name, files, tmp_path, multimappers="drop")[:2] == chosen[:2]
        found = [float(row["count"]) for row in read_table(tmp_path / "known.tsv").values()]
        assert np.abs(np.subtract(found, expected)).sum() < 0.001 * sum(expected)
    assert "--multimappers has no effect" in caplog.text


def test_resolve_assemble_and_resolve_again_with_no_loss_file(single_reads, tmp_path):
    source = single_reads.alignments
    first = tmp_path / "first.bam"
    second = tmp_path / "second.bam"
    mmr_dask.resolve(source, first, best_only=True)
    mmr_dask.assemble(first, tmp_path / "new.gtf", segments=tmp_path / "segments")
    options = {"mitie_objective": True, "segment_file": tmp_path / "segments", "zero_expect_unpred": True}
    stats = mmr_dask.resolve(source, second, read_len=50, **options)
    assert stats["iterations"][-1]["objective"] < stats["initial_objective"]
    assert score(source.parent, second).misplaced < 0.8 * score(source.parent, source).misplaced


@needs("gffread")
def test_gffread_accepts_the_gtf_and_extracts_the_same_sequences(files, tmp_path):
    done = run("assemble", files.alignments, "-o", tmp_path / "t.gtf", "--reference", files.genome)
    command = ["gffread", "-E", "-g", files.genome, "-w", tmp_path / "theirs.fa", tmp_path / "t.gtf"]
    said = subprocess.run(command, check=True, capture_output=True, text=True).stderr.lower()
    ours, theirs = (
        {e.name: e.sequence for e in pysam.FastxFile(tmp_path / name)} for name in ("t.gtf.fa", "theirs.fa")
    )
    assert ours == theirs and "error" not in said and "warning" not in said
    assert f"{len(ours)} transcripts of" in done.stderr


def test_the_command_quantifies_from_a_pipe_to_a_pipe(files, usual):
    with files.alignments.open("rb") as bam:
        done = run("quantify", "-", "-a", files.genes, "-o", "-", "--multimappers", "uniform", stdin=bam)
    assert (done.returncode, done.stdout) == (0, usual[2])


@pytest.mark.parametrize(
    ("options", "cause"),
    [({"fasta": "t.fa"}, "--reference"), ({"fragment_sd": 5}, "--fragment-length"), ({"max_gap": -1}, "--max-gap")],
)
def test_wrong_options_are_refused(files, tmp_path, options, cause):
    with pytest.raises(mmr_dask.UsageError, match=cause):
        mmr_dask.assemble(files.alignments, tmp_path / "out.gtf", **options)
