"""Unaligned bases, ALT contigs, orphans, and which records are one read."""

import pytest
from hypothesis import given
from hypothesis import strategies as st

import mmr_dask
from support import choices_in, header_text, read_lines, read_records, write_bam

CONTIGS = {"one": 100_000, "two": 100_000}


def flanks(contig, start, end):
    return [f"flank{at} 0 {contig} {at} 60 50M * 0 0 * * NM:i:0" for at in (start - 50, end)]


@pytest.fixture
def resolve(tmp_path):
    """Gives the contig of each primary of the reads whose names start with m."""

    def run(lines, header=None, **options):
        source = write_bam(tmp_path / "in.bam", lines, header=header or header_text(CONTIGS))
        run.stats = mmr_dask.resolve(source, tmp_path / "out.bam", best_only=True, **options)
        return [record.reference_name for record in read_records(tmp_path / "out.bam") if record.query_name[0] == "m"]

    return run


PARTIAL = ["m 0 one 1001 60 5000M * 0 0 * * NM:i:250", "m 256 two 1001 0 1000S3000M1000S * 0 0 * * NM:i:210"]


@pytest.mark.parametrize("filtered", [True, False])
@pytest.mark.parametrize("objective", ["variance", "uniform", "likelihood", "mitie"])
def test_a_long_read_does_not_move_to_a_shorter_alignment(resolve, tmp_path, objective, filtered):
    options = {"objective": objective}
    if objective == "mitie":
        (tmp_path / "segments").write_text("s one + 0 9000 0\ns two + 0 9000 0\n")
        options = {"mitie_objective": True, "segment_file": tmp_path / "segments"}
    deep = [f"{contig}{i} 0 {contig} 901 60 5200M * 0 0 * * NM:i:0" for contig in CONTIGS for i in range(50)]
    assert resolve(PARTIAL + flanks("two", 1001, 4001) + deep, pre_filter_off=not filtered, **options) == ["one"]


def test_the_original_filter_sees_only_edits(resolve):
    assert resolve(PARTIAL, original_rules=True) == ["two"]


@pytest.mark.parametrize(
    ("options", "contig"), [({}, "one"), ({"filter_rate": 0.001}, "one"), ({"filter_rate": 0.002}, "two")]
)
def test_the_filter_can_scale_with_the_read(resolve, options, contig):
    lines = ["m 0 one 1001 1 5000M * 0 0 * * NM:i:250", "m 256 two 1001 0 5000M * 0 0 * * NM:i:260"]
    assert resolve(lines + flanks("two", 1001, 6001), **options) == [contig]


@pytest.mark.parametrize("alt", ["one_KI1v1_alt", "one_KN1v1_fix", "HLA-A*01:01", "marked"])
def test_an_alt_hit_is_no_rival(resolve, alt):
    header = header_text(CONTIGS) + f"@SQ\tSN:{alt}\tLN:9000" + "\tAH:*" * (alt == "marked") + "\n"
    lines = [f"m 0 one 1001 60 50M * 0 0 * * NM:i:3 XA:Z:{alt},+1001,50M,0;", *flanks(alt, 1001, 1051)]
    assert resolve(lines, header) == ["one"]
    assert resolve.stats["counts"]["with_alt_hits"] == 1
    assert resolve(lines, header, allow_alt=True) == [alt]


@pytest.mark.parametrize(("edits", "contig"), [(1, "one"), (5, "x_alt")])
def test_a_primary_on_an_alt_contig_leaves_it_only_for_a_hit_as_good(resolve, edits, contig):
    lines = [f"m 0 x_alt 1001 0 50M * 0 0 * * NM:i:0 XA:Z:one,+1001,50M,{edits};", *flanks("x_alt", 1001, 1051)]
    assert resolve(lines, header_text(CONTIGS | {"x_alt": 9000})) == [contig]


@pytest.mark.parametrize("best_only", [False, True])
def test_orphans_are_counted_as_moved_or_dropped(tmp_path, caplog, best_only):
    kept = "kept 0 one 1001 3 50M * 0 0 * * NH:i:2"
    source = write_bam(tmp_path / "in.bam", [kept, "m 256 two 1001 3 50M * 0 0 * * NH:i:2"])
    counts = mmr_dask.resolve(source, tmp_path / "out.bam", best_only=best_only)["counts"]
    assert (counts["moved"], counts["orphans"]) == (1, 1)
    assert "Deduplicating" in caplog.text and "--drop-orphans" in caplog.text

    table = tmp_path / "table"
    mmr_dask.resolve(source, tmp_path / "out.bam", table=table, best_only=best_only, drop_orphans=True)
    mmr_dask.export(table, tmp_path / "exported.bam", best_only=best_only)
    assert read_lines(tmp_path / "out.bam") == read_lines(tmp_path / "exported.bam") == ["\t".join(kept.split())]
    assert mmr_dask.resolve(table)["counts"]["moved"] == 1  # the table still has the record


def torn_pair(first, last):
    """Taken singly, the first mate would fill a gap on contig two, and the last a deeper one on contig one."""
    lines = [f"{first} 99 one 1001 1 50M = 1201 250 * *", f"{last} 147 one 1201 1 50M = 1001 -250 * *"]
    lines += [f"{first} 355 two 1001 1 50M = 1201 250 * *", f"{last} 403 two 1201 1 50M = 1001 -250 * *"]
    return lines + flanks("two", 1001, 1051) + [f"{i}{line}" for i in "ab" for line in flanks("one", 1201, 1251)]


@pytest.mark.parametrize("suffixes", [("/1", "/2"), (".1", ".2"), ("_R1", "_R2"), ("/1", "/3"), (":1", ":2")], ids=str)
def test_mates_named_apart_are_pairs(resolve, tmp_path, suffixes):
    names = ["m.7" + suffix for suffix in suffixes]
    assert resolve(torn_pair(*names)) == ["one", "one"]
    assert resolve.stats["counts"]["multimappers"] == 1
    assert [record.query_name for record in read_records(tmp_path / "out.bam")[:2]] == names


def test_whole_pairs_that_end_in_1_and_2_stay_two_pairs(resolve):
    lines = [line for name in ("m.1", "m.2") for line in torn_pair(name, name)[:4]]
    assert len(resolve(lines)) == 4
    assert resolve.stats["counts"]["multimappers"] == 2


def test_other_commands_count_mates_named_apart_as_one_fragment(tmp_path):
    def write(name, suffixes):
        lines = []
        for i in range(60):
            lines += [f"r.{i}{suffixes[0]} 99 one {1001 + i} 60 50M = {1151 + i} 200 * * NM:i:0"]
            lines += [f"r.{i}{suffixes[1]} 147 one {1151 + i} 60 50M = {1001 + i} -200 * * NM:i:0"]
        return write_bam(tmp_path / name, lines)

    apart = write("apart.bam", (".1", ".2"))
    genes = tmp_path / "genes.gtf"
    genes.write_text('one\t.\texon\t901\t2000\t.\t+\t.\tgene_id "g"; transcript_id "t";\n')
    mmr_dask.convert(apart, tmp_path / "table")
    for source in (apart, tmp_path / "table"):
        found = mmr_dask.quantify(source, tmp_path / "counts.tsv", annotation=genes)["apart"]
        assert (found["fragments"], round(found["fragment_length"])) == (60, 200)
    assert mmr_dask.assemble(apart, tmp_path / "out.gtf")["fragments"] == 60
    compared = mmr_dask.evaluate([apart, write("same.bam", ("", ""))], tmp_path / "evaluation")
    assert compared["reads"]["in_any"] == compared["reads"]["in_all"] == 120


@given(st.text("ACGTN", min_size=1, max_size=70), st.integers(0, 69), st.booleans(), st.booleans())
def test_primaries_are_one_read_exactly_if_they_have_the_same_bases(tmp_path_factory, bases, at, differs, reverse):
    at %= len(bases)
    other = bases[:at] + "CGTNA"["ACGTN".index(bases[at])] + bases[at + 1 :] if differs else bases
    if reverse:
        other = other.translate(str.maketrans("ACGT", "TGCA"))[::-1]
    lines = [
        f"m 0 one 100 1 {len(bases)}M * 0 0 {bases} *",
        f"m {16 * reverse} two 100 1 {len(bases)}M * 0 0 {other} *",
    ]
    folder = tmp_path_factory.mktemp("namesakes")
    counts = mmr_dask.resolve(write_bam(folder / "in.bam", lines), folder / "out.bam", best_only=True)["counts"]
    assert (counts["namesakes"], counts["records_written"]) == (differs, 1 + differs)
    assert len(choices_in(folder / "out.bam")) == 1
