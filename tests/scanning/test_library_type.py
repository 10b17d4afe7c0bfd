"""Every command checks --library-type against the reads, and can infer it."""

import json

import pytest

import mmr_dask
from support import write_bam
from transcripts.transcript_cases import tiled, write_gtf

EXONS = [(1000, 1400), (2000, 2400)]
FLAGS = {"forward": [0], "reverse": [16], "unstranded": [0, 16]}


def library(folder, kind, strand="+", name="in.bam"):
    lines = [line for flag in FLAGS[kind] for line in tiled(f"r{flag}_", EXONS, 1, length=76, flag=flag, strand=strand)]
    return write_bam(folder / name, lines)


def run(command, source, folder, **options):
    """Return the content of the output that depends on the strands."""
    folder.mkdir()
    genes = write_gtf(folder / "genes.gtf", {"g.1": EXONS})
    options["threads"] = 1
    if command == "resolve":
        mmr_dask.resolve(source, annotation=genes, counts=folder / "counts", **options)
    elif command == "count":
        mmr_dask.count(source, folder / "counts", annotation=genes, **options)
    elif command == "coverage":
        mmr_dask.coverage(source, folder / "track.bedgraph", by_strand=True, **options)
    elif command == "quantify":
        mmr_dask.quantify(source, folder / "transcripts.tsv", annotation=genes, **options)
    else:
        mmr_dask.assemble(source, folder / "new.gtf", segments=folder / "segments", **options)
    return {path.name: path.read_text() for path in folder.rglob("*") if path.is_file()}


@pytest.mark.parametrize("command", ["resolve", "count", "coverage", "quantify", "assemble"])
def test_a_wrong_type_is_warned_of_and_auto_gives_the_result_of_the_right_one(tmp_path, caplog, command):
    source = library(tmp_path, "reverse")
    right = run(command, source, tmp_path / "right", library_type="fr-firststrand")
    assert run(command, source, tmp_path / "auto", library_type="AUTO") == right
    assert "does not fit" not in caplog.text
    assert run(command, source, tmp_path / "wrong", library_type="forward") != right
    assert "--library-type forward does not fit: of " in caplog.text
    assert "0% fit forward and 100% reverse; give --library-type reverse" in caplog.text


@pytest.mark.parametrize("kind", FLAGS)
@pytest.mark.parametrize("basis", ["tags", "annotation"])
def test_the_type_is_inferred_from_tags_or_from_an_annotation(tmp_path, basis, kind):
    genes = write_gtf(tmp_path / "genes.gtf", {"g.1": EXONS}) if basis == "annotation" else None
    source = library(tmp_path, kind, "" if genes else "+")
    stats = mmr_dask.resolve(source, tmp_path / "out.bam", annotation=genes, library_type="auto")
    reads = len(FLAGS[kind]) * (725 if genes else 75)
    share = {"forward": 1, "reverse": 0, "unstranded": 0.5}[kind]
    assert stats["library"] == {"fitting_type": kind, "basis": basis, "reads": reads, "forward_share": share}
    assert stats["options"]["library_type"] == kind
    assert stats["provenance"]["arguments"][:2] == ["--library-type", "auto"]


@pytest.mark.parametrize(("strand", "kind"), [("+", "forward"), ("-", "reverse")])
@pytest.mark.parametrize("annotated", [False, True])
def test_the_last_mate_counts_as_the_opposite_strand(tmp_path, strand, kind, annotated):
    source = write_bam(tmp_path / "in.bam", tiled("p", EXONS, 1, 200, strand=strand))
    genes = write_gtf(tmp_path / "genes.gtf", {"g.1": EXONS}, strand=strand) if annotated else None
    stats = mmr_dask.resolve(source, tmp_path / "out.bam", annotation=genes, library_type="auto")
    assert (stats["library"]["fitting_type"], stats["library"]["forward_share"]) == (kind, kind == "forward")


def test_the_annotation_outranks_tags_but_not_where_it_has_both_strands(tmp_path):
    source = library(tmp_path, "forward", strand="-")
    texts = [write_gtf(tmp_path / "g.gtf", {f"g{s}.1": EXONS}, strand=s).read_text() for s in "+-"]
    for text, expected in ((texts[0], ["forward", "annotation"]), ("".join(texts), ["reverse", "tags"])):
        (tmp_path / "g.gtf").write_text(text)
        stats = mmr_dask.resolve(source, tmp_path / "out.bam", annotation=tmp_path / "g.gtf", library_type="auto")
        assert list(stats["library"].values())[:2] == expected


def test_unstranded_reads_are_told_from_a_stranded_type(tmp_path, caplog):
    run("assemble", library(tmp_path, "unstranded"), tmp_path / "out", library_type="reverse")
    assert "50% fit forward and 50% reverse; give --library-type unstranded" in caplog.text


def test_without_any_known_strand_auto_loses_no_read_and_says_so(tmp_path, caplog):
    source = library(tmp_path, "reverse", strand="")
    found = run("assemble", source, tmp_path / "auto", library_type="auto")
    assert found == run("assemble", source, tmp_path / "none")
    assert "--library-type auto takes it as unstranded" in caplog.text


@pytest.mark.parametrize("command", ["resolve", "count", "coverage"])
def test_a_resolved_table_gives_what_its_alignments_give(tmp_path, caplog, command):
    source = library(tmp_path, "reverse")
    mmr_dask.resolve(source, table=tmp_path / "table")
    expected = run(command, source, tmp_path / "file", library_type="reverse")
    assert run(command, tmp_path / "table", tmp_path / "auto", library_type="auto") == expected
    run(command, tmp_path / "table", tmp_path / "wrong", library_type="forward")
    assert "give --library-type reverse" in caplog.text


def test_each_sample_of_a_cohort_gets_its_own_type_and_the_report_shows_it(tmp_path):
    rows = [f"{kind}\t{library(tmp_path, kind, name=f'{kind}.bam')}\n" for kind in FLAGS]
    (tmp_path / "sheet.tsv").write_text("sample\tbam\n" + "".join(rows))
    mmr_dask.batch(tmp_path / "sheet.tsv", tmp_path / "out", library_type="auto")
    for kind in FLAGS:
        assert json.loads((tmp_path / "out/stats" / f"{kind}.json").read_text())["options"]["library_type"] == kind
    assert "Library type that fits" in (tmp_path / "out/report.html").read_text()


@pytest.mark.parametrize("command", ["batch", "quantify"])
def test_a_warning_names_the_sample_of_a_table(tmp_path, caplog, command):
    table = tmp_path / "table"
    for kind in ("forward", "reverse"):
        mmr_dask.resolve(library(tmp_path, kind, name=f"{kind}.bam"), table=table)
    genes = write_gtf(tmp_path / "genes.gtf", {"g.1": EXONS})
    getattr(mmr_dask, command)(table, tmp_path / "out", annotation=genes, library_type="reverse", threads=1)
    (line,) = [line for line in caplog.messages if "does not fit" in line]
    assert line.startswith(f"{table}, sample 'forward': ")


def test_an_annotation_that_tells_nothing_is_not_asked_for_again(tmp_path, caplog):
    genes = write_gtf(tmp_path / "genes.gtf", {"g.1": [(5000, 6000)]})
    source = library(tmp_path, "forward", strand="")
    stats = mmr_dask.resolve(source, tmp_path / "out.bam", annotation=genes, library_type="auto")
    assert "lie in annotated exons; name the type" in caplog.text
    assert stats["library"]["basis"] is None


@pytest.mark.parametrize("use", [None, "library_type", "counts", "report"])
def test_an_annotation_is_idle_with_mitie_only_if_nothing_else_reads_it(tmp_path, caplog, use):
    source = library(tmp_path, "forward")
    genes = write_gtf(tmp_path / "genes.gtf", {"g.1": EXONS})
    mmr_dask.assemble(source, tmp_path / "new.gtf", segments=tmp_path / "segments")
    options = {use: "auto" if use == "library_type" else tmp_path / use} if use else {}
    mitie = {"mitie_objective": True, "segment_file": tmp_path / "segments", "read_len": 76}
    mmr_dask.resolve(source, tmp_path / "out.bam", annotation=genes, **mitie, **options)
    assert ("-a has no effect with -m alone" in caplog.text) == (use is None)
