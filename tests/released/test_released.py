"""What was released keeps working: the flags, the public names, objectives, tables and cohort folders."""

import json
import os
import shutil
from pathlib import Path

import pyarrow.parquet as pq
import pytest

import mmr_dask
from mmr_conversion import storage
from mmr_dask.cohorts.folder import CohortFolder
from mmr_dask.commands import main, mmr, optical_maps
from mmr_dask.objectives.registry import OBJECTIVES, Entry
from mmr_dask.workflows.options import ResolveOptions
from released.interface import flags_of, public_names
from released.objective import FewestStarts
from support import read_lines

HERE = Path(__file__).parent
RELEASES = {path.stem: json.loads(path.read_text()) for path in sorted(HERE.glob("*.json"))}
# Commit 58264f8 wrote the table from format1.sam, once resolved by the likelihood and once only converted.
TABLE = HERE / "format1"
# Commit 77a2eba wrote it from the same reads, with OPTIONS, as if in /cohort and with all files dated 1970.
COHORT = HERE / "cohort"
OPTIONS = {"preset": "rna", "annotation": "genes.bed", "counts": "counts", "bin_size": 4000}
# Built pairs of up to 1 Mb were a wrong result. The limit is now learnt from the library, unless the flag sets it.
CORRECTED_DEFAULTS = {"max_fragment_size": None}
NAMED_KINDS = ("POSITIONAL_OR_KEYWORD", "KEYWORD_ONLY")


def positional(parameters):
    return [each for each in parameters if each[1] == "POSITIONAL_OR_KEYWORD"]


def manifest_of(table):
    return json.loads(pq.read_schema(table / "sample=resolved/bin=-1/manifest.parquet").metadata[b"mmr_dask"])


def key_paths(value, above=()):
    if isinstance(value, list):
        return {path for each in value for path in key_paths(each, above)}
    if isinstance(value, dict):
        return {path for key, each in value.items() for path in key_paths(each, (*above, key))}
    return {above}


def each_of(kind):
    return [
        pytest.param(name, value, id=f"{commit} {name}")
        for commit in RELEASES
        for name, value in RELEASES[commit][kind].items()
    ]


@pytest.mark.parametrize(("command", "flags"), each_of("flags"))
def test_flags_keep_their_keywords_and_defaults(command, flags):
    today = flags_of(main.app, "mmr-dask") | flags_of(mmr.app, "mmr") | flags_of(optical_maps.app, "mmr-dask optical")
    for flag, (keyword, default) in flags.items():
        assert today[command][flag] == [keyword, CORRECTED_DEFAULTS.get(keyword, default)]


@pytest.mark.parametrize(("name", "released"), each_of("names"))
def test_public_names_keep_their_parameters(name, released):
    today = public_names()[name]
    assert [parameter for parameter in today if parameter in released] == released
    # A new parameter must neither shift the released ones nor be required.
    assert positional(today)[: len(positional(released))] == positional(released)
    assert not [each for each in today if each not in released and each[1] in NAMED_KINDS and each[2] is None]


def test_the_released_keys_of_the_manifest_and_the_statistics_stay(tmp_path):
    stats = mmr_dask.resolve(
        HERE / "format1.sam", table=tmp_path, sample="resolved", objective="likelihood", bin_size=1000, tag_columns="CB"
    )
    released = manifest_of(TABLE)
    assert key_paths(released) <= key_paths(manifest_of(tmp_path))
    assert key_paths(released["results"]["stats"]) <= key_paths(stats)


def test_a_format_1_table_exports_whole(tmp_path):
    mmr_dask.export(TABLE, tmp_path / "input.bam", sample="unresolved")
    assert read_lines(tmp_path / "input.bam") == read_lines(HERE / "format1.sam")
    mmr_dask.export(TABLE, tmp_path / "best.bam", sample="resolved", best_only=True)
    assert read_lines(tmp_path / "best.bam") == read_lines(HERE / "format1.best.sam")


def test_a_format_1_table_answers_queries():
    sql = "SELECT sample, qname, pos, CB FROM alignments WHERE moved ORDER BY pos"
    assert [tuple(row.values()) for row in mmr_dask.query(TABLE, sql).to_pylist()] == [
        ("resolved", "single", 501, "AAC"),
        ("resolved", "listed", 1501, None),
    ]
    assert len(mmr_dask.read_alignments(TABLE, ["qname"])) == 9 + 10


@pytest.mark.parametrize("sample", ["resolved", "unresolved"])
def test_a_format_1_table_resolves_like_its_input(tmp_path, sample):
    table = shutil.copytree(TABLE, tmp_path / "table")
    mmr_dask.resolve(table, sample=sample)
    mmr_dask.export(table, tmp_path / "again.bam", sample=sample)
    mmr_dask.resolve(HERE / "format1.sam", tmp_path / "direct.bam", bin_size=1000)
    assert read_lines(tmp_path / "again.bam") == read_lines(tmp_path / "direct.bam")


def test_a_released_cohort_is_not_done_again_for_its_options(tmp_path):
    given = {"seed": 3, "mapq": 9, "strand_specific": True, "filter_dist": 2, "no_pairs": True, "init": "score"}
    options = ResolveOptions.take_from(given | {"best_only": True, "window_size": 30})
    words = "--window-size 30 --filter-dist 2 --no-pairs --init score --strand-specific --seed 3 --mapq 9"
    assert CohortFolder.of(tmp_path, options).settings == json.dumps([[words.split(), ["--best-only"], [], []], []])


@pytest.fixture
def cohort(tmp_path, monkeypatch):
    """A fingerprint holds its files' times, so a copy is given those that they had."""
    folder = shutil.copytree(COHORT, tmp_path / "cohort")
    shutil.copy(HERE / "format1.sam", folder)
    for path in folder.rglob("*"):
        os.utime(path, ns=(0, 0))
    monkeypatch.chdir(folder)
    return folder


def test_a_table_with_attached_files_opens_whole_and_resolves_again(cohort):
    assert manifest_of(cohort / "table")["attached"]
    mmr_dask.export("table", "out.bam")
    assert read_lines("out.bam") == read_lines("bam/resolved.bam")
    stats = mmr_dask.resolve("table", "again.bam", report="report.html", **OPTIONS | {"counts": "again"})
    mmr_dask.resolve("format1.sam", "direct.bam", **OPTIONS | {"counts": "direct"})
    assert read_lines("again.bam") == read_lines("direct.bam")
    assert Path("again/genes.tsv").read_text() == Path("direct/genes.tsv").read_text()
    released = json.loads(Path("stats/resolved.json").read_text())
    assert key_paths(released | {"seconds": {}, "receipt": {}}) <= key_paths(stats)


def test_a_released_cohort_folder_is_taken_as_done(cohort, monkeypatch):
    redact = storage.redact
    monkeypatch.setattr(storage, "redact", lambda text: redact(text).replace(str(cohort), "/cohort"))
    before = Path("counts/genes.tsv").read_text()
    rows = mmr_dask.batch("sheet.csv", ".", **OPTIONS)
    assert [(row["status"], row["multimappers"]) for row in rows] == [("unchanged", 2)]
    assert Path("counts/genes.tsv").read_text() == before


def test_the_released_example_of_an_objective_runs(tmp_path, monkeypatch):
    monkeypatch.setitem(OBJECTIVES, "toy", Entry("released.objective:FewestStarts", "is a toy"))
    assert mmr_dask.resolve(HERE / "format1.sam", tmp_path / "out.bam", objective="toy")["counts"]["multimappers"] == 2
    assert FewestStarts.tile_size == 100
