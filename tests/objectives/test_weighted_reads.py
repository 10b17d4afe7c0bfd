"""A collapsed read weighs what it stands for, in each objective."""

from random import Random

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import mmr_dask
from definitions import coverage_of, windowed_variance
from mmr_conversion.errors import DataError, UsageError
from mmr_dask.abundance.model import learn_model
from mmr_dask.coverage_kernels.steps import steps_of_spans
from mmr_dask.objectives.uniform import Uniform
from mmr_dask.objectives.variance import Variance
from mmr_dask.objectives.weighing import weighted_footprint
from mmr_dask.resolver.estimator import stages
from resolver.awkward_cases import block_array, keys_of, multimappers_of, scenes, tiles_at
from support import choices_in, read_records, write_bam


def lines_of(name, weight, *hits):
    return [
        f"{name} {256 * (index > 0)} {contig} {position} 1 {cigar} * 0 0 * * NM:i:0 XW:i:{weight}"
        for index, (contig, position, cigar) in enumerate(hits)
    ]


def resolved(folder, lines, **options):
    stats = mmr_dask.resolve(write_bam(folder / "in.bam", lines), folder / "out.bam", threads=1, **options)
    return {name: place[0] for (name, _), place in choices_in(folder / "out.bam").items()}, stats


@settings(max_examples=40)
@given(scenes(), st.data())
def test_a_weighted_footprint_is_the_sum_of_so_many(scene, data):
    blocks = block_array(scene.placed)
    weights = [data.draw(st.sampled_from([0, 1, 2, 7, 16_384, 32_769, 10**8 + 1])) for _ in blocks]
    footprint = Variance(scene.window, scene.boundaries).footprint
    expected = {}
    for number, weight in enumerate(weights):
        for start, length, amount in footprint(blocks[number : number + 1]).tolist():
            expected[start] = expected.get(start, 0) + amount * weight
            expected[start + length] = expected.get(start + length, 0) - amount * weight
    steps = steps_of_spans(weighted_footprint(footprint, blocks, np.array(weights)))
    assert dict(zip(*map(np.ndarray.tolist, steps))) == {key: rise for key, rise in expected.items() if rise}


@pytest.mark.parametrize(("kind", "levelling"), [(Variance, 0), (Uniform, 0.1)])
@settings(max_examples=60)
@given(scenes(), st.data())
def test_a_sweep_moves_each_stack_to_where_the_objective_is_least(kind, levelling, scene, data):
    length = scene.boundaries[-1]
    weights = [data.draw(st.sampled_from([1, 2, 5, 300])) for _ in scene.choice_sets]
    coverage = data.draw(st.sampled_from([1, 40])) * coverage_of(scene.background, length)
    stacks = [
        [weight * coverage_of(blocks, length) for blocks in group.candidates]
        for group, weight in zip(scene.choice_sets, weights)
    ]
    coverage += sum(own[group.choice] for group, own in zip(scene.choice_sets, stacks))
    multimappers = multimappers_of(scene.choice_sets, [0] * len(weights))
    multimappers.choice_sets["weight"] = weights
    objective = kind(scene.window, scene.boundaries)
    sweep_data, intervals = objective.prepare(multimappers)
    tiles = tiles_at(coverage, keys_of(*intervals))
    state = objective.first_state(multimappers, sweep_data)

    for iteration in range(-objective.warms_up, 1):
        before = state["choices"].tolist()
        objective.sweep(sweep_data, tiles, state, iteration)
        for own, old, new in zip(stacks, before, state["choices"]):
            coverage -= own[old]
            options = [coverage + stack for stack in own]
            costs = [
                windowed_variance(one, scene.boundaries, scene.window) + levelling * (one**2).sum() for one in options
            ]
            assert iteration < 0 or float(costs[new]) == pytest.approx(float(min(costs)), rel=1e-9)
            coverage += own[new]
        assert tiles.tolist() == tiles_at(coverage, keys_of(*intervals)).tolist()


@pytest.mark.parametrize("with_variance", [False, True])
@pytest.mark.parametrize(("weight", "expected"), [(1, "one"), (300, "two")])
def test_mitie_sends_a_stack_where_so_many_are_missing(tmp_path, weight, expected, with_variance):
    (tmp_path / "segments.tsv").write_text("s\tone\t.\t1000\t1049\t1\ns\ttwo\t.\t1000\t1049\t5300\n")
    (tmp_path / "loss.tsv").write_text("0\t1\t0\t1\t0\n")
    lines = lines_of("u", 5300 if weight == 1 else 5000, ("two", 1001, "50M"))
    hits = [("one", 1001, "50M"), ("two", 1001, "50M")]
    lines += lines_of("m", weight, *(hits[::-1] if expected == "one" else hits))
    files = {"segment_file": tmp_path / "segments.tsv", "loss_file": tmp_path / "loss.tsv"}
    options = {"mitie_objective": True, "mitie_variance": with_variance, "read_len": 50, "weight_tag": "XW"}
    contigs, stats = resolved(tmp_path, lines, **files, **options)
    assert contigs["m"] == expected
    assert stats["iterations"][-1]["objective"] == (0 if weight == 1 else 1)


@pytest.mark.parametrize("scale", [1, 100_000])
def test_the_likelihood_keeps_a_stack_beside_a_heavier_one(tmp_path, scale):
    lines = lines_of("a", 5000 * scale, ("one", 1001, "50M"))
    for number in range(6):
        lines += lines_of(f"b{number}", scale, ("two", 999 + 4 * number, "50M"))
    lines += lines_of("m", 300 * scale, ("one", 1003, "50M"), ("two", 1003, "50M"))
    options = {"objective": "likelihood", "pick": "best"}
    assert resolved(tmp_path, lines, **options)[0]["m"] == "two"
    contigs, stats = resolved(tmp_path, lines, weight_tag="XW", **options)
    assert contigs["m"] == "one"
    assert stats["counts"]["total_weight"] == 5306 * scale


def test_collapsed_reads_get_the_posteriors_of_the_reads_that_they_stand_for(tmp_path, monkeypatch):
    random = Random(1)
    reads = []
    for _ in range(60):
        contigs = random.choice([["one"], ["two"], ["one", "two"]])
        cigar = random.choice(["30M", "20M100N20M"])
        position = random.randrange(1, 3000)
        reads.append((random.choice([1, 2, 9, 40]), [(contig, position, cigar) for contig in contigs]))
    models = []

    def first_model(*arguments):
        models.append(learn_model(*arguments))
        return models[0]

    def posteriors(lines, **options):
        resolved(tmp_path, lines, objective="likelihood", iterations=1, **options)
        records = [record for record in read_records(tmp_path / "out.bam") if record.has_tag("zp")]
        return {(record.query_name.split(".")[0], record.reference_name): record.get_tag("zp") for record in records}

    monkeypatch.setattr(stages, "learn_model", first_model)
    whole = []
    collapsed = []
    for number, (weight, hits) in enumerate(reads):
        collapsed += lines_of(f"r{number}", weight, *hits)
        whole += [line for copy in range(weight) for line in lines_of(f"r{number}.{copy}", 1, *hits)]
    expected = posteriors(whole)
    found = posteriors(collapsed, weight_tag="XW")
    shared = expected.keys() & found.keys()
    assert len(shared) > 10
    assert {key: found[key] for key in shared} == pytest.approx({key: expected[key] for key in shared}, abs=1e-3)


def test_a_sample_that_weighs_too_much_is_refused(tmp_path):
    lines = [line for number in range(40) for line in lines_of(f"r{number}", 26_000_000, ("one", 1, "50M"))]
    source = write_bam(tmp_path / "in.bam", lines)
    with pytest.raises(DataError, match=r"in\.bam: the values of --weight-tag add up to more than 1,000,000,000"):
        mmr_dask.resolve(source, tmp_path / "out.bam", weight_tag="XW", threads=2, chunk_size=100)
    assert not (tmp_path / "out.bam").exists()


def test_an_objective_that_ignores_weights_refuses_them(tmp_path, monkeypatch):
    monkeypatch.setattr(Variance, "weighs_reads", False)
    with pytest.raises(UsageError, match="cannot weigh reads"):
        resolved(tmp_path, [], weight_tag="XW")
