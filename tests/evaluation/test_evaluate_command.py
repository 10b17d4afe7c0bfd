import gzip
import itertools
import json
import subprocess
from collections import Counter, defaultdict

import pyarrow.parquet as pq
import pysam
import pytest

import mmr_dask
from evaluation.slow_measures import write_fasta
from mmr_dask import DataError, UsageError
from support import needs, read_header, run, write_bam
from transcripts.transcript_cases import read_gtf, tiled, write_gtf


def measures(results):
    entries = [{k: v for k, v in entry.items() if k not in ("name", "path")} for entry in results["inputs"]]
    return entries, results["reads"], results["agreement"]


@pytest.fixture(scope="module")
def resolved(paired_reads, tmp_path_factory):
    folder = tmp_path_factory.mktemp("resolved")
    mmr_dask.resolve(paired_reads.alignments, folder / "all.bam", table=folder / "table", sample="kept")
    mmr_dask.export(folder / "table", folder / "best.bam", best_only=True)
    return folder


def test_the_command_writes_the_same_on_a_cluster_in_small_chunks(paired_reads, resolved, tmp_path, cluster_address):
    inputs = [paired_reads.alignments, resolved / "best.bam"]
    genes = paired_reads.genes
    whole = mmr_dask.evaluate(inputs, tmp_path / "whole", annotation=genes, reference=paired_reads.genome, threads=1)
    split = ["--scheduler", cluster_address, "--chunk-size", "20kB", "--reference", paired_reads.genome]
    done = run("evaluate", *inputs, "-a", genes, "-o", tmp_path / "split", *split)
    assert (done.returncode, done.stdout) == (0, ""), done.stderr
    assert "best: " in done.stderr and "warning" not in done.stderr
    assert json.loads((tmp_path / "split/evaluation.json").read_text()) == whole
    tables = ["agreement", "assembly", "by_position", "by_quality", "filters", "introns", "strata"]
    names = {"evaluation.json", "evaluation_mqc.json", "report.html", *(f"{name}.parquet" for name in tables)}
    assert {path.name for path in (tmp_path / "split").iterdir()} == names
    for name in tables:
        assert pq.read_table(tmp_path / f"split/{name}.parquet") == pq.read_table(tmp_path / f"whole/{name}.parquet")
    before, after = (entry["multimappers"]["per_stratum"]["score"] for entry in whole["inputs"])
    assert before == 1 and 0 < after <= 0.5


def test_a_table_is_taken_as_it_is_stored(paired_reads, resolved, tmp_path):
    results = mmr_dask.evaluate([resolved / "table", resolved / "all.bam", paired_reads.alignments], tmp_path)
    (table, bam, unresolved), *_ = measures(results)
    assert table == bam != unresolved
    assert [entry["name"] for entry in results["inputs"]] == ["kept", "all", "alignments"]


def test_every_sample_of_a_table_is_an_input(tmp_path):
    for name in ("x", "y"):
        mmr_dask.convert(write_bam(tmp_path / f"{name}.bam", ["r 0 one 1 9 4= * 0 0 * *"]), tmp_path / "table")

    def names(inputs, **options):
        return [entry["name"] for entry in mmr_dask.evaluate(inputs, tmp_path / "out", **options)["inputs"]]

    assert names(tmp_path / "table") == ["x", "y"]
    assert names(tmp_path / "table", sample="y") == ["y"]
    assert names(tmp_path / "table", names="STAR, HISAT2") == ["STAR", "HISAT2"]
    assert names([tmp_path / "table", tmp_path / "x.bam"]) == ["table/x", "y", f"{tmp_path.name}/x"]
    assert names([tmp_path / "x.bam"] * 2) == ["1: x", "2: x"]


def test_results_and_scratch_may_lie_at_a_url(tmp_path):
    bam = write_bam(tmp_path / "a.bam", ["r 0 one 1 9 4M * 0 0 ACCT IIII"], {"one": 4})
    mmr_dask.evaluate(bam, f"local://{tmp_path}/out", reference=write_fasta(tmp_path / "g.fa", {"one": "ACGT"}))
    assert json.loads((tmp_path / "out/evaluation.json").read_text())["inputs"][0]["error_rate"] == 0.25


@needs("samtools", "bwa")
def test_counts_agree_with_samtools_stats_on_reads_with_indels(single_reads, tmp_path):
    with pysam.FastxFile(str(single_reads.reads[0])) as reads, open(tmp_path / "r.fq", "w") as out:
        for i, read in enumerate(reads):
            bases = read.sequence
            bases = (bases, bases[:24] + "GG" + bases[24:-2], bases[:24] + bases[26:] + "AC")[i % 3]
            out.write(f"@{read.name}\n{bases}\n+\n{read.quality}\n")
    script = f"bwa index -p g {single_reads.genome} && bwa mem g r.fq > r.sam && samtools stats r.sam"
    text = subprocess.run(script, shell=True, cwd=tmp_path, check=True, capture_output=True, text=True).stdout
    lines = [line.split("\t") for line in text.splitlines()]
    theirs = {line[1].rstrip(":"): float(line[2]) for line in lines if line[0] == "SN"}
    for _, _, inserted, deleted in (line for line in lines if line[0] == "ID"):
        theirs = Counter(theirs) + Counter(insertions=int(inserted), deletions=int(deleted))
    ours = mmr_dask.evaluate(tmp_path / "r.sam", tmp_path / "out")["inputs"][0]["counts"]
    assert (ours["primary"], ours["unmapped"]) == (theirs["reads mapped"], theirs["reads unmapped"])
    assert ours["aligned_bases"] + ours["inserted_bases"] == theirs["bases mapped (cigar)"]
    assert ours["mismatches"] + ours["inserted_bases"] + ours["deleted_bases"] == theirs["mismatches"]
    assert ours["insertions"] == theirs["insertions"] > 100
    assert ours["deletions"] == theirs["deletions"] > 100


@pytest.mark.parametrize(
    "content",
    [
        b">one a contig\r\nac\r\n\r\nGTa\r\n",
        gzip.compress(b">other\nTTT\n>ONE\nACGUA"),
        ">one\nAC GT\nA\n".encode("utf-16"),
    ],
)
def test_a_reference_in_another_form_gives_the_same(tmp_path, content):
    (tmp_path / "g.fa").write_bytes(content)
    bam = write_bam(
        tmp_path / "a.bam", ["r 0 one 1 9 5M * 0 0 A=CTA IIIII", "s 0 one 3 9 5M * 0 0 AAAAA IIIII"], {"one": 5}
    )
    (entry,) = mmr_dask.evaluate(bam, tmp_path / "out", reference=tmp_path / "g.fa")["inputs"]
    assert entry["by_position"]["mismatches"] == [0, 0, 1, 0, 0]
    assert entry["counts"]["without_mismatches"] == 1  # the one that runs off the contig


@pytest.mark.parametrize(
    ("contigs", "options", "error", "message"),
    [
        ({"one": 9}, {}, DataError, "b.bam: contig 'one' has 9 bases here and 8 in an input before it"),
        ({"chr1": 8}, {}, DataError, "b.bam: it shares no contig"),
        ({"one": 8}, {"reference": ">one\nACGT\n"}, DataError, "g.fa: 'one' has 4 bases here and 8"),
        ({"one": 8}, {"reference": "ACGT\n"}, DataError, "g.fa: line 1: expected FASTA"),
        ({"one": 8}, {"reference": ">one\nA\n>one\nC\n"}, DataError, "g.fa: line 3: a second sequence"),
        ({"one": 8}, {"reference": ">chrone\nA\n"}, DataError, "g.fa: none of its contigs"),
        ({"one": 8}, {"annotation": "missing.gtf"}, DataError, "missing.gtf: cannot read"),
        ({"one": 8}, {"names": "x"}, UsageError, "1 name for 2 inputs"),
        ({"one": 8}, {"names": "x,x"}, UsageError, "must all differ"),
        ({"one": 8}, {"sample": "x"}, UsageError, "no input is a table"),
        ({"one": 8}, {"assemble": True}, UsageError, "give -a"),
    ],
)
def test_bad_input_is_refused_and_leaves_nothing(tmp_path, contigs, options, error, message):
    bams = [write_bam(tmp_path / "a.bam", [], {"one": 8}), write_bam(tmp_path / "b.bam", [], contigs)]
    if "reference" in options:
        (tmp_path / "g.fa").write_text(options["reference"])
        options = {"reference": tmp_path / "g.fa"}
    with pytest.raises(error, match=message):
        mmr_dask.evaluate(bams, tmp_path / "out", **options)
    assert not (tmp_path / "out").exists()


def test_too_many_inputs_are_refused_before_any_is_read(tmp_path):
    with pytest.raises(UsageError, match="the limit is 256"):
        mmr_dask.evaluate(["missing.bam"] * 257, tmp_path)


def test_other_reads_and_no_reads(tmp_path, caplog):
    bams = [write_bam(tmp_path / f"{name}.bam", [f"{name} 0 one 1 9 4= * 0 0 * *"]) for name in "ab"]
    mmr_dask.evaluate(bams, tmp_path / "out")
    assert "no read is aligned in all inputs" in caplog.text
    unaligned = write_bam(tmp_path / "c.bam", ["r 4 * 0 0 * * 0 0 A I"], header="@HD\tVN:1.6\n")
    (entry,) = mmr_dask.evaluate(unaligned, tmp_path / "out")["inputs"]
    assert (entry["counts"]["unmapped"], entry["aligned_reads"], entry["by_position"]["bases"]) == (1, 0, [])


def test_assemblies_are_made_and_scored(paired_reads, resolved, tmp_path):
    nothing = write_bam(tmp_path / "nothing.bam", [], header=read_header(paired_reads.alignments))
    results = mmr_dask.evaluate([resolved / "table", nothing], tmp_path, annotation=paired_reads.genes, assemble=True)
    mmr_dask.assemble(resolved / "table", tmp_path / "direct.gtf")

    def introns(path):
        exons = defaultdict(list)
        for fields in (line.split("\t") for line in path.read_text().splitlines() if "\texon\t" in line):
            exons[fields[0], fields[8].split("transcript_id")[1].split(";")[0]].append(tuple(map(int, fields[3:5])))
        return {(key[0], a[1], b[0]) for key, own in exons.items() for a, b in itertools.pairwise(sorted(own))}

    found = introns(tmp_path / "direct.gtf")
    known = introns(paired_reads.genes)
    full, empty = (entry["assembly"] for entry in results["inputs"])
    assert introns(tmp_path / full["file"]) == found
    assert 0.3 < full["introns"]["recall"] == pytest.approx(len(found & known) / len(known), abs=1e-6)
    assert (empty["exons"]["precision"], empty["exons"]["recall"]) == (None, 0)
    assert pq.read_table(tmp_path / "assembly.parquet")["level"].to_pylist() == ["exons", "introns", "transcripts"] * 2
    assert "Assembled transcripts" in (tmp_path / "report.html").read_text()


def test_merged_runs_that_share_read_names_are_assembled_whole_and_noticed(tmp_path, caplog):
    genes = {"a.1": [(1000, 1500)], "b.1": [(5000, 5500)]}
    for name, exons in genes.items():
        write_bam(tmp_path / f"{name}.bam", tiled("r", exons))
    (tmp_path / "sheet.csv").write_text("sample,bam\ns,a.1.bam\ns,b.1.bam\n")
    mmr_dask.batch(tmp_path / "sheet.csv", tmp_path / "cohort")
    annotation = write_gtf(tmp_path / "genes.gtf", genes)
    mmr_dask.evaluate(tmp_path / "cohort/table", tmp_path / "out", annotation=annotation, assemble=True)
    assert [each["count"] for each in read_gtf(tmp_path / "out/assembly-1.gtf")] == ["91", "91"]
    assert "s: its 182 primary records have 91 names" in caplog.text


def test_warnings_from_assembling_name_the_input_and_not_its_copy(tmp_path, caplog):
    mmr_dask.convert(write_bam(tmp_path / "liver.bam", []), tmp_path / "table")
    annotation = write_gtf(tmp_path / "genes.gtf", {"a.1": [(1000, 1500)]})
    mmr_dask.evaluate(tmp_path / "table", tmp_path / "out", annotation=annotation, assemble=True)
    assert f"{tmp_path / 'table'}: sample 'liver' has no aligned reads" in caplog.text
