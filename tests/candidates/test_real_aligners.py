"""What the real aligners write for simulated reads, resolved and checked against the FASTQ files."""

import pysam
import pytest

import mmr_dask
from candidates.dialect_checks import (
    NOT_PRIMARY,
    check_looks_unique,
    check_mates_agree,
    check_sorted_and_indexed,
    mate_key,
    place_of,
    primaries_of,
)
from candidates.real_aligners import COMMANDS, align, program_of
from mmr_dask.simulation import score
from support import needs, read_lines, read_records


@pytest.fixture(scope="module")
def indexes(tmp_path_factory):
    return tmp_path_factory.mktemp("aligners")


@pytest.fixture(scope="module", params=[False, True], ids=["single", "paired"])
def simulation(request, tmp_path_factory):
    """Reads long enough for BWA to split them at introns."""
    folder = tmp_path_factory.mktemp("reads")
    return mmr_dask.simulate(folder, reads=1500 if request.param else 3000, read_length=76, paired=request.param)


def sequenced(simulation):
    ends = (pysam.FREAD1, pysam.FREAD2) if len(simulation.reads) == 2 else (0,)
    return {
        (read.name, None, end): (read.sequence, read.get_quality_array())
        for end, path in zip(ends, simulation.reads)
        for read in pysam.FastxFile(str(path))
    }


def check_edits_against_genome(record, genome):
    bases, reference = record.query_sequence, genome.fetch(record.reference_name)
    mismatches = sum(bases[i] != reference[at] for i, at in record.get_aligned_pairs(matches_only=True))
    indels = sum(length for operation, length in record.cigartuples if operation in (pysam.CINS, pysam.CDEL))
    assert mismatches + indels == record.get_tag("NM"), record.query_name


@pytest.mark.parametrize("aligner", [pytest.param(name, marks=needs(program_of(name))) for name in COMMANDS])
def test_aligner(tmp_path, indexes, simulation, aligner):
    source, every, best = align(aligner, simulation, indexes), tmp_path / "every.bam", tmp_path / "best.bam"
    counts = mmr_dask.resolve(source, every)["counts"]
    mmr_dask.resolve(source, best, best_only=True)
    before, after, survivors = read_records(source), read_records(every), read_records(best)
    chosen = primaries_of(survivors)

    fastq = sequenced(simulation)
    for primaries in (chosen, primaries_of(after)):
        assert {key: (r.get_forward_sequence(), r.get_forward_qualities()) for key, r in primaries.items()} == fastq
        assert all(place_of(record) == place_of(chosen[key]) for key, record in primaries.items())
        check_mates_agree(primaries)
    check_looks_unique(survivors)
    assert counts["without_bases"] == counts["unreadable_hits"] == 0

    remaining = iter((mate_key(record), place_of(record)) for record in after if record.is_mapped)
    assert all((mate_key(record), place_of(record)) in remaining for record in before if record.is_mapped)

    first = {mate_key(record): record for record in reversed(before) if not record.flag & NOT_PRIMARY}
    moved = [record for key, record in chosen.items() if place_of(record) != place_of(first[key])]
    assert len(moved) > 20
    with pysam.FastaFile(str(simulation.genome)) as genome:
        for record in moved:
            if record.is_mapped and record.has_tag("NM"):
                check_edits_against_genome(record, genome)

    pysam.sort("-o", str(tmp_path / "sorted.bam"), str(source))
    mmr_dask.resolve(tmp_path / "sorted.bam", tmp_path / "out.bam", best_only=True, chunk_size=20_000)
    check_sorted_and_indexed(tmp_path / "out.bam")
    assert sorted(read_lines(tmp_path / "out.bam")) == sorted(read_lines(best))

    if len(first) == sum(not record.flag & NOT_PRIMARY for record in before):
        mmr_dask.resolve(source, tmp_path / "still.bam", iterations=0, pre_filter_off=True)
        assert read_lines(tmp_path / "still.bam") == read_lines(source)


@pytest.mark.parametrize(
    "aligner", [pytest.param(name, marks=needs(program_of(name))) for name in ("BWA-a", "minimap2")]
)
@pytest.mark.parametrize("options", [{}, {"preset": "rna"}], ids=["defaults", "preset"])
def test_clipped_secondaries_do_not_make_counts_worse(tmp_path, indexes, aligner, options):
    simulation = mmr_dask.simulate(tmp_path / "reads", reads=5000, read_length=76)
    source = align(aligner, simulation, indexes)
    mmr_dask.resolve(source, tmp_path / "out.bam", best_only=True, **options)
    before, after = (score(tmp_path / "reads", bam, source=source) for bam in (source, tmp_path / "out.bam"))
    assert after.misplaced < before.misplaced
