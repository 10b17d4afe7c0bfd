"""Reports of many samples stay small, and are fair to each."""

import mmr_dask
from mmr_dask.reporting.evaluation_page import evaluation_page
from mmr_dask.reporting.files import report_texts
from mmr_dask.reporting.region_ranking import RegionRanking
from reporting.pages import Page, one_move

NAMES = [f"s{number}" for number in range(200)]


def ranked(changes):
    """Take each sample's change by position."""
    ranking = RegionRanking()
    for sample, own in changes.items():
        ranking.add(sample, [{"rname": "one", "pos": pos, "before": 0, "after": after} for pos, after in own.items()])
    return [(region["sample"], region["pos"], region["samples"]) for region in ranking.listed()]


def test_a_deep_sample_leaves_room_for_the_regions_of_the_others():
    shallow = {1: 9, 21: 8, 22: 7}
    deep = {pos: 1000 - pos for pos in range(1, 11)}
    listed = ranked({"shallow": shallow, "empty": {}, "deep": deep})
    assert listed[:4] == [("deep", 1, 2), ("shallow", 21, 1), ("deep", 2, 1), ("shallow", 22, 1)]
    assert listed[4:] == [("deep", pos, 1) for pos in range(3, 9)]


def test_each_of_many_samples_gets_one_region_at_most():
    listed = ranked({name: {pos: 100 * depth - pos for pos in range(10)} for depth, name in enumerate(NAMES, 1)})
    assert listed == [(NAMES[-1 - pos], pos, 200) for pos in range(10)]


def test_a_batch_report_of_200_samples_has_all_and_stays_small(single_reads, tmp_path):
    stats = mmr_dask.resolve(single_reads.alignments, report=tmp_path / "r.html", preset="rna")
    samples = []
    for number, name in enumerate(NAMES):
        own = stats | {"sample": name, "learnt": stats["learnt"] | {"unique_reads": number, "spliced": number != 7}}
        warning = {"about": f"{name}.bam", "text": f"{number + 2} reads left"}
        samples.append(own | {"provenance": stats["provenance"] | {"input": f"{name}.bam", "warnings": [warning]}})
    text, _ = report_texts(samples, {})
    page = Page(text)
    assert len(text) < 300_000
    assert page.tags["path"] < 200
    assert [page.row(name) for name in NAMES] == [[f"{name}.bam", "1"] for name in NAMES]
    assert page.row("1") == ["2 to 201 reads left", "all 200"]
    assert page.row("Reads measured")[:2] == ["99", "0 (s0) to 199 (s199)"]
    assert page.row("Spliced reads")[:2] == ["yes", "no (s7)"]
    assert text.count("--preset rna") == 1


def test_an_evaluation_of_200_inputs_has_all_in_plain_words_and_stays_small(tmp_path):
    bam = one_move(tmp_path / "s.bam")
    results = mmr_dask.evaluate([bam, bam], tmp_path / "out")
    results["inputs"] = [results["inputs"][0] | {"name": name} for name in NAMES]
    results["agreement"] = {key: [[0.5] * 200] * 200 for key in results["agreement"]}
    text = evaluation_page(results)
    page = Page(text)
    assert len(text) < 300_000
    assert page.tags["path"] < 300
    assert set(NAMES) <= set(page.texts)
    assert not [word for word in ("strat", "per list", "k others") if word in text.lower()]
