"""What commit 58264f8 released keeps working: its flags, its public names, its tables and its cohort folders."""

import json
import shutil
from pathlib import Path

import pyarrow.parquet as pq
import pytest

import mmr_dask
from mmr_dask.cohorts.folder import CohortFolder
from mmr_dask.commands import main, mmr, optical_maps
from mmr_dask.workflows.resolve import ResolveOptions
from released.interface import flags_of, public_names
from support import read_lines

HERE = Path(__file__).parent
RELEASED = json.loads((HERE / "58264f8.json").read_text())
# That commit wrote the table from format1.sam, once resolved by the likelihood and once only converted.
TABLE = HERE / "format1"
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


@pytest.mark.parametrize("command", RELEASED["flags"])
def test_flags_keep_their_keywords_and_defaults(command):
    today = flags_of(main.app, "mmr-dask") | flags_of(mmr.app, "mmr") | flags_of(optical_maps.app, "mmr-dask optical")
    for flag, (keyword, default) in RELEASED["flags"][command].items():
        assert today[command][flag] == [keyword, CORRECTED_DEFAULTS.get(keyword, default)]


@pytest.mark.parametrize("name", RELEASED["names"])
def test_public_names_keep_their_parameters(name):
    released = RELEASED["names"][name]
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
