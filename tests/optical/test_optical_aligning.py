import gzip
import os
import re
import subprocess
from collections import Counter, defaultdict
from pathlib import Path

import numpy as np
import pytest

import mmr_dask
from mmr_dask import DataError, UsageError, optical
from mmr_dask.optical.maps import Map
from mmr_dask.optical.methods.registry import ALIGNERS
from mmr_dask.optical.options import METHODS
from optical.tables import table
from support import needs, read_lines, read_records, run


def placed(path):
    rows = defaultdict(list)
    for row in table(path):
        rows[row["QryContigID"]].append(row)
    return rows


def cut_out(source, id, first, count, reverse):
    sites = source.positions[first : first + count] - source.positions[first] + 700
    length = sites[-1] + 1500
    return Map(id, length, length - sites[::-1] if reverse else sites)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize(("count", "exact_step"), [(25, True), (25, False), (4, True), (6, True)])
def test_every_error_free_map_is_placed_in_both_orientations(
    genome, reference, write_maps, tmp_path, method, count, exact_step
):
    molecules = []
    expected = {}
    for source in genome[:2]:
        for first in [*range(0, len(source.positions) - count, 23), len(source.positions) - count]:
            for strand in "+-":
                molecules.append(cut_out(source, str(len(molecules)), first, count, strand == "-"))
                labels = range(1, count + 1) if strand == "+" else range(count, 0, -1)
                pairs = "".join(f"({site},{label})" for site, label in enumerate(labels, first + 1))
                expected[molecules[-1].id] = [(source.id, strand, pairs, f"{count}M")]
    query = write_maps(tmp_path / "in.cmap", molecules)
    optical.align(reference, query, tmp_path / "out.xmap", method=method, exact_step=exact_step)
    columns = ("RefContigID", "Orientation", "Alignment", "HitEnum")
    found = {id: [tuple(map(row.get, columns)) for row in rows] for id, rows in placed(tmp_path / "out.xmap").items()}
    if count < 25:  # so few labels may fit another place too, within the errors expected
        found = {id: rows[:1] for id, rows in found.items()}
    assert found == expected


@pytest.mark.parametrize("method", METHODS)
def test_only_an_exact_match_places_a_map_whose_labels_merge(genome, write_maps, tmp_path, method):
    sites = np.array([5000.0, 5400, 90_000, 90_700, 170_000])
    copies = [Map(id, 200_000, sites) for id in "23"]
    reference = write_maps(tmp_path / "ref.cmap", [genome[0], *copies])
    molecules = {"exact": sites, "off": sites + np.array([0, 0, 0, 0, 3]), "three": sites[:3]}
    query = write_maps(tmp_path / "in.cmap", [Map(id, 200_000, labels) for id, labels in molecules.items()])
    optical.align(reference, query, tmp_path / "out.xmap", method=method)
    found = sorted((row["QryContigID"], row["RefContigID"], row["HitEnum"]) for row in table(tmp_path / "out.xmap"))
    assert found == [("exact", "2", "5M"), ("exact", "3", "5M")]
    assert optical.align(reference, query, tmp_path / "out.xmap", method=method, min_confidence=50)["unplaced"] == 3
    assert optical.align(reference, query, tmp_path / "out.xmap", method=method, exact_step=False)["unplaced"] == 3


@pytest.mark.parametrize("method", METHODS)
def test_without_the_exact_step_only_the_method_places_a_map(
    genome, reference, write_maps, tmp_path, monkeypatch, method
):
    monkeypatch.setattr(ALIGNERS[method], "search", lambda *_: [])
    query = write_maps(tmp_path / "in.cmap", [cut_out(genome[0], "1", 40, 25, False)])
    assert optical.align(reference, query, tmp_path / "out.xmap", method=method)["unique"] == 1
    assert optical.align(reference, query, tmp_path / "out.xmap", method=method, exact_step=False)["unplaced"] == 1


@pytest.mark.parametrize("method", METHODS)
def test_an_exact_copy_comes_before_a_close_one(genome, write_maps, tmp_path, method):
    exact = cut_out(genome[1], "2", 0, 20, False)
    close = Map("3", exact.length, exact.positions + 3 * (np.arange(20) == 10))
    reference = write_maps(tmp_path / "ref.cmap", [genome[0], exact, close])
    query = write_maps(tmp_path / "in.cmap", [exact._replace(id=str(number)) for number in range(10)])
    optical.align(reference, query, tmp_path / "out.xmap", method=method)
    assert [row["RefContigID"] for row in table(tmp_path / "out.xmap")] == ["2", "3"] * 10


@pytest.mark.parametrize("method", METHODS)
def test_a_reference_no_larger_than_the_molecule(genome, write_maps, tmp_path, method):
    source = cut_out(genome[0], "1", 40, 20, False)
    maps = write_maps(tmp_path / "ref.cmap", [source])
    query = write_maps(tmp_path / "in.cmap", [source._replace(positions=source.positions * 1.001)])
    assert optical.align(maps, query, tmp_path / "out.xmap", method=method)["unique"] == 1


@pytest.mark.parametrize(
    ("method", "least"), [("omblast", 57), ("optima", 53), ("maligner", 53), ("maligner-index", 45)]
)
def test_molecules_with_errors_are_placed_rightly(reference, tmp_path, method, least):
    optical.simulate(reference, tmp_path / "in.bnx", truth=tmp_path / "truth.tsv", model="medium", molecules=60)
    optical.align(reference, tmp_path / "in.bnx", tmp_path / "out.xmap", method=method)
    truth = {row["molecule"]: row for row in table(tmp_path / "truth.tsv")}
    found = placed(tmp_path / "out.xmap")
    assert len(found) >= least
    for id, (row, *_) in found.items():
        assert (row["RefContigID"], row["Orientation"]) == (truth[id]["map"], truth[id]["strand"])
        assert (
            int(truth[id]["start"]) < (float(row["RefStartPos"]) + float(row["RefEndPos"])) / 2 < int(truth[id]["end"])
        )


@pytest.mark.parametrize("method", METHODS)
def test_foreign_and_bare_molecules_are_unmapped(reference, write_maps, tmp_path, method):
    random = np.random.default_rng(3)
    molecules = [Map(str(n), 200_000, np.sort(random.uniform(0, 200_000, n))) for n in (0, 1, 4, 5, 20, 25, 30, 35)]
    counts = optical.align(reference, write_maps(tmp_path / "in.cmap", molecules), tmp_path / "out.bam", method=method)
    assert counts == {"molecules": 8, "unique": 0, "multimappers": 0, "unplaced": 8}
    assert [(r.query_name, r.flag) for r in read_records(tmp_path / "out.bam")] == [(m.id, 4) for m in molecules]


def test_the_records_of_a_known_molecule(write_maps, tmp_path):
    sites = np.cumsum([5, 9, 4, 17, 6, 12, 3, 8, 21, 5, 7, 14]) * 1000.0
    # Without the fourth site, with a false cut, with 200 bases too many in the last fragment, and reversed.
    labels = np.sort([*np.delete(sites, 3)[:-1], 75_000, sites[-1] + 200]) - 4000
    reference = write_maps(tmp_path / "ref.cmap", [Map("1", 120_000, sites, "chr")])
    query = write_maps(tmp_path / "in.cmap", [Map("5", 110_000, 110_001 - labels[::-1])])
    for name in ("out.xmap", "out.sam"):
        optical.align(reference, query, tmp_path / name)
    row = list(table(tmp_path / "out.xmap")[0].values())
    assert row[:8] == ["1", "5", "1", "109001.0", "2801.0", "5000.0", "111000.0", "-"]
    assert row[9:13] == ["3M1D4M1I4M", "110000.0", "120000.0", "1"]
    assert row[13] == "(1,12)(2,11)(3,10)(5,9)(6,8)(7,7)(8,6)(9,4)(10,3)(11,2)(12,1)"
    fields = "5 16 chr 5000 60 999S99001M200I7000M2800S * 0 0 * * NH:i:1 HI:i:1 NM:i:2"
    assert read_lines(tmp_path / "out.sam")[0].split("\t")[:-1] == fields.split()


@pytest.mark.parametrize("shift", [-400, 400])
def test_a_close_pair_that_merges_on_one_side_only_is_still_paired(write_maps, tmp_path, shift):
    sites = np.cumsum([5000, 9000, 4000, 17_000, 1200 - shift / 2, 12_000, 3000, 8000, 21_000, 5000])
    labels = sites + shift * (np.arange(10) >= 4)
    molecules = [Map("1", 90_000, labels), Map("2", 90_000, 90_000 - labels[::-1])]
    reference = write_maps(tmp_path / "ref.cmap", [Map("1", 90_000, sites)])
    optical.align(reference, write_maps(tmp_path / "in.cmap", molecules), tmp_path / "out.xmap")
    assert [row["HitEnum"] for row in table(tmp_path / "out.xmap")] == ["10M", "10M"]


def test_structural_variants_are_revealed(reference, tmp_path):
    options = {"model": "low", "molecules": 50, "min_length": 450_000, "variant_share": 0.8, "variant_size": 90_000}
    optical.simulate(reference, tmp_path / "in.bnx", truth=tmp_path / "truth.tsv", **options)
    optical.align(reference, tmp_path / "in.bnx", tmp_path / "out.bam", variants=tmp_path / "seen.tsv")
    truth = {row["molecule"]: row for row in table(tmp_path / "truth.tsv")}
    right = defaultdict(set)
    for row in table(tmp_path / "seen.tsv"):
        origin = truth[row["molecule"]]
        assert origin["variant"] != "."
        distance = min(abs(int(row[end]) - int(origin["variant_position"])) for end in ("position", "other_position"))
        if row["kind"] == origin["variant"] and distance < 40_000:
            assert row["size"] == "." or int(row["size"]) == pytest.approx(90_000, rel=0.1)
            right[row["kind"]].add(row["molecule"])
    simulated = Counter(row["variant"] for row in truth.values() if row["variant"] != ".")
    # On so small a genome, a third of translocations land near enough to be taken for another kind.
    least = {"insertion": 0.8, "deletion": 0.8, "inversion": 0.7, "translocation": 0.5}
    assert not {kind for kind, share in least.items() if len(right[kind]) < max(share * simulated[kind], 1)}
    split = {r.query_name for r in read_records(tmp_path / "out.bam") if r.is_supplementary and r.has_tag("SA")}
    assert right["inversion"] | right["translocation"] <= split and not right["deletion"] & split


@pytest.mark.parametrize("reverse", [False, True])
@pytest.mark.parametrize("inverted", [True, False])
def test_an_inversion_too_short_for_a_seed_is_told_from_other_labels(genome, write_maps, tmp_path, reverse, inverted):
    flank = np.cumsum([5, 9, 4, 17, 6, 12, 3, 8, 21, 5, 7, 14, 10, 4]) * 1000.0
    inner = 125_000 + np.array([3000.0, 6000, 13_000])
    after = 165_000 + 1.3 * flank
    seen = 290_000 - inner[::-1] if inverted else 125_000 + np.array([19_000.0, 31_000, 36_000])
    labels = np.concatenate([flank, seen, after])
    reference = write_maps(tmp_path / "ref.cmap", [genome[0], Map("2", 4e5, np.concatenate([flank, inner, after]))])
    query = write_maps(tmp_path / "in.cmap", [Map("1", 4e5, 4e5 - labels[::-1] if reverse else labels)])
    optical.align(reference, query, tmp_path / "out.xmap", variants=tmp_path / "seen.tsv")
    jumps = {(r["kind"], *sorted(map(int, (r["position"], r["other_position"])))) for r in table(tmp_path / "seen.tsv")}
    assert jumps == ({("inversion", 125_000, 138_000), ("inversion", 128_000, 171_500)} if inverted else set())
    if inverted:
        pairs = "(15,15)(16,16)(17,17)" if reverse else "(15,17)(16,16)(17,15)"
        assert [row["Alignment"] for row in table(tmp_path / "out.xmap")][2:] == [pairs]


def test_most_short_inversions_are_revealed_and_none_is_invented(reference, tmp_path):
    options = {"model": "medium", "molecules": 400, "min_length": 400_000, "variant_share": 0.5, "variant_size": 40_000}
    optical.simulate(reference, tmp_path / "in.bnx", truth=tmp_path / "truth.tsv", **options)
    optical.align(reference, tmp_path / "in.bnx", tmp_path / "out.xmap", variants=tmp_path / "seen.tsv")
    truth = {row["molecule"]: row["variant"] for row in table(tmp_path / "truth.tsv")}
    seen = {row["molecule"] for row in table(tmp_path / "seen.tsv") if row["kind"] == "inversion"}
    found = Counter(truth[molecule] for molecule in seen)
    assert found["inversion"] > Counter(truth.values())["inversion"] / 2 and not found["."]


@pytest.fixture(scope="module")
def repeats(genome, write_maps, tmp_path_factory):
    """A reference with three copies of a stretch, and 30 molecules from it."""
    folder = tmp_path_factory.mktemp("repeats")
    copy = cut_out(genome[1], "1", 0, 60, False)
    (folder / "model.json").write_text('{"measurement": 10}')  # or exact matches would stand in for the method
    source = write_maps(folder / "copy.cmap", [copy])
    optical.simulate(source, folder / "in.bnx", model=folder / "model.json", molecules=30)
    return write_maps(folder / "ref.cmap", [genome[0], *(copy._replace(id=id) for id in "234")]), folder / "in.bnx"


@pytest.mark.parametrize("method", METHODS)
def test_every_copy_of_a_repeat_gets_a_record(repeats, tmp_path, method):
    assert optical.align(*repeats, tmp_path / "out.bam", method=method)["multimappers"] == 30
    records = read_records(tmp_path / "out.bam")
    assert Counter(record.reference_name for record in records) == {"2": 30, "3": 30, "4": 30}
    primaries = Counter(record.reference_name for record in records if not record.is_secondary)
    assert primaries.total() == 30 and min(primaries[name] for name in "234") >= 4
    assert {(r.get_tag("NH"), r.mapping_quality, r.query_sequence) for r in records} == {(3, 0, None)}


def test_ties_favour_no_copy(genome, write_maps, tmp_path):
    copy = cut_out(genome[0], "1", 0, 20, False)
    sites = np.concatenate([copy.positions + 10**6 * number for number in range(4)])
    reference = write_maps(tmp_path / "ref.cmap", [Map("1", 4e6, sites)])
    query = write_maps(tmp_path / "in.cmap", [copy._replace(id=str(number)) for number in range(600)])
    optical.align(reference, query, tmp_path / "out.bam", method="twin")
    primaries = Counter(r.reference_start for r in read_records(tmp_path / "out.bam") if not r.is_secondary)
    assert list(primaries.values()) == pytest.approx([150] * 4, abs=30)


def test_resolve_query_and_export_take_the_bam(repeats, tmp_path):
    optical.align(*repeats, tmp_path / "all.bam")
    stats = mmr_dask.resolve(tmp_path / "all.bam", table=tmp_path / "table")
    mmr_dask.export(tmp_path / "table", tmp_path / "best.bam", best_only=True)
    assert stats["counts"]["resolved"] == 30
    sql = "SELECT candidates, count(*) AS molecules FROM alignments WHERE selected GROUP BY 1"
    assert mmr_dask.query(tmp_path / "table", sql).to_pylist() == [{"candidates": 3, "molecules": 30}]
    assert stats["iterations"][-1]["objective"] < stats["initial_objective"]
    chosen = [(r.query_name, r.is_secondary, r.get_tag("NH")) for r in read_records(tmp_path / "best.bam")]
    assert chosen == [(str(number), False, 1) for number in range(1, 31)]


@needs("samtools")
def test_samtools_sorts_and_indexes_the_bam(repeats, tmp_path):
    optical.align(*repeats, tmp_path / "all.bam")
    command = "samtools sort --write-index -o sorted.bam all.bam && samtools view -c sorted.bam 3"
    done = subprocess.run(command, shell=True, cwd=tmp_path, capture_output=True, text=True)
    assert (done.stdout, done.stderr) == ("30\n", "")


def test_batches_and_processes_change_nothing(repeats, tmp_path, cluster_address):
    optical.align(*repeats, tmp_path / "one.xmap", threads=1)
    optical.align(*repeats, tmp_path / "many.xmap", scheduler=cluster_address, chunk_size=1000)
    assert (tmp_path / "one.xmap").read_text() == (tmp_path / "many.xmap").read_text()
    assert [row["XmapEntryID"] for row in table(tmp_path / "many.xmap")] == [str(n) for n in range(1, 91)]


def test_a_deleted_stretch_is_not_covered(genome, reference, write_maps, tmp_path):
    whole = cut_out(genome[0], "1", 40, 50, False)
    lost = whole.positions[30] - whole.positions[20]
    molecule = Map("1", whole.length - lost, np.append(whole.positions[:20], whole.positions[30:] - lost))
    optical.align(reference, write_maps(tmp_path / "in.cmap", [molecule]), tmp_path / "out.bam")
    assert re.fullmatch(rf"\d+S\d+M{lost:.0f}N\d+M\d+S", read_records(tmp_path / "out.bam")[0].cigarstring)


def test_sam_may_be_gzipped(genome, reference, write_maps, tmp_path):
    query = write_maps(tmp_path / "in.cmap", [cut_out(genome[0], "1", 40, 25, False)])
    for name in ("out.sam", "out.sam.gz"):
        optical.align(reference, query, tmp_path / name)
    assert gzip.decompress((tmp_path / "out.sam.gz").read_bytes()) == (tmp_path / "out.sam").read_bytes()


def test_what_cannot_be_written_is_refused(reference, tmp_path):
    (tmp_path / "in.maps").write_text("my map\t10\t1\t10\n")
    with pytest.raises(DataError, match="'my map' cannot name a read in BAM"):
        optical.align(reference, tmp_path / "in.maps", tmp_path / "out.bam", variants=tmp_path / "seen.tsv")
    with pytest.raises(DataError, match="no map has the 4 sites"):
        optical.align(tmp_path / "in.maps", reference, tmp_path / "out.xmap")
    with pytest.raises(UsageError, match="--variants needs --method omblast"):
        optical.align(reference, reference, tmp_path / "out.xmap", variants=tmp_path / "seen.tsv", method="twin")
    with pytest.raises(UsageError, match="the output is the input"):
        optical.align(reference, tmp_path / "in.maps", tmp_path / "in.maps")
    assert os.listdir(tmp_path) == ["in.maps"]


@pytest.mark.slow
def test_the_commands_from_a_genome_to_a_model(tmp_path):
    (tmp_path / "in.fa").write_bytes(
        b">chr\n" + np.random.default_rng(1).choice(list(b"ACGT"), 10**6).astype("u1").tobytes()
    )
    for command, status, said in (
        ("digest in.fa -e BspQI -o ref.cmap", 0, "sites"),
        ("simulate ref.cmap -n 20 --model none -o in.bnx", 0, "Simulated 20"),
        ("align ref.cmap in.bnx -o out.xmap", 0, "20 molecules: 20 with one place"),
        ("fit ref.cmap in.bnx out.xmap --family valouev", 0, '"false_rate": 0.0'),
        ("align ref.cmap in.bnx -o out.xmap --method blast", 2, "mmr-dask: error: --method must be one of"),
        ("simulate in.fa -o no.bnx", 1, "in.fa: line 1: this is FASTA"),
    ):
        done = run("optical", *command.split(), cwd=tmp_path)
        assert done.returncode == status and said in done.stdout + done.stderr
        assert not status or len(done.stderr.splitlines()) == 1


def imports_of(*arguments):
    done = run("-X", "importtime", "-m", "mmr_dask", *arguments, program="python")
    assert done.returncode == 0
    return done.stdout, {line.rpartition("|")[2].strip() for line in done.stderr.splitlines()}


def test_only_its_own_command_loads_the_subpackage(tmp_path, single_reads):
    shown, modules = imports_of("--help")
    assert "optical" in shown and "mmr_dask.optical" not in modules
    assert "mmr_dask.optical" not in imports_of("resolve", single_reads.alignments, "-o", tmp_path / "out.bam")[1]
    shown, modules = imports_of("optical", "align", "--help")
    assert "mmr-dask optical align" in shown and "mmr_dask.optical" in modules and "numpy" not in modules
    root = Path(mmr_dask.__file__).parent
    outside = [path for path in root.rglob("*.py") if root / "optical" not in path.parents]
    importing = re.compile(r"mmr_dask\.optical|from mmr_dask import .*optical")
    importers = {path.name for path in outside if importing.search(path.read_text())}
    assert importers == {"optical_maps.py", "precompiling.py"}


def test_names_are_no_formulas_in_the_truth_and_the_variants(genome, write_maps, tmp_path):
    reference = write_maps(tmp_path / "genome.cmap", [Map("=1+1", genome[0].length, genome[0].positions)])
    options = {"model": "low", "molecules": 6, "min_length": 450_000, "variant_share": 1, "variant_size": 90_000}
    optical.simulate(reference, tmp_path / "in.bnx", truth=tmp_path / "truth.tsv", **options)
    optical.align(reference, tmp_path / "in.bnx", tmp_path / "out.xmap", variants=tmp_path / "seen.tsv")
    assert {row["map"] for row in table(tmp_path / "truth.tsv")} == {"'=1+1"}
    assert {(row["map"], row["other_map"]) for row in table(tmp_path / "seen.tsv")} == {("'=1+1", "'=1+1")}
    assert {row["RefContigID"] for row in table(tmp_path / "out.xmap")} == {"=1+1"}
