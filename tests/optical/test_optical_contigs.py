"""Maps with hundreds or thousands of labels."""

import itertools
import os
import subprocess

import numpy as np
import pytest

import mmr_dask
from mmr_dask import DataError, optical
from mmr_dask.optical.maps import Map
from mmr_dask.optical.methods import omblast
from mmr_dask.optical.options import METHODS
from optical.tables import table
from support import needs, read_records


def random_sizes(count, seed, mean=6000):
    return np.random.default_rng(seed).exponential(mean, count).round() + 1500


def map_of(id, *fragments):
    ends = np.cumsum(np.concatenate(fragments))
    return Map(id, ends[-1] + 500, ends)


def contig_of(*fragments, reverse=False):
    """Sizes are off by 100 bases, so that no match is exact."""
    sizes = np.concatenate(fragments)
    contig = map_of("1", sizes + np.random.default_rng(1).normal(0, 100, len(sizes)))
    return contig._replace(positions=contig.length - contig.positions[::-1]) if reverse else contig


SIZES = random_sizes(2400, 2)


@pytest.fixture
def aligned(write_maps, tmp_path):
    def align(contig, maps=None):
        reference = write_maps(tmp_path / "ref.cmap", maps or [map_of("1", SIZES)])
        query = write_maps(tmp_path / "in.cmap", [contig])
        optical.align(reference, query, tmp_path / "out.xmap", variants=tmp_path / "seen.tsv", threads=1)
        return table(tmp_path / "out.xmap"), table(tmp_path / "seen.tsv")

    return align


def pairs_in(rows):
    return sum(row["Alignment"].count("(") for row in rows)


@pytest.mark.parametrize("reverse", [False, True])
def test_every_label_of_a_collinear_contig_gets_its_site(aligned, reverse):
    rows, variants = aligned(contig_of(SIZES[100:2101], reverse=reverse))
    labels = range(2001, 0, -1) if reverse else range(1, 2002)
    assert [row["Alignment"] for row in rows] == ["".join(f"({site},{n})" for site, n in enumerate(labels, 101))]
    assert not variants


@pytest.mark.parametrize("size", [10_000, 20_000])
def test_a_contig_with_many_insertions_is_one_row(aligned, size):
    sizes = SIZES[:1800].copy()
    places = [start + np.argmin(sizes[start : start + 5]) for start in range(30, 1780, 30)]
    sizes[places] += size
    rows, variants = aligned(contig_of(sizes))
    assert len(rows) == 1 and pairs_in(rows) >= 1790
    assert [row["kind"] for row in variants] == ["insertion"] * len(places)
    assert [int(row["size"]) for row in variants] == pytest.approx([size] * len(places), abs=1000)


def test_a_small_insertion_costs_a_molecule_neither_side(aligned):
    sizes = SIZES[:140].copy()
    sizes[50] = 15_000
    reference = map_of("1", sizes, SIZES[140:])
    sizes[50] += 5500
    rows, _ = aligned(contig_of(sizes), [reference])
    assert len(rows) == 1 and pairs_in(rows) == 140


@pytest.mark.parametrize("reverse", [False, True])
def test_megabases_that_do_not_align_are_no_translocation(aligned, reverse):
    unrelated = random_sizes(300, 3)
    unrelated *= SIZES[200:500].sum() / unrelated.sum()
    rows, variants = aligned(contig_of(SIZES[:200], unrelated, SIZES[500:700], reverse=reverse))
    assert len(rows) == 1 and not variants
    assert pairs_in(rows) == pytest.approx(400, abs=10)


def test_a_tandem_repeat_does_not_hide_its_neighbour(aligned):
    repeat = np.tile([21_000.0, 26_000, 33_000], 60)
    reference = map_of("1", SIZES[:100], repeat, SIZES[100:])
    rows, _ = aligned(contig_of(SIZES[:100], repeat, SIZES[1000:1016], repeat, SIZES[100:200]), [reference])
    assert any("(1186,286)(1187,287)" in row["Alignment"] for row in rows)


@pytest.mark.parametrize("reverse", [False, True])
@pytest.mark.parametrize(
    ("middle", "kinds"),
    [
        ([SIZES[200:500][::-1]], ["inversion", "inversion"]),
        ([SIZES[200:260], SIZES[230:500]], ["duplication"]),
        ([SIZES[200:260], SIZES[290:500]], ["deletion"]),
        ([SIZES[1500:1600]], ["translocation", "translocation"]),
        ([SIZES[1500:1600][::-1]], ["translocation", "translocation"]),
    ],
)
def test_each_kind_of_variant_is_named(aligned, middle, kinds, reverse):
    _, variants = aligned(contig_of(SIZES[:200], *middle, SIZES[500:700], reverse=reverse))
    assert [row["kind"] for row in variants] == kinds
    if len(kinds) == 1:
        size = abs(np.concatenate(middle).sum() - SIZES[200:500].sum())
        assert int(variants[0]["size"]) == pytest.approx(size, rel=0.01)


def test_a_jump_back_that_repeats_nothing_is_no_duplication(aligned):
    _, variants = aligned(contig_of(SIZES[260:300], SIZES[200:240]))
    assert [row["kind"] for row in variants] == ["translocation"]


def test_short_inversions_are_found_all_along_a_contig(aligned):
    sizes = SIZES[:900].copy()
    seen = sizes.copy()
    starts = range(45, 860, 50)
    for start in starts:
        sizes[start : start + 4] = [3000, 3000, 7000, 27_000]
        seen[start : start + 4] = sizes[start : start + 4][::-1]
    _, variants = aligned(contig_of(seen), [map_of("1", sizes)])
    assert [row["kind"] for row in variants] == ["inversion"] * 2 * len(starts)


@pytest.mark.parametrize("stretch", [0.8, 1.12])
def test_a_stretched_contig_is_aligned_whole(aligned, stretch):
    rows, variants = aligned(contig_of(stretch * SIZES[:600]))
    assert len(rows) == 1 and pairs_in(rows) >= 590 and not variants


@pytest.mark.parametrize(("copied", "maps"), [(60, ["1"]), (300, ["1", "2"])])
def test_only_a_copy_of_most_of_a_contig_is_a_second_placement(aligned, copied, maps):
    rows, _ = aligned(contig_of(SIZES[:400]), [map_of("1", SIZES), map_of("2", SIZES[50 : 50 + copied])])
    assert [row["RefContigID"] for row in rows] == maps


def test_chance_alignments_do_not_add_up_along_a_foreign_contig(aligned):
    rows, _ = aligned(contig_of(random_sizes(2000, 4)))
    assert max((float(row["Confidence"]) for row in rows), default=0) < 5


def test_a_foreign_end_seldom_gets_a_variant(aligned):
    called = [aligned(contig_of(random_sizes(200, seed), SIZES[700:760]))[1] for seed in range(10, 20)]
    assert sum(map(bool, called)) <= 1


def test_a_short_end_places_an_otherwise_foreign_contig_once(aligned):
    rows, _ = aligned(contig_of(random_sizes(200, 4), SIZES[700:718]))
    assert len(rows) == 1 and "(710,210)" in rows[0]["Alignment"]


def test_the_work_grows_in_proportion_to_the_labels(aligned, monkeypatch):
    cells = []
    refined = omblast.refined

    def counting(strands, *rest):
        cells[-1] += strands.shape[1] * len(rest[-1])
        return refined(strands, *rest)

    monkeypatch.setattr(omblast, "refined", counting)
    for labels in (600, 2400):
        cells.append(0)
        assert pairs_in(aligned(contig_of(SIZES[:labels]))[0]) == labels
    assert cells[1] < 4.5 * cells[0]


@pytest.mark.parametrize("method", METHODS)
def test_a_map_with_too_many_labels_is_refused(reference, tmp_path, method):
    labels, advice = (
        (500_001, "") if method == "omblast" else (2001, f" with --method {method}, so use --method omblast")
    )
    (tmp_path / "in.maps").write_text(f"many {labels + 1} {labels + 1}" + " 1" * (labels + 1))
    with pytest.raises(
        DataError, match=f"line 1: map 'many' has {labels:,} labels; the limit is {labels - 1:,}{advice}$"
    ):
        optical.align(reference, tmp_path / "in.maps", tmp_path / "out.xmap", method=method)
    assert os.listdir(tmp_path) == ["in.maps"]


@pytest.mark.parametrize("family", ["bionano", "valouev", "omblast"])
def test_a_fit_does_not_take_variants_for_errors(aligned, tmp_path, family):
    sizes = SIZES.copy()
    split = np.flatnonzero(sizes > 8000)[::40]
    sizes[split] /= 2
    pieces = np.split(np.insert(sizes, split, sizes[split]), [500, 1000, 1100])
    aligned(contig_of(pieces[0], random_sizes(100, 5), pieces[1], pieces[3]))
    model = optical.fit(*(tmp_path / name for name in ("ref.cmap", "in.cmap", "out.xmap")), family=family)
    assert model["false_rate"] == pytest.approx(len(split) / SIZES.sum(), rel=0.5)
    assert np.polynomial.polynomial.polyval(6, model["cut_cubic"]) > 0.99
    if family == "omblast":
        assert model["measurement"] == pytest.approx(100 * np.sqrt(3 / 2), rel=0.1)


@needs("samtools")
@pytest.mark.slow
def test_a_contig_beyond_the_limits_of_one_bam_record(write_maps, tmp_path):
    """It has more CIGAR operations than a record, and more bases to clip than an operation."""
    sizes = random_sizes(36_000, 6, mean=9000)
    contig = contig_of(sizes[:35_000], sizes[35_000:35_100][::-1], sizes[35_100:])
    reference = write_maps(tmp_path / "ref.cmap", [map_of("1", sizes)])
    optical.align(reference, write_maps(tmp_path / "in.cmap", [contig]), tmp_path / "out.bam", threads=1)
    mmr_dask.resolve(tmp_path / "out.bam", tmp_path / "resolved.bam", threads=1)
    subprocess.run(["samtools", "sort", "-o", "sorted.bam", "resolved.bam"], cwd=tmp_path, check=True)
    records = read_records(tmp_path / "sorted.bam")
    assert [record.flag for record in records] == [0, 2048, 2064, 2048]
    assert {record.infer_read_length() for record in records} == {round(contig.length)}
    assert records[0].reference_end - 1 == records[1].reference_start
    assert (records[0].reference_start + 1, records[-1].reference_end) == (sizes[0], sizes.sum())
    for record, other in itertools.permutations(records, 2):
        links = {int(link.split(",")[1]): link.split(",")[3] for link in record.get_tag("SA").split(";")[:-1]}
        outline = type(record)(record.header)
        outline.reference_start = other.reference_start
        outline.cigarstring = links[other.reference_start + 1]
        assert len(outline.cigartuples) <= 6
        assert (outline.reference_end, outline.infer_read_length()) == (other.reference_end, round(contig.length))


def without_sites(sizes, lost):
    return np.diff(np.delete(np.cumsum(sizes), lost), prepend=0)


@pytest.mark.parametrize("objective", ["variance", "likelihood"])
@pytest.mark.parametrize("is_inverted", [False, True])
def test_resolve_judges_a_map_by_its_labels_and_not_by_its_clipped_bases(write_maps, tmp_path, objective, is_inverted):
    """The true copy lacks the site of the last label and two others. Its paralogue lacks ten inner ones."""
    sizes = SIZES[:300]
    maps = [map_of("1", without_sites(sizes, [50, 250, 289])), map_of("2", without_sites(sizes, range(20, 280, 26)))]
    contig = contig_of(sizes[10:150], sizes[150:170][:: -1 if is_inverted else 1], sizes[170:290])
    files = write_maps(tmp_path / "ref.cmap", maps), write_maps(tmp_path / "in.cmap", [contig])
    optical.align(*files, tmp_path / "all.bam", threads=1)
    records = read_records(tmp_path / "all.bam")
    assert {record.reference_name for record in records} == {"1", "2"}
    true_edits = [record.get_tag("NM") for record in records if record.reference_name == "1"]
    assert true_edits == ([3, 0, 0] if is_inverted else [3])
    mmr_dask.resolve(tmp_path / "all.bam", tmp_path / "best.bam", best_only=True, objective=objective)
    assert [record.reference_name for record in read_records(tmp_path / "best.bam")] == ["1"] * len(true_edits)


def test_a_variant_lies_at_a_matched_site_even_where_two_sites_merge(aligned):
    sizes = np.concatenate([SIZES[:200], [600], SIZES[200:500]])
    _, (variant,) = aligned(contig_of(sizes[:201], sizes[221:]), [map_of("1", sizes)])
    assert variant["kind"] == "deletion"
    assert {int(variant["position"]), int(variant["other_position"])} <= set(np.cumsum(sizes))
