"""Loci with the faults of real libraries: unspliced RNA, stray strands, and genes that touch."""

import pytest

import mmr_dask
from transcripts.transcript_cases import bases_of, introns_of, read_gtf, sam_line, shapes, tiled, write_gtf

A = (1000, 1400)
B = (3000, 3400)
C = (5000, 5400)


def stranded(found):
    return [(each["strand"], each["exons"]) for each in found]


def chains(found):
    return sorted(introns_of(each["exons"]) for each in found)


def near(exons, expected):
    """An end that only the coverage tells lies somewhere on the slope of one read's length."""
    return introns_of(exons) == introns_of(expected) and all(
        abs(one - other) <= 50 for one, other in ((exons[0][0], expected[0][0]), (exons[-1][1], expected[-1][1]))
    )


@pytest.mark.parametrize("step_in_introns", [40, 6])
@pytest.mark.parametrize("strand", ["-", "+", ""])
def test_one_stray_junction_makes_no_gene_of_anothers_reads(assemble, step_in_introns, strand):
    lines = tiled("a", [A, B, C], 1) + tiled("b", [A, B, C], 1) + tiled("i", [(1400, 5000)], step_in_introns)
    lines.append(sam_line("stray", bases_of([(200, 213), (1713, 1750)]), strand=strand))
    assert stranded(assemble(lines)) == [("+", [A, B, C])]


def test_a_weak_gene_in_a_clean_intron_is_kept(assemble):
    nested = [(1700, 1900), (2300, 2500)]
    lines = tiled("a", [A, B], 1) + tiled("b", [A, B], 1) + tiled("n", nested, 10, strand="-")
    assert stranded(assemble(lines)) == [("+", [A, B]), ("-", nested)]


def test_an_island_of_unspliced_rna_in_an_intron_is_no_gene(assemble):
    lines = tiled("a", [A, B], 1) + tiled("i", [(1900, 2500)], 7)
    assert shapes(assemble(lines)) == [[A, B]]
    assert shapes(assemble(lines, min_intron_fraction=0)) == [[A, B], [(1900, 2496)]]


def test_reads_on_the_wrong_strand_make_no_antisense_gene(assemble):
    lines = [line for copy in range(4) for line in tiled(f"a{copy}_", [A, B], 1)] + tiled("s", [A, B], 7, flag=16)
    assert stranded(assemble(lines, library_type="forward")) == [("+", [A, B])]


def test_a_weak_gene_does_not_take_the_exon_of_a_strong_one_on_the_other_strand(assemble):
    lines = tiled("a", [A, (2000, 2600)], 1) + tiled("b", [(2600, 2900), C], 12, strand="-")
    (_, strong), (_, weak) = stranded(assemble(lines))
    assert near(strong, [A, (2000, 2600)]) and weak[0][0] > 2200


def test_an_exon_ends_where_its_coverage_drops_to_that_of_read_through(assemble):
    (found,) = assemble(tiled("a", [A, B], 1) + tiled("r", [(3300, 9000)], 8))
    assert near(found["exons"], [A, B])


def test_genes_that_touch_on_one_strand_are_parted_by_their_levels(assemble):
    weak = [(3400, 3800), C]
    first, second = shapes(assemble(tiled("a", [A, B], 1) + tiled("b", weak, 10)))
    assert near(first, [A, B]) and near(second, weak)


def test_a_pile_up_does_not_cut_an_exon(assemble):
    exons = [A, (3000, 4000), C]
    assert shapes(assemble(tiled("a", exons, 10) + tiled("p", [(3400, 3600)], 1))) == [exons]


def test_a_last_exon_that_runs_into_a_noisy_intron_ends_there(assemble):
    short = [A, (3000, 3900)]
    lines = tiled("a", [A, B, C], 1) + tiled("b", short, 1) + tiled("i", [(3800, 5050)], 8)
    by_length = sorted(shapes(assemble(lines)), key=len)
    assert near(by_length[0], short) and by_length[1:] == [[A, B, C]]


def test_rare_events_at_different_levels_stay_apart(assemble):
    skippable = [(2000, 2100), (4000, 4100)]
    isoforms = [sorted([A, B, C, *skippable]), [A, B, skippable[1], C], [A, skippable[0], B, C]]
    lines = [line for exons, step in zip(isoforms, (1, 4, 10)) for line in tiled(f"t{step}_", exons, step)]
    assert chains(assemble(lines)) == sorted(map(introns_of, isoforms))


def test_two_isoforms_that_are_each_too_weak_leave_one(assemble):
    lines = tiled("a", [A, (2000, 2100), B], 20) + tiled("b", [A, B], 22)
    assert len(assemble(lines, min_coverage=3)) == 1


def test_a_simulated_library_of_total_rna_gives_most_of_its_genes(tmp_path):
    files = mmr_dask.simulate(
        tmp_path, reads=12_000, library_type="reverse", stray_share=0.02, unspliced_share=0.15, error_rate=0
    )
    mmr_dask.assemble(files.alignments, tmp_path / "new.gtf", library_type="auto")
    true = {(each["strand"], introns_of(each["exons"])) for each in read_gtf(files.genes)}
    found = [(each["strand"], introns_of(each["exons"])) for each in read_gtf(tmp_path / "new.gtf")]
    right = len(true.intersection(found))
    assert right >= 20 and right >= 0.6 * len(found)


def test_a_gene_in_an_intron_keeps_one_thin_junction_among_sound_ones(assemble):
    nested = [(1600, 1800), (2000, 2200), (2500, 2700)]
    lines = tiled("a", [A, B], 1) + tiled("n", nested[:2], 6, strand="-") + tiled("m", nested[2:], 6)
    lines.append(sam_line("thin", bases_of([(2175, 2200), (2500, 2525)]), strand="-"))
    assert stranded(assemble(lines)) == [("+", [A, B]), ("-", nested)]


def test_an_isoform_has_no_more_coverage_than_its_own_junction_has_reads(assemble):
    lines = tiled("a", [A, B], 2) + tiled("u", [(1000, 1300)], 3)
    skipping = [sam_line(f"j{i}", bases_of([(1275, 1300), (3000, 3025)])) for i in range(3)]
    assert [len(assemble(lines + skipping[:reads])) for reads in (2, 3)] == [1, 2]


@pytest.mark.parametrize(("step", "is_kept"), [(20, False), (4, True)])
def test_a_junction_without_a_splice_motif_needs_many_reads(assemble, step, is_kept):
    other = [(7000, 7400), (8000, 8400)]
    lines = tiled("a", [A, B]) + tiled("b", other, step, strand="")
    assert (introns_of(other) in chains(assemble(lines, min_coverage=1))) == is_kept


LONG_END = [A, (3000, 9000)]


@pytest.mark.parametrize(("step", "strays"), [(2, 1), (1, 2), (1, 4)])
@pytest.mark.parametrize("donor", [8500, 9000])
def test_a_stray_junction_takes_no_reads_from_a_long_last_exon(assemble, step, strays, donor):
    lines = tiled("a", LONG_END, step)
    lines += [sam_line(f"s{i}", bases_of([(donor - 25, donor), (9700, 9725)]), strand="-") for i in range(strays)]
    assert stranded(assemble(lines)) == [("+", LONG_END)]


def test_a_silent_guide_takes_no_reads_from_a_gene_on_the_other_strand(assemble, tmp_path):
    guide = write_gtf(tmp_path / "known.gtf", {"g.1": [(8700, 9000), (12_000, 12_300)]}, strand="-")
    assert stranded(assemble(tiled("a", LONG_END, 2), annotation=guide)) == [("+", LONG_END)]


@pytest.mark.parametrize("stray", [[(1500, 1550)], [(2475, 2500), (4000, 4025)]])
def test_one_read_gives_an_unspliced_gene_neither_a_strand_nor_an_intron(assemble, stray):
    line = sam_line("stray", bases_of(stray), strand="") + " XS:A:-"
    assert stranded(assemble([*tiled("a", [(1000, 2500)], 2), line])) == [(".", [(1000, 2500)])]


def test_a_few_tagged_reads_cast_no_doubt_on_the_junctions_of_a_file_without_tags(assemble, caplog):
    lines = tiled("a", [A, B, C], 1, strand="") + tiled("b", [A, C], 7, strand="")
    lines.append(sam_line("tagged", bases_of([(8000, 8025), (9000, 9025)]), strand="-"))
    assert chains(assemble(lines)) == sorted([introns_of([A, B, C]), introns_of([A, C])])
    assert "most spliced reads do not tell their strand" in caplog.text


@pytest.mark.parametrize(
    ("strand", "exons", "deep"), [("+", [A, (3000, 6000)], (5300, 6000)), ("-", [(1000, 4000), C], (1000, 1700))]
)
def test_a_deep_3_prime_end_stays_in_its_transcript(assemble, strand, exons, deep):
    lines = tiled("a", exons, 10, strand=strand) + tiled("p", [deep], 1)
    assert stranded(assemble(lines)) == [(strand, exons)]


def test_one_read_can_add_an_exon_to_a_spliced_gene(assemble):
    first = sam_line("first", bases_of([(300, 320), (1000, 1030)]))
    assert chains(assemble([*tiled("a", [A, B], 3), first])) == [introns_of([(300, 320), A, B])]
